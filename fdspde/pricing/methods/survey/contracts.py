"""What a problem's grids must resolve, found once for all resolutions."""

import math
from collections.abc import Sequence
from functools import cache, partial
from typing import Any

import numpy as np

from ....common.arrays import Array
from ...contracts.terms import Terms
from ...estimation.levels import Resolution
from ..grid.layers import Period
from ..grid.spot_axis import SERVED, Layout, lay_out, sample_spots, spacing_on_paths
from ..problem import Problem
from ..simulation.cash_flows import CashFlows, run_forward
from ..simulation.spot_paths import SpotStep
from .periods import Scenarios, Simulated, find_periods
from .trials import exercise_levels, window_levels

# Terms that read V are tried at its quantiles, and this many times as far out.
_BEYOND = 8


def surveyed(problem: Problem, terms: Terms, domain: float = 0) -> list[Period]:
    """A contract's dates as its terms were tried, for every grid up to a level of widening."""
    widening = max(math.ceil(domain), 1)

    def find() -> list[Period]:
        return find_periods(terms, _scenarios(problem, terms, widening), widening)

    return problem.shared.once(("surveyed", terms, widening), find)


def continuous_rows(problem: Problem, terms: Terms) -> list[int]:
    """The state variables that have an axis in some period, by their place."""
    if not terms.variables:
        return []
    return sorted({row for period in surveyed(problem, terms) for row in period.layers.axes})


def periods_at(
    problem: Problem, terms: Terms, levels: Sequence[float], domain: float
) -> list[Period]:
    """A contract's dates, with a level of refinement for each of its `continuous_rows`."""

    def build() -> list[Period]:
        by_row = np.zeros(len(terms.variables))
        by_row[continuous_rows(problem, terms)] = levels
        return [
            period._replace(
                layers=period.layers.remade(period.layers.ranges, by_row.tolist(), domain)
            )
            for period in surveyed(problem, terms, domain)
        ]

    if not len(levels):
        return surveyed(problem, terms, domain)
    return problem.shared.once(("stages", terms, *levels, domain), build)


def periods_of(problem: Problem, terms: Terms, resolution: Resolution) -> list[Period]:
    """A contract's dates at a resolution.

    Each level in ``state`` refines one axis, in turn, so that errors of two cannot cancel unseen.
    """
    count = len(continuous_rows(problem, terms))
    levels = [(resolution.state + k) // count for k in range(count)]
    return periods_at(problem, terms, levels, resolution.domain)


def window_order(problem: Problem, terms: Terms) -> float:
    """The order in time at which exercise on the steps alone approaches exercise at any time.

    Where the amount jumps or peaks, the touches between two steps are missed, as at a barrier.
    """
    return 0.5 if window_levels(terms, surveyed(problem, terms)) else 1.0


def exercise_meets_break(problem: Problem, terms: Terms) -> bool:
    """Whether the amount on exercise jumps or peaks, or a date before maturity has a level."""
    if not terms.exercisable:
        return False
    periods = surveyed(problem, terms)
    starts = [0.0, *(period.t for period in periods)]
    return any(len(period.levels) for period in periods[:-1]) or any(
        len(exercise_levels(terms, period, t))
        for start, period in zip(starts, periods, strict=False)
        for t in terms.chances(start, period.t)
    )


def layout_of(problem: Problem, spacing: float | None = None, still: bool = False) -> Layout:
    """The axes, as `lay_out` first made them. By default they suit solves along paths."""

    def build() -> Layout:
        # A book's members differ only in their last date, so the first speaks for all.
        frame, (terms, *others) = problem.frame, problem.strip.members
        periods = [] if others and terms.single else surveyed(problem, terms)
        cell = spacing or spacing_on_paths(frame.dimension, problem.pilot.driven)
        first = problem.knots[0]
        local = not (frame.lognormal or first in terms.knots)
        early = first / (terms.maturity or first) if local else 1.0
        return lay_out(frame, problem.scales, terms, periods, cell, still, early)

    return problem.shared.once("layout", build)


def _scaled(step: SpotStep, factor: float, onsets: Any) -> SpotStep:
    """A step of a walk that is scaled after the times with some indices."""
    before, after = (
        np.where(onsets < place, factor, 1.0) for place in (step.place - 1, step.place)
    )
    return step._replace(
        start=before * step.start, end=after * step.end, settled=after * step.settled
    )


def _scenarios(problem: Problem, terms: Terms, widening: int) -> Scenarios:
    frame, scales = problem.frame, problem.scales

    def v(t: float) -> Array:
        states = scales.states(t)
        far = states[:, 2:3] + _BEYOND * (states[:, [0, -1]] - states[:, 2:3])
        far = np.where(far > np.reshape(frame.driver.lower, (-1, 1)), far, states[:, [0, -1]])
        return np.hstack([far[:, :1], states, far[:, 1:]])

    def simulated(factor: float, sudden: bool = False) -> CashFlows:
        """The contract if the spot is scaled: at once, or at a step that differs by path."""
        if (key := ("states", terms, factor, sudden)) not in problem.shared:
            spot = np.array(frame.spot) * (1 if sudden else factor)
            cash_flows = CashFlows(terms, frame, scales.paths, spot, remember=True)
            onsets = np.arange(len(scales.paths)) % len(scales.walk) if sudden else -1
            run_forward([cash_flows], (_scaled(step, factor, onsets) for step in scales.walk))
            problem.shared[key] = cash_flows
        return problem.shared[key]

    def states(t: float) -> Simulated:
        far = float(np.exp(SERVED * scales.spread.max()))
        others = [simulated(far), simulated(1 / far)]
        if jumps := frame.jumps:
            down, up = jumps.reach(scales.paths.times).tolist()
            others += [simulated(math.exp(size), sudden=True) for size in (-down, up)]
        paths, own = simulated(1.0).states[t]
        spots = scales.x[scales.place(terms.dates[terms.dates.index(t) + 1]), 0, paths]
        return Simulated(own, np.log(spots), np.hstack([other.states[t][1] for other in others]))

    spots = cache(partial(sample_spots, frame, scales, terms, widening))
    return Scenarios(spots, v, frame.v0, states)
