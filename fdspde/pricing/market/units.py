"""Warn of a number that is likely in the wrong unit."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from ...common import validation as check
from .curves import Curve, ImpliedCurve

#: Beyond this size a rate or a yield is more likely a percentage or a discount factor than meant.
PLAUSIBLE_RATE = 0.5

#: Beyond this size a volatility is more likely a percentage than meant.
PLAUSIBLE_VOL = 2.5

# Under negative rates a discount factor is a little over 1.
_LARGEST_DISCOUNT_FACTOR = 1.1

# A function is judged by its median at these times, so that one spike does not count.
_TIMES = (0.02, 0.23, 0.9)

_trusted = ContextVar("trusted", default=False)


@contextmanager
def trusting_units() -> Iterator[None]:
    """Skip `check_units` while the package rebuilds a model with numbers of its own making."""
    token = _trusted.set(True)
    try:
        yield
    finally:
        _trusted.reset(token)


def _typical(function: Callable[[float], float]) -> float:
    values = []
    for t in _TIMES:
        try:
            with np.errstate(all="ignore"):
                values.append(float(function(t)))
        except Exception:  # it need not reach that far, and a real fault shows when it is used
            break
    return sorted(values, key=abs)[(len(values) - 1) // 2] if values else 0.0


def _largest(value: Any) -> float:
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


def check_units(name: str, value: Any, limit: float) -> None:
    """Warn if a number, an array, a function of time or a tuple of them is beyond ``limit``."""
    if _trusted.get():
        return
    largest = _largest(value)
    if abs(largest) > limit:
        message = f"{name}={largest:g} looks like a percentage; 20% is written 0.2"
        if name in ("rate", "dividend_yield") and 0 < largest < _LARGEST_DISCOUNT_FACTOR:
            message += (
                ". If it is a discount factor, give the rate instead, as in "
                "Curve.from_zero_rates(times, -np.log(factors) / times)"
            )
        check.warn(message)
