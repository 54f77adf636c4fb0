"""Grids in space: the abstract `Grid`, and products of grids.

A grid gives its nodes, and from those the sparse matrices that differentiate and interpolate. The
solver builds its operators from these matrices alone, so a subclass can change either.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import reduce

import attrs
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ..common import validation as check
from ..common.arrays import Array
from .differences import difference_matrix, difference_weights, rows_of, stencils
from .interpolation import INTERPOLATION_NODES, OVERRUN

#: An axis needs two inner nodes, from which a boundary condition gives the value at each end.
LEAST_NODES = 4


class Grid(ABC):
    """Nodes in N dimensions: the product of one sorted array for each axis.

    A subclass gives :attr:`axes`, and may replace :meth:`axis_derivative`. Values on a grid are
    flat, with the last axis varying fastest. ``a * b`` is the product of two grids.

    Example:
        >>> grid = fd.UniformGrid(0, 1, 11) * fd.UniformGrid(0, 2, 5)
        >>> x, y = grid.points
        >>> bool(np.allclose(grid.derivative(0, 1) @ (x * y), 1))
        True
    """

    __slots__ = ()

    @property
    @abstractmethod
    def axes(self) -> tuple[Array, ...]:
        """The nodes along each axis, strictly increasing."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The count of nodes along each axis."""
        return tuple(len(axis) for axis in self.axes)

    @property
    def size(self) -> int:
        """The count of all nodes."""
        return math.prod(self.shape)

    @property
    def points(self) -> Array:
        """The coordinates of all nodes, of shape ``(N, size)``."""
        axes = self.axes
        if len(axes) == 1:
            return np.array(axes)
        return np.stack([x.ravel() for x in np.meshgrid(*axes, indexing="ij")])

    def __mul__(self, other: Grid) -> ProductGrid:
        return ProductGrid((self, other))

    def axis_derivative(self, axis: int, order: int) -> sparse.csr_array:
        """The first or second difference on the nodes of one axis.

        The default has three points, and is central inside and one-sided at the two ends.
        """
        return difference_matrix(self.axes[axis], order, behind=1, ahead=1)

    def derivative(self, *axes: int) -> sparse.csr_array:
        """The sparse matrix that differentiates once along each of ``axes``.

        ``derivative(0)`` is a first, ``derivative(0, 0)`` a second and ``derivative(0, 1)`` a
        mixed derivative.
        """
        factors = []
        for axis, order in enumerate(self._orders(axes)):
            if order:
                factors.append(self.axis_derivative(axis, order))
            else:
                factors.append(sparse.eye_array(self.shape[axis], format="csr"))
        return reduce(lambda a, b: sparse.kron(a, b, format="csr"), factors)

    def interpolation(self, points: ArrayLike, derivative: Sequence[int] = ()) -> sparse.csr_array:
        """The sparse matrix that takes values on the grid to values at ``points``.

        The matrix evaluates the polynomial through the six nearest nodes of each axis.

        Args:
            points: Shape ``(N, count)``; flat for one axis, or for one point of several axes.
            derivative: Axes to differentiate along, as in :meth:`derivative`.
        """
        axes = self.axes
        given = check.array("points", points)
        if given.ndim < 2 and len(axes) in (1, given.size):
            given = given.reshape(len(axes), -1)
        if given.ndim != 2 or len(given) != len(axes):
            raise ValueError(f"points must have shape ({len(axes)}, count), got {given.shape}")
        count = given.shape[1]

        # The weights are a tensor product, which is built up one axis at a time.
        weights = np.ones((count, 1))
        columns = np.zeros((count, 1), dtype=np.intp)
        for x, at, order in zip(axes, given, self._orders(derivative), strict=True):
            slack = OVERRUN * (x[-1] - x[0])
            if count and not x[0] - slack <= at.min() <= at.max() <= x[-1] + slack:
                check.array("points", at, minimum=x[0] - slack, maximum=x[-1] + slack)
            width = min(INTERPOLATION_NODES, len(x))
            near = stencils(np.searchsorted(x, at) - width // 2, width, len(x))
            factor = difference_weights(x[near], at, order)
            weights = (weights[:, :, None] * factor[:, None]).reshape(count, -1)
            columns = (columns[:, :, None] * len(x) + near[:, None]).reshape(count, -1)
        return rows_of(weights, columns, math.prod(map(len, axes)))

    def _orders(self, axes: Sequence[int]) -> list[int]:
        """How often each of the grid's axes occurs among some axes to differentiate along."""
        orders = [list(axes).count(axis) for axis in range(len(self.axes))]
        if sum(orders) != len(axes) or max(orders) > 2:
            raise ValueError(f"axes must be below {len(orders)}, each at most twice, got {axes}")
        return orders


def _grids(name: str, value: Grid | Sequence[Grid]) -> tuple[Grid, ...]:
    """Check that a value is a sequence of one grid or more."""
    if isinstance(value, Grid) or not len(value):
        raise ValueError(f"{name} must be a non-empty sequence of grids, got {check.show(value)}")
    return tuple(check.instance(name, grid, of=Grid) for grid in value)


@attrs.frozen
class ProductGrid(Grid):
    """The product of grids. Each keeps its own differences.

    Args:
        grids: The factors, in the order of their axes.

    Example:
        >>> fd.ProductGrid([fd.UniformGrid(0, 1, 5)] * 3).shape
        (5, 5, 5)
    """

    grids: Sequence[Grid] = check.field(_grids)

    @property
    def axes(self) -> tuple[Array, ...]:
        return tuple(axis for grid in self.grids for axis in grid.axes)

    def axis_derivative(self, axis: int, order: int) -> sparse.csr_array:
        owners = [(grid, own_axis) for grid in self.grids for own_axis in range(len(grid.shape))]
        grid, own_axis = owners[axis]
        return grid.axis_derivative(own_axis, order)
