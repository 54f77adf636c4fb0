"""What a time step draws, in forms that have the mean 0 given the past.

Arrays are by step, row and path, and ``sizes`` by step and path. The results go into the rows of
``out`` from ``first`` on, which must hold zeros and may have more steps and paths.
"""

import numpy as np
from numpy.typing import NDArray

from .compile import inlined, kernel

Array = NDArray[np.float64]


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


@kernel
def hermite_shocks(
    dB: Array, dt: Array, direction: Array, sizes: Array, least: int, out: Array, first: int
) -> None:
    """Hermite's polynomials of the degrees ``least`` to 3 in ``sizes * (direction @ dB)``."""
    steps, _, paths = dB.shape
    norm, found = 0.0, np.empty((3, paths))
    for weight in direction:
        norm += weight * weight
    for i in range(steps):
        found[0] = 0.0
        for k in range(len(direction)):
            _add(direction[k], dB[i, k], found[0])
        for p in range(paths):
            z, variance = sizes[i, p] * found[0, p], norm * dt[i] * sizes[i, p] * sizes[i, p]
            found[0, p], found[1, p], found[2, p] = z, z * z - variance, z * (z * z - 3 * variance)
        for degree in range(least, 4):
            _add(1.0, found[degree - 1], out[i, first + degree - least])
