"""The share of an American option's price that its European twin is worth.

Each option is valued with and without early exercise under Black and Scholes's model, at its own
implied volatility. This is the market's usual way to "de-Americanise" quotes. A chain has thousands
of options, so all are stepped at once on trinomial lattices, whose error mostly cancels in the
ratio of the two values. The nodes of a lattice are fixed multiples of the forward.
"""

from typing import NamedTuple

import numpy as np

from ...common.arrays import Array
from ...grids.times import RESOLUTION
from .black_scholes import vanilla
from .carry import Carry
from .chain_rows import Rows

# The finer of two lattices has so many time steps, which leave up to 4 bp at two years.
_STEPS = 128

# The coarser has this many times fewer. Its nodes are then every second one of the finer's.
_COARSENING = 4

# A lattice reaches so many standard deviations to each side of the forward.
_REACH = 5.0

# The squared spacing of the nodes over the variance of a step. At 3 a step has a normal's kurtosis.
_SQUARED_SPACING = 3.0


class _Schedule(NamedTuple):
    """The market at the dates of the lattices, with a row a date and a column an option."""

    times: Array
    discounts: Array
    forwards: Array
    """The forward just after any dividend of the date."""
    dividends: Array


def european_shares(rows: Rows, vols: Array, carry: Carry) -> Array:
    """European over American value, given the European implied volatilities. NaN gives NaN."""
    known, shares = np.isfinite(vols), np.full(len(vols), np.nan)
    if known.any():
        counts = _STEPS, _STEPS // _COARSENING
        fine, coarse = (_shares(rows[known], vols[known], carry, steps) for steps in counts)
        # Exercise on the lattice's dates alone loses value in proportion to the time step.
        shares[known] = np.minimum(fine * (fine / coarse) ** (1 / (_COARSENING - 1)), 1)
    return shares


def _schedule(maturities: Array, carry: Carry, steps: int) -> _Schedule:
    """Even steps to each maturity, with the nearest date moved onto each dividend."""
    expiries, expiry = np.unique(maturities, return_inverse=True)
    times = np.linspace(0, expiries, steps + 1)
    drops = np.zeros(times.shape)
    for t, drop in carry.drops(expiries[-1]):
        (later,) = np.nonzero(expiries * (1 + RESOLUTION) >= t)
        nearest = np.rint(steps * t / expiries[later]).astype(int).clip(1, steps - 1)
        times[nearest, later] = np.minimum(t, expiries[later])
        drops[nearest, later] += drop

    # The two curves are smooth enough to be read at fewer times than all lattices have.
    known = np.union1d(np.linspace(0, expiries[-1], steps + 1), expiries)
    units, discounts = (
        np.exp(np.interp(times, known, np.log(curve(known))))
        for curve in (carry.units, carry.discounts)
    )
    forwards = units * (1 - drops.cumsum(axis=0))
    return _Schedule(*(table[:, expiry] for table in (times, discounts, forwards, units * drops)))


def _shares(rows: Rows, vols: Array, carry: Carry, steps: int) -> Array:
    times, discounts, forwards, dividends = _schedule(rows.maturities, carry, steps)
    lengths = np.diff(times, axis=0)
    # An implied volatility is that of the final forward. Before a dividend the spot is larger by
    # that dividend, so a lower volatility of the spot gives the same variance.
    ratios = np.cumprod((1 + dividends / forwards)[:0:-1], axis=0)[::-1]
    variances = vols**2 * rows.maturities * lengths / (ratios**2 * lengths).sum(axis=0)

    spacing = np.sqrt(_SQUARED_SPACING * variances.mean(axis=0))
    half = int(np.ceil(_REACH * np.sqrt(steps / _SQUARED_SPACING)))
    nodes = np.exp(np.arange(-half, half + 1)[:, None] * spacing)
    # These chances of a move up and down keep the spot's mean, and give its logarithm's variance.
    up = variances / spacing**2 / (1 + np.exp(spacing))
    down = up * np.exp(spacing)

    def exercised(date: int, spots: Array) -> Array:
        return (rows.signs * discounts[date]) * (spots - rows.strikes)

    # The last step is taken in closed form, which smooths the payoff's kink.
    last = vanilla(rows.signs, forwards[-1] * nodes, rows.strikes, np.sqrt(variances[-1]))
    values = np.stack([last, last]) * discounts[-1]
    european, american = values
    for date in range(steps - 1, -1, -1):
        np.maximum(american, exercised(date, forwards[date] * nodes), out=american)
        if dividends[date].any():
            before = (forwards[date] + dividends[date]) * nodes
            values[:] = _at(values, nodes, spacing, (before - dividends[date]) / forwards[date])
            np.maximum(american, exercised(date, before), out=american)
        if date:  # the two end nodes stand still, as a value that is linear in the spot does
            rises = np.diff(values, axis=1)
            values[:, 1:-1] += up[date - 1] * rises[:, 1:] - down[date - 1] * rises[:, :-1]
    worth = european[half] > 0
    return np.divide(european[half], american[half], out=np.ones(len(vols)), where=worth)


def _at(values: Array, nodes: Array, spacing: Array, points: Array) -> Array:
    """Values between the nodes, from the parabola through the three that are nearest."""
    places = np.log(np.maximum(points / nodes[0], 1)) / spacing
    middle = np.rint(places).astype(int).clip(1, len(nodes) - 2)
    columns, points = np.arange(len(spacing)), np.maximum(points, 0)
    (x0, y0), (x1, y1), (x2, y2) = (
        (nodes[middle + i, columns], values[:, middle + i, columns]) for i in (-1, 0, 1)
    )
    left, right = (y1 - y0) / (x1 - x0), (y2 - y1) / (x2 - x1)
    within = points.clip(x0, x2)  # beyond the ends the value goes on in a straight line
    bend = (right - left) / (x2 - x0) * (within - x0) * (within - x2)
    return np.maximum(y0 + (y2 - y0) / (x2 - x0) * (points - x0) + bend, 0)
