"""Find the kinks and jumps of a function that is known only by its values."""

from collections.abc import Callable

import numpy as np

from .arrays import Array


def find_breaks(function: Callable[[Array], Array], samples: Array) -> list[float]:
    """Points where ``function`` is not smooth, located to rounding.

    It finds those that are a few ``samples`` apart, and may name a smooth point too.
    """
    values = function(samples)
    bend = np.abs(np.diff(values, 2))
    wide = np.pad(bend, 3, mode="constant")
    peaks = (bend >= wide[2:-4]) & (bend > wide[4:-2])
    quiet = np.pad(bend, 3, mode="edge")
    peaks &= bend > 4 * np.minimum(quiet[:-6], quiet[6:]) + 1e-11 * np.abs(values[1:-1])
    peaks[[0, -1]] |= bend[[0, -1]] > 4 * bend[[3, -4]] + 1e-11 * np.abs(values[[1, -2]])
    found = []
    for i in np.flatnonzero(peaks):
        lower, upper = samples[i], samples[i + 2]
        for _ in range(22):
            points = np.linspace(lower, upper, 11)
            values = function(points)
            bends = np.abs(np.diff(values, 2))
            if bends.max() <= 1e-14 * np.abs(values).max():
                break
            k = np.argmax(bends)
            margin = (upper - lower) / 40  # keeps the break off the ends, where it would not show
            lower, upper = (
                max(points[k] - margin, samples[0]),
                min(points[k + 2] + margin, samples[-1]),
            )
        found.append(float(lower + upper) / 2)
    return found
