"""What the multilevel estimator needs of a method: a sampler at any resolution, and its cost.

A *sampler* turns the Brownian increments of a path into numbers, with a discretisation error that
falls as its `Resolution` is refined. A *query* says which numbers are wanted, and only the sampler
understands it. A query has some *points*, such as spots, and at each point some *answers*, such as
the prices for several strikes. Work is counted in node-steps: one grid node over one time step.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

from ...common.arrays import Array, padded_count
from ...drivers.noise import Noise
from ...kernels.simd import TILE

#: The first level of fit that is good enough for an answer. The level below costs a fifth as much,
#: and does for a correction to the answer.
FULL_FIT = 2

# A block has at most this many paths, however small each is, so that workers can share a run.
_MOST_BLOCK_PATHS = 2**14

# A block's Brownian increments may exceed `Cost.block` by the first factor. Where that leaves very
# few paths, Python's overhead would swamp them, so they may exceed it by up to the second.
_INCREMENTS_ROOM = 2
_LONG_INCREMENTS_ROOM = 16

# The larger factor is used only to reach one path for so many numbers of `Cost.block`.
_NUMBERS_PER_LONG_PATH = 128

# At most this many arrays of a block's size are alive at a time.
_LIVE_ARRAYS = 12

_BYTES_PER_NUMBER = 8


class Resolution(NamedTuple):
    """The level of refinement in each *direction*, which is a source of error."""

    time: int = 0
    """Each level halves the time steps."""
    space: int = 0
    """Each level halves the grid's cells."""
    state: int = 0
    """Each level halves the spacing of one axis on which values are only interpolated."""
    domain: int = 0
    """Each level adds cells at the grid's open ends."""
    fit: int = 0
    """Each level fits the sampler's regressions with more functions on more paths."""
    rule: int = 0
    """A decision that the sampler takes by regression is fitted this many levels better."""

    def level(self, direction: str) -> int:
        """The level in the direction with this name."""
        return getattr(self, direction)

    def refined(self, direction: str, levels: int = 1) -> "Resolution":
        """The resolution with some levels more in a direction, or fewer if they are negative."""
        return self._replace(**{direction: self.level(direction) + levels})


#: The directions of a `Resolution` in which there is a bias, each with its order of convergence, or
#: with None if that is unknown.
Orders = dict[str, float | None]


class Cost(NamedTuple):
    """What a sampler needs, known before anything is allocated. Work is in node-steps."""

    width: int
    """How many numbers a path holds at a time."""
    history: int
    """How many Brownian increments a path has."""
    work: float
    """The work of one path."""
    overhead: float
    """Python's work on a block of paths, whatever its size."""
    setup: float = 0.0
    """The work of fitting the sampler's regressions."""
    kept: int = 0
    """The bytes that do not depend on the count of paths in a block."""
    block: int = 2**18
    """How many numbers a block may hold: enough to hide the overhead, and few for the cache."""

    @property
    def block_paths(self) -> int:
        """The most paths in one task. It never depends on the workers, so neither do the bits."""
        by_width = self.block // self.width
        fitting = self.block // self.history
        if_long = min(_LONG_INCREMENTS_ROOM * fitting, self.block // _NUMBERS_PER_LONG_PATH)
        by_history = max(_INCREMENTS_ROOM * fitting, if_long)
        return padded_count(max(min(by_width, by_history, _MOST_BLOCK_PATHS), TILE))

    @property
    def memory(self) -> int:
        """The bytes that one task needs."""
        numbers = self.block_paths * (self.width + self.history)
        return self.kept + _BYTES_PER_NUMBER * _LIVE_ARRAYS * numbers

    @property
    def work_in_bulk(self) -> float:
        """The work of one path, with its share of a full block's overhead."""
        return self.work + self.overhead / self.block_paths

    def work_of(self, paths: int) -> float:
        """The work of some paths, with the overhead of each of their blocks."""
        return paths * self.work + self.overhead * math.ceil(paths / self.block_paths)


class Sampler(ABC):
    """A method at one resolution: Brownian increments in, a column of outputs for each path out.

    The answers to a query must be affine in the outputs. They can then be read from the outputs'
    means, so no path needs to be kept. Each sampler chooses the types of its queries and of what
    it simulates.

    Attributes:
        times: The time grid on which it takes the increments.
        motions: How many Brownian motions it takes.
        nodes: The size of its grid in space, or 0 if it has none.
        pooled: How many of its last outputs are known only as sums over each group of paths.
    """

    times: Array
    motions: int
    nodes: int = 0
    pooled: int = 0

    def fit(self) -> None:
        """Fit the regressions. This is called once, before any paths, and perhaps on a thread."""

    @abstractmethod
    def simulate(self, dB: Array) -> Any:
        """What `outputs` needs of the increments. Samplers with the same times share the result."""

    @abstractmethod
    def outputs(self, simulated: Any, groups: int) -> Array:
        """The outputs, by output and path. Paths that are ``groups`` apart are in one group."""

    @abstractmethod
    def read(self, outputs: Array, query: Any) -> Array:
        """The answers, by point, answer and column, from columns of outputs or of their means."""

    @abstractmethod
    def serves(self, query: Any) -> bool:
        """Whether the outputs hold the answers to a query."""


class Hierarchy(ABC):
    """The samplers of one problem at all resolutions, and what is known of their errors.

    Attributes:
        query: The main query. The samplers are built to answer it, and the tolerance is for it.
        second: None, or another query whose answers should be roughly right too, together with the
            size below which those answers do not matter.
        orders: The directions of refinement, with their orders.
        first: The levels of the first estimate, which are the fewest that show each order.
        coupled: Whether the error in time depends much on the grid.
        singular: Whether the error in time has a part of low order, which extrapolation leaves.
        fits: Whether a higher level of ``fit`` lowers a sampler's variance.
        state_axes: How many axes the levels in ``state`` refine in turn.
        noise: The source of the Brownian increments.
        seed: The seed of that source.
    """

    query: Hashable
    second: tuple[Hashable, float] | None = None
    orders: Orders
    first: Resolution
    coupled: bool
    singular: bool = False
    fits: bool
    state_axes: int = 0
    noise: Noise
    seed: int

    @abstractmethod
    def cost(self, resolution: Resolution) -> Cost:
        """What `sampler` would need."""

    @abstractmethod
    def sampler(self, resolution: Resolution) -> Sampler:
        """A new sampler."""

    def unseen(self, resolution: Resolution, direction: str | None) -> Array | float:
        """The value that a path too rare to have been drawn might have, for each main answer.

        The arguments are those of a `Summand`. With ``n`` paths, this value over ``n`` counts as a
        further standard error.
        """
        return 0.0

    def neighbours(self, query: Any) -> Sequence[Hashable]:
        """Nearby queries whose errors also bound this query's, which its own answers may hide."""
        return []
