"""Run the candidates for a price until one meets the tolerance and passes its audit.

A *candidate* is a method that may price the contract. It refines in rounds, and after each it
forecasts its total work in node-steps. The lowest forecast takes the next round, and a further
candidate joins only if that forecast is high. A method that the user names is a contest of one.

The *audit* compares a price from a grid with a simulation of the contract's terms. It is needed if
the grid relies on breaks or states that were found by trial.
"""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..common import validation as check
from ..common.arrays import Array
from .contracts.terms import Strip
from .errors import Unsuitable, warn
from .estimation.refinement import USUAL_WORK, Limits, Shortfall
from .estimation.runner import Runner
from .methods.audit import audit, rests_on_trial
from .methods.auto import Candidate
from .methods.expired import Expired
from .methods.method import Method
from .methods.problem import Problem
from .methods.query import Query
from .methods.survey.survey import Survey
from .models.base import AssetModel
from .risk.solution import Solution, error_of, exercise_values

# A grid method that has a price may do this much work, about half a second, whatever its forecast.
_TRIAL_WORK = 2e8

# A grid method that needs no audit converges steadily, and its forecasts can be a few times too
# high. It stops only if it expects to need this multiple of `max_work`.
_FORECAST_MARGIN = 3.0


class Request(NamedTuple):
    """What a call of `price` asks for, whatever the contract."""

    model: AssetModel
    candidates: Sequence[Candidate]
    """In the order in which they are tried."""
    seed: int
    limits: Limits
    workers: int
    """The count of threads for what a result computes later."""

    def problem(self, strip: Strip, method: Method) -> Problem:
        """A contract's problem for one of the methods."""
        return Problem.of(self.model, strip, euler=method.steps_by_euler, seed=self.seed)


class _Attempt:
    """One method at work on the price.

    Attributes:
        patience: The next candidate joins if the best forecast is above this work.
        favour: Divides the method's forecast before that is compared with the others'.
        solution: What the method has so far, once it has been set up.
        shortfall: The error, the forecast and any limit that was hit; None once within tolerance.
        failure: Why the method gave up, if it raised.
    """

    def __init__(self, candidate: Candidate, contest: "Contest") -> None:
        self.method, self.patience, self.favour = candidate
        self.solution: Solution | None = None
        self.shortfall: Shortfall | None = None
        self.failure: Exception | None = None
        self._rounds = self._work(contest)

    def _work(self, contest: "Contest") -> Iterator[Shortfall]:
        """Survey, plan and refine, with a pause before each round."""
        request = contest.request
        survey = self.method.survey(request.problem(contest.strip, self.method))
        problem = survey.problem
        method = self.method if problem.strip.maturities[-1] else Expired()
        query, tolerance = Query((problem.frame.spot,)), contest.tolerance(method, survey)
        run = method.start(method.job(survey), query, request.workers, request.limits)
        self.solution = Solution(run, tolerance, query.points, request.workers, request.limits)
        # A price is the larger of exercising today and waiting, and the run bounds only the latter.
        price_errors = partial(error_of, exercise_values(problem, query))
        yield from run.rounds(tolerance, price_errors, contest.runner)

    def advance(self) -> None:
        """Take one more round, and record a failure after which another method may succeed."""
        try:
            self.shortfall = next(self._rounds, None)
        except self.method.failures as failure:
            self.solution, self.failure = None, failure

    @property
    def forecast(self) -> float:
        """The work that the method expects to need in all, or infinity if it cannot go on."""
        if self.solution is None or self.shortfall is None or self.shortfall.limit:
            return math.inf
        return self.shortfall.work

    @property
    def started(self) -> bool:
        return self.solution is not None and self.solution.run.started

    @property
    def needs_audit(self) -> bool:
        """Whether the price comes from a grid, and relies on something found by trial."""
        assert self.solution is not None
        return self.solution.run.method.auditable and rests_on_trial(self.solution.survey)


class Contest:
    """The attempts at one price. All take the tolerance that the first finds for ``tolerance``."""

    def __init__(
        self, request: Request, strip: Strip, tolerance: ArrayLike | None, runner: Runner
    ) -> None:
        self.request, self.strip, self.runner, self.limits = request, strip, runner, request.limits
        self._waiting, self._attempts = deque(request.candidates), list[_Attempt]()
        self._given_tolerance = tolerance
        self._tolerance: Array | None = None

    def tolerance(self, method: Method, survey: Survey) -> Array | None:
        """The error to which a method refines; None if the user fixed its paths, steps or nodes."""
        if method.fixed:
            return None
        if self._tolerance is None:
            self._tolerance = _tolerances(self._given_tolerance, survey)
        return self._tolerance

    def winner(self) -> Solution:
        """The first solution to meet the tolerance and pass its audit, or else `_best_effort`."""
        while attempt := self._next():
            attempt.advance()
            if attempt.solution and not attempt.shortfall and self._passes(attempt):
                return attempt.solution
            if attempt.shortfall and attempt.shortfall.limit == "max_work":
                break  # the most promising method has spent the budget
        return self._best_effort()

    def so_far(self) -> Solution | None:
        """The solution that is closest to the tolerance yet, if any has a price."""
        started = [attempt for attempt in self._attempts if attempt.started]
        return min(started, key=_excess).solution if started else None

    def _next(self) -> _Attempt | None:
        """The attempt that takes the next round, if any can."""
        going = [
            one for one in self._attempts if one.forecast < math.inf and not self._hopeless(one)
        ]
        best = min(going, key=lambda attempt: attempt.forecast / attempt.favour, default=None)
        if self._waiting and (best is None or best.forecast > self._attempts[-1].patience):
            self._attempts.append(_Attempt(self._waiting.popleft(), self))
            return self._attempts[-1]
        return best

    def _hopeless(self, attempt: _Attempt) -> bool:
        """Whether a grid method would take minutes over a contract that is no European."""
        assert attempt.solution is not None
        run, limit = attempt.solution.run, max(self.limits.work, USUAL_WORK)
        if not run.method.auditable or run.job.problem.terms.vanilla is not None:
            return False
        if attempt.forecast <= limit or (run.started and run.work < _TRIAL_WORK):
            return False
        return attempt.forecast > _FORECAST_MARGIN * limit or attempt.needs_audit

    def _passes(self, attempt: _Attempt) -> bool:
        """Whether no audit contradicts an attempt. One that is due is run, and kept with it."""
        solution = attempt.solution
        assert solution is not None
        if solution.audit is None and attempt.needs_audit:
            found = audit(solution.run, Query(solution.points), self.runner)
            attempt.solution = solution = solution.audited(found)
        return solution.audit is None or bool(solution.audit.agrees.all())

    def _best_effort(self) -> Solution:
        """Warn and give the closest solution, as none is good enough. Raise if there is none."""
        started = [attempt for attempt in self._attempts if attempt.started]
        if not started:
            raise self._refusal()
        for attempt in started:
            self._passes(attempt)  # a failed audit adds to the error by which they are ranked
        best = min(started, key=_excess)
        assert best.solution is not None
        if not self._passes(best):
            warn(f"{best.solution.disagreement()}{self._advice(best)}")
        elif best.shortfall and best.shortfall.limit:
            warn(f"{best.shortfall}{self._advice(best) if best.needs_audit else ''}")
        elif best.shortfall:
            warn(
                f"the error {best.shortfall.error:.2g} is above the tolerance "
                f"{best.shortfall.tolerance:.2g}: {self._too_slow(best)}"
            )
        return best.solution

    def _refusal(self) -> Exception:
        """Why no attempt has a price. `Unsuitable` only steers the contest, and never leaves it."""
        slow = [attempt for attempt in self._attempts if attempt.solution]
        if slow:
            return ValueError(self._too_slow(min(slow, key=lambda attempt: attempt.forecast)))
        first, *others = failures = [attempt.failure for attempt in self._attempts]
        assert first is not None
        kind = ValueError if isinstance(first, Unsuitable) else type(first)
        if not others:
            return first if kind is type(first) else kind(str(first))
        # Each refusal ends by naming another method, which has been tried by now.
        reasons = dict.fromkeys(str(failure).partition("; use ")[0] for failure in failures)
        return kind(f"no method can price this: {'; '.join(reasons)}")

    def _too_slow(self, attempt: _Attempt) -> str:
        return (
            f"{type(attempt.method).__name__} would need about {attempt.forecast:.1g} node-steps "
            f"for this contract, but max_work is {self.limits.work:.2g}; raise it, or ask for less"
            f"{self._advice(attempt)}"
        )

    def _advice(self, attempt: _Attempt) -> str:
        """Which other method can do the contract, if the user named one."""
        assert attempt.solution is not None
        if len(self._attempts) + len(self._waiting) > 1:
            return ""
        if attempt.solution.problem.terms.exercisable:
            return "; or use Auto, which tries both grid methods"
        return "; or use FullMonteCarlo, which runs the terms as they are written"


def _tolerances(tolerance: ArrayLike | None, survey: Survey) -> Array:
    """A flat array with a tolerance for each price. The user may also give one for each strike."""
    if tolerance is None:
        return survey.default_tolerance
    problem = survey.problem
    values, shape = check.array("tolerance", tolerance, above=0), problem.strip.shape
    strikes = problem.strip.contract.columns().get("strike", 0) if values.ndim else 0
    if values.shape not in ((), shape, np.shape(strikes)):
        raise ValueError(f"tolerance must be a number or of the shape {shape}, got {values.shape}")
    return (values + np.zeros(shape)).ravel()


def _excess(attempt: _Attempt) -> float:
    """An attempt's largest error over its tolerance."""
    solution = attempt.solution
    assert solution is not None
    error = solution.error()
    if error is None or solution.tolerance is None:
        return 0.0
    return float(np.max(error / solution.tolerance))
