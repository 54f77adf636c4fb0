"""Martingale increments of a driver's time steps, from which control variates are built.

A *shock* is the random part of a step, with the mean 0 and a known variance given the past. Each
kernel here computes functions of the shocks less their exact conditional means, such as
``shock**2 - variance``. A multiple of those can be taken from a price without biasing it.

Shocks have the shape ``(steps, motions, paths)``, with a row for each Brownian motion. Row ``k`` is
first multiplied by ``sizes[kinds[k]]``, of shape ``(steps, paths)``, which is known at the step's
start. The results go into ``out[:, first:]``, which must hold zeros and may have more steps or
paths.
"""

import math

import numpy as np

from .array_types import Array, Indices
from .compile import inlined, kernel
from .matching import TINY, laplace_transform

# The rate of decay in `exponential_shocks`. From 0.3 to 0.5 it makes little difference.
_DECAY_RATE = 0.4

# `_exp` holds its argument within this size, and exp(-32) is 1e-14.
_LARGEST_EXPONENT = 32.0

# So many halvings bring the argument of `_exp` within 1/2.
_EXP_HALVINGS = 6

# Within 1/2, the Taylor series of this degree is exact to rounding.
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
    """The rows of ``mixing @ shocks``, then centred products in pairs of the first ``leading``.

    The product of the rows ``a`` and ``b`` is centred by its mean, which for uncorrelated shocks is
    ``sum over k of mixing[a, k] mixing[b, k] variances[k]``.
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
    """Centred functions of ``y``, which is ``direction @ draws`` over its standard deviation.

    The functions are ``y`` and ``y**2`` if ``polynomials``, then ``exp(-_DECAY_RATE y)`` and its
    square, each times that deviation. Unlike higher powers, the two exponentials stay bounded along
    the long tail of a variance. Their means come from the draws' Laplace transforms.

    The draws are independent shocks, each normal or with a law of Andersen's QE scheme. ``laws[k]``
    has the standard deviation of draw ``k`` and its *spread*: that deviation over the distance from
    the mean to the least value, or 0 if normal. A skewed draw is signed to put its long tail
    upward.
    """
    steps, motions, paths = draws.shape
    weights = np.empty((motions, paths))
    work = np.empty((6, paths))
    y, inverse = work[0], work[1]  # y before it is divided by its deviation, and 1 / deviation
    a, b = work[2], work[3]  # the first exponential has the mean exp(a) b
    twice_a, twice_b = work[4], work[5]  # and its square likewise
    for i in range(steps):
        for p in range(paths):
            y[p] = inverse[p] = a[p] = twice_a[p] = 0.0
            b[p] = twice_b[p] = 1.0
        for k in range(motions):
            size, own, draw = sizes[kinds[k]][i], weights[k], draws[i, k]
            deviations, spreads, along = laws[k, 0, i], laws[k, 1, i], direction[k]
            for p in range(paths):
                weight = along * size[p]
                weight = -weight if spreads[p] * weight * deviations[p] < 0 else weight
                own[p] = weight * deviations[p]
                y[p] += weight * draw[p]
                inverse[p] += own[p] * own[p]
        for p in range(paths):
            inverse[p] = 1 / (math.sqrt(inverse[p]) + TINY)
        for k in range(motions):
            own, spreads = weights[k], laws[k, 1, i]
            for p in range(paths):
                rate = _DECAY_RATE * own[p] * inverse[p]
                exponent, factor = laplace_transform(spreads[p], rate)
                a[p], b[p] = a[p] + exponent, b[p] * factor
            for p in range(paths):
                rate = 2 * _DECAY_RATE * own[p] * inverse[p]
                exponent, factor = laplace_transform(spreads[p], rate)
                twice_a[p], twice_b[p] = twice_a[p] + exponent, twice_b[p] * factor
        if polynomials:
            linear, square = out[i, first], out[i, first + 1]
            for p in range(paths):
                linear[p], square[p] = y[p], y[p] * y[p] * inverse[p] - 1 / inverse[p]
        row = first + 2 if polynomials else first
        once, twice = out[i, row], out[i, row + 1]
        for p in range(paths):
            exponential = _exp(-_DECAY_RATE * y[p] * inverse[p])
            deviation = 1 / inverse[p]
            once[p] = deviation * (exponential - _exp(a[p]) * b[p])
            twice[p] = deviation * (exponential * exponential - _exp(twice_a[p]) * twice_b[p])
