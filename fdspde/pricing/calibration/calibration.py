"""What :func:`calibrate` returns."""

from typing import Any

import numpy as np

from ...common import validation as check
from ...common.arrays import Array
from .. import display
from ..market import plots
from ..market.surface import ERRORS_CAPTION, VolSurface
from ..models.base import AssetModel
from .fitted import FittedLeverage, Origin
from .leverage import LeverageFit, with_leverage
from .rounds import Outcome


class Calibration:
    """A model whose leverage fits a surface, with its errors. :func:`calibrate` makes it.

    It prints as a table with a row for each expiry.

    Attributes:
        model: The model that was given, with a :class:`LeverageTable` as its ``leverage``. That
            table remembers the surface, for :attr:`Result.vega`.
        surface: The surface that was given.

    Example:
        >>> surface = fd.VolSurface(spot=100, rate=0.01, maturities=1, strikes=100, vols=0.25)
        >>> fit = fd.calibrate(model, surface, seed=0)
        >>> fit.error <= 0.0002
        True
    """

    def __init__(self, fit: LeverageFit, outcome: Outcome) -> None:
        bare = with_leverage(fit.model(outcome.parameters), None)
        leverage = FittedLeverage.of(Origin(bare, fit.surface, outcome))
        self.model: AssetModel = with_leverage(bare, leverage)
        self.surface: VolSurface = fit.surface
        self._outcome = outcome
        self._leverage: Any = self.model.leverage
        self._quoted = outcome.measure.vols - fit.surface._quotes.vols
        self._size = fit.projector.size(outcome.fitted)
        self._lines = plots.lines_over(fit.surface._quotes, fit.smiles)

    @property
    def errors(self) -> Array:
        """The model less each quote, in volatility; laid out like the surface's ``vols``.

        They are measured on fresh paths, whose noise they include. They also include
        :attr:`VolSurface.errors`, since the model is fitted to the surface.
        """
        return self.surface._quotes.as_given(self._quoted)

    @property
    def error(self) -> float:
        """The root-mean-square distance from the surface on those paths, held to ``tolerance``.

        It is taken at the quotes and between them, with less weight beyond 10 and 90 delta.
        """
        return self._outcome.measure.error

    @property
    def seed(self) -> int:
        """The seed that repeats this fit, also if none was given."""
        return self._outcome.fitted.seed[0]

    def plot(self, kind: str = "smiles", ax: Any = None) -> Any:
        """Draw the fit with Matplotlib, and return the axes.

        Args:
            kind: ``"smiles"``, the model's as lines with the quotes as dots; or ``"leverage"``.
                Each has a line for each expiry.
            ax: Axes to draw on. By default new ones.
        """
        if check.choice("kind", kind, among=("smiles", "leverage")) == "leverage":
            return plots.slices(self.surface._extent, self._leverage, "leverage", 1, ax)
        return plots.smiles(self.surface._quotes, self._lines, np.zeros(0, dtype=bool), ax)

    def _table(self) -> tuple[str, dict[str, Any]]:
        surface, leverage = self.surface, self._leverage
        caption = (
            f"{type(self.model).__name__}, {1e4 * self.error:.1f} bp from the surface: "
            f"{self._outcome.fitted.paths:,} paths, {self._size[0]} steps, {self._size[1]} nodes; "
            f"{ERRORS_CAPTION}"
        )
        levels = [leverage(t, surface.forward(t)) for t in surface.expiries.tolist()]
        columns = {"maturity": surface.expiries, "atm_leverage": np.round(levels, 3)}
        return caption, columns | surface._summary(self._quoted)

    def __repr__(self) -> str:
        return display.text(*self._table())

    def _repr_html_(self) -> str:
        return display.html(*self._table())
