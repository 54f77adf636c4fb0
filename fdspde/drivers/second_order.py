"""What the built-in diffusions share: each has a compiled scheme of weak order 2.

A compiled scheme calls none of the driver's methods. So it serves a subclass only if that leaves
alone the methods which the scheme stands for. Any other subclass is stepped through `advance`.
"""

from abc import abstractmethod

from scipy import special

from ..common.arrays import Values
from .base import Driver, EulerForm, Truncated


class SecondOrderDriver(Driver):
    """A diffusion with a scheme of weak order 2 in place of Euler's."""

    __slots__ = ()
    order = 2

    # The scheme is written for the class's own coefficients, and would not follow others.
    _step_methods = (*Driver._step_methods, "alpha", "beta")

    def euler(self) -> Driver:
        return Truncated(self)

    def _compiles(self, *methods: str) -> bool:
        """Whether a compiled loop may serve: one motion, and bound and methods as built in."""
        if self.factors + self.extra_motions > 1:
            return False
        return self.lower == self._built_in_class.lower and self._keeps(*methods)

    @abstractmethod
    def _constant_form(self) -> EulerForm | None:
        """The class's own equation, unless a parameter is a function of time."""

    def _euler_form(self) -> EulerForm | None:
        return self._constant_form() if self._compiles("alpha", "beta") else None


def decay(rate: Values, time: Values) -> Values:
    """The integral of ``exp(-rate s)`` from 0 to ``time``, also where the rate vanishes."""
    return time * special.exprel(-rate * time)
