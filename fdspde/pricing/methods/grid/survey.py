"""What a problem's grids must resolve, found once for all resolutions."""

import math
from functools import partial
from typing import Any

import numpy as np

from ....arrays import Array
from ...contracts.terms import Terms
from ...estimation.levels import Resolution
from ..ledger import Ledger, run_forward
from ..memo import Memo
from ..problem import Problem
from ..spot_paths import SpotStep
from .layers import Scenarios, Stage, find_stages
from .layout import SERVED, Layout, lay_out, sample_spots, spacing_on_paths

# The spots on which terms are tried. A feature narrower than a few of them is missed, so there are
# many, but fewer where each is tried in many layers.
_SAMPLES = 2049, 513

# Terms that read V are tried at its quantiles, and this many times as far out.
_BEYOND = 8


def stages_of(problem: Problem, terms: Terms, resolution: Resolution) -> list[Stage]:
    """A contract's dates with their layers. Only a continuous state makes them differ by level."""
    return stages_at(problem, terms, resolution.state, resolution.domain)


def stages_at(problem: Problem, terms: Terms, state: float, domain: float) -> list[Stage]:
    """The same at levels that need not be whole."""
    shared, widening = problem.shared, max(math.ceil(domain), 1)
    first = shared.get(("stages", terms, widening))
    if first is not None and not any(stage.layers.lines for stage in first):
        return first
    if (key := ("stages", terms, state, domain)) not in shared:
        scenarios = _scenarios(problem, terms, widening)
        shared[key] = find_stages(terms, scenarios, state, domain, first or ())
        shared.setdefault(("stages", terms, widening), shared[key])
    return shared[key]


def layout_of(problem: Problem, spacing: float | None = None, still: bool = False) -> Layout:
    """The axes, as `lay_out` first made them. By default they suit solves along paths."""

    def build() -> Layout:
        # A book's members differ only in their last date, so the first speaks for all.
        frame, (terms, *others) = problem.frame, problem.book.members
        stages = [] if others and terms.single else stages_of(problem, terms, Resolution())
        cell = spacing or spacing_on_paths(frame.dimension, problem.pilot.driven)
        first = problem.knots[0]
        local = not (frame.lognormal or first in terms.knots)
        early = first / (terms.maturity or first) if local else 1.0
        return lay_out(frame, problem.scales, terms, stages, cell, still, early)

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
        return np.hstack(
            [states, np.where(far > np.reshape(frame.driver.lower, (-1, 1)), far, states[:, :2])]
        )

    def simulated(factor: float, sudden: bool = False) -> dict[float, Array]:
        """The states if the spot is scaled: from the start, or from a step that differs by path."""
        if (key := ("states", terms, factor, sudden)) not in problem.shared:
            spot = np.array(frame.spot) * (1 if sudden else factor)
            ledger = Ledger(terms, frame, scales.paths, spot, remember=True)
            onsets = np.arange(len(scales.paths)) % len(scales.walk) if sudden else -1
            run_forward([ledger], (_scaled(step, factor, onsets) for step in scales.walk))
            problem.shared[key] = ledger.states
        return problem.shared[key]

    def states(t: float) -> tuple[Array, Array]:
        far = float(np.exp(SERVED * scales.spread.max()))
        others = [simulated(far)[t], simulated(1 / far)[t]]
        if jumps := frame.jumps:
            down, up = jumps.reach(scales.paths.times).tolist()
            others += [simulated(math.exp(size), sudden=True)[t] for size in (-down, up)]
        return simulated(1.0)[t], np.hstack(others)

    count = _SAMPLES[not all(terms.flags) and len(terms.dates) > 2]
    sample = partial(sample_spots, frame, scales, terms, widening, count)
    return Scenarios(partial(Memo().once, "spots", sample), v, states)
