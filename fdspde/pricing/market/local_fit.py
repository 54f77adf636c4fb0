"""Find the smoothest local volatility that gives some quotes."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from ...common.arrays import Array
from .fitting import Fitter, Targets, loss
from .local_vol_table import Extent, Sheet
from .quotes import CORE, Quotes, leeway

# The misfit that counts as 1, from 10 to 90 delta.
_UNIT = 1e-4

# The weights of the roughness that are tried in turn, each if the mean loss is above its value.
# The last four could chase the rounding of quotes, so they serve only to get within about 2 bp.
_STIFFNESSES = {100.0: 0.0, 25.0: 0.03, 6.0: 0.06, 1.5: 3.0, 0.4: 5.0, 0.1: 5.5, 0.025: 6.0}

# Only the expiries whose own loss is above this share of that value get the lower weight.
# The row after an expiry bears on it too, so its weight is at most so many times as high.
_OWN_SHARE, _NEXT = 0.5, 16.0

# A loss that stays large is noise or arbitrage. The weight is at least this multiple of the excess.
_STIFFNESS_PER_LOSS = 0.01

# The local volatility stays within these multiples of the lowest and the highest volatility at the
# money. Arbitrage would push it to 0 or to infinity.
_RANGE = 0.15, 40.0

# The most iterations for one weight.
_STEPS = 10

# The roughness is weighted so much in smoothing the quotes for a first guess.
_FIRST_STIFFNESS = 0.05


class LocalFit(NamedTuple):
    """A local volatility, and what it takes to fit it again."""

    sheet: Sheet
    parameters: Array
    units: Array


def _units(quotes: Quotes, away: Array) -> Array:
    """The misfit that counts as 1 for each quote: more in the wings, and for a wide spread."""
    spreads, wings = quotes.ask - quotes.bid, leeway(away)
    usual = spreads[(spreads > 0) & (away <= CORE)]
    if not len(usual):
        return _UNIT * wings
    widths = np.maximum(spreads / np.median(usual), np.sqrt(wings))
    return _UNIT * np.where(np.isnan(spreads), wings, widths)


def _first_guess(fitter: Fitter, quotes: Quotes) -> Array:
    """The implied volatility of the next expiry, smoothed."""
    expiries, guess = fitter.sheet.extent.expiries, []
    for t, spots in zip(*fitter.sheet.knot_spots(), strict=True):
        own = quotes.maturities == expiries[np.searchsorted(expiries[:-1], t)]
        guess.append(np.log(np.interp(spots, quotes.strikes[own], quotes.vols[own])))
    smoother = sparse.identity(np.size(guess)) + fitter.sheet.roughness(_FIRST_STIFFNESS)
    return spsolve(sparse.csc_matrix(smoother), np.ravel(guess))


def fit_quotes(quotes: Quotes, extent: Extent) -> LocalFit:
    """Let the local volatility bend more and more, for as long as that pays."""
    away = quotes.distances(extent.carry)
    units = _units(quotes, away)
    fitter = Fitter(Sheet(extent), Targets(*quotes[:3], units))
    parameters, counted = _first_guess(fitter, quotes), leeway(away) ** -2
    usual = np.sqrt(extent.variances / extent.expiries)
    bounds = np.log(_RANGE[0] * usual.min()), np.log(_RANGE[1] * usual.max())
    parameters = parameters.clip(*bounds)
    expiry = np.searchsorted(extent.expiries, quotes.maturities)
    stiffness, losses = np.full(len(extent.expiries), max(_STIFFNESSES)), None
    for lower, enough in _STIFFNESSES.items():
        if losses is not None:
            mean = np.average(losses, weights=counted)
            if not 0 < mean - enough < lower / _STIFFNESS_PER_LOSS:
                break
            own = np.bincount(expiry, losses * counted) / np.bincount(expiry, counted)
            stiffness[own > _OWN_SHARE * enough] = lower
            stiffness[1:] = np.minimum(stiffness[1:], _NEXT * stiffness[:-1])
        by_row = stiffness[fitter.sheet.owners]
        parameters = fitter.improved(parameters, by_row, _STEPS, bounds=bounds)[0]
        fitter.vols(parameters)
        parameters, misfits = fitter.improved(parameters, by_row, 1, bounds=bounds)
        losses = loss(misfits)
    return LocalFit(fitter.sheet, parameters, units)


def fit_shifted(fit: LocalFit, quotes: Quotes, shifts: Array) -> LocalFit:
    """The least rough change to a fit that shifts its own volatilities at the quotes."""
    fitter = Fitter(fit.sheet, Targets(*quotes[:3], fit.units))
    fitter.targets = fitter.targets._replace(vols=fitter.vols(fit.parameters) + shifts)
    parameters = fit.parameters
    for _ in range(3):
        parameters = fitter.improved(parameters, min(_STIFFNESSES), 1, origin=fit.parameters)[0]
        fitter.vols(parameters)
    return fit._replace(parameters=parameters)
