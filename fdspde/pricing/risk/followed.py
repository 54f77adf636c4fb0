"""How a model of one asset follows a surface: by a calibrated leverage, or by holding the surface.

Either way, a function with the parameters of the surface's spline enters the model: the leverage,
or the local volatility.
"""

from typing import Protocol, runtime_checkable

import attrs
import numpy as np
from scipy import sparse

from ...common.arrays import Array
from ...common.fields import fields_of
from ...evaluation.reading import Reader
from ..errors import warn
from ..market.curves import LeverageTable
from ..market.quote_shifts import FitAdjoint, FitDerivative, moved_surface
from ..market.surface import VolSurface
from ..models.base import AssetModel
from ..models.probes import states
from .inputs import replaced

# There is a warning if the fitted volatilities miss a rise in the quotes by this share of it.
_POOR_MISFIT = 0.05

# The trial of `scales_volatility` changes the parameters, which are logarithms, by up to this.
_TRIAL_CHANGE = 0.1

# It looks at so many times, and at so many spots.
_TRIAL_POINTS = 5


@runtime_checkable
class CalibratedLeverage(Protocol):
    """What a vega needs of a leverage that `calibrate` made; see `FittedLeverage`."""

    @property
    def surface(self) -> VolSurface | None: ...
    def parameters(self) -> Array: ...
    def relative_error(self) -> float: ...
    def adjoint(self, workers: int) -> FitAdjoint: ...
    def derivative(self, expiry: float | None, workers: int) -> FitDerivative: ...


@attrs.frozen(eq=False)
class Followed:
    """A model, and the surface that it follows."""

    model: AssetModel
    surface: VolSurface
    field: str
    """The model's field that holds the leverage or the surface."""
    leverage: CalibratedLeverage | None = None

    @classmethod
    def by(cls, model: AssetModel) -> "Followed | None":
        """The surface of a model's leverage, or else that of the only field which holds one."""
        leverage = model.leverage
        if isinstance(leverage, CalibratedLeverage) and leverage.surface is not None:
            return cls(model, leverage.surface, "leverage", leverage)
        names = [name for name in fields_of(model) if isinstance(getattr(model, name), VolSurface)]
        if len(names) == 1 and model.dimension == 1:
            return cls(model, getattr(model, names[0]), names[0])
        return None

    @property
    def _parameters(self) -> Array:
        return self.surface._fit.parameters if self.leverage is None else self.leverage.parameters()

    def log_slopes(self, times: Array, spots: Array) -> sparse.csr_array:
        """`VolSpline.log_slopes` of the function."""
        return self.surface._fit.spline.log_slopes(self._parameters, times, spots)

    def moved(self, change: Array) -> AssetModel:
        """The model after a change in the function's parameters."""
        if self.leverage is None:
            return replaced(self.model, (self.field,), moved_surface(self.surface, change))
        table = self.surface._fit.spline.table(self._parameters + change)
        return replaced(self.model, (self.field,), table)

    def with_all_dates(self) -> AssetModel:
        """The model with a leverage that has a kink at each time at which a moved one may."""
        times = [0.0, *self.surface._fit.spline.times]
        zigzag = np.resize([1.0, 2.0], (len(times), 1))
        return replaced(self.model, ("leverage",), LeverageTable(times, [self.model.spot], zigzag))

    def scales_volatility(self) -> bool:
        """Whether the function multiplies all of the spot's volatility, and does nothing else.

        It is found by trial, since a user's model may put the function anywhere, as into a drift.
        """
        spline, v = self.surface._fit.spline, states(self.model.driver)
        change = _TRIAL_CHANGE * np.sin(np.arange(len(self._parameters)))
        tables = [spline.table(self._parameters + by) for by in (0.0, change)]
        readers = [Reader(model, trace=False) for model in map(self.moved, (0 * change, change))]
        for t in np.linspace(0, self.surface.expiries[-1], _TRIAL_POINTS + 1)[1:].tolist():
            spots = spline.scales.spots(t, np.linspace(-1, 1, _TRIAL_POINTS))
            ratio = (tables[1](t, spots) / tables[0](t, spots))[:, None]
            for name, factor in (("diffusion", ratio), ("mu", 1.0), ("discount", 1.0)):
                old, new = (reader.dense(name, t, spots[None, :, None], v) for reader in readers)
                if not np.allclose(new, factor * old):
                    return False
        return True


def warn_of_misfit(misfit: float, expiry: float | None) -> None:
    """Warn if a fit follows a rise in an expiry's quotes, or with None in all, only poorly."""
    if misfit > _POOR_MISFIT:
        quotes = "the quotes" if expiry is None else f"the quotes at maturity {expiry:.4g}"
        warn(
            f"the fit follows a rise in {quotes} only to within {misfit:.0%} of it, so this "
            "vega is no better; the surface may have arbitrage there, or the model may not fit it"
        )
