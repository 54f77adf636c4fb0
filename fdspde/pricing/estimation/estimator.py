"""A multilevel Monte Carlo estimator: a mean on a coarse grid, plus corrections on fewer paths.

Write ``P[k]`` for a path's answer on the grid of level ``k``. Multilevel Monte Carlo (Giles, 2008)
estimates the mean of each summand of ``P[L] = P[0] + sum(P[k] - P[k-1])`` on paths of its own.
A difference is taken on one path, so it varies little and needs few. Three things differ here.

**Space.** The error of a grid falls at its order ``p`` along each path, and not only in the mean.
With ``r = 2**-p``, each difference is then nearly ``r`` times the one before. So beside the *base*
``P[0]``, the summands are these *corrections*::

    Y[1] = P[1] - P[0]
    Y[k] = (P[k] - P[k-1]) - r * (P[k-1] - P[k-2])

So only ``Y[1]`` has much variance. With Richardson's weight ``w = 1 / (1 - r)``, the sum
``P[0] + w * sum(Y[k])`` is ``P[L-1] + w * (P[L] - P[L-1])``, the extrapolation of the two finest
grids. The last summand ``w * Y[L]`` is what the last level changed in it, which bounds its error.

**Time.** The difference between two counts of steps is about as noisy as the answer itself, so time
has no summands. Instead each ``P`` above is itself extrapolated from ``n`` and ``n / 2`` steps on
the same Brownian motions. To bound the error in time, a summand also reports the changes from
``n / 2`` to ``n`` steps and from ``n / 4`` to ``n / 2``. These and its value are its *readouts*.

**Other directions** of a `Resolution`, such as the domain's width, have no known order. Their
summands are plain differences.

This module runs the paths. `allocation` chooses the summands, and `bounds` adds them up.
"""

import math
from collections.abc import Hashable, Iterator, Mapping
from typing import NamedTuple

import attrs
import numpy as np

from ...common.arrays import Array, Indices, padded_count
from ...common.caching import cached_method
from ...common.richardson import richardson_weight
from .levels import Cost, Hierarchy, Resolution, Sampler
from .moments import Moments, Task
from .runner import Runner

#: A linear combination of the answers at some resolutions: the weight of each.
Combination = dict[Resolution, float]

# Fits that take less than this many times Python's work on a block gain nothing from threads.
_FIT_OVERHEADS = 4

# A block's rows are as long as its count of paths. If that is a multiple of this number, the rows
# compete for the same lines of the cache.
_CACHE_CONFLICT_PATHS = 512

# Such a block takes this many paths more, which is a whole number of vectors.
_CACHE_OFFSET_PATHS = 64

# The estimator's paths have this number in their seed. Regressions are fitted on stream 0.
_ESTIMATION_STREAM = 1


class Summand(NamedTuple):
    """Which random variable is sampled: the base ``P[0]``, or a correction ``Y[k]``."""

    resolution: Resolution
    """The finest resolution that it uses."""
    direction: str | None = None
    """The direction in which it takes a difference, or None for the base."""
    halvings: int = 0
    """How many halvings of the time step it measures, up to 2."""
    extrapolated: bool = True
    """Whether it is extrapolated in time. A summand as small as the error allowed need not be."""

    def with_fit(self, fit: int) -> "Summand":
        """This summand at another level of fit."""
        return self._replace(resolution=self.resolution._replace(fit=fit))


class Readouts(NamedTuple):
    """The three combinations of resolutions that a summand measures on each path."""

    value: Combination
    last_halving: Combination
    """The change from ``n / 2`` to ``n`` time steps."""
    earlier_halving: Combination
    """The change from ``n / 4`` to ``n / 2`` time steps."""

    def minus(self, other: "Readouts", multiple: float = 1.0) -> "Readouts":
        """``self - multiple * other``, readout by readout."""
        pairs = zip(self, other, strict=True)
        return Readouts(*(_difference(ours, theirs, multiple) for ours, theirs in pairs))

    def resolutions(self) -> list[Resolution]:
        """The resolutions that must be solved, in order of decreasing count of steps."""
        return sorted({resolution for readout in self for resolution in readout}, reverse=True)


def _difference(a: Combination, b: Combination, multiple: float = 1.0) -> Combination:
    return {key: a.get(key, 0.0) - multiple * b.get(key, 0.0) for key in a | b}


def _readouts_on_grid(summand: Summand, finest: Resolution, order: float | None) -> Readouts:
    """The readouts of one ``P[k]`` in a summand, given the order in time."""
    half = finest.refined("time", levels=-1)
    value = {finest: 1.0}
    if summand.extrapolated and order is not None and finest.time:
        weight = richardson_weight(order)
        value = {finest: weight, half: 1 - weight}

    halvings = min(summand.halvings, finest.time)
    last = {finest: 1.0, half: -1.0} if halvings >= 1 else {}
    if halvings >= 2:
        earlier = {half: 1.0, half.refined("time", -1): -1.0}
    elif order:  # a halving that is not measured is taken to follow the order
        earlier = {resolution: weight * 2.0**order for resolution, weight in last.items()}
    else:
        earlier = {}
    return Readouts(value, last, earlier)


def _readouts(summand: Summand, hierarchy: Hierarchy) -> Readouts:
    """A summand's readouts, by the formulas in the module's docstring."""
    finest, direction = summand.resolution, summand.direction
    time_order = hierarchy.orders.get("time")
    fine = _readouts_on_grid(summand, finest, time_order)
    if direction is None:
        return fine
    coarse = _readouts_on_grid(summand, finest.refined(direction, -1), time_order)
    order = hierarchy.orders[direction]
    if order is None or finest.level(direction) == 1:
        return fine.minus(coarse)
    coarser = _readouts_on_grid(summand, finest.refined(direction, -2), time_order)
    return fine.minus(coarse).minus(coarse.minus(coarser), 2.0**-order)


@attrs.define(eq=False)
class SummandSample:
    """The paths that have been drawn for one summand, and the samplers that draw more."""

    summand: Summand
    samplers: list[Sampler]
    cost: Cost
    """The cost of all of those samplers together."""
    weights: Array
    """The weight of each sampler in each of the `Readouts`, by readout and sampler."""
    moments: Moments | None = None
    _last_reading: tuple[Hashable, Array] | None = attrs.field(init=False, default=None)

    @property
    def paths(self) -> int:
        """How many paths have been drawn."""
        return self.moments.paths if self.moments else 0

    def add(self, moments: Moments) -> None:
        """Take in the moments of further paths."""
        self._last_reading = None
        self.moments = self.moments.merged(moments) if self.moments else moments

    def read(self, query: Hashable) -> Array:
        """The means over each group of paths: ``(readouts, points, answers, groups)``."""
        assert self.moments is not None
        reading = self._last_reading
        if reading is None or reading[0] != query:
            pairs = zip(self.samplers, self.moments.group_means(), strict=True)
            answers = np.array([sampler.read(means, query) for sampler, means in pairs])
            reading = self._last_reading = query, np.einsum("rs,s...->r...", self.weights, answers)
        return reading[1]


class Estimator:
    """The samples of one hierarchy's summands.

    Attributes:
        hierarchy: The source of the samplers.
        levels: The finest level that the estimate has reached in each direction.
        samples: The sample of each summand in the estimate, with the base first.
        samplers: The samplers in use, by resolution. Summands share them, and with them their fits.
        work: All the work so far, including that on samples which have since been replaced.
    """

    def __init__(self, hierarchy: Hierarchy) -> None:
        self.hierarchy = hierarchy
        self.levels = hierarchy.first
        self.samples: list[SummandSample] = []
        self.samplers: dict[Resolution, Sampler] = {}
        self.work = 0.0
        self._unfitted: list[Resolution] = []

    @cached_method
    def _sampler_cost(self, resolution: Resolution) -> Cost:
        return self.hierarchy.cost(resolution)

    @cached_method
    def _readouts(self, summand: Summand) -> Readouts:
        return _readouts(summand, self.hierarchy)

    def cost(self, summand: Summand) -> Cost:
        """What a sample of a summand would need. Samplers that exist already need no setup."""
        costs = {key: self._sampler_cost(key) for key in self._readouts(summand).resolutions()}
        return costs[summand.resolution]._replace(
            work=sum(cost.work for cost in costs.values()),
            overhead=sum(cost.overhead for cost in costs.values()),
            setup=sum(cost.setup for key, cost in costs.items() if key not in self.samplers),
        )

    def new_sample(self, summand: Summand) -> SummandSample:
        """A new sample of a summand, without paths. It is not yet a part of the estimate."""
        cost = self.cost(summand)
        self.work += cost.setup
        readouts = self._readouts(summand)
        resolutions = readouts.resolutions()
        for resolution in resolutions:
            if resolution not in self.samplers:
                self.samplers[resolution] = self.hierarchy.sampler(resolution)
                if resolution.fit:
                    self._unfitted.append(resolution)
        weights = np.array([[readout.get(key, 0.0) for key in resolutions] for readout in readouts])
        return SummandSample(summand, [self.samplers[key] for key in resolutions], cost, weights)

    def adopt(self, samples: list[SummandSample]) -> None:
        """Make these samples the estimate, and free the samplers that they do not use."""
        self.samples = samples
        used = {id(sampler) for sample in samples for sampler in sample.samplers}
        self.samplers = {key: one for key, one in self.samplers.items() if id(one) in used}
        self._unfitted = [key for key in self._unfitted if key in self.samplers]

    def run(self, targets: Mapping[SummandSample, int], runner: Runner) -> None:
        """Draw paths until each sample has its target count of them."""
        wanted = {
            sample: range(sample.paths, target)
            for sample, target in targets.items()
            if target > sample.paths
        }
        if not wanted:
            return
        self._fit({id(sampler) for sample in wanted for sampler in sample.samplers}, runner)
        path_work = sum(len(paths) * sample.cost.work for sample, paths in wanted.items())
        all_work = sum(sample.cost.work_of(len(paths)) for sample, paths in wanted.items())
        self.work += all_work
        mostly_overhead = 2 * path_work < all_work
        memory = max(sample.cost.memory for sample in wanted)
        tasks = (task for sample, paths in wanted.items() for task in self._tasks(sample, paths))
        for sample, moments in runner.map(tasks, path_work, mostly_overhead, memory):
            sample.add(moments)

    def _tasks(
        self, sample: SummandSample, paths: range
    ) -> Iterator[tuple[SummandSample, Task, float]]:
        """Cut some paths into blocks of equal size, in the form that `Runner.map` takes."""
        blocks = math.ceil(len(paths) / sample.cost.block_paths)
        size = padded_count(math.ceil(len(paths) / blocks))
        if blocks > 1 and size % _CACHE_CONFLICT_PATHS == 0:
            size += _CACHE_OFFSET_PATHS
        # Summands have different resolutions, so this seed makes their samples independent.
        seed = (self.hierarchy.seed, _ESTIMATION_STREAM, *sample.summand.resolution)
        query, noise = self.hierarchy.query, self.hierarchy.noise
        for start in range(0, len(paths), size):
            block = paths[start : start + size]
            task = Task(sample.samplers, sample.weights[0], query, noise, seed, block)
            yield sample, task, len(block) * sample.cost.work

    def _fit(self, needed: set[int], runner: Runner) -> None:
        """Fit the new samplers that have these ids side by side, starting with the slowest."""
        due = [key for key in self._unfitted if id(self.samplers[key]) in needed]
        if not due:
            return
        slowest_first = sorted(due, key=lambda key: -self._sampler_cost(key).setup)
        self._unfitted = [key for key in self._unfitted if key not in due]
        costs = {key: self._sampler_cost(key) for key in slowest_first}
        work = sum(cost.setup for cost in costs.values())
        mostly_overhead = work < _FIT_OVERHEADS * sum(cost.overhead for cost in costs.values())
        memory = max(cost.memory for cost in costs.values())
        tasks = [(key, self.samplers[key].fit, cost.setup) for key, cost in costs.items()]
        for _ in runner.map(tasks, work, mostly_overhead, memory, local=True):
            pass  # each task fits its sampler in place

    def repeated(self, hierarchy: Hierarchy, runner: Runner) -> "Estimator":
        """An estimator of another problem or query, with these summands and Brownian motions."""
        other = Estimator(hierarchy)
        targets = {other.new_sample(sample.summand): sample.paths for sample in self.samples}
        other.samples = list(targets)
        other.run(targets, runner)
        return other

    def narrowed(self, hierarchy: Hierarchy, answers: Indices) -> "Estimator":
        """An estimator of a hierarchy with only some of these answers, from the paths so far."""
        other = Estimator(hierarchy)
        other.levels = self.levels
        for sample in self.samples:
            assert sample.moments is not None
            own = other.new_sample(sample.summand)
            own.add(sample.moments.narrowed(answers, sample.samplers))
            other.work += own.cost.work_of(own.paths)
            other.samples.append(own)
        return other

    def readings(self, query: Hashable) -> list[Array]:
        """For each summand its *reading*, which is what `SummandSample.read` gives."""
        return [sample.read(query) for sample in self.samples]
