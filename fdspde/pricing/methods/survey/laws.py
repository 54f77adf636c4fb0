"""The quantiles of each factor of V, from its forward equation in one dimension.

A quantile is named by its normal *score*.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from ....common.arrays import Array
from ....drivers.base import Driver
from ....evaluation.probing import regardless
from ....kernels.laws import quantiles_in_time
from ....solver.averaged.generator import dynamics
from ...models.time_dependence import is_users

#: The scores of the quantiles that are kept, and the place of the median among them.
SCORES = np.arange(-7, 7.1, 0.5)
MEDIAN = len(SCORES) // 2


def place_of(score: float) -> int:
    """Where a multiple of one half stands among the `SCORES`."""
    return MEDIAN + round(2 * score)


_PROBABILITIES = special.ndtr(SCORES)

# A factor's ladder of states has these distances from today's, in units of its size, which counts
# as at least this much. A driver that cannot be evaluated so far out gets the nearer part.
_DISTANCES, _LEAST_SIZE, _NEARER = 1e-4 * 1.3 ** np.arange(80), 0.01, 45

# Down to a floor it has these shares of today's height.
_SHARES = np.append(0, 1 / (1 + _DISTANCES[60::-1]))


class Law(NamedTuple):
    """That of one factor."""

    quantiles: Array
    """By time and score."""
    floor: float
    """Its least value, or minus infinity if it has none or goes on beneath."""
    reversion: float
    """The rate at which its drift pulls it back, today."""


def at_times(function: Callable[[float], Array], times: Sequence[float]) -> Array:
    """The results at some times, as a first axis. There is just one if it ignores the time."""
    return np.array(regardless(function) or [function(t) for t in times])


def _ladder(start: float, floor: float, distances: Array) -> tuple[Array, int]:
    """States that thin out on both sides of today's, and the place of that one."""
    if floor == -math.inf:
        up = max(abs(start), _LEAST_SIZE) * distances
        return np.concatenate([start - up[::-1], [start], start + up]), len(up)
    height = start - floor
    down = floor + height * _SHARES if height else _SHARES[:0]
    up = start + max(height, _LEAST_SIZE) * distances
    return np.concatenate([down, [start], up]), len(down)


def _law(
    driver: Driver, k: int, state: Array, times: Array, floor: float, reach: int | None = None
) -> Law:
    """That of a factor that starts from its entry of a state, with the others held at theirs."""
    ladder, today = _ladder(state.item(k), floor, _DISTANCES[:reach])
    v = state[:, None].repeat(len(ladder), axis=1)
    v[k] = ladder
    middles, inside = ((times[1:] + times[:-1]) / 2).tolist(), driver.restrict(v)
    try:
        table = at_times(partial(_row, driver, k, inside), middles)
    except (ValueError, ArithmeticError, IndexError):
        if reach:
            raise
        return _law(driver, k, state, times, floor, _NEARER)
    drift, variance = table[:, 0].copy(), (table[:, 1:] ** 2).sum(axis=1)
    rows = list(zip(drift[:, [0, today]].tolist(), variance[:, [0, today]].tolist(), strict=True))
    for (_, alpha), (_, square) in rows:
        if not math.isfinite(alpha + square):
            name = "beta" if math.isfinite(alpha) else "alpha"
            raise ValueError(f"{type(driver).__name__}.{name} gave NaN or infinity at v0")
    crossings = (math.isfinite(a[0] + b[0]) and (a[0] < 0 or b[0] > 1e-8 * b[1]) for a, b in rows)
    if floor > -math.inf and any(crossings):
        law = _law(driver, k, state, times, -math.inf, reach)
        lower = np.broadcast_to(driver.lower, len(state))[k]
        if law.quantiles[:, SCORES == -5].min() < lower and has_own_step(driver):
            raise ValueError(
                f"FullPDE cannot tell what the step of {type(driver).__name__} does where V "
                "crosses `lower`; use MixedPDE"
            )
        return law
    quantiles = quantiles_in_time(ladder, today, drift, variance, times, _PROBABILITIES)
    pull = (drift.item(today) - drift.item(today + 1)) / (ladder[today + 1] - ladder[today])
    return Law(quantiles, floor, pull if 0 < pull < math.inf else 0.0)


def has_own_step(driver: Driver) -> bool:
    """Whether a user wrote how a driver, or one of its parts, takes a step."""
    own = any(is_users(driver, name) for name in ("advance", "evolve", "restrict"))
    return own or any(map(has_own_step, getattr(driver, "drivers", ())))


def laws_of(driver: Driver, times: Array) -> list[Law]:
    """Those of a driver's factors."""
    start = np.array(driver.v0, dtype=float).reshape(-1)
    lowers = (np.zeros(len(start)) + driver.lower).tolist()
    # A factor may stay positive without saying so, and its coefficients may count on that.
    floors = [
        0.0 if lower == -math.inf and v > 0 else lower
        for lower, v in zip(lowers, start, strict=True)
    ]
    with np.errstate(all="ignore"):
        laws = [_law(driver, k, start, times, floor) for k, floor in enumerate(floors)]
        ends = np.array([law.quantiles[-1, [MEDIAN - 5, MEDIAN + 5]] for law in laws])
        # A factor that the other drives goes as far as it would with that one held high, or low.
        for k, (own, floor, _) in enumerate(laws if len(laws) > 1 else ()):
            v = ends.copy()
            v[k] = ends[k, 1]
            table = at_times(partial(_row, driver, k, driver.restrict(v)), times[1:].tolist())
            v[k] = start[k]
            for state in () if np.array_equal(table[..., 0], table[..., 1]) else v.T:
                held, reached, _ = _law(driver, k, state, times, floor)
                laws[k] = laws[k]._replace(floor=min(laws[k].floor, reached))
                np.minimum(own, held, out=own, where=SCORES < 0)
                np.maximum(own, held, out=own, where=SCORES > 0)
    return laws


def _row(driver: Driver, k: int, v: Array, t: float) -> Array:
    return dynamics(driver, t, v)[k]
