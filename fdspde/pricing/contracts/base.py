"""Contracts: a payoff, and when and on what condition it is paid."""

from typing import Any

import attrs

from ... import validation as check


@attrs.frozen
class Contract:
    """What all contracts have."""

    payoff: Any = check.field(check.function)

    @property
    def maturities(self) -> tuple[float, ...]:
        """The maturities, as a tuple."""
        maturity = self.maturity  # type: ignore[attr-defined]
        return maturity if isinstance(maturity, tuple) else (maturity,)

    @property
    def schedule(self) -> tuple[float, ...]:
        """The dates that the time grid must hit."""
        return getattr(self, "dates", None) or self.maturities


@attrs.frozen
class European(Contract):
    """Pays at maturity.

    Args:
        payoff: A payoff such as :class:`Put`, or any NumPy function of the spot. With several
            assets, ``spot[i]`` is asset ``i``.
        maturity: In years. With an increasing sequence, results gain a first axis for it.

    Example:
        >>> straddle = fd.European(lambda s: abs(s - 100), maturity=1)
        >>> surface = fd.European(fd.Call([90, 100, 110]), maturity=[0.5, 1])
    """

    maturity: Any = check.field(check.years(check.number_or(check.increasing)), minimum=0)


@attrs.frozen
class Barrier(Contract):
    """Pays at maturity, on the condition that the spot did, or did not, touch a barrier.

    A spot that is on or past a continuous barrier has knocked. One that is monitored on dates
    knocks only on those dates, so include 0 for today.

    Args:
        payoff: As for :class:`European`.
        maturity: In years.
        lower: The barrier below, if any.
        upper: The barrier above, if any.
        knock: ``"out"`` or ``"in"``.
        rebate: Paid when it knocks out, or at maturity if it never knocks in.
        dates: When the barrier is monitored, in years. By default at all times.

    Example:
        >>> option = fd.Barrier(fd.Call(100), maturity=1, lower=90, rebate=1)
    """

    maturity: float = check.field(check.years(check.number), minimum=0)
    lower: float | None = check.field(check.number, None, above=0)
    upper: float | None = check.field(check.number, None, above=0)
    knock: str = check.field(check.choice, "out", among=("out", "in"))
    rebate: float = check.field(check.number, 0.0)
    dates: Any = check.field(check.years(check.increasing), None, minimum=0)

    def __attrs_post_init__(self) -> None:
        if self.lower is None and self.upper is None:
            raise ValueError("a Barrier needs lower, upper or both")
        check.ordered(*self.corridor)
        if self.dates:
            check.array("dates", self.dates, maximum=self.maturity * (1 + 1e-12))

    @property
    def corridor(self) -> tuple[float, float]:
        """The open interval of spots that do not knock."""
        return self.lower or -float("inf"), self.upper or float("inf")


@attrs.frozen
class Bermudan(Contract):
    """May be exercised on given dates.

    Its price is that of an exercise rule fitted on other paths, so it is biased low. With
    ``tolerance=``, ``error`` allows for that.

    Args:
        payoff: As for :class:`European`.
        dates: Increasing, in years. The last is the maturity.

    Example:
        >>> fd.Bermudan(fd.Put(100), dates=[0.25, 0.5, 0.75, 1]).maturity
        1.0
    """

    dates: Any = check.field(check.years(check.increasing), minimum=0)

    @property
    def maturity(self) -> float:
        """The last date."""
        return self.dates[-1]


@attrs.frozen
class American(Contract):
    """May be exercised at any time.

    It is a :class:`Bermudan` with a date at every time step, and ``tolerance=`` extrapolates in
    their count.

    Args:
        payoff: As for :class:`European`.
        maturity: In years.

    Example:
        >>> option = fd.American(fd.Put(100), maturity=1)
    """

    maturity: float = check.field(check.years(check.number), minimum=0)
