"""Where the nodes go: even in ``asinh(log(x / spot) / width)``, for each asset."""

import math
from collections.abc import Sequence
from itertools import accumulate, pairwise

import attrs
import numpy as np

from ....common.arrays import Array
from ....common.caching import cached_method
from ....grids.base import Grid, PointGrid, ProductGrid
from ....grids.stretching import Crowd, Stretch
from ...contracts.terms import Terms
from ..frame import Frame
from ..problem import Problem
from ..survey.scales import Scales
from ..survey.schedule import ScheduleDate, window_levels
from .decorrelation import Decorrelated
from .layers import Period

# The coarsest spacing in that coordinate, by the count of assets.
_SPACING = {1: 0.25, 2: 0.36}
_WIDEST_SPACING = 0.48

# On each path a kink is smoothed by sqrt(1 - rho²) of the volatility alone. Below this share the
# spacing shrinks with it, to half at most, or the grid would add much noise.
_OWN_SHARE = 0.65

# The spacing follows that of a continuous state down to this share. Refinement does the rest.
_LEAST_SHRINKAGE = 0.4

_CELLS_PER_WIDENING = 2

# Differences need four nodes between two barriers, and a whole axis needs a few more.
_LEAST_CELLS = 3, 10

# The nodes also crowd at a continuous barrier, where paths of low volatility leave a thin layer.
_BARRIER_WIDTH = 0.1
_CROWD_WEIGHT = 0.5

# They crowd at a lone strike this many widths from the spot, where the cells have grown, and a thin
# tail may end abruptly.
_FAR_STRIKE = 1.0
_STRIKE_WIDTH = 0.5

# They crowd at the spot if the exercise boundary, where gamma jumps, may lie just beside it.
_EXERCISE_WIDTH = 0.2

# They crowd at a jump on a date if the spot spreads by less than this share of the bulk's width
# in the period before, and at so many levels at most.
_SHARP_SHARE = 0.25
_MOST_CROWDS = 4

# They crowd at the spot if a leverage changes before this share of the maturity. It is then fitted
# to a short expiry, and varies within the little that the spot has spread by then.
_EARLY = 0.025

# A barrier more than this many times as far as the ends would be is never reached.
_NEVER_REACHED = 3

# A distance from the spot, in the logarithm, at which nothing matters any more.
_FARTHEST = 60.0

# Beyond this distance from the spot, in the logarithm, the cells stop growing. Where a node is many
# times its neighbour, the second difference no longer damps the first, and a volatile V blows up.
_EVEN_BEYOND = 4.0

#: Spots within this many standard deviations of the model's are served.
SERVED = 3.0


def _expanded(y: float) -> float:
    """``y``, made to grow exponentially beyond `_EVEN_BEYOND`. `_contracted` is the inverse."""
    excess = max(abs(y) / _EVEN_BEYOND, 1)
    return y * (math.exp(excess - 1) / excess)


def _contracted(y: Array) -> Array:
    if max(-y[0], y[-1]) <= _EVEN_BEYOND:
        return y
    excess = np.maximum(np.abs(y) / _EVEN_BEYOND, 1)
    return y * ((1 + np.log(excess)) / excess)


@attrs.frozen
class SpotAxis:
    """One asset's nodes, at every level. Barriers are always nodes, and cut the axis in pieces."""

    centre: float
    shift: float
    stretch: Stretch
    """It acts on ``y = log((x + shift) / (centre + shift))``, once that is `_expanded`."""
    cuts: Sequence[float]
    """The ends of the pieces, in the stretched coordinate."""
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
            shares = np.cumsum([0, *cells]) / sum(cells)
            cells = (
                np.diff(np.rint(shares * (count - 1))).clip(_LEAST_CELLS[0]).astype(int).tolist()
            )
        places = [0, *accumulate(cells)]
        y = _contracted(self.stretch.inverse(np.interp(np.arange(places[-1] + 1), places, cuts)))
        x = (self.centre + self.shift) * np.exp(y) - self.shift
        for place, level in zip(places, self.levels, strict=True):
            x[place] = level or x[place]
        return x


@attrs.frozen(eq=False, slots=False)
class SpotAxes:
    """The grids in the spots at every level, and the coordinates that they are in."""

    moving: bool
    """Whether the nodes move with the forward. If not, they are tied to levels of the spot."""
    axes: Sequence[SpotAxis] = ()
    widening_cells: float = _CELLS_PER_WIDENING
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
        return Decorrelated(**attrs.asdict(frame, recurse=False), matrix=self.decorrelation)

    def size(self, parts: int, widening: float) -> int:
        """The size of a `grid`, without building it."""
        if self.given is not None:
            return self.given.size
        added = self.widening_cells * widening
        return math.prod(self.nodes or axis.size(parts, added) for axis in self.axes)

    @cached_method
    def grid(self, parts: int, widening: float) -> Grid:
        """The grid with each of the coarsest cells cut into parts, at a level of widening."""
        if self.given is not None:
            return self.given
        added = self.widening_cells * widening
        lines = [PointGrid(axis.nodes(parts, added, self.nodes)) for axis in self.axes]
        return lines[0] if len(lines) == 1 else ProductGrid(lines)


def _drifts(frame: Frame, scales: Scales) -> Array:
    """The logarithms of the forwards over the spots, by time and asset."""
    return np.log([frame.growth(t) for t in (scales.horizon * k / 4 for k in range(5))])


def _reach(scales: Scales) -> Array:
    """How far the grid goes down and up from the spot, by asset."""
    return np.minimum(np.maximum(1.5 * scales.reach, 5 * scales.spread), _FARTHEST / 3)


def sample_spots(frame: Frame, scales: Scales, terms: Terms, domain: int, count: int) -> Array:
    """Spots over the range of every grid up to a level of widening, as a contract takes them."""
    reach = _reach(scales) + np.abs(_drifts(frame, scales)).max(axis=0)
    for barrier in terms.barriers:  # a grid goes a little past a far barrier that it may reach
        levels = np.clip([barrier.lower, barrier.upper], 1e-300, 1e300)
        distances = np.abs(np.log(levels / frame.spot[0]))[:, None] + scales.core
        reach = np.maximum(reach, distances * (distances < (_NEVER_REACHED + 1) * reach))
    reach = reach * 1.2 * math.exp(_CELLS_PER_WIDENING * _SPACING[1] * domain)
    lines = []
    for i, spot in enumerate(frame.spot):
        width, shift = scales.core[i], scales.shift[i]
        ends = np.array([-1, 1]) * np.minimum(reach[:, i], _FARTHEST)
        if shift:
            ends[0] = math.log((shift + 1e-9 * spot) / (spot + shift))
        lower, upper = np.arcsinh(ends / width)
        even = np.linspace(lower, upper, round(count ** (1 / frame.dimension)))
        lines.append((spot + shift) * np.exp(width * np.sinh(even)) - shift)
    return lines[0] if len(lines) == 1 else np.reshape(np.meshgrid(*lines), (len(lines), -1))


def _sharp_levels(scales: Scales, periods: Sequence[Period]) -> dict[float, float]:
    """The spots at which a date breaks soon after the one before, each with the spread since."""
    rate = scales.core[0] / math.sqrt(scales.horizon)
    sharp: dict[float, float] = {}
    for period, gap in zip(periods, np.diff([0, *(period.t for period in periods)]), strict=True):
        width = rate * math.sqrt(gap)
        if 0 < width < _SHARP_SHARE * scales.core[0]:
            for level in period.levels.tolist():
                near = [known for known in sharp if abs(math.log(level / known)) < width] or [level]
                sharp[near[0]] = min(sharp.get(near[0], width), width)
    return dict(sorted(sharp.items(), key=lambda item: item[1])[:_MOST_CROWDS])


def _among(level: float, others: set[float]) -> bool:
    return any(math.isclose(level, other, rel_tol=1e-5) for other in others)


def spacing_on_paths(assets: int, driven: float) -> float:
    """The coarsest spacing for solves along paths that drive this share of the variance."""
    share = min(max(math.sqrt(1 - driven) / _OWN_SHARE, 0.5), 1) if assets == 1 else 1
    return share * _SPACING.get(assets, _WIDEST_SPACING)


def lay_out_spots(
    problem: Problem, scales: Scales, dates: Sequence[ScheduleDate], spacing: float, still: bool
) -> SpotAxes:
    """The axes for a contract. They end at a barrier that ends the contract at all times.

    They move with the forward, unless the contract or ``still`` holds them.
    """
    frame, terms, periods = problem.frame, problem.terms, [date.period for date in dates]
    # The share of the maturity after which a volatility that depends on the spot first changes.
    first = problem.knots[0]
    early = 1.0 if frame.lognormal or first in terms.knots else first / (terms.maturity or first)
    sharp = _sharp_levels(scales, periods)
    barrier_levels = {
        level for w in terms.barriers for level in (w.lower, w.upper) if 0 < level < math.inf
    }
    # A holder who may exercise at any time does so on touching a jump in the amount.
    barrier_levels |= {x for x in window_levels(dates) if not _among(x, barrier_levels)}
    still = bool(still or terms.barriers or barrier_levels or sharp)
    drifts = _drifts(frame, scales) * still
    # Where the value turns on the move since a recent fixing, the spot needs cells as fine as it.
    spacing *= max(min([1.0, *(period.layers.shrinkage for period in periods)]), _LEAST_SHRINKAGE)
    always = [w for w in terms.barriers if w.ends and not w.start and w.end == terms.maturity]
    corridor = (
        max((barrier.lower for barrier in always), default=-math.inf),
        min((barrier.upper for barrier in always), default=math.inf),
    )
    axes = []
    for i, (spot, reach) in enumerate(zip(frame.spot, _reach(scales).T, strict=True)):
        centre, shift = min(max(spot, corridor[0]), corridor[1]), float(scales.shift[i])
        ends = [drifts[:, i].min() - reach[0], drifts[:, i].max() + reach[1]]
        width = float(max(scales.core[i], np.abs(drifts[:, i]).max() / 2))
        heights = {x: math.log((x + shift) / (centre + shift)) for x in (*barrier_levels, *sharp)}
        heights = {
            x: y
            for x, y in heights.items()
            if corridor[0] <= x <= corridor[1] and ends[0] < y / _NEVER_REACHED < ends[1]
        }
        crowds = [(0.0, width, 1.0)]
        if terms.open_to_exercise and frame.dimension == 1:
            crowds.append((0.0, _EXERCISE_WIDTH * width, _CROWD_WEIGHT))
        if early < _EARLY and not barrier_levels:
            crowds.append((0.0, 2 * math.sqrt(early) * width, _CROWD_WEIGHT / 2))
        for x, y in heights.items():
            thin = _BARRIER_WIDTH * width if x in barrier_levels else max(sharp[x] / 2, width / 100)
            crowds.append((y, thin, _CROWD_WEIGHT))
        if len(periods) == 1 and len(strikes := periods[0].levels) <= _MOST_CROWDS:
            unit = 1.0 if still else frame.growth(terms.maturity)[0]
            for y in np.log((strikes / unit + shift) / (centre + shift)).tolist():
                if abs(y) > _FAR_STRIKE * width and ends[0] < y < ends[1]:
                    crowds.append((y, _STRIKE_WIDTH * width, _CROWD_WEIGHT))
        stretch = Stretch([Crowd(_expanded(y), *rest) for y, *rest in crowds])

        def place(y: float, stretch: Stretch = stretch) -> float:
            return float(stretch(_expanded(y)))

        levels: list[float | None] = [x for x in sorted(heights) if x in barrier_levels]
        cuts = [place(heights[x]) for x in sorted(heights) if x in barrier_levels]
        beyond = _LEAST_CELLS[0] * spacing
        if corridor[1] not in levels:
            cuts.append(max([place(ends[1]), *(cut + beyond for cut in cuts)]))
            levels.append(None)
        if shift and corridor[0] not in levels:
            cuts.insert(0, place(math.log(shift / (centre + shift))))
            levels.insert(0, 1e-9 * spot)
        elif corridor[0] not in levels:
            cuts.insert(0, min(place(ends[0]), cuts[0] - beyond))
            levels.insert(0, None)
        least = _LEAST_CELLS[len(cuts) == 2]
        cells = [max(math.ceil((b - a) / spacing), least) for a, b in pairwise(cuts)]
        axes.append(SpotAxis(centre, shift, stretch, cuts, levels, cells))
    return SpotAxes(not still, axes)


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
