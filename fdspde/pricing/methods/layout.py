"""Where the nodes go: uniform in ``asinh(log(x / spot) / width)``, for each asset."""

import math
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from ...arrays import Array, bisect
from ...grids import Grid, PointGrid, ProductGrid
from .job import Job, Resolution

# The coarsest spacing in that coordinate, by the count of assets.
_SPACING = {1: 0.25, 2: 0.36}
_WIDEST_SPACING = 0.48

# Where all steps are solved as one, nodes are cheap.
_SUMMED_SPACING = 0.17

_CELLS_PER_WIDENING = 2

# The nodes also crowd at a barrier, where paths of low volatility leave a thin layer.
_BARRIER_WIDTH = 0.1
_BARRIER_WEIGHT = 0.5

# A distance from the spot, in the logarithm, at which nothing matters any more.
_FARTHEST = 60.0

#: Spots within this many standard deviations of the model's are served.
SERVED = 3.0


@attrs.frozen
class _Stretch:
    """The coordinate in which the nodes are uniform, as a function of ``log(x / spot)``."""

    width: float
    barriers: tuple[float, ...]

    def __call__(self, y: Any) -> Any:
        near = (np.arcsinh((y - b) / (_BARRIER_WIDTH * self.width)) for b in self.barriers)
        return np.arcsinh(y / self.width) + _BARRIER_WEIGHT * sum(near)

    def inverse(self, index: Array) -> Array:
        if not self.barriers:
            return self.width * np.sinh(index)
        return self.width * np.sinh(bisect(lambda z: self(self.width * np.sinh(z)), index, -30, 30))


@attrs.frozen
class Axis:
    """One asset's nodes, at every resolution."""

    centre: float
    shift: float
    stretch: _Stretch
    ends: Sequence[float]
    walls: Sequence[float | None]
    """An end that is a barrier, or zero, stays where it is."""
    cells: int

    def _added(self, resolution: Resolution) -> list[int]:
        return [0 if wall else _CELLS_PER_WIDENING * resolution.domain for wall in self.walls]

    def count(self, resolution: Resolution) -> int:
        """How many nodes."""
        return (self.cells + sum(self._added(resolution))) * 2**resolution.space + 1

    def nodes(self, resolution: Resolution, count: int | None = None) -> Array:
        """The nodes; ``count`` overrides how many."""
        (lower, upper), (below, above) = self.ends, self._added(resolution)
        step = (upper - lower) / self.cells
        index = np.linspace(
            lower - below * step, upper + above * step, count or self.count(resolution)
        )
        y = self.stretch.inverse(index)
        excess = np.maximum(
            np.abs(y) / _FARTHEST, 1
        )  # beyond it they grow slowly, and never overflow
        x = (self.centre + self.shift) * np.exp(y * (1 + np.log(excess)) / excess) - self.shift
        x[[0, -1]] = self.walls[0] or x[0], self.walls[1] or x[-1]
        return x


def lay_out(job: Job, moving: bool, corridor: tuple[float, float], walled: bool) -> list[Axis]:
    """The axes of a job's grid. It is fine at the corridor's edges; it ends there if ``walled``."""
    key = "axes", moving, corridor, walled
    if key not in job.memo:
        job.memo[key] = _lay_out(job, moving, corridor, walled)
    return job.memo[key]


def _lay_out(job: Job, moving: bool, corridor: tuple[float, float], walled: bool) -> list[Axis]:
    pilot, axes = job.pilot, []
    spacing = _SUMMED_SPACING if job.commutes else _SPACING.get(len(job.spot), _WIDEST_SPACING)
    drifts = np.log([job.frame.growth(t) for t in np.linspace(0, job.horizon, 5)]) * (not moving)
    for i, spot in enumerate(job.spot):
        centre = min(max(spot, corridor[0]), corridor[1]) if walled else spot
        shift = float(pilot.shift[i])
        reach = np.clip(1.5 * pilot.reach[:, i], 5 * pilot.spread[i], _FARTHEST / 3)
        ends = [drifts[:, i].min() - reach[0], drifts[:, i].max() + reach[1]]
        walls: list[float | None] = [None, None]
        if shift:
            walls[0], ends[0] = 1e-9 * spot, math.log(shift / (centre + shift))
        barriers = []
        for side, level in enumerate(corridor):
            y = math.log((level + shift) / (centre + shift)) if level > 0 else math.inf
            if abs(y) < 3 * abs(ends[side]):  # a barrier farther off is never reached
                barriers.append(y)
                if walled:
                    walls[side], ends[side] = level, y
        width = max(pilot.core[i], np.abs(drifts[:, i]).max() / 2)
        stretch = _Stretch(float(width), tuple(barriers))
        lower, upper = stretch(np.array(ends)).tolist()
        cells = math.ceil((upper - lower) / spacing)
        axes.append(Axis(centre, shift, stretch, (lower, upper), walls, max(cells, 10)))
    return axes


def grid_of(axes: list[Axis], resolution: Resolution, count: int | None) -> Grid:
    """The grid at a resolution."""
    lines = [PointGrid(axis.nodes(resolution, count)) for axis in axes]
    return lines[0] if len(lines) == 1 else ProductGrid(lines)


def served(job: Job, point: Sequence[float], asset: int) -> Array:
    """The lowest and the highest spot of an asset that the grids resolve, the others at ``point``.

    The range is empty if those others are out of reach.
    """
    spot, shift = np.array(job.spot), job.pilot.shift
    matrix = np.eye(len(spot)) if job.pilot.matrix is None else job.pilot.matrix
    y = np.log((point + shift) / (spot + shift)) * (np.arange(len(spot)) != asset)
    reach = np.minimum(SERVED * job.pilot.spread, _FARTHEST / 4)
    with np.errstate(divide="ignore"):
        ends = np.sort((np.outer([-1, 1], reach) - matrix @ y) / matrix[:, asset], axis=0)
    ends = np.clip([ends[0].max(), ends[1].min()], -_FARTHEST, _FARTHEST)
    return np.maximum((spot + shift)[asset] * np.exp(ends) - shift[asset], 1e-3 * shift[asset])
