"""The solves of one problem on its rungs, and the answers that they give together."""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import partial

import numpy as np

from ....common.arrays import Array
from ....solver.averaged.generator import Generator
from ...errors import Unsuitable
from ...estimation.ladder import FIRST_RUNGS, Demand, climb, extrapolate
from ...estimation.refinement import Limits, Shortfall
from ...estimation.runner import Runner
from ..grid.exercise_boundary import ExerciseBoundary
from ..method import Answer, Difference, Method, PriceErrors, Run
from ..problem import Problem
from ..query import Query
from ..simulation.exercise_rule import ExerciseRule
from ..survey.exposure import vet
from . import history
from .backward import Backward, Sweep
from .forward import Forward
from .mesh import Meshes

# The errors are also measured this share of the bulk's width to either side of each spot.
_NEIGHBOURS = 0.25

# A rule of exercise is kept at every node and time, and is good enough on this rung.
_RULE_RUNG = 3

# Within a few cells of an exercise boundary, the error depends on where that falls between two
# nodes, and rungs can agree by chance. So it is measured at this many halving distances.
_BOUNDARY_DISTANCES = 6

Solved = Backward | Forward


def _solved(meshes: Meshes, rung: int, query: Query) -> Solved:
    problem, mesh = meshes.problem, meshes.mesh(rung)
    count = _BOUNDARY_DISTANCES if problem.strip.members[0].open_to_exercise else 1
    above = [math.exp(_NEIGHBOURS * problem.scales.core[0] / 2**k) for k in range(count)]
    factors = 1.0, *above, *(1 / factor for factor in above)
    if _forward(problem):
        return Forward(mesh, problem, query, factors)
    return Backward(
        [Sweep(mesh, t, meshes.periods(t, rung)) for t in problem.strip.members], factors
    )


def _forward(problem: Problem) -> bool:
    """Whether one adjoint sweep serves all of the prices."""
    return problem.strip.shape != () and problem.strip.members[0].vanilla is not None


class Rungs(Run):
    """It works in the calling thread, since a solve is over before a task could be handed out."""

    def __init__(self, method: Method, problem: Problem, query: Query, limits: Limits) -> None:
        self.method, self.problem, self._limits = method, problem, limits
        self._meshes, self._query = Meshes(problem), query
        self._rungs: list[Solved] = []
        self._main: list[Array] = []

    def rounds(
        self, tolerance: Array | None, errors: PriceErrors, runner: Runner
    ) -> Iterator[Shortfall]:
        problem, query = self.problem, self._query

        def on(rung: int) -> Array:
            solved = _solved(self._meshes, rung, query)
            self._main.append(solved.read(query, problem.frame))
            self._rungs.append(solved)
            return self._main[-1]

        def demand(rung: int) -> Demand | None:
            try:
                return self._demand(rung)
            except Unsuitable:
                if rung < FIRST_RUNGS:
                    raise
                return None

        def error_of(readings: Sequence[Array]) -> Array:
            return errors(*extrapolate(readings, self._meshes.regular))

        assert tolerance is not None
        vet(problem)
        yield from climb(on, demand, tolerance, error_of, self._limits)

    def _demand(self, rung: int) -> Demand:
        sweeps = self._query.points if _forward(self.problem) else self.problem.strip.members
        return self._meshes.demand(rung, len(sweeps))

    @property
    def work(self) -> float:
        return sum(self._demand(rung).work for rung in range(len(self._rungs)))

    @property
    def started(self) -> bool:
        return bool(self._rungs)

    @property
    def size(self) -> tuple[int, int, int]:
        _, grid, axes, times = self._rungs[-1].mesh
        return 0, len(times) - 1, grid.size * math.prod(map(len, axes))

    def serves(self, query: Query) -> bool:
        return self._rungs[-1].serves(query)

    def _readings(self, query: Query, problem: Problem) -> list[Array]:
        if problem is self.problem and query == self._query:
            return self._main
        return problem.memo.once(
            ("rungs", query, len(self._rungs)), lambda: self._read(query, problem)
        )

    def _read(self, query: Query, problem: Problem) -> list[Array]:
        rungs: Iterable[Solved] = self._rungs
        if not (
            self.serves(query) and (problem is self.problem or self._starts_elsewhere(problem))
        ):
            meshes = self._meshes if problem is self.problem else Meshes(problem)
            rungs = (_solved(meshes, rung, query) for rung in range(len(self._rungs)))
        return [solved.read(query, problem.frame) for solved in rungs]

    def _starts_elsewhere(self, other: Problem) -> bool:
        """Whether another problem differs only in today's state, so that the grid has its answer.

        A model may use the parameter behind that state in its coefficients too.
        """
        own, solved, mesh = self.problem, self._rungs[0], self._rungs[0].mesh
        names = "spot", "rate", "dividend_yield", "dividends", "jumps"
        if not (
            isinstance(solved, Backward)
            and (other.strip, other.start, other.frame.stretch) == (own.strip, own.start, ())
            and own.strip.members[0].dates[0]
            and not np.array_equal(other.frame.v0, own.frame.v0)
            and all(getattr(other.model, name) == getattr(own.model, name) for name in names)
        ):
            return False
        ours, theirs = (Generator(p.model, mesh.grid.axes[0], mesh.axes) for p in (own, other))
        for t in ((mesh.times[1:] + mesh.times[:-1]) / 2).tolist():
            ours.move_to(t)
            theirs.move_to(t)
            if (ours.table != theirs.table).any() or (ours.dynamics != theirs.dynamics).any():
                return False
        return True

    def _answer(self, readings: Sequence[Array]) -> Answer:
        value, error = extrapolate(readings, self._meshes.regular)
        return Answer(value, np.zeros(value.shape), error)

    def answer(self, query: Query, problem: Problem | None = None) -> Answer:
        return self._answer(self._readings(query, problem or self.problem))

    def difference(self, query: Query, problems: Difference) -> Answer:
        kept = [p.memo.once(query, partial(self._readings, query, p)) for _, p in problems]
        scaled = [w * np.array(own) for (w, _), own in zip(problems, kept, strict=True)]
        return self._answer(np.sum(scaled, axis=0))

    @property
    def _sweeps(self) -> list[Sweep]:
        solved = self._rungs[-1]
        return solved.sweeps if isinstance(solved, Backward) else []

    def boundaries(self) -> list[ExerciseBoundary]:
        return [history.boundary(sweep, self._meshes.sketch) for sweep in self._sweeps]

    def rules(self) -> list[ExerciseRule]:
        solved = self._rungs[: _RULE_RUNG + 1][-1]
        return list(map(history.rule, solved.sweeps)) if isinstance(solved, Backward) else []

    def field(self, spots: Array) -> tuple[Array, Array] | None:
        if not (sweeps := self._sweeps):
            return None
        return sweeps[0].mesh.times, history.field(sweeps[0], self._meshes.sketch, spots)
