"""What the methods without a grid share."""

from abc import abstractmethod

import attrs
import numpy as np

from ....common import validation as check
from ....common.arrays import Array
from ....drivers.paths import Paths
from ...estimation.levels import Cost, Orders, Resolution, Sampler
from ..grid.spot_axis import SpotAxes
from ..plan import Job, Plan
from ..problem import Problem
from ..query import Query
from ..sampling import BLOCK_WORK, DRIVER_WORK, STEP_WORK, SamplingMethod
from ..survey.pilot import Pilot
from ..survey.survey import Survey
from ..time_steps import even_steps

# The spot never moves by more than this share.
_LARGEST_BUMP = 0.1

# The fewest steps at the coarsest level. With fewer, the error does not yet fall at its order.
_LEAST_STEPS = 8

# The numbers in a block of paths. A step reads one row of them, so they need not fit the cache,
# and more paths hide Python's work on each step.
_BLOCK = 2**20

# V and the variance count as constant if they vary by less than this share, over paths and times.
# One long step then errs by far less than that.
_STILL = 3e-4


class PointSampler(Sampler):
    """A sampler that prices at given spots, and differentiates by moving them.

    ``bump`` is the move, as a share of the spread of the log spot.
    """

    def __init__(self, job: Job, resolution: Resolution, query: Query, bump: float) -> None:
        pilot, self._query = job.survey.pilot, query
        self.frame, self.members = job.frame, job.problem.strip.members
        self.times, self.motions = job.times(1 << resolution.time), job.frame.motions
        self.separates = pilot.separates
        self._spots, self._weights = query.stencil(np.minimum(bump * pilot.core, _LARGEST_BUMP))

    def simulate(self, dB: Array) -> tuple[Paths, Array]:
        driven = self.frame.motions
        return self.frame.driver.evolve(self.times, dB[:, :driven]), dB[:, driven:]

    @abstractmethod
    def at_spots(self, paths: Paths, dW: Array, spots: Array) -> Array:
        """The prices by spot, price and path. ``spots`` has one row for each."""

    def outputs(self, simulated: tuple[Paths, Array], groups: int) -> Array:
        moves, assets, points = self._spots.shape
        prices = self.at_spots(*simulated, self._spots.swapaxes(1, 2).reshape(-1, assets))
        prices = prices.reshape(moves, points, -1, prices.shape[-1])
        return np.einsum("ms,mskp->skp", self._weights, prices).reshape(-1, prices.shape[-1])

    def read(self, outputs: Array, query: Query) -> Array:
        return outputs.reshape(len(query.points), -1, outputs.shape[1])

    def serves(self, query: Query) -> bool:
        return query == self._query


def _steps_are_exact(problem: Problem, pilot: Pilot) -> bool:
    """Whether one step from date to date is exact, as it is under a constant volatility."""
    terms, frame, model = problem.terms, problem.frame, problem.model
    plain = pilot.lognormal and frame.known_rates and frame.dimension == 1
    if terms.exercise_window or not plain:
        return False
    # The Brownian bridge gives the chance of one touch under a steady drift, but not its time.
    steady = not any(map(callable, (model.rate, *model.yields)))
    if terms.barriers and (len(terms.barriers) > 1 or terms.barriers[0].pay or not steady):
        return False
    variances = np.array([step.variance for step in pilot.walk])
    rates = variances / np.diff(pilot.paths.times)[:, None, None]
    return all(
        np.all(np.ptp(values, axis=(0, 2)) <= _STILL * np.abs(values[0, :, 0]))
        for values in (rates, pilot.paths.v)
    )


@attrs.frozen(kw_only=True)
class MonteCarlo(SamplingMethod):
    """A method that has steps in time and nothing else to refine."""

    euler: bool = check.field(check.flag, False)

    @property
    def steps_by_euler(self) -> bool:
        return self.euler

    def lay_out(self, problem: Problem, survey: Survey) -> Plan[bool]:
        """The scheme says whether one step from date to date is exact."""
        exact = not self.fixed and _steps_are_exact(problem, survey.pilot)
        steps = 1 if exact else self.step_count(survey, _LEAST_STEPS)
        # The Brownian bridge at a barrier needs a drift that is steady within each step.
        times = even_steps(problem, steps, moving=not problem.terms.barriers)
        return Plan(survey, times, SpotAxes(moving=True), exact)

    def plan(self, job: Job) -> Orders:
        if job.plan.scheme:
            return {}
        pilot = job.survey.pilot
        smooth = pilot.lognormal and pilot.separates and not job.problem.terms.barriers
        return {"time": min(job.frame.driver.order, 2 if smooth else 1)}

    def size(self, job: Job, resolution: Resolution) -> Cost:
        problem, steps = job.problem, job.plan.times.steps << resolution.time
        history = steps * (job.frame.motions + job.survey.pilot.own_motions)
        events = sum(steps if t.barriers else len(t.dates) for t in problem.strip.members)
        return Cost(
            width=8 * len(problem.strip.members),
            history=history,
            work=(history + events) * DRIVER_WORK,
            overhead=BLOCK_WORK + (4 * steps + events) * STEP_WORK,
            kept=problem.frame.driver.memory(steps),
            block=_BLOCK,
        )
