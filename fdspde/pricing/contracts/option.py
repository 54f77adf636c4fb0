"""What the contracts that pay a payoff share."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import attrs

from ...common import validation as check
from ...common.arrays import Array, Values
from .base import Contract, Outcome
from .payoffs import as_payoff

T = TypeVar("T")


def changed(contract: T, changes: Mapping[str, Any]) -> T:
    """A copy with other values, which have been checked already."""
    other = copy.copy(contract)
    for name, value in changes.items():
        object.__setattr__(other, name, value)
    return other


@attrs.frozen
class Option(Contract):
    """A contract on a payoff, which may have a sequence of strikes."""

    payoff: Any = check.field(check.function)

    @property
    def maturities(self) -> tuple[float, ...]:
        """The maturities, as a tuple."""
        maturity = self.columns()["maturity"]
        return maturity if isinstance(maturity, tuple) else (maturity,)

    def columns(self) -> dict[str, Any]:
        strike = {"strike": self.payoff.strike} if hasattr(self.payoff, "strike") else {}
        return {"maturity": self.schedule[-1], **strike}

    def split(self, spot: tuple[float, ...]) -> list[Contract]:
        payoffs = as_payoff(self.payoff, len(spot), spot).split()
        return [changed(self, {"payoff": payoff}) for payoff in payoffs]


@attrs.frozen
class Exercisable(Option):
    """An option that pays its payoff on exercise, or else at maturity."""

    def settle(self, t: float, spot: Array, v: Array, **state: Array) -> Outcome:
        return Outcome(self.payoff(spot))

    def exercise(self, t: float, spot: Array, v: Array, **state: Array) -> Values:
        return self.payoff(spot)

    def never_negative(self) -> bool:
        return not self.payoff.signed

    def declared_levels(self, t: float) -> Sequence[float] | None:
        """:meta private:"""
        return self.payoff.known_breaks
