"""The options at which a model is compared with a surface's quotes.

A model's smile is smooth, so a long chain need not be priced at every quote. The search takes a
sample, in which each option stands for the quotes around it. The final errors are priced at every
expiry, and interpolated between strikes that lie close together.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from ...common.arrays import Array, Flags, Indices
from ..market.black_scholes import implied_deviation, vanilla, vega
from ..market.quotes import REMOTE_DISTANCE
from ..market.surface_fit import SurfaceFit
from ..models.base import AssetModel
from ..models.forwards import discounts_and_forwards

# Up to so many quotes are all priced. More are thinned.
_MOST_UNTHINNED = 200

# The search's sample has an option for each such step in moneyness, which leaves about ten a smile.
_SEARCH_SPACING = 0.4

# It has a smile for each such step in the logarithm of the maturity.
_SEARCH_LOG_TIME_SPACING = 0.5

# Its options lie within so many standard deviations of the money. The rest have next to no weight.
_SEARCH_DISTANCE = 3.5

# The final errors are priced at this spacing in moneyness, at which a spline is good to about 1 bp.
_REPORT_SPACING = 0.15

# A quote that is further than this from the surface is likely stale, and counts as only so far.
_TRUSTED_GAP = 0.001

# Far from the money a price's error may pass the price, which then has no volatility. So prices are
# compared after adding the value of an option so many standard deviations away.
_CUSHION_DEVIATIONS = 2.5


class Options(NamedTuple):
    """Options out of the money, in order of expiry. Their prices are undiscounted."""

    maturities: Array
    strikes: Array
    forwards: Array
    discounts: Array
    market_vols: Array
    leeway: Array
    """How many times larger an error in volatility may be than near the money."""

    @property
    def calls(self) -> Flags:
        """Which options are calls."""
        return self.strikes > self.forwards

    def vols(self, prices: Array) -> Array:
        """The implied volatilities of some prices."""
        deviations = implied_deviation(2 * self.calls - 1, self.forwards, self.strikes, prices)
        return deviations / np.sqrt(self.maturities)

    def cushioned_vols(self, prices: Array | None = None) -> Array:
        """The implied volatilities of prices, by default the market's, that are raised a little.

        Near the money a change in these is a change in the volatility. Far out it fades to 0.
        """
        deviations = self.market_vols * np.sqrt(self.maturities)
        if prices is None:
            prices = vanilla(2 * self.calls - 1, self.forwards, self.strikes, deviations)
        far = vanilla(1, 1, np.exp(_CUSHION_DEVIATIONS * deviations), deviations)
        cushion = far * np.minimum(self.forwards, self.strikes)
        return self.vols(np.maximum(prices, -cushion / 2) + cushion)

    def price_units(self) -> Array:
        """The error in each price that counts as much as one of 1 in volatility near the money."""
        root_times = np.sqrt(self.maturities)
        deviations = self.cushioned_vols() * root_times
        return self.leeway * vega(self.forwards, self.strikes, deviations) * root_times


class QuoteSample:
    """Chooses among a surface's quotes, for a model with the surface's forwards."""

    def __init__(self, market: SurfaceFit, model: AssetModel) -> None:
        self._market, quotes = market, market.quotes
        expiries, self._expiry = np.unique(quotes.maturities, return_inverse=True)
        discounts, forwards, _ = discounts_and_forwards(model, model.spot, expiries.tolist())
        trusted = _TRUSTED_GAP * market.leeway
        self._all = Options(
            quotes.maturities,
            quotes.strikes,
            forwards[self._expiry],
            discounts[self._expiry],
            quotes.vols.clip(market.vols - trusted, market.vols + trusted),
            market.leeway,
        )
        self._moneyness = market.scales.moneyness(quotes.maturities, quotes.strikes)

    def options(self, chosen: Indices) -> Options:
        """The options of some quotes."""
        return Options(*(column[chosen] for column in self._all))

    def _within(self, distance: float) -> Indices:
        """The quotes within some standard deviations of the money, or else the nearest."""
        distances = self._market.distances
        return np.flatnonzero(distances <= max(distance, distances.min()))

    def for_search(self, dates: Sequence[float]) -> tuple[Indices, Array]:
        """A sample that has expiries between all ``dates``, and weights that add up to 1."""
        times, weights = self._all.maturities, self._all.leeway**-2
        near = self._within(_SEARCH_DISTANCE)
        cell = np.arange(len(near))
        if len(near) > _MOST_UNTHINNED:
            places = [
                np.searchsorted(dates, times),
                np.log(times) // _SEARCH_LOG_TIME_SPACING,
                np.round(self._moneyness / _SEARCH_SPACING),
            ]
            cell = np.unique(np.array(places)[:, near], axis=1, return_inverse=True)[1]
        # A cell takes its most quoted expiry, as its neighbours will, and there its middle quote.
        off_centre = np.abs((self._moneyness / _SEARCH_SPACING + 0.5) % 1 - 0.5)
        counts = np.bincount(self._expiry)[self._expiry]
        ranked = np.lexsort((off_centre[near], times[near], -counts[near], cell))
        chosen = np.sort(ranked[np.unique(cell[ranked], return_index=True)[1]])
        totals = np.bincount(cell, weights[near])[cell[chosen]]
        return near[chosen], totals / totals.sum()

    def for_report(self) -> Indices:
        """The quotes from whose volatilities `interpolated` gives those of all."""
        near = self._within(REMOTE_DISTANCE)
        if len(near) <= _MOST_UNTHINNED:
            return near
        expiry, step = self._expiry[near], self._moneyness[near] // _REPORT_SPACING
        last_of_expiry = np.append(np.diff(expiry) > 0, True)
        first_of_step = np.roll(last_of_expiry, 1) | (np.diff(step, prepend=np.nan) != 0)
        return near[first_of_step | last_of_expiry]

    def interpolated(self, chosen: Indices, vols: Array) -> Array:
        """A volatility for each quote from those of some. Beyond these it is NaN."""
        result = np.full(len(self._expiry), np.nan)
        for expiry in np.unique(self._expiry[chosen]):
            own, known = self._expiry == expiry, self._expiry[chosen] == expiry
            nodes, first = np.unique(self._moneyness[chosen[known]], return_index=True)
            if len(nodes) > 1:
                spline = CubicSpline(nodes, vols[known][first], extrapolate=False)
                result[own] = spline(self._moneyness[own])
            else:
                result[own & (self._moneyness == nodes[0])] = vols[known][0]
        return result
