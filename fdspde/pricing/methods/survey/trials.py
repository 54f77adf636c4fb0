"""Try a contract's terms on many scenarios, to find where their outcome jumps or bends."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ....common.arrays import Array, Indices
from ....grids.breaks import Breaks, Functions, locate_breaks, persist, sides
from ...contracts.terms import Terms
from ..grid.layers import Layers, Period
from ..today import as_taken

#: Takes spots, states of V and states of the contract; gives values by function and scenario.
Term = Callable[[Array, Array, Array], Array]

# A search along one input tries about so many scenarios over all dates, which takes some 50 ms.
_SCENARIOS = 2**20

# However many the cases and the dates, a search has so many samples.
_LEAST_SAMPLES = 129

# A search along a state variable or a factor is made at so many spots, and in so many cases in all.
_PROBED_SPOTS = 16
_MOST_CASES = 128

# A break is fixed if it stays in place when the other inputs move by this share.
_NUDGE = 1e-3

# A change across a break is more than rounding above this share of the largest amount near it.
_VISIBLE = 1e-9


def outcomes(
    terms: Terms, t: float, later: Layers | None, spots: Array, v: Array, states: Array
) -> Array:
    """Everything about a date that can break, by function and scenario.

    That includes the next state's side of each cut, since the ``later`` value breaks there.
    """
    pay, alive, after = terms.settle_or_exercise(t, spots, v, states)
    if t == terms.maturity:
        return pay[None]
    ranges = later.ranges if later else {}
    pieces = [span.piece(after[row]) for row, span in ranges.items() if len(span.cuts)]
    return np.vstack([pay, alive, np.vstack([after, *pieces]) * alive])


def exercise_amounts(terms: Terms, t: float, spots: Array, v: Array, states: Array) -> Array:
    """What exercise pays, as a `Term`."""
    return terms.exercise(t, spots, v, states)[None]


def along_spot(term: Term, v: Array, states: Array) -> Functions:
    """A term as functions of the spot, with a row for each column of ``v`` and ``states``."""
    return lambda rows, spots: term(spots, v[:, rows] if v.shape[1] > 1 else v, states[:, rows])


def affordable(terms: Terms, samples: Array, cases: int) -> Array:
    """As many of the samples as a search in so many cases can try on each date."""
    count = max(_SCENARIOS // (cases * len(terms.dates)), _LEAST_SAMPLES)
    return samples[:: max(len(samples) // count, 1)]


def cases_of(period: Period) -> tuple[Array, Array]:
    """Each layer with each of a stage's states of V, as columns. The layers vary fastest."""
    if period.v.shape[1] == 1:
        return period.v, period.layers.states
    return period.v.repeat(len(period.layers), axis=1), np.tile(
        period.layers.states, period.v.shape[1]
    )


def search_spot(terms: Terms, period: Period, term: Term, known: Array) -> Breaks:
    """Where a term breaks in the spot, with a row for each of `cases_of` the stage."""
    v, states = cases_of(period)
    samples = affordable(terms, period.spots, states.shape[1])
    return locate_breaks(along_spot(term, v, states), states.shape[1], samples, known)


def fixed_levels(period: Period, term: Term, found: Breaks) -> Breaks:
    """The breaks from `search_spot` that do not move with V or with a continuous variable."""
    if not (period.reads_v or period.layers.axes):
        return found
    kept = persist(along_spot(term, *nudged(period.layers, *cases_of(period), _NUDGE)), found)
    return Breaks(found.rows[kept], found.points[kept])


def nudged(layers: Layers, v: Array, states: Array, share: float) -> tuple[Array, Array]:
    """V and some states, with each factor and each continuous variable moved a little.

    A variable at rest stays. Each input moves by its own multiple of ``share``, so that no ratio or
    difference of two, or of one and a spot that moves by ``share``, is left as it was.
    """
    shares = -share * np.log(np.arange(len(v) + len(states)) + 2.0)
    moved = states.copy()
    for row, span in layers.ranges.items():
        step = shares[len(v) + row] * np.maximum(np.abs(states[row]), span.size)
        moved[row] += step * ~np.isin(states[row], span.resting)
    return v * (1 + shares[: len(v), None]), moved


def exercise_levels(terms: Terms, period: Period, t: float) -> Array:
    """The spots at which the amount on exercise jumps or peaks, each moved to its better side.

    The holder tends to exercise just there. A convex kink, such as a strike, is left out.
    """
    if period.spots.ndim > 1:
        return np.empty(0)
    term, levels = partial(exercise_amounts, terms, t), terms.levels(t)
    if levels is None:
        levels = search_spot(terms, period, term, period.levels).grouped()[0]
    if not len(levels):
        return levels
    (v, states), near = cases_of(period), sides(levels)
    spots = np.hstack([2 * near[:, :1] - near[:, 1:], near, 2 * near[:, 1:] - near[:, :1]])
    rows = np.arange(states.shape[1]).repeat(spots.size)
    paid = along_spot(term, v, states)(rows, np.resize(spots, len(rows)))
    paid = paid.reshape(-1, *spots.shape)
    # A jump bends both ways, and a peak bends down.
    bends, rises = np.diff(paid, 2).min(axis=2), (paid[..., 2] - paid[..., 1]).sum(axis=0)
    sharp = (bends < -_VISIBLE * np.abs(paid).max(axis=2)).any(axis=0)
    return np.where(rises > 0, near[:, 1], near[:, 0])[sharp]


def search_input(
    terms: Terms, period: Period, term: Term, place: int, samples: Array, size: float
) -> tuple[Array, bool]:
    """Where a term breaks along V or a state variable at all spots alike, and if it breaks at all.

    ``place`` is that input's row, among the factors followed by the state variables. A break that
    moves with the spot is smoothed by the spot's diffusion, so it is not among the first.
    """
    spots = np.atleast_2d(period.spots)
    spots = spots[:, np.linspace(0, spots.shape[1] - 1, _PROBED_SPOTS + 2)[1:-1].astype(int)]
    if len(period.levels):  # each interval between two levels gets a spot too
        edges = np.concatenate([period.levels[:1] * 0.98, period.levels, period.levels[-1:] * 1.02])
        spots = np.hstack([spots, (edges[None, 1:] + edges[None, :-1]) / 2])
    v, states = cases_of(period)
    others = np.vstack([np.broadcast_to(v, (len(v), states.shape[1])), states])
    others[place] = 0
    others = np.unique(others, axis=1)
    cases = np.random.default_rng(0).permutation(spots.shape[1] * others.shape[1])[:_MOST_CASES]
    spots, others = spots[:, cases % spots.shape[1]], others[:, cases // spots.shape[1]]

    def along(spots: Array, others: Array) -> Functions:
        def functions(rows: Indices, points: Array) -> Array:
            inputs = others[:, rows]
            inputs[place] = points
            return term(as_taken(spots[:, rows]), inputs[: len(v)], inputs[len(v) :])

        return functions

    samples = affordable(terms, samples, len(cases))
    found = locate_breaks(along(spots, others), len(cases), samples, size=size)
    moved = nudged(period.layers, others[: len(v)], others[len(v) :], _NUDGE)
    kept = persist(along(spots * (1 + _NUDGE), np.vstack(moved)), found, size)
    return Breaks(found.rows[kept], found.points[kept]).grouped(size)[0], len(found.rows) > 0
