"""Early exercise: the larger of two functions on a grid."""

import numpy as np
from numpy.typing import NDArray

from .compile import kernel

Array = NDArray[np.float64]


@kernel
def smooth_maximum(u: Array, floor: Array) -> None:
    """Raise values by layer, node and path to a floor, which may have one column for all paths.

    A sum over the nodes misses the integral of a kink by a Bernoulli polynomial of its place in the
    cell. That is put back, so the error of a later solve does not depend on the place.
    """
    layers, nodes, paths = u.shape
    earlier, several = np.zeros(paths), floor.shape[2] > 1
    for layer in range(layers):
        for i in range(nodes):
            for p in range(paths):
                before, gain = earlier[p], floor[layer, i, p if several else 0] - u[layer, i, p]
                earlier[p] = gain
                u[layer, i, p] += max(gain, 0.0)
                if 1 < i < nodes - 1 and before * gain < 0 and np.isfinite(before + gain):
                    place = before / (before - gain)
                    missed = abs(gain - before) * (place * (place - 1) + 1 / 6) / 2
                    u[layer, i - 1, p] += (1 - place) * missed
                    u[layer, i, p] += place * missed


@kernel
def exercise_below(u: Array, waiting: Array, paid: Array, least: float) -> None:
    """Take ``paid``, by row and by path or 1, where it beats both ``waiting`` and ``least``."""
    for row in range(len(u)):
        several, amount = paid.shape[1] > 1, paid[row, 0]
        if several or amount > least:
            for p in range(u.shape[1]):
                own = paid[row, p] if several else amount
                u[row, p] = own if own > max(waiting[row, p], least) else u[row, p]
