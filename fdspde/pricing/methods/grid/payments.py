"""What a strip of Europeans pays on a grid. A forward sweep prices them all from this."""

from functools import partial
from itertools import groupby

import numpy as np

from ....common.arrays import Array
from ....grids.base import Grid
from ....grids.smoothing import CellAverage, smooth
from ...contracts.payoffs import Payoff
from ...contracts.terms import Terms
from ..frame import Frame
from ..plan import Job

# Payoffs are averaged over the cells so many at a time, since each adds points for all.
_CHUNK = 64


def vanilla_payments(job: Job, grid: Grid, smoothed: bool) -> dict[float, Array]:
    """For each maturity after today, the payments in today's money, by strike and node.

    If ``smoothed``, they are averaged over the cells, so that a kink may fall anywhere in one.
    """
    by_maturity = groupby(job.problem.strip.members, lambda terms: terms.maturity)
    return {t: _payments(job, list(members), grid, smoothed) for t, members in by_maturity if t}


def _paid_at(payoff: Payoff, frame: Frame, t: float, x: Array) -> Array:
    return payoff.pays(frame.spots(t, x))


def _levels(job: Job, terms: Terms) -> Array:
    """The spots at which a payoff jumps or bends, as declared or else as found by trial."""
    declared = terms.levels(terms.maturity)
    return job.survey.schedule(terms)[0].period.levels if declared is None else declared


def _payments(job: Job, members: list[Terms], grid: Grid, smoothed: bool) -> Array:
    frame, t = job.frame, members[0].maturity
    payoffs = [terms.vanilla for terms in members if terms.vanilla]
    if not smoothed:
        paid = [payoff.pays(frame.spots(t, grid.points)) for payoff in payoffs]
    elif frame.dimension > 1:
        paid = [smooth(partial(_paid_at, payoff, frame, t), grid) for payoff in payoffs]
    else:
        paid = []
        for first in range(0, len(payoffs), _CHUNK):
            some = payoffs[first : first + _CHUNK]
            levels = [_levels(job, terms) for terms in members[first : first + _CHUNK]]
            cells = CellAverage(grid.axes[0], np.concatenate(levels) / frame.units(t)[0])
            spots = frame.spots(t, cells.points)
            paid += list(cells(np.transpose([payoff.pays(spots) for payoff in some])).T)
    return frame.present(t) * np.array(paid)
