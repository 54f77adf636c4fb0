"""What is learned of one problem before any grid is laid out.

The survey has three parts. The scales say how far the spot and V move. The exposure says how much
the payments vary. The schedule has the contract's dates, each with its states and with the spots at
which its outcome jumps or bends. A method needs only some of these, so each is found on first use.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import attrs
import numpy as np

from ....common.arrays import Array
from ....common.caching import cached_method
from ...contracts.terms import Terms
from ..frame import Frame
from ..problem import Problem
from .exposure import Exposure, Payments, default_tolerance, exposure_of, require_elementwise
from .periods import Period, find_periods
from .pilot import Pilot, run_pilot
from .scales import Scales
from .scenarios import scenarios_for
from .schedule import ScheduleDate, schedule_from

#: Finds a model's scales, from its frame, the first maturity and the knots.
ScaleFinder = Callable[[Frame, float, Sequence[float]], Scales]

# The most variance of the log spot that one step on a grid should carry.
_STEP_VARIANCE = 0.15

# In a step with more variance than this, the noise's Itô expansion no longer shrinks term by term.
_WILD_STEP_VARIANCE = 1.0

# The spot's variance asks for at most this many of the coarsest steps. Refinement does the rest.
_MOST_STEPS_FOR_VARIANCE = 24

# A driver that moves fast asks for at most this many.
_MOST_STEPS_FOR_DRIVER = 256

# A driver whose step is of order 1 or less takes this many times the steps.
_LOW_ORDER_STEPS = 4


@attrs.frozen(eq=False, slots=False)
class Survey:
    """The survey of a problem. A sensitivity keeps it, and varies the problem."""

    problem: Problem
    scales: Scales
    whole: "Survey | None" = None
    """The survey of the trades that this problem was solved with, which has tried its terms."""

    @classmethod
    def of(cls, problem: Problem, find_scales: ScaleFinder = run_pilot) -> "Survey":
        """Start the survey of a problem, by finding its scales."""
        return cls(problem, find_scales(problem.frame, problem.first_maturity, problem.knots))

    @cached_property
    def pilot(self) -> Pilot:
        """A small simulation of the model. It is run now, unless it gave the scales."""
        if isinstance(self.scales, Pilot):
            return self.scales
        return run_pilot(self.problem.frame, self.problem.first_maturity, self.problem.knots)

    def holds_for(self, other: Problem) -> bool:
        """Whether a varied model keeps the structure that the plan counts on.

        A lognormal model must stay so, and one that can use the driver's step integrals must too.
        """
        if not isinstance(self.scales, Pilot):
            return True
        ours, theirs = self.scales, other.frame.facts
        return (theirs.lognormal or not ours.lognormal) and (theirs.separates or not ours.separates)

    def least_steps(self, gridded: bool) -> int:
        """The fewest time steps that follow the model, on a grid in the spot or without one."""
        problem, pilot = self.problem, self.pilot
        years = problem.horizon * (1 if problem.frame.driver.order > 1 else _LOW_ORDER_STEPS)

        def steps(yearly: float, most: int) -> int:
            return min(math.ceil(yearly * years - 1e-6), most)

        for_variance = steps(pilot.high_variance / _STEP_VARIANCE, _MOST_STEPS_FOR_VARIANCE)
        return max(
            steps(pilot.step_rate, _MOST_STEPS_FOR_DRIVER), for_variance if gridded else 1, 1
        )

    @property
    def outruns_steps(self) -> bool:
        """Whether V has so fat a tail that steps which suit most paths are far too long for some.

        The spot can go anywhere on such a path, though too rarely for the pilot's spots to show it.
        """
        step = self.problem.horizon / self.least_steps(gridded=True)
        return self.pilot.peak_variance * step > _WILD_STEP_VARIANCE

    @cached_property
    def payments(self) -> Payments:
        """How large the contract's payments are, and how much they vary."""
        return Payments.of(self.problem, self.scales)

    @cached_property
    def exposure(self) -> Exposure:
        """The static hedge of each price. Finding it warns of a price that is ambiguous."""
        return exposure_of(self.problem, self.scales, self.payments, lambda: self.outruns_steps)

    def check(self) -> None:
        """Refuse and warn as finding the `exposure` would, for a method that does not hedge."""
        problem = self.problem
        require_elementwise(problem, self.scales)
        # Only a payment that grows with the spot is ambiguous, and only a simulation can tell.
        suspect = problem.strip.maturities[-1] and problem.frame.facts.may_explode
        if suspect and self.payments.slope.any():
            _ = self.exposure  # finding it gives the warning

    @property
    def default_tolerance(self) -> Array:
        """About a basis point of volatility, for each price."""
        return default_tolerance(self.problem, self.scales, self.payments)

    @cached_method
    def periods(self, terms: Terms, widening: int) -> list[Period]:
        """The layers and breaks up to each date, found by trial over the axes at a widening.

        Each unit of ``widening`` extends the axes in the spot and the states by a few cells.
        """
        if self.whole:
            return self.whole.periods(terms, widening)
        scenarios = scenarios_for(self.problem.frame, self.scales, terms, widening)
        return find_periods(terms, scenarios, widening)

    @cached_method
    def continuous_states(self, terms: Terms) -> list[int]:
        """The state variables that have an axis in some period, by their row in a state."""
        if not terms.variables:
            return []
        periods = self.periods(terms, 1)
        return sorted({row for period in periods for row in period.layers.axes})

    @property
    def dates_to_resolve(self) -> list[ScheduleDate]:
        """The dates at whose breaks the nodes may crowd. Prices whose breaks differ have none."""
        terms, members = self.problem.terms, self.problem.strip.members
        differ = self.problem.shared_dates or (len(members) > 1 and terms.single)
        return [] if differ else self.schedule(terms)

    def schedule(
        self, terms: Terms, levels: tuple[float, ...] = (), widening: float = 0
    ) -> list[ScheduleDate]:
        """A contract's dates after today.

        ``levels`` say how often the spacing of each of its `continuous_states` is halved. Without
        them, the axes are those on which the terms were tried.
        """
        return self._schedule(terms, levels, widening if levels else max(math.ceil(widening), 1))

    @cached_method
    def _schedule(
        self, terms: Terms, levels: tuple[float, ...], widening: float
    ) -> list[ScheduleDate]:
        periods = self.periods(terms, max(math.ceil(widening), 1))
        if levels:
            by_row = np.zeros(len(terms.variables))
            by_row[self.continuous_states(terms)] = levels
            periods = [
                p._replace(layers=p.layers.remade(p.layers.ranges, by_row.tolist(), widening))
                for p in periods
            ]
        return schedule_from(terms, periods, self.problem.frame.dividends)
