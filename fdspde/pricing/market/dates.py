"""Turn calendar dates, in the forms that users hold them, into years from today."""

import datetime as dt
import re
from functools import cache
from typing import Any

import numpy as np

from ...common import validation as check
from .black_scholes import scalar_or_array

_YEAR = dt.timedelta(days=365)

# A date that starts with its year, and whatever follows it. No country puts the day second.
_YEAR_FIRST = re.compile(r"(\d{4})(?:[-/.](\d\d?)[-/.](\d\d?)|(\d\d)(\d\d))((?:[T ].*)?)")

# A date that starts with its day or its month, and does not say which.
_YEAR_LAST = re.compile(r"\d\d?[-/.]\d\d?[-/.]\d\d")

# A tenor, such as 3M, whose date depends on a market's calendar.
_TENOR = re.compile(r"\d+[DWMY]|O/?N", re.IGNORECASE)


def years(dates: object, today: object) -> Any:
    """The time from ``today`` to a date, or to each of several, in years of 365 days.

    A date is a ``date``, a ``datetime``, a ``datetime64``, a pandas ``Timestamp`` or ISO text. A
    time of day counts. A date that has none, or midnight with no zone, is taken at the time of day
    of ``today``, and so is whole days away. If only one of the two has a time zone, the other is
    taken to be in that zone.

    Args:
        dates: One date, or an array or a column of them. A gap (None or NaT) gives NaN.
        today: The date from which to count.

    Example:
        >>> fd.years(["2026-03-15", "2027-01-01"], today="2026-01-01")
        array([0.2, 1. ])
    """
    return scalar_or_array(_years("dates", dates, today))


def as_years(name: str, times: object, today: object) -> Any:
    """Times in years, from dates. Times that are no dates are passed on as they are."""
    first = next(filter(_is_date, _entries(times).flat), None)
    if first is None:
        return times
    if today is None:
        _moment(name, first)  # text that is no date gets its own message
        raise TypeError(f"{name} has dates, so give today, the date of the quotes")
    return _years(name, times, today)


def dated_dividends(dividends: Any, today: object) -> object:
    """Cash dividends with their dates in years. Those dated today or earlier are left out."""
    pairs = _entries(list(dividends.items()) if hasattr(dividends, "items") else dividends)
    if pairs.ndim != 2 or pairs.shape[1] != 2 or not any(map(_is_date, pairs[:, 0])):
        return dividends
    times = as_years("dividends", pairs[:, 0], today)
    return [(t, amount) for t, amount in zip(times, pairs[:, 1], strict=True) if not t <= 0]


def _entries(value: object) -> np.ndarray:
    """An array of Python objects. NumPy would turn a time in nanoseconds into an integer."""
    if isinstance(dtype := getattr(value, "dtype", None), np.dtype) and dtype.kind == "M":
        return np.asarray(value).astype("datetime64[us]").astype(object)
    return np.asarray(value, dtype=object)


def _is_date(entry: object) -> bool:
    if isinstance(entry, str):
        return bool(entry.strip()) and not re.fullmatch(r"\s*\d{0,3}(\.\d*)?\s*", entry)
    return isinstance(entry, dt.date | np.datetime64)


def _years(name: str, dates: object, today: object) -> np.ndarray:
    if _entries(today).ndim:
        raise TypeError(f"today must be a single date, got {check.show(today)}")
    start = _moment("today", _entries(today).item())
    if start is None:
        raise ValueError(f"today must be a date, got {check.show(today)}")

    @cache  # a chain repeats each expiry hundreds of times
    def until(entry: object, _zone: object) -> float:
        end = _moment(name, entry)
        return np.nan if end is None else _elapsed(start, end) / _YEAR

    entries = _entries(dates)
    if any(isinstance(entry, list | dict | set | np.ndarray) for entry in entries.flat):
        raise TypeError(f"{name} must be a date or an array of dates, got {check.show(dates)}")
    times = [until(entry, getattr(entry, "tzinfo", None)) for entry in entries.flat]
    return np.reshape(times, entries.shape)


def _elapsed(start: dt.datetime, end: dt.datetime) -> dt.timedelta:
    if start.tzinfo and end.tzinfo:  # within one zone Python would ignore a change of the clocks
        return end.astimezone(dt.timezone.utc) - start.astimezone(dt.timezone.utc)
    if not end.tzinfo and end.time() == dt.time():
        return end.date() - start.date()
    return end.replace(tzinfo=None) - start.replace(tzinfo=None)


def is_gap(entry: object) -> bool:
    """Whether an entry of a column is None, NaN, NaT, pandas's NA or blank text."""
    if isinstance(entry, str):
        return not entry.strip()
    differs = entry != entry  # NA is neither equal to itself nor different
    return entry is None or not isinstance(differs, bool | np.bool_) or bool(differs)


def _moment(name: str, entry: object) -> dt.datetime | None:
    """One date with its time of day, or None for a gap."""
    if is_gap(entry):
        return None
    if isinstance(entry, np.datetime64):
        entry = entry.astype("datetime64[us]").item()
    if isinstance(entry, dt.datetime):
        return dt.datetime.combine(entry.date(), entry.timetz())
    if isinstance(entry, dt.date):
        return dt.datetime.combine(entry, dt.time())
    if isinstance(entry, str):
        return _parsed(name, entry.strip())
    raise TypeError(
        f"{name} must be given as dates or as text such as '2019-10-05', got {check.show(entry)}; "
        "pandas.to_datetime converts serial numbers and timestamps"
    )


def _parsed(name: str, text: str) -> dt.datetime:
    if match := _YEAR_FIRST.fullmatch(text):
        *parts, clock = match.groups()
        year, month, day = (int(part) for part in parts if part)
        clock = re.sub(r" ?(Z|UTC)$", "+00:00", clock)
        try:
            return dt.datetime.fromisoformat(f"{year:04}-{month:02}-{day:02}{clock}")
        except ValueError as error:
            raise ValueError(f"{name} has {text!r}, which is no ISO date: {error}") from None
    cause = "is no ISO date"
    if _TENOR.fullmatch(text):
        raise ValueError(f"{name} has the tenor {text!r}; give its date, or its time in years")
    if _YEAR_LAST.match(text):
        cause = "is in an ambiguous form: either the day or the month may come first"
    raise ValueError(
        f"{name} has {text!r}, which {cause}; write dates as year-month-day, such as '2019-10-05', "
        "or convert them with pandas.to_datetime(..., format=...)"
    )
