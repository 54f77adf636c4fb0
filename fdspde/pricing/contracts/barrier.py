"""The barrier option: knock-in or knock-out, monitored continuously or on dates."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import attrs
import numpy as np

from ...common import validation as check
from ...common.arrays import Array
from ...evaluation.overrides import built_in
from ...grids.times import RESOLUTION
from .base import Contract, Outcome, Touch, has_terms_of, time_window
from .option import Option, replaced, require_one_asset
from .payoffs import Floats


@attrs.frozen
class Barrier(Option):
    """An option that pays at maturity if the spot did, or did not, touch a barrier.

    A spot that is on or past a continuous barrier has knocked. A barrier that is monitored on
    dates knocks only on those dates, so include 0 for today.

    Args:
        payoff: As for :class:`European`. With :class:`Cash` it is a touch or a no-touch.
        maturity: In years.
        lower: The barrier below, if any.
        upper: The barrier above, if any.
        knock: ``"out"`` or ``"in"``.
        rebate: Paid when it knocks out, or at maturity if it never knocks in.
        dates: When the barrier is monitored, in years. By default at all times.
        window: In place of ``dates``, a pair ``(start, end)`` between which the barrier is
            monitored continuously. The window may have opened, or closed, before today.
        knocked: Whether it knocked before today. A knock-out is then worth nothing.

    Example:
        >>> option = fd.Barrier(fd.Call(100), maturity=1, lower=90, rebate=1)
        >>> no_touch = fd.Barrier(
        ...     fd.Cash(1), maturity=1, upper=120, window=(0.5, 1)
        ... )
    """

    maturity: float = check.field(check.years(check.number), minimum=0)
    lower: float | None = check.field(check.number, None, above=0)
    upper: float | None = check.field(check.number, None, above=0)
    knock: str = check.field(check.choice, "out", among=("out", "in"))
    rebate: float = check.field(check.number, 0.0)
    dates: Floats | None = check.field(check.years(check.increasing), None, minimum=0)
    window: Floats | None = check.field(time_window, None)
    knocked: bool = check.field(check.flag, False)

    def __attrs_post_init__(self) -> None:
        if self.lower is None and self.upper is None:
            raise ValueError("a Barrier needs lower, upper or both")
        check.ordered(*self.corridor)
        if self.dates and self.window:
            raise ValueError("give dates or window, not both")
        for name, times in (("dates", self.dates), ("window", self.window)):
            if times:
                check.array(name, times, maximum=self.maturity * (1 + RESOLUTION))

    @property
    def corridor(self) -> tuple[float, float]:
        """The open interval of spots that do not knock."""
        return self.lower or -math.inf, self.upper or math.inf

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
        knocks_out = self.knock == "out"
        outcome = Outcome(pay=self.rebate, end=True) if knocks_out else Outcome(knocked=True)
        return (Touch(outcome, self.lower, self.upper, self.window),)

    @built_in
    def settle(self, t: float, spot: Array, v: Array, **state: Array) -> Outcome:
        require_one_asset("Barrier", spot)
        knocked_before = state["knocked"]
        knocked = knocked_before
        if self.dates and self.dates[-1] >= t * (1 - RESOLUTION):  # t is a monitoring date
            lower, upper = self.corridor
            knocked = np.logical_or(knocked_before, (spot <= lower) | (spot >= upper))

        matures = t == self.maturity
        paid = self.payoff(spot) if matures else 0.0
        if self.knock == "in":
            rebate = self.rebate if matures else 0.0
            return Outcome(pay=np.where(knocked, paid, rebate), knocked=knocked)
        # A knock-out before today has had its rebate.
        rebates = np.where(knocked_before, 0.0, self.rebate)
        return Outcome(pay=np.where(knocked, rebates, paid), end=knocked)

    def _given_past(self, elapsed: float, state: Mapping[str, float]) -> Contract:
        return replaced(self, knocked=state["knocked"]) if has_terms_of(self, Barrier) else self

    def never_negative(self) -> bool:
        """:meta private:"""
        return self._payoff_never_negative and self.rebate >= 0

    def declared_levels(self, t: float) -> Sequence[float] | None:
        """:meta private:"""
        payoff_levels = self._payoff_levels if t == self.maturity else ()
        if payoff_levels is None or not self.dates:
            return payoff_levels
        return [*payoff_levels, *filter(math.isfinite, self.corridor)]
