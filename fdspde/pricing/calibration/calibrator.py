"""The public `calibrate`, which checks its arguments, runs the rounds, and warns of a miss."""

from __future__ import annotations

from typing import Any

from ...common import validation as check
from ..errors import warn
from ..estimation.runner import Runner
from ..market.surface import VolSurface
from ..models.base import AssetModel
from .arguments import checked_tolerance, require_same_market
from .calibration import Calibration
from .diagnosis import explain_miss
from .leverage_fit import LeverageFit
from .rounds import fit_in_rounds

# The default tolerance, which is about how closely a surface follows its own quotes.
_DEFAULT_TOLERANCE = 2e-4

# The default under rough volatility, whose paths are several times as noisy.
_DEFAULT_ROUGH_TOLERANCE = 4e-4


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
        ...     spot=100, rate=0.01, maturities=0.5,
        ...     strikes=[90, 100, 110], vols=[0.23, 0.2, 0.18],
        ... )
        >>> fit = fd.calibrate(model, surface, seed=0)
        >>> round(fd.price(fit.model, put, seed=0).implied_vol, 3)
        0.2
    """
    require_same_market(model, surface)
    runner = Runner(workers, executor, progress)
    seed = check.seed(seed)
    max_work = check.number("max_work", max_work, above=0)
    if tolerance is None:
        tolerance = _DEFAULT_ROUGH_TOLERANCE if model.driver.rough else _DEFAULT_TOLERANCE
    tolerance = checked_tolerance(tolerance)

    fit = LeverageFit(model, surface)
    with runner:
        last = fit_in_rounds(fit, tolerance, seed, max_work, runner)
    if last.ending != "met":
        warn(explain_miss(fit, last, tolerance))
    return Calibration(fit, last)
