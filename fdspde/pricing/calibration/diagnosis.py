"""Explain a calibration that missed its tolerance: where it misses most, and the likely cause."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...common.arrays import Array
from ...grids.times import indices
from ...jumps.table import JumpTable
from ..market.dupire import DupireSolver, LocalCoefficients
from ..market.dupire_grids import COARSE, solver_for
from ..market.spline_pricer import SplinePricer
from ..market.surface_fit import SurfaceFit
from .leverage_fit import FITTED_DEVIATIONS, LeverageFit
from .rounds import LastRound

# A leverage whose ratio to the local volatility spans more than this factor at one time is mostly
# undoing the model's own smile.
_STRAINED_SPAN = 4.0


def explain_miss(fit: LeverageFit, last: LastRound, tolerance: float) -> str:
    """The text of the warning."""
    quotes, gaps = fit.market.quotes, last.measurement.vols - fit.market.vols
    worst = np.abs(gaps / fit.market.leeway).argmax()
    sentences = [
        f"the model is {1e4 * last.record.error:.3g} bp from the surface, for a tolerance of "
        f"{1e4 * tolerance:.3g} bp, and most at maturity {quotes.maturities[worst]:.4g} and strike "
        f"{quotes.strikes[worst]:.6g} ({1e4 * gaps[worst]:+.3g} bp)"
    ]
    if last.grid_bias:
        sentences.append(
            "The grids were still too coarse, so fit.errors may itself be off by "
            f"{1e4 * last.grid_bias:.2g} bp, and by more in the wings"
        )
    return ". ".join(sentences + _causes(fit, last, tolerance, too_volatile=gaps[worst] > 0))


def _causes(fit: LeverageFit, last: LastRound, tolerance: float, too_volatile: bool) -> list[str]:
    """A sentence for each likely cause, with its remedy."""
    if fit.jumps:
        overshoot = _overshoot(fit.market, fit.jumps)
        if overshoot.excess > tolerance:
            return [
                f"The jumps alone overshoot the surface, by {1e4 * overshoot.excess:.3g} bp at "
                f"maturity {overshoot.maturity:.4g} and strike {overshoot.strike:.6g}, and no "
                "leverage can take that away: lower their intensity, or their size"
            ]
    causes = []
    random_rates = np.any(last.measurement.fitter.pricer.base.discount)
    if random_rates and too_volatile and last.ending == "stalled":
        causes.append(
            "The random rates may by themselves give more volatility than the surface has there: "
            "lower their volatility, or their correlation with the spot"
        )
    span = _leverage_span(fit, last.record.parameters)
    if span > _STRAINED_SPAN:
        of_jumps = ", or that of the jumps" if fit.jumps else ""
        causes.append(
            "The model's own smile is too strong for this surface, and the leverage varies "
            f"{span:.0f}-fold to undo it: lower the vol of vol, or the size of the correlation"
            f"{of_jumps}"
        )
    if last.ending == "max_work":
        causes.append("It stopped because max_work was reached: raise that, or ask for less")
    return causes or ["More paths no longer help, so no smooth leverage gets closer: ask for less"]


def _leverage_span(fit: LeverageFit, parameters: Array) -> float:
    """The largest factor by which the leverage over the local volatility varies at one time."""
    spline = fit.market.spline
    log_ratios = (parameters - fit.first_guess).reshape(spline.shape)
    fitted = np.abs(np.sinh(spline.knots)) < FITTED_DEVIATIONS
    return math.exp(np.ptp(log_ratios[:, fitted], axis=1).max())


class _Overshoot(NamedTuple):
    maturity: float
    strike: float
    excess: float
    """How far the jumps' implied volatility is above the surface's. It may be negative."""


def _overshoot(market: SurfaceFit, jumps: JumpTable) -> _Overshoot:
    """The quote that a model's jumps alone pass by most, with the wings weighted down.

    Diffusion only adds to a vanilla's price. So if the jumps between two expiries, started from the
    surface's own law at the first, pass the surface at the second, no leverage can fit both.
    """
    quotes, solver = market.quotes, solver_for(market.scales, COARSE)
    pricer = SplinePricer.of(market.spline, solver, quotes.maturities, quotes.strikes)
    of_surface = pricer.probabilities(market.parameters)
    of_jumps = of_surface.copy()
    for first, last in pairwise([0, *indices("maturities", quotes.expiries, solver.times)]):
        period = DupireSolver(solver.carry, solver.logs, solver.times[first : last + 1], jumps)
        no_diffusion = LocalCoefficients(variance=0.0)
        of_jumps[last] = period.probabilities(no_diffusion, start=of_surface[first])[-1]
    with np.errstate(invalid="ignore"):  # without diffusion, a price may be a little below 0
        excess = np.nan_to_num(pricer.options.vols(of_jumps)) - pricer.options.vols(of_surface)
    worst = (excess / market.leeway).argmax()
    return _Overshoot(quotes.maturities[worst], quotes.strikes[worst], excess[worst])
