"""Warn where a chain contradicts what the user says of it, or leaves a part of its market open."""

import numpy as np

from ...common import validation as check
from ...common.arrays import Array
from ...common.parameters import Parameter
from ..errors import warn
from .american_quotes import settled_shares
from .carry import Carry, Market, discount_factors
from .parity import ImpliedRate, Pairs
from .quotes import ALLOWED_ERROR

# A rate is undetermined if its error is above this, and a given one may differ from it by so much.
# Parity's rate includes a spread for funding, and American prices give it only roughly.
_RATE_TOLERANCE = 0.01

# However short a chain is, its rate is used for later maturities, so it is judged over a month.
_SHORTEST_HORIZON = 1 / 12

# A given rate contradicts the chain if it is more than so many standard errors further away.
_RATE_ERRORS = 4.0

# The spot at which an option could be exercised is known to within this share.
_SPOT_DOUBT = 0.002

# It takes so many options that ought to be worth less than their exercise to tell American ones.
_LEAST_WITNESSES = 5

# The options are American if this share of those is offered at no less. The rest may be stale.
_AMERICAN_SHARE = 0.9

# They are European if less than this share is.
_EUROPEAN_SHARE = 0.5

# Between two expiries, a payout of this share of the spot beyond the usual yield is a dividend.
_TELLING_DIVIDEND = 0.0025

# A payout counts as a dividend only from this yearly yield on, which noise in long forwards lacks.
_TELLING_YIELD = 0.02

# A forward is out of line if, without its carry, it is this share above both of its neighbours or
# below both. Dividends move the forwards only one way.
_STRAY_FORWARD = 0.005


def warn_of_rate(implied: ImpliedRate, given: Parameter | None, horizon: float) -> None:
    """Warn if parity hardly determines the rate, or contradicts the one that was given."""

    def mean(rate: Parameter) -> float:
        return float(np.log(1 / discount_factors(rate, np.array([horizon]))[0])) / horizon

    found = f"{mean(implied.curve):.2%} +- {implied.error:.2%}"
    if given is None:
        # Within a year the rate has less effect on the volatilities, and may be less certain.
        if implied.error * np.sqrt(np.clip(horizon, _SHORTEST_HORIZON, 1)) > _RATE_TOLERANCE:
            warn(f"the chain hardly determines the interest rate, which is {found}; give rate")
    elif abs(mean(given) - mean(implied.curve)) > _RATE_TOLERANCE + _RATE_ERRORS * implied.error:
        check.warn(
            f"rate is {mean(given):.2%} up to the last expiry, but put-call parity gives {found}; "
            "leave rate out to use that"
        )


def warn_of_given_forwards(pairs: Pairs, carry: Carry) -> None:
    """Warn if most of an expiry's European pairs contradict the market that was given."""
    calls = pairs.calls
    # A gap of this size parts a call's volatility from its put's by a few times the allowed error.
    allowed = pairs.half_spreads + ALLOWED_ERROR * calls.strikes * np.sqrt(calls.maturities)
    sizes = pairs.gaps(carry) / allowed
    lower, upper = np.transpose(
        [np.quantile(sizes[own], [0.25, 0.75]) for own in pairs.by_expiry()]
    )
    times = pairs.expiries[(lower > 1) | (upper < -1)]  # noise would fall on both sides
    if len(times):
        check.warn(
            f"spot, rate and dividend_yield contradict put-call parity at {len(times)} of "
            f"{len(pairs.expiries)} expiries, first at maturity {times[0]:.4g}, so calls and puts "
            "have different volatilities; leave dividend_yield out to use the forwards of parity"
        )


def warn_of_open_spot(pairs: Pairs, chosen: Market, rivals: list[Market]) -> None:
    """Warn if one expiry's American pairs have other volatilities in a rival market."""
    below = pairs.calls.strikes < chosen.spot
    rows = pairs.puts[below].joined(pairs.calls[~below])

    def bid_and_ask(market: Market) -> Array:
        carry = market.carry(pairs.expiries[0])
        european = rows.scaled(settled_shares(rows, carry))
        return np.stack([european.vols(side, carry) for side in (european.bid, european.ask)])

    bid, ask = bid_and_ask(chosen)
    gaps = [np.maximum(low - ask, bid - high) for low, high in map(bid_and_ask, rivals)]
    if np.any(np.greater(gaps, ALLOWED_ERROR)):
        warn(
            "a single expiry does not show the spot, on which the value of early exercise depends; "
            f"it was taken to be {chosen.spot:g}, so give spot"
        )


def warn_of_exercise(pairs: Pairs, carry: Carry, american: bool) -> None:
    """Warn if the options look American and are said to be European, or the other way round.

    Deep in the money a European put is worth less than its exercise value, and an American is not.
    """
    european = pairs.puts.mids + pairs.gaps(carry)
    exercised = pairs.puts.strikes - carry.spot
    margins = pairs.half_spreads + _SPOT_DOUBT * carry.spot
    witnesses = european + 2 * margins < exercised
    held_up = pairs.puts.ask + margins > exercised
    if witnesses.sum() < _LEAST_WITNESSES:
        return
    if not american and held_up[witnesses].mean() >= _AMERICAN_SHARE:
        check.warn(
            "the options look American, since puts deep in the money are worth their exercise "
            "value where European ones would be worth less; give american=True"
        )
    if american and held_up[witnesses].mean() < _EUROPEAN_SHARE:
        check.warn(
            "the options look European or stale, since most puts deep in the money are offered "
            "below their exercise value; is american=True meant?"
        )


def _excess_payouts(times: Array, carry: Carry) -> Array:
    """What the yield pays between the times beyond its median rate, as shares of the spot."""
    lengths, payouts = np.diff(times), -np.diff(np.log(carry.units(times) * carry.discounts(times)))
    return payouts - lengths * np.sort(payouts / lengths)[(len(lengths) - 1) // 2]


def warn_of_stray_forward(pairs: Pairs, carry: Carry) -> None:
    """Warn of an expiry whose quotes agree with each other, but were made at another spot."""
    times = np.append(0, pairs.expiries)
    excess = _excess_payouts(times, carry)
    large = np.abs(excess) > np.maximum(_STRAY_FORWARD, _TELLING_YIELD * np.diff(times))
    stray = large[:-1] & large[1:] & (excess[:-1] * excess[1:] < 0)
    if stray.any():
        warn(
            f"the forward at maturity {times[1 + stray.argmax()]:.4g} is out of line with those on "
            "both sides, and dividend_yield swings to meet it; if its quotes are stale, omit them"
        )


def warn_of_dividend(pairs: Pairs, carry: Carry) -> None:
    """Warn of a cash dividend in the forwards. American calls are exercised just before one."""
    times = np.append(0, pairs.expiries)
    lengths, excess = np.diff(times), _excess_payouts(times, carry)
    telling = excess > np.maximum(_TELLING_DIVIDEND, _TELLING_YIELD * lengths)
    if telling.any():
        i = telling.argmax()
        warn(
            f"the forwards show a dividend of about {excess[i] * carry.spot:.2g} between the "
            f"maturities {times[i]:.3g} and {times[i + 1]:.3g}; give dividends, since the value "
            "of early exercise depends on their dates"
        )
