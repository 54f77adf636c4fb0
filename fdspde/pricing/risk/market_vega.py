"""The vega of a model that follows a volatility surface: the derivative in the surface's quotes.

By the chain rule this has two parts. The fit gives the direction in which its parameters move as
the quotes rise (a `FitDerivative`), and the price is differentiated along that direction. So no
model is fitted inside the finite difference, and many contracts share one derivative of the fit.
"""

from typing import Protocol, runtime_checkable

import numpy as np

from ...common.arrays import Array
from ...common.caching import cached_method
from ...common.fields import fields_of
from ..errors import warn
from ..market.curves import LeverageTable
from ..market.quote_shifts import (
    FitDerivative,
    doubling_rise,
    local_vol_derivative,
    local_vol_times,
    moved_surface,
)
from ..market.surface import VolSurface
from ..methods.method import Answer
from ..models.base import AssetModel
from .differences import shift_derivative
from .inputs import Address, model_at, replaced
from .shifts import RELATIVE_STEP, Shift
from .solution import Solution

# There is a warning if the fitted volatilities miss a rise in the quotes by this share of it.
_POOR_MISFIT = 0.05

# Where the quotes hardly constrain a fit, its parameters swing far more than a forward volatility
# does. One step of the difference moves none of them by more than this.
_LARGEST_PARAMETER_STEP = 0.05


@runtime_checkable
class CalibratedLeverage(Protocol):
    """A leverage that `calibrate` made, which can repeat its fit for other quotes."""

    @property
    def surface(self) -> VolSurface | None:
        """The surface that the leverage was fitted to, or None if its values were changed."""

    def derivative(self, expiry: float | None, workers: int) -> FitDerivative:
        """How the fit follows a rise in one expiry's quotes, or with None in all quotes."""

    def with_change(self, change: Array) -> LeverageTable:
        """The leverage after a change in the parameters of the fit."""


def surface_of(model: AssetModel) -> VolSurface | None:
    """The surface that a model's leverage was fitted to, or else the one among its fields."""
    if (leverage := _calibrated_leverage(model)) is not None:
        return leverage.surface
    field = _surface_field(model)
    return None if field is None else getattr(model, field)


def _calibrated_leverage(model: AssetModel) -> CalibratedLeverage | None:
    leverage = model.leverage
    if isinstance(leverage, CalibratedLeverage) and leverage.surface is not None:
        return leverage
    return None


def _surface_field(model: AssetModel) -> str | None:
    """The name of the field that holds a surface, if a model of one asset has exactly one."""
    names = [name for name in fields_of(model) if isinstance(getattr(model, name), VolSurface)]
    return names[0] if len(names) == 1 and model.dimension == 1 else None


@cached_method
def market_vega(solution: Solution, asset: Address, expiry: float | None) -> Answer:
    """The derivative in an asset's quotes of one expiry, or with None in all of its quotes."""
    shift, fit = _quote_shift(solution, asset, expiry)
    if fit.misfit > _POOR_MISFIT:
        quotes = "the quotes" if expiry is None else f"the quotes at maturity {expiry:.4g}"
        warn(
            f"the fit follows a rise in {quotes} only to within {fit.misfit:.0%} of it, so this "
            "vega is no better; the surface may have arbitrage there, or the model may not fit it"
        )
    vega = shift_derivative(solution, shift)
    exposure = np.abs(vega.value)
    if expiry is not None:  # the fit may err at any expiry, so the whole vega is exposed to it
        exposure = exposure + np.abs(market_vega(solution, asset, None).value)
    return Answer(
        value=vega.value,
        stderr=np.hypot(vega.stderr, fit.noise * exposure),
        error=vega.error + fit.misfit * exposure,
    )


def _quote_shift(
    solution: Solution, asset: Address, expiry: float | None
) -> tuple[Shift, FitDerivative]:
    """The model as a function of the rise in the quotes, to first order in the fit."""
    whole = solution.problem.model
    model = model_at(whole, asset)
    surface, leverage = surface_of(model), _calibrated_leverage(model)
    assert surface is not None
    if leverage is None:
        fit = local_vol_derivative(surface, expiry)
    else:
        fit = leverage.derivative(expiry, solution.workers)

    def moved(by: float) -> AssetModel:
        change = by * fit.direction
        if leverage is not None:
            return replaced(whole, (*asset, "leverage"), leverage.with_change(change))
        field = _surface_field(model)
        assert field is not None
        return replaced(whole, (*asset, field), moved_surface(surface, change))

    step = min(
        RELATIVE_STEP * doubling_rise(surface, expiry),
        _LARGEST_PARAMETER_STEP / np.abs(fit.direction).max(),
    )
    return Shift(moved, step, replaced(whole, asset, _with_all_dates(model, surface))), fit


def _with_all_dates(model: AssetModel, surface: VolSurface) -> AssetModel:
    """The model with a leverage that has a kink at each time at which a moved fit may have one."""
    times = [0.0, *local_vol_times(surface)]
    zigzag = np.resize([1.0, 2.0], (len(times), 1))
    return replaced(model, ("leverage",), LeverageTable(times, [model.spot], zigzag))
