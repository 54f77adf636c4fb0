"""What the pricer and its results ask of any method.

A `Method` holds a user's settings, and starts a `Run` on a job. The run solves at several *levels*
of refinement, and extrapolates. A `Query` then asks it for the price or a derivative at some spots
(its *points*), and a *reading* is what one level gives for that.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from ...common.arrays import Array
from ..errors import Unsuitable, warn
from ..estimation.refinement import Limits, Shortfall
from ..estimation.runner import Runner
from ..models.base import AssetModel
from .grid.exercise_boundary import ExerciseBoundary
from .plan import Job, Plan
from .problem import Problem
from .query import Query
from .simulation.exercise_rule import ExerciseRule
from .survey.survey import Survey

#: Takes the values of not exercising today and their error bounds, and gives those of the prices.
PriceErrors = Callable[[Array, Array], Array]


class Answer(NamedTuple):
    """The answer to a query if the holder does not exercise today, by point and price."""

    value: Array
    stderr: Array
    error: Array
    """A bound on the noise and the biases together."""


class Run(ABC):
    """A method at work on one job. Once solved, it answers questions at the same resolution."""

    method: Method
    job: Job

    @property
    def problem(self) -> Problem:
        """What is priced."""
        return self.job.problem

    @abstractmethod
    def rounds(
        self, tolerance: Array | None, errors: PriceErrors, runner: Runner
    ) -> Iterator[Shortfall]:
        """Refine until the prices meet the tolerance. Without one, solve once.

        It yields its error and a forecast of its work before each round, and once more if a limit
        stops it.
        """

    def solve(self, tolerance: Array | None, errors: PriceErrors, runner: Runner) -> None:
        """Take all of the `rounds`, and warn if they end short of the tolerance."""
        for shortfall in self.rounds(tolerance, errors, runner):
            if shortfall.limit:
                warn(str(shortfall))

    @property
    @abstractmethod
    def work(self) -> float:
        """The work done so far, in node-steps."""

    @property
    @abstractmethod
    def started(self) -> bool:
        """Whether the run has got far enough to answer."""

    @property
    @abstractmethod
    def size(self) -> tuple[int, int, int]:
        """The count of all paths, and the steps and nodes of the finest resolution."""

    @abstractmethod
    def serves(self, query: Query) -> bool:
        """Whether the run can answer without solving again."""

    @abstractmethod
    def readings(self, query: Query, job: Job) -> list[Array]:
        """What each of the run's levels gives for a query on a job, on the same grids and paths."""

    @abstractmethod
    def summary(self, readings: Sequence[Array]) -> Answer:
        """The extrapolated value and its errors, from `readings` or a weighted sum of such."""

    def answer(self, query: Query) -> Answer:
        """The answer to a query on the run's own job."""
        return self.summary(self.readings(query, self.job))

    @property
    def origin(self) -> Run:
        """The run that chose the resolution: this one, unless it passes on another's answers."""
        return self

    def differences(self, query: Query, jobs: Sequence[Job], weights: Array) -> list[Answer]:
        """For each row of weights, that combination of the jobs' answers.

        The combination is taken level by level, so its error is that of the difference itself.
        """
        by_level = list(zip(*(self.readings(query, job) for job in jobs), strict=True))
        return [
            self.summary([np.einsum("j,j...->...", row, np.array(own)) for own in by_level])
            for row in weights
        ]

    def deviations(self, query: Query) -> Array | None:
        """How far each independent group of paths is from the answer, on a last axis.

        The groups of two runs with one seed pair up, which shows how their noises are correlated.
        A method without paths gives None.
        """
        return None

    def release(self) -> None:
        """Free what only further rounds would need. A book keeps the runs of many trades."""

    @abstractmethod
    def boundaries(self) -> list[ExerciseBoundary]:
        """The exercise boundary of each price, or none if the run does not know them."""

    @abstractmethod
    def rules(self) -> list[ExerciseRule]:
        """The rule of exercise behind each price."""

    @abstractmethod
    def field(self, spots: Array) -> tuple[Array, Array] | None:
        """Times, and the value by time and spot along one path of V, if the run has them."""


@attrs.frozen(kw_only=True)
class Method(ABC):
    """A way to price. It surveys a problem, lays out a plan, and starts a run."""

    @property
    @abstractmethod
    def fixed(self) -> list[str]:
        """The names of the settings that the user gave, and that ``tolerance=`` would choose."""

    @property
    def steps_by_euler(self) -> bool:
        """Whether V takes Euler's steps in place of its driver's own."""
        return False

    @property
    def auditable(self) -> bool:
        """Whether the method puts a contract on a grid, whose price a simulation should match."""
        return False

    @property
    def failures(self) -> tuple[type[Exception], ...]:
        """The errors after which another method may still succeed."""
        return Unsuitable, FloatingPointError

    def suits(self, model: AssetModel) -> bool:
        """Whether the method reads a model as the default one does, and may be chosen unasked."""
        return True

    @property
    def has_density(self) -> bool:
        """Whether the method can price the narrow payments that make a density."""
        return False

    def served(self, spots: Array, asset: int) -> Array:
        """A range of an asset's spots, narrowed to where the method's settings let it answer."""
        return spots

    def survey(self, problem: Problem) -> Survey:
        """Survey a problem. By default its scales come from a small simulation."""
        return Survey.of(problem)

    @abstractmethod
    def lay_out(self, problem: Problem, survey: Survey) -> Plan[Any]:
        """The plan for a problem, which is the surveyed one or differs only by more knots."""

    def job(self, survey: Survey) -> Job:
        """The surveyed problem with this method's plan for it."""
        return Job(survey.problem, self.lay_out(survey.problem, survey))

    @abstractmethod
    def start(self, job: Job, query: Query, workers: int, limits: Limits) -> Run:
        """Refuse a job that the method cannot do, or make ready to answer a query on it."""
