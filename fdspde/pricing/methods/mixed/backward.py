"""The backward sweep, which gives a contract's value at every spot."""

from collections import deque
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from ....common.arrays import Array, padded
from ....drivers.noise import PseudoRandom
from ....solver.march import March
from ...contracts.terms import Terms
from ...estimation.levels import Resolution, Sampler
from ..frame import Frame
from ..grid.barriers import Corridor
from ..grid.contract import ContractOnGrid, ExerciseChance
from ..grid.exercise_boundary import ExerciseBoundary
from ..query import Query
from ..simulation.exercise_rule import ExerciseRule
from ..today import paid_today
from .discretisation import Batch, Discretisation
from .exercise import Exercise
from .regression import Regression

Marches = dict[Corridor, March]


def completed(
    prices: Array, holdings: Array, expired: list[Terms], frame: Frame, query: Query
) -> Array:
    """A book's prices by point, price and column, from those of its live members less their hedge.

    The members with a maturity of 0 come first. They pay what the grid would have smoothed.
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


class _Sweep:
    """One contract at one resolution, less a static hedge."""

    def __init__(self, chart: ContractOnGrid, times: Array, holdings: Array) -> None:
        self.chart, self.timeline = chart, chart.timeline(times)
        regions, events, _ = self.timeline
        self.rows = regions[0].count * chart.grid.size
        self.hedge = holdings @ chart.frame.coordinates(chart.grid.points)
        self.regression: Regression | None = None
        self.exercise: Exercise | None = None
        changes = (i for i in range(1, len(regions)) if regions[i] is not regions[i - 1])
        self.stops = sorted({0, *events, *changes}, reverse=True)

    def values(self, batch: Batch, marches: Marches, watched: bool = False) -> Iterator[Array]:
        """Those at each time that it stops at, from maturity back to today.

        If ``watched``, it stops at every time and takes no controls.
        """
        (regions, events, _), paths = self.timeline, batch.paths
        stops = range(len(regions), -1, -1) if watched else self.stops
        u: Any = None
        for later, i in zip([None, *stops], stops, strict=False):
            if later is not None:
                u = self._back(batch, marches, u, later, i, None if watched else self.regression)
            for k, event in enumerate(events.get(i, ())):
                if not isinstance(event, ExerciseChance):
                    u = event(u, paths.v[i])
                elif self.exercise:
                    rows = padded(u.reshape(-1, u.shape[2]))
                    self.exercise.apply(rows, event, (i, k), batch.variables, paths.v[i])
                    u = rows[:, : u.shape[2]].reshape(u.shape)
            if later is None and self.hedge.any():
                u -= self.hedge[:, None]
            yield u

    def _back(
        self,
        batch: Batch,
        marches: Marches,
        u: Array,
        later: int,
        i: int,
        regression: Regression | None,
    ) -> Array:
        regions = self.timeline.regions[i]

        def back(k: int, part: Array) -> Array:
            march = marches.get(regions.groups[k].corridor)
            control = partial(regression.control, batch.variables, k) if regression else None
            return march.back(part, later, i, control) if march else 0 * part

        if regions.plain:
            return back(0, u)
        parts = [back(k, part) for k, part in enumerate(regions.remainders(u))]
        return regions.assemble(parts, self.chart.frame.present(batch.paths.times.item(i)), u)


class Backward(Sampler):
    """Its outputs are today's values at every node of every layer, for each price in turn."""

    def __init__(self, scheme: Discretisation, resolution: Resolution) -> None:
        self.times, self.motions = scheme.times(resolution), scheme.frame.motions
        self.nodes, self._regressors = scheme.grid(resolution).size, scheme.regressors
        self._frame, self._holdings = scheme.frame, scheme.holdings()
        self._expired = [terms for terms in scheme.members if not terms.maturity]
        self._sweeps = [
            _Sweep(scheme.chart(terms, resolution), self.times, holdings)
            for terms, holdings in zip(scheme.members, self._holdings, strict=True)
            if terms.maturity
        ]
        self._rough = set().union(*(sweep.timeline.rough for sweep in self._sweeps))
        self._stops = set[int]().union(*(sweep.stops for sweep in self._sweeps))
        corridors = {
            group.corridor
            for sweep in self._sweeps
            for regions in set(sweep.timeline.regions)
            for group in regions.groups
        }
        self._solvers = {corridor: scheme.solver(resolution, corridor) for corridor in corridors}
        self._unfitted = (scheme, resolution) if resolution.fit else None

    def fit(self) -> None:
        assert self._unfitted is not None
        (scheme, resolution), self._unfitted = self._unfitted, None  # tasks travel light
        batch, scaling = scheme.training(resolution)
        rule = scheme.recipe(resolution.refined("fit", resolution.rule))
        for sweep in self._sweeps:
            sweep.regression = Regression(scheme.recipe(resolution), scaling)
            sweep.exercise = Exercise(Regression(rule, scaling))
        self.outputs(batch, 1)

    def _marches(self, batch: Batch) -> Marches:
        return {
            c: batch.march(solver, self._rough, self._stops)
            for c, solver in self._solvers.items()
            if solver
        }

    def simulate(self, dB: Array) -> Batch:
        return Batch.of(self._regressors, self.times, dB, self._sweeps[0].regression is not None)

    def outputs(self, simulated: Batch, groups: int) -> Array:
        marches = self._marches(simulated)
        values = [deque(sweep.values(simulated, marches), 1)[0] for sweep in self._sweeps]
        return np.concatenate(values).reshape(-1, len(simulated.paths))

    def read(self, outputs: Array, query: Query) -> Array:
        prices, start = np.empty((len(query.points), len(self._sweeps), outputs.shape[1])), 0
        for k, sweep in enumerate(self._sweeps):
            u = outputs[start : start + sweep.rows].reshape(-1, self.nodes, outputs.shape[1])
            prices[:, k] = sweep.chart.reading(query, sweep.timeline.regions[0])(u)
            start += sweep.rows
        return completed(prices, self._holdings, self._expired, self._frame, query)

    def serves(self, query: Query) -> bool:
        return True

    def field(self, spots: Array, seed: int) -> Array:
        """The first layer's value along one path, in the money of its time, by time and spot."""
        sweep, frame, rows = self._sweeps[0], self._frame, []
        batch = self.simulate(PseudoRandom().increments(self.times, self.motions, range(1), seed))
        values = sweep.values(batch, self._marches(batch), watched=True)
        for t, u in zip(self.times[::-1].tolist(), values, strict=True):
            nodes = frame.spots(t, sweep.chart.grid.points)
            rows.append(np.interp(spots, nodes, u[0, :, 0] + sweep.hedge) / frame.present(t))
        return np.array(rows[::-1])

    def boundaries(self) -> list[ExerciseBoundary]:
        """The exercise boundary of each price."""
        return [s.exercise.boundary(s.chart.frame) for s in self._sweeps if s.exercise]

    def rules(self) -> list[ExerciseRule]:
        """The rule of exercise behind each price."""
        return [s.exercise.rule(self._frame, self._regressors) for s in self._sweeps if s.exercise]
