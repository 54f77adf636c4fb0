"""`Option`, the base of the built-in contracts that pay a payoff."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from typing import TypeVar

import attrs

from ...common import validation as check
from ...common.arrays import Array, Values
from .base import Contract, Labels
from .payoff_functions import as_payoff
from .payoffs import Payoff, as_tuple

AnyContract = TypeVar("AnyContract", bound=Contract)


def replaced(contract: AnyContract, /, **fields: object) -> AnyContract:
    """A copy with other values in some fields.

    Unlike `attrs.evolve` it does not call the constructor, which a user's subclass may have
    changed. So the values must have been checked already.
    """
    other = copy.copy(contract)
    # An attrs class copies only its fields, and a plain subclass may have further attributes.
    for name, value in (getattr(contract, "__dict__", {}) | fields).items():
        object.__setattr__(other, name, value)
    return other


def require_one_asset(name: str, spot: Array) -> None:
    """Refuse the argument ``spot`` of `Contract.settle` if it has an axis for the assets."""
    if spot.ndim > 1:
        raise ValueError(
            f"contract {name} is for one asset, but the model has {len(spot)}; Rainbow puts it on "
            "their worst, best or mean"
        )


@attrs.frozen
class Option(Contract):
    """A contract on a payoff, which may have a sequence of strikes or be a plain function."""

    payoff: Callable[[Array], Values] = check.field(check.function)

    @property
    def maturities(self) -> tuple[float, ...]:
        """The maturities, as a tuple."""
        return as_tuple(self.columns()["maturity"])

    def columns(self) -> Labels:
        labels: Labels = {"maturity": self.schedule[-1]}
        if hasattr(self.payoff, "strike"):
            labels["strike"] = self.payoff.strike
        return labels

    def split(self, spot: tuple[float, ...]) -> Sequence[Contract]:
        return self._by_strike(spot)

    def _by_strike(self, spot: tuple[float, ...]) -> list[Option]:
        """An option for each strike. A plain function is first checked by trial near ``spot``."""
        payoffs = as_payoff(self.payoff, len(spot), spot).split()
        return [self if one is self.payoff else replaced(self, payoff=one) for one in payoffs]

    @property
    def _payoff_never_negative(self) -> bool:
        return isinstance(self.payoff, Payoff) and not self.payoff.signed

    @property
    def _payoff_levels(self) -> Sequence[float] | None:
        """Where the payoff jumps or bends, or None if it does not declare that."""
        return self.payoff.known_breaks if isinstance(self.payoff, Payoff) else None
