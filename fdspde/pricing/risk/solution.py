"""A finished run read at some spots: its prices, their derivatives, and the bounds on both.

A method's `Run` gives the continuation value, which is the value of not exercising today. This
module adds the two things that hold for every method. The holder may exercise today, so the price
is ``max(exercise value, continuation value)``. And a price that failed its audit gets a bound wide
enough to cover the simulation's price too. Where the issuer is the one who may exercise, the run
has solved for the issuer's value, and the sign is turned back here.

Arrays have a row for each point (a spot for every asset) and a column for each of the contract's
prices. A ``derivative`` lists the assets along which to differentiate: ``()`` is the price,
``(0,)`` is delta and ``(0, 0)`` is gamma.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeAlias

import attrs
import numpy as np

from ...common.arrays import Array, Flags
from ...common.caching import cached_method
from ..contracts.base import Contract
from ..estimation.refinement import Limits
from ..estimation.runner import Runner
from ..market.black_scholes import scalar_or_array
from ..methods.audit import Audit
from ..methods.method import Answer, Method, Run
from ..methods.plan import Job
from ..methods.problem import Problem
from ..methods.query import Query
from ..methods.survey.survey import Survey
from ..methods.today import exercised_today, opening
from ..models.base import AssetModel

#: What the user gets: a float for one price, and an array for several.
Numbers: TypeAlias = float | Array

# A far strike pays on paths too rare to have been drawn, which the spread of the drawn paths cannot
# show. So the bound on a live contract's price is at least this share of the tolerance.
_LEAST_ERROR_SHARE = 0.05


def exercise_values(problem: Problem, query: Query) -> Array:
    """What exercise today pays, by point and price; minus infinity where it is not allowed."""
    members = problem.strip.members
    return np.transpose([exercised_today(terms, problem.frame, query) for terms in members])


def error_of(exercise: Array, continuation: Array, error: Array) -> Array:
    """The bound on ``max(exercise, continuation)``, given the bound on the continuation value."""
    return np.minimum(np.maximum(continuation + error - exercise, 0), error)


@attrs.frozen(eq=False, slots=False)
class Solution:
    """A run, and the points at which it is read. Nothing is computed until it is asked for."""

    run: Run
    tolerance: Array | None
    """The tolerance of each price, or None if the method's settings were fixed."""
    points: tuple[tuple[float, ...], ...]
    workers: int
    limits: Limits
    audit: Audit | None = None
    """The simulation that checked the prices at the model's spot, if they needed one."""
    audit_gap: Array | float = 0.0
    """How far off each price may be if it failed the audit, and 0 for the others."""

    @property
    def problem(self) -> Problem:
        """What was priced."""
        return self.run.problem

    @property
    def survey(self) -> Survey:
        """What was learned of the problem before it was solved."""
        return self.run.job.survey

    @property
    def assets(self) -> int:
        """The count of the model's assets."""
        return self.problem.frame.dimension

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the price as the user gets it. Several points add a first axis."""
        if len(self.points) > 1:
            return (len(self.points), *self.problem.strip.shape)
        return self.problem.strip.shape

    def shaped(self, values: Array) -> Numbers:
        """A copy of values by point and price, in the `shape` that the user gets."""
        return scalar_or_array(values.reshape(self.shape).copy())

    def by_assets(self, order: int, quantity: Callable[..., Array | None]) -> Numbers:
        """A quantity for every derivative of an order. Several assets add that many last axes."""
        asset_axes = (self.assets,) * order
        values = np.array([quantity(*sorted(assets)) for assets in np.ndindex(*asset_axes)])
        shape = self.shape + asset_axes if self.assets > 1 else self.shape
        return scalar_or_array(np.moveaxis(values, 0, -1).reshape(shape))

    def filled(self, number: float) -> Answer:
        """An answer whose values and errors all equal one number."""
        shape = len(self.points), len(self.problem.strip.members)
        return Answer(*np.full((3, *shape), number))

    def at(self, points: tuple[tuple[float, ...], ...]) -> "Solution":
        """This solution's run, read at other points."""
        return attrs.evolve(self, points=points)

    def has_ready(self, *derivative: int) -> bool:
        """Whether the run can give a derivative without solving again."""
        return self.run.serves(Query(self.points, derivative))

    def value(self, *derivative: int) -> Array:
        """The price, or a derivative in the spots."""
        value = self._continuation(derivative).value
        if self.problem.terms.exercisable:
            value = np.where(self.exercised(), self._exercise_value(derivative), value)
        if not derivative and all(terms.never_negative for terms in self.problem.strip.members):
            # Noise may take the price of a far option below 0, which is then nearer the truth.
            return np.maximum(value, 0.0)
        return self.problem.terms.sign * value

    def stderr(self, *derivative: int) -> Array:
        """The sampling error of `value`."""
        return self._continuation(derivative).stderr

    def error(self, *derivative: int) -> Array | None:
        """A 95% bound on all errors of `value`, or None if the method's settings were fixed."""
        if self.tolerance is None:
            return None
        if derivative:
            return self._derivative_error(derivative)
        return self._price_error(self.tolerance)

    def _price_error(self, tolerance: Array) -> Array:
        problem, spots = self.problem, Query(self.points).spots
        continuation, _, error = self._continuation(())
        exercise = self._exercise_value(())
        alive = [opening(terms, problem.frame, spots).alive for terms in problem.strip.members]
        continues = np.transpose(alive) & (exercise < continuation)
        least = np.where(continues, _LEAST_ERROR_SHARE * tolerance, 0.0)
        return np.maximum(error_of(exercise, continuation, error), least)

    def _derivative_error(self, derivative: tuple[int, ...]) -> Array:
        answer = self._continuation(derivative)
        _, _, nodes = self.run.size
        if not nodes:
            # Without a grid the derivative is a central difference in the spot. Twice the step has
            # four times the bias, so the bias is a third of the change. Half of it leaves a margin.
            change = self._continuation(derivative, stride=2).value - answer.value
            answer = answer._replace(error=answer.error + np.abs(change) / 2)
        if not self._may_exercise_today():
            return answer.error
        return self._with_exercise(answer, self._exercise_value(derivative)).error

    def differences(self, jobs: Sequence[Job], weights: Array) -> list[Answer]:
        """A weighted sum of the jobs' prices for each row of weights, which must add up to 0."""
        query = Query(self.points)
        answers = [
            self._allowing_for_audit(answer, is_derivative=True)
            for answer in self.run.differences(query, jobs, weights)
        ]
        if self._may_exercise_today():
            paid = np.nan_to_num([exercise_values(job.problem, query) for job in jobs], neginf=0)
            answers = [
                self._with_exercise(answer, np.tensordot(row, paid, axes=1))
                for answer, row in zip(answers, weights, strict=True)
            ]
        sign = self.problem.terms.sign
        return [answer._replace(value=sign * answer.value) for answer in answers]

    @property
    def continuation_weights(self) -> Array:
        """The derivative of each price in its continuation value: its sign, or 0 if exercised."""
        waits = ~self.exercised() if self._may_exercise_today() else np.ones(self.value().shape)
        return self.problem.terms.sign * waits.astype(float)

    def volatility_errors(self, if_continued: Answer) -> Answer:
        """A derivative in the volatility, allowing for an audit and for exercise today."""
        answer = self._allowing_for_audit(if_continued, is_derivative=True)
        if self._may_exercise_today():
            return self._with_exercise(answer, np.zeros(answer.value.shape))
        return answer

    @cached_method
    def _continuation(self, derivative: tuple[int, ...], stride: int = 1) -> Answer:
        """The continuation value, or a derivative of it. `Query` explains the stride."""
        answer = self.run.answer(Query(self.points, derivative, stride))
        return self._allowing_for_audit(answer, is_derivative=bool(derivative))

    @cached_method
    def _exercise_value(self, derivative: tuple[int, ...]) -> Array:
        return exercise_values(self.problem, Query(self.points, derivative))

    def _may_exercise_today(self) -> bool:
        return bool(np.isfinite(self._exercise_value(())).any())

    def exercised(self) -> Flags:
        """Where the holder exercises today."""
        return self._exercise_value(()) > self._continuation(()).value

    def _with_exercise(self, if_continued: Answer, if_exercised: Array) -> Answer:
        """A derivative of the price, from those of the continuation and the exercise value."""
        continuation, exercised = self._continuation(()), self.exercised()
        # Where the choice is within the price's error, the other choice's derivative may be right.
        undecided = np.abs(continuation.value - self._exercise_value(())) <= continuation.error
        gap = np.where(undecided, np.abs(if_exercised - if_continued.value), 0.0)
        return Answer(
            value=np.where(exercised, if_exercised, if_continued.value),
            stderr=if_continued.stderr,
            error=np.where(exercised & ~undecided, 0.0, if_continued.error + gap),
        )

    def audited(self, audit: Audit) -> "Solution":
        """The solution with the finding of an audit, which was made at its one point."""
        gap = np.abs(audit.price - self._continuation(()).value) + audit.error
        return attrs.evolve(self, audit=audit, audit_gap=np.where(audit.agrees, 0.0, gap)[0])

    def disagreement(self) -> str:
        """The warning for a failed audit, about the price that is furthest off."""
        assert self.audit is not None
        worst, sign = (0, int(np.argmax(self.audit_gap))), self.problem.terms.sign
        price, simulated = (
            sign * self._continuation(()).value[worst],
            sign * self.audit.price[worst],
        )
        return (
            f"{type(self.run.method).__name__} gives {price:.6g}, but a simulation of the terms "
            f"gives {simulated:.6g} ± {self.audit.error[worst]:.2g}, so the grid has missed "
            "something in them. The error now covers both, and the Greeks have no bound; do not "
            "rely on them"
        )

    def _allowing_for_audit(self, answer: Answer, is_derivative: bool) -> Answer:
        """Widen the bound of each price that failed the audit. Nothing bounds its derivatives."""
        least = np.where(self.audit_gap, np.inf, 0.0) if is_derivative else self.audit_gap
        return answer._replace(error=np.maximum(answer.error, least))

    def solve_under(self, model: AssetModel) -> "Solution":
        """Solve the same contract under another model, with a new plan, at the same points."""
        method, old = self.run.method, self.problem
        if len(old.strip.members) > 1 and old.shared_dates:
            survey = method.survey(Problem.shared(model, old.strip.members, old.euler, old.seed))
        else:
            survey = self._new_survey(model, old.strip.contract, method)
        return self._solve(survey, method, self.tolerance).at(self.points)

    def solve_another(
        self, contract: Contract, method: Method, multiple: float, model: AssetModel | None = None
    ) -> "Solution":
        """Solve a contract to a multiple of its default tolerance, by default under this model."""
        survey = self._new_survey(model or self.problem.model, contract, method)
        return self._solve(survey, method, multiple * survey.default_tolerance)

    def _new_survey(self, model: AssetModel, contract: Contract, method: Method) -> Survey:
        return method.survey(Problem.of(model, contract, method.steps_by_euler, self.problem.seed))

    def _solve(self, survey: Survey, method: Method, tolerance: Array | None) -> "Solution":
        query = Query((survey.problem.frame.spot,))
        run = method.start(method.job(survey), query, self.workers, self.limits)
        with Runner(self.workers, memory_limit=self.limits.memory) as runner:
            run.solve(tolerance, partial(error_of, exercise_values(survey.problem, query)), runner)
        return Solution(run, tolerance, query.points, self.workers, self.limits)
