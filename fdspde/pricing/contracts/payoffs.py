"""What a contract pays, as a function of the spot."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ...common import validation as check
from ...common.arrays import Array
from ..market.black_scholes import digital, vanilla
from .elementwise import one_by_one, takes_arrays


class Payoff(ABC):
    """A payoff, or one for each of several strikes.

    Attributes:
        closed_form: Whether it has :meth:`black`.
        quoted: Whether it is a call or a put, whose price has an implied volatility.
        signed: Whether it may pay less than 0.
        known_breaks: The spots at which it jumps or bends, or None if they must be found by trial.
            It is empty for a payoff on several assets that has no narrow feature.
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
        # What a class declares is about its own payment, not about one that replaces it.
        if "pays" in vars(cls):
            for name in {"closed_form", "quoted", "signed", "known_breaks"} - vars(cls).keys():
                setattr(cls, name, getattr(Payoff, name))

    @abstractmethod
    def pays(self, spot: Array) -> Array:
        """The payment for a single strike, at spots of any shape.

        With several assets they are the first axis.
        """

    def black(self, forward: Any, deviation: Any) -> Array:
        """The mean payment under a lognormal law whose logarithm has the standard ``deviation``."""
        raise NotImplementedError(f"{type(self).__name__} has no closed form")

    def on(self, assets: int) -> "Payoff":
        """This payoff, written on that many assets."""
        return self

    def accepts(self, assets: int) -> bool:
        """Whether it can be written on that many assets."""
        return assets == 1

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the strike."""
        return ()

    def split(self) -> list["Payoff"]:
        """One payoff for each strike."""
        return [self]

    def __call__(self, spot: ArrayLike) -> Array:
        columns = [payoff.pays(np.asarray(spot, dtype=float)) for payoff in self.split()]
        return np.stack(columns, axis=-1) if self.shape else columns[0]


class Struck(Payoff):
    """A payoff with a strike."""

    __slots__ = ()
    strike: Any

    @property
    def shape(self) -> tuple[int, ...]:
        return np.shape(self.strike)

    def split(self) -> list[Payoff]:
        if not self.shape:
            return [self]
        return [attrs.evolve(self, strike=strike) for strike in self.strike]  # type: ignore[misc]


def _at_strike(payoff: Struck) -> Sequence[float]:
    return [payoff.strike]


def strike_field(**limits: float) -> Any:
    """The field of one strike or several."""
    return check.field(check.number_or(check.sequence), **limits)


@attrs.frozen
class Call(Struck):
    """``max(S - strike, 0)``.

    Args:
        strike: A number, or a sequence for a whole smile.

    Example:
        >>> fd.Call(100)([90, 110])
        array([ 0., 10.])
    """

    strike: Any = strike_field(minimum=0)
    closed_form = quoted = True
    signed = False
    known_breaks = property(_at_strike)

    def pays(self, spot: Array) -> Array:
        return np.maximum(spot - self.strike, 0.0)

    def black(self, forward: Any, deviation: Any) -> Array:
        return vanilla(1.0, forward, np.asarray(self.strike), deviation)


@attrs.frozen
class Put(Struck):
    """``max(strike - S, 0)``.

    Args:
        strike: A number, or a sequence for a whole smile.

    Example:
        >>> fd.Put([100, 120])(90)
        array([10., 30.])
    """

    strike: Any = strike_field(minimum=0)
    closed_form = quoted = True
    signed = False
    known_breaks = property(_at_strike)

    def pays(self, spot: Array) -> Array:
        return np.maximum(self.strike - spot, 0.0)

    def black(self, forward: Any, deviation: Any) -> Array:
        return vanilla(-1.0, forward, np.asarray(self.strike), deviation)


@attrs.frozen
class DigitalCall(Struck):
    """1 if ``S > strike``, else 0.

    Args:
        strike: A number or a sequence.

    Example:
        >>> fd.DigitalCall(100)([90, 110])
        array([0., 1.])
    """

    strike: Any = strike_field(minimum=0)
    closed_form = True
    signed = False
    known_breaks = property(_at_strike)

    def pays(self, spot: Array) -> Array:
        return 1.0 * (spot > self.strike)

    def black(self, forward: Any, deviation: Any) -> Array:
        return digital(1.0, forward, np.asarray(self.strike), deviation)


@attrs.frozen
class DigitalPut(Struck):
    """1 if ``S <= strike``, else 0.

    Args:
        strike: A number or a sequence.

    Example:
        >>> fd.DigitalPut(100)([90, 110])
        array([1., 0.])
    """

    strike: Any = strike_field(minimum=0)
    closed_form = True
    signed = False
    known_breaks = property(_at_strike)

    def pays(self, spot: Array) -> Array:
        return 1.0 * (spot <= self.strike)

    def black(self, forward: Any, deviation: Any) -> Array:
        return digital(-1.0, forward, np.asarray(self.strike), deviation)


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
        return self if assets == 1 else _CashOnSeveral(self.amount)

    def pays(self, spot: Array) -> Array:
        return np.full(np.shape(spot), self.amount)

    def black(self, forward: Any, deviation: Any) -> Array:
        return np.full(np.broadcast(forward, deviation).shape, self.amount)

    def breaks(self, samples: Array) -> Sequence[float]:
        """The spots among ``samples`` at which the payment jumps or bends. There are none."""
        return []


@attrs.frozen
class _CashOnSeveral(Cash):
    signed = Cash.signed
    known_breaks = ()

    def pays(self, spot: Array) -> Array:
        return np.full(spot.shape[1:], self.amount)


@attrs.frozen
class Spike(Struck):
    """A narrow box of area one around the strike. Its price is the discounted density."""

    strike: Any = strike_field(above=0)
    width: float = check.field(check.number, above=0)
    signed = False

    def pays(self, spot: Array) -> Array:
        return (np.abs(spot - self.strike) < self.width / 2) / self.width

    @property
    def known_breaks(self) -> Sequence[float]:
        return [self.strike - self.width / 2, self.strike + self.width / 2]


@attrs.frozen
class Function(Payoff):
    """A user's function of the spot, on a known count of assets."""

    function: Callable[[Any], Any]
    assets: int
    takes_arrays: bool = True
    """False if it was written for one spot at a time, as with ``max()`` or ``if``."""

    def accepts(self, assets: int) -> bool:
        return assets == self.assets

    def pays(self, spot: Array) -> Array:
        shape = spot.shape[self.assets > 1 :]
        flat = spot.reshape(self.assets, -1) if self.assets > 1 else spot.ravel()
        try:
            values = self.function(flat.copy()) if self.takes_arrays else None
        except (TypeError, ValueError):
            values = None
        if values is None:
            values = one_by_one(self.function, flat)
        values = np.asarray(values)
        values = check.array(
            "the result of payoff", 1.0 * values if values.dtype == bool else values
        )
        if values.shape not in ((), flat.shape[-1:]):
            raise ValueError(f"payoff must return the shape {flat.shape[-1:]}, got {values.shape}")
        return values.reshape(shape) if values.ndim else np.full(shape, values)


def as_payoff(payoff: Any, assets: int, spot: ArrayLike = 100.0) -> Payoff:
    """A payoff or a user's function, checked, as a payoff on that many assets.

    A function is tried over a wide range, and more closely around ``spot``.
    """
    if not isinstance(payoff, Payoff):
        function = check.function("payoff", payoff)
        return Function(function, assets, takes_arrays(function, assets, spot))
    if not payoff.accepts(assets):
        raise ValueError(f"payoff {payoff!r} does not fit a model of {assets} assets")
    return payoff.on(assets)
