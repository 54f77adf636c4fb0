"""The abstract time stepper, which every scheme subclasses."""

from abc import ABC, abstractmethod
from typing import ClassVar

from ..operators import Operator
from ..solver.step import Step


class TimeStepper(ABC):
    """A scheme, given as the operator that takes ``u`` one step back in time.

    From that operator the solver derives the compiled step and its adjoint, so a subclass writes
    only the formula. A :class:`Step` supplies L, B and C as operators, in which a number stands for
    that multiple of the identity. The attributes tell the pricer how the scheme's error behaves.

    Attributes:
        order: The error of the mean over paths is proportional to ``dt**order``. A price with a
            ``tolerance=`` extrapolates by that. The default is 1.
        integrated: Whether the scheme uses ``step.mean`` or ``step.generator``, which stand for
            integrals over the step. True by default. Set it to False for a scheme that uses the end
            points, ``step.dB`` and C. The pricer then steps V by Euler's scheme, which those match.
        damps: Whether the scheme damps kinks at any length of step, so that its error in time
            hardly depends on the grid and can be measured apart from it. False by default, which
            is always safe.
        misses_crossings: Whether the scheme takes B as smooth within a step, and so misses
            crossings of an absorbing boundary there. The pricer then warns. False by default.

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
