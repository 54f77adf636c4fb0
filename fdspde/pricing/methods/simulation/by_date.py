"""Keep a contract's simulated cash flows date by date, with the chance that it ends on each.

A *row* holds what happens on one date and since the row before. Between two rows a contract can end
only at a continuous barrier, or by exercise in a window.
"""

import math
from bisect import bisect_left
from collections.abc import Sequence
from typing import NamedTuple

from ....common.arrays import Array, Values
from ....drivers.paths import Paths
from ....grids.times import SAME_DATE, indices, time_grid
from ...contracts.terms import ContinuousBarrier, Terms
from ..frame import Frame
from .cash_flows import CashFlows
from .exercise_rule import ExerciseRule
from .spot_paths import SpotStep

#: What is kept for each row: the payment, its value today and the chance of ending. The last row
#: also has the time of the contract's last payment.
PAYMENT, VALUE, CHANCE, LIFE = QUANTITIES = range(4)

# While a contract may end at any time, it has so many rows a year. All contracts then share them.
_ROWS_PER_YEAR = 12


def open_spans(terms: Terms) -> list[tuple[float, float]]:
    """The intervals within which the contract may pay or end at any time."""
    spans = [(one.start, one.end) for one in terms.barriers if one.ends or one.pay]
    return [*spans, terms.exercise_window] if terms.exercise_window else spans


def row_dates(terms: Terms, frame: Frame) -> list[float]:
    """Today, the contract's dates, and each month's end and dividend within its `open_spans`."""
    dates = [*terms.dates, *terms.exercise_dates]
    for start, end in open_spans(terms):
        months = range(math.ceil(start * _ROWS_PER_YEAR), math.ceil(end * _ROWS_PER_YEAR))
        dates += [start, end, *(month / _ROWS_PER_YEAR for month in months)]
        dates += [t for t, _ in frame.dividends if start < t < end]
    return time_grid(terms.maturity, 1, dates).tolist() if terms.maturity else [0.0]


class Holder(NamedTuple):
    """How the holder follows a rule of exercise. By default exactly."""

    haste: float = 0.0
    """By how much the continuation value is underrated, in today's money."""
    stride: int = 1
    """Within a window, one in so many of the rule's times is used, besides those with an event."""


class CashFlowsByDate(CashFlows):
    """`CashFlows` that also add each payment and each ending to its row.

    In a window the holder exercises only at the times of the rule's own grid. A rule for discrete
    times has its boundary nearer the money by just what monitoring it at those times misses, to
    first order in the root of the step. Such an exercise counts evenly over the step that it ends.

    Args:
        terms: The contract.
        frame: The model.
        paths: The driver's paths. Their times include the rows' and the rule's.
        spot: Today's spot, by asset.
        dates: The `row_dates`.
        rows: Zeros of the shape ``(quantities, rows, paths)``, which are filled in. Today's row is
            the same on all paths, and is left out.
        rule: The rule of exercise, if there is any.
        holder: How that is followed.
    """

    def __init__(
        self,
        terms: Terms,
        frame: Frame,
        paths: Paths,
        spot: Array,
        dates: Sequence[float],
        rows: Array,
        rule: ExerciseRule | None,
        holder: Holder,
    ) -> None:
        fitted = rule.along(paths) if rule else None

        def continuation(i: int, spots: Array, states: Array) -> Array:
            assert fitted is not None
            return fitted(i, spots, states) - holder.haste / frame.present(paths.times.item(i))

        super().__init__(terms, frame, paths, spot, continuation=continuation if rule else None)
        self._row_dates, self._rows = dates, rows
        self._span = 0.0, 0.0  # the times between which the current event happens
        if rule and terms.exercise_window:
            events = [*terms.knots, *(t for t, _ in frame.dividends if t < terms.maturity)]
            decided = [*events, *(table.t for table in rule.values[:: -holder.stride])]
            places = set(indices("exercise_window", decided, paths.times))
            self._exercise_times = {i: t for i, t in self._exercise_times.items() if i in places}
            if not terms.barriers:
                self.due = {*self._dates, *self._exercise_times}

    def advance(self, step: SpotStep) -> None:
        now, terms = self._paths.times.item(step.place), self._terms
        self._span = now, now
        super().advance(step)
        for barrier in terms.barriers:
            # A spot that is past a level when its window opens has touched it then, and no later.
            if abs(barrier.start - now) <= SAME_DATE * terms.maturity:
                level = terms.observed(self._frame.spots(now, step.settled))
                discount = self._frame.present(now) * step.discount
                self._touch(barrier, ~barrier.reached(level), discount)

    def _monitor(self, barriers: list[ContinuousBarrier], step: SpotStep, discount: Array) -> None:
        _, now = self._span
        self._span = self._paths.times.item(step.place - 1), now
        super()._monitor(barriers, step, discount)
        self._span = now, now

    def _exercise(self, step: SpotStep, discount: Array) -> None:
        (_, now), terms = self._span, self._terms
        t, (opens, closes) = self._exercise_times[step.place], terms.exercise_window or (0.0, 0.0)
        on_a_date = step.has_dividend or t == terms.maturity or t in terms.exercise_dates
        if t <= closes and not on_a_date:
            earlier = [time for time in self._exercise_times.values() if time < t]
            self._span = max([opens, *earlier]), now
        super()._exercise(step, discount)
        self._span = now, now

    def _pay(self, amount: Array, discount: Array, ended: Values) -> None:
        (start, end), dates = self._span, self._row_dates
        slack = SAME_DATE * self._terms.maturity
        last = bisect_left(dates, end - slack)
        first = min(bisect_left(dates, start + slack), last)
        for row in range(first, last + 1):
            since, until = max(start, dates[row - 1]), min(end, dates[row])
            share = (until - since) / (end - start) if first < last else 1.0
            own = self._rows[:, row - 1]
            own[PAYMENT] += share * amount
            own[VALUE] += share * amount * discount
            own[CHANCE] += share * ended
        self._rows[LIFE, -1] += self._frame.paid_at((start + end) / 2) * ended
