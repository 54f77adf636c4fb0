"""The Bermudan option."""

from collections.abc import Sequence
from typing import Any

import attrs

from ...common import validation as check
from .option import Exercisable


@attrs.frozen
class Bermudan(Exercisable):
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

    @property
    def schedule(self) -> Sequence[float]:
        return (self.maturity,)

    @property
    def exercise_dates(self) -> Sequence[float]:
        return self.dates
