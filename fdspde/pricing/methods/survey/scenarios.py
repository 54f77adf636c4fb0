"""The spots, states of V and simulated states on which a contract's terms are tried."""

import math
from functools import cache, partial

import numpy as np

from ....common.arrays import Array, Indices
from ...contracts.terms import Terms
from ..frame import Frame
from ..grid.spot_axis import SERVED, sample_spots
from ..simulation.cash_flows import CashFlows, run_forward
from ..simulation.spot_paths import SpotStep
from .periods import Scenarios, Simulated
from .scales import Scales

# Terms that read V are tried at its quantiles, and this many times as far out.
_BEYOND = 8


def _scaled(step: SpotStep, factor: float, onsets: Indices) -> SpotStep:
    """A step of simulated spots, which are multiplied by a factor after an index of time."""
    before = np.where(onsets < step.place - 1, factor, 1.0)
    after = np.where(onsets < step.place, factor, 1.0)
    return step._replace(
        start=before * step.start, end=after * step.end, settled=after * step.settled
    )


def scenarios_for(frame: Frame, scales: Scales, terms: Terms, widening: int) -> Scenarios:
    """The scenarios that cover every grid up to a level of widening."""

    def v(t: float) -> Array:
        states = scales.states(t)
        far = states[:, 2:3] + _BEYOND * (states[:, [0, -1]] - states[:, 2:3])
        far = np.where(far > np.reshape(frame.driver.lower, (-1, 1)), far, states[:, [0, -1]])
        return np.hstack([far[:, :1], states, far[:, 1:]])

    @cache
    def simulated(factor: float, sudden: bool = False) -> CashFlows:
        """The contract if the spot is scaled: today, or suddenly at a step that differs by path."""
        spot = np.array(frame.spot) * (1 if sudden else factor)
        cash_flows = CashFlows(terms, frame, scales.paths, spot, remember=True)
        onsets = np.arange(len(scales.paths)) % len(scales.walk) if sudden else np.array(-1)
        run_forward([cash_flows], (_scaled(step, factor, onsets) for step in scales.walk))
        return cash_flows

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
