"""Catch quotes in a wrong unit: days or dates for years, and deltas or moneyness for strikes.

Such quotes would give a surface that looks sound and prices everything wrongly. What cannot be
meant is refused, and what is only unlikely gets a warning.
"""

import numpy as np

from ...common import validation as check
from ...common.arrays import Array
from .carry import Carry
from .quotes import REMOTE_DISTANCE, Quotes

# No option is quoted for more years than this, so a larger maturity is in days or is a date.
_MOST_YEARS = 50

# The whole numbers of years at which markets quote options.
_YEAR_TENORS = (*range(1, 11), 12, *range(15, _MOST_YEARS + 1, 5))

# Any other whole number of years is plausible in a run of maturities that are at most so far apart.
_YEARLY_STEP = 2

# Among years a 7 is followed by 10 or so. Followed by twice itself or more, it is a week.
_WEEK = 7

# Strikes that span this many standard deviations, from 25 to 75 delta, confirm that a maturity is
# in years. Were it in days, they would span 26.
_CONFIRMING_SPAN = 1.35

# No surface has only worthless options that are also all more than this factor from the spot.
_REMOTE_STRIKE_RATIO = 1.5

# A range of deltas starts below this one, and ends between 50 delta and 100.
_WING_DELTA = 0.3

# Markets quote deltas in multiples of this.
_DELTA_STEP = 0.05

# A true strike is seldom more standard deviations from the money than this, at a delta of 0.1%.
_UNUSUAL_DISTANCE = 3.0

# Strikes whose range is centred on the spot to within this share of it were laid out around it.
_CENTRED = 0.1


def refuse_dates(expiries: Array) -> None:
    """Refuse maturities that are too large to be years."""
    if expiries[-1] > _MOST_YEARS:
        raise ValueError(
            f"maturities must be in years from today, but {expiries[-1]:g} looks like days or a "
            "date; write (date - today).days / 365, or fd.years(dates, today)"
        )


def warn_of_days(quotes: Quotes, own_strikes: bool) -> None:
    """Warn of whole maturities that markets do not quote as years.

    ``own_strikes`` says that the user chose the strikes, whose range then shows the unit too.
    """
    expiries = quotes.expiries
    unusual = ~np.isin(expiries, _YEAR_TENORS) & (np.diff(expiries, prepend=0) > _YEARLY_STEP)
    weekly = (expiries[:-1] == _WEEK) & (expiries[1:] >= 2 * _WEEK)
    if np.any(expiries % 1) or not (unusual.any() or weekly.any()):
        return
    last = quotes.at_expiry(expiries[-1])
    deviation = np.median(quotes.vols[last]) * np.sqrt(expiries[-1])
    if own_strikes and np.ptp(np.log(quotes.strikes[last])) > _CONFIRMING_SPAN * deviation:
        return
    check.warn(
        f"maturities is in years from today, but {check.show(expiries)} looks like days; "
        "7 days is written 7 / 365"
    )


def check_strikes(quotes: Quotes, carry: Carry) -> None:
    """Refuse strikes that are all remote from the spot, and warn of those that may be deltas."""
    message = (
        f"strikes must be in the currency of the spot, {carry.spot:g}, but run from "
        f"{quotes.strikes.min():g} to {quotes.strikes.max():g}"
    )
    deltas = _look_like_deltas(quotes, carry)
    if deltas:
        message += (
            ", which looks like deltas; VolSurface.from_deltas takes those, and a call's forward "
            "delta has the strike "
            "forward * exp(vol**2 * t / 2 - vol * sqrt(t) * scipy.special.ndtri(delta))"
        )
    worthless = quotes.distances(carry).min() > REMOTE_DISTANCE
    remote = np.abs(np.log(quotes.strikes / carry.spot)).min() > np.log(_REMOTE_STRIKE_RATIO)
    if worthless and remote:
        raise ValueError(message if deltas else f"{message}; multiply moneyness by the spot")
    if deltas:
        check.warn(message)


def _look_like_deltas(quotes: Quotes, carry: Carry) -> bool:
    """Whether the strikes have the range of deltas, or of deltas in percent, and suit no smile.

    Round numbers that are symmetric about 50 delta need less evidence against them than others.
    """
    strikes = np.unique(quotes.strikes)
    low, high = strikes[[0, -1]]
    in_percent = high >= 1
    deltas = strikes / 100 if in_percent else strikes
    if not (deltas[0] < _WING_DELTA and 0.5 <= deltas[-1] < 1):
        return False
    if abs((low + high) / 2 / carry.spot - 1) < _CENTRED:
        return False

    distances, steps = quotes.distances(carry), deltas / _DELTA_STEP
    usual_deltas = np.allclose(steps, steps.round()) and np.allclose(deltas + deltas[::-1], 1)
    one_sided = not low < carry.spot < high
    far_out = distances.max() > _UNUSUAL_DISTANCE
    if in_percent:
        # Many a share has round strikes below 100, but an exchange spaces those evenly.
        uneven = bool(np.ptp(np.diff(steps.round())))
        return usual_deltas and (one_sided or (far_out and uneven))
    worthless_at_each_expiry = all(
        distances[quotes.at_expiry(t)].max() > REMOTE_DISTANCE for t in quotes.expiries
    )
    return worthless_at_each_expiry or (usual_deltas and (one_sided or far_out))
