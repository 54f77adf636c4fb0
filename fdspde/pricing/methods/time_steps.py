"""The coarsest time steps of the methods that draw paths.

The steps must hit the problem's *knots*, which are the dates of the contract and of the model.
"""

import math

import numpy as np

from ...grids.times import RESOLUTION, Span, TimeGrid, time_grid
from .problem import Problem

# The times alone of more steps would fill the memory before their cost is known.
_MOST_STEPS = 10**7

# With more jumps than this, each is so small that its moment hardly matters to a barrier.
_MOST_BARRIER_STEPS = 64

# A graded start, whose steps shrink towards today, has this many more steps than it replaces.
_GRADED_STEPS = 4

# In a graded start, the time grows like this power of the step's index.
_GRADING_POWER = 3


def barrier_steps(problem: Problem) -> int:
    """A step for each expected jump, so that a barrier is monitored between jumps; or 0."""
    jumps = problem.frame.jumps
    if not (jumps and problem.terms.barriers):
        return 0
    expected = jumps.counts(np.append(0, problem.knots)).sum()
    return min(math.ceil(expected), _MOST_BARRIER_STEPS)


def even_steps(
    problem: Problem, steps: int, moving: bool, leading: int = 1, graded: bool = False
) -> TimeGrid:
    """Steps that are as even as the problem's knots allow.

    Args:
        problem: Gives the knots.
        steps: The count of steps. There are more if the knots need more.
        moving: Whether the spot is measured against its forward, so that rates add no knots.
        leading: The fewest steps before the contract's first date.
        graded: Whether the first steps shrink towards today.
    """
    if steps > _MOST_STEPS:
        raise ValueError(f"steps is {steps:,}; the limit is {_MOST_STEPS:,}")
    horizon, knots = problem.horizon, problem.knots if moving else problem.rate_knots
    contract_dates = {*problem.terms.knots, *problem.strip.maturities, *problem.shared_dates}
    if len(knots) <= 2 * steps:
        # A model's dates that lie close together must not use up the steps that the rest needs.
        close = np.compress(np.diff(knots, prepend=0) < horizon / steps / 2, knots)
        steps += len(set(close.tolist()) - contract_dates)
    times = time_grid(horizon, steps, knots)
    first_date = min(t for t in (*contract_dates, horizon) if t)
    if times[min(leading, len(times) - 1)] > first_date:
        later = times[times > first_date * (1 + RESOLUTION)]
        times = np.append(time_grid(first_date, leading, knots), later)
    grid = TimeGrid.through(times)
    if not graded:
        return grid
    replaced = 1 if times[1] >= knots[0] * (1 - RESOLUTION) else 2
    start = Span(times.item(replaced), replaced + _GRADED_STEPS, _GRADING_POWER)
    return TimeGrid(0.0, (start, *grid.spans[replaced:]))
