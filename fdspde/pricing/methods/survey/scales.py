"""The scales of a problem, from which its grids and its default tolerance are made."""

from typing import Protocol

import numpy as np

from ....common.arrays import Array
from ....drivers.paths import Paths
from ..simulation.spot_paths import SpotStep

#: The probabilities of the quantiles that `Scales.states` gives.
SHARES = (0.001, 0.1, 0.5, 0.9, 0.999)

#: Below this spread of the log spot, differences on a grid would drown in rounding.
LEAST_SPREAD = 1e-5

#: The core is at least this share of the spread, so that an axis need not be stretched too far.
LEAST_CORE = 0.02

# The spot may reach 0 if its volatility grows by more than this factor on the way there.
_STEEP_VOLATILITY = 1.5

# Reaching 0 matters only if the spot comes below this share of today's.
_LOW_SPOT = 0.2

# The axis is then even, and no longer logarithmic, below about this share of today's spot.
_SHIFT_SHARE = 0.1


class Scales(Protocol):
    """How far V and ``x``, the spot over its forward growth, move up to the ``horizon``.

    A `Pilot` finds them by simulation, and `QuantileScales` without. The paths need only be of
    about the right size: contracts are tried on them, and never priced.

    Attributes:
        matrix: Makes several lognormal assets uncorrelated, if the lengths are along its axes.
        shift: Lengths are in ``log(x + shift)``, by asset. It is 0 unless the spot can reach zero.
        core: The width of the bulk of the law at the first maturity.
        spread: The standard deviation at the last maturity.
        reach: How far the paths go down and up, of the shape ``(2, assets)``.
        paths: Sample paths of V.
        walk: The steps of the spot along those paths.
        x: The values of ``x`` along them, by time, asset and path.
    """

    @property
    def horizon(self) -> float: ...
    @property
    def matrix(self) -> Array | None: ...
    @property
    def shift(self) -> Array: ...
    @property
    def core(self) -> Array: ...
    @property
    def spread(self) -> Array: ...
    @property
    def reach(self) -> Array: ...
    @property
    def paths(self) -> Paths: ...
    @property
    def walk(self) -> list[SpotStep]: ...
    @property
    def x(self) -> Array: ...

    def place(self, t: float) -> int:
        """The index of a date among the times of the paths."""

    def states(self, t: float) -> Array:
        """Quantiles of V on a date, by factor and each of the `SHARES`."""


def shift_of(spot: Array, steepness: Array, lowest: Array) -> Array:
    """The ``shift``, from how many times the volatility grows towards 0, and the least ``x``."""
    reaches_zero = (steepness > _STEEP_VOLATILITY) & (lowest < _LOW_SPOT * spot)
    return np.where(reaches_zero, _SHIFT_SHARE * spot, 0.0)
