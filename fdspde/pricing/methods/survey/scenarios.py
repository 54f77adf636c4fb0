"""The scenarios on which a contract's terms are tried: spots, values of V and simulated states.

`find_periods` learns a contract's breaks and states from these. What lies outside them goes unseen,
so they reach well beyond what is likely.
"""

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
from .scales import SHARES, Scales

# Terms that read V are tried at its quantiles, and this many times as far from the median as the
# outermost quantiles are.
_REACH_IN_V = 8


def scenarios_for(frame: Frame, scales: Scales, terms: Terms, widening: int) -> Scenarios:
    """The scenarios that cover every grid whose axes are extended by at most ``widening``."""

    @cache
    def runs() -> list[CashFlows]:
        """The contract along the sample paths, and then along paths that lie far from them."""
        far = float(np.exp(SERVED * scales.spread.max()))
        flows = [_from_scaled_spot(frame, scales, terms, factor) for factor in (1.0, far, 1 / far)]
        if frame.jumps:
            down, up = frame.jumps.reach(scales.paths.times).tolist()
            flows += [_with_jump(frame, scales, terms, math.exp(size)) for size in (-down, up)]
        return flows

    def states(t: float) -> Simulated:
        own, *others = runs()
        paths, own_states = own.states[t]
        next_date = terms.dates[terms.dates.index(t) + 1]
        log_spots = np.log(scales.x[scales.place(next_date), 0, paths])
        return Simulated(own_states, log_spots, np.hstack([run.states[t][1] for run in others]))

    spots = cache(partial(sample_spots, frame, scales, terms, widening))
    return Scenarios(spots, partial(_states_of_v, frame, scales), frame.v0, states)


def _states_of_v(frame: Frame, scales: Scales, t: float) -> Array:
    """V's quantiles on a date as columns, between a very low state and a very high one."""
    quantiles = scales.states(t)
    median, outermost = quantiles[:, [SHARES.index(0.5)]], quantiles[:, [0, -1]]
    far = median + _REACH_IN_V * (outermost - median)
    far = np.where(far > np.reshape(frame.driver.lower, (-1, 1)), far, outermost)
    return np.hstack([far[:, :1], quantiles, far[:, 1:]])


def _from_scaled_spot(frame: Frame, scales: Scales, terms: Terms, factor: float) -> CashFlows:
    """Run the contract along the sample paths, with every spot from today on times a factor."""
    flows = CashFlows(terms, frame, scales.paths, np.array(frame.spot) * factor, remember=True)
    run_forward([flows], (_scaled(step, factor, onsets=np.array(-1)) for step in scales.walk))
    return flows


def _with_jump(frame: Frame, scales: Scales, terms: Terms, factor: float) -> CashFlows:
    """Run the contract along the sample paths, each of which jumps by a factor in another step."""
    flows = CashFlows(terms, frame, scales.paths, np.array(frame.spot), remember=True)
    onsets = np.arange(len(scales.paths)) % len(scales.walk)
    run_forward([flows], (_scaled(step, factor, onsets) for step in scales.walk))
    return flows


def _scaled(step: SpotStep, factor: float, onsets: Indices) -> SpotStep:
    """A step with each path's spots multiplied by a factor, after the time of index ``onsets``."""
    at_start = np.where(onsets < step.place - 1, factor, 1.0)
    at_end = np.where(onsets < step.place, factor, 1.0)
    return step._replace(
        start=at_start * step.start, end=at_end * step.end, settled=at_end * step.settled
    )
