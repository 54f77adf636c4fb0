"""The base class of the methods that draw paths, and their adapters to the multilevel estimator.

The estimator in `pricing.estimation` averages and refines, and knows no finance. A
`SamplingMethod` knows the finance: for each `Resolution` it gives a cost and a `Sampler`.
`MethodLevels` presents a method and a job to the estimator, and chooses the first resolution.
`SampledRun` presents the estimator to the pricer, as a `Run`.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import Protocol, runtime_checkable

import attrs
import numpy as np

from ...common import validation as check
from ...common.arrays import Array, Indices
from ...common.caching import cached_method
from ...drivers.noise import Noise, Sobol
from ..contracts.terms import Strip, Terms
from ..estimation.bounds import Summary, group_deviations, summarise, with_neighbours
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

#: The work of one step of one Brownian motion with its driver, in node-steps. A node-step takes one
#: node of one path through one time step.
DRIVER_WORK = 15

#: Python's work on one step of a block of paths, in node-steps.
STEP_WORK = 1e4

#: Python's work on a block of paths besides its steps, in node-steps.
BLOCK_WORK = 2e5

# Control variates are fitted from the start, unless that costs more than this many times the first
# paths. It does for a large surface, or for a handful of paths on a big grid.
_MOST_FIT_WORK_RATIO = 8

# A fit may take this much work besides, about 20 ms, since nobody notices it.
_UNNOTICED_WORK = 1e7

# The most bytes that a fit of control variates may keep. A `MultiAsset` has them for each asset.
_FIT_MEMORY = 2e8

# About how many paths the first round of refinement takes.
_FIRST_PATHS = 512

# With fixed settings, the level of fit above `FULL_FIT` is taken if it adds at most this share.
_BETTER_FIT_WORK_RATIO = 0.35

# With fixed settings and no count of steps, a method takes this many times the coarsest count.
_FIXED_REFINEMENT = 8

# Dates crowd the steps if they are this many times as many as the steps that the model needs.
_CROWDING_RATIO = 8

# In that comparison, any model counts as needing this many steps.
_LEAST_NEEDED_STEPS = 4

# How far off an exercise boundary may be, as a share of the spread of the log spot.
_BOUNDARY_UNCERTAINTY = 0.04

# Gamma at the money is about this over (spot * spread): the peak of the normal density.
_PEAK_DENSITY = 0.4

# A standard error of this many times the contract's largest payment means that a scheme blew up.
_UNSTABLE_STDERR_RATIO = 1e3


@attrs.frozen(kw_only=True)
class SamplingMethod(Method):
    """A method that averages over paths. A subclass says how a `Job` is sampled and refined."""

    paths: int | None = check.field(check.integer, None, minimum=2)
    steps: int | None = check.field(check.integer, None, minimum=1)
    noise: Noise = check.field(check.instance, Sobol(), of=Noise)

    @property
    def fixed(self) -> list[str]:
        """The names of the settings that were given, and that ``tolerance=`` would choose."""
        names = ("paths", "steps", "nodes", "grid")  # only `MixedPDE` has the last two
        return [name for name in names if getattr(self, name, None) is not None]

    def start(self, job: Job, query: Query, workers: int, limits: Limits) -> Run:
        return SampledRun(MethodLevels(self, job, query, self.plan(job)), workers, limits)

    @abstractmethod
    def plan(self, job: Job) -> Orders:
        """The method's orders of convergence for a job. Raise `Unsuitable` if it cannot do it."""

    @abstractmethod
    def size(self, job: Job, resolution: Resolution) -> Cost:
        """The work and the memory that the sampler at a resolution would need."""

    @abstractmethod
    def sampler(self, job: Job, resolution: Resolution, query: Query) -> Sampler:
        """A sampler at a resolution, whose outputs answer the query."""

    def shares(self, terms: Terms, assets: int) -> bool:
        """Whether a contract without exercise may be solved together with other contracts."""
        return False

    def shares_surveyed(self, survey: Survey, terms: Terms) -> bool:
        """Whether it still may, given what the survey of them all has found in its terms."""
        return True

    def coupled(self, job: Job) -> bool:
        """Whether the error in time depends much on the grid."""
        return False

    def state_axes(self, job: Job) -> int:
        """How many continuous state variables the method puts on axes."""
        return 0

    def singular(self, job: Job) -> bool:
        """Whether the error in time has a term of low order, which extrapolation leaves."""
        return False

    def regular(self, job: Job) -> bool:
        """Whether the error in time is known to have its order."""
        return False

    def controlled(self, job: Job) -> bool:
        """Whether the method's samplers fit control variates."""
        return False

    def unseen(self, job: Job, resolution: Resolution, direction: str | None) -> Array | float:
        """For each price, what a path too rare to be drawn could be worth. See `Hierarchy`."""
        return 0.0

    def step_count(self, survey: Survey, least: int, gridded: bool = False) -> int:
        """The count of steps at level 0, with a grid in the spot if ``gridded``.

        A method with `fixed` settings is never refined, so it starts finer.
        """
        needed = max(least, survey.least_steps(gridded))
        return self.steps or needed * (_FIXED_REFINEMENT if self.fixed else 1)


def training_increments(times: Array, motions: int, paths: range, seed: int) -> Array:
    """Brownian increments on which to fit regressions. They are independent of the priced ones."""
    training_stream = 0
    return Sobol(scrambles=2).increments(times, motions, paths, (seed, training_stream))


class MethodLevels(Hierarchy):
    """A method's samplers for one job at all resolutions, as the estimator asks for them."""

    query: Query

    def __init__(self, method: SamplingMethod, job: Job, query: Query, orders: Orders) -> None:
        self.method, self.job, self.query, self.orders = method, job, query, orders
        self.noise = method.noise
        self.seed = job.problem.seed
        self.coupled = method.coupled(job)
        joined = job.frame.facts.parts
        self.steep = bool(joined)
        self.singular = method.singular(job)
        self.regular = method.regular(job)
        self.fits = method.controlled(job)
        self.fit_memory = _FIT_MEMORY * max(len(joined), 1)
        self.state_axes = method.state_axes(job)
        self.problems = len(job.problem.strip.members) if job.problem.shared_dates else 1
        self.first = self._with_first_fit(self._first_grids())
        if self._may_be_at_exercise_boundary:
            # Beside the exercise boundary the price is right long before gamma, which jumps there.
            # So gamma becomes a second query, which the refinement must get roughly right.
            typical_gamma = _PEAK_DENSITY / (job.problem.frame.spot[0] * job.survey.pilot.spread[0])
            self.second = query._replace(derivative=(0, 0)), typical_gamma

    def cost(self, resolution: Resolution) -> Cost:
        return self.method.size(self.job, resolution)

    def sampler(self, resolution: Resolution) -> Sampler:
        return self.method.sampler(self.job, resolution, self.query)

    def unseen(self, resolution: Resolution, direction: str | None) -> Array | float:
        return 0.0 if self.method.fixed else self.method.unseen(self.job, resolution, direction)

    def neighbours(self, query: Query) -> list[Query]:
        # Just inside a misplaced exercise boundary, every resolution gives the payment exactly. So
        # the error is also read a little to each side.
        if not self._may_be_at_exercise_boundary or query.derivative or self.method.fixed:
            return []
        distance = _BOUNDARY_UNCERTAINTY * self.job.survey.pilot.spread[0]
        moved = ((query.spots.T * factor).tolist() for factor in np.exp([-distance, distance]))
        return [query._replace(points=tuple(map(tuple, points))) for points in moved]

    @property
    def _may_be_at_exercise_boundary(self) -> bool:
        problem = self.job.problem
        return problem.terms.open_to_exercise and problem.frame.dimension == 1

    def _first_grids(self) -> Resolution:
        """The coarsest resolution whose levels below it show how large each error is."""
        if self.method.fixed:
            return Resolution(domain=1 if "domain" in self.orders else 0, state=self.state_axes)
        # Two refinements check an order of convergence. One will do if no order is known.
        levels = {direction: 2 if order else 1 for direction, order in self.orders.items()}
        if "time" in levels and _dates_crowd_steps(self.job):
            levels["time"] = 1
        return Resolution(**levels)._replace(state=self.state_axes, rule=0)

    def _with_first_fit(self, grids: Resolution) -> Resolution:
        """A resolution with the best level of fit that is worth its work from the start."""

        def affordable(fit: int, ratio: float, allowance: float) -> bool:
            cost = self.cost(grids._replace(fit=fit))
            path_work = cost.work_of(self.method.paths or _FIRST_PATHS)
            # The regressions are fitted on the coarsest grid, so that one's memory counts.
            memory = self.cost(Resolution(time=grids.time, fit=fit)).kept
            return cost.setup < ratio * path_work + allowance and memory <= self.fit_memory

        fit = FULL_FIT if self.fits or "rule" in self.orders else 0
        if "rule" not in self.orders:  # an exercise rule needs a full fit, whatever that costs
            while fit and not affordable(fit, _MOST_FIT_WORK_RATIO, _UNNOTICED_WORK):
                fit -= 1
        if self.method.fixed and fit == FULL_FIT and affordable(fit + 1, _BETTER_FIT_WORK_RATIO, 0):
            fit += 1
        return grids._replace(fit=fit)


def _dates_crowd_steps(job: Job) -> bool:
    """Whether the dates alone make the steps far shorter than the model needs."""
    needed = max(job.survey.least_steps(gridded=True), _LEAST_NEEDED_STEPS)
    return len(job.problem.knots) > _CROWDING_RATIO * needed


@runtime_checkable
class _BackwardSweep(Protocol):
    """A sampler that has the values at all spots and times."""

    times: Array

    def boundaries(self) -> list[ExerciseBoundary]: ...
    def rules(self) -> list[ExerciseRule]: ...
    def field(self, spots: Array, seed: int) -> Array: ...


class SampledRun(Run):
    """A sampling method at work on one job.

    A query that its outputs cannot answer, such as a sensitivity, is solved again on the same paths
    and at the same resolutions.
    """

    def __init__(self, levels: MethodLevels, workers: int, limits: Limits) -> None:
        self.method, self.job = levels.method, levels.job
        self._levels = levels
        self._workers = workers
        self._limits = limits
        self._estimator = Estimator(levels)
        self._repeated: Estimator | None = None  # the last one on the run's own job

    def rounds(
        self, tolerance: Array | None, errors: PriceErrors, runner: Runner
    ) -> Iterator[Shortfall]:
        estimator, payments = self._estimator, self.job.survey.payments
        self.job.survey.check()  # may refuse the terms, or warn that the spot is no martingale
        scale = max(payments.size.max(), payments.risk.max(), *self.job.problem.frame.spot)

        def price_errors(summary: Summary) -> Array:
            _require_stable(summary, scale)
            return errors(summary.value, summary.error)[0]  # at the first point

        if tolerance is not None:
            yield from refine(estimator, tolerance, price_errors, runner, self._limits)
            return
        solve_once(estimator, self._levels.method.paths, runner, self._limits)
        with np.errstate(over="ignore"):
            _require_stable(summarise(estimator, estimator.readings(self._levels.query)), scale)

    @property
    def work(self) -> float:
        return self._estimator.work

    @property
    def started(self) -> bool:
        return bool(self._estimator.samples) and self._estimator.samples[0].paths > 1

    @property
    def size(self) -> tuple[int, int, int]:
        samples = self._estimator.samples
        return (
            sum(sample.paths for sample in samples),
            max(len(sample.samplers[0].times) - 1 for sample in samples),
            max(sample.samplers[0].nodes for sample in samples),
        )

    def serves(self, query: Query) -> bool:
        return self._finest.serves(query)

    def readings(self, query: Query, job: Job) -> list[Array]:
        return self._estimator_for(query, job).readings(query)

    def summary(self, readings: Sequence[Array]) -> Answer:
        summary = summarise(self._estimator, list(readings))
        return Answer(summary.value, summary.stderr, summary.error)

    def answer(self, query: Query) -> Answer:
        if query.derivative:
            return super().answer(query)
        summaries = with_neighbours(self._estimator_for(query, self.job), query)
        error = np.max([summary.error for summary in summaries], axis=0)
        return Answer(summaries[0].value, summaries[0].stderr, error)

    def narrowed(self, places: Indices) -> SampledRun:
        """A run of only some of the trades that share this one, which goes on from its paths."""
        members = [self.job.problem.strip.members[k] for k in places]
        old, job = self._levels, self.job.narrowed(Strip.joining(members))
        levels = MethodLevels(old.method, job, old.query, old.orders)
        run = SampledRun(levels, self._workers, self._limits)
        run._estimator = self._estimator.narrowed(levels, places)
        return run

    @cached_method
    def final_answer(self, query: Query) -> Answer:
        """The `answer` of a finished run, which is kept for all the trades that share it."""
        return self.answer(query)

    @cached_method
    def deviations(self, query: Query) -> Array:
        return group_deviations(self._estimator, self.readings(query, self.job))

    def release(self) -> None:
        for sampler in self._estimator.samplers.values():
            sampler.release()

    def boundaries(self) -> list[ExerciseBoundary]:
        sampler = self._finest
        return sampler.boundaries() if isinstance(sampler, _BackwardSweep) else []

    def rules(self) -> list[ExerciseRule]:
        sampler = self._finest
        return sampler.rules() if isinstance(sampler, _BackwardSweep) else []

    def field(self, spots: Array, job: Job | None = None) -> tuple[Array, Array] | None:
        """As for any `Run`, or for another job under the same plan, which has no exercise."""
        sampler, levels = self._finest, self._levels
        if job is not None:
            sampler = levels.method.sampler(job, self._finest_resolution, levels.query)
        if not isinstance(sampler, _BackwardSweep):
            return None
        values = sampler.field(spots, self.job.problem.seed)
        return sampler.times[: len(values)], values

    @property
    def _finest_resolution(self) -> Resolution:
        return max(self._estimator.samplers, key=lambda r: (r.space, r.time, r.fit))

    @property
    def _finest(self) -> Sampler:
        return self._estimator.samplers[self._finest_resolution]

    @property
    def resolutions(self) -> list[Resolution]:
        """The resolutions at which the run has sampled."""
        return list(self._estimator.samplers)

    @property
    def most_paths(self) -> int:
        """The most paths that any one of its samples has."""
        return max(sample.paths for sample in self._estimator.samples)

    def _estimator_for(self, query: Query, job: Job) -> Estimator:
        """The run's own estimator if that has the answer, and otherwise one on the same paths."""
        if job is self.job and self.serves(query):
            return self._estimator
        last = self._repeated
        if job is self.job and last and all(one.serves(query) for one in last.samplers.values()):
            return last
        levels = MethodLevels(self._levels.method, job, query, self._levels.orders)
        with Runner(self._workers, progress=None, memory_limit=self._limits.memory) as runner:
            repeated = self._estimator.repeated(levels, runner)
        if job is self.job and query.derivative:
            self._repeated = repeated
        return repeated


def _require_stable(summary: Summary, scale: float) -> None:
    """Refuse an estimate whose standard error dwarfs the scale of the payments, or is NaN."""
    if not np.all(summary.stderr < _UNSTABLE_STDERR_RATIO * scale):
        raise FloatingPointError(
            f"the scheme is unstable here (standard error {summary.stderr.max():.2g}); try "
            "more steps or another stepper, or bound a coefficient that is extreme far out"
        )
