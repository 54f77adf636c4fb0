"""A mean as a sum of independent terms: a solve on a coarse grid, and corrections to it.

A correction, or link, is the difference between two resolutions on the same paths. Its variance is
small, so it needs few paths: the coarse grid is a control variate for the fine one. The error in
space falls at its order path by path, so each link in space is in turn a control variate for the
next, and only the first has much variance. Together they extrapolate that error away, and the last
says how much of it may be left.

Time is different. The difference between two counts of steps is as noisy as the answer itself. So
each term extrapolates in time by itself, with all counts on the same paths.
"""

from collections import deque
from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import attrs
import numpy as np

from ...common.arrays import Array, padded_count
from .levels import Cost, Hierarchy, Resolution, Sampler
from .moments import Moments, Task
from .runner import Runner

Combination = dict[Resolution, float]

# Fits that take less than this many times Python's work on a block gain nothing from threads.
_FIT_OVERHEADS = 4


class Summand(NamedTuple):
    """The solve at ``resolution`` or, with a ``direction``, its change from one level before.

    In a direction with an order, a change is taken less what the one before it predicts.
    """

    resolution: Resolution
    direction: str | None = None
    halvings: int = 0
    """How many halvings of the step it shows, up to 2."""
    extrapolated: bool = True
    """In time. A term that is about as large as the error allowed for it can do without."""

    def fitted(self, fit: int) -> "Summand":
        """The same at another level of fit."""
        return self._replace(resolution=self.resolution._replace(fit=fit))


def _extrapolated(resolution: Resolution, order: float | None) -> Combination:
    """Richardson's combination of a resolution with the one of half as many steps."""
    if order is None or not resolution.time:
        return {resolution: 1.0}
    gain = 1 / (1 - 2.0**-order)
    return {resolution: gain, resolution.refined("time", -1): 1 - gain}


def _difference(a: Combination, b: Combination, share: float = 1.0) -> Combination:
    return {key: a.get(key, 0.0) - share * b.get(key, 0.0) for key in a | b}


def _used(rows: Sequence[Combination]) -> list[Resolution]:
    """The resolutions in some combinations, the one with the most steps first."""
    return sorted({key for row in rows for key in row}, reverse=True)


@attrs.define(eq=False)
class Term:
    """A link with its samplers, and the paths that it has had."""

    summand: Summand
    samplers: list[Sampler]
    cost: Cost
    readouts: Array
    """Rows of weights on its samplers: for its value, and for its last two halvings of the step."""
    moments: Moments | None = None
    _last: tuple[Moments, Hashable, Array] | None = attrs.field(init=False, default=None)

    @property
    def paths(self) -> int:
        """How many paths it has had."""
        return self.moments.paths if self.moments else 0

    def read(self, query: Hashable) -> Array:
        """Its readouts, by point, answer and group of paths."""
        assert self.moments is not None
        if self._last is None or self._last[0] is not self.moments or self._last[1] != query:
            pairs = zip(self.samplers, self.moments.group_means(), strict=True)
            answers = np.array([sampler.read(means, query) for sampler, means in pairs])
            self._last = self.moments, query, np.einsum("rs,s...->r...", self.readouts, answers)
        return self._last[2]


class Estimator:
    """The terms of one hierarchy."""

    def __init__(self, hierarchy: Hierarchy) -> None:
        self.hierarchy, self.work = hierarchy, 0.0
        self.terms: list[Term] = []
        self.samplers: dict[Resolution, Sampler] = {}
        self._costs: dict[Resolution, Cost] = {}
        self._unfitted: list[Resolution] = []
        self._rows: dict[Summand, list[Combination]] = {}

    def _readouts(self, summand: Summand) -> list[Combination]:
        """The combinations that give a link's value, and its last two halvings of the step."""
        resolution, direction, shown, extrapolated = summand
        order = self.hierarchy.orders.get("time")

        def at(end: Resolution) -> list[Combination]:
            levels = [{end.refined("time", -k): 1.0} for k in range(min(end.time, shown) + 1)]
            halvings: list[Combination] = [*map(_difference, levels, levels[1:]), {}, {}]
            last, before = halvings[:2]
            if order and not before:  # it is taken to follow the order
                before = {key: weight * 2.0**order for key, weight in last.items()}
            return [_extrapolated(end, order if extrapolated else None), last, before]

        def change(end: Resolution, direction: str) -> list[Combination]:
            return list(map(_difference, at(end), at(end.refined(direction, -1))))

        if direction is None:
            return at(resolution)
        own = self.hierarchy.orders[direction]
        if own is None or getattr(resolution, direction) == 1:
            return change(resolution, direction)
        changes = (
            change(end, direction) for end in (resolution, resolution.refined(direction, -1))
        )
        return list(map(partial(_difference, share=2.0**-own), *changes))

    def cost(self, summand: Summand) -> Cost:
        """What a link's term would need."""
        if summand not in self._rows:
            self._rows[summand] = self._readouts(summand)
        used = _used(self._rows[summand])
        for key in used:
            if key not in self._costs:
                self._costs[key] = self.hierarchy.cost(key)
        costs = [self._costs[key] for key in used]
        return self._costs[summand.resolution]._replace(
            work=sum(cost.work for cost in costs),
            overhead=sum(cost.overhead for cost in costs),
            setup=sum(self._costs[key].setup for key in used if key not in self.samplers),
        )

    def term(self, summand: Summand) -> Term:
        """A new term, without paths as yet."""
        cost, rows = self.cost(summand), self._rows[summand]
        used = _used(rows)
        self.work += cost.setup
        for key in used:
            if key not in self.samplers:
                self.samplers[key] = self.hierarchy.sampler(key)
                self._unfitted += [key] if key.fit else []
        readouts = np.array([[row.get(key, 0.0) for key in used] for row in rows])
        return Term(summand, [self.samplers[key] for key in used], cost, readouts)

    def adopt(self, terms: list[Term]) -> None:
        """Take these terms in place of the old, and let go of the samplers that they do not use."""
        self.terms, used = terms, {id(sampler) for term in terms for sampler in term.samplers}
        self.samplers = {key: s for key, s in self.samplers.items() if id(s) in used}

    def _fit(self, runner: Runner) -> None:
        """Fit the new samplers side by side, the longest first."""
        new = sorted(self._unfitted, key=lambda key: -self._costs[key].setup)
        costs, self._unfitted = [self._costs[key] for key in new], []
        work = sum(cost.setup for cost in costs)
        light = work < _FIT_OVERHEADS * sum(cost.overhead for cost in costs)
        tasks = [(key, self.samplers[key].fit, self._costs[key].setup) for key in new]
        memory = max(cost.memory for cost in costs)
        deque(runner.map(tasks, work, light, memory, local=True), 0)

    def run(self, targets: Mapping[Term, int], runner: Runner) -> None:
        """Bring terms up to their target counts of paths."""
        query, noise = self.hierarchy.query, self.hierarchy.noise
        if self._unfitted:
            self._fit(runner)

        def tasks(term: Term, first: int, last: int) -> Iterator[tuple[Term, Task, float]]:
            blocks = -(-(last - first) // term.cost.block_paths)
            count = padded_count(-(-(last - first) // blocks))
            # Rows that are a large power of two apart would fight over the same cache lines.
            count += 64 * (count % 512 == 0 and blocks > 1)
            seed = (self.hierarchy.seed, 1, *term.summand.resolution)
            for start in range(first, last, count):
                paths = range(start, min(start + count, last))
                task = Task(term.samplers, term.readouts[0], query, noise, seed, paths)
                yield term, task, len(paths) * term.cost.work

        spans = [(term, term.paths, last) for term, last in targets.items() if last > term.paths]
        if not spans:
            return
        work = sum((last - first) * term.cost.work for term, first, last in spans)
        whole = sum(term.cost.work_of(last - first) for term, first, last in spans)
        self.work, light = self.work + whole, 2 * work < whole
        memory = max(term.cost.memory for term, *_ in spans)
        for term, moments in runner.map(
            (task for span in spans for task in tasks(*span)), work, light, memory
        ):
            term.moments = term.moments.merged(moments) if term.moments else moments

    def repeated(self, hierarchy: Hierarchy, runner: Runner) -> "Estimator":
        """The same terms on the same Brownian motions, for another problem or another query."""
        other = Estimator(hierarchy)
        other.terms = [other.term(term.summand) for term in self.terms]
        other.run(
            {new: old.paths for new, old in zip(other.terms, self.terms, strict=True)}, runner
        )
        return other

    def readings(self, query: Hashable) -> list[Array]:
        """Each term's readouts, by point, answer and group of paths."""
        return [term.read(query) for term in self.terms]
