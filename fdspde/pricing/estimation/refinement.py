"""Improve a multilevel estimate, round by round, until its error is within a tolerance.

Each round looks at the answer whose error is largest against its tolerance, and does one of three
things:

1. It refines a *direction*, such as time or space, if the *significant* biases (those that noise
   cannot explain) take too much of the tolerance. It also does so if that saves work, since a
   smaller bias leaves more room for noise and so needs fewer paths.
2. Otherwise it fits better control variates, for the summands where that pays.
3. Otherwise it adds paths.

Before each round it reports a `Shortfall`, with a forecast of the whole work, so that the caller
can stop it or switch to another method. `Limits` and `Shortfall` also serve methods without paths.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ...common.arrays import Array
from ..errors import Unsuitable
from .allocation import (
    BEST_FIT,
    first_paths,
    more_paths,
    optimal_work,
    spent_work,
    summands_for,
    with_better_fit,
)
from .bounds import Summary, summarise, with_neighbours
from .estimator import Estimator, Summand
from .levels import Cost, Resolution
from .moments import TINY
from .runner import Runner

#: The default ``max_work``. A lower one only ends the refinement sooner, and refuses nothing more.
USUAL_WORK = 1e10

# A first estimate is refused if it would take this many times ``max_work``.
_REFUSED_WORK_MULTIPLE = 10

# The paths of a method with fixed settings that gives no count of them.
_DEFAULT_PATHS = 2**14

# Past these levels, rounding or the nature of the problem is what limits the error.
_MOST_LEVELS = Resolution(time=12, space=10, state=6, domain=4, fit=BEST_FIT)

# A direction is refined at the latest once the significant biases take this share of the tolerance.
_MOST_BIAS_SHARE = 0.45

# A bias under this share of the tolerance is never worth a refinement.
_NEGLIGIBLE_BIAS_SHARE = 0.05

# The share of a bias without a known order that one more level is expected to leave.
_RATIO_WITHOUT_ORDER = 1 / 3

# Noise seldom explains more of a bias's bound than this many times the bound on the sampling error.
_NOISE_IN_BIAS = 2

# Under a bias that cannot be refined, paths are added only until the error is this multiple of it.
_ERROR_OVER_STUCK_BIAS = 1.25

# Halving the time step also cuts the variance that the control variates leave. The ratio is
# predicted from the previous halving, times this margin for the noise in that.
_HALVING_VARIANCE_MARGIN = 1.2

# The predicted ratio is never below this.
_LEAST_HALVING_VARIANCE_RATIO = 0.2

# Independent paths would have to grow like the square of noise over tolerance. Sobol points and
# better control variates bring the work down to about this power of that growth.
_FORECAST_POWER = 0.75

# Where the biases leave no room for noise, a forecast assumes this share of the present noise.
_LEAST_NOISE_ROOM = 1e-3

# Beside its main query a hierarchy may have a second, such as gamma, that need only be roughly
# right. It is so if its biases are below this share of its answer.
_SECOND_QUERY_BIAS_SHARE = 0.5

# Once the tolerance is met, at most this many further levels are spent on the second query.
_MOST_SECOND_QUERY_LEVELS = 4


class Limits(NamedTuple):
    """What one call may use: ``work`` in node-steps, and ``memory`` in bytes."""

    work: float
    memory: float

    def require(self, cost: Cost) -> None:
        """Refuse, before allocating, a task that would not fit in the memory even alone."""
        what = f"{cost.width:,} nodes and {cost.history:,} increments a path"
        self.require_memory(cost.memory, what)

    def require_memory(self, memory: float, what: str) -> None:
        """Refuse something that needs too many bytes."""
        if memory > self.memory:
            raise Unsuitable(
                f"{what} would need about {memory / 1e9:,.2f} GB of memory, but memory_limit is "
                f"{self.memory / 1e9:,.2f} GB; use fewer nodes, steps or strikes, or pass a higher "
                "memory_limit (in bytes) to price"
            )

    def require_work(self, work: float) -> None:
        """Refuse a first estimate that would take far too long."""
        if work > _REFUSED_WORK_MULTIPLE * max(self.work, USUAL_WORK):
            raise Unsuitable(
                f"the first estimate alone would take {work:.2g} node-steps, but max_work is "
                f"{self.work:.2g}; ask for fewer strikes or dates, or raise max_work"
            )


class Shortfall(NamedTuple):
    """Where a refinement stands, before a round or when it can go no further."""

    work: float
    """A forecast of the whole work, past and future, to meet the tolerance."""
    error: float = math.inf
    """The error of the answer that is furthest from its tolerance."""
    tolerance: float = 0.0
    limit: str | None = None
    """The limit that rules out another round, if any does."""

    def __str__(self) -> str:
        return (
            f"the error {self.error:.2g} is above the tolerance {self.tolerance:.2g}, because "
            f"{self.limit} was reached; raise it, or ask for less"
        )


def solve_once(estimator: Estimator, paths: int | None, runner: Runner, limits: Limits) -> None:
    """Sample the first resolution alone, which gives a standard error but no bound on the bias."""
    summand = Summand(estimator.hierarchy.first, halvings=2)
    limits.require(estimator.cost(summand))
    sample = estimator.new_sample(summand)
    estimator.adopt([sample])
    estimator.run({sample: paths or _DEFAULT_PATHS}, runner)


def refine(
    estimator: Estimator,
    tolerance: Array,
    error_of: Callable[[Summary], Array],
    runner: Runner,
    limits: Limits,
) -> Iterator[Shortfall]:
    """Meet the tolerance for every answer to the main query, pausing before each round.

    Args:
        estimator: It holds the result afterwards. If it has samples, they are improved.
        tolerance: The largest error allowed in each answer.
        error_of: Gives the error of each answer, which is at most the summary's own.
        runner: Runs the paths.
        limits: If these stop the refinement, the last `Shortfall` names the limit.
    """
    refiner = _Refiner(estimator, runner, limits)
    if not estimator.samples:
        summands = summands_for(estimator, estimator.levels)
        for summand in summands:
            limits.require(estimator.cost(summand))
        first_work = refiner.starting_work(summands)
        limits.require_work(first_work)
        yield Shortfall(first_work)
        refiner.switch_to(summands)

    second_query_levels = 0
    while True:
        worst = _worst_answer(estimator, tolerance, error_of)
        if worst.error <= worst.tolerance:
            direction = _direction_for_second_query(estimator)
            if direction is None or second_query_levels == _MOST_SECOND_QUERY_LEVELS:
                return
            if not refiner.refine(direction, repeated_share=1.0):
                return
            second_query_levels += 1
        else:
            shortfall = Shortfall(refiner.forecast(worst), worst.error, worst.tolerance)
            yield shortfall
            if not refiner.improve(worst):
                yield shortfall._replace(limit=refiner.obstacle)
                return


class _WorstAnswer(NamedTuple):
    """The answer whose error is largest against its tolerance, at the query's first point."""

    summary: Summary
    answer: int
    """The index of the worst answer."""
    error: float
    tolerance: float

    @property
    def noise_in_biases(self) -> float:
        """How much of a bias's bound may be noise."""
        return _NOISE_IN_BIAS * self.summary.noise[0, self.answer]

    def significant_biases(self) -> dict[str, float]:
        """The part of each direction's bias that stands out from the noise."""
        biases = self.summary.biases
        return {direction: bias.significant[0, self.answer] for direction, bias in biases.items()}

    def likely_biases(self) -> dict[str, float]:
        """The bound on each direction's bias that is expected once there are more paths.

        That lies between the present bound and its significant part, and is taken as their
        geometric mean unless noise cannot explain so much.
        """
        likely = {}
        for direction, significant in self.significant_biases().items():
            bound = self.summary.biases[direction].bound[0, self.answer]
            likely[direction] = max(np.sqrt(bound * significant), bound - self.noise_in_biases)
        return likely


def _worst_answer(
    estimator: Estimator, tolerance: Array, error_of: Callable[[Summary], Array]
) -> _WorstAnswer:
    summaries = with_neighbours(estimator, estimator.hierarchy.query)
    errors = np.array([error_of(summary) for summary in summaries])
    which, answer = divmod(int(np.argmax(errors / tolerance)), len(tolerance))
    return _WorstAnswer(summaries[which], answer, errors[which, answer], tolerance[answer])


def _direction_for_second_query(estimator: Estimator) -> str | None:
    """The direction to refine if the hierarchy's second query has too large a bias, or None."""
    if estimator.hierarchy.second is None:
        return None
    query, least_size = estimator.hierarchy.second
    summary = summarise(estimator, estimator.readings(query))
    sizes = np.maximum(np.abs(summary.value), least_size)
    shares = {name: (bias.significant / sizes).max() for name, bias in summary.biases.items()}
    return _largest(shares) if sum(shares.values()) > _SECOND_QUERY_BIAS_SHARE else None


def _largest(by_direction: dict[str, float]) -> str:
    return max(by_direction, key=lambda direction: by_direction[direction])


def _path_growth(noise: float, room: float) -> float:
    """The factor by which independent paths must grow for the noise to fit in the room for it."""
    return (noise / max(room, _LEAST_NOISE_ROOM * noise, TINY)) ** 2


class _Refiner:
    """Decides and takes the rounds of one refinement.

    Attributes:
        obstacle: The limit that stood in the way of the last round that could not be taken.
    """

    def __init__(self, estimator: Estimator, runner: Runner, limits: Limits) -> None:
        self._estimator = estimator
        self._runner = runner
        self._limits = limits
        self.obstacle = "max_work"

    def improve(self, worst: _WorstAnswer) -> bool:
        """Refine a direction, fit again or add paths. Give False if the limits allow none."""
        self.obstacle = "max_work"
        biases = worst.significant_biases()
        bias = sum(biases.values())
        too_biased = bias > _MOST_BIAS_SHARE * worst.tolerance
        direction = _largest(biases) if too_biased else self._direction_that_saves_work(worst)
        if direction:
            # Summands that start afresh need the paths that bring the noise below the old bias.
            noise = worst.noise_in_biases
            if self.refine(direction, repeated_share=(noise / max(bias, noise)) ** 2):
                return True
        return self._reduce_noise(worst, bias)

    def refine(self, direction: str, repeated_share: float) -> bool:
        """Go one level further in a direction. Give False, and note why, if the limits forbid it.

        If the base summand must start afresh, the work left must also cover drawing
        ``repeated_share`` of the paths so far again.
        """
        estimator = self._estimator
        finer = self._finer(direction)
        try:
            summands = summands_for(estimator, finer)
            new = self._new(summands)
            work = self.starting_work(new)
        except Unsuitable:  # the method has no such resolution
            self.obstacle = f"the finest {direction} resolution"
            return False
        if summands[0] in new:
            so_far = sum(sample.cost.work_of(sample.paths) for sample in estimator.samples)
            work += 2 * repeated_share * so_far  # a path costs twice as much on the next level
        if any(estimator.cost(summand).memory > self._limits.memory for summand in new):
            self.obstacle = "memory_limit"
        elif np.greater(finer, _MOST_LEVELS).any():
            self.obstacle = f"the finest {direction} resolution"
        elif work <= self._limits.work - estimator.work:
            estimator.levels = finer
            self.switch_to(summands)
            return True
        return False

    def _reduce_noise(self, worst: _WorstAnswer, bias: float) -> bool:
        """Add paths, or fit again where that is cheaper. Give False if no paths can be added."""
        estimator = self._estimator
        goal = max(worst.tolerance, _ERROR_OVER_STUCK_BIAS * bias)
        work_left = self._limits.work - estimator.work
        targets = more_paths(estimator, worst.summary, worst.answer, goal, bias, work_left)
        if not targets:
            return False

        growth = _path_growth(worst.error - bias, goal - bias)
        total = optimal_work(estimator, worst.summary, worst.answer) * growth
        still_needed = np.minimum(total - spent_work(estimator), work_left)
        summands = [
            with_better_fit(estimator, sample.summand, work, self._limits.memory)
            if sample in targets
            else sample.summand
            for sample, work in zip(estimator.samples, still_needed, strict=True)
        ]
        if self._new(summands):
            self.switch_to(summands)
        else:
            estimator.run(targets, self._runner)
        return True

    def switch_to(self, summands: list[Summand]) -> None:
        """Make these summands the estimate, keeping the samples that it has of any of them.

        The old estimate stays until the new samples have paths, so an interruption finds one.
        """
        estimator = self._estimator
        known = {sample.summand: sample for sample in estimator.samples}
        samples = [known.get(summand) or estimator.new_sample(summand) for summand in summands]
        targets = {one: first_paths(estimator, one.summand, one.cost) for one in samples}
        estimator.run(targets, self._runner)
        estimator.adopt(samples)

    def _finer(self, direction: str) -> Resolution:
        """The levels after one refinement. What improves a rule is a better fit."""
        return self._estimator.levels.refined("fit" if direction == "rule" else direction)

    def _new(self, summands: list[Summand]) -> list[Summand]:
        """The summands, among these, of which the estimate has no sample."""
        known = {sample.summand for sample in self._estimator.samples}
        return [summand for summand in summands if summand not in known]

    # Forecasts of work

    def starting_work(self, summands: list[Summand]) -> float:
        """The work of fitting some summands and drawing their first paths."""
        work = 0.0
        for summand in summands:
            cost = self._estimator.cost(summand)
            work += cost.setup + cost.work_of(first_paths(self._estimator, summand, cost))
        return work

    def forecast(self, worst: _WorstAnswer) -> float:
        """The whole work by which the noise and each significant bias should be small enough."""
        estimator = self._estimator
        biases = worst.significant_biases()
        bias = sum(biases.values())
        bias_room = _MOST_BIAS_SHARE * worst.tolerance
        spent = spent_work(estimator).sum()

        noise_room = worst.tolerance - min(bias, bias_room)
        growth = _path_growth(worst.error - bias, noise_room) ** _FORECAST_POWER
        work = max(optimal_work(estimator, worst.summary, worst.answer).sum() * growth, spent)
        if bias > bias_room:
            for direction, own_bias in biases.items():
                if own_bias > bias_room / len(biases):
                    work += self._work_of_levels(direction, bias_room / bias, path_work=work)
        return estimator.work - spent + work

    def _work_of_levels(self, direction: str, reduction: float, path_work: float) -> float:
        """The work of the further levels that multiply a direction's bias by ``reduction``.

        Each level costs twice the one before. Time has no summands, and its last level is taken to
        cost half of ``path_work``, the work on all paths.
        """
        hierarchy = self._estimator.hierarchy
        order = hierarchy.orders[direction]
        # The bias that extrapolation leaves is at least one order higher.
        ratio = 2.0 ** -(order + 1) if order else _RATIO_WITHOUT_ORDER
        levels = math.ceil(math.log(reduction, ratio))
        if direction == "state":
            levels *= hierarchy.state_axes
        own = [
            sample for sample in self._estimator.samples if sample.summand.direction == direction
        ]
        last = own[-1].cost.setup + own[-1].cost.work_of(own[-1].paths) if own else path_work / 2
        return 2 * (2.0**levels - 1) * last

    def _direction_that_saves_work(self, worst: _WorstAnswer) -> str | None:
        """The direction whose refinement saves the most work, or None if none pays for itself."""
        estimator = self._estimator
        biases = worst.likely_biases()
        bias = sum(biases.values())
        noise, room = worst.error - bias, worst.tolerance - bias
        spent = spent_work(estimator).sum()
        optimal = optimal_work(estimator, worst.summary, worst.answer)
        work_unrefined = optimal.sum() * _path_growth(noise, room)

        savings = {}
        for direction, own_bias in biases.items():
            # Shorter time steps may pay even without a bias, as they also cut the variance.
            if direction != "time" and own_bias <= _NEGLIGIBLE_BIAS_SHARE * worst.tolerance:
                continue
            order = estimator.hierarchy.orders[direction]
            ratio = 2.0**-order if order else _RATIO_WITHOUT_ORDER
            growth = _path_growth(noise, room + own_bias * (1 - ratio))
            if direction == "time":  # all summands start afresh
                work_refined = spent + growth * self._work_on_halved_steps(optimal, worst)
            else:
                work_refined = max(spent, growth * optimal.sum())
            saved = work_unrefined - work_refined
            # Finding the cost of new summands itself takes about the overhead of a block.
            if saved > estimator.samples[0].cost.overhead:
                with suppress(Unsuitable):
                    new = self._new(summands_for(estimator, self._finer(direction)))
                    savings[direction] = saved - self.starting_work(new)
        return _largest(savings) if max(savings.values(), default=0) > 0 else None

    def _work_on_halved_steps(self, optimal: Array, worst: _WorstAnswer) -> float:
        """The least work for the present noise with twice the steps, given `optimal_work` now.

        If a summand's variance is multiplied by ``q``, its ``sqrt(V C)`` is by ``sqrt(2 q)``.
        """
        if not optimal.any():
            return 0.0
        variance_ratios = np.ones(len(optimal))
        base = self._estimator.samples[0].summand.resolution
        # The ratio is trusted for the first refinement only. Later the fit leaves more variance
        # than the step does, and rare paths mislead.
        if base.fit and base.time == self._estimator.hierarchy.first.time > 1:
            seen = worst.summary.halving_variance_ratio[0, worst.answer]
            predicted = _HALVING_VARIANCE_MARGIN * seen
            variance_ratios[0] = np.clip(predicted, _LEAST_HALVING_VARIANCE_RATIO, 1)
        return 2 * float(optimal @ np.sqrt(variance_ratios)) ** 2 / optimal.sum()
