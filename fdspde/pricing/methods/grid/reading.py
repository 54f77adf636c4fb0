"""Read a price or its derivative from today's values on the grid.

The price is ``paid(x) + sum_k share_k(x) u_k(x)``, where ``paid`` is what the terms pay today, and
``share_k`` is the weight of layer k in the state that today leaves. A date of 0 can make the shares
depend on the spot, so a derivative follows the product rule.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from ....common.arrays import Array, Indices
from ....common.caching import cached_method
from ...contracts.terms import Settlement
from ..frame import Frame
from ..query import Query
from ..survey.schedule import ScheduleDate
from ..today import differentiated
from .barriers import BarrierRegions


class _ProductTerm(NamedTuple):
    """One term of the product rule: a derivative of the shares times one of the layers."""

    alive: Indices
    """The points at which the term is not 0."""
    shares: Array
    """Of the shape ``(layers, those points, 1)``."""
    spots: Array
    derivative: list[int]
    """The assets along which the layers are differentiated."""


class Reading:
    """Answers one query (a derivative at some points) from ``u`` by layer, node and column."""

    def __init__(
        self, first: ScheduleDate, frame: Frame, regions: BarrierRegions, query: Query
    ) -> None:
        self._paid, self._terms = _today(first, frame, query)
        self._lookups = [
            regions.lookup(frame, term.spots, frame.present_today, term.derivative)
            for term in self._terms
        ]

    def __call__(self, u: Array) -> Array:
        """The answer, by point and column."""
        total = self._paid[:, None].repeat(u.shape[2], axis=1)
        for term, lookup in zip(self._terms, self._lookups, strict=True):
            total[term.alive] += (term.shares * lookup(u)).sum(axis=0)
        return total

    def weights(self, layers: int, nodes: int) -> Array:
        """The weights by which the answer at the query's only point reads one column of values."""
        total = np.zeros((layers, nodes, 1))
        for term, lookup in zip(self._terms, self._lookups, strict=True):
            total += lookup.transposed(term.shares)
        return total


@cached_method
def _today(first: ScheduleDate, frame: Frame, query: Query) -> tuple[Array, list[_ProductTerm]]:
    """What is paid today, and the terms of the product rule. They serve every grid."""
    terms, layers, assets = first.terms, first.layers, query.derivative
    settles_today = not terms.dates[0]

    def outcome(settled: Settlement) -> Array:
        """The payment, and then the share of each layer."""
        if len(layers) == 1 and not settles_today:
            return np.array([settled.pay, settled.alive])
        rows = np.zeros((1 + len(layers), len(settled.pay)))
        rows[0] = settled.pay
        targets, weights = layers.locate(settled.state, settled.alive)
        np.add.at(rows, (1 + targets, np.arange(rows.shape[1])), weights)
        return rows

    whole, found = differentiated(terms, frame, query, outcome), []
    # Without a date of 0 the shares change only at barriers, which the lookup allows for.
    for count in range(len(assets) + 1 if settles_today else 1):
        for moved in combinations(range(len(assets)), count):
            own = query._replace(derivative=tuple(assets[k] for k in moved))
            shares = (whole if own == query else differentiated(terms, frame, own, outcome))[1:]
            if len(alive := np.flatnonzero(shares.any(axis=0))):
                rest = [asset for k, asset in enumerate(assets) if k not in moved]
                spots = query.spots[:, alive]
                found.append(_ProductTerm(alive, shares[:, alive, None], spots, rest))
    return whole[0], found
