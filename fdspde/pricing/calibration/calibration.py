"""What :func:`calibrate` returns."""

from typing import Any

import numpy as np

from ... import validation as check
from ...arrays import Array
from .. import display
from ..estimation.runner import Runner
from ..market import plots
from ..market.surface import ERRORS_CAPTION, VolSurface
from ..models.base import AssetModel
from .leverage import LeverageFit
from .rounds import Outcome, repeat

# The turns of a repeated fit. Each leaves a third or less of what a shift of the surface calls for.
_REPEATED_TURNS = 5


class Calibration:
    """A model whose leverage fits a surface, with its errors. :func:`calibrate` makes it.

    It prints as a table with a row for each expiry.

    Attributes:
        model: The model that was given, with a :class:`LeverageTable` as its ``leverage``.
        surface: The surface that was given.

    Example:
        >>> surface = fd.VolSurface(spot=100, rate=0.01, maturities=1, strikes=100, vols=0.25)
        >>> fit = fd.calibrate(model, surface, seed=0)
        >>> fit.error <= 0.0002
        True
    """

    def __init__(self, fit: LeverageFit, outcome: Outcome) -> None:
        self.model: AssetModel = fit.model(outcome.parameters)
        self.surface: VolSurface = fit.surface
        self._outcome, self._first = outcome, fit.first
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

    def _repeated(self, surface: VolSurface, workers: int | None = None) -> AssetModel:
        """The model fitted to a shifted copy of the surface, on the same paths, steps and nodes.

        It is smooth in the shift. For a difference, take the unshifted one from here too.
        """
        fit = LeverageFit(self.model, self.surface, surface)
        start = self._outcome.parameters + (fit.first - self._first)
        with Runner(workers) as runner:
            return fit.model(repeat(fit, self._outcome, start, _REPEATED_TURNS, runner))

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
