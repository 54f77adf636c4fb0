"""The adjoint sweep, which gives the probability of each node and with it every strike."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np

from ....arrays import Array
from ....times import indices
from ..grid.dividends import dividend_matrix
from ..grid.payments import payments
from ..grid.walls import Corridor
from ..problem import Problem
from ..query import Query
from ..spot_paths import dividends_due
from ..today import paid_today
from .factors import weights_at
from .mesh import Mesh


class Forward:
    """The answers to one query on a book of vanilla contracts, on one rung."""

    def __init__(self, mesh: Mesh, problem: Problem, query: Query) -> None:
        frame, grid, self._query = mesh.frame, mesh.grid, query
        books = {t: list(own) for t, own in groupby(problem.book.members, lambda m: m.maturity)}
        columns = [paid_today(terms, frame, query)[:, None] for terms in books.pop(0.0, ())]
        places, drops = indices("maturity", [*books], mesh.times), dividends_due(frame, mesh.times)
        march, due = mesh.march(Corridor(), places), dict(zip(places, books.values(), strict=True))
        assert march is not None
        starts = frame.reading(grid, query.spots, query.derivative).toarray()
        mass = starts[..., None] * weights_at(mesh.axes, frame.v0[:, 0].tolist())
        stops = sorted({*due, *drops})
        for earlier, i in zip([0, *stops], stops, strict=False):
            mass = march.forward(mass, earlier, i)
            if i in drops:
                matrix = dividend_matrix(frame, grid, drops[i]).T
                mass = np.array([matrix @ layer for layer in mass])
            if i in due:
                columns.append(
                    mass.sum(axis=2) @ payments(frame, problem.scales, due[i], grid, True).T
                )
        self._answers = np.hstack(columns)

    def serves(self, query: Query) -> bool:
        """Whether it has the answer."""
        return query == self._query

    def read(self, query: Query, state: Sequence[float]) -> Array:
        """The answers by point and price, for its own query and today's state."""
        return self._answers
