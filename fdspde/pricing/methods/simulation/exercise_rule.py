"""The exercise rule that a PDE method found, in a form that a simulation of the spot can follow.

The audit needs this, since full Monte Carlo has no rule of its own. Both PDE methods hold the
continuation value at a node as a linear combination of functions of V. They are the regression's
basis in the mixed method, and the hat functions of the grid in V in `FullPDE`.
"""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ....common.arrays import Array, Indices
from ....drivers.paths import Paths
from ....grids.times import SAME_DATE
from ..frame import Frame
from ..grid.layers import Layers

#: The functions of V that are not 0 on each path: their columns in a `ContinuationTable`, and their
#: values. Both have the shape ``(functions, paths)``.
Basis = tuple[Indices, Array]

#: Takes the index of a time, the spots and a contract's states, and gives the continuation value by
#: path, in the money of that time.
Continuation = Callable[[int, Array, Array], Array]


class ContinuationTable(NamedTuple):
    """The continuation value on a grid at one time, in today's money."""

    t: float
    place: int
    """The index of ``t`` among the grid's times."""
    axes: Sequence[Array]
    """The nodes of the grid, for each asset."""
    layers: Layers
    """The contract's states."""
    table: Array
    """The coefficients, of the shape ``(layers * nodes, functions of V)``."""


class ExerciseRule(NamedTuple):
    """One contract's continuation values at all of its exercise times."""

    frame: Frame
    """The coordinates of the grid."""
    values: list[ContinuationTable]
    """In order of time."""
    basis: Callable[[Paths], Callable[[int, int], Basis]]
    """``basis(paths)(i, place)`` is the `Basis` at ``paths.times[i]`` for a table's ``place``."""

    def along(self, paths: Paths) -> Continuation:
        """The continuation value along some paths of the driver.

        Between the grid's exercise times the next one's value is taken. After the last it is
        infinite, so that nobody exercises.
        """
        basis = self.basis(paths)
        times = [table.t for table in self.values]

        def continuation(i: int, spots: Array, states: Array) -> Array:
            k = bisect_left(times, paths.times[i] - SAME_DATE * paths.times[-1])
            if k == len(times):
                return np.full(len(paths), np.inf)
            t, place, axes, layers, table = self.values[k]
            nodes, node_weights = corners(axes, self.frame.points(t, spots))
            near_layers, layer_weights, _ = layers.nearest(states)
            columns, functions = basis(i, place)
            first_rows = near_layers * (len(table) // len(layers))
            total = np.zeros(len(paths))
            for first_row, layer_weight in zip(first_rows, layer_weights, strict=True):
                for node, node_weight in zip(nodes, node_weights, strict=True):
                    value = (table[first_row + node, columns] * functions).sum(axis=0)
                    total += layer_weight * node_weight * value
            return total / self.frame.present(t)

        return continuation


def corners(axes: Sequence[Array], points: Array) -> tuple[Indices, Array]:
    """The nodes and weights of multilinear interpolation, each ``(corners, points)``.

    ``points`` is ``(axes, points)``. Linear interpolation never overshoots at a kink. Outside the
    grid it is flat.
    """
    nodes = np.zeros((1, points.shape[1]), np.intp)
    weights = np.ones((1, points.shape[1]))
    for axis, coordinates in zip(axes, points, strict=True):
        position = np.interp(coordinates, axis, np.arange(len(axis)))
        below = np.minimum(position.astype(np.intp), len(axis) - 2)
        nodes = np.concatenate([nodes * len(axis) + below + k for k in (0, 1)])
        weights = np.concatenate([weights * (1 + below - position), weights * (position - below)])
    return nodes, weights
