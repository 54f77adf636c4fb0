"""Read the columns of an option chain, and mark the rows that are unusable as they stand."""

from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...common import validation as check
from ...common.arrays import Array, Flags, Indices
from .black_scholes import ROUNDING, implied_deviation
from .carry import Carry
from .dates import as_years, is_gap
from .quote_checks import refuse_dates
from .quotes import expiries_of, with_gaps

#: For each row of a chain, why it was dropped. The text is empty for a row that is in use.
Reasons = NDArray[np.object_]

# The names of a call and of a put, in lower case. India's exchanges write CE and PE.
_SIGNS = dict.fromkeys(("call", "calls", "c", "ce"), 1.0)
_SIGNS |= dict.fromkeys(("put", "puts", "p", "pe"), -1.0)

# Prices with more decimals than this are taken to be unrounded.
_MOST_DECIMALS = 6

# A tick is 1, 5 or this many units of the last decimal.
_LARGEST_TICK = 25

# A tick is at most this share of the highest price. A few round prices do not show a larger one.
_COARSEST_TICK = 0.01


@attrs.frozen(eq=False)
class Rows:
    """Options with their prices. A single price is both the bid and the ask."""

    maturities: Array
    strikes: Array
    signs: Array
    """1 for a call and -1 for a put."""
    bid: Array
    ask: Array
    positions: Indices
    """The flat index of each option in the user's columns."""
    tick: float
    """The step to which the chain's prices are rounded, or 0."""

    def __getitem__(self, index: Indices | Flags) -> "Rows":
        columns = self._columns().items()
        return attrs.evolve(self, **{name: column[index] for name, column in columns})

    def __len__(self) -> int:
        return len(self.positions)

    def joined(self, other: "Rows") -> "Rows":
        """These rows, and then the other's."""
        columns = self._columns().items()
        both: dict[str, Any] = {name: np.append(c, getattr(other, name)) for name, c in columns}
        return attrs.evolve(self, **both)

    def _columns(self) -> dict[str, Any]:
        return attrs.asdict(self, filter=attrs.filters.exclude("tick"))

    @property
    def mids(self) -> Array:
        """The middle of each spread."""
        return (self.bid + self.ask) / 2

    @property
    def half_spreads(self) -> Array:
        """How far each true price may be from its mid, by the spread or by rounding."""
        return np.maximum(self.ask - self.bid, self.tick) / 2

    def forwards_and_discounts(self, carry: Carry) -> tuple[Array, Array]:
        """The forward and the discount factor at each option's maturity."""
        expiries, expiry = np.unique(self.maturities, return_inverse=True)
        return carry.forwards(expiries)[expiry], carry.discounts(expiries)[expiry]

    def vols(self, prices: Array, carry: Carry) -> Array:
        """The implied volatilities of European prices for the options, or NaN where none exists."""
        forwards, discounts = self.forwards_and_discounts(carry)
        time_values = prices / discounts - np.maximum(self.signs * (forwards - self.strikes), 0)
        signs = np.where(self.strikes > forwards, 1.0, -1.0)
        deviations = implied_deviation(signs, forwards, self.strikes, time_values)
        most = np.minimum(forwards, self.strikes)
        exists = (time_values > ROUNDING * forwards) & (time_values < most)
        return np.where(exists, deviations / np.sqrt(self.maturities), np.nan)

    def scaled(self, factors: Array) -> "Rows":
        """The rows with their prices multiplied."""
        return attrs.evolve(self, bid=self.bid * factors, ask=self.ask * factors)


def read_rows(
    maturities: object,
    strikes: ArrayLike,
    kinds: object,
    prices: dict[str, ArrayLike],
    today: object,
) -> tuple[Rows, Reasons]:
    """The usable rows, in order of maturity, strike, kind and spread, and why others are not.

    ``prices`` has either the column ``prices``, or the columns ``bid`` and ``ask``.
    """
    columns = {
        "maturities": _numbers("maturities", as_years("maturities", maturities, today)),
        "strikes": _numbers("strikes", strikes),
        "kinds": _signs(kinds),
        **{name: _numbers(name, column) for name, column in prices.items()},
    }
    shape, (times, levels, signs, *sides) = _aligned(columns)
    bid, ask = sides[0], sides[-1]
    if np.sum((bid > ask) & (ask > 0)) > np.sum((bid <= ask) & (bid > 0)):
        raise ValueError("bid must be at most ask, but most bids are above; are the two swapped?")

    tick = _tick(np.append(bid[bid > 0], ask[ask > 0]))
    faults = {
        "incomplete": np.isnan(times + signs) | ~(levels > 0),
        "expired": times <= 0,
        "no price": ~(bid > 0) & ~(ask > 0),
        "no bid": ~(bid > 0),
        "no ask": ~(ask > 0),
        "crossed": bid > ask,
        "one tick": ask < 1.5 * tick,  # exchanges give a worthless option this price
    }
    reasons = np.select(list(faults.values()), list(faults), "").astype(object)
    usable = np.flatnonzero(reasons == "")
    require_rows(usable, reasons)

    expiries = expiries_of(times[usable])
    refuse_dates(expiries)
    times[usable] = expiries[np.searchsorted(expiries, times[usable], side="right") - 1]
    keys = np.stack([times, levels, signs, ask - bid, bid])[:, usable]
    order = np.lexsort(keys[::-1])
    repeated = np.append(False, ~np.diff(keys[:, order]).any(axis=0))
    reasons[usable[order[repeated]]] = "repeated"
    kept = usable[order[~repeated]]
    rows = Rows(times, levels, signs, bid, ask, np.arange(len(times)), tick)
    return rows[kept], reasons.reshape(shape)


def require_rows(positions: Indices, reasons: Reasons) -> None:
    """Refuse a chain of which no row is left."""
    if not len(positions):
        raise ValueError(f"the chain has no usable row: {tally(reasons) or 'it is empty'}")


def tally(reasons: Reasons) -> str:
    """How many rows were dropped for each reason, the most frequent first."""
    names, counts = np.unique(reasons[reasons != ""].astype(str), return_counts=True)
    return ", ".join(f"{counts[i]} {names[i]}" for i in np.argsort(-counts, kind="stable"))


def _aligned(columns: dict[str, Array]) -> tuple[tuple[int, ...], list[Array]]:
    """The shape that the columns share, and each one flattened. One value stands for all rows."""
    try:
        arrays = np.broadcast_arrays(*map(np.atleast_1d, columns.values()))
    except ValueError:
        arrays = ()
    if not arrays or arrays[0].size > max(column.size for column in columns.values()):
        shapes = ", ".join(f"{name} {column.shape}" for name, column in columns.items())
        raise ValueError(f"the columns must have one entry an option, but have the shapes {shapes}")
    return arrays[0].shape, [array.flatten() for array in arrays]


def _numbers(name: str, column: ArrayLike) -> Array:
    """A column as floats. pandas leaves a whole column as text if one entry is no number."""
    if np.ma.isMaskedArray(column) or np.asarray(column).dtype.kind not in "OUT":
        return with_gaps(name, column)
    entries = np.asarray(column, dtype=object)
    numbers = np.array([_number(name, entry) for entry in entries.flat], dtype=object)
    return with_gaps(name, numbers).reshape(entries.shape)


def _number(name: str, entry: object) -> object:
    if is_gap(entry):
        return np.nan
    try:
        return float(entry) if isinstance(entry, str) else entry
    except ValueError:
        cause = f"is no number; if it marks a gap, read the file with na_values={entry!r}"
        if any(map(str.isdigit, str(entry))):
            cause = "is no plain number; remove any currency sign, unit or space"
        if "," in str(entry):
            cause = (
                "has a comma that may separate thousands or decimals; read the file with "
                "thousands=',' or with decimal=','"
            )
        raise ValueError(f"{name} has the text {entry!r}, which {cause}") from None


def _signs(kinds: object) -> Array:
    entries = np.asarray(kinds, dtype=object)
    return np.reshape([_sign(kind) for kind in entries.flat], entries.shape)


def _sign(kind: object) -> float:
    if isinstance(kind, str) and (name := kind.strip().lower()) in _SIGNS:
        return _SIGNS[name]
    if is_gap(kind):
        return np.nan
    raise ValueError(f"kinds must be 'call' or 'put', or 'C' or 'P', got {check.show(kind)}")


def _tick(prices: Array) -> float:
    """The step of which all prices are multiples, or 0. Single precision is allowed for."""
    for decimals in range(_MOST_DECIMALS + 1):
        if np.allclose(prices, prices.round(decimals), rtol=np.finfo(np.float32).eps, atol=0):
            units = np.rint(prices * 10**decimals % _LARGEST_TICK).astype(int)
            step = np.gcd.reduce(units, initial=_LARGEST_TICK) / 10**decimals
            return min(step, _COARSEST_TICK * prices.max(initial=0))
    return 0.0
