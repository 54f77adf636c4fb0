"""Cut a function of time into pieces on which it is smooth and slow.

A piece is good if one polynomial of low degree follows the function all along it. A few steps then
see all that happens there, and halving them tells their error. So jumps and kinks end a piece, a
narrow bump gets several, and a gentle curve gets no cut at all.

The function is sampled as ``values`` of shape ``(times, outputs)``, with each column divided by its
*size*, its mean absolute value. A *cell* is the interval between two samples.
"""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from ...common.arrays import Array, Indices, Values

#: The share of a function's size by which it may stray from the polynomial, at the worst time. For
#: a volatility of 20% that is 0.2 bp; on average over the piece, which is what a price feels, it
#: is many times less.
TOLERANCE = 1e-4

# The lowest degree that leaves a yearly season with a handful of cuts.
_DEGREE = 4

# More than one sample a day, so that a feature which lasts a day is seen.
_SAMPLES_A_YEAR = 400

# A short maturity is scanned with no fewer samples than this.
_LEAST_SAMPLES = 384

# Where the samples bend, their spacing is halved so often, to about 20 minutes.
_HALVINGS = 6

# The halving stops early once the samples hold so many values, for the sake of memory.
_MOST_VALUES = 10**7

# The share of the horizon that is left out at each end, where a function may be singular.
_MARGIN = 1e-8

# A kink stands out by this factor from what the cells beside it do.
_CONTRAST = 4

# An output far smaller than the largest may be all rounding, so it is measured against that.
_LEAST_SIZE = 1e-3

# A row this many tolerances off the line through its neighbours is past any polynomial's reach.
_SHARP = 8

# A table is sampled at so many times from each row to the next, both rows included.
_SAMPLES_A_ROW = 4

# The slope beside a jump is the median over so many cells on each side.
_TREND_CELLS = 3

# Keeps a size from being exactly 0.
_TINY = 1e-300


def scanned_dates(function: Callable[[float], Values], horizon: float) -> list[float]:
    """The cuts of a function that gives a number or a flat array, from its values alone."""

    def sample(times: Array) -> Array:
        values = np.array([function(t) for t in times.tolist()], dtype=float)
        # Whoever uses a value that is not finite reports it, by name.
        return np.where(np.isfinite(values), values, 0.0).reshape(len(times), -1)

    count = max(_LEAST_SAMPLES, math.ceil(_SAMPLES_A_YEAR * horizon))
    times = horizon * np.linspace(_MARGIN, 1 - _MARGIN, count + 1)
    values = sample(times)
    columns, sizes = _varying(values)
    if not len(columns):
        return []

    def scaled(times: Array) -> Array:
        return sample(times)[:, columns] / sizes

    values = values[:, columns] / sizes
    for _ in range(_HALVINGS):
        bent = _bends(times, values) > TOLERANCE / 2
        cells = np.flatnonzero(np.append(bent, False) | np.append(False, bent))
        if not len(cells) or values.size > _MOST_VALUES:
            break
        middles = (times[cells] + times[cells + 1]) / 2
        times = np.insert(times, cells + 1, middles)
        values = np.insert(values, cells + 1, scaled(middles), axis=0)

    slopes = np.diff(values, axis=0) / np.diff(times)[:, None]
    dates, kinks = _kinks(times, slopes)
    jumps = _jumps(scaled, times, values, slopes)
    dates[list(jumps)] = list(jumps.values())
    return dates[_cuts(times, values, list(jumps), kinks, horizon / count)].tolist()


def tabled_dates(times: Sequence[float], rows: Array) -> list[float]:
    """The cuts, all among its ``times``, of a function that is linear between its ``rows``."""
    columns, sizes = _varying(rows)
    if len(times) < 3 or not len(columns):
        return []
    knots = np.array(times)
    rows = rows[:, columns] / sizes
    # Each inner row is sampled twice, so it gets a cell of no width, where the table can be cut.
    shares = np.linspace(0, 1, _SAMPLES_A_ROW)
    samples = (knots[:-1, None] + np.diff(knots)[:, None] * shares).ravel()
    values = rows[:-1, None] + np.diff(rows, axis=0)[:, None] * shares[:, None]
    row_cells = np.arange(_SAMPLES_A_ROW - 1, len(samples) - 1, _SAMPLES_A_ROW)
    bends = _bends(knots, rows)
    kinks = np.zeros(len(samples) - 1)
    kinks[row_cells] = bends / np.diff(knots)[1:] + bends / np.diff(knots)[:-1] + _TINY
    sharp = row_cells[bends > _SHARP * TOLERANCE].tolist()
    cuts = _cuts(samples, values.reshape(len(samples), -1), sharp, kinks, moment=0.0)
    return [times[(cell + 1) // _SAMPLES_A_ROW] for cell in cuts]


def _varying(values: Array) -> tuple[Indices, Array]:
    """The columns that change, without those that are multiples of others, and their sizes."""
    sizes = np.abs(values).mean(axis=0)
    sizes = np.maximum(sizes, _LEAST_SIZE * sizes.max() + _TINY)
    columns = np.flatnonzero(np.ptp(values, axis=0) > TOLERANCE / 2 * sizes)
    if len(columns) > 1:
        # Scaled columns are equal if their sums under some irregular weights are.
        checksums = np.sin(np.arange(len(values)) ** 2.0) @ values[:, columns] / sizes[columns]
        columns = columns[np.unique(checksums.round(9), return_index=True)[1]]
    return columns, sizes[columns]


def _bends(times: Array, values: Array) -> Array:
    """How far each inner sample is from the line through its neighbours."""
    share = ((times[1:-1] - times[:-2]) / (times[2:] - times[:-2]))[:, None]
    return np.abs(values[1:-1] - values[:-2] - share * (values[2:] - values[:-2])).max(axis=1)


def _kinks(times: Array, slopes: Array) -> tuple[Array, Array]:
    """For each cell, the best time to cut it, and the change of slope at its kink, or else 0."""
    # The end slopes are repeated, so that every cell has two neighbours on each side.
    padded = np.concatenate([slopes[:1], slopes[:1], slopes, slopes[-1:], slopes[-1:]])
    column = np.abs(padded[3:-1] - padded[1:-3]).argmax(axis=1)
    cells = np.arange(len(slopes))
    earlier, before, own, after, later = (padded[cells + i, column] for i in range(5))
    turn = np.abs(after - before)
    kinked = turn > _CONTRAST * (np.abs(before - earlier) + np.abs(later - after)) + TOLERANCE
    # The kink is where the lines of the two neighbouring cells meet.
    share = np.divide(after - own, after - before, out=np.full(len(own), 0.5), where=kinked)
    return times[:-1] + np.diff(times) * share.clip(0, 1), turn * kinked


def _jumps(
    sample: Callable[[Array], Array], times: Array, values: Array, slopes: Array
) -> dict[int, float]:
    """The cells that hold a jump, each with its time, which bisection finds to rounding."""
    widths = np.diff(times)[:, None]
    turns = np.pad(np.abs(np.diff(slopes, axis=0)).max(axis=1), 1)
    cells = np.flatnonzero(np.maximum(turns[:-1], turns[1:]) * widths[:, 0] > TOLERANCE)
    # The median slope nearby is the function's own, even beside another jump.
    mirrored = np.pad(np.arange(len(slopes)), _TREND_CELLS, mode="reflect")
    nearby = mirrored[cells[:, None] + np.arange(2 * _TREND_CELLS + 1)]
    trend = np.median(slopes[nearby], axis=1)
    excess = np.abs(slopes[cells] - trend) * widths[cells]
    steep = np.flatnonzero(excess.max(axis=1) > TOLERANCE)
    # Each steep cell is bisected in the column where it is steepest.
    cells = cells[steep]
    column = excess[steep].argmax(axis=1)
    trend = trend[steep, column]
    early, late = times[cells], times[cells + 1]
    first, last = values[cells, column], values[cells + 1, column]
    while np.any((late - early > 4e-16 * late) & (np.abs(last - first) > TOLERANCE / 2)):
        middle = (early + late) / 2
        value = sample(middle)[np.arange(len(cells)), column]
        left = np.abs(value - first - trend * (middle - early))
        # The jump lies in the half that strays more from the trend.
        passed = left > np.abs(last - value - trend * (late - middle))
        early, first = np.where(passed, early, middle), np.where(passed, first, value)
        late, last = np.where(passed, middle, late), np.where(passed, value, last)
    real = np.abs(last - first) > TOLERANCE / 2  # a steep slope has vanished by now
    return dict(zip(cells[real].tolist(), early[real].tolist(), strict=True))


def _cuts(times: Array, values: Array, sure: list[int], kinks: Array, moment: float) -> list[int]:
    """The cells to cut: the ``sure`` ones, and as few others as leave good pieces, kinks first.

    A piece is good too if the integral of its misfit is below the tolerance times ``moment``, a
    short span of time.
    """
    widths = np.gradient(times)

    def good(after: int, last: int) -> bool:
        """Whether a polynomial follows the samples from ``after + 1`` to ``last``."""
        if last - after <= _DEGREE + 1:
            return True
        t, y, weights = (array[after + 1 : last + 1] for array in (times, values, widths))
        basis = np.vander((2 * t - t[0] - t[-1]) / (t[-1] - t[0]), _DEGREE + 1)
        weighted = basis.T * weights
        misfit = np.abs(y - basis @ (np.linalg.pinv(weighted @ basis) @ (weighted @ y)))
        misfit = (misfit / np.maximum(weights @ np.abs(y) / weights.sum(), 1)).max(axis=1)
        return bool(misfit.max() <= TOLERANCE or weights @ misfit <= TOLERANCE * moment)

    ends = [-1, *sure, len(times) - 1]
    pieces = list(pairwise(ends))
    added = set()
    while pieces:
        after, last = pieces.pop()
        if not good(after, last):
            t = times[after + 1 : last + 1]
            central = (t[1:] - t[0]) * (t[-1] - t[:-1])
            sharp = kinks[after + 1 : last] * central
            cell = after + 1 + int(np.argmax(sharp if sharp.any() else central))
            added.add(cell)
            pieces += [(after, cell), (cell, last)]
    # Halving leaves cuts on its way to a narrow feature that are not needed once it is found.
    kept = [-1]
    for cell, following in pairwise(sorted([*ends[1:], *added])):
        if cell not in added or not good(kept[-1], following):
            kept.append(cell)
    return kept[1:]
