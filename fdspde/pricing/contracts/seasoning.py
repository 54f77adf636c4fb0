"""`seasoned`, which carries any contract to a later day.

The result wraps the contract. It starts from the state that the fixings lead to, and calls the
contract's terms with the times that they were written for.
"""

from __future__ import annotations

import math
import numbers
from bisect import bisect_left
from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import pairwise

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ...common import validation as check
from ...common.arrays import Array, Values
from ...common.parameters import value_at
from ...evaluation.overrides import built_in
from ...grids.times import SAME_DATE
from .base import Contract, Labels, Outcome, Touch
from .past import SAME_TIME, History, Missing, Past, entry_at, replay, since
from .payoffs import Floats, Payoff, as_tuple
from .terms import Terms
from .wrappers import Features, Wrapper, features_of


def seasoned(
    contract: Contract,
    elapsed: float,
    fixings: Mapping[float, ArrayLike] | None = None,
    *,
    v: Mapping[float, ArrayLike] | None = None,
) -> Contract:
    """Carry a trade to a later day, by running its terms over the fixings up to that day.

    The result counts its times from the new day. It is worth 0 if the trade has ended and has paid
    everything. Nobody is taken to have exercised. See :ref:`seasoning`.

    Args:
        contract: A built-in contract, your own, or one that is seasoned already.
        elapsed: The years from the contract's time 0 to the new day.
        fixings: The spot by time, in the contract's own years; with several assets, a spot for
            each. A pandas ``Series`` or ``DataFrame`` will do. Each date of the schedule that has
            passed needs one. Continuous barriers are monitored at all of them, and nowhere else.
        v: The factors of V by time, for the dates on which the terms read them.

    Example:
        >>> note = fd.Autocallable(
        ...     [0.5, 1, 1.5], trigger=100, coupon=4, memory=True
        ... )
        >>> later = fd.seasoned(note, 0.75, {0.5: 93.2})
        >>> later.schedule, later.state["owed"]
        ((0.25, 0.75), 4.0)
    """
    check.instance("contract", contract, of=Contract)
    elapsed = check.years(check.number)("elapsed", elapsed, minimum=0)
    histories = [_rows("fixings", fixings, elapsed, above=0), _rows("v", v, elapsed)]
    origin = 0.0
    if type(contract) is Seasoned:  # a trade that is rolled daily keeps a single wrapper
        origin, earlier = contract.elapsed, (contract.fixings, contract.v)
        histories = [_joined(*pair, origin) for pair in zip(earlier, histories, strict=True)]
        contract = contract.contract
    try:
        return Seasoned(contract, origin + elapsed, *histories)
    except Missing as missing:
        raise ValueError(str(Missing(missing.name, max(missing.t - origin, 0.0)))) from None


def _rows(name: str, given: object, elapsed: float, **limits: float) -> History:
    """The entries of a mapping from 0 to ``elapsed``. Those that are None or NaN are left out."""
    if given is None:
        return ()
    items = getattr(given, "iterrows", None) or getattr(given, "items", None)
    if items is None:
        raise TypeError(
            f"{name} must map times in years to values, as {{0.25: 97.1}} does; got "
            f"{check.show(given)}"
        )
    pairs, rows = list(items()), []
    times = check.years(check.array)(f"a time in {name}", [t for t, _ in pairs]).tolist()
    for t, (_, value) in zip(times, pairs, strict=True):
        if -SAME_TIME <= t <= elapsed + SAME_TIME and not _is_gap(value):
            rows.append((t, *check.sequence(f"{name} at {t:.8g}", value, **limits)))
    return tuple(sorted(rows))


def _is_gap(value: ArrayLike | None) -> bool:
    entries = np.ravel(np.array(value, dtype=object)).tolist()
    return all(x is None or (isinstance(x, numbers.Real) and math.isnan(x)) for x in entries)


def _joined(earlier: History, later: History, origin: float) -> History:
    """Two histories, the later one counted from ``origin``. If both have that time, it prevails."""
    moved = tuple((origin + t, *values) for t, *values in later)
    return (*(row for row in earlier if entry_at(moved, row[0]) is None), *moved)


def _history(name: str, value: Sequence[Sequence[float]]) -> History:
    rows = tuple(check.sequence(name, row) for row in value)
    for before, row in pairwise(rows):
        if len(row) != len(before):
            raise ValueError(
                f"{name} must have as many values at each time, but has {len(before) - 1} at "
                f"{before[0]:.8g} and {len(row) - 1} at {row[0]:.8g}"
            )
        if row[0] - before[0] <= SAME_TIME and row[1:] != before[1:]:
            raise ValueError(f"{name} has two different entries for the time {row[0]:.8g}")
    return rows


@attrs.frozen
class Seasoned(Wrapper):
    """A contract some years on. `seasoned` makes it, and explains the arguments.

    A date that falls on the new day is left to be settled, at its fixing if it has one. A contract
    that has ended has only a date of 0, on which nothing happens.
    """

    elapsed: float = check.field(check.number, minimum=0)
    fixings: History = check.field(_history)
    v: History = check.field(_history)

    def __attrs_post_init__(self) -> None:
        maturities = self.contract.columns().get("maturity")
        if isinstance(maturities, tuple) and self._since(maturities[0]) < 0:
            raise ValueError(
                f"contract has several maturities, and {maturities[0]:g} has passed; season each "
                "on its own"
            )
        _ = self._past  # a missing fixing is an error now, and not when the contract is priced

    @cached_property
    def _past(self) -> Past:
        # The last fixing tells the count of assets. Without one the terms are never called.
        spot = self.fixings[-1][1:] if self.fixings else (1.0,)
        member = self.contract.split(spot)[-1] if self.fixings else self.contract
        return replay(Terms(member, spot), self.elapsed, self.fixings, self.v)

    @cached_property
    def _declarer(self) -> Contract:
        """The contract with the barriers and the levels that its past leaves."""
        return self.contract._given_past(self.elapsed - SAME_TIME, self._past.state)

    # The two clocks

    def _since(self, t: float) -> float:
        """One of the contract's own times, counted from the new day."""
        return since(self.elapsed, t)

    def _to_come(self, dates: ArrayLike) -> dict[float, float]:
        """The given dates of the contract that have not passed, by their times from the new day."""
        written = () if self._past.ended else np.ravel(dates).astype(float).tolist()
        return {self._since(t): t for t in written if self._since(t) >= 0}

    @cached_property
    def _settle_dates(self) -> dict[float, float]:
        return self._to_come(self.contract.schedule)

    @cached_property
    def _exercise_dates(self) -> dict[float, float]:
        window = self.contract.exercise_window
        closing = window[1:] if window is not None and not self._since(window[1]) else ()
        return self._to_come(closing) | self._to_come(self.contract.exercise_dates)

    @cached_property
    def _all_dates(self) -> list[tuple[float, float]]:
        return sorted((self._exercise_dates | self._settle_dates).items())

    def _written(self, t: float) -> float:
        """A time from the new day on the contract's own clock, and a date just as it wrote it."""
        dates, slack = self._all_dates, SAME_DATE * self.schedule[-1]
        i = bisect_left(dates, (t - slack,))
        return dates[i][1] if i < len(dates) and dates[i][0] <= t + slack else t + self.elapsed

    def _window(self, window: Floats) -> tuple[float, float]:
        start, end = map(self._since, window)
        return start, min(end, self.schedule[-1])

    def _delay(self, t: float) -> float:
        return value_at("delay", self._written_features.delay, self._written(t))

    @cached_property
    def _written_features(self) -> Features:
        return features_of(self.contract)

    def _with_own_feature(self, features: Features) -> Features:
        _, ended, owed = self._past
        if ended:  # the delay only tells how far the rates are needed
            return Features(delay=max((one.paid for one in owed), default=0), owed=owed, ended=True)
        delay = self._delay if callable(features.delay) else features.delay
        return features._replace(delay=delay, owed=owed)

    def _may_read_spots(self) -> bool:
        return False

    # The terms

    @cached_property
    def schedule(self) -> Sequence[float]:
        return tuple(self._settle_dates) or (0.0,)

    @property
    def state(self) -> Mapping[str, float]:
        return {} if self._past.ended else dict(self._past.state)

    @property
    def touches(self) -> Sequence[Touch]:
        given = () if self._past.ended else self._declarer.touches
        seen_today = entry_at(self.fixings, self.elapsed) is not None
        touches = []
        for touch in (given,) if isinstance(given, Touch) else given:
            window = touch.window and self._window(touch.window)
            end = window[1] if window else self.schedule[-1]
            if end > 0 or (end == 0 and not seen_today):
                touches.append(attrs.evolve(touch, window=window))
        return touches

    @property
    def exercise_dates(self) -> Sequence[float]:
        return tuple(self._exercise_dates)

    @property
    def exercise_window(self) -> tuple[float, float] | None:
        if self._past.ended or self.contract.exercise_window is None:
            return None
        start, end = self._window(self.contract.exercise_window)
        return (max(start, 0.0), end) if end > 0 else None

    @cached_property
    def _todays_fixing(self) -> Floats | None:
        """The spots at which a date that falls on the new day is settled, if they are known."""
        return entry_at(self.fixings, self.elapsed) if 0 in self._settle_dates else None

    def _fixed(self, t: float, spot: Array) -> Array:
        """The spots of some scenarios, or today's fixing in their place."""
        if t or self._todays_fixing is None:
            return spot
        return np.repeat(self._todays_fixing, spot.shape[-1]).reshape(spot.shape)

    @built_in
    def settle(self, t: float, spot: Array, v: Array, **state: Array) -> Outcome:
        if self._past.ended:
            return Outcome()
        return self.contract.settle(self._written(t), self._fixed(t, spot), v, **state)

    @built_in
    def exercise(self, t: float, spot: Array, v: Array, **state: Array) -> Values:
        if not (self._exercise_dates or self.exercise_window):
            raise NotImplementedError("no right to exercise is left")
        # A trial may pass a stand-in for t, to see if the contract reads it. Leave it unread.
        if issubclass(type(t), numbers.Real):
            spot = spot if self.exercise_window else self._fixed(t, spot)
            t = self._exercise_dates.get(t) or self._written(t)
        return self.contract.exercise(t, spot, v, **state)

    def declared_levels(self, t: float) -> Sequence[float] | None:
        return () if self._past.ended else self._declarer.declared_levels(self._written(t))

    def never_negative(self) -> bool:
        return self.contract.never_negative()

    def vanilla(self) -> Payoff | None:
        return None if self._past.ended or self._todays_fixing else self.contract.vanilla()

    def columns(self) -> Labels:
        labels = dict(self.contract.columns())
        if (maturity := labels.get("maturity")) is not None:
            left = tuple(0.0 if self._past.ended else self._since(t) for t in as_tuple(maturity))
            labels["maturity"] = left if isinstance(maturity, tuple) else left[0]
        return labels

    def split(self, spot: tuple[float, ...]) -> Sequence[Contract]:
        if self.fixings and (count := len(self.fixings[0]) - 1) != len(spot):
            raise ValueError(
                f"fixings must have a spot for each of the model's {len(spot)} assets, got {count}"
            )
        members = self.contract.split(spot)
        return [
            self if one is self.contract else attrs.evolve(self, contract=one) for one in members
        ]

    def _given_past(self, elapsed: float, state: Mapping[str, float]) -> Contract:
        return self
