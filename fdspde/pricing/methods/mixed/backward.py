"""The mixed method's backward sweep, which gives a contract's value at every spot on each path.

The sweep solves for the contract less a *static hedge*: some *holdings* of the assets until
maturity, whose price is known and is added back. That removes much of the noise. Each time step is
taken within a *corridor*, the nodes between a layer's barriers, and then loses its control variate.
"""

from functools import partial

import attrs
import numpy as np

from ....common import buffers
from ....common.arrays import Array, Indices
from ....drivers.noise import PseudoRandom
from ....events import Event, Moment
from ....grids.times import indices
from ....solver.march import March
from ....solver.sweeps import Observer, sweep_backward
from ...contracts.terms import Terms
from ...estimation.levels import Resolution, Sampler
from ..basket.march import BasketMarch
from ..frame import Frame
from ..grid.contract import ContractOnGrid, Timeline
from ..grid.corridors import Corridor
from ..grid.exercise_boundary import ExerciseBoundary
from ..grid.exercise_chance import ExerciseChance
from ..query import Query
from ..simulation.exercise_rule import ExerciseRule
from ..today import paid_today
from .exercise import FittedExercise
from .regression import Regression
from .scheme import (
    Batch,
    MixedJob,
    grid_level,
    holdings_of,
    recipe_for,
    regressors_of,
    solver_of,
    training_of,
)
from .stack import stacked

Marches = dict[Corridor, March | BasketMarch]


def completed(
    prices: Array, holdings: Array, expired: list[Terms], frame: Frame, query: Query
) -> Array:
    """Add the hedges back to ``(points, prices, columns)``, and put the expired prices in front.

    Those are the strip's members with a maturity of 0, whose payment a grid would have smoothed.
    """
    held = holdings[len(expired) :]
    if not query.derivative:
        prices += (held @ query.spots).T[..., None]
    elif len(query.derivative) == 1:
        prices += held[:, query.derivative[0], None]
    if not expired:
        return prices
    paid = np.transpose([paid_today(terms, frame, query) for terms in expired])
    return np.concatenate([paid[..., None].repeat(prices.shape[2], axis=2), prices], axis=1)


@attrs.frozen(eq=False)
class _ShortHedge(Event):
    """Subtracts the static hedge's value, by node, from the last payment."""

    value: Array

    def apply(self, u: Array, moment: Moment) -> Array:
        u -= self.value[:, None]
        return u

    def adjoint(self, weights: Array, moment: Moment) -> Array:
        return weights


@attrs.frozen(eq=False)
class _StepsAlongPaths:
    """A contract's time steps along a batch of paths, each less its control variates."""

    timeline: Timeline
    frame: Frame
    batch: Batch
    marches: Marches
    regression: Regression | None

    def back(self, u: Array, later: int, earlier: int) -> Array:
        regions = self.timeline.regions[earlier]
        regression, variables = self.regression, self.batch.variables

        def step(group: int, remainder: Array) -> Array:
            """Step the layers of one corridor, less the values that a touch would lead to."""
            march = self.marches.get(regions.groups[group].corridor)
            if march is None:  # the corridor is too narrow to hold the spot
                return 0 * remainder
            control = partial(regression.control, variables, group) if regression else None
            return march.back(remainder, later, earlier, control)

        return regions.stepped(u, step, self.frame.present(self.batch.paths.times.item(earlier)))


class HedgedSweep:
    """One contract at one resolution, less a static hedge."""

    def __init__(self, contract: ContractOnGrid, times: Array, holdings: Array) -> None:
        self.contract, self.timeline = contract, contract.timeline(times)
        self.rows = self.timeline.regions[0].count * contract.grid.size
        self.hedge = holdings @ contract.frame.coordinates(contract.grid.points)
        if self.hedge.any():
            self.timeline.entries[len(self.timeline.regions)].append(_ShortHedge(self.hedge))
        self.regression: Regression | None = None
        self.exercise: FittedExercise | None = None

    def values(self, batch: Batch, marches: Marches, observer: Observer | None = None) -> Array:
        """Today's values. An observer sees those at every time, without control variates."""

        def decision(chance: ExerciseChance, place: int) -> list[Event]:
            return [self.exercise.event(chance, place, batch.variables)] if self.exercise else []

        timeline, grid = self.timeline, self.contract.grid
        schedule, maturity = timeline.schedule(decision), len(timeline.regions)
        if observer:
            schedule = {i: [*schedule.get(i, ()), observer] for i in range(maturity + 1)}
        regression = None if observer else self.regression
        steps = _StepsAlongPaths(timeline, self.contract.frame, batch, marches, regression)
        after_the_end = np.empty((0, grid.size, len(batch.paths)))
        return sweep_backward(after_the_end, steps, schedule, grid, batch.paths)


class StackedSweep:
    """The sweeps of the trades that share a solve, taken as one."""

    def __init__(self, sweeps: list[HedgedSweep]) -> None:
        self.contract = sweeps[0].contract
        self.timeline = stacked([sweep.timeline for sweep in sweeps])
        self.regression: Regression | None = None

    def values(self, batch: Batch, marches: Marches) -> Array:
        """Today's values of every layer of every trade."""
        timeline, grid = self.timeline, self.contract.grid
        steps = _StepsAlongPaths(timeline, self.contract.frame, batch, marches, self.regression)
        after_the_end = np.empty((0, grid.size, len(batch.paths)))
        schedule = timeline.schedule(lambda chance, place: [])
        return sweep_backward(after_the_end, steps, schedule, grid, batch.paths)


class BackwardSampler(Sampler):
    """A sampler whose outputs are today's values at every node of every layer, price by price."""

    def __init__(self, job: MixedJob, resolution: Resolution) -> None:
        level, members = grid_level(job, resolution), job.problem.strip.members
        self.times, self.motions = job.times(1 << resolution.time), job.frame.motions
        self.nodes = job.plan.spots.grid(level.parts, level.widening).size
        self._frame, self._regressors = job.frame, regressors_of(job)
        self._holdings, smoothed = holdings_of(job), not job.plan.scheme.as_in_paper
        self._expired = [terms for terms in members if not terms.maturity]
        self._sweeps = [
            HedgedSweep(job.contract_on_grid(terms, level, smoothed), self.times, holdings)
            for terms, holdings in zip(members, self._holdings, strict=True)
            if terms.maturity
        ]
        timelines = [sweep.timeline for sweep in self._sweeps]
        # The indices of the times at which values get kinks, and at which events act on them.
        self._kinks = {i for timeline in timelines for i in timeline.kinks}
        self._stops = {i for timeline in timelines for i in timeline.stops}
        # A trade that is solved again alone must take the very steps that it took with the others.
        shared = indices("shared_dates", job.problem.shared_dates, self.times)
        self._kinks.update(shared)
        self._stops.update(shared)
        self._stack = StackedSweep(self._sweeps) if shared and len(members) > 1 else None
        all_regions = {regions for timeline in timelines for regions in timeline.regions}
        corridors = {group.corridor for regions in all_regions for group in regions.groups}
        self._solvers = {c: solver_of(job, level.parts, level.widening, c) for c in corridors}
        self._unfitted = (job, resolution) if resolution.fit else None

    def fit(self) -> None:
        assert self._unfitted is not None
        (job, resolution), self._unfitted = self._unfitted, None  # workers need not get the job
        batch, scaling = training_of(job, resolution)
        controls = recipe_for(job, resolution)
        rule = recipe_for(job, resolution.refined("fit", resolution.rule))
        for sweep in self._sweeps:
            sweep.regression = Regression(controls, scaling)
            sweep.exercise = FittedExercise(Regression(rule, scaling))
        if self._stack:
            self._stack.regression = Regression(controls, scaling)
        self._values(batch)  # the regressions train on the first paths that they meet

    def release(self) -> None:
        for sweep in [self._stack] if self._stack else self._sweeps:
            if sweep.regression:
                sweep.regression.controls.clear()

    def _marches(self, batch: Batch) -> Marches:
        return {
            corridor: batch.march(solver, self._kinks, self._stops)
            for corridor, solver in self._solvers.items()
            if solver
        }

    def simulate(self, dB: Array) -> Batch:
        fitted = self._sweeps[0].regression is not None
        return Batch.of(self._regressors, self.times, dB, fitted)

    def outputs(self, simulated: Batch, groups: int) -> Array:
        return self._values(simulated)

    def _values(self, simulated: Batch) -> Array:
        marches = self._marches(simulated)
        if self._stack:
            return self._stack.values(simulated, marches).reshape(-1, len(simulated.paths))
        values = [sweep.values(simulated, marches) for sweep in self._sweeps]
        return buffers.stacked(values).reshape(-1, len(simulated.paths))

    def read(self, outputs: Array, query: Query) -> Array:
        prices, start = np.empty((len(query.points), len(self._sweeps), outputs.shape[1])), 0
        for k, sweep in enumerate(self._sweeps):
            u = outputs[start : start + sweep.rows].reshape(-1, self.nodes, outputs.shape[1])
            prices[:, k] = sweep.contract.reading(query)(u)
            start += sweep.rows
        return completed(prices, self._holdings, self._expired, self._frame, query)

    def rows(self, answers: Indices) -> Indices:
        ends = np.cumsum([0, *(sweep.rows for sweep in self._sweeps)])
        return np.concatenate([np.arange(ends[k], ends[k + 1]) for k in answers])

    def serves(self, query: Query) -> bool:
        return True

    def field(self, spots: Array, seed: int) -> Array:
        """The first layer's value along one path, in the money of its time, by time and spot."""
        sweep, frame = self._sweeps[0], self._frame
        rows = np.empty((len(sweep.timeline.regions) + 1, len(spots)))

        def keep(u: Array, moment: Moment) -> None:
            nodes = frame.spots(moment.t, moment.grid.points)
            values = (u[0, :, 0] + sweep.hedge) / frame.present(moment.t)
            rows[moment.index] = np.interp(spots, nodes, values)

        batch = self.simulate(PseudoRandom().increments(self.times, self.motions, range(1), seed))
        sweep.values(batch, self._marches(batch), Observer(keep))  # fills the rows
        return rows

    def boundaries(self) -> list[ExerciseBoundary]:
        """The exercise boundary of each price."""
        return [s.exercise.boundary(self._frame) for s in self._sweeps if s.exercise]

    def rules(self) -> list[ExerciseRule]:
        """The rule of exercise behind each price."""
        return [s.exercise.rule(self._frame, self._regressors) for s in self._sweeps if s.exercise]
