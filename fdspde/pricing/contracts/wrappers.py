"""Contracts that add one feature to any other: a basket, a late payment or a call by the issuer.

Each passes on the terms of the contract within, so they combine in any order. What the methods must
know besides those terms is in the `Features`.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import attrs
import numpy as np

from ...common import validation as check
from ...common.arrays import Array, Values
from ...common.parameters import Parameter
from ...evaluation.overrides import built_in
from ...grids.times import SAME_DATE
from .base import Contract, Labels, Outcome, Touch, has_terms_of
from .option import replaced
from .payoffs import Floats, number_or_sequence
from .performance import Performance

#: A delay in payment must be shorter than this many years. A longer one is surely meant as days.
LONGEST_DELAY = 1.0


class Owed(NamedTuple):
    """A payment to the holder that is fixed already, and is made today or later."""

    fixed: float
    paid: float
    amount: float


class Features(NamedTuple):
    """What the wrappers of a contract add to its terms."""

    performance: Performance | None = None
    """The one function of several spots that the terms read, and that their levels are in."""
    delay: Parameter = 0.0
    """The years from the time at which any payment is fixed to that at which it is made."""
    issuer_exercises: bool = False
    owed: tuple[Owed, ...] = ()
    ended: bool = False
    """Whether the contract has ended already, so that nothing but what is owed is left."""


def features_of(contract: Contract) -> Features:
    """The features of any contract."""
    if not isinstance(contract, Wrapper):
        return Features()
    features = contract._with_own_feature(features_of(contract.contract))
    return features._replace(performance=None) if contract._may_read_spots() else features


@attrs.frozen
class Wrapper(Contract):
    """A contract with the terms of another."""

    contract: Contract = check.field(check.instance, of=Contract)

    def __attrs_post_init__(self) -> None:
        within = self.contract
        while isinstance(within, Wrapper):
            if isinstance(within, type(self)) or isinstance(self, type(within)):
                raise ValueError(f"contract is a {type(within).__name__} already")
            within = within.contract

    def _with_own_feature(self, features: Features) -> Features:
        raise NotImplementedError

    def _may_read_spots(self) -> bool:
        """Whether a subclass has changed the terms, which may then read the spots in any way."""
        built_in_class = next(c for c in (Rainbow, IssuerCall, Wrapper) if isinstance(self, c))
        return not has_terms_of(self, built_in_class)

    @property
    def schedule(self) -> Sequence[float]:
        return self.contract.schedule

    @property
    def state(self) -> Mapping[str, float]:
        return self.contract.state

    @property
    def touches(self) -> Sequence[Touch]:
        given = self.contract.touches
        return (given,) if isinstance(given, Touch) else given

    @property
    def exercise_dates(self) -> Sequence[float]:
        return self.contract.exercise_dates

    @property
    def exercise_window(self) -> tuple[float, float] | None:
        return self.contract.exercise_window

    @built_in
    def settle(self, t: float, spot: Array, v: Array, **state: Array) -> Outcome:
        return self.contract.settle(t, spot, v, **state)

    @built_in
    def exercise(self, t: float, spot: Array, v: Array, **state: Array) -> Values:
        return self.contract.exercise(t, spot, v, **state)

    def declared_levels(self, t: float) -> Sequence[float] | None:
        """:meta private:"""
        return self.contract.declared_levels(t)

    def columns(self) -> Labels:
        """:meta private:"""
        return self.contract.columns()

    def split(self, spot: tuple[float, ...]) -> Sequence[Contract]:
        """:meta private:"""
        return [replaced(self, contract=member) for member in self.contract.split(spot)]

    def never_negative(self) -> bool:
        """:meta private:"""
        return self.contract.never_negative()

    def _given_past(self, elapsed: float, state: Mapping[str, float]) -> Contract:
        if self.state != self.contract.state:
            return self
        return replaced(self, contract=self.contract._given_past(elapsed, state))


@attrs.frozen
class Rainbow(Wrapper):
    """Any contract on one asset, written on the worst, the best or the mean of several.

    The contract gets the performance, such as ``min(spot[i] / initial[i])``, in place of the spot.
    Its levels and strikes are therefore fractions. Its amounts stay as they are.

    Args:
        contract: A built-in contract, or your own.
        initial: Each asset's spot when the contract was struck.
        on: ``"worst"``, ``"best"`` or ``"mean"``.
        weights: Each asset's weight in the mean. By default they are equal and add up to 1.

    Example:
        >>> note = fd.Autocallable(
        ...     [0.5, 1], trigger=1, coupon=4, knock_in=0.6, strike=1
        ... )
        >>> worst_of = fd.Rainbow(note, initial=[74.78, 380.49])
    """

    initial: Floats = check.field(check.sequence, above=0)
    on: str = check.field(check.choice, "worst", among=("worst", "best", "mean"))
    weights: Floats | None = check.field(check.sequence, None, minimum=0)

    def __attrs_post_init__(self) -> None:
        Wrapper.__attrs_post_init__(self)
        if self.weights is None:
            return
        if self.on != "mean":
            raise ValueError(f'weights are for on="mean", not on="{self.on}"')
        if len(self.weights) != len(self.initial) or not any(self.weights):
            raise ValueError(
                f"weights must have one entry for each of the {len(self.initial)} in initial, and "
                f"not all 0; got {check.show(self.weights)}"
            )

    @property
    def _performance(self) -> Performance:
        count = len(self.initial)
        weights = np.full(count, 1 / count) if self.weights is None else np.array(self.weights)
        return Performance(self.on, np.array(self.initial), weights)

    @property
    def _unit(self) -> float:
        """On one asset the levels are given as spots, which are this multiple of the fractions."""
        return self._performance.units.item() if len(self.initial) == 1 else 1.0

    def _with_own_feature(self, features: Features) -> Features:
        return features._replace(performance=self._performance if len(self.initial) > 1 else None)

    @property
    def touches(self) -> Sequence[Touch]:
        unit = self._unit
        return [
            attrs.evolve(t, lower=t.lower and t.lower * unit, upper=t.upper and t.upper * unit)
            for t in super().touches
        ]

    @built_in
    def settle(self, t: float, spot: Array, v: Array, **state: Array) -> Outcome:
        return self.contract.settle(t, self._performance(np.atleast_2d(spot)), v, **state)

    @built_in
    def exercise(self, t: float, spot: Array, v: Array, **state: Array) -> Values:
        return self.contract.exercise(t, self._performance(np.atleast_2d(spot)), v, **state)

    def declared_levels(self, t: float) -> Sequence[float] | None:
        """:meta private:"""
        levels = self.contract.declared_levels(t)
        return None if levels is None else np.multiply(levels, self._unit).tolist()

    def split(self, spot: tuple[float, ...]) -> Sequence[Contract]:
        """:meta private:"""
        if len(spot) != len(self.initial):
            raise ValueError(
                f"initial must have one entry for each of the model's {len(spot)} assets, got "
                f"{len(self.initial)}"
            )
        return Wrapper.split(self, (self._performance(np.array(spot)[:, None]).item(),))

    def never_negative(self) -> bool:
        """:meta private:"""
        return self.contract.never_negative()


def _delay(name: str, value: object) -> Parameter:
    delay = check.function_or_number(name, value, minimum=0)
    if not callable(delay) and delay >= LONGEST_DELAY:
        raise ValueError(f"{name} must be in years and under 1, got {delay:g}; five days are 5/365")
    return delay


@attrs.frozen
class Delayed(Wrapper):
    """A contract that makes each payment some time after the observation that fixes it.

    The delay applies to every payment, rebates and exercise included. A payment that was fixed
    before today is a part of the price only if :func:`seasoned` has fixed it. The model's rates
    must not be random.

    Args:
        contract: A built-in contract, or your own.
        delay: In years: a number, or a function of the observation's time, such as a
            :class:`Curve` with a value for each date.

    Example:
        >>> late = fd.Delayed(put, delay=5 / 365)
    """

    delay: Parameter = check.field(_delay)

    def _with_own_feature(self, features: Features) -> Features:
        return features._replace(delay=self.delay)


@attrs.frozen
class IssuerCall(Wrapper):
    """A contract that its issuer may end on some dates, and does so when that costs it less.

    On a call the holder gets that date's own payment, such as a coupon, and ``amount`` besides. A
    contract that ends by its own terms on that date is not called.

    Args:
        contract: A built-in contract or your own, which the holder may not exercise.
        dates: Increasing, in years. Those before today, or from maturity on, have no effect.
        amount: What a call repays: a number, or one for each date.

    Example:
        >>> note = fd.Autocallable(
        ...     [0.5, 1, 1.5], trigger=130, coupon=5, coupon_barrier=80
        ... )
        >>> callable_note = fd.IssuerCall(note, dates=[0.5, 1], amount=100)
        >>> plain = fd.price(model, note, seed=0)
        >>> fd.price(model, callable_note, seed=0).price < plain.price
        True
    """

    dates: Floats = check.field(check.years(check.increasing))
    amount: float | Floats = check.field(number_or_sequence)

    def __attrs_post_init__(self) -> None:
        Wrapper.__attrs_post_init__(self)
        if isinstance(self.amount, tuple) and len(self.amount) != len(self.dates):
            raise ValueError(f"amount has {len(self.amount)} entries for {len(self.dates)} dates")
        if np.size(self.contract.exercise_dates) or self.contract.exercise_window:
            raise ValueError("contract may be exercised by its holder, so it cannot be called too")
        if isinstance(self.contract.columns().get("maturity"), tuple):
            raise ValueError("contract must have a single maturity")

    def _with_own_feature(self, features: Features) -> Features:
        return features._replace(issuer_exercises=True)

    @property
    def exercise_dates(self) -> Sequence[float]:
        maturity = np.max(self.schedule)
        return [t for t in self.dates if 0 <= t < maturity * (1 - SAME_DATE)]

    def _settles_on(self, t: float) -> float | None:
        """The date of the schedule that equals ``t`` up to rounding, if there is one."""
        schedule = np.ravel(self.schedule).tolist()
        return next((date for date in schedule if abs(date - t) <= SAME_DATE * schedule[-1]), None)

    @built_in
    def exercise(self, t: float, spot: Array, v: Array, **state: Array) -> Values:
        if not self.exercise_dates:
            return self.contract.exercise(t, spot, v, **state)
        amount = self.amount
        if isinstance(amount, tuple):
            amount = amount[np.abs(np.subtract(self.dates, t)).argmin()]
        if (date := self._settles_on(t)) is None:
            return amount
        outcome = self.settle(date, spot, v, **state)
        return outcome.pay + np.where(outcome.end, 0.0, amount)

    def declared_levels(self, t: float) -> Sequence[float] | None:
        """:meta private:"""
        date = self._settles_on(t)
        return () if date is None else self.contract.declared_levels(date)
