"""One trade's share of a run that solved several together."""

from collections.abc import Iterator, Sequence

from ...common.arrays import Array
from ..contracts.terms import Strip
from ..estimation.refinement import Shortfall
from ..estimation.runner import Runner
from .grid.exercise_boundary import ExerciseBoundary
from .method import Answer, PriceErrors, Run
from .plan import Job
from .query import Query
from .sampling import SampledRun
from .simulation.exercise_rule import ExerciseRule


class MemberRun(Run):
    """The price at one place in a finished run, as a run of that contract alone.

    Its job has the whole run's plan. So a sensitivity solves this contract alone on the same grids
    and paths, and the members' sensitivities add up to the whole's. No member may be exercised.
    """

    def __init__(self, whole: SampledRun, place: int, strip: Strip) -> None:
        self.method, self.job = whole.method, whole.job.narrowed(strip)
        self._whole, self._own = whole, slice(place, place + 1)

    def rounds(
        self, tolerance: Array | None, errors: PriceErrors, runner: Runner
    ) -> Iterator[Shortfall]:
        return iter(())  # the whole run has taken them

    @property
    def work(self) -> float:
        return self._whole.work / len(self._whole.job.problem.strip.members)

    @property
    def started(self) -> bool:
        return self._whole.started

    @property
    def size(self) -> tuple[int, int, int]:
        return self._whole.size

    @property
    def origin(self) -> Run:
        return self._whole

    def serves(self, query: Query) -> bool:
        return self._whole.serves(query)

    def readings(self, query: Query, job: Job) -> list[Array]:
        if job is not self.job:
            return self._whole.readings(query, job)
        return [own[:, :, self._own] for own in self._whole.readings(query, self._whole.job)]

    def summary(self, readings: Sequence[Array]) -> Answer:
        return self._whole.summary(readings)

    def answer(self, query: Query) -> Answer:
        return Answer(*(part[:, self._own] for part in self._whole.final_answer(query)))

    def deviations(self, query: Query) -> Array:
        return self._whole.deviations(query)[:, self._own]

    def boundaries(self) -> list[ExerciseBoundary]:
        return []

    def rules(self) -> list[ExerciseRule]:
        return []

    def field(self, spots: Array) -> tuple[Array, Array] | None:
        return self._whole.field(spots, self.job)
