"""What the estimator needs of a method: samplers at any resolution, and what they cost."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import Any, NamedTuple

from ...common.arrays import Array, padded_count
from ...drivers.noise import Noise
from ...kernels.simd import TILE

# A limit on a block of paths besides its sampler's own.
_MOST_BLOCK_PATHS = 2**14

# Arrays of a block's size that are alive at a time, at most.
_COPIES = 12

#: The first level of fit that is good for an answer. The one below costs a fifth as much, and does
#: for a correction to the answer.
FULL_FIT = 2


class Resolution(NamedTuple):
    """How many times each source of error has been refined."""

    time: int = 0
    """Each level halves the steps."""
    space: int = 0
    """Each level halves the cells."""
    state: int = 0
    """Each level halves the spacing of one axis on which values are only interpolated."""
    domain: int = 0
    """Each level adds cells at the open ends."""
    fit: int = 0
    """Each level fits the sampler's regressions with more functions on more paths."""
    rule: int = 0
    """A decision that the sampler takes by regression is fitted this many levels better."""

    def refined(self, direction: str, levels: int = 1) -> "Resolution":
        """Some levels more in a direction."""
        return self._replace(**{direction: getattr(self, direction) + levels})


#: The directions of a `Resolution` in which there is a bias, each with its order of convergence, or
#: None if that is unknown.
Orders = dict[str, float | None]


class Cost(NamedTuple):
    """What a sampler needs, known before anything is allocated. Work is in node-steps."""

    width: int
    """The numbers that a path holds at a time."""
    history: int
    """The Brownian increments of a path."""
    work: float
    """For one path."""
    overhead: float
    """Python's work on a block of paths, whatever its size."""
    setup: float = 0.0
    """The work of fitting its regressions."""
    kept: int = 0
    """The bytes that do not depend on the count of paths in a block."""
    block: int = 2**18
    """The numbers that a block of paths may hold: enough to hide Python, and few for the cache."""

    @property
    def block_paths(self) -> int:
        """The most paths in one task. It never depends on the workers, so neither do the bits."""
        # A long history may take more room, or Python's share would swamp the few paths.
        room = self.block // self.history
        drawn = max(2 * room, min(16 * room, self.block // 128))
        return padded_count(max(min(self.block // self.width, drawn, _MOST_BLOCK_PATHS), TILE))

    @property
    def memory(self) -> int:
        """The bytes that one task needs."""
        return self.kept + 8 * _COPIES * self.block_paths * (self.width + self.history)

    @property
    def work_in_bulk(self) -> float:
        """The work of one path among very many."""
        return self.work + self.overhead / self.block_paths

    def work_of(self, paths: int) -> float:
        """The work of some paths, with Python's share of each block."""
        return paths * self.work + self.overhead * -(-paths // self.block_paths)


class Sampler(ABC):
    """One resolution: Brownian increments in, a column of outputs for each path out.

    A query is anything that the sampler understands. Its answers are affine in the outputs.
    """

    times: Array
    motions: int
    nodes: int = 0
    pooled: int = 0
    """How many of its last outputs are known only as sums over each group of paths."""

    def fit(self) -> None:
        """Make its regressions. It is called once, before any paths, and perhaps on a thread."""
        return

    @abstractmethod
    def simulate(self, dB: Array) -> Any:
        """What `outputs` needs of the increments. Samplers with the same times share it."""

    @abstractmethod
    def outputs(self, simulated: Any, groups: int) -> Array:
        """Of shape ``(outputs, paths)``. Paths that are ``groups`` apart are in one group."""

    @abstractmethod
    def read(self, outputs: Array, query: Any) -> Array:
        """The answers, of shape ``(points, answers, columns)``, from outputs or their means."""

    @abstractmethod
    def serves(self, query: Any) -> bool:
        """Whether its outputs hold the answer."""


class Hierarchy(ABC):
    """The samplers of one problem.

    Attributes:
        query: What the samplers are built to answer, and the estimate is refined for.
        second: Another query that should be roughly right too, if any, and the least size of its
            answers that matters.
        orders: Its directions of refinement.
        first: The resolution whose refinements first show an order.
        coupled: Whether the error in time depends much on the grid.
        singular: Whether the error in time has a term of low order, which extrapolation leaves.
        fits: Whether a sampler's ``fit`` lowers its variance.
        state_axes: How many axes the levels in ``state`` refine in turn.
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
        """By answer to the main query: what a path too rare to be drawn could add to a term."""
        return 0.0

    def neighbours(self, query: Any) -> list[Any]:
        """Other queries whose errors bound this one's, which may not show in its own answers."""
        return []
