"""Find the stale quotes in one expiry's smile.

A quote counts as stale only if it could be traded against others for a riskless profit, so a chain
without arbitrage loses none. Of the quotes in such a trade, the stale one is the one whose
volatility is furthest from what its neighbours suggest.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression

from ...common.arrays import Array, Flags, Indices
from .black_scholes import vanilla

# A quote is compared with the lines through any two of its so many nearest neighbours. Their median
# withstands one stale neighbour, and usually two.
_NEIGHBOURS = 6

# A profit below this share of the forward is rounding.
_ROUNDING = 1e-10


class Smile(NamedTuple):
    """One expiry's quotes in order of strike, as volatilities times the root of the maturity."""

    strikes: Array
    """As shares of the forward."""
    bid: Array
    mid: Array
    ask: Array


def stale(smile: Smile, twins: Array) -> Flags:
    """Which quotes are stale.

    Args:
        smile: The quotes.
        twins: For a quote that breaks put-call parity, the ``mid`` of the other option, else NaN.
    """
    expected = _expected(smile.strikes, smile.mid)
    gaps = np.abs(smile.mid - expected)
    outside = (expected < smile.bid) | (expected > smile.ask)
    found = outside & (np.abs(twins - expected) < gaps / 2)

    bids, asks = (vanilla(-1, 1.0, smile.strikes, side) for side in (smile.bid, smile.ask))
    while True:
        (left,) = np.nonzero(~found)
        trade = left[_best_trade(smile.strikes[left], bids[left], asks[left])]
        if not len(trade):
            return found
        expected = _expected(smile.strikes[left], smile.mid[left], np.searchsorted(left, trade))
        beyond = np.maximum(smile.bid[trade] - expected, expected - smile.ask[trade])
        found[trade[beyond.argmax()]] = True


def _expected(strikes: Array, vols: Array, at: Indices | None = None) -> Array:
    """What the neighbours of some quotes, or of all, suggest for their volatilities."""
    at = np.arange(len(vols)) if at is None else at
    count = min(_NEIGHBOURS, len(vols) - 1)
    near = np.clip(at - count // 2, 0, len(vols) - 1 - count)[:, None] + np.arange(count)
    near += near >= at[:, None]
    first, second = (near[:, side] for side in np.triu_indices(count, 1))
    logs = np.log(strikes)
    run = logs[second] - logs[first]
    slopes = np.divide(vols[second] - vols[first], run, out=np.zeros(run.shape), where=run > 0)
    lines = vols[first] + slopes * (logs[at, None] - logs[first])
    return np.median(lines, axis=1) if count > 1 else np.full(len(at), np.median(vols))


def _best_trade(strikes: Array, bids: Array, asks: Array) -> Indices:
    """The puts in the most profitable spread or butterfly: one to sell, and those to buy.

    A put's price is convex in the strike, is 0 at a strike of 0, and has a slope of at most 1. The
    highest such curve below the asks is the cheapest way to cover a put that is sold.
    """
    if not len(strikes):
        return np.zeros(0, dtype=int)
    order = np.lexsort((asks, strikes))
    cheapest = order[np.diff(strikes[order], prepend=0) > 0]
    runs = np.diff(strikes[cheapest], prepend=0)
    hull = isotonic_regression(np.diff(asks[cheapest], prepend=0) / runs, weights=runs)
    covers = np.cumsum(np.minimum(hull.x, 1) * runs)
    place = np.searchsorted(strikes[cheapest], strikes)
    sold = int((bids - covers[place]).argmax())
    if bids[sold] - covers[place[sold]] < _ROUNDING:
        return np.zeros(0, dtype=int)
    corners = np.flatnonzero(asks[cheapest] - covers < _ROUNDING)
    above = np.searchsorted(corners, place[sold])
    on_corner = place[sold] in corners
    return np.append(sold, cheapest[corners[max(above - (not on_corner), 0) : above + 1]])
