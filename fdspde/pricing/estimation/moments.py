"""Running moments: all that a block of paths leaves behind."""

from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np

from ...arrays import Array, matmul
from ...drivers.noise import Noise, Sobol
from ..methods.base import Sampler
from ..methods.job import Query

_PSEUDO_RANDOM_GROUPS = 64

# Each group's controls get their coefficients from the paths of the other folds. Fitting them on
# its own paths would hide part of its error.
_FOLDS = 4

# With fewer paths for each control, the coefficients are too noisy to help.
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
    """The same rows times each control, by fold."""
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
        folds, results = np.arange(len(self.counts)) % _FOLDS, []
        for sums, products in zip(self.sums, self.products, strict=True):
            means, split = sums / np.maximum(self.counts, 1), len(sums) - products.shape[2]
            for fold in (
                set(folds) if 0 < _PATHS_PER_CONTROL * products.shape[2] <= self.paths else ()
            ):
                own, others = folds == fold, np.delete(products, fold, axis=0).sum(axis=0)
                totals = sums[:, ~own].sum(axis=1)
                covariance = others - np.outer(totals, totals[split:] / self.counts[~own].sum())
                # Moments about the known mean, so that a control that hardly varies is ignored.
                gram = others[split:] + 1e-8 * (np.trace(others[split:]) + 1) * np.eye(
                    len(sums) - split
                )
                means[:split, own] -= matmul(
                    covariance[:split], np.linalg.solve(gram, means[split:, own])
                )
            results.append(means[:split, self.counts > 0])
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
                folds = np.arange(self.paths.start, self.paths.stop) % groups % _FOLDS
                parts = [values.compress(folds == fold, axis=1) for fold in range(_FOLDS)]
                products.append(
                    np.array([matmul(part, part[-len(controls) :].T) for part in parts])
                )
            else:
                products.append(np.empty((_FOLDS, len(values), 0)))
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
