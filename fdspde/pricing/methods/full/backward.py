"""FullPDE's backward sweep, which gives a contract's value at every node in the spot and in V."""

from collections.abc import Callable, Sequence
from functools import partial

import attrs
import numpy as np

from ....common.arrays import Array
from ....events import Event, Moment
from ....kernels.exercise import smooth_maximum
from ....solver.sweeps import Observer, sweep_backward
from ..frame import Frame
from ..grid.contract import ContractOnGrid, Timeline
from ..grid.exercise_chance import ExerciseChance
from ..grid.factor_axis import weights_at
from ..query import Query
from ..today import paid_today
from .across_v import AcrossV
from .basket_steps import BasketSteps
from .mesh import Mesh
from .planning import FullJob
from .steps import ContractSteps, Marches, floor_of


@attrs.frozen(eq=False)
class Exercise(Event):
    """Takes the larger of the value of waiting and what exercise pays."""

    chance: ExerciseChance

    def apply(self, u: Array, moment: Moment) -> Array:
        u, floor = np.ascontiguousarray(u), floor_of(self.chance, moment.v)
        if self.chance.on_nodes:
            smooth_maximum(u, floor)  # in place, with a correction for a kink between two nodes
        else:
            np.maximum(u, floor, out=u)
        return u


class ContractSweep:
    """One contract on one mesh."""

    def __init__(self, mesh: Mesh, contract: ContractOnGrid, marches: Marches) -> None:
        self.mesh, self.contract = mesh, contract
        self.steps = (ContractSteps if mesh.axes else BasketSteps)(mesh, contract, marches)
        self._across_v = {
            settlement: AcrossV.of(settlement, date, mesh)
            for date, settlement in zip(contract.dates, contract.settlements, strict=True)
            if date.period.reads_v
        }

    def schedule(
        self, timeline: Timeline, decision: Callable[[ExerciseChance, int], Sequence[Event]]
    ) -> dict[int, list[Event]]:
        """`Timeline.schedule`, in which a settlement that reads V is averaged across V."""
        schedule = timeline.schedule(decision)
        if not self._across_v:
            return schedule
        return {i: [self._across_v.get(e, e) for e in own] for i, own in schedule.items()}

    def values(
        self,
        before_exercise: Callable[[ExerciseChance, Array, Moment], None] | None = None,
        each_time: Callable[[Array, Moment], None] | None = None,
    ) -> Array:
        """Today's values, by layer, node in the spot and node in V.

        Args:
            before_exercise: Sees the values of waiting at each of the timeline's exercise times.
            each_time: Sees the values at every time, after its events.
        """

        def decision(chance: ExerciseChance, place: int) -> list[Event]:
            if before_exercise is None:
                return [Exercise(chance)]
            return [Observer(partial(before_exercise, chance)), Exercise(chance)]

        mesh, timeline = self.mesh, self.steps.timeline
        # The sweep must also stop where a window of exercise opens, since the steps change there.
        schedule = {i: list[Event]() for i in self.steps.window[:1]}
        schedule |= self.schedule(timeline, decision)
        if each_time:
            every = range(len(timeline.regions) + 1)
            schedule = {i: [*schedule.get(i, ()), Observer(each_time)] for i in every}
        after_the_end = np.empty((0, mesh.grid.size, len(mesh.paths)))
        return sweep_backward(after_the_end, self.steps, schedule, mesh.grid, mesh.paths)


class BackwardLevel:
    """Today's values of each of a strip's prices at one level.

    It answers at *neighbours*, which are the spots asked for times each of the ``factors``. The
    first factor is 1. The others guard against an error that vanishes at one spot by accident.
    """

    def __init__(self, job: FullJob, mesh: Mesh, factors: Sequence[float]) -> None:
        self.mesh, self._factors, marches = mesh, factors, Marches()
        members = job.problem.strip.members
        self.sweeps = [
            ContractSweep(mesh, job.contract_on_grid(terms, mesh.level, smoothed=True), marches)
            for terms in members
            if terms.maturity
        ]
        self._expired = [terms for terms in members if not terms.maturity]
        self._today = [sweep.values() for sweep in self.sweeps]
        marches.clear()  # their matrices are most of a level's memory

    def serves(self, query: Query) -> bool:
        """Whether the level has the answer."""
        return True

    def read(self, query: Query, frame: Frame) -> Array:
        """The answers by neighbour, point and price, if V starts at the frame's ``v0``."""
        points = [
            tuple(f * spot for spot in point) for f in self._factors for point in query.points
        ]
        wide = Query(tuple(points), query.derivative)
        weights = weights_at(self.mesh.axes, frame.driver.v0) if self.mesh.axes else np.ones(1)
        answers = np.empty((len(points), len(self.sweeps)))
        for k, (sweep, u) in enumerate(zip(self.sweeps, self._today, strict=True)):
            answers[:, k, None] = sweep.contract.reading(wide)((u @ weights)[..., None])
        # A strip starts with its members that expire today, which a grid would have smoothed.
        answers = np.column_stack([*(paid_today(t, frame, wide) for t in self._expired), answers])
        return answers.reshape(len(self._factors), len(query.points), -1)
