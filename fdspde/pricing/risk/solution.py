"""Put questions to a finished run, and allow for what the holder does today."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import attrs
import numpy as np

from ...common.arrays import Array
from ...common.caching import cached_method
from ..contracts.base import Contract
from ..contracts.european import European
from ..contracts.payoffs import Spike
from ..contracts.terms import Strip
from ..errors import warn
from ..estimation.refinement import Limits
from ..estimation.runner import Runner
from ..market.black_scholes import invert, scalar_or_array
from ..methods.audit import Audit
from ..methods.grid.spot_axis import served
from ..methods.method import Answer, Method, Run
from ..methods.plan import Job
from ..methods.problem import Problem
from ..methods.query import Query
from ..methods.survey.survey import Survey
from ..methods.today import exercised_today, opening
from ..models.base import AssetModel
from ..models.forwards import Forwards, discounts_and_forwards

# A far strike is paid on paths too rare to have been drawn, which no spread over the drawn ones
# shows. So no error is claimed below this share of the tolerance.
_UNSEEN_SHARE = 0.05


def exercise_values(problem: Problem, query: Query) -> Array:
    """What exercise today pays, by point and price. The sweeps leave that choice until the end."""
    return np.transpose([exercised_today(t, problem.frame, query) for t in problem.strip.members])


def error_of(exercise: Array, waiting: Array, error: Array) -> Array:
    """The bound on a price that is the larger of a value of waiting and one of exercise."""
    return np.minimum(np.maximum(waiting + error - exercise, 0), error)


@attrs.frozen(eq=False, slots=False)
class Solution:
    """A run, read at some points."""

    run: Run
    tolerance: Array | None
    """What it was refined to, if it was."""
    points: tuple[tuple[float, ...], ...]
    workers: int
    limits: Limits
    audit: Audit | None = None
    """What a simulation made of the prices at the model's spot, if they needed one."""
    doubt: Array | float = 0.0
    """For each price that failed that audit, how far off it may be."""
    _waiting: dict[Query, Answer] = attrs.field(init=False, factory=dict)

    @property
    def problem(self) -> Problem:
        """What was priced."""
        return self.run.job.problem

    @property
    def survey(self) -> Survey:
        """What was learned of the problem before it was solved."""
        return self.run.job.survey

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the price."""
        return (len(self.points),) * (len(self.points) > 1) + self.problem.strip.shape

    @property
    def quoted(self) -> bool:
        """Whether the contract is a European call or put, and so has an implied volatility."""
        payoff = self.problem.strip.members[0].vanilla
        return payoff is not None and payoff.quoted

    def audited(self, audit: Audit) -> "Solution":
        """The solution with an audit's finding."""
        doubt = (np.abs(audit.price - self._answer().value) + audit.error) * ~audit.agrees
        return attrs.evolve(self, audit=audit, doubt=doubt[0])

    def disagreement(self) -> str:
        """What a failed audit found, for the price that is furthest off."""
        assert self.audit is not None
        worst = 0, int(np.argmax(self.doubt))
        return (
            f"{type(self.run.method).__name__} gives {self._answer().value[worst]:.6g}, but a "
            f"simulation of the terms gives {self.audit.price[worst]:.6g} ± "
            f"{self.audit.error[worst]:.2g}, so the grid has missed something in them. The error "
            "now covers both, and the Greeks have no bound; do not rely on them"
        )

    def _doubted(self, error: Array, derivative: bool) -> Array:
        """A bound that allows for a failed audit, after which nothing bounds a derivative."""
        return np.maximum(error, np.where(self.doubt, np.inf, 0) if derivative else self.doubt)

    def holds(self, *derivative: int) -> bool:
        """Whether the first solve has the answer."""
        return self.run.serves(Query(self.points, derivative))

    def _answer(self, *derivative: int, stride: int = 1) -> Answer:
        """The value of not exercising today, or its derivative along some assets."""
        query = Query(self.points, derivative, stride)
        if query not in self._waiting:
            answer = self.run.answer(query)
            error = self._doubted(answer.error, bool(derivative))
            self._waiting[query] = answer._replace(error=error)
        return self._waiting[query]

    def _exercised(self) -> Any:
        return exercise_values(self.problem, Query(self.points)) > self._answer().value

    def _payment(self, derivative: tuple[int, ...]) -> Array:
        return exercise_values(self.problem, Query(self.points, derivative))

    def value(self, *derivative: int) -> Array:
        """The price or a derivative, by point and price."""
        value = self._answer(*derivative).value
        if self.problem.strip.members[0].exercisable:
            value = np.where(self._exercised(), self._payment(derivative), value)
        # Noise may take the price of a far option below 0, which is then nearer the truth.
        signed = derivative or not all(t.never_negative for t in self.problem.strip.members)
        return value if signed else np.maximum(value, 0.0)

    def stderr(self, *derivative: int) -> Array:
        """Its sampling error."""
        return self._answer(*derivative).stderr

    def error(self, *derivative: int) -> Array | None:
        """The bound on its error."""
        if self.tolerance is None:
            return None
        problem, answer = self.problem, self._answer(*derivative)
        exercise = self._payment(())
        if not derivative:
            spots = Query(self.points).spots
            alive = np.transpose(
                [opening(t, problem.frame, spots).alive for t in problem.strip.members]
            )
            unseen = _UNSEEN_SHARE * self.tolerance * (alive & (exercise < answer.value))
            return np.maximum(error_of(exercise, answer.value, answer.error), unseen)
        error = answer.error
        if not self.run.size[2]:  # it moved the spot, and twice the move has four times the bias
            error = error + np.abs(self._answer(*derivative, stride=2).value - answer.value) / 2
        if not np.isfinite(exercise).any():
            return error
        # Where it is unsure whether to exercise today, the other choice's derivative may be right.
        price = self._answer()
        unsure = np.abs(price.value - exercise) <= price.error
        gap = np.abs(np.where(unsure, self._payment(derivative) - answer.value, 0))
        return np.where(self._exercised() & ~unsure, 0, error + gap)

    def differences(self, jobs: Sequence[Job], weights: Array) -> list[Answer]:
        """For each row of weights, which add up to 0, that combination of the jobs' prices."""
        query, price = Query(self.points), self._answer()
        answers = [
            answer._replace(error=self._doubted(answer.error, derivative=True))
            for answer in self.run.differences(query, jobs, weights)
        ]
        if not np.isfinite(exercise := self._payment(())).any():
            return answers
        amounts = np.nan_to_num([exercise_values(job.problem, query) for job in jobs], neginf=0)
        exercised, unsure = self._exercised(), np.abs(price.value - exercise) <= price.error

        def with_exercise(answer: Answer, paid: Array) -> Answer:
            error = answer.error + unsure * np.abs(paid - answer.value)
            value = np.where(exercised, paid, answer.value)
            return Answer(value, answer.stderr, np.where(exercised & ~unsure, 0, error))

        return list(map(with_exercise, answers, np.einsum("rj,j...->r...", weights, amounts)))

    def under(self, model: AssetModel) -> "Solution":
        """The same contract solved afresh under another model, and read at the same points."""
        survey = self._surveyed(model, self.problem.strip.contract, self.run.method)
        solved = self._solved(survey, self.run.method, self.tolerance)
        return attrs.evolve(solved, points=self.points)

    def beside(self, contract: Contract, method: Method, share: float) -> "Solution":
        """Another contract under the same model, to a share of its default tolerance."""
        survey = self._surveyed(self.problem.model, contract, method)
        return self._solved(survey, method, share * survey.default_tolerance)

    def _surveyed(self, model: AssetModel, contract: Contract, method: Method) -> Survey:
        return method.survey(Problem.of(model, contract, method.steps_by_euler, self.problem.seed))

    def _solved(self, survey: Survey, method: Method, tolerance: Array | None) -> "Solution":
        query = Query((survey.problem.frame.spot,))
        run = method.start(method.job(survey), query, self.workers, self.limits)
        with Runner(self.workers, memory_limit=self.limits.memory) as runner:
            run.solve(tolerance, partial(error_of, exercise_values(survey.problem, query)), runner)
        return Solution(run, tolerance, query.points, self.workers, self.limits)

    def shaped(self, values: Array) -> Any:
        """Values by point and price, in the shape of the price."""
        return scalar_or_array(values.reshape(self.shape).copy())

    @cached_method
    def _forwards(self, spot: float) -> Forwards:
        return discounts_and_forwards(self.problem.model, spot, self.problem.strip.maturities)

    def implied(self, price: Any, noise: Any = 0.0, blank: bool = False) -> tuple[Any, list[str]]:
        """The implied volatility of a price that is known to within ``noise``, and complaints.

        With ``blank``, one that the noise leaves undetermined is NaN.
        """
        if not self.quoted:
            reason = "no implied volatility: it is defined for European calls and puts alone"
            return scalar_or_array(np.full(self.shape, np.nan)), [reason]
        strip = self.problem.strip
        found = [self._forwards(spot) for (spot,) in self.points]
        shape = len(found), len(strip.maturities), -1
        discount = found[0].discounts[:, None]
        volatility, reasons = invert(
            np.reshape(price, shape) / discount,
            strip.contract.payoff,  # type: ignore[attr-defined]
            np.array([one.forwards for one in found])[..., None],
            np.array(strip.maturities)[:, None],
            np.broadcast_to(noise, self.shape).reshape(shape) / discount,
            blank,
        )
        return self.shaped(volatility), [*filter(None, [found[0].reason]), *reasons]

    def served(self, point: tuple[float, ...], asset: int) -> Array:
        """The range of an asset's spot that can be read accurately, the others at ``point``."""
        spots = served(self.problem.frame, self.survey.scales, point, asset)
        return self.run.method.served(spots, asset)

    def _spots(self, count: int) -> Array:
        lowest, highest = self.served(self.points[0], 0)
        return np.geomspace(lowest, highest, count)

    def curve(self) -> tuple[Array, Array, Array]:
        """Spots of the first asset, with their prices and standard errors."""
        spots = self._spots(101 if self.run.serves(Query(())) else 21)
        along = attrs.evolve(self, points=tuple((s, *self.points[0][1:]) for s in spots.tolist()))
        return spots, along.shaped(along.value()), along.shaped(along.stderr())

    def density(self, spots: tuple[float, ...]) -> tuple[Array, Array]:
        """The density and its standard error, by point, maturity and spot."""
        problem, maturities = self.problem, self.problem.strip.maturities
        suited = problem.frame.dimension == 1 and problem.strip.members[0].vanilla and maturities[0]
        if not (suited and self.run.method.has_density):
            raise ValueError(
                "density needs a European contract on one asset, a positive maturity, and "
                "FullPDE, or MixedPDE with a stepper other than the paper's"
            )
        if min(spots) < (lowest := 2 * self.survey.scales.shift[0]):
            warn(f"the density below {lowest:g} is not resolved, as 0 absorbs")
        width = 1e-4 * self.survey.scales.core[0] * min(*spots, *problem.frame.spot)
        strip = Strip.of(European(Spike(spots, width), maturities), problem.frame.spot)
        spikes = attrs.evolve(problem, strip=strip, hedged=False)
        answer = self.run.summary(
            self.run.readings(Query(self.points), self.run.job.with_problem(spikes))
        )
        bonds = self._forwards(problem.frame.spot[0]).discounts
        discount = bonds.repeat(len(spots))
        return answer.value / discount, answer.stderr / discount

    def field(self) -> tuple[Array, Array, Array]:
        """Times, spots, and the value at each along one path."""
        spots, lone = self._spots(200), not self.problem.strip.shape and len(self.points[0]) == 1
        if not lone or (found := self.run.field(spots)) is None:
            raise ValueError(
                "kind='field' needs one strike and one asset, priced by MixedPDE or FullPDE"
            )
        return found[0], spots, found[1]
