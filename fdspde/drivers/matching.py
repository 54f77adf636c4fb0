"""The default scheme of ``dV = alpha dt + beta dB`` with a lower bound, for any alpha and beta.

Where the noise vanishes on the bound, V cannot pass it. Euler's scheme does pass it, and converges
slowly and irregularly. So each step takes alpha and beta squared as straight lines in V, through
two points around V's likely value at the step's middle. The lines give V's next mean and variance,
and V is drawn from the law with those moments in Andersen's quadratic-exponential (QE) scheme.
Where the noise does not vanish, the process does pass the bound, and Euler's scheme is sound.
"""

import math
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from ..common.arrays import Array, Values
from ..kernels.matching import NEGLIGIBLE_NOISE_SHARE, matched_step, straddle, straddle_again

# How far inside the domain the noise is compared with that on the bound, if V starts there.
_INSIDE = 1e-3

# A measured power (see `_power`) this near to 1 is taken for a line with some curvature.
_CURVATURE = 0.02

# Where a coefficient is steeper than a line at the bound, its value at V says little about a step.
# The two points are then chosen anew so many times. Each time takes out 60% of their error.
_IMPROVEMENTS = 2

# The coefficients are read at these shares of the way from the bound to V. The middle two are two
# decades apart, and show the power with which a coefficient leaves the bound.
_DISTANCES = np.array([0, 1e-4, 1e-2, 1])


class Process(Protocol):
    """What the scheme needs of a driver."""

    @property
    def v0(self) -> ArrayLike: ...
    @property
    def lower(self) -> ArrayLike: ...
    def coefficients(self, t: float, v: Array) -> tuple[list[Values], list[list[Values]]]: ...
    def advance(self, t: float, dt: float, v: Array, dB: Array) -> Values: ...


def origin(lower: float) -> float:
    """The shift in `Driver.scale`, which is ``sqrt(V - origin)``: 0, unless V may be negative."""
    return min(lower, 0.0)


def _tabulated(driver: Process, t: float, v: Array) -> tuple[Array, Array]:
    """Alpha of shape ``(D, paths)`` and beta of shape ``(D, D, paths)``, for D factors."""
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
    """The ``p`` in ``f(bound + d) - f(bound) ~ d**p``, from ``f`` at the `_DISTANCES`."""
    on, near, far, _ = values
    return float(np.log10((far - on) / (near - on)) / 2)


def _order_at(driver: Process, t: float) -> float:
    """The scheme's order for the coefficients at one time."""
    lower, inside = _bounds(driver)
    # Above zero, sqrt(V) and beta part ways at the bound, where their product has no derivative.
    order: float = 2 if len(lower) == 1 and lower[0] <= NEGLIGIBLE_NOISE_SHARE * inside[0] else 1
    for k in np.flatnonzero(lower > -math.inf):
        v = np.repeat(inside[:, None], 4, axis=1)
        v[k] = lower[k] + (inside[k] - lower[k]) * _DISTANCES
        alpha, beta = _tabulated(driver, t, v)
        variances = (beta[k] ** 2).sum(axis=0)
        power = _power(np.nan_to_num(variances))
        noisy_on_bound = variances[0] > NEGLIGIBLE_NOISE_SHARE * variances[-1] or not power > 0
        if noisy_on_bound:
            order = min(order, 1)
            continue
        drifts_through_bound = alpha[k, 0] < -NEGLIGIBLE_NOISE_SHARE * abs(alpha[k, -1])
        if drifts_through_bound:
            order = min(order, 1)
        if power < 1 + _CURVATURE and _power(alpha[k]) > 0:  # V may reach the bound
            power = min(power, _power(alpha[k]))
        if power < 1 - _CURVATURE:
            order = min(order, round(1 / (2 - power), 2))
    return order


def weak_order(driver: Process) -> float:
    """The scheme's order, from the powers with which alpha and beta squared leave the bound.

    No straight line follows a power ``p < 1``. The error is then of the size of V's excursions from
    the bound that last one step, which is ``dt**(1 / (2 - p))``.
    """
    try:
        with np.errstate(all="ignore"):
            return _order_at(driver, 0.0)
    except ArithmeticError:  # the steps need no coefficients at time 0
        return 1


class MatchedSteps:
    """The steps of one batch of paths.

    For one factor a step also gives the integrals of ``V - origin`` in dt and of its root in dB.
    ``laws`` receives the deviation and the spread of the latter, as `Innovations.laws` has them.
    """

    def __init__(self, driver: Process, times: Array, paths: int, laws: list[Array]) -> None:
        lower, inside = _bounds(driver)
        count = len(lower)
        self._driver, self._lower, self._laws = driver, lower, laws
        steep = _order_at(driver, float(times[0] + times[-1]) / 2) < 1
        self._improvements = _IMPROVEMENTS if steep else 0
        # After the paths come one state on each factor's bound and one that is clear of all, so
        # that one call of the coefficients also tells on which bounds the noise vanishes.
        self._states = np.empty((count, paths + count + 1))
        self._states[:, paths:] = inside[:, None]
        np.fill_diagonal(self._states[:, paths:], np.where(lower > -math.inf, lower, inside))
        # `straddle` fills in the bounds that V cannot pass, and two states around each path's.
        self._impassable = np.empty(count)
        self._points = np.empty((count, count, 2, paths))

    def __call__(self, t: float, dt: float, v: Array, dB: Array) -> tuple[Array, Array, Array]:
        """The fields of a `Move`: V at the step's end, and the mean and increment of the step."""
        driver, lower = self._driver, self._lower
        impassable, points = self._impassable, self._points
        count, paths = v.shape
        inside = np.maximum(v, lower[:, None], out=self._states[:, :paths])
        alpha, beta = _tabulated(driver, t + dt / 2, self._states)
        if not straddle(dt, v, lower, alpha, beta, impassable, points):
            # V can pass every bound, so this is Euler's step, whose shock is normal.
            deviation = np.sqrt((inside[0] - origin(lower[0])) * dt)
            self._laws.append(np.array([deviation, np.zeros(paths)]))
            return driver.advance(t, dt, v, dB), inside, dB[:count]
        alpha, beta = _tabulated(driver, t + dt / 2, points.reshape(count, -1))
        for _ in range(self._improvements):
            straddle_again(dt, v, lower, alpha, beta, impassable, points)
            alpha, beta = _tabulated(driver, t + dt / 2, points.reshape(count, -1))
        out, law = np.empty((3, count, paths)), np.empty((2, paths))
        matched_step(dt, v, lower, impassable, points, alpha, beta, dB, origin(lower[0]), out, law)
        self._laws.append(law)
        return out[0], out[1], out[2]
