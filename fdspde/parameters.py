"""Parameters that are either a number or a function of time."""

import math
from collections.abc import Callable
from typing import TypeAlias

from . import validation

Parameter: TypeAlias = float | Callable[[float], float]


def value_at(
    name: str, parameter: Parameter, t: float, minimum: float = -math.inf, maximum: float = math.inf
) -> float:
    """The parameter's value at ``t``. A function's result is checked as a number is."""
    if not callable(parameter):
        return parameter
    value = parameter(t)
    if isinstance(value, float) and minimum <= value <= maximum and math.isfinite(value):
        return float(value)
    try:
        return validation.number(name, value, minimum=minimum, maximum=maximum)
    except (TypeError, ValueError) as error:  # only now is t read, for the message
        raise type(error)(str(error).replace(name, f"{name}(t={t:g})", 1)) from None
