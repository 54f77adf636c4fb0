"""Grids in space: the abstract `Grid`, products of grids, and the built-in grids of one axis.

A grid gives its nodes, and from those the sparse matrices that differentiate and interpolate. The
solver builds its operators from these matrices alone, so a subclass can change either.
"""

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
from ..kernels.differences import local_product, local_weights
from .differences import difference_matrix, difference_weights, rows_of, stencils
from .stretching import Crowd, Stretch

# Interpolation uses this many nodes, so that even a second derivative is of order 4 and adds little
# to the error of the solve.
_INTERPOLATION_NODES = 6

# A point may lie outside an axis by this share of its length, as rounding may put it there.
_OVERRUN = 1e-12

# An axis needs two inner nodes, from which a boundary condition gives the value at each end.
_LEAST_NODES = 4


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
            slack = _OVERRUN * (x[-1] - x[0])
            if count and not x[0] - slack <= at.min() <= at.max() <= x[-1] + slack:
                check.array("points", at, minimum=x[0] - slack, maximum=x[-1] + slack)
            width = min(_INTERPOLATION_NODES, len(x))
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


@attrs.frozen(kw_only=True)
class _Line(Grid):
    """A grid of one axis, with a choice of first difference."""

    differences: str = check.field(check.choice, "central", among=("central", "forward"))

    def axis_derivative(self, axis: int, order: int) -> sparse.csr_array:
        if order == 2 or self.differences == "central":
            return Grid.axis_derivative(self, axis, order)
        return difference_matrix(self.axes[0], order=1, behind=0, ahead=1)


def _increasing_nodes(nodes: ArrayLike) -> Array:
    """The nodes as a new array, once they are known to be enough and in order."""
    x = check.array("nodes", nodes)
    if x.ndim != 1 or len(x) < _LEAST_NODES or np.count_nonzero(x[1:] <= x[:-1]):
        check.increasing("nodes", nodes, least=_LEAST_NODES)  # which says what is wrong
    return x


def _as_tuple(x: Array) -> tuple[float, ...]:
    return tuple(x.tolist())


@attrs.frozen(repr=False)
class PointGrid(_Line):
    """One axis with the nodes that you give.

    Args:
        nodes: At least four, strictly increasing.
        differences: ``"central"``, or the ``"forward"`` first differences that the paper prints.

    Example:
        >>> fd.PointGrid([1, 2, 4, 8]).size
        4
    """

    _x: Array = attrs.field(alias="nodes", converter=_increasing_nodes, eq=_as_tuple)

    @property
    def nodes(self) -> tuple[float, ...]:
        """The nodes, as a tuple.

        :meta private:
        """
        return _as_tuple(self._x)

    @property
    def axes(self) -> tuple[Array, ...]:
        return (self._x.copy(),)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(differences={self.differences!r}, nodes={self.nodes})"


@attrs.frozen
class _Interval(_Line):
    """A grid of one axis, given by its ends and its count of nodes."""

    lower: float = check.field(check.number)
    upper: float = check.field(check.number)
    nodes: int = check.field(check.integer, minimum=_LEAST_NODES)

    def __attrs_post_init__(self) -> None:
        check.ordered(self.lower, self.upper)


@attrs.frozen
class UniformGrid(_Interval):
    """One axis with equal spacing.

    Args:
        lower: The first node.
        upper: The last node.
        nodes: The count of nodes, at least four.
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

    The density of nodes is the sum over the points ``p`` of ``1 / sqrt(width**2 + (x - p)**2)``.

    Args:
        lower: The first node.
        upper: The last node.
        nodes: The count of nodes, at least four.
        around: A point, or several.
        width: Within about this distance of a point, the spacing is at its finest.
        differences: ``"central"`` or ``"forward"``.

    Example:
        >>> fd.ConcentratedGrid(-1, 1, 4, around=0, width=0.1).axes[0].round(2)
        array([-1.  , -0.12,  0.12,  1.  ])
    """

    around: Sequence[float] | Array = check.field(check.sequence)
    width: float = check.field(check.number, above=0)
    _x: Array = attrs.field(init=False, repr=False, eq=False)

    def __attrs_post_init__(self) -> None:
        check.ordered(self.lower, self.upper)
        stretch = Stretch([Crowd(point, self.width) for point in self.around])
        start, end = stretch([self.lower, self.upper])
        x = stretch.inverse(np.linspace(start, end, self.nodes))
        x[[0, -1]] = self.lower, self.upper  # exactly, and not just up to rounding
        object.__setattr__(self, "_x", x)

    @property
    def axes(self) -> tuple[Array, ...]:
        return (self._x.copy(),)


class LineInterpolation:
    """`Grid.interpolation` on one axis, applied by a kernel, which is cheaper than a matrix.

    Args:
        x: The nodes.
        points: Where the values are wanted. Below the first node they are extrapolated linearly.
        order: The order of the derivative that is wanted; 0 gives the values.
    """

    def __init__(self, x: Array, points: Array, order: int = 0) -> None:
        if points.max() > x[-1] + _OVERRUN * (x[-1] - x[0]):
            check.array("points", points, maximum=x[-1])
        self._size = len(x)
        width = min(_INTERPOLATION_NODES, len(x))
        # The copies are contiguous and writable, so that the kernel is compiled for one type only.
        self._first, self._weights = local_weights(x.copy(), points.astype(float), order, width)
        self._weights *= math.factorial(order)

    def __call__(self, u: Array) -> Array:
        """Take values by layer, node and column to values by layer, point and column."""
        if u.shape[1] != self._size:
            raise ValueError(f"u must have {self._size} nodes, got the shape {u.shape}")
        return local_product(self._first, self._weights, np.ascontiguousarray(u))

    def matrix(self) -> sparse.csr_array:
        """The interpolation as a sparse matrix, by point and node."""
        columns = self._first[:, None] + np.arange(self._weights.shape[1])
        return rows_of(self._weights, columns, self._size)
