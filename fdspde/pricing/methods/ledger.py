"""Run a contract forward along simulated spots."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from ...arrays import Array
from ...drivers.paths import Paths
from ...kernels.products import Indices
from ...times import indices
from ..contracts.terms import Terms, Watch
from .frame import Frame
from .jump_paths import bridges
from .spot_paths import SpotStep
from .today import opening

# Images of a double barrier beyond this many add nothing to a probability that is 0 by then.
_MOST_IMAGES = 50


class Ledger:
    """What a contract has paid on each path, in today's money. It leaves exercise aside.

    A barrier is touched between two steps with some probability. So each path has branches: states,
    each with the probability that the contract is alive and in it.

    Attributes:
        paid: By path.
        due: The indices of the steps' ends at which it needs to `advance`.
        states: After each date, if it was asked to remember them: the paths on which the contract
            may be alive, and its states on those, by variable.
    """

    def __init__(
        self, terms: Terms, frame: Frame, paths: Paths, spot: Array, remember: bool = False
    ) -> None:
        self._terms, self._frame, self._paths, self._remember = terms, frame, paths, remember
        later = [t for t in terms.dates if t]
        self._dates: dict[int, list[float]] = {}
        for i, t in zip(indices("schedule", later, paths.times), later, strict=True):
            self._dates.setdefault(i, []).append(t)
        last = max(self._dates, default=0)
        self.due = range(1, last + 1) if terms.watches else list(self._dates)
        # A jump or a dividend that passes several barriers meets the nearest first.
        self._watches = sorted(terms.watches, key=lambda watch: (-watch.lower, watch.upper))
        today, ones = opening(terms, frame, spot.reshape(len(spot), -1)), np.ones(len(paths))
        self.paid = today.pay * ones
        self._branches = [(today.alive * ones, today.state * ones)]
        self.states = {0.0: self._live()} if remember else {}

    def advance(self, step: SpotStep) -> None:
        """Take one of the steps that are `due`."""
        frame, (before, now) = self._frame, self._paths.times[step.place - 1 : step.place + 1]
        discount, spots = frame.present(now) * step.discount, frame.spots(now, step.settled)
        for watch in self._watches:
            if watch.start < (before + now) / 2 < watch.end:
                ends = frame.spots(before, step.start), frame.spots(now, step.end)
                earlier = frame.present(before) * step.earlier_discount
                survival = np.ones(len(spots))
                for paths, start, end, variance in bridges(step.leaps, *ends, step.variance[0]):
                    survival[paths] *= _survival(watch, start, end, variance)
                self._touch(watch, survival, (earlier + discount) / 2)
                if step.settled is not step.end:  # a dividend
                    self._touch(watch, ~watch.reached(spots), discount)
        for t in self._dates.get(step.place, ()):
            for watch in self._terms.watches:
                if watch.start == t:  # its window opens before the date settles
                    self._touch(watch, ~watch.reached(spots), discount)
            branches, self._branches = self._branches, []
            for weight, state in branches:
                pay, alive, after = self._terms.settle(t, spots, self._paths.v[step.place], state)
                self.paid += weight * pay * discount
                self._add(weight * alive, after)
            if self._remember:
                self.states[t] = self._live()

    def _live(self) -> tuple[Indices, Array]:
        paths = [np.flatnonzero(weight) for weight, _ in self._branches]
        states = [state[:, some] for some, (_, state) in zip(paths, self._branches, strict=True)]
        return np.concatenate(paths), np.concatenate(states, axis=1)

    def _touch(self, watch: Watch, survival: Array, discount: Array) -> None:
        branches, self._branches = self._branches, []
        for weight, state in branches:
            touched = weight * (1 - survival) * watch.pending(state)
            if watch.pay:
                self.paid += watch.pay * touched * discount
            self._add(weight - touched, state)
            if not watch.ends:
                self._add(touched, watch.applied(state))

    def _add(self, weight: Array, state: Array) -> None:
        for k, (other, known) in enumerate(self._branches):
            if np.all((known == state).all(axis=0) | (weight == 0) | (other == 0)):
                self._branches[k] = other + weight, np.where(other == 0, state, known)
                return
        self._branches.append((weight, state))


def run_forward(ledgers: Sequence[Ledger], walk: Iterable[SpotStep]) -> None:
    """Take ledgers through the steps of one walk of the spot."""
    due: dict[int, list[Ledger]] = {}
    for ledger in ledgers:
        for place in ledger.due:
            due.setdefault(place, []).append(ledger)
    for step in walk:
        for ledger in due.get(step.place, ()):
            ledger.advance(step)


def _survival(watch: Watch, start: Array, end: Array, variance: Array) -> Array:
    """The chance that the log spot's Brownian bridge stays between the levels, by reflection."""
    variance = np.maximum(variance, 1e-300)
    if watch.lower <= 0 or watch.upper == math.inf:
        level, sign = (watch.lower, 1) if watch.lower > 0 else (watch.upper, -1)
        a, b = (np.maximum(sign * np.log(spot / level), 0) for spot in (start, end))
        return -np.expm1(-2 * a * b / variance)
    width = math.log(watch.upper / watch.lower)
    a, b = (np.clip(np.log(spot / watch.lower), 0, width) for spot in (start, end))
    most = min(math.ceil(3 * math.sqrt(variance.max()) / width), _MOST_IMAGES)
    total = sum(
        np.exp(-2 * n * (n + b - a) / variance) - np.exp(-2 * (a + n) * (b + n) / variance)
        for n in width * np.arange(-most, most + 1)
    )
    return np.clip(total, 0, 1) * ~(watch.reached(start) | watch.reached(end))
