"""Put a function with kinks or jumps on a grid without losing the order of convergence."""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial

import numpy as np

from ..common.arrays import Array, Indices, Values
from ..kernels.cells import averages, corrected, quadrature, sparse_averages
from .base import Grid

_CHUNK = 2**20

_gauss = cache(np.polynomial.legendre.leggauss)


def smooth(
    function: Callable[[Array], Values],
    grid: Grid,
    breaks: Sequence[float] = (),
    filtered: bool = True,
) -> Array:
    """Values on a grid that stand for ``function`` better than its point values do.

    Each is a local average under a fourth-order kernel, so the error of a solve no longer depends
    on where a kink falls between two nodes. Linear functions are kept exactly, and the two nodes
    at each end keep their point values.

    Args:
        function: Takes ``x``, flat for one axis and with a first axis of length N otherwise. On
            one axis it may return several functions as columns.
        grid: Where the values are wanted.
        breaks: On one axis, where the kinks and jumps are. The quadrature is split there.
        filtered: Also remove the sawtooth mode. Central first differences cannot move it, so with
            little diffusion it would stay and make second derivatives oscillate.

    Example:
        >>> step = fd.smooth(lambda x: x > 0.5, fd.UniformGrid(0, 1, 11), breaks=[0.5])
        >>> round(float(step[5]), 6)
        0.5
    """
    axes = grid.axes
    if len(axes) == 1:
        cells = CellAverage(axes[0], breaks)
        return cells(np.asarray(function(cells.points), dtype=float), filtered)

    rules = [CellAverage(x, (), 6 if len(axes) == 2 else 2) for x in axes]
    leading, *rest = rules
    chunks = 1 + math.prod(len(rule.points) for rule in rules) // _CHUNK
    slabs = []
    for part in np.array_split(leading.points, min(chunks, len(leading.points))):
        x = np.stack(np.meshgrid(part, *(rule.points for rule in rest), indexing="ij"))
        slab = np.broadcast_to(np.asarray(function(x), dtype=float), x.shape[1:])
        for axis, rule in enumerate(rest, start=1):
            slab = _along(axis, slab, partial(rule, filtered=filtered))
        slabs.append(slab)
    return leading(np.concatenate(slabs), filtered).ravel()


class CellAverage:
    """`smooth` on one axis, for values by each of its `points`, as the caller takes them."""

    def __init__(self, x: Array, breaks: Sequence[float] | Array, order: int = 3) -> None:
        self._x, cuts = np.array(x, dtype=float), np.array(sorted(breaks), dtype=float)
        self.points, *self._rule = quadrature(self._x, cuts, *_gauss(order))
        self._centres = averages(len(x), *self._rule, self.points[:, None]).reshape(-1)

    def __call__(self, values: Array, filtered: bool = True) -> Array:
        if len(values) != len(self.points):
            raise ValueError(
                f"expected a value for each of {len(self.points)} points, got {len(values)}"
            )
        columns = np.array(values, dtype=float, order="C").reshape(len(values), -1)
        means = averages(len(self._x), *self._rule, columns)
        return corrected(means, self._x, self._centres, filtered).reshape(-1, *values.shape[1:])

    def of_sparse(self, columns: Indices, values: Array) -> tuple[Indices, Array]:
        """The unfiltered averages of a sparse table: the columns that it fills, and their values.

        ``columns`` and ``values`` are by entry and point.
        """
        if not columns.shape == values.shape == (len(values), len(self.points)):
            raise ValueError(f"expected entries for each of {len(self.points)} points")
        table = np.ascontiguousarray(columns), np.ascontiguousarray(values)
        used, means = sparse_averages(len(self._x), *self._rule, *table)
        return used, corrected(means, self._x, self._centres, False)


def _along(axis: int, values: Array, action: Callable[..., Array]) -> Array:
    moved = np.moveaxis(values, axis, 0)
    result = action(moved.reshape(len(moved), -1))
    return np.moveaxis(result.reshape(-1, *moved.shape[1:]), 0, axis)
