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

from ...arrays import Array, padded_count
from ..methods.base import Method, Plan, Sampler, Size
from ..methods.job import Job, Query, Resolution
from .moments import Moments, Task, group_count
from .runner import Runner

# Limits on a block besides its sampler's own.
_BLOCK_INCREMENTS = 2**21
_MOST_BLOCK_PATHS = 2**14

# Arrays of a block's size that are alive at a time, at most.
_COPIES = 8

# The error left after extrapolation, as a share of the change that the last refinement made to the
# extrapolated value. In theory it is 1/3 or less in time, and 1/15 in space; kinks and a variance
# that sticks at zero make it more. examples/benchmarks/error_bound.py tests these shares.
_RESIDUE = {"time": 0.5, "space": 0.4}

# Against a change that is small by chance: the least error left, as a share of the last step.
_LEAST_RESIDUE = 0.03

# The slowest decay from one refinement to the next that a bound allows for.
_SLOWEST_RATIO = 0.85


def block_paths(size: Size) -> int:
    """The most paths in one task. It never depends on the workers, so neither do the bits."""
    # A long history may take more room, or Python's share would swamp the few paths.
    drawn = max(_BLOCK_INCREMENTS // size.history, min(4 * _BLOCK_INCREMENTS // size.history, 4096))
    paths = min(size.block // size.width, drawn, _MOST_BLOCK_PATHS)
    return padded_count(max(paths, 1))


def work_of(size: Size, paths: int) -> float:
    """The work of some paths, with Python's share of each block."""
    return paths * size.work + size.overhead * -(-paths // block_paths(size))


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


def _keys(rows: Sequence[Weights]) -> list[Resolution]:
    """The resolutions that some weights use, the one with the most steps first."""
    return sorted({key for weights in rows for key in weights}, reverse=True)


@attrs.define(eq=False)
class Term:
    """The solve at ``resolution`` or, with a ``direction``, the link that ends there."""

    resolution: Resolution
    direction: str | None
    samplers: list[Sampler]
    size: Size
    readouts: Array
    """Rows of weights on its samplers: for its value, and for its last two halvings of the step."""
    moments: Moments | None = None
    _means: tuple[Moments, list[Array]] | None = attrs.field(init=False, default=None)

    @property
    def paths(self) -> int:
        """How many paths it has had."""
        return self.moments.paths if self.moments else 0

    def read(self, query: Query) -> Array:
        """Its readouts, by point, price and group of paths."""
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
        self.coupled, self.work = method.coupled(job), 0.0
        self.terms: list[Term] = []
        self.samplers: dict[Resolution, Sampler] = {}

    def _weights(self, resolution: Resolution, direction: str | None) -> list[Weights]:
        """A term's readouts. A link in space shows its halvings only if the two are coupled."""

        def readouts(end: Resolution) -> list[Weights]:
            shown = direction is None or (direction == "space" and self.coupled)
            levels = [{end.refined("time", -k): 1.0} for k in range(min(end.time, 2) * shown + 1)]
            halvings = [*map(_difference, levels, levels[1:]), {}, {}]
            return [_extrapolated(end, self.plan.get("time")), *halvings[:2]]

        if direction is None:
            return readouts(resolution)
        return list(
            map(_difference, readouts(resolution), readouts(resolution.refined(direction, -1)))
        )

    def size(self, resolution: Resolution, direction: str | None = None) -> Size:
        """What such a term would need."""
        sizes = {
            key: self.method.size(self.job, key)
            for key in _keys(self._weights(resolution, direction))
        }
        setup = sum(size.setup for key, size in sizes.items() if key not in self.samplers)
        work, overhead = np.sum([(size.work, size.overhead) for size in sizes.values()], axis=0)
        return sizes[resolution]._replace(work=work, overhead=overhead, setup=setup)

    def term(self, resolution: Resolution, direction: str | None = None) -> Term:
        """A new term, without paths as yet."""
        size, rows = self.size(resolution, direction), self._weights(resolution, direction)
        readouts = np.array([[weights.get(key, 0.0) for key in _keys(rows)] for weights in rows])
        self.work += size.setup
        return Term(
            resolution, direction, [self._sampler(key) for key in _keys(rows)], size, readouts
        )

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
            (task for span in spans for task in tasks(*span)),
            work,
            light,
            max((memory(term.size) for term, _, _ in spans), default=0),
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
        """Each term's readouts, by point, price and group of paths."""
        return [term.read(query) for term in self.terms]

    def summary(self, readings: Sequence[Array], exact: bool = False) -> Summary:
        """Combine the terms' readings.

        Args:
            readings: From `readings`, or a linear combination of such.
            exact: They are prices, so the variance over independent paths can sharpen theirs.
        """
        weights = np.array([self._weight(term) for term in self.terms])

        def statistics(term: Term, reading: Array) -> Array:
            assert term.moments is not None
            mean, variance = term.moments.statistics(reading)
            if exact and len(term.moments.scatter):
                variance *= term.moments.sharpening(term.read(self.query)[0])
            return np.array([mean, variance])

        def total(multiples: Array, rows: Sequence[float]) -> Array:
            """A combination of the terms and of their readouts, with its standard error."""
            parts = zip(self.terms, readings, multiples, strict=True)
            each = [statistics(t, m * np.tensordot(rows, r, 1)) for t, r, m in parts if m]
            mean, variance = np.sum(each, axis=0)
            return np.array([mean, np.sqrt(variance)])

        biases = {}
        for direction, order in self.plan.items():
            links = np.eye(len(weights))[[term.direction == direction for term in self.terms]]
            if order is None:
                if len(links):
                    biases[direction] = np.abs(total(links[-1], (1, 0, 0)))
            elif direction == "time" and self.terms[0].resolution.time:
                rows = (0, 1, 0), (0, 0, 1), (0, 1, -(2.0**-order))
                biases[direction] = _residue(
                    direction, order, *(total(weights, row) for row in rows)
                )
            elif len(links):
                multiples = links[-1], links[-2], links[-1] - 2.0**-order * links[-2]
                biases[direction] = _residue(
                    direction, order, *(total(m, (1, 0, 0)) for m in multiples)
                )
        means, variances = np.stack(
            [statistics(t, r[0]) for t, r in zip(self.terms, readings, strict=True)], axis=1
        )
        groups = min(group_count(self.method.noise), *(term.paths for term in self.terms))
        value = np.tensordot(weights, means, 1)
        return Summary(value, variances, weights, biases, float(stdtrit(groups - 1, 0.975)))

    def _weight(self, term: Term) -> float:
        """A term's weight in the price."""
        if term.direction == "domain":
            return 0.0  # a check, not a correction: on a coarse grid it is as much the grid's error
        order = self.plan.get(term.direction or "")
        last = term is [other for other in self.terms if other.direction == term.direction][-1]
        return 1 / (1 - 2.0**-order) if order and last else 1.0


def _residue(direction: str, order: float, last: Array, before: Array, misfit: Array) -> Array:
    """A bound on the error that extrapolation leaves, and the standard error of that bound.

    Each argument is a value with its standard error: what the last two refinements changed, and
    how far the last is from the share of the one before that the order predicts.
    """
    ratio = 2.0**-order
    size, (change, noise) = np.abs(last[0]), np.abs(misfit) / (1 - ratio)
    # Where the order has clearly not set in, sum the geometric tail at the ratio that is seen.
    sure, most = np.maximum(size - last[1], 0), np.abs(before[0]) + before[1]
    seen = np.minimum(sure / np.where(most > 0, most, np.inf), _SLOWEST_RATIO)
    tail = sure * (seen / (1 - seen) - ratio / (1 - ratio))
    bounds = (
        _RESIDUE[direction] * change,
        change - noise - ratio * size,
        tail,
        _LEAST_RESIDUE * sure,
    )
    return np.array([np.maximum.reduce(bounds), _RESIDUE[direction] * noise])
