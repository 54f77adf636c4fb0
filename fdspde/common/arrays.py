"""Array types and small array tools."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..kernels.products import dense_product, sparse_product
from ..kernels.simd import LANES

Array: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Flags: TypeAlias = NDArray[np.bool_]

#: Whatever a NumPy expression in ``t``, ``x`` and ``v`` gives, or nested lists of such.
Values: TypeAlias = Any

# A solve frees and allocates arrays of a few megabytes at every step. glibc hands those back to the
# system each time, and the page faults then cost more than the kernels, until it has once seen a
# larger block freed. This one is never touched, so it takes no memory.
np.empty(4_000_000)


def padded_count(paths: int) -> int:
    """``paths`` rounded up to whole vectors."""
    return -(-paths // LANES) * LANES


def padded(u: Array, lanes: int = LANES) -> Array:
    """``u`` as the kernels take it: contiguous doubles, the last path repeated to fill a vector."""
    spare = -u.shape[-1] % lanes
    if spare:
        u = np.concatenate([u, np.repeat(u[..., -1:], spare, axis=-1)], axis=-1)
    # Numba would compile a kernel again for an array that is read-only.
    return np.ascontiguousarray(u if u.flags.writeable else u.copy(), dtype=float)


def matmul(matrix: Array, u: Array) -> Array:
    """``matrix @ u``, with the same bits in every thread and process."""
    if matrix.ndim != 2 or u.ndim != 2 or matrix.shape[1] != len(u):
        raise ValueError(f"shapes {matrix.shape} and {u.shape} cannot be multiplied")
    return dense_product(padded(matrix, 1), padded(u))[:, : u.shape[1]]


def sparse_matmul(matrix: Any, u: Array, added: Array) -> Array:
    """``matrix @ u + added[:, None]`` for a SciPy matrix in compressed rows, in one pass."""
    if matrix.format != "csr" or u.ndim != 2 or matrix.shape != (len(added), len(u)):
        raise ValueError(f"{matrix!r} does not take the shape {u.shape} to {len(added)} rows")
    places = (np.asarray(part, dtype=np.intp) for part in (matrix.indptr, matrix.indices))
    return sparse_product(*places, matrix.data, padded(u), padded(added, 1))[:, : u.shape[1]]


def bisect(function: Callable[[Array], Array], wanted: Array, lower: float, upper: float) -> Array:
    """Where an increasing function takes the wanted values, to rounding."""
    x, move = np.full(wanted.shape, float(lower)), upper - lower
    for _ in range(56):
        move /= 2
        x += move * (function(x + move) < wanted)
    return x
