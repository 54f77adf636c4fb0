"""The exact effect of jumps on values on a grid, over a span of time without diffusion.

A jump multiplies x by ``exp(Y)``. Per expected jump, the values change at the rate
``G u = E u(x exp(Y)) - u(x) - offset x u'(x)``, where the last term is the drift that makes up for
the jumps' mean. `generator` builds G as a dense matrix, and `Flow` applies ``exp(count G)`` for an
expected count of jumps. The matrix is the same on every path. Solvers alternate it with their own
steps, by Strang splitting.
"""

import math

import numpy as np

from ..common.arrays import Array, matmul
from ..kernels.landing import landing_weights
from ..kernels.simd import DOUBLE_BYTES
from .table import JumpTable

# Where one cell is this many times as wide as the next, half of the curvature there is ignored.
# On so uneven a grid a cubic would amplify the values, and a straight line cannot.
_UNEVEN_RATIO = 2.0

# A Taylor series of degree 8 is good to 1e-11 for a matrix of this norm.
_SERIES_NORM = 0.25

# Up to this norm the terms past degree 4, which cost a product, are below 1e-7 on any values.
_SHORT_SERIES_NORM = 0.1

# A flow forgets its exponentials once they have this many entries in all (32 MB).
_MOST_KEPT_ENTRIES = 2**22

# For the forecast of memory: the matrices that are alive while an exponential is computed.
_WORKING_MATRICES = 10

# For that forecast, a solve needs at most so many exponentials, one for each length of step.
_MOST_EXPONENTIALS = 256

# Counts that agree to this many digits share an exponential, since equal steps differ by rounding.
_COUNT_DIGITS = 11

#: What one entry of an exponential costs on one path, in node-steps.
WORK = 0.015


def memory(nodes: float) -> int:
    """The most bytes that a `Flow` on so many nodes needs."""
    kept = min(_MOST_KEPT_ENTRIES, _MOST_EXPONENTIALS * nodes**2)
    return int(DOUBLE_BYTES * (_WORKING_MATRICES * nodes**2 + kept))


def generator(table: JumpTable, x: Array, stops: tuple[bool, bool], offset: float) -> Array:
    """The matrix G on the nodes ``x``, for ``u`` that is cubic between them.

    ``stops`` says for the lower and the upper end whether ``u`` keeps that end's value beyond it.
    Otherwise it goes on as a straight line. If the offset is the jumps' mean return, the rows
    vanish on straight lines on any grid.
    """
    # G is first built as weights on the nodes' values and on their second derivatives.
    values, curvatures = landing_weights(x, np.exp(table.sizes), table.masses, *stops)
    nodes, widths = np.arange(len(x)), np.diff(x)
    values[nodes, nodes] -= 1

    # The slope is that of the cell into which the drift leads, which damps what it cannot resolve.
    drift = -offset * x
    side = np.where(drift > 0, 1, -1)
    side[[0, -1]] = 1, -1
    gap = x[nodes + side] - x
    values[nodes, nodes + side] += drift / gap
    values[nodes, nodes] -= drift / gap
    curvatures[nodes, nodes] -= drift * gap / 3
    curvatures[nodes, nodes + side] -= drift * gap / 6

    # Second differences then stand in for the second derivatives.
    below, above = widths[:-1], widths[1:]
    damping = 1 / (1 + (np.log(above / below) / math.log(_UNEVEN_RATIO)) ** 4)
    per_slope = curvatures[:, 1:-1] * (2 * damping / (below + above))
    values[:, :-2] += per_slope / below
    values[:, 1:-1] -= per_slope / below + per_slope / above
    values[:, 2:] += per_slope / above
    return values


class Flow:
    """The exponentials ``exp(count G)`` of a generator, which are exact at any intensity."""

    def __init__(self, matrix: Array) -> None:
        self._norm = float(np.abs(matrix).sum(axis=1).max()) or 1.0
        unit = matrix / self._norm
        square = matmul(unit, unit)
        self._powers = np.array([unit, square, matmul(square, unit), matmul(square, square)])
        self._kept: dict[tuple[float, bool], Array] = {}

    @classmethod
    def of(cls, table: JumpTable, x: Array, end_weights: Array, offset: float) -> "Flow":
        """The flow for values whose two end nodes store their boundary condition's datum.

        ``end_weights`` has the shape ``(2, 2)``, with a row for each end. The true value there is
        the datum plus that row times the next two values inward. Weights of 0 thus give a fixed
        value, which also holds beyond the end. Weights of NaN mark an end without a condition.
        """
        stops = not end_weights[0].any(), not end_weights[1].any()
        matrix = generator(table, x, stops, offset)
        for end, inward, weights in zip((0, -1), ([1, 2], [-2, -3]), end_weights, strict=True):
            if not np.isnan(weights[0]):
                matrix[:, inward] += matrix[:, [end]] * weights
                matrix[end] = 0
        return cls(matrix)

    def matrix(self, count: float, transposed: bool = False) -> Array:
        """The exponential for an expected count of jumps."""
        count = float(f"{count:.{_COUNT_DIGITS}g}")
        key = count, transposed
        if (found := self._kept.get(key)) is None:
            found = self._exponential(count)
            found = np.ascontiguousarray(found.T if transposed else found)
            if len(self._kept) * found.size > _MOST_KEPT_ENTRIES:
                self._kept = {}
            self._kept[key] = found
        return found

    def apply(self, layers: Array, count: float, transposed: bool = False) -> None:
        """Take values ``(layers, nodes, columns)`` through an expected count of jumps, in place."""
        if count:
            matrix = self.matrix(count, transposed)
            for layer in layers:
                layer[...] = matmul(matrix, layer)

    def _exponential(self, count: float) -> Array:
        """``exp(count G)`` by scaling and squaring a Taylor series, from the powers 1 to 4 of G.

        SciPy's ``expm`` would call BLAS, whose rounding depends on its threads.
        """
        squarings = math.ceil(math.log2(max(count * self._norm / _SERIES_NORM, 1)))
        series = np.cumprod(count * self._norm / 2**squarings / np.arange(1, 9))
        result = np.einsum("k,kij->ij", series[:4], self._powers)
        result.flat[:: len(result) + 1] += 1
        if series[0] > _SHORT_SERIES_NORM:
            result += matmul(self._powers[3], np.einsum("k,kij->ij", series[4:], self._powers))
        for _ in range(squarings):
            result = matmul(result, result)
        return result
