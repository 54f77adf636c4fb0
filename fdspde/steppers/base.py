"""The abstract time stepper, which every scheme subclasses."""

from abc import ABC, abstractmethod
from typing import ClassVar

from ..operators import Operator
from ..solver.step import Step


class TimeStepper(ABC):
    """A scheme, given as the operator that takes ``u`` one step back in time.

    From that operator the solver derives the compiled step and its adjoint, so a subclass writes
    only the formula.

    Attributes:
        order: The weak order in time, which ``tolerance=`` extrapolates with. The default is 1.
        integrated: Whether the scheme uses the driver's step integrals (``step.mean`` or
            ``step.generator``). True by default. If it is False, the pricer steps V by Euler's
            scheme, whose increments match the end points and C.
        damps: Whether the scheme damps kinks at any length of step, so that its error in time
            hardly depends on the grid. False by default, which is always safe.
        misses_crossings: Whether the scheme takes the noise as a smooth path, and so misses
            crossings of an absorbing boundary inside a step. False by default.

    Example:
        >>> class Implicit(fd.TimeStepper):
        ...     def propagator(self, step):
        ...         noise = step.mean.noise(step.increment)
        ...         return (1 - step.dt * step.mean.L).inverse @ (1 + noise)
    """

    __slots__ = ()

    order: ClassVar[float] = 1
    integrated: ClassVar[bool] = True
    damps: ClassVar[bool] = False
    misses_crossings: ClassVar[bool] = False

    @abstractmethod
    def propagator(self, step: Step) -> Operator:
        """The operator ``P`` with ``u(step.t) = P @ u(step.t + step.dt)``."""
