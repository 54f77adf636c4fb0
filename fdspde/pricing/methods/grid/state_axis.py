"""The nodes of a contract's continuous state variable, such as a running maximum or a sum."""

import math
from typing import NamedTuple

import numpy as np

from ....common.arrays import Array, Indices
from ....grids.breaks import MARGIN, sides
from ....kernels.states import STENCIL, lagrange

#: Values of a variable that agree to this share of its size are one value.
SAME = 1e-9

# The coarsest spacing of the nodes, in the inverse hyperbolic sine of standard deviations. Where
# the value is smooth on that scale, interpolation leaves an error near 1e-4 deviations.
_SPACING = 0.4

# The spacing shrinks if knowing the spot leaves less than this share of the variable's deviation,
# as it does of a recent fixing. The value then turns on the difference between the two.
_FREE_SHARE = 0.5

# The spacing shrinks by at most this factor for that reason.
_MOST_SHRINKAGE = 8

# The nodes reach this many times as far from the median as the simulated states did.
_REACH = 1.8

# It takes so many simulated states to show a variable's scale.
_LEAST_SAMPLES = 8

# A variable that never falls below this share of its median has its nodes in its logarithm.
_LEAST_LEVEL = 0.1

# The stretched coordinate is even over at least this share of the range.
_LEAST_WIDTH = 1 / 60

# The fewest cells on a whole axis, and on a piece of it between two cuts.
_LEAST_CELLS = STENCIL + 2
_LEAST_CELLS_IN_PIECE = 3


class StateRange(NamedTuple):
    """The values that a variable takes in one period, whatever the level of refinement.

    Nodes are even in ``y = asinh((z - centre) / width)``, where ``z`` is the variable or its
    logarithm.
    """

    resting: Array
    """Values that have a probability of their own, such as an old record. Each is an exact node."""
    bounds: Array
    """The least and the greatest of the other values that the contract can reach."""
    ends: Array
    """The part of the bounds that matters, in ``y``."""
    logarithmic: bool
    centre: float
    width: float
    shrinkage: float
    """The spacing as a share of the usual one."""
    cuts: Array = np.empty(0)
    """Where the contract's value jumps or bends along the variable. No polynomial crosses one."""

    @classmethod
    def of(
        cls, resting: Array, bounds: Array, own: Array, spots: Array, others: Array
    ) -> "StateRange":
        """The range that suits some simulated states of a live contract.

        Args:
            resting: See the attribute.
            bounds: See the attribute.
            own: Simulated from the model's spot.
            spots: The logarithm of the spot on each of those paths, at the end of the period.
            others: Simulated from the farthest spots that a result serves.
        """
        moving = matches(resting, own) < 0
        own, spots, others = own[moving], spots[moving], others[matches(resting, others) < 0]
        typical = next(a for a in (own, others, bounds) if len(a) >= _LEAST_SAMPLES or a is bounds)
        typical, seen = typical.clip(*bounds), np.concatenate([own, others, typical]).clip(*bounds)
        logarithmic = bounds[0] > 0 and _is_level(typical)
        typical, seen, limits = (np.log(a) if logarithmic else a for a in (typical, seen, bounds))
        centre = float(np.median(typical))
        wanted = np.append(centre + _REACH * (typical - centre), seen)
        ends = np.clip([wanted.min(), wanted.max()], *limits)
        if ends[1] - ends[0] <= 100 * MARGIN * (abs(centre) + logarithmic):
            ends = limits  # the simulated states are all alike
        width = max(float(typical.std()), _LEAST_WIDTH * (ends[1] - ends[0]))
        free = _unexplained(typical, spots) if len(own) >= _LEAST_SAMPLES else 1.0
        shrinkage = min(max(free / _FREE_SHARE, 1 / _MOST_SHRINKAGE), 1.0)
        ends = np.arcsinh((ends - centre) / width)
        return cls(resting, bounds, ends, logarithmic, centre, width, shrinkage)

    @property
    def size(self) -> float:
        """A typical magnitude of the variable, which says what is rounding near 0."""
        return 0.0 if self.logarithmic else self.width

    def coordinate(self, values: Array) -> Array:
        """The stretched coordinate ``y`` of some values."""
        z = np.log(np.maximum(values, 1e-300)) if self.logarithmic else values
        return np.arcsinh((z - self.centre) / self.width)

    def value(self, y: Array) -> Array:
        """The inverse of `coordinate`."""
        z = self.centre + self.width * np.sinh(y)
        return np.exp(z) if self.logarithmic else z

    def extent(self, domain: float) -> Array:
        """The ends in ``y`` at a level of widening. They stay clear of the bounds."""
        inner = self.coordinate(sides(self.bounds, self.size).ravel()[1:3])
        return np.clip(self.ends + domain * _SPACING * np.array([-1, 1]), *inner)

    def samples(self, domain: float, count: int) -> Array:
        """So many values over the `extent`, even in ``y``."""
        lowest, highest = self.extent(domain)
        return self.value(np.linspace(lowest, highest, count))

    def piece(self, values: Array) -> Indices:
        """How many cuts lie below each value."""
        return np.searchsorted(self.cuts, values)


class StateAxis:
    """A variable's nodes at one level: its resting values, then even nodes between its cuts.

    Each level halves the spacing. Each level of widening adds a coarsest cell at each end that has
    room for it, and leaves the other nodes in place. Neither level need be whole.
    """

    def __init__(self, span: StateRange, level: float, domain: float) -> None:
        self.range, (lowest, highest) = span, span.extent(0)
        beside = span.coordinate(sides(span.cuts, span.size))
        inside = (lowest < beside[:, 0]) & (beside[:, 1] < highest)
        self._cuts = span.cuts[inside]
        self._starts, ends = np.array([lowest, *beside[inside].ravel(), highest]).reshape(-1, 2).T
        spacing = min(_SPACING * span.shrinkage, (highest - lowest) / _LEAST_CELLS)
        cells = np.maximum(np.ceil((ends - self._starts) / spacing - 1e-9), _LEAST_CELLS_IN_PIECE)
        self._counts = np.rint(cells * 2.0**level).clip(1).astype(np.intp) + 1
        self._spacings = (ends - self._starts) / (self._counts - 1)

        limits = np.append(span.extent(domain), beside[~inside])
        rooms = lowest - limits[limits <= lowest].max(), limits[limits >= highest].min() - highest
        below, above = (np.divide(rooms, self._spacings[[0, -1]]) + 1e-9).astype(int)
        self._starts[0] -= below * self._spacings[0]
        self._counts[0] += below
        self._counts[-1] += above
        ends = self._starts + self._spacings * (self._counts - 1)
        self._first = len(span.resting) + np.cumsum(self._counts) - self._counts
        pieces = map(np.linspace, self._starts, ends, self._counts)
        self.nodes = np.concatenate([span.resting, *map(span.value, pieces)])

    def locate(self, values: Array) -> tuple[Indices, Array]:
        """Nodes and weights that interpolate at some values, by place in the stencil and value."""
        piece, resting = np.searchsorted(self._cuts, values), matches(self.range.resting, values)
        places = (self.range.coordinate(values) - self._starts[piece]) / self._spacings[piece]
        first = np.where(resting < 0, self._first[piece], resting)
        return lagrange(places, first, np.where(resting < 0, self._counts[piece], 1))


def distinct(values: Array) -> Array:
    """The values in order, without those that repeat up to rounding."""
    if not len(values) or values.min() == values.max():
        return values[:1]
    ordered = np.unique(values)
    gaps = SAME * np.maximum(np.abs(ordered[1:]), np.median(np.abs(ordered)))
    return ordered[np.append(True, np.diff(ordered) > gaps)]


def matches(known: Array, values: Array) -> Indices:
    """The place of each value among some `distinct` ones, or -1 if it is not among them."""
    if not len(known):
        return np.full(len(values), -1)
    place = np.searchsorted((known[1:] + known[:-1]) / 2, values)
    gaps = 10 * SAME * np.maximum(np.abs(known), np.abs(known[len(known) // 2]))
    return np.where(np.abs(known[place] - values) <= gaps[place], place, -1)


def _is_level(samples: Array) -> bool:
    """Whether positive samples are like a price, and not like a sum of gains that may be tiny."""
    far_from_zero = samples.min() > _LEAST_LEVEL * np.median(samples)
    return bool(far_from_zero or _skew(np.log(samples)) < _skew(samples) / 2)


def _skew(samples: Array) -> float:
    centred = samples - samples.mean()
    return abs(float(np.mean(centred**3))) / (float(np.mean(centred**2)) ** 1.5 or 1.0)


def _unexplained(samples: Array, spots: Array) -> float:
    """The share of the samples' deviation that a straight line in the spots leaves."""
    if min(np.ptp(samples), np.ptp(spots)) <= SAME * np.abs(samples).max():
        return 1.0
    return math.sqrt(max(1 - np.corrcoef(samples, spots)[0, 1] ** 2, 0))
