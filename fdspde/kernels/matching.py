"""Steps that keep a diffusion above its bound by matching moments.

Over one step the drift and the squared diffusion are taken as straight lines in V, as they are for
a square-root process. The moments are then known, and Andersen's quadratic-exponential law has
them. A "shock" is a draw of that law less its mean, over its deviation; its "spread" is the
deviation over the distance from the mean to the least value.

The work is cut into short loops over the paths, so that all but the rare branches run on vectors.
"""

import math

import numpy as np
from numpy.typing import NDArray

from .compile import inlined, kernel

Array = NDArray[np.float64]
Fades = tuple[float, float, float, float]

TINY = 1e-150
_ROUNDING = 1e-15

# Andersen's switch between his two laws, as a spread.
_SWITCH = math.sqrt(1.5)

# The least spread of the two points that give a line, and one over the greatest. Rounding and
# curvature then each spoil about 1e-10 of it.
_NARROWEST = 1e-5

# The drift is said to take V to its wall in a step whose average is this many times its end.
_FALL = 4.0

# Noise at the bound counts as none below this share of the variance inside, so that a guard such
# as sqrt(v + 1e-12) changes nothing.
SILENT = 1e-4


@inlined
def _fault(x: float) -> float:
    """0, or NaN if ``x`` is not finite. Adding it passes on what a maximum would hide."""
    return 0 * x


@inlined
def _series(x: float) -> Fades:
    """`_fades` for an ``x`` up to 1 in size, where the closed forms cancel."""
    third = 1.0
    for k in range(17, 3, -1):
        third = 1 - third * (x * (1 / k))
    third *= 1 / 6
    second = 0.5 - x * third
    return x, 1 - x * second, second, third


@inlined
def _fades(x: float) -> Fades:
    """``x``, and ``exp(-x s)`` integrated once, twice and three times from 0 to 1."""
    if x <= 1:
        return _series(x)
    first = (1 - math.exp(-x)) / x
    second = (1 - first) / x
    return x, first, second, (0.5 - second) / x


@inlined
def _moments(
    v: float, drift: float, variance: float, slope: float, dt: float, fades: Fades
) -> tuple[float, float, float, float]:
    """The mean and deviation of V after a step, its mean over the step, and how far that moves.

    ``drift`` and ``variance`` are alpha and beta squared at ``v``. ``slope`` is the latter's, and
    ``fades`` are of the speed of reversion times ``dt``.
    """
    x, first, second, third = fades
    move, base, growth = drift * dt, variance * dt, slope * drift * dt * dt
    half = first * first / 2
    deviation = math.sqrt(max(base * (first - x * half) + growth * half, 0.0))
    noise = math.sqrt(max(base + growth * second, 0.0))
    # What reversion takes from the noise went through the average: (noise - deviation) / x. With
    # that loading the long-run covariances are right however fast the reversion.
    taken = base * (second + half) + growth * (second - third - x * second * second / 2)
    return (
        v + move * first,
        deviation,
        v + move * second,
        max(taken, 0.0) / (noise + deviation + TINY),
    )


@inlined
def _loadings(spread: float) -> tuple[float, float]:
    """The weights of ``z`` and of ``z**2 - 1`` in the quadratic law's shock."""
    spread = max(min(spread, _SWITCH), -_SWITCH)
    square = spread / (2 + math.sqrt(4 - 2 * spread * spread))
    return math.sqrt(1 - 2 * square * square), square


@inlined
def _quadratic(spread: float, z: float) -> float:
    linear, square = _loadings(spread)
    return linear * z + square * (z * z - 1)


@inlined
def _exponential(spread: float, z: float) -> float:
    """A mass at the least value, and an exponential tail."""
    tail = 2 / (spread * spread + 1)
    if tail < 0.5 - 0.4 * max(z, 0.0):  # a tangent beneath the normal tail, which spares most erfcs
        return -1 / spread
    beyond = max(math.erfc(z * math.sqrt(0.5)) / 2, TINY)
    return (math.log(tail / beyond) / tail - 1) / spread if beyond < tail else -1 / spread


@inlined
def laplace_transform(spread: float, rate: float) -> tuple[float, float]:
    """The ``a`` and ``b`` with which ``exp(-rate * shock)`` has the mean ``exp(a) b``.

    The rate may be negative only if the spread is 0, where the shock is normal.
    """
    linear, square = _loadings(spread)
    fade = 1 / (1 + 2 * rate * square)
    near = 1 / max(spread, _SWITCH)
    tail = 2 * near / (1 + near * near)  # its probability, times the spread
    if spread > _SWITCH:
        return rate * near, 1 - tail * near * rate / (tail + rate + TINY)
    return rate * (square + rate * linear * linear * fade / 2), math.sqrt(fade)


@inlined
def _shocks(spreads: Array, noise: Array, unit: float, out: Array) -> None:
    """The shocks for the normals ``noise * unit``."""
    for p in range(len(out)):
        out[p] = _quadratic(spreads[p], noise[p] * unit)
    for p in range(len(out)):
        if spreads[p] > _SWITCH:
            out[p] = _exponential(spreads[p], noise[p] * unit)


@inlined
def _end(room: float, spread: float, shock: float) -> float:
    """How far above its bound V ends, if its mean is ``room`` above it."""
    left = 1 + spread * shock
    return 0.0 if left < _ROUNDING else room * left


@inlined
def _average(expected: float, loading: float, spread: float, shock: float) -> float:
    """The average of V above its bound. The cap keeps it positive, and so its mean exact."""
    return max(expected + min(loading, expected * spread) * shock, TINY)


@kernel
def square_root_steps(dt: Array, parameters: Array, dB: Array, v: Array, integrals: Array) -> None:
    """Fill ``v[1:]`` and the ``integrals``, from kappa, theta and the volatility by step.

    Those are the mean and the increment of a `Move`, and the Itô integral's deviation and spread.
    """
    paths = dB.shape[1]
    shocks, loadings = np.empty(paths), np.empty(paths)
    for i in range(len(dt)):
        h, kappa, theta, slope = dt[i], parameters[0, i], parameters[1, i], parameters[2, i] ** 2
        fades, unit = _fades(kappa * h), 1 / math.sqrt(h)
        start, end, averages, increments = v[i], v[i + 1], integrals[0, i], integrals[1, i]
        deviations, spreads = integrals[2, i], integrals[3, i]
        for p in range(paths):
            x = start[p]
            mean, deviation, expected, loading = _moments(
                x, kappa * (theta - x), slope * x, slope, h, fades
            )
            end[p], averages[p], loadings[p] = max(mean, TINY), max(expected, TINY), loading
            spreads[p] = deviation / max(mean, TINY)
        _shocks(spreads, dB[i], unit, shocks)
        for p in range(paths):
            expected, shock = averages[p], shocks[p]
            end[p] = _end(end[p], spreads[p], shock)
            averages[p] = average = _average(expected, loadings[p], spreads[p], shock)
            deviations[p] = math.sqrt(h * expected)
            increments[p] = shock * deviations[p] / math.sqrt(average)


@inlined
def _squares(row: Array, out: Array) -> None:
    """The variance that a row of beta gives."""
    for p in range(len(out)):
        out[p] = row[0, p] ** 2
    for q in range(1, len(row)):
        for p in range(len(out)):
            out[p] += row[q, p] ** 2


@inlined
def _place(k: int, means: Array, deviations: Array, wall: float, lower: float, out: Array) -> None:
    """Two points above the wall that carry each of these laws of factor ``k``."""
    for j in range(len(out)):
        down, up = out[j, 0], out[j, 1]
        for p in range(len(means)):
            deviation = max(deviations[p], _NARROWEST * abs(means[p])) if j == k else 0.0
            deviation = min(deviation, max(means[p] - wall, 0.0) / _NARROWEST)
            half = deviation / max(means[p] - wall, TINY) / 2
            skew = half + math.sqrt(1 + half * half)
            down[p] = max(means[p] - deviation / skew, lower)
            up[p] = max(means[p] + deviation * skew, lower) + _fault(means[p] + deviations[p])


@kernel
def straddle(
    dt: float, v: Array, lower: Array, alpha: Array, beta: Array, walls: Array, points: Array
) -> bool:
    """Guess the law of V in the middle of the step, as two points for each factor.

    ``alpha`` and ``beta`` are at ``v``, then at one state with each factor on its bound, and last
    at that state itself. ``walls`` receives the bounds at which the noise vanishes, and the result
    is whether there is one. ``points[:, k, 0]`` and ``points[:, k, 1]`` receive the guessed mean
    with factor ``k`` moved down and up.
    """
    count, paths = v.shape
    means, widths, found = np.empty(paths), np.empty(alpha.shape[1]), False
    for k in range(count):
        _squares(beta[k], widths)
        walls[k] = wall = -np.inf if widths[paths + k] > SILENT * widths[-1] else lower[k]
        found |= wall > -np.inf
        for p in range(paths):
            move = alpha[k, p] * dt / 2
            kept = 1 / (1 + max(-move, 0.0) / max(v[k, p] - wall, TINY))  # stop short of the wall
            move *= kept
            # The move's square keeps the points apart where the noise starts from nothing.
            means[p], widths[p] = v[k, p] + move, math.sqrt(widths[p] * dt / 2 * kept**3 + move**2)
        _place(k, means, widths, wall, lower[k], points[k])
    return found


@inlined
def _along_lines(
    dt: float,
    k: int,
    v: Array,
    lower: float,
    wall: float,
    points: Array,
    alpha: Array,
    beta: Array,
    work: Array,
) -> None:
    """`_moments` of factor ``k``, for the lines through the coefficients at its two points.

    They go to the first four rows of ``work``, and the elasticity of beta squared to the fifth.
    """
    paths = len(v)
    first, second = 2 * k * paths, (2 * k + 1) * paths
    left, right, low, high = points[0], points[1], alpha[first:second], alpha[second:]
    drifts, variances, slopes, x, elasticities = work[0], work[1], work[2], work[3], work[4]
    for p in range(paths):
        variances[p] = slopes[p] = 0.0
    for q in range(len(beta)):
        at_left, at_right = beta[q, first:second], beta[q, second:]
        for p in range(paths):
            variances[p] += at_left[p] ** 2
            slopes[p] += at_right[p] ** 2
    for p in range(paths):
        across = 1 / (right[p] - left[p]) if right[p] - left[p] > TINY else 0.0
        variance, slope = variances[p], (slopes[p] - variances[p]) * across
        # A drift that rises steeply does so only nearby, so growth is held to a factor of e.
        kappa = max((low[p] - high[p]) * across, -1 / dt)
        offset = max(v[p], lower) - left[p]  # beneath the bound, the coefficients are those on it
        room = math.sqrt((left[p] - wall) * (right[p] - wall))
        drifts[p] = low[p] - kappa * offset + _fault(high[p] + slope + right[p])
        variances[p], slopes[p], x[p] = variance + slope * offset, slope, kappa * dt
        elasticities[p] = slope * room / max(variance + slope * (room + wall - left[p]), TINY)
    once, twice, thrice = work[5], work[6], work[7]
    for p in range(paths):
        _, once[p], twice[p], thrice[p] = _series(x[p])
    for p in range(paths):
        if x[p] > 1:
            _, once[p], twice[p], thrice[p] = _fades(x[p])
    for p in range(paths):
        fades = x[p], once[p], twice[p], thrice[p]
        drifts[p], variances[p], slopes[p], x[p] = _moments(
            v[p], drifts[p], variances[p], slopes[p], dt, fades
        )


@kernel
def straddle_again(
    dt: float, v: Array, lower: Array, alpha: Array, beta: Array, walls: Array, points: Array
) -> None:
    """Improve the points of `straddle`, from the coefficients at them."""
    work = np.empty((8, v.shape[1]))
    for k in range(len(v)):
        _along_lines(dt / 2, k, v[k], lower[k], walls[k], points[k, k], alpha[k], beta[k], work)
        _place(k, work[0], work[1], walls[k], lower[k], points[k])


@inlined
def _skewed(spread: float, elasticity: float, z: float, shock: float) -> float:
    """A square root's ``shock`` with its skewness multiplied by the elasticity of beta squared."""
    if spread > _SWITCH or spread < _NARROWEST or abs(elasticity - 1) < _NARROWEST:
        return shock
    if elasticity < 1:
        # Less skewness would cross the wall, so it gives way as the spread nears a half.
        return _quadratic(spread * (1 - (1 - elasticity) * (1 - min(2 * spread, 1.0) ** 4)), z)
    # A lognormal law has the elasticity 2. Up to there the two are mixed.
    weight, wide = min(elasticity - 1, 1.0), spread * max(elasticity / 2, 1.0)
    sigma, (linear, square) = math.sqrt(math.log1p(wide * wide)), _loadings(spread)
    lognormal = math.expm1(sigma * (z - sigma / 2)) / wide
    correlation = sigma * (linear + square * sigma) / wide
    size = math.sqrt(1 - 2 * weight * (1 - weight) * (1 - correlation))
    return (shock + weight * (lognormal - shock)) / size


@inlined
def _project(row: Array, dB: Array, k: int, unit: float, lengths: Array, z: Array) -> None:
    """The standard normal along row ``k`` of beta, or that of ``dB[k]`` where the row vanishes."""
    paths = len(z)
    for p in range(paths):
        z[p] = lengths[p] = 0.0
    for q in range(len(row)):
        low, high = row[q, 2 * k * paths :], row[q, (2 * k + 1) * paths :]
        for p in range(paths):
            z[p] += (low[p] + high[p]) * dB[q, p]
            lengths[p] += (low[p] + high[p]) ** 2
    for p in range(paths):
        z[p] = unit * (z[p] / math.sqrt(lengths[p]) if lengths[p] > 0 else dB[k, p])


@kernel
def matched_step(
    dt: float,
    v: Array,
    lower: Array,
    walls: Array,
    points: Array,
    alpha: Array,
    beta: Array,
    dB: Array,
    origin: float,
    out: Array,
    law: Array,
) -> None:
    """Step with the lines through the coefficients at the points of `straddle`.

    ``out`` receives the state and, for one factor, the step integrals of ``sqrt(V - origin)``;
    ``law`` then receives the Itô integral's deviation, with the sign of beta, and its spread.
    """
    count, paths = v.shape
    work = np.empty((8, paths))
    means, deviations, averages, loadings = work[0], work[1], work[2], work[3]
    elasticities, z, spreads, shocks = work[4], work[5], work[6], work[7]
    for k in range(count):
        wall, ends = walls[k], out[0, k]
        _along_lines(dt, k, v[k], lower[k], wall, points[k, k], alpha[k], beta[k], work)
        _project(beta[k], dB, k, 1 / math.sqrt(dt), spreads, z)
        if wall == -np.inf:
            for p in range(paths):
                ends[p] = means[p] + deviations[p] * z[p]
            continue
        for p in range(paths):
            spreads[p] = deviations[p] / max(means[p] - wall, TINY)
        _shocks(spreads, z, 1.0, shocks)
        for p in range(paths):
            ends[p] = _skewed(spreads[p], elasticities[p], z[p], shocks[p])
        for p in range(paths):
            height = _end(max(means[p] - wall, TINY), spreads[p], ends[p])
            # Only a drift that points outward takes the state beneath the wall.
            ends[p] = (means[p] if means[p] <= wall else wall + height) + _fault(means[p])
        if count > 1:
            continue
        shift, above, increments = wall - origin, out[1, 0], out[2, 0]
        apart = shift > 0
        for p in range(paths):
            averages[p] = max(averages[p] - wall, TINY)
            above[p] = _average(averages[p], loadings[p], spreads[p], shocks[p])
            apart |= averages[p] > _FALL * (means[p] - wall) + TINY
        # The Itô integral is less skewed than V if its integrand does not vanish on the wall, or if
        # the drift takes V there.
        if apart:
            for p in range(paths):
                size = max(means[p] - origin, averages[p] / _FALL + shift)
                spreads[p] = deviations[p] / max(size, TINY)
            _shocks(spreads, z, 1.0, shocks)
        for p in range(paths):
            deviation = math.sqrt(dt * (averages[p] + shift))
            law[0, p] = -deviation if beta[0, 0, p] + beta[0, 0, paths + p] < 0 else deviation
            law[1, p] = spreads[p]
            increments[p] = shocks[p] * law[0, p] / math.sqrt(above[p] + shift)
            above[p] += wall
