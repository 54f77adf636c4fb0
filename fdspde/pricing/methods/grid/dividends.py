"""Cash dividends as events: the value before one is the value after it, at the lower spot."""

import attrs
import numpy as np
from scipy import sparse

from ....common.arrays import Array, along_axis
from ....events import Event, Moment
from ....grids.base import Grid
from ....grids.interpolation import LineInterpolation
from ....grids.smoothing import CellAverage
from ..frame import Frame
from ..simulation.spot_paths import dividends_due
from .barriers import BarrierRegions, Interpolation


def lower_spots(grid: Grid, drop: float, levels: list[float]) -> tuple[Array, CellAverage | None]:
    """The ``x`` after a drop, and what averages over the kinks where it lands on 0 or a barrier."""
    (x,) = grid.axes
    kinks = [level + drop for level in (0.0, *levels) if x[0] < level + drop < x[-1]]
    cells = CellAverage(x, kinks) if kinks else None
    return np.maximum((cells.points if cells else x) - drop, 0)[None], cells


@attrs.frozen(eq=False)
class Resampling(Event):
    """Reads every layer at other spots, with the barriers applied there."""

    lookup: Interpolation
    cells: CellAverage | None
    """What averages the result back onto the nodes, if it has kinks between them."""

    @classmethod
    def dividend(
        cls, frame: Frame, grid: Grid, regions: BarrierRegions, t: float, drop: float
    ) -> "Resampling":
        """A drop in ``x``, after which the spot meets some barriers. A drop of 0 applies those."""
        levels = [level for group in regions.groups for level in group.corridor.levels]
        spots, cells = lower_spots(grid, drop, levels)
        return cls(regions.lookup(frame, spots, frame.present(t)), cells)

    def apply(self, u: Array, moment: Moment) -> Array:
        values = self.lookup(u)
        if not self.cells:
            return values
        return np.array([self.cells(layer, filtered=False) for layer in values])

    def adjoint(self, weights: Array, moment: Moment) -> Array:
        at_points = along_axis(self.cells.matrix.T, weights) if self.cells else weights
        return self.lookup.transposed(at_points)


@attrs.frozen(eq=False)
class _VanillaDividend(Event):
    """A dividend for contracts without barriers. It is a matrix, so it can also run forward."""

    matrix: sparse.csr_array

    def apply(self, u: Array, moment: Moment) -> Array:
        return np.array([self.matrix @ layer for layer in u])

    def adjoint(self, weights: Array, moment: Moment) -> Array:
        return np.array([self.matrix.T @ layer for layer in weights])


def vanilla_dividends(frame: Frame, grid: Grid, times: Array) -> dict[int, Event]:
    """A model's cash dividends by index of time, for contracts without barriers."""
    events: dict[int, Event] = {}
    for i, drop in dividends_due(frame, times).items():
        spots, cells = lower_spots(grid, drop, levels=[])
        matrix = LineInterpolation(grid.axes[0], spots[0]).matrix()
        if cells:
            matrix = sparse.csr_array(cells(matrix.toarray(), filtered=False))
        events[i] = _VanillaDividend(matrix)
    return events
