"""The default scheme of a diffusion with a lower bound, from its ``alpha`` and ``beta`` alone.

A bound at which the noise vanishes is a wall: V cannot pass it, and Euler's scheme, which does,
converges slowly and irregularly. Any other bound is a floor under a process that does pass it,
and there Euler's scheme is sound.
"""

import math
from typing import Any, Protocol

import numpy as np

from ..common.arrays import Array
from ..kernels.matching import SILENT, matched_step, straddle, straddle_again

# How far inside the domain the noise is compared with that on the bound, if V starts there.
_INSIDE = 1e-3

# A measured power this near to 1 is a line with some curvature.
_CURVATURE = 0.02

# Where a coefficient is steeper than a line at the wall, its value at V says little about a step.
# Each improvement of the guess takes out 60% of its error.
_IMPROVEMENTS = 2


class Process(Protocol):
    """What the scheme needs of a driver."""

    @property
    def v0(self) -> Any: ...
    @property
    def lower(self) -> Any: ...
    def coefficients(self, t: float, v: Array) -> tuple[list[Any], list[list[Any]]]: ...
    def advance(self, t: float, dt: float, v: Array, dB: Array) -> Any: ...


def origin(lower: float) -> float:
    """The step integrals are those of ``sqrt(V - origin)``: of ``sqrt(V)``, if that is real."""
    return min(lower, 0.0)


def _tabulated(driver: Process, t: float, v: Array) -> tuple[Array, Array]:
    drift, diffusion = driver.coefficients(t, v)
    alpha, beta = np.empty(v.shape), np.empty((len(v), *v.shape))
    for p, row in enumerate(diffusion):
        alpha[p] = drift[p]
        for q, entry in enumerate(row):
            beta[p, q] = entry
    return alpha, beta


def _bounds(driver: Process) -> tuple[Array, Array]:
    """The lower bounds, and a state near ``v0`` that is clear of them."""
    start, lower = np.ravel(driver.v0), np.ravel(driver.lower)
    if len(lower) not in (1, len(start)):
        raise ValueError(f"lower has {len(lower)} entries, but v0 has {len(start)}")
    lower = lower + np.zeros(len(start))
    return lower, np.maximum(start, lower + _INSIDE)


def _power(values: Array) -> float:
    """The power of the distance with which a function leaves its value on the bound."""
    on, near, far, _ = values
    return float(np.log10((far - on) / (near - on)) / 2)


def _order_at(driver: Process, t: float) -> float:
    lower, inside = _bounds(driver)
    # Above zero, sqrt(V) and beta part ways at the wall, and their product has no derivative there.
    order: float = 2 if len(lower) == 1 and lower[0] <= SILENT * inside[0] else 1
    for k in np.flatnonzero(lower > -math.inf):
        v = np.repeat(inside[:, None], 4, axis=1)
        v[k] = lower[k] + (inside[k] - lower[k]) * np.array([0, 1e-4, 1e-2, 1])
        alpha, beta = _tabulated(driver, t, v)
        variances = (beta[k] ** 2).sum(axis=0)
        power = _power(np.nan_to_num(variances))
        if variances[0] > SILENT * variances[-1] or not power > 0:
            order = min(order, 1)
            continue
        if alpha[k, 0] < -SILENT * abs(alpha[k, -1]):
            order = min(order, 1)
        if power < 1 + _CURVATURE and _power(alpha[k]) > 0:  # V may reach the wall
            power = min(power, _power(alpha[k]))
        if power < 1 - _CURVATURE:
            order = min(order, round(1 / (2 - power), 2))
    return order


def weak_order(driver: Process) -> float:
    """The scheme's order, from the powers with which alpha and beta squared leave the wall.

    No line follows a power below 1, and the error is then of the size of the excursions that last
    one step.
    """
    try:
        with np.errstate(all="ignore"):
            return _order_at(driver, 0.0)
    except ArithmeticError:  # the steps need no coefficients at time 0
        return 1


class MatchedSteps:
    """The steps of one batch of paths. For one factor they come with step integrals.

    The law of each step's Itô integral, as `Innovations` has it, is then added to ``laws``.
    """

    def __init__(self, driver: Process, times: Array, paths: int, laws: list[Array]) -> None:
        lower, inside = _bounds(driver)
        count = len(lower)
        self._driver, self._lower, self._laws = driver, lower, laws
        steep = _order_at(driver, float(times[0] + times[-1]) / 2) < 1
        self._improvements = _IMPROVEMENTS if steep else 0
        self._states = np.empty((count, paths + count + 1))
        self._states[:, paths:] = inside[:, None]
        np.fill_diagonal(self._states[:, paths:], np.where(lower > -math.inf, lower, inside))
        self._walls, self._points = np.empty(count), np.empty((count, count, 2, paths))

    def __call__(self, t: float, dt: float, v: Array, dB: Array) -> tuple[Array, Array, Array]:
        driver, lower, walls, points = self._driver, self._lower, self._walls, self._points
        count, paths = v.shape
        inside = np.maximum(v, lower[:, None], out=self._states[:, :paths])
        alpha, beta = _tabulated(driver, t + dt / 2, self._states)
        if not straddle(dt, v, lower, alpha, beta, walls, points):
            self._laws.append(np.sqrt((inside[0] - origin(lower[0])) * dt) * [[1.0], [0.0]])
            return driver.advance(t, dt, v, dB), inside, dB[:count]
        for left in range(self._improvements, -1, -1):
            alpha, beta = _tabulated(driver, t + dt / 2, points.reshape(count, -1))
            if left:
                straddle_again(dt, v, lower, alpha, beta, walls, points)
        out, law = np.empty((3, count, paths)), np.empty((2, paths))
        matched_step(dt, v, lower, walls, points, alpha, beta, dB, origin(lower[0]), out, law)
        self._laws.append(law)
        return out[0], out[1], out[2]
