"""From the prices of an option chain to the implied volatilities that a surface is fitted to.

1. `chain_rows` reads the columns, and drops the rows that lack a price.
2. `parity` finds the rate, the yield and the spot from the calls and puts near the money.
3. `american_quotes` turns American prices into European ones, in turn with step 2.
4. The options that are out of the money become volatilities, less those that `stale_quotes` finds.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...common import validation as check
from ...common.arrays import Array, Flags
from ...common.parameters import Parameter
from ..errors import warn
from .american_quotes import european_pairs, settled_shares
from .black_scholes import vega
from .carry import Carry, Market
from .chain_checks import (
    warn_of_dividend,
    warn_of_exercise,
    warn_of_given_forwards,
    warn_of_open_spot,
    warn_of_rate,
    warn_of_stray_forward,
)
from .chain_rows import Reasons, Rows, require_rows
from .parity import ImpliedRate, Pairs, implied_market, implied_rate
from .quotes import ALLOWED_ERROR, distances, leeway
from .stale_quotes import Smile, stale

# If more than this share of the quotes is stale, those that remain cannot be trusted either.
_MOST_STALE_SHARE = 0.25

# A yield that had to be assumed is compared with one so much higher, as many shares have.
_RIVAL_YIELD = 0.04

# Parity decides between two markets if it fits one of them this many times better.
_DECISIVE_MISFIT_RATIO = 10.0


class Given(NamedTuple):
    """What the user says of the market. None is left to the chain."""

    spot: float | None
    rate: Parameter | None
    dividend_yield: Parameter | None
    dividends: Sequence[tuple[float, float]]


class ChainVols(NamedTuple):
    """A market, and the quotes as arguments of `VolSurface`, with NaN in the dropped rows."""

    market: Market
    columns: dict[str, Array]
    reasons: Reasons


def chain_vols(rows: Rows, reasons: Reasons, given: Given, american: bool) -> ChainVols:
    """The volatilities of a chain, from its usable rows and the reasons why others are not."""
    reasons = reasons.copy()

    def without(rows: Rows, dropped: Flags, reason: str) -> Rows:
        reasons.flat[rows.positions[dropped]] = reason
        require_rows(rows.positions[~dropped], reasons)
        return rows[~dropped]

    pairs = Pairs.of(rows)
    market = _market(pairs, given, american)
    carry = market.carry(rows.maturities[-1])

    rows = without(rows, _in_the_money(rows, carry, american), "in the money")
    if american:
        shares = settled_shares(rows, carry)
        rows = without(rows.scaled(shares), np.isnan(shares), "no implied volatility")
    vols = np.stack([rows.vols(side, carry) for side in (rows.bid, rows.mids, rows.ask)])
    unknown = np.isnan(vols.sum(axis=0))
    rows, vols = without(rows, unknown, "no implied volatility"), vols[:, ~unknown]
    vols = _with_least_spreads(rows, vols, carry)

    twins = np.full(reasons.size, np.nan) if american else _twins(pairs, carry, reasons.size)
    old = _stale(rows, vols, twins[rows.positions], carry)
    rows, (bid, mid, ask) = without(rows, old, "stale"), vols[:, ~old]
    if old.mean() > _MOST_STALE_SHARE:
        warn(
            f"{old.sum()} of {len(old)} quotes have arbitrage against others and were dropped as "
            "stale, so the rest may be stale too; surface.dropped marks them"
        )

    def laid_out(values: Array) -> Array:
        result = np.full(reasons.shape, np.nan)
        result.flat[rows.positions] = values
        return result

    columns = {"maturities": rows.maturities, "strikes": rows.strikes}
    columns |= {"vols": mid, "bid": bid, "ask": ask}
    return ChainVols(market, {name: laid_out(c) for name, c in columns.items()}, reasons)


def _market(pairs: Pairs, given: Given, american: bool) -> Market:
    """The market that the user gave, completed by parity."""
    if given.dividend_yield is not None or not len(pairs.expiries):
        if given.spot is None or given.rate is None:
            cause = "dividend_yield is given"
            if given.dividend_yield is None:
                cause = "no strike has both a call and a put with a price"
            raise ValueError(
                f"{cause}, so the forwards do not come from put-call parity; give spot and rate, "
                "and any dividend_yield or dividends"
            )
        market = Market(given.spot, given.rate, given.dividend_yield or 0.0, given.dividends)
        if len(pairs.expiries):
            near = pairs.near_the_money()
            european = european_pairs(near, lambda *_: market)[0] if american else near
            warn_of_given_forwards(european, market.carry(pairs.expiries[-1]))
        return market

    near = pairs.near_the_money()
    if not american:
        market, implied = _by_parity(near, given)
    elif given.spot is None and len(pairs.expiries) == 1:
        market, implied = _by_one_american_expiry(near, given)
    else:
        market, implied = _by_american_parity(near, given)
    if np.isinf(implied.misfit):
        warn(
            "the value of early exercise and the forwards did not settle on each other; give rate, "
            "spot and dividends, or american=False if the options are European"
        )
    warn_of_rate(implied, given.rate, pairs.expiries[-1])
    carry = market.carry(pairs.expiries[-1])
    warn_of_stray_forward(pairs, carry)
    warn_of_exercise(pairs, carry, american)
    if american and not given.dividends:
        warn_of_dividend(pairs, carry)
    if given.spot not in (None, market.spot):
        check.warn(
            f"spot={given.spot:g} is out of step with the options, whose forwards lead back to "
            f"{market.spot:g}, so surface.spot is that; if a dividend falls before the first "
            "expiry, give dividends"
        )
    return market


def _by_parity(pairs: Pairs, given: Given, future: bool = False) -> tuple[Market, ImpliedRate]:
    implied = implied_rate(pairs)
    rate = implied.curve if given.rate is None else given.rate
    market = implied_market(pairs, given.spot, rate, given.dividends)
    if future:
        forward = market.carry(pairs.expiries[0]).forwards(pairs.expiries[0])
        market = implied_market(pairs, float(forward), rate, given.dividends)
    return market, implied


def _by_american_parity(
    pairs: Pairs, given: Given, future: bool = False
) -> tuple[Market, ImpliedRate]:
    def market_of(european: Pairs, guess: float | None) -> Market:
        known = given._replace(rate=guess) if given.rate is None else given
        return _by_parity(european, known, future)[0]

    european, settled = european_pairs(pairs, market_of)
    market, implied = _by_parity(european, given, future)
    return market, implied if settled else implied._replace(misfit=np.inf)


def _by_one_american_expiry(pairs: Pairs, given: Given) -> tuple[Market, ImpliedRate]:
    """The market without a spot. One forward does not show the yield, on which exercise depends.

    The asset is taken to be a share without dividends or a future, whichever leaves parity the
    straighter line.
    """
    kinds = (_by_american_parity(pairs, given, future) for future in (False, True))
    (market, implied), other = sorted(kinds, key=lambda found: found[1].misfit)
    paying = given._replace(spot=market.spot * np.exp(_RIVAL_YIELD * pairs.expiries[0]))
    rivals = other, _by_american_parity(pairs, paying)
    most = _DECISIVE_MISFIT_RATIO * implied.misfit
    warn_of_open_spot(pairs, market, [rival for rival, fit in rivals if fit.misfit <= most])
    return market, implied


def _in_the_money(rows: Rows, carry: Carry, american: bool) -> Flags:
    """Which rows to drop for the other kind's. An expiry that has only one kind keeps them all.

    The money is the forward, or for American options the spot, at which they can be exercised.
    """
    money = carry.spot if american else rows.forwards_and_discounts(carry)[0]
    both_kinds = np.intersect1d(*(rows.maturities[rows.signs == sign] for sign in (1, -1)))
    return ((rows.strikes < money) == (rows.signs > 0)) & np.isin(rows.maturities, both_kinds)


def _with_least_spreads(rows: Rows, vols: Array, carry: Carry) -> Array:
    """Give a quote that has no spread the one that its rounding leaves, or else the usual limit."""
    _, mid, _ = vols
    forwards, discounts = rows.forwards_and_discounts(carry)
    roots = np.sqrt(rows.maturities)
    rounding = rows.tick / 2 / (discounts * roots * vega(forwards, rows.strikes, mid * roots))
    allowed = ALLOWED_ERROR * leeway(distances(carry, rows.maturities, rows.strikes, mid))
    half = np.minimum(np.maximum(rounding, allowed), mid / 2)
    return np.where(rows.bid == rows.ask, [mid - half, mid, mid + half], vols)


def _twins(pairs: Pairs, carry: Carry, count: int) -> Array:
    """For each of the user's rows that breaks parity, the volatility of the other of its pair."""
    twins = np.full(count, np.nan)
    if len(pairs.expiries):
        broken = np.abs(pairs.gaps(carry)) > pairs.half_spreads
        for own, other in (pairs.calls, pairs.puts), (pairs.puts, pairs.calls):
            twins[own.positions[broken]] = other[broken].vols(other.mids[broken], carry)
    return twins


def _stale(rows: Rows, vols: Array, twins: Array, carry: Carry) -> Flags:
    found, expiries = np.zeros(len(twins), dtype=bool), np.unique(rows.maturities)
    for t, forward in zip(expiries, carry.forwards(expiries), strict=True):
        own = rows.maturities == t
        smile = Smile(rows.strikes[own] / forward, *vols[:, own] * np.sqrt(t))
        found[own] = stale(smile, twins[own] * np.sqrt(t))
    return found
