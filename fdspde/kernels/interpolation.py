"""Linear interpolation at points in no order, as a simulation asks of a leverage at every step."""

import numpy as np

from .array_types import Array
from .compile import kernel


@kernel
def interpolate(points: Array, nodes: Array, values: Array) -> Array:
    """``np.interp`` for flat points and two or more nodes.

    The binary searches of all points go side by side and without branches, which is several times
    as fast as one after the other.
    """
    cells = np.zeros(len(points), np.uint64)
    remaining = len(nodes) - 1
    while remaining > 1:
        half = np.uint64(remaining // 2)
        for p in range(len(points)):
            cells[p] += half * np.uint64(nodes[cells[p] + half] <= points[p])
        remaining -= remaining // 2
    out = np.empty(len(points))
    for p in range(len(points)):
        left, right = cells[p], cells[p] + np.uint64(1)
        share = (points[p] - nodes[left]) / (nodes[right] - nodes[left])
        inside = values[left] + share * (values[right] - values[left])
        # A point that is NaN fails both comparisons, and so gives NaN.
        out[p] = values[left] if share <= 0 else values[right] if share >= 1 else inside
    return out
