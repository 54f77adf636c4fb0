"""The Black-Scholes formula and its inverse."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from ...common import validation as check
from ...common.arrays import Array, bisect
from ..errors import warn
from .units import PLAUSIBLE_RATE, check_units

# Beyond this a volatility is more likely a percentage than meant.
_PLAUSIBLE_VOLATILITY = 3.0


def _distances(forward: Any, strike: Any, deviation: Any) -> tuple[Array, Array]:
    with np.errstate(divide="ignore", over="ignore"):
        centre = np.log(np.divide(forward, strike)) / np.maximum(deviation, 1e-300)
    return centre + deviation / 2, centre - deviation / 2


def vanilla(sign: Any, forward: Any, strike: Any, deviation: Any) -> Array:
    """The undiscounted call (``sign`` 1) or put (-1). ``deviation`` is that of the log spot."""
    plus, minus = _distances(forward, strike, deviation)
    return sign * (forward * ndtr(sign * plus) - strike * ndtr(sign * minus))


def digital(sign: Any, forward: Any, strike: Any, deviation: Any) -> Array:
    """The same for a digital."""
    return ndtr(sign * _distances(forward, strike, deviation)[1])


def vega(forward: Any, strike: Any, deviation: Any) -> Array:
    """The derivative of `vanilla` in the deviation."""
    plus = _distances(forward, strike, deviation)[0].clip(-40, 40)
    return forward * np.exp(-(plus**2) / 2) / np.sqrt(2 * np.pi)


def implied_deviation(sign: Any, forward: Any, strike: Any, value: Array) -> Array:
    """The inverse of `vanilla`. It is accurate where there is no intrinsic value to cancel."""
    return np.exp(
        bisect(lambda level: vanilla(sign, forward, strike, np.exp(level)), value, -25, 4)
    )


def _fraction(name: str, value: Any, plausible: float, **limits: float) -> Array:
    values = check.array(name, value, **limits)
    check_units(name, values, plausible)
    return values


def _market(spot: Any, maturity: Any, rate: Any, dividend_yield: Any) -> tuple[Array, Array, Array]:
    time = check.years(check.array)("maturity", maturity, minimum=0)
    discount = np.exp(-_fraction("rate", rate, PLAUSIBLE_RATE) * time)
    carried = np.exp(-_fraction("dividend_yield", dividend_yield, PLAUSIBLE_RATE) * time)
    return check.array("spot", spot, above=0) * carried / discount, discount, time


def scalar_or_array(values: Any) -> Any:
    """A float for a single value, and otherwise an array."""
    return np.asarray(values, dtype=float) if np.ndim(values) else float(values)


def black_scholes(
    payoff: Any,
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
        spot: Today's.
        maturity: In years.
        volatility: Annual, as a fraction.
        rate: Continuously compounded.
        dividend_yield: The same.

    Example:
        >>> round(fd.black_scholes(fd.Call(100), spot=100, maturity=1, volatility=0.2), 4)
        7.9656
    """
    if isinstance(payoff, type) or not getattr(payoff, "closed_form", False):
        raise TypeError(f"payoff must be a call, a put or a digital, got {payoff!r}")
    forward, discount, time = _market(spot, maturity, rate, dividend_yield)
    deviation = _fraction("volatility", volatility, _PLAUSIBLE_VOLATILITY, minimum=0) * np.sqrt(
        time
    )
    return scalar_or_array(discount * payoff.black(forward, deviation))


def implied_volatility(
    price: ArrayLike,
    payoff: Any,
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
        price: Of the option.
        payoff: A call or a put.
        spot: Today's.
        maturity: In years.
        rate: Continuously compounded.
        dividend_yield: The same.

    Example:
        >>> round(fd.implied_volatility(7.9656, fd.Call(100), spot=100, maturity=1), 4)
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
    value: Any, payoff: Any, forward: Any, time: Any, noise: Any = 0.0, blank: bool = False
) -> tuple[Array, list[str]]:
    """Implied volatilities of undiscounted values known to within ``noise``, and any complaints."""
    premium = value - payoff.black(forward, 0.0)
    premium, strike, forward, time = np.broadcast_arrays(premium, payoff.strike, forward, time)
    slack = noise + 1e-12 * np.maximum(forward, strike)
    deviation = implied_deviation(np.where(strike > forward, 1.0, -1.0), forward, strike, premium)
    volatility = np.where(premium > 0, deviation / np.sqrt(np.where(time > 0, time, 1)), 0.0)

    reasons, failed = [], np.zeros(premium.shape, dtype=bool)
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
    return np.where(failed | lost & blank, np.nan, volatility), reasons
