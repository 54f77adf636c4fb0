"""Finite differences on uneven nodes: their weights, and sparse matrices made of those."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ..common import validation as check
from ..common.arrays import Array, Indices
from ..kernels.differences import taylor_weights


def difference_weights(nodes: Array, at: ArrayLike, order: int) -> Array:
    """Weights that give a derivative at ``at`` from values at ``nodes``, exact for polynomials.

    Args:
        nodes: Of shape ``(..., n)``.
        at: Of shape ``(...)``.
        order: The order of the derivative; 0 interpolates.

    Example:
        >>> fd.difference_weights(np.array([0.0, 1.0, 2.0]), at=1.0, order=2)
        array([ 1., -2.,  1.])
    """
    order = check.integer("order", order)
    offsets = np.ascontiguousarray(nodes - np.asarray(at)[..., None], dtype=float)
    weights = taylor_weights(offsets.reshape(-1, offsets.shape[-1] or 1), order)
    return math.factorial(order) * weights.reshape(offsets.shape)


def stencils(first: Indices, width: int, size: int) -> Indices:
    """Rows of ``width`` successive nodes from each ``first``, shifted to lie in ``range(size)``."""
    return np.minimum(np.maximum(first, 0), size - width)[:, None] + np.arange(width)


def rows_of(weights: Array, columns: Indices, size: int) -> sparse.csr_array:
    """The matrix of ``size`` columns whose row ``i`` has ``weights[i]`` at ``columns[i]``."""
    count, width = weights.shape
    starts = np.arange(count + 1) * width
    return sparse.csr_array((weights.ravel(), columns.ravel(), starts), shape=(count, size))


def difference_matrix(x: Array, order: int, behind: int, ahead: int) -> sparse.csr_array:
    """The matrix of a derivative at each node, from so many nodes behind it and ahead of it.

    Near the two ends the stencil keeps its width, and so is one-sided.
    """
    columns = stencils(np.arange(len(x)) - behind, behind + 1 + ahead, len(x))
    return rows_of(difference_weights(x[columns], x, order), columns, len(x))


def central_bands(x: Array, order: int) -> Array:
    """By node, the three weights of a central difference. They are 0 at the two ends."""
    around = np.lib.stride_tricks.sliding_window_view(x, 3)
    return np.pad(difference_weights(around, x[1:-1], order), ((1, 1), (0, 0)))


def central_matrix(x: Array, order: int) -> sparse.csr_array:
    """`central_bands` as a matrix."""
    return rows_of(central_bands(x, order), stencils(np.arange(len(x)) - 1, 3, len(x)), len(x))
