"""Put a function with kinks or jumps on a grid without losing the order of convergence.

The point values of such a function carry an error that depends on where the kink falls between two
nodes. That error does not shrink smoothly with the grid, and so defeats extrapolation. Replacing
each value by a local average removes it (Kreiss, Thomée and Widlund, 1970). The averages are taken
by Gauss's rule, which is split at the kinks where those are known.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cache, cached_property

import numpy as np
from scipy import sparse

from ..common.arrays import Array, Indices, Values
from ..kernels.cells import averages, corrected, quadrature, sparse_averages
from .base import Grid

# On several axes a function is called on about this many points at a time, to bound the memory.
_POINTS_PER_CALL = 2**20

# Gauss's rule has this many points in a cell on one axis, where it is split at the kinks.
_GAUSS_POINTS = 3

# On two axes the kinks are not known, so the rule needs more points.
_GAUSS_POINTS_ON_TWO_AXES = 6

# On more axes the product of the rules would be too large with more than this many.
_GAUSS_POINTS_ON_MORE_AXES = 2

_gauss_rule = cache(np.polynomial.legendre.leggauss)


def smooth(
    function: Callable[[Array], Values],
    grid: Grid,
    breaks: Sequence[float] = (),
    filtered: bool = True,
) -> Array:
    """Values on a grid that stand for ``function`` better than its point values do.

    Each value is a local average under a fourth-order kernel, so the error of a solve no longer
    depends on where a kink falls between two nodes. Linear functions are kept exactly, and the two
    nodes at each end keep their point values.

    Args:
        function: Takes ``x``, flat for one axis and with a first axis of length N otherwise. On
            one axis it may return several functions as columns.
        grid: Where the values are wanted.
        breaks: On one axis, where the kinks and jumps are. The quadrature is split there.
        filtered: Also remove the sawtooth mode. Central first differences cannot move it, so with
            little diffusion it would stay and make second derivatives oscillate.

    Example:
        >>> step = fd.smooth(
        ...     lambda x: x > 0.5, fd.UniformGrid(0, 1, 11), breaks=[0.5]
        ... )
        >>> round(float(step[5]), 6)
        0.5
    """
    axes = grid.axes
    if len(axes) == 1:
        cells = CellAverage(axes[0], breaks)
        return cells(np.asarray(function(cells.points), dtype=float), filtered)

    order = _GAUSS_POINTS_ON_TWO_AXES if len(axes) == 2 else _GAUSS_POINTS_ON_MORE_AXES
    rules = [CellAverage(x, breaks=(), order=order) for x in axes]
    first, *others = rules
    calls = 1 + math.prod(len(rule.points) for rule in rules) // _POINTS_PER_CALL
    # Each call takes some points of the first axis, and is averaged along the other axes at once.
    slabs = []
    for part in np.array_split(first.points, min(calls, len(first.points))):
        x = np.stack(np.meshgrid(part, *(rule.points for rule in others), indexing="ij"))
        slab = np.broadcast_to(np.asarray(function(x), dtype=float), x.shape[1:])
        for axis, rule in enumerate(others, start=1):
            slab = np.moveaxis(rule(np.moveaxis(slab, axis, 0), filtered), 0, axis)
        slabs.append(slab)
    return first(np.concatenate(slabs), filtered).ravel()


class CellAverage:
    """`smooth` on one axis, for a caller who evaluates the function at `points` itself.

    Args:
        x: The nodes.
        breaks: Where the function has kinks or jumps.
        order: The count of Gauss points in each cell, or in each part of a cell between breaks.

    Attributes:
        points: The quadrature points of all cells.
    """

    def __init__(
        self, x: Array, breaks: Sequence[float] | Array, order: int = _GAUSS_POINTS
    ) -> None:
        self._x = np.array(x, dtype=float)
        cuts = np.array(sorted(breaks), dtype=float)
        self.points, self._nodes, self._weights = quadrature(self._x, cuts, *_gauss_rule(order))
        # On an uneven grid the average of x itself is beside its node, which `corrected` mends.
        self._centres = self._averages(self.points[:, None]).reshape(-1)

    def __call__(self, values: Array, filtered: bool = True) -> Array:
        """Take values whose first axis is the point to averages whose first axis is the node."""
        if len(values) != len(self.points):
            raise ValueError(
                f"expected a value for each of {len(self.points)} points, got {len(values)}"
            )
        columns = np.array(values, dtype=float, order="C").reshape(len(values), -1)
        result = corrected(self._averages(columns), self._x, self._centres, filtered)
        return result.reshape(-1, *values.shape[1:])

    def of_sparse(self, columns: Indices, values: Array) -> tuple[Indices, Array]:
        """The unfiltered averages of a table that has few nonzero columns at each point.

        Args:
            columns: The column of each nonzero entry, of shape ``(entries, points)``.
            values: The entries, in the same layout.

        Returns:
            The columns that have any entry, and their averages, of shape ``(nodes, columns)``.
        """
        if not columns.shape == values.shape == (len(values), len(self.points)):
            raise ValueError(f"expected entries for each of {len(self.points)} points")
        table = np.ascontiguousarray(columns), np.ascontiguousarray(values)
        used, means = sparse_averages(len(self._x), self._nodes, self._weights, *table)
        return used, corrected(means, self._x, self._centres, filtered=False)

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """The unfiltered averaging, of the shape ``(nodes, points)``."""
        each_point = np.arange(len(self.points))[None]
        return sparse.csr_array(self.of_sparse(each_point, np.ones(each_point.shape))[1])

    def _averages(self, columns: Array) -> Array:
        return averages(len(self._x), self._nodes, self._weights, columns)
