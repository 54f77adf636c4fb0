"""A price as a sum of independent terms: a coarse solve, and corrections towards finer ones.

A correction, or link, is the difference between two resolutions on the same paths. Its variance is
small, so it needs few paths: the coarse solve is a control variate for the fine one. The last links
in a direction also extrapolate that direction's error away, and say how much of it may be left.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np
from scipy.special import stdtrit

from ..arrays import Array, padded_count
from .job import Job, Query, Resolution
from .methods.base import Method, Plan, Sampler, Size
from .moments import Moments, Task, group_count
from .runner import Runner

# A block is large enough to hide Python's share of a step, and small enough for the cache.
_BLOCK_VALUES = 2**19
_BLOCK_INCREMENTS = 2**20
_MOST_BLOCK_PATHS = 4096

# Arrays of a block's size that are alive at a time, at most.
_COPIES = 8

# Extrapolation is trusted to leave no less than this share of the last link.
_LEAST_RESIDUE = 0.03


def block_paths(size: Size) -> int:
    """The most paths in one task. It never depends on the workers, so neither do the bits."""
    return padded_count(
        max(
            min(_BLOCK_VALUES // size.width, _BLOCK_INCREMENTS // size.history, _MOST_BLOCK_PATHS),
            1,
        )
    )


def memory(size: Size) -> int:
    """The bytes that one task needs."""
    return size.kept + 8 * _COPIES * block_paths(size) * (size.width + size.history)


class _Link(Sampler):
    """The difference between two samplers on the same Brownian motions."""

    def __init__(self, fine: Sampler, coarse: Sampler) -> None:
        self._fine, self._coarse = fine, coarse
        self.times, self.motions, self.nodes = fine.times, fine.motions, fine.nodes

    def values(self, dB: Array) -> Array:
        merged = dB if len(self._coarse.times) == len(self.times) else dB[::2] + dB[1::2]
        return np.concatenate([self._fine.values(dB), self._coarse.values(merged)])

    def read(self, values: Array, query: Query) -> Array:
        split = self._fine.outputs
        return self._fine.read(values[:split], query) - self._coarse.read(values[split:], query)

    def serves(self, query: Query) -> bool:
        return self._fine.serves(query)


@attrs.define(eq=False)
class Term:
    """The coarse solve, or the link that refines ``start`` in ``direction``."""

    start: Resolution
    direction: str | None
    sampler: Sampler
    size: Size
    moments: Moments | None = None

    @property
    def resolution(self) -> Resolution:
        """The finer of its resolutions."""
        return self.start.refined(self.direction) if self.direction else self.start

    @property
    def paths(self) -> int:
        """How many paths it has had."""
        return self.moments.paths if self.moments else 0


class Summary(NamedTuple):
    """An answer with its errors. The last axes of each array are points and prices."""

    value: Array
    variances: Array
    """Of the mean of each term."""
    weights: Array
    """Of the terms in the value."""
    biases: dict[str, tuple[Array, Array]]
    """For each direction: a bound on its error, and the standard error of that bound."""
    quantile: float

    @property
    def stderr(self) -> Array:
        """The sampling error."""
        return np.sqrt(np.tensordot(self.weights**2, self.variances, 1))

    @property
    def error(self) -> Array:
        """A 95% bound on all errors together."""
        return self.quantile * self.stderr + sum(bias for bias, _ in self.biases.values())


class Estimator:
    """The terms of one job under one method."""

    def __init__(self, job: Job, method: Method, plan: Plan, query: Query) -> None:
        self.job, self.method, self.plan, self.query = job, method, plan, query
        self.terms: list[Term] = []
        self.samplers: dict[Resolution, Sampler] = {}

    def size(self, start: Resolution, direction: str | None) -> Size:
        """What such a term would need."""
        ends = [start, start.refined(direction)] if direction else [start]
        sizes = [self.method.size(self.job, end) for end in ends]
        setup = sum(
            size.setup for size, end in zip(sizes, ends, strict=True) if end not in self.samplers
        )
        return sizes[-1]._replace(work=sum(size.work for size in sizes), setup=setup)

    def add(self, start: Resolution, direction: str | None = None) -> Term:
        """Append a term, without paths as yet."""
        size, sampler = self.size(start, direction), self._sampler(start)
        if direction:
            sampler = _Link(self._sampler(start.refined(direction)), sampler)
        self.terms.append(Term(start, direction, sampler, size))
        return self.terms[-1]

    def _sampler(self, resolution: Resolution) -> Sampler:
        if resolution not in self.samplers:
            self.samplers[resolution] = self.method.sampler(self.job, resolution, self.query)
        return self.samplers[resolution]

    def run(self, targets: Mapping[Term, int], runner: Runner) -> None:
        """Bring terms up to their target counts of paths."""

        def tasks(term: Term, first: int, last: int) -> Iterator[tuple[Term, Task, float]]:
            blocks = -(-(last - first) // block_paths(term.size))
            count = padded_count(-(-(last - first) // blocks))
            # Rows that are a large power of two apart would fight over the same cache lines.
            count += 64 * (count % 512 == 0 and blocks > 1)
            seed = self.job.seed, 1 + self.terms.index(term)
            for start in range(first, last, count):
                paths = range(start, min(start + count, last))
                yield (
                    term,
                    Task(term.sampler, self.query, self.method.noise, seed, paths),
                    len(paths) * term.size.work,
                )

        spans = [(term, term.paths, last) for term, last in targets.items() if last > term.paths]
        work = sum((last - first) * term.size.work for term, first, last in spans)
        for term, moments in runner.map((task for span in spans for task in tasks(*span)), work):
            term.moments = term.moments.merged(moments) if term.moments else moments

    def repeated(self, runner: Runner, job: Job, query: Query) -> "Estimator":
        """The same terms on the same Brownian motions, for another job or another query."""
        other = Estimator(job, self.method, self.plan, query)
        other.run(
            {other.add(term.start, term.direction): term.paths for term in self.terms}, runner
        )
        return other

    def readings(self, query: Query) -> list[Array]:
        """Each term's answer, by point, price and group of paths."""
        readings = []
        for term in self.terms:
            assert term.moments is not None
            counts, sums = term.moments[:2]
            readings.append(term.sampler.read(sums[:, counts > 0] / counts[counts > 0], query))
        return readings

    def summary(self, readings: Sequence[Array], exact: bool = False) -> Summary:
        """Combine the terms' readings.

        Args:
            readings: From `readings`, or a linear combination of such.
            exact: They are prices, so the variance over independent paths can sharpen theirs.
        """
        means, variances = [], []
        for term, reading in zip(self.terms, readings, strict=True):
            assert term.moments is not None
            mean, variance = _group_statistics(reading, term.moments)
            if exact and len(term.moments.scatter):
                own = term.sampler.read(
                    term.moments.sums / np.maximum(term.moments.counts, 1), self.query
                )
                rough = _group_statistics(own[..., term.moments.counts > 0], term.moments)[1][0]
                sharp = term.moments.scatter / (term.paths * (term.paths - 1))
                variance = variance * np.divide(
                    sharp, rough, out=np.ones_like(sharp), where=rough > 0
                )
            means.append(mean)
            variances.append(variance)

        weights, biases = np.ones(len(means)), {}
        for direction, order in self.plan.orders.items():
            links = [k for k, term in enumerate(self.terms) if term.direction == direction]
            if len(links) < links_needed(order):
                continue
            last = links[-1]
            bias, variance = np.abs(means[last]), variances[last]
            if order is not None:
                # The change in the extrapolated value that the last link made.
                gain, ratio = 1 / (1 - 2.0**-order), 2.0**-order
                weights[last] = gain
                change = gain * np.abs(means[last] - ratio * means[links[-2]])
                bias = np.maximum(change, _LEAST_RESIDUE * bias)
                variance = gain**2 * (variance + ratio**2 * variances[links[-2]])
            biases[direction] = bias, np.sqrt(variance)
        groups = min(group_count(self.method.noise), *(term.paths for term in self.terms))
        value: Any = np.tensordot(weights, np.array(means), 1)
        return Summary(
            value, np.array(variances), weights, biases, float(stdtrit(groups - 1, 0.975))
        )


def links_needed(order: float | None) -> int:
    """How many links it takes to bound a direction's error."""
    return 1 if order is None else 2


def _group_statistics(reading: Array, moments: Moments) -> tuple[Array, Array]:
    """The mean over the groups, and its variance."""
    counts = moments.counts[moments.counts > 0]
    # Measured from the first group, so that equal readings give exactly their value and no error.
    gaps = reading - reading[..., :1]
    mean = (gaps * counts).sum(axis=-1) / counts.sum()
    variance = ((gaps - mean[..., None]) ** 2 * counts).sum(axis=-1) / (
        counts.sum() * (len(counts) - 1)
    )
    return reading[..., 0] + mean, variance
