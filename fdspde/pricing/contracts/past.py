"""Run a contract's terms over the fixings of a time that has passed."""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from ...common.arrays import Array
from ...common.parameters import value_at
from .terms import ContinuousBarrier, Settlement, Terms, without_v
from .wrappers import LONGEST_DELAY, Owed

#: Two times that a user gives are the same if they are within this many years, which is 3 seconds.
SAME_TIME = 1e-7

#: Rows in order of time, each a time followed by the spots or the factors of V at that time.
History = tuple[tuple[float, ...], ...]


class Missing(ValueError):
    """An argument lacks its entry for a date."""

    def __init__(self, name: str, t: float) -> None:
        super().__init__(name, t)
        self.name, self.t = name, t

    def __str__(self) -> str:
        why = "read V" if self.name == "v" else "settle"
        return f"{self.name} has no entry for the date {self.t:.8g}, on which the terms {why}"


class Past(NamedTuple):
    """What has become of a contract."""

    state: dict[str, float]
    ended: bool
    owed: tuple[Owed, ...]
    """The payments that are fixed but not yet made, with their times in years from the new day."""


def since(elapsed: float, t: float) -> float:
    """One of a contract's times, counted from the day ``elapsed``. It is exactly 0 on that day."""
    return 0.0 if abs(t - elapsed) <= SAME_TIME else t - elapsed


def entry_at(history: History, t: float) -> tuple[float, ...] | None:
    """The values that a history has for a time, if any."""
    i = bisect_left(history, (t - SAME_TIME,))
    return history[i][1:] if i < len(history) and history[i][0] <= t + SAME_TIME else None


def replay(terms: Terms, elapsed: float, fixings: History, v: History) -> Past:
    """Settle the dates before ``elapsed``, and monitor the barriers at each fixing up to it."""

    def paid_at(t: float) -> float:
        return t + value_at("delay", terms.delay, t, minimum=0, maximum=LONGEST_DELAY)

    def passed(t: float) -> bool:
        return since(elapsed, t) < 0

    # Once the last payment is made, no fixing matters any more.
    alive = not terms.ended and not (
        passed(terms.maturity) and all(passed(paid_at(t)) for t in terms.dates)
    )
    dates = {t for t in terms.dates if passed(t)}
    date_history = tuple((t,) for t in sorted(dates))
    between = [t for t, *_ in fixings if terms.barriers and entry_at(date_history, t) is None]
    state, payments = terms.start, list(terms.owed)
    for t in sorted([*dates, *between]):
        if not alive:
            break
        if (fixing := entry_at(fixings, t)) is None:
            raise Missing("fixings", t)
        spots = np.array(fixing)[:, None]
        events: list[Callable[[Terms, float, Array, Array], Settlement]] = [_monitored]
        if t in dates:  # the date may set a state in which a barrier is monitored again
            events += [partial(_settled, v), _monitored]
        for event in events:
            if alive:
                pay, (alive,), state = event(terms, t, spots, state)
                payments.append(Owed(t, paid_at(t), terms.sign * pay.item()))

    owed = [Owed(since(elapsed, t), since(elapsed, paid), amount) for t, paid, amount in payments]
    values = zip(terms.variables, terms.flags, state[:, 0].tolist(), strict=True)
    return Past(
        state={name: bool(value) if flag else value for name, flag, value in values},
        ended=not alive,
        owed=tuple(payment for payment in owed if payment.amount and payment.paid >= 0),
    )


def _monitored(terms: Terms, t: float, spots: Array, state: Array) -> Settlement:
    """What the continuous barriers do at one fixing."""
    level, pay = terms.observed(spots), np.zeros(1)
    for barrier in _in_order_met(terms.barriers, t, level.item()):
        if barrier.pending(state).item():
            pay, state = pay + barrier.pay, barrier.applied(state)
            if barrier.ends:
                return Settlement(pay, np.array([False]), state)
    return Settlement(pay, np.array([True]), state)


def _in_order_met(
    barriers: Sequence[ContinuousBarrier], t: float, level: float
) -> list[ContinuousBarrier]:
    """The barriers that a level is on or past at a time.

    The spot has crossed the one that it is furthest past first. Those that are only now monitored
    come last, in the order listed.
    """
    reached = [
        one
        for one in barriers
        if one.start - SAME_TIME <= t <= one.end + SAME_TIME and not one.lower < level < one.upper
    ]

    def overshoot(barrier: ContinuousBarrier) -> float:
        opens = t <= barrier.start + SAME_TIME
        return -1.0 if opens else max(barrier.lower - level, level - barrier.upper)

    return sorted(reached, key=overshoot, reverse=True)


def _settled(v: History, terms: Terms, t: float, spots: Array, state: Array) -> Settlement:
    """The outcome of a date. V is needed only if the terms read it."""
    spot = spots[0] if len(spots) == 1 else spots
    if (factors := entry_at(v, t)) is not None:
        return terms.settle_or_exercise(t, spot, np.array(factors)[:, None], state)
    if (outcome := without_v(terms.settle_or_exercise, t, spot, state)) is not None:
        return outcome
    with suppress(IndexError):  # if the terms have failed for another reason, this raises it
        terms.settle_or_exercise(t, spot, np.ones((1, 1)), state)
    raise Missing("v", t)
