"""`BookResult`, which adds up the trades of a priced book.

Trades that share paths have correlated errors, and so have trades that share only the seed. So no
error here assumes independence. A bound is the sum of the trades' bounds, each times the size of
its position. The standard errors of price, delta and gamma take the correlations from the groups of
paths; the others are added as the bounds are.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import chain
from types import MappingProxyType
from typing import Any, NamedTuple

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ...common import validation as check
from ...common.arrays import Array
from ...common.caching import cached_method
from .. import display
from ..market.black_scholes import scalar_or_array
from ..methods.method import Answer
from ..methods.query import Query
from ..models.base import AssetModel
from ..risk import sensitivities, tables
from ..risk.cash_flows import CashFlowTable
from ..risk.differences import time_derivative
from ..risk.inputs import as_written, parse_index
from ..risk.quote_vega import QuoteVega, has_adjoint, quote_vega, require_adjoint
from ..risk.result import Estimate, Result
from ..risk.sensitivities import SensitivityRow
from ..risk.solution import Numbers, Solution
from ..risk.tables import Sensitivities
from .book import Book
from .bundles import Lot
from .naming import naming
from .tasks import Part


class _Position(NamedTuple):
    name: str
    quantity: float
    solution: Solution


class BookResult:
    """The value and the risk of a whole :class:`Book`. :func:`price` makes it.

    Each number is the sum over the trades of the quantity times that number of their
    :class:`Result`, which explains it. Errors allow for the paths that the trades share: see
    :doc:`/books`.

    Example:
        >>> low_put = fd.European(fd.Put(90), 0.5)
        >>> book = fd.Book({"long": (10, put), "short": (-4, low_put)})
        >>> result = fd.price(model, book, tolerance=0.003, seed=0)
        >>> round(result.price), round(result.trades["long"].price, 1)
        (44, 5.1)
        >>> result.to_dict()["name"]
        ['long', 'short']
    """

    def __init__(self, book: Book, parts: Sequence[Part]) -> None:
        self._book, self._parts = book, parts
        solutions = {name: own for part in parts for name, own in part.trades.items()}
        self._positions = [_Position(n, q, solutions[n]) for n, (q, _) in book.trades.items()]
        self._trades = {name: Result(solution) for name, _, solution in self._positions}
        # It stands for what all trades have in common, such as the model and the spots.
        self._first = max(solutions.values(), key=lambda own: own.problem.terms.maturity)

    @property
    def trades(self) -> Mapping[str, Result]:
        """By name, the result for one unit of each trade's contract."""
        return MappingProxyType(self._trades)

    @property
    def book(self) -> Book:
        """The book that was priced."""
        return self._book

    @property
    def model(self) -> AssetModel:
        """The model that was priced."""
        return self._first.problem.model

    @property
    def spot(self) -> Numbers | tuple[float, ...]:
        """The spot that the numbers are for."""
        return Result(self._first).spot

    @property
    def seed(self) -> int:
        """The seed that repeats this result, also if none was given."""
        return self._first.problem.seed

    @property
    def price(self) -> Numbers:
        """The value of the book."""
        return self._by_assets(0, self._value)

    @property
    def stderr(self) -> Numbers:
        """The sampling error of :attr:`price`."""
        return self._by_assets(0, self._stderr)

    @property
    def error(self) -> Any:
        """A 95% bound on all errors of :attr:`price`; None if the method's settings were fixed."""
        return self._bound(0, self._error)

    @property
    def delta(self) -> Numbers:
        """The derivative in the spot."""
        return self._by_assets(1, self._value)

    @property
    def delta_stderr(self) -> Numbers:
        """The sampling error of :attr:`delta`."""
        return self._by_assets(1, self._stderr)

    @property
    def delta_error(self) -> Numbers | None:
        """A 95% bound on all errors of :attr:`delta`."""
        return self._bound(1, self._error)

    @property
    def gamma(self) -> Numbers:
        """The second derivative in the spot."""
        return self._by_assets(2, self._value)

    @property
    def gamma_stderr(self) -> Numbers:
        """The sampling error of :attr:`gamma`."""
        return self._by_assets(2, self._stderr)

    @property
    def gamma_error(self) -> Numbers | None:
        """A 95% bound on all errors of :attr:`gamma`."""
        return self._bound(2, self._error)

    @property
    def theta(self) -> Numbers:
        """The change per year as time passes. A trade that ends today adds nothing."""
        return self._shaped(self._total(_theta).value)

    @property
    def theta_stderr(self) -> Numbers:
        """At most the sampling error of :attr:`theta`."""
        return self._shaped(self._total(_theta).stderr)

    @property
    def vega(self) -> Numbers:
        """The derivative in implied volatility, per 1.00 of it."""
        return self._by_assets(1, lambda asset: self._vega(asset).value)

    @property
    def vega_stderr(self) -> Numbers:
        """At most the sampling error of :attr:`vega`."""
        return self._by_assets(1, lambda asset: self._vega(asset).stderr)

    @property
    def vega_error(self) -> Numbers | None:
        """A 95% bound on all errors of :attr:`vega`."""
        return self._bound(1, lambda asset: self._vega(asset).error)

    def sensitivity(self, name: str, index: ArrayLike | None = None) -> Estimate:
        """The derivative in an input of the model, as for :meth:`Result.sensitivity`."""
        positions = parse_index(index)
        if name == "spot" and self._first.assets > 1 and not positions:
            return Estimate(self.delta, self.delta_stderr)
        sensitivities.require_known(self._first, name)
        asset = sensitivities.surface_assets(self._first).get(name)
        if asset is None:
            total = self._total(sensitivities.sensitivity, name, positions)
        elif not positions:
            total = self._vega(asset)
        else:
            by_index = {row.index: row.answer for row in self._surface_rows(name, asset)}
            if positions not in by_index:
                raise ValueError(
                    f"index must be one of those in sensitivities({name!r}), got "
                    f"{as_written(positions)}"
                )
            total = by_index[positions]
        return Estimate(self._shaped(total.value), self._shaped(total.stderr))

    def sensitivities(self, *names: str) -> Sensitivities:
        """A table of the book's sensitivities, as for :meth:`Result.sensitivities`."""
        for name in names:
            sensitivities.require_known(self._first, name)
        names = names or tuple(sensitivities.default_names(self._first))
        assets = sensitivities.surface_assets(self._first)
        by_lot = self._rows(self._lots(), [name for name in names if name not in assets])
        rows = []
        for name in dict.fromkeys(names):
            own = [row for row in by_lot if row.name == name]
            rows += self._surface_rows(name, assets[name]) if name in assets else own
        return Sensitivities(self._first, rows, self._title())

    def cash_flows(self, tolerance: float | None = None) -> CashFlowTable:
        """The book's expected payments and their values, by date. See :meth:`Result.cash_flows`."""
        if tolerance is not None:
            check.number("tolerance", tolerance, above=0, maximum=1)
        holdings = []
        for lot in self._lots():
            for name, solution in lot.trades.items():
                quantity, _ = self._book.trades[name]
                with naming(name):
                    holdings.append((quantity, Result(solution).cash_flows(tolerance)))
        return CashFlowTable._total(self._title(), holdings)

    def at(self, spot: ArrayLike) -> BookResult:
        """The result at other spots, which every trade must serve. See :meth:`Result.at`."""
        spots = check.sequence("spot", spot, above=0)
        return BookResult(self._book, [part.at(spots) for part in self._parts])

    def to_dict(self) -> dict[str, list[Any]]:
        """Plain columns with a row for each trade, as ``pandas.DataFrame`` takes them.

        ``value`` is ``quantity`` times ``price``. The other numbers are for one unit of the trade.
        """
        return self._columns(all_greeks=True)

    def __repr__(self) -> str:
        return display.text(self._caption(), self._columns(all_greeks=False))

    def _repr_html_(self) -> str:
        return display.html(self._caption(), self._columns(all_greeks=False))

    def _title(self) -> str:
        count = len(self._positions)
        return f"{count:,} trade{'s' * (count > 1)} at {tables.place(self._first)}"

    def _caption(self) -> str:
        if len(self._first.points) > 1:
            return self._title()
        line = f"{self._title()}: value {self.price:.7g}"
        return f"{line} ± {self.error:.2g}" if self.error is not None else line

    def _columns(self, all_greeks: bool) -> dict[str, list[Any]]:
        own_columns = []
        for name, quantity, solution in self._positions:
            with naming(name):
                own = tables.price_columns(solution, all_greeks, labelled=False)
            rows = len(own["price"])
            labels = {
                "name": name,
                "quantity": quantity,
                "maturity": solution.problem.terms.maturity,
            }
            columns: dict[str, list[Any]] = {key: [label] * rows for key, label in labels.items()}
            if rows > 1:
                columns["spot"] = [spot for (spot,) in solution.points]
            columns["value"] = [quantity * price for price in own["price"]]
            own_columns.append(columns | own | {"method": [self._trades[name].method] * rows})
        common = [key for key in own_columns[0] if all(key in own for own in own_columns)]
        return {key: [cell for own in own_columns for cell in own[key]] for key in common}

    # Sums over the trades. Each is an array by point.

    def _shaped(self, values: Array) -> Numbers:
        return scalar_or_array(values.reshape(self._first.shape).copy())

    def _by_assets(self, order: int, quantity: Callable[..., Array]) -> Numbers:
        return self._first.by_assets(order, quantity)

    def _bound(self, order: int, error: Callable[..., Array]) -> Numbers | None:
        return None if self._first.tolerance is None else self._by_assets(order, error)

    def _held(self) -> Iterator[_Position]:
        return (position for position in self._positions if position.quantity)

    def _sum(self, term: Callable[[float, Solution], Array]) -> Array:
        total = self._first.filled(0.0).value
        for name, quantity, solution in self._held():
            with naming(name):
                total = total + term(quantity, solution)
        return total

    @cached_method
    def _value(self, *derivative: int) -> Array:
        return self._sum(lambda quantity, own: quantity * own.value(*derivative))

    @cached_method
    def _error(self, *derivative: int) -> Array:
        return self._sum(lambda quantity, own: abs(quantity) * np.array(own.error(*derivative)))

    @cached_method
    def _stderr(self, *derivative: int) -> Array:
        """The length of the sum of the trades' noises, each a vector over the groups of paths."""

        def noise(quantity: float, own: Solution) -> Array:
            stderr = own.stderr(*derivative)
            deviations = own.run.deviations(Query(own.points, derivative)) if stderr.any() else None
            if deviations is None:
                return np.zeros(1)
            length = np.linalg.norm(deviations, axis=-1)
            scale = np.divide(stderr, length, out=np.zeros(length.shape), where=length > 0)
            vector = own.problem.terms.sign * quantity * scale[..., None] * deviations
            # An allowance for paths that were never drawn has no direction, so it gets its own.
            return np.dstack([vector, abs(quantity) * stderr * (length == 0)])[:, 0]

        return np.linalg.norm(self._sum(noise), axis=-1)

    @cached_method
    def _vega(self, asset: int) -> Answer:
        if asset not in sensitivities.surface_assets(self._first).values():
            return self._total(sensitivities.vega, asset)
        found = self._quote_vega(asset)
        total = np.array(found.total if found else self._first.filled(0.0))
        for lot in self._lots_by_differences(asset):
            with naming(*lot.trades):
                total += _weighted(lot, sensitivities.vega(lot.solution, asset))
        return Answer(*total)

    @cached_method
    def _quote_vega(self, asset: int) -> QuoteVega | None:
        """The vegas of all trades that have an adjoint, which go through the fits only once."""
        lots = self._lots(lambda solution: has_adjoint(solution, asset))
        positions = ((lot.quantities, lot.solution) for lot in lots)
        first = next(positions, None)
        return quote_vega(chain([first], positions), asset) if first else None

    def _lots_by_differences(self, asset: int) -> Iterator[Lot]:
        """The lots that depend on a surface, but have no adjoint."""
        return self._lots(lambda own: _is_live(own) and not has_adjoint(own, asset))

    @cached_method
    def _surface_rows(self, name: str, asset: int) -> list[SensitivityRow]:
        """The rows of a name that moves a surface's quotes, one by one or by expiry."""
        if name.endswith("quotes"):
            for trade, _, solution in self._positions:
                with naming(trade):
                    if _is_live(solution) or solution is self._first:
                        require_adjoint(solution, asset)
        if (found := self._quote_vega(asset)) is None:
            return self._rows(self._lots(), [name])
        rows = sensitivities.quote_rows(self._first, name, found)
        return self._rows(self._lots_by_differences(asset), [name], rows)

    @staticmethod
    def _rows(
        lots: Iterable[Lot], names: list[str], start: Sequence[SensitivityRow] = ()
    ) -> list[SensitivityRow]:
        """The sums over some lots of their rows in some inputs, added to any rows so far."""
        totals = list(start)
        for lot in lots if names else ():
            with naming(*lot.trades):
                rows = sensitivities.sensitivity_rows(lot.solution, names)
            sums = np.array([_weighted(lot, row.answer) for row in rows])
            if totals:
                sums += [row.answer for row in totals]
            totals = [attrs.evolve(r, answer=Answer(*s)) for r, s in zip(rows, sums, strict=True)]
        return totals

    def _lots(self, wanted: Callable[[Solution], bool] = lambda _: True) -> Iterator[Lot]:
        """The solves behind all trades, or behind those that are wanted."""
        parts = (part for part in self._parts if any(map(wanted, part.trades.values())))
        return (lot for part in parts for lot in part.lots() if wanted(lot.solution))

    @cached_method
    def _total(self, risk: Callable[..., Answer], *arguments: object) -> Answer:
        """The sum of a risk that takes further solves. A bundle's trades share those too."""
        total = np.array(self._first.filled(0.0))
        for lot in self._lots():
            if lot.quantities.any():
                with naming(*lot.trades):
                    total += _weighted(lot, risk(lot.solution, *arguments))
        return Answer(*total)


def _weighted(lot: Lot, answer: Answer) -> Array:
    """The value and the two errors of a lot's positions, from those of one unit of each."""
    held = lot.quantities != 0
    quantities = lot.quantities[held]
    weights = np.array([quantities, abs(quantities), abs(quantities)])[:, None]
    return (weights * np.array(answer)[..., held]).sum(axis=-1, keepdims=True)


def _is_live(solution: Solution) -> bool:
    return solution.problem.terms.maturity > 0


def _theta(solution: Solution) -> Answer:
    return time_derivative(solution) if _is_live(solution) else solution.filled(0.0)
