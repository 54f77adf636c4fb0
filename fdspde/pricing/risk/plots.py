"""The plots of results. Matplotlib is imported only when one is drawn."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ...common import validation as check
from ...common.arrays import Array
from ..display import axes
from ..methods.grid.exercise_boundary import QUANTILES
from .implied import determined_vols, has_implied_vol, implied_vols, price_uncertainty
from .profiles import exercise_boundary, has_exercise_boundary, spot_curve, value_along_path
from .solution import Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# An exercise boundary with fewer dates than this has a marker on each. More would run together.
_MOST_MARKED_DATES = 20

# The shades of a contour plot.
_CONTOUR_LEVELS = 20

# In a vega map, the cell of an expiry's only quote is this share of its strike wide.
_LONE_CELL_WIDTH = 0.05

# A vega map labels at most so many expiries, so that the labels do not overlap.
_MOST_TICKS = 16


def plot(solution: Solution, kind: str | None, ax: Axes | None) -> Axes:
    """Draw one kind of plot on the given axes or on new ones. None picks a kind that suits."""
    drawers = {"curve": _curve, "smile": _smile, "boundary": _boundary, "field": _field}
    if kind is None:
        kind = _default_kind(solution)
    check.choice("kind", kind, among=tuple(drawers))
    return drawers[kind](solution, ax)


def _default_kind(solution: Solution) -> str:
    if _strikes(solution).ndim:
        return "smile"
    return "boundary" if has_exercise_boundary(solution) else "curve"


def _strikes(solution: Solution) -> Array:
    """The contract's strikes. The array has an axis only if they were given as a sequence."""
    return np.array(solution.problem.strip.contract.columns().get("strike", np.nan))


def _line_with_band(
    ax: Axes, x: Array, low: Array, middle: Array, high: Array, label: str | None = None
) -> None:
    (line,) = ax.plot(x, middle, label=label)
    ax.fill_between(x, low, high, color=line.get_color(), alpha=0.25, linewidth=0)


def _curve(solution: Solution, ax: Axes | None) -> Axes:
    """Each price over the spots, with a band of two standard errors."""
    spots, prices, stderrs = spot_curve(solution)
    ax = axes(ax, "spot", "price")
    by_spot = len(spots), -1
    for price, stderr in zip(prices.reshape(by_spot).T, stderrs.reshape(by_spot).T, strict=True):
        _line_with_band(ax, spots, price - 2 * stderr, price, price + 2 * stderr)
    return ax


def _smile(solution: Solution, ax: Axes | None) -> Axes:
    """The implied volatility, or else the price, over the strikes: a line for each maturity."""
    strikes, maturities = _strikes(solution), solution.problem.strip.maturities
    if not strikes.ndim or len(solution.points) > 1:
        raise ValueError("kind='smile' needs a sequence of strikes, at one spot")
    price, uncertainty = solution.shaped(solution.value()), price_uncertainty(solution)
    lines = [price - uncertainty, price, price + uncertainty]
    quantity = "price"
    if has_implied_vol(solution):
        hidden = np.isnan(determined_vols(solution))
        lines = [np.where(hidden, np.nan, 100 * implied_vols(solution, line)[0]) for line in lines]
        quantity = "implied volatility (%)"
    ax = axes(ax, "strike", quantity)
    order = np.argsort(strikes)
    low, middle, high = (np.reshape(line, (len(maturities), -1))[:, order] for line in lines)
    for k, maturity in enumerate(maturities):
        _line_with_band(ax, strikes[order], low[k], middle[k], high[k], f"T = {maturity:g}")
    ax.legend()
    return ax


def _boundary(solution: Solution, ax: Axes | None) -> Axes:
    """The exercise boundary over time, for each strike and three levels of volatility."""
    times, _, spots = exercise_boundary(solution)
    ax = axes(ax, "time (years)", "spot at which exercise begins")
    marker = "o" if len(times) < _MOST_MARKED_DATES else None
    by_strike = spots if spots.ndim == 3 else spots[None]
    for strike, boundary in enumerate(by_strike):
        for k, quantile in enumerate(QUANTILES):
            label = f"volatility at its {quantile:.0%} quantile" if strike == 0 else None
            ax.plot(times, boundary[:, k], marker=marker, color=f"C{k}", label=label)
    ax.legend()
    return ax


def vega_map(times: Array, strikes: Array, vegas: Array, ax: Axes | None) -> Axes:
    """A cell for each quote, coloured by its vega per point. The expiries are evenly spaced."""
    ax, expiries = axes(ax, "strike", "expiry (years)"), np.unique(times)
    largest = np.abs(vegas).max() / 100 or 1.0
    for row, expiry in enumerate(expiries):
        own, place = np.unique(strikes[times == expiry], return_inverse=True)
        values = np.bincount(place, vegas[times == expiry]) / 100
        gaps = np.diff(own) if len(own) > 1 else _LONE_CELL_WIDTH * own
        edges = [own[0] - gaps[0] / 2, *(own[1:] + own[:-1]) / 2, own[-1] + gaps[-1] / 2]
        cells = ax.pcolormesh(
            edges, [row - 0.5, row + 0.5], values[None], cmap="RdBu", vmin=-largest, vmax=largest
        )
    step = -(-len(expiries) // _MOST_TICKS)
    ax.set_yticks(range(0, len(expiries), step), [f"{t:.3g}" for t in expiries[::step]])
    ax.figure.colorbar(cells, ax=ax, label="vega per point of volatility")
    return ax


def _field(solution: Solution, ax: Axes | None) -> Axes:
    """The value over time and spot, along one path of V."""
    times, spots, values = value_along_path(solution)
    ax = axes(ax, "time (years)", "spot")
    contours = ax.contourf(times, spots, values.T, levels=_CONTOUR_LEVELS)
    ax.figure.colorbar(contours, ax=ax, label="u along one path")
    return ax
