"""FullPDE's axis in one factor of V, at every level of refinement.

The nodes are even in ``asinh((w - centre) / width)``, the *stretched* coordinate. Here ``w`` is the
factor itself or, if the factor has a floor, the root of its height above the floor. The first cell
there is then so short that a one-sided difference is of second order. The quantile of *score* z is
that of the probability N(z).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ....common.arrays import Array
from ....grids.stretching import Stretch
from ....kernels.differences import local_weights
from ..survey.laws import MEDIAN, SCORES, Law, place_of

# The coarsest spacing in the stretched coordinate, by the count of factors. Two multiply their
# nodes, and so get fewer each.
_SPACING = {1: 0.6, 2: 1.0}

# The nodes crowd within a standard deviation of the factor, or this share of its size if more.
_LEAST_WIDTH = 0.25

# The width for a factor that starts at 0 and never moves.
_STILL_WIDTH = 0.01

# Values are nearly a polynomial in a factor that leaves the volatility alone, as a rate does. Its
# nodes crowd within this many times the usual width.
_PASSIVE_WIDTH = 5

# The axis reaches the quantiles of this score, and of half a score more at each level.
_FIRST_SCORE = 4.0

# The first node stays this share of the width off the floor, where a drift may not be defined.
_OFF_FLOOR = 1e-8

# Today's value is interpolated from this many nodes of each axis.
_INTERPOLATION_NODES = 5


class FactorAxis(NamedTuple):
    """One factor's nodes. Lengths are in the stretched coordinate, and counts in coarsest cells."""

    floor: float
    stretch: Stretch
    anchor: float
    """A node at every level: the floor if the axis starts there, or else today's value."""
    spacing: float
    below: list[float]
    """How many cells lie between the anchor and the quantile of each score from 0 down."""
    above: list[float]
    """The count for each score from 0 up."""
    room: float
    """How many cells lie between the anchor and the floor."""

    @classmethod
    def of(cls, law: Law, passive: bool, factors: int) -> "FactorAxis":
        """The axis for a factor's law. It is ``passive`` if the spot's volatility ignores it."""
        bounded = law.floor > -math.inf
        w = np.sqrt(np.maximum(law.quantiles - law.floor, 0)) if bounded else law.quantiles
        today, late = w.item(0), w[-2].tolist()  # w is by time and score
        centre = (today + late[MEDIAN]) / 2
        deviation = (late[place_of(1)] - late[place_of(-1)]) / 2
        width = max(deviation, abs(today - centre), _LEAST_WIDTH * abs(centre)) or _STILL_WIDTH
        if passive and not bounded:
            width *= _PASSIVE_WIDTH
        stretch = Stretch.around(centre, width)

        # The farthest that each quantile goes at any time.
        ends = stretch(np.concatenate([w[:, :MEDIAN].min(axis=0), w[:, MEDIAN:].max(axis=0)]))
        anchor, bottom = stretch.at(today), stretch.at(0.0) if bounded else -math.inf
        spacing = _SPACING[factors]
        lowest = min(ends.item(place_of(-_FIRST_SCORE)), anchor - spacing)
        if lowest < bottom + spacing / 2:  # the axis starts at the floor, and still hits today
            if cells := math.floor((anchor - bottom) / spacing + 0.4):
                spacing = (anchor - bottom) / cells
            anchor = bottom
        counts = ((ends - anchor) / spacing).tolist()
        below = [0.0, *(-count for count in counts[MEDIAN - 1 :: -1])]
        room = (anchor - bottom) / spacing
        return cls(law.floor, stretch, anchor, spacing, below, counts[MEDIAN:], room)

    def _cells(self, parts: int, level: int) -> tuple[int, int]:
        """The counts of cells below and above the anchor."""
        score = min(place_of(_FIRST_SCORE) + level, len(SCORES) - 1) - MEDIAN
        below = int(min(round(parts * max(self.below[score], 1) + 0.3), parts * self.room))
        above = round(parts * max(self.above[score], self.above[0] + 1) + 0.3)
        return below, max(above, 2 * parts - below)

    def size(self, parts: int, level: int) -> int:
        """How many `nodes` there are."""
        return sum(self._cells(parts, level)) + 1

    def nodes(self, parts: int, level: int) -> Array:
        """The nodes with each of the coarsest cells cut into parts, as far out as a level goes."""
        below, above = self._cells(parts, level)
        w = self.stretch.inverse(
            self.anchor + np.arange(-below, above + 1) * (self.spacing / parts)
        )
        if self.floor == -math.inf:
            return w
        return self.floor + np.maximum(w, _OFF_FLOOR * self.stretch.crowds[0].width) ** 2


def weights_at(axes: Sequence[Array], state: ArrayLike) -> Array:
    """The weights that interpolate values on the nodes in V at one value of V."""
    rows = []
    for nodes, v in zip(axes, np.array(state, dtype=float).reshape(-1, 1), strict=True):
        (first,), weights = local_weights(nodes, v, 0, _INTERPOLATION_NODES)
        rows.append(np.zeros(len(nodes)))
        rows[-1][first : first + _INTERPOLATION_NODES] = weights
    return rows[0] if len(rows) == 1 else np.outer(*rows).ravel()
