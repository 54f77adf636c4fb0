"""Dividends and barrier checks, as events on the grid."""

import attrs
import numpy as np
from scipy import sparse

from ...arrays import Array
from ...events import Event, Moment
from ...grids import Grid
from ...smoothing import smooth
from .frame import Frame
from .spot_paths import dividends_due


@attrs.frozen(eq=False)
class Dividends(Event):
    """The value before a dividend is the value after it, at the lower spot."""

    dates: list[float]
    shifts: dict[int, sparse.csr_array]
    rough = False

    @classmethod
    def of(cls, frame: Frame, grid: Grid, times: Array, wall: bool) -> "Dividends":
        """The model's dividends. Below the grid the value is linear, or constant at a ``wall``."""
        (x,) = grid.axes
        slope = sparse.csr_array(([-1, 1] / (x[1] - x[0]), ([0, 0], [0, 1])), shape=(1, len(x)))
        shifts = {}
        for i, drop in dividends_due(frame, times).items():
            beyond = np.minimum(np.maximum(x - drop, 0) - x[0], 0) * (not wall)
            inside = grid.interpolation(np.maximum(x - drop, x[0]))
            shifts[i] = inside + sparse.csr_array(beyond[:, None]) @ slope
        return cls(times[list(shifts)].tolist(), shifts)

    def apply(self, u: Array, moment: Moment) -> Array:
        return self.shifts[moment.index] @ u

    def adjoint(self, weights: Array, moment: Moment) -> Array:
        return self.shifts[moment.index].T @ weights


@attrs.frozen(eq=False)
class KnockOut(Event):
    """Outside the corridor the value becomes the rebate. Nodes near a barrier get a share."""

    dates: list[float]
    frame: Frame
    alive: Array
    rebate: float

    @classmethod
    def of(
        cls,
        frame: Frame,
        grid: Grid,
        dates: list[float],
        corridor: tuple[float, float],
        rebate: float,
    ) -> "KnockOut":
        """The checks on ``dates``, in a frame that stands still."""
        alive = smooth(
            lambda x: (x > corridor[0]) & (x < corridor[1]), grid, corridor, filtered=False
        )
        return cls(dates, frame, alive[:, None], rebate)

    def apply(self, u: Array, moment: Moment) -> Array:
        return self.alive * u + (1 - self.alive) * (self.rebate * self.frame.present(moment.t))
