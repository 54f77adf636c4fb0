"""Check a grid's price against a simulation of the contract's terms as they are written.

Refinement compares grids that all share what was found by trial: a contract's levels and the range
of its states. If those are wrong, every grid agrees on a wrong price. The simulation uses neither.
It takes only the rule of exercise from the grid, which can but lower its price.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from ..estimation.bounds import summarise
from ..estimation.estimator import Estimator, Summand
from ..estimation.levels import Orders
from ..estimation.runner import Runner
from .full_monte_carlo import FullMonteCarlo
from .method import Run
from .plan import Job
from .query import Query
from .sampling import MethodLevels
from .simulation.exercise_rule import ExerciseRule
from .survey.schedule import window_order
from .survey.survey import Survey

# The first look takes this share of the grid's own work, or some 20 ms if that is more.
_WORK_SHARE = 0.08
_LEAST_WORK = 1e7

# With fewer paths, the spread of a payment that jumps is too uncertain to judge by.
_LEAST_PATHS = 512

# A gap beyond the grid's bound and this share of the simulation's gets a closer look. A right price
# does so about one time in ten.
_SUSPECT = 0.75

# Each closer look has this many times the paths, and they end with about a second of work.
_GROWTH = 4
_MOST_WORK = 5e8

# The two disagree if the gap is this many times their bounds together: over four standard errors.
_ALARM = 2.0

# A gap of this many times their bounds needs no closer look to be sure.
_CERTAIN = 5.0

# A rule of exercise that is read off a grid loses up to this many default tolerances.
_RULE_LOSS = 4.0

# Fixed settings have no bound, and may err by this many default tolerances: 1% of volatility.
_FIXED_BIAS = 50.0


class Audit(NamedTuple):
    """A simulation of a contract's terms, which checks the price that a grid gave.

    It exposes a mistake that is a few times its ``error``, and no smaller one.

    Example:
        >>> audit = fd.price(model, fd.Asian(fd.Call(100), [0.25, 0.5]), seed=0).audit
        >>> audit.agrees, audit.error < 0.1
        (True, True)
    """

    price: Any
    """What the simulation gave. It leaves exercise today aside."""
    error: Any
    """A 95% bound on its error, which says how sharp the audit was."""
    agrees: Any
    """Whether the grid's price passed."""


@attrs.frozen(kw_only=True)
class _UnderRules(FullMonteCarlo):
    """Full Monte Carlo that exercises each of a book's contracts by a given rule."""

    given: Sequence[ExerciseRule]

    @property
    def _rules(self) -> Sequence[ExerciseRule]:
        return self.given

    def plan(self, job: Job) -> Orders:
        orders, terms = FullMonteCarlo.plan(self, job), job.problem.terms
        if terms.exercise_window:
            orders["time"] = min(orders["time"] or 1, window_order(job.survey.schedule(terms)))
        return orders


def rests_on_trial(survey: Survey) -> bool:
    """Whether a grid's price would depend on anything that was found by trying the terms."""
    members = [terms for terms in survey.problem.strip.members if terms.maturity]
    if not all(terms.declared for terms in members):
        return True
    if not members or members[0].vanilla is not None:
        return False
    reads_v = any(date.period.reads_v for date in survey.schedule(members[0]))
    return reads_v or bool(survey.continuous_states(members[0]))


def audit(run: Run, query: Query, runner: Runner) -> Audit:
    """Simulate what a finished run priced, until the two agree or surely differ.

    The arrays are by point and price.
    """
    survey = run.job.survey
    value, _, bound = run.answer(query)
    if run.method.fixed:
        bound = bound + _FIXED_BIAS * survey.default_tolerance
    method = _UnderRules(given=run.rules() if survey.problem.terms.exercisable else ())
    loss = _RULE_LOSS * survey.default_tolerance if method.given else 0.0
    # Under a fat tail, paths too rare to be drawn carry part of a payment that grows with the spot.
    tail = survey.exposure.holdings[:, 0] * survey.exposure.beyond_simulation
    job = method.job(survey)
    estimator = Estimator(MethodLevels(method, job, query, method.plan(job)))
    summand = Summand(estimator.hierarchy.first, halvings=2)
    affordable = max(_WORK_SHARE * run.work, _LEAST_WORK) / estimator.cost(summand).work_in_bulk
    paths = 1 << int(np.log2(max(affordable, _LEAST_PATHS)))
    while True:
        if not estimator.terms or estimator.terms[0].summand != summand:
            estimator.adopt([estimator.term(summand)])
        estimator.run({estimator.terms[0]: paths}, runner)
        found = summarise(estimator, estimator.readings(query), main=True)
        gap = np.maximum(
            (found.value - value) * (tail >= 0), (value - found.value - loss) * (tail <= 0)
        )
        suspect = gap > bound + _SUSPECT * found.error
        certain = gap > _CERTAIN * (bound + found.error)
        if not suspect.any() or _GROWTH * estimator.work > _MOST_WORK or certain.any():
            return Audit(found.value, found.error + loss, gap <= _ALARM * (bound + found.error))
        if "time" in found.biases and np.any(suspect & (found.biases["time"][1] > found.noise)):
            summand = summand._replace(resolution=summand.resolution.refined("time"))
        else:
            paths *= _GROWTH
