"""FullPDE's forward sweep, which gives the probability of each node and with it every strike."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ....common.arrays import Array
from ....events import Event, Moment
from ....grids.interpolation import LineInterpolation
from ....grids.lines import PointGrid
from ....grids.times import indices
from ....solver.sweeps import Observer, sweep_forward
from ..frame import Frame
from ..grid.corridors import Corridor
from ..grid.dividends import vanilla_dividends
from ..grid.factor_axis import weights_at
from ..grid.payments import vanilla_payments
from ..query import Query
from ..today import paid_today
from .mesh import Mesh
from .planning import FullJob


class ForwardLevel:
    """The answers to one query on a strip of vanilla contracts, at one level.

    The error is also measured at *neighbours* of the query's spots. Those need no sweep of their
    own: their payoffs are taken at the spot times each of the ``factors``, of which the first is 1.
    """

    def __init__(self, job: FullJob, mesh: Mesh, factors: Sequence[float], query: Query) -> None:
        self.mesh, self._query = mesh, query
        frame, grid, (x,) = mesh.frame, mesh.grid, mesh.grid.axes
        paid = [vanilla_payments(job, PointGrid(x * factor), smoothed=True) for factor in factors]
        # By maturity: the answers by neighbour, point and strike.
        answers: dict[float, Array] = {}
        if expired := [terms for terms in job.problem.strip.members if not terms.maturity]:
            today = np.transpose([paid_today(terms, frame, query) for terms in expired])
            answers[0.0] = np.array([today] * len(factors))

        def price(t: float, mass: Array, moment: Moment) -> None:
            answers[t] = np.array([mass.sum(axis=2) @ own[t].T for own in paid])

        maturities = indices("maturity", list(paid[0]), mesh.times)
        schedule: dict[int, list[Event]] = {0: []}
        for i, t in zip(maturities, paid[0], strict=True):
            schedule.setdefault(i, []).append(Observer(partial(price, t)))
        for i, dividend in vanilla_dividends(frame, grid, mesh.times).items():
            schedule.setdefault(i, []).append(dividend)

        march = mesh.march(Corridor(), kinks=maturities)  # the whole grid, with no barrier
        assert march is not None
        # The initial mass is the weights that would read the query's answers from today's values.
        in_x = LineInterpolation(x, query.spots[0], len(query.derivative)).matrix().toarray()
        start = in_x[..., None] * weights_at(mesh.axes, frame.driver.v0)
        sweep_forward(start, march, schedule, grid, mesh.paths)
        self._answers = np.concatenate([answers[t] for t in sorted(answers)], axis=2)

    def serves(self, query: Query) -> bool:
        """Whether the level has the answer."""
        return query == self._query

    def read(self, query: Query, frame: Frame) -> Array:
        """The answers by neighbour, point and price, for the level's own query and frame."""
        return self._answers
