"""A price or its derivative, from today's values on the grid and what the terms do today."""

from itertools import combinations
from typing import Any

import numpy as np

from ....arrays import Array
from ...contracts.terms import Settlement, Terms
from ..frame import Frame
from ..query import Query
from ..today import differentiated, paid_today
from .layers import Layers
from .walls import Lookup, Walls


class Reading:
    """The answer to one query.

    A price is today's payment plus a share of each layer. A date of 0 can make the shares depend on
    the spot, so a derivative follows the product rule.
    """

    def __init__(
        self, terms: Terms, frame: Frame, layers: Layers, walls: Walls, query: Query
    ) -> None:
        def shares(settled: Settlement) -> Array:
            rows = np.zeros((len(layers), len(settled.pay)))
            targets, weights = layers.locate(settled.state, settled.alive)
            np.add.at(rows, (targets, np.arange(rows.shape[1])), weights)
            return rows

        self._paid = paid_today(terms, frame, query)
        self._parts: list[tuple[Any, Array, Lookup]] = []
        axes = query.derivative
        # Without a date of 0 the shares change only at barriers, where the walls see to it.
        for count in range(1 if terms.dates[0] else len(axes) + 1):
            for moved in combinations(range(len(axes)), count):
                own = query._replace(derivative=tuple(axes[k] for k in moved))
                rows = differentiated(terms, frame, own, shares)
                if (alive := rows.any(axis=0)).any():
                    rest = [axis for k, axis in enumerate(axes) if k not in moved]
                    lookup = walls.lookup(frame, query.spots[:, alive], rest)
                    self._parts.append((alive, rows[:, alive], lookup))

    def __call__(self, u: Array) -> Array:
        """By point and column, from values by layer, node and column."""
        total = self._paid[:, None].repeat(u.shape[2], axis=1)
        for alive, shares, lookup in self._parts:
            total[alive] += np.einsum("ls,lsp->sp", shares, lookup(u, 1.0))
        return total
