"""The autocallable note."""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from ...common import validation as check
from ...common.arrays import Array
from ...grids.times import RESOLUTION
from .base import Contract, Outcome, Touch

_levels = check.number_or(check.sequence)


def _monitoring(name: str, value: Any) -> Any:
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
        dates: Increasing, in years. Negative ones have passed.
        trigger: A level, or one for each date.
        coupon: An amount, or one for each date.
        coupon_barrier: A level, or one for each date. By default ``trigger``.
        memory: Whether a coupon also pays those missed since the last one paid.
        knock_in: It knocks in at or below this level. By default never.
        strike: Where the loss begins. It goes with ``knock_in``.
        monitoring: When it can knock in: on the last date (``"final"``), at any time
            (``"continuous"``), or on a sequence of dates.
        notional: The amount repaid.
        missed: With ``memory``, how many coupons were missed since the last one paid.
        knocked_in: Whether it knocked in before today.

    Example:
        >>> note = fd.Autocallable(
        ...     np.arange(1, 9) / 4, trigger=100, coupon=2, coupon_barrier=85, memory=True,
        ...     knock_in=70, strike=100, monitoring="continuous",
        ... )
    """

    dates: Any = check.field(check.years(check.increasing))
    trigger: Any = check.field(_levels, minimum=0)
    coupon: Any = check.field(_levels, minimum=0)
    coupon_barrier: Any = check.field(_levels, None, minimum=0)
    memory: bool = check.field(check.flag, False)
    knock_in: float | None = check.field(check.number, None, above=0)
    strike: float | None = check.field(check.number, None, above=0)
    monitoring: Any = check.field(_monitoring, "final")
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
        if isinstance(self.coupon, tuple) and self.missed > sum(t < 0 for t in self.dates):
            raise ValueError("with a coupon for each date, dates must include those missed")

    @property
    def maturity(self) -> float:
        """The last date."""
        return self.dates[-1]

    @property
    def schedule(self) -> Sequence[float]:
        watched = self.monitoring if isinstance(self.monitoring, tuple) else ()
        others = (t for t in watched if self._place(t, self.dates) is None)
        return sorted(t for t in (*self.dates, *others) if t >= 0)

    @property
    def state(self) -> Mapping[str, float]:
        """The coupons owed, as an amount, and whether it has knocked in."""
        passed = sum(t < 0 for t in self.dates)
        owed = sum(_entry(self.coupon, passed - 1 - k) for k in range(self.missed))
        return {"owed": owed, "knocked_in": self.knocked_in}

    @property
    def touches(self) -> Sequence[Touch]:
        if self.monitoring != "continuous":
            return ()
        return (Touch(Outcome(knocked_in=True), lower=self.knock_in),)

    def settle(self, t: float, spot: Array, v: Array, **state: Any) -> Outcome:
        if spot.ndim > 1:
            raise ValueError(f"contract Autocallable is for one asset, not {len(spot)}")
        knocked_in = state["knocked_in"]
        if self.knock_in and self._monitored(t):
            knocked_in = knocked_in | (spot <= self.knock_in)
        k = self._place(t, self.dates)
        if k is None:
            return Outcome(knocked_in=knocked_in)

        due, pays = state["owed"] + _entry(self.coupon, k), spot >= self._coupon_level(k)
        if t == self.maturity:
            share = np.where(knocked_in, np.minimum(spot / (self.strike or 1), 1), 1)
            return Outcome(due * pays + self.notional * share)
        called = spot >= _entry(self.trigger, k)
        return Outcome(
            due * pays + self.notional * called,
            end=called,
            owed=due * (~pays & self.memory),
            knocked_in=knocked_in,
        )

    def declared_levels(self, t: float) -> Sequence[float] | None:
        """:meta private:"""
        levels = [self.knock_in] * self._monitored(t)
        if (k := self._place(t, self.dates)) is not None:
            repaid = self.strike if t == self.maturity else _entry(self.trigger, k)
            levels += [self._coupon_level(k), repaid]
        return [level for level in levels if level]

    def _coupon_level(self, date: int) -> float:
        return _entry(self.trigger if self.coupon_barrier is None else self.coupon_barrier, date)

    def _monitored(self, t: float) -> bool:
        """Whether a date's spot can knock the note in."""
        watched = self.monitoring if isinstance(self.monitoring, tuple) else self.dates[-1:]
        return self._place(t, watched) is not None

    def _place(self, t: float, dates: Sequence[float]) -> int | None:
        gaps = np.abs(np.subtract(dates, t))
        return int(gaps.argmin()) if gaps.min() <= RESOLUTION * self.maturity else None

    def columns(self) -> dict[str, Any]:
        """:meta private:"""
        return {"maturity": self.maturity}

    def never_negative(self) -> bool:
        """:meta private:"""
        return True


def _entry(terms: Any, date: int) -> float:
    return terms[date] if isinstance(terms, tuple) else terms
