"""What a result asks of a solved method: the price, a delta or a gamma, at some spots.

A method with a grid reads the answer off its nodes. One without takes the finite difference that
`Query.stencil` gives.
"""

from typing import NamedTuple

import numpy as np

from ...common.arrays import Array

# The weights of the central differences for the first and second derivative, by offset in steps.
_DIFFERENCES = {1: {-1: -0.5, 1: 0.5}, 2: {-1: 1.0, 0: -2.0, 1: 1.0}}


class Query(NamedTuple):
    """The price, or its derivative along some assets, at points with one spot for each asset."""

    points: tuple[tuple[float, ...], ...]
    derivative: tuple[int, ...] = ()
    """The assets along which to differentiate: ``(0,)`` is delta, and ``(0, 0)`` is gamma."""
    stride: int = 1
    """Multiplies the step of a finite difference. Comparing two strides shows its error."""

    @property
    def spots(self) -> Array:
        """The points, with the assets as rows."""
        return np.array(self.points).T

    def stencil(self, shares: Array) -> tuple[Array, Array]:
        """The finite difference for the derivative. Asset ``a`` steps by ``shares[a] * spot``.

        Returns:
            The spots at which to price, ``(moves, assets, points)``, and the weights of those
            prices in the derivative, ``(moves, points)``.
        """
        centre = self.spots
        moves = [(centre, np.ones(len(self.points)))]
        for asset in set(self.derivative):
            order = self.derivative.count(asset)
            step = np.zeros(centre.shape)
            step[asset] = self.stride * shares[asset] * centre[asset]
            moves = [
                (spots + offset * step, weight * part / step[asset] ** order)
                for spots, weight in moves
                for offset, part in _DIFFERENCES[order].items()
            ]
        spots, weights = zip(*moves, strict=True)
        return np.array(spots), np.array(weights)
