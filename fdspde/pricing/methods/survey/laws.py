"""The quantiles of each factor of V over time, from its forward equation in one dimension.

FullPDE's axes must reach quantiles far beyond those of any small simulation. A quantile is named by
its normal *score*: that of score z has the probability N(z). The equation is solved on a grid of
*states*, which are values of the factor.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from ....common.arrays import Array
from ....kernels.laws import quantiles_in_time
from ....solver.averaged.generator import dynamics
from ..frame import Frame

#: The scores of the quantiles that are kept.
SCORES = np.arange(-7, 7.1, 0.5)

#: The index of the median among them.
MEDIAN = len(SCORES) // 2

_PROBABILITIES = special.ndtr(SCORES)

# The forward equation has states at these distances from today's, in units of the factor's size.
_DISTANCES = 1e-4 * 1.3 ** np.arange(80)

# A factor's size counts as at least this much.
_LEAST_SIZE = 0.01

# A driver that cannot be evaluated at all of those distances gets only so many of them.
_NEAR_DISTANCES = 45

# Between a floor and today's state, the states have these shares of today's height.
_HEIGHTS = np.append(0, 1 / (1 + _DISTANCES[60::-1]))

# A factor's noise vanishes at its floor if its variance there is under this share of today's.
_VANISHING = 1e-8

# A factor that another one drives is also solved with that one held at plus and minus this score.
_HELD_SCORE = 2.5

# A factor crosses its lower bound often enough to matter if the quantile of this score does.
_CROSSING_SCORE = -5


def place_of(score: float) -> int:
    """Where a multiple of one half stands among the `SCORES`."""
    return MEDIAN + round(2 * score)


class Law(NamedTuple):
    """The law of one factor."""

    quantiles: Array
    """Of the shape ``(times, scores)``."""
    floor: float
    """The factor's least value, or minus infinity if it has none or goes on beneath it."""
    reversion: float
    """The rate at which its drift pulls it back, today."""


def laws_of(frame: Frame, times: Array) -> list[Law]:
    """The laws of the factors of a model's driver, at some times."""
    start = frame.v0[:, 0]
    lowers = (np.zeros(len(start)) + frame.driver.lower).tolist()
    # A factor may stay positive without saying so, and its coefficients may count on that.
    floors = [
        0.0 if low == -math.inf and v > 0 else low for low, v in zip(lowers, start, strict=True)
    ]
    with np.errstate(all="ignore"):
        laws = [_law(frame, k, start, times, floor) for k, floor in enumerate(floors)]
        if len(laws) == 1:
            return laws
        held = np.array([law.quantiles[-1] for law in laws])
        held = held[:, [place_of(-_HELD_SCORE), place_of(_HELD_SCORE)]]
        return [_widened(frame, k, law, held, times) for k, law in enumerate(laws)]


def _widened(frame: Frame, factor: int, law: Law, held: Array, times: Array) -> Law:
    """A factor's law, as wide as it would be with the other factor held low or high.

    ``held`` has those two values for each factor.
    """
    v = held.copy()
    v[factor] = held[factor, 1]
    table = _coefficients(frame, factor, v, times)
    if np.array_equal(table[..., 0], table[..., 1]):
        return law
    v[factor] = frame.v0[factor]
    quantiles, floor = law.quantiles, law.floor
    for state in v.T:
        other = _law(frame, factor, state, times, law.floor)
        extremes = np.minimum(quantiles, other.quantiles), np.maximum(quantiles, other.quantiles)
        quantiles = np.select([SCORES < 0, SCORES > 0], extremes, quantiles)
        floor = min(floor, other.floor)
    return Law(quantiles, floor, law.reversion)


def _coefficients(frame: Frame, factor: int, v: Array, times: Array) -> Array:
    """A factor's drift, then its diffusion coefficients, as ``(steps, 1 + motions, states)``.

    If the coefficients ignore the time, one step serves all.
    """
    middles = [times.item(1) / 2] if frame.facts.steady else ((times[1:] + times[:-1]) / 2).tolist()
    at = partial(dynamics, frame.driver, v=frame.driver.restrict(v))
    return np.array([at(t)[factor] for t in middles])


def _states(start: float, floor: float, distances: Array) -> tuple[Array, int]:
    """States that thin out on both sides of today's, and the index of today's among them."""
    if floor == -math.inf:
        up = max(abs(start), _LEAST_SIZE) * distances
        return np.concatenate([start - up[::-1], [start], start + up]), len(up)
    height = start - floor
    below = floor + height * _HEIGHTS if height else np.empty(0)
    above = start + max(height, _LEAST_SIZE) * distances
    return np.concatenate([below, [start], above]), len(below)


def _law(
    frame: Frame, factor: int, state: Array, times: Array, floor: float, near: bool = False
) -> Law:
    """The law of a factor that starts from its entry of a state, with any other held at its own.

    ``near`` keeps the grid close to that start. A factor that crosses ``floor`` is solved without.
    """
    distances = _DISTANCES[:_NEAR_DISTANCES] if near else _DISTANCES
    states, today = _states(state.item(factor), floor, distances)
    v = state[:, None].repeat(len(states), axis=1)
    v[factor] = states
    try:
        table = _coefficients(frame, factor, v, times)
    except (ValueError, ArithmeticError, IndexError):
        if near:
            raise
        return _law(frame, factor, state, times, floor, near=True)
    drift, variance = table[:, 0].copy(), (table[:, 1:] ** 2).sum(axis=1)

    name, crosses = type(frame.driver).__name__, False
    for step in range(len(table)):
        drift_today, variance_today = drift.item(step, today), variance.item(step, today)
        if not math.isfinite(drift_today + variance_today):
            culprit = "beta" if math.isfinite(drift_today) else "alpha"
            raise ValueError(f"{name}.{culprit} gave NaN or infinity at v0")
        push, noise = drift.item(step, 0), variance.item(step, 0)  # at the floor
        if math.isfinite(push + noise) and (push < 0 or noise > _VANISHING * variance_today):
            crosses = True
    if crosses and floor > -math.inf:
        law = _law(frame, factor, state, times, -math.inf, near)
        lower = np.broadcast_to(frame.driver.lower, len(state))[factor]
        lowest = law.quantiles[:, place_of(_CROSSING_SCORE)].min()
        if lowest < lower and not frame.facts.follows_coefficients:
            raise ValueError(
                f"FullPDE cannot tell what the step of {name} does where V crosses `lower`; use "
                "MixedPDE"
            )
        return law
    quantiles = quantiles_in_time(states, today, drift, variance, times, _PROBABILITIES)
    pull = (drift.item(today) - drift.item(today + 1)) / (states[today + 1] - states[today])
    return Law(quantiles, floor, pull if 0 < pull < math.inf else 0.0)
