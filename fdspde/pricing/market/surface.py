"""The surface of implied and local volatility."""

import copy
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ...common import validation as check
from ...common.arrays import Array
from ...common.parameters import Parameter
from .. import display
from ..errors import warn
from . import plots
from .black_scholes import scalar_or_array
from .carry import Carry, cash_dividends
from .curves import LeverageTable
from .local_fit import LocalFit, fit_quotes, fit_shifted
from .local_vol_table import Extent
from .quotes import (
    CORE,
    Quotes,
    check_strikes,
    expiries_of,
    extent_of,
    leeway,
    rates_of,
    read,
    refuse_dates,
    sampled,
    warn_of_days,
)
from .smiles import Smiles
from .units import PLAUSIBLE_RATE, check_units

# A quote without a spread is missed if the surface is further from it than this, from 10 to 90
# delta. Quotes are often rounded to so much.
_ALLOWED = 0.001

# A miss gets a warning if it is so much larger than allowed.
_GROSS = 0.004

# A warning lists so many quotes.
_LISTED = 3


class VolSurface:
    """Implied volatility without arbitrage, and its local volatility, fitted to quotes.

    The quotes may be in any order, repeated, or have gaps (NaN, None or 0). What is fitted is a
    smooth, positive local volatility, and the implied volatility is the one that it gives. So
    quotes with arbitrage in them cannot all be met: see :attr:`missed`.

    A surface cannot be changed. Two are equal if their markets, quotes and fits are.

    Args:
        spot: Today's price.
        maturities: In years: one for each quote, or for each row of a table.
        strikes: In the currency of the spot: one for each quote, or for each column of a table.
        vols: Black-Scholes volatilities, as fractions: one for each quote, a table, or a function
            of ``(maturity, strike)``. A function is read at ``maturities``; without ``strikes``,
            out to about three standard deviations.
        rate: As for :class:`AssetModel`.
        dividend_yield: The same.
        bid: Volatilities like ``vols``. A quote with a wide spread counts for less.
        ask: The same.
        discounts: Discount factors in place of ``rate``: one for each of ``maturities``, or for
            each different one in increasing order.
        forwards: Forwards in place of ``dividend_yield``, likewise.
        dividends: Cash dividends, as for :class:`AssetModel`.

    Attributes:
        spot: As given.
        rate: As given, or the :class:`Curve` that ``discounts`` imply.
        dividend_yield: As given, or the :class:`Curve` that ``forwards`` imply.
        dividends: As ``(time, amount)`` pairs.

    Example:
        >>> surface = fd.VolSurface(
        ...     spot=100, maturities=[0.5, 1], strikes=[90, 100, 110],
        ...     vols=[[0.23, 0.20, 0.18], [0.225, 0.205, 0.19]],
        ... )
        >>> round(surface.implied_vol(1, 100), 3)
        0.205
    """

    spot: float
    rate: Parameter
    dividend_yield: Parameter
    dividends: tuple[tuple[float, float], ...]
    _quotes: Quotes
    _extent: Extent
    _fit: LocalFit
    _local_vol: LeverageTable
    _smiles: Smiles
    _fitted: Array
    _distances: Array

    def __init__(
        self,
        *,
        spot: float,
        maturities: ArrayLike,
        strikes: ArrayLike | None = None,
        vols: ArrayLike | Callable[[float, float], float],
        rate: Parameter = 0.0,
        dividend_yield: Parameter = 0.0,
        bid: ArrayLike | None = None,
        ask: ArrayLike | None = None,
        discounts: ArrayLike | None = None,
        forwards: ArrayLike | None = None,
        dividends: Any = (),
    ) -> None:
        spot = check.number("spot", spot, above=0)
        dividends = cash_dividends("dividends", dividends)
        for name, given in (("rate", rate), ("dividend_yield", dividend_yield)):
            check_units(name, check.function_or_number(name, given), PLAUSIBLE_RATE)
        refuse_dates(expiries := expiries_of(maturities))
        curves = rates_of(spot, maturities, rate, dividend_yield, dividends, discounts, forwards)
        rate, dividend_yield = (check.function_or_number("rate", c) for c in curves)
        horizon = expiries[-1]
        carry = Carry(spot, rate, dividend_yield, dividends, horizon)
        if carry.forwards(horizon) <= 0:
            raise ValueError("dividends must add up to less than the spot")

        own_strikes = strikes is not None
        if callable(vols):
            maturities, strikes, vols = sampled(vols, maturities, strikes, carry)
        elif strikes is None:
            raise TypeError("strikes must be given, unless vols is a function")
        quotes = read(maturities, strikes, vols, bid, ask)
        check_strikes(quotes, carry)
        warn_of_days(quotes, own_strikes)
        extent = extent_of(quotes, carry)
        vars(self).update(
            spot=spot, rate=rate, dividend_yield=dividend_yield, dividends=dividends, _extent=extent
        )
        self._adopt(quotes, fit_quotes(quotes, extent))
        self._warn_of_misses()

    def _adopt(self, quotes: Quotes, fit: LocalFit) -> None:
        """Finish a surface that no one else holds yet."""
        local_vol = fit.sheet.table(fit.parameters)
        smiles = Smiles(self._extent, local_vol)
        fitted = smiles(quotes.maturities, quotes.strikes)
        # A quote that is far off must not count as far out for that reason.
        both = quotes, quotes._replace(vols=fitted)
        vars(self).update(
            _quotes=quotes,
            _fit=fit,
            _local_vol=local_vol,
            _smiles=smiles,
            _fitted=fitted,
            _distances=np.minimum(*(one.distances(self._extent.carry) for one in both)),
        )

    def _with(self, quotes: Quotes, fit: LocalFit) -> "VolSurface":
        """A surface in the same market, with other quotes or another fit."""
        other = copy.copy(self)
        other._adopt(quotes, fit)
        return other

    def _shifted(self, expiry: float | None, shift: float) -> "VolSurface":
        """A copy whose volatility is higher by ``shift`` at one expiry's quotes, or at all."""
        quotes = self._quotes
        check.choice("expiry", expiry, among=(None, *self.expiries.tolist()))
        shifts = shift * ((quotes.maturities == expiry) | (expiry is None))
        risen = quotes._replace(
            vols=quotes.vols + shifts, bid=quotes.bid + shifts, ask=quotes.ask + shifts
        )
        return self._with(risen, fit_shifted(self._fit, quotes, shifts))

    def _refuse_change(self, name: str) -> None:
        """A subclass may keep attributes of its own, as one of a frozen dataclass may."""
        if type(self) is VolSurface or name in VolSurface.__annotations__:
            raise attrs.exceptions.FrozenInstanceError

    def __setattr__(self, name: str, value: Any) -> None:
        self._refuse_change(name)
        super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        self._refuse_change(name)
        super().__delattr__(name)

    def _numbers(self) -> tuple[Any, ...]:
        """All that defines the surface but its rates. As bytes, a gap equals a gap."""
        *columns, shape = self._quotes
        arrays = (np.asarray(array).tobytes() for array in (*columns, self._fit.parameters))
        return self.spot, self.dividends, shape, *arrays

    def __eq__(self, other: object) -> bool:
        if type(other) is not type(self):
            return NotImplemented
        ours, theirs = ((s._numbers(), s.rate, s.dividend_yield) for s in (self, other))
        return ours == theirs

    def __hash__(self) -> int:
        # The rates are left out, since a function of time need not have a hash.
        return hash(self._numbers())

    def _excess(self) -> Array:
        """How far the surface is outside what each quote allows."""
        quotes, allowed = self._quotes, _ALLOWED * leeway(self._distances)
        low = np.where(np.isnan(quotes.bid), quotes.vols - allowed, quotes.bid)
        high = np.where(np.isnan(quotes.ask), quotes.vols + allowed, quotes.ask)
        return np.maximum(low - self._fitted, self._fitted - high)

    def _warn_of_misses(self) -> None:
        quotes, excess = self._quotes, self._excess() / leeway(self._distances)
        gross = np.argsort(-excess)[: np.sum(excess > _GROSS)]
        if len(gross):
            worst = "; ".join(
                f"maturity {quotes.maturities[i]:.4g}, strike {quotes.strikes[i]:g}: "
                f"{quotes.vols[i]:.2%} quoted, {self._fitted[i]:.2%} fitted"
                for i in gross[:_LISTED]
            )
            warn(
                f"the surface is far from {len(gross)} of {len(excess)} quotes, which have "
                f"arbitrage or noise in them ({worst}); surface.missed marks all that it misses"
            )

    @property
    def expiries(self) -> Array:
        """The different maturities of the quotes, in order."""
        return self._extent.expiries.copy()

    @property
    def errors(self) -> Array:
        """The surface less each quote, in volatility; laid out like ``vols``, with its gaps."""
        return self._quotes.as_given(self._fitted - self._quotes.vols)

    @property
    def missed(self) -> Any:
        """Whether the surface misses each quote, laid out like ``vols``.

        It does if it is outside the spread. With no spread, it does if it is more than 10 bp away
        from 10 to 90 delta, or further in the wings, where an error is worth less.
        """
        return self._quotes.as_given(self._excess() > 0, gap=False)

    def forward(self, maturity: ArrayLike) -> Any:
        """The forward for delivery at a time, or at each of an array of them."""
        times = check.years(check.array)("maturity", maturity, minimum=0)
        return scalar_or_array(self._extent.carry.forwards(times))

    def implied_vol(self, maturity: ArrayLike, strike: ArrayLike) -> Any:
        """The Black-Scholes volatility at any maturity and strike. The two broadcast."""
        times = check.years(check.array)("maturity", maturity, minimum=0)
        times, strikes = _broadcast(maturity=times, strike=check.array("strike", strike, above=0))
        vols = self._smiles(times.ravel(), strikes.ravel()) if times.size else times
        return scalar_or_array(vols.reshape(times.shape))

    def local_vol(self, t: ArrayLike, spot: ArrayLike) -> Any:
        """The local volatility that gives :meth:`implied_vol`. The two arguments broadcast."""
        times = check.years(check.array)("t", t, minimum=0)
        times, spots = _broadcast(t=times, spot=check.array("spot", spot, minimum=0))
        order, vols = np.argsort(times, axis=None), np.empty(times.shape)
        dates, first = np.unique(times.flat[order], return_index=True)
        for date, places in zip(dates.tolist(), np.split(order, first[1:]), strict=False):
            vols.flat[places] = self._local_vol(date, spots.flat[places])
        return scalar_or_array(vols)

    def plot(self, kind: str = "smiles", ax: Any = None) -> Any:
        """Draw the surface with Matplotlib, and return the axes.

        Args:
            kind: ``"smiles"``, a line for each expiry through its quotes, with a cross on each
                that is missed; or ``"local_vol"``, the local volatility at each expiry.
            ax: Axes to draw on. By default new ones.
        """
        if check.choice("kind", kind, among=("smiles", "local_vol")) == "local_vol":
            return plots.slices(self._extent, self._local_vol, "local volatility (%)", 100, ax)
        lines = plots.lines_over(self._quotes, self.implied_vol)
        return plots.smiles(self._quotes, lines, self._excess() > 0, ax)

    def _table(self) -> tuple[str, dict[str, Any]]:
        quotes, missed = self._quotes, self._excess() > 0
        caption = f"VolSurface at spot {self.spot:g}: {len(missed)} quotes, {missed.sum()} missed"
        forwards = self.forward(self.expiries)
        columns = {
            "maturity": self.expiries,
            "forward": forwards,
            "atm_vol": self.implied_vol(self.expiries, forwards),
            "missed": [missed[quotes.maturities == t].sum() for t in self.expiries],
        }
        return f"{caption}; {ERRORS_CAPTION}", columns | self._summary(self._fitted - quotes.vols)

    def _summary(self, errors: Array) -> dict[str, Any]:
        """By expiry: the count of quotes, and the size of their errors from 10 to 90 delta."""
        rows = []
        for t in self.expiries:
            own = self._quotes.maturities == t
            core = 1e4 * errors[own & (self._distances <= CORE)]
            core = core if len(core) else np.full(1, np.nan)
            rows.append((own.sum(), np.sqrt(np.mean(core**2)), core[np.abs(core).argmax()]))
        return dict(zip(("quotes", "rms_bp", "worst_bp"), np.transpose(rows).round(1), strict=True))

    def __repr__(self) -> str:
        return display.text(*self._table())

    def _repr_html_(self) -> str:
        return display.html(*self._table())


ERRORS_CAPTION = "errors are from 10 to 90 delta"


def _broadcast(**arrays: Array) -> Any:
    try:
        return np.broadcast_arrays(*arrays.values())
    except ValueError:
        shapes = " and ".join(f"{name} {array.shape}" for name, array in arrays.items())
        raise ValueError(
            f"the shapes of {shapes} do not broadcast; for a table, make the first a column"
        ) from None
