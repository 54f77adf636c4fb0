"""The mixed method's adjoint: the derivatives of its prices in the parameters of the volatility.

A price's coarse grids cannot resolve single quotes, so the adjoint takes one fine grid on all
of its paths. The same paths with half the steps, and then with half the nodes too, show its errors.

The values lose their control variates as they do in the price. That biases nothing, since a step's
weights depend only on the path up to that step.
"""

from collections.abc import Sequence
from functools import cache, partial, reduce

import attrs
import numpy as np
from scipy.special import stdtrit

from ....common.arrays import Array, padded, padded_count
from ....common.richardson import richardson_weight
from ....events import Event
from ....solver.backward import BackwardSolver
from ....solver.march import March
from ...estimation.levels import Resolution
from ...estimation.moments import Moments, Task
from ...estimation.runner import Runner
from ..grid.adjoint import AdjointSweep, Gradient, LogSlopes, StepEnds, chain_rule
from ..grid.corridors import Corridor
from ..grid.exercise_chance import ExerciseChance
from ..method import Answer
from ..mixed_pde import MixedPDE
from ..query import Query
from ..sampling import SampledRun
from .backward import BackwardSampler, HedgedSweep, StackedSweep
from .regression import Regression
from .scheme import Batch, MixedJob, grid_level, solver_of
from .slopes import PathSlopes

# The least level in space. A finer one changes the vega to a quote by less than its noise.
_LEAST_SPACE_LEVEL = 2

# The least level in time, which puts four steps between two rows of the spline.
_LEAST_TIME_LEVEL = 2

# Without exercise, control variates of this level leave hardly more noise than dearer ones.
_FIT_LEVEL = 1

# The adjoint takes as many paths as the price's largest sample, but at least so many.
_LEAST_PATHS = 512

# The sum of many trades takes half the paths for each of these counts of trades that it exceeds.
# A book's adjoint then costs little more than a trade's, for a slightly wider bound on each vega.
_TRADES_THAT_HALVE_PATHS = 8, 16

# A block holds about so many values, which hides Python's work on each step.
_BLOCK_VALUES = 2**17

# A block has at least so many paths, since its control variate takes a mean over half of them.
_LEAST_BLOCK_PATHS = 64

# The paths have this number in their seed. Regressions are fitted on 0, and prices take 1.
_STREAM = 2

# The error that extrapolation in time leaves, as a share of the last halving's change.
_RESIDUE_IN_TIME = 0.7

# The error in space, as a share of the last halving's change. In theory it is a third.
_RESIDUE_IN_SPACE = 0.5

# The sampling error is taken at this quantile of Student's law.
_QUANTILE = 0.98


@attrs.frozen(eq=False)
class _AlongPaths:
    march: March
    unpaid: March
    """The steps without the barriers' payments, which is the linear part of ``march``."""
    by_path: PathSlopes
    groups: int
    on_barrier: list[int]

    def back(self, u: Array, i: int) -> Array:
        return self.march.back(u, i + 1, i)

    def forward(self, weights: Array, i: int) -> Array:
        return self.unpaid.forward(weights, i, i + 1)

    def slopes(self, weights: StepEnds, u: StepEnds, i: int) -> list[Array]:
        """The sums over each group of paths."""
        u.pin(self.on_barrier)
        slopes = self.by_path(weights, u, i)
        if extra := -slopes.shape[1] % self.groups:
            slopes = np.pad(slopes, ((0, 0), (0, extra)))
        return [slopes.reshape(len(slopes), -1, self.groups).sum(axis=1)]


def _start(sweep: HedgedSweep, point: tuple[float, ...]) -> Array:
    shape = sweep.timeline.regions[0].count, sweep.contract.grid.size
    return sweep.contract.reading(Query((point,))).weights(*shape)


def _controlled(regression: Regression, variables: Array, group: int, u: Array, i: int) -> Array:
    whole = padded(u)
    regression.control(variables, group, whole, i)
    return whole[..., : u.shape[2]]


class _GradientSampler(BackwardSampler):
    """A sampler whose outputs are the derivatives, by point, price and parameter.

    Trades that share a solve may be given ``quantities``. Their sum is then the only price.
    """

    def __init__(
        self,
        job: MixedJob,
        resolution: Resolution,
        query: Query,
        slopes: Sequence[LogSlopes | None],
        quantities: Sequence[float],
    ) -> None:
        super().__init__(job, resolution)
        level = grid_level(job, resolution)
        self._unpaid = {
            corridor: solver_of(job, level.parts, level.widening, Corridor(corridor.levels))
            for corridor in self._solvers
        }
        axes = job.plan.spots.grid(level.parts, level.widening).axes
        self._chain = chain_rule(slopes, job.frame, axes, self.times)
        # Each sweep that is taken, with its weights today at each point.
        self._starts: list[tuple[HedgedSweep | StackedSweep, Array]] = [
            (own, np.array([_start(own, point) for point in query.points])) for own in self._sweeps
        ]
        if quantities:
            assert self._stack is not None
            held = (q * weights for q, (_, weights) in zip(quantities, self._starts, strict=True))
            self._starts = [(self._stack, np.concatenate(list(held), axis=1))]
        else:
            self._stack = None
        prices = len(self._expired) + len(self._starts)
        self._shape = len(query.points), prices, self._chain.shape[0]
        self.pooled = int(np.prod(self._shape))

    def outputs(self, simulated: Batch, groups: int) -> Array:
        paths, groups = simulated.paths, min(groups, len(simulated.paths))

        @cache
        def steps_in(corridor: Corridor) -> _AlongPaths | None:
            solver, unpaid = self._solvers[corridor], self._unpaid[corridor]
            if not (isinstance(solver, BackwardSolver) and isinstance(unpaid, BackwardSolver)):
                return None
            march = linear = March(solver, paths, self._kinks, simulated.separates)
            if any(corridor.pays):
                linear = March(unpaid, paths, self._kinks, simulated.separates)
            (x,) = solver.grid.axes
            ends = corridor.on_barrier(x)
            slopes = PathSlopes(self._frame, x, paths, simulated.separates, bool(ends))
            return _AlongPaths(march, linear, slopes, groups, ends)

        def derivatives(own: HedgedSweep | StackedSweep, starts: Array) -> list[Array]:
            variables = simulated.variables
            control = partial(_controlled, own.regression, variables) if own.regression else None
            sweep = AdjointSweep(own.contract, own.timeline, paths, steps_in, groups, control)

            def decision(chance: ExerciseChance, place: int) -> list[Event]:
                assert isinstance(own, HedgedSweep)
                return (
                    [sweep.decision(own.exercise.event(chance, place, variables))]
                    if own.exercise
                    else []
                )

            schedule = own.timeline.schedule(decision)
            by_point = (sweep.derivatives(schedule, one.repeat(len(paths), 2)) for one in starts)
            return [self._chain @ found for found in by_point]

        outputs = np.zeros((*self._shape, len(paths)))
        for price, (own, starts) in enumerate(self._starts, start=len(self._expired)):
            outputs[:, price, :, :groups] = derivatives(own, starts)
        return outputs.reshape(-1, len(paths))

    def read(self, outputs: Array, query: Query) -> Array:
        return outputs.reshape(-1, self._shape[2], outputs.shape[1])


def _resolutions(run: SampledRun) -> list[Resolution]:
    """The finest resolution, that with half its steps, and that with half its nodes too.

    Fixed settings allow only the first.
    """
    sampled = run.resolutions
    finest = Resolution(*np.max(sampled, axis=0).tolist())
    if run.method.fixed:
        return [finest]
    finest = finest._replace(
        time=max(finest.time, _LEAST_TIME_LEVEL),
        space=max(finest.space, _LEAST_SPACE_LEVEL),
        fit=finest.fit if run.job.problem.terms.exercisable else min(finest.fit, _FIT_LEVEL),
    )
    fewer_steps = finest.refined("time", -1)
    return [finest, fewer_steps, fewer_steps.refined("space", -1)]


def _summary(moments: Moments, time_order: float, readings: Sequence[Array]) -> Answer:
    """The value and its errors, from the groups' means at the `_resolutions`."""
    finest, *coarser = readings
    if not coarser:
        value, variance = moments.statistics(finest)
        return Answer(value, np.sqrt(variance), np.full(value.shape, np.nan))
    in_time, in_space = finest - coarser[0], coarser[0] - coarser[1]
    extrapolated = finest + (richardson_weight(time_order) - 1) * in_time
    means, variances = moments.statistics(np.array([extrapolated, in_time, in_space]))
    bias = _RESIDUE_IN_TIME * np.abs(means[1]) + _RESIDUE_IN_SPACE * np.abs(means[2])
    stderr = np.sqrt(variances[0])
    return Answer(means[0], stderr, stdtrit(finest.shape[-1] - 1, _QUANTILE) * stderr + bias)


def gradient(
    run: SampledRun,
    job: MixedJob,
    query: Query,
    slopes: Sequence[LogSlopes | None],
    quantities: Sequence[float],
    runner: Runner,
) -> Gradient:
    """The derivatives of a job's prices, at least as finely as a run has resolved them."""
    method, resolutions = run.method, _resolutions(run)
    assert isinstance(method, MixedPDE)
    samplers = [
        _GradientSampler(job, resolution, query, slopes, quantities) for resolution in resolutions
    ]
    cost = method.size(job, resolutions[0])
    fits = [(None, sampler.fit, cost.setup) for sampler in samplers if resolutions[0].fit]
    for _ in runner.map(
        fits, len(fits) * cost.setup, light=False, task_bytes=cost.memory, local=True
    ):
        pass  # each task fits its sampler in place

    halvings = sum(len(quantities) > count for count in _TRADES_THAT_HALVE_PATHS)
    paths = range(method.paths or max(run.most_paths, _LEAST_PATHS) >> halvings)
    size = padded_count(max(_BLOCK_VALUES // cost.width, _LEAST_BLOCK_PATHS))
    seed, blocks = (job.problem.seed, _STREAM), [paths[k : k + size] for k in paths[::size]]
    tasks = [
        (
            None,
            Task(samplers, np.zeros(len(samplers)), query, method.noise, seed, own),
            len(own) * cost.work,
        )
        for own in blocks
    ]
    moments = reduce(
        Moments.merged,
        (
            own
            for _, own in runner.map(
                tasks, len(paths) * cost.work, light=False, task_bytes=cost.memory
            )
        ),
    )
    readings = [
        own.read(means, query) for own, means in zip(samplers, moments.group_means(), strict=True)
    ]
    time_order = method.plan(job)["time"]
    assert time_order is not None
    if job.survey.pilot.driven and job.problem.terms.barriers:  # Itô's form; see `slopes`
        time_order = min(time_order, 1)
    return Gradient(readings, partial(_summary, moments._replace(sums=()), time_order))
