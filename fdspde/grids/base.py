"""Grids in space, with their difference and interpolation matrices."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import reduce
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ..common import validation as check
from ..common.arrays import Array
from ..kernels.differences import local_product, local_weights, taylor_weights
from .stretching import Crowd, Stretch

_INTERPOLATION_NODES = 6


def difference_weights(nodes: Array, at: ArrayLike, order: int) -> Array:
    """Weights that give a derivative at ``at`` from values at ``nodes``, exact for polynomials.

    Args:
        nodes: Shape ``(..., n)``.
        at: Shape ``(...)``.
        order: Of the derivative; 0 interpolates.

    Example:
        >>> fd.difference_weights(np.array([0.0, 1.0, 2.0]), at=1.0, order=2)
        array([ 1., -2.,  1.])
    """
    order = check.integer("order", order)
    offsets = np.ascontiguousarray(nodes - np.asarray(at)[..., None], dtype=float)
    weights = taylor_weights(offsets.reshape(-1, offsets.shape[-1] or 1), order)
    return math.factorial(order) * weights.reshape(offsets.shape)


def rows_of(weights: Array, columns: Any, size: int) -> sparse.csr_array:
    """The sparse matrix with these weights in these columns, row by row."""
    count, width = weights.shape
    starts = np.arange(count + 1) * width
    return sparse.csr_array((weights.ravel(), columns.ravel(), starts), shape=(count, size))


class LineInterpolation:
    """`Grid.interpolation` on one axis, without a matrix. It is linear below the first node."""

    def __init__(self, x: Array, points: Array, order: int = 0) -> None:
        self._size, width = len(x), min(_INTERPOLATION_NODES, len(x))
        if points.max() > x[-1] + 1e-12 * (x[-1] - x[0]):
            check.array("points", points, maximum=x[-1])
        self._first, self._weights = local_weights(x.copy(), points.astype(float), order, width)
        self._weights *= math.factorial(order)

    def __call__(self, u: Array) -> Array:
        """From values by layer, node and column."""
        if u.shape[1] != self._size:
            raise ValueError(f"u must have {self._size} nodes, got the shape {u.shape}")
        return local_product(self._first, self._weights, np.ascontiguousarray(u))

    def matrix(self) -> sparse.csr_array:
        """As SciPy has it."""
        columns = self._first[:, None] + np.arange(self._weights.shape[1])
        return rows_of(self._weights, columns, self._size)


def _windows(first: Any, width: int, size: int) -> Any:
    return np.minimum(np.maximum(first, 0), size - width)[:, None] + np.arange(width)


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

    def __mul__(self, other: "Grid") -> "ProductGrid":
        return ProductGrid((self, other))

    def axis_derivative(self, axis: int, order: int) -> sparse.csr_array:
        """The first or second difference on the nodes of one axis.

        It has three points: central inside, one-sided at the two ends.
        """
        x = self.axes[axis]
        columns = _windows(np.arange(len(x)) - 1, 3, len(x))
        return rows_of(difference_weights(x[columns], x, order), columns, len(x))

    def derivative(self, *axes: int) -> sparse.csr_array:
        """The sparse matrix that differentiates once along each of ``axes``.

        ``derivative(0)`` is a first, ``derivative(0, 0)`` a second and ``derivative(0, 1)`` a
        mixed derivative.
        """
        factors = [
            self.axis_derivative(axis, order)
            if order
            else sparse.eye_array(self.shape[axis], format="csr")
            for axis, order in enumerate(self._orders(axes))
        ]
        return reduce(lambda a, b: sparse.kron(a, b, format="csr"), factors)

    def interpolation(self, points: ArrayLike, derivative: Sequence[int] = ()) -> sparse.csr_array:
        """The sparse matrix that takes values on the grid to values at ``points``.

        It uses the polynomial through the six nearest nodes of each axis.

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
        weights, columns = np.ones((count, 1)), np.zeros((count, 1), dtype=int)
        for x, at, order in zip(axes, given, self._orders(derivative), strict=True):
            slack = 1e-12 * (x[-1] - x[0])
            if count and not x[0] - slack <= at.min() <= at.max() <= x[-1] + slack:
                check.array("points", at, minimum=x[0] - slack, maximum=x[-1] + slack)
            width = min(_INTERPOLATION_NODES, len(x))
            near = _windows(np.searchsorted(x, at) - width // 2, width, len(x))
            factor = difference_weights(x[near], at, order)
            weights = (weights[:, :, None] * factor[:, None]).reshape(count, -1)
            columns = (columns[:, :, None] * len(x) + near[:, None]).reshape(count, -1)
        return rows_of(weights, columns, math.prod(map(len, axes)))

    def _orders(self, axes: Sequence[int]) -> list[int]:
        orders = [list(axes).count(axis) for axis in range(len(self.axes))]
        if sum(orders) != len(axes) or max(orders) > 2:
            raise ValueError(f"axes must be below {len(orders)}, each at most twice, got {axes}")
        return orders


@attrs.frozen(kw_only=True)
class _Line(Grid):
    """A grid of one axis, with a choice of first difference."""

    differences: str = check.field(check.choice, "central", among=("central", "forward"))

    def axis_derivative(self, axis: int, order: int) -> sparse.csr_array:
        if order == 2 or self.differences == "central":
            return Grid.axis_derivative(self, axis, order)
        (x,) = self.axes
        columns = _windows(np.arange(len(x)), 2, len(x))
        return rows_of(difference_weights(x[columns], x, 1), columns, len(x))


@attrs.frozen
class PointGrid(_Line):
    """One axis with the nodes that you give.

    Args:
        nodes: At least four, strictly increasing.
        differences: ``"central"``, or the ``"forward"`` first differences that the paper prints.

    Example:
        >>> fd.PointGrid([1, 2, 4, 8]).size
        4
    """

    nodes: Any = check.field(check.increasing, least=4)
    _x: Array = attrs.field(init=False, repr=False, eq=False)

    def __attrs_post_init__(self) -> None:
        object.__setattr__(self, "_x", np.array(self.nodes))

    @property
    def axes(self) -> tuple[Array, ...]:
        return (self._x.copy(),)


@attrs.frozen
class _Interval(_Line):
    lower: float = check.field(check.number)
    upper: float = check.field(check.number)
    nodes: int = check.field(check.integer, minimum=4)

    def __attrs_post_init__(self) -> None:
        check.ordered(self.lower, self.upper)


@attrs.frozen
class UniformGrid(_Interval):
    """One axis with equal spacing.

    Args:
        lower: The first node.
        upper: The last node.
        nodes: Their count, at least four.
        differences: ``"central"``, or the ``"forward"`` first differences that the paper prints.

    Example:
        >>> fd.UniformGrid(0, 1, 5).axes
        (array([0.  , 0.25, 0.5 , 0.75, 1.  ]),)
    """

    @property
    def axes(self) -> tuple[Array, ...]:
        return (np.linspace(self.lower, self.upper, self.nodes),)


@attrs.frozen
class ConcentratedGrid(_Interval):
    """One axis whose nodes crowd smoothly around given points.

    Their density is the sum over the points ``p`` of ``1 / sqrt(width**2 + (x - p)**2)``.

    Args:
        lower: The first node.
        upper: The last node.
        nodes: Their count, at least four.
        around: One point or several.
        width: Within about this distance of a point, the spacing is at its finest.
        differences: ``"central"`` or ``"forward"``.

    Example:
        >>> fd.ConcentratedGrid(-1, 1, 4, around=0, width=0.1).axes[0].round(2)
        array([-1.  , -0.12,  0.12,  1.  ])
    """

    around: Any = check.field(check.sequence)
    width: float = check.field(check.number, above=0)
    _x: Array = attrs.field(init=False, repr=False, eq=False)

    def __attrs_post_init__(self) -> None:
        check.ordered(self.lower, self.upper)
        stretch = Stretch([Crowd(point, self.width) for point in self.around])
        start, end = stretch([self.lower, self.upper])
        x = stretch.inverse(np.linspace(start, end, self.nodes))
        x[[0, -1]] = self.lower, self.upper
        object.__setattr__(self, "_x", x)

    @property
    def axes(self) -> tuple[Array, ...]:
        return (self._x.copy(),)


def _grids(name: str, value: Any) -> tuple[Grid, ...]:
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
        grid, own = [(grid, k) for grid in self.grids for k in range(len(grid.shape))][axis]
        return grid.axis_derivative(own, order)
