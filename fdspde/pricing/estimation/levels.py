"""What the multilevel estimator needs of a method: a sampler at any resolution, and its cost.

A `Sampler` is a method at one `Resolution`. It turns a path's Brownian increments into *outputs*,
such as the values at all nodes of a grid. A *query* says what is wanted of those, such as delta at
two spots, and only the sampler understands it. A query has some *points* (the spots), and at each
some *answers* (one for each strike). The estimator does this::

    sampler = hierarchy.sampler(resolution)
    sampler.fit()                                  # only if resolution.fit > 0
    for dB in blocks_of_paths:                     # (steps, motions, paths)
        outputs = sampler.outputs(sampler.simulate(dB), groups)  # (outputs, paths)
        ...                                        # add them to the sums of their groups
    answers = sampler.read(group_means, query)     # (points, answers, groups)

A block's paths are dealt in turn into independent *groups*, whose spread gives the standard error.
The *main answers* are those at the first point of `Hierarchy.query`, and the tolerance is for them.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

from ...common.arrays import Array, Indices, padded_count
from ...drivers.noise import Noise
from ...kernels.simd import DOUBLE_BYTES, TILE

#: The lowest `Resolution.fit` that is good enough for an answer. The level below costs a fifth as
#: much, and is enough for a multilevel correction.
FULL_FIT = 2

# A block has at most this many paths, however small each is, so that workers can share a run.
_MOST_BLOCK_PATHS = 2**14

# A block's Brownian increments may hold this many times `Cost.block` numbers.
_INCREMENTS_ROOM = 2

# With long paths that leaves too few to hide Python's overhead, so they may hold this many times.
_LONG_INCREMENTS_ROOM = 16

# Long paths get the extra room only until a block has one path for so many of its numbers.
_NUMBERS_PER_LONG_PATH = 128

# At most this many arrays of a block's size are alive at a time.
_LIVE_ARRAYS = 12


class Resolution(NamedTuple):
    """The level of refinement in each *direction*, which is a source of error."""

    time: int = 0
    """Each level halves the time steps."""
    space: int = 0
    """Each level halves the grid's cells."""
    state: int = 0
    """Each level halves the spacing of one axis of a contract's state, such as an average."""
    domain: int = 0
    """Each level adds cells at the grid's open ends."""
    fit: int = 0
    """Each level fits the sampler's regressions with more functions on more paths."""
    rule: int = 0
    """Added to ``fit`` for an exercise rule. The poorer rule at -1 shows the bias of that at 0."""

    def level(self, direction: str) -> int:
        """The level in the direction with this name."""
        return getattr(self, direction)

    def refined(self, direction: str, levels: int = 1) -> "Resolution":
        """The resolution with some levels more in a direction, or fewer if they are negative."""
        return self._replace(**{direction: self.level(direction) + levels})


#: For each direction in which there is a bias, by its name in `Resolution`, the order ``p``: a
#: level multiplies the bias by ``2**-p``. It is None if that is unknown.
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
        """The most paths in a block. It ignores the count of workers, so that results do too."""
        by_width = self.block // self.width
        fitting = self.block // self.history
        if_long = min(_LONG_INCREMENTS_ROOM * fitting, self.block // _NUMBERS_PER_LONG_PATH)
        by_history = max(_INCREMENTS_ROOM * fitting, if_long)
        return padded_count(max(min(by_width, by_history, _MOST_BLOCK_PATHS), TILE))

    @property
    def memory(self) -> int:
        """The bytes that a worker needs to run one block."""
        numbers = self.block_paths * (self.width + self.history)
        return self.kept + DOUBLE_BYTES * _LIVE_ARRAYS * numbers

    @property
    def work_in_bulk(self) -> float:
        """The work of one path, with its share of a full block's overhead."""
        return self.work + self.overhead / self.block_paths

    def work_of(self, paths: int) -> float:
        """The work of some paths, with the overhead of each of their blocks."""
        return paths * self.work + self.overhead * math.ceil(paths / self.block_paths)


class Sampler(ABC):
    """A method at one resolution: Brownian increments in, a column of outputs for each path out.

    The answers must be affine in the outputs, so that they can be read from the outputs' means and
    no path need be kept. After `fit`, several threads may use a sampler at once. A subclass chooses
    the types of its queries and of what it simulates, and sets these attributes.

    Attributes:
        times: The time grid of the increments. Each level in time must halve every step.
        motions: How many Brownian motions it takes, which is the same at every resolution.
        nodes: The count of its nodes in space, or 0 if it has none. It is only reported.
        pooled: How many of its last outputs are *pooled*: to save work, one column holds the sum
            for several paths of its group, and theirs hold 0. Only a group's sum is then right.
    """

    times: Array
    motions: int
    nodes: int = 0
    pooled: int = 0

    def fit(self) -> None:
        """Fit the regressions on paths of their own. It is called once, and perhaps on a thread."""

    def rows(self, answers: Indices) -> Indices:
        """The outputs that some of the answers are read from, if each answer has its own."""
        raise NotImplementedError

    def release(self) -> None:
        """Free what only further paths would need. The sampler must still `read` its outputs."""

    def increments(self, noise: Noise, paths: range, seed: Sequence[int]) -> Array:
        """The increments of some paths, ``(steps, motions, paths)``."""
        return noise.increments(self.times, self.motions, paths, seed)

    @abstractmethod
    def simulate(self, dB: Array) -> Any:
        """The work that needs no grid, such as the paths of V, from ``(steps, motions, paths)``.

        The result also goes to the `outputs` of the hierarchy's other samplers with these times.
        """

    @abstractmethod
    def outputs(self, simulated: Any, groups: int) -> Array:
        """The outputs, of the shape ``(outputs, paths)``.

        Only pooled outputs need ``groups``: columns that are so many apart are in one group.
        """

    @abstractmethod
    def read(self, outputs: Array, query: Any) -> Array:
        """Turn ``(outputs, n)`` into ``(points, answers, n)``, for ``n`` paths or groups' means."""

    @abstractmethod
    def serves(self, query: Any) -> bool:
        """Whether the outputs hold the answers to a query. They must for the main query."""


class Hierarchy(ABC):
    """The samplers of one problem at all resolutions, and what is known of their errors.

    A subclass gives `cost` and `sampler`, and sets these attributes.

    Attributes:
        query: The main query, which every sampler is built to answer.
        second: None, or ``(query, floor)``. That query's bias is also kept to a modest share of its
            answers, or of ``floor`` where they are smaller.
        orders: The directions to refine, with their orders of convergence.
        first: The finest resolution of the first estimate, which also solves the levels below it.
            Level 2 checks an order, and level 1 measures a bias that has none.
        coupled: Whether the error in time depends much on the grid, and so must be measured on all.
        steep: Whether finer grids cost so much more that their corrections take half the steps.
        singular: Whether the error in time has a part of low order, which extrapolation leaves.
        regular: Whether the error in time is known to have its order, whatever the levels show.
        fits: Whether a higher level of ``fit`` lowers a sampler's variance.
        fit_memory: The most bytes that a fit may keep, where it would only save time.
        state_axes: How many axes the levels in ``state`` refine, one after the other.
        problems: How many problems it solves at once. Each may take the work of a lone one.
        noise: The source of the Brownian increments.
        seed: The seed of that source.
    """

    query: Hashable
    second: tuple[Hashable, float] | None = None
    orders: Orders
    first: Resolution
    coupled: bool
    steep: bool = False
    singular: bool = False
    regular: bool = False
    fits: bool
    fit_memory: float
    state_axes: int = 0
    problems: int = 1
    noise: Noise
    seed: int

    @abstractmethod
    def cost(self, resolution: Resolution) -> Cost:
        """What `sampler` would need. It raises `Unsuitable` if there is no such resolution."""

    @abstractmethod
    def sampler(self, resolution: Resolution) -> Sampler:
        """A new sampler, not yet fitted."""

    def unseen(self, resolution: Resolution, direction: str | None) -> Array | float:
        """The value that a path too rare to have been drawn might have, for each main answer.

        That is its value at ``resolution``, or with a ``direction``, what the last level in that
        changed. With ``n`` paths, this value over ``n`` counts as a further standard error.
        """
        return 0.0

    def neighbours(self, query: Any) -> Sequence[Hashable]:
        """Queries at nearby points, where the query's own may hide an error. The worst counts."""
        return []
