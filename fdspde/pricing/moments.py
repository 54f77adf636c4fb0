"""Running moments: all that a block of paths leaves behind."""

from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np

from ..arrays import Array, matmul
from ..drivers.noise import Noise, Sobol
from .job import Query
from .methods.base import Sampler

_PSEUDO_RANDOM_GROUPS = 64

# With fewer paths for each control, fitting them would hide part of the sampling error.
_PATHS_PER_CONTROL = 40


def group_count(noise: Noise) -> int:
    """Into how many independent groups the paths fall. Path ``p`` is in group ``p % count``."""
    return noise.scrambles if isinstance(noise, Sobol) else _PSEUDO_RANDOM_GROUPS


class Moments(NamedTuple):
    """Sums over paths, from which any linear reading gets its mean and its standard error."""

    counts: Array
    """Paths by group."""
    sums: Sequence[Array]
    """For each sampler, of its outputs and then its controls, by group."""
    products: Sequence[Array]
    """The same rows times each control."""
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
        return Moments(
            self.counts + other.counts,
            list(map(np.add, self.sums, other.sums)),
            list(map(np.add, self.products, other.products)),
            self.mean + gap * share,
            self.scatter + other.scatter + gap * gap * (share * self.paths),
        )

    def group_means(self) -> list[Array]:
        """Each sampler's mean outputs by group, less their regression on the controls."""
        used, results = self.counts > 0, []
        for sums, products in zip(self.sums, self.products, strict=True):
            means, split = sums[:, used] / self.counts[used], len(sums) - products.shape[1]
            if 0 < _PATHS_PER_CONTROL * products.shape[1] <= self.paths:
                totals = sums.sum(axis=1)
                covariance = products - np.outer(totals, totals[split:] / self.paths)
                inverse = np.linalg.pinv(covariance[split:], 1e-10, hermitian=True)
                means = means - matmul(covariance, inverse @ means[split:])
            results.append(means[:split])
        return results

    def statistics(self, reading: Array) -> tuple[Array, Array]:
        """The mean of a reading of `group_means`, and the variance of that mean."""
        counts = self.counts[self.counts > 0]
        # Measured from the first group, so that equal readings give their value and no error.
        gaps = reading - reading[..., :1]
        mean = (gaps * counts).sum(axis=-1) / self.paths
        scatter = ((gaps - mean[..., None]) ** 2 * counts).sum(axis=-1)
        return reading[..., 0] + mean, scatter / (self.paths * (len(counts) - 1))

    def sharpening(self, prices: Array) -> Array:
        """The job's own variance over paths, as a multiple of its rougher one over groups."""
        rough = self.statistics(prices)[1][0]
        sharp = self.scatter / (self.paths * (self.paths - 1))
        return np.divide(sharp, rough, out=np.ones_like(sharp), where=rough > 0)


@attrs.frozen(eq=False)
class Task:
    """A seed and a range of paths. Calling it gives their moments.

    The samplers share the Brownian motions. The one with the most steps comes first.
    """

    samplers: Sequence[Sampler]
    weights: Array
    """Of the samplers in the price."""
    controlled: bool
    query: Query
    noise: Noise
    seed: tuple[int, ...]
    paths: range

    def __call__(self) -> Moments:
        first, groups = self.samplers[0], group_count(self.noise)
        dB = self.noise.increments(first.times, first.motions, self.paths, self.seed)
        independent = not isinstance(self.noise, Sobol)
        sums, products, prices, paths = [], [], np.empty((0, 1)), None
        for sampler, weight in zip(self.samplers, self.weights, strict=True):
            while len(dB) >= len(sampler.times):
                dB, paths = dB[::2] + dB[1::2], None
            if paths is None:
                paths = sampler.frame.driver.evolve(sampler.times, dB[:, : sampler.driven])
                condensed = sampler.condense(paths)
            values = sampler.values(condensed, dB[:, sampler.driven :])
            if independent:
                own = weight * sampler.read(values, self.query)[0]
                prices = prices + own if len(prices) else own
            if self.controlled and sampler.controls and not independent:
                controls = sampler.controls.values(sampler.frame, paths)
                values = np.concatenate([values, controls])
                products.append(matmul(values, controls.T))
            else:
                products.append(np.empty((len(values), 0)))
            sums.append(self._group_sums(values, groups))
        counts = self._group_sums(np.ones((1, len(self.paths))), groups)[0]
        mean = prices.mean(axis=1)
        return Moments(counts, sums, products, mean, ((prices - mean[:, None]) ** 2).sum(axis=1))

    def _group_sums(self, values: Array, groups: int) -> Array:
        whole = len(self.paths) // groups * groups
        sums = values[:, :whole].reshape(len(values), -1, groups).sum(axis=1)
        sums[:, : len(self.paths) - whole] += values[:, whole:]
        if not np.isfinite(sums).all():
            raise FloatingPointError("a path gave NaN or infinity; the method may need more steps")
        return np.roll(sums, self.paths.start, axis=1)
