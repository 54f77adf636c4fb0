"""Warn of a rate or a volatility that is likely a percentage, where a fraction is wanted."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from ...common import validation as check
from ...common.arrays import Array
from .curves import Curve, ImpliedCurve

#: Beyond this size a rate or a yield is more likely a percentage or a discount factor than meant.
PLAUSIBLE_RATE = 0.5

#: Beyond this size a volatility is more likely a percentage than meant.
PLAUSIBLE_VOL = 2.5

# Quotes whose median volatility is beyond this are percentages for sure.
_IMPOSSIBLE_VOL = 5.0

# Under negative rates a discount factor is a little over 1.
_LARGEST_DISCOUNT_FACTOR = 1.1

# A function is judged by its median at these times, so that one spike does not count.
_SAMPLE_TIMES = (0.02, 0.23, 0.9)

_trusted = ContextVar("trusted", default=False)


@contextmanager
def trusting_units() -> Iterator[None]:
    """Skip the checks of units while the package rebuilds something that has passed them."""
    token = _trusted.set(True)
    try:
        yield
    finally:
        _trusted.reset(token)


def _typical(function: Callable[[float], float]) -> float:
    """The value of median size that a function of time takes."""
    values = []
    for t in _SAMPLE_TIMES:
        try:
            with np.errstate(all="ignore"):
                values.append(float(function(t)))
        except Exception:  # it need not reach that far, and a real fault shows when it is used
            break
    return sorted(values, key=abs)[(len(values) - 1) // 2] if values else 0.0


def _largest(value: object) -> float:
    """The value of largest size in a parameter, or 0 if its unit is not in doubt."""
    if isinstance(value, int | float):
        return value
    if isinstance(value, ImpliedCurve):
        return 0.0
    if isinstance(value, Curve):
        return max(value.values, key=abs)
    if isinstance(value, tuple):
        return max(map(_largest, value), key=abs, default=0.0)
    if isinstance(value, np.ndarray) and value.dtype == float and value.size:
        return value.item(np.abs(value).argmax())
    return _typical(value) if callable(value) else 0.0


def check_units(name: str, value: object, limit: float) -> None:
    """Warn if a number, an array, a function of time or a tuple of them is beyond ``limit``."""
    if _trusted.get():
        return
    largest = _largest(value)
    if abs(largest) > limit:
        message = _percentage_message(name, largest)
        if name in ("rate", "dividend_yield") and 0 < largest < _LARGEST_DISCOUNT_FACTOR:
            message += (
                ". If it is a discount factor, give the rate instead, as in "
                "Curve.from_zero_rates(times, -np.log(factors) / times)"
            )
        check.warn(message)


def check_typical_vol(name: str, vols: Array) -> None:
    """Refuse quotes that must be percentages, and warn of those that may be. Gaps do not count."""
    if _trusted.get():
        return
    known = vols[vols > 0]
    typical = float(np.median(known)) if len(known) else 0.0
    if typical > _IMPOSSIBLE_VOL:
        raise ValueError(_percentage_message(name, typical))
    if typical > PLAUSIBLE_VOL:
        check.warn(_percentage_message(name, typical))


def _percentage_message(name: str, value: float) -> str:
    return f"{name}={value:g} looks like a percentage; 20% is written 0.2"
