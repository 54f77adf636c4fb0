"""The built-in grids of one axis. "The paper" is that of Das, Guo and Loeper."""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ..common import validation as check
from ..common.arrays import Array
from .base import LEAST_NODES, Grid
from .differences import difference_matrix
from .stretching import Crowd, Stretch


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
    if x.ndim != 1 or len(x) < LEAST_NODES or np.count_nonzero(x[1:] <= x[:-1]):
        check.increasing("nodes", nodes, least=LEAST_NODES)  # which says what is wrong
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
    nodes: int = check.field(check.integer, minimum=LEAST_NODES)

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
