"""Keep a trade's price and Greeks without its grids, fits and paths, which take megabytes.

A seed fixes every bit of a solve. So a large book need not keep each one, and repeats it if more is
asked of it.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import combinations_with_replacement

import attrs

from ...common.arrays import Array
from ..estimation.refinement import Shortfall
from ..estimation.runner import Runner
from ..methods.grid.exercise_boundary import ExerciseBoundary
from ..methods.method import Answer, PriceErrors, Run
from ..methods.plan import Job
from ..methods.problem import Problem
from ..methods.query import Query
from ..methods.simulation.exercise_rule import ExerciseRule
from ..risk.solution import Solution


class _ReplayedRun(Run):
    """The answers of a finished run to some queries, and a function that makes that run again."""

    def __init__(self, run: Run, queries: Sequence[Query], replay: Callable[[], Run]) -> None:
        self.method, self._problem, self._size = run.method, run.problem, run.size
        self._served = {query: run.serves(query) for query in queries}
        ready = [query for query in queries if self._served[query] or not query.derivative]
        self._answers = {query: run.answer(query) for query in ready}
        self._deviations = {query: run.deviations(query) for query in ready}
        self._replay = replay

    @cached_property
    def _run(self) -> Run:
        return self._replay()

    @property
    def job(self) -> Job:  # type: ignore[override]
        return self._run.job

    @property
    def problem(self) -> Problem:
        return self._run.problem if "_run" in vars(self) else self._problem

    @property
    def size(self) -> tuple[int, int, int]:
        return self._size

    @property
    def started(self) -> bool:
        return True

    @property
    def work(self) -> float:
        return self._run.work

    @property
    def origin(self) -> Run:
        return self._run.origin

    def rounds(
        self, tolerance: Array | None, errors: PriceErrors, runner: Runner
    ) -> Iterator[Shortfall]:
        return iter(())

    def serves(self, query: Query) -> bool:
        return self._served[query] if query in self._served else self._run.serves(query)

    def answer(self, query: Query) -> Answer:
        return self._answers[query] if query in self._answers else self._run.answer(query)

    def deviations(self, query: Query) -> Array | None:
        return self._deviations[query] if query in self._answers else self._run.deviations(query)

    def readings(self, query: Query, job: Job) -> list[Array]:
        return self._run.readings(query, job)

    def summary(self, readings: Sequence[Array]) -> Answer:
        return self._run.summary(readings)

    def boundaries(self) -> list[ExerciseBoundary]:
        return self._run.boundaries()

    def rules(self) -> list[ExerciseRule]:
        return self._run.rules()

    def field(self, spots: Array) -> tuple[Array, Array] | None:
        return self._run.field(spots)


def lightened(solution: Solution, replay: Callable[[], Run]) -> Solution:
    """A solution that holds only its price, delta and gamma, and calls ``replay`` for the rest."""
    assets = range(solution.assets)
    derivatives = (d for order in range(3) for d in combinations_with_replacement(assets, order))
    queries = [Query(solution.points, derivative) for derivative in derivatives]
    return attrs.evolve(solution, run=_ReplayedRun(solution.run, queries, replay))
