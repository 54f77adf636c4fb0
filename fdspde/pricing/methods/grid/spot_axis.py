"""The axes in the spots, at every level of refinement, and how far they reach.

Distances are in ``y = log((x + shift) / (spot + shift))``. The shift is 0 unless the spot can reach
zero, which the axis must then include. The nodes are even in a *stretched* coordinate, a function
of y that is steep where `spot_layout` wants them to crowd. An end that is neither a barrier nor
zero is *open*, and *widening* moves it outward.
"""

import math
from collections.abc import Sequence
from itertools import accumulate

import attrs
import numpy as np

from ....common.arrays import Array
from ....common.caching import cached_method
from ....grids.base import Grid, ProductGrid
from ....grids.lines import PointGrid
from ....grids.stretching import Stretch
from ...contracts.terms import Terms
from ..frame import Frame
from ..survey.scales import Scales
from .decorrelation import Decorrelated

#: A result answers at spots within this many standard deviations of today's.
SERVED = 3.0

#: A piece of an axis between two barriers has at least this many cells, as differences need.
LEAST_CELLS = 3

#: A barrier more than this many times as far as the ends would be is never reached.
NEVER_REACHED = 3

#: A level of widening adds about this length of the stretched coordinate at each open end.
WIDENING_LENGTH = 0.5

#: The lowest node, as a share of the spot, on an axis that goes down to zero.
NEAR_ZERO = 1e-9

# An axis reaches this many times as far as the survey's paths went.
_BEYOND_PATHS = 1.5

# An axis reaches at least this many standard deviations.
_LEAST_DEVIATIONS = 5

# The terms are tried this many times as far out as an axis reaches, since its ends are rounded.
_SAMPLE_MARGIN = 1.2

# A distance in y at which nothing matters any more.
_FARTHEST = 60.0

# Beyond this distance in y, the cells stop growing. Where a node is many times its neighbour, the
# second difference no longer damps the first, and a volatile V blows up.
_EVEN_BEYOND = 4.0


def expanded(y: float) -> float:
    """``y``, made to grow exponentially beyond `_EVEN_BEYOND`, which undoes a stretch there."""
    excess = max(abs(y) / _EVEN_BEYOND, 1)
    return y * (math.exp(excess - 1) / excess)


def _contracted(y: Array) -> Array:
    """The inverse of `expanded`, for increasing values."""
    if max(-y[0], y[-1]) <= _EVEN_BEYOND:
        return y
    excess = np.maximum(np.abs(y) / _EVEN_BEYOND, 1)
    return y * ((1 + np.log(excess)) / excess)


@attrs.frozen
class SpotAxis:
    """One asset's nodes, at every level. Barriers are always nodes, and cut the axis in pieces."""

    centre: float
    """The ``x`` at which y is 0: today's spot, or a barrier that it has already passed."""
    shift: float
    stretch: Stretch
    """The coordinate in which each piece's nodes are even, as a function of the `expanded` y."""
    cuts: Sequence[float]
    """The ends of the pieces, in that coordinate."""
    levels: Sequence[float | None]
    """The ``x`` at each cut; None at an open end, which a wider domain moves."""
    cells: Sequence[int]
    """The count of the coarsest cells in each piece."""

    def _pieces(self, parts: int, added: float) -> tuple[list[float], list[int]]:
        """The cuts and the cells, with so many of the coarsest cells added at each open end."""
        cuts, cells = list(self.cuts), [count * parts for count in self.cells]
        for end, inner in ((0, 1), (-1, -2)):
            if self.levels[end] is None:
                cell = (self.cuts[end] - self.cuts[inner]) / (self.cells[end] * parts)
                cuts[end] += round(added * parts) * cell
                cells[end] += round(added * parts)
        return cuts, cells

    def size(self, parts: int, added: float) -> int:
        """How many `nodes` there are."""
        return sum(self._pieces(parts, added)[1]) + 1

    def nodes(self, parts: int, added: float, count: int | None = None) -> Array:
        """The nodes with each of the coarsest cells cut into parts, or with ``count`` in all."""
        cuts, cells = self._pieces(parts, added)
        if count:
            ends = np.rint(np.cumsum([0, *cells]) * (count - 1) / sum(cells))
            cells = np.diff(ends).clip(LEAST_CELLS).astype(int).tolist()
        places = [0, *accumulate(cells)]
        y = _contracted(self.stretch.inverse(np.interp(np.arange(places[-1] + 1), places, cuts)))
        x = (self.centre + self.shift) * np.exp(y) - self.shift
        for place, level in zip(places, self.levels, strict=True):
            if level is not None:
                x[place] = level
        return x


@attrs.frozen(eq=False, slots=False)
class SpotAxes:
    """The grids in the spots at every level, and the coordinates that they are in."""

    moving: bool
    """Whether the nodes move with the forward. If not, each stays at one spot."""
    axes: Sequence[SpotAxis] = ()
    widening_cells: float = 0
    """How many of the coarsest cells each level of widening adds at an open end."""
    decorrelation: Array | None = None
    """The matrix that makes several lognormal assets uncorrelated, if the axes are along those."""
    nodes: int | None = None
    """The user's count of nodes for each axis, if any."""
    given: Grid | None = None
    """The user's own grid, which serves every level, if any."""

    def frame(self, frame: Frame) -> Frame:
        """A model's frame in the coordinates of these axes."""
        frame = frame if frame.moving == self.moving else attrs.evolve(frame, moving=self.moving)
        if self.decorrelation is None:
            return frame
        fields = {str(field.alias): getattr(frame, field.name) for field in attrs.fields(Frame)}
        return Decorrelated(**fields, matrix=self.decorrelation)

    def size(self, parts: int, widening: float) -> int:
        """The size of a `grid`, without building it."""
        if self.given is not None:
            return self.given.size
        added = self.widening_cells * widening
        return math.prod([self.nodes or axis.size(parts, added) for axis in self.axes])

    @cached_method
    def grid(self, parts: int, widening: float) -> Grid:
        """The grid with each of the coarsest cells cut into parts, at a level of widening."""
        if self.given is not None:
            return self.given
        added = self.widening_cells * widening
        lines = [PointGrid(axis.nodes(parts, added, self.nodes)) for axis in self.axes]
        return lines[0] if len(lines) == 1 else ProductGrid(lines)


def reach_of(scales: Scales, asset: int) -> list[float]:
    """How far an asset's axis goes down and up in y, if it moves with the forward."""
    least = _LEAST_DEVIATIONS * scales.spread.item(asset)
    farthest = scales.reach[:, asset].tolist()
    return [min(max(_BEYOND_PATHS * y, least), _FARTHEST / NEVER_REACHED) for y in farthest]


def forward_range(frame: Frame, horizon: float, asset: int) -> tuple[float, float]:
    """The least and the greatest logarithm of an asset's forward over its spot, up to a horizon."""
    logs = [0.0, *(math.log(frame.growth(horizon * k / 4)[asset]) for k in range(1, 5))]
    return min(logs), max(logs)


def sample_spots(frame: Frame, scales: Scales, terms: Terms, widening: int, count: int) -> Array:
    """About ``count`` spots at which to try the terms, over every grid up to a widening.

    If the terms read only a performance of several spots, these are values of that.
    """
    performance = terms.performance
    units = np.ones(frame.dimension) if performance is None else performance.units
    levels = [x for one in terms.barriers for x in (one.lower, one.upper) if 0 < x < math.inf]
    margin, lines = _SAMPLE_MARGIN * math.exp(WIDENING_LENGTH * widening), []
    for asset, spot in enumerate(frame.spot):
        width, shift = scales.core.item(asset), scales.shift.item(asset)
        drift = max(map(abs, forward_range(frame, scales.horizon, asset)))
        # An axis goes a little past a far barrier that the spot may reach.
        barriers = [abs(math.log(level * units[asset] / spot)) + width for level in levels]
        ends = []
        for reach in reach_of(scales, asset):
            reached = [y for y in barriers if y < (NEVER_REACHED + 1) * (reach + drift)]
            ends.append(min(margin * max([reach + drift, *reached]), _FARTHEST))
        lowest = math.log((shift + NEAR_ZERO * spot) / (spot + shift)) if shift else -ends[0]
        points = round(count ** (1 / frame.dimension)) if performance is None else count
        y = Stretch.around(0.0, width).nodes(lowest, ends[1], points)
        lines.append((spot + shift) * np.exp(y) - shift)
    if performance is not None:
        return np.unique(np.divide(lines, units[:, None]))[:: frame.dimension]
    return lines[0] if len(lines) == 1 else np.reshape(np.meshgrid(*lines), (len(lines), -1))


def served(frame: Frame, scales: Scales, point: Sequence[float], asset: int) -> Array:
    """The lowest and the highest spot of an asset that the grids resolve, the others at ``point``.

    The range is empty if those others are out of reach.
    """
    spot, shift = np.array(frame.spot), scales.shift
    matrix = np.eye(len(spot)) if scales.matrix is None else scales.matrix
    y = np.log((point + shift) / (spot + shift)) * (np.arange(len(spot)) != asset)
    reach = np.minimum(SERVED * scales.spread, _FARTHEST / 4)
    with np.errstate(divide="ignore"):
        ends = np.sort((np.outer([-1, 1], reach) - matrix @ y) / matrix[:, asset], axis=0)
    ends = np.clip([ends[0].max(), ends[1].min()], -_FARTHEST, _FARTHEST)
    return np.maximum((spot + shift)[asset] * np.exp(ends) - shift[asset], 1e-3 * shift[asset])
