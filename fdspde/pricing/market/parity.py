"""Find the rate, the yield and the spot that a chain's own prices imply.

By put-call parity, ``call - put = discount * (forward - strike)`` for European options. So a line
through the differences at one expiry has the discount factor as its slope, and the forward as its
root. The fits are robust, because a third of a real chain's pairs may be stale.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import attrs
import numpy as np

from ...common.arrays import Array, Indices
from ...common.parameters import Parameter
from .carry import Carry, Market, discount_factors
from .chain_rows import Rows
from .curves import Curve, ImpliedCurve
from .units import PLAUSIBLE_RATE

# Parity uses the pairs whose cheaper option is worth at least this share of the other. They are
# within two standard deviations of the money, and stale quotes are mostly further out.
_LEAST_PRICE_RATIO = 0.003

# So many pairs an expiry are enough, and bound the quadratic cost of a repeated median.
_MOST_PAIRS = 200

# However far they are from the money, an expiry's nearest so many pairs are used.
_LEAST_PAIRS = 4

# Options in the money go stale first, and may be most of the pairs. So a fit may also start from
# this share of the pairs, those nearest the money, and take the size of their residuals as normal.
_CORE_SHARE = 0.4

# A mid is taken to be off by at least this share of half its spread, even if all lie on one line.
_LEAST_NOISE = 0.1

# No price is taken to be better than this share of its strike, which keeps weights finite.
_PRECISION = 1e-9

# Tukey's biweight ignores a residual beyond so many median residuals: 4.7 standard deviations.
_OUTLIER_RESIDUAL = 7.0

# A robust fit is reweighted so many times, after which its weights hardly change.
_REWEIGHTINGS = 4

# The standard deviation of the change in the instantaneous rate over one year of maturity.
_RATE_DRIFT = 0.01

# Without evidence, the first rate is taken to be 0 with this standard deviation.
_RATE_RANGE = 0.1

# A slope that is this factor away from any plausible discount factor shows a wrong unit.
_IMPOSSIBLE_SLOPE_RATIO = 3.0

# The yield that leads from the first forward back to the spot is the typical one over the next so
# many years, and over at least two gaps between expiries, since one may hold a dividend.
_YIELD_PERIOD = 0.25

# A spot may be this share away from the options' own, which are quoted at another instant.
_SPOT_NOISE = 0.001

# The yield before the first expiry may differ by so much from the yield after it.
_YIELD_CHANGE = 0.1

# The yield is corrected for cash dividends at most so many times. Each correction multiplies its
# error by their share of the spot.
_DIVIDEND_ITERATIONS = 20


@attrs.frozen(eq=False)
class Pairs:
    """Calls and puts of the same maturities and strikes, in order of those."""

    calls: Rows
    puts: Rows
    half_spreads: Array
    """How far each call less its put may be from its true value."""

    @classmethod
    def of(cls, rows: Rows) -> "Pairs":
        """All pairs in a chain. Of repeated quotes, the one with the narrowest spread is used."""
        keys = np.stack([rows.maturities, rows.strikes, rows.signs])
        single = rows[np.append(True, np.diff(keys).any(axis=0))]
        (first,) = np.nonzero((np.diff(single.maturities) == 0) & (np.diff(single.strikes) == 0))
        calls, puts = single[first + 1], single[first]
        return cls(calls, puts, calls.half_spreads + puts.half_spreads + _PRECISION * puts.strikes)

    def __getitem__(self, index: Indices) -> "Pairs":
        return Pairs(self.calls[index], self.puts[index], self.half_spreads[index])

    def __len__(self) -> int:
        return len(self.calls)

    @property
    def expiries(self) -> Array:
        """The different maturities, in order."""
        return np.unique(self.calls.maturities)

    @property
    def differences(self) -> Array:
        """Each call less its put."""
        return self.calls.mids - self.puts.mids

    def gaps(self, carry: Carry) -> Array:
        """Each call less its put, less what parity makes that in a market."""
        forwards, discounts = self.calls.forwards_and_discounts(carry)
        return self.differences - discounts * (forwards - self.calls.strikes)

    def by_expiry(self) -> list[Indices]:
        """The indices of each expiry's pairs."""
        return [np.flatnonzero(self.calls.maturities == t) for t in self.expiries]

    @property
    def price_ratios(self) -> Array:
        """The cheaper option's price over the other's, which is 1 at the money."""
        calls, puts = self.calls.mids, self.puts.mids
        return np.minimum(calls, puts) / np.maximum(calls, puts)

    @property
    def core(self) -> Indices:
        """The indices of the pairs that are nearest the money, among those of one expiry."""
        count = max(round(_CORE_SHARE * len(self)), _LEAST_PAIRS)
        return np.argsort(-self.price_ratios, kind="stable")[:count]

    def near_the_money(self) -> "Pairs":
        """The pairs from which to find the market."""
        ratios = self.price_ratios
        near = [
            own[ratios[own] >= min(_LEAST_PRICE_RATIO, np.sort(ratios[own])[-_LEAST_PAIRS:][0])]
            for own in self.by_expiry()
        ]
        return self[np.concatenate(near)].thinned(_MOST_PAIRS)

    def thinned(self, most: int) -> "Pairs":
        """At most so many pairs of each expiry, evenly spread."""
        kept = [
            own[np.linspace(0, len(own) - 1, min(len(own), most)).round().astype(int)]
            for own in self.by_expiry()
        ]
        return self[np.concatenate(kept)]

    def scaled(self, of_calls: Array, of_puts: Array) -> "Pairs":
        """The pairs with their prices multiplied."""
        return Pairs(self.calls.scaled(of_calls), self.puts.scaled(of_puts), self.half_spreads)


class ImpliedRate(NamedTuple):
    """The interest rate that parity gives."""

    curve: Curve
    error: float
    """The standard error of its mean up to the last expiry."""
    misfit: float
    """The typical distance of the pairs from their lines, in the currency of the prices.

    It is infinite if the pairs are American and their European prices did not settle.
    """


def _robust_fit(
    pairs: Pairs, design: Array, values: Array, start: Callable[[Indices], Array]
) -> tuple[Array, Array]:
    """Regress a value for each pair of one expiry, with Tukey's biweight.

    ``start`` gives robust coefficients from some of the pairs. It is tried on all and on the core,
    and the fit goes on from the one with the lower Cauchy loss near the money.

    Returns:
        The coefficients, and the inverse of each value's noise, which is 0 for an outlier.
    """
    widths, subsets = pairs.half_spreads, (np.arange(len(pairs)), pairs.core)
    coefficients = min(
        map(start, subsets),
        key=lambda found: pairs.price_ratios @ np.log1p(((values - design @ found) / widths) ** 2),
    )
    for _ in range(_REWEIGHTINGS):
        residuals = np.abs(values - design @ coefficients) / widths
        typical = max(min(float(np.median(residuals[some])) for some in subsets), _LEAST_NOISE)
        weights = np.maximum(1 - (residuals / (_OUTLIER_RESIDUAL * typical)) ** 2, 0) / widths
        coefficients = np.linalg.pinv(design * weights[:, None]) @ (values * weights)
    return coefficients, weights / typical


def _repeated_median(x: Array, y: Array) -> Array:
    """The slope and intercept of Siegel's line, which withstands half of the points being wrong."""
    others = (np.arange(1, len(x)) + np.arange(len(x))[:, None]) % len(x)
    slope = np.median(np.median((y[others] - y[:, None]) / (x[others] - x[:, None]), axis=1))
    return np.array([slope, np.median(y - slope * x)])


def _discount(pairs: Pairs) -> tuple[float, float, float]:
    """One expiry's discount factor, its error, and the misfit. One pair has an infinite error."""
    if len(pairs) < 2:
        return 1.0, np.inf, 0.0
    gains, differences = pairs.calls.strikes.mean() - pairs.calls.strikes, pairs.differences
    design = np.stack([gains, np.ones(len(gains))], axis=1)
    line, precisions = _robust_fit(
        pairs, design, differences, lambda some: _repeated_median(gains[some], differences[some])
    )
    centred = gains - np.average(gains, weights=precisions**2)
    # Quotes go stale together, so the error does not fall with their count.
    precision = np.sqrt(np.mean((centred * precisions) ** 2))
    misfit = np.abs(differences - design @ line)[precisions > 0].mean()
    return line[0], 1 / precision if precision else np.inf, misfit


def implied_rate(pairs: Pairs) -> ImpliedRate:
    """The smoothest rate that the slopes allow.

    A short expiry's slope says next to nothing about the rate. So the instantaneous rate is taken
    to be a random walk in the maturity, and this is its mean given each slope with its error.
    """
    fits = [_discount(pairs[own]) for own in pairs.by_expiry()]
    times, (discounts, errors, misfits) = pairs.expiries, np.transpose(fits)
    _refuse_slopes(discounts[np.isfinite(errors)], times[np.isfinite(errors)])
    errors[discounts <= 0] = np.inf
    accruals = -np.log(np.where(discounts > 0, discounts, 1))

    lengths, count = np.diff(times, prepend=0), len(times)
    accrue = np.tril(np.ones((count, count))) * lengths
    deviations = np.append(_RATE_RANGE, _RATE_DRIFT * np.sqrt(np.diff(times - lengths / 2)))
    prior = (np.eye(count) - np.eye(count, k=-1)) / deviations[:, None]
    weights = precisions = np.exp(-accruals) / errors
    for _ in range(_REWEIGHTINGS):  # by Cauchy's loss, since a whole expiry may be stale
        solver = np.linalg.pinv(np.vstack([accrue * weights[:, None], prior]))
        rates = solver[:, :count] @ (accruals * weights)
        weights = precisions / np.hypot(1, (accrue @ rates - accruals) * precisions)
    error = float(np.linalg.norm(lengths @ solver) / times[-1])
    return ImpliedRate(ImpliedCurve(times, rates), error, misfits.mean())


def _refuse_slopes(discounts: Array, times: Array) -> None:
    """Refuse a chain whose typical slope is no discount factor."""
    if not len(times):
        return
    slope = np.median(discounts)
    if slope < 0:
        raise ValueError(
            "call less put must fall with the strike, but rises; are the kinds the wrong way round?"
        )
    least = np.exp(-PLAUSIBLE_RATE * np.median(times)) / _IMPOSSIBLE_SLOPE_RATIO
    if not least < slope < _IMPOSSIBLE_SLOPE_RATIO:
        raise ValueError(
            f"prices must be in the unit of the strikes, but call less put falls by {slope:.3g} "
            "for each unit of strike, where parity has a discount factor"
        )


def _forward(pairs: Pairs, discount: float) -> float:
    """One expiry's forward, given its discount factor."""
    each, design = pairs.calls.strikes + pairs.differences / discount, np.ones((len(pairs), 1))
    (forward,), _ = _robust_fit(
        pairs, design, each, lambda some: np.median(each[some], keepdims=True)
    )
    return forward


def implied_market(
    pairs: Pairs, spot: float | None, rate: Parameter, dividends: Sequence[tuple[float, float]]
) -> Market:
    """The market that has the forwards of parity. It keeps ``spot`` if that suits them."""
    times = pairs.expiries
    discounts = discount_factors(rate, times)
    forwards = np.array(list(map(_forward, (pairs[own] for own in pairs.by_expiry()), discounts)))
    if forwards.min() <= 0:
        raise ValueError(
            f"parity gives no positive forward at maturity {times[forwards.argmin()]:g}; are the "
            "prices in the unit of the strikes?"
        )

    units = forwards  # the forwards that there would be without cash dividends
    for _ in range(_DIVIDEND_ITERATIONS):
        prepaid = units * discounts
        own_spot = _spot(times, prepaid, spot)
        market = Market(own_spot, rate, _yield(times, prepaid / own_spot), dividends)
        if not dividends:
            break
        carry = Carry(*market, times[-1])
        gaps = forwards - carry.forwards(times)
        if np.abs(gaps / forwards).max() < _PRECISION:
            break
        units = units + gaps
    return market


def _spot(times: Array, prepaid: Array, given: float | None) -> float:
    """The given spot if a plausible yield leads from it to the prepaid forwards, or else theirs."""
    first, later = times[0], min(np.searchsorted(times, times[0] + _YIELD_PERIOD), len(times) - 1)
    typical, doubt = 0.0, PLAUSIBLE_RATE
    if times[later] - first >= min(first, _YIELD_PERIOD):  # or the yield between them is noise
        yields = (-np.diff(np.log(prepaid)) / np.diff(times))[: max(later, 2)]
        mean = np.log(prepaid[0] / prepaid[later]) / (times[later] - first)
        # A dividend inflates the mean, and a stale expiry the yields on both of its sides.
        median = sorted(yields, key=abs)[(len(yields) - 1) // 2]
        typical, doubt = min(mean, median, key=abs), _YIELD_CHANGE
    if given is not None:
        paid, (least, most) = np.log(given / prepaid[0]), sorted([0.0, typical])
        if (least - doubt) * first - _SPOT_NOISE <= paid <= (most + doubt) * first + _SPOT_NOISE:
            return given
    return float(prepaid[0] * np.exp(typical * first))


def _yield(times: Array, factors: Array) -> Curve:
    """The yield that has these discount factors, and its own mean after the last of them."""
    yields = -np.log(factors) / times
    return ImpliedCurve.from_zero_rates(np.append(times, 2 * times[-1]), [*yields, yields[-1]])
