"""What a method that draws paths gives to the machinery that averages and refines."""

from abc import abstractmethod
from collections.abc import Iterator
from functools import partial
from typing import Protocol, runtime_checkable

import attrs
import numpy as np

from ...common import validation as check
from ...common.arrays import Array
from ...drivers.noise import Noise, Sobol
from ..estimation.allocation import FIT_MEMORY
from ..estimation.bounds import Summary, summarise, with_neighbours
from ..estimation.estimator import Estimator
from ..estimation.levels import FULL_FIT, Cost, Hierarchy, Orders, Resolution, Sampler
from ..estimation.refinement import Limits, Shortfall, refine, solve_once
from ..estimation.runner import Runner
from .grid.exercise_boundary import ExerciseBoundary
from .method import Answer, Difference, Method, PriceErrors, Run
from .problem import Problem
from .query import Query
from .simulation.exercise_rule import ExerciseRule
from .survey.exposure import exposure

#: One step of one Brownian motion, with its driver, costs about this many node-steps.
DRIVER_WORK = 15

#: Python spends about this many on a step of a block of paths, and on the block besides.
STEP_WORK = 1e4
BLOCK_WORK = 2e5

# Controls are fitted at once unless that costs more than so many times the first paths, and some
# work that nobody notices. It does for a large surface, or a handful of paths on a big grid.
_FIT_SHARE = 8
_FREE_WORK = 1e7
_FIRST_PATHS = 512

# With fixed settings, the next fit is taken if it adds no more than this share.
_BETTER_FIT_SHARE = 0.35

# How far off an exercise boundary may be, as a share of the spread of the log spot.
_BOUNDARY_DOUBT = 0.04

# A standard error of this many times the contract's largest payment is no sampling noise.
_UNSTABLE = 1e3


@attrs.frozen(kw_only=True)
class SamplingMethod(Method):
    """The settings that all such methods have. Their argument ``problem`` is a `Problem`."""

    paths: int | None = check.field(check.integer, None, minimum=2)
    steps: int | None = check.field(check.integer, None, minimum=1)
    noise: Noise = check.field(check.instance, Sobol(), of=Noise)

    @property
    def fixed(self) -> list[str]:
        """The settings given that ``tolerance=`` would choose."""
        return [
            n for n in ("paths", "steps", "nodes", "grid") if getattr(self, n, None) is not None
        ]

    def start(self, problem: Problem, query: Query, workers: int, limits: Limits) -> Run:
        return _Sampled(Levels(self, problem, query, self.plan(problem)), workers, limits)

    @abstractmethod
    def plan(self, problem: Problem) -> Orders:
        """Refuse a problem that it cannot do, and otherwise say how to refine it."""

    @abstractmethod
    def size(self, problem: Problem, resolution: Resolution) -> Cost:
        """What `sampler` would need."""

    @abstractmethod
    def sampler(self, problem: Problem, resolution: Resolution, query: Query) -> Sampler:
        """A sampler that serves ``query``."""

    def coupled(self, problem: Problem) -> bool:
        """Whether the error in time depends much on the grid."""
        return False

    def state_axes(self, problem: Problem) -> int:
        """How many continuous state variables it puts on axes."""
        return 0

    def singular(self, problem: Problem) -> bool:
        """Whether the error in time has a term of low order, which extrapolation leaves."""
        return False

    def controlled(self, problem: Problem) -> bool:
        """Whether its samplers fit control variates."""
        return False

    def unseen(
        self, problem: Problem, resolution: Resolution, direction: str | None
    ) -> Array | float:
        """For each price, what a path too rare to be drawn could add to a term."""
        return 0.0

    def crowded(self, problem: Problem) -> bool:
        """Whether the dates alone make the steps far shorter than the model needs."""
        return len(problem.knots) > 8 * problem.base_steps(4, gridded=True)

    def step_count(self, problem: Problem, least: int, gridded: bool = False) -> int:
        """The steps at level 0. A method with fixed settings stays there, so it starts finer."""
        return self.steps or problem.base_steps(least, gridded) * (8 if self.fixed else 1)


def training_increments(times: Array, motions: int, paths: range, seed: int) -> Array:
    """What regressions are fitted on. A stream of its own keeps the paths that are priced fresh."""
    return Sobol(2).increments(times, motions, paths, (seed, 0))


class Levels(Hierarchy):
    """A method's samplers for one problem."""

    query: Query

    def __init__(
        self, method: SamplingMethod, problem: Problem, query: Query, orders: Orders
    ) -> None:
        self.method, self.problem, self.query, self.orders = method, problem, query, orders
        self.noise, self.seed = method.noise, problem.seed
        self.coupled, self.fits = method.coupled(problem), method.controlled(problem)
        self.singular = method.singular(problem)
        if problem.strip.members[0].open_to_exercise and problem.frame.dimension == 1:
            # Beside the exercise boundary the price is right long before gamma, which jumps there.
            at_the_money = 0.4 / (problem.frame.spot[0] * problem.pilot.spread[0])
            self.second = query._replace(derivative=(0, 0)), at_the_money
        # It takes two refinements to see an order. Dates that crowd the steps make one do in time.
        levels = {name: 2 if order else 1 for name, order in orders.items()}
        if "time" in levels and method.crowded(problem):
            levels["time"] = 1
        if method.fixed:
            levels = {"domain": 1} if "domain" in orders else {}
        levels["state"] = self.state_axes = method.state_axes(problem)
        self.first = Resolution(**levels | {"fit": FULL_FIT, "rule": 0})
        if "rule" not in orders:
            fits = range(FULL_FIT * self.fits, 0, -1)
            fit = next((fit for fit in fits if self._affords(fit, _FIT_SHARE, _FREE_WORK)), 0)
            self.first = self.first._replace(fit=fit)
        better = self.first.fit + 1
        if method.fixed and better > FULL_FIT and self._affords(better, _BETTER_FIT_SHARE, 0):
            self.first = self.first._replace(fit=better)

    def _affords(self, fit: int, share: float, free: float) -> bool:
        cost = self.cost(self.first._replace(fit=fit))
        work = cost.work_of(self.method.paths or _FIRST_PATHS)
        coarsest = self.cost(Resolution(time=self.first.time, fit=fit))  # which is the one fitted
        return cost.setup < share * work + free and coarsest.kept <= FIT_MEMORY

    def unseen(self, resolution: Resolution, direction: str | None) -> Array | float:
        if self.method.fixed:
            return 0.0
        find = partial(self.method.unseen, self.problem, resolution, direction)
        return self.problem.memo.once(("unseen", resolution, direction), find)

    def neighbours(self, query: Query) -> list[Query]:
        # Just inside a misplaced exercise boundary, every resolution gives the payment exactly.
        if self.second is None or query.derivative or self.method.fixed:
            return []
        steps = np.exp(_BOUNDARY_DOUBT * self.problem.pilot.spread[0] * np.array([-1, 1]))
        moved = ((query.spots.T * step).tolist() for step in steps)
        return [query._replace(points=tuple(map(tuple, points))) for points in moved]

    def cost(self, resolution: Resolution) -> Cost:
        return self.method.size(self.problem, resolution)

    def sampler(self, resolution: Resolution) -> Sampler:
        return self.method.sampler(self.problem, resolution, self.query)


@runtime_checkable
class _Sweeping(Protocol):
    """A sampler that has the values at all spots and times."""

    times: Array

    def boundaries(self) -> list[ExerciseBoundary]: ...
    def rules(self) -> list[ExerciseRule]: ...
    def field(self, spots: Array, seed: int) -> Array: ...


def _answer(summary: Summary) -> Answer:
    return Answer(summary.value, summary.stderr, summary.error)


class _Sampled(Run):
    """An estimator, which solves again on the same paths where it must."""

    def __init__(self, levels: Levels, workers: int, limits: Limits) -> None:
        self.method, self.problem = levels.method, levels.problem
        self._levels, self._workers, self._limits = levels, workers, limits
        self._estimator = Estimator(levels)

    def rounds(
        self, tolerance: Array | None, errors: PriceErrors, runner: Runner
    ) -> Iterator[Shortfall]:
        estimator, found = self._estimator, exposure(self.problem)
        scale = max(found.size.max(), found.risk.max(), *self.problem.frame.spot)

        def checked(summary: Summary) -> Array:
            if not np.all(summary.stderr < _UNSTABLE * scale):
                raise FloatingPointError(
                    f"the scheme is unstable here (standard error {summary.stderr.max():.2g}); try "
                    "more steps or another stepper, or bound a coefficient that is extreme far out"
                )
            return errors(summary.value, summary.error)[0]

        if tolerance is not None:
            yield from refine(estimator, tolerance, checked, runner, self._limits)
            return
        solve_once(estimator, self._levels.method.paths, runner, self._limits)
        with np.errstate(over="ignore"):
            checked(summarise(estimator, estimator.readings(self._levels.query)))

    @property
    def work(self) -> float:
        return self._estimator.work

    @property
    def started(self) -> bool:
        return bool(self._estimator.terms) and self._estimator.terms[0].paths > 1

    @property
    def size(self) -> tuple[int, int, int]:
        terms = self._estimator.terms
        return (
            sum(term.paths for term in terms),
            max(len(term.samplers[0].times) - 1 for term in terms),
            max(term.samplers[0].nodes for term in terms),
        )

    @property
    def _finest(self) -> Sampler:
        samplers = self._estimator.samplers
        return samplers[max(samplers, key=lambda r: (r.space, r.time, r.fit))]

    def serves(self, query: Query) -> bool:
        return self._finest.serves(query)

    def _serving(self, query: Query, problem: Problem | None) -> Estimator:
        """Its own estimator if that has the answer, and otherwise one on the same paths."""
        old = self._levels
        if problem in (None, self.problem) and self.serves(query):
            return self._estimator
        levels = Levels(old.method, problem or self.problem, query, old.orders)
        with Runner(self._workers, progress=None, memory_limit=self._limits.memory) as runner:
            return self._estimator.repeated(levels, runner)

    def _readings(self, query: Query, problem: Problem | None) -> list[Array]:
        return self._serving(query, problem).readings(query)

    def answer(self, query: Query, problem: Problem | None = None) -> Answer:
        if problem is not None or query.derivative:
            return _answer(summarise(self._estimator, self._readings(query, problem)))
        own, *beside = with_neighbours(self._serving(query, None), query)
        return _answer(own)._replace(error=np.max([each.error for each in (own, *beside)], axis=0))

    def difference(self, query: Query, problems: Difference) -> Answer:
        kept = [p.memo.once(query, partial(self._readings, query, p)) for _, p in problems]
        scaled = [[w * part for part in own] for (w, _), own in zip(problems, kept, strict=True)]
        sums = [np.sum(parts, axis=0) for parts in zip(*scaled, strict=True)]
        return _answer(summarise(self._estimator, sums))

    def boundaries(self) -> list[ExerciseBoundary]:
        sampler = self._finest
        return sampler.boundaries() if isinstance(sampler, _Sweeping) else []

    def rules(self) -> list[ExerciseRule]:
        sampler = self._finest
        return sampler.rules() if isinstance(sampler, _Sweeping) else []

    def field(self, spots: Array) -> tuple[Array, Array] | None:
        sampler = self._finest
        if not isinstance(sampler, _Sweeping):
            return None
        return sampler.times, sampler.field(spots, self.problem.seed)
