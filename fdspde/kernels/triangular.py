"""Lower triangular matrices, without BLAS, whose rounding depends on its threads."""

import numpy as np
from numpy.typing import NDArray

from .compile import inlined, kernel
from .simd import LANES, constant, load, spread, store

Array = NDArray[np.float64]

# Four vectors of paths at once keep the processor busy while each waits for its last sum.
_WIDTH = 4 * LANES

# A pivot below this share of its variance is rounding, and its column is left out.
_SINGULAR = 1e-13


@kernel
def add_lower_product(matrix: Array, u: Array, motion: int, out: Array) -> None:
    """Add ``matrix @ u[:, motion]`` to ``out``."""
    rows, paths = out.shape
    block, sums = np.zeros((rows, _WIDTH)), np.empty(_WIDTH)
    for first in range(0, paths, _WIDTH):
        width = min(_WIDTH, paths - first)
        for i in range(rows):
            for p in range(width):
                block[i, p] = u[i, motion, first + p]
        for i in range(rows):
            a = b = c = d = constant(0.0)
            for k in range(i + 1):
                entry, at = spread(matrix, i * rows + k), k * _WIDTH
                a = a + entry * load(block, at)
                b = b + entry * load(block, at + LANES)
                c = c + entry * load(block, at + 2 * LANES)
                d = d + entry * load(block, at + 3 * LANES)
            store(sums, 0, a)
            store(sums, LANES, b)
            store(sums, 2 * LANES, c)
            store(sums, 3 * LANES, d)
            for p in range(width):
                out[i, first + p] += sums[p]


@inlined
def _dot(one: Array, two: Array, count: int, lanes: Array) -> float:
    whole, vector, total = count - count % LANES, constant(0.0), 0.0
    for k in range(0, whole, LANES):
        vector = vector + load(one, k) * load(two, k)
    store(lanes, 0, vector)
    for k in range(LANES):
        total += lanes[k]
    for k in range(whole, count):
        total += one[k] * two[k]
    return total


@kernel
def factorise_rest(covariance: Array, explained: Array, first: int, last: int) -> None:
    """Overwrite ``covariance`` with the Cholesky factor of it less ``explained @ explained.T``.

    It does the rows from ``first`` up to ``last``, after those above. The rest may be singular.
    """
    lanes = np.empty(LANES)
    for j in range(last):
        above = covariance[j]
        for i in range(max(j, first), last):
            row = covariance[i]
            rest = row[j] - _dot(explained[i], explained[j], j + 1, lanes)
            rest -= _dot(row, above, j, lanes)
            if i == j:
                row[j] = np.sqrt(rest) if rest > _SINGULAR * row[j] else 0.0
            else:
                row[j] = rest / above[j] if above[j] else 0.0
