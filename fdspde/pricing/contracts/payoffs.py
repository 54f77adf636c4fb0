"""`Payoff`, a payment as a function of the spot, and the built-in payoffs on one asset.

A payoff also declares what the methods would otherwise have to find by trial: where it jumps or
bends, whether it can be negative, and its Black-Scholes price if that is known.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ...common import validation as check
from ...common.arrays import Array
from ...evaluation.overrides import built_in, keeps
from ..market.black_scholes import digital, vanilla
from .declarations import guard_facts

#: Several numbers, as a user may give them. A checked field holds them as a tuple.
Floats = Sequence[float] | Array

#: The check of a value that is a single number or a sequence of numbers.
number_or_sequence = check.number_or(check.sequence)

# The first argument of the Black-Scholes formulas: the sign of ``S - strike`` where an option pays.
_CALL = 1.0
_PUT = -1.0


def as_tuple(values: float | Floats) -> tuple[float, ...]:
    """A single number or several, as a tuple."""
    return tuple(values) if isinstance(values, Iterable) else (values,)


class Payoff(ABC):
    """A payoff, or a family of payoffs that differ in their strike.

    Attributes:
        closed_form: Whether :meth:`black` is defined.
        quoted: Whether the payoff is a call or a put, whose price has an implied volatility.
        signed: Whether the payment may be below 0.
        known_breaks: The spots at which the payment jumps or bends, or None if they must be found
            by trial. A payoff on several assets that has no narrow feature gives an empty sequence.
    """

    __slots__ = ()

    if TYPE_CHECKING:  # read-only, so that a subclass may use an attribute or a property

        @property
        def closed_form(self) -> bool: ...
        @property
        def quoted(self) -> bool: ...
        @property
        def signed(self) -> bool: ...
        @property
        def known_breaks(self) -> Sequence[float] | None: ...
    else:
        closed_form = quoted = False
        known_breaks = None
        signed = True

    def __init_subclass__(cls) -> None:
        # A subclass that changes `pays` no longer inherits these facts about it.
        facts = ("closed_form", "quoted", "signed", "known_breaks")
        guard_facts(cls, Payoff, facts, ("pays",), _pays_like)

    @abstractmethod
    def pays(self, spot: Array) -> Array:
        """The payment for a single strike, at spots of any shape.

        With several assets, ``spot[i]`` is asset ``i``.
        """

    def black(self, forward: Array | float, deviation: Array | float) -> Array:
        """The mean payment for a lognormal spot, given its mean and its logarithm's deviation."""
        raise NotImplementedError(f"{type(self).__name__} has no closed form")

    def on(self, assets: int) -> Payoff:
        """This payoff, written on that many assets."""
        return self

    def accepts(self, assets: int) -> bool:
        """Whether the payoff can be written on that many assets."""
        return assets == 1

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the strike."""
        return ()

    def split(self) -> list[Payoff]:
        """A payoff for each single strike."""
        return [self]

    def __call__(self, spot: ArrayLike) -> Array:
        """The payment at some spots. Several strikes add a last axis."""
        spots = np.asarray(spot, dtype=float)
        if not self.shape:
            return self.pays(spots)
        return np.stack([payoff.pays(spots) for payoff in self.split()], axis=-1)


def _pays_like(payoff: Payoff, parent: type) -> bool:
    """Whether a payoff has the `pays` of a base class, or one that only calls ``super()``."""
    return keeps(payoff, parent, "pays")


@attrs.frozen
class StrikePayoff(Payoff):
    """A payoff with a strike, or with a sequence of strikes."""

    strike: float | Floats = check.field(number_or_sequence, minimum=0)

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.strike),) if isinstance(self.strike, tuple) else ()

    def split(self) -> list[Payoff]:
        if not isinstance(self.strike, tuple):
            return [self]
        return [attrs.evolve(self, strike=strike) for strike in self.strike]


def _at_strike(payoff: StrikePayoff) -> Sequence[float]:
    """The spots at which the payment jumps or bends, which are the strikes."""
    return list(as_tuple(payoff.strike))


@attrs.frozen
class Call(StrikePayoff):
    """``max(S - strike, 0)``.

    Args:
        strike: A number, or a sequence for a whole smile.

    Example:
        >>> fd.Call(100)([90, 110])
        array([ 0., 10.])
    """

    closed_form = quoted = True
    signed = False
    known_breaks = property(_at_strike)

    @built_in
    def pays(self, spot: Array) -> Array:
        return np.maximum(spot - self.strike, 0.0)

    def black(self, forward: Array | float, deviation: Array | float) -> Array:
        return vanilla(_CALL, forward, np.asarray(self.strike), deviation)


@attrs.frozen
class Put(StrikePayoff):
    """``max(strike - S, 0)``.

    Args:
        strike: A number, or a sequence for a whole smile.

    Example:
        >>> fd.Put([100, 120])(90)
        array([10., 30.])
    """

    closed_form = quoted = True
    signed = False
    known_breaks = property(_at_strike)

    @built_in
    def pays(self, spot: Array) -> Array:
        return np.maximum(self.strike - spot, 0.0)

    def black(self, forward: Array | float, deviation: Array | float) -> Array:
        return vanilla(_PUT, forward, np.asarray(self.strike), deviation)


@attrs.frozen
class DigitalCall(StrikePayoff):
    """1 if ``S > strike``, else 0.

    Args:
        strike: A number or a sequence.

    Example:
        >>> fd.DigitalCall(100)([90, 110])
        array([0., 1.])
    """

    closed_form = True
    signed = False
    known_breaks = property(_at_strike)

    @built_in
    def pays(self, spot: Array) -> Array:
        return np.greater(spot, self.strike).astype(float)

    def black(self, forward: Array | float, deviation: Array | float) -> Array:
        return digital(_CALL, forward, np.asarray(self.strike), deviation)


@attrs.frozen
class DigitalPut(StrikePayoff):
    """1 if ``S <= strike``, else 0.

    Args:
        strike: A number or a sequence.

    Example:
        >>> fd.DigitalPut(100)([90, 110])
        array([1., 0.])
    """

    closed_form = True
    signed = False
    known_breaks = property(_at_strike)

    @built_in
    def pays(self, spot: Array) -> Array:
        return np.less_equal(spot, self.strike).astype(float)

    def black(self, forward: Array | float, deviation: Array | float) -> Array:
        return digital(_PUT, forward, np.asarray(self.strike), deviation)


@attrs.frozen
class Cash(Payoff):
    """A fixed amount, on any count of assets. With a :class:`Barrier` it is a touch or a no-touch.

    Args:
        amount: In the currency of the spot.

    Example:
        >>> no_touch = fd.Barrier(fd.Cash(1), maturity=1, lower=80, upper=120)
    """

    amount: float = check.field(check.number)
    closed_form = True
    known_breaks = ()

    @property
    def signed(self) -> bool:
        """Whether the amount is negative.

        :meta private:
        """
        return self.amount < 0

    def accepts(self, assets: int) -> bool:
        return True

    def on(self, assets: int) -> Payoff:
        # A subclass that changes the payment has lost `closed_form`, and must keep its own `pays`.
        if assets == 1 or not self.closed_form:
            return self
        return _CashOnSeveralAssets(self.amount)

    @built_in
    def pays(self, spot: Array) -> Array:
        return np.full(np.shape(spot), self.amount)

    def black(self, forward: Array | float, deviation: Array | float) -> Array:
        return np.full(np.broadcast(forward, deviation).shape, self.amount)

    def breaks(self, samples: Array) -> Sequence[float]:
        """The spots among ``samples`` at which the payment jumps or bends. There are none."""
        return []


@attrs.frozen
class _CashOnSeveralAssets(Payoff):
    """`Cash` for spots whose first axis is the asset, which the payment does not have."""

    amount: float
    known_breaks = ()

    @property
    def signed(self) -> bool:
        return self.amount < 0

    def accepts(self, assets: int) -> bool:
        return assets > 1

    def pays(self, spot: Array) -> Array:
        return np.full(spot.shape[1:], self.amount)


@attrs.frozen
class Spike(StrikePayoff):
    """A narrow box of area one around the strike, whose price is the discounted density there."""

    strike: float | Floats = check.field(number_or_sequence, above=0)
    width: float = check.field(check.number, above=0)
    signed = False

    def pays(self, spot: Array) -> Array:
        return (np.abs(spot - self.strike) < self.width / 2) / self.width

    @property
    def known_breaks(self) -> Sequence[float]:
        half = self.width / 2
        return [edge for strike in _at_strike(self) for edge in (strike - half, strike + half)]
