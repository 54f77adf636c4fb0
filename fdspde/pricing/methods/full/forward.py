"""The adjoint sweep, which gives the probability of each node and with it every strike."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np

from ....common.arrays import Array
from ....grids.base import LineInterpolation, PointGrid
from ....grids.times import indices
from ..frame import Frame
from ..grid.barriers import Corridor
from ..grid.dividends import dividend_matrix
from ..grid.factor_axis import weights_at
from ..grid.payments import payments
from ..problem import Problem
from ..query import Query
from ..simulation.spot_paths import dividends_due
from ..today import paid_today
from .mesh import Mesh


class Forward:
    """The answers to one query on a book of vanilla contracts, on one rung.

    Neighbouring answers need no sweep of their own: they pay on the spot times some ``factors``.
    """

    def __init__(
        self, mesh: Mesh, problem: Problem, query: Query, factors: Sequence[float]
    ) -> None:
        self.mesh, self._query, frame, grid = mesh, query, mesh.frame, mesh.grid
        grids = [grid if f == 1 else PointGrid(grid.axes[0] * f) for f in factors]
        books = {t: list(own) for t, own in groupby(problem.strip.members, lambda m: m.maturity)}
        columns = [
            np.outer([1] * len(grids), paid_today(terms, frame, query))[..., None]
            for terms in books.pop(0.0, ())
        ]
        places, drops = indices("maturity", [*books], mesh.times), dividends_due(frame, mesh.times)
        march, due = mesh.march(Corridor(), places), dict(zip(places, books.values(), strict=True))
        assert march is not None
        starts = (
            LineInterpolation(grid.axes[0], query.spots[0], len(query.derivative))
            .matrix()
            .toarray()
        )
        mass = starts[..., None] * weights_at(mesh.axes, frame.driver.v0)
        stops = sorted({*due, *drops})
        for earlier, i in zip([0, *stops], stops, strict=False):
            mass = march.forward(mass, earlier, i)
            if i in drops:
                matrix = dividend_matrix(frame, grid, drops[i]).T
                mass = np.array([matrix @ layer for layer in mass])
            if i in due:
                paid = np.array([payments(problem, frame, due[i], g, True) for g in grids])
                columns.append(mass.sum(axis=2) @ paid.swapaxes(1, 2))
        self._answers = np.concatenate(columns, axis=2)

    def serves(self, query: Query) -> bool:
        """Whether it has the answer."""
        return query == self._query

    def read(self, query: Query, frame: Frame) -> Array:
        """The answers by neighbour, point and price, for its own query and frame."""
        return self._answers
