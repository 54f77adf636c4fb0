"""Events: changes to ``u`` on given dates, which the solvers apply between their time steps."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING

import attrs

from .common.arrays import Array
from .drivers.paths import Paths
from .grids.base import Grid


@attrs.frozen(eq=False)
class Moment:
    """Where and when an :class:`Event` takes place.

    Attributes:
        grid: The solver's grid.
        paths: The batch of paths.
        index: The place of the date in ``paths.times``.

    Example:
        >>> paths = fd.GeometricBrownian(v0=1, volatility=0.2).sample(
        ...     [0, 0.5, 1], 4, seed=0
        ... )
        >>> fd.Moment(fd.UniformGrid(0, 1, 5), paths, 1).t
        0.5
    """

    grid: Grid
    paths: Paths
    index: int

    @property
    def t(self) -> float:
        """The date."""
        return float(self.paths.times[self.index])

    @property
    def v(self) -> Array:
        """The driver's state, of shape ``(D, paths)``."""
        return self.paths.v[self.index]


class Event(ABC):
    """A change to ``u`` on given dates, such as a dividend, a barrier check or an exercise.

    Events on one date are applied in the order in which the solver lists them.

    Attributes:
        dates: When the event takes place. The paths' times must include these dates; see
            :func:`time_grid`.
        rough: Whether the event leaves kinks that the next step should damp. True by default.

    Example:
        >>> class Coupon(fd.Event):
        ...     dates = (0.5, 1.0)
        ...     def apply(self, u, moment):
        ...         return u + 2.5
    """

    __slots__ = ()

    if TYPE_CHECKING:  # read-only, so that a subclass may use a field or a property

        @property
        def dates(self) -> Sequence[float]: ...
        @property
        def rough(self) -> bool: ...
    else:
        rough = True

    @abstractmethod
    def apply(self, u: Array, moment: Moment) -> Array:
        """The values just before the date, from the values ``u`` just after it.

        Both have the shape ``(nodes, paths)``.
        """

    def adjoint(self, weights: Array, moment: Moment) -> Array:
        """The transpose of a linear :meth:`apply`. Only :meth:`BackwardSolver.adjoint` needs it."""
        raise NotImplementedError(f"{type(self).__name__} has no adjoint, so it cannot run forward")
