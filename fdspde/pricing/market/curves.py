"""Market data in tables: curves over time, and leverage over time and spot.

Both report each reading of the time, so that the pricer finds their dates wherever they are called;
`common.parameters` says how.
"""

from __future__ import annotations

import json
from bisect import bisect_left
from functools import cached_property

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ...common import validation as check
from ...common.arrays import Array, Values
from ...common.parameters import reported
from ...kernels.interpolation import interpolate

# A curve whose last time but one is within so many years is taken to be in years.
_PLAINLY_YEARS = 5


def _curve_times(name: str, value: ArrayLike) -> tuple[float, ...]:
    times = check.increasing(name, value, above=0)
    # The last value holds for ever, so a curve that starts in years may end on any large time.
    endless = len(times) == 1 or times[0] < 1 or times[-2] <= _PLAINLY_YEARS
    check.years(check.array)(name, times[:-1] if endless else times)
    return times


@attrs.frozen
class Curve:
    """A piecewise constant function of time, for a rate, a yield or a model parameter.

    As a rate or a yield it is the instantaneous one, continuously compounded.

    Args:
        times: Increasing, in years.
        values: ``values[i]`` holds up to ``times[i]``, and the last one beyond it too.

    Example:
        >>> curve = fd.Curve.from_zero_rates([1, 2], [0.02, 0.03])
        >>> round(curve(1.5), 6)
        0.04
    """

    times: Values = check.field(_curve_times)
    values: Values = check.field(check.sequence)

    def __attrs_post_init__(self) -> None:
        if len(self.values) != len(self.times):
            raise ValueError(f"values has {len(self.values)} entries for {len(self.times)} times")

    @classmethod
    def from_zero_rates(cls, times: ArrayLike, rates: ArrayLike) -> Curve:
        """The curve whose discount factor at ``times[i]`` is ``exp(-rates[i] times[i])``."""
        zero = cls(times, check.sequence("rates", rates))
        accrued = np.multiply(zero.times, zero.values)
        return cls(zero.times, np.diff(accrued, prepend=0) / np.diff(zero.times, prepend=0))

    def __call__(self, t: float) -> float:
        return self.values[bisect_left(self.times, reported(self, t), 0, len(self.times) - 1)]


class ImpliedCurve(Curve):
    """A rate that was derived from discount factors or forwards, and so is known to be a fraction.

    Such a rate can be huge, as when a dividend falls before a short first expiry, and must not be
    mistaken for a percentage. The curve compares equal to a plain one with the same entries.
    """

    def __eq__(self, other: object) -> bool:
        if type(other) is not Curve:
            return Curve.__eq__(self, other)
        return (self.times, self.values) == (other.times, other.values)

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = Curve.__hash__

    def __repr__(self) -> str:
        return repr(Curve(self.times, self.values))


# So many spots are those of a simulation. NumPy is as fast for a grid's, which are sorted.
_MANY_SPOTS = 1024

#: What a stored table calls itself.
TABLE_FORMAT = "fdspde.LeverageTable"

# A release that changes the format raises the version, and goes on reading the earlier ones.
_VERSION = 1


def _table(name: str, value: ArrayLike) -> tuple[tuple[float, ...], ...]:
    return tuple(map(tuple, np.atleast_2d(check.array(name, value, minimum=0)).tolist()))


@attrs.frozen
class LeverageTable:
    """A leverage function, linear between the entries of a table and constant beyond them.

    Args:
        times: Increasing, in years.
        spots: Increasing.
        values: One row for each time, one column for each spot.

    Example:
        >>> leverage = fd.LeverageTable([0, 1], [80, 120], [[1.2, 0.8], [1.1, 0.9]])
        >>> round(float(leverage(0.5, 90)), 6)
        1.075
    """

    times: Values = check.field(check.years(check.increasing), minimum=0)
    spots: Values = check.field(check.increasing, minimum=0)
    values: Values = check.field(_table)

    def __attrs_post_init__(self) -> None:
        shape = len(self.times), len(self.spots)
        if np.shape(self.values) != shape:
            raise ValueError(f"values must have the shape {shape}, got {np.shape(self.values)}")

    def to_json(self) -> str:
        """The table as JSON text, from which :meth:`from_json` gives it back exactly.

        The text lacks the calibration, so a model with that table holds its leverage fixed in a
        vega. To keep the vega to the quotes, :func:`save` the model.
        """
        return json.dumps({"format": TABLE_FORMAT, "version": _VERSION, **attrs.asdict(self)})

    @classmethod
    def from_json(cls, text: str | bytes) -> LeverageTable:
        """The table that :meth:`to_json` wrote, in this release or an earlier one.

        Args:
            text: What the file holds. Bytes may be in UTF-8, UTF-16 or UTF-32.
        """
        if not isinstance(text, str | bytes):
            raise TypeError(
                f"text must be a string or bytes, got {check.show(text)}; for a file, pass "
                "Path(name).read_bytes()"
            )
        try:
            stored = json.loads(text.removeprefix("\ufeff") if isinstance(text, str) else text)
        except ValueError as error:
            raise ValueError(
                f"text must be JSON, but {check.show(text)} is not ({error}); for a file, pass "
                "Path(name).read_bytes()"
            ) from None
        if not isinstance(stored, dict) or stored.get("format") != TABLE_FORMAT:
            raise ValueError(f'text is not a leverage table: it lacks "format": "{TABLE_FORMAT}"')
        version = check.integer("the table's version", stored.get("version"), minimum=1)
        if version > _VERSION:
            raise ValueError(
                f"the table has format version {version}, but this release reads up to "
                f"{_VERSION}; upgrade fdspde"
            )
        names = list(attrs.fields_dict(cls))
        if missing := [name for name in names if name not in stored]:
            raise ValueError(f"the table lacks {' and '.join(missing)}")
        return cls(*(stored[name] for name in names))

    @cached_property
    def _arrays(self) -> tuple[Array, Array, Array]:
        """The spots, the rows, and the change from each row to the next."""
        rows = np.array(self.values)
        return np.array(self.spots), rows, np.diff(rows, axis=0)

    def _row(self, t: float) -> Array:
        """The leverage at each of the table's spots."""
        _, rows, changes = self._arrays
        times = self.times
        if len(times) == 1 or t <= times[0]:  # with one row the time is left unread
            return rows[0]
        if t > times[-1]:
            return rows[-1]
        i = bisect_left(times, t) - 1
        return rows[i] + changes[i] * ((t - times[i]) / (times[i + 1] - times[i]))

    def __call__(self, t: float, spot: ArrayLike) -> Array:
        spots, _, _ = self._arrays
        spot, row = np.asarray(spot, dtype=float), self._row(reported(self, t))
        if spot.size < _MANY_SPOTS or len(spots) == 1:
            return np.interp(spot, spots, row)
        return interpolate(spot.flatten(), spots.copy(), row.copy()).reshape(spot.shape)
