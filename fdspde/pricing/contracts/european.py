"""The European option."""

from collections.abc import Sequence
from typing import Any

import attrs

from ...common import validation as check
from ...common.arrays import Array
from .base import Contract, Outcome
from .option import Option, changed
from .payoffs import Payoff


@attrs.frozen
class European(Option):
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

    @property
    def schedule(self) -> Sequence[float]:
        return self.maturity if isinstance(self.maturity, tuple) else (self.maturity,)

    def settle(self, t: float, spot: Array, v: Array, **state: Array) -> Outcome:
        return Outcome(self.payoff(spot))

    def columns(self) -> dict[str, Any]:
        """:meta private:"""
        return Option.columns(self) | {"maturity": self.maturity}

    def split(self, spot: tuple[float, ...]) -> list[Contract]:
        """:meta private:"""
        strikes = Option.split(self, spot)
        return [changed(one, {"maturity": t}) for t in self.maturities for one in strikes]

    def never_negative(self) -> bool:
        """:meta private:"""
        return not self.payoff.signed

    def vanilla(self) -> Payoff | None:
        """:meta private:"""
        return self.payoff

    def declared_levels(self, t: float) -> Sequence[float] | None:
        """:meta private:"""
        return self.payoff.known_breaks
