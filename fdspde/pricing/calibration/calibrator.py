"""The public `calibrate`, which checks its arguments, runs the rounds, and warns of a miss."""

from typing import Any

import numpy as np

from ...common import validation as check
from ..errors import warn
from ..estimation.runner import Runner
from ..market.surface import VolSurface
from ..models.base import AssetModel
from ..models.forwards import discounts_and_forwards
from .calibration import Calibration
from .diagnosis import explain_miss
from .leverage_fit import LeverageFit
from .rounds import fit_in_rounds

# The default tolerance, which is about how closely a surface follows its own quotes.
_DEFAULT_TOLERANCE = 2e-4

# The default under rough volatility, whose paths are several times as noisy.
_DEFAULT_ROUGH_TOLERANCE = 4e-4

# A tolerance from here on was meant in basis points or in percent.
_LARGEST_TOLERANCE = 0.05

# Dupire's equation, which turns a sweep into prices, is itself good to about a third of this.
_LEAST_TOLERANCE = 4e-5

# The spots of the model and of the surface may differ by this share, from rounding.
_SAME_SPOT = 1e-6

# The forwards of the two may differ by this share, and by so much a year after the first. The
# limit also covers the noise of a forward that has to be simulated.
_SAME_FORWARD = 1e-4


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
        seed: Equal seeds give equal bits, on any workers or executor. None draws a seed.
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
    if not isinstance(model, AssetModel):
        raise TypeError(f"model must be something like Heston(...), got {type(model).__name__}")
    if not isinstance(surface, VolSurface):
        raise TypeError(
            f"surface must be something like VolSurface(...), got {type(surface).__name__}"
        )
    runner = Runner(workers, executor, progress)
    seed = check.seed(seed)
    max_work = check.number("max_work", max_work, above=0)
    _require_same_market(model, surface)
    tolerance = _checked_tolerance(tolerance, model)

    fit = LeverageFit(model, surface)
    with runner:
        last = fit_in_rounds(fit, tolerance, seed, max_work, runner)
    if last.ending != "met":
        warn(explain_miss(fit, last, tolerance))
    return Calibration(fit, last)


def _checked_tolerance(tolerance: float | None, model: AssetModel) -> float:
    if tolerance is None:
        return _DEFAULT_ROUGH_TOLERANCE if model.driver.rough else _DEFAULT_TOLERANCE
    tolerance = check.number("tolerance", tolerance, above=0)
    if tolerance >= _LARGEST_TOLERANCE:
        raise ValueError(f"tolerance is a volatility, got {tolerance:g}; 2 bp is written 0.0002")
    if tolerance < _LEAST_TOLERANCE:
        warn(f"tolerance={tolerance:g} is finer than can be measured; {_LEAST_TOLERANCE:g} is used")
        return _LEAST_TOLERANCE
    return tolerance


def _require_same_market(model: AssetModel, surface: VolSurface) -> None:
    """Refuse a model whose spot or forwards differ from the surface's. No leverage moves them."""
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
    i = gaps.argmax()
    if gaps[i] > _SAME_FORWARD:
        raise ValueError(
            f"the model's forward at maturity {expiries[i]:g} is {own[i]:.7g}, but the surface's "
            f"is {surface.forward(expiries[i]):.7g}; give the model the surface's rate, "
            "dividend_yield and dividends"
        )
