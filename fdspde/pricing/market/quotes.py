"""Read quotes as they come, and say how much each counts."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...common import validation as check
from ...common.arrays import Array
from ...common.parameters import Parameter
from .carry import Carry
from .curves import Curve, ImpliedCurve
from .local_vol_table import Extent
from .units import PLAUSIBLE_VOL

# Beyond this a typical volatility is a percentage for sure.
_IMPOSSIBLE_VOL = 5.0

# Maturities beyond this are days or dates.
_IMPOSSIBLE_YEARS = 50

# The whole numbers of years at which markets quote options.
_YEAR_TENORS = (*range(1, 11), 12, *range(15, _IMPOSSIBLE_YEARS + 1, 5))

# Any other whole number of years is plausible in a run of maturities that are at most so far apart.
_YEARLY_STEP = 2

# Among years a 7 is followed by 10 or so. Followed by twice itself or more, it is a week.
_WEEK = 7

# Strikes that span this many deviations, from 25 to 75 delta, confirm that a maturity is in years.
# Were it in days, they would span 26.
_CONFIRMING_SPAN = 1.35

# No surface has all of its strikes more than so many deviations from the forward, as well as more
# than this factor from it.
_REMOTE = 6.0, 1.5

# A range of deltas starts below this one, and ends between 50 delta and 100.
_WING_DELTA = 0.3

# Markets quote deltas in multiples of this.
_DELTA_STEP = 0.05

# A true strike is seldom more deviations from the forward than this, where its delta is 0.1%.
_UNUSUAL_DISTANCE = 3.0

# Strikes whose range is centred on the spot to within this share of it were laid out around it.
_CENTRED = 0.1

# Maturities closer than this many years, which is half a minute, are one.
_SAME_TIME = 1e-6

# Repeated forwards or discount factors of one expiry may differ by this share, from rounding.
_SAME_FORWARD = 1e-4

#: The distance of the 10-delta strikes from the forward, in deviations.
CORE = 1.2816

# Where a surface that is given as a function is sampled, in deviations from the forward.
_SAMPLED = np.sinh(np.linspace(-2.0, 1.8, 27))

# The forward variance that a surface's extent assumes is at least this share of the mean so far.
_LEAST_FORWARD_VARIANCE = 0.25


class Quotes(NamedTuple):
    """The usable quotes, in order of maturity and strike. Bids and asks may be NaN."""

    maturities: Array
    strikes: Array
    vols: Array
    bid: Array
    ask: Array
    places: Any
    """Where each stands among those given, flattened."""
    shape: tuple[int, ...]
    """Of those given."""

    def as_given(self, values: Any, gap: Any = np.nan) -> Array:
        """One value for each usable quote, laid out like the quotes that were given."""
        result = np.full(self.shape, gap)
        result.flat[self.places] = values
        return result

    def distances(self, carry: Carry) -> Array:
        """How many deviations each strike is from the forward, by its Black-Scholes delta."""
        return distances(carry, self.maturities, self.strikes, self.vols)


def distances(carry: Carry, maturities: Array, strikes: Array, vols: Array) -> Array:
    """The size of Black and Scholes's d1."""
    expiries, expiry = np.unique(maturities, return_inverse=True)
    deviations = vols * np.sqrt(maturities)
    return np.abs(np.log(carry.forwards(expiries)[expiry] / strikes) / deviations + deviations / 2)


def leeway(distances: Array) -> Array:
    """How many times larger an error in volatility may be than from 10 to 90 delta.

    It is the fall in vega to the power 2/3: between equal errors in volatility and in price.
    """
    return np.exp(np.maximum(distances.clip(max=20) ** 2 - CORE**2, 0) / 3)


def with_gaps(name: str, value: Any, **limits: float) -> Array:
    """An array of floats within the limits, in which NaN, None or a mask marks a gap."""
    if hasattr(value, "isna"):  # pandas, whose own mark for a gap is no number
        value = np.where(np.asarray(value.isna()), np.nan, np.asarray(value, dtype=object))
    elif np.ma.isMaskedArray(value):
        value = np.where(np.ma.getmaskarray(value), np.nan, value.data.astype(object))
    try:
        given = np.asarray(value)
    except ValueError:
        raise ValueError(
            f"{name} has rows of different lengths; give one flat entry a quote, or pad with NaN"
        ) from None
    gaps = np.equal(given, np.array(None)) | (given != given) if given.dtype.kind in "fO" else False
    result = np.full(given.shape, np.nan)
    known = ~np.broadcast_to(gaps, given.shape)
    result[known] = check.array(name, given[known], **limits)
    return result


def laid_out(maturities: Any, strikes: Any, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """The maturity and the strike of each entry of ``vols``, which has this shape."""
    times, levels = with_gaps("maturities", maturities, minimum=0), with_gaps("strikes", strikes)
    check.array("strikes", levels[np.isfinite(levels)], above=0)
    given = f"maturities has the shape {times.shape}, strikes {levels.shape} and vols {shape}"
    try:
        by_row = times[:, None] if len(shape) == 2 and times.ndim == 1 else times
        return np.broadcast_to(by_row, shape), np.broadcast_to(levels, shape)
    except ValueError:
        turned = "; transpose vols" if shape == (levels.size, times.size) else ""
        raise ValueError(
            f"{given}; give one entry a quote in each, or vols as a table with a row for each "
            f"maturity and a column for each strike{turned}"
        ) from None


def expiries_of(maturities: Any) -> Array:
    """The different maturities after today."""
    times = with_gaps("maturities", maturities, minimum=0)
    times = np.unique(times[times > 0])
    if not len(times):
        raise ValueError("maturities must have an entry after 0")
    return times[np.diff(times, prepend=-1) > _SAME_TIME]


def refuse_dates(expiries: Array) -> None:
    """Refuse maturities that are too large to be years."""
    if expiries[-1] > _IMPOSSIBLE_YEARS:
        raise ValueError(
            f"maturities must be in years from today, but {expiries[-1]:g} looks like days or a "
            "date; write (date - today).days / 365"
        )


def warn_of_days(quotes: Quotes, own_strikes: bool) -> None:
    """Warn of whole maturities that markets do not quote as years.

    ``own_strikes`` says that the user chose the strikes, whose range then shows the unit too.
    """
    expiries, last = np.unique(quotes.maturities), quotes.maturities == quotes.maturities[-1]
    unusual = ~np.isin(expiries, _YEAR_TENORS) & (np.diff(expiries, prepend=0) > _YEARLY_STEP)
    weekly = (expiries[:-1] == _WEEK) & (expiries[1:] >= 2 * _WEEK)
    if np.any(expiries % 1) or not (unusual.any() or weekly.any()):
        return
    deviation = np.median(quotes.vols[last]) * np.sqrt(expiries[-1])
    if not (own_strikes and np.ptp(np.log(quotes.strikes[last])) > _CONFIRMING_SPAN * deviation):
        check.warn(
            f"maturities is in years from today, but {check.show(expiries)} looks like days; "
            "7 days is written 7 / 365"
        )


def curve_through(name: str, values: Any, maturities: Any, base: Callable[[Array], Any]) -> Curve:
    """The rate that makes ``values`` fall from ``base``: one value a quote, or one an expiry."""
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
    rates = -np.log(found / base(expiries)) / expiries
    if np.abs(rates).max() > 1 and np.abs(rates * expiries).max() > 0.5:
        raise ValueError(
            f"{name} implies a yearly rate of {rates[np.abs(rates).argmax()]:.0%}; forwards are in "
            "the currency of the spot, and discount factors are near 1"
        )
    return ImpliedCurve.from_zero_rates(expiries, rates)


def rates_of(
    spot: float,
    maturities: Any,
    rate: Parameter,
    dividend_yield: Parameter,
    dividends: Any,
    discounts: Any,
    forwards: Any,
) -> tuple[Parameter, Parameter]:
    """The rate and the yield, from discount factors and forwards where those are given."""
    if discounts is not None:
        if rate:
            raise ValueError("give rate or discounts, not both")
        rate = curve_through("discounts", discounts, maturities, np.ones_like)
    if forwards is not None:
        if dividend_yield or dividends:
            raise ValueError("give forwards, or dividend_yield and dividends, not both")
        grown = Carry(spot, rate, 0.0, (), expiries_of(maturities)[-1]).units
        dividend_yield = curve_through("forwards", forwards, maturities, grown)
    return rate, dividend_yield


def sampled(
    function: Callable[..., Any], maturities: Any, strikes: Any, carry: Carry
) -> tuple[Array, Array, Array]:
    """The maturities, strikes and volatilities of a table that stands for a function."""

    def vols(levels: Array) -> Array:
        values = [
            [function(t, k) for k in row] for t, row in zip(times, levels.tolist(), strict=True)
        ]
        return with_gaps("vols", values, minimum=0).reshape(levels.shape)

    times = expiries_of(maturities).tolist()
    if strikes is None:
        forwards = carry.forwards(times)[:, None]
        deviations = check.array("vols at the forward", vols(forwards)) * np.sqrt(times)[:, None]
        check_level("vols", deviations[:, 0] / np.sqrt(times))
        levels = forwards * np.exp(deviations * _SAMPLED)
    else:
        levels = np.tile(np.unique(check.array("strikes", strikes, above=0)), (len(times), 1))
    return np.array(times), levels, vols(levels)


def check_level(name: str, vols: Array) -> None:
    """Refuse percentages."""
    known = vols[vols > 0]
    if len(known) and (typical := np.median(known)) > PLAUSIBLE_VOL:
        message = f"{name}={typical:g} looks like a percentage; 20% is written 0.2"
        if typical > _IMPOSSIBLE_VOL:
            raise ValueError(message)
        check.warn(message)


def read(maturities: Any, strikes: Any, vols: Any, bid: Any, ask: Any) -> Quotes:
    """Check quotes and sort them. A gap, a volatility of 0 and an expired quote drop out."""
    mids = np.atleast_1d(with_gaps("vols", vols, minimum=0))
    check_level("vols", mids)
    times, levels = laid_out(maturities, strikes, mids.shape)
    sides = []
    for name, given in (("bid", bid), ("ask", ask)):
        side = np.full(mids.shape, np.nan) if given is None else with_gaps(name, given, minimum=0)
        if side.size != mids.size or side.squeeze().shape != mids.squeeze().shape:
            raise ValueError(f"{name} must have the shape of vols, {mids.shape}, got {side.shape}")
        ratios = (side.ravel() / np.where(mids > 0, mids, np.nan).ravel())[side.ravel() > 0]
        if np.isfinite(ratios).any() and not 0.25 < np.nanmedian(ratios) < 4:
            raise ValueError(
                f"{name} must be volatilities like vols, not percentages or prices, but is about "
                f"{np.nanmedian(ratios):.3g} times as large"
            )
        sides.append(side.ravel())
    if np.sum(sides[0] > sides[1]) > np.sum(sides[0] <= sides[1]):
        raise ValueError("bid must be at most ask, but most bids are above; are the two swapped?")
    # A crossed quote says nothing of its spread, and nor does an ask of 0.
    low, high = np.where((sides[0] > sides[1]) | (sides[1] == 0), np.nan, sides)

    (places,) = np.nonzero(((mids > 0) & (times > 0) & (levels > 0)).ravel())
    if not len(places):
        raise ValueError("vols must have a quote above 0, with a strike and a maturity after 0")
    times, levels = times.ravel()[places], levels.ravel()[places]
    expiries = expiries_of(times)
    times = expiries[np.searchsorted(expiries, times, side="right") - 1]
    order = np.lexsort((mids.ravel()[places], levels, times))
    places = places[order]
    vols, bid, ask = (column.ravel()[places] for column in (mids, low, high))
    return Quotes(times[order], levels[order], vols, bid, ask, places, mids.shape)


def _look_like_deltas(quotes: Quotes, carry: Carry) -> bool:
    """Whether the strikes have the range of deltas, or of deltas in percent, and suit no smile.

    Round numbers that are symmetric about 50 delta need less evidence against them than others.
    """
    strikes, away = np.unique(quotes.strikes), quotes.distances(carry)
    low, high = strikes[[0, -1]]
    deltas = strikes if high < 1 else strikes / 100
    if not (deltas[0] < _WING_DELTA and 0.5 <= deltas[-1] < 1):
        return False
    if abs((low + high) / 2 / carry.spot - 1) < _CENTRED:
        return False
    steps, far = deltas / _DELTA_STEP, away.max() > _UNUSUAL_DISTANCE
    usual = np.allclose(steps, steps.round()) and np.allclose(deltas + deltas[::-1], 1)
    one_sided = not low < carry.spot < high
    if high >= 1:
        # Many a share has round strikes below 100, but an exchange spaces those evenly.
        return usual and (one_sided or (far and bool(np.ptp(np.diff(steps.round())))))
    first = np.unique(quotes.maturities, return_index=True)[1]
    worthless = np.maximum.reduceat(away, first).min() > _REMOTE[0]
    return worthless or (usual and (one_sided or far))


def check_strikes(quotes: Quotes, carry: Carry) -> None:
    """Refuse strikes that are all remote from the spot, and warn of those that may be deltas."""
    message = (
        f"strikes must be in the currency of the spot, {carry.spot:g}, but run from "
        f"{quotes.strikes.min():g} to {quotes.strikes.max():g}"
    )
    if deltas := _look_like_deltas(quotes, carry):
        message += (
            ", which looks like deltas; a call's forward delta has the strike "
            "forward * exp(vol**2 * t / 2 - vol * sqrt(t) * scipy.special.ndtri(delta))"
        )
    ratios = np.abs(np.log(quotes.strikes / carry.spot))
    if quotes.distances(carry).min() > _REMOTE[0] and ratios.min() > np.log(_REMOTE[1]):
        raise ValueError(message if deltas else f"{message}; multiply moneyness by the spot")
    if deltas:
        check.warn(message)


def extent_of(quotes: Quotes, carry: Carry) -> Extent:
    """The size of the surface that the quotes show."""
    expiries, first = np.unique(quotes.maturities, return_index=True)
    forwards, away = carry.forwards(expiries), quotes.distances(carry)
    variances, reach = [0.0], []
    columns = (np.split(column, first[1:]) for column in (quotes.strikes, quotes.vols, away))
    earlier = np.append(0, expiries[:-1])
    for t, before, forward, strikes, vols, far in zip(
        expiries, earlier, forwards, *columns, strict=True
    ):
        logs = np.log(strikes / forward)
        # The median of three is not led astray by one bad quote.
        variance = np.median(vols[np.argsort(np.abs(logs), kind="stable")[:3]]) ** 2 * t
        least = _LEAST_FORWARD_VARIANCE * variances[-1] * (t - before) / (before or 1)
        variances.append(max(variance, variances[-1] + least))
        logs = np.append(logs[far < _REMOTE[0]], 0)
        reach.append(np.arcsinh(np.array([logs.min(), logs.max()]) / np.sqrt(variances[-1])))
    return Extent(carry, expiries, np.array(variances[1:]), np.transpose(reach))
