"""Estimate a priced contract's cash flows by date, with a simulation of its terms.

This one simulation serves every method. As the audit does, it takes only the rule of exercise from
the method, and it refines its steps and paths as `FullMonteCarlo` would.

A small error in a rule hardly moves the price, but it does move the time of exercise. So the paths
are also run for a holder who is a little hasty and, in a window, for one who looks half as often.
The changes that these make count as a further error.
"""

from collections.abc import Sequence
from itertools import accumulate

import attrs
import numpy as np
from scipy.ndimage import maximum_filter1d

from ...common.arrays import Array
from ...drivers.paths import Paths
from ...grids.times import time_grid
from ..errors import warn
from ..estimation.bounds import Summary, summarise
from ..estimation.estimator import Estimator
from ..estimation.levels import Cost, Orders, Resolution, Sampler
from ..estimation.refinement import Limits, refine
from ..estimation.runner import Runner
from .audit import MonteCarloWithRules
from .method import Run
from .plan import Job
from .query import Query
from .sampling import DRIVER_WORK, STEP_WORK, MethodLevels
from .simulation.by_date import QUANTITIES, CashFlowsByDate, Holder, open_spans, row_dates
from .simulation.cash_flows import run_forward
from .simulation.exercise_rule import ExerciseRule
from .simulation.point_sampler import PointSampler, SimulationScheme
from .simulation.spot_paths import spot_steps

# The default error in a chance. Under rough volatility it takes a second or two.
_DEFAULT_TOLERANCE = 0.005

# By default the paths are then doubled while all the work stays within this, about half a second.
_UNNOTICED_WORK = 2e8

# No paths are added for sharpness alone once the noise is this share of the tolerance.
_AMPLE_NOISE_SHARE = 0.1

# Reading a continuation value off a grid takes as long as this many steps of a driver.
_DECISION_WORK = 10

# However many the rows, a block has room for this many paths, to hide Python's work on each date.
_LEAST_BLOCK_PATHS = 2048

# A block of paths holds at most this many numbers, which bounds its memory.
_MOST_BLOCK_NUMBERS = 2**22


@attrs.frozen(kw_only=True, eq=False)
class _ByDate(MonteCarloWithRules):
    """A simulation whose answers are each quantity in each row of each price, for each holder."""

    dates: Sequence[Sequence[float]]
    """The `row_dates` of each price."""
    scales: Array
    """The typical size of each answer for one holder, by quantity and row."""
    holders: Sequence[Sequence[Holder]]
    """Ways to follow the rules, each with an entry for each price. The first is exact."""

    def plan(self, job: Job) -> Orders:
        orders = super().plan(job)
        # The rule's own times fix the exercise, so a window does not lower the order.
        return orders | {"time": 1} if job.problem.terms.exercise_window else orders

    def size(self, job: Job, resolution: Resolution) -> Cost:
        cost = super().size(job, resolution)
        width = cost.width + len(self.holders) * self.scales.size
        decisions = len(self.holders) * _DECISION_WORK * sum(len(r.values) for r in self.rules)
        return cost._replace(
            width=width,
            work=cost.work + decisions * DRIVER_WORK + width,
            overhead=cost.overhead + decisions * STEP_WORK,
            block=max(cost.block, min(_LEAST_BLOCK_PATHS * width, _MOST_BLOCK_NUMBERS)),
        )

    def unseen(self, job: Job, resolution: Resolution, direction: str | None) -> Array:
        return np.tile(self.scales.ravel(), len(self.holders))

    def sampler(self, job: Job, resolution: Resolution, query: Query) -> Sampler:
        return _RowSampler(job, resolution, query, self)


class _RowSampler(PointSampler):
    """Each path's rows, for the query's one point."""

    def __init__(self, job: Job, resolution: Resolution, query: Query, method: _ByDate) -> None:
        super().__init__(job, resolution, query, 0.0, job.survey.pilot.own_motions)
        self._method = method

    def at_spots(self, paths: Paths, dW: Array, spots: Array) -> Array:
        method, (spot,) = self._method, spots
        outputs = np.zeros((len(method.holders), *method.scales.shape, len(paths)))
        rules: Sequence[ExerciseRule | None] = method.rules or [None] * len(self.members)
        flows = [
            CashFlowsByDate(terms, self.frame, paths, spot, dates, rows, rule, holder)
            for own, holders in zip(outputs, method.holders, strict=True)
            for terms, dates, rows, rule, holder in zip(
                self.members,
                method.dates,
                _by_price(own, method.dates),
                rules,
                holders,
                strict=True,
            )
        ]
        run_forward(flows, spot_steps(self.frame, paths, dW, spot, self.separates))
        return outputs.reshape(1, -1, len(paths))


class _RowLevels(MethodLevels):
    """The levels of a simulation that has no Greeks to get right beside an exercise boundary."""

    _may_be_at_exercise_boundary = False


def _by_price(rows: Array, dates: Sequence[Sequence[float]]) -> list[Array]:
    """Views of an array by quantity and row, one for each price's rows after today."""
    return np.split(rows, [*accumulate(len(own) - 1 for own in dates[:-1])], axis=1)


def simulate_rows(
    run: Run,
    point: tuple[float, ...],
    sizes: Array,
    tolerance: float | None,
    runner: Runner,
    limits: Limits,
) -> list[Array]:
    """The rows after today of each of a run's prices, if the holder does not exercise today.

    Args:
        run: The finished run.
        point: Today's spot of each asset.
        sizes: The typical size of each price's payments.
        tolerance: The error allowed in a chance. The other quantities get this share of their size.
            None takes a default, and then adds the paths that cost little.
        runner: Runs the paths.
        limits: If these stop the simulation, there is a warning.

    Returns:
        For each price, the estimates stacked on their 95% bounds, by quantity and row.
    """
    survey, members = run.job.survey, run.job.problem.strip.members
    dates = [row_dates(terms, run.job.frame) for terms in members]
    rules = run.rules() if members[0].exercisable else []
    holders = [[Holder()] * len(members)]
    if rules:  # a continuation value is about as accurate as a price at the default tolerance
        holders.append([Holder(haste=haste) for haste in survey.default_tolerance.tolist()])
    if members[0].exercise_window:
        holders.append([Holder(stride=2)] * len(members))
    maturities = [terms.maturity for terms in members]
    by_quantity = np.array([sizes, sizes, np.ones(len(members)), maturities])
    scales = np.repeat(by_quantity, [len(own) - 1 for own in dates], axis=1)
    method = _ByDate(rules=rules, dates=dates, scales=scales, holders=holders)
    job, query = _job(run, method), Query((point,))
    estimator = Estimator(_RowLevels(method, job, query, method.plan(job)))

    goal = tolerance or _DEFAULT_TOLERANCE

    def of_rule(summary: Summary) -> Array:
        by_holder = summary.value.reshape(len(holders), *scales.shape)
        return np.abs(by_holder - by_holder[0]).sum(axis=0)

    def errors_that_count(summary: Summary) -> Array:
        # More paths are of little use once their error is half of the rule's largest.
        allowed = max((of_rule(summary) / scales).max() / 2, goal)
        errors = summary.error[0] * (goal / allowed)
        errors[scales.size :] = 0.0  # those of the other holders
        return errors

    tolerances = goal * np.tile(scales.ravel(), len(holders))
    for shortfall in refine(estimator, tolerances, errors_that_count, runner, limits):
        if shortfall.limit:
            warn(f"in the cash flows, {shortfall}")
    (sample,) = estimator.samples
    while True:
        summary = summarise(estimator, estimator.readings(query), main=True)
        ample = tolerance or np.all(summary.noise <= _AMPLE_NOISE_SHARE * tolerances)
        work = estimator.work + sample.cost.work_of(sample.paths)
        if ample or work > min(_UNNOTICED_WORK, limits.work):
            break
        estimator.run({sample: 2 * sample.paths}, runner)
    shape = len(holders), len(QUANTITIES), -1
    values, errors = summary.value.reshape(shape)[0], summary.error.reshape(shape)[0]
    changes = of_rule(summary)
    if members[0].exercise_window:  # a change can vanish in one row by accident
        changes = np.hstack([maximum_filter1d(own, size=3) for own in _by_price(changes, dates)])
    parts = _by_price(values, dates), _by_price(errors + changes, dates)
    return [np.array(pair) for pair in zip(*parts, strict=True)]


def _job(run: Run, method: _ByDate) -> Job[SimulationScheme]:
    """The run's problem, on steps that hit the date of each row and each time of the rules."""
    problem, (paths, _, _) = run.job.problem, run.size
    times = [t for own in method.dates for t in own]
    times += [table.t for rule in method.rules for table in rule.values]
    knots, rate_knots = (
        tuple(time_grid(problem.horizon, 1, [*own, *times])[1:].tolist())
        for own in (problem.knots, problem.rate_knots)
    )
    # The results of a method that draws no paths do not depend on the seed.
    seed = problem.seed if paths else 0
    problem = attrs.evolve(problem, knots=knots, rate_knots=rate_knots, seed=seed)
    plan = method.lay_out(problem, run.job.survey)
    if open_spans(problem.terms):  # no step is exact for the time of a touch
        plan = attrs.evolve(plan, scheme=SimulationScheme(exact=False))
    return Job(problem, plan)
