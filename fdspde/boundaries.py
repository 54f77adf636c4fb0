"""Conditions at the ends of a grid's axes: the abstract class, and the usual conditions."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TypeAlias

import attrs
import numpy as np

from .common import validation as check
from .common.arrays import Array, Values
from .grids.differences import difference_weights

#: The right-hand side of a condition: a number, or a function of ``(t, x, v)``.
BoundaryValue: TypeAlias = float | Callable[[float, Array, Array], Values]


class BoundaryCondition(ABC):
    """A linear relation at one end of an axis: ``weights @ (u0, u1, u2) = value``.

    ``u0`` is the value on the boundary, and ``u1`` and ``u2`` are the next two inward. The solver
    eliminates ``u0``, so every such condition keeps the matrices tridiagonal. Within a time step
    the right-hand side is held at the mean of its values at the step's two ends.

    Example:
        >>> fd.Neumann().weights(np.array([0.0, 1.0, 2.0]))
        array([-1.5,  2. , -0.5])
    """

    __slots__ = ()

    @abstractmethod
    def weights(self, x: Array) -> Array:
        """The weights of ``u0``, ``u1`` and ``u2``, whose nodes are ``x``.

        The first weight must not be zero.
        """

    def value(self, t: float, x: Array, v: Array) -> Values:
        """The right-hand side, 0 by default.

        Args:
            t: The time.
            x: The nodes on this side, of shape ``(N, nodes, 1)``.
            v: The driver's state, of shape ``(D, paths)``.

        Returns:
            A number or an array that broadcasts to ``(nodes, paths)``, or None to keep the value
            that the left-hand side has now.
        """
        return 0.0


def _evaluate(given: BoundaryValue | None, t: float, x: Array, v: Array) -> Values:
    return given(t, x, v) if callable(given) else given


@attrs.frozen
class Dirichlet(BoundaryCondition):
    """``u`` is given on the boundary.

    Args:
        u: A number or a function of ``(t, x, v)``. None keeps the value that the end has from the
            terminal values, or from the last event.

    Example:
        >>> rebate = fd.Dirichlet(lambda t, x, v: np.exp(-0.02 * t))
    """

    u: BoundaryValue | None = check.field(check.function_or_number, None)

    def weights(self, x: Array) -> Array:
        return np.array([1.0, 0.0, 0.0])

    def value(self, t: float, x: Array, v: Array) -> Values:
        return _evaluate(self.u, t, x, v)


@attrs.frozen
class Neumann(BoundaryCondition):
    """The derivative along the axis is given on the boundary, to second order.

    Args:
        slope: A number or a function of ``(t, x, v)``, in the direction of growing ``x``.

    Example:
        >>> insulated = fd.Neumann(0)
    """

    slope: BoundaryValue = check.field(check.function_or_number, 0.0)

    def weights(self, x: Array) -> Array:
        return difference_weights(x, x[0], order=1)

    def value(self, t: float, x: Array, v: Array) -> Values:
        return _evaluate(self.slope, t, x, v)


@attrs.frozen
class HeldSlope(BoundaryCondition):
    """The slope across the last cell keeps its terminal value.

    Unlike an extrapolated slope, this one cannot grow. Unlike `Neumann`, the condition keeps the
    maximum principle however much wider the last cell is than the one before.
    """

    def weights(self, x: Array) -> Array:
        return np.array([1.0, -1.0, 0.0])

    def value(self, t: float, x: Array, v: Array) -> Values:
        return None


@attrs.frozen
class LinearExtrapolation(BoundaryCondition):
    """The second derivative along the axis vanishes on the boundary.

    The condition is exact for a solution that is linear there, and of first order for any other.

    Example:
        >>> fd.LinearExtrapolation().weights(np.array([0.0, 1.0, 2.0]))
        array([ 1., -2.,  1.])
    """

    def weights(self, x: Array) -> Array:
        return difference_weights(x, x[0], order=2)
