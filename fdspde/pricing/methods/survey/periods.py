"""Find a contract's states in each period, by trying its terms on a wide range of spots.

A *period* is the time up to one of the contract's dates. A pass forward in time finds what each
state variable can reach: values on which it *rests* whatever small move the inputs make, and a
range over which it moves. A pass backward finds the *cuts*, where the value breaks along such a
range because a later date compares the variable with something. A *case* is one layer at one V.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ....common.arrays import Array, Flags
from ....grids.breaks import Breaks, locate_breaks, sides
from ...contracts.terms import Terms, without_v
from ...errors import Unsuitable
from ..grid.layers import STATELESS, Layers, Period, scenarios_of
from ..grid.state_axis import SAME, StateRange, distinct, matches
from . import trials

# The spots at which every layer is tried, at most.
_SAMPLES = 2049

# A band between two samples is missed, so some cases are tried at this many spots, shared among
# the dates. On a single date they are about 0.003% apart near the money.
_DENSE_SAMPLES = 2**16

# The count of cases that are tried so densely.
_DENSE_CASES = 3

# The next states are read at every so many samples, and on both sides of each break.
_THINNING = 32

# A next state is at rest if it ignores a move of this share in the spot, V and the state.
_TREMOR = 1e-9

# A response to that move of more than this share of the variable is a jump across a break.
_LARGEST_RESPONSE = 1e-5

# A variable with more values than this is put on an axis, unless the value breaks along it.
_FEW_VALUES = 64

# A counter, or a variable along which the value breaks, has a layer for each of this many values.
_MOST_VALUES = 512

# An axis keeps all of its resting values, up to this many.
_MOST_RESTING = 16

# Of more resting values, it keeps those on which more than this share of the paths rest.
_HEAVY_SHARE = 0.05

# A date keeps this many breaks in the spot, namely those that the most cases share.
_MOST_LEVELS = 128

# Each cut adds nodes, and with more than this no grid would be done in minutes.
_MOST_CUTS = 48


class Simulated(NamedTuple):
    """States of the live contract after a date, by variable and path."""

    own: Array
    """The states on paths that start from the model's spot."""
    spots: Array
    """The logarithm of the spot on each of those paths, on the next date."""
    others: Array
    """The states on paths from the farthest spots that a result serves."""


class Scenarios(NamedTuple):
    """What a contract's terms are tried on."""

    spots: Callable[[int], Array]
    """So many spots, as the contract takes them. For one asset they increase."""
    v: Callable[[float], Array]
    """Some values of V on a date, as columns in increasing order."""
    today: Array
    """V today, as a column."""
    states: Callable[[float], Simulated]
    """Simulated states of the contract after a date."""


def find_periods(terms: Terms, scenarios: Scenarios, widening: float) -> list[Period]:
    """A contract's periods, with states that cover every grid up to a level of widening."""
    periods, coarsened = _reachable_states(terms, scenarios, widening, _FEW_VALUES)
    if coarsened:  # a variable with many values may stay on an axis only if that has no cuts
        if cut := _with_cuts(terms, periods, widening, most=0):
            return cut
        periods, _ = _reachable_states(terms, scenarios, widening, _MOST_VALUES)
    if cut := _with_cuts(terms, periods, widening, _MOST_CUTS):
        return cut
    raise Unsuitable(
        f"the value of {terms.name} jumps or bends at more than {_MOST_CUTS} values of a "
        "continuous state variable, which a grid cannot resolve; use FullMonteCarlo"
    )


def _trial_levels(terms: Terms, ranges: dict[int, StateRange]) -> list[float]:
    """How often each state axis is halved for the trials. Several multiply, so each is coarser."""
    return [1.0 - len(ranges)] * len(terms.variables)


def _reachable_states(
    terms: Terms, scenarios: Scenarios, widening: float, most_values: int
) -> tuple[list[Period], bool]:
    """The periods without cuts, and whether a variable got an axis only for its count of values."""
    periods: list[Period] = []
    states, ranges, coarsened = terms.start, dict[int, StateRange](), False
    for earlier, t in zip((0.0, *terms.dates), terms.dates, strict=False):
        live = [one for one in terms.barriers if one.sets and one.start <= t and one.end >= earlier]
        for barrier in live + live:  # they may be touched in either order
            states = np.hstack([states, barrier.applied(states)])
        if any(row in ranges for barrier in terms.barriers for row, _ in barrier.sets):
            raise Unsuitable(
                f"a Touch of {terms.name} sets a continuous variable; use FullMonteCarlo"
            )
        layers = STATELESS
        if terms.variables:
            layers = Layers(terms.name, states, ranges, _trial_levels(terms, ranges), widening)
        known = periods[-1].levels if periods else np.empty(0)
        period, breaks = _try_date(terms, scenarios, t, layers, known)
        periods.append(period)
        if t != terms.maturity and terms.variables:
            states, moving = _next_states(terms, period, breaks)
            ranges = {}
            for row, (values, moves) in enumerate(zip(states, moving, strict=True)):
                if span := _range(values, moves, most_values, partial(scenarios.states, t), row):
                    ranges[row], coarsened = span, coarsened or not moves.any()
    return periods, coarsened


def _try_date(
    terms: Terms, scenarios: Scenarios, t: float, layers: Layers, known: Array
) -> tuple[Period, Breaks]:
    """The period that ends on a date, and the date's breaks in the spot for each case."""
    declared = terms.levels(t)
    spots = scenarios.spots(_SAMPLES)
    reads_v = False
    if terms.vanilla is None:
        few = scenarios_of(layers, spots[..., ::_THINNING])
        # `without_v` passes a stand-in for V, and gives None if the terms read it.
        reads_v = without_v(terms.settle_or_exercise, t, *few) is None
    v = scenarios.v(t) if reads_v else scenarios.today
    trusted, cases = declared is not None and not reads_v, len(layers) * v.shape[1]
    period = Period(t, layers, np.empty(0), reads_v, trusted, spots, v)
    if spots.ndim > 1 or trusted:
        levels = np.empty(0) if spots.ndim > 1 or declared is None else declared
        rows = np.arange(cases).repeat(len(levels))
        return period._replace(levels=levels), Breaks(rows, np.concatenate([levels] * cases))

    term, (v, states) = partial(trials.outcomes, terms, t, None), trials.cases_of(period)
    some = np.unique(np.linspace(0, cases - 1, _DENSE_CASES).astype(int))
    dense = scenarios.spots(max(_DENSE_SAMPLES // len(terms.dates), _SAMPLES))
    along = trials.along_spot(term, v[:, some % v.shape[1]], states[:, some])
    rows, points = locate_breaks(along, len(some), dense, known)
    breaks = Breaks(some[rows], points)
    if len(some) < cases:
        known = _commonest(trials.fixed_levels(period, term, breaks))
        breaks = trials.search_spot(terms, period, term, known)
    return period._replace(levels=_commonest(trials.fixed_levels(period, term, breaks))), breaks


def _commonest(breaks: Breaks) -> Array:
    points, counts = breaks.grouped()
    return points[np.sort(np.argsort(-counts, kind="stable")[:_MOST_LEVELS])]


def _next_states(terms: Terms, period: Period, breaks: Breaks) -> tuple[Array, Flags]:
    """The live states that a date leads to, and whether each entry moves with the date's inputs."""
    v, states = trials.cases_of(period)
    spots = period.spots[::_THINNING] if period.spots.ndim == 1 else period.spots
    rows, spots = (
        np.arange(states.shape[1]).repeat(spots.shape[-1]),
        np.tile(spots, states.shape[1]),
    )
    if len(breaks.rows):
        rows = np.append(rows, breaks.rows.repeat(2))
        spots = np.append(spots, sides(breaks.points))
    v, states = v[:, rows % v.shape[1]], states[:, rows]
    _, alive, after = terms.settle(period.t, spots, v, states)
    if not alive.any():
        return states[:, :1], np.zeros((len(states), 1), dtype=bool)
    if all(terms.flags):
        return after[:, alive], np.zeros((len(after), alive.sum()), dtype=bool)
    shaken = trials.nudged(period.layers, v, states, _TREMOR)
    response = np.abs(terms.settle(period.t, spots * (1 + _TREMOR), *shaken).state - after)
    response, after = response[:, alive], after[:, alive]
    sizes = np.abs(after) + np.abs(after).mean(axis=1, keepdims=True)
    return after, (response > 0) & (response < _LARGEST_RESPONSE * sizes)


def _range(
    values: Array, moves: Flags, most_values: int, simulated: Callable[[], Simulated], row: int
) -> StateRange | None:
    """The range of a variable that reaches some values, or None if each can have a layer.

    ``moves`` marks the values that are not at rest.
    """
    moving = values[moves]
    if len(moving) and np.ptp(moving) <= 1e3 * SAME * np.abs(moving).max():
        moves, moving = np.zeros_like(moves), moving[:0]  # it moved by rounding alone
    resting = distinct(values[~moves])
    is_counter = len(resting) <= _MOST_VALUES and np.array_equal(resting, resting.round())
    if not len(moving) and (is_counter or len(resting) <= most_values):
        return None
    own, spots, others = simulated()
    if len(resting) > _MOST_RESTING:
        paths = np.bincount(1 + matches(resting, own[row]), minlength=1 + len(resting))[1:]
        moving, resting = np.append(moving, resting), resting[paths > _HEAVY_SHARE * own.shape[1]]
    bounds = np.array([moving.min(), moving.max()])
    return StateRange.of(resting, bounds, own[row], spots, others[row])


def _with_cuts(terms: Terms, periods: list[Period], widening: float, most: int) -> list[Period]:
    """The periods with the cuts of each axis, or none if an axis would have more than ``most``."""
    done: list[Period] = []
    for k, period in reversed(list(enumerate(periods))):
        later = done[-1].layers if done else None
        settled = partial(trials.outcomes, terms, period.t, later)
        if period.spots.ndim == 1 and later and any(len(s.cuts) for s in later.ranges.values()):
            breaks = trials.search_spot(terms, period, settled, period.levels)
            period = period._replace(
                levels=_commonest(trials.fixed_levels(period, settled, breaks))
            )
        ranges = period.layers.ranges
        exercise_times = terms.chances(periods[k - 1].t if k else 0.0, period.t)
        parts = [settled, *(partial(trials.exercise_amounts, terms, t) for t in exercise_times)]
        for row, span in ranges.items():
            samples = span.samples(widening, _SAMPLES)
            place, term = len(period.v) + row, partial(_stacked, parts)
            cuts, _ = trials.search_input(terms, period, term, place, samples, span.size)
            if len(cuts) > most:
                return []
            ranges[row] = span._replace(cuts=cuts)
        layers = period.layers.remade(ranges, _trial_levels(terms, ranges), widening)
        done.append(period._replace(layers=layers))
    return done[::-1]


def _stacked(parts: Sequence[trials.Term], spots: Array, v: Array, states: Array) -> Array:
    return np.vstack([part(spots, v, states) for part in parts])
