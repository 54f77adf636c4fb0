"""Parameters that are either a number or a function of time.

A time grid must hit every date on which a `Curve` changes, even if a user's model calls that curve
from a closure, and even if the change lasts an hour. No list of fields shows such a curve, and no
sampling of the model's values finds such a change. So curves, tables and parameters report each
reading of the time to an observer, which `pricing.models.time_dependence` installs while it
examines a model. It passes an unreadable stand-in for ``t``, and hands a real time to those that
report. At all other times there is no observer, and nothing is reported.
"""

import math
from collections.abc import Callable
from contextvars import ContextVar
from typing import Protocol, TypeAlias

import numpy as np

from . import validation
from .arrays import Array

Parameter: TypeAlias = float | Callable[[float], float]

#: A function of time is tried at this time in place of 0, where it may be singular.
JUST_AFTER_TODAY = 1e-6


class TimeObserver(Protocol):
    """Hears that a function is about to read the time, and returns the time that it should use."""

    def __call__(self, reader: object, t: float, /) -> float:
        """``reader`` is a parameter, a curve or a table; or None for a use that adds no dates."""


time_observer: ContextVar[TimeObserver | None] = ContextVar("time_observer", default=None)


def reported(reader: object, t: float) -> float:
    """The time for ``reader`` to use: ``t`` itself, unless an observer gives another."""
    observer = time_observer.get()
    return t if observer is None else observer(reader, t)


def accounted_for(t: float) -> float:
    """``t``, for a use that an observer may pass over, as it is smooth or is examined elsewhere."""
    return reported(None, t)


def value_at(
    name: str, parameter: Parameter, t: float, minimum: float = -math.inf, maximum: float = math.inf
) -> float:
    """The parameter's value at ``t``. A function's result is checked as a number is."""
    if not callable(parameter):
        return parameter
    t = reported(parameter, t)
    value = parameter(t)
    if isinstance(value, float) and minimum <= value <= maximum and math.isfinite(value):
        return float(value)
    try:
        return validation.number(name, value, minimum=minimum, maximum=maximum)
    except (TypeError, ValueError) as error:  # only now is t read, for the message
        raise type(error)(str(error).replace(name, f"{name}(t={t:g})", 1)) from None


def values_at(name: str, parameter: Parameter, times: Array, minimum: float = -math.inf) -> Array:
    """The parameter at each of the times."""
    if not callable(parameter):
        return np.full(len(times), parameter)
    return np.array([value_at(name, parameter, t, minimum) for t in times.tolist()])
