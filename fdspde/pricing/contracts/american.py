"""The American option."""

from collections.abc import Sequence

import attrs

from ...common import validation as check
from .option import Exercisable


@attrs.frozen
class American(Exercisable):
    """May be exercised at any time.

    It is priced as a :class:`Bermudan` with a date at every time step, and ``tolerance=``
    extrapolates in their count.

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
