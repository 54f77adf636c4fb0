"""What jumps do to the values on a grid. It is one dense matrix, the same on every path."""

import math

import numpy as np

from ..common.arrays import Array, matmul
from ..kernels.landing import landing_weights
from .table import JumpTable

# Where one cell is this many times as wide as the next, half of the curvature there is ignored.
# On a grid as rough as that it would amplify the values, and a straight line cannot.
_ROUGH = 2.0

# The Taylor series of degree 8 is good to 1e-11 for a matrix of this norm.
_SERIES_NORM = 0.25

# Up to this norm the terms past degree 4, which cost a product, are below 1e-7 on any values.
_SHORT_SERIES_NORM = 0.1

# The exponentials that are kept have so many entries in all.
_KEPT = 2**22

#: What one entry of an exponential costs on one path, in steps of one node without jumps.
WORK = 0.015


def memory(nodes: float) -> int:
    """The bytes that a `Flow` needs at most: for its powers, a few products, and what it keeps."""
    return int(8 * (10 * nodes**2 + min(_KEPT, 256 * nodes**2)))


def generator(table: JumpTable, x: Array, stops: tuple[bool, bool], offset: float) -> Array:
    """The matrix of ``E u(x exp(Y)) - u(x) - offset x u'(x)``, for ``u`` cubic between the nodes.

    Beyond an end that ``stops`` X, ``u`` is the value there; beyond any other it is a straight
    line. If the offset is the jumps' mean return, the rows vanish on straight lines on any grid.
    """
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

    below, above = widths[:-1], widths[1:]
    trust = 1 / (1 + (np.log(above / below) / math.log(_ROUGH)) ** 4)
    bends = curvatures[:, 1:-1] * (2 * trust / (below + above))
    values[:, :-2] += bends / below
    values[:, 1:-1] -= bends / below + bends / above
    values[:, 2:] += bends / above
    return values


class Flow:
    """The exponentials of a generator. They are exact in time, at any intensity."""

    def __init__(self, matrix: Array) -> None:
        self._norm = float(np.abs(matrix).sum(axis=1).max()) or 1.0
        first = matrix / self._norm
        second = matmul(first, first)
        self._powers = np.array([first, second, matmul(second, first), matmul(second, second)])
        self._kept: dict[tuple[float, bool], Array] = {}

    @classmethod
    def of(cls, table: JumpTable, x: Array, leans: Array, offset: float) -> "Flow":
        """The one for states on some nodes, whose two ends store their data; see `space`.

        An end that leans on nothing has a given value, and stops X. One with NaN has no condition.
        """
        matrix = generator(table, x, (not leans[0].any(), not leans[1].any()), offset)
        for end, inward, lean in zip((0, -1), ([1, 2], [-2, -3]), leans, strict=True):
            if not np.isnan(lean[0]):
                matrix[:, inward] += matrix[:, [end]] * lean
                matrix[end] = 0
        return cls(matrix)

    def matrix(self, count: float, transposed: bool = False) -> Array:
        """That for an expected count of jumps."""
        key = float(f"{count:.11g}"), transposed  # steps of one length differ by rounding
        if (found := self._kept.get(key)) is None:
            found = self._exponential(key[0])
            found = np.ascontiguousarray(found.T if transposed else found)
            if len(self._kept) * found.size > _KEPT:
                self._kept = {}
            self._kept[key] = found
        return found

    def apply(self, layers: Array, count: float, transposed: bool = False) -> None:
        """Take layers of states through an expected count of jumps, in place."""
        if count:
            matrix = self.matrix(count, transposed)
            for layer in layers:
                layer[...] = matmul(matrix, layer)

    def _exponential(self, count: float) -> Array:
        """By scaling and squaring. SciPy's would call BLAS, whose bits depend on its threads."""
        squarings = math.ceil(math.log2(max(count * self._norm / _SERIES_NORM, 1)))
        series = np.cumprod(count * self._norm / 2**squarings / np.arange(1, 9))
        result = np.einsum("k,kij->ij", series[:4], self._powers)
        result.flat[:: len(result) + 1] += 1
        if series[0] > _SHORT_SERIES_NORM:
            result += matmul(self._powers[3], np.einsum("k,kij->ij", series[4:], self._powers))
        for _ in range(squarings):
            result = matmul(result, result)
        return result
