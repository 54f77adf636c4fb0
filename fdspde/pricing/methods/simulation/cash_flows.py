"""Run a contract forward along simulated spots."""

import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from ....common.arrays import Array, Indices
from ....drivers.paths import Paths
from ....grids.times import indices
from ...contracts.terms import ContinuousBarrier, Terms
from ..frame import Frame
from ..today import opening
from .jump_paths import bridges
from .spot_paths import SpotStep

# Images of a double barrier beyond this many add nothing to a probability that is 0 by then.
_MOST_IMAGES = 50


class CashFlows:
    """What a contract has paid on each path, in today's money.

    A barrier is touched between two steps with some probability. So each path has branches: states,
    each with the probability that the contract is alive and in it.

    The holder exercises only if ``waiting`` gives the value of not doing so, and never today.

    Attributes:
        paid: By path.
        due: The indices of the steps' ends at which it needs to `advance`.
        states: After each date, if it was asked to remember them: the paths on which the contract
            may be alive, and its states on those, by variable.
    """

    def __init__(
        self,
        terms: Terms,
        frame: Frame,
        paths: Paths,
        spot: Array,
        remember: bool = False,
        waiting: Callable[[int, Array, Array], Array] | None = None,
    ) -> None:
        self._terms, self._frame, self._paths, self._remember = terms, frame, paths, remember
        later = [t for t in terms.dates if t]
        self._dates: dict[int, list[float]] = {}
        for i, t in zip(indices("schedule", later, paths.times), later, strict=True):
            self._dates.setdefault(i, []).append(t)
        last = max(self._dates, default=0)
        self._waiting, self._chances = waiting, _chances(terms, paths.times) if waiting else {}
        self.due = range(1, last + 1) if terms.barriers else {*self._dates, *self._chances}
        # A jump or a dividend that passes several barriers meets the nearest first.
        self._watches = sorted(terms.barriers, key=lambda barrier: (-barrier.lower, barrier.upper))
        today, ones = opening(terms, frame, spot.reshape(len(spot), -1)), np.ones(len(paths))
        self.paid = today.pay * ones
        self._branches = [(today.alive * ones, today.state * ones)]
        self.states = {0.0: self._live()} if remember else {}

    def advance(self, step: SpotStep) -> None:
        """Take one of the steps that are `due`."""
        frame, (before, now) = self._frame, self._paths.times[step.place - 1 : step.place + 1]
        discount, spots = frame.present(now) * step.discount, frame.spots(now, step.settled)
        barriers = [
            barrier for barrier in self._watches if barrier.start < (before + now) / 2 < barrier.end
        ]
        for barrier in barriers:
            ends = frame.spots(before, step.start), frame.spots(now, step.end)
            earlier = frame.present(before) * step.earlier_discount
            survival = np.ones(len(spots))
            for paths, start, end, variance in bridges(step.leaps, *ends, step.variance[0]):
                survival[paths] *= _survival(barrier, start, end, variance)
            self._touch(barrier, survival, (earlier + discount) / 2)
        if step.place in self._chances:
            self._exercise(step, discount)
        for barrier in barriers if step.settled is not step.end else ():  # a dividend
            self._touch(barrier, ~barrier.reached(spots), discount)
        for t in self._dates.get(step.place, ()):
            for barrier in self._terms.barriers:
                if barrier.start == t:  # its window opens before the date settles
                    self._touch(barrier, ~barrier.reached(spots), discount)
            branches, self._branches = self._branches, []
            for weight, state in branches:
                pay, alive, after = self._terms.settle(t, spots, self._paths.v[step.place], state)
                self.paid += weight * pay * discount
                self._add(weight * alive, after)
            if self._remember:
                self.states[t] = self._live()

    def _exercise(self, step: SpotStep, discount: Array) -> None:
        assert self._waiting is not None
        terms, t, v = self._terms, self._chances[step.place], self._paths.v[step.place]
        spots, last = self._frame.spots(t, step.end), t == terms.maturity
        for k, (weight, state) in enumerate(self._branches):
            if last and step.settled is step.end:
                waiting = terms.settle(t, spots, v, state).pay
            else:
                waiting = self._waiting(step.place, spots, state)
            amount = terms.exercise(t, spots, v, state)
            # An amount of 0 can beat a fitted value of waiting that is truly a little above it.
            taken = weight * (amount > np.maximum(waiting, 0 if terms.never_negative else -np.inf))
            self.paid += taken * amount * discount
            self._branches[k] = weight - taken, state

    def _live(self) -> tuple[Indices, Array]:
        paths = [np.flatnonzero(weight) for weight, _ in self._branches]
        states = [state[:, some] for some, (_, state) in zip(paths, self._branches, strict=True)]
        return np.concatenate(paths), np.concatenate(states, axis=1)

    def _touch(self, barrier: ContinuousBarrier, survival: Array, discount: Array) -> None:
        branches, self._branches = self._branches, []
        for weight, state in branches:
            touched = weight * (1 - survival) * barrier.pending(state)
            if barrier.pay:
                self.paid += barrier.pay * touched * discount
            self._add(weight - touched, state)
            if not barrier.ends:
                self._add(touched, barrier.applied(state))

    def _add(self, weight: Array, state: Array) -> None:
        for k, (other, known) in enumerate(self._branches):
            if np.all((known == state).all(axis=0) | (weight == 0) | (other == 0)):
                self._branches[k] = other + weight, np.where(other == 0, state, known)
                return
        self._branches.append((weight, state))


def _chances(terms: Terms, times: Array) -> dict[int, float]:
    """The times after today at which the holder may exercise, by their index."""
    stepped = {i: t for i, t in enumerate(times.tolist()) if i and terms.may_exercise(t)}
    dates = [t for t in (*terms.exercise_dates, terms.maturity) if t and terms.may_exercise(t)]
    return stepped | dict(zip(indices("exercise_dates", dates, times), dates, strict=True))


def run_forward(ledgers: Sequence[CashFlows], walk: Iterable[SpotStep]) -> None:
    """Take ledgers through the steps of one walk of the spot."""
    due: dict[int, list[CashFlows]] = {}
    for cash_flows in ledgers:
        for place in cash_flows.due:
            due.setdefault(place, []).append(cash_flows)
    for step in walk:
        for cash_flows in due.get(step.place, ()):
            cash_flows.advance(step)


def _survival(barrier: ContinuousBarrier, start: Array, end: Array, variance: Array) -> Array:
    """The chance that the log spot's Brownian bridge stays between the levels, by reflection."""
    variance = np.maximum(variance, 1e-300)
    if barrier.lower <= 0 or barrier.upper == math.inf:
        level, sign = (barrier.lower, 1) if barrier.lower > 0 else (barrier.upper, -1)
        a, b = (np.maximum(sign * np.log(spot / level), 0) for spot in (start, end))
        return -np.expm1(-2 * a * b / variance)
    width = math.log(barrier.upper / barrier.lower)
    a, b = (np.clip(np.log(spot / barrier.lower), 0, width) for spot in (start, end))
    most = min(math.ceil(3 * math.sqrt(variance.max()) / width), _MOST_IMAGES)
    total = sum(
        np.exp(-2 * n * (n + b - a) / variance) - np.exp(-2 * (a + n) * (b + n) / variance)
        for n in width * np.arange(-most, most + 1)
    )
    return np.clip(total, 0, 1) * ~(barrier.reached(start) | barrier.reached(end))
