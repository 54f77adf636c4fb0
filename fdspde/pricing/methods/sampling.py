"""What a method that draws paths gives to the machinery that averages and refines."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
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
from .method import Answer, Method, PriceErrors, Run
from .plan import Job
from .query import Query
from .simulation.exercise_rule import ExerciseRule
from .survey.survey import Survey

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

# With fixed settings and no count of steps, a method takes this many times the coarsest count.
_FIXED_REFINEMENT = 8

# Dates crowd the steps if they are this many times as many as the model needs.
_CROWDED = 8

# How far off an exercise boundary may be, as a share of the spread of the log spot.
_BOUNDARY_DOUBT = 0.04

# A standard error of this many times the contract's largest payment is no sampling noise.
_UNSTABLE = 1e3


@attrs.frozen(kw_only=True)
class SamplingMethod(Method):
    """The settings that all such methods have. A subclass says how a `Job` is refined."""

    paths: int | None = check.field(check.integer, None, minimum=2)
    steps: int | None = check.field(check.integer, None, minimum=1)
    noise: Noise = check.field(check.instance, Sobol(), of=Noise)

    @property
    def fixed(self) -> list[str]:
        """The settings given that ``tolerance=`` would choose."""
        return [
            n for n in ("paths", "steps", "nodes", "grid") if getattr(self, n, None) is not None
        ]

    def start(self, job: Job, query: Query, workers: int, limits: Limits) -> Run:
        return SampledRun(MethodLevels(self, job, query, self.plan(job)), workers, limits)

    @abstractmethod
    def plan(self, job: Job) -> Orders:
        """Refuse a job that the method cannot do, and otherwise give its orders of convergence."""

    @abstractmethod
    def size(self, job: Job, resolution: Resolution) -> Cost:
        """What `sampler` would need."""

    @abstractmethod
    def sampler(self, job: Job, resolution: Resolution, query: Query) -> Sampler:
        """A sampler that serves ``query``."""

    def coupled(self, job: Job) -> bool:
        """Whether the error in time depends much on the grid."""
        return False

    def state_axes(self, job: Job) -> int:
        """How many continuous state variables it puts on axes."""
        return 0

    def singular(self, job: Job) -> bool:
        """Whether the error in time has a term of low order, which extrapolation leaves."""
        return False

    def controlled(self, job: Job) -> bool:
        """Whether its samplers fit control variates."""
        return False

    def unseen(self, job: Job, resolution: Resolution, direction: str | None) -> Array | float:
        """For each price, what a path too rare to be drawn could add to a term."""
        return 0.0

    def step_count(self, survey: Survey, least: int, gridded: bool = False) -> int:
        """The steps at level 0. A method with fixed settings stays there, so it starts finer."""
        needed = max(least, survey.least_steps(gridded))
        return self.steps or needed * (_FIXED_REFINEMENT if self.fixed else 1)


def training_increments(times: Array, motions: int, paths: range, seed: int) -> Array:
    """What regressions are fitted on. A stream of its own keeps the paths that are priced fresh."""
    return Sobol(2).increments(times, motions, paths, (seed, 0))


def _crowded(job: Job) -> bool:
    """Whether the dates alone make the steps far shorter than the model needs."""
    return len(job.problem.knots) > _CROWDED * max(job.survey.least_steps(gridded=True), 4)


class MethodLevels(Hierarchy):
    """A method's samplers for one problem."""

    query: Query

    def __init__(self, method: SamplingMethod, job: Job, query: Query, orders: Orders) -> None:
        self.method, self.job, self.query, self.orders = method, job, query, orders
        self.noise, self.seed = method.noise, job.problem.seed
        self.coupled, self.fits = method.coupled(job), method.controlled(job)
        self.singular = method.singular(job)
        if job.problem.terms.open_to_exercise and job.problem.frame.dimension == 1:
            # Beside the exercise boundary the price is right long before gamma, which jumps there.
            at_the_money = 0.4 / (job.problem.frame.spot[0] * job.survey.pilot.spread[0])
            self.second = query._replace(derivative=(0, 0)), at_the_money
        # It takes two refinements to see an order. Dates that crowd the steps make one do in time.
        levels = {name: 2 if order else 1 for name, order in orders.items()}
        if "time" in levels and _crowded(job):
            levels["time"] = 1
        if method.fixed:
            levels = {"domain": 1} if "domain" in orders else {}
        levels["state"] = self.state_axes = method.state_axes(job)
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
        return 0.0 if self.method.fixed else self.method.unseen(self.job, resolution, direction)

    def neighbours(self, query: Query) -> list[Query]:
        # Just inside a misplaced exercise boundary, every resolution gives the payment exactly.
        if self.second is None or query.derivative or self.method.fixed:
            return []
        steps = np.exp(_BOUNDARY_DOUBT * self.job.survey.pilot.spread[0] * np.array([-1, 1]))
        moved = ((query.spots.T * step).tolist() for step in steps)
        return [query._replace(points=tuple(map(tuple, points))) for points in moved]

    def cost(self, resolution: Resolution) -> Cost:
        return self.method.size(self.job, resolution)

    def sampler(self, resolution: Resolution) -> Sampler:
        return self.method.sampler(self.job, resolution, self.query)


@runtime_checkable
class _Sweeping(Protocol):
    """A sampler that has the values at all spots and times."""

    times: Array

    def boundaries(self) -> list[ExerciseBoundary]: ...
    def rules(self) -> list[ExerciseRule]: ...
    def field(self, spots: Array, seed: int) -> Array: ...


def _answer(summary: Summary) -> Answer:
    return Answer(summary.value, summary.stderr, summary.error)


class SampledRun(Run):
    """An estimator, which solves again on the same paths where it must."""

    def __init__(self, levels: MethodLevels, workers: int, limits: Limits) -> None:
        self.method, self.job = levels.method, levels.job
        self._levels, self._workers, self._limits = levels, workers, limits
        self._estimator = Estimator(levels)

    def rounds(
        self, tolerance: Array | None, errors: PriceErrors, runner: Runner
    ) -> Iterator[Shortfall]:
        estimator, found = self._estimator, self.job.survey.payments
        self.job.survey.check()
        scale = max(found.size.max(), found.risk.max(), *self.job.problem.frame.spot)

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

    def _serving(self, query: Query, job: Job) -> Estimator:
        """The run's own estimator if that has the answer, and otherwise one on the same paths."""
        if job is self.job and self.serves(query):
            return self._estimator
        levels = MethodLevels(self._levels.method, job, query, self._levels.orders)
        with Runner(self._workers, progress=None, memory_limit=self._limits.memory) as runner:
            return self._estimator.repeated(levels, runner)

    def readings(self, query: Query, job: Job) -> list[Array]:
        return self._serving(query, job).readings(query)

    def summary(self, readings: Sequence[Array]) -> Answer:
        return _answer(summarise(self._estimator, list(readings)))

    def answer(self, query: Query) -> Answer:
        if query.derivative:
            return super().answer(query)
        own, *beside = with_neighbours(self._serving(query, self.job), query)
        return _answer(own)._replace(error=np.max([each.error for each in (own, *beside)], axis=0))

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
        return sampler.times, sampler.field(spots, self.job.problem.seed)
