"""The barrier option."""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from ...common import validation as check
from ...common.arrays import Array
from ...grids.times import RESOLUTION
from .base import Outcome, Touch, period
from .option import Option


@attrs.frozen
class Barrier(Option):
    """Pays at maturity, on the condition that the spot did, or did not, touch a barrier.

    A spot that is on or past a continuous barrier has knocked. One that is monitored on dates
    knocks only on those dates, so include 0 for today.

    Args:
        payoff: As for :class:`European`. With :class:`Cash` it is a touch or a no-touch.
        maturity: In years.
        lower: The barrier below, if any.
        upper: The barrier above, if any.
        knock: ``"out"`` or ``"in"``.
        rebate: Paid when it knocks out, or at maturity if it never knocks in.
        dates: When the barrier is monitored, in years. By default at all times.
        window: Instead, ``(start, end)``: it is monitored continuously, but only then. The window
            may have opened, or closed, before today.
        knocked: Whether it knocked before today. A knock-out is then worth nothing.

    Example:
        >>> option = fd.Barrier(fd.Call(100), maturity=1, lower=90, rebate=1)
        >>> no_touch = fd.Barrier(fd.Cash(1), maturity=1, upper=120, window=(0.5, 1))
    """

    maturity: float = check.field(check.years(check.number), minimum=0)
    lower: float | None = check.field(check.number, None, above=0)
    upper: float | None = check.field(check.number, None, above=0)
    knock: str = check.field(check.choice, "out", among=("out", "in"))
    rebate: float = check.field(check.number, 0.0)
    dates: Any = check.field(check.years(check.increasing), None, minimum=0)
    window: Any = check.field(period, None)
    knocked: bool = check.field(check.flag, False)

    def __attrs_post_init__(self) -> None:
        if self.lower is None and self.upper is None:
            raise ValueError("a Barrier needs lower, upper or both")
        check.ordered(*self.corridor)
        if self.dates and self.window:
            raise ValueError("give dates or window, not both")
        for name in ("dates", "window"):
            check.array(name, getattr(self, name) or 0, maximum=self.maturity * (1 + RESOLUTION))

    @property
    def corridor(self) -> tuple[float, float]:
        """The open interval of spots that do not knock."""
        return self.lower or -float("inf"), self.upper or float("inf")

    @property
    def schedule(self) -> Sequence[float]:
        earlier = (t for t in self.dates or () if t < self.maturity * (1 - RESOLUTION))
        return (*earlier, self.maturity)

    @property
    def state(self) -> Mapping[str, float]:
        return {"knocked": self.knocked}

    @property
    def touches(self) -> Sequence[Touch]:
        if self.dates or self.knocked:
            return ()
        outcome = Outcome(self.rebate, end=True) if self.knock == "out" else Outcome(knocked=True)
        return (Touch(outcome, self.lower, self.upper, self.window),)

    def settle(self, t: float, spot: Array, v: Array, **state: Any) -> Outcome:
        if spot.ndim > 1:
            raise ValueError(f"contract Barrier is for one asset, but the model has {len(spot)}")
        monitored = bool(self.dates) and self.dates[-1] >= t * (1 - RESOLUTION)
        knocks = monitored & ((spot <= self.corridor[0]) | (spot >= self.corridor[1]))
        knocked, matures = state["knocked"] | knocks, t == self.maturity
        paid = self.payoff(spot) if matures else 0.0
        if self.knock == "in":
            return Outcome(np.where(knocked, paid, self.rebate * matures), knocked=knocked)
        return Outcome(np.where(knocked, self.rebate * ~state["knocked"], paid), end=knocked)

    def never_negative(self) -> bool:
        """:meta private:"""
        return not self.payoff.signed and self.rebate >= 0

    def declared_levels(self, t: float) -> Sequence[float] | None:
        """:meta private:"""
        levels = [level for level in (self.lower, self.upper) if level and self.dates]
        paid = self.payoff.known_breaks if t == self.maturity else ()
        return None if paid is None else [*paid, *levels]
