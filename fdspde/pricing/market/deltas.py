"""Turn the FX market's quotes by delta into volatilities with strikes.

With a sign of 1 for a call and -1 for a put, the size of a forward delta is ``N(sign * d1)``, or
``strike / forward * N(sign * d2)`` if it is adjusted for the premium. A spot delta is that times
the foreign discount factor.
"""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import log_ndtr, ndtri

from ...common import validation as check
from ...common.arrays import Array, Flags, bisect
from .carry import Carry
from .quotes import with_gaps
from .units import check_typical_vol

# A wing's volatility that is this many times that at the money shows a quote in volatility points.
_IMPOSSIBLE_WING_RATIO = 4.0

# An adjusted delta is sought where d2 is within this of 0, beyond which N(d2) rounds to 0 or 1.
_LARGEST_D2 = 38.0

# A delta was found if its logarithm is met to within this.
_FOUND = 1e-9


def smile_vols(
    count: int,
    atm: ArrayLike,
    risk_reversals: Mapping[float, ArrayLike],
    butterflies: Mapping[float, ArrayLike],
) -> tuple[Array, Array]:
    """The deltas in order of strike, and a table of volatilities with a row for each maturity.

    A put's delta is negative, and 0 stands for the money.
    """
    middle = _column("atm", atm, count, minimum=0)
    check_typical_vol("atm", middle)
    skews = _by_delta("risk_reversals", risk_reversals, count)
    smiles = _by_delta("butterflies", butterflies, count)
    if skews.keys() != smiles.keys():
        raise ValueError(
            "risk_reversals and butterflies must have the same deltas, got "
            f"{list(risk_reversals)} and {list(butterflies)}"
        )
    sizes = sorted(skews)
    puts = [middle + smiles[size] - skews[size] / 2 for size in sizes]
    calls = [middle + smiles[size] + skews[size] / 2 for size in reversed(sizes)]
    vols = np.transpose([*puts, middle, *calls])
    wrong = (vols <= 0) | (vols > _IMPOSSIBLE_WING_RATIO * middle[:, None])
    if wrong.any():
        row, column = np.argwhere(wrong)[0]
        raise ValueError(
            f"risk_reversals and butterflies give a volatility of {vols[row, column]:g} where atm "
            f"is {middle[row]:g}; all three are fractions, so 0.35 vol points is written 0.0035"
        )
    return np.array([*np.negative(sizes), 0, *reversed(sizes)]), vols


def _column(name: str, value: ArrayLike, count: int, **limits: float) -> Array:
    column = with_gaps(name, value, **limits)
    if column.shape not in ((), (count,)):
        raise ValueError(
            f"{name} must have one entry for each of {count} maturities, got {check.show(column)}"
        )
    return np.broadcast_to(column, count)


def _by_delta(name: str, quotes: Mapping[float, ArrayLike], count: int) -> dict[float, Array]:
    if not hasattr(quotes, "items"):
        raise TypeError(
            f"{name} must map deltas to quotes, as in {{25: [...]}}, got {check.show(quotes)}"
        )
    columns = {}
    for key, column in quotes.items():
        size = check.number(f"a delta in {name}", key, above=0)
        size = size / 100 if size >= 1 else size
        if size >= 0.5 or size in columns:
            raise ValueError(f"the deltas in {name} must differ and be below 50, got {key}")
        columns[size] = _column(f"{name}[{key}]", column, count)
    return columns


def chosen(name: str, value: object, among: tuple[str, ...], count: int) -> np.ndarray:
    """A convention for each maturity, as a column, from one for all or one for each."""
    entries = np.asarray(value, dtype=object)
    if entries.shape not in ((), (count,)):
        raise ValueError(f"{name} must be one name, or one for each of {count} maturities")
    names = [check.choice(name, entry, among) for entry in entries.flat]
    return np.broadcast_to(names, count)[:, None]


def delta_strikes(
    carry: Carry,
    maturities: Array,
    deltas: Array,
    vols: Array,
    in_spot: Flags,
    premium_adjusted: bool,
    at_the_money: np.ndarray,
) -> Array:
    """The strike of each entry in the table of `smile_vols`."""
    times = maturities[:, None]
    forwards, deviations = carry.forwards(times), vols * np.sqrt(times)
    foreign_discounts = forwards * carry.discounts(times) / carry.spot
    sizes, signs = np.abs(deltas) / np.where(in_spot, foreign_discounts, 1), np.sign(deltas)
    with np.errstate(divide="ignore", invalid="ignore"):  # at the money, which is set below
        if premium_adjusted:
            logs = _adjusted_logs(signs, np.log(sizes), deviations)
        else:
            logs = deviations**2 / 2 - signs * deviations * ndtri(sizes)

    neutral = deviations**2 / (-2 if premium_adjusted else 2)
    conventions = [at_the_money == "forward", at_the_money == "spot"]
    money = np.select(conventions, [0.0, np.log(carry.spot / forwards)], neutral)
    logs = np.where(deltas == 0, money, logs)
    if (unreached := ~np.isfinite(logs) & np.isfinite(vols)).any():
        row, column = np.argwhere(unreached)[0]
        raise ValueError(
            f"no strike has a delta of {deltas[column]:.0%} at maturity {maturities[row]:g} under "
            "these conventions; long maturities are usually quoted with delta='forward'"
        )
    return forwards * np.exp(logs)


def _adjusted_logs(signs: Array, log_sizes: Array, deviations: Array) -> Array:
    """``log(strike / forward)`` for premium-adjusted forward deltas, or NaN if there is none.

    A call's adjusted delta rises and then falls with the strike. The market means the higher
    strike, which is the lower ``z = sign * d2``.
    """

    def logs(z: Array) -> Array:
        return -signs * z * deviations - deviations**2 / 2

    def log_size(z: Array) -> Array:
        log_chance = log_ndtr(z)
        rising = np.exp(-(z**2) / 2 - log_chance) / np.sqrt(2 * np.pi) > signs * deviations
        return np.where(rising, logs(z) + log_chance, np.inf)

    wanted = np.broadcast_to(log_sizes, deviations.shape)
    z = bisect(log_size, wanted, -_LARGEST_D2, _LARGEST_D2)
    return np.where(np.abs(log_size(z) - wanted) < _FOUND, logs(z), np.nan)
