"""Find the breaks, which are the kinks and jumps, of functions known only by their values.

A smooth function's curvature changes slowly from sample to sample, and a break makes it stand out
from that nearby. Such a sample is *sharp*, and each run of sharp samples gives a *bracket*. The
bracket is sampled again, more finely, until it is tiny or the function proves smooth there.

Many cases, such as the states of a contract, are searched at once. Each is a *row*, with breaks of
its own. Distances near a point ``x`` are relative to its *magnitude*, ``max(abs(x), size)``. The
argument ``size`` thus keeps them from vanishing near 0.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array, Indices
from ..kernels.breaks import sharpness

#: ``functions(rows, points)`` gives values of shape ``(functions, pairs)``, where pair ``i`` is the
#: row ``rows[i]`` at the point ``points[i]``.
Functions = Callable[[Indices, Array], Array]

#: A point is surely on one side of a located break if it is this share of its magnitude away.
MARGIN = 1e-7

# Breaks are located to this share of their magnitude, well within the margin.
_PRECISION = 1e-9

# Two located breaks that are closer than this share of their magnitude are one.
_SAME_BREAK = 4 * MARGIN

# A bracket narrower than this share of its magnitude holds a break, even if rounding then hides it.
_SURE_WIDTH = 1e-6

# Each round samples a bracket at these shares of its width, and keeps a twentieth of it or so.
_BRACKET_SHARES = np.linspace(0, 1, 65)

# A bracket that is still wide after this many rounds holds steep, smooth growth and no break.
_MOST_ROUNDS = 14

# A row keeps at most this many brackets, the sharpest. More are noise, or a fine staircase.
_MOST_BREAKS = 128

# The most pairs in one call of the functions, which bounds the memory.
_MOST_PAIRS = 2**17

# A known break is tested on samples at these multiples of the margin from it. The two in the middle
# lie on its two sides, and the others give the curvature to compare with.
_TEST_OFFSETS = np.arange(-4.5, 5)


class Breaks(NamedTuple):
    """Some breaks, as the row and the point of each."""

    rows: Indices
    points: Array

    def by_row(self, count: int) -> list[Array]:
        """The increasing points of each of ``count`` rows."""
        order = np.lexsort((self.points, self.rows))
        return np.split(self.points[order], np.searchsorted(self.rows[order], range(1, count)))

    def grouped(self, size: float = 0.0) -> tuple[Array, Indices]:
        """The distinct points, in order, and how many rows break at each."""
        points = np.sort(self.points)
        is_new = np.diff(points, prepend=-np.inf) > _SAME_BREAK * _magnitudes(points, size)
        return points[is_new], np.diff(np.flatnonzero(is_new), append=len(points))


def _magnitudes(points: Array, size: float) -> Array:
    return np.maximum(np.abs(points), size)


def sides(points: Array, size: float = 0.0) -> Array:
    """The points just below and just above some breaks, along a last axis."""
    gaps = MARGIN * _magnitudes(points, size)
    return np.stack([points - gaps, points + gaps], axis=-1)


def locate_breaks(
    functions: Functions, rows: int, samples: Array, known: Array | None = None, size: float = 0.0
) -> Breaks:
    """The points at which any of the functions breaks, in each row.

    A feature is missed if it lies wholly between two samples and leaves no trace on them.

    Args:
        functions: The functions of each row; see `Functions`.
        rows: The count of rows.
        samples: Increasing points. Their spacing should change smoothly.
        known: Distinct, increasing points where breaks are likely. Testing those is far cheaper
            than a search, and works however close together they are.
        size: The least magnitude that precision is relative to.
    """
    known = np.empty(0) if known is None else known[(samples[0] < known) & (known < samples[-1])]
    # Each known point gets a sample on either side, with no other sample between the two.
    known_sides = sides(known, size)
    between_sides = np.searchsorted(known_sides.ravel(), samples) % 2 == 1
    samples = np.union1d(samples[~between_sides], known_sides)
    below = np.searchsorted(samples, known_sides[:, 0])
    above = below + 1

    found = []
    rows_per_call = max(_MOST_PAIRS // len(samples), 1)
    for first in range(0, rows, rows_per_call):
        some_rows = np.arange(first, min(first + rows_per_call, rows))
        sharp = _sharpness(functions, some_rows, samples[None])
        row, which = np.nonzero(sharp[:, below] + sharp[:, above])
        found.append(Breaks(some_rows[row], known[which]))
        sharp[:, below] = sharp[:, above] = 0
        points = np.broadcast_to(samples, sharp.shape)
        found += _narrow_down(functions, some_rows, points, sharp, size)
    return Breaks(*map(np.concatenate, zip(*found, strict=True)))


def persist(functions: Functions, breaks: Breaks, size: float = 0.0) -> Indices:
    """The indices of the given breaks at which these functions break too."""
    if not len(breaks.rows):
        return breaks.rows
    gaps = MARGIN * _magnitudes(breaks.points, size)
    sharp = _sharpness(
        functions, breaks.rows, breaks.points[:, None] + np.outer(gaps, _TEST_OFFSETS)
    )
    return np.flatnonzero(sharp[:, np.abs(_TEST_OFFSETS) < 1].any(axis=1))


def _sharpness(functions: Functions, rows: Indices, points: Array) -> Array:
    """How sharp each sample is, or 0. ``points`` has the shape ``(len(rows) or 1, samples)``."""
    shape = len(rows), points.shape[1]
    values = functions(rows.repeat(shape[1]), np.broadcast_to(points, shape).ravel())
    return sharpness(np.ascontiguousarray(values, dtype=float).reshape(-1, *shape), points)


def _narrow_down(
    functions: Functions, rows: Indices, points: Array, sharp: Array, size: float
) -> list[Breaks]:
    """Locate the breaks that some sharp samples point to. Finer samples separate close ones.

    ``points`` and ``sharp`` have the shape ``(len(rows), samples)``. After the first round ``rows``
    has an entry for each bracket, so a row may occur several times.
    """
    found = []
    for _ in range(_MOST_ROUNDS):
        if not sharp.any():
            break
        rows, lower, upper = _brackets(rows, points, sharp)
        widths = (upper - lower) / np.maximum(_magnitudes(lower, size), _magnitudes(upper, size))
        points = lower[:, None] + np.outer(upper - lower, _BRACKET_SHARES)
        sharp = np.zeros(points.shape)
        wide = widths > _PRECISION
        if wide.any():
            sharp[wide] = _sharpness(functions, rows[wide], points[wide])
        done = (widths < _SURE_WIDTH) & ~sharp.any(axis=1)
        found.append(Breaks(rows[done], (lower + upper)[done] / 2))
    return found


def _brackets(rows: Indices, points: Array, sharp: Array) -> tuple[Indices, Array, Array]:
    """The row of each run of sharp samples, and the samples just before and just after it."""
    # The first and last samples are never sharp, so in the flat array no run spans two rows.
    before, last = np.flatnonzero(np.diff(sharp.ravel() > 0)).reshape(-1, 2).T
    run_rows = rows[before // sharp.shape[1]]
    strengths = np.maximum.reduceat(sharp.ravel(), before)
    order = np.lexsort((-strengths, run_rows))
    rank_in_row = np.arange(len(order)) - np.searchsorted(run_rows[order], run_rows[order])
    kept = order[rank_in_row < _MOST_BREAKS]
    return run_rows[kept], points.flat[before[kept]], points.flat[last[kept] + 1]
