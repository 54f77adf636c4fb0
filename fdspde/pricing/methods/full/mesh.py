"""The nodes in the spot and in V, and the times, of one problem on each rung."""

import math
from bisect import bisect_left
from collections.abc import Collection
from itertools import pairwise
from typing import NamedTuple

import attrs
import numpy as np

from ....common.arrays import Array
from ....grids.base import PointGrid
from ....grids.times import RESOLUTION
from ....jumps import flow
from ....solver.averaged.march import FREE, AveragedMarch
from ...contracts.terms import Terms
from ...estimation.ladder import Demand, scale_of
from ..frame import Frame
from ..grid.barriers import Corridor
from ..grid.factor_axis import FactorAxis
from ..grid.layers import Period, layer_counts, transfer_work
from ..problem import Problem
from ..survey.contracts import continuous_rows, layout_of, periods_at, surveyed
from ..survey.quantiles import QuantileScales

# Before any cell is cut: the spacing in the spot, in the coordinate of `lay_out`; and the steps up
# to the first date. The second of each is for a contract with more dates, whose kinks have less
# time to spread, and the third for one with a window of exercise.
_SPACING = 0.4, 0.3, 0.35
_STEPS = 4, 3, 7

# The spacing is this much wider beside two factors, whose own is too.
_BESIDE_TWO = 1.25

# Where V reverts more often than this before a date, the steps grow with the root of that count, up
# to the root of the second. Longer ones leave an error that is not yet of second order.
_REVERSIONS, _MOST_SHARE = 8, 6

# On each rung the spot's axis gains this much of a level of widening.
_WIDENING = 0.5

# The level of a lone continuous state on the first rung. On a coarser one its error is far from
# regular where a last fixing leaves a kink. Two such states cannot afford it.
_FIRST_STATE = 0.75

# A state whose axis has shrunk to less than this share is tied to the spot by a recent fixing.
_TIED = 0.8

# The variance can be low if, two deviations down, it is under this share of that two deviations up.
_LOW_VARIANCE = 0.1

# A node-step here costs about this many of those that `max_work` counts, for each axis. A step
# whose coefficients or floor are evaluated anew costs so many besides.
_NODE_WORK, _STEP_WORK = 1.0, 2e4

# Terms that read V are evaluated at up to this many points for each node, along each factor.
_POINTS_IN_V = 3

# Python spends about this many on each date of each contract.
_DATE_WORK = 1e5

# The numbers that the kernel keeps for a node, and those that a layer needs for one.
_KEPT, _KEPT_A_LAYER = 32, 8


class Mesh(NamedTuple):
    """One rung."""

    frame: Frame
    grid: PointGrid
    axes: list[Array]
    """The nodes in each factor."""
    times: Array

    def march(self, corridor: Corridor, rough: Collection[int]) -> AveragedMarch | None:
        """The steps between a corridor's levels, if the spot can be there."""
        x = self.grid.axes[0][corridor.nodes(self.grid)]
        if len(x) < 4:
            return None
        leans = FREE.copy()
        for side, level in enumerate(corridor.levels):
            if math.isclose(x[-side], level, rel_tol=1e-9):
                leans[side] = 0.0
        still = not self.frame.moving
        return AveragedMarch(self.frame, [x, *self.axes], self.times, rough, leans, carries=still)

    def discounts(self, earlier: int, later: int) -> Array:
        """The discount factors at the times from one index to another."""
        return np.array([*map(self.frame.present, self.times[earlier : later + 1].tolist())])


class _Span(NamedTuple):
    """The time between two knots."""

    end: float
    steps: int
    graded: bool
    """Whether it ends at a kink. Its steps then shrink towards that, as the values move fastest."""
    floored: bool
    """Whether an exercise boundary moves in it."""

    def times(self, start: float, scale: int) -> list[float]:
        """Those after its start, with each step cut in ``scale``.

        The parts of a step are equal, and so share a factorisation, unless a boundary starts there.
        """
        shares = [k / (self.steps * scale) for k in range(self.steps * scale - 1, -1, -1)]
        if self.graded:
            width = 0.0 if self.floored else 1 / self.steps
            bends = (k % scale / scale for k in range(len(shares) - 1, -1, -1))
            shares = [s * s + b * (1 - b) * width**2 for s, b in zip(shares, bends, strict=True)]
        return [self.end - (self.end - start) * share for share in shares]


class Meshes:
    """A problem's rungs. Those of a `varied` problem have the same nodes.

    Attributes:
        regular: Whether the errors fall at order 2 from the first rungs on. They do not if a
            payment turns on the move since a recent fixing and the variance can be low, since its
            kink is then read before it has spread over a cell.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, sketch, terms = problem, problem.scales, problem.strip.members[0]
        assert isinstance(sketch, QuantileScales)
        self.sketch, model = sketch, problem.model
        kind = 2 if terms.exercise_window else len({*terms.dates, *terms.exercise_dates} - {0}) > 1
        # Nodes that stand still spare a floor, or coefficients, from changing at every step.
        constant = sketch.steady and not any(map(callable, (model.rate, *model.yields)))
        still = bool(terms.exercise_window) or (constant and not sketch.lognormal)
        spacing = _SPACING[kind] * (_BESIDE_TWO if len(sketch.laws) > 1 else 1)
        (self._axis,), still = layout_of(problem, spacing, still)
        self.frame = attrs.evolve(problem.frame, moving=not still)
        self._factors = problem.shared.once(
            "factors", lambda: [FactorAxis.of(sketch, k) for k in range(len(sketch.laws))]
        )
        reversion = max(law.reversion for law in sketch.laws)
        knots = problem.rate_knots if still else problem.knots
        periods = surveyed(problem, terms) if terms.variables else []
        tied = {
            period.t
            for period in periods
            if period.layers.shrinkage < _TIED and not period.declared
        }
        self._spans = _spans(problem, knots, kind, reversion, tied)
        low, *_, high = np.sort(sketch.variances[-1])[1:-1]
        self.regular = not tied or low > _LOW_VARIANCE * high

    def periods(self, terms: Terms, rung: int) -> list[Period]:
        """A contract's dates with their layers."""
        count = len(continuous_rows(self.problem, terms))
        state = math.log2(scale_of(rung) / 2) + _FIRST_STATE * (count == 1)
        return periods_at(self.problem, terms, [state] * count, _WIDENING * rung)

    def mesh(self, rung: int) -> Mesh:
        """That of a rung."""
        scale, times = scale_of(rung), [self.problem.start]
        for span in self._spans:
            times += span.times(times[-1], scale)
        grid = PointGrid(self._axis.scaled(scale, _WIDENING * rung))
        axes = [factor.nodes(scale, rung) for factor in self._factors]
        return Mesh(self.frame, grid, axes, np.array(times))

    def demand(self, rung: int, sweeps: int) -> Demand:
        """About what so many sweeps on a rung would need."""
        scale, terms = scale_of(rung), self.problem.strip.members[0]
        spots = scale * (sum(self._axis.cells) + 2 * _WIDENING * rung)
        nodes = spots * math.prod(factor.size(scale, rung) for factor in self._factors)
        steps = scale * sum(span.steps for span in self._spans)
        periods = self.periods(terms, rung)
        (mean, most), (each, once) = layer_counts(periods), transfer_work(periods, spots)
        work = steps * (_NODE_WORK * (1 + len(self._factors)) * nodes * mean * sweeps + _STEP_WORK)
        dates = len(periods) + len(terms.exercise_dates)
        reads_v = any(period.reads_v for period in periods) * len(self._factors)
        work += sweeps * (each * _POINTS_IN_V**reads_v * nodes / spots + once + dates * _DATE_WORK)
        memory = 8 * nodes * (_KEPT + _KEPT_A_LAYER * most + 2 * sweeps)
        if self.frame.jumps:
            work += steps * flow.WORK * spots * nodes * mean * sweeps
            memory += flow.memory(spots)
        return Demand(work, memory)


def _spans(
    problem: Problem, knots: tuple[float, ...], kind: int, reversion: float, tied: set[float]
) -> list[_Span]:
    """A kink's error falls with the square of the steps since, so a period's go by its root.

    The kinks of the ``tied`` dates are read on the date before, as if that were today.
    """
    terms, slack = problem.strip.members[0], 4 * RESOLUTION * problem.horizon
    dates = sorted({*terms.knots, *problem.strip.maturities, problem.horizon})
    kinks = sorted({*dates, *(t for t, _ in problem.model.dividends if terms.exercise_window)})
    opens, closes = terms.exercise_window or (0.0, 0.0)
    spans = []
    for start, end in pairwise([0.0, *knots]):
        floored = opens < (start + end) / 2 < closes
        place = bisect_left(dates, end - slack)
        span = dates[place] - (dates[place - 1] if place and dates[place] in tied else 0)
        share = (end - start) / span * min(max(reversion * span / _REVERSIONS, 1), _MOST_SHARE)
        graded = kinks[bisect_left(kinks, end - slack)] < end + slack
        steps = math.ceil(_STEPS[2 if floored else min(kind, 1)] * math.sqrt(share) - 0.2)
        spans.append(_Span(end, max(steps, 1), graded, floored))
    return spans
