"""The result of :func:`calibrate`: the calibrated model, its errors, and a table and plots."""

from typing import TYPE_CHECKING

from ...common import validation as check
from ...common.arrays import Array
from .. import display
from ..market import plots
from ..market.surface import ERRORS_CAPTION, VolSurface, error_columns
from ..models.base import AssetModel
from .fitted_leverage import FitOrigin, FittedLeverage
from .leverage_fit import LeverageFit, with_leverage
from .rounds import LastRound

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Calibration:
    """A model whose leverage fits a surface, with its errors. :func:`calibrate` makes it.

    A calibration prints as a table with a row for each expiry.

    Attributes:
        model: The model that was given, with a :class:`LeverageTable` as its ``leverage``. That
            table remembers the surface, for :attr:`Result.vega`.
        surface: The surface that was given.

    Example:
        >>> surface = fd.VolSurface(
        ...     spot=100, rate=0.01, maturities=1, strikes=100, vols=0.25
        ... )
        >>> fit = fd.calibrate(model, surface, seed=0)
        >>> fit.error <= 0.0002
        True
    """

    def __init__(self, fit: LeverageFit, outcome: LastRound) -> None:
        self._record = record = outcome.record
        bare = with_leverage(fit.model(record.parameters), None)
        self._leverage = FittedLeverage.of(FitOrigin(bare, fit.surface, record))
        self.model: AssetModel = with_leverage(bare, self._leverage)
        self.surface: VolSurface = fit.surface
        # The measurement takes megabytes, so only what is shown of it is kept.
        self._vols = outcome.measurement.vols
        self._lines = plots.SmileLines.over(fit.market.quotes, outcome.measurement.implied_vol)
        self._steps, self._nodes = fit.projector.size(record.settings)

    @property
    def errors(self) -> Array:
        """The model less each quote, in volatility; laid out like the surface's ``vols``.

        The errors are measured on fresh paths, whose noise they include. They also include
        :attr:`VolSurface.errors`, since the model is fitted to the surface.
        """
        quotes = self.surface._fit.quotes
        return quotes.as_given(self._vols - quotes.vols)

    @property
    def error(self) -> float:
        """The root-mean-square distance from the surface on fresh paths, held to ``tolerance``.

        The mean is over the quotes and between them, with less weight beyond 10 and 90 delta.
        """
        return self._record.error

    @property
    def seed(self) -> int:
        """The seed that repeats this fit, also if none was given."""
        return self._record.settings.seed[0]

    def plot(self, kind: str = "smiles", ax: "Axes | None" = None) -> "Axes":
        """Draw the fit with Matplotlib, and return the axes.

        Args:
            kind: ``"smiles"``, the model's as lines with the quotes as dots; or ``"leverage"``.
                Each has a line for each expiry.
            ax: Axes to draw on. By default new ones.
        """
        market = self.surface._fit
        if check.choice("kind", kind, among=("smiles", "leverage")) == "leverage":
            return plots.slices(market.scales, self._leverage, "leverage", 1, ax)
        return plots.smiles(market.quotes, self._lines, ax)

    def _table(self) -> tuple[str, dict[str, list[float]]]:
        """The caption and the columns with which the calibration prints."""
        surface, expiries = self.surface, self.surface.expiries.tolist()
        caption = (
            f"{type(self.model).__name__}, {1e4 * self.error:.1f} bp from the surface: "
            f"{self._record.settings.paths:,} paths, {self._steps} steps, {self._nodes} nodes; "
            f"{ERRORS_CAPTION}"
        )
        at_the_money = [round(float(self._leverage(t, surface.forward(t))), 3) for t in expiries]
        columns = {"maturity": expiries, "atm_leverage": at_the_money}
        return caption, columns | error_columns(surface._fit, self._vols)

    def __repr__(self) -> str:
        return display.text(*self._table())

    def _repr_html_(self) -> str:
        return display.html(*self._table())
