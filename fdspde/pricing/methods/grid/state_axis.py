"""The axis of a contract's continuous state variable, such as a running maximum or a sum.

The PDE is solved once for each node of the axis, and values between the nodes are interpolated on
the contract's dates. A `StateRange` says where the variable goes, as simulated states show it. A
`StateAxis` lays nodes over that range at one level of refinement.
"""

import math
from typing import NamedTuple

import numpy as np

from ....common.arrays import Array, Indices
from ....grids.breaks import MARGIN, sides
from ....grids.stretching import Stretch
from ....kernels.states import STENCIL, lagrange

#: Values of a variable that agree to this share of its size are one value.
SAME = 1e-9

# A value matches a known one within this share. The margin over `SAME` lets a value that
# `distinct` dropped match the one that it kept.
_MATCHING = 10 * SAME

# The coarsest spacing of the nodes, in the inverse hyperbolic sine of standard deviations. Where
# the value is smooth on that scale, interpolation leaves an error near 1e-4 deviations.
_SPACING = 0.4

# The spacing shrinks if knowing the spot leaves less than this share of the variable's deviation,
# as it does of a recent fixing. The value then turns on the difference between the two.
_UNEXPLAINED_SHARE = 0.5

# For that reason the spacing shrinks to no less than this share of the usual one.
_LEAST_SHRINKAGE = 1 / 8

# The nodes reach this many times as far from the median as the simulated states did.
_REACH = 1.8

# Fewer simulated states than this do not show a variable's scale.
_LEAST_SAMPLES = 8

# Simulated states that span less than this share of their size are all alike, and show no range.
_LEAST_SPAN = 100 * MARGIN

# A variable that never falls below this share of its median has its nodes in its logarithm.
_LEAST_SHARE_OF_MEDIAN = 0.1

# The stretch's width is at least this share of the range, or the nodes would crowd in too little.
_LEAST_WIDTH = 1 / 60

# The fewest cells on a whole axis, so that the interpolation's stencil has room to move.
_LEAST_CELLS = STENCIL + 2

# The fewest cells between two cuts, which is what a cubic needs.
_LEAST_CELLS_IN_PIECE = 3

# Keeps rounding from changing a count of cells that should be whole.
_COUNT_SLACK = 1e-9


class StateRange(NamedTuple):
    """The values that a variable takes in one period, whatever the level of refinement.

    Nodes are evenly spaced in ``y = asinh((z - centre) / width)``, where ``z`` is the variable or
    its logarithm. The centre is the median of ``z``, and the width is its standard deviation.
    """

    resting: Array
    """Values that have a probability of their own, such as an old record. Each is an exact node."""
    bounds: Array
    """The least and the greatest of the other values that the contract can reach."""
    ends: Array
    """The lowest and the highest ``y`` that matter. They lie within the bounds."""
    logarithmic: bool
    """Whether ``z`` is the variable's logarithm."""
    stretch: Stretch
    """The map from ``z`` to ``y``."""
    size: float
    """A typical magnitude of the variable, which says what is rounding near 0."""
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
            resting: The values that have a probability of their own.
            bounds: The least and the greatest of the other values.
            own: The variable on paths from the model's spot.
            spots: The logarithm of the spot on each of those paths, at the end of the period.
            others: The variable on paths from the farthest spots that a result serves.
        """
        moving = matches(resting, own) < 0
        own, spots = own[moving], spots[moving]
        others = others[matches(resting, others) < 0]
        if len(own) >= _LEAST_SAMPLES:
            typical = own
        else:
            typical = others if len(others) >= _LEAST_SAMPLES else bounds
        typical = typical.clip(*bounds)
        seen = np.concatenate([own, others, typical]).clip(*bounds)

        limits = bounds
        logarithmic = bool(bounds[0] > 0) and _is_like_a_price(typical)
        if logarithmic:
            typical, seen, limits = np.log(typical), np.log(seen), np.log(bounds)

        centre = float(np.median(typical))
        wanted = np.append(centre + _REACH * (typical - centre), seen)
        ends = np.clip([wanted.min(), wanted.max()], *limits)
        magnitude = abs(centre) + 1 if logarithmic else abs(centre)
        if ends[1] - ends[0] <= _LEAST_SPAN * magnitude:
            ends = limits
        width = max(float(typical.std()), _LEAST_WIDTH * (ends[1] - ends[0]))
        stretch = Stretch.around(centre, width)

        unexplained = _unexplained(typical, spots) if len(own) >= _LEAST_SAMPLES else 1.0
        shrinkage = min(max(unexplained / _UNEXPLAINED_SHARE, _LEAST_SHRINKAGE), 1.0)
        size = 0.0 if logarithmic else width
        return cls(resting, bounds, stretch(ends), logarithmic, stretch, size, shrinkage)

    def coordinate(self, values: Array) -> Array:
        """The stretched coordinate ``y`` of some values."""
        return self.stretch(np.log(np.maximum(values, 1e-300)) if self.logarithmic else values)

    def value(self, y: Array) -> Array:
        """The inverse of `coordinate`."""
        z = self.stretch.inverse(y)
        return np.exp(z) if self.logarithmic else z

    def extent(self, widening: float) -> Array:
        """The ends in ``y``, moved out by ``widening`` cells, but kept just inside the bounds."""
        (_, lowest), (highest, _) = self.coordinate(sides(self.bounds, self.size))
        return np.clip(self.ends + widening * _SPACING * np.array([-1, 1]), lowest, highest)

    def samples(self, widening: float, count: int) -> Array:
        """So many values over the `extent`, evenly spaced in ``y``."""
        lowest, highest = self.extent(widening)
        return self.value(np.linspace(lowest, highest, count))

    def piece(self, values: Array) -> Indices:
        """How many cuts lie below each value."""
        return np.searchsorted(self.cuts, values)


class StateAxis:
    """A variable's nodes at one level: its resting values, then even nodes between its cuts.

    The cuts part the axis into pieces, each with a node just beside the cut. Each level halves the
    spacing. Each level of widening adds a coarsest cell at each end that has room for it, and
    leaves the other nodes in place. Neither level need be whole.
    """

    def __init__(self, span: StateRange, level: float, widening: float) -> None:
        self.range = span
        lowest, highest = span.extent(0)
        beside_cuts = span.coordinate(sides(span.cuts, span.size))
        inside = (lowest < beside_cuts[:, 0]) & (beside_cuts[:, 1] < highest)
        self._cuts = span.cuts[inside]

        # By piece, in y: where it starts, its count of nodes, and their spacing.
        starts = np.append(lowest, beside_cuts[inside, 1])
        lengths = np.append(beside_cuts[inside, 0], highest) - starts
        coarsest = min(_SPACING * span.shrinkage, (highest - lowest) / _LEAST_CELLS)
        cells = np.maximum(np.ceil(lengths / coarsest - _COUNT_SLACK), _LEAST_CELLS_IN_PIECE)
        counts = np.rint(cells * 2.0**level).clip(1).astype(np.intp) + 1
        spacings = lengths / (counts - 1)

        # Widening adds whole cells to the outer pieces, up to the wider extent or the next cut.
        limits = np.append(span.extent(widening), beside_cuts[~inside])
        below = int((lowest - limits[limits <= lowest].max()) / spacings[0] + _COUNT_SLACK)
        above = int((limits[limits >= highest].min() - highest) / spacings[-1] + _COUNT_SLACK)
        starts[0] -= below * spacings[0]
        counts[0] += below
        counts[-1] += above

        self._starts, self._counts, self._spacings = starts, counts, spacings
        self._first_nodes = len(span.resting) + np.cumsum(counts) - counts
        pieces = map(np.linspace, starts, starts + spacings * (counts - 1), counts)
        self.nodes = np.concatenate([span.resting, *map(span.value, pieces)])

    def locate(self, values: Array) -> tuple[Indices, Array]:
        """Nodes and weights that interpolate at some values, both ``(stencil, values)``.

        A resting value takes its own node. Any other takes a Lagrange polynomial within its piece.
        """
        piece = np.searchsorted(self._cuts, values)
        positions = (self.range.coordinate(values) - self._starts[piece]) / self._spacings[piece]
        resting = matches(self.range.resting, values)
        first = np.where(resting < 0, self._first_nodes[piece], resting)
        counts = np.where(resting < 0, self._counts[piece], 1)
        return lagrange(positions, first, counts)


def distinct(values: Array) -> Array:
    """The values in order, without those that repeat up to rounding."""
    if not len(values) or values.min() == values.max():
        return values[:1]
    ordered = np.unique(values)
    gaps = SAME * np.maximum(np.abs(ordered[1:]), np.median(np.abs(ordered)))
    return ordered[np.append(True, np.diff(ordered) > gaps)]


def matches(known: Array, values: Array) -> Indices:
    """The index of each value among some `distinct` ones, or -1 if it is not among them."""
    if not len(known):
        return np.full(len(values), -1)
    nearest = np.searchsorted((known[1:] + known[:-1]) / 2, values)
    gaps = _MATCHING * np.maximum(np.abs(known), np.abs(known[len(known) // 2]))
    return np.where(np.abs(known[nearest] - values) <= gaps[nearest], nearest, -1)


def _is_like_a_price(samples: Array) -> bool:
    """Whether positive samples are like a price, and not like a sum of gains that may be tiny."""
    far_from_zero = samples.min() > _LEAST_SHARE_OF_MEDIAN * np.median(samples)
    return bool(far_from_zero or _absolute_skew(np.log(samples)) < _absolute_skew(samples) / 2)


def _absolute_skew(samples: Array) -> float:
    centred = samples - samples.mean()
    cubed_deviation = float(np.mean(centred**2)) ** 1.5
    return abs(float(np.mean(centred**3))) / cubed_deviation if cubed_deviation else 0.0


def _unexplained(samples: Array, spots: Array) -> float:
    """The share of the samples' deviation that a straight line in the spots leaves."""
    if min(np.ptp(samples), np.ptp(spots)) <= SAME * np.abs(samples).max():
        return 1.0
    return math.sqrt(max(1 - np.corrcoef(samples, spots)[0, 1] ** 2, 0))
