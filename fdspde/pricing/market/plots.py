"""Pictures of smiles, and of functions of time and spot, for surfaces and calibrations."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...common.arrays import Array, Flags
from ..display import axes
from .curves import LeverageTable
from .quotes import Quotes
from .surface_scales import SurfaceScales

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# So many points make a line look smooth.
_POINTS = 200

# A function of the spot is drawn over at least so many standard deviations on each side.
_LEAST_DEVIATIONS = 2.0

# A legend has room for so many labels. More lines get a label only here and there.
_MOST_LABELS = 14


class SmileLines(NamedTuple):
    """A line for each expiry, over the range of its quotes. Both arrays are by expiry and point."""

    strikes: Array
    vols: Array

    @classmethod
    def over(cls, quotes: Quotes, implied_vol: Callable[[Array, Array], Array]) -> "SmileLines":
        """The lines of a function of maturities and strikes."""
        expiries = quotes.expiries
        quoted = (quotes.strikes[quotes.at_expiry(t)] for t in expiries)
        strikes = np.array([np.linspace(own[0], own[-1], _POINTS) for own in quoted])
        vols = implied_vol(expiries.repeat(_POINTS), strikes.ravel())
        return cls(strikes, vols.reshape(strikes.shape))


def smiles(
    quotes: Quotes, lines: SmileLines, ax: "Axes | None", missed: Flags | None = None
) -> "Axes":
    """Draw the lines, the quotes as dots with their spreads, and a cross on each missed quote."""
    ax, expiries = axes(ax, "strike", "implied volatility (%)"), quotes.expiries
    for t, strikes, vols, style in zip(expiries, *lines, _styles(expiries), strict=True):
        own, colour = quotes.at_expiry(t), style["color"]
        ax.plot(strikes, 100 * vols, linewidth=1, **style)
        ax.plot(quotes.strikes[own], 100 * quotes.vols[own], ".", color=colour, markersize=4)
        spread = 100 * quotes.bid[own], 100 * quotes.ask[own]
        ax.vlines(quotes.strikes[own], *spread, color=colour, linewidth=0.5)
    if missed is not None and missed.any():
        ax.plot(quotes.strikes[missed], 100 * quotes.vols[missed], "rx", label="missed")
    ax.legend(fontsize="small", ncols=2)
    return ax


def slices(
    scales: SurfaceScales, table: LeverageTable, label: str, factor: float, ax: "Axes | None"
) -> "Axes":
    """Draw ``factor`` times a table at each expiry, over the spots that matter then."""
    ax, expiries = axes(ax, "spot", label), scales.expiries
    least = np.arcsinh(_LEAST_DEVIATIONS)
    for t, low, high, style in zip(expiries, *scales.quoted_range, _styles(expiries), strict=True):
        spots = scales.spots(t, np.linspace(min(low, -least), max(high, least), _POINTS))
        ax.plot(spots, factor * table(t, spots), linewidth=1, **style)
    ax.legend(fontsize="small", ncols=2)
    return ax


def _styles(expiries: Array) -> list[dict[str, object]]:
    """The colour and the label of each expiry's line."""
    from matplotlib import colormaps

    colours = colormaps["viridis"](np.linspace(0, 0.9, len(expiries)))  # its last are too pale
    every = int(np.ceil(len(expiries) / _MOST_LABELS))
    return [
        {"color": colour, "label": None if i % every else f"T = {t:.3g}"}
        for i, (t, colour) in enumerate(zip(expiries, colours, strict=True))
    ]
