"""Times that hit given dates exactly."""

from bisect import bisect_left
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from ..common import validation as check
from ..common.arrays import Array

#: Two times closer than this share of the horizon are the same time.
RESOLUTION = 1e-12


def time_grid(maturity: float, steps: int, dates: ArrayLike = ()) -> Array:
    """Times from 0 to ``maturity``, as evenly spaced as ``dates`` allow.

    Args:
        maturity: The last time.
        steps: The count of steps. There are more only if the dates need more.
        dates: Times to hit exactly. Those outside the range are ignored.

    Example:
        >>> fd.time_grid(1, 4, dates=[0.1])
        array([0. , 0.1, 0.4, 0.7, 1. ])
    """
    maturity = check.number("maturity", maturity, above=0)
    steps = check.integer("steps", steps, minimum=1)
    slack = RESOLUTION * maturity
    given = sorted(check.array("dates", dates).ravel().tolist())
    apart = (b for a, b in pairwise([-np.inf, *given]) if b - a > slack)
    knots = np.array([0.0, *(t for t in apart if slack < t < maturity - slack), maturity])
    if steps < len(knots):
        return knots
    lengths = np.diff(knots)
    counts = np.maximum((max(steps - len(lengths), 0) * lengths / maturity).astype(int), 1)
    while counts.sum() < steps:
        counts[np.argmax(lengths / counts)] += 1
    return np.interp(np.arange(counts.sum() + 1), np.append(0, counts.cumsum()), knots)


def not_after(t: float, date: float) -> bool:
    """Whether a time comes before a date, or is that date up to rounding."""
    return t <= date * (1 + RESOLUTION)


def indices(name: str, dates: ArrayLike, times: Array) -> list[int]:
    """Where each date stands in ``times``."""
    wanted, listed, found = check.array(name, dates).ravel().tolist(), times.tolist(), []
    slack = 4 * RESOLUTION * max(abs(listed[0]), abs(listed[-1]))
    for date in wanted:
        i = min(bisect_left(listed, date), len(listed) - 1)
        i -= i > 0 and date - listed[i - 1] < listed[i] - date
        if abs(listed[i] - date) > slack:
            raise ValueError(
                f"{name} must be among the times of the paths, but {date:g} is not; "
                "time_grid(maturity, steps, dates) makes times that hit them"
            )
        found.append(i)
    return found
