"""How a fitted function moves when a surface's quotes rise: all of them, or one expiry's."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ...common.arrays import Array
from .quotes import leeway
from .surface import VolSurface

#: A fit is smooth in its quotes, so a rise this small gives its derivative.
RISE = 1e-5


class FitDerivative(NamedTuple):
    """The derivative of a sheet's parameters in a rise of some quotes."""

    direction: Array
    misfit: float
    """How far the volatilities may be from following, as a share of the rise."""
    noise: float = 0.0
    """The standard error that the fit's paths leave in them, likewise."""


def misfit_of(surface: VolSurface, expiry: float | None, changes: Array) -> float:
    """That of changes at the quotes: twice the root-mean-square of the worst expiry."""
    maturities, weights = surface._quotes.maturities, leeway(surface._distances) ** -2
    gaps = changes / RISE - ((maturities == expiry) | (expiry is None))
    places = np.searchsorted(surface.expiries, maturities)
    squares = np.bincount(places, weights * gaps**2) / np.bincount(places, weights)
    return 2 * float(np.sqrt(squares.max()))


def doubling_rise(surface: VolSurface, expiry: float | None) -> float:
    """The rise that would about double a forward volatility."""
    times, variances = surface.expiries, surface._extent.variances
    vols, gains = np.sqrt(variances / times), np.diff(variances, prepend=0)
    if expiry is None:
        return float(vols.min())
    i = np.searchsorted(times, expiry)
    return float(gains[i : i + 2].min() / (vols[i] * times[i]))


_known: WeakKeyDictionary[VolSurface, dict[float | None, FitDerivative]] = WeakKeyDictionary()


def local_vol_derivative(surface: VolSurface, expiry: float | None) -> FitDerivative:
    """That of a surface's own local volatility. It is kept for as long as the surface is."""
    known = _known.setdefault(surface, {})
    if expiry not in known:
        risen = surface._shifted(expiry, RISE)
        direction = (risen._fit.parameters - surface._fit.parameters) / RISE
        known[expiry] = FitDerivative(
            direction, misfit_of(surface, expiry, risen._fitted - surface._fitted)
        )
    return known[expiry]


def moved_surface(surface: VolSurface, change: Array) -> VolSurface:
    """A copy with a change in the parameters of its local volatility."""
    fit = surface._fit
    return surface._with(surface._quotes, fit._replace(parameters=fit.parameters + change))


def local_vol_times(surface: VolSurface) -> Array:
    """The times between which a surface's local volatility, and any shift of it, is linear."""
    return surface._fit.sheet.times
