"""Differentiate a price by finite differences, in time, in the volatility or along a `Shift`.

Each term of a difference is a slightly different problem under the solution's own plan. So all
terms have the same grids and paths (common random numbers), and most of their errors cancel.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import TypeAlias

import attrs
import numpy as np

from ...common.caching import cached_method
from ..methods.method import Answer
from ..methods.plan import Job
from ..methods.query import Query
from ..models.base import AssetModel
from .shifts import RELATIVE_STEP, Shift
from .solution import Solution

# The weight of the price at each count of steps, the farthest first.
_Weights: TypeAlias = dict[int, float]

# First derivatives of second order: central, and one-sided for the two ends of an input's range.
_CENTRAL: _Weights = {1: 0.5, -1: -0.5}
_FORWARD: _Weights = {2: -0.5, 1: 2.0, 0: -1.5}
_BACKWARD: _Weights = {-2: 0.5, -1: -2.0, 0: 1.5}

# The bias of a difference is at most this share of the slope's change over one step. That holds for
# an option as far as five standard deviations out of the money.
_BIAS_PER_SLOPE_CHANGE = 0.05

# At an inflection the slope does not change, but a bias of about this share of the slope remains.
_BIAS_PER_SLOPE = RELATIVE_STEP**2


@cached_method
def time_derivative(solution: Solution) -> Answer:
    """Theta: the derivative in today's date, with the spot, V and the contract's dates held."""
    job, problem = solution.run.job, solution.problem
    if not (problem.strip.maturities[0] or problem.terms.ended):
        raise ValueError("theta does not exist at a maturity of 0")
    step = RELATIVE_STEP * problem.rate_knots[0]  # today stays well before the first date
    jobs = [job.with_problem(problem.varied(start=k * step)) if k else job for k in _FORWARD]
    (theta,) = solution.differences(jobs, np.array([list(_FORWARD.values())]) / step)
    return theta


@cached_method
def scaling_derivative(solution: Solution, assets: tuple[int, ...]) -> Answer:
    """The derivative in a factor that multiplies some assets' volatility, at a factor of 1."""
    job, problem = solution.run.job, solution.problem

    def job_at(by: float) -> Job:
        if not by:
            return job
        factors = tuple(1 + by if asset in assets else 1.0 for asset in range(solution.assets))
        return job.with_problem(problem.stretched(factors))

    return _derivative(solution, job_at, RELATIVE_STEP, _CENTRAL)


def shift_derivative(solution: Solution, shift: Shift) -> Answer:
    """The derivative along a shift: a central difference, or one-sided at the end of its range."""
    shift = shift._replace(moved=cache(shift.moved))
    for weights in (_CENTRAL, _FORWARD):
        try:
            return _along(solution, shift, weights)
        except ValueError:  # a move left the input's range
            continue
    return _along(solution, shift, _BACKWARD)


def changes_price(solution: Solution, model: AssetModel) -> bool:
    """Whether another model's price differs from that of the solution's model, even by one bit."""
    job, problem = solution.run.job, solution.problem
    other = problem.varied(model)
    if not solution.survey.holds_for(other):
        return True
    # The solution's own job may take a short cut that rounds differently, so both are solved anew.
    jobs = [job.with_problem(other), job.with_problem(problem.varied())]
    (change,) = solution.run.differences(Query(solution.points), jobs, np.array([[1.0, -1.0]]))
    return bool(change.value.any())


def _along(solution: Solution, shift: Shift, weights: _Weights) -> Answer:
    model = solution.problem.model
    # Building every model first finds a move that is out of range before anything is solved.
    farthest, *_ = [shift.moved(k * shift.step) for k in weights if k]
    if not solution.survey.holds_for(solution.problem.varied(farthest)):
        # The plan counts on a structure that the move breaks, as when a beta of 1 is lowered.
        solution = solution.solve_under(farthest)
    job = solution.run.job
    if shift.with_all_dates is not None:
        job = job_with_dates_of(solution, shift.with_all_dates)

    def job_at(by: float) -> Job:
        if not by and job.problem.model is model:
            return job
        return job.with_problem(job.problem.varied(shift.moved(by) if by else model))

    return _derivative(solution, job_at, shift.step, weights)


def job_with_dates_of(solution: Solution, model: AssetModel) -> Job:
    """The solution's job, with the dates on which another model changes added to its time grid."""
    job = solution.run.job
    problem = job.problem.hitting(model)
    if problem is job.problem:
        return job
    times = solution.run.method.lay_out(problem, job.survey).times
    return Job(problem, attrs.evolve(job.plan, times=times))


def _derivative(
    solution: Solution, job_at: Callable[[float], Job], step: float, weights: _Weights
) -> Answer:
    """A first derivative. Under a tolerance, its bound includes the bias of the difference."""

    def weighted_sums(rows: Sequence[_Weights]) -> list[Answer]:
        moves = sorted({k for row in rows for k in row})
        matrix = np.array([[row.get(k, 0.0) / step for k in moves] for row in rows])
        return solution.differences([job_at(k * step) for k in moves], matrix)

    if solution.tolerance is None:
        (slope,) = weighted_sums([weights])
        return slope
    lowest = min(weights)
    second_difference = {lowest: 1.0, lowest + 1: -2.0, lowest + 2: 1.0}
    slope, change = weighted_sums([weights, second_difference])
    bias = _BIAS_PER_SLOPE_CHANGE * np.abs(change.value) + _BIAS_PER_SLOPE * np.abs(slope.value)
    return slope._replace(error=slope.error + bias)
