"""Products of a banded, dense or sparse matrix with values ``u`` of shape ``(nodes, paths)``.

The count of paths is a multiple of ``LANES``, the length of a SIMD vector. Unlike BLAS these
kernels start no threads, so their rounding never depends on the machine's load. The result goes
into an array ``out`` that the caller can reuse, and which must not overlap ``u``.
"""

import numpy as np

from .array_types import Array, Indices
from .compile import kernel
from .simd import LANES, constant, load, spread, store

# All diagonals pass over this many values, which stay in the level 1 cache, before the next ones.
_BANDED_BLOCK_VALUES = 1024

# All rows of a dense matrix pass over this many paths, which stay in the cache, before the next.
_DENSE_BLOCK_PATHS = 8 * LANES


@kernel
def banded_product(
    u: Array, offsets: Indices, addresses: Indices, weights: Array, transposed: bool, out: Array
) -> None:
    """``out = sum over k of weights[k] * factor_k * field_k * (D_k @ u)``.

    ``weights[k]`` varies by path, the factor by node, and the field by both. The matrix ``D_k`` has
    three diagonals, whose entry ``[i, j]`` stands in row ``j`` and column ``j + offsets[k, i]``.
    ``addresses[k]`` holds the addresses of the diagonals, the factor and the field, where 0 stands
    for a field of ones. If ``transposed``, the factor and the field scale the columns of ``D_k``.
    """
    nodes, paths = u.shape
    block_rows = max(_BANDED_BLOCK_VALUES // paths, 1)
    for first in range(0, nodes, block_rows):
        stop = min(first + block_rows, nodes)
        for at in range(first * paths, stop * paths, LANES):
            store(out, at, constant(0.0))
        for k in range(len(offsets)):
            bands, factor, field = addresses[k, 0], addresses[k, 1], addresses[k, 2]
            for j in range(first, stop):
                # An entry outside the matrix is 0, so any column within it may stand in.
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


@kernel
def dense_product(matrix: Array, u: Array, out: Array | None = None) -> Array:
    """``matrix @ u``, in ``out`` if that is given."""
    rows, inner = matrix.shape
    paths = u.shape[1]
    if out is None:
        out = np.empty((rows, paths))
    last = rows - 1
    for first in range(0, paths, _DENSE_BLOCK_PATHS):
        for i in range(0, rows, 4):
            # Four rows at a time hide the wait for each sum. The last stands in for missing ones.
            j, m, n = min(i + 1, last), min(i + 2, last), min(i + 3, last)
            for p in range(first, min(first + _DENSE_BLOCK_PATHS, paths), LANES):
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
    starts: Indices, columns: Indices, entries: Array, u: Array, added: Array, out: Array
) -> None:
    """``out = matrix @ u + added[:, None]``, for a matrix in compressed sparse rows."""
    paths = u.shape[1]
    for i in range(len(added)):
        for p in range(0, paths, LANES):
            total = spread(added, i)
            for k in range(np.uintp(starts[i]), np.uintp(starts[i + 1])):
                total = total + spread(entries, k) * load(u, columns[k] * paths + p)
            store(out, i * paths + p, total)
