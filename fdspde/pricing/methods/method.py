"""What the pricer and its results ask of any method."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import attrs

from ...common.arrays import Array
from ..errors import Unsuitable, warn
from ..estimation.refinement import Limits, Shortfall
from ..estimation.runner import Runner
from ..models.base import AssetModel
from .frame import Frame
from .grid.exercise_boundary import ExerciseBoundary
from .problem import Problem
from .query import Query
from .simulation.exercise_rule import ExerciseRule
from .survey.pilot import run_pilot
from .survey.scales import Scales

#: Problems with weights that add up to 0.
Difference = list[tuple[float, Problem]]

#: The bounds on the prices, from the values of not exercising today and their bounds.
PriceErrors = Callable[[Array, Array], Array]


class Answer(NamedTuple):
    """The answer to a query if the holder does not exercise today, by point and price."""

    value: Array
    stderr: Array
    error: Array


class Run(ABC):
    """A method at work on one problem. Once solved, it answers questions at the same resolution."""

    method: "Method"
    problem: Problem

    @abstractmethod
    def rounds(
        self, tolerance: Array | None, errors: PriceErrors, runner: Runner
    ) -> Iterator[Shortfall]:
        """Refine until the prices meet the tolerance. Without one, solve once.

        It pauses before each round, and for the last time if a limit stops it.
        """

    def solve(self, tolerance: Array | None, errors: PriceErrors, runner: Runner) -> None:
        """Take all of the `rounds`, and warn if they end short of the tolerance."""
        for shortfall in self.rounds(tolerance, errors, runner):
            if shortfall.limit:
                warn(str(shortfall))

    @property
    @abstractmethod
    def work(self) -> float:
        """What it has taken so far, in node-steps."""

    @property
    @abstractmethod
    def started(self) -> bool:
        """Whether it has got far enough to answer."""

    @property
    @abstractmethod
    def size(self) -> tuple[int, int, int]:
        """All of its paths, and the steps and nodes of its finest resolution."""

    @abstractmethod
    def serves(self, query: Query) -> bool:
        """Whether it can answer without solving again."""

    @abstractmethod
    def answer(self, query: Query, problem: Problem | None = None) -> Answer:
        """That for its problem, or for one that is `varied` or has another book."""

    @abstractmethod
    def difference(self, query: Query, problems: Difference) -> Answer:
        """A weighted sum of several problems' answers. Each keeps its solve for another sum."""

    @abstractmethod
    def boundaries(self) -> list[ExerciseBoundary]:
        """That of each price, or none if it does not know them."""

    @abstractmethod
    def rules(self) -> list[ExerciseRule]:
        """The rule of exercise behind each price."""

    @abstractmethod
    def field(self, spots: Array) -> tuple[Array, Array] | None:
        """Times, and the value by time and spot along one path of V, if it has them."""


@attrs.frozen(kw_only=True)
class Method(ABC):
    """A way to price."""

    @property
    @abstractmethod
    def fixed(self) -> list[str]:
        """The settings given that ``tolerance=`` would choose."""

    @property
    def steps_by_euler(self) -> bool:
        """Whether V takes Euler's steps in place of its driver's own."""
        return False

    @property
    def auditable(self) -> bool:
        """Whether it puts a contract on a grid, whose price a simulation should match."""
        return False

    @property
    def failures(self) -> tuple[type[Exception], ...]:
        """The errors after which another method may still succeed."""
        return Unsuitable, FloatingPointError

    def suits(self, model: AssetModel) -> bool:
        """Whether it reads a model as the default method does, and so may be chosen unasked."""
        return True

    @property
    def has_density(self) -> bool:
        """Whether it can price the narrow payments that make a density."""
        return False

    def survey(self, frame: Frame, first: float, knots: Sequence[float]) -> Scales:
        """The scales of a model up to the last knot. ``first`` is the first maturity."""
        return run_pilot(frame, first, knots)

    def served(self, spots: Array, asset: int) -> Array:
        """The part of a range of an asset's spots that its settings let it read."""
        return spots

    @abstractmethod
    def start(self, problem: Problem, query: Query, workers: int, limits: Limits) -> Run:
        """Refuse a problem that it cannot do, or make ready to answer a query on it."""
