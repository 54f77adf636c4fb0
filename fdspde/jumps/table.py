"""Any law of jumps as a discrete one: a few thousand log jumps, each with its probability.

A jump multiplies the spot by ``exp(Y)``, and Y is the *log jump*. The table is made from Y's
distribution function alone: bins in Y are cut until each is fine enough, and a bin's probability
(its *mass*) is put at its middle. Every method reads this one table, and the drift that makes up
for the jumps' mean is computed from it too, so the table adds no error to the forward.
"""

import math
from collections.abc import Collection
from typing import Protocol

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ..common import validation as check
from ..common.arrays import Array
from ..common.parameters import Parameter, value_at
from .base import Jumps

# A log jump below this size makes no difference to a price.
_SMALLEST_JUMP = 1e-9

# The range of `Jumps.cdf`. A fall of this size leaves next to nothing of the spot.
_LARGEST_JUMP = 30.0

# The bins start with geometric edges on either side of 0, which find a law of any scale.
_POSITIVE_EDGES = np.geomspace(_SMALLEST_JUMP, _LARGEST_JUMP, 100)

# A bin is cut until its probability times its width is this share of the mean size of a jump. The
# variance is then right to about that share, and the error in a price is smaller still.
_FINENESS = 1e-6

# A round cuts a bin into at most so many parts, since all its probability may lie in one of them.
_MOST_PARTS = 64

# The rounds end after so many, which is more than it takes to close in on a step of the cdf.
_MOST_ROUNDS = 20

# How far rounding may take a user's cdf below 0, above 1 or downward.
_CDF_ROUNDING = 1e-9

# A right tail with less probability than this is lost in the rounding of a cdf near 1.
_LOST_PROBABILITY = 1e-14

# A law is refused if more than this share of the mean of exp(Y) comes from that lost tail.
_MOST_LOST_SHARE = 1e-5

# A law is refused if it has more than this probability between the last two `_POSITIVE_EDGES`.
_MOST_TOP_PROBABILITY = 100 * _LOST_PROBABILITY

# Jumps so large that their expected count is below this need no room on a grid.
_NEGLIGIBLE_COUNT = 1e-4


class _HasDimension(Protocol):
    """A model, which may or may not have the attribute ``jumps``."""

    @property
    def dimension(self) -> int: ...


@attrs.frozen(eq=False)
class JumpTable(Jumps):
    """A discrete law: the signed log jumps ``sizes``, increasing, with probabilities ``masses``."""

    intensity: Parameter
    sizes: Array
    masses: Array
    _cumulative: Array = attrs.field(init=False)

    def __attrs_post_init__(self) -> None:
        object.__setattr__(self, "_cumulative", np.append(0, self.masses.cumsum()))

    @classmethod
    def of(cls, model: _HasDimension) -> "JumpTable | None":
        """The table of a model's ``jumps``, or None if it has none."""
        jumps = getattr(model, "jumps", None)
        if not isinstance(jumps, Jumps):
            return None
        if model.dimension > 1:
            raise ValueError("jumps is for models of one dimension")
        if isinstance(jumps, cls):
            return jumps
        name = type(jumps).__name__
        intensity = check.function_or_number(
            f"{name}.intensity", getattr(jumps, "intensity", None), minimum=0
        )
        return cls(intensity, *_binned(jumps, name))

    def cdf(self, y: Array) -> Array:
        return self._cumulative[np.searchsorted(self.sizes, y, side="right")]

    def quantile(self, probabilities: ArrayLike) -> Array:
        """The inverse of `cdf`."""
        return self.sizes[np.searchsorted(self._cumulative[1:-1], probabilities)]

    def thinned(self, times: Array, most: float) -> "JumpTable":
        """A law with at most ``most`` expected jumps over the times, for a quick simulation.

        Rarer jumps are made larger, which keeps the variance that they add unless the sizes reach
        their caps. The intensity of such a law is constant.
        """
        excess = self.counts(times).sum() / most
        if excess <= 1:
            return self
        sizes = np.clip(self.sizes * math.sqrt(excess), -_LARGEST_JUMP, max(self.sizes[-1], 1))
        return JumpTable(most / (times[-1] - times[0]), sizes, self.masses)

    def mean(self, values: Array) -> float:
        """The mean of a function of the log jump, from its values at the sizes."""
        return float((values * self.masses).sum())

    @property
    def mean_return(self) -> float:
        """``E exp(Y) - 1``, the mean share by which a jump moves the spot."""
        return self.mean(np.expm1(self.sizes))

    def rate(self, t: float) -> float:
        """The intensity at a time."""
        return value_at("intensity", self.intensity, t, minimum=0)

    def counts(self, times: Array) -> Array:
        """The expected count of jumps in each step, from the intensity at its middle."""
        lengths = np.diff(times)
        if not callable(self.intensity):
            return self.intensity * lengths
        return lengths * [self.rate(t) for t in (times[:-1] + lengths / 2).tolist()]

    def halves(self, times: Array, stops: Collection[int]) -> Array:
        """The expected counts of jumps to apply at each step's start and end: ``(steps, 2)``.

        Strang splitting puts half of a step's count at each. Two halves that meet at a time both go
        to the earlier step, to be applied at once. They stay apart at the ``stops``: the indices of
        the times at which the caller reads or changes the values.
        """
        halves = np.outer(self.counts(times), [0.5, 0.5])
        joined = np.array(sorted(set(range(1, len(halves))) - set(stops)), dtype=int)
        halves[joined - 1, 1] += halves[joined, 0]
        halves[joined, 0] = 0
        return halves

    def variance(self, times: Array) -> float:
        """The variance that jumps add to the log spot, with each ``|Y|`` capped at 1."""
        return self.counts(times).sum() * self.mean(np.minimum(self.sizes**2, 1))

    def reach(self, times: Array) -> Array:
        """How far down and up a grid must allow for one log jump over the times; both are >= 0."""
        if (count := self.counts(times).sum()) <= _NEGLIGIBLE_COUNT:
            return np.zeros(2)
        share = min(_NEGLIGIBLE_COUNT / count, 0.5)
        return np.maximum(self.quantile([share, 1 - share]) * [-1, 1], 0)


def _binned(jumps: Jumps, name: str) -> tuple[Array, Array]:
    """The middles and the probabilities of the bins that have any probability."""
    edges = np.concatenate([-_POSITIVE_EDGES[::-1], _POSITIVE_EDGES])
    for _ in range(_MOST_ROUNDS):
        below = _checked_cdf(jumps, name, edges)
        masses, widths = np.diff(below), np.diff(edges)
        sizes = (edges[1:] + edges[:-1]) / 2
        # The mean of |Y|, capped at 1. The cap also applies to all that lies below the bins.
        mean_size = (masses * np.abs(sizes).clip(_SMALLEST_JUMP, 1)).sum() + below[0]
        # An error in an upward jump counts exp(size) times in the spot.
        coarseness = masses * widths * np.exp(sizes.clip(0))
        coarseness[masses <= _LOST_PROBABILITY] = 0
        # A cut into n parts divides both the mass and the width by n.
        parts = np.ceil(np.sqrt(coarseness / (_FINENESS * mean_size))).clip(1, _MOST_PARTS)
        if parts.max() == 1:
            break
        old_indices = np.append(0, parts.cumsum())  # of the present edges among the new ones
        edges = np.interp(np.arange(old_indices[-1] + 1), old_indices, edges)

    # All that lies below the bins is one jump to their lowest edge.
    sizes = np.append(edges[0], sizes)
    masses = np.append(below[0], masses) / below[-1]
    contributions = masses * np.exp(sizes)  # to the mean of exp(Y)
    in_lost_tail = below[-1] - below[:-1] < _LOST_PROBABILITY
    if contributions[1:][in_lost_tail].sum() > _MOST_LOST_SHARE * contributions.sum():
        raise _too_heavy(name)
    return sizes[masses > 0], masses[masses > 0]


def _checked_cdf(jumps: Jumps, name: str, edges: Array) -> Array:
    """A law's distribution function at the edges, checked and cleared of rounding."""
    with np.errstate(over="ignore"):
        given = np.asarray(jumps.cdf(edges.copy()))
    if given.dtype == bool:
        given = given.astype(float)
    below = check.array(f"{name}.cdf", given, minimum=-_CDF_ROUNDING, maximum=1 + _CDF_ROUNDING)
    if below.shape != edges.shape:
        raise ValueError(f"{name}.cdf must give one probability for each y, got {below.shape}")
    if np.diff(below).min() < -_CDF_ROUNDING:
        raise ValueError(f"{name}.cdf must never decrease; it is not the density")
    top_probability = below[-1] - below[edges < _POSITIVE_EDGES[-2]][-1]
    if below[-1] < 1 - _CDF_ROUNDING or top_probability > _MOST_TOP_PROBABILITY:
        raise _too_heavy(name)
    return np.maximum.accumulate(below.clip(0, 1))


def _too_heavy(name: str) -> ValueError:
    return ValueError(
        f"{name}.cdf must rise to 1 fast enough for exp(Y) to have a mean that can be computed; "
        "Y is the log jump, so 0.1 is a rise of about 10%"
    )
