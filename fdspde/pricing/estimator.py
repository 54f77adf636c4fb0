"""A price as a sum of independent terms: a solve on a coarse grid, and corrections to it.

A correction, or link, is the difference between two resolutions on the same paths. Its variance is
small, so it needs few paths: the coarse grid is a control variate for the fine one. The last links
in space also extrapolate that error away, and say how much of it may be left.

Time is different. Under Sobol points, the difference between two counts of steps is as noisy as
the price itself. So each term extrapolates in time by itself, with all counts on the same paths.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import attrs
import numpy as np
from scipy.special import stdtrit

from ..arrays import Array, padded_count
from .job import Job, Query, Resolution
from .methods.base import Method, Plan, Sampler, Size
from .moments import Moments, Task, group_count
from .runner import Runner

# A block is large enough to hide Python's share of a step, and small enough for the cache. One that
# the kernels take through all its steps a tile at a time need not fit the cache.
_BLOCK_VALUES = 2**19
_TILED_BLOCK_VALUES = 2**21
_BLOCK_INCREMENTS = 2**21
_MOST_BLOCK_PATHS = 2**14

#: What Python spends on one increment of a block, whatever its size, in node-steps.
STEP_WORK = 1.5e5

# Arrays of a block's size that are alive at a time, at most.
_COPIES = 8

# The error left after extrapolation, as a share of the change that the last refinement made to the
# extrapolated value. In theory it is 1/3 or less in time, and 1/15 in space; kinks and a variance
# that sticks at zero make it more. A first-order term in time makes it 1, which is allowed for
# once the change stands out from its noise. examples/benchmarks/error_bound.py tests them.
_RESIDUE = {"time": 0.5, "space": 0.4}

# Against a change that is small by chance: the least error left, as a share of the last link.
_LEAST_RESIDUE = 0.03


def block_paths(size: Size) -> int:
    """The most paths in one task. It never depends on the workers, so neither do the bits."""
    values = _TILED_BLOCK_VALUES if size.tiled else _BLOCK_VALUES
    paths = min(values // size.width, _BLOCK_INCREMENTS // size.history, _MOST_BLOCK_PATHS)
    return padded_count(max(paths, 1))


def work_of(size: Size, paths: int) -> float:
    """The work of some paths, with Python's share of each block."""
    return paths * size.work + STEP_WORK * size.history * -(-paths // block_paths(size))


def memory(size: Size) -> int:
    """The bytes that one task needs."""
    return size.kept + 8 * _COPIES * block_paths(size) * (size.width + size.history)


Weights = dict[Resolution, float]


def _extrapolated(resolution: Resolution, order: float | None) -> Weights:
    """Richardson's combination of a resolution with the one of half as many steps."""
    if order is None or not resolution.time:
        return {resolution: 1.0}
    gain = 1 / (1 - 2.0**-order)
    return {resolution: gain, resolution._replace(time=resolution.time - 1): 1 - gain}


def _difference(a: Weights, b: Weights) -> Weights:
    return {key: a.get(key, 0.0) - b.get(key, 0.0) for key in a | b}


@attrs.define(eq=False)
class Term:
    """The solve at ``resolution`` or, with a ``direction``, the link that ends there."""

    resolution: Resolution
    direction: str | None
    samplers: list[Sampler]
    size: Size
    readouts: Array
    """Two rows of weights on its samplers: for its value, and for the last change in time."""
    moments: Moments | None = None
    _means: tuple[Moments, list[Array]] | None = attrs.field(init=False, default=None)

    @property
    def paths(self) -> int:
        """How many paths it has had."""
        return self.moments.paths if self.moments else 0

    def read(self, query: Query) -> Array:
        """Its two readouts, by point, price and group of paths."""
        assert self.moments is not None
        if self._means is None or self._means[0] is not self.moments:
            self._means = self.moments, self.moments.group_means()
        pairs = zip(self.samplers, self._means[1], strict=True)
        return np.tensordot(
            self.readouts, [sampler.read(means, query) for sampler, means in pairs], 1
        )


class Summary(NamedTuple):
    """An answer with its errors. The last axes of each array are points and prices."""

    value: Array
    variances: Array
    """Of the mean of each term."""
    weights: Array
    """Of the terms in the value."""
    biases: dict[str, Array]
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
        self.work = 0.0
        self.terms: list[Term] = []
        self.samplers: dict[Resolution, Sampler] = {}

    def _weights(self, resolution: Resolution, direction: str | None) -> tuple[Weights, Weights]:
        """A term's value; and for the first term, what its last halving of the step changed."""
        order = self.plan.get("time")
        value = _extrapolated(resolution, order)
        if direction:
            return _difference(value, _extrapolated(resolution.refined(direction, -1), order)), {}
        if resolution.time < 2:
            return value, {}
        return value, _difference(value, _extrapolated(resolution.refined("time", -1), order))

    def size(self, resolution: Resolution, direction: str | None = None) -> Size:
        """What such a term would need."""
        value, change = self._weights(resolution, direction)
        sizes = {key: self.method.size(self.job, key) for key in value | change}
        setup = sum(size.setup for key, size in sizes.items() if key not in self.samplers)
        return sizes[resolution]._replace(work=sum(s.work for s in sizes.values()), setup=setup)

    def term(self, resolution: Resolution, direction: str | None = None) -> Term:
        """A new term, without paths as yet."""
        size, (value, change) = (
            self.size(resolution, direction),
            self._weights(resolution, direction),
        )
        keys = sorted(value | change, reverse=True)
        readouts = np.array(
            [[weights.get(key, 0.0) for key in keys] for weights in (value, change)]
        )
        self.work += size.setup
        return Term(resolution, direction, [self._sampler(key) for key in keys], size, readouts)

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
            seed = (self.job.seed, 1, *term.resolution)
            settings = (
                term.samplers,
                term.readouts[0],
                not term.direction,
                self.query,
                self.method.noise,
            )
            for start in range(first, last, count):
                paths = range(start, min(start + count, last))
                yield term, Task(*settings, seed, paths), len(paths) * term.size.work

        spans = [(term, term.paths, last) for term, last in targets.items() if last > term.paths]
        work = sum((last - first) * term.size.work for term, first, last in spans)
        whole = sum(work_of(term.size, last - first) for term, first, last in spans)
        self.work, light = self.work + whole, 2 * work < whole
        for term, moments in runner.map(
            (task for span in spans for task in tasks(*span)), work, light
        ):
            term.moments = term.moments.merged(moments) if term.moments else moments

    def repeated(self, runner: Runner, job: Job, query: Query) -> "Estimator":
        """The same terms on the same Brownian motions, for another job or another query."""
        other = Estimator(job, self.method, self.plan, query)
        other.terms = [other.term(term.resolution, term.direction) for term in self.terms]
        other.run(
            {new: old.paths for new, old in zip(other.terms, self.terms, strict=True)}, runner
        )
        return other

    def readings(self, query: Query) -> list[Array]:
        """Each term's two readouts, by point, price and group of paths."""
        return [term.read(query) for term in self.terms]

    def summary(self, readings: Sequence[Array], exact: bool = False) -> Summary:
        """Combine the terms' readings.

        Args:
            readings: From `readings`, or a linear combination of such.
            exact: They are prices, so the variance over independent paths can sharpen theirs.
        """
        statistics = []
        for term, reading in zip(self.terms, readings, strict=True):
            assert term.moments is not None
            mean, variance = term.moments.statistics(reading)
            if exact and len(term.moments.scatter):
                variance *= term.moments.sharpening(term.read(self.query)[0])
            statistics.append((mean, variance))
        (means, changes), (variances, noises) = np.array(statistics).transpose(1, 2, 0, 3, 4)

        weights, biases = np.ones(len(means)), {}
        if self.terms[0].readouts[1].any():
            change, noise = np.abs(changes[0]), np.sqrt(noises[0])
            bias = np.maximum(_RESIDUE["time"] * change, change - noise)
            biases["time"] = np.array([bias, _RESIDUE["time"] * noise])
        for direction, order in self.plan.items():
            links = [k for k, term in enumerate(self.terms) if term.direction == direction]
            if len(links) < links_needed(order):
                continue
            last = links[-1]
            bias, noise = np.abs(means[last]), np.sqrt(variances[last])
            if direction == "domain":
                # A check, not a correction: on a coarse grid it is as much the grid's error.
                weights[last] = 0
            elif order is not None:
                ratio = 2.0**-order
                weights[last] = 1 / (1 - ratio)
                change = weights[last] * np.abs(means[last] - ratio * means[links[-2]])
                # A change as large as the link itself says that the order has not yet set in.
                bounds = _RESIDUE[direction] * change, change - ratio * bias, _LEAST_RESIDUE * bias
                bias = np.maximum.reduce(bounds)
                noise = np.sqrt(variances[last] + ratio**2 * variances[links[-2]])
                noise *= weights[last] * _RESIDUE[direction]
            biases[direction] = np.array([bias, noise])
        groups = min(group_count(self.method.noise), *(term.paths for term in self.terms))
        value = np.tensordot(weights, means, 1)
        return Summary(value, variances, weights, biases, float(stdtrit(groups - 1, 0.975)))


def links_needed(order: float | None) -> int:
    """How many links it takes to bound a direction's error."""
    return 1 if order is None else 2
