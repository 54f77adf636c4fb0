"""Scrambled Sobol points by index, and the Brownian bridge."""

import numpy as np
from numpy.typing import NDArray

from .compile import inlined, kernel

Array = NDArray[np.float64]
Words = NDArray[np.uint32]

_U = np.uint32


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


@kernel
def scrambled_points(directions: Words, keys: Words, first: int, count: int) -> Array:
    """Points ``first`` to ``first + count`` of every scramble, as ``(dimension, point, scramble)``.

    ``directions[d, bit]`` are the direction numbers and ``keys[d, :, scramble]`` two random words.
    """
    dimensions, _, scrambles = keys.shape
    out = np.empty((dimensions, count, scrambles))
    for d in range(dimensions):
        for i in range(count):
            point, index, bit = _U(0), first + i, 0
            while index:
                if index & 1:
                    point ^= directions[d, bit]
                index >>= 1
                bit += 1
            point = _reverse_bits(_U(point))
            for s in range(scrambles):
                word = _reverse_bits(_scramble(point, keys[d, 0, s], keys[d, 1, s]))
                out[d, i, s] = (word + 0.5) * 2.0**-32
    return out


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
