"""The autocallable note, with optional memory of missed coupons and an optional knock-in."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import attrs
import numpy as np

from ...common import validation as check
from ...common.arrays import Array
from ...evaluation.overrides import built_in
from ...grids.times import RESOLUTION
from .base import Contract, Labels, Outcome, Touch
from .option import require_one_asset
from .payoffs import Floats, number_or_sequence

#: A number that holds on all dates, or a number for each date.
ByDate = float | Floats


def _on_date(values: ByDate, index: int) -> float:
    return values[index] if isinstance(values, Sequence | np.ndarray) else values


def _monitoring(name: str, value: object) -> str | Sequence[float]:
    """Check that a value names a kind of monitoring, or gives its dates."""
    if isinstance(value, str):
        return check.choice(name, value, among=("final", "continuous"))
    return check.years(check.increasing)(name, value)


@attrs.frozen
class Autocallable(Contract):
    """A note that pays coupons, repays early if the spot is high, and may lose if it is low.

    On each date it pays ``coupon`` if the spot is at or above ``coupon_barrier``. On each but the
    last it repays ``notional`` and ends if the spot is at or above ``trigger``. On the last it
    repays ``notional``, times ``min(spot / strike, 1)`` if it has knocked in. Levels and amounts
    are in the currency of the spot.

    Args:
        dates: Increasing, in years. Negative dates have passed.
        trigger: A level, or one for each date.
        coupon: An amount, or one for each date.
        coupon_barrier: A level, or one for each date. By default ``trigger``.
        memory: Whether a coupon also pays those missed since the last one paid.
        knock_in: The note knocks in at or below this level. By default it never does.
        strike: The level at which the loss begins. Give it together with ``knock_in``.
        monitoring: When the note can knock in: on the last date (``"final"``), at any time
            (``"continuous"``), or on a sequence of dates.
        notional: The amount repaid.
        missed: With ``memory``, how many coupons were missed since the last one paid.
        knocked_in: Whether it knocked in before today.

    Example:
        >>> note = fd.Autocallable(
        ...     np.arange(1, 9) / 4, trigger=100,
        ...     coupon=2, coupon_barrier=85, memory=True,
        ...     knock_in=70, strike=100, monitoring="continuous",
        ... )
    """

    dates: Floats = check.field(check.years(check.increasing))
    trigger: ByDate = check.field(number_or_sequence, minimum=0)
    coupon: ByDate = check.field(number_or_sequence, minimum=0)
    coupon_barrier: ByDate | None = check.field(number_or_sequence, None, minimum=0)
    memory: bool = check.field(check.flag, False)
    knock_in: float | None = check.field(check.number, None, above=0)
    strike: float | None = check.field(check.number, None, above=0)
    monitoring: str | Floats = check.field(_monitoring, "final")
    notional: float = check.field(check.number, 100, minimum=0)
    missed: int = check.field(check.integer, 0)
    knocked_in: bool = check.field(check.flag, False)

    def __attrs_post_init__(self) -> None:
        check.number("the last of dates", self.maturity, minimum=0)
        for name in ("trigger", "coupon", "coupon_barrier"):
            given = getattr(self, name)
            if isinstance(given, tuple) and len(given) != len(self.dates):
                raise ValueError(f"{name} has {len(given)} entries for {len(self.dates)} dates")
        if self.knock_in is None:
            if self.strike is not None or self.monitoring != "final" or self.knocked_in:
                raise ValueError("strike, monitoring and knocked_in need the level knock_in")
        elif self.strike is None:
            raise ValueError("knock_in needs strike, the level at which the loss begins")
        if isinstance(self.monitoring, tuple):
            check.array("monitoring", self.monitoring, maximum=self.maturity * (1 + RESOLUTION))
        if self.missed and not self.memory:
            raise ValueError("missed coupons are paid only with memory=True")
        if isinstance(self.coupon, tuple) and self.missed > self._dates_passed:
            raise ValueError("with a coupon for each date, dates must include those missed")

    @property
    def maturity(self) -> float:
        """The last date."""
        return self.dates[-1]

    @property
    def schedule(self) -> Sequence[float]:
        monitored = () if isinstance(self.monitoring, str) else self.monitoring
        extra = [t for t in monitored if self._index(t, self.dates) is None]
        return sorted(t for t in (*self.dates, *extra) if t >= 0)

    @property
    def state(self) -> Mapping[str, float]:
        """The coupons owed, as an amount, and whether the note has knocked in."""
        last_passed = self._dates_passed - 1
        owed = sum(_on_date(self.coupon, last_passed - k) for k in range(self.missed))
        return {"owed": owed, "knocked_in": self.knocked_in}

    @property
    def touches(self) -> Sequence[Touch]:
        if self.monitoring != "continuous":
            return ()
        return (Touch(Outcome(knocked_in=True), lower=self.knock_in),)

    @built_in
    def settle(self, t: float, spot: Array, v: Array, **state: Array) -> Outcome:
        require_one_asset("Autocallable", spot)
        knocked_in = state["knocked_in"]
        if self.knock_in and self._may_knock_in(t):
            knocked_in = np.logical_or(knocked_in, spot <= self.knock_in)
        index = self._index(t, self.dates)
        if index is None:  # only the knock-in is monitored on this date
            return Outcome(knocked_in=knocked_in)

        due = state["owed"] + _on_date(self.coupon, index)
        coupon = np.where(spot >= self._coupon_level(index), due, 0.0)
        if t == self.maturity:
            share = np.where(knocked_in, np.minimum(spot / self.strike, 1), 1) if self.strike else 1
            return Outcome(pay=coupon + self.notional * share)
        called = spot >= _on_date(self.trigger, index)
        return Outcome(
            pay=coupon + np.where(called, self.notional, 0.0),
            end=called,
            owed=due - coupon if self.memory else 0.0,
            knocked_in=knocked_in,
        )

    def declared_levels(self, t: float) -> Sequence[float] | None:
        """:meta private:"""
        levels = [self.knock_in] if self._may_knock_in(t) else []
        if (index := self._index(t, self.dates)) is not None:
            levels.append(self._coupon_level(index))
            levels.append(self.strike if t == self.maturity else _on_date(self.trigger, index))
        return [level for level in levels if level]

    def never_negative(self) -> bool:
        """:meta private:"""
        return True

    def columns(self) -> Labels:
        """:meta private:"""
        return {"maturity": self.maturity}

    @property
    def _dates_passed(self) -> int:
        return sum(t < 0 for t in self.dates)

    def _may_knock_in(self, t: float) -> bool:
        """Whether `settle` compares the spot with ``knock_in`` on a date."""
        monitored = self.dates[-1:] if isinstance(self.monitoring, str) else self.monitoring
        return self._index(t, monitored) is not None

    def _coupon_level(self, index: int) -> float:
        return _on_date(self.trigger if self.coupon_barrier is None else self.coupon_barrier, index)

    def _index(self, t: float, dates: Floats) -> int | None:
        """The index of the date that equals ``t`` up to rounding, or None if there is none."""
        gaps = np.abs(np.subtract(dates, t))
        return int(gaps.argmin()) if gaps.min() <= RESOLUTION * self.maturity else None
