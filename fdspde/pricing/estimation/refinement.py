"""Add paths and links to an estimator until its error is within a tolerance."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ...common.arrays import Array
from ..errors import Unsuitable
from .allocation import best_work, first_paths, links_to, more_paths, spent_work, worth_fitting
from .bounds import Summary, summarise, with_neighbours
from .estimator import Estimator, Summand
from .levels import Cost, Resolution
from .runner import Runner

# A direction is refined where that saves work, and at the latest once the biases that stand out
# from their noise take this share of the tolerance.
_BIAS_SHARE = 0.45

# A bias under this share of the tolerance is never worth a refinement.
_TRIFLE = 0.05

# What a refinement is expected to leave of a bias without a known order.
_UNKNOWN_RATIO = 1 / 3

# Controls leave less of a shorter step. The share of their variance that halving it keeps is taken
# from the last halving, times a margin for the noise in that, and as no less than the second.
_CALMING_MARGIN, _MOST_CALMING = 1.2, 0.2

# Once the tolerance is met, so many more levels may go to bring a second query's bias under this
# share of its answer.
_MOST_EXTRAS = 4
_SECOND_SHARE = 0.5

# Independent paths would have to grow like the square of noise over tolerance. Sobol's points and
# better controls bring the work down to about this power of that growth.
_FORECAST_POWER = 0.75

# Past these, rounding or the nature of the problem is what limits the error.
_MOST_LEVELS = Resolution(time=12, space=10, state=6, domain=4, fit=5)

#: The default `max_work`. A lower one only ends the refinement sooner, and refuses nothing more.
USUAL_WORK = 1e10

# A first round of this many times `max_work` is refused.
_REFUSED_MULTIPLE = 10

_DEFAULT_PATHS = 2**14


class Limits(NamedTuple):
    """What one call may use."""

    work: float
    memory: float

    def require(self, cost: Cost) -> None:
        """Refuse, before allocating, a task that would not fit even alone."""
        self.require_memory(
            cost.memory, f"{cost.width:,} nodes and {cost.history:,} increments a path"
        )

    def require_memory(self, memory: float, what: str) -> None:
        """Refuse what needs too many bytes."""
        if memory > self.memory:
            raise Unsuitable(
                f"{what} would need about {memory / 1e9:,.2f} GB of memory, but memory_limit is "
                f"{self.memory / 1e9:,.2f} GB; use fewer nodes, steps or strikes, or pass a higher "
                "memory_limit (in bytes) to price"
            )

    def require_work(self, work: float) -> None:
        """Refuse a first estimate that would take far too long."""
        if work > _REFUSED_MULTIPLE * max(self.work, USUAL_WORK):
            raise Unsuitable(
                f"the first estimate alone would take {work:.2g} node-steps, but max_work is "
                f"{self.work:.2g}; ask for fewer strikes or dates, or raise max_work"
            )


class Shortfall(NamedTuple):
    """Where a refinement stands, before a round or when it can go no further."""

    work: float
    """What it expects to have taken in all when it meets the tolerance, in node-steps."""
    error: float = math.inf
    tolerance: float = 0.0
    limit: str | None = None
    """What keeps it from another round, if anything does."""

    def __str__(self) -> str:
        return (
            f"the error {self.error:.2g} is above the tolerance {self.tolerance:.2g}, because "
            f"{self.limit} was reached; raise it, or ask for less"
        )


def solve_once(estimator: Estimator, paths: int | None, runner: Runner, limits: Limits) -> None:
    """Run the first resolution alone, which gives a standard error but no bound on the bias."""
    summand = Summand(estimator.hierarchy.first, halvings=2)
    limits.require(estimator.cost(summand))
    estimator.terms = [estimator.term(summand)]
    estimator.run({estimator.terms[0]: paths or _DEFAULT_PATHS}, runner)


def refine(
    estimator: Estimator,
    tolerance: Array,
    error_of: Callable[[Summary], Array],
    runner: Runner,
    limits: Limits,
) -> Iterator[Shortfall]:
    """Meet the tolerance for every answer to the main query. It pauses before each round.

    ``error_of`` gives the bounds that must meet it, which are at most the summary's own.
    """
    search, query, extras = _Search(estimator, runner, limits), estimator.hierarchy.query, 0
    yield Shortfall(search.first_work)
    search.start()
    while True:
        summary, errors = max(
            ((each, error_of(each)) for each in with_neighbours(estimator, query)),
            key=lambda pair: np.max(pair[1] / tolerance),
        )
        worst = int(np.argmax(errors / tolerance))
        if errors[worst] <= tolerance[worst]:
            direction, extras = _unresolved(estimator), extras + 1
            if direction is None or extras > _MOST_EXTRAS or not search.refined(direction, 1.0):
                return
            continue
        state = summary, worst, errors[worst], tolerance[worst]
        yield (shortfall := Shortfall(search.forecast(*state), *state[2:]))
        if not search.improved(*state):
            yield shortfall._replace(limit=search.obstacle)
            return


def _unresolved(estimator: Estimator) -> str | None:
    """The direction in which the hierarchy's second query has too large a bias, if any."""
    if estimator.hierarchy.second is None:
        return None
    query, least = estimator.hierarchy.second
    summary = summarise(estimator, estimator.readings(query))
    sizes = np.maximum(np.abs(summary.value), least)
    shares = {name: (bias[1] / sizes).max() for name, bias in summary.biases.items()}
    return max(shares, key=shares.__getitem__) if sum(shares.values()) > _SECOND_SHARE else None


def _growth(noise: float, room: float) -> float:
    """By what factor the paths must grow for the noise to fit in the room that is left for it."""
    return (noise / max(room, 1e-3 * noise, 1e-300)) ** 2


def _likely_biases(summary: Summary, answer: int) -> dict[str, float]:
    """What more paths are expected to show of each bias: between its bound and its sure part.

    They seldom remove what a bound has beyond twice the sampling error.
    """
    noise = 2 * summary.noise[0, answer]
    parts = {direction: bias[:, 0, answer] for direction, bias in summary.biases.items()}
    return {d: max(np.sqrt(bound * sure), bound - noise) for d, (bound, sure) in parts.items()}


class _Search:
    """An estimator at the levels that it has reached."""

    def __init__(self, estimator: Estimator, runner: Runner, limits: Limits) -> None:
        self._estimator, self._runner, self._limits = estimator, runner, limits
        self._levels, self.obstacle = estimator.hierarchy.first, "max_work"
        self._links = links_to(estimator, self._levels)
        for summand in self._links:
            limits.require(estimator.cost(summand))
        self.first_work = self._first_work(self._links)
        limits.require_work(self.first_work)

    def start(self) -> None:
        """Take the first round."""
        self._replace_terms(self._links)

    def forecast(self, summary: Summary, answer: int, error: float, tolerance: float) -> float:
        """The work in all by which the noise and each sure bias should be small enough."""
        estimator, room = self._estimator, _BIAS_SHARE * tolerance
        sure = {name: bias[1, 0, answer] for name, bias in summary.biases.items()}
        bias, spent = sum(sure.values()), spent_work(estimator)
        growth = _growth(error - bias, tolerance - min(bias, room)) ** _FORECAST_POWER
        work = max(best_work(estimator, summary, answer).sum() * growth, spent.sum())
        for direction in (name for name in sure if bias > room and sure[name] > room / len(sure)):
            order = estimator.hierarchy.orders[direction]
            ratio = 2.0 ** -(order + 1) if order else _UNKNOWN_RATIO
            levels = math.ceil(math.log(room / bias, ratio))
            if direction == "state":
                levels *= estimator.hierarchy.state_axes
            own = [term for term in estimator.terms if term.summand.direction == direction]
            last = own[-1].cost.setup + own[-1].cost.work_of(own[-1].paths) if own else work / 2
            work += 2 * (2.0**levels - 1) * last
        return estimator.work - spent.sum() + work

    def improved(self, summary: Summary, answer: int, error: float, tolerance: float) -> bool:
        """Refine a direction, or fit again, or add paths; False if the limits allow none."""
        estimator = self._estimator
        sure = {name: bias[1, 0, answer] for name, bias in summary.biases.items()}
        bias = sum(sure.values())
        if bias > _BIAS_SHARE * tolerance:
            direction: str | None = max(sure, key=sure.__getitem__)
        else:
            direction = self._saving(summary, answer, error, tolerance)
        # Terms that start afresh need the paths that bring the noise below the old bias.
        noise = 2 * summary.noise[0, answer]
        self.obstacle = "max_work"
        if direction and self.refined(direction, (noise / max(bias, noise)) ** 2):
            return True

        # Under a bias that cannot be refined, more paths help only until it dominates.
        goal, left = max(tolerance, 1.25 * bias), self._limits.work - estimator.work
        targets = more_paths(estimator, summary, answer, goal, bias, left)
        needed = best_work(estimator, summary, answer) * _growth(error - bias, goal - bias)
        needed = np.minimum(needed - spent_work(estimator), left)
        summands = [
            worth_fitting(estimator, term, work * (term in targets), self._limits.memory)
            for term, work in zip(estimator.terms, needed, strict=True)
        ]
        if self._new(summands):
            self._replace_terms(summands)
        else:
            estimator.run(targets, self._runner)
        return bool(targets)

    def _saving(self, summary: Summary, answer: int, error: float, tolerance: float) -> str | None:
        """The direction whose refinement saves the most work, if any pays for itself."""
        estimator = self._estimator
        likely = _likely_biases(summary, answer)
        bias, spent = sum(likely.values()), spent_work(estimator).sum()
        best = best_work(estimator, summary, answer)
        before = best.sum() * _growth(error - bias, tolerance - bias)
        savings: dict[str | None, float] = {None: 0.0}
        for direction in (d for d in likely if d == "time" or likely[d] > _TRIFLE * tolerance):
            order = estimator.hierarchy.orders[direction]
            gain = likely[direction] * (1 - (2.0**-order if order else _UNKNOWN_RATIO))
            growth = _growth(error - bias, tolerance - bias + gain)
            if direction == "time":  # all paths start afresh
                after = spent + growth * self._on_halved_steps(best, summary.calming[0, answer])
            else:
                after = max(spent, growth * best.sum())
            # Even the cost of a link takes time to find.
            if (saved := before - after) > estimator.terms[0].cost.overhead:
                with suppress(Unsuitable):
                    summands = links_to(estimator, self._finer(direction))
                    savings[direction] = saved - self._first_work(self._new(summands))
        return max(savings, key=savings.__getitem__)

    def _on_halved_steps(self, best: Array, calming: float) -> float:
        """The least work for the present noise, given each term's part in that on today's steps."""
        if not best.any():
            return 0.0
        base, kept = self._estimator.terms[0].summand.resolution, np.ones(len(best))
        # Only the first time: later on the fit leaves more than the step, and rare paths mislead.
        if base.fit and base.time == self._estimator.hierarchy.first.time > 1:
            kept[0] = np.clip(_CALMING_MARGIN * calming, _MOST_CALMING, 1)
        return 2 * float(best @ np.sqrt(kept)) ** 2 / best.sum()

    def _finer(self, direction: str) -> Resolution:
        return self._levels.refined("fit" if direction == "rule" else direction)

    def refined(self, direction: str, repeated: float) -> bool:
        """Go a level further if the limits allow, also for repeating a share of the paths."""
        estimator, finer = self._estimator, self._finer(direction)
        try:
            summands = links_to(estimator, finer)
            work = self._first_work(new := self._new(summands))
        except Unsuitable:  # the method has no such resolution
            self.obstacle = f"the finest {direction} resolution"
            return False
        if summands[0] in new:
            work += 2 * repeated * sum(term.cost.work_of(term.paths) for term in estimator.terms)
        if any(estimator.cost(summand).memory > self._limits.memory for summand in new):
            self.obstacle = "memory_limit"
        elif np.greater(finer, _MOST_LEVELS).any():
            self.obstacle = f"the finest {direction} resolution"
        elif work <= self._limits.work - estimator.work:
            self._levels = finer
            self._replace_terms(summands)
            return True
        return False

    def _new(self, summands: list[Summand]) -> list[Summand]:
        return [
            summand
            for summand in summands
            if all(summand != term.summand for term in self._estimator.terms)
        ]

    def _first_work(self, summands: list[Summand]) -> float:
        costs = zip(summands, map(self._estimator.cost, summands), strict=True)
        return sum(
            c.setup + c.work_of(first_paths(self._estimator, summand, c)) for summand, c in costs
        )

    def _replace_terms(self, summands: list[Summand]) -> None:
        """Take the terms of these links. The old ones stay until the new have paths."""
        estimator = self._estimator
        known = {term.summand: term for term in estimator.terms}
        terms = [known.get(summand) or estimator.term(summand) for summand in summands]
        estimator.run({t: first_paths(estimator, t.summand, t.cost) for t in terms}, self._runner)
        estimator.adopt(terms)
