"""Checks that convert an argument or say what is wrong with it, by name."""

import datetime
import math
import numbers
import operator
import reprlib
import secrets
import sys
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import attrs
import numpy as np

from .arrays import Array

Check = Callable[[str, Any], Any]

_CALENDAR = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64)

# Calendar years start here, and serial dates are larger still.
_FIRST_YEAR = 1900

# Little lasts over 50 years. Market data may reach 100, but then it starts within 5.
_LONG, _LONGEST, _LATE_START = 50, 100, 5


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn, pointing at the first line outside this package and attrs."""
    level, frame = 1, sys._getframe()
    while frame.f_back and (
        frame.f_globals.get("__name__", "").split(".")[0] in ("fdspde", "attr")
        or frame.f_code.co_filename.startswith("<attrs")
    ):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def field(check: Callable[..., Any], default: Any = attrs.NOTHING, **limits: Any) -> Any:
    """An attrs field converted by ``check(name, value, **limits)``. A default of None passes."""

    def convert(value: Any, attribute: Any) -> Any:
        if value is None and default is None:
            return None
        return check(attribute.name, value, **limits)

    converter = attrs.Converter(convert, takes_field=True)
    return attrs.field(
        default=default, converter=converter, metadata={"check": check, "limits": limits}
    )


def show(value: Any) -> str:
    """A short form of ``value`` for a message."""
    plain = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    return " ".join(reprlib.repr(plain).split())


def _floats(name: str, value: Any) -> Array:
    try:
        given = np.asarray(value)
    except (TypeError, ValueError):
        given = np.array(None)
    if given.dtype.kind in "iuf":
        return given.astype(float)
    # NumPy would turn a date among numbers into a count of days, and a string into its number.
    for entry in given.flat:
        if isinstance(entry, _CALENDAR) or hasattr(entry, "to_timestamp"):
            raise TypeError(
                f"{name} must be numeric, got {entry!r:.60}; a time is a number of years from "
                "today, such as (date - today).days / 365"
            )
    if given.dtype.kind == "O" and not any(isinstance(e, str | None) for e in given.flat):
        with suppress(TypeError, ValueError):
            return given.astype(float)
    raise TypeError(f"{name} must be numeric, got {show(value)}")


def array(
    name: str,
    value: Any,
    minimum: float = -math.inf,
    maximum: float = math.inf,
    above: float = -math.inf,
) -> Array:
    """A new array of finite floats within the limits."""
    result = _floats(name, value)
    if not result.size:
        return result
    # Indexing by argmin is several times as fast as min on a small array, and finds a NaN too.
    least, most = result.item(result.argmin()), result.item(result.argmax())
    if minimum <= least and above < least and most <= maximum and most < math.inf:
        return result
    for wrong, allowed in (
        (~np.isfinite(result), "finite"),
        (result < minimum, f"at least {minimum:g}"),
        (result > maximum, f"at most {maximum:g}"),
        (result <= above, f"greater than {above:g}"),
    ):
        if wrong.any():
            raise ValueError(f"{name} must be {allowed}, got {show(result[wrong][0])}")
    return result


def number(
    name: str,
    value: Any,
    minimum: float = -math.inf,
    maximum: float = math.inf,
    above: float = -math.inf,
) -> float:
    """One float."""
    plain = isinstance(value, float) or type(value) is int
    if plain and minimum <= value <= maximum and above < value < 1e308:
        return float(value)
    result = array(name, value, minimum, maximum, above)
    if result.ndim:
        raise TypeError(f"{name} must be a single number, got {show(value)}")
    return float(result)


def sequence(name: str, value: Any, **limits: float) -> tuple[float, ...]:
    """One float or more, as a tuple."""
    result = np.atleast_1d(array(name, value, **limits))
    if result.ndim > 1 or not result.size:
        raise ValueError(f"{name} must be a flat, non-empty sequence, got {show(value)}")
    return tuple(result.tolist())


def increasing(name: str, value: Any, least: int = 1, **limits: float) -> tuple[float, ...]:
    """At least ``least`` floats in strictly increasing order."""
    result = sequence(name, value, **limits)
    if len(result) < least:
        raise ValueError(f"{name} must have at least {least} entries, got {show(value)}")
    if not all(map(operator.lt, result, result[1:])):
        raise ValueError(f"{name} must be sorted and without repeats, got {show(value)}")
    return result


def number_or(check: Callable[..., Any]) -> Callable[..., Any]:
    """A check that takes one number as it is, and anything longer through ``check``."""
    return lambda name, value, **limits: (number if np.ndim(value) == 0 else check)(
        name, value, **limits
    )


def years(check: Callable[..., Any]) -> Callable[..., Any]:
    """``check``, for times in years from today. Dates are refused, and days get a warning."""

    def checked(name: str, value: Any, **limits: Any) -> Any:
        result = check(name, value, **limits)
        times = result if isinstance(result, tuple) else np.ravel(result)
        if (last := max(times, default=0)) > _LONG:
            first = min(time for time in times if time > 0)
            if first >= _FIRST_YEAR:
                raise ValueError(
                    f"{name} must be in years from today, but {first:g} looks like a calendar "
                    "year or a serial date; write (date - today).days / 365"
                )
            if last > _LONGEST or first > _LATE_START:
                warn(
                    f"{name} is in years from today, but {last:g} looks like days or a date; "
                    "90 days is written 90 / 365"
                )
        return result

    return checked


#: For one who gives a table where a function of time belongs.
CURVE_HINT = "for values that change over time, use Curve(times, values)"


def function_or_number(name: str, value: Any, **limits: float) -> Any:
    """A function of time, or one float."""
    if callable(value):
        return value
    if not isinstance(value, float) and (
        isinstance(value, Mapping | list | tuple) or np.ndim(value)
    ):
        raise TypeError(
            f"{name} must be a single number or a function of time, got {show(value)}; {CURVE_HINT}"
        )
    return number(name, value, **limits)


def integer(name: str, value: Any, minimum: int = 0) -> int:
    """A whole number; ``1e5`` counts as one."""
    if isinstance(value, bool | np.timedelta64) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a whole number, got {show(value)}")
    if not (isinstance(value, numbers.Integral) or float(value).is_integer()) or value < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, got {show(value)}")
    return int(value)  # type: ignore[call-overload]


def choice(name: str, value: Any, among: tuple[Any, ...]) -> Any:
    """One of a few values."""
    if np.ndim(value) or value not in among:
        raise ValueError(f"{name} must be one of {among}, got {show(value)}")
    return value


flag = partial(choice, among=(True, False))


def instance(name: str, value: Any, of: type) -> Any:
    """An object of a class."""
    if not isinstance(value, of):
        hint = " (a class: add parentheses)" if isinstance(value, type) else ""
        raise TypeError(f"{name} must be an instance of {of.__name__}, got {value!r:.80}{hint}")
    return value


def function(name: str, value: Any) -> Any:
    """A callable."""
    if not callable(value) or isinstance(value, type):
        raise TypeError(f"{name} must be a function, got {show(value)}")
    return value


def ordered(lower: float, upper: float) -> None:
    """Refuse an empty interval."""
    if lower >= upper:
        raise ValueError(f"lower must be less than upper, got lower={lower} and upper={upper}")


def seed(value: Any) -> int:
    """A seed, freshly drawn if ``value`` is None."""
    return secrets.randbits(63) if value is None else integer("seed", value)
