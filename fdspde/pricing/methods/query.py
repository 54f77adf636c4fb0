"""A question to a solution, and its answer by differences in the spot."""

from typing import NamedTuple

import numpy as np

from ...common.arrays import Array

# Central differences of order 0, 1 and 2, on the offsets -1, 0 and 1.
_DIFFERENCES = {0: {0: 1.0}, 1: {-1: -0.5, 1: 0.5}, 2: {-1: 1.0, 0: -2.0, 1: 1.0}}


class Query(NamedTuple):
    """The price, or its derivative along some assets, at points with one spot for each asset."""

    points: tuple[tuple[float, ...], ...]
    derivative: tuple[int, ...] = ()
    stride: int = 1
    """A method that moves the spot moves it this many times as far as it would."""

    @property
    def spots(self) -> Array:
        """The points, with the assets as rows."""
        return np.array(self.points).T

    def stencil(self, shares: Array) -> tuple[Array, Array]:
        """Spots by move, asset and point, and weights by move and point, that give the derivative.

        Each asset moves by its share of its spot.
        """
        centre = self.spots
        moves = [(centre, np.ones(len(self.points)))]
        for asset in set(self.derivative):
            order, step = self.derivative.count(asset), np.zeros(centre.shape)
            step[asset] = self.stride * shares[asset] * centre[asset]
            moves = [
                (spots + offset * step, weight * part / step[asset] ** order)
                for spots, weight in moves
                for offset, part in _DIFFERENCES[order].items()
            ]
        spots, weights = zip(*moves, strict=True)
        return np.array(spots), np.array(weights)
