"""A coordinate that is a weighted sum of inverse hyperbolic sines."""

import numpy as np
from numpy.typing import NDArray

from .compile import kernel

Array = NDArray[np.float64]


@kernel
def unstretched(wanted: Array, crowds: Array) -> Array:
    """Where the sum of ``weight * asinh((y - centre) / width)`` takes some increasing values.

    ``crowds`` has a row of those three for each term.
    """
    out, y, lower = np.empty(len(wanted)), 0.0, -np.inf
    for n in range(len(wanted)):
        upper = np.inf
        for _ in range(200):  # Newton's method from the node before, kept within a bracket
            miss, slope = -wanted[n], 0.0
            for k in range(len(crowds)):
                offset, width = y - crowds[k, 0], crowds[k, 1]
                root = np.sqrt(offset * offset + width * width)
                size = crowds[k, 2] * np.log((abs(offset) + root) / width)
                miss, slope = miss + (size if offset > 0 else -size), slope + crowds[k, 2] / root
            if miss > 0:
                upper = y
            else:
                lower = y
            y -= miss / slope
            if abs(miss) < 1e-7:  # the last step has squared that
                break
            if not lower < y < upper:
                y = (lower + upper) / 2
        out[n] = y
    return out
