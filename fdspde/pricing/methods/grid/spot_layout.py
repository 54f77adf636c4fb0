"""Choose the axes in the spots for a contract: where they end, and where their nodes crowd.

The nodes always crowd at the spot, over the *bulk* of its law at the first maturity, which is about
a standard deviation. They also crowd wherever the value changes over a shorter distance, as beside
a barrier. Lengths are in ``y``, the logarithm of the spot over today's (both plus any shift).
"""

import math
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from ....grids.stretching import Crowd, Stretch
from ..problem import Problem
from ..survey.scales import Scales
from ..survey.schedule import ScheduleDate, window_levels
from .spot_axis import (
    LEAST_CELLS,
    NEAR_ZERO,
    NEVER_REACHED,
    SpotAxis,
    expanded,
    forward_range,
    reach_of,
)

# An axis of one piece has at least this many cells, unless it is one of a `MultiAsset`'s.
_LEAST_CELLS_IN_ALL = 10

# The spacing shrinks with a continuous state's, down to this share. Refinement does the rest.
_LEAST_SHRINKAGE = 0.4

# The weight of each crowd besides the bulk's, which has the weight 1.
_CROWD_WEIGHT = 0.5

# The weight on several assets, whose nodes multiply.
_BASKET_CROWD_WEIGHT = 0.25

# The nodes crowd at no more than this many of the breaks on a contract's dates.
_MOST_CROWDS = 4

# The width of a crowd at a continuous barrier, where paths of low volatility leave a steep slope.
# This and the next widths are shares of the bulk's.
_BARRIER_WIDTH = 0.1

# The width of a crowd at the spot if the exercise boundary, where gamma jumps, may lie beside it.
_EXERCISE_WIDTH = 0.2

# The width of a crowd at a lone strike outside the bulk, where a thin tail may end abruptly.
_STRIKE_WIDTH = 0.5

# The least width of any crowd.
_LEAST_WIDTH = 0.01

# A date's breaks stay sharp if the spot spreads by less than this share of the bulk in its period.
_SHARP_SHARE = 0.25

# A leverage that changes before this share of the maturity is fitted to a short expiry. It then
# varies within the little that the spot has spread by that time, so the nodes crowd at the spot.
_EARLY_SHARE = 0.025


class _Levels(NamedTuple):
    """The spots that a contract's axis must respect."""

    nodes: set[float]
    """Spots that must be nodes: barriers, and jumps or peaks in the payment on exercise."""
    sharp: dict[float, float]
    """Spots at which a date jumps or bends soon after the date before, with the spread since."""
    lowest: float
    """A barrier that ends the contract at all times, and so ends the axis; or minus infinity."""
    highest: float
    """The upper barrier of that kind, or infinity."""
    strikes: list[float]
    """The spots at which a contract with a single date jumps or bends, if they are few."""


def _unit_of(problem: Problem, asset: int) -> float | None:
    """An asset's spot at the contract's level 1; None if the levels are oblique to its axis."""
    performance = problem.terms.performance
    if problem.frame.dimension == 1:
        return 1.0
    if performance is None or performance.on == "mean" or not problem.frame.facts.parts:
        return None
    return performance.units.item(asset)


def _levels_of(
    problem: Problem, scales: Scales, dates: Sequence[ScheduleDate], asset: int
) -> _Levels:
    unit = _unit_of(problem, asset)
    if unit is None:
        return _Levels(set(), {}, -math.inf, math.inf, [])
    barriers, maturity = problem.terms.barriers, problem.terms.maturity
    nodes = {x for barrier in barriers for x in (barrier.lower, barrier.upper) if 0 < x < math.inf}
    # A holder who may exercise at any time does so on touching a jump in the amount.
    for level in window_levels(dates):
        if not any(math.isclose(level, x, rel_tol=1e-5) for x in nodes):
            nodes.add(level)

    bulk, sharp = scales.core.item(asset), dict[float, float]()
    dates_at = Counter[float]()
    for earlier, date in zip([0.0, *(date.t for date in dates)], dates, strict=False):
        spread = bulk * math.sqrt((date.t - earlier) / scales.horizon)
        if spread < _SHARP_SHARE * bulk:
            for level in date.period.levels.tolist():
                same = next((x for x in sharp if abs(math.log(level / x)) < spread), level)
                sharp[same] = min(sharp.get(same, spread), spread)
                dates_at[same] += 1
    sharpest = dict(sorted(sharp.items(), key=lambda item: item[1])[:_MOST_CROWDS])
    if problem.frame.dimension > 1:  # the axes multiply, so only the most monitored get crowds
        most = max(dates_at.values(), default=0)
        monitored = [x for x, count in dates_at.most_common(2) if 2 * count > most]
        sharpest = {x: sharp[x] for x in monitored}

    always = [one for one in barriers if one.ends and not one.start and one.end == maturity]
    lowest = max((barrier.lower for barrier in always), default=-math.inf)
    highest = min((barrier.upper for barrier in always), default=math.inf)
    strikes = dates[0].period.levels.tolist() if len(dates) == 1 else []
    return _Levels(
        nodes={unit * x for x in nodes},
        sharp={unit * x: spread for x, spread in sharpest.items()},
        lowest=unit * lowest,
        highest=unit * highest,
        strikes=[unit * x for x in strikes] if len(strikes) <= _MOST_CROWDS else [],
    )


def lay_out_spots(
    problem: Problem, scales: Scales, dates: Sequence[ScheduleDate], spacing: float, still: bool
) -> tuple[bool, list[SpotAxis]]:
    """Whether the axes move with the forward, and each asset's axis.

    Args:
        problem: What is priced.
        scales: How far the model's spot moves.
        dates: The dates whose breaks the axes should resolve.
        spacing: The length of the coarsest cells, in the coordinate in which the nodes are even.
        still: Whether the nodes must stay at fixed spots, even if the contract does not need that.
    """
    levels = [_levels_of(problem, scales, dates, i) for i in range(problem.frame.dimension)]
    moving = not (still or any(own.nodes or own.sharp for own in levels))
    # Where the value turns on the move since a recent fixing, the spot needs cells as fine as it.
    spacing *= max(min([1.0, *(date.layers.shrinkage for date in dates)]), _LEAST_SHRINKAGE)
    return moving, [_axis(problem, scales, own, moving, spacing, i) for i, own in enumerate(levels)]


def _axis(
    problem: Problem, scales: Scales, levels: _Levels, moving: bool, spacing: float, asset: int
) -> SpotAxis:
    frame, terms, spot = problem.frame, problem.terms, problem.frame.spot[asset]
    centre, shift = min(max(spot, levels.lowest), levels.highest), scales.shift.item(asset)
    down, up = reach_of(scales, asset)
    fall, rise = (0.0, 0.0) if moving else forward_range(frame, scales.horizon, asset)
    bottom, top = fall - down, rise + up
    bulk = max(scales.core.item(asset), -fall / 2, rise / 2)

    def y_of(x: float) -> float:
        return math.log((x + shift) / (centre + shift))

    def reached(x: float) -> bool:
        return levels.lowest <= x <= levels.highest and bottom < y_of(x) / NEVER_REACHED < top

    barriers = sorted(filter(reached, levels.nodes))
    # The y and the width of each crowd besides the bulk's.
    thin = [(y_of(x), _BARRIER_WIDTH * bulk) for x in barriers]
    for x, spread in levels.sharp.items():
        if x not in levels.nodes and reached(x):
            thin.append((y_of(x), max(spread / 2, _LEAST_WIDTH * bulk)))
    if terms.open_to_exercise and frame.dimension == 1:
        thin.append((0.0, _EXERCISE_WIDTH * bulk))
    if levels.strikes:
        unit = frame.growth(terms.maturity)[asset] if moving else 1.0
        far = (y for y in (y_of(x / unit) for x in levels.strikes) if abs(y) > bulk)
        thin += [(y, _STRIKE_WIDTH * bulk) for y in far if bottom < y < top]
    weight = _CROWD_WEIGHT if frame.dimension == 1 else _BASKET_CROWD_WEIGHT
    crowds = [Crowd(0.0, bulk), *(Crowd(expanded(y), width, weight) for y, width in thin)]
    first = problem.knots[0]  # if it is no date of the contract, the model changes then
    early = not (frame.lognormal or first in terms.knots) and first < _EARLY_SHARE * terms.maturity
    if early and not levels.nodes:
        crowds.append(Crowd(0.0, 2 * math.sqrt(first / terms.maturity) * bulk, weight / 2))
    stretch = Stretch(crowds)

    # The pieces run from barrier to barrier, and on to an end unless a barrier is one.
    ends: list[float | None] = [*barriers]
    cuts = [stretch.at(expanded(y_of(x))) for x in barriers]
    beyond = LEAST_CELLS * spacing
    if levels.highest not in barriers:
        cuts.append(max([stretch.at(expanded(top)), *(cut + beyond for cut in cuts)]))
        ends.append(None)
    if levels.lowest not in barriers and shift:
        cuts.insert(0, stretch.at(expanded(y_of(0.0))))
        ends.insert(0, NEAR_ZERO * spot)
    elif levels.lowest not in barriers:
        cuts.insert(0, min(stretch.at(expanded(bottom)), cuts[0] - beyond))
        ends.insert(0, None)
    least = _LEAST_CELLS_IN_ALL if len(cuts) == 2 and not frame.facts.parts else LEAST_CELLS
    cells = [max(math.ceil((b - a) / spacing), least) for a, b in pairwise(cuts)]
    return SpotAxis(centre, shift, stretch, cuts, ends, cells)
