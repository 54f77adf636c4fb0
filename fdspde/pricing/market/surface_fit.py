"""Find the smoothest local volatility that gives some quotes.

The fit starts with a stiff spline and softens it by degrees, for as long as it misses the quotes by
more than their noise explains. Each stiffness gets a few Gauss-Newton steps of a `Fitter`.
"""

from functools import cached_property, lru_cache
from typing import NamedTuple

import attrs
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from ...common.arrays import Array
from ...common.progress import ProgressBar
from .curves import LeverageTable
from .dupire_grids import COARSE, FINE, MEDIUM, solver_for
from .fitting import MISFIT_UNIT, Bounds, Fitter, LinearFit, Targets, loss, loss_curvature
from .jacobian import Jacobian
from .quotes import CORE_DISTANCE, Quotes, leeway
from .smiles import Smiles
from .spline_pricer import SplinePricer
from .surface_scales import SurfaceScales
from .vol_spline import VolSpline


class _Softening(NamedTuple):
    stiffness: float
    """The weight of the penalty to try next."""
    acceptable_loss: float
    """The fit stops instead if its mean loss, in squared basis points, is already this small."""


# The first weight of the penalty, so stiff that the first steps cannot chase single quotes.
_FIRST_STIFFNESS = 100.0

# The last four weights could chase the rounding of quotes, so they serve only to get within 2 bp.
_SOFTENINGS = (
    _Softening(25.0, acceptable_loss=0.03),
    _Softening(6.0, acceptable_loss=0.06),
    _Softening(1.5, acceptable_loss=3.0),
    _Softening(0.4, acceptable_loss=5.0),
    _Softening(0.1, acceptable_loss=5.5),
    _Softening(0.025, acceptable_loss=6.0),
)

# Only an expiry whose own loss is above this share of the acceptable one is softened.
_SOFTENED_LOSS_SHARE = 0.5

# The row after an expiry bears on it too, so the next expiry is at most so many times as stiff.
_MOST_STIFFNESS_RATIO = 16.0

# A loss that stays large is noise or arbitrage, which a soft spline would follow. So the stiffness
# stays above this multiple of the excess loss.
_STIFFNESS_PER_LOSS = 0.01

# Arbitrage would push the local volatility to 0. It stays above this multiple of the lowest
# volatility at the money.
_LEAST_VOL_RATIO = 0.15

# Arbitrage would also push it to infinity. It stays below this multiple of the highest.
_MOST_VOL_RATIO = 40.0

# The most Gauss-Newton steps under one stiffness.
_MOST_STEPS = 10

# The weight of the penalty in smoothing the quotes for a first guess.
_GUESS_STIFFNESS = 0.05

# A fit that met its quotes at once never softened, but does for a quote that has moved. So for a
# shift, all weights of the penalty are lowered until the least is at most this.
_MOST_SHIFT_STIFFNESS = 1.5

# No weight is below this for a shift, or a vega would swing from strike to strike.
_LEAST_SHIFT_STIFFNESS = 0.1

# So many surfaces keep their `linear_fit`. It takes megabytes, so it is not pickled with them.
_KEPT_LINEAR_FITS = 8


@attrs.frozen(eq=False, slots=False)
class SurfaceFit:
    """Quotes, the local volatility that was fitted to them, and what follows from the two."""

    quotes: Quotes
    spline: VolSpline
    parameters: Array
    units: Array
    """For each quote, the error in volatility that counts as a misfit of 1."""
    stiffness: Array | float = _MOST_SHIFT_STIFFNESS
    """The weight of the penalty with which the fit ended, for each expiry."""

    @property
    def scales(self) -> SurfaceScales:
        """The scales of the quotes. A shifted fit keeps those of the original."""
        return self.spline.scales

    @cached_property
    def local_vol(self) -> LeverageTable:
        """The local volatility, as a function of time and spot."""
        return self.spline.table(self.parameters)

    @cached_property
    def implied_vol(self) -> Smiles:
        """The implied volatility, as a function of maturities and strikes."""
        return Smiles(self.scales, self.local_vol)

    @cached_property
    def vols(self) -> Array:
        """The implied volatility at each quote."""
        return self.implied_vol(self.quotes.maturities, self.quotes.strikes)

    @cached_property
    def distances(self) -> Array:
        """How many standard deviations each quote is from the money.

        A wrong volatility must not make a quote count as far out, so the fitted one is tried too.
        """
        carry, fitted = self.scales.carry, self.quotes._replace(vols=self.vols)
        return np.minimum(self.quotes.distances(carry), fitted.distances(carry))

    @cached_property
    def leeway(self) -> Array:
        """How many times larger the error at each quote may be than near the money."""
        return leeway(self.distances)

    def shifted(self, expiry: float | None, shift: float) -> "SurfaceFit":
        """The fit after a small rise in one expiry's quotes, or in all, to first order."""
        shifts = np.where(self.quotes.at_expiry(expiry), shift, 0.0)
        parameters = self.parameters + linear_fit(self).moves(shifts)
        return attrs.evolve(self, quotes=self.quotes.shifted(shifts), parameters=parameters)

    def shift_penalty(self, factors: Array | float = 1.0) -> sparse.csr_array:
        """The penalty on the change that a shift makes, times a factor for each expiry."""
        stiffness = np.broadcast_to(self.stiffness, len(self.scales.expiries))
        stiffness = stiffness * min(_MOST_SHIFT_STIFFNESS / stiffness.min(), 1)
        stiffness = factors * stiffness.clip(min=_LEAST_SHIFT_STIFFNESS)
        return self.spline.penalty(stiffness[self.spline.next_expiry])

    def jacobian(self, maturities: Array, strikes: Array) -> Jacobian:
        """The derivatives of some options' implied volatilities in the parameters."""
        pricer = SplinePricer.of(self.spline, solver_for(self.scales, MEDIUM), maturities, strikes)
        return pricer.vols_and_jacobian(self.parameters)[1]


@lru_cache(_KEPT_LINEAR_FITS)
def linear_fit(fit: SurfaceFit) -> LinearFit:
    """How a fit follows its quotes."""
    quotes = fit.quotes
    return LinearFit(
        fit.jacobian(quotes.maturities, quotes.strikes),
        loss_curvature((fit.vols - quotes.vols) / fit.units) / fit.units**2,
        fit.shift_penalty(),
        held=np.zeros(len(fit.parameters), dtype=bool),
    )


def fit_quotes(quotes: Quotes, scales: SurfaceScales, progress: bool | None = False) -> SurfaceFit:
    """Fit a local volatility to quotes. ``progress`` is as for `ProgressBar`."""
    spline, distances = VolSpline(scales), quotes.distances(scales.carry)
    targets = Targets(quotes.maturities, quotes.strikes, quotes.vols, _units(quotes, distances))
    coarse, fine = _pricers(spline, quotes)
    fitter = Fitter(spline, coarse, targets, _bounds(scales))
    parameters = _first_guess(spline, quotes).clip(*fitter.bounds)

    weights = leeway(distances) ** -2
    stiffness = np.full(len(scales.expiries), _FIRST_STIFFNESS)
    with ProgressBar(progress) as bar:
        bar.expect(1 + len(_SOFTENINGS))
        fitter, parameters, losses = _converged(fitter, fine, parameters, stiffness)
        for softer, acceptable in _SOFTENINGS:
            bar.advance(1)
            excess = np.average(losses, weights=weights) - acceptable
            if not 0 < excess < softer / _STIFFNESS_PER_LOSS:
                break
            missed = quotes.means_by_expiry(losses, weights) > _SOFTENED_LOSS_SHARE * acceptable
            stiffness[missed] = softer
            stiffness[1:] = np.minimum(stiffness[1:], _MOST_STIFFNESS_RATIO * stiffness[:-1])
            fitter, parameters, losses = _converged(fitter, fine, parameters, stiffness)
    return SurfaceFit(quotes, spline, parameters, targets.units, stiffness)


def _converged(
    fitter: Fitter, fine: SplinePricer, parameters: Array, stiffness: Array
) -> tuple[Fitter, Array, Array]:
    """Fit under a stiffness for each expiry, and take one more step with the grid's error known.

    Returns:
        The fitter that knows that error, the parameters, and the loss at each quote.
    """
    by_row = stiffness[fitter.spline.next_expiry]
    parameters, _ = fitter.improved(parameters, by_row, _MOST_STEPS)
    fitter = fitter.corrected(parameters, fine.vols(parameters))
    parameters, misfits = fitter.improved(parameters, by_row, steps=1)
    return fitter, parameters, loss(misfits)


def _pricers(spline: VolSpline, quotes: Quotes) -> list[SplinePricer]:
    """A coarse and a fine pricer of the quotes."""
    solvers = (solver_for(spline.scales, fineness) for fineness in (COARSE, FINE))
    return [SplinePricer.of(spline, s, quotes.maturities, quotes.strikes) for s in solvers]


def _units(quotes: Quotes, distances: Array) -> Array:
    """The error that counts as a misfit of 1 at each quote: more in a wing or a wide spread."""
    spreads, in_wings = quotes.ask - quotes.bid, leeway(distances)
    core_spreads = spreads[(spreads > 0) & (distances <= CORE_DISTANCE)]
    if not len(core_spreads):
        return MISFIT_UNIT * in_wings
    widths = np.maximum(spreads / np.median(core_spreads), np.sqrt(in_wings))
    return MISFIT_UNIT * np.where(np.isnan(spreads), in_wings, widths)


def _bounds(scales: SurfaceScales) -> Bounds:
    vols = np.sqrt(scales.variances / scales.expiries)
    return Bounds(np.log(_LEAST_VOL_RATIO * vols.min()), np.log(_MOST_VOL_RATIO * vols.max()))


def _first_guess(spline: VolSpline, quotes: Quotes) -> Array:
    """Parameters that give each row the implied volatility of the next expiry, smoothed."""
    expiries, guess = spline.scales.expiries, []
    knot_spots = spline.scales.spots(spline.scale_times[:, None], spline.knots)
    for t, spots in zip(spline.scale_times, knot_spots, strict=True):
        own = quotes.at_expiry(expiries[np.searchsorted(expiries[:-1], t)])
        guess.append(np.log(np.interp(spots, quotes.strikes[own], quotes.vols[own])))
    smoother = sparse.identity(np.size(guess)) + spline.penalty(_GUESS_STIFFNESS)
    return spsolve(sparse.csc_matrix(smoother), np.ravel(guess))
