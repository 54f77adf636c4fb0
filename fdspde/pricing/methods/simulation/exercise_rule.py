"""A grid's value of waiting, read at simulated spots, so that a simulation can exercise by it."""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ....common.arrays import Array, Indices
from ....drivers.paths import Paths
from ....grids.times import RESOLUTION
from ..frame import Frame
from ..grid.layers import Layers

#: Columns of a `Waiting.table` and their weights, by entry and path, for the state of V.
Basis = tuple[Indices, Array]


class Waiting(NamedTuple):
    """The value of not exercising at one time, in today's money."""

    t: float
    place: int
    """Of that time among the grid's."""
    axes: Sequence[Array]
    """The points of the grid, for each asset."""
    layers: Layers
    table: Array
    """By layer and point together, and by function of V."""


class ExerciseRule(NamedTuple):
    """One contract's values of waiting, in order of time."""

    frame: Frame
    """The grid's."""
    values: list[Waiting]
    basis: Callable[[Paths], Callable[[int, int], Basis]]
    """Takes paths, and then the index of a time among theirs and a `Waiting.place`."""

    def along(self, paths: Paths) -> Callable[[int, Array, Array], Array]:
        """The value of waiting in the money of its time, from a time's index, spots and states.

        Between the grid's times it takes the next one's. After the last it is infinite.
        """
        basis, times = self.basis(paths), [waiting.t for waiting in self.values]

        def value(i: int, spots: Array, states: Array) -> Array:
            k = bisect_left(times, paths.times[i] - 4 * RESOLUTION * paths.times[-1])
            if k == len(times):
                return np.full(len(paths), np.inf)
            t, place, axes, layers, table = self.values[k]
            nodes, shares = corners(axes, self.frame.points(t, spots))
            own, weights, _ = layers.nearest(states)
            columns, terms = basis(i, place)
            total = np.zeros(len(paths))
            for layer, weight in zip(own * (len(table) // len(layers)), weights, strict=True):
                for node, share in zip(nodes, shares, strict=True):
                    total += weight * share * (table[layer + node, columns] * terms).sum(axis=0)
            return total / self.frame.present(t)

        return value


def corners(axes: Sequence[Array], points: Array) -> tuple[Indices, Array]:
    """The nodes of a grid around points by axis, and their weights, by corner and point.

    The interpolation is linear along each axis, so it never overshoots a kink. It is flat outside.
    """
    nodes, weights = np.zeros((1, points.shape[1]), np.intp), np.ones((1, points.shape[1]))
    for axis, own in zip(axes, points, strict=True):
        place = np.interp(own, axis, np.arange(len(axis)))
        below = np.minimum(place.astype(np.intp), len(axis) - 2)
        nodes = np.concatenate([nodes * len(axis) + below + k for k in (0, 1)])
        weights = np.concatenate([weights * (1 + below - place), weights * (place - below)])
    return nodes, weights
