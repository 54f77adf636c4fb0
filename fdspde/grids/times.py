"""The times at which steps begin and end. They must hit given dates, such as those of events.

`time_grid` makes one array of times. A `TimeGrid` makes one for each level of refinement, by
cutting every step into equal numbers of parts, as extrapolation needs.
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ..common import validation as check
from ..common.arrays import Array

#: Two times closer than this share of the last time are the same time.
RESOLUTION = 1e-12

#: A date that was merged with a neighbour may be this share of the last time from its place.
SAME_DATE = 4 * RESOLUTION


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
    distinct = (b for a, b in pairwise([-np.inf, *given]) if b - a > slack)
    knots = np.array([0.0, *(t for t in distinct if slack < t < maturity - slack), maturity])
    if steps < len(knots):
        return knots
    # Each gap gets at least one step and about its share. The rest go where steps are longest.
    gaps = np.diff(knots)
    counts = np.maximum((max(steps - len(gaps), 0) * gaps / maturity).astype(int), 1)
    while counts.sum() < steps:
        counts[np.argmax(gaps / counts)] += 1
    return np.interp(np.arange(counts.sum() + 1), np.append(0, counts.cumsum()), knots)


class Span(NamedTuple):
    """A part of a `TimeGrid`, from the end of the span before to its own end."""

    end: float
    steps: int = 1
    """The count of steps on the coarsest level."""
    power: float = 1.0
    """How the steps are graded. With ``p > 0``, step ``k`` of ``n`` ends at the share ``(k/n)**p``
    of the span: 1 gives equal steps, and 2 short ones at the start. ``-p`` is the mirror image."""


@attrs.frozen
class TimeGrid:
    """Time steps at every level of refinement. Every level hits the end of each span."""

    start: float
    spans: Sequence[Span]

    @classmethod
    def through(cls, times: Array) -> TimeGrid:
        """The grid whose coarsest steps go from each of some times to the next."""
        start, *ends = times.tolist()
        return cls(start, tuple(map(Span, ends)))

    @property
    def steps(self) -> int:
        """The count of steps on the coarsest level."""
        return sum(span.steps for span in self.spans)

    def times(self, parts: int = 1) -> Array:
        """The times with each coarsest step cut into ``parts``, under its span's grading."""
        times = [self.start]
        for end, steps, power in self.spans:
            length, count = end - times[-1], steps * parts
            if power < 0:
                remaining = [(k / count) ** -power for k in range(count - 1, -1, -1)]
            else:
                remaining = [1 - (k / count) ** power for k in range(1, count + 1)]
            times += [end - length * share for share in remaining]
        return np.array(times)


def not_after(t: float, date: float) -> bool:
    """Whether a time comes before a date, or is that date up to rounding."""
    return t <= date * (1 + RESOLUTION)


def indices(name: str, dates: ArrayLike, times: Array) -> list[int]:
    """The index of each date in ``times``. If one is missing, the error calls them ``name``."""
    listed, found = times.tolist(), []
    slack = SAME_DATE * max(abs(listed[0]), abs(listed[-1]))
    for date in check.array(name, dates).ravel().tolist():
        i = min(bisect_left(listed, date), len(listed) - 1)
        if i > 0 and date - listed[i - 1] < listed[i] - date:  # the time before is nearer
            i -= 1
        if abs(listed[i] - date) > slack:
            raise ValueError(
                f"{name} must be among the times of the paths, but {date:g} is not; "
                "time_grid(maturity, steps, dates) makes times that hit them"
            )
        found.append(i)
    return found
