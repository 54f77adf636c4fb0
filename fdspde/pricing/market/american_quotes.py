"""Turn the prices of American options into those of European ones.

`early_exercise` gives the ratio of the two from a volatility and a market. But the volatility is
implied by the European price, and the market by parity between European prices. So both are found
by iteration.
"""

from collections.abc import Callable

import numpy as np

from ...common.arrays import Array, Indices
from .carry import Carry, Market
from .chain_rows import Rows
from .early_exercise import european_shares
from .parity import Pairs

# The value of early exercise depends on the model, so it is taken to be in doubt by this share.
_PREMIUM_DOUBT = 0.1

# Of each expiry's pairs so many are valued, and the half that is least in doubt is iterated.
_MOST_PAIRS = 24

# Parity uses at least so many pairs of a call and a put, so that its line can do without one.
_LEAST_PAIRS = 4

# The pairs for parity are chosen anew under each of these rates; None is the pairs' own. The slope
# of American prices can suggest a negative rate, under which no put is exercised early, and an
# iteration that started from it would stay there.
_STARTING_RATES = (0.05, 0.05, None)

# The European share of a price has settled when an iteration changes it by no more than this.
_SETTLED_SHARE = 2e-5

# If it still changes by this in the end, it is not known. An iteration that is so slow may be
# many times as far from its limit.
_UNSETTLED_SHARE = 5e-4

# The most iterations. A clean chain takes about six.
_MOST_ITERATIONS = 15

# Anderson's acceleration combines so many of the last iterations.
_MEMORY = 5

# An option in the money shows its volatility only while early exercise is worth less than this
# share of its time value.
_MOST_PREMIUM_IN_THE_MONEY = 0.25


def european_pairs(
    pairs: Pairs, market_of: Callable[[Pairs, float | None], Market]
) -> tuple[Pairs, bool]:
    """European prices for some of the American pairs, in the market that those prices imply.

    Args:
        pairs: The American pairs.
        market_of: Gives the market of European pairs, under a rate or else under their own.

    Returns:
        The European pairs, and whether the iteration settled.
    """
    pairs = pairs.thinned(_MOST_PAIRS)
    shares, european = np.ones((2, len(pairs))), pairs
    for rate in _STARTING_RATES:
        shares = _pair_shares(pairs, shares, market_of(european, rate))
        premiums = (1 - shares[0]) * pairs.calls.mids + (1 - shares[1]) * pairs.puts.mids
        doubted = Pairs(pairs.calls, pairs.puts, pairs.half_spreads + _PREMIUM_DOUBT * premiums)
        kept = _surer_half(doubted)
        european = doubted.scaled(*shares)[kept]
    pairs = doubted[kept]

    def improved(flat: Array) -> Array:
        shares = flat.reshape(2, -1)
        return _pair_shares(pairs, shares, market_of(pairs.scaled(*shares), None)).ravel()

    shares, change = _fixed_point(improved, shares[:, kept].ravel())
    return pairs.scaled(*shares.reshape(2, -1)), change <= _UNSETTLED_SHARE


def _surer_half(pairs: Pairs) -> Indices:
    halves = [
        own[np.argsort(pairs.half_spreads[own], kind="stable")[: max(len(own) // 2, _LEAST_PAIRS)]]
        for own in pairs.by_expiry()
    ]
    return np.sort(np.concatenate(halves))


def _pair_shares(pairs: Pairs, shares: Array, market: Market) -> Array:
    """Better European shares of the calls and of the puts, as two rows."""
    carry, european = market.carry(pairs.expiries[-1]), pairs.scaled(*shares)
    # The two of a pair have one volatility, which the one out of the money shows better.
    both = european.calls.joined(european.puts)
    of_calls, of_puts = np.split(both.vols(both.mids, carry), 2)
    vols = np.tile(np.where(pairs.calls.strikes < market.spot, of_puts, of_calls), 2)
    return np.nan_to_num(european_shares(both, vols, carry), nan=1.0).reshape(2, -1)


def _fixed_point(improved: Callable[[Array], Array], shares: Array) -> tuple[Array, float]:
    """Shares that ``improved`` keeps, by Anderson's acceleration, and their last mean change."""
    results, changes = [], []
    for _ in range(_MOST_ITERATIONS):
        results.append(improved(shares))
        changes.append(results[-1] - shares)
        if np.abs(changes[-1]).mean() < _SETTLED_SHARE:
            break
        steps, turns = (np.diff(past[-_MEMORY:], axis=0).T for past in (results, changes))
        mix = np.linalg.lstsq(turns, changes[-1], rcond=None)[0]
        shares = np.clip(results[-1] - steps @ mix, results[-1] / 2, 1)
    sizes = np.abs(changes).mean(axis=1)
    return results[sizes.argmin()], float(sizes.min())


def settled_shares(rows: Rows, carry: Carry) -> Array:
    """European over American price. It is NaN where the price does not show a volatility."""
    intrinsic = rows.signs * (carry.spot - rows.strikes)
    most_premiums = np.where(
        intrinsic > 0, _MOST_PREMIUM_IN_THE_MONEY * (rows.mids - intrinsic), np.inf
    )
    shares, changes = np.ones(len(rows)), np.full(len(rows), np.inf)
    for _ in range(_MOST_ITERATIONS):
        (moving,) = np.nonzero(changes > _SETTLED_SHARE)
        if not len(moving):
            break
        own = rows[moving]
        improved = european_shares(own, own.vols(own.mids * shares[moving], carry), carry)
        improved[(1 - improved) * own.mids > most_premiums[moving]] = np.nan
        changes[moving], shares[moving] = np.abs(improved - shares[moving]), improved
    return np.where(changes > _UNSETTLED_SHARE, np.nan, shares)
