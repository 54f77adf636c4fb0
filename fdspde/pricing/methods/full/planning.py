"""FullPDE's plan: the axes in the spot and in V and the time steps, and what a level costs.

Each level cuts every cell and every step into more parts, and widens every axis a little.
"""

import math
from bisect import bisect_left
from itertools import pairwise
from typing import NamedTuple

from ....common.arrays import Array
from ....grids.times import SAME_DATE, Span, TimeGrid
from ....jumps import flow
from ...estimation.grid_sequence import Demand, parts_at
from ..basket.contract import require_grid_fits
from ..grid.factor_axis import FactorAxis
from ..grid.layer_costs import LayerCosts
from ..grid.spot_axis import WIDENING_LENGTH, SpotAxes
from ..grid.spot_layout import lay_out_spots
from ..plan import GridLevel, Job, Plan
from ..problem import Problem
from ..survey.quantiles import QuantileScales
from ..survey.survey import Survey


class _Coarsest(NamedTuple):
    """The grid for one kind of contract, before any cell or step is cut."""

    spacing: float
    """The cell's length, in the coordinate in which the spot's nodes are even."""
    steps: int
    """The count of time steps up to the first date."""


_ONE_DATE = _Coarsest(spacing=0.4, steps=4)

# The kinks of a contract with several dates have less time to spread, and need finer cells.
_SEVERAL_DATES = _Coarsest(spacing=0.3, steps=3)

# An exercise boundary that moves needs more steps.
_EXERCISE_WINDOW = _Coarsest(spacing=0.35, steps=7)

# Several assets multiply their nodes, and so start coarser.
_BASKET = _Coarsest(spacing=0.6, steps=2)

# For the same reason their axes are widened by only this many cells for each unit of widening.
_BASKET_WIDENING_CELLS = 0.25

# The spacing in the spot is this much wider beside two factors, whose own spacing is too.
_BESIDE_TWO_FACTORS = 1.25

# Where V reverts more often than this before a date, the steps grow with the root of that count.
# Longer steps leave an error that is not yet of second order.
_REVERSIONS = 8

# The steps grow for that reason by at most the root of this factor.
_MOST_REVERSION_FACTOR = 6

# Each level adds this much to `GridLevel.widening`, which extends the axes.
_WIDENING = 0.5

# A lone continuous state starts this many halvings finer. On a coarser axis its error is far from
# regular where a last fixing leaves a kink. Two such states cannot afford it.
_LONE_STATE_HALVINGS = 0.75

# A continuous state is *tied* to the spot, as a recent fixing is, if the spot explains so much of
# it that its axis has less than this share of the usual spacing.
_TIED = 0.8

# The variance can be low if, two deviations down, it is under this share of that two deviations up.
_LOW_VARIANCE = 0.1

# Python's work on a step whose coefficients or exercise payment are evaluated anew, in node-steps.
_STEP_WORK = 2e4

# On several assets, the work of a step for each node and asset.
_ASSET_STEP_WORK = 1.5

# Python's work on each date of each contract, in node-steps.
_DATE_WORK = 1e5

# Terms that read V are evaluated at up to this many points for each node, along each factor.
_POINTS_IN_V = 3

# The floats that the kernel keeps for each node.
_NUMBERS_A_NODE = 32

# The floats that each layer needs for a node.
_NUMBERS_A_LAYER = 8


class FactorGrid(NamedTuple):
    """FullPDE's part of a `Plan`."""

    axes: list[FactorAxis]
    regular: bool
    """Whether the errors fall at order 2 from the first levels on. They do not if a payment turns
    on the move since a recent fixing and the variance can be low, since the payment's kink is then
    read before it has spread over a cell."""


FullJob = Job[FactorGrid]


def lay_out(problem: Problem, survey: Survey) -> Plan[FactorGrid]:
    """FullPDE's plan for a problem."""
    if problem.frame.dimension > 1:
        return _lay_out_basket(problem, survey)
    scales, terms, model = survey.scales, problem.terms, problem.model
    assert isinstance(scales, QuantileScales)
    facts = problem.frame.facts
    several = len({*terms.dates, *terms.exercise_dates} - {0}) > 1
    coarsest = (
        _EXERCISE_WINDOW if terms.exercise_window else _SEVERAL_DATES if several else _ONE_DATE
    )
    spacing = coarsest.spacing * (_BESIDE_TWO_FACTORS if len(scales.laws) > 1 else 1)
    # On nodes at fixed spots, the exercise payment and the coefficients need not change each step.
    constant = facts.steady and not any(map(callable, (model.rate, *model.yields)))
    still = bool(terms.exercise_window) or (constant and not facts.lognormal)
    moving, axes = lay_out_spots(problem, scales, survey.dates_to_resolve, spacing, still)
    spots = SpotAxes(moving, axes, widening_cells=WIDENING_LENGTH / spacing)

    periods = [date.period for date in survey.schedule(terms)] if terms.variables else []
    tied = {p.t for p in periods if p.layers.shrinkage < _TIED and not p.declared}
    # The last step's variance with V two deviations down, and two up.
    low, *_, high = sorted(scales.variances[-1].tolist())[1:-1]
    factors = [
        FactorAxis.of(law, passive, len(scales.laws))
        for law, passive in zip(scales.laws, scales.passive, strict=True)
    ]
    steps = (_ONE_DATE if coarsest is _ONE_DATE else _SEVERAL_DATES).steps
    reversion = max(law.reversion for law in scales.laws)
    times = _time_grid(problem, spots.moving, steps, reversion, tied)
    regular = not tied or low > _LOW_VARIANCE * high
    return Plan(survey, times, spots, FactorGrid(factors, regular))


def _lay_out_basket(problem: Problem, survey: Survey) -> Plan[FactorGrid]:
    """The plan for several assets, which has no axes in V."""
    require_grid_fits("FullPDE", survey)
    dates, terms = survey.dates_to_resolve, problem.terms
    _, axes = lay_out_spots(problem, survey.scales, dates, _BASKET.spacing, still=True)
    spots = SpotAxes(moving=False, axes=axes, widening_cells=_BASKET_WIDENING_CELLS)
    times = _time_grid(problem, False, _BASKET.steps, reversion=0.0, tied=set())
    # Gauss points misplace a jump that they do not know of, by an error without an order.
    regular = terms.declared or terms.performance is not None
    return Plan(survey, times, spots, FactorGrid([], regular))


def _time_grid(
    problem: Problem, moving: bool, steps: int, reversion: float, tied: set[float]
) -> TimeGrid:
    """Steps between the knots, which shrink towards each kink, where the values move fastest.

    A kink's error falls with the square of the steps since, so a period's count of steps goes with
    the root of its length. The kinks of ``tied`` dates are read on the date before, which therefore
    counts as today for them. ``reversion`` is V's fastest rate of mean reversion.
    """
    terms, slack = problem.terms, SAME_DATE * problem.horizon
    dates = sorted({*terms.knots, *problem.strip.maturities, problem.horizon})
    kinks = sorted({*dates, *(t for t, _ in problem.frame.dividends if terms.exercise_window)})
    opens, closes = terms.exercise_window or (0.0, 0.0)
    spans = []
    for start, end in pairwise([0.0, *(problem.knots if moving else problem.rate_knots)]):
        in_window = opens < (start + end) / 2 < closes
        upcoming = bisect_left(dates, end - slack)
        read_on = dates[upcoming - 1] if upcoming and dates[upcoming] in tied else 0
        age = dates[upcoming] - read_on  # how long that date's kink spreads before it is read
        stiffness = min(max(reversion * age / _REVERSIONS, 1), _MOST_REVERSION_FACTOR)
        share = math.sqrt((end - start) / age * stiffness)
        count = max(math.ceil((_EXERCISE_WINDOW.steps if in_window else steps) * share - 0.2), 1)
        if kinks[bisect_left(kinks, end - slack)] >= end + slack:  # no kink at this knot
            spans.append(Span(end, count))
        elif in_window:
            spans.append(Span(end, count, power=-2))
        else:  # a span for each step, since its equal parts share one factorisation
            spans += [Span(end - (end - start) * (k / count) ** 2) for k in reversed(range(count))]
    return TimeGrid(0.0, spans)


def grid_level(job: FullJob, level: int) -> GridLevel:
    """How far the spot's axis and the states' axes are refined at a level."""
    count = len(job.survey.continuous_states(job.problem.terms))
    halvings = math.log2(parts_at(level) / 2) + (_LONE_STATE_HALVINGS if count == 1 else 0)
    return GridLevel(parts_at(level), _WIDENING * level, (halvings,) * count)


def factor_nodes(job: FullJob, level: int) -> list[Array]:
    """The nodes in each factor of V at a level."""
    return [axis.nodes(parts_at(level), level) for axis in job.plan.scheme.axes]


def demand(job: FullJob, level: int, sweeps: int) -> Demand:
    """About what so many sweeps at a level would need."""
    terms, factors = job.problem.strip.members[-1], job.plan.scheme.axes
    parts, widening, states = grid_level(job, level)
    spots, steps = job.plan.spots.size(parts, widening), parts * job.plan.times.steps
    nodes_in_v = math.prod(axis.size(parts, level) for axis in factors)
    dates = job.survey.schedule(terms, states, widening)
    layers = LayerCosts.of(dates, spots)

    values = spots * nodes_in_v * layers.mean * sweeps
    assets = job.frame.dimension
    node_work = 1 + len(factors) if assets == 1 else _ASSET_STEP_WORK * assets
    work = steps * (node_work * values + assets * _STEP_WORK)
    points = _POINTS_IN_V ** len(factors) if any(date.period.reads_v for date in dates) else 1
    python = (len(dates) + len(terms.exercise_dates)) * _DATE_WORK
    work += sweeps * (layers.each_column * points * nodes_in_v + layers.once + python)
    numbers = _NUMBERS_A_NODE + _NUMBERS_A_LAYER * layers.most + 2 * sweeps
    memory = 8.0 * spots * nodes_in_v * numbers
    if job.frame.jumps:
        work += steps * flow.WORK * spots * values
        memory += flow.memory(spots)
    return Demand(work, memory)
