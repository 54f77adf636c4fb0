"""The scales of a surface: how wide its smile is at each expiry, and how fast that changes.

They are read off the quotes before any fit. The spline of the local volatility and the grids of
Dupire's equation are then laid out in these scales, so that one set of constants suits every
market and maturity.
"""

import math
from functools import cached_property
from itertools import pairwise

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ...common.arrays import Array
from .carry import Carry
from .quotes import REMOTE_DISTANCE, Quotes

# The forward variance is taken to be at least this share of the mean variance so far, so that the
# scales grow with time even where the quotes have calendar arbitrage.
_LEAST_FORWARD_VARIANCE = 0.25

# No market lists more expiries than this, so more mean that the quotes are scattered over time.
_MOST_LISTED_EXPIRIES = 70

# Of scattered maturities only so many end a period, which bounds the count of parameters.
_SCATTERED_PERIODS = 20

# A smile's shape changes with the logarithm of time, so a period is cut if its end is more than
# this multiple of its start.
_MOST_END_OVER_START = 2.6

# Periods that end within so many years are spared, or the first one would be cut for ever.
_SHORT_MATURITY = 0.12

# The first period is cut at its end over this number, which leaves a second that needs no cut.
_FIRST_CUT = 2.5

# A period is cut if it lasts this many times as long as a neighbour. Otherwise its row of the
# spline, being interpolated linearly, would govern most of that neighbour.
_MOST_LENGTH_RATIO = 6.0

# A row of the spline stands still while the forward moves. So a period is cut if the forward moves
# by more than so many standard deviations in it.
_MOST_DRIFT = 0.5

# The drift cuts no period shorter than this share of its end, which bounds the count of periods.
_SHORTEST_DRIFT_PERIOD = 1 / 8

# A forward volatility that changes by more than this factor from one period to the next marks an
# event, such as an announcement of earnings.
_EVENT_VOL_RATIO = 1.5

# At an event the local volatility changes within this share of the shorter of the two periods.
_EVENT_RAMP = 0.1


@attrs.frozen(eq=False, slots=False)
class SurfaceScales:
    """The width of a surface at each expiry, and the periods into which its time is cut.

    Spots are measured by the *moneyness* ``asinh(log(spot / forward) / deviation)``, where the
    deviation is the standard deviation of the log spot at that time.
    """

    carry: Carry
    expiries: Array
    variances: Array
    """The variance of the log spot at each expiry, from the volatility at the money."""
    quoted_range: Array
    """The moneyness of the lowest and of the highest quote, of shape ``(2, expiries)``."""

    @classmethod
    def of(cls, quotes: Quotes, carry: Carry) -> "SurfaceScales":
        """The scales that some quotes show."""
        expiries, distances = quotes.expiries, quotes.distances(carry)
        variances: list[float] = []
        ranges = []
        for i, (t, forward) in enumerate(zip(expiries, carry.forwards(expiries), strict=True)):
            own = quotes.maturities == t
            logs = np.log(quotes.strikes[own] / forward)
            # The median of the three nearest the money is not led astray by one bad quote.
            nearest = np.argsort(np.abs(logs), kind="stable")[:3]
            variance = np.median(quotes.vols[own][nearest]) ** 2 * t
            if variances:
                least_growth = _LEAST_FORWARD_VARIANCE * (t / expiries[i - 1] - 1)
                variance = max(variance, variances[-1] * (1 + least_growth))
            variances.append(variance)
            logs = np.append(logs[distances[own] < REMOTE_DISTANCE], 0)
            ranges.append(np.arcsinh(np.array([logs.min(), logs.max()]) / np.sqrt(variance)))
        return cls(carry, expiries, np.array(variances), np.transpose(ranges))

    def deviations(self, times: ArrayLike) -> Array:
        """The standard deviation of the log spot at any times."""
        at = np.asarray(times, dtype=float)
        return np.sqrt(at * np.interp(at, self.expiries, self.variances / self.expiries))

    def moneyness(self, times: ArrayLike, spots: Array) -> Array:
        """The moneyness of some spots."""
        return np.arcsinh(np.log(spots / self.carry.forwards(times)) / self.deviations(times))

    def spots(self, times: ArrayLike, moneyness: Array) -> Array:
        """The spots that have some moneyness."""
        return self.carry.forwards(times) * np.exp(self.deviations(times) * np.sinh(moneyness))

    def quoted_logs(self) -> Array:
        """`quoted_range` as ``log(strike / forward)``."""
        return np.sinh(self.quoted_range) * np.sqrt(self.variances)

    def quoted_range_at(self, times: Array | float) -> tuple[Array, Array]:
        """`quoted_range`, interpolated to any times."""
        low, high = (np.interp(times, self.expiries, side) for side in self.quoted_range)
        return np.asarray(low), np.asarray(high)

    @property
    def _scattered(self) -> bool:
        return len(self.expiries) > _MOST_LISTED_EXPIRIES

    @cached_property
    def period_ends(self) -> Array:
        """The expiries, and more dates that cut the time into periods of gentle change."""
        count = _SCATTERED_PERIODS if self._scattered else len(self.expiries)
        kept = np.linspace(0, len(self.expiries) - 1, count).round().astype(int)
        ends = [0.0, *self.expiries[kept].tolist()]
        while True:
            lengths = np.pad(np.diff(ends), 1, constant_values=np.inf)
            neighbours = np.minimum(lengths[:-2], lengths[2:])
            periods = zip(pairwise(ends), neighbours, strict=True)
            cuts = [self._cut(start, end, neighbour) for (start, end), neighbour in periods]
            if not any(cuts):
                return np.array(ends[1:])
            ends = sorted([*ends, *filter(None, cuts)])

    def _cut(self, start: float, end: float, neighbour: float) -> float | None:
        """Where to cut a period, if anywhere, given the length of its shorter neighbour."""
        if end > max(_MOST_END_OVER_START * start, _SHORT_MATURITY):
            return math.sqrt(start * end) if start else end / _FIRST_CUT
        length = end - start
        first_unit, last_unit = self.carry.units([start, end])
        drift = abs(math.log(last_unit / first_unit)) / self.deviations(end)
        drifts_far = drift > _MOST_DRIFT and length > _SHORTEST_DRIFT_PERIOD * end
        dwarfs_neighbour = start > 0 and length > max(_MOST_LENGTH_RATIO * neighbour, end / 2)
        return (start + end) / 2 if drifts_far or dwarfs_neighbour else None

    @cached_property
    def row_times(self) -> Array:
        """The times of the spline's rows: the middle of each period, and both sides of an event."""
        ends = np.append(0, self.period_ends)
        lengths = np.diff(ends)
        middles = ends[1:] - lengths / 2
        if self._scattered:  # the forward variances between such maturities are mostly noise
            return middles
        variances = np.interp(ends, np.append(0, self.expiries), np.append(0, self.variances))
        log_forward_vols = np.log(np.diff(variances) / lengths) / 2
        events = np.abs(np.diff(log_forward_vols)) > np.log(_EVENT_VOL_RATIO)
        dates = ends[1:-1][events]
        half_ramps = _EVENT_RAMP / 2 * np.minimum(lengths[:-1], lengths[1:])[events]
        return np.sort(np.concatenate([middles, dates - half_ramps, dates + half_ramps]))
