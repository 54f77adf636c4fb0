"""Running moments: all that a block of paths leaves behind."""

from typing import NamedTuple

import attrs
import numpy as np

from ..arrays import Array
from ..drivers.noise import Noise, Sobol
from .job import Query
from .methods.base import Sampler

_PSEUDO_RANDOM_GROUPS = 64


def group_count(noise: Noise) -> int:
    """Into how many independent groups the paths fall. Path ``p`` is in group ``p % count``."""
    return noise.scrambles if isinstance(noise, Sobol) else _PSEUDO_RANDOM_GROUPS


class Moments(NamedTuple):
    """Sums over paths, from which any linear reading gets its mean and its standard error."""

    counts: Array
    """Paths by group."""
    sums: Array
    """Of the outputs, by output and group."""
    mean: Array
    """Of the job's own prices over independent paths; empty for Sobol's, which are not."""
    scatter: Array
    """Their sum of squared deviations."""

    @property
    def paths(self) -> int:
        """How many paths."""
        return int(self.counts.sum())

    def merged(self, other: "Moments") -> "Moments":
        """The moments of both sets of paths."""
        share, gap = other.paths / (self.paths + other.paths), other.mean - self.mean
        scatter = self.scatter + other.scatter + gap * gap * (share * self.paths)
        return Moments(
            self.counts + other.counts, self.sums + other.sums, self.mean + gap * share, scatter
        )


@attrs.frozen(eq=False)
class Task:
    """A seed and a range of paths. Calling it gives their moments."""

    sampler: Sampler
    query: Query
    noise: Noise
    seed: tuple[int, int]
    paths: range

    def __call__(self) -> Moments:
        sampler, groups = self.sampler, group_count(self.noise)
        values = sampler.values(
            self.noise.increments(sampler.times, sampler.motions, self.paths, self.seed)
        )
        whole = len(self.paths) // groups * groups
        sums = values[:, :whole].reshape(len(values), -1, groups).sum(axis=1)
        sums[:, : len(self.paths) - whole] += values[:, whole:]
        if not np.isfinite(sums).all():
            raise FloatingPointError("a path gave NaN or infinity; the method may need more steps")
        counts = np.bincount(
            np.arange(self.paths.start, self.paths.stop) % groups, minlength=groups
        )
        prices = (
            np.empty((0, 1))
            if isinstance(self.noise, Sobol)
            else sampler.read(values, self.query)[0]
        )
        mean = prices.mean(axis=1)
        scatter = ((prices - mean[:, None]) ** 2).sum(axis=1)
        return Moments(counts.astype(float), np.roll(sums, self.paths.start, axis=1), mean, scatter)
