"""The lognormal law of jumps (Merton, 1976)."""

from __future__ import annotations

import attrs
from scipy.special import ndtr

from ..common import validation as check
from ..common.arrays import Array
from ..common.parameters import Parameter
from .base import Jumps

# Stands in for a deviation of 0, and so makes the distribution function a step at the mean.
_LEAST_DEVIATION = 1e-100


@attrs.frozen
class MertonJumps(Jumps):
    """Jumps whose logarithm is normal. :class:`Heston` with these is Bates's model.

    Args:
        intensity: The mean count of jumps a year; a number or a function of time.
        mean: The log jump's mean; -0.1 is a fall of about 10%.
        deviation: The log jump's standard deviation. It may be 0.

    Example:
        >>> bates = fd.Heston(
        ...     spot=100, v0=0.04, kappa=2, theta=0.04, vol_of_vol=0.3, rho=-0.7,
        ...     jumps=fd.MertonJumps(intensity=0.5, mean=-0.1, deviation=0.15),
        ... )
    """

    intensity: Parameter = check.field(check.function_or_number, minimum=0)
    mean: float = check.field(check.number)
    deviation: float = check.field(check.number, minimum=0)

    def cdf(self, y: Array) -> Array:
        return ndtr((y - self.mean) / max(self.deviation, _LEAST_DEVIATION))
