"""A contract's dates after today, each with what a grid in the spot must resolve on it.

Nothing here depends on the nodes in the spot, so all grids share one schedule.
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

# Whether an amount reads the time is tried at every so many of a period's spots.
_THINNING = 64

# More levels than this in a window of exercise move with the state, and cannot all be nodes.
_MOST_WINDOW_LEVELS = 6


@attrs.frozen(eq=False, slots=False)
class ScheduleDate:
    """A date of the schedule, between the period that ends on it and the one that follows."""

    terms: Terms
    period: Period
    after: Layers | None
    """The states in the period that follows, if any does."""
    with_exercise: bool
    """Whether exercise at maturity is a part of the date's outcome."""

    @property
    def t(self) -> float:
        """The date."""
        return self.period.t

    @property
    def layers(self) -> Layers:
        """The states in the period that ends on the date."""
        return self.period.layers

    def settle(self, spots: Array, v: Array, states: Array) -> Settlement:
        """The date's outcome in some scenarios."""
        term = self.terms.settle_or_exercise if self.with_exercise else self.terms.settle
        return term(self.t, spots, v, states)

    @cached_property
    def breaks(self) -> list[Array]:
        """For each layer, the spots at which the outcome jumps or bends. One asset only."""
        period, after = self.period, self.after
        cut = after is not None and any(len(span.cuts) for span in after.ranges.values())
        if period.declared and not cut:
            return [period.levels] * len(self.layers)
        median = period._replace(v=period.v[:, period.v.shape[1] // 2, None])
        term = partial(outcomes, self.terms, self.t, after)
        return search_spot(self.terms, median, term, period.levels).by_row(len(self.layers))

    @cached_property
    def steady_exercise(self) -> bool:
        """Whether the amount on exercise is sure not to depend on the time."""
        spots, states = scenarios_of(self.layers, self.period.spots[..., ::_THINNING])
        v = self.period.v[:, np.arange(spots.shape[-1]) % self.period.v.shape[1]]
        return ignores(lambda t: self.terms.exercise(t, spots, v, states))

    def exercise_levels(self, t: float) -> Array:
        """The spots at which the amount on exercise jumps or peaks, at a time in the period."""
        if self.steady_exercise:  # one search then serves every chance in the period
            t = self.terms.chances(0.0, self.t)[-1]
        return self._exercise_levels(t)

    @cached_method
    def _exercise_levels(self, t: float) -> Array:
        return exercise_levels(self.terms, self.period, t)


def schedule_from(
    terms: Terms, periods: Sequence[Period], dividends: Sequence[tuple[float, float]]
) -> list[ScheduleDate]:
    """The dates on which a contract's periods end, leaving out a date of 0."""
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
    """The spots at which the amount on exercise jumps or peaks throughout a window of exercise."""
    if not (dates and (window := dates[0].terms.exercise_window)):
        return []
    opens, closes = window
    date = next(date for date in dates if date.t >= closes)
    early, late = date.exercise_levels((opens + closes) / 2), date.exercise_levels(closes)
    steady = [x for x in late.tolist() if np.isclose(early, x, rtol=1e-6).any()]
    return steady if len(steady) <= _MOST_WINDOW_LEVELS else []


def window_order(dates: Sequence[ScheduleDate]) -> float:
    """The order in time at which exercise on the steps alone approaches exercise at any time.

    Where the amount jumps or peaks, the touches between two steps are missed, as at a barrier.
    """
    return 0.5 if window_levels(dates) else 1.0


def exercise_meets_break(dates: Sequence[ScheduleDate]) -> bool:
    """Whether the amount on exercise jumps or peaks, or a date before maturity has a level."""
    if any(len(date.period.levels) for date in dates[:-1]):
        return True
    starts = [0.0, *(date.t for date in dates)]
    return any(
        len(date.exercise_levels(t))
        for start, date in zip(starts, dates, strict=False)
        for t in date.terms.chances(start, date.t)
    )
