"""Times that hit given dates exactly."""

import numpy as np
from numpy.typing import ArrayLike

from . import validation as check
from .arrays import Array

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
    inner = np.unique(check.array("dates", dates))
    inner = inner[(np.diff(inner, prepend=-np.inf) > slack) & (inner > slack)]
    knots = np.concatenate([[0.0], inner[inner < maturity - slack], [maturity]])
    lengths = np.diff(knots)
    counts = np.maximum((max(steps - len(lengths), 0) * lengths / maturity).astype(int), 1)
    while counts.sum() < steps:
        counts[np.argmax(lengths / counts)] += 1
    return np.interp(np.arange(counts.sum() + 1), np.append(0, counts.cumsum()), knots)


def indices(name: str, dates: ArrayLike, times: Array) -> list[int]:
    """Where each date stands in ``times``."""
    wanted = np.atleast_1d(check.array(name, dates))
    found = np.rint(np.interp(wanted, times, np.arange(len(times)))).astype(int)
    missed = np.abs(times[found] - wanted) > 4 * RESOLUTION * np.abs(times).max()
    if missed.any():
        raise ValueError(
            f"{name} must be among the times of the paths, but {wanted[missed][0]:g} is not; "
            "time_grid(maturity, steps, dates) makes times that hit them"
        )
    return found.tolist()
