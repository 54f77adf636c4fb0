"""Put questions to a finished estimator, solving again on the same paths where it must."""

from functools import partial
from typing import Any

import attrs
import numpy as np

from ...arrays import Array
from ..contracts.european import European
from ..contracts.payoffs import Spike
from ..contracts.terms import Book
from ..errors import warn
from ..estimation.bounds import Summary, summarise
from ..estimation.estimator import Estimator
from ..estimation.levels import Sampler
from ..estimation.runner import Runner
from ..market.black_scholes import invert, scalar_or_array
from ..methods.base import Levels
from ..methods.grid.layout import served
from ..methods.mixed.backward import Backward
from ..methods.mixed.forward import Forward
from ..methods.problem import Problem
from ..methods.query import Query
from ..methods.today import exercised_today, opening
from ..models.forwards import Forwards, discounts_and_forwards
from .sensitivities import Difference

# A far strike is paid on paths too rare to have been drawn, which no spread over the drawn ones
# shows. So no error is claimed below this share of the tolerance.
_UNSEEN_SHARE = 0.05


def exercise_values(problem: Problem, query: Query) -> Array:
    """What exercise today pays, by point and price. The sweeps leave that choice until the end."""
    return np.transpose([exercised_today(t, problem.frame, query) for t in problem.book.members])


def error_of(summary: Summary, exercise: Array) -> Array:
    """The bound on a price that is the larger of a value of waiting and one of exercise."""
    return np.clip(summary.value + summary.error - exercise, 0, summary.error)


@attrs.frozen(eq=False)
class Solution:
    """An estimator, read at some points."""

    estimator: Estimator
    levels: Levels
    runner: tuple[int, float]
    """The workers and the memory limit for what is solved later."""
    tolerance: Array | None
    """What it was refined to, if it was."""
    points: tuple[tuple[float, ...], ...]
    _waiting: dict[Query, Summary] = attrs.field(init=False, factory=dict)

    @property
    def problem(self) -> Problem:
        """What was priced."""
        return self.levels.problem

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the price."""
        return (len(self.points),) * (len(self.points) > 1) + self.problem.book.shape

    @property
    def finest(self) -> Sampler:
        """The sampler with the finest grid."""
        samplers = self.estimator.samplers
        return samplers[max(samplers, key=lambda r: (r.space, r.time, r.fit))]

    @property
    def quoted(self) -> bool:
        """Whether the contract is a European call or put, and so has an implied volatility."""
        payoff = self.problem.book.members[0].vanilla
        return payoff is not None and payoff.quoted

    def holds(self, *derivative: int) -> bool:
        """Whether the first solve has the answer."""
        return self.finest.serves(Query(self.points, derivative))

    def _readings(self, query: Query, problem: Problem | None = None) -> list[Array]:
        estimator, old = self.estimator, self.levels
        if problem not in (None, self.problem) or not self.finest.serves(query):
            levels = Levels(old.method, problem or self.problem, query, old.orders)
            with Runner(self.runner[0], progress=None, memory_limit=self.runner[1]) as runner:
                estimator = estimator.repeated(levels, runner)
        return estimator.readings(query)

    def _summary(self, *derivative: int, stride: int = 1) -> Summary:
        """The value of not exercising today, or its derivative along some assets."""
        query = Query(self.points, derivative, stride)
        if query not in self._waiting:
            main = not derivative
            self._waiting[query] = summarise(self.estimator, self._readings(query), main)
        return self._waiting[query]

    def _exercised(self) -> Any:
        return exercise_values(self.problem, Query(self.points)) > self._summary().value

    def _payment(self, derivative: tuple[int, ...]) -> Array:
        return exercise_values(self.problem, Query(self.points, derivative))

    def value(self, *derivative: int) -> Array:
        """The price or a derivative, by point and price."""
        value = self._summary(*derivative).value
        if self.problem.book.members[0].exercisable:
            value = np.where(self._exercised(), self._payment(derivative), value)
        # Noise may take the price of a far option below 0, which is then nearer the truth.
        signed = derivative or not all(t.never_negative for t in self.problem.book.members)
        return value if signed else np.maximum(value, 0.0)

    def stderr(self, *derivative: int) -> Array:
        """Its sampling error."""
        return self._summary(*derivative).stderr

    def error(self, *derivative: int) -> Array | None:
        """The bound on its error."""
        if self.tolerance is None:
            return None
        problem, summary = self.problem, self._summary(*derivative)
        exercise = self._payment(())
        if not derivative:
            spots = Query(self.points).spots
            alive = np.transpose(
                [opening(t, problem.frame, spots).alive for t in problem.book.members]
            )
            unseen = _UNSEEN_SHARE * self.tolerance * (alive & (exercise < summary.value))
            return np.maximum(error_of(summary, exercise), unseen)
        error = summary.error
        if not self.finest.nodes:  # it moved the spot, and twice the move has four times the bias
            error = error + np.abs(self._summary(*derivative, stride=2).value - summary.value) / 2
        if not np.isfinite(exercise).any():
            return error
        # Where it is unsure whether to exercise today, the other choice's derivative may be right.
        price = self._summary()
        unsure = np.abs(price.value - exercise) <= price.error
        gap = np.abs(np.where(unsure, self._payment(derivative) - summary.value, 0))
        return np.where(self._exercised() & ~unsure, 0, error + gap)

    def difference(self, problems: Difference) -> tuple[Array, Array]:
        """A weighted sum of several problems' prices, with weights that add up to 0; its stderr."""
        query = Query(self.points)
        scaled = [[weight * part for part in self._readings(query, p)] for weight, p in problems]
        summary = summarise(self.estimator, [np.sum(p, axis=0) for p in zip(*scaled, strict=True)])
        exercised = self._exercised()
        if not exercised.any():
            return summary.value, summary.stderr
        paid = sum(w * np.nan_to_num(exercise_values(p, query), neginf=0) for w, p in problems)
        return np.where(exercised, paid, summary.value), summary.stderr

    def shaped(self, values: Array) -> Any:
        """Values by point and price, in the shape of the price."""
        return scalar_or_array(values.reshape(self.shape).copy())

    def _forwards(self, spot: float) -> Forwards:
        problem = self.problem
        build = partial(discounts_and_forwards, problem.model, spot, problem.book.maturities)
        return problem.memo.once(("forwards", spot), build)

    def implied(self, price: Any, noise: Any = 0.0, blank: bool = False) -> tuple[Any, list[str]]:
        """The implied volatility of a price that is known to within ``noise``, and complaints.

        With ``blank``, one that the noise leaves undetermined is NaN.
        """
        if not self.quoted:
            reason = "no implied volatility: it is defined for European calls and puts alone"
            return scalar_or_array(np.full(self.shape, np.nan)), [reason]
        book = self.problem.book
        found = [self._forwards(spot) for (spot,) in self.points]
        shape = len(found), len(book.maturities), -1
        discount = found[0].discounts[:, None]
        volatility, reasons = invert(
            np.reshape(price, shape) / discount,
            book.contract.payoff,  # type: ignore[attr-defined]
            np.array([one.forwards for one in found])[..., None],
            np.array(book.maturities)[:, None],
            np.broadcast_to(noise, self.shape).reshape(shape) / discount,
            blank,
        )
        return self.shaped(volatility), [*filter(None, [found[0].reason]), *reasons]

    def served(self, point: tuple[float, ...], asset: int) -> Array:
        """The range of an asset's spot that can be read accurately, the others at ``point``."""
        limits = served(self.problem.frame, self.problem.pilot, point, asset)
        grid = getattr(self.levels.method, "grid", None)
        return limits if grid is None else np.clip(limits, *grid.axes[asset][[2, -3]])

    def _spots(self, count: int) -> Array:
        lowest, highest = self.served(self.points[0], 0)
        return np.geomspace(lowest, highest, count)

    def curve(self) -> tuple[Array, Array, Array]:
        """Spots of the first asset, with their prices and standard errors."""
        spots = self._spots(101 if self.finest.serves(Query(())) else 21)
        along = attrs.evolve(self, points=tuple((s, *self.points[0][1:]) for s in spots.tolist()))
        return spots, along.shaped(along.value()), along.shaped(along.stderr())

    def density(self, spots: tuple[float, ...]) -> tuple[Array, Array]:
        """The density and its standard error, by point, maturity and spot."""
        problem, maturities = self.problem, self.problem.book.maturities
        swept = isinstance(self.finest, Backward | Forward) and problem.frame.dimension == 1
        smoothed = getattr(getattr(self.levels.method, "stepper", None), "integrated", True)
        if not (swept and smoothed and problem.book.members[0].vanilla and maturities[0]):
            raise ValueError(
                "density needs a European contract on one asset, a positive maturity, and "
                "MixedPDE with a stepper other than the paper's"
            )
        if min(spots) < 2 * problem.pilot.shift[0]:
            warn(f"the density below {2 * problem.pilot.shift[0]:g} is not resolved, as 0 absorbs")
        width = 1e-4 * problem.pilot.core[0] * min(*spots, *problem.frame.spot)
        book = Book.of(European(Spike(spots, width), maturities), problem.frame.spot)
        spikes = attrs.evolve(problem, book=book, hedged=False)
        summary = summarise(self.estimator, self._readings(Query(self.points), spikes))
        bonds = self._forwards(problem.frame.spot[0]).discounts
        discount = bonds.repeat(len(spots))
        return summary.value / discount, summary.stderr / discount

    def field(self) -> tuple[Array, Array, Array]:
        """Times, spots, and the value at each along one path."""
        sampler, spots = self.finest, self._spots(200)
        if not isinstance(sampler, Backward) or self.problem.book.shape or len(self.points[0]) > 1:
            raise ValueError("kind='field' needs one strike and one asset, priced by MixedPDE")
        return sampler.times, spots, sampler.field(spots, self.problem.seed)
