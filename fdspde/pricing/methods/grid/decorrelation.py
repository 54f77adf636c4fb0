"""Coordinates in which several lognormal assets are uncorrelated.

On a grid in the spots, two closely correlated assets leave the spread between them thinner than a
cell. So each axis after the first holds what its asset does beyond the earlier ones:
``log(z / spot) = A log(x / spot)``, with A triangular. The ``z`` are lognormal too.
"""

from collections.abc import Sequence
from itertools import product

import attrs
import numpy as np
from scipy import sparse

from ....common.arrays import Array, Values
from ....evaluation.coefficients import Coefficient
from ....evaluation.evaluation import Evaluation
from ....grids.base import Grid
from ....grids.differences import difference_weights
from ..frame import Frame

# Derivatives in the spots are differences of the interpolant, over this share of a cell.
_BUMP = 0.01


def transformed(matrix: Array, spot: Sequence[float], x: Array) -> Array:
    """Apply a matrix to the logarithms of ``x`` over the spot. The assets are the first axis."""
    return (spot * np.exp(np.einsum("ij,...j->...i", matrix, np.log(x.T / spot)))).T


def _combined(weights: Array, entries: Sequence[Coefficient]) -> Values:
    """The weighted sum of one coefficient of each asset."""
    return sum(weight * entry.dense() for weight, entry in zip(weights, entries, strict=True))


@attrs.frozen(eq=False)
class Decorrelated(Frame):
    """The moving frame of a lognormal model, in the coordinates ``z``."""

    matrix: Array = attrs.field(kw_only=True)
    """A, of the module's formula."""

    def coordinates(self, points: Array) -> Array:
        inverse = np.linalg.inv(self.matrix).astype(float)
        return transformed(inverse, self.model.spot, points)

    def points(self, t: float, spots: Array) -> Array:
        return transformed(self.matrix, self.model.spot, Frame.points(self, t, spots))

    def reading(self, grid: Grid, spots: Array, derivative: Sequence[int]) -> sparse.csr_array:
        cell = min(np.diff(np.log(axis)).min() for axis in grid.axes)
        offsets = np.array([-1.0, 0.0, 1.0]) * _BUMP * cell / np.abs(self.matrix).max()
        assets = sorted(set(derivative))
        stencils = [
            zip(offsets, difference_weights(offsets, 0.0, derivative.count(a)), strict=True)
            for a in assets
        ]
        terms = []
        for moves in product(*stencils):
            moved = spots.copy()
            weight = 1 / spots[list(derivative)].prod(axis=0)  # since the offsets are relative
            for asset, (offset, share) in zip(assets, moves, strict=True):
                moved[asset] *= 1 + offset
                weight = weight * share
            weights = grid.interpolation(transformed(self.matrix, self.model.spot, moved))
            terms.append(weights.multiply(weight[:, None]).tocsr())
        return sum(terms[1:], terms[0])

    def _relative(self, t: float, v: Array) -> tuple[Evaluation, list[list[list[Values]]]]:
        """The coefficients of ``dx / x``, and the diffusion of ``dz / z``.

        The latter is by noise (the driver's, then the spots' own), asset and Brownian motion.
        """
        parts = self.model, self.facts, self.driver, self.interest, self.payouts
        in_spots = Frame(*parts, lognormal=True, stretch=self.stretch)
        at = Evaluation(in_spots, t, np.ones((self.dimension, 1)), v)
        columns = [list(zip(*rows, strict=True)) for rows in at.diffusion()]
        return at, [[[_combined(row, c) for c in part] for row in self.matrix] for part in columns]

    def diffusion(self, t: float, x: Values, v: Array) -> tuple[Values, Values]:
        _, loadings = self._relative(t, v)
        tilde, hat = ([[x[i] * c for c in row] for i, row in enumerate(part)] for part in loadings)
        return tilde, hat

    def _vanishes(self, name: str) -> bool:
        return name == "discount" and self.known_rates

    def mu(self, t: float, x: Values, v: Array) -> Values:
        # By Itô's formula the logarithms of x drift at mu - variance / 2, and A combines those.
        at, (tilde, hat) = self._relative(t, v)
        variances = at.covariance().diagonal().T
        logs = [mu - variance / 2 for mu, variance in zip(at.mu(), variances, strict=True)]
        return [
            x[i] * (_combined(row, logs) + sum(c * c for c in (*tilde[i], *hat[i])) / 2)
            for i, row in enumerate(self.matrix)
        ]

    def correction(self, t: float, x: Values, v: Array) -> Values:
        return None
