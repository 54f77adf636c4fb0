"""The abstract law of jumps, which a user subclasses to give a model jumps of their own.

A law states only its intensity and its distribution function. `table` derives the rest from those.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

from ..common.arrays import Array
from ..common.parameters import Parameter


class Jumps(ABC):
    """At the times of a Poisson process, the spot is multiplied by ``exp(Y)``.

    The log jumps Y are independent of each other and of the Brownian motions. A drift makes up for
    their mean, so they leave the forward as it is. A subclass gives ``intensity`` and :meth:`cdf`.

    Attributes:
        intensity: The mean count of jumps a year; a number or a function of time.

    Example:
        >>> class Crash(fd.Jumps):
        ...     intensity = 0.1
        ...     def cdf(self, y): return y >= np.log(0.7)  # the spot loses 30%
        >>> import attrs
        >>> fd.price(attrs.evolve(model, jumps=Crash()), put, seed=0).price > 5.5
        True
    """

    __slots__ = ()

    if TYPE_CHECKING:  # read-only, so that a subclass may use a field or a property

        @property
        def intensity(self) -> Parameter: ...

    @abstractmethod
    def cdf(self, y: Array) -> Array:
        """The probability that a log jump is at most ``y``, for an array from -30 to 30.

        The function may have steps. Its value at -30 is the probability that the spot jumps to
        next to nothing.
        """
