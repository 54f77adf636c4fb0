"""The Black-Scholes formula and its inverse.

The first functions are Black's undiscounted formulas, without checks. They take a *deviation*, the
standard deviation of the log spot: the volatility times the root of the maturity.
"""

from __future__ import annotations

from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from ...common import validation as check
from ...common.arrays import Array, bisect
from ..errors import warn
from .units import PLAUSIBLE_RATE, check_units

# Beyond this a volatility is more likely a percentage than meant. It is above a model's limit,
# since a single option far out of the money may have such a volatility.
_PLAUSIBLE_VOLATILITY = 3.0

# An implied deviation is sought above e to this power, below which a time value is only rounding.
_LOWEST_LOG_DEVIATION = -25.0

# An implied deviation is sought below e to this power, where any option is worth its upper bound.
_HIGHEST_LOG_DEVIATION = 4.0

# Beyond this the normal density is 0 in double precision.
_LARGEST_D1 = 40.0

#: Rounding may put a price this share of the forward or the strike below its intrinsic value.
ROUNDING = 1e-12


class _ClosedForm(Protocol):
    """A payoff that has a Black-Scholes price."""

    def black(self, forward: Array, deviation: Array | float, /) -> Array: ...


class _CallOrPut(_ClosedForm, Protocol):
    """A payoff whose price has an implied volatility."""

    @property
    def strike(self) -> ArrayLike: ...


def _d1_d2(forward: ArrayLike, strike: ArrayLike, deviation: ArrayLike) -> tuple[Array, Array]:
    """Black and Scholes's two arguments of the normal distribution. They may be infinite."""
    with np.errstate(divide="ignore", over="ignore"):
        centre = np.log(np.divide(forward, strike)) / np.maximum(deviation, 1e-300)
    half = np.divide(deviation, 2)
    return centre + half, centre - half


def vanilla(sign: ArrayLike, forward: ArrayLike, strike: ArrayLike, deviation: ArrayLike) -> Array:
    """The undiscounted call (``sign`` 1) or put (``sign`` -1)."""
    d1, d2 = _d1_d2(forward, strike, deviation)
    signs = np.asarray(sign)
    return signs * (forward * ndtr(signs * d1) - strike * ndtr(signs * d2))


def digital(sign: float, forward: ArrayLike, strike: ArrayLike, deviation: ArrayLike) -> Array:
    """The undiscounted digital call (``sign`` 1) or put (``sign`` -1)."""
    _, d2 = _d1_d2(forward, strike, deviation)
    return ndtr(sign * d2)


def vega(forward: Array | float, strike: ArrayLike, deviation: ArrayLike) -> Array:
    """The derivative of `vanilla` in the deviation."""
    d1, _ = _d1_d2(forward, strike, deviation)
    return forward * np.exp(-(d1.clip(-_LARGEST_D1, _LARGEST_D1) ** 2) / 2) / np.sqrt(2 * np.pi)


def implied_deviation(
    sign: ArrayLike, forward: ArrayLike, strike: ArrayLike, value: Array
) -> Array:
    """The inverse of `vanilla`. It is accurate where there is no intrinsic value to cancel."""

    def price(log_deviation: Array) -> Array:
        return vanilla(sign, forward, strike, np.exp(log_deviation))

    return np.exp(bisect(price, value, _LOWEST_LOG_DEVIATION, _HIGHEST_LOG_DEVIATION))


def _fraction(name: str, value: ArrayLike, plausible: float, **limits: float) -> Array:
    """A checked array, with a warning if it looks like percentages."""
    values = check.array(name, value, **limits)
    check_units(name, values, plausible)
    return values


def _market(
    spot: ArrayLike, maturity: ArrayLike, rate: ArrayLike, dividend_yield: ArrayLike
) -> tuple[Array, Array, Array]:
    """The forward, the discount factor and the maturity, from a user's arguments."""
    time = check.years(check.array)("maturity", maturity, minimum=0)
    discount = np.exp(-_fraction("rate", rate, PLAUSIBLE_RATE) * time)
    carried = np.exp(-_fraction("dividend_yield", dividend_yield, PLAUSIBLE_RATE) * time)
    return check.array("spot", spot, above=0) * carried / discount, discount, time


def scalar_or_array(values: ArrayLike) -> Any:
    """A float for a single value, and otherwise an array. Only the caller knows which."""
    array = np.asarray(values, dtype=float)
    return array if array.ndim else float(array)


def black_scholes(
    payoff: _ClosedForm,
    *,
    spot: ArrayLike,
    maturity: ArrayLike,
    volatility: ArrayLike,
    rate: ArrayLike = 0.0,
    dividend_yield: ArrayLike = 0.0,
) -> Any:
    """The Black-Scholes price of a European option. The arguments and the strike broadcast.

    Args:
        payoff: A call, a put or a digital.
        spot: Today's price of the asset.
        maturity: The time to expiry, in years.
        volatility: The yearly volatility, as a fraction.
        rate: The interest rate, continuously compounded.
        dividend_yield: The yield of the asset, continuously compounded.

    Example:
        >>> price = fd.black_scholes(
        ...     fd.Call(100), spot=100, maturity=1, volatility=0.2
        ... )
        >>> round(price, 4)
        7.9656
    """
    if isinstance(payoff, type) or not getattr(payoff, "closed_form", False):
        raise TypeError(f"payoff must be a call, a put or a digital, got {payoff!r}")
    forward, discount, time = _market(spot, maturity, rate, dividend_yield)
    vols = _fraction("volatility", volatility, _PLAUSIBLE_VOLATILITY, minimum=0)
    return scalar_or_array(discount * payoff.black(forward, vols * np.sqrt(time)))


def implied_volatility(
    price: ArrayLike,
    payoff: _CallOrPut,
    *,
    spot: ArrayLike,
    maturity: ArrayLike,
    rate: ArrayLike = 0.0,
    dividend_yield: ArrayLike = 0.0,
) -> Any:
    """The volatility at which :func:`black_scholes` gives ``price``.

    A price that rounds to just under the intrinsic value gives 0. Where no volatility exists the
    result is NaN, and an :class:`AccuracyWarning` says why.

    Args:
        price: The option's price today.
        payoff: A call or a put.
        spot: Today's price of the asset.
        maturity: The time to expiry, in years.
        rate: The interest rate, continuously compounded.
        dividend_yield: The yield of the asset, continuously compounded.

    Example:
        >>> vol = fd.implied_volatility(7.9656, fd.Call(100), spot=100, maturity=1)
        >>> round(vol, 4)
        0.2
    """
    if isinstance(payoff, type) or not getattr(payoff, "quoted", False):
        raise TypeError(f"payoff must be a call or a put, got {payoff!r}")
    forward, discount, time = _market(spot, maturity, rate, dividend_yield)
    volatility, reasons = invert(check.array("price", price) / discount, payoff, forward, time)
    for reason in reasons:
        warn(reason)
    return scalar_or_array(volatility)


def _listed(strikes: Array) -> str:
    return ", ".join(f"{strike:g}" for strike in np.unique(strikes))


def invert(
    value: Array,
    payoff: _CallOrPut,
    forward: Array,
    time: Array,
    noise: Array | float = 0.0,
    blank: bool = False,
) -> tuple[Array, list[str]]:
    """The implied volatilities of undiscounted values, and the reasons why any is missing.

    Args:
        value: The undiscounted prices of a call or a put.
        payoff: The call or the put.
        forward: The forward at maturity.
        time: The maturity.
        noise: The error of the values.
        blank: Whether a volatility that this error leaves undetermined is NaN.
    """
    premium = value - payoff.black(forward, 0.0)
    premium, strike, forward, time = np.broadcast_arrays(premium, payoff.strike, forward, time)
    slack = noise + ROUNDING * np.maximum(forward, strike)
    deviation = implied_deviation(np.where(strike > forward, 1.0, -1.0), forward, strike, premium)
    volatility = np.where(premium > 0, deviation / np.sqrt(np.where(time > 0, time, 1)), 0.0)

    reasons = []
    failed = np.zeros(premium.shape, dtype=bool)
    for where, reason in (
        (time == 0, "the maturity is 0"),
        (premium < -slack, "the price is below the intrinsic value"),
        (premium >= np.minimum(forward, strike), "the price is at or above its no-arbitrage bound"),
    ):
        if np.any(where & ~failed):
            reasons.append(f"no implied volatility at strike {_listed(strike[where])}: {reason}")
        failed |= where
    lost = ~failed & (np.abs(premium) < noise)
    if lost.any():
        reasons.append(
            f"the implied volatility at strike {_listed(strike[lost])} is not determined: the "
            "time value is smaller than the price's error"
        )
    if blank:
        failed |= lost
    return np.where(failed, np.nan, volatility), reasons
