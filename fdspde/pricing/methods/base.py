"""What a pricing method gives to the machinery that averages and refines."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import attrs
import numpy as np

from ... import validation as check
from ...arrays import Array
from ...drivers.noise import Noise, Sobol
from ...drivers.paths import Paths
from ...grids import difference_weights
from .controls import Controls
from .job import Job, Query, Resolution


class Sampler(ABC):
    """One method at one resolution: the driver's paths in, a column of numbers a path out."""

    nodes: tuple[int, ...] = ()
    controls: Controls | None = None

    def __init__(self, job: Job, times: Array, own_motions: int = 0) -> None:
        self.frame, self.times = job.frame, times
        self.driven, self.motions = job.motions, job.motions + own_motions

    def condense(self, paths: Paths) -> Paths:
        """What `values` needs of the paths. Samplers with the same times share it."""
        return paths

    @abstractmethod
    def values(self, paths: Paths, dW: Array) -> Array:
        """The outputs, of shape ``(outputs, paths)``. ``dW`` is for its own motions."""

    @abstractmethod
    def read(self, values: Array, query: Query) -> Array:
        """The answers, of shape ``(points, prices, columns)``, from outputs or from their means."""

    @abstractmethod
    def serves(self, query: Query) -> bool:
        """Whether its outputs hold the answer."""


class Size(NamedTuple):
    """What a sampler needs, known before anything is allocated."""

    width: int
    """The numbers that a path holds at a time."""
    history: int
    """The Brownian increments of a path."""
    work: float
    """For one path, in node-steps."""
    overhead: float
    """Python's work on a block of paths, whatever its size."""
    setup: float = 0.0
    """The work of building it."""
    kept: int = 0
    """The bytes that do not depend on the count of paths in a block."""
    block: int = 2**19
    """The numbers that a block of paths may hold: enough to hide Python, and few for the cache."""


#: The directions in which a method is refined, each with its order, or None for no extrapolation.
Plan = dict[str, float | None]


@attrs.frozen(kw_only=True)
class Method(ABC):
    """The settings that all methods have."""

    paths: int | None = check.field(check.integer, None, minimum=2)
    steps: int | None = check.field(check.integer, None, minimum=1)
    noise: Noise = check.field(check.instance, Sobol(), of=Noise)

    @property
    def fixed(self) -> list[str]:
        """The settings given that ``tolerance=`` would choose."""
        return [
            n for n in ("paths", "steps", "nodes", "grid") if getattr(self, n, None) is not None
        ]

    @property
    @abstractmethod
    def steps_by_euler(self) -> bool:
        """Whether V takes Euler's steps in place of its driver's own."""

    @abstractmethod
    def plan(self, job: Job) -> Plan:
        """Refuse a job that it cannot do, and otherwise say how to refine it."""

    @abstractmethod
    def size(self, job: Job, resolution: Resolution) -> Size:
        """What `sampler` would need."""

    @abstractmethod
    def sampler(self, job: Job, resolution: Resolution, query: Query) -> Sampler:
        """A sampler that serves ``query``."""

    def coupled(self, job: Job) -> bool:
        """Whether the error in time depends much on the grid."""
        return False

    def step_count(self, job: Job, least: int, gridded: bool = False) -> int:
        """The steps at level 0. A method with fixed settings stays there, so it starts finer."""
        return max(
            self.steps or job.base_steps(least, gridded) * (8 if self.fixed else 1), len(job.knots)
        )


class PointSampler(Sampler):
    """A sampler that prices at given spots, and differentiates by moving them."""

    def __init__(
        self, job: Job, times: Array, query: Query, bump: float, own_motions: int = 0
    ) -> None:
        super().__init__(job, times, own_motions)
        self.job, self.query = job, query
        moves, self._weights = np.zeros((1, len(job.spot))), np.ones(1)
        for asset in set(query.derivative):
            offsets = np.array([-1.0, 0.0, 1.0]) * min(bump * job.pilot.core[asset], 0.1)
            weights = difference_weights(offsets, 0.0, query.derivative.count(asset))
            moves = (moves[:, None] + np.outer(offsets, np.eye(len(job.spot))[asset])).reshape(
                -1, len(job.spot)
            )
            self._weights = np.outer(self._weights, weights).ravel()
        used = np.abs(self._weights) > 1e-9 * np.abs(self._weights).max()
        self._weights = self._weights[used]
        self._spots = np.array(query.points)[:, None] * (1 + moves[used])

    @abstractmethod
    def at_spots(self, paths: Paths, dW: Array, spots: Array) -> Array:
        """The prices by spot, price and path. ``spots`` has one row for each."""

    def values(self, paths: Paths, dW: Array) -> Array:
        points, moves, assets = self._spots.shape
        prices = self.at_spots(paths, dW, self._spots.reshape(-1, assets)).reshape(
            points, moves, -1, len(paths)
        )
        scale = self.query.spots[list(self.query.derivative)].prod(axis=0)
        total = (prices * self._weights[:, None, None]).sum(axis=1) / scale[:, None, None]
        return total.reshape(-1, len(paths))

    def read(self, values: Array, query: Query) -> Array:
        return values.reshape(len(query.points), -1, values.shape[1])

    def serves(self, query: Query) -> bool:
        return query == self.query


#: One step of one Brownian motion, with its driver, costs about this many node-steps.
DRIVER_WORK = 20

#: Python spends about this many on a step of a block.
STEP_WORK = 1.5e5
