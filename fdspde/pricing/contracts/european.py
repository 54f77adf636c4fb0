"""The European option, which may stand for a whole surface of strikes and maturities."""

from __future__ import annotations

from collections.abc import Sequence

import attrs

from ...common import validation as check
from ...common.arrays import Array
from ...evaluation.overrides import built_in
from .base import Contract, Labels, Outcome
from .option import Option, replaced
from .payoffs import Floats, Payoff, as_tuple


@attrs.frozen
class European(Option):
    """An option that pays at maturity.

    Args:
        payoff: A payoff such as :class:`Put`, or any NumPy function of the spot. With several
            assets, ``spot[i]`` is asset ``i``.
        maturity: In years. With an increasing sequence, results gain a first axis for it.

    Example:
        >>> straddle = fd.European(lambda s: abs(s - 100), maturity=1)
        >>> surface = fd.European(fd.Call([90, 100, 110]), maturity=[0.5, 1])
    """

    maturity: float | Floats = check.field(
        check.years(check.number_or(check.increasing)), minimum=0
    )

    @property
    def schedule(self) -> Sequence[float]:
        return as_tuple(self.maturity)

    @built_in
    def settle(self, t: float, spot: Array, v: Array, **state: Array) -> Outcome:
        return Outcome(pay=self.payoff(spot))

    def columns(self) -> Labels:
        """:meta private:"""
        return Option.columns(self) | {"maturity": self.maturity}

    def split(self, spot: tuple[float, ...]) -> Sequence[Contract]:
        """:meta private:"""
        options = self._by_strike(spot)
        if not isinstance(self.maturity, tuple):
            return options
        return [replaced(option, maturity=t) for t in self.maturity for option in options]

    def never_negative(self) -> bool:
        """:meta private:"""
        return self._payoff_never_negative

    def vanilla(self) -> Payoff | None:
        """:meta private:"""
        return self.payoff if isinstance(self.payoff, Payoff) else None

    def declared_levels(self, t: float) -> Sequence[float] | None:
        """:meta private:"""
        return self._payoff_levels
