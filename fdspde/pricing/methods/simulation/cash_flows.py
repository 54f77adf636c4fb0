"""Run a contract forward along simulated spots, and add up its discounted cash flows.

Full Monte Carlo prices with this, and the survey uses it to see which states a contract reaches.

A continuous barrier may be touched between two time steps. No touch is drawn. The Brownian bridge
gives its probability, and the path goes on in *branches*. A branch is one state of the contract,
such as knocked in or not, with a *weight*: the probability that the contract is alive and in that
state. That has less variance than a draw, and keeps the price continuous in the spot.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ....common.arrays import Array, Indices, Values
from ....drivers.paths import Paths
from ....evaluation.evaluation import Evaluation
from ....grids.times import indices
from ...contracts.terms import ContinuousBarrier, Terms
from ..frame import Frame
from ..today import opening
from .exercise_rule import Continuation
from .jump_paths import bridges
from .spot_paths import SpotStep

# A double barrier's probability is a sum over its mirror images. They are taken until their count
# times its width covers this many deviations of a step. The terms beyond are below exp(-18).
_IMAGE_REACH = 3

# A step that would need more images than this has next to no probability of staying inside.
_MOST_IMAGES = 50


class _PathBranch(NamedTuple):
    """One branch of every path. A path that does not have it gives it the weight 0."""

    weight: Array
    """By path, the probability that the contract is alive and in this state."""
    state: Array
    """The contract's state, of the shape ``(state variables, paths)``."""


class CashFlows:
    """What one contract has paid so far on each path. `run_forward` takes it through the steps.

    Args:
        terms: The contract.
        frame: Turns the simulated ``x`` into spots, and gives the known part of the discount.
        paths: The driver's paths.
        spot: Today's spot, of the shape ``(assets,)`` or ``(assets, paths)``.
        remember: Whether to keep the ``states``.
        continuation: The value against which the holder weighs exercise after today. Without it,
            the holder never exercises.

    Attributes:
        paid: By path, in today's money.
        due: The indices of the times at which something may happen to the contract.
        states: For each date, the branches that are alive after it: their paths' indices, and
            their states, of the shape ``(state variables, branches)``.
    """

    def __init__(
        self,
        terms: Terms,
        frame: Frame,
        paths: Paths,
        spot: Array,
        remember: bool = False,
        continuation: Continuation | None = None,
    ) -> None:
        self._terms, self._frame, self._paths = terms, frame, paths
        self._remember = remember
        self._continuation = continuation
        self._dates = _dates_by_index(terms, paths.times)
        self._exercise_times = _exercise_times(terms, paths.times) if continuation else {}
        # In the order in which a falling spot meets them.
        self._barriers = sorted(terms.barriers, key=lambda barrier: (-barrier.lower, barrier.upper))
        self.due = {*self._dates, *self._exercise_times}
        if terms.barriers:
            self.due = set(range(1, max(self._dates, default=0) + 1))

        today = opening(terms, frame, spot.reshape(len(spot), -1))
        ones = np.ones(len(paths))
        self.paid = today.pay * ones
        self._branches = [_PathBranch(today.alive * ones, today.state * ones)]
        self.states = {0.0: self._live_states()} if remember else {}

    def advance(self, step: SpotStep) -> None:
        """Take a step whose end is `due`: its barriers, then exercise, a dividend and the dates."""
        before, now = self._paths.times[step.place - 1 : step.place + 1]
        middle = (before + now) / 2
        discount = self._frame.present(now) * step.discount
        spots = self._frame.spots(now, step.settled)
        monitored = [barrier for barrier in self._barriers if barrier.start < middle < barrier.end]
        if monitored:
            self._monitor(monitored, step, discount)
        if step.place in self._exercise_times:
            self._exercise(step, discount)
        if step.has_dividend:
            for barrier in monitored:
                self._touch(barrier, ~barrier.reached(self._terms.observed(spots)), discount)
        for t in self._dates.get(step.place, ()):
            self._settle(t, spots, self._paths.v[step.place], discount)

    def states_before(self, t: float) -> Array:
        """The remembered states of the last date before ``t`` that any path survived."""
        earlier = [live for date, (paths, live) in self.states.items() if date < t and len(paths)]
        return earlier[-1] if earlier else self._terms.start

    def _monitor(self, barriers: list[ContinuousBarrier], step: SpotStep, discount: Array) -> None:
        """Apply some barriers throughout a step. A rebate is paid as of the step's middle."""
        frame = self._frame
        before, now = self._paths.times[step.place - 1 : step.place + 1]
        start, end = frame.spots(before, step.start), frame.spots(now, step.end)
        if self._terms.performance is None:
            survivals = {barrier: np.ones(len(end)) for barrier in barriers}
            for part in bridges(step.jumps, start, end, step.variance[0]):
                for barrier, survival in survivals.items():
                    survival[part.paths] *= _survival(barrier, part.start, part.end, part.variance)
        else:
            survivals = {one: self._basket_survival(one, step, start, end) for one in barriers}
        middle_discount = (frame.present(before) * step.earlier_discount + discount) / 2
        for barrier, survival in _in_order_met(survivals, self._terms.observed(end)):
            self._touch(barrier, survival, middle_discount)

    def _basket_survival(
        self, barrier: ContinuousBarrier, step: SpotStep, start: Array, end: Array
    ) -> Array:
        """The probability that a performance of several spots does not touch a barrier in a step.

        Either form errs only where two assets matter within one step, which is of first order.
        """
        performance = self._terms.performance
        assert performance is not None
        if performance.touched_by_any(barrier.lower, barrier.upper):
            units = performance.units[:, None]
            return _survival(barrier, start / units, end / units, step.variance).prod(axis=0)
        # The performance is taken for one lognormal process, with its variance at the step's start.
        before, now = self._paths.times[step.place - 1 : step.place + 1].tolist()
        at = Evaluation(self._frame, (before + now) / 2, step.start, self._paths.v[step.place - 1])
        covariance = at.covariance()
        deviations = np.sqrt(np.maximum(covariance.diagonal().T, 1e-300))
        loadings = performance.shares(start) * np.sqrt(step.variance) / deviations
        variance = np.einsum("ip,ijp,jp->p", loadings, covariance, loadings)
        return _survival(barrier, performance(start), performance(end), variance)

    def _touch(self, barrier: ContinuousBarrier, survival: Array, discount: Array) -> None:
        """Split each branch at a barrier, which it misses with the probability ``survival``."""
        branches, self._branches = self._branches, []
        for weight, state in branches:
            # A barrier is pending unless the state shows that it has taken effect already.
            touched = weight * (1 - survival) * barrier.pending(state)
            if barrier.pay or barrier.ends:
                self._pay(barrier.pay * touched, discount, ended=touched if barrier.ends else 0.0)
            self._add_branch(weight - touched, state)
            if not barrier.ends:
                self._add_branch(touched, barrier.applied(state))

    def _exercise(self, step: SpotStep, discount: Array) -> None:
        """Exercise where that pays more than the continuation value, before any dividend."""
        assert self._continuation is not None
        terms, t = self._terms, self._exercise_times[step.place]
        spots, v = self._frame.spots(t, step.end), self._paths.v[step.place]
        # An amount of 0 could beat a fitted continuation value that is truly a little above 0.
        floor = 0.0 if terms.never_negative else -np.inf
        for k, (weight, state) in enumerate(self._branches):
            if t == terms.maturity and not step.has_dividend:
                continuation = terms.settle(t, spots, v, state).pay
            else:
                continuation = self._continuation(step.place, spots, state)
            amount = terms.exercise(t, spots, v, state)
            exercised = np.where(amount > np.maximum(continuation, floor), weight, 0.0)
            self._pay(exercised * amount, discount, ended=exercised)
            self._branches[k] = _PathBranch(weight - exercised, state)

    def _settle(self, t: float, spots: Array, v: Array, discount: Array) -> None:
        """Apply the terms of one of the contract's dates."""
        for barrier in self._terms.barriers:
            if barrier.start == t:  # its window opens before the date settles
                self._touch(barrier, ~barrier.reached(self._terms.observed(spots)), discount)
        branches, self._branches = self._branches, []
        for weight, state in branches:
            pay, alive, after = self._terms.settle(t, spots, v, state)
            self._pay(weight * pay, discount, ended=weight * ~alive)
            self._add_branch(weight * alive, after)
        if self._remember:
            self.states[t] = self._live_states()

    def _pay(self, amount: Array, discount: Array, ended: Values) -> None:
        """Take in an expected payment, with which the contract ends by the chance ``ended``."""
        self.paid += amount * discount

    def _add_branch(self, weight: Array, state: Array) -> None:
        """Add a branch, or merge it into one that has the same state wherever both have weight."""
        for k, other in enumerate(self._branches):
            empty = other.weight == 0
            if np.all((other.state == state).all(axis=0) | (weight == 0) | empty):
                merged = np.where(empty, state, other.state)
                self._branches[k] = _PathBranch(other.weight + weight, merged)
                return
        self._branches.append(_PathBranch(weight, state))

    def _live_states(self) -> tuple[Indices, Array]:
        paths, states = [], []
        for weight, state in self._branches:
            live = np.flatnonzero(weight)
            paths.append(live)
            states.append(state[:, live])
        return np.concatenate(paths), np.concatenate(states, axis=1)


def run_forward(flows: Sequence[CashFlows], walk: Iterable[SpotStep]) -> None:
    """Take the cash flows of several contracts through the steps of one walk of the spot."""
    due: dict[int, list[CashFlows]] = {}
    for cash_flows in flows:
        for place in cash_flows.due:
            due.setdefault(place, []).append(cash_flows)
    for step in walk:
        for cash_flows in due.get(step.place, ()):
            cash_flows.advance(step)


def _dates_by_index(terms: Terms, times: Array) -> dict[int, list[float]]:
    """The contract's dates after today, by their index among the times. Close dates share one."""
    later = [t for t in terms.dates if t]
    dates: dict[int, list[float]] = {}
    for i, t in zip(indices("schedule", later, times), later, strict=True):
        dates.setdefault(i, []).append(t)
    return dates


def _exercise_times(terms: Terms, times: Array) -> dict[int, float]:
    """The times after today at which the holder may exercise, by their index."""
    in_window = {i: t for i, t in enumerate(times.tolist()) if i and terms.may_exercise(t)}
    dates = [t for t in (*terms.exercise_dates, terms.maturity) if t and terms.may_exercise(t)]
    return in_window | dict(zip(indices("exercise_dates", dates, times), dates, strict=True))


def _in_order_met(
    survivals: dict[ContinuousBarrier, Array], end: Array
) -> list[tuple[ContinuousBarrier, Array]]:
    """Barriers with their probabilities of no touch in a step, in the order in which to apply them.

    A jump past several barriers meets the nearest first, so the order depends on the side on which
    a path's spot ends. If the two orders differ, each barrier comes twice: once for either side's
    paths, while the others survive it. ``survivals`` is in the order for a falling spot.
    """
    falling = list(survivals)
    rising = sorted(falling, key=lambda barrier: barrier.upper)
    if rising == falling:
        return list(survivals.items())
    middle = math.sqrt(max(falling[0].lower, 0.0) * rising[0].upper)
    high = end > middle
    on_high_paths = [(barrier, np.where(high, survivals[barrier], 1.0)) for barrier in rising]
    on_low_paths = [(barrier, np.where(high, 1.0, survivals[barrier])) for barrier in falling]
    return on_high_paths + on_low_paths


def _survival(barrier: ContinuousBarrier, start: Array, end: Array, variance: Array) -> Array:
    """The probability that the log spot's Brownian bridge does not touch a barrier.

    With ``a`` and ``b`` for the log distances of the bridge's ends from a single level, it is
    ``1 - exp(-2 a b / variance)``. Two levels need a sum over images, by repeated reflection.
    """
    variance = np.maximum(variance, 1e-300)
    if barrier.lower <= 0 or barrier.upper == math.inf:
        level, sign = (barrier.lower, 1) if barrier.lower > 0 else (barrier.upper, -1)
        a, b = (np.maximum(sign * np.log(spot / level), 0) for spot in (start, end))
        return -np.expm1(-2 * a * b / variance)
    width = math.log(barrier.upper / barrier.lower)
    a, b = (np.clip(np.log(spot / barrier.lower), 0, width) for spot in (start, end))
    images = min(math.ceil(_IMAGE_REACH * math.sqrt(variance.max()) / width), _MOST_IMAGES)
    total = sum(
        np.exp(-2 * n * (n + b - a) / variance) - np.exp(-2 * (a + n) * (b + n) / variance)
        for n in width * np.arange(-images, images + 1)
    )
    return np.where(barrier.reached(start) | barrier.reached(end), 0.0, np.clip(total, 0, 1))
