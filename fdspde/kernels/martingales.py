"""What a time step draws, in forms that have the mean 0 given the past.

Arrays are by step, row and path, and ``sizes`` by step and path. The results go into the rows of
``out`` from ``first`` on, which must hold zeros and may have more steps and paths.
"""

import math

import numpy as np
from numpy.typing import NDArray

from .compile import inlined, kernel
from .matching import TINY, laplace_transform

Array = NDArray[np.float64]

#: The lower of the two rates in `tilted_shocks`. From 0.3 to 0.5 it makes little difference.
RATE = 0.4


@inlined
def _add(weight: float, values: Array, total: Array) -> None:
    for p in range(len(values)):
        total[p] += weight * values[p]


@kernel
def mixed_shocks(
    shocks: Array,
    variances: Array,
    sizes: tuple[Array, Array],
    kinds: NDArray[np.intp],
    mixing: Array,
    leading: int,
    out: Array,
    first: int,
) -> None:
    """The rows of ``mixing @ shocks``, then the centred products of each pair of ``leading`` ones.

    The shocks are uncorrelated. Shock ``k`` is first multiplied by ``sizes[kinds[k]]``.
    """
    steps, motions, paths = shocks.shape
    shock, variance = np.empty(paths), np.empty(paths)
    for i in range(steps):
        for k in range(motions):
            size = sizes[kinds[k]][i]
            for p in range(paths):
                shock[p] = size[p] * shocks[i, k, p]
                variance[p] = size[p] * size[p] * variances[i, k, p]
            row = first + motions
            for a in range(motions):
                _add(mixing[a, k], shock, out[i, first + a])
                for b in range(a, leading):
                    _add(-mixing[a, k] * mixing[b, k], variance, out[i, row])
                    row += 1
        row = first + motions
        for a in range(leading):
            for b in range(a, leading):
                one, other, product = out[i, first + a], out[i, first + b], out[i, row]
                for p in range(paths):
                    product[p] += one[p] * other[p]
                row += 1


@inlined
def _exp(x: float) -> float:
    """The exponential to 1e-13 of its size or of 1, in a form that runs on vectors."""
    part, power = min(max(x, -32.0), 32.0) * (1 / 64), 1.0
    for k in range(13, 0, -1):
        power = 1 + power * (part * (1 / k))
    for _ in range(6):
        power *= power
    return power


@kernel
def tilted_shocks(
    draws: Array,
    laws: Array,
    sizes: tuple[Array, Array],
    kinds: NDArray[np.intp],
    direction: Array,
    polynomials: bool,
    out: Array,
    first: int,
) -> None:
    """Centred functions of ``y``, which is ``direction @ draws`` over its deviation.

    They are ``y`` and ``y**2`` if ``polynomials``, then ``exp(-RATE y)`` and its square, each times
    that deviation. Unlike higher powers, those two stay bounded along the long tail of a variance.

    The draws are independent, and draw ``k`` is first multiplied by ``sizes[kinds[k]]``. Its
    deviation and spread are ``laws[k]``. Where it is skewed, its sign puts the long tail upward.
    """
    steps, motions, paths = draws.shape
    weights, work = np.empty((motions, paths)), np.empty((6, paths))
    y, unit, a, b, twice_a, twice_b = work[0], work[1], work[2], work[3], work[4], work[5]
    for i in range(steps):
        for p in range(paths):
            y[p] = unit[p] = a[p] = twice_a[p] = 0.0
            b[p] = twice_b[p] = 1.0
        for k in range(motions):
            size, own, draw = sizes[kinds[k]][i], weights[k], draws[i, k]
            deviations, spreads, along = laws[k, 0, i], laws[k, 1, i], direction[k]
            for p in range(paths):
                weight = along * size[p]
                weight = -weight if spreads[p] * weight * deviations[p] < 0 else weight
                own[p] = weight * deviations[p]
                y[p] += weight * draw[p]
                unit[p] += own[p] * own[p]
        for p in range(paths):
            unit[p] = 1 / (math.sqrt(unit[p]) + TINY)
        for k in range(motions):
            own, spreads = weights[k], laws[k, 1, i]
            for p in range(paths):
                exponent, factor = laplace_transform(spreads[p], RATE * own[p] * unit[p])
                a[p], b[p] = a[p] + exponent, b[p] * factor
            for p in range(paths):
                exponent, factor = laplace_transform(spreads[p], 2 * RATE * own[p] * unit[p])
                twice_a[p], twice_b[p] = twice_a[p] + exponent, twice_b[p] * factor
        if polynomials:
            linear, square = out[i, first], out[i, first + 1]
            for p in range(paths):
                linear[p], square[p] = y[p], y[p] * y[p] * unit[p] - 1 / unit[p]
        once, twice = out[i, first + 2 * polynomials], out[i, first + 2 * polynomials + 1]
        for p in range(paths):
            tilt, deviation = _exp(-RATE * y[p] * unit[p]), 1 / unit[p]
            once[p] = deviation * (tilt - _exp(a[p]) * b[p])
            twice[p] = deviation * (tilt * tilt - _exp(twice_a[p]) * twice_b[p])
