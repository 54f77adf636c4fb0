"""Finite differences in a model's input or in time, as weighted problems on the same paths."""

from collections.abc import Callable
from functools import cache

import attrs
import numpy as np

from ..methods.method import Answer
from ..methods.plan import Job
from .shifts import RELATIVE_STEP, Shift
from .solution import Solution

# The steps of a stencil with the weights of the first derivative: central, and at the lower and at
# the upper edge of an input's range.
_STENCILS = (
    {1: 0.5, -1: -0.5},
    {2: -0.5, 1: 2.0, 0: -1.5},
    {-2: 0.5, -1: -2.0, 0: 1.5},
)

# The bias of a difference, as a share of how much the slope changes over one step. The first holds
# for an option five deviations out of the money. Where the slope stands still, the second share of
# the slope itself does.
_BIAS, _LEAST_BIAS = 0.05, RELATIVE_STEP**2


def in_time(solution: Solution) -> Answer:
    """The derivative in today's date, with the spot, V and the contract's dates held."""
    job, problem, stencil = solution.run.job, solution.problem, _STENCILS[1]
    step = RELATIVE_STEP * problem.rate_knots[0]
    jobs = [job.with_problem(problem.varied(start=k * step)) if k else job for k in stencil]
    return solution.differences(jobs, np.array([list(stencil.values())]) / step)[0]


def _difference(
    solution: Solution, moved: Callable[[float], Job], step: float, stencil: dict[int, float]
) -> Answer:
    """The derivative by a stencil. Under a tolerance, its error includes the stencil's bias."""
    rows = [stencil]
    if solution.tolerance is not None:
        first = min(stencil)
        rows.append({first: 1, first + 1: -2, first + 2: 1})
    offsets = sorted({k for row in rows for k in row})
    weights = np.array([[row.get(k, 0) / step for k in offsets] for row in rows])
    slope, *bend = solution.differences([moved(k * step) for k in offsets], weights)
    if not bend:
        return slope
    bias = _BIAS * np.abs(bend[0].value) + _LEAST_BIAS * np.abs(slope.value)
    return slope._replace(error=slope.error + bias)


def in_volatility(solution: Solution, assets: list[int]) -> Answer:
    """The derivative in a factor on some assets' volatility, at 1."""
    job, problem = solution.run.job, solution.problem
    chosen = np.isin(range(problem.frame.dimension), assets)

    def moved(by: float) -> Job:
        return job.with_problem(problem.stretched(tuple((1 + by * chosen).tolist()))) if by else job

    return _difference(solution, moved, RELATIVE_STEP, _STENCILS[0])


def in_shift(solution: Solution, shift: Shift) -> Answer:
    """The derivative along a shift of the model."""
    if shift.idle:
        return Answer(*np.zeros((3, len(solution.points), len(solution.problem.strip.members))))
    models = cache(shift.moved)
    for stencil in _STENCILS[:-1]:
        try:
            return _on_stencil(solution, shift._replace(moved=models), stencil)
        except ValueError:  # at the edge of the input's range
            continue
    return _on_stencil(solution, shift._replace(moved=models), _STENCILS[-1])


def _on_stencil(solution: Solution, shift: Shift, stencil: dict[int, float]) -> Answer:
    model = solution.problem.model
    farthest, *_ = (shift.moved(k * shift.step) for k in stencil if k)
    if not solution.survey.holds_for(solution.problem.varied(farthest)):
        # The solve took a short cut that the shift closes, as when a beta of 1 is lowered.
        solution = solution.under(farthest)
    job = solution.run.job
    if shift.dated is not None and (dated := job.problem.hitting(shift.dated)) is not job.problem:
        times = solution.run.method.lay_out(dated, job.survey).times
        job = Job(dated, attrs.evolve(job.plan, times=times))

    def moved(by: float) -> Job:
        if not by and job.problem.model is model:
            return job
        return job.with_problem(job.problem.varied(shift.moved(by) if by else model))

    return _difference(solution, moved, shift.step, stencil)
