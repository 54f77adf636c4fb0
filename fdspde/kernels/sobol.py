"""Quasi-random Brownian increments: scrambled Sobol points, and the Brownian bridge.

A path's normals depend only on the seed and the path's index, so any worker can draw any block of
paths. Coordinate ``d`` of Sobol point ``i`` is the XOR of ``directions[d, bit]`` over the set bits
of ``i``, as a 32-bit fraction. A keyed hash scrambles it, and a table of the normal quantile turns
it into a normal. The bridge then spends the first and best coordinates on a path's coarsest moves.
"""

import numpy as np
from numpy.typing import NDArray

from .array_types import Array, Indices
from .compile import inlined, kernel

# Numba widens the result of most integer operations, so the hashes cut each back to its size.
_U32 = np.uint32
_U64 = np.uint64

#: The normal quantile is tabulated in this many pieces for each halving of the tail probability.
PIECES = 16

#: The degree of the polynomial on each piece. The quantile is then right to 1e-10, which is less
#: than the spacing of the points, and is five times as fast as SciPy's.
DEGREE = 4

# The bits of a double's significand that remain after those which number the piece.
_PLACE_BITS = 53 - PIECES.bit_length()
_PLACES = 2**_PLACE_BITS

# What a double's stored exponent exceeds its true one by.
_EXPONENT_BIAS = 1023


@inlined
def _reverse_bits(x: np.uint32) -> np.uint32:
    x = _U32((x >> _U32(1)) & _U32(0x55555555) | (x & _U32(0x55555555)) << _U32(1))
    x = _U32((x >> _U32(2)) & _U32(0x33333333) | (x & _U32(0x33333333)) << _U32(2))
    x = _U32((x >> _U32(4)) & _U32(0x0F0F0F0F) | (x & _U32(0x0F0F0F0F)) << _U32(4))
    x = _U32((x >> _U32(8)) & _U32(0x00FF00FF) | (x & _U32(0x00FF00FF)) << _U32(8))
    return _U32(x >> _U32(16) | x << _U32(16))


@inlined
def _scramble(x: np.uint32, one: np.uint32, two: np.uint32) -> np.uint32:
    """A keyed bijection in which each bit depends only on the bits below it.

    On a reversed fraction that is Owen's nested scrambling (the hash is of the Laine-Karras
    kind). Sums, odd multiples and XORs with even multiples all have the property.
    """
    x = _U32(_U32(x + one) * (two | _U32(1)))
    x = _U32(x ^ _U32(x * _U32(0x9E3779B6)))
    x = _U32(
        _U32(x + _U32(two >> _U32(9) | two << _U32(23)))
        * (_U32(one >> _U32(13) | one << _U32(19)) | _U32(1))
    )
    x = _U32(x ^ _U32(x * _U32(0x85EBCA6A)))
    return _U32(x ^ _U32(x * _U32(0xC2B2AE36)))


@inlined
def _key(seed: np.uint64, counter: int) -> np.uint64:
    """Word number ``counter`` of the generator SplitMix64."""
    x = seed + _U64(counter + 1) * _U64(0x9E3779B97F4A7C15)
    x = (x ^ x >> _U64(30)) * _U64(0xBF58476D1CE4E5B9)
    x = (x ^ x >> _U64(27)) * _U64(0x94D049BB133111EB)
    return x ^ x >> _U64(31)


@inlined
def _quantile(word: np.uint32, table: Array) -> float:
    """The normal quantile of ``(word + 0.5) / 2**32``."""
    upper = np.int64(word >> _U32(31))
    # The distance to the nearer end, as an odd count of 2**-33. Its exponent and leading bits
    # choose a piece, and the other bits are the place in it.
    bits = np.float64(2 * np.int64(_U32(word ^ _U32(-upper))) + 1).view(np.int64)
    piece = np.uint64((bits >> _PLACE_BITS) - _EXPONENT_BIAS * PIECES)
    x = (bits & (_PLACES - 1)) * (1 / _PLACES)
    value = table[piece, DEGREE]
    for power in range(DEGREE - 1, -1, -1):
        value = value * x + table[piece, power]
    return value * (1 - 2 * upper)


@inlined
def _quantiles(words: NDArray[np.uint32], table: Array, out: Array) -> None:
    for p in range(len(words)):
        out[p] = _quantile(words[p], table)


@kernel
def sobol_normals(
    directions: NDArray[np.uint32],
    table: Array,
    seed: np.uint64,
    scrambles: int,
    first: int,
    rows: Indices,
    out: Array,
) -> None:
    """Fill ``out[rows[dimension], p]`` with the normals of path ``first + p``.

    There are ``scrambles`` independent scrambles of the sequence, and a path is point
    ``path // scrambles`` of scramble ``path % scrambles``. ``table[octave * PIECES + piece]`` has
    the quantile's polynomial on one piece, where each octave doubles the tail probability.
    Dimensions beyond those of ``directions`` are pseudo-random.
    """
    paths = out.shape[1]
    words = np.empty(paths, _U32)
    one, two = np.empty(paths, _U32), np.empty(paths, _U32)  # the keys of each path's scramble
    start, skipped = first // scrambles, first % scrambles
    for d in range(min(len(rows), len(directions))):
        index, scramble = start, skipped
        # Each point is made from the one before, by the bits in which their indices differ.
        point = _U32(0)
        changed = start
        for p in range(paths):
            bit = 0
            while changed:
                if changed & 1:
                    point = _U32(point ^ directions[d, bit])
                changed >>= 1
                bit += 1
            words[p] = point
            if p < scrambles:
                key = _key(seed, scramble * len(directions) + d)
                one[p], two[p] = _U32(key), _U32(key >> _U64(32))
            else:
                one[p], two[p] = one[p - scrambles], two[p - scrambles]
            scramble += 1
            if scramble == scrambles:
                changed = index ^ (index + 1)
                index += 1
                scramble = 0
        for p in range(paths):
            words[p] = _reverse_bits(_scramble(_reverse_bits(words[p]), one[p], two[p]))
        _quantiles(words, table, out[rows[d]])
    for d in range(len(directions), len(rows)):
        stream = _key(~seed, d)
        for p in range(paths):
            words[p] = _U32(_key(stream, first + p) >> _U64(32))
        _quantiles(words, table, out[rows[d]])


@kernel
def bisections(steps: int) -> Indices:
    """The intervals that the bridge halves, longest first: rows of ``(left, middle, right)``."""
    found = np.empty((steps - 1, 3), np.intp)
    count = 0
    for parent in range(-1, steps - 1):
        for half in range(2 if parent >= 0 else 1):
            left, right = (found[parent, half], found[parent, half + 1]) if count else (0, steps)
            if right - left > 1:
                found[count, 0], found[count, 1], found[count, 2] = left, (left + right) // 2, right
                count += 1
    return found


@kernel
def bridge(times: Array, intervals: Indices, values: Array) -> None:
    """Turn normals into Brownian increments in place, given the `bisections`.

    ``values[0]`` has the normals for the end, and ``values[i]`` those for ``times[i]``. Given the
    increment over an interval, that over its first part has the mean ``share`` times it, where
    ``share`` is the part's share of the time, and the variance ``share`` times the time left.
    """
    width = values.shape[1]
    # values[i] becomes the increment over an interval from times[i], which bisection shortens.
    for p in range(width):
        values[0, p] *= np.sqrt(times[-1] - times[0])
    for k in range(len(intervals)):
        left, middle, right = intervals[k, 0], intervals[k, 1], intervals[k, 2]
        share = (times[middle] - times[left]) / (times[right] - times[left])
        deviation = np.sqrt(share * (times[right] - times[middle]))
        early, late = values[left], values[middle]
        for p in range(width):
            part = share * early[p] + deviation * late[p]
            late[p] = early[p] - part
            early[p] = part
