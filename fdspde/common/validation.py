"""Check and convert the arguments that users pass, with messages that name the argument.

Most checks are called as ``check(name, value, **limits)``. They return the converted value, or
raise `TypeError` or `ValueError`. `field` makes an attrs field of any such check.
"""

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
from typing import Any, TypeAlias, TypeVar

import attrs
import numpy as np

from .arrays import Array

#: ``check(name, value, **limits)``. A user's value may be anything, and so may its conversion.
Check: TypeAlias = Callable[..., Any]

T = TypeVar("T")

_CALENDAR_TYPES = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64)

# Times from here on are calendar years, or serial dates, which are larger still.
_FIRST_CALENDAR_YEAR = 1900

# Few contracts last more years than this, so a longer time may be a count of days.
_LONGEST_USUAL_YEARS = 50

# Market data, such as a curve of rates, may reach this many years all the same.
_LONGEST_MARKET_YEARS = 100

# The first time in such market data is within this many years.
_LATEST_FIRST_MARKET_YEARS = 5


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn, pointing at the first line outside this package, attrs and contextlib."""
    level = 1
    frame = sys._getframe()
    while frame.f_back and (
        frame.f_globals.get("__name__", "").split(".")[0] in ("fdspde", "attr", "contextlib")
        or frame.f_code.co_filename.startswith("<attrs")
    ):
        level += 1
        frame = frame.f_back
    warnings.warn(message, category, stacklevel=level)


def field(check: Check, default: object = attrs.NOTHING, **limits: object) -> Any:
    """An attrs field that is converted by ``check(name, value, **limits)``.

    If the default is None, then None is accepted without the check.
    """

    def convert(value: object, attribute: "attrs.Attribute[object]") -> object:
        if value is None and default is None:
            return None
        return check(attribute.name, value, **limits)

    converter = attrs.Converter(convert, takes_field=True)
    return attrs.field(
        default=default, converter=converter, metadata={"check": check, "limits": limits}
    )


def show(value: object) -> str:
    """A short form of ``value`` for a message."""
    plain = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    return " ".join(reprlib.repr(plain).split())


def _floats(name: str, value: object) -> Array:
    """Convert a value to a new array of floats, refusing dates and strings."""
    try:
        given = np.asarray(value)
    except (TypeError, ValueError):
        given = np.array(None)
    if given.dtype.kind in "iuf":
        return given.astype(float)
    # NumPy would turn a date among numbers into a count of days, and a string into its number.
    for entry in given.flat:
        if isinstance(entry, _CALENDAR_TYPES) or hasattr(entry, "to_timestamp"):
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
    value: object,
    minimum: float = -math.inf,
    maximum: float = math.inf,
    above: float = -math.inf,
) -> Array:
    """Convert to a new array of finite floats within the limits. Only ``above`` is strict."""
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
    value: object,
    minimum: float = -math.inf,
    maximum: float = math.inf,
    above: float = -math.inf,
) -> float:
    """Convert to a single float, with the limits of `array`."""
    if isinstance(value, float) or type(value) is int:  # the usual case needs no array
        within_limits = minimum <= value <= maximum and above < value
        if within_limits and value < sys.float_info.max:
            return float(value)
    result = array(name, value, minimum, maximum, above)
    if result.ndim:
        raise TypeError(f"{name} must be a single number, got {show(value)}")
    return float(result)


def sequence(name: str, value: object, **limits: float) -> tuple[float, ...]:
    """Convert a number or a flat, non-empty sequence to a tuple of floats."""
    result = np.atleast_1d(array(name, value, **limits))
    if result.ndim > 1 or not result.size:
        raise ValueError(f"{name} must be a flat, non-empty sequence, got {show(value)}")
    return tuple(result.tolist())


def increasing(name: str, value: object, least: int = 1, **limits: float) -> tuple[float, ...]:
    """Convert to a tuple of at least ``least`` floats, which must be strictly increasing."""
    result = sequence(name, value, **limits)
    if len(result) < least:
        raise ValueError(f"{name} must have at least {least} entries, got {show(value)}")
    if not all(map(operator.lt, result, result[1:])):
        raise ValueError(f"{name} must be sorted and without repeats, got {show(value)}")
    return result


def number_or(check: Check) -> Check:
    """Make a check that keeps a single number as a float, and gives anything else to ``check``."""

    def checked(name: str, value: Any, **limits: float) -> object:
        if np.ndim(value) == 0:
            return number(name, value, **limits)
        return check(name, value, **limits)

    return checked


def years(check: Check) -> Check:
    """Extend a check to times in years from today. Dates are refused, and days get a warning."""

    def checked(name: str, value: object, **limits: float) -> object:
        result = check(name, value, **limits)
        times = result if isinstance(result, tuple) else np.ravel(result)
        if (last := max(times, default=0)) > _LONGEST_USUAL_YEARS:
            first = min(time for time in times if time > 0)
            if first >= _FIRST_CALENDAR_YEAR:
                raise ValueError(
                    f"{name} must be in years from today, but {first:g} looks like a calendar "
                    "year or a serial date; write (date - today).days / 365"
                )
            if last > _LONGEST_MARKET_YEARS or first > _LATEST_FIRST_MARKET_YEARS:
                warn(
                    f"{name} is in years from today, but {last:g} looks like days or a date; "
                    "90 days is written 90 / 365"
                )
        return result

    return checked


#: Advice for a user who gives a table where a function of time belongs.
CURVE_HINT = "for values that change over time, use Curve(times, values)"


def function_or_number(name: str, value: Any, **limits: float) -> Any:
    """Pass a function through, and convert anything else to a single float."""
    if callable(value):
        return value
    if not isinstance(value, float) and (
        isinstance(value, Mapping | list | tuple) or np.ndim(value)
    ):
        raise TypeError(
            f"{name} must be a single number or a function of time, got {show(value)}; {CURVE_HINT}"
        )
    return number(name, value, **limits)


def integer(name: str, value: object, minimum: int = 0) -> int:
    """Convert a whole number to an int. A float such as ``1e5`` is accepted too."""
    if isinstance(value, bool | np.timedelta64) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a whole number, got {show(value)}")
    if not (isinstance(value, numbers.Integral) or float(value).is_integer()) or value < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, got {show(value)}")
    return int(value)  # type: ignore[call-overload]


def choice(name: str, value: Any, among: tuple[T, ...]) -> T:
    """Require that a value is among a few allowed ones."""
    if np.ndim(value) or value not in among:
        raise ValueError(f"{name} must be one of {among}, got {show(value)}")
    return value


#: Requires True or False.
flag = partial(choice, among=(True, False))


def instance(name: str, value: object, of: type) -> Any:
    """Require an instance of a class."""
    if not isinstance(value, of):
        hint = " (a class: add parentheses)" if isinstance(value, type) else ""
        raise TypeError(f"{name} must be an instance of {of.__name__}, got {value!r:.80}{hint}")
    return value


def function(name: str, value: object) -> Callable[..., Any]:
    """Require a callable other than a class."""
    if not callable(value) or isinstance(value, type):
        raise TypeError(f"{name} must be a function, got {show(value)}")
    return value


def ordered(lower: float, upper: float) -> None:
    """Refuse an empty interval."""
    if lower >= upper:
        raise ValueError(f"lower must be less than upper, got lower={lower} and upper={upper}")


def seed(value: object) -> int:
    """Check a seed, or draw a fresh one if ``value`` is None."""
    return secrets.randbits(63) if value is None else integer("seed", value)
