"""Invert the coordinate of a stretched axis whose nodes crowd around several points.

The coordinate is ``y(x) = sum of weight * asinh((x - centre) / width)``; see `grids.stretching`.
With more than one term its inverse has no closed form, so it is found by Newton's method.
"""

import numpy as np

from .array_types import Array
from .compile import kernel

# The search ends with the Newton step from a miss in y below this, which about squares the miss.
_LAST_MISS = 1e-7

# A limit that only a NaN should reach, since bisection alone exhausts a bracket long before.
_MOST_ROUNDS = 200


@kernel
def unstretched(wanted: Array, crowds: Array) -> Array:
    """The x for each increasing y in ``wanted``. A row of ``crowds`` is (centre, width, weight)."""
    out = np.empty(len(wanted))
    # Each search starts from the last one's result, and keeps its lower bound.
    x, lower = 0.0, -np.inf
    for n in range(len(wanted)):
        upper = np.inf
        for _ in range(_MOST_ROUNDS):
            miss, slope = -wanted[n], 0.0
            for k in range(len(crowds)):
                offset, width, weight = x - crowds[k, 0], crowds[k, 1], crowds[k, 2]
                root = np.sqrt(offset * offset + width * width)
                term = weight * np.log((abs(offset) + root) / width)
                miss += term if offset > 0 else -term
                slope += weight / root
            if miss > 0:
                upper = x
            else:
                lower = x
            x -= miss / slope
            if abs(miss) < _LAST_MISS:
                break
            if not lower < x < upper:
                x = (lower + upper) / 2
        out[n] = x
    return out
