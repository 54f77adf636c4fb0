"""The package's array types, and the array operations that several of its parts share.

Kernels take the paths in whole SIMD vectors of `LANES` doubles. `padded` brings an array into that
form, and the two matrix products here do so for their caller.
"""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..kernels.array_types import Array, Indices
from ..kernels.products import dense_product, sparse_product
from ..kernels.simd import LANES
from . import buffers

__all__ = [
    "Array",
    "Flags",
    "Indices",
    "Values",
    "along_axis",
    "bisect",
    "matmul",
    "padded",
    "padded_count",
    "sparse_matmul",
]

Flags: TypeAlias = NDArray[np.bool_]

#: Whatever a user's NumPy expression in ``t``, ``x`` and ``v`` gives, or nested lists of such.
Values: TypeAlias = Any

# These halvings take a bracket below its own rounding, since a double has 53 bits.
_BISECTIONS = 56


def padded_count(paths: int, lanes: int = LANES) -> int:
    """The count of paths, rounded up to whole vectors."""
    return paths + -paths % lanes


def padded(u: Array, lanes: int = LANES) -> Array:
    """``u`` as the kernels take it: contiguous doubles, the last path repeated to fill a vector.

    The result is ``u`` itself if that has the form already.
    """
    paths = u.shape[-1]
    width = padded_count(paths, lanes)
    # A read-only array is copied too, or Numba would compile each kernel again for it.
    if width == paths and u.dtype == float and u.flags.c_contiguous and u.flags.writeable:
        return np.asarray(u)
    out = buffers.empty((*u.shape[:-1], width))
    out[..., :paths] = u
    out[..., paths:] = u[..., -1:]
    return out


def matmul(matrix: Array, u: Array) -> Array:
    """``matrix @ u``. Unlike that of BLAS, the result has the same bits in every thread."""
    if matrix.ndim != 2 or u.ndim != 2 or matrix.shape[1] != len(u):
        raise ValueError(f"shapes {matrix.shape} and {u.shape} cannot be multiplied")
    paths = u.shape[1]
    out = buffers.empty((len(matrix), padded_count(paths)))
    dense_product(padded(matrix, lanes=1), padded(u), out)
    return out[:, :paths]


def sparse_matmul(matrix: sparse.csr_array, u: Array, added: Array) -> Array:
    """``matrix @ u + added[:, None]``, in one pass."""
    if matrix.format != "csr" or u.ndim != 2 or matrix.shape != (len(added), len(u)):
        raise ValueError(f"{matrix!r} does not take the shape {u.shape} to {len(added)} rows")
    starts = np.asarray(matrix.indptr, dtype=np.intp)
    columns = np.asarray(matrix.indices, dtype=np.intp)
    paths = u.shape[1]
    out = buffers.empty((len(added), padded_count(paths)))
    entries = padded(matrix.data, lanes=1)
    sparse_product(starts, columns, entries, padded(u), padded(added, lanes=1), out)
    return out[:, :paths]


def along_axis(matrix: sparse.sparray, values: Array, axis: int = 1) -> Array:
    """A matrix applied along one axis of some values, which by default is that of the nodes."""
    moved = np.moveaxis(values, axis, 0)
    product = matrix @ moved.reshape(len(moved), math.prod(moved.shape[1:]))
    return np.moveaxis(product.reshape(len(product), *moved.shape[1:]), 0, axis)


def bisect(function: Callable[[Array], Array], wanted: Array, lower: float, upper: float) -> Array:
    """Where an increasing function takes the wanted values, by bisection down to rounding."""
    x = np.full(wanted.shape, float(lower))
    move = upper - lower
    for _ in range(_BISECTIONS):
        move /= 2
        x = np.where(function(x + move) < wanted, x + move, x)
    return x
