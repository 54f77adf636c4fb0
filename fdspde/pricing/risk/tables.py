"""A solution's prices and sensitivities as named columns, for printing and for pandas."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ...common.arrays import Array
from .. import display
from . import plots
from .implied import determined_vols, has_implied_vol
from .inputs import as_written
from .sensitivities import SensitivityRow
from .solution import Numbers, Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def place(solution: Solution) -> str:
    """The spots at which a solution is read, for a caption."""
    if len(solution.points) > 1:
        return f"{len(solution.points)} spots"
    return "spot " + ", ".join(f"{spot:g}" for spot in solution.points[0])


def caption(solution: Solution) -> str:
    """The line above a table: the method, the spot, the resolution and the audit's finding."""
    paths, steps, nodes = solution.run.size
    sizes = [f"{steps:,} steps"]
    if paths:
        sizes.insert(0, f"{paths:,} paths")
    if nodes:
        sizes.append(f"{nodes:,} nodes")
    line = f"{type(solution.run.method).__name__} at {place(solution)}: {', '.join(sizes)}"
    if (audit := solution.audit) is None:
        return line
    verdict = "audited to" if np.all(audit.agrees) else "FAILED an audit to"
    return f"{line}; {verdict} {np.max(audit.error):.2g}"


def price_labels(solution: Solution) -> dict[str, list[float]]:
    """The columns that say which price each row is for, such as its maturity and strike."""
    strip = solution.problem.strip
    axes = {"maturity": strip.maturities[-1], **strip.contract.columns()}
    if len(solution.points) > 1:
        axes = {"spot": tuple(spot for (spot,) in solution.points), **axes}
    grids = np.meshgrid(*(np.ravel(axis) for axis in axes.values()), indexing="ij")
    return {name: grid.ravel().tolist() for name, grid in zip(axes, grids, strict=True)}


def price_columns(
    solution: Solution, all_greeks: bool, labelled: bool = True
) -> dict[str, list[float]]:
    """A row for each price. Without ``all_greeks``, those that need another solve are left out.

    Unless ``labelled``, so are the columns that only some kinds of contract have.
    """
    columns: dict[str, Numbers] = {"price": solution.value(), "stderr": solution.stderr()}
    if (error := solution.error()) is not None:
        columns["error"] = error
    if labelled and has_implied_vol(solution):
        columns["implied_vol"] = determined_vols(solution)
    for greek, order in (("delta", 1), ("gamma", 2)):
        for asset in range(solution.assets):
            derivative = (asset,) * order
            if all_greeks or solution.has_ready(*derivative):
                name = f"{greek}_{asset}" if solution.assets > 1 else greek
                columns[name] = solution.value(*derivative)
    flat = {name: np.ravel(column).tolist() for name, column in columns.items()}
    return price_labels(solution) | flat if labelled else flat


class Sensitivities:
    """A price's derivatives in its model's inputs. :meth:`Result.sensitivities` makes it.

    The table prints in a terminal and in a notebook, with a row for each input and price.
    ``name`` and ``index`` are the arguments of :meth:`Result.sensitivity`, and ``time`` is a
    bucket's end, a dividend's date or an expiry. ``stderr`` is the sampling error of ``value``, and
    ``error`` is a 95% bound on all of its errors; that is left out where :attr:`Result.error` is
    None. With several prices, further columns say which one a row is for. Rows of
    ``"quotes"`` have the quote's ``strike``, and the price's own is then ``contract_strike``.

    Example:
        >>> table = fd.price(model, put, seed=0).sensitivities("v0", "rho")
        >>> table.to_dict()["name"]
        ['v0', 'rho']
    """

    def __init__(self, solution: Solution, rows: Sequence[SensitivityRow], title: str = "") -> None:
        self._caption = title or caption(solution)
        prices = range(math.prod(solution.shape))
        self._columns: dict[str, list[Any]] = {
            "name": [row.name for row in rows for _ in prices],
            "index": [as_written(row.index) for row in rows for _ in prices],
            "time": [row.time for row in rows for _ in prices],
        }
        if by_quote := any(not math.isnan(row.strike) for row in rows):
            self._columns["strike"] = [row.strike for row in rows for _ in prices]
        for name, labels in price_labels(solution).items():
            if len(set(labels)) > 1:
                is_taken = by_quote and name == "strike"
                self._columns["contract_strike" if is_taken else name] = labels * len(rows)
        self._maps = [row for row in rows if not math.isnan(row.strike)]
        self._columns["value"] = _joined([row.answer.value for row in rows])
        self._columns["stderr"] = _joined([row.answer.stderr for row in rows])
        if solution.tolerance is not None:
            self._columns["error"] = _joined([row.answer.error for row in rows])

    def to_dict(self) -> dict[str, list[Any]]:
        """Plain columns, as ``pandas.DataFrame`` takes them.

        A row without an index has None there, and a row without a time has NaN.
        """
        return {name: column.copy() for name, column in self._columns.items()}

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the rows of ``"quotes"`` as a map over strike and expiry, and return the axes.

        The table must be of one price and one asset's quotes. The map is per point of volatility.

        Args:
            ax: Axes to draw on. By default new ones.
        """
        rows = self._maps
        if len({row.name for row in rows}) != 1 or rows[0].answer.value.size > 1:
            raise ValueError('plot needs the rows of one "quotes", for one price at one spot')
        cells = [(row.time, row.strike, row.answer.value.item()) for row in rows]
        times, strikes, vegas = np.transpose(cells)
        return plots.vega_map(times, strikes, vegas, ax)

    def _printed_columns(self) -> dict[str, list[Any]]:
        """The columns with blanks for what a row lacks, and without those that are all blank."""
        columns = self.to_dict()
        columns["index"] = ["" if index is None else str(index) for index in columns["index"]]
        for name in {"time", "strike"} & set(columns):
            columns[name] = ["" if math.isnan(number) else number for number in columns[name]]
        return {name: column for name, column in columns.items() if set(column) != {""}}

    def __repr__(self) -> str:
        return display.text(self._caption, self._printed_columns())

    def _repr_html_(self) -> str:
        return display.html(self._caption, self._printed_columns())


def _joined(arrays: Sequence[Array]) -> list[float]:
    """The entries of all arrays in one list. Adding 0.0 removes the sign from -0.0."""
    return (np.ravel(arrays) + 0.0).tolist()
