"""Any law of jumps as a few thousand sizes, each with its probability.

Every method reads this one table, and the drift is made from it too, so the forward is exact.
"""

import math
from collections.abc import Collection
from typing import Any

import attrs
import numpy as np

from ..common import validation as check
from ..common.arrays import Array
from ..common.parameters import Parameter, value_at
from .base import Jumps

# The first edges of the bins, which find a law of any scale. A jump to the lowest leaves nothing.
_SIDE = np.geomspace(1e-9, 30, 100)
_EDGES = np.concatenate([-_SIDE[::-1], _SIDE])

# A bin is cut until its probability times its width is this share of the mean size of a jump. The
# variance is then right to about that share, and the error in a price is smaller still.
_FINENESS = 1e-6
_MOST_ROUNDS, _MOST_PARTS = 20, 64

# What rounding may do to a probability.
_ROUNDING = 1e-9

# A cdf cannot show a right tail beyond the first probability, so at most the second share of the
# mean of exp(Y) may come from there.
_UNSEEN, _MOST_UNSEEN = 1e-14, 1e-5

# Jumps so large that their expected count is below this need no room on a grid.
_RARE = 1e-4


@attrs.frozen(eq=False)
class JumpTable(Jumps):
    """A law with its sizes in increasing order."""

    intensity: Parameter
    sizes: Array
    masses: Array
    _below: Array = attrs.field(init=False)

    def __attrs_post_init__(self) -> None:
        object.__setattr__(self, "_below", np.append(0, self.masses.cumsum()))

    @classmethod
    def of(cls, model: Any) -> "JumpTable | None":
        """That of a model's ``jumps``, if it has any."""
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
        return self._below[np.searchsorted(self.sizes, y, side="right")]

    def quantile(self, probabilities: Any) -> Array:
        """The inverse of `cdf`."""
        return self.sizes[np.searchsorted(self._below[1:-1], probabilities)]

    def thinned(self, times: Array, most: float) -> "JumpTable":
        """A law with at most so many jumps over some times, and with the same variance."""
        excess = self.counts(times).sum() / most
        if excess <= 1:
            return self
        sizes = np.clip(self.sizes * math.sqrt(excess), _EDGES[0], max(self.sizes[-1], 1))
        return JumpTable(most / (times[-1] - times[0]), sizes, self.masses)

    def mean(self, values: Array) -> float:
        """That of a function, given at the sizes."""
        return float((values * self.masses).sum())

    @property
    def mean_return(self) -> float:
        """The mean share by which a jump moves the spot. The drift takes that away again."""
        return self.mean(np.expm1(self.sizes))

    def rate(self, t: float) -> float:
        """The intensity at a time."""
        return value_at("intensity", self.intensity, t, minimum=0)

    def counts(self, times: Array) -> Array:
        """The expected count of jumps in each step between some times."""
        lengths = np.diff(times)
        if not callable(self.intensity):
            return self.intensity * lengths
        return lengths * [self.rate(t) for t in (times[:-1] + lengths / 2).tolist()]

    def halves(self, times: Array, stops: Collection[int]) -> Array:
        """The counts that Strang's splitting puts at the earlier and the later end of each step.

        Two that meet at a time are both given to the step before, unless its index is a stop.
        """
        halves = np.outer(self.counts(times), [0.5, 0.5])
        joined = np.array(sorted(set(range(1, len(halves))) - set(stops)), dtype=int)
        halves[joined - 1, 1] += halves[joined, 0]
        halves[joined, 0] = 0
        return halves

    def variance(self, times: Array) -> float:
        """What they add to that of the log spot. No jump counts as more than a factor of e."""
        return self.counts(times).sum() * self.mean(np.minimum(self.sizes**2, 1))

    def reach(self, times: Array) -> Array:
        """How far the largest that matter go: down, and up."""
        if (count := self.counts(times).sum()) <= _RARE:
            return np.zeros(2)
        share = min(_RARE / count, 0.5)
        return np.maximum(self.quantile([share, 1 - share]) * [-1, 1], 0)


def _binned(jumps: Jumps, name: str) -> tuple[Array, Array]:
    """The middles and the probabilities of the bins that have any."""
    edges = _EDGES
    for _ in range(_MOST_ROUNDS):
        below = _probabilities(jumps, name, edges)
        masses, widths, sizes = np.diff(below), np.diff(edges), (edges[1:] + edges[:-1]) / 2
        scale = (masses * np.abs(sizes).clip(_SIDE[0], 1)).sum() + below[0]
        coarseness = masses * widths * np.exp(sizes.clip(0)) * (masses > _UNSEEN)
        parts = np.ceil(np.sqrt(coarseness / (_FINENESS * scale))).clip(1, _MOST_PARTS)
        if parts.max() == 1:
            break
        places = np.append(0, parts.cumsum())
        edges = np.interp(np.arange(places[-1] + 1), places, edges)
    sizes, masses = np.append(edges[0], sizes), np.append(below[0], masses) / below[-1]
    growths = masses * np.exp(sizes)
    if growths[1:][below[-1] - below[:-1] < _UNSEEN].sum() > _MOST_UNSEEN * growths.sum():
        raise _too_heavy(name)
    return sizes[masses > 0], masses[masses > 0]


def _probabilities(jumps: Jumps, name: str, edges: Array) -> Array:
    with np.errstate(over="ignore"):
        given = np.asarray(jumps.cdf(edges.copy()))
    given = given * 1.0 if given.dtype == bool else given
    below = check.array(f"{name}.cdf", given, minimum=-_ROUNDING, maximum=1 + _ROUNDING)
    if below.shape != edges.shape:
        raise ValueError(f"{name}.cdf must give one probability for each y, got {below.shape}")
    if np.diff(below).min() < -_ROUNDING:
        raise ValueError(f"{name}.cdf must never decrease; it is not the density")
    if below[-1] < 1 - _ROUNDING or below[-1] - below[edges < _SIDE[-2]][-1] > 100 * _UNSEEN:
        raise _too_heavy(name)
    return np.maximum.accumulate(below.clip(0, 1))


def _too_heavy(name: str) -> ValueError:
    return ValueError(
        f"{name}.cdf must rise to 1 fast enough for exp(Y) to have a mean that can be computed; "
        "Y is the log jump, so 0.1 is a rise of about 10%"
    )
