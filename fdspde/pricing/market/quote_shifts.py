"""How a fitted function moves when a surface's quotes rise: all of them, or those of one expiry.

A vega to the quotes is a price's derivative along that direction. The function is a surface's own
local volatility here, and a calibrated leverage in `calibration.fitted_leverage`.
"""

from typing import NamedTuple, Protocol

import attrs
import numpy as np

from ...common.arrays import Array
from .surface import VolSurface
from .surface_fit import SurfaceFit, linear_fit


class FitDerivative(NamedTuple):
    """The derivative of a fit in a rise of some quotes."""

    direction: Array
    """The derivative of the spline's parameters."""
    misfit: float
    """How far the fitted volatilities may be from following, as a share of the rise."""
    noise: float = 0.0
    """The standard error that the fit's paths leave in them, also as a share of the rise."""


class ThroughCalibration(NamedTuple):
    """Gradients in the parameters of the local volatility, with what shows their errors."""

    value: Array
    """By parameter and price."""
    noise: Array
    """By parameter, price and group. The root of the sum of their squares is a standard error."""
    last_change: Array
    """What the last round did to ``value``."""


class FitAdjoint(Protocol):
    """The transpose of how a leverage follows the local volatility; see `calibration.adjoint`."""

    def __call__(self, gradients: Array) -> ThroughCalibration:
        """Take gradients in the leverage's parameters, one in each column, through the fit."""

    def with_projection_held(self, gradients: Array) -> Array:
        """A rough and cheap form of those gradients, which is linear in the given ones."""

    def misfit(self, direction: Array) -> float:
        """The `tracking_error` of the model, as the local volatility moves along a direction."""


def tracking_error(fit: SurfaceFit, expiry: float | None, slopes: Array) -> float:
    """How far the derivatives of the fitted volatilities are from 1 where quotes rise, and else 0.

    As a bound, it is twice the root-mean-square gap of the worst expiry.
    """
    gaps = slopes - fit.quotes.at_expiry(expiry)
    return 2 * float(np.sqrt(fit.quotes.means_by_expiry(gaps**2, fit.leeway**-2).max()))


def local_vol_derivative(surface: VolSurface, expiry: float | None) -> FitDerivative:
    """The derivative of a surface's local volatility in one expiry's quotes, or in all."""
    fit, linear = surface._fit, linear_fit(surface._fit)
    direction = linear.moves(fit.quotes.at_expiry(expiry))
    return FitDerivative(direction, tracking_error(fit, expiry, linear.jacobian @ direction))


def doubling_rise(surface: VolSurface, expiry: float | None) -> float:
    """The rise in the quotes that would about double a forward volatility, as a scale for steps."""
    times, variances = surface.expiries, surface._fit.scales.variances
    vols = np.sqrt(variances / times)
    if expiry is None:
        return float(vols.min())
    i = np.searchsorted(times, expiry)
    variances_beside = np.diff(variances, prepend=0)[i : i + 2]
    return float(variances_beside.min() / (vols[i] * times[i]))


def moved_surface(surface: VolSurface, change: Array) -> VolSurface:
    """A copy of a surface with a change in the parameters of its local volatility."""
    fit = surface._fit
    return surface._with_fit(attrs.evolve(fit, parameters=fit.parameters + change))
