"""The one function that calibrates."""

from typing import Any

import numpy as np

from ...common import validation as check
from ..errors import warn
from ..estimation.runner import Runner
from ..market.quotes import leeway
from ..market.surface import VolSurface
from ..models.base import AssetModel
from ..models.forwards import discounts_and_forwards
from .calibration import Calibration
from .leverage import LeverageFit
from .overshoot import overshoot
from .rounds import Outcome, run

# The default tolerance, and that for a rough driver, whose paths are several times as noisy.
_TOLERANCE, _ROUGH_TOLERANCE = 2e-4, 4e-4

# A tolerance from here on was meant in basis points or in percent.
_LARGEST_TOLERANCE = 0.05

# The forward equation, which turns a sweep into prices, is itself good to about a third of this.
_LEAST_TOLERANCE = 4e-5

# Spots may differ by the first share, from rounding. Forwards may differ by the second, and by so
# much a year, which also covers the noise of a simulated one.
_SAME_SPOT, _SAME_FORWARD = 1e-6, 1e-4

# A leverage that spans more than this factor at one expiry, over the local volatility, is strained.
_STRAINED = 4.0


def calibrate(
    model: AssetModel,
    surface: VolSurface,
    *,
    tolerance: float | None = None,
    seed: int | None = None,
    workers: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
    max_work: float = 2e9,
) -> Calibration:
    """Find the leverage with which a model gives a surface's vanillas.

    Args:
        model: Any model of one asset, with the surface's spot and forwards. Its other parameters
            and its jumps stay as they are, and a leverage that it has is replaced.
        surface: The market.
        tolerance: The largest acceptable ``fit.error``, in volatility. It chooses the paths, steps
            and nodes. By default 0.0002, which is 2 bp, and twice that under rough volatility.
        seed: The same seed gives the same bits, on any workers or executor. None draws one.
        workers: The count of threads; by default one for each core.
        executor: Instead, a :class:`concurrent.futures.Executor` or a Dask client.
        progress: Whether to show a bar. By default only for a long run on a terminal or in a
            notebook.
        max_work: Where ``tolerance`` gives up and warns, in node-steps. The default takes about
            half a minute on one core.

    Example:
        >>> surface = fd.VolSurface(
        ...     spot=100, rate=0.01, maturities=0.5, strikes=[90, 100, 110], vols=[0.23, 0.2, 0.18]
        ... )
        >>> fit = fd.calibrate(model, surface, seed=0)
        >>> round(fd.price(fit.model, put, seed=0).implied_vol, 3)
        0.2
    """
    for name, given, kind, such_as in (
        ("model", model, AssetModel, "Heston(...)"),
        ("surface", surface, VolSurface, "VolSurface(...)"),
    ):
        if not isinstance(given, kind):
            raise TypeError(f"{name} must be something like {such_as}, got {type(given).__name__}")
    runner, seed = Runner(workers, executor, progress), check.seed(seed)
    max_work = check.number("max_work", max_work, above=0)
    _require_same_market(model, surface)
    if tolerance is None:
        tolerance = _ROUGH_TOLERANCE if model.driver.rough else _TOLERANCE
    if (tolerance := check.number("tolerance", tolerance, above=0)) >= _LARGEST_TOLERANCE:
        raise ValueError(f"tolerance is a volatility, got {tolerance:g}; 2 bp is written 0.0002")
    if tolerance < _LEAST_TOLERANCE:
        warn(f"tolerance={tolerance:g} is finer than can be measured; {_LEAST_TOLERANCE:g} is used")
        tolerance = _LEAST_TOLERANCE

    fit = LeverageFit(model, surface)
    with runner:
        outcome = run(fit, tolerance, seed, max_work, runner)
    if outcome.end != "met":
        warn(_complaint(fit, outcome, tolerance))
    return Calibration(fit, outcome)


def _require_same_market(model: AssetModel, surface: VolSurface) -> None:
    if model.dimension > 1:
        raise ValueError(f"model must be of one asset, got one of {model.dimension}")
    if abs(model.spot / surface.spot - 1) > _SAME_SPOT:
        raise ValueError(
            f"the model's spot is {model.spot:.8g}, but the surface's is {surface.spot:.8g}; "
            "give the model spot=surface.spot"
        )
    expiries = surface.expiries
    own = discounts_and_forwards(model, model.spot, expiries.tolist()).forwards
    gaps = np.abs(own / surface.forward(expiries) - 1) / np.maximum(expiries, 1)
    if gaps[i := gaps.argmax()] > _SAME_FORWARD:
        raise ValueError(
            f"the model's forward at maturity {expiries[i]:g} is {own[i]:.7g}, but the surface's "
            f"is {surface.forward(expiries[i]):.7g}; give the model the surface's rate, "
            "dividend_yield and dividends"
        )


def _complaint(fit: LeverageFit, outcome: Outcome, tolerance: float) -> str:
    """Where a fit misses most, and why."""
    surface, error = fit.surface, outcome.measure.error
    quotes, gaps = surface._quotes, outcome.measure.vols - surface._fitted
    worst = np.abs(gaps / leeway(surface._distances)).argmax()
    where = (
        f"the model is {1e4 * error:.3g} bp from the surface, for a tolerance of "
        f"{1e4 * tolerance:.3g} bp, and most at maturity {quotes.maturities[worst]:.4g} and strike "
        f"{quotes.strikes[worst]:.6g} ({1e4 * gaps[worst]:+.3g} bp)"
    )
    if outcome.bias:
        where += (
            f". The grids were still too coarse, so fit.errors may itself be off by "
            f"{1e4 * outcome.bias:.2g} bp, and by more in the wings"
        )
    causes, contrast = [], fit.contrast(outcome.parameters)
    if fit.jumps and (over := overshoot(surface, fit.jumps)).excess > tolerance:
        return (
            f"{where}. The jumps alone overshoot the surface, by {1e4 * over.excess:.3g} bp at "
            f"maturity {over.maturity:.4g} and strike {over.strike:.6g}, and no leverage can take "
            "that away: lower their intensity, or their size"
        )
    if fit.has_random_rates and gaps[worst] > 0 and outcome.end == "stalled":
        causes.append(
            "The random rates may by themselves give more volatility than the surface has there: "
            "lower their volatility, or their correlation with the spot"
        )
    if contrast > _STRAINED:
        causes.append(
            f"The model's own smile is too strong for this surface, and the leverage varies "
            f"{contrast:.0f}-fold to undo it: lower the vol of vol, or the size of the correlation"
            + ", or that of the jumps"
            * bool(fit.jumps)
        )
    if outcome.end == "max_work":
        causes.append("It stopped because max_work was reached: raise that, or ask for less")
    stalled = "More paths no longer help, so no smooth leverage gets closer: ask for less"
    return ". ".join([where, *(causes or [stalled])])
