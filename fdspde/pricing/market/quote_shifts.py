"""How a fitted function moves when a surface's quotes rise: all of them, or those of one expiry.

A vega to the quotes is a price's derivative along that direction. The function is a surface's own
local volatility here, and a calibrated leverage in `calibration.fitted_leverage`.
"""

from typing import NamedTuple

import attrs
import numpy as np

from ...common.arrays import Array
from .surface import VolSurface
from .surface_fit import SurfaceFit


class FitDerivative(NamedTuple):
    """The derivative of a fit in a rise of some quotes."""

    direction: Array
    """The derivative of the spline's parameters."""
    misfit: float
    """How far the fitted volatilities may be from following, as a share of the rise."""
    noise: float = 0.0
    """The standard error that the fit's paths leave in them, also as a share of the rise."""


def tracking_error(fit: SurfaceFit, expiry: float | None, slopes: Array) -> float:
    """How far the derivatives of the fitted volatilities are from 1 where quotes rise, and else 0.

    As a bound, it is twice the root-mean-square gap of the worst expiry.
    """
    gaps = slopes - fit.quotes.at_expiry(expiry)
    return 2 * float(np.sqrt(fit.quotes.means_by_expiry(gaps**2, fit.leeway**-2).max()))


def local_vol_derivative(surface: VolSurface, expiry: float | None) -> FitDerivative:
    """The derivative of a surface's local volatility in one expiry's quotes, or in all."""
    direction, slopes = surface._fit.derivatives(expiry)
    return FitDerivative(direction, tracking_error(surface._fit, expiry, slopes))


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


def local_vol_times(surface: VolSurface) -> Array:
    """The times between which a surface's local volatility, and any shift of it, is linear."""
    return surface._fit.spline.times
