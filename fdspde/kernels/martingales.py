"""Martingale increments of a driver's time steps, from which control variates are built.

A *shock* is the random part of a step, with the mean 0 and a known variance given the past. Each
kernel here computes functions of the shocks less their exact conditional means, such as
``shock**2 - variance``. A multiple of those can be taken from a price without biasing it.

Arrays are by step, row and path, and ``sizes`` by step and path. The results go into the rows of
``out`` from ``first`` on, which must hold zeros and may have more steps and paths.
"""

import math

import numpy as np

from .array_types import Array, Indices
from .compile import inlined, kernel
from .matching import TINY, laplace_transform

# The lower of the two rates in `exponential_shocks`. From 0.3 to 0.5 it makes little difference.
_DECAY_RATE = 0.4

# `_exp` holds its argument within this size, and exp(-32) is 1e-14.
_LARGEST_EXPONENT = 32.0

# So many halvings bring that argument within 1/2,
_EXP_HALVINGS = 6

# where the Taylor series of this degree is exact to rounding.
_EXP_DEGREE = 13


@inlined
def _add(weight: float, values: Array, total: Array) -> None:
    for p in range(len(values)):
        total[p] += weight * values[p]


@kernel
def mixed_shocks(
    shocks: Array,
    variances: Array,
    sizes: tuple[Array, Array],
    kinds: Indices,
    mixing: Array,
    leading: int,
    out: Array,
    first: int,
) -> None:
    """The rows of ``mixing @ shocks``, then the centred products of each pair of ``leading`` ones.

    The product of the rows ``a`` and ``b`` is centred by its mean, which for uncorrelated shocks is
    ``sum over k of mixing[a, k] mixing[b, k] variances[k]``. Shock ``k`` is first multiplied by
    ``sizes[kinds[k]]``.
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
    part = min(max(x, -_LARGEST_EXPONENT), _LARGEST_EXPONENT) * (1 / (1 << _EXP_HALVINGS))
    power = 1.0
    for k in range(_EXP_DEGREE, 0, -1):
        power = 1 + power * (part * (1 / k))
    for _ in range(_EXP_HALVINGS):
        power *= power
    return power


@kernel
def exponential_shocks(
    draws: Array,
    laws: Array,
    sizes: tuple[Array, Array],
    kinds: Indices,
    direction: Array,
    polynomials: bool,
    out: Array,
    first: int,
) -> None:
    """Centred functions of ``y``, which is ``direction @ draws`` over its deviation.

    The functions are ``y`` and ``y**2`` if ``polynomials``, then ``exp(-_DECAY_RATE y)`` and its
    square, each times that deviation. Unlike higher powers, the two exponentials stay bounded along
    the long tail of a variance. Their means come from the draws' Laplace transforms.

    The draws are independent, and draw ``k`` is first multiplied by ``sizes[kinds[k]]``.
    ``laws[k]`` has its deviation and its spread, as `matching` defines them. A skewed draw takes
    the sign that puts its long tail upward.
    """
    steps, motions, paths = draws.shape
    weights = np.empty((motions, paths))
    work = np.empty((6, paths))
    y, unit = work[0], work[1]  # y before it is divided by its deviation, and 1 / that deviation
    a, b = work[2], work[3]  # the first exponential has the mean exp(a) b
    twice_a, twice_b = work[4], work[5]  # and its square likewise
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
                exponent, factor = laplace_transform(spreads[p], _DECAY_RATE * own[p] * unit[p])
                a[p], b[p] = a[p] + exponent, b[p] * factor
            for p in range(paths):
                exponent, factor = laplace_transform(spreads[p], 2 * _DECAY_RATE * own[p] * unit[p])
                twice_a[p], twice_b[p] = twice_a[p] + exponent, twice_b[p] * factor
        if polynomials:
            linear, square = out[i, first], out[i, first + 1]
            for p in range(paths):
                linear[p], square[p] = y[p], y[p] * y[p] * unit[p] - 1 / unit[p]
        row = first + 2 if polynomials else first
        once, twice = out[i, row], out[i, row + 1]
        for p in range(paths):
            exponential = _exp(-_DECAY_RATE * y[p] * unit[p])
            deviation = 1 / unit[p]
            once[p] = deviation * (exponential - _exp(a[p]) * b[p])
            twice[p] = deviation * (exponential * exponential - _exp(twice_a[p]) * twice_b[p])
