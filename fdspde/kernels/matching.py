"""Steps that keep ``dV = alpha dt + beta dB`` above its lower bound, by matching two moments.

Over one step, the drift alpha and the squared diffusion beta**2 are taken as straight lines in V,
as they are for a square-root process. The mean and the variance of V after the step then have
closed forms. V is drawn from the law with those moments in Andersen's quadratic-exponential (QE)
scheme: a shifted square of a normal, or near the bound an atom there with an exponential tail.

`square_root_steps` does this for a square-root process. For any other, `drivers.matching` calls
`straddle` to choose two points for each factor, evaluates the user's coefficients at them, and
calls `matched_step`, which steps with the lines through those values.

The terms used here are:

* *shock*: a draw of the QE law, less its mean, over its standard deviation.
* *spread*: the standard deviation over the distance from the mean to the least value. Andersen's
  psi is its square.
* *natural bound*: a lower bound at which the noise vanishes, so that V cannot diffuse past it. A
  factor without one has the natural bound ``-inf``, and takes normal steps. ``bounds`` holds these,
  and ``lower`` the bounds that the driver states.
* *elasticity*: ``d log(beta**2) / d log(V - bound)``, which is 1 for a square-root process.
* *step integrals* of ``f = sqrt(V)``: the average of V over the step, and the increment that gives
  the Itô integral of ``f dB`` when multiplied by f at that average.

The work is cut into short loops over the paths, so that all but the rare branches run on vectors.
"""

import math

import numpy as np

from .array_types import Array
from .compile import inlined, kernel

# An argument ``x``, and ``exp(-x s)`` integrated once, twice and three times over 0 <= s <= 1.
_DecayIntegrals = tuple[float, float, float, float]

#: Keeps a divisor off 0. Its square is still a normal double.
TINY = 1e-150

#: Noise at the bound counts as none below this share of the variance inside, so that a guard such
#: as sqrt(v + 1e-12) changes nothing.
NEGLIGIBLE_NOISE_SHARE = 1e-4

# A draw that leaves less than this share of the distance to the bound is on it, but for rounding.
_ROUNDING = 1e-15

# The spread above which the exponential law replaces the quadratic one: Andersen's psi of 1.5.
_SWITCH_SPREAD = math.sqrt(1.5)

# The two points that give a line have a spread between this and its reciprocal. Rounding and
# curvature then each spoil about 1e-10 of the line.
_LEAST_SPREAD = 1e-5

# The drift is taken to carry V to its bound if V's average height above it is this many times
# its height at the step's end.
_FALL_RATIO = 4.0

# For arguments up to 1, the series of the decay integrals is exact to rounding at this factorial.
_LAST_FACTORIAL = 17

# The rows of scratch space that `_moments_along_lines` needs.
_WORK_ROWS = 8


@inlined
def _nan_unless_finite(x: float) -> float:
    """0, or NaN if ``x`` is not finite. Adding it passes on what a maximum would hide."""
    return 0 * x


@inlined
def _decay_series(x: float) -> _DecayIntegrals:
    """`_decay_integrals` for an ``x`` up to 1 in size, where the closed forms cancel."""
    third = 1.0
    for k in range(_LAST_FACTORIAL, 3, -1):
        third = 1 - third * (x * (1 / k))
    third *= 1 / 6
    second = 0.5 - x * third
    return x, 1 - x * second, second, third


@inlined
def _decay_integrals(x: float) -> _DecayIntegrals:
    """``x``, and ``exp(-x s)`` integrated once, twice and three times from 0 to 1."""
    if x <= 1:
        return _decay_series(x)
    first = (1 - math.exp(-x)) / x
    second = (1 - first) / x
    return x, first, second, (0.5 - second) / x


@inlined
def _moments(
    v: float, drift: float, variance: float, slope: float, dt: float, decays: _DecayIntegrals
) -> tuple[float, float, float, float]:
    """The mean and deviation of V after a step, and the mean and loading of its average.

    The average of V over the step is taken as its mean plus the loading times the shock.

    ``drift`` and ``variance`` are alpha and beta squared at ``v``. ``slope`` is the derivative of
    beta squared, and ``decays`` are the integrals for the speed of reversion times ``dt``.
    """
    x, first, second, third = decays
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
def _quadratic_weights(spread: float) -> tuple[float, float]:
    """The weights of ``z`` and of ``z**2 - 1`` in the quadratic law's shock."""
    spread = max(min(spread, _SWITCH_SPREAD), -_SWITCH_SPREAD)
    square = spread / (2 + math.sqrt(4 - 2 * spread * spread))
    return math.sqrt(1 - 2 * square * square), square


@inlined
def _quadratic(spread: float, z: float) -> float:
    """The shock of the quadratic law, for a standard normal ``z``."""
    linear, square = _quadratic_weights(spread)
    return linear * z + square * (z * z - 1)


@inlined
def _exponential(spread: float, z: float) -> float:
    """The shock of the law with an atom at the least value and an exponential tail."""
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
    linear, square = _quadratic_weights(spread)
    damping = 1 / (1 + 2 * rate * square)
    near = 1 / max(spread, _SWITCH_SPREAD)
    tail = 2 * near / (1 + near * near)  # its probability, times the spread
    if spread > _SWITCH_SPREAD:
        return rate * near, 1 - tail * near * rate / (tail + rate + TINY)
    return rate * (square + rate * linear * linear * damping / 2), math.sqrt(damping)


@inlined
def _shocks(spreads: Array, noise: Array, unit: float, out: Array) -> None:
    """The shocks for the normals ``noise * unit``."""
    for p in range(len(out)):
        out[p] = _quadratic(spreads[p], noise[p] * unit)
    for p in range(len(out)):
        if spreads[p] > _SWITCH_SPREAD:
            out[p] = _exponential(spreads[p], noise[p] * unit)


@inlined
def _end_height(room: float, spread: float, shock: float) -> float:
    """How far above its bound V ends, if its mean is ``room`` above it."""
    left = 1 + spread * shock
    return 0.0 if left < _ROUNDING else room * left


@inlined
def _average_height(expected: float, loading: float, spread: float, shock: float) -> float:
    """The average of V above its bound. The cap keeps it positive, and so its mean exact."""
    return max(expected + min(loading, expected * spread) * shock, TINY)


@kernel
def square_root_steps(dt: Array, parameters: Array, dB: Array, v: Array, integrals: Array) -> None:
    """Fill ``v[1:]`` and the ``integrals``, from kappa, theta and the volatility by step.

    The process is ``dV = kappa (theta - V) dt + volatility sqrt(V) dB``. ``integrals`` has the
    shape ``(4, steps, paths)``, for the two step integrals and the Itô integral's deviation and
    spread.
    """
    paths = dB.shape[1]
    shocks, loadings = np.empty(paths), np.empty(paths)
    for i in range(len(dt)):
        h = dt[i]
        kappa, theta, slope = parameters[0, i], parameters[1, i], parameters[2, i] ** 2
        decays = _decay_integrals(kappa * h)
        unit = 1 / math.sqrt(h)
        start, end = v[i], v[i + 1]
        averages, increments = integrals[0, i], integrals[1, i]
        deviations, spreads = integrals[2, i], integrals[3, i]
        for p in range(paths):
            x = start[p]
            mean, deviation, expected, loading = _moments(
                x, kappa * (theta - x), slope * x, slope, h, decays
            )
            end[p] = max(mean, TINY)
            averages[p] = max(expected, TINY)
            loadings[p] = loading
            spreads[p] = deviation / max(mean, TINY)
        _shocks(spreads, dB[i], unit, shocks)
        for p in range(paths):
            expected, shock = averages[p], shocks[p]
            end[p] = _end_height(end[p], spreads[p], shock)
            averages[p] = average = _average_height(expected, loadings[p], spreads[p], shock)
            deviations[p] = math.sqrt(h * expected)
            increments[p] = shock * deviations[p] / math.sqrt(average)


@inlined
def _variances(row: Array, out: Array) -> None:
    """The variance that a row of beta gives."""
    for p in range(len(out)):
        out[p] = row[0, p] ** 2
    for q in range(1, len(row)):
        for p in range(len(out)):
            out[p] += row[q, p] ** 2


@inlined
def _two_points(
    k: int, means: Array, deviations: Array, bound: float, lower: float, out: Array
) -> None:
    """Two points above the bound, for a two-point law of factor ``k`` with the given moments.

    ``out[j]`` receives them for ``j == k``, and the mean twice for every other ``j``.
    """
    for j in range(len(out)):
        down, up = out[j, 0], out[j, 1]
        for p in range(len(means)):
            deviation = max(deviations[p], _LEAST_SPREAD * abs(means[p])) if j == k else 0.0
            deviation = min(deviation, max(means[p] - bound, 0.0) / _LEAST_SPREAD)
            half = deviation / max(means[p] - bound, TINY) / 2
            skew = half + math.sqrt(1 + half * half)
            down[p] = max(means[p] - deviation / skew, lower)
            up[p] = max(means[p] + deviation * skew, lower) + _nan_unless_finite(
                means[p] + deviations[p]
            )


@kernel
def straddle(
    dt: float, v: Array, lower: Array, alpha: Array, beta: Array, bounds: Array, points: Array
) -> bool:
    """Guess the law of V in the middle of the step, as two points for each factor.

    The last axis of ``alpha`` and ``beta`` has their values at each path's ``v``, then at a
    reference point with each factor in turn on its bound, and last at the reference point itself.
    ``bounds`` receives the natural bounds, and the result is whether any factor has one.
    ``points[:, k, 0]`` and ``points[:, k, 1]`` receive the guessed mean with factor ``k`` moved
    down and up.
    """
    count, paths = v.shape
    means, widths = np.empty(paths), np.empty(alpha.shape[1])
    found = False
    for k in range(count):
        _variances(beta[k], widths)
        bounds[k] = bound = (
            -np.inf if widths[paths + k] > NEGLIGIBLE_NOISE_SHARE * widths[-1] else lower[k]
        )
        found |= bound > -np.inf
        for p in range(paths):
            move = alpha[k, p] * dt / 2
            # The share of the move that is kept stops it short of the bound.
            kept = 1 / (1 + max(-move, 0.0) / max(v[k, p] - bound, TINY))
            move *= kept
            means[p] = v[k, p] + move
            # The move's square keeps the points apart where the noise starts from nothing.
            widths[p] = math.sqrt(widths[p] * dt / 2 * kept**3 + move**2)
        _two_points(k, means, widths, bound, lower[k], points[k])
    return found


@inlined
def _moments_along_lines(
    dt: float,
    k: int,
    v: Array,
    lower: float,
    bound: float,
    points: Array,
    alpha: Array,
    beta: Array,
    work: Array,
) -> None:
    """`_moments` of factor ``k``, for the lines through the coefficients at its two points.

    The four results go to the first four rows of ``work``, and the elasticity to the fifth. Until
    the last loop those four rows hold the arguments of `_moments`.
    """
    paths = len(v)
    start, middle = 2 * k * paths, (2 * k + 1) * paths  # where the left and right points begin
    left, right = points[0], points[1]
    left_value, right_value = alpha[start:middle], alpha[middle:]
    drifts, variances, slopes, x, elasticities = work[0], work[1], work[2], work[3], work[4]
    for p in range(paths):
        variances[p] = slopes[p] = 0.0
    for q in range(len(beta)):
        at_left, at_right = beta[q, start:middle], beta[q, middle:]
        for p in range(paths):
            variances[p] += at_left[p] ** 2
            slopes[p] += at_right[p] ** 2
    for p in range(paths):
        across = 1 / (right[p] - left[p]) if right[p] - left[p] > TINY else 0.0
        variance = variances[p]
        slope = (slopes[p] - variance) * across
        # A drift that rises steeply does so only nearby, so growth is held to a factor of e.
        kappa = max((left_value[p] - right_value[p]) * across, -1 / dt)
        offset = max(v[p], lower) - left[p]  # beneath the bound, the coefficients are those on it
        room = math.sqrt((left[p] - bound) * (right[p] - bound))
        drifts[p] = (
            left_value[p] - kappa * offset + _nan_unless_finite(right_value[p] + slope + right[p])
        )
        variances[p] = variance + slope * offset
        slopes[p] = slope
        x[p] = kappa * dt
        elasticities[p] = slope * room / max(variance + slope * (room + bound - left[p]), TINY)
    once, twice, thrice = work[5], work[6], work[7]
    for p in range(paths):
        _, once[p], twice[p], thrice[p] = _decay_series(x[p])
    for p in range(paths):
        if x[p] > 1:
            _, once[p], twice[p], thrice[p] = _decay_integrals(x[p])
    for p in range(paths):
        decays = x[p], once[p], twice[p], thrice[p]
        drifts[p], variances[p], slopes[p], x[p] = _moments(
            v[p], drifts[p], variances[p], slopes[p], dt, decays
        )


@kernel
def straddle_again(
    dt: float, v: Array, lower: Array, alpha: Array, beta: Array, bounds: Array, points: Array
) -> None:
    """Improve the points of `straddle`, from the coefficients at them."""
    work = np.empty((_WORK_ROWS, v.shape[1]))
    for k in range(len(v)):
        _moments_along_lines(
            dt / 2, k, v[k], lower[k], bounds[k], points[k, k], alpha[k], beta[k], work
        )
        _two_points(k, work[0], work[1], bounds[k], lower[k], points[k])


@inlined
def _skewed(spread: float, elasticity: float, z: float, shock: float) -> float:
    """The ``shock`` of a square-root process, with its skewness multiplied by the elasticity."""
    if spread > _SWITCH_SPREAD or spread < _LEAST_SPREAD or abs(elasticity - 1) < _LEAST_SPREAD:
        return shock
    if elasticity < 1:
        # Less skewness would cross the bound, so it gives way as the spread nears a half.
        return _quadratic(spread * (1 - (1 - elasticity) * (1 - min(2 * spread, 1.0) ** 4)), z)
    # A lognormal law has the elasticity 2. Up to there the two are mixed.
    weight = min(elasticity - 1, 1.0)
    wide = spread * max(elasticity / 2, 1.0)
    sigma = math.sqrt(math.log1p(wide * wide))
    linear, square = _quadratic_weights(spread)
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
        left_value, right_value = row[q, 2 * k * paths :], row[q, (2 * k + 1) * paths :]
        for p in range(paths):
            z[p] += (left_value[p] + right_value[p]) * dB[q, p]
            lengths[p] += (left_value[p] + right_value[p]) ** 2
    for p in range(paths):
        z[p] = unit * (z[p] / math.sqrt(lengths[p]) if lengths[p] > 0 else dB[k, p])


@kernel
def matched_step(
    dt: float,
    v: Array,
    lower: Array,
    bounds: Array,
    points: Array,
    alpha: Array,
    beta: Array,
    dB: Array,
    origin: float,
    out: Array,
    law: Array,
) -> None:
    """Step with the lines through the coefficients at the points of `straddle`.

    ``out[0]`` receives V after the step. For a single factor with a natural bound, ``out[1:]``
    receives the step integrals of ``sqrt(V - origin)``, and ``law`` the Itô integral's deviation,
    with the sign of beta, and its spread.
    """
    count, paths = v.shape
    work = np.empty((_WORK_ROWS, paths))
    means, deviations, averages, loadings = work[0], work[1], work[2], work[3]
    elasticities, z, spreads, shocks = work[4], work[5], work[6], work[7]
    for k in range(count):
        bound, ends = bounds[k], out[0, k]
        _moments_along_lines(dt, k, v[k], lower[k], bound, points[k, k], alpha[k], beta[k], work)
        _project(beta[k], dB, k, 1 / math.sqrt(dt), spreads, z)
        if bound == -np.inf:
            for p in range(paths):
                ends[p] = means[p] + deviations[p] * z[p]
            continue
        for p in range(paths):
            spreads[p] = deviations[p] / max(means[p] - bound, TINY)
        _shocks(spreads, z, 1.0, shocks)
        for p in range(paths):
            ends[p] = _skewed(spreads[p], elasticities[p], z[p], shocks[p])
        for p in range(paths):
            height = _end_height(max(means[p] - bound, TINY), spreads[p], ends[p])
            # Only a drift that points outward takes V beneath the bound.
            ends[p] = (means[p] if means[p] <= bound else bound + height) + _nan_unless_finite(
                means[p]
            )
        if count > 1:
            continue
        above, increments = out[1, 0], out[2, 0]
        shift = bound - origin
        less_skewed = shift > 0
        for p in range(paths):
            averages[p] = max(averages[p] - bound, TINY)
            above[p] = _average_height(averages[p], loadings[p], spreads[p], shocks[p])
            less_skewed |= averages[p] > _FALL_RATIO * (means[p] - bound) + TINY
        # The Itô integral is less skewed than V if its integrand does not vanish on the bound, or
        # if the drift takes V there.
        if less_skewed:
            for p in range(paths):
                size = max(means[p] - origin, averages[p] / _FALL_RATIO + shift)
                spreads[p] = deviations[p] / max(size, TINY)
            _shocks(spreads, z, 1.0, shocks)
        for p in range(paths):
            deviation = math.sqrt(dt * (averages[p] + shift))
            law[0, p] = -deviation if beta[0, 0, p] + beta[0, 0, paths + p] < 0 else deviation
            law[1, p] = spreads[p]
            increments[p] = shocks[p] * law[0, p] / math.sqrt(above[p] + shift)
            above[p] += bound
