"""FullPDE at work: the solves of one job at its levels, and the answers that they give together."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from ....common.arrays import Array
from ....solver.averaged.generator import Generator
from ...errors import Unsuitable
from ...estimation.grid_sequence import FIRST_LEVELS, Demand, extrapolate, refine_grids
from ...estimation.refinement import Limits, Shortfall
from ...estimation.runner import Runner
from ..grid.exercise_boundary import ExerciseBoundary
from ..method import Answer, Method, PriceErrors, Run
from ..problem import Problem
from ..query import Query
from ..simulation.exercise_rule import ExerciseRule
from . import history
from .backward import BackwardLevel, ContractSweep
from .forward import ForwardLevel
from .mesh import Mesh
from .planning import FullJob, demand

# The errors are also measured to either side of each spot, by this share of a typical log return.
_NEIGHBOURS = 0.25

# The exercise rule for the audit takes memory at every node and time. This level's is good enough.
_RULE_LEVEL = 3

# On several assets the rule comes from a coarser level, with no more nodes than this.
_MOST_RULE_NODES = 2**18

# Within a few cells of an exercise boundary, the error depends on where that falls between two
# nodes, and levels can agree by chance. So it is measured at this many distances, each
# half of the one before.
_BOUNDARY_DISTANCES = 6

Solved = BackwardLevel | ForwardLevel


def _solved(job: FullJob, level: int, query: Query) -> Solved:
    """Solve a job at one level, for the query's spots and for their neighbours on each side."""
    count = _BOUNDARY_DISTANCES if job.problem.terms.open_to_exercise else 1
    above = [math.exp(_NEIGHBOURS * job.survey.scales.core[0] / 2**k) for k in range(count)]
    factors, mesh = (1.0, *above, *(1 / factor for factor in above)), Mesh.of(job, level)
    if job.problem.vanilla_strip:
        return ForwardLevel(job, mesh, factors, query)
    return BackwardLevel(job, mesh, factors)


class GridRun(Run):
    """A run in the calling thread, since a solve is over before a task could be handed out."""

    job: FullJob

    def __init__(self, method: Method, job: FullJob, query: Query, limits: Limits) -> None:
        self.method, self.job, self._query, self._limits = method, job, query, limits
        self._levels: list[Solved] = []
        self._readings: list[Array] = []  # what each level gave for the query

    def rounds(
        self, tolerance: Array | None, errors: PriceErrors, runner: Runner
    ) -> Iterator[Shortfall]:
        def solve(level: int) -> Array:
            solved = _solved(self.job, level, self._query)
            self._readings.append(solved.read(self._query, self.job.frame))
            self._levels.append(solved)
            return self._readings[-1]

        def needs(level: int) -> Demand | None:
            try:
                return self._demand(level)
            except Unsuitable:
                if level < FIRST_LEVELS:
                    raise
                return None

        def error_of(readings: Sequence[Array]) -> Array:
            return errors(*extrapolate(readings, self.job.plan.scheme.regular))

        assert tolerance is not None
        self.job.survey.check()  # refuses terms that mix scenarios, and warns of an ambiguous price
        yield from refine_grids(solve, needs, tolerance, error_of, self._limits)

    def _demand(self, level: int) -> Demand:
        problem = self.job.problem
        sweeps = self._query.points if problem.vanilla_strip else problem.strip.members
        return demand(self.job, level, len(sweeps))

    @property
    def work(self) -> float:
        return sum(self._demand(level).work for level in range(len(self._levels)))

    @property
    def level_count(self) -> int:
        """How many levels have been solved."""
        return len(self._levels)

    @property
    def started(self) -> bool:
        return bool(self._levels)

    @property
    def size(self) -> tuple[int, int, int]:
        mesh = self._levels[-1].mesh
        return 0, len(mesh.times) - 1, mesh.grid.size * len(mesh.paths)

    def serves(self, query: Query) -> bool:
        return self._levels[-1].serves(query)

    def readings(self, query: Query, job: FullJob) -> list[Array]:
        if job is self.job and query == self._query:
            return self._readings
        if self.serves(query) and (job is self.job or self._starts_elsewhere(job.problem)):
            return [solved.read(query, job.frame) for solved in self._levels]
        return [_solved(job, k, query).read(query, job.frame) for k in range(len(self._levels))]

    def _starts_elsewhere(self, other: Problem) -> bool:
        """Whether another problem differs only in today's V, so that the grid has its answer.

        A model may use the parameter behind ``v0`` in its coefficients too, so those are compared.
        """
        own, solved, mesh = self.job.problem, self._levels[0], self._levels[0].mesh
        names = "spot", "rate", "dividend_yield", "dividends", "jumps"
        if not (
            isinstance(solved, BackwardLevel)
            and mesh.axes
            and (other.strip, other.start, other.frame.stretch) == (own.strip, own.start, ())
            and own.terms.dates[0]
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

    def summary(self, readings: Sequence[Array]) -> Answer:
        value, error = extrapolate(readings, self.job.plan.scheme.regular)
        return Answer(value, np.zeros(value.shape), error)

    @property
    def _sweeps(self) -> list[ContractSweep]:
        solved = self._levels[-1]
        return solved.sweeps if isinstance(solved, BackwardLevel) else []

    def boundaries(self) -> list[ExerciseBoundary]:
        return [history.boundary(sweep, self.job.survey.scales) for sweep in self._sweeps]

    def rules(self) -> list[ExerciseRule]:
        first, *finer = self._levels[: _RULE_LEVEL + 1]
        solved = [first, *(one for one in finer if one.mesh.grid.size <= _MOST_RULE_NODES)][-1]
        return list(map(history.rule, solved.sweeps)) if isinstance(solved, BackwardLevel) else []

    def field(self, spots: Array) -> tuple[Array, Array] | None:
        if not (sweeps := self._sweeps):
            return None
        return sweeps[0].mesh.times, history.field(sweeps[0], self.job.survey.scales, spots)
