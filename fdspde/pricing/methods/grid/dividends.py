"""A cash dividend, run backward: the value before it is the value after it, at the lower spot."""

from typing import Any

import attrs
import numpy as np
from scipy import sparse

from ....common.arrays import Array
from ....grids.base import Grid, LineInterpolation
from ....grids.smoothing import CellAverage
from ..frame import Frame
from .barriers import BarrierRegions, Lookup


def _lower_spots(grid: Grid, drop: float, levels: list[float]) -> tuple[Array, CellAverage | None]:
    """Where the later values are wanted, and what averages them over the kinks that this leaves."""
    (x,) = grid.axes
    kinks = [level + drop for level in (0.0, *levels) if x[0] < level + drop < x[-1]]
    cells = CellAverage(x, kinks) if kinks else None
    return np.maximum((cells.points if cells else x) - drop, 0)[None], cells


@attrs.frozen(eq=False)
class Dividend:
    """One on all layers. With no drop it merely applies the barriers."""

    lookup: Lookup
    cells: CellAverage | None
    discount: float

    @classmethod
    def of(
        cls, frame: Frame, grid: Grid, regions: BarrierRegions, t: float, drop: float
    ) -> "Dividend":
        """The effect of a drop in ``x``, after which the spot meets some walls."""
        levels = [level for group in regions.groups for level in group.corridor.levels]
        spots, cells = _lower_spots(grid, drop, levels)
        return cls(regions.lookup(frame, spots), cells, frame.present(t))

    def __call__(self, u: Array, v: Array) -> Array:
        values = self.lookup(u, self.discount)
        return np.array([self.cells(layer, False) for layer in values]) if self.cells else values


def dividend_matrix(frame: Frame, grid: Grid, drop: float) -> Any:
    """The same as a matrix, for a contract without barriers."""
    spots, cells = _lower_spots(grid, drop, [])
    matrix = LineInterpolation(grid.axes[0], spots[0]).matrix()
    return sparse.csr_array(cells(matrix.toarray(), filtered=False)) if cells else matrix
