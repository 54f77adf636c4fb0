"""The stretched coordinate behind every axis whose nodes crowd around some points."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ..common.arrays import Array
from ..kernels.stretching import unstretched


class Crowd(NamedTuple):
    """A point around which the nodes are dense."""

    centre: float
    width: float
    """Within about this distance of the centre, the spacing is at its finest."""
    weight: float = 1.0
    """The share of the nodes that this point attracts, relative to the other points."""


@attrs.frozen
class Stretch:
    """The coordinate ``y(x) = sum(weight * asinh((x - centre) / width))`` over some crowds.

    Nodes that are evenly spaced in ``y`` are dense near each centre, and their spacing grows in
    proportion to the distance from it. The map is smooth, so central differences keep order 2.
    """

    crowds: Sequence[Crowd]

    @classmethod
    def around(cls, centre: float, width: float) -> "Stretch":
        """The stretch with a single crowd."""
        return cls((Crowd(centre, width),))

    def __call__(self, x: ArrayLike) -> Array:
        """The coordinate ``y`` at some points."""
        terms = [c.weight * np.arcsinh(np.subtract(x, c.centre) / c.width) for c in self.crowds]
        return sum(terms[1:], terms[0])

    def at(self, x: float) -> float:
        """The coordinate ``y`` at one point."""
        return sum(c.weight * math.asinh((x - c.centre) / c.width) for c in self.crowds)

    def nodes(self, lower: float, upper: float, count: int) -> Array:
        """``count`` points from ``lower`` to ``upper``, evenly spaced in ``y``."""
        start, end = self.at(lower), self.at(upper)
        return self.inverse(start + (end - start) / (count - 1) * np.arange(count))

    def inverse(self, y: Array) -> Array:
        """The points with the coordinates ``y``, which must increase if the crowds are several."""
        if len(self.crowds) > 1:
            return unstretched(y, np.array(self.crowds, dtype=float))
        ((centre, width, weight),) = self.crowds
        return centre + width * np.sinh(y / weight)
