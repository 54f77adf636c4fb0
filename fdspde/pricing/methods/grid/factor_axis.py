"""Where the nodes in a factor of V go."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ....common.arrays import Array
from ....kernels.differences import local_weights
from ..survey.laws import MEDIAN, SCORES
from ..survey.quantiles import QuantileScales

# The spacing before any cell is cut, in the coordinate in which the nodes are even: by the count of
# factors, since two multiply their nodes.
_SPACING = {1: 0.6, 2: 1.0}

# The width of the crowd, in standard deviations of the factor, and at least as a share of its size.
_WIDTH, _LEAST_WIDTH = 1.0, 0.25

# Values are nearly a polynomial in a factor that leaves the volatility alone, so its width is more.
_PASSIVE_WIDTH = 5

# The axis reaches the quantiles of this score, and of half a score more on each level.
_FIRST_SCORE = 4.0

# It goes down to a floor that the quantile of this score comes within half a cell of.
_FLOOR_SCORE = -4.0

# The first node stays this share of the width off the floor, where a drift may not be defined.
_HAIR = 1e-8

_INTERPOLATION_NODES = 5


class FactorAxis(NamedTuple):
    """Nodes that are even in ``asinh((w - centre) / width)``, with today's state among them.

    ``w`` is the factor or, if that has a floor, the root of its height. The first cell there is
    then so short that a one-sided difference is of second order.
    """

    floor: float
    centre: float
    width: float
    anchor: float
    """A node, in that coordinate: the floor if the axis starts there, or else today's state."""
    spacing: float
    below: list[float]
    """How many cells lie between the anchor and the quantile of each score from 0 down."""
    above: list[float]
    room: float
    """How many lie between the anchor and the floor."""

    @classmethod
    def of(cls, sketch: QuantileScales, factor: int) -> "FactorAxis":
        """That of one of a sketch's factors."""
        (w, floor, _), passive = sketch.laws[factor], sketch.passive[factor]
        bounded = floor > -math.inf
        w = np.sqrt(np.maximum(w - floor, 0)) if bounded else w
        start, late = w.item(0), w[-2].tolist()
        centre, deviation = (start + late[MEDIAN]) / 2, (late[MEDIAN + 2] - late[MEDIAN - 2]) / 2
        width = max(_WIDTH * deviation, abs(start - centre), _LEAST_WIDTH * abs(centre)) or 0.01
        width *= _PASSIVE_WIDTH if passive and not bounded else 1
        ends = np.concatenate([w[:, :MEDIAN].min(axis=0), w[:, MEDIAN:].max(axis=0)])
        ends, anchor = np.arcsinh((ends - centre) / width), math.asinh((start - centre) / width)
        bottom = math.asinh(-centre / width) if bounded else -math.inf
        spacing = _SPACING[len(sketch.laws)]
        nearest = min(ends[MEDIAN + round(2 * _FLOOR_SCORE)], anchor - spacing)
        if nearest < bottom + spacing / 2:
            if cells := math.floor((anchor - bottom) / spacing + 0.4):
                spacing = (anchor - bottom) / cells
            anchor = bottom
        cuts = ((ends - anchor) / spacing).tolist()
        below = [0.0, *(-cut for cut in cuts[MEDIAN - 1 :: -1])]
        return cls(
            floor, centre, width, anchor, spacing, below, cuts[MEDIAN:], (anchor - bottom) / spacing
        )

    def _cells(self, scale: int, level: int) -> tuple[int, int]:
        score = min(round(2 * _FIRST_SCORE) + level, len(SCORES) - MEDIAN - 1)
        below = int(min(round(scale * max(self.below[score], 1) + 0.3), scale * self.room))
        today = self.above[0]
        return below, max(round(scale * max(self.above[score], today + 1) + 0.3), 2 * scale - below)

    def size(self, scale: int, level: int) -> int:
        """How many nodes."""
        return sum(self._cells(scale, level)) + 1

    def nodes(self, scale: int, level: int) -> Array:
        """The nodes with each cell cut in ``scale``, as far out as that level goes."""
        below, above = self._cells(scale, level)
        even = self.anchor + np.arange(-below, above + 1) * (self.spacing / scale)
        w = self.centre + self.width * np.sinh(even)
        return w if self.floor == -math.inf else self.floor + np.maximum(w, _HAIR * self.width) ** 2


def weights_at(axes: Sequence[Array], state: Any) -> Array:
    """What interpolates values on the nodes in V at one state."""
    rows = []
    for nodes, v in zip(axes, np.array(state, dtype=float).reshape(-1, 1), strict=True):
        (first,), weights = local_weights(nodes, v, 0, _INTERPOLATION_NODES)
        rows.append(np.zeros(len(nodes)))
        rows[-1][first : first + _INTERPOLATION_NODES] = weights
    return rows[0] if len(rows) == 1 else np.outer(*rows).ravel()
