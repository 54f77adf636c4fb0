"""A contract's dates after today, each with what a grid in the spot must resolve on it.

A grid must know where the date's outcome (its payment, survival and next state) jumps or bends,
which are its *breaks* or *levels*, and where the payment on exercise jumps or peaks. A
*period* runs from one date to the next, and has one set of layers. A *window* is an interval in
which the holder may exercise at any time. All grids in the spot share one schedule.
"""

import math
from collections.abc import Sequence
from functools import cached_property, partial

import attrs
import numpy as np

from ....common.arrays import Array
from ....common.caching import cached_method
from ....evaluation.probing import ignores
from ...contracts.terms import Settlement, Terms
from ..grid.layers import Layers, Period, scenarios_of
from .trials import exercise_levels, outcomes, search_spot

# Whether the payment on exercise depends on the time is tried at one in this many sample spots.
_THINNING = 64

# With more `window_levels` than this, they move with the contract's state, and cannot all be nodes.
_MOST_WINDOW_LEVELS = 6


@attrs.frozen(eq=False, slots=False)
class ScheduleDate:
    """A date of the schedule, between the period that ends on it and the one that follows."""

    terms: Terms
    period: Period
    after: Layers | None
    """The layers of the period that follows; None at maturity."""
    with_exercise: bool
    """Whether exercise at maturity is a part of the date's outcome."""

    @property
    def t(self) -> float:
        """The date."""
        return self.period.t

    @property
    def layers(self) -> Layers:
        """The layers of the period that ends on the date."""
        return self.period.layers

    def settle(self, spots: Array, v: Array, states: Array) -> Settlement:
        """The date's outcome. A scenario is a spot, a column of ``v`` and one of ``states``."""
        term = self.terms.settle_or_exercise if self.with_exercise else self.terms.settle
        return term(self.t, spots, v, states)

    @cached_property
    def breaks(self) -> list[Array]:
        """For each layer, the spots at which the outcome breaks at the median V. One asset only."""
        period, after = self.period, self.after
        # The later value may break along a continuous state variable, at its *cuts*. A spot that
        # takes the variable across one is then a break too, which no contract declares.
        has_cuts = after is not None and any(len(span.cuts) for span in after.ranges.values())
        if period.declared and not has_cuts:
            return [period.levels] * len(self.layers)
        median = period._replace(v=period.v[:, period.v.shape[1] // 2, None])
        term = partial(outcomes, self.terms, self.t, after)
        return search_spot(self.terms, median, term, period.levels).by_row(len(self.layers))

    @cached_property
    def steady_exercise(self) -> bool:
        """Whether the payment on exercise is sure not to depend on the time in this period."""
        spots, states = scenarios_of(self.layers, self.period.spots[..., ::_THINNING])
        v = self.period.v[:, np.arange(spots.shape[-1]) % self.period.v.shape[1]]
        # `ignores` passes a stand-in for t, and tells whether the contract left it unread.
        return ignores(lambda t: self.terms.exercise(t, spots, v, states))

    def exercise_levels(self, t: float) -> Array:
        """The spots at which the payment on exercise jumps or peaks, at a time in the period."""
        if self.steady_exercise:  # one search, at the last opportunity, then serves the period
            t = self.terms.chances(0.0, self.t)[-1]
        return self._exercise_levels(t)

    @cached_method
    def _exercise_levels(self, t: float) -> Array:
        return exercise_levels(self.terms, self.period, t)


def schedule_from(
    terms: Terms, periods: Sequence[Period], dividends: Sequence[tuple[float, float]]
) -> list[ScheduleDate]:
    """The dates on which the periods end, except today. ``dividends`` are times and amounts."""
    # A dividend at maturity comes between exercise and the last payment, and so parts the two.
    parted = any(math.isclose(t, terms.maturity, rel_tol=1e-11) for t, _ in dividends)
    with_exercise = terms.may_exercise(terms.maturity) and not parted
    following = [*(period.layers for period in periods[1:]), None]
    return [
        ScheduleDate(terms, period, after, with_exercise)
        for period, after in zip(periods, following, strict=True)
        if period.t
    ]


def window_levels(dates: Sequence[ScheduleDate]) -> list[float]:
    """The `exercise_levels` that stay put between the middle and the end of the window."""
    if not (dates and (window := dates[0].terms.exercise_window)):
        return []
    opens, closes = window
    date = next(date for date in dates if date.t >= closes)
    early, late = date.exercise_levels((opens + closes) / 2), date.exercise_levels(closes)
    steady = [x for x in late.tolist() if np.isclose(early, x, rtol=1e-6).any()]
    return steady if len(steady) <= _MOST_WINDOW_LEVELS else []


def window_order(dates: Sequence[ScheduleDate]) -> float:
    """The order in time at which exercise on the steps alone approaches exercise at any time.

    The holder exercises on touching one of the `window_levels`. The touches between two steps are
    missed, as at a barrier, which costs the square root of the step.
    """
    return 0.5 if window_levels(dates) else 1.0


def exercise_meets_break(dates: Sequence[ScheduleDate]) -> bool:
    """Whether the payment on exercise jumps or peaks, or a date before maturity has a break."""
    if any(len(date.period.levels) for date in dates[:-1]):
        return True
    starts = [0.0, *(date.t for date in dates)]
    return any(
        len(date.exercise_levels(t))
        for start, date in zip(starts, dates, strict=False)
        for t in date.terms.chances(start, date.t)
    )
