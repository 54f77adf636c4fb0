"""The one function that prices."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import validation as check
from .contracts.base import Barrier, Contract
from .errors import Interrupted
from .estimation.estimator import Estimator
from .estimation.refinement import Limits, default_tolerance, refine, solve_once
from .estimation.runner import Runner
from .methods.base import Method
from .methods.expired import Expired
from .methods.job import Job, Query
from .methods.mixed_pde import MixedPDE
from .models.base import AssetModel
from .results.result import Result
from .results.solution import Solution


def price(
    model: AssetModel,
    contract: Contract,
    method: Method | None = None,
    *,
    tolerance: ArrayLike | None = None,
    seed: int | None = None,
    workers: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
    max_work: float = 1e10,
    memory_limit: float = 4e9,
) -> Result:
    """Price a contract under a model.

    Args:
        model: Such as :class:`Heston`, or your own :class:`AssetModel`.
        contract: :class:`European`, :class:`Barrier`, :class:`Bermudan` or :class:`American`.
        method: :class:`MixedPDE` by default; or :class:`FullMonteCarlo`, :class:`MixingSolution`.
        tolerance: The largest acceptable ``result.error``, in the currency of the price; one for
            all prices, or one for each. It chooses the paths, steps, nodes and domain. By default
            about 1 bp of implied volatility, 2.5 bp for a contract that is not European, and
            5 bp under rough volatility.
        seed: The same seed gives the same bits, on any workers or executor. None draws one.
        workers: The count of threads; by default one for each core.
        executor: Instead, a :class:`concurrent.futures.Executor` or a Dask client.
        progress: Whether to show a bar. By default only for a long run on a terminal or in a
            notebook.
        max_work: Where ``tolerance`` gives up and warns, in node-steps. The default takes about
            half a minute on two cores.
        memory_limit: In bytes. A request that needs more is refused before it allocates.

    Raises:
        Interrupted: On Ctrl-C, with the estimate so far.

    Example:
        >>> result = fd.price(model, put, tolerance=0.003, seed=0)
        >>> round(result.price, 2), result.error <= 0.003
        (5.09, True)
    """
    chosen = MixedPDE() if method is None else method
    for name, given, kind, such_as in (
        ("model", model, AssetModel, "Heston(...)"),
        ("contract", contract, Contract, "European(payoff, maturity)"),
        ("method", chosen, Method, "MixedPDE(stepper=...)"),
    ):
        if not isinstance(given, kind):
            raise TypeError(f"{name} must be something like {such_as}, got {given!r:.80}")
    limits = Limits(
        check.number("max_work", max_work, above=0),
        check.number("memory_limit", memory_limit, above=0),
    )
    runner = Runner(workers, executor, progress, limits.memory)
    if tolerance is not None and chosen.fixed:
        raise ValueError(
            f"tolerance chooses {' and '.join(chosen.fixed)} itself: give one or the other"
        )
    if isinstance(contract, Barrier) and model.dimension > 1:
        raise ValueError(f"contract Barrier is for one asset, but the model has {model.dimension}")

    job = Job.of(model, contract, chosen.steps_by_euler, check.seed(seed))
    chosen = chosen if contract.maturities[-1] else Expired()
    goal = None if chosen.fixed else _tolerances(tolerance, job)
    estimator = Estimator(job, chosen, chosen.plan(job), Query((job.spot,)))
    solution = Solution(estimator, runner.workers, job.spot, goal)
    try:
        with runner:
            if goal is None:
                solve_once(estimator, runner, limits)
            else:
                refine(estimator, goal, runner, limits)
    except KeyboardInterrupt as interruption:
        started = estimator.terms and estimator.terms[0].paths > 1
        raise Interrupted(Result(solution) if started else None) from interruption
    return Result(solution)


def _tolerances(tolerance: ArrayLike | None, job: Job) -> Any:
    if tolerance is None:
        return default_tolerance(job)
    values = check.array("tolerance", tolerance, above=0)
    if values.shape not in ((), job.shape, job.payoff.shape):
        raise ValueError(
            f"tolerance must be a number or of the shape {job.shape}, got {values.shape}"
        )
    return np.broadcast_to(values, job.shape).ravel()
