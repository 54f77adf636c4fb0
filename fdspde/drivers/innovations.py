"""What is new in each step of a driver, with the laws that make control variates of it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array, Values
from .paths import Paths


class Innovations(NamedTuple):
    """Paths, with their shocks by step, Brownian motion and path.

    Given the past, each shock and each ``shock**2 - variance`` has the mean 0, exactly under the
    discrete scheme, and the shocks of different motions are uncorrelated.
    """

    paths: Paths
    dB: Array
    """The Brownian increments from which the paths were made."""
    shocks: Array
    variances: Array
    laws: tuple[Array | None, ...]
    """By motion, where its shock is a deviation times a draw of Andersen's law, and independent of
    the others: that deviation and the law's spread, which `kernels.matching` defines. Both are
    known before the step."""

    @classmethod
    def plain(cls, paths: Paths, dB: Array) -> "Innovations":
        """The Brownian increments themselves, which any driver has."""
        dt = np.broadcast_to(np.diff(paths.times)[:, None, None], dB.shape)
        return cls(paths, dB, dB, dt, (None,) * dB.shape[1])

    @classmethod
    def integrals(
        cls, paths: Paths, scale: Callable[[Values], Values], law: Array
    ) -> "Innovations":
        """The step integrals of a single factor, under its `Driver.scale`.

        These shocks follow V better than ``dB`` does where V reaches its bound.
        """
        size = scale(paths.mean)
        dt = np.diff(paths.times)[:, None, None]
        return cls(paths, paths.dB, size * paths.increment, size * size * dt, (law,))
