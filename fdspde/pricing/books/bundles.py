"""Choose the trades that gain from being solved together, and solve them.

A *bundle* is some trades that are the members of one `Problem`, as a strip's strikes are. They
share the pilot simulation, the paths of V, the model's coefficients on them, each step's
factorisations and the regressions' normal equations. In return each must step through the dates of
all. Each trade is then read from the bundle's run as if it had a run of its own.

A bundle is only a short cut. Any trade that it cannot bring within its tolerance, without a warning
and past the trade's own audit, is priced alone, exactly as `price` would.
"""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import attrs
import numpy as np

from ...common.arrays import Array, Indices
from ..contest import Contest, Request
from ..contracts.terms import Strip, Terms
from ..errors import Notice, held_warnings
from ..estimation.runner import Runner
from ..methods.audit import audit, rests_on_trial
from ..methods.auto import GRID_PATIENCE
from ..methods.member import MemberRun
from ..methods.problem import Problem
from ..methods.query import Query
from ..methods.sampling import SampledRun, SamplingMethod
from ..risk.solution import Solution
from .naming import naming

# Beyond this many trades little is left to share, and the values outgrow the processor's cache.
_MOST_TRADES = 40

# One grid serves maturities that differ by at most this factor.
_MOST_MATURITY_RATIO = 6.0

# What a time step costs whatever the count of trades, in units of what each trade adds to it.
_SHARED_COST = 5

# A trade takes about this many of the coarsest time steps besides one for each of its dates.
_EXTRA_STEPS = 3

# A trade joins a bundle for less than this share of its cost alone, since those costs are rough.
_WORTHWHILE_SHARE = 0.75

# A trade tries to join only the latest bundles, so that the time is linear in the count of trades.
_MOST_OPEN_BUNDLES = 32

# Once at most this share of a run's trades miss their tolerance, they go on without the others.
_SHARE_THAT_SPLITS = 0.5

# If a run cannot do its worst trade, it cannot do those with this share of its excess error either.
_LIKE_THE_WORST = 0.5

# Dates that agree to this many decimals are one date.
_DATE_DECIMALS = 12


class Trade(NamedTuple):
    """A trade whose contract has been read and checked."""

    name: str
    quantity: float
    strip: Strip
    tolerance: float | None

    @property
    def terms(self) -> Terms:
        """The terms of its one price."""
        return self.strip.members[0]


class Lot(NamedTuple):
    """A solve, and the trades whose prices it gave. Their risk comes from repeating that solve."""

    solution: Solution
    quantities: Array
    """The quantity of each of the solution's prices. It is 0 for a trade that left the bundle."""
    trades: dict[str, Solution]
    """Each trade's own solution, by its name."""

    def at(self, points: tuple[tuple[float, ...], ...]) -> "Lot":
        """The lot, read at other points."""
        trades = {name: solution.at(points) for name, solution in self.trades.items()}
        return Lot(self.solution.at(points), self.quantities, trades)


def sharing_method(request: Request, trade: Trade) -> SamplingMethod | None:
    """The first of the request's methods that takes the model, if it can solve trades together."""
    for method, _, _ in request.candidates:
        if isinstance(method, SamplingMethod):
            return method
        try:
            with held_warnings([]):
                method.survey(request.problem(trade.strip, method))
        except method.failures:
            continue
        break
    return None


def _kind(terms: Terms, fixed: bool) -> Hashable:
    """What the trades of a bundle have in common, since a method reads it from the first alone."""
    barriers = tuple(
        (one.lower, one.upper, one.pay, one.ends, not one.start and one.end == terms.maturity)
        for one in terms.barriers
    )
    delay = terms.delay if isinstance(terms.delay, float) else id(terms.delay)
    # A count of steps that the user fixed is meant for each trade's own life.
    dates = frozenset(terms.knots) if fixed else None
    # A barrier's level is in units of the performance, where there is one.
    units = tuple(terms.performance.units) if barriers and terms.performance else None
    return barriers, units, delay, dates, terms.single


class _Bundle(NamedTuple):
    """Some trades, the longest first, and all of their dates."""

    trades: list[Trade]
    dates: set[float]

    def added_cost(self, terms: Terms) -> float:
        """What one more trade would add to the cost, or infinity if it cannot join."""
        count = len(self.trades)
        too_short = _MOST_MATURITY_RATIO * terms.maturity < self.trades[0].terms.maturity
        if count == _MOST_TRADES or too_short:
            return np.inf
        new_steps = len(_dates(terms) - self.dates)
        own_steps = bisect_right(sorted(self.dates), terms.maturity) + new_steps + _EXTRA_STEPS
        return new_steps * (_SHARED_COST + count) + own_steps


def _dates(terms: Terms) -> set[float]:
    return {round(t, _DATE_DECIMALS) for t in terms.knots if t}


def bundled(trades: Sequence[Trade], method: SamplingMethod, assets: int) -> list[list[Trade]]:
    """Split trades into bundles, greedily. A trade that gains from none is a bundle of one."""
    alone: list[list[Trade]] = []
    by_kind: dict[Hashable, list[_Bundle]] = defaultdict(list)
    for trade in sorted(trades, key=lambda trade: (-trade.terms.maturity, trade.name)):
        terms = trade.terms
        if not terms.maturity or terms.exercisable or not method.shares(terms, assets):
            alone.append([trade])
            continue
        bundles = by_kind[_kind(terms, bool(method.fixed))]
        latest = bundles[-_MOST_OPEN_BUNDLES:]
        costs = [bundle.added_cost(terms) for bundle in latest]
        cost_alone = (len(_dates(terms)) + _EXTRA_STEPS) * (_SHARED_COST + 1)
        if min(costs, default=np.inf) < _WORTHWHILE_SHARE * cost_alone:
            best = latest[int(np.argmin(costs))]
            best.trades.append(trade)
            best.dates.update(_dates(terms))
        else:
            bundles.append(_Bundle([trade], _dates(terms)))
    return [bundle.trades for bundles in by_kind.values() for bundle in bundles] + alone


def solved(
    trades: list[Trade], request: Request, method: SamplingMethod | None, runner: Runner
) -> list[Lot]:
    """Price a bundle's trades together, and then one by one those that this leaves over."""
    lots: list[Lot] = []
    if method and len(trades) > 1:
        held: list[Notice] = []
        # After an error or a warning, pricing the trades alone shows which one it is about.
        with suppress(Exception), held_warnings(held):
            lots = [lot for lot in _together(trades, request, method, runner) if lot.trades]
        lots = [] if held else lots
    priced = {name for lot in lots for name in lot.trades}
    for name, quantity, strip, tolerance in trades:
        if name not in priced:
            with naming(name):
                solution = Contest(request, strip, tolerance, runner).winner()
            solution.run.release()
            lots.append(Lot(solution, np.array([quantity]), {name: solution}))
    return lots


def _together(
    trades: list[Trade], request: Request, method: SamplingMethod, runner: Runner
) -> Iterator[Lot]:
    """Solve trades together. Those that need more than the others go on in a run of their own."""
    members = [trade.terms for trade in trades]
    problem = Problem.shared(request.model, members, method.steps_by_euler, request.seed)
    survey, query = method.survey(problem), Query((problem.frame.spot,))
    fitting = [trade for trade in trades if method.shares_surveyed(survey, trade.terms)]
    if len(fitting) < len(trades):
        yield from _together(fitting, request, method, runner) if len(fitting) > 1 else ()
        return

    tolerance = None
    if not method.fixed:
        pairs = zip(trades, survey.default_tolerance, strict=True)
        tolerance = np.array([trade.tolerance or default for trade, default in pairs])
    most_work = request.limits.work
    if method.auditable and len(request.candidates) > 1:  # beyond this, a rival may do better
        most_work = min(most_work, GRID_PATIENCE)
    limits = request.limits._replace(work=len(trades) * most_work)
    run = method.start(method.job(survey), query, request.workers, limits)
    assert isinstance(run, SampledRun)
    while True:
        going_on = _refine(run, query, tolerance, most_work, runner)
        run.release()
        yield _lot(run, trades, tolerance, request, runner)
        if tolerance is None or not len(going_on):
            return
        run, tolerance = run.narrowed(going_on), tolerance[going_on]
        trades = [trades[k] for k in going_on]


def _refine(
    run: SampledRun, query: Query, tolerance: Array | None, most_work: float, runner: Runner
) -> Indices:
    """Refine while most trades need it, and give the places of those that should go on.

    Each round serves the trade that is furthest from its tolerance. If that one would need more
    than ``most_work``, it does not go on.
    """
    for shortfall in run.rounds(tolerance, lambda _, error: error, runner):
        if tolerance is not None and run.started:
            excess = run.answer(query).error[0] / tolerance
            if shortfall.limit or shortfall.work > most_work * len(excess):
                return np.flatnonzero((excess > 1) & (excess < _LIKE_THE_WORST * excess.max()))
            if np.mean(excess > 1) <= _SHARE_THAT_SPLITS:
                return np.flatnonzero(excess > 1)
    return np.arange(0)


def _lot(
    run: SampledRun, trades: list[Trade], tolerance: Array | None, request: Request, runner: Runner
) -> Lot:
    """A finished run, with those of its trades that it has priced well enough."""
    points = (run.problem.frame.spot,)
    whole, own = Solution(run, tolerance, points, request.workers, request.limits), {}
    for k, trade in enumerate(trades):
        allowed = None if tolerance is None else tolerance[k : k + 1]
        solution = attrs.evolve(whole, run=MemberRun(run, k, trade.strip), tolerance=allowed)
        if accepted := _accepted(solution, runner):
            own[trade.name] = accepted
    return Lot(whole, np.array([trade.quantity * (trade.name in own) for trade in trades]), own)


def _accepted(solution: Solution, runner: Runner) -> Solution | None:
    """A trade's solution with its audit if it needs one; None if it fails that or its tolerance."""
    error, tolerance = solution.error(), solution.tolerance
    if error is not None and tolerance is not None and not np.all(error <= tolerance):
        return None
    if not (solution.run.method.auditable and rests_on_trial(solution.survey)):
        return solution
    found = audit(solution.run, Query(solution.points), runner)
    return solution.audited(found) if found.agrees.all() else None
