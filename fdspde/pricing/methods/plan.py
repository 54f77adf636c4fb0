"""The plan of a price: its times, axes and state grids, at every level of refinement.

A method makes the plan once, from the problem and its survey. A sensitivity solves a slightly
different problem under the very same plan, so both prices have the same grids and paths, and their
difference is free of the noise that other grids would add.
"""

from functools import cached_property
from typing import Generic, NamedTuple, TypeVar

import attrs
import numpy as np

from ...common.arrays import Array
from ...common.caching import cached_method
from ...grids.times import TimeGrid, not_after
from ..contracts.terms import Strip, Terms
from .basket.contract import BasketOnGrid
from .frame import Frame
from .grid.contract import ContractOnGrid
from .grid.spot_axis import SpotAxes
from .problem import Problem
from .survey.survey import Survey

Scheme = TypeVar("Scheme")


class GridLevel(NamedTuple):
    """How far the grids in the spot and in a contract's continuous states are refined."""

    parts: int
    """Each of the coarsest cells in the spot is cut into this many."""
    widening: float
    """How far the axes are extended. Each unit adds cells at each end that is not a barrier."""
    states: tuple[float, ...]
    """For each continuous state variable, how often the spacing of its axis is halved."""


@attrs.frozen(eq=False)
class Plan(Generic[Scheme]):
    """Everything that a method decides before it solves."""

    survey: Survey
    """The model's scales, and the contract's breaks and states."""
    times: TimeGrid
    spots: SpotAxes
    """The axes in the spots. A simulation has none."""
    scheme: Scheme
    """The method's own part, such as the variables of its regressions or its axes in V."""


@attrs.frozen(eq=False, slots=False)
class Job(Generic[Scheme]):
    """A problem, and the plan under which it is solved."""

    problem: Problem
    plan: Plan[Scheme]
    whole: "Job[Scheme] | None" = None
    """The job of all the trades that this one's were solved with, which has put them on grids."""

    def with_problem(self, problem: Problem) -> "Job[Scheme]":
        """Another problem under this plan. Its dates must be among the plan's times."""
        return self if problem is self.problem else Job(problem, self.plan)

    def narrowed(self, strip: Strip) -> "Job[Scheme]":
        """The job of only some of the trades that share this one, on the same grids and times."""
        problem = attrs.evolve(self.problem, strip=strip)
        survey = Survey(problem, self.survey.scales, whole=self.survey)
        return Job(problem, attrs.evolve(self.plan, survey=survey), whole=self)

    @property
    def survey(self) -> Survey:
        return self.plan.survey

    @cached_property
    def frame(self) -> Frame:
        """The model in the coordinates of the plan's axes."""
        return self.plan.spots.frame(self.problem.frame)

    def times(self, parts: int) -> Array:
        """The ends of the time steps, with each of the coarsest cut into ``parts``."""
        times, problem = self.plan.times.times(parts), self.problem
        if not problem.start:
            return times
        # For theta, today moves forward and the steps up to the first knot shrink.
        ends = (span.end for span in self.plan.times.spans)
        first = next(end for end in ends if not_after(problem.rate_knots[0], end))
        return np.where(times < first, problem.start + times * (1 - problem.start / first), times)

    @cached_method
    def contract_on_grid(self, terms: Terms, level: GridLevel, smoothed: bool) -> ContractOnGrid:
        """One of the problem's contracts on the grid of a level. All counts of steps share it.

        ``smoothed`` says whether the last payment is averaged over the cells.
        """
        if self.whole:
            return self.whole.contract_on_grid(terms, level, smoothed)
        dates = self.survey.schedule(terms, level.states, level.widening)
        grid = self.plan.spots.grid(level.parts, level.widening)
        kind = BasketOnGrid if self.frame.dimension > 1 else ContractOnGrid
        return kind(terms, dates, self.frame, grid, smoothed)
