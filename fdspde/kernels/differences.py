"""The weights of finite differences and of interpolation."""

import numpy as np
from numpy.typing import NDArray

from .compile import kernel

Array = NDArray[np.float64]


@kernel
def taylor_weights(offsets: Array, order: int) -> Array:
    """For each row of nodes: the Taylor coefficient at 0 of each of their Lagrange polynomials."""
    rows, count = offsets.shape
    out, taylor = np.empty((rows, count)), np.empty(order + 1)
    for row in range(rows):
        for j in range(count):
            for power in range(order + 1):
                taylor[power] = 0.0 if power else 1.0
            # Build the polynomial up one linear factor at a time.
            for k in range(count):
                if k != j:
                    root, gap = offsets[row, k], offsets[row, j] - offsets[row, k]
                    for power in range(order, -1, -1):
                        lower = taylor[power - 1] if power else 0.0
                        taylor[power] = (lower - root * taylor[power]) / gap
            out[row, j] = taylor[order]
    return out
