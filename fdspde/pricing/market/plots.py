"""Pictures of smiles and of functions of time and spot."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...common.arrays import Array
from ..display import axes
from .curves import LeverageTable
from .local_vol_table import Extent
from .quotes import Quotes

_POINTS = 200

# A function is drawn over at least so many deviations on each side.
_LEAST_REACH = 2.0

# More lines than this get a label only here and there.
_MOST_LABELS = 14


def _styles(expiries: Array) -> list[dict[str, Any]]:
    from matplotlib import colormaps

    colours = colormaps["viridis"](np.linspace(0, 0.9, len(expiries)))
    every = -(-len(expiries) // _MOST_LABELS)
    return [
        {"color": colour, "label": None if i % every else f"T = {t:.3g}"}
        for i, (t, colour) in enumerate(zip(expiries, colours, strict=True))
    ]


def lines_over(quotes: Quotes, vols: Callable[[Array, Array], Array]) -> tuple[Array, Array]:
    """Strikes over the range of each expiry's quotes, a row each, and the volatilities there."""
    expiries, first = np.unique(quotes.maturities, return_index=True)
    strikes = np.array(
        [np.linspace(k[0], k[-1], _POINTS) for k in np.split(quotes.strikes, first[1:])]
    )
    return strikes, vols(expiries.repeat(_POINTS), strikes.ravel()).reshape(strikes.shape)


def smiles(quotes: Quotes, lines: tuple[Array, Array], missed: Any, ax: Any) -> Any:
    """The lines of `lines_over`, the quotes as dots with their spreads, and crosses on some."""
    ax, expiries = axes(ax, "strike", "implied volatility (%)"), np.unique(quotes.maturities)
    for t, strikes, vols, style in zip(expiries, *lines, _styles(expiries), strict=True):
        own, colour = quotes.maturities == t, style["color"]
        ax.plot(strikes, 100 * vols, linewidth=1, **style)
        ax.plot(quotes.strikes[own], 100 * quotes.vols[own], ".", color=colour, markersize=4)
        spread = 100 * quotes.bid[own], 100 * quotes.ask[own]
        ax.vlines(quotes.strikes[own], *spread, color=colour, linewidth=0.5)
    if missed.any():
        ax.plot(quotes.strikes[missed], 100 * quotes.vols[missed], "rx", label="missed")
    ax.legend(fontsize="small", ncols=2)
    return ax


def slices(extent: Extent, table: LeverageTable, label: str, factor: float, ax: Any) -> Any:
    """A multiple of a table at each expiry, over the spots that matter then."""
    ax, least = axes(ax, "spot", label), np.arcsinh(_LEAST_REACH)
    for t, low, high, style in zip(
        extent.expiries, *extent.reach, _styles(extent.expiries), strict=True
    ):
        spots = extent.spots(t, np.linspace(min(low, -least), max(high, least), _POINTS))
        ax.plot(spots, factor * table(t, spots), linewidth=1, **style)
    ax.legend(fontsize="small", ncols=2)
    return ax
