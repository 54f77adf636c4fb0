"""The forward equation of a spot whose volatility is a function of time and of itself.

The spot, in the unit of its `Carry`, is a chain that hops between neighbouring nodes. So its
probabilities are positive and keep their mean, and the option prices that they give have no
arbitrage. A cubic B-spline with the prices at the nodes as its coefficients keeps that property
between the nodes. A model's jumps, if any, act between the steps.
"""

import math
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from ...common.arrays import Array
from ...grids.times import indices
from ...jumps.flow import generator
from ...jumps.table import JumpTable
from ...kernels.compile import kernel
from .carry import Carry

# Each step is two implicit solves over this share of it: of order 2, and it damps the first spike.
_STAGE = 1 - 0.5**0.5

# The series for a step's jumps ends with a term this small, in probability.
_LAST_TERM = 1e-8


class Coefficients(NamedTuple):
    """Yearly rates by step and node. The variance and the drift are those of the returns."""

    variance: Array
    drift: Any = 0.0
    discount: Any = 0.0


class Dependence(NamedTuple):
    """How the log variance depends on some parameters, as a few entries by step and node."""

    parameters: Any
    slopes: Array
    size: int
    """The count of parameters."""


def stretched(width: float, lowest: float, highest: float, spacing: float) -> Array:
    """Logarithms from one end to the other through 0, even in ``asinh(log / width)``."""
    first, last = np.arcsinh(np.array([lowest, highest]) / width) / spacing
    return width * np.sinh(spacing * np.arange(np.floor(first), np.ceil(last) + 1))


def graded_times(dates: Collection[float], scale: float, growth: float, start: float = 0) -> Array:
    """Times that hit the dates, with steps of at most about ``growth * (t + scale)``."""
    knots = np.unique([start, *dates])
    knots = knots[np.diff(knots, prepend=-np.inf) > 1e-11 * knots[-1]]
    places = np.log(knots + scale)
    counts = np.append(0, np.ceil(np.diff(places) / growth).cumsum()).astype(int)
    times = np.exp(np.interp(np.arange(counts[-1] + 1), counts, places)) - scale
    times[counts] = knots
    return times


@kernel
def _solve(down: Array, up: Array, pivots: Array, y: Array, width: int) -> None:
    """One implicit stage on the first columns of ``y``, in place."""
    for i in range(1, len(y)):
        gain, row, above = up[i - 1] * pivots[i - 1], y[i], y[i - 1]
        for j in range(width):
            row[j] += gain * above[j]
    for j in range(width):
        y[-1, j] *= pivots[-1]
    for i in range(len(y) - 2, -1, -1):
        gain, pivot, row, below = down[i + 1], pivots[i], y[i], y[i + 1]
        for j in range(width):
            row[j] = (row[j] + gain * below[j]) * pivot


@kernel
def _step(
    hops: Array, spread: Array, lost: Array, columns: Any, slopes: Array, state: Array, width: int
) -> None:
    """Advance the probabilities in column 0, and their derivatives in the next, in place.

    ``hops`` are the rates down and up, and ``spread`` their part that comes from the variance.
    """
    nodes, down, up = len(state), hops[0], hops[1]
    pivots, start, mass = np.empty(nodes), np.empty((nodes, width)), np.empty((nodes, 1))
    pivot = 0.0
    for i in range(nodes):
        pivot = 1 / (1 + down[i] + up[i] + lost[i] - down[i] * up[i - 1] * pivot)
        pivots[i] = pivot
        for j in range(width):
            start[i, j] = state[i, j]
    for stage in range(2):
        if width > 1:
            for i in range(nodes):
                mass[i, 0] = state[i, 0]
            _solve(down, up, pivots, mass, len(mass[0]))
            for i in range(1, nodes - 1):
                for k in range(columns.shape[1]):
                    j, moved = 1 + columns[i, k], mass[i, 0] * slopes[i, k]
                    state[i - 1, j] += spread[0, i] * moved
                    state[i + 1, j] += spread[1, i] * moved
                    state[i, j] -= (spread[0, i] + spread[1, i]) * moved
        _solve(down, up, pivots, state, width)
        if stage == 0:
            for i in range(nodes):
                row, old = state[i], start[i]
                for j in range(width):
                    row[j] = old[j] + (1 / _STAGE - 1) * (row[j] - old[j])


class ChainJumps:
    """Jumps between a chain's nodes. The chain itself adds the drift that makes up for them.

    Its steps all differ and its states have few columns, so no exponential is worth building.
    """

    def __init__(self, table: JumpTable, x: Array) -> None:
        self.table, self._matrix = table, generator(table, x, (False, False), offset=0.0).T
        self._matrix[:, [0, -1]] = 0  # what reaches an end stays there

    def apply(self, state: Array, count: float) -> None:
        """Take probabilities through an expected count of jumps, in place."""
        parts = math.ceil(count)
        for _ in range(parts):
            term, k, size = state, 0, 2 * count / parts
            while size > _LAST_TERM:
                k += 1
                term = self._matrix @ term * (count / parts / k)
                state += term
                size *= 2 * count / parts / (k + 1)


class Chain:
    """The nodes and times on which the equation is solved.

    Args:
        carry: Gives the unit and the dividends.
        logs: About where the nodes go, as logarithms, one of which is 0.
        times: They must hit the dividends.
    """

    def __init__(self, carry: Carry, logs: Array, times: Array) -> None:
        self.carry, self.logs, self.times = carry, logs, times
        self.middles = (times[1:] + times[:-1]) / 2
        # A spline reproduces a line if its coefficients stand at the means of three knots.
        knots = np.pad(np.exp(logs), 3, mode="edge")
        x = (knots[1:-3] + knots[2:-2] + knots[3:-1]) / 3
        self._origin = int(np.flatnonzero(logs == 0)[0]) + 1
        self.x, self._knots = x / x[self._origin], knots / x[self._origin]
        self.spots = np.outer(carry.units(self.middles), self.x)
        """By step and node."""
        self._jumps: ChainJumps | None = None
        self._drops: dict[int, float] = {}
        for t, drop in carry.drops(times[-1]):
            if t > times[0]:
                (i,) = indices("dividends", t, times)
                self._drops[i] = self._drops.get(i, 0.0) + drop

    def add_jumps(self, jumps: ChainJumps, dates: Any) -> None:
        """Let the spot jump too. The states are then true only on these dates, and at the ends."""
        stops = [*indices("dates", dates, self.times), *self._drops]
        self._jumps, self._halves = jumps, jumps.table.halves(self.times, stops)

    def march(
        self, given: Coefficients, dependence: Dependence | None = None, start: Array | None = None
    ) -> Iterator[Array]:
        """The state at each time, in one array that changes.

        Its first column holds the discounted probabilities, and the others their derivatives.
        """
        x, steps = self.x, len(self.middles)
        below, above = np.diff(x)[:-1] / x[1:-1], np.diff(x)[1:] / x[1:-1]
        variance, drift, discount = (np.broadcast_to(c, self.spots.shape) for c in given)
        if jumps := self._jumps:
            rates = jumps.table.counts(self.times) / np.diff(self.times)
            drift = drift - jumps.table.mean_return * rates[:, None]
        lengths = _STAGE * np.diff(self.times)[:, None]
        # The rates down and up, by node, for a unit of variance and for one of drift.
        bend = np.pad(1 / np.array([below, above]) / (below + above), ((0, 0), (1, 1)))
        slope = bend * np.pad([-above, below], ((0, 0), (1, 1)))
        spread, lost = (variance * lengths)[:, None] * bend, discount * lengths
        hops = spread + (drift * lengths)[:, None] * slope if drift.any() else spread

        columns, slopes, count = dependence or (
            np.zeros((steps, 1, 0), dtype=int),
            np.zeros((steps, 1, 0)),
            0,
        )
        # Parameters come in the order of their times, and have no effect before them.
        widths = 2 + np.maximum.accumulate(columns.reshape(steps, -1).max(axis=1, initial=-1))
        state = np.zeros((len(x), 1 + count))
        state[:, 0] = np.arange(len(x)) == self._origin if start is None else start
        yield state
        for n, width in enumerate(widths.tolist()):
            if jumps:
                jumps.apply(state[:, :width], self._halves[n, 0])
            _step(hops[n], spread[n], lost[n], columns[n], slopes[n], state, width)
            if jumps:
                jumps.apply(state[:, :width], self._halves[n, 1])
            if n + 1 in self._drops:
                state[:] = self._dropped(self._drops[n + 1]) @ state
            yield state

    def masses(self, given: Coefficients, start: Array | None = None) -> Array:
        """The discounted probabilities by time and node."""
        return np.array([state[:, 0].copy() for state in self.march(given, start=start)])

    def _dropped(self, drop: float) -> Any:
        """The matrix that moves each node's mass down, to the two nodes that keep its mean."""
        nodes = np.arange(len(self.x))
        place = np.interp(self.x - drop, self.x, nodes)
        below = np.minimum(place.astype(int), nodes[-2])
        shares = np.append(below + 1 - place, place - below)
        entries = np.append(below, below + 1), np.tile(nodes, 2)
        return sparse.csr_array((shares, entries), shape=(len(nodes),) * 2)

    def node_prices(self, masses: Array) -> Array:
        """The puts and then the calls struck at the nodes, along the first axis.

        Each is summed from its own tail, so that it is accurate however small.
        """
        gaps = np.diff(self.x).reshape(-1, *[1] * (masses.ndim - 1))
        prices = np.zeros((2, *masses.shape))
        prices[0, 1:] = (masses.cumsum(axis=0)[:-1] * gaps).cumsum(axis=0)
        prices[1, -2::-1] = (masses[::-1].cumsum(axis=0)[:-1] * gaps[::-1]).cumsum(axis=0)
        return prices.reshape(-1, *masses.shape[1:])

    def reading(self, strikes: Array, calls: Any) -> Any:
        """The matrix from `node_prices` to options at any strikes. A row has four entries."""
        basis = BSpline.design_matrix(strikes.clip(self.x[0], self.x[-1]), self._knots, 3)
        columns = basis.indices + len(self.x) * np.repeat(calls, 4)
        shape = len(strikes), 2 * len(self.x)
        return sparse.csr_array((basis.data, columns, basis.indptr), shape=shape)
