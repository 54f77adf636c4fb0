"""Products with lower triangular matrices, and a Cholesky factorisation, for Volterra drivers.

Such a driver is Gaussian, and its value at a time depends only on the noise so far. So its paths
are lower triangular matrices times normals. BLAS and LAPACK would do the same work, but their
rounding depends on their count of threads, and a seed must always give the same bits.
"""

import numpy as np

from .array_types import Array
from .compile import inlined, kernel
from .simd import LANES, constant, load, spread, store

# Four vectors of paths at once keep the processor busy while each waits for its last sum.
_BLOCK_PATHS = 4 * LANES

# A pivot below this share of its variance is rounding, and its column is left out.
_LEAST_PIVOT_SHARE = 1e-13


@kernel
def add_lower_product(matrix: Array, u: Array, motion: int, out: Array) -> None:
    """Add ``matrix @ u[:, motion]`` to ``out``, for a square lower triangular matrix."""
    rows, paths = out.shape
    block = np.zeros((rows, _BLOCK_PATHS))
    sums = np.empty(_BLOCK_PATHS)
    for first in range(0, paths, _BLOCK_PATHS):
        width = min(_BLOCK_PATHS, paths - first)
        for i in range(rows):
            for p in range(width):
                block[i, p] = u[i, motion, first + p]
        for i in range(rows):
            a = b = c = d = constant(0.0)
            for k in range(i + 1):
                entry, at = spread(matrix, i * rows + k), k * _BLOCK_PATHS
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
    """``one[:count] @ two[:count]``. ``lanes`` is room for one vector."""
    whole = count - count % LANES
    vector = constant(0.0)
    for k in range(0, whole, LANES):
        vector = vector + load(one, k) * load(two, k)
    store(lanes, 0, vector)
    total = 0.0
    for k in range(LANES):
        total += lanes[k]
    for k in range(whole, count):
        total += one[k] * two[k]
    return total


@kernel
def factorise_rest(covariance: Array, explained: Array, first: int, last: int) -> None:
    """Overwrite ``covariance`` with the Cholesky factor of ``covariance - E @ E.T``.

    E is ``explained``, which is lower triangular. The difference may be singular. Only the rows
    from ``first`` up to ``last`` are done, and the rows above must be done already.
    """
    lanes = np.empty(LANES)
    for j in range(last):
        above = covariance[j]
        for i in range(max(j, first), last):
            row = covariance[i]
            rest = row[j] - _dot(explained[i], explained[j], j + 1, lanes)
            rest -= _dot(row, above, j, lanes)
            if i == j:
                row[j] = np.sqrt(rest) if rest > _LEAST_PIVOT_SHARE * row[j] else 0.0
            else:
                row[j] = rest / above[j] if above[j] else 0.0
