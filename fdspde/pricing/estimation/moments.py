"""Run a block of paths through some samplers (`Task`), and reduce it to a few sums (`Moments`).

A sampler gives *outputs* on each path, such as the values on a grid. The *answers* to a query, such
as prices at a spot, are affine in those. The paths are dealt into independent *groups*, and each
output is summed over each group. So memory does not grow with the count of paths, and any query can
be answered afterwards, with a standard error from the spread of the groups' means. That is the
method of batch means, or with one scramble of Sobol points a group, randomised quasi-Monte Carlo.

The *main answers* are those that must meet the tolerance: the answers at the first point of the
task's query, in a weighted sum over the samplers. Their variance is also kept from single paths,
which is sharper, unless Sobol points or pooled outputs (summed across paths) tie paths together.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import attrs
import numpy as np

from ...common import buffers
from ...common.arrays import Array, Indices
from ...drivers.noise import Noise, Sobol
from .levels import Sampler

# Independent paths are put into this many groups, which gives a standard error to about 9%.
_PSEUDO_RANDOM_GROUPS = 64

#: A number that is added to keep a division from being 0 / 0, and is too small to matter otherwise.
TINY = 1e-300


def group_count(noise: Noise) -> int:
    """Into how many independent groups the paths fall. Path ``p`` is in group ``p % count``."""
    return noise.scrambles if isinstance(noise, Sobol) else _PSEUDO_RANDOM_GROUPS


class Moments(NamedTuple):
    """Sums over some paths, from which the answers to any query get a mean and a variance."""

    counts: Array
    """How many paths each group has."""
    sums: Sequence[Array]
    """For each sampler, the sums of its outputs, of the shape ``(outputs, groups)``."""
    mean: Array
    """The mean of each main answer. Like ``scatter``, it is empty if paths are tied together."""
    scatter: Array
    """The sum over the paths of the squared deviations from that mean."""

    @property
    def paths(self) -> int:
        """How many paths there are in all."""
        return int(self.counts.sum())

    def merged(self, other: "Moments") -> "Moments":
        """The moments of both sets of paths, by the pairwise update of Chan, Golub and LeVeque."""
        share = other.paths / (self.paths + other.paths)
        gap = other.mean - self.mean
        return Moments(
            counts=self.counts + other.counts,
            sums=[ours + theirs for ours, theirs in zip(self.sums, other.sums, strict=True)],
            mean=self.mean + gap * share,
            scatter=self.scatter + other.scatter + gap * gap * (share * self.paths),
        )

    def narrowed(self, answers: Indices, samplers: Sequence[Sampler]) -> "Moments":
        """The moments of only some answers, given the samplers that these moments came from."""
        sums = [own[one.rows(answers)] for own, one in zip(self.sums, samplers, strict=True)]
        main = answers if len(self.mean) else slice(0)
        return Moments(self.counts, sums, self.mean[main], self.scatter[main])

    def group_means(self) -> list[Array]:
        """For each sampler, the means of its outputs in each group that has paths."""
        filled = self.counts > 0
        return [sums[:, filled] / self.counts[filled] for sums in self.sums]

    def statistics(self, by_group: Array) -> tuple[Array, Array]:
        """The mean over all paths and its variance, from the groups' means on a last axis."""
        shares = self.counts[self.counts > 0] / self.paths
        # Measuring from the first group gives equal values exactly that mean, and no variance.
        gaps = by_group - by_group[..., :1]
        mean_gap = (gaps * shares).sum(axis=-1)
        scatter = ((gaps - mean_gap[..., None]) ** 2 * shares).sum(axis=-1)
        return by_group[..., 0] + mean_gap, scatter / (len(shares) - 1)

    def independent_variance(self) -> Array:
        """The variance of each main answer's mean, from the single paths and not from groups."""
        return self.scatter / (self.paths * (self.paths - 1))


@attrs.frozen(eq=False)
class Task:
    """A block of paths to be run through some samplers. Calling it gives their `Moments`.

    All samplers get the same Brownian motions, each on its own time grid, so that a difference
    between two of them has little noise.
    """

    samplers: Sequence[Sampler]
    """In order of decreasing count of steps. Each count is a power of two times the next."""
    weights: Array
    """The weight of each sampler in the main answers."""
    query: Hashable
    noise: Noise
    seed: tuple[int, ...]
    paths: range
    """The indices of the block's paths, which with the seed fix their increments."""

    def __call__(self) -> Moments:
        finest = self.samplers[0]
        groups = group_count(self.noise)
        pooled = any(sampler.pooled for sampler in self.samplers)
        independent = not (isinstance(self.noise, Sobol) or pooled)

        dB = finest.increments(self.noise, self.paths, self.seed)
        simulated = None
        sums, weighted_answers = [], []
        for sampler, weight in zip(self.samplers, self.weights, strict=True):
            while len(dB) > len(sampler.times) - 1:
                simulated = None
                dB = buffers.computed(
                    np.add, dB[::2], dB[1::2]
                )  # the same motions on half the steps
            if simulated is None:
                simulated = sampler.simulate(dB)
            outputs = sampler.outputs(simulated, groups)
            sums.append(self._group_sums(outputs, groups))
            if independent:
                at_first_point = sampler.read(outputs, self.query)[0]
                weighted_answers.append(weight * at_first_point)

        counts = self._group_sums(np.ones((1, len(self.paths))), groups)[0]
        if not independent:
            return Moments(counts, sums, mean=np.empty(0), scatter=np.empty(0))
        answers = sum(weighted_answers[1:], start=weighted_answers[0])
        mean = answers.mean(axis=1)
        return Moments(counts, sums, mean, ((answers - mean[:, None]) ** 2).sum(axis=1))

    def _group_sums(self, values: Array, groups: int) -> Array:
        """Sum ``(rows, paths)`` into ``(rows, groups)``. Raise if any sum is not finite."""
        whole = len(self.paths) // groups * groups
        sums = values[:, :whole].reshape(len(values), -1, groups).sum(axis=1)
        sums[:, : len(self.paths) - whole] += values[:, whole:]
        if not np.isfinite(sums).all():
            raise FloatingPointError("a path gave NaN or infinity; the method may need more steps")
        first_group = self.paths.start % groups  # the group of the block's first path
        return np.roll(sums, first_group, axis=1) if first_group else sums
