"""Parameters that are either a number or a function of time."""

import math
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, TypeAlias

from . import validation

Parameter: TypeAlias = float | Callable[[float], float]

#: Set while a model is examined for its dependence on time. What is about to read a time first
#: calls it with itself, the time, and whether it is a table, and goes on with the time returned.
watcher: ContextVar[Callable[[Any, Any, bool], float] | None] = ContextVar("watcher", default=None)


def accounted_for(t: float) -> float:
    """``t``, for a use that adds no dates to a time grid: a smooth one, or one examined apart."""
    watch = watcher.get()
    return t if watch is None else watch(None, t, False)


def value_at(
    name: str, parameter: Parameter, t: float, minimum: float = -math.inf, maximum: float = math.inf
) -> float:
    """The parameter's value at ``t``. A function's result is checked as a number is."""
    if not callable(parameter):
        return parameter
    if (watch := watcher.get()) is not None:
        t = watch(parameter, t, False)
    value = parameter(t)
    if isinstance(value, float) and minimum <= value <= maximum and math.isfinite(value):
        return float(value)
    try:
        return validation.number(name, value, minimum=minimum, maximum=maximum)
    except (TypeError, ValueError) as error:  # only now is t read, for the message
        raise type(error)(str(error).replace(name, f"{name}(t={t:g})", 1)) from None
