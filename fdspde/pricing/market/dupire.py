"""Dupire's forward equation, by a scheme whose option prices have no arbitrage.

The spot is measured in the unit of its `Carry`, in which it has no drift. It is approximated by a
Markov chain that hops between neighbouring nodes, at rates that give the wanted variance. The
probabilities of such a process are positive and keep their mean, so the option prices at the nodes
have no arbitrage. A cubic B-spline with those prices as its coefficients keeps that property
between the nodes.

The solver also carries the derivatives of the probabilities in the parameters of the variance,
which a fit needs. Jumps act between the steps, by Strang's splitting.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from ...common.arrays import Array, Flags, Indices
from ...grids.times import indices
from ...jumps.flow import generator
from ...jumps.table import JumpTable
from ...kernels.compile import inlined, kernel
from .carry import Carry

# A step is two implicit solves, each over this share of it. That is the two-stage SDIRK method,
# which is of order 2 and L-stable, so it damps the spike from which the probabilities start.
_IMPLICIT_SHARE = 1 - 0.5**0.5

# The series for the jumps of a step ends at a term this small, far below the error of the step.
_NEGLIGIBLE_PROBABILITY = 1e-8


class LocalCoefficients(NamedTuple):
    """The yearly rates in the equation. Each broadcasts to the shape ``(steps, nodes)``."""

    variance: Array | float
    """The variance of the spot's returns."""
    drift: Array | float = 0.0
    """The drift of the returns, beyond that of the carry."""
    discount: Array | float = 0.0
    """The rate of discount, beyond that of the carry."""


class VarianceDerivatives(NamedTuple):
    """The sparse derivatives of the log variance in some parameters.

    Both arrays have the shape ``(steps, nodes, entries)``.
    """

    parameters: Indices
    """The parameter to which each entry belongs."""
    slopes: Array
    size: int
    """The count of derivatives that the solver carries."""


class DupireSolver:
    """The forward equation on fixed nodes and times, for any coefficients.

    Args:
        carry: Gives the unit of the spot, and the dividends.
        logs: The logarithms of the B-spline's knots, one of which is 0. The nodes lie near them.
        times: The ends of the steps. They must hit the dividends.
        jumps: The law of the spot's jumps, if it has any.
        dates: With jumps, the probabilities are right only on these dates and at the two ends.
            Elsewhere the half steps of the splitting are joined, which halves their cost.

    Attributes:
        x: The nodes, in the carry's unit.
        middles: The middle of each step.
        spots: The nodes in the currency of the spot, by step and node.
    """

    def __init__(
        self,
        carry: Carry,
        logs: Array,
        times: Array,
        jumps: JumpTable | None = None,
        dates: Sequence[float] = (),
    ) -> None:
        self.carry, self.logs, self.times = carry, logs, times
        self.middles = (times[1:] + times[:-1]) / 2
        # A B-spline reproduces a line if each coefficient stands at the mean of three knots.
        knots = np.pad(np.exp(logs), 3, mode="edge")
        x = (knots[1:-3] + knots[2:-2] + knots[3:-1]) / 3
        self._spot_node = int(np.flatnonzero(logs == 0)[0]) + 1
        self.x = x / x[self._spot_node]
        self._knots = knots / x[self._spot_node]
        self.spots = np.outer(carry.units(self.middles), self.x)

        drops: dict[int, float] = {}
        for t, drop in carry.drops(times[-1]):
            if t > times[0]:
                (i,) = indices("dividends", t, times)
                drops[i] = drops.get(i, 0.0) + drop
        self._dividends = {i: _dividend_matrix(self.x, drop) for i, drop in drops.items()}

        self._jumps = None
        if jumps:
            stops = [*indices("dates", dates, times), *drops]
            self._jumps = _JumpSteps(jumps, self.x, times, stops)

    def states(
        self,
        coefficients: LocalCoefficients,
        derivatives: VarianceDerivatives | None = None,
        start: Array | None = None,
    ) -> Iterator[Array]:
        """Yield the state at each time, as one array that the next step overwrites.

        A state has a row for each node. Column 0 holds the discounted probabilities, and column
        ``1 + j`` their derivatives in parameter ``j``. By default the probabilities start at the
        spot. The equation is linear, so the caller may recombine the derivatives between steps.
        """
        steps, jumps = len(self.middles), self._jumps
        hops, diffusion, decay = self._rates(coefficients)
        if derivatives is None:
            empty = steps, 1, 0
            derivatives = VarianceDerivatives(np.zeros(empty, dtype=np.intp), np.zeros(empty), 0)
        parameters, slopes, size = derivatives

        state = np.zeros((len(self.x), 1 + size))
        if start is None:
            state[self._spot_node, 0] = 1
        else:
            state[:, 0] = start
        yield state
        for n in range(steps):
            if jumps:
                jumps.apply(state, jumps.counts[n, 0])
            _step(hops[n], diffusion[n], decay[n], parameters[n], slopes[n], state)
            if jumps:
                jumps.apply(state, jumps.counts[n, 1])
            if n + 1 in self._dividends:
                state[:] = self._dividends[n + 1] @ state
            yield state

    def probabilities(self, coefficients: LocalCoefficients, start: Array | None = None) -> Array:
        """The discounted probabilities, by time and node."""
        return np.array([state[:, 0].copy() for state in self.states(coefficients, start=start)])

    def _rates(self, coefficients: LocalCoefficients) -> tuple[Array, Array, Array]:
        """The rates of hopping, their part that comes from the variance, and the rate of discount.

        Each is multiplied by the length of an implicit solve. The first two are by step, direction
        (down, up) and node. They are 0 at the two ends, so whatever reaches an end stays there.
        """
        variance, drift, discount = (np.broadcast_to(c, self.spots.shape) for c in coefficients)
        if self._jumps:
            drift = drift + self._jumps.compensator[:, None]
        lengths = _IMPLICIT_SHARE * np.diff(self.times)[:, None]

        gaps, inner = np.diff(self.x), self.x[1:-1]
        below, above = gaps[:-1] / inner, gaps[1:] / inner
        ends = (0, 0), (1, 1)
        per_variance = np.pad(1 / np.array([below, above]) / (below + above), ends)
        per_drift = per_variance * np.pad([-above, below], ends)

        diffusion = (variance * lengths)[:, None] * per_variance
        hops = diffusion + (drift * lengths)[:, None] * per_drift if drift.any() else diffusion
        return hops, diffusion, discount * lengths

    def node_prices(self, probabilities: Array) -> Array:
        """The puts and then the calls struck at the nodes. The nodes run along the first axis.

        Each option is summed from its own tail, so that it is accurate however small it is.
        """
        columns = np.ascontiguousarray(probabilities).reshape(len(self.x), -1)
        return _node_prices(self.x, columns).reshape(-1, *probabilities.shape[1:])

    def interpolation(self, strikes: Array, calls: Flags) -> sparse.csr_array:
        """The matrix from `node_prices` to options at any strikes. Each row has four entries."""
        basis = BSpline.design_matrix(strikes.clip(self.x[0], self.x[-1]), self._knots, 3)
        columns = basis.indices + len(self.x) * np.repeat(calls, 4)
        shape = len(strikes), 2 * len(self.x)
        return sparse.csr_array((basis.data, columns, basis.indptr), shape=shape)


def _dividend_matrix(x: Array, drop: float) -> sparse.csr_array:
    """The matrix that moves each node's probability down, to the two nodes that keep its mean.

    The pricer's interpolation is of higher order, and its negative weights would allow arbitrage.
    """
    nodes = np.arange(len(x))
    landing = np.interp(x - drop, x, nodes)
    below = np.minimum(landing.astype(int), nodes[-2])
    shares = np.append(below + 1 - landing, landing - below)
    entries = np.append(below, below + 1), np.tile(nodes, 2)
    return sparse.csr_array((shares, entries), shape=(len(x), len(x)))


class _JumpSteps:
    """The jumps on either side of each step.

    The generator is the pricer's, but its exponential is applied as a Taylor series. Every step
    here has a length of its own, so the matrices that a `Flow` builds would each serve only once.

    Attributes:
        counts: The expected count of jumps before and after each step.
        compensator: For each step, the drift that makes up for the mean of the jumps.
    """

    def __init__(self, table: JumpTable, x: Array, times: Array, stops: Sequence[int]) -> None:
        self.counts = table.halves(times, stops)
        self.compensator = -table.mean_return * (table.counts(times) / np.diff(times))
        self._generator = generator(table, x, (False, False), offset=0.0).T
        self._generator[:, [0, -1]] = 0  # whatever reaches an end stays there

    def apply(self, state: Array, count: float) -> None:
        """Take a state through an expected count of jumps, in place."""
        parts = math.ceil(count)  # the series converges fast for at most one jump
        for _ in range(parts):
            term, order = state, 1
            bound = 2 * count / parts  # on the next term, since the generator's norm is about 2
            while bound > _NEGLIGIBLE_PROBABILITY:
                term = self._generator @ term * (count / parts / order)
                state += term
                order += 1
                bound *= 2 * count / parts / order


@kernel
def _node_prices(x: Array, probabilities: Array) -> Array:
    """The puts and then the calls struck at the nodes ``x``, for each column of probabilities."""
    nodes, columns = probabilities.shape
    prices = np.zeros((2 * nodes, columns))
    below, above = np.zeros(columns), np.zeros(columns)
    for i in range(1, nodes):
        gap, passed, put, last = x[i] - x[i - 1], probabilities[i - 1], prices[i], prices[i - 1]
        for j in range(columns):
            below[j] += passed[j]
            put[j] = last[j] + gap * below[j]
    for i in range(nodes - 2, -1, -1):
        gap, passed = x[i + 1] - x[i], probabilities[i + 1]
        call, last = prices[nodes + i], prices[nodes + i + 1]
        for j in range(columns):
            above[j] += passed[j]
            call[j] = last[j] + gap * above[j]
    return prices


@inlined
def _solve(down: Array, up: Array, pivots: Array, y: Array) -> None:
    """Thomas's algorithm on the columns of ``y``, in place, given the inverse pivots."""
    columns = y.shape[1]
    for i in range(1, len(y)):
        gain, row, previous = up[i - 1] * pivots[i - 1], y[i], y[i - 1]
        for j in range(columns):
            row[j] += gain * previous[j]
    for j in range(columns):
        y[-1, j] *= pivots[-1]
    for i in range(len(y) - 2, -1, -1):
        gain, pivot, row, following = down[i + 1], pivots[i], y[i], y[i + 1]
        for j in range(columns):
            row[j] = (row[j] + gain * following[j]) * pivot


@kernel
def _step(
    hops: Array,
    diffusion: Array,
    decay: Array,
    parameters: Indices,
    slopes: Array,
    state: Array,
) -> None:
    """Take a state through one step, in place.

    Each of the two solves is ``(1 - A) p = b``, where ``A`` holds the rates of `_rates`. So the
    derivatives solve ``(1 - A) dp = db + dA p``, with the same matrix.
    """
    (nodes, columns), down, up = state.shape, hops[0], hops[1]
    pivots = np.empty(nodes)
    start = np.empty((nodes, columns))
    solved = np.empty((nodes, 1))
    pivot = 0.0
    for i in range(nodes):
        pivot = 1 / (1 + down[i] + up[i] + decay[i] - down[i] * up[i - 1] * pivot)
        pivots[i] = pivot
        for j in range(columns):
            start[i, j] = state[i, j]
    for solve in range(2):
        if columns > 1:  # find p first, and add dA p to the derivatives
            for i in range(nodes):
                solved[i, 0] = state[i, 0]
            _solve(down, up, pivots, solved)
            for i in range(1, nodes - 1):
                for k in range(parameters.shape[1]):
                    j = 1 + parameters[i, k]
                    moved = solved[i, 0] * slopes[i, k]
                    state[i - 1, j] += diffusion[0, i] * moved
                    state[i + 1, j] += diffusion[1, i] * moved
                    state[i, j] -= (diffusion[0, i] + diffusion[1, i]) * moved
        _solve(down, up, pivots, state)
        if solve == 0:  # carry the first solve's change on to where the second begins
            for i in range(nodes):
                row, old = state[i], start[i]
                for j in range(columns):
                    row[j] = old[j] + (1 / _IMPLICIT_SHARE - 1) * (row[j] - old[j])
