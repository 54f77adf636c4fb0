"""The public surface of implied and local volatility.

`VolSurface` checks a user's quotes, has `surface_fit` fit them, and reports how well that went.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ...common import validation as check
from ...common.arrays import Array, Flags
from ...common.parameters import Parameter
from .. import display
from ..errors import warn
from . import plots
from .black_scholes import scalar_or_array
from .carry import Carry, Market, cash_dividends
from .chain import Given, chain_vols
from .chain_rows import Reasons, read_rows, tally
from .curves import LeverageTable
from .dates import as_years, dated_dividends
from .deltas import chosen, delta_strikes, smile_vols
from .quote_checks import check_strikes, refuse_dates, warn_of_days
from .quotes import ALLOWED_ERROR, CORE_DISTANCE, expiries_of, rate_and_yield, read_quotes, sampled
from .surface_fit import SurfaceFit, fit_quotes
from .surface_scales import SurfaceScales
from .units import PLAUSIBLE_RATE, check_units, trusting_units

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The note under which a table shows the columns of `error_columns`.
ERRORS_CAPTION = "errors are from 10 to 90 delta"

# A miss gets a warning if it is so much larger than allowed, which no rounding explains.
_GROSS_MISS = 0.004

# A warning lists at most so many quotes, to stay readable.
_MOST_LISTED = 3


class VolSurface:
    """Implied volatility without arbitrage, and its local volatility, fitted to quotes.

    The quotes may be in any order, repeated, or have gaps (NaN, None or 0). What is fitted is a
    smooth, positive local volatility, and the implied volatility is the one that it gives. So
    quotes with arbitrage in them cannot all be met: see :attr:`missed`.

    For quotes of other kinds, see :meth:`from_prices` and :meth:`from_deltas`.

    A surface cannot be changed. Two are equal if their markets, quotes and fits are.

    Args:
        spot: Today's price.
        maturities: Times in years: one for each quote, or for each row of a table.
        strikes: Levels of the spot: one for each quote, or for each column of a table.
        vols: Black-Scholes volatilities, as fractions: one for each quote, a table, or a function
            of ``(maturity, strike)``. A function is read at ``maturities``; without ``strikes``,
            out to about three standard deviations.
        rate: As for :class:`AssetModel`.
        dividend_yield: As for :class:`AssetModel`.
        bid: Bid volatilities, laid out like ``vols``.
        ask: Ask volatilities, likewise. A quote with a wide spread counts for less.
        discounts: Discount factors in place of ``rate``: one for each of ``maturities``, or for
            each different one in increasing order.
        forwards: Forwards in place of ``dividend_yield``, likewise.
        dividends: Cash dividends, as for :class:`AssetModel`.
        progress: Whether to show a bar. By default only for a long fit on a terminal or in a
            notebook.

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
    _fit: SurfaceFit
    _dropped: Reasons | None = None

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
        dividends: Mapping[float, float] | Iterable[tuple[float, float]] = (),
        progress: bool | None = None,
    ) -> None:
        market, carry = checked_market(
            spot, maturities, rate, dividend_yield, dividends, discounts, forwards
        )
        own_strikes = strikes is not None
        if callable(vols):
            maturities, strikes, vols = sampled(vols, maturities, strikes, carry)
        elif strikes is None:
            raise TypeError("strikes must be given, unless vols is a function")
        quotes = read_quotes(maturities, strikes, vols, bid, ask)
        check_strikes(quotes, carry)
        warn_of_days(quotes, own_strikes)

        fit = fit_quotes(quotes, SurfaceScales.of(quotes, carry), progress)
        vars(self).update(market._asdict(), _fit=fit)
        _warn_of_misses(fit)

    @classmethod
    def from_prices(
        cls,
        *,
        maturities: object,
        strikes: ArrayLike,
        kinds: object,
        bid: ArrayLike | None = None,
        ask: ArrayLike | None = None,
        prices: ArrayLike | None = None,
        today: object = None,
        spot: float | None = None,
        rate: Parameter | None = None,
        dividend_yield: Parameter | None = None,
        dividends: Mapping[Any, float] | Iterable[tuple[Any, float]] = (),
        american: bool = False,
        progress: bool | None = None,
    ) -> VolSurface:
        """The surface of an option chain, from its columns as they come.

        Put-call parity gives the forwards and the discount factors. The options that are out of
        the money are fitted, and :attr:`dropped` says why each other row is not. That,
        :attr:`errors`, :attr:`missed` and :attr:`quotes` have an entry for each row.

        Args:
            maturities: Dates in any form that :func:`years` takes, or times in years.
            strikes: In the currency of the prices.
            kinds: ``"call"`` or ``"put"``, or ``"C"`` or ``"P"``, in any case.
            bid: Bid prices.
            ask: Ask prices.
            prices: One price a row, in place of ``bid`` and ``ask``.
            today: When the chain was quoted. It is needed with dates.
            spot: By default the one to which the forwards lead back. That also replaces a spot
                that is out of step with them, with a warning.
            rate: As for :class:`AssetModel`. By default the one that parity gives.
            dividend_yield: If given, the forwards follow from it, ``spot`` and ``rate``, and not
                from parity. So they do if no strike has both a call and a put.
            dividends: Cash dividends by ex-date or by time. The yield is what they leave over.
            american: Whether the options are American. The value of early exercise is then taken
                out of their prices.
            progress: As for :class:`VolSurface`.

        Example:
            >>> surface = fd.VolSurface.from_prices(
            ...     today="2026-01-05", maturities="2027-01-05",
            ...     strikes=[90, 90, 100, 100, 110, 110], kinds=["C", "P"] * 3,
            ...     prices=[15.97, 3.31, 9.41, 6.46, 4.74, 11.49],
            ... )
            >>> print(f"{surface.forward(1):.1f}, {surface.implied_vol(1, 100):.1%}")
            103.0, 20.0%
        """
        sides = {"bid": bid, "ask": ask, "prices": prices}
        columns = {name: side for name, side in sides.items() if side is not None}
        if list(columns) not in (["bid", "ask"], ["prices"]):
            raise TypeError("give either bid and ask, or prices")
        given = Given(
            None if spot is None else check.number("spot", spot, above=0),
            None if rate is None else check.function_or_number("rate", rate),
            None
            if dividend_yield is None
            else check.function_or_number("dividend_yield", dividend_yield),
            cash_dividends("dividends", dated_dividends(dividends, today)),
        )
        rows, reasons = read_rows(maturities, strikes, kinds, columns, today)
        market, quotes, reasons = chain_vols(rows, reasons, given, check.flag("american", american))
        arguments: dict[str, Any] = market._asdict() | quotes
        surface = cls(**arguments, progress=progress)
        vars(surface)["_dropped"] = reasons
        return surface

    @classmethod
    def from_deltas(
        cls,
        *,
        spot: float,
        maturities: object,
        atm: ArrayLike,
        risk_reversals: Mapping[float, ArrayLike],
        butterflies: Mapping[float, ArrayLike],
        rate: Parameter = 0.0,
        dividend_yield: Parameter = 0.0,
        discounts: ArrayLike | None = None,
        forwards: ArrayLike | None = None,
        delta: str | Sequence[str] = "spot",
        premium_adjusted: bool = False,
        at_the_money: str | Sequence[str] = "delta_neutral",
        today: object = None,
        progress: bool | None = None,
    ) -> VolSurface:
        """The surface of a currency pair, from its quotes by delta.

        The call of a delta has the volatility ``atm + butterfly + risk_reversal / 2``, and the put
        ``atm + butterfly - risk_reversal / 2``. So a butterfly is the smile's own, and not a
        broker's strangle. :attr:`quotes` has the strikes, with a row for each maturity.

        Args:
            spot: The price of the foreign currency in the domestic one.
            maturities: Times in years, or dates in any form that :func:`years` takes.
            atm: The volatility at the money, as a fraction, for each maturity.
            risk_reversals: For each delta, such as 25 and 10, the call's volatility less the
                put's at each maturity. NaN is a gap.
            butterflies: Likewise, the mean of those two volatilities less ``atm``.
            rate: The domestic rate, as for :class:`AssetModel`.
            dividend_yield: The foreign rate, likewise.
            discounts: Domestic discount factors in place of ``rate``.
            forwards: Outright forwards in place of ``dividend_yield``.
            delta: ``"spot"`` or ``"forward"``; or one of those for each maturity.
            premium_adjusted: Whether deltas are net of a premium paid in the foreign currency.
            at_the_money: The strike of ``atm``: ``"delta_neutral"``, at which a straddle has no
                delta, ``"forward"`` or ``"spot"``; or one of those for each maturity.
            today: The date of the quotes. It is needed with dates.
            progress: As for :class:`VolSurface`.

        Example:
            >>> surface = fd.VolSurface.from_deltas(
            ...     spot=1.1, rate=0.04, dividend_yield=0.02,
            ...     maturities=[1], atm=[0.08],
            ...     risk_reversals={25: [-0.006]}, butterflies={25: [0.002]},
            ... )
            >>> surface.quotes["strikes"].round(4)
            array([[1.065 , 1.1258, 1.1859]])
        """
        years = as_years("maturities", maturities, today)
        times = np.array(check.sequence("maturities", years, above=0))
        market, carry = checked_market(spot, times, rate, dividend_yield, (), discounts, forwards)
        deltas, vols = smile_vols(len(times), atm, risk_reversals, butterflies)
        strikes = delta_strikes(
            carry,
            times,
            deltas,
            vols,
            chosen("delta", delta, ("spot", "forward"), len(times)) == "spot",
            check.flag("premium_adjusted", premium_adjusted),
            chosen("at_the_money", at_the_money, ("delta_neutral", "forward", "spot"), len(times)),
        )
        with trusting_units():  # the rates have had their warning
            return cls(
                **market._asdict(), maturities=times, strikes=strikes, vols=vols, progress=progress
            )

    def _with_fit(self, fit: SurfaceFit) -> VolSurface:
        """A surface in the same market with another fit."""
        other = copy.copy(self)
        vars(other)["_fit"] = fit
        return other

    @property
    def _local_vol(self) -> LeverageTable:
        """The local volatility without the checks of :meth:`local_vol`, for a model's steps."""
        return self._fit.local_vol

    def _refuse_change(self, name: str) -> None:
        """Keep the surface frozen. A subclass may add attributes, as with a frozen dataclass."""
        if type(self) is VolSurface or name in VolSurface.__annotations__:
            raise attrs.exceptions.FrozenInstanceError

    def __setattr__(self, name: str, value: object) -> None:
        self._refuse_change(name)
        super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        self._refuse_change(name)
        super().__delattr__(name)

    def _numbers(self) -> tuple[object, ...]:
        """All that defines the surface but its rates. As bytes, a gap equals a gap."""
        *columns, shape = self._fit.quotes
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

    @property
    def expiries(self) -> Array:
        """The different maturities of the quotes, in order."""
        return self._fit.scales.expiries.copy()

    @property
    def quotes(self) -> dict[str, Array]:
        """The ``maturities``, ``strikes``, ``vols``, ``bid`` and ``ask`` that were fitted.

        Each is laid out like ``vols``, with NaN in its gaps.
        """
        quotes = self._fit.quotes
        names = ("maturities", "strikes", "vols", "bid", "ask")
        return {name: quotes.as_given(getattr(quotes, name)) for name in names}

    @property
    def dropped(self) -> Reasons:
        """Why each quote was left out, laid out like ``vols``. It is ``""`` for one that was not.

        :doc:`/market_data` lists the reasons that :meth:`from_prices` gives. In any other surface a
        gap or an expired quote is ``"incomplete"``.
        """
        if self._dropped is None:
            return np.where(np.isnan(self.quotes["vols"]), "incomplete", "").astype(object)
        return self._dropped.copy()

    @property
    def errors(self) -> Array:
        """The surface less each quote, in volatility; laid out like ``vols``, with its gaps."""
        quotes = self._fit.quotes
        return quotes.as_given(self._fit.vols - quotes.vols)

    @property
    def missed(self) -> Flags:
        """Whether the surface misses each quote, laid out like ``vols``.

        A quote is missed if the surface is outside its spread. With no spread, the limit is 10 bp
        from 10 to 90 delta, and more in the wings, where an error is worth less.
        """
        return self._fit.quotes.as_given(_excess(self._fit)) > 0

    def forward(self, maturity: ArrayLike) -> Any:
        """The forward for delivery at a time, or at each of an array of them."""
        times = check.years(check.array)("maturity", maturity, minimum=0)
        return scalar_or_array(self._fit.scales.carry.forwards(times))

    def implied_vol(self, maturity: ArrayLike, strike: ArrayLike) -> Any:
        """The Black-Scholes volatility at any maturity and strike. The two broadcast."""
        times = check.years(check.array)("maturity", maturity, minimum=0)
        times, strikes = _broadcast(maturity=times, strike=check.array("strike", strike, above=0))
        vols = self._fit.implied_vol(times.ravel(), strikes.ravel()) if times.size else times
        return scalar_or_array(vols.reshape(times.shape))

    def local_vol(self, t: ArrayLike, spot: ArrayLike) -> Any:
        """The local volatility that gives :meth:`implied_vol`. The two arguments broadcast."""
        times = check.years(check.array)("t", t, minimum=0)
        times, spots = _broadcast(t=times, spot=check.array("spot", spot, minimum=0))
        vols = np.empty(times.shape)
        order = np.argsort(times, axis=None)  # the table takes one time at once
        dates, first = np.unique(times.flat[order], return_index=True)
        for date, places in zip(dates.tolist(), np.split(order, first[1:]), strict=False):
            vols.flat[places] = self._local_vol(date, spots.flat[places])
        return scalar_or_array(vols)

    def plot(self, kind: str = "smiles", ax: Axes | None = None) -> Axes:
        """Draw the surface with Matplotlib, and return the axes.

        Args:
            kind: ``"smiles"``, a line for each expiry through its quotes, with a cross on each
                that is missed; or ``"local_vol"``, the local volatility at each expiry.
            ax: Axes to draw on. By default new ones.
        """
        fit = self._fit
        if check.choice("kind", kind, among=("smiles", "local_vol")) == "local_vol":
            return plots.slices(fit.scales, fit.local_vol, "local volatility (%)", 100, ax)
        lines = plots.SmileLines.over(fit.quotes, self.implied_vol)
        return plots.smiles(fit.quotes, lines, ax, missed=_excess(fit) > 0)

    def _table(self) -> tuple[str, dict[str, list[float]]]:
        """The caption and the columns with which the surface prints."""
        fit, expiries = self._fit, self.expiries
        missed, forwards = _excess(fit) > 0, self.forward(expiries)
        caption = f"VolSurface at spot {self.spot:g}: {len(missed)} quotes, {missed.sum()} missed"
        if self._dropped is not None and (dropped := tally(self._dropped)):
            caption += f"; dropped {dropped}"
        columns = {
            "maturity": list(expiries),
            "forward": list(forwards),
            "atm_vol": list(self.implied_vol(expiries, forwards)),
            "missed": [missed[fit.quotes.at_expiry(t)].sum() for t in expiries],
        }
        return f"{caption}; {ERRORS_CAPTION}", columns | error_columns(fit, fit.vols)

    def __repr__(self) -> str:
        return display.text(*self._table())

    def _repr_html_(self) -> str:
        return display.html(*self._table())


def checked_market(
    spot: float,
    maturities: ArrayLike,
    rate: Parameter,
    dividend_yield: Parameter,
    dividends: object,
    discounts: ArrayLike | None = None,
    forwards: ArrayLike | None = None,
) -> tuple[Market, Carry]:
    """Check the arguments that set a surface's forwards, and find those up to its last expiry."""
    spot = check.number("spot", spot, above=0)
    cash = cash_dividends("dividends", dividends)
    for name, given in (("rate", rate), ("dividend_yield", dividend_yield)):
        check_units(name, check.function_or_number(name, given), PLAUSIBLE_RATE)
    expiries = expiries_of(maturities)
    refuse_dates(expiries)
    curves = rate_and_yield(spot, maturities, rate, dividend_yield, cash, discounts, forwards)
    rate, dividend_yield = (check.function_or_number("rate", curve) for curve in curves)
    market = Market(spot, rate, dividend_yield, cash)
    return market, market.carry(expiries[-1])


def error_columns(fit: SurfaceFit, vols: Array) -> dict[str, list[float]]:
    """For each expiry: the count of quotes, and how far some volatilities are from the core's."""
    errors_bp = 1e4 * (vols - fit.quotes.vols)
    columns: dict[str, list[float]] = {"quotes": [], "rms_bp": [], "worst_bp": []}
    for t in fit.quotes.expiries:
        own = fit.quotes.at_expiry(t)
        core = errors_bp[own & (fit.distances <= CORE_DISTANCE)]
        if not len(core):
            core = np.full(1, np.nan)
        columns["quotes"].append(own.sum())
        columns["rms_bp"].append(np.sqrt(np.mean(core**2)).round(1))
        columns["worst_bp"].append(core[np.abs(core).argmax()].round(1))
    return columns


def _excess(fit: SurfaceFit) -> Array:
    """How far the fit is outside what each quote allows. It is negative inside."""
    quotes, allowed = fit.quotes, ALLOWED_ERROR * fit.leeway
    low = np.where(np.isnan(quotes.bid), quotes.vols - allowed, quotes.bid)
    high = np.where(np.isnan(quotes.ask), quotes.vols + allowed, quotes.ask)
    return np.maximum(low - fit.vols, fit.vols - high)


def _warn_of_misses(fit: SurfaceFit) -> None:
    quotes, excess = fit.quotes, _excess(fit) / fit.leeway
    gross = np.argsort(-excess)[: np.sum(excess > _GROSS_MISS)]
    if len(gross):
        worst = "; ".join(
            f"maturity {quotes.maturities[i]:.4g}, strike {quotes.strikes[i]:g}: "
            f"{quotes.vols[i]:.2%} quoted, {fit.vols[i]:.2%} fitted"
            for i in gross[:_MOST_LISTED]
        )
        warn(
            f"the surface is far from {len(gross)} of {len(excess)} quotes, which have "
            f"arbitrage or noise in them ({worst}); surface.missed marks all that it misses"
        )


def _broadcast(**arrays: Array) -> tuple[Array, ...]:
    try:
        return tuple(np.broadcast_arrays(*arrays.values()))
    except ValueError:
        shapes = " and ".join(f"{name} {array.shape}" for name, array in arrays.items())
        raise ValueError(
            f"the shapes of {shapes} do not broadcast; for a table, make the first a column"
        ) from None
