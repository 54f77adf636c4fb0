"""The *shocks* of a driver: the part of each step's noise that the past cannot predict.

A shock is the Brownian increment, or the Itô integral of a function of V over the step. Its mean
and variance are known, so control variates can be built from it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array, Values
from .paths import Paths


class Innovations(NamedTuple):
    """Paths, with their shocks and those shocks' variances, of shape ``(steps, motions, paths)``.

    Given the past, each shock and each ``shock**2 - variance`` has the mean 0, exactly under the
    discrete scheme, and the shocks of different motions are uncorrelated.
    """

    paths: Paths
    dB: Array
    """The Brownian increments from which the paths were made."""
    shocks: Array
    variances: Array
    laws: tuple[Array | None, ...]
    """For each motion, the law of its shocks given the past, or None if it is not stated. A shock
    is then a deviation times a standardised draw of Andersen's quadratic-exponential law, and
    independent of the others. The shape is ``(2, steps, paths)``: the deviation, and the *spread*,
    which is the square root of Andersen's psi and 0 for a normal law."""

    @classmethod
    def plain(cls, paths: Paths, dB: Array) -> "Innovations":
        """The Brownian increments themselves, which any driver has."""
        dt = np.broadcast_to(np.diff(paths.times)[:, None, None], dB.shape)
        return cls(paths, dB, dB, dt, (None,) * dB.shape[1])

    @classmethod
    def integrals(
        cls, paths: Paths, scale: Callable[[Values], Values], law: Array
    ) -> "Innovations":
        """The shocks ``∫ scale(V) dB`` of a single factor, with the variances ``∫ scale(V)² dt``.

        These shocks follow V better than ``dB`` does where V reaches its bound.
        """
        f = scale(paths.mean)
        dt = np.diff(paths.times)[:, None, None]
        return cls(paths, paths.dB, f * paths.increment, f * f * dt, (law,))
