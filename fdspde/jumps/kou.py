"""The double exponential law of jumps (Kou, 2002), whose two tails are set apart."""

from __future__ import annotations

import attrs
import numpy as np

from ..common import validation as check
from ..common.arrays import Array
from ..common.parameters import Parameter
from .base import Jumps


@attrs.frozen
class KouJumps(Jumps):
    r"""Jumps whose logarithm is exponential on either side of 0.

    Args:
        intensity: The mean count of jumps a year; a number or a function of time.
        up_probability: The share of the jumps that go up.
        up_mean: The mean upward log jump, Kou's :math:`1/\eta_1`. It may be up to about 0.6.
        down_mean: The mean size of a downward log jump, :math:`1/\eta_2`: a positive number.

    Example:
        >>> jumps = fd.KouJumps(
        ...     intensity=1, up_probability=0.3, up_mean=0.04, down_mean=0.1
        ... )
    """

    intensity: Parameter = check.field(check.function_or_number, minimum=0)
    up_probability: float = check.field(check.number, minimum=0, maximum=1)
    up_mean: float = check.field(check.number, above=0)
    down_mean: float = check.field(check.number, above=0)

    def __attrs_post_init__(self) -> None:
        if self.up_mean >= 1:
            raise ValueError(
                f"up_mean must be less than 1 for the spot to have a mean, got {self.up_mean:g}; "
                "it is the mean log jump, the inverse of Kou's rate"
            )

    def cdf(self, y: Array) -> Array:
        size = np.abs(y)
        lower_tail = (1 - self.up_probability) * np.exp(-size / self.down_mean)
        upper_tail = self.up_probability * np.exp(-size / self.up_mean)
        return np.where(y < 0, lower_tail, 1 - upper_tail)
