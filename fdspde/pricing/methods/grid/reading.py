"""A price or its derivative, from today's values on the grid and what the terms do today."""

from itertools import combinations
from typing import Any

import numpy as np

from ....common.arrays import Array
from ....common.caching import cached_method
from ...contracts.terms import Settlement
from ..frame import Frame
from ..query import Query
from ..survey.schedule import ScheduleDate
from ..today import differentiated
from .barriers import BarrierRegions


class Reading:
    """The answer to one query.

    A price is today's payment plus a share of each layer. A date of 0 can make the shares depend on
    the spot, so a derivative follows the product rule.
    """

    def __init__(
        self, first: ScheduleDate, frame: Frame, regions: BarrierRegions, query: Query
    ) -> None:
        self._paid, parts = _today(first, frame, query)
        self._parts = [(alive, rows, regions.lookup(frame, *where)) for alive, rows, where in parts]

    def __call__(self, u: Array) -> Array:
        """By point and column, from values by layer, node and column."""
        total = self._paid[:, None].repeat(u.shape[2], axis=1)
        for alive, shares, lookup in self._parts:
            total[alive] += np.einsum("ls,lsp->sp", shares, lookup(u, 1.0))
        return total


@cached_method
def _today(first: ScheduleDate, frame: Frame, query: Query) -> tuple[Array, list[Any]]:
    """What is paid, and the product rule's terms: the points alive, their shares, what to read."""
    terms, layers = first.terms, first.layers

    def outcome(settled: Settlement) -> Array:
        """The payment, and then the share of each layer."""
        rows = np.zeros((1 + len(layers), len(settled.pay)))
        rows[0] = settled.pay
        if len(layers) == 1 and terms.dates[0]:
            rows[1] = settled.alive
        else:
            targets, weights = layers.locate(settled.state, settled.alive)
            np.add.at(rows, (1 + targets, np.arange(rows.shape[1])), weights)
        return rows

    axes, parts = query.derivative, []
    whole = differentiated(terms, frame, query, outcome)
    # Without a date of 0 the shares change only at barriers, where the walls see to it.
    for count in range(1 if terms.dates[0] else len(axes) + 1):
        for moved in combinations(range(len(axes)), count):
            own = query._replace(derivative=tuple(axes[k] for k in moved))
            rows = (whole if own == query else differentiated(terms, frame, own, outcome))[1:]
            if (alive := rows.any(axis=0)).any():
                rest = [axis for k, axis in enumerate(axes) if k not in moved]
                parts.append((alive, rows[:, alive], (query.spots[:, alive], rest)))
    return whole[0], parts
