"""What a book of vanilla contracts pays, on a grid."""

from functools import partial

import numpy as np

from ....arrays import Array
from ....grids import Grid
from ....smoothing import CellAverage, smooth
from ...contracts.payoffs import Payoff
from ...contracts.terms import Terms
from ..frame import Frame
from ..scales import Scales
from .layout import sample_spots

# Payoffs are averaged over the cells so many at a time, since each adds points for all.
_CHUNK = 64


def _paid_at(payoff: Payoff, frame: Frame, t: float, x: Array) -> Array:
    return payoff.pays(frame.spots(t, x))


def payments(
    frame: Frame, scales: Scales, members: list[Terms], grid: Grid, smoothed: bool
) -> Array:
    """What vanilla contracts of one maturity pay, in today's money, by contract and node."""
    t, payoffs = members[0].maturity, [terms.vanilla for terms in members if terms.vanilla]
    if not smoothed:
        paid = [payoff.pays(frame.spots(t, grid.points)) for payoff in payoffs]
    elif frame.dimension > 1:
        paid = [smooth(partial(_paid_at, payoff, frame, t), grid) for payoff in payoffs]
    else:
        known, paid = all(payoff.known_breaks is not None for payoff in payoffs), []
        samples = np.empty(0) if known else sample_spots(frame, scales, members[0], 1, 2049)
        for first in range(0, len(payoffs), _CHUNK):
            some = payoffs[first : first + _CHUNK]
            breaks = [x / frame.units(t)[0] for payoff in some for x in payoff.breaks(samples)]
            cells = CellAverage(grid.axes[0], breaks)
            spots = frame.spots(t, cells.points)
            paid += list(cells(np.transpose([payoff.pays(spots) for payoff in some])).T)
    return frame.present(t) * np.array(paid)
