"""Read a market's quotes in whatever layout they come, and say how much each of them counts."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...common import validation as check
from ...common.arrays import Array, Flags, Indices
from ...common.parameters import Parameter
from .carry import Carry
from .curves import Curve, ImpliedCurve
from .units import check_typical_vol

#: The distance of the 10-delta strikes from the money, in standard deviations. The quotes between
#: them are the core of a smile, and those beyond are its wings.
CORE_DISTANCE = 1.2816

#: An option that is more standard deviations than this from the money is worth nothing.
REMOTE_DISTANCE = 6.0

#: A quote without a spread is missed if the surface is further from it than this, from 10 to 90
#: delta. Quotes are often rounded to so much.
ALLOWED_ERROR = 0.001

# A distance counts as no more than this, so that the exponential in `leeway` cannot overflow.
_LARGEST_DISTANCE = 20.0

# Maturities closer than this many years, which is half a minute, are one expiry.
_SAME_TIME = 1e-6

# Repeated forwards or discount factors of one expiry may differ by this share, from rounding.
_SAME_FORWARD = 1e-4

# Forwards or discount factors that imply a larger yearly rate than this are in a wrong unit.
_IMPOSSIBLE_RATE = 1.0

# A huge rate is accepted if less than this accrues, as when a dividend precedes a short expiry.
_IMPOSSIBLE_ACCRUAL = 0.5

# Bids or asks that are typically this many times the volatilities, or less than its inverse, are in
# another unit.
_IMPOSSIBLE_SIDE_RATIO = 4.0

# Where a surface that is given as a function is sampled, in standard deviations from the forward:
# from -3.6 to 2.9, and most densely at the money.
_SAMPLED_DEVIATIONS = np.sinh(np.linspace(-2.0, 1.8, 27))


class Quotes(NamedTuple):
    """The usable quotes, in order of maturity and then of strike. Bids and asks may be NaN."""

    maturities: Array
    strikes: Array
    vols: Array
    bid: Array
    ask: Array
    positions: Indices
    """The flat index of each quote in the ``vols`` that the user gave."""
    shape: tuple[int, ...]
    """The shape of the ``vols`` that the user gave."""

    @property
    def expiries(self) -> Array:
        """The different maturities, in order."""
        return np.unique(self.maturities)

    def at_expiry(self, expiry: float | None) -> Flags:
        """Which quotes have an expiry. None stands for all expiries."""
        if expiry is None:
            return np.ones(len(self.maturities), dtype=bool)
        return self.maturities == expiry

    def means_by_expiry(self, values: Array, weights: Array) -> Array:
        """For each expiry, the weighted mean of its quotes' values."""
        expiry = np.searchsorted(self.expiries, self.maturities)
        return np.bincount(expiry, values * weights) / np.bincount(expiry, weights)

    def shifted(self, shifts: Array) -> "Quotes":
        """The quotes with their volatilities, bids and asks raised."""
        return self._replace(vols=self.vols + shifts, bid=self.bid + shifts, ask=self.ask + shifts)

    def as_given(self, values: Array) -> Array:
        """A value for each quote, laid out as the user gave the quotes, with NaN in the gaps."""
        result = np.full(self.shape, np.nan)
        result.flat[self.positions] = values
        return result

    def distances(self, carry: Carry) -> Array:
        """How many standard deviations each quote is from the money."""
        return distances(carry, self.maturities, self.strikes, self.vols)


def distances(carry: Carry, maturities: Array, strikes: Array, vols: Array) -> Array:
    """How many standard deviations options are from the money: Black and Scholes's ``|d1|``."""
    expiries, expiry = np.unique(maturities, return_inverse=True)
    deviations = vols * np.sqrt(maturities)
    return np.abs(np.log(carry.forwards(expiries)[expiry] / strikes) / deviations + deviations / 2)


def leeway(distances: Array) -> Array:
    """How many times larger an error in volatility may be than in the core of the smile.

    In a wing it is ``(vega at 10 delta / vega) ** (2/3)``. The power 0 would ask for equal errors
    in volatility, and the power 1 for equal errors in price.
    """
    squares = distances.clip(max=_LARGEST_DISTANCE) ** 2
    return np.exp(np.maximum(squares - CORE_DISTANCE**2, 0) / 3)


def read_quotes(
    maturities: ArrayLike,
    strikes: ArrayLike,
    vols: ArrayLike,
    bid: ArrayLike | None,
    ask: ArrayLike | None,
) -> Quotes:
    """Check quotes and sort them. A gap, a volatility of 0 and an expired quote drop out."""
    given = np.atleast_1d(with_gaps("vols", vols, minimum=0))
    check_typical_vol("vols", given)
    times, levels = _laid_out(maturities, strikes, given.shape)
    bids, asks = _spreads(bid, ask, given)
    mids = given.ravel()

    usable = np.flatnonzero((mids > 0) & (times > 0) & (levels > 0))
    if not len(usable):
        raise ValueError("vols must have a quote above 0, with a strike and a maturity after 0")
    expiries = expiries_of(times[usable])
    times[usable] = expiries[np.searchsorted(expiries, times[usable], side="right") - 1]
    kept = usable[np.lexsort((mids[usable], levels[usable], times[usable]))]
    return Quotes(times[kept], levels[kept], mids[kept], bids[kept], asks[kept], kept, given.shape)


def expiries_of(maturities: ArrayLike) -> Array:
    """The different maturities after today."""
    times = with_gaps("maturities", maturities, minimum=0)
    times = np.unique(times[times > 0])
    if not len(times):
        raise ValueError("maturities must have an entry after 0")
    return times[np.diff(times, prepend=-1) > _SAME_TIME]


def with_gaps(name: str, value: ArrayLike, **limits: float) -> Array:
    """An array of floats within the limits, with NaN wherever NaN, None or a mask marks a gap."""
    if hasattr(value, "isna"):  # pandas, whose own mark for a gap is no number
        value = np.where(np.asarray(value.isna()), np.nan, np.asarray(value, dtype=object))
    elif isinstance(value, np.ma.MaskedArray):
        value = np.where(np.ma.getmaskarray(value), np.nan, value.data.astype(object))
    try:
        given = np.asarray(value)
    except ValueError:
        raise ValueError(
            f"{name} has rows of different lengths; give one flat entry a quote, or pad with NaN"
        ) from None
    known = np.ones(given.shape, dtype=bool)
    if given.dtype.kind in "fO":
        known &= np.not_equal(given, np.array(None)) & (given == given)  # NaN differs from itself
    result = np.full(given.shape, np.nan)
    result[known] = check.array(name, given[known], **limits)
    return result


def _laid_out(
    maturities: ArrayLike, strikes: ArrayLike, shape: tuple[int, ...]
) -> tuple[Array, Array]:
    """The maturity and the strike of each entry of ``vols``, which has this shape; flattened."""
    times = with_gaps("maturities", maturities, minimum=0)
    levels = with_gaps("strikes", strikes, above=0)
    by_row = times[:, None] if len(shape) == 2 and times.ndim == 1 else times
    try:
        return np.broadcast_to(by_row, shape).flatten(), np.broadcast_to(levels, shape).flatten()
    except ValueError:
        hint = "; transpose vols" if shape == (levels.size, times.size) else ""
        raise ValueError(
            f"maturities has the shape {times.shape}, strikes {levels.shape} and vols {shape}; "
            "give one entry a quote in each, or vols as a table with a row for each maturity and "
            f"a column for each strike{hint}"
        ) from None


def _spreads(bid: ArrayLike | None, ask: ArrayLike | None, vols: Array) -> tuple[Array, Array]:
    """The bid and the ask of each entry of ``vols``, flattened, and NaN where they are unknown."""
    bids, asks = _side("bid", bid, vols), _side("ask", ask, vols)
    if np.sum(bids > asks) > np.sum(bids <= asks):
        raise ValueError("bid must be at most ask, but most bids are above; are the two swapped?")
    # A crossed quote says nothing of its spread, and nor does an ask of 0.
    unknown = (bids > asks) | (asks == 0)
    return np.where(unknown, np.nan, bids), np.where(unknown, np.nan, asks)


def _side(name: str, value: ArrayLike | None, vols: Array) -> Array:
    """The bids or the asks, flattened, and checked against the volatilities."""
    if value is None:
        return np.full(vols.size, np.nan)
    side = with_gaps(name, value, minimum=0)
    if side.squeeze().shape != vols.squeeze().shape:
        raise ValueError(f"{name} must have the shape of vols, {vols.shape}, got {side.shape}")
    side, mids = side.ravel(), vols.ravel()
    both = (side > 0) & (mids > 0)
    ratio = np.median(side[both] / mids[both]) if both.any() else 1.0
    if not 1 / _IMPOSSIBLE_SIDE_RATIO < ratio < _IMPOSSIBLE_SIDE_RATIO:
        raise ValueError(
            f"{name} must be volatilities like vols, not percentages or prices, but is about "
            f"{ratio:.3g} times as large"
        )
    return side


def sampled(
    function: Callable[[float, float], float],
    maturities: ArrayLike,
    strikes: ArrayLike | None,
    carry: Carry,
) -> tuple[Array, Array, Array]:
    """The maturities, strikes and volatilities of a table that stands for a function of the two."""
    times = expiries_of(maturities)

    def vols_at(levels: Array) -> Array:
        rows = zip(times.tolist(), levels.tolist(), strict=True)
        values = [[function(t, strike) for strike in row] for t, row in rows]
        return with_gaps("vols", values, minimum=0).reshape(levels.shape)

    if strikes is None:
        forwards = carry.forwards(times)[:, None]
        at_the_money = check.array("vols at the forward", vols_at(forwards))
        check_typical_vol("vols", at_the_money)
        levels = forwards * np.exp(at_the_money * np.sqrt(times)[:, None] * _SAMPLED_DEVIATIONS)
    else:
        levels = np.tile(np.unique(check.array("strikes", strikes, above=0)), (len(times), 1))
    return times, levels, vols_at(levels)


def rate_and_yield(
    spot: float,
    maturities: ArrayLike,
    rate: Parameter,
    dividend_yield: Parameter,
    dividends: Sequence[tuple[float, float]],
    discounts: ArrayLike | None,
    forwards: ArrayLike | None,
) -> tuple[Parameter, Parameter]:
    """The rate and the yield, implied by discount factors and forwards where those are given."""
    expiries = expiries_of(maturities)
    if discounts is not None:
        if rate:
            raise ValueError("give rate or discounts, not both")
        factors = _by_expiry("discounts", discounts, maturities)
        rate = _implied_curve("discounts", expiries, factors)
    if forwards is not None:
        if dividend_yield or dividends:
            raise ValueError("give forwards, or dividend_yield and dividends, not both")
        without_yield = Carry(spot, rate, 0.0, (), expiries[-1]).forwards(expiries)
        factors = _by_expiry("forwards", forwards, maturities) / without_yield
        dividend_yield = _implied_curve("forwards", expiries, factors)
    return rate, dividend_yield


def _by_expiry(name: str, values: ArrayLike, maturities: ArrayLike) -> Array:
    """A value for each expiry, from values that are given for each quote or for each expiry."""
    given, times = with_gaps(name, values, above=0), with_gaps("maturities", maturities)
    expiries = expiries_of(maturities)
    if given.ndim and given.size != times.size:
        if given.size != len(expiries):
            raise ValueError(
                f"{name} must have one entry for each of maturities or for each of "
                f"{len(expiries)} expiries, got {given.size}"
            )
        times = expiries
    given, times = np.broadcast_arrays(given.ravel(), times.ravel())
    found = []
    for t in expiries.tolist():
        own = given[(np.abs(times - t) <= _SAME_TIME) & np.isfinite(given)]
        if not len(own) or np.ptp(own) > _SAME_FORWARD * own[0]:
            raise ValueError(f"{name} must have one value at maturity {t:g}, got {check.show(own)}")
        found.append(own.mean())
    return np.array(found)


def _implied_curve(name: str, expiries: Array, factors: Array) -> Curve:
    """The rate that has these discount factors."""
    accruals = -np.log(factors)
    rates = accruals / expiries
    if np.abs(rates).max() > _IMPOSSIBLE_RATE and np.abs(accruals).max() > _IMPOSSIBLE_ACCRUAL:
        raise ValueError(
            f"{name} implies a yearly rate of {rates[np.abs(rates).argmax()]:.0%}; forwards are in "
            "the currency of the spot, and discount factors are near 1"
        )
    return ImpliedCurve.from_zero_rates(expiries, rates)
