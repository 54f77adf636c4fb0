"""Scrambled Sobol points by index, and the Brownian bridge."""

import numpy as np
from numpy.typing import NDArray

from .compile import inlined, kernel

Array = NDArray[np.float64]
Words = NDArray[np.uint32]

_U, _L = np.uint32, np.uint64

# The normal quantile is tabulated in so many pieces an octave, of this degree. It is then right to
# 1e-10, less than the spacing of the points, and five times as fast as SciPy's.
PIECES, DEGREE = 16, 4
_REST = 53 - PIECES.bit_length()


@inlined
def _reverse_bits(x: np.uint32) -> np.uint32:
    x = _U((x >> _U(1)) & _U(0x55555555) | (x & _U(0x55555555)) << _U(1))
    x = _U((x >> _U(2)) & _U(0x33333333) | (x & _U(0x33333333)) << _U(2))
    x = _U((x >> _U(4)) & _U(0x0F0F0F0F) | (x & _U(0x0F0F0F0F)) << _U(4))
    x = _U((x >> _U(8)) & _U(0x00FF00FF) | (x & _U(0x00FF00FF)) << _U(8))
    return _U(x >> _U(16) | x << _U(16))


@inlined
def _scramble(x: np.uint32, one: np.uint32, two: np.uint32) -> np.uint32:
    """A keyed bijection in which each bit depends only on the bits below it.

    On a reversed fraction that is Owen's nested scrambling (the hash is of the Laine-Karras
    kind). Sums, odd multiples and XORs with even multiples all have the property.
    """
    x = _U(_U(x + one) * (two | _U(1)))
    x = _U(x ^ _U(x * _U(0x9E3779B6)))
    x = _U(_U(x + _U(two >> _U(9) | two << _U(23))) * (_U(one >> _U(13) | one << _U(19)) | _U(1)))
    x = _U(x ^ _U(x * _U(0x85EBCA6A)))
    return _U(x ^ _U(x * _U(0xC2B2AE36)))


@inlined
def _key(seed: np.uint64, counter: int) -> np.uint64:
    """Word number ``counter`` of the generator SplitMix64."""
    x = seed + _L(counter + 1) * _L(0x9E3779B97F4A7C15)
    x = (x ^ x >> _L(30)) * _L(0xBF58476D1CE4E5B9)
    x = (x ^ x >> _L(27)) * _L(0x94D049BB133111EB)
    return x ^ x >> _L(31)


@inlined
def _quantile(word: np.uint32, table: Array) -> float:
    """The normal quantile of ``(word + 0.5) / 2**32``."""
    upper = np.int64(word >> _U(31))
    # The distance to the nearer end, as an odd count of 2**-33. Its exponent and leading bits
    # choose a piece, and the other bits are the place in it.
    bits = np.float64(2 * np.int64(_U(word ^ _U(-upper))) + 1).view(np.int64)
    piece = np.uint64((bits >> _REST) - 1023 * PIECES)
    x = (bits & (2**_REST - 1)) * 2.0**-_REST
    value = table[piece, DEGREE]
    for power in range(DEGREE - 1, -1, -1):
        value = value * x + table[piece, power]
    return value * (1 - 2 * upper)


@kernel
def sobol_normals(
    directions: Words, table: Array, seed: np.uint64, scrambles: int, first: int, out: Array
) -> None:
    """Fill ``out[dimension, p]`` with the normals of path ``first + p``.

    A path is point ``path // scrambles`` of scramble ``path % scrambles``. ``directions[d, bit]``
    are the direction numbers. ``table[octave * PIECES + piece]`` is the normal quantile there, as a
    polynomial.
    """
    dimensions, paths = out.shape
    words, one, two = np.empty(paths, _U), np.empty(paths, _U), np.empty(paths, _U)
    start, skipped = first // scrambles, first % scrambles
    for d in range(dimensions):
        index, scramble, point, changed = start, skipped, _U(0), start
        for p in range(paths):
            bit = 0
            while changed:
                if changed & 1:
                    point = _U(point ^ directions[d, bit])
                changed >>= 1
                bit += 1
            words[p] = point
            if p < scrambles:
                key = _key(seed, scramble * len(directions) + d)
                one[p], two[p] = _U(key), _U(key >> _L(32))
            else:
                one[p], two[p] = one[p - scrambles], two[p - scrambles]
            scramble += 1
            if scramble == scrambles:
                index, scramble, changed = index + 1, 0, index ^ (index + 1)
        for p in range(paths):
            words[p] = _reverse_bits(_scramble(_reverse_bits(words[p]), one[p], two[p]))
        for p in range(paths):
            out[d, p] = _quantile(words[p], table)


@kernel
def bridge_increments(times: Array, normals: Array) -> Array:
    """Brownian increments from ``normals[0]`` for the end point, then for ever finer midpoints."""
    steps, width = normals.shape
    # out[i] is the increment over an interval that starts at times[i]; bisection shortens it.
    out = np.empty((steps, width))
    queue = np.empty((2 * steps, 2), np.intp)
    queue[0, 0], queue[0, 1] = 0, steps
    for p in range(width):
        out[0, p] = np.sqrt(times[steps] - times[0]) * normals[0, p]
    head, tail, used = 0, 1, 1
    while head < tail:
        left, right = queue[head, 0], queue[head, 1]
        head += 1
        if right - left > 1:
            middle = (left + right) // 2
            share = (times[middle] - times[left]) / (times[right] - times[left])
            deviation = np.sqrt(share * (times[right] - times[middle]))
            early, late, z = out[left], out[middle], normals[used]
            for p in range(width):
                part = share * early[p] + deviation * z[p]
                late[p] = early[p] - part
                early[p] = part
            used += 1
            queue[tail, 0], queue[tail, 1] = left, middle
            queue[tail + 1, 0], queue[tail + 1, 1] = middle, right
            tail += 2
    return out
