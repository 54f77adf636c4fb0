"""Running moments: all that a block of paths leaves behind."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import attrs
import numpy as np

from ...common.arrays import Array
from ...drivers.noise import Noise, Sobol
from .levels import Sampler

_PSEUDO_RANDOM_GROUPS = 64


def group_count(noise: Noise) -> int:
    """Into how many independent groups the paths fall. Path ``p`` is in group ``p % count``."""
    return noise.scrambles if isinstance(noise, Sobol) else _PSEUDO_RANDOM_GROUPS


class Moments(NamedTuple):
    """Sums over paths, from which any linear reading gets its mean and its standard error."""

    counts: Array
    """Paths by group."""
    sums: Sequence[Array]
    """For each sampler, of its outputs, by group."""
    mean: Array
    """Of the answers to the main query, path by path; empty if a sampler pools its outputs."""
    scatter: Array
    """Their sum of squared deviations."""

    @property
    def paths(self) -> int:
        """How many paths."""
        return int(self.counts.sum())

    def merged(self, other: "Moments") -> "Moments":
        """The moments of both sets of paths."""
        share, gap = other.paths / (self.paths + other.paths), other.mean - self.mean
        return Moments(
            self.counts + other.counts,
            list(map(np.add, self.sums, other.sums)),
            self.mean + gap * share,
            self.scatter + other.scatter + gap * gap * (share * self.paths),
        )

    def group_means(self) -> list[Array]:
        """Each sampler's mean outputs, by group."""
        filled = self.counts > 0
        return [sums[:, filled] / self.counts[filled] for sums in self.sums]

    def statistics(self, reading: Array) -> tuple[Array, Array]:
        """The mean of a reading of `group_means`, and the variance of that mean."""
        shares = self.counts[self.counts > 0] / self.paths
        # Measured from the first group, so that equal readings give their value and no error.
        gaps = reading - reading[..., :1]
        mean = (gaps * shares).sum(axis=-1)
        scatter = ((gaps - mean[..., None]) ** 2 * shares).sum(axis=-1)
        return reading[..., 0] + mean, scatter / (len(shares) - 1)

    def carriers(self, reading: Array) -> Array:
        """About how many groups carry the variance of a reading; all of them if it has none."""
        squares = (reading - reading.mean(axis=-1, keepdims=True)) ** 2
        squares = (squares + 1e-300) / (squares.max(axis=-1, keepdims=True) + 1e-300)
        return squares.sum(axis=-1) ** 2 / (squares * squares).sum(axis=-1)

    def independent_variance(self) -> Array:
        """The variance of the main answers' mean if the paths are independent."""
        return self.scatter / (self.paths * (self.paths - 1))


@attrs.frozen(eq=False)
class Task:
    """A seed and a range of paths. Calling it gives their moments.

    The samplers share the Brownian motions. The one with the most steps comes first.
    """

    samplers: Sequence[Sampler]
    weights: Array
    """Of the samplers in the answer."""
    query: Hashable
    noise: Noise
    seed: tuple[int, ...]
    paths: range

    def __call__(self) -> Moments:
        first, groups = self.samplers[0], group_count(self.noise)
        dB = self.noise.increments(first.times, first.motions, self.paths, self.seed)
        by_path = not (isinstance(self.noise, Sobol) or any(s.pooled for s in self.samplers))
        sums, answers, simulated = [], np.empty((0, 1)), None
        for sampler, weight in zip(self.samplers, self.weights, strict=True):
            while len(dB) >= len(sampler.times):
                dB, simulated = dB[::2] + dB[1::2], None
            if simulated is None:
                simulated = sampler.simulate(dB)
            outputs = sampler.outputs(simulated, groups)
            sums.append(self._group_sums(outputs, groups))
            if by_path:
                own = weight * sampler.read(outputs, self.query)[0]
                answers = answers + own if len(answers) else own
        counts = self._group_sums(np.ones((1, len(self.paths))), groups)[0]
        mean = answers.mean(axis=1)
        return Moments(counts, sums, mean, ((answers - mean[:, None]) ** 2).sum(axis=1))

    def _group_sums(self, values: Array, groups: int) -> Array:
        whole = len(self.paths) // groups * groups
        sums = values[:, :whole].reshape(len(values), -1, groups).sum(axis=1)
        sums[:, : len(self.paths) - whole] += values[:, whole:]
        if not np.isfinite(sums).all():
            raise FloatingPointError("a path gave NaN or infinity; the method may need more steps")
        shift = self.paths.start % groups
        return np.roll(sums, shift, axis=1) if shift else sums
