"""Pictures of results. Matplotlib is imported only when one is drawn."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...common.arrays import Array
from ..display import axes
from ..methods.grid.exercise_boundary import QUANTILES, ExerciseBoundary


def _band(ax: Any, x: Any, low: Array, middle: Array, high: Array, **style: Any) -> None:
    (line,) = ax.plot(x, middle, **style)
    ax.fill_between(x, low, high, color=line.get_color(), alpha=0.25, linewidth=0)


def curve(values: tuple[Array, Array, Array], ax: Any) -> Any:
    """Prices over spots, with bands of two standard errors."""
    ax = axes(ax, "spot", "price")
    spots, prices, errors = (part.reshape(len(part), -1).T for part in values)
    for price, error in zip(prices, errors, strict=True):
        _band(ax, spots[0], price - 2 * error, price, price + 2 * error)
    return ax


def smile(
    strikes: Any, maturities: Sequence[float], lines: Sequence[Array], label: str, ax: Any
) -> Any:
    """One line for each maturity; ``lines`` are the lower edge, the middle and the upper edge."""
    ax, order = axes(ax, "strike", label), np.argsort(strikes)
    rows = np.reshape(lines, (3, len(maturities), -1))[..., order].swapaxes(0, 1)
    for maturity, row in zip(maturities, rows, strict=True):
        _band(ax, np.take(strikes, order), *row, label=f"T = {maturity:g}")
    ax.legend()
    return ax


def boundary(values: ExerciseBoundary, ax: Any) -> Any:
    """The exercise boundary over time, for three levels of volatility."""
    ax = axes(ax, "time (years)", "spot at which exercise begins")
    marker = "o" if len(values.times) < 20 else None
    for strike, spots in enumerate(values.spot if values.spot.ndim == 3 else [values.spot]):
        for k, quantile in enumerate(QUANTILES):
            label = None if strike else f"volatility at its {quantile:.0%} quantile"
            ax.plot(values.times, spots[:, k], marker=marker, color=f"C{k}", label=label)
    ax.legend()
    return ax


def field(times: Array, spots: Array, values: Array, ax: Any) -> Any:
    """The value over time and spot, along one path."""
    ax = axes(ax, "time (years)", "spot")
    ax.figure.colorbar(
        ax.contourf(times, spots, values.T, levels=20), ax=ax, label="u along one path"
    )
    return ax
