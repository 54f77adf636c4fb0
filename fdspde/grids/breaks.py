"""Find the breaks, which are the kinks and jumps, of functions known only by their values."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array, Indices
from ..kernels.breaks import sharpness

#: Takes pairs of a row and a point, and gives some functions' values there, by function and pair.
#: Each row is a separate case, such as one state of a contract, and has breaks of its own.
Functions = Callable[[Indices, Array], Array]

#: A point is surely on one side of a located break if it is this share of its size away.
MARGIN = 1e-7

# Breaks are located to this share of their size, well within the margin.
_PRECISION = 1e-9

# A bracket that has shrunk to this share of its size holds a break, even if rounding then hides it.
_SURE = 1e-6

# Each round samples a bracket at these shares of its width, and keeps a twentieth of it or so.
_SHARES = np.linspace(0, 1, 65)

# A bracket that is still wide after this many rounds holds steep, smooth growth and no break.
_MOST_ROUNDS = 14

# A row keeps only its sharpest breaks beyond this count. More are noise, or a fine staircase.
_MOST_BREAKS = 128

# The most pairs in one call of the functions, which bounds the memory.
_MOST_PAIRS = 2**17


class Breaks(NamedTuple):
    """Each break's row and point."""

    rows: Indices
    points: Array

    def by_row(self, count: int) -> list[Array]:
        """The increasing points of each of ``count`` rows."""
        order = np.lexsort((self.points, self.rows))
        return np.split(self.points[order], np.searchsorted(self.rows[order], range(1, count)))

    def grouped(self, size: float = 0.0) -> tuple[Array, Indices]:
        """The distinct points, in order, and how many rows break at each."""
        points = np.sort(self.points)
        apart = np.diff(points, prepend=-np.inf) > 4 * MARGIN * np.maximum(np.abs(points), size)
        return points[apart], np.diff(np.append(np.flatnonzero(apart), len(points)))


def sides(points: Array, size: float = 0.0) -> Array:
    """The points just below and just above some breaks, along a last axis."""
    gaps = MARGIN * np.maximum(np.abs(points), size)
    return np.stack([points - gaps, points + gaps], axis=-1)


def locate_breaks(
    functions: Functions, rows: int, samples: Array, known: Array | None = None, size: float = 0.0
) -> Breaks:
    """The points at which any of the functions breaks, in each row.

    A feature is missed if it lies wholly between two samples and leaves no trace on them.

    Args:
        functions: See `Functions`.
        rows: How many rows.
        samples: Increasing points. Their spacing should change smoothly.
        known: Distinct, increasing points where breaks are likely. They are tested, which is far
            cheaper than a search, and however close together they are.
        size: A point's size is its magnitude, but at least this.
    """
    known = np.empty(0) if known is None else known[(samples[0] < known) & (known < samples[-1])]
    pairs = sides(known, size)
    samples = samples[np.searchsorted(pairs.ravel(), samples) % 2 == 0]
    samples = np.union1d(samples, pairs)
    below = np.searchsorted(samples, pairs[:, 0])

    found, step = [], max(_MOST_PAIRS // len(samples), 1)
    for first in range(0, rows, step):
        some = np.arange(first, min(first + step, rows))
        sharp = _sharpness(functions, some, samples[None])
        row, level = np.nonzero(sharp[:, below] + sharp[:, below + 1])
        found.append(Breaks(some[row], known[level]))
        sharp[:, below] = sharp[:, below + 1] = 0
        found += _narrowed(functions, some, np.broadcast_to(samples, sharp.shape), sharp, size)
    return Breaks(*map(np.concatenate, zip(*found, strict=True)))


def persist(functions: Functions, breaks: Breaks, size: float = 0.0) -> Indices:
    """Which of some breaks these functions have too."""
    if not len(breaks.rows):
        return breaks.rows
    gaps = MARGIN * np.maximum(np.abs(breaks.points), size)
    near = breaks.points[:, None] + np.outer(gaps, np.arange(-4.5, 5))
    return np.flatnonzero(_sharpness(functions, breaks.rows, near)[:, 4:6].any(axis=1))


def _sharpness(functions: Functions, rows: Indices, points: Array) -> Array:
    """`sharpness` at points by row, or at the same points in all rows."""
    shape = len(rows), points.shape[1]
    values = functions(rows.repeat(shape[1]), np.broadcast_to(points, shape).ravel())
    return sharpness(np.ascontiguousarray(values, dtype=float).reshape(-1, *shape), points)


def _narrowed(
    functions: Functions, rows: Indices, points: Array, sharp: Array, size: float
) -> list[Breaks]:
    """Bracket each run of sharp samples and sample it again. Breaks that were close then part."""
    found = []
    for _ in range(_MOST_ROUNDS):
        if not sharp.any():
            break
        starts, ends = np.flatnonzero(np.diff(sharp.ravel() > 0)).reshape(-1, 2).T
        rows, strengths = rows[starts // sharp.shape[1]], np.maximum.reduceat(sharp.ravel(), starts)
        order = np.lexsort((-strengths, rows))
        kept = order[
            np.arange(len(rows)) - np.searchsorted(rows[order], rows[order]) < _MOST_BREAKS
        ]
        rows, lower, upper = rows[kept], points.flat[starts[kept]], points.flat[ends[kept] + 1]

        widths = (upper - lower) / np.maximum(np.maximum(np.abs(lower), np.abs(upper)), size)
        points = lower[:, None] + np.outer(upper - lower, _SHARES)
        sharp, wide = np.zeros(points.shape), widths > _PRECISION
        if wide.any():
            sharp[wide] = _sharpness(functions, rows[wide], points[wide])
        done = (widths < _SURE) & ~sharp.any(axis=1)
        found.append(Breaks(rows[done], (lower + upper)[done] / 2))
    return found
