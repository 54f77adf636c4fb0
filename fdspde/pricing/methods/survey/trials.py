"""Try a contract's terms on many scenarios, to find their *breaks*: where they jump or have a kink.

A grid converges at its full order only if it knows the breaks, and a user's contract need not
declare them. So one input of the terms is varied finely: the spot, a factor of V or a state
variable. That is repeated in several *cases*, which are settings of the other inputs.
`grids.breaks` does the search along one line.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from ....common.arrays import Array, Indices
from ....grids.breaks import Breaks, Functions, locate_breaks, persist, sides
from ...contracts.terms import Terms
from ..grid.layers import Layers, Period
from ..today import as_taken

#: A part of a contract's terms. It takes spots, values of V and states of the contract, and gives
#: an array of the shape ``(quantities, scenarios)``.
Term = Callable[[Array, Array, Array], Array]

# A search along one input tries about this many scenarios over all dates, which takes some 50 ms.
_SCENARIOS_PER_SEARCH = 2**20

# However many the cases and the dates, a search has this many samples along its input.
_LEAST_SAMPLES = 129

# A search along a state variable or a factor is made at this many spots, spread over their range.
_SPOTS_PER_SEARCH = 16

# Such a search also takes a spot this share beyond the outermost levels, to try both sides of each.
_BEYOND_LEVELS = 0.02

# Of the combinations of those spots with the other inputs, a random choice of this many is tried.
_MOST_CASES = 128

# A break is fixed if it stays in place when the other inputs move by this share.
_NUDGE = 1e-3

# A change across a break is more than rounding above this share of the largest amount near it.
_ROUNDING = 1e-9


def outcomes(
    terms: Terms, t: float, later: Layers | None, spots: Array, v: Array, states: Array
) -> Array:
    """Everything about a date that can break, of the shape ``(quantities, scenarios)``.

    The rows are the payment, survival and the next state. The value in the ``later`` period breaks
    at some values of its continuous states (their *cuts*), so a row also tells between which cuts
    each such state lands.
    """
    pay, alive, after = terms.settle_or_exercise(t, spots, v, states)
    if t == terms.maturity:
        return pay[None]
    ranges = later.ranges if later else {}
    pieces = [span.piece(after[row]) for row, span in ranges.items() if len(span.cuts)]
    next_state = np.where(alive, np.vstack([after, *pieces]), 0.0)
    return np.vstack([pay, alive, next_state])


def exercise_amounts(terms: Terms, t: float, spots: Array, v: Array, states: Array) -> Array:
    """What exercise pays, in the shape that a `Term` gives."""
    return terms.exercise(t, spots, v, states)[None]


def cases_of(period: Period) -> tuple[Array, Array]:
    """V and the contract's states as columns, for each layer with each of a period's values of V.

    The layers vary fastest. A single value of V stays one column, which serves all cases.
    """
    v, states = period.v, period.layers.states
    if v.shape[1] == 1:
        return v, states
    return v.repeat(len(period.layers), axis=1), np.tile(states, v.shape[1])


def along_spot(term: Term, v: Array, states: Array) -> Functions:
    """A term as functions of the spot, with a row for each column of ``v`` and ``states``."""

    def functions(rows: Indices, spots: Array) -> Array:
        return term(spots, v[:, rows] if v.shape[1] > 1 else v, states[:, rows])

    return functions


def search_spot(terms: Terms, period: Period, term: Term, known: Array) -> Breaks:
    """Where a term breaks in the spot, with a row for each of the `cases_of` the period.

    Breaks are likely at the ``known`` spots, so those are tested first.
    """
    v, states = cases_of(period)
    count = states.shape[1]
    samples = _thinned(terms, period.spots, count)
    return locate_breaks(along_spot(term, v, states), count, samples, known)


def fixed_levels(period: Period, term: Term, found: Breaks) -> Breaks:
    """The breaks from `search_spot` that do not move with V or with a continuous variable."""
    if not (period.reads_v or period.layers.axes):
        return found
    v, states = nudged(period.layers, *cases_of(period), _NUDGE)
    kept = persist(along_spot(term, v, states), found)
    return Breaks(found.rows[kept], found.points[kept])


def nudged(layers: Layers, v: Array, states: Array, share: float) -> tuple[Array, Array]:
    """V and some states, with each factor and each continuous variable moved a little.

    A variable stays if it is on a value that has a probability of its own. Input ``k`` moves by
    ``-share * log(k + 2)`` of itself. Those all differ, so no ratio or difference of two inputs is
    left as it was, and neither is one of an input and a spot that moves by ``share``.
    """
    shares = -share * np.log(np.arange(len(v) + len(states)) + 2.0)
    moved = states.copy()
    for row, span in layers.ranges.items():
        step = shares[len(v) + row] * np.maximum(np.abs(states[row]), span.size)
        moved[row] += np.where(np.isin(states[row], span.resting), 0.0, step)
    return v * (1 + shares[: len(v), None]), moved


def exercise_levels(terms: Terms, period: Period, t: float) -> Array:
    """The spots at which the payment on exercise jumps or peaks, each moved to its higher side.

    The holder tends to exercise just there. A convex kink, such as a strike, is left out.
    """
    if period.spots.ndim > 1:
        return np.empty(0)
    term = partial(exercise_amounts, terms, t)
    levels = terms.levels(t)
    if levels is None:
        levels, _ = search_spot(terms, period, term, period.levels).grouped()
    if not len(levels):
        return levels

    # The amounts by case and level, at four evenly spaced spots: two on each side of the level.
    below, above = sides(levels).T
    spots = np.column_stack([2 * below - above, below, above, 2 * above - below])
    v, states = cases_of(period)
    rows = np.arange(states.shape[1]).repeat(spots.size)
    paid = along_spot(term, v, states)(rows, np.resize(spots, len(rows))).reshape(-1, *spots.shape)

    # A jump has a second difference of each sign, and a peak has a negative one.
    least_curvature = np.diff(paid, 2).min(axis=2)
    concave = (least_curvature < -_ROUNDING * np.abs(paid).max(axis=2)).any(axis=0)
    better_above = (paid[..., 2] - paid[..., 1]).sum(axis=0) > 0
    return np.where(better_above, above, below)[concave]


def search_input(
    terms: Terms, period: Period, term: Term, place: int, samples: Array, size: float
) -> tuple[Array, bool]:
    """Search a term for breaks along one factor of V or one state variable.

    Args:
        terms: The contract.
        period: Gives the settings of the other inputs.
        term: What is searched.
        place: The input's row, among the factors followed by the state variables.
        samples: Increasing values of the input.
        size: The input's typical magnitude, which says what is rounding near 0.

    Returns:
        The breaks that stay in place when the spot and the other inputs move, and whether there are
        any breaks at all. A break that moves with the spot is smoothed by the spot's diffusion.
    """
    factors = len(period.v)
    spots, inputs = _cases_along(period, place)
    count = spots.shape[1]

    def along_input(spots: Array, inputs: Array) -> Functions:
        def functions(rows: Indices, points: Array) -> Array:
            chosen = inputs[:, rows]
            chosen[place] = points
            return term(as_taken(spots[:, rows]), chosen[:factors], chosen[factors:])

        return functions

    samples = _thinned(terms, samples, count)
    found = locate_breaks(along_input(spots, inputs), count, samples, size=size)
    moved = np.vstack(nudged(period.layers, inputs[:factors], inputs[factors:], _NUDGE))
    kept = persist(along_input(spots * (1 + _NUDGE), moved), found, size)
    fixed, _ = Breaks(found.rows[kept], found.points[kept]).grouped(size)
    return fixed, len(found.rows) > 0


def _cases_along(period: Period, place: int) -> tuple[Array, Array]:
    """The cases of a search along one input, as columns: the spots, and V above the states."""
    spots = np.atleast_2d(period.spots)
    inner = np.linspace(0, spots.shape[1] - 1, _SPOTS_PER_SEARCH + 2)[1:-1]
    spots = spots[:, inner.astype(int)]
    if len(levels := period.levels):  # each interval between two levels gets a spot too
        edges = np.r_[levels[0] * (1 - _BEYOND_LEVELS), levels, levels[-1] * (1 + _BEYOND_LEVELS)]
        spots = np.hstack([spots, (edges[None, 1:] + edges[None, :-1]) / 2])

    v, states = cases_of(period)
    inputs = np.vstack([np.broadcast_to(v, (len(v), states.shape[1])), states])
    inputs[place] = 0  # cases that differ only in the searched input are one case
    inputs = np.unique(inputs, axis=1)

    cases = np.random.default_rng(0).permutation(spots.shape[1] * inputs.shape[1])[:_MOST_CASES]
    of_inputs, of_spots = np.divmod(cases, spots.shape[1])
    return spots[:, of_spots], inputs[:, of_inputs]


def _thinned(terms: Terms, samples: Array, cases: int) -> Array:
    """As many of the samples as a search in so many cases can afford on each date."""
    count = max(_SCENARIOS_PER_SEARCH // (cases * len(terms.dates)), _LEAST_SAMPLES)
    return samples[:: max(len(samples) // count, 1)]
