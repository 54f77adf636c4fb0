"""What the methods without a grid share."""

from abc import abstractmethod

import attrs
import numpy as np

from ....common import validation as check
from ....common.arrays import Array
from ....drivers.paths import Paths
from ...estimation.levels import Cost, Orders, Resolution, Sampler
from ..problem import Problem, halved
from ..query import Query
from ..sampling import BLOCK_WORK, DRIVER_WORK, STEP_WORK, SamplingMethod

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

    def __init__(self, problem: Problem, times: Array, query: Query, bump: float) -> None:
        self.frame, self.members = problem.frame, problem.strip.members
        self.times, self.motions, self.separates = (
            times,
            self.frame.motions,
            problem.pilot.separates,
        )
        self._query = query
        self._spots, self._weights = query.stencil(
            np.minimum(bump * problem.pilot.core, _LARGEST_BUMP)
        )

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


@attrs.frozen(kw_only=True)
class MonteCarlo(SamplingMethod):
    """A method that has steps in time and nothing else to refine."""

    euler: bool = check.field(check.flag, False)

    @property
    def steps_by_euler(self) -> bool:
        return self.euler

    def plan(self, problem: Problem) -> Orders:
        if self._exact(problem):
            return {}
        smooth = (
            problem.pilot.lognormal
            and problem.pilot.separates
            and not problem.strip.members[0].barriers
        )
        return {"time": min(problem.frame.driver.order, 2 if smooth else 1)}

    def _exact(self, problem: Problem) -> bool:
        """Whether one step from date to date is exact, as it is under a constant volatility."""

        def constant() -> bool:
            paths, walk = problem.pilot.paths, problem.pilot.walk
            rates = np.array([step.variance for step in walk]) / np.diff(paths.times)[:, None, None]
            spreads = (
                np.ptp(a, axis=(0, 2)) - _STILL * np.abs(a[0, :, 0]) for a in (rates, paths.v)
            )
            return all(np.all(spread <= 0) for spread in spreads)

        terms, frame, model = problem.strip.members[0], problem.frame, problem.model
        plain = problem.pilot.lognormal and frame.known_rates and frame.dimension == 1
        if self.fixed or terms.exercise_window or not plain:
            return False
        # The Brownian bridge gives the chance of one touch under a steady drift, but not its time.
        steady = not any(map(callable, (model.rate, *model.yields)))
        if terms.barriers and (len(terms.barriers) > 1 or terms.barriers[0].pay or not steady):
            return False
        return problem.memo.once("constant", constant)

    def _steps(self, problem: Problem) -> int:
        return 1 if self._exact(problem) else self.step_count(problem, _LEAST_STEPS)

    def times(self, problem: Problem, level: int) -> Array:
        """The times at a level."""
        still = bool(problem.strip.members[0].barriers)
        return halved(problem.coarse_times(self._steps(problem), still), level)

    def size(self, problem: Problem, resolution: Resolution) -> Cost:
        steps = max(self._steps(problem), len(problem.knots)) << resolution.time
        history = steps * (problem.frame.motions + problem.pilot.own_motions)
        events = sum(
            steps if terms.barriers else len(terms.dates) for terms in problem.strip.members
        )
        return Cost(
            width=8 * len(problem.strip.members),
            history=history,
            work=(history + events) * DRIVER_WORK,
            overhead=BLOCK_WORK + (4 * steps + events) * STEP_WORK,
            kept=problem.frame.driver.memory(steps),
            block=_BLOCK,
        )
