"""A smooth positive function of time and spot, with few parameters: a volatility or a leverage.

It is linear in time between a few rows. Each row is the exponential of a cubic spline in
``asinh(log(spot / forward) / deviation)``, where the deviation is that of the log spot at the row's
time, and is flat beyond the spline's ends.
"""

from functools import cached_property
from itertools import pairwise
from typing import Any

import attrs
import numpy as np
from scipy import sparse

from ...common.arrays import Array
from .carry import Carry
from .curves import LeverageTable
from .dupire import Chain, Dependence, stretched

#: Between the spline's knots. Listed strikes are about this many deviations apart at long expiries.
SPACING = 0.15

# The spline covers at least so many deviations on each side, and goes so far past the last quote.
_LEAST_REACH, _MARGIN = 2.5, 3 * SPACING

# Between the spots of the table: so close that no grid of the pricer sees its kinks.
_TABLE_SPACING = 0.02

# A period is cut if it ends more than this many times as late as it starts, or lasts this many
# times as long as its neighbour; but not for the first reason if it ends within this many years.
_MOST_RATIO, _MOST_CONTRAST, _SOON = 2.6, 6.0, 0.12

# No market lists more expiries than the first count, so such quotes are scattered over time. Only
# the second count of their maturities then end a period.
_SCATTERED = 70, 20

# The rows stand still while the forward moves, so it may move only so many deviations in a period.
_MOST_DRIFT = 0.5

# A forward volatility that changes by more than this factor from one period to the next marks an
# event. The change is then made within this share of the shorter period.
_EVENT, _RAMP = 1.5, 0.1

# The roughness is the squared curvature of the rows, plus multiples of their squared slope, and of
# the squared change in shape and in level from one row to the next. Each is larger where no quote
# has a say: beyond the last strike, or between rows that no expiry separates.
_TENSION, _STEADINESS, _LEVELNESS = (0.05, 10.0), (20.0, 300.0), (1.0, 1000.0)


@attrs.frozen(eq=False)
class Extent:
    """The size of a surface at each of its expiries."""

    carry: Carry
    expiries: Array
    variances: Array
    """Of the log spot, from the volatility at the money. They increase."""
    reach: Array
    """The place of the lowest and of the highest quote, by side and expiry."""

    def deviations(self, times: Any) -> Array:
        """Of the log spot, at any times."""
        return np.sqrt(times * np.interp(times, self.expiries, self.variances / self.expiries))

    def places(self, times: Any, spots: Any) -> Array:
        """The spline's coordinate."""
        return np.arcsinh(np.log(spots / self.carry.forwards(times)) / self.deviations(times))

    def spots(self, times: Any, places: Any) -> Array:
        """The inverse of `places`."""
        return self.carry.forwards(times) * np.exp(self.deviations(times) * np.sinh(places))

    @property
    def _scattered(self) -> bool:
        return len(self.expiries) > _SCATTERED[0]

    def period_ends(self) -> Array:
        """The expiries, and dates that cut the time up to them into periods of gentle change."""
        count = _SCATTERED[1] if self._scattered else len(self.expiries)
        kept = np.linspace(0, len(self.expiries) - 1, count).round().astype(int)
        ends = [0.0, *self.expiries[kept].tolist()]
        while True:
            lengths = np.pad(np.diff(ends), 1, constant_values=np.inf)
            shortest = np.minimum(lengths[:-2], lengths[2:])
            cuts = [self._cut(a, b, c) for (a, b), c in zip(pairwise(ends), shortest, strict=True)]
            if not any(cuts):
                return np.array(ends[1:])
            ends = sorted([*ends, *filter(None, cuts)])

    def _cut(self, start: float, end: float, neighbour: float) -> float | None:
        if end > max(_MOST_RATIO * start, _SOON):
            return (start * end) ** 0.5 or end / 2.5
        drift = abs(np.diff(np.log(self.carry.units([start, end])))[0])
        hurried = drift > _MOST_DRIFT * self.deviations(end) and end - start > end / 8
        lopsided = end - start > max(_MOST_CONTRAST * neighbour, end / 2) and start
        return (start + end) / 2 if hurried or lopsided else None

    def row_times(self) -> Array:
        """The middle of each period, and two more times around the end of an event."""
        ends = np.append(0, self.period_ends())
        lengths, known = np.diff(ends), np.append(0, self.expiries)
        forward = np.diff(np.interp(ends, known, np.append(0, self.variances))) / lengths
        events = (np.abs(np.diff(np.log(forward))) > 2 * np.log(_EVENT)) & (not self._scattered)
        ramps = (_RAMP / 2 * np.minimum(lengths[:-1], lengths[1:]))[events]
        dates = ends[1:-1][events]
        return np.sort(np.concatenate([ends[1:] - lengths / 2, dates - ramps, dates + ramps]))


class Sheet:
    """The functions that a surface's extent allows. Their parameters are by row and by knot."""

    def __init__(self, extent: Extent) -> None:
        self.extent, self.times = extent, extent.row_times()
        least = np.arcsinh(_LEAST_REACH)
        low, high = min(extent.reach.min(), -least), max(extent.reach.max(), least)
        self.knots = SPACING * np.arange(
            (low - _MARGIN) // SPACING, (high + _MARGIN) // SPACING + 1
        )
        self.owners = np.searchsorted(extent.expiries, self.times)
        """For each row, the first expiry that it bears on."""
        self.shape = len(self.times), len(self.knots)
        # The first row serves from today on, so it is as wide as its period's end.
        self._dates = np.maximum(self.times, 2 * self.times[0])[:, None]

        ends = extent.spots(self._dates, self.knots[[0, -1]] + SPACING * np.array([-1, 1]))
        logs = np.log(ends / extent.carry.spot).clip(-30, 30)
        width = float(extent.deviations(self._dates[0, 0]))
        self._logs = stretched(width, min(logs.min(), 0), max(logs.max(), 0), _TABLE_SPACING)
        self._spots = extent.carry.spot * np.exp(self._logs)
        self._basis = self._entries(np.arange(len(self.times)), self._spots[None])

    def _entries(self, rows: Any, spots: Array) -> tuple[Any, Array]:
        """For some rows and their spots: the four parameters that count, and their weights."""
        place = (self.extent.places(self._dates[rows], spots) - self.knots[0]) / SPACING
        cell, s = np.divmod(place.clip(-2, len(self.knots) + 1), 1)
        r = 1 - s
        weights = np.stack([r**3, 4 - 3 * s * s * (1 + r), 4 - 3 * r * r * (1 + s), s**3], -1) / 6
        knots = (cell.astype(int)[..., None] + np.arange(-1, 3)).clip(0, len(self.knots) - 1)
        return knots + len(self.knots) * rows[:, None, None], weights

    def knot_spots(self) -> tuple[Array, Array]:
        """The time that each row stands for, and the spots of its parameters."""
        return self._dates[:, 0], self.extent.spots(self._dates, self.knots)

    def rows(self, parameters: Array) -> Array:
        """The function by row, at the spots of its table."""
        columns, weights = self._basis
        return np.exp((parameters[columns] * weights).sum(axis=-1))

    def table(self, parameters: Array) -> LeverageTable:
        """The function."""
        return LeverageTable(self.times, self._spots, self.rows(parameters))

    @cached_property
    def _terms(self) -> list[tuple[Any, Array]]:
        """Matrices of differences, each with its weights by row or by pair of rows."""
        (rows, knots), extent = self.shape, self.extent
        low, high = (np.interp(self._dates, extent.expiries, side) for side in extent.reach)
        outside = np.clip(np.maximum(low - self.knots, self.knots - high) / _MARGIN, 0, 1)
        unparted = np.diff(self.owners)[:, None] == 0
        tension = np.interp(outside[:, 1:] + outside[:, :-1], (0, 2), _TENSION)
        steadiness = np.interp(outside[1:] + outside[:-1] + 2 * unparted, (0, 2), _STEADINESS)
        each, changes, same = np.eye(rows), np.diff(np.eye(rows), axis=0), np.eye(knots)
        centre = same[[np.abs(self.knots).argmin()]]
        terms = (
            (each, np.diff(same, 2, axis=0), np.full((rows, knots - 2), SPACING**-3)),
            (each, np.diff(same, axis=0), tension / SPACING),
            (changes, same - centre, steadiness * SPACING),
            (changes, centre, np.interp(unparted, (0, 1), _LEVELNESS)),
        )
        return [(sparse.kron(a, sparse.csr_array(b), "csr"), w) for a, b, w in terms if len(a)]

    def roughness(self, stiffness: Any) -> Any:
        """The sparse matrix of a quadratic form in the parameters, which is 0 for a constant.

        ``stiffness`` weights it: one number, or one for each row.
        """
        own = np.broadcast_to(stiffness, len(self.times))[:, None]
        shared = np.minimum(own[1:], own[:-1])
        return sum(
            d.T
            @ d.multiply((weights * (own if len(weights) == len(own) else shared)).reshape(-1, 1))
            for d, weights in self._terms
        )


class Sampling:
    """A sheet at the steps and nodes of a chain."""

    def __init__(self, sheet: Sheet, chain: Chain) -> None:
        self._sheet, self._chain = sheet, chain
        place = np.interp(chain.middles, sheet.times, np.arange(len(sheet.times)))
        self._rows = np.floor(place).astype(int), np.ceil(place).astype(int)
        self._share = (place % 1)[:, None]
        self._entries: list[tuple[Any, Array]] = []
        spots = sheet._spots
        cell, self._weight = np.divmod(np.interp(chain.spots, spots, np.arange(len(spots))), 1)
        self._cells = [cell.astype(int) + (len(spots) + 1) * row[:, None] for row in self._rows]

    def _parts(self, parameters: Array) -> list[Array]:
        """What the row before each step and the row after it add to the function."""
        rows = self._sheet.rows(parameters)
        values, rises = (
            np.pad(rows, ((0, 0), (0, 1))).ravel(),
            np.pad(np.diff(rows), ((0, 0), (0, 2))),
        )
        return [
            share * (values[cells] + self._weight * rises.ravel()[cells])
            for cells, share in zip(self._cells, (1 - self._share, self._share), strict=True)
        ]

    def values(self, parameters: Array) -> Array:
        """The function, just as its table gives it."""
        earlier, later = self._parts(parameters)
        return earlier + later

    def dependence(self, parameters: Array) -> Dependence:
        """The derivatives of the logarithm of its square."""
        if not self._entries:
            self._entries = [self._sheet._entries(rows, self._chain.spots) for rows in self._rows]
        parts, (columns, weights) = self._parts(parameters), zip(*self._entries, strict=True)
        shares = [(2 * part / sum(parts))[..., None] for part in parts]
        slopes = [share * weight for share, weight in zip(shares, weights, strict=True)]
        return Dependence(np.concatenate(columns, -1), np.concatenate(slopes, -1), len(parameters))
