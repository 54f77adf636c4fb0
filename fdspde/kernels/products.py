"""Matrix products for many paths at once. The count of paths is a multiple of ``LANES``."""

import numpy as np
from numpy.typing import NDArray

from .compile import kernel
from .simd import LANES, constant, load, spread, store

Array = NDArray[np.float64]
Indices = NDArray[np.intp]

# All diagonals pass over so many values, which stay in the first cache, before the next ones.
_CACHED = 1024


@kernel
def banded_product(
    u: Array, offsets: Indices, addresses: Indices, weights: Array, transposed: bool
) -> Array:
    """``sum over k of weights[k] * factor_k * field_k * (three diagonals k) u``.

    ``addresses[k]`` are those of the diagonals, of a factor by node and of a field; 0 stands for a
    field of ones. Entry ``[i, j]`` of the diagonals stands in row ``j`` and column
    ``j + offsets[k, i]``. In a transpose the factor and the field scale the columns, not the rows.
    """
    nodes, paths = u.shape
    out, rows = np.zeros((nodes, paths)), max(_CACHED // paths, 1)
    for first in range(0, nodes, rows):
        for k in range(offsets.shape[0]):
            bands, factor, field = addresses[k, 0], addresses[k, 1], addresses[k, 2]
            for j in range(first, min(first + rows, nodes)):
                one = min(max(j + offsets[k, 0], 0), nodes - 1)
                two = min(max(j + offsets[k, 1], 0), nodes - 1)
                three = min(max(j + offsets[k, 2], 0), nodes - 1)
                a = spread(bands, j) * spread(factor, one if transposed else j)
                b = spread(bands, j + nodes) * spread(factor, two if transposed else j)
                c = spread(bands, j + 2 * nodes) * spread(factor, three if transposed else j)
                here, one, two, three = j * paths, one * paths, two * paths, three * paths
                for p in range(0, paths, LANES):
                    x, y, z = load(u, one + p), load(u, two + p), load(u, three + p)
                    weight = load(weights, k * paths + p)
                    if field != 0 and transposed:
                        x = x * load(field, one + p)
                        y = y * load(field, two + p)
                        z = z * load(field, three + p)
                    elif field != 0:
                        weight = weight * load(field, here + p)
                    store(out, here + p, load(out, here + p) + weight * (a * x + b * y + c * z))
    return out


@kernel
def dense_product(matrix: Array, u: Array) -> Array:
    """``matrix @ u``. Unlike BLAS it starts no threads, so its rounding never depends on them."""
    rows, inner = matrix.shape
    paths = u.shape[1]
    out, last = np.empty((rows, paths)), rows - 1
    for first in range(0, paths, 8 * LANES):
        for i in range(0, rows, 4):
            # Four rows at a time hide the wait for each sum. The last stands in for missing ones.
            j, m, n = min(i + 1, last), min(i + 2, last), min(i + 3, last)
            for p in range(first, min(first + 8 * LANES, paths), LANES):
                a = b = c = d = constant(0.0)
                for k in range(inner):
                    value = load(u, k * paths + p)
                    a = a + spread(matrix, i * inner + k) * value
                    b = b + spread(matrix, j * inner + k) * value
                    c = c + spread(matrix, m * inner + k) * value
                    d = d + spread(matrix, n * inner + k) * value
                store(out, i * paths + p, a)
                store(out, j * paths + p, b)
                store(out, m * paths + p, c)
                store(out, n * paths + p, d)
    return out


@kernel
def sparse_product(
    starts: Indices, columns: Indices, entries: Array, u: Array, added: Array
) -> Array:
    """``matrix @ u + added[:, None]``, for a matrix in compressed rows."""
    paths = u.shape[1]
    out = np.empty((len(added), paths))
    for i in range(len(added)):
        for p in range(0, paths, LANES):
            total = spread(added, i)
            for k in range(np.uintp(starts[i]), np.uintp(starts[i + 1])):
                total = total + spread(entries, k) * load(u, columns[k] * paths + p)
            store(out, i * paths + p, total)
    return out
