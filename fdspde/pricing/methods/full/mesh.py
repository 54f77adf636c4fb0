"""The nodes in the spot and in V, and the times, of one problem on each rung."""

import math
from bisect import bisect_left
from collections.abc import Collection
from itertools import pairwise
from typing import NamedTuple

import attrs
import numpy as np

from ....arrays import Array
from ....averaged.march import FREE, AveragedMarch
from ....grids import PointGrid
from ....times import RESOLUTION
from ...contracts.terms import Terms
from ...estimation.ladder import Demand, scale_of
from ..frame import Frame
from ..grid.layers import Stage, layer_counts
from ..grid.survey import layout_of, stages_at
from ..grid.walls import Corridor
from ..problem import Problem
from .factors import FactorAxis
from .sketch import Sketch

# The spacing in the spot before any cell is cut, in the coordinate of `lay_out`.
_SPACING = 0.4

# The steps up to a lone date before any is cut, and those within a window of exercise.
_STEPS = 4, 7

# On each rung the spot's axis gains this much of a level of widening.
_WIDENING = 0.5

# A continuous state is interpolated at high order, so its spacing need only shrink like this power
# of the cells'. Its error then still falls faster than theirs.
_STATE_POWER = 0.6

# A node-step here costs about this many of those that `max_work` counts, for each axis. A step
# whose coefficients or floor are evaluated anew costs so many besides.
_NODE_WORK, _STEP_WORK = 1.0, 2e4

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
        leans, data = FREE.copy(), np.full((len(self.times), 2, 1), np.nan)
        for side, (level, pay) in enumerate(zip(*corridor, strict=True)):
            if math.isclose(x[-side], level, rel_tol=1e-9):
                leans[side] = 0.0
                data[:, side, 0] = pay and pay * self.discounts(0, len(self.times) - 1)
        return AveragedMarch(self.frame, [x, *self.axes], self.times, rough, leans, data)

    def discounts(self, earlier: int, later: int) -> Array:
        """The discount factors at the times from one index to another."""
        return np.array([*map(self.frame.present, self.times[earlier : later + 1].tolist())])


class Period(NamedTuple):
    """The time between two knots."""

    end: float
    steps: int
    graded: bool
    """Whether its steps shrink towards its end, as an exercise boundary that starts there needs."""


class Meshes:
    """A problem's rungs. Those of a `varied` problem have the same nodes."""

    def __init__(self, problem: Problem) -> None:
        self.problem, sketch, terms = problem, problem.scales, problem.book.members[0]
        assert isinstance(sketch, Sketch)
        self.sketch, model = sketch, problem.model
        # Nodes that stand still spare a floor, or coefficients, from changing at every step.
        constant = sketch.steady and not any(map(callable, (model.rate, *model.yields)))
        still = bool(terms.exercise_window) or (constant and not sketch.lognormal)
        (self._axis,), still = layout_of(problem, _SPACING, still)
        self.frame = attrs.evolve(problem.frame, moving=not still)
        self._factors = problem.shared.once(
            "factors", lambda: [FactorAxis.of(sketch, k) for k in range(len(sketch.floors))]
        )
        self._periods = _periods(problem, problem.rate_knots if still else problem.knots)

    def stages(self, terms: Terms, rung: int) -> list[Stage]:
        """A contract's dates with their layers."""
        state = _STATE_POWER * math.log2(scale_of(rung) / 2)
        return stages_at(self.problem, terms, state, _WIDENING * rung)

    def mesh(self, rung: int) -> Mesh:
        """That of a rung."""
        scale, times = scale_of(rung), [self.problem.start]
        for end, steps, graded in self._periods:
            count, length = steps * scale, end - times[-1]
            times += [end - length * (k / count) ** (1 + graded) for k in range(count - 1, -1, -1)]
        grid = PointGrid(self._axis.scaled(scale, _WIDENING * rung))
        axes = [factor.nodes(scale, rung) for factor in self._factors]
        return Mesh(self.frame, grid, axes, np.array(times))

    def demand(self, rung: int, sweeps: int) -> Demand:
        """About what so many sweeps on a rung would need."""
        scale, terms = scale_of(rung), self.problem.book.members[0]
        nodes = scale * (sum(self._axis.cells) + 2 * _WIDENING * rung)
        nodes *= math.prod(factor.size(scale, rung) for factor in self._factors)
        steps, stages = scale * sum(period.steps for period in self._periods), self.stages(terms, 0)
        lines = max(len(stage.layers.lines) for stage in stages)
        growth = ((scale / 2) ** _STATE_POWER * (1 + _WIDENING * rung / 5)) ** lines
        mean, most = (growth * count for count in layer_counts(stages))
        work = steps * (_NODE_WORK * (1 + len(self._factors)) * nodes * mean * sweeps + _STEP_WORK)
        return Demand(work, 8 * nodes * (_KEPT + _KEPT_A_LAYER * most + 2 * sweeps))


def _periods(problem: Problem, knots: tuple[float, ...]) -> list[Period]:
    """A kink's error falls with the square of the steps since, so a period's go by its root."""
    terms, slack = problem.book.members[0], 4 * RESOLUTION * problem.horizon
    dates = sorted({*terms.knots, *problem.book.maturities, problem.horizon})
    kinks = sorted({*dates, *(t for t, _ in problem.model.dividends)})
    opens, closes = terms.exercise_window or (0.0, 0.0)
    periods = []
    for start, end in pairwise([0.0, *knots]):
        floored = opens < (start + end) / 2 < closes
        share = (end - start) / dates[bisect_left(dates, end - slack)]
        graded = floored and kinks[bisect_left(kinks, end - slack)] < end + slack
        periods.append(
            Period(end, math.ceil(_STEPS[floored] * math.sqrt(share) - 0.1) or 1, graded)
        )
    return periods
