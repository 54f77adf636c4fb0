"""`Terms`, the one description of a contract that the pricing methods read.

A user's `Contract` may state its terms in many forms, and may state them wrongly. `Terms` reads
them once, checks them, and holds them as plain dates, numbers and flags, together with the facts
that the contract declares. Its methods `settle` and `exercise` call the contract's, with the state
as one array, and check each result. A contract with several strikes or maturities has a `Terms` for
each price, and those form a `Strip`.
"""

import math
from bisect import bisect_left, insort
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from ...common import validation as check
from ...common.arrays import Array, Flags, Values
from ...evaluation.probing import ignores
from ...grids.times import RESOLUTION, SAME_DATE
from .base import Contract, Outcome, Touch, number_or_flag, time_window
from .payoff_functions import ELEMENTWISE_TOLERANCE
from .payoffs import Floats
from .wrappers import features_of

#: The most prices of one contract. Each costs calls of Python on every grid.
MOST_PRICES = 10_000

#: The most dates of one contract, for the same reason.
MOST_DATES = 10_000

# A window may end this share of the maturity after it, as rounding may put it there.
_WINDOW_OVERRUN = 1e-12

# A state variable cannot have the name of another argument of `Contract.settle` or of `Outcome`.
_RESERVED_NAMES = frozenset({"t", "spot", "v", "pay", "end"})

_increasing_years = check.years(check.increasing)

Result = TypeVar("Result")


class Settlement(NamedTuple):
    """What happens on a date, in each of some scenarios."""

    pay: Array
    alive: Flags
    """Whether the contract goes on after the date."""
    state: Array
    """The contract's state after the date, of shape ``(variables, scenarios)``."""


class ContinuousBarrier(NamedTuple):
    """A `Touch` in plain numbers. A level that it does not have is infinite."""

    lower: float
    upper: float
    start: float
    """When the monitoring starts."""
    end: float
    """When the monitoring ends."""
    pay: float
    """The payment at the touch."""
    ends: bool
    """Whether the touch ends the contract."""
    sets: tuple[tuple[int, float], ...]
    """The row and the new value of each state variable that the touch sets."""

    def pending(self, state: Array) -> np.ndarray:
        """Whether the barrier has yet to take effect, for each column of state variables."""
        pending = np.full(state.shape[1:], self.ends)
        for row, value in self.sets:
            pending |= state[row] != value
        return pending

    def applied(self, state: Array) -> Array:
        """The states after a touch."""
        after = state.copy()
        for row, value in self.sets:
            after[row] = value
        return after

    def reached(self, spot: Array) -> np.ndarray:
        """Whether each spot is on or past a level."""
        return (spot <= self.lower) | (spot >= self.upper)


class Terms:
    """The checked terms behind a single price.

    Its methods take many *scenarios* at once, each a spot, a value of V and a state of the
    contract. ``spot`` has the shape ``(scenarios,)``, or ``(assets, scenarios)`` for several
    assets. ``v`` and ``state`` have a row for each factor or state variable, and a column for each
    scenario or for all. With a ``performance``, a flat ``spot`` holds values of that.

    Payments are to the party that may exercise, so that exercise is always a maximum.

    Attributes:
        contract: The user's object, with a single strike and maturity.
        name: The name of its class, for messages.
        dates: The dates on which the contract settles, in increasing order.
        maturity: The last of those.
        variables: The names of the state variables, in the order of the rows of a state.
        flags: Whether each state variable is a bool.
        start: The state today, as a column.
        barriers: The continuous barriers whose windows have not closed before today.
        exercise_dates: The dates on which the holder may exercise.
        exercise_window: The times between which the holder may exercise, or None.
        exercisable: Whether the holder may ever exercise.
        performance: The one function of several spots that the terms read, or None. All levels,
            those of the barriers included, are then values of it.
        delay: The years from the fixing of any payment to the payment, perhaps by time.
        owed: The payments to the holder that are fixed already, but not yet made.
        ended: Whether the contract ended before today.
        sign: -1 if it is the issuer who may exercise, so that payments are negated; otherwise 1.
        never_negative: Whether the contract declares that no payment is below 0.
        vanilla: The payoff, if the contract declares that it only pays that at maturity; or None.
    """

    def __init__(self, contract: Contract, spot: tuple[float, ...]) -> None:
        self.contract = contract
        self.name = type(contract).__name__
        self.performance, self.delay, issuer_exercises, self.owed, self.ended = features_of(
            contract
        )
        self.sign = -1.0 if issuer_exercises else 1.0
        self._read_schedule()
        self._read_state()
        self._read_barriers(assets=len(spot))
        self._read_exercise(spot)
        self.never_negative = contract.never_negative() and not issuer_exercises
        self.vanilla = contract.vanilla() if self.single else None
        self._levels_by_date: dict[float, Array | None] = {}

    # Reading the contract

    def _read_schedule(self) -> None:
        if not hasattr(self.contract, "schedule"):
            raise TypeError(f"{self.name} must define schedule, the dates on which it settles")
        written = self._checked_dates("schedule", self.contract.schedule, math.inf)
        self.maturity = written[-1]
        self._slack = SAME_DATE * self.maturity
        first = written[0] if written[0] > self._slack else 0.0
        self.dates = (first, *written[1:])
        # Any other time that equals one of these up to rounding is moved onto it, by `_aligned`.
        self._known_times = sorted({0.0, *self.dates})
        # The contract is called with each date as it wrote it, since it may look the date up.
        self._written_settle_dates = {first: written[0]}

    def _read_state(self) -> None:
        state = check.instance(f"{self.name}.state", self.contract.state, of=Mapping)
        if reserved := _RESERVED_NAMES.intersection(state):
            raise ValueError(f"{self.name}.state cannot have a variable named {min(reserved)!r}")
        self.variables: list[str] = list(state)
        self.flags = [isinstance(value, bool | np.bool_) for value in state.values()]
        values = [number_or_flag(f"{self.name}.state[{name!r}]", state[name]) for name in state]
        self.start = np.array(values).reshape(-1, 1)

    def _read_barriers(self, assets: int) -> None:
        given = self.contract.touches
        touches = [given] if isinstance(given, Touch) else given
        barriers = [self._barrier(check.instance("touches", touch, of=Touch)) for touch in touches]
        if barriers and assets > 1 and self.performance is None:
            raise ValueError(
                f"contract {self.name} is for one asset, as it has a continuous barrier, but the "
                f"model has {assets}; Rainbow puts it on their worst, best or mean"
            )
        self.barriers = [barrier for barrier in barriers if barrier.end >= 0]

    def _barrier(self, touch: Touch) -> ContinuousBarrier:
        start, end = self._window("window", touch.window) if touch.window else (0.0, self.maturity)
        outcome = touch.outcome
        sets = tuple((self._row(name), float(value)) for name, value in outcome.state.items())
        return ContinuousBarrier(
            lower=touch.lower or -math.inf,
            upper=touch.upper or math.inf,
            start=start,
            end=end,
            pay=self.sign * float(outcome.pay),
            ends=bool(outcome.end),
            sets=() if outcome.end else sets,
        )

    def _read_exercise(self, spot: tuple[float, ...]) -> None:
        window = self.contract.exercise_window
        self.exercise_window = None if window is None else self._window("exercise_window", window)
        dates = self.contract.exercise_dates
        written = (
            self._checked_dates("exercise_dates", dates, self.maturity) if _size(dates) else ()
        )
        self._written_exercise_dates = {self._aligned(t): t for t in written}
        self.exercise_dates = tuple(self._written_exercise_dates)
        self.exercisable = bool(self.exercise_dates or self.exercise_window)
        if self.maturity and not self.exercisable and self._offers_exercise(spot):
            raise TypeError(f"{self.name}.exercise needs exercise_dates or exercise_window")

    def _offers_exercise(self, spot: tuple[float, ...]) -> bool:
        """Whether the contract's `exercise` does anything but say that it is not implemented."""
        spots = np.array(spot) if len(spot) == 1 else np.array(spot)[:, None]
        state = dict(zip(self.variables, self.start.copy(), strict=True))
        try:
            self.contract.exercise(self.maturity, spots, np.ones((1, 1)), **state)
        except Exception as error:  # any other failure comes from a user's own method
            return not isinstance(error, NotImplementedError)
        return True

    def _checked_dates(self, term: str, dates: Sequence[float], last: float) -> tuple[float, ...]:
        name = f"{self.name}.{term}"
        if _size(dates) > MOST_DATES:
            raise ValueError(f"{name} has {_size(dates):,} dates; the limit is {MOST_DATES:,}")
        return _increasing_years(name, dates, minimum=0, maximum=last * (1 + RESOLUTION))

    def _window(self, term: str, window: Floats) -> tuple[float, float]:
        """A checked window that starts today at the earliest. Its ends become known times."""
        name = f"{self.name}.{term}"
        start, end = time_window(name, window)
        check.number(f"the end of {name}", end, maximum=self.maturity * (1 + _WINDOW_OVERRUN))
        start = self._aligned(max(start, 0.0))
        end = self._aligned(min(end, self.maturity))
        insort(self._known_times, start)
        insort(self._known_times, end)
        return start, end

    def _aligned(self, t: float) -> float:
        """A known time that equals ``t`` up to rounding, as 0.3 does 3 * 0.1; or else ``t`` itself.

        The time steps cannot tell the two apart, so the order of a date's events must not either.
        """
        known = self._known_times
        index = bisect_left(known, t - self._slack)
        return known[index] if index < len(known) and known[index] - t <= self._slack else t

    def _row(self, variable: str) -> int:
        if variable not in self.variables:
            raise ValueError(
                f"an Outcome of {self.name} sets {variable!r}, but its state has {self.variables}"
            )
        return self.variables.index(variable)

    # Dates

    @property
    def single(self) -> bool:
        """Whether the contract makes one payment, with no barrier or exercise before it."""
        return len(self.dates) == 1 and not (self.barriers or self.exercisable)

    @property
    def open_to_exercise(self) -> bool:
        """Whether the holder may exercise today and at any time just after."""
        if self.exercise_window is None:
            return False
        opens, closes = self.exercise_window
        return opens == 0 < closes

    @property
    def knots(self) -> set[float]:
        """The times that a time grid must hit: all dates, and both ends of each window."""
        windows = [time for barrier in self.barriers for time in (barrier.start, barrier.end)]
        return {*self.dates, *self.exercise_dates, *(self.exercise_window or ()), *windows}

    def chances(self, start: float, end: float) -> list[float]:
        """The opportunities to exercise in ``(start, end]``. A window gives its last time there."""
        times = [t for t in self.exercise_dates if start < t <= end]
        if self.exercise_window:
            opens, closes = self.exercise_window
            if opens <= end and closes > start:
                times.append(min(closes, end))
        return times

    def may_exercise(self, t: float) -> bool:
        """Whether the holder may exercise at ``t``, up to rounding."""
        if self.exercise_window:
            opens, closes = self.exercise_window
            if opens - self._slack <= t <= closes + self._slack:
                return True
        return any(abs(t - date) <= self._slack for date in self.exercise_dates)

    # Declared levels: the spots at which a payment or a new state jumps or bends

    @cached_property
    def declared(self) -> bool:
        """Whether the contract declares its levels for each date and each time of exercise."""
        times = (*self.dates, *self.chances(0, self.maturity))
        return all(self._declared_levels(t) is not None for t in times)

    def levels(self, t: float) -> Array | None:
        """The increasing spots at which the terms jump or bend at ``t``, or None if undeclared."""
        if t not in self._levels_by_date:
            given = self._declared_levels(t)
            if given is None:
                self._levels_by_date[t] = None
            else:
                spots = check.array(f"{self.name}.declared_levels", given).ravel().tolist()
                self._levels_by_date[t] = np.array(sorted({spot for spot in spots if spot > 0}))
        return self._levels_by_date[t]

    def _declared_levels(self, t: float) -> Sequence[float] | None:
        written = self._written_settle_dates if t in self.dates else self._written_exercise_dates
        return self.contract.declared_levels(written.get(t, t))

    # Calling the contract

    def observed(self, spots: Array) -> Array:
        """What the levels are compared with, for spots as a contract takes them or by asset."""
        if self.performance is not None:
            return self.performance(spots)
        return spots if spots.ndim == 1 else spots[0]

    def settle(self, t: float, spot: Array, v: Array, state: Array) -> Settlement:
        """What happens on a date of the schedule."""
        count = spot.shape[-1]
        outcome = self._call("settle", self._written_settle_dates.get(t, t), spot, v, state)
        if not isinstance(outcome, Outcome):
            raise TypeError(f"{self.name}.settle must return an Outcome, got {check.show(outcome)}")
        after = _by_scenario(state, count)
        for name, value in outcome.state.items():
            row = self._row(name)
            after[row] = _checked_values(f"{name} from {self.name}.settle", t, value, count)
            if self.flags[row] and np.any((after[row] != 0) & (after[row] != 1)):
                raise ValueError(f"{name} starts as a bool, so {self.name}.settle must keep it one")
        end = _checked_values(f"end from {self.name}.settle", t, outcome.end, count)
        pay = _checked_values(f"pay from {self.name}.settle", t, outcome.pay, count)
        return Settlement(self._signed(pay), (end == 0) & (t != self.maturity), after)

    def exercise(self, t: float, spot: Array, v: Array, state: Array) -> Array:
        """What the holder receives on exercise at ``t``."""
        # A trial may pass a stand-in for t, to see if the contract reads it. Leave it unread.
        if type(t) is float:
            t = self._written_exercise_dates.get(t, t)
        amount = self._call("exercise", t, spot, v, state)
        name = f"the result of {self.name}.exercise"
        return self._signed(_checked_values(name, t, amount, spot.shape[-1]))

    def _signed(self, payments: Array) -> Array:
        return payments if self.sign > 0 else -payments

    def settle_or_exercise(self, t: float, spot: Array, v: Array, state: Array) -> Settlement:
        """`settle`, with exercise at maturity included.

        Only at maturity can the holder's choice be made without knowing the value of holding on.
        """
        outcome = self.settle(t, spot, v, state)
        if t != self.maturity or not self.may_exercise(t):
            return outcome
        return outcome._replace(pay=np.maximum(outcome.pay, self.exercise(t, spot, v, state)))

    def require_elementwise(self, t: float, spot: Array, v: Array, state: Array) -> None:
        """Refuse terms whose result for one of these scenarios depends on the other scenarios."""
        count = spot.shape[-1]
        scenarios = spot, _by_scenario(v, count), _by_scenario(state, count)
        methods: dict[str, Callable[[Array, Array, Array], Array]] = {}
        if t in self.dates:
            methods["settle"] = lambda *scenarios: np.vstack(self.settle(t, *scenarios))
        if self.may_exercise(t):
            methods["exercise"] = lambda *scenarios: self.exercise(t, *scenarios)
        for method, evaluate in methods.items():
            if not _is_elementwise(evaluate, scenarios):
                raise ValueError(
                    f"{self.name}.{method} must be elementwise: it gets many scenarios at once, "
                    f"and at t={t:g} its result for one changed with the others; use "
                    "np.maximum(a, b), not np.max, and keep the past in state variables"
                )

    def _call(self, method: str, t: float, spot: Array, v: Array, state: Array) -> object:
        """Call the contract's `settle` or `exercise` on copies, which it may change in place."""
        count = spot.shape[-1]
        rows = zip(self.variables, self.flags, _by_scenario(state, count), strict=True)
        named = {name: row != 0 if flag else row for name, flag, row in rows}
        if type(v) is np.ndarray:  # the stand-in from `without_v` must be passed on unread
            v = _by_scenario(v, count)
        if self.performance is not None and spot.ndim == 1:
            spot = np.outer(self.performance.units, spot)
        try:
            return getattr(self.contract, method)(t, spot.copy(), v, **named)
        except ValueError as error:
            if "truth value of an array" not in str(error):
                raise
            raise ValueError(
                f"{self.name}.{method} gets arrays, so it needs np.where, &, | and np.maximum in "
                "place of if, and, or and max"
            ) from error


def _size(dates: Sequence[float]) -> int:
    """How many dates are given, in a sequence, in an array or as a single number."""
    return len(dates) if isinstance(dates, tuple | list) else np.size(dates)


def _by_scenario(rows: Array, count: int) -> Array:
    """A copy of some rows with a column for each of ``count`` scenarios."""
    copy = np.empty((len(rows), count))
    copy[:] = rows
    return copy


def _checked_values(name: str, t: float, given: Values, count: int) -> Array:
    """A contract's result as a finite float for each of ``count`` scenarios."""
    values = np.asarray(given)
    if values.dtype.kind not in "biuf" or not math.isfinite(values.sum()):
        check.array(f"{name} at t={t:g}", given)  # raises, and says what is wrong
    if values.ndim == 0:
        return np.full(count, float(values))
    if not values.size == values.shape[-1] == count:
        raise ValueError(
            f"{name} must be a number or have one entry for each of {count} scenarios, got the "
            f"shape {values.shape}"
        )
    return values.reshape(-1).astype(float)


def _is_elementwise(evaluate: Callable[..., Array], scenarios: Sequence[Array]) -> bool:
    """Whether the results stay the same when the scenarios, ``(spot, v, state)``, are split up.

    The scenario with the lowest spot is evaluated alone, and the others in decreasing order.
    """
    together = evaluate(*scenarios)
    order = np.argsort(np.atleast_2d(scenarios[0])[0])
    for part in (order[:1], order[:0:-1]):
        expected = together[..., part]
        gap = np.abs(evaluate(*(rows[..., part] for rows in scenarios)) - expected)
        if np.any(gap > ELEMENTWISE_TOLERANCE * (1 + np.abs(expected))):
            return False
    return True


def without_v(term: Callable[..., Result], t: float, spot: Array, state: Array) -> Result | None:
    """The result of `Terms.settle` or `Terms.exercise`, or None if the contract reads V there."""
    # `ignores` makes the call with a stand-in for V, and says whether it went unread.
    results = []
    return results[0] if ignores(lambda v: results.append(term(t, spot, v, state))) else None


class Strip(NamedTuple):
    """The terms behind all of a contract's prices, which may be of many strikes and maturities."""

    contract: Contract
    members: list[Terms]
    """The terms of each price. The strike varies fastest."""
    shape: tuple[int, ...]
    """The shape of the prices: an axis for several maturities, then one for several strikes."""

    @classmethod
    def of(cls, contract: Contract, spot: tuple[float, ...]) -> "Strip":
        """Read and check a contract on assets with these spots."""
        labels = contract.columns()
        axes = {name: len(values) for name, values in labels.items() if isinstance(values, tuple)}
        if (count := math.prod(axes.values())) > MOST_PRICES:
            raise ValueError(
                f"{' and '.join(axes)} ask for {count:,} prices; the limit is {MOST_PRICES:,}"
            )
        members = [Terms(member, spot) for member in contract.split(spot)]
        return cls(contract, members, tuple(axes.values()))

    @classmethod
    def joining(cls, members: list[Terms]) -> "Strip":
        """The strip of several contracts that are solved together. The first stands for them."""
        return cls(members[0].contract, members, (len(members),))

    @property
    def maturities(self) -> list[float]:
        """The distinct maturities of the members, in increasing order."""
        return sorted({terms.maturity for terms in self.members})
