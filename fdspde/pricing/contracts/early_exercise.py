"""The American and the Bermudan option, which differ only in when the holder may exercise."""

from __future__ import annotations

from collections.abc import Sequence

import attrs

from ...common import validation as check
from ...common.arrays import Array, Values
from ...evaluation.overrides import built_in
from .base import Outcome
from .option import Option
from .payoffs import Floats


@attrs.frozen
class _Exercisable(Option):
    """An option that pays its payoff on exercise, or else at maturity."""

    @built_in
    def settle(self, t: float, spot: Array, v: Array, **state: Array) -> Outcome:
        return Outcome(pay=self.payoff(spot))

    @built_in
    def exercise(self, t: float, spot: Array, v: Array, **state: Array) -> Values:
        return self.payoff(spot)

    def never_negative(self) -> bool:
        """:meta private:"""
        return self._payoff_never_negative

    def declared_levels(self, t: float) -> Sequence[float] | None:
        """:meta private:"""
        return self._payoff_levels


@attrs.frozen
class American(_Exercisable):
    """An option that may be exercised at any time.

    :class:`FullPDE` keeps the value above the payoff within each time step, by solving the linear
    complementarity problem. :class:`MixedPDE` prices a :class:`Bermudan` with a date at every time
    step, and ``tolerance=`` extrapolates in the count of steps. The Monte-Carlo methods refuse it.

    Args:
        payoff: As for :class:`European`.
        maturity: In years.

    Example:
        >>> option = fd.American(fd.Put(100), maturity=1)
    """

    maturity: float = check.field(check.years(check.number), minimum=0)

    @property
    def schedule(self) -> Sequence[float]:
        return (self.maturity,)

    @property
    def exercise_window(self) -> tuple[float, float] | None:
        return (0.0, self.maturity) if self.maturity else None


@attrs.frozen
class Bermudan(_Exercisable):
    """An option that may be exercised on given dates.

    :class:`FullPDE` takes the larger of the value and the payoff at each node, and needs no
    regression. :class:`MixedPDE` follows an exercise rule that is fitted on other paths, so its
    price is biased low. With ``tolerance=``, ``error`` allows for that bias.

    Args:
        payoff: As for :class:`European`.
        dates: Increasing, in years. The last is the maturity.

    Example:
        >>> fd.Bermudan(fd.Put(100), dates=[0.25, 0.5, 0.75, 1]).maturity
        1.0
    """

    dates: Floats = check.field(check.years(check.increasing), minimum=0)

    @property
    def maturity(self) -> float:
        """The last date."""
        return self.dates[-1]

    @property
    def schedule(self) -> Sequence[float]:
        return (self.maturity,)

    @property
    def exercise_dates(self) -> Sequence[float]:
        return tuple(self.dates)
