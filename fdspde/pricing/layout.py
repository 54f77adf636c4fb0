"""Where the nodes go: uniform in ``asinh(log(x / spot) / width)``, for each asset."""

import math

import attrs
import numpy as np

from ..arrays import Array
from ..grids import Grid, PointGrid, ProductGrid
from .job import Job, Resolution

# The coarsest spacing in that coordinate, by the count of assets.
_SPACING = {1: 0.25, 2: 0.36}
_WIDEST_SPACING = 0.48

_CELLS_PER_WIDENING = 2

# No node lies farther from the spot, in the logarithm.
_FARTHEST = 60.0

#: Spots within this many standard deviations of the model's are served.
SERVED = 3.0


@attrs.frozen
class Axis:
    """One asset's nodes, at every resolution."""

    centre: float
    shift: float
    width: float
    ends: tuple[float, float]
    walls: tuple[float | None, float | None]
    """An end that is a barrier, or zero, stays where it is."""
    cells: int

    def _span(self, domain: int) -> tuple[float, float, int]:
        added = [0 if wall else _CELLS_PER_WIDENING * domain for wall in self.walls]
        step = (self.ends[1] - self.ends[0]) / self.cells
        return (
            self.ends[0] - added[0] * step,
            self.ends[1] + added[1] * step,
            self.cells + sum(added),
        )

    def count(self, resolution: Resolution) -> int:
        """How many nodes."""
        return self._span(resolution.domain)[2] * 2**resolution.space + 1

    def nodes(self, resolution: Resolution, count: int | None = None) -> Array:
        """The nodes; ``count`` overrides how many."""
        lower, upper, _ = self._span(resolution.domain)
        y = self.width * np.sinh(np.linspace(lower, upper, count or self.count(resolution)))
        y = _FARTHEST * np.arcsinh(y / _FARTHEST) if not any(self.walls) else np.clip(y, -600, 600)
        x = (self.centre + self.shift) * np.exp(y) - self.shift
        x[[0, -1]] = self.walls[0] or x[0], self.walls[1] or x[-1]
        return x


def lay_out(
    job: Job, moving: bool, corridor: tuple[float, float] = (-math.inf, math.inf)
) -> list[Axis]:
    """The axes of a job's grid, which ends at the ``corridor`` if paths can get there."""
    pilot, axes = job.pilot, []
    drifts = np.log([job.frame.growth(t) for t in np.linspace(0, job.horizon, 5)]) * (not moving)
    for i, spot in enumerate(job.spot):
        centre, shift = min(max(spot, corridor[0]), corridor[1]), float(pilot.shift[i])
        width = max(pilot.core[i], np.abs(drifts[:, i]).max() / 2)
        reach = np.clip(1.5 * pilot.reach[:, i], 5 * pilot.spread[i], _FARTHEST / 2)
        reach += -drifts[:, i].min(), drifts[:, i].max()
        ends, walls = [], []
        limits = max(corridor[0], 1e-9 * spot if shift else 0.0), corridor[1]
        for sign, far, limit in zip((-1, 1), reach, limits, strict=True):
            distance = abs(math.log((limit + shift) / (centre + shift))) if limit else math.inf
            reached = distance < 3 * far or (sign < 0 and shift > 0)
            walls.append(limit if reached else None)
            ends.append(sign * math.asinh((distance if reached else far) / width))
        cells = math.ceil((ends[1] - ends[0]) / _SPACING.get(len(job.spot), _WIDEST_SPACING))
        axes.append(
            Axis(
                centre,
                shift,
                float(width),
                (ends[0], ends[1]),
                (walls[0], walls[1]),
                max(cells, 10),
            )
        )
    return axes


def grid_of(axes: list[Axis], resolution: Resolution, count: int | None) -> Grid:
    """The grid at a resolution."""
    lines = [PointGrid(axis.nodes(resolution, count)) for axis in axes]
    return lines[0] if len(lines) == 1 else ProductGrid(lines)


def served(job: Job) -> Array:
    """The lowest and the highest spot of each asset that the grids resolve."""
    spot, shift = np.array(job.spot), job.pilot.shift
    reach = np.minimum(SERVED * job.pilot.spread, _FARTHEST / 4)
    return np.maximum((spot + shift) * np.exp(np.outer([-1, 1], reach)) - shift, 1e-3 * shift)
