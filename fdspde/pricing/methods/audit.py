"""Check a grid's price against a simulation of the contract's terms as they are written.

Refinement compares grids that all share what was found by trial: a contract's breaks and the range
of its states. If those are wrong, every grid agrees on a wrong price. The simulation uses neither.
It takes only the exercise rule from the grid, and a poor rule can only lower its price.

The audit starts with few paths, and looks more closely only while the two prices seem to differ.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from ...common.arrays import Array, Flags
from ..estimation.bounds import Summary, summarise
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

# The first look takes this share of the grid's own work.
_FIRST_WORK_SHARE = 0.08

# The first look may always take this many node-steps, which is some 20 ms.
_LEAST_WORK = 1e7

# No closer look is taken if it would pass this many node-steps, which is about a second.
_MOST_WORK = 5e8

# With fewer paths, the spread of a payment that jumps is too uncertain to judge by.
_LEAST_PATHS = 512

# Each closer look has this many times the paths.
_PATH_GROWTH = 4

# A gap gets a closer look if it exceeds the grid's bound plus this share of the simulation's. A
# right price has such a gap about one time in ten.
_SUSPECT_SHARE = 0.75

# The audit fails if the gap is this many times the two bounds together: over four standard errors.
_FAILING_GAP = 2.0

# A gap of this many times the two bounds together needs no closer look to be sure.
_CERTAIN_GAP = 5.0

# An exercise rule that is read off a grid loses up to this many times the default ``tolerance``.
_RULE_LOSS_IN_TOLERANCES = 4.0

# Fixed settings have no bound, and may err by this many default tolerances: 1% of volatility.
_FIXED_BIAS_IN_TOLERANCES = 50.0


class Audit(NamedTuple):
    """A simulation of a contract's terms, which checks the price that a grid gave.

    An audit exposes a mistake that is a few times its ``error``, and no smaller one.

    Example:
        >>> audit = fd.price(
        ...     model, fd.Asian(fd.Call(100), [0.25, 0.5]), seed=0
        ... ).audit
        >>> audit.agrees, audit.error < 0.1
        (True, True)
    """

    # Each field is a number for a single price, and an array for several, as on a `Result`.
    price: Any
    """The simulated price, if the holder does not exercise today."""
    error: Any
    """A 95% bound on the simulated price's error, which says how sharp the audit was."""
    agrees: Any
    """Whether the grid's price passed."""


@attrs.frozen(kw_only=True)
class MonteCarloWithRules(FullMonteCarlo):
    """Full Monte Carlo that exercises by a given rule for each price."""

    rules: Sequence[ExerciseRule]

    @property
    def _rules(self) -> Sequence[ExerciseRule]:
        return self.rules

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

    The arrays in the result are by point and price.
    """
    survey = run.job.survey
    grid_price, _, grid_error = run.answer(query)
    if run.method.fixed:
        grid_error = grid_error + _FIXED_BIAS_IN_TOLERANCES * survey.default_tolerance
    rules = run.rules() if survey.problem.terms.exercisable else []
    rule_loss = _RULE_LOSS_IN_TOLERANCES * survey.default_tolerance if rules else 0.0

    method = MonteCarloWithRules(rules=rules)
    job = method.job(survey)
    estimator = Estimator(MethodLevels(method, job, query, method.plan(job)))
    summand = Summand(estimator.hierarchy.first, halvings=2)
    work = max(_FIRST_WORK_SHARE * run.work, _LEAST_WORK)
    affordable = work / estimator.cost(summand).work_in_bulk
    paths = 1 << int(np.log2(max(affordable, _LEAST_PATHS)))  # Sobol's points want a power of 2
    estimator.adopt([estimator.new_sample(summand)])
    while True:
        estimator.run({estimator.samples[0]: paths}, runner)
        simulated = summarise(estimator, estimator.readings(query), main=True)
        gap = _unexplained_gap(survey, grid_price, simulated.value, rule_loss)
        both_errors = grid_error + simulated.error
        suspect = gap > grid_error + _SUSPECT_SHARE * simulated.error
        certain = gap > _CERTAIN_GAP * both_errors
        if not suspect.any() or certain.any() or _PATH_GROWTH * estimator.work > _MOST_WORK:
            agrees = gap <= _FAILING_GAP * both_errors
            return Audit(simulated.value, simulated.error + rule_loss, agrees)
        if np.any(suspect & _needs_shorter_steps(simulated)):
            summand = summand._replace(resolution=summand.resolution.refined("time"))
            estimator.adopt([estimator.new_sample(summand)])
        else:
            paths *= _PATH_GROWTH


def _unexplained_gap(
    survey: Survey, grid_price: Array, simulated_price: Array, rule_loss: Array | float
) -> Array:
    """How far the two prices differ, beyond what the simulation is known to miss.

    The simulation may be low by the loss of its exercise rule. Under a very fat tail it also misses
    part of the spot's mean, so it is low for a payment that grows with the spot, and high for one
    that falls. A gap in that direction says nothing against the grid.
    """
    exposure = survey.exposure
    far_slope = exposure.holdings[:, 0] if exposure.beyond_simulation else 0.0
    grid_too_low = np.where(far_slope >= 0, simulated_price - grid_price, 0.0)
    grid_too_high = np.where(far_slope <= 0, grid_price - simulated_price - rule_loss, 0.0)
    return np.maximum(grid_too_low, grid_too_high)


def _needs_shorter_steps(simulated: Summary) -> Flags | bool:
    """Whether the bias of the simulation's time steps surely exceeds its sampling error."""
    if "time" not in simulated.biases:
        return False
    _, sure_bias = simulated.biases["time"]
    return sure_bias > simulated.noise
