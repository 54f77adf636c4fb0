"""Interpolation on one axis by local polynomials, without a matrix."""

import math

import numpy as np
from scipy import sparse

from ..common import validation as check
from ..common.arrays import Array, along_axis
from ..kernels.differences import local_product, local_weights
from .differences import rows_of

#: Interpolation uses this many nodes, so that even a second derivative is of order 4 and adds
#: little to the error of the solve.
INTERPOLATION_NODES = 6

#: A point may lie outside an axis by this share of its length, as rounding may put it there.
OVERRUN = 1e-12


class LineInterpolation:
    """`Grid.interpolation` on one axis, applied by a kernel, which is cheaper than a matrix.

    Args:
        x: The nodes.
        points: Where the values are wanted. Below the first node they are extrapolated linearly.
        order: The order of the derivative that is wanted; 0 gives the values.
    """

    def __init__(self, x: Array, points: Array, order: int = 0) -> None:
        if points.max() > x[-1] + OVERRUN * (x[-1] - x[0]):
            check.array("points", points, maximum=x[-1])
        self._size = len(x)
        width = min(INTERPOLATION_NODES, len(x))
        # The copies are contiguous and writable, so that the kernel is compiled for one type only.
        self._first, self._weights = local_weights(x.copy(), points.astype(float), order, width)
        self._weights *= math.factorial(order)

    def __call__(self, u: Array) -> Array:
        """Take values of shape ``(layers, nodes, columns)`` to ``(layers, points, columns)``."""
        if u.shape[1] != self._size:
            raise ValueError(f"u must have {self._size} nodes, got the shape {u.shape}")
        return local_product(self._first, self._weights, np.ascontiguousarray(u))

    def transposed(self, weights: Array) -> Array:
        """The transpose, which takes weights of the points to weights of the nodes."""
        return along_axis(self.matrix().T, weights)

    def matrix(self) -> sparse.csr_array:
        """The interpolation as a sparse matrix of shape ``(points, nodes)``."""
        columns = self._first[:, None] + np.arange(self._weights.shape[1])
        return rows_of(self._weights, columns, self._size)
