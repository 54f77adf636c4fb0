"""Finite differences in a model's input or in time, as weighted problems on the same paths."""

from collections.abc import Callable
from functools import cache

import numpy as np

from ..methods.method import Answer, Difference
from ..methods.problem import Problem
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


def in_time(problem: Problem) -> Difference:
    """The derivative in today's date, with the spot, V and the contract's dates held."""
    step = RELATIVE_STEP * problem.rate_knots[0]
    return [
        (weight / step, problem.varied(start=k * step) if k else problem)
        for k, weight in _STENCILS[1].items()
    ]


def _difference(
    solution: Solution, moved: Callable[[float], Problem], step: float, stencil: dict[int, float]
) -> Answer:
    slope = solution.difference([(weight / step, moved(k * step)) for k, weight in stencil.items()])
    if solution.tolerance is None:
        return slope
    first = min(stencil)
    bends = [(weight / step, moved((first + k) * step)) for k, weight in enumerate((1, -2, 1))]
    bias = _BIAS * np.abs(solution.difference(bends).value) + _LEAST_BIAS * np.abs(slope.value)
    return slope._replace(error=slope.error + bias)


def in_volatility(solution: Solution, assets: list[int]) -> Answer:
    """The derivative in a factor on some assets' volatility, at 1."""
    problem = solution.problem
    chosen = np.isin(range(problem.frame.dimension), assets)

    @cache
    def moved(by: float) -> Problem:
        return problem.stretched((1 + by * chosen).tolist()) if by else problem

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
    if not solution.problem.varied(farthest).surveyed:
        # The solve took a short cut that the shift closes, as when a beta of 1 is lowered.
        solution = solution.under(farthest)
    base = solution.problem if shift.dated is None else solution.problem.hitting(shift.dated)

    @cache
    def moved(by: float) -> Problem:
        if by:
            return base.varied(shift.moved(by))
        return base if base.model is model else base.varied(model)

    return _difference(solution, moved, shift.step, stencil)
