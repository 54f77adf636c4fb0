"""A contract's terms as the methods read them: checked once, and on plain arrays."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ...common import validation as check
from ...common.arrays import Array, Values
from ...evaluation.probing import ignores
from ...grids.times import RESOLUTION
from .base import Contract, Outcome, Touch, period

#: The most prices and the most dates of one contract. Each is a call of Python on every grid.
MOST_PRICES = 10_000
MOST_DATES = 10_000

T = TypeVar("T")

_increasing = check.years(check.increasing)


class Settlement(NamedTuple):
    """An outcome for each of some scenarios."""

    pay: Array
    alive: Any
    state: Array
    """By variable and scenario."""


class ContinuousBarrier(NamedTuple):
    """A :class:`Touch`, with what it leaves open filled in."""

    lower: float
    upper: float
    start: float
    end: float
    pay: float
    ends: bool
    sets: tuple[tuple[int, float], ...]
    """The state variables that it sets, by their place."""

    def pending(self, state: Array) -> Any:
        """Whether it is yet to take effect, for states by variable."""
        differs = [state[row] != value for row, value in self.sets]
        return np.full(state.shape[1:], True) if self.ends else np.any(differs, axis=0)

    def applied(self, state: Array) -> Array:
        """The states after it."""
        after = state.copy()
        for row, value in self.sets:
            after[row] = value
        return after

    def reached(self, spot: Array) -> Any:
        """Whether spots are on or past a level."""
        return (spot <= self.lower) | (spot >= self.upper)


class Terms:
    """The terms behind one price.

    Spots are flat for one asset, and by asset and scenario for several. States are by variable and
    scenario.
    """

    def __init__(self, contract: Contract, spot: tuple[float, ...]) -> None:
        self.contract, self.name = contract, type(contract).__name__
        if not hasattr(contract, "schedule"):
            raise TypeError(f"{self.name} must define schedule, the dates on which it settles")
        first, *later = written = self._dates("schedule", contract.schedule, math.inf)
        self.maturity = written[-1]
        self.dates = (first * (first > 4 * RESOLUTION * self.maturity), *later)
        self._times = sorted({0.0, *self.dates})

        state = check.instance(f"{self.name}.state", contract.state, of=Mapping)
        if reserved := {"t", "spot", "v", "pay", "end"} & state.keys():
            raise ValueError(f"{self.name}.state cannot have a variable named {reserved.pop()!r}")
        self.variables = list(state)
        self.flags = [isinstance(value, bool | np.bool_) for value in state.values()]
        self.start = np.array(
            [check.number(f"{self.name}.state[{name!r}]", 1 * state[name]) for name in state]
        ).reshape(-1, 1)

        touches = contract.touches
        touches = [touches] if isinstance(touches, Touch) else touches
        barriers = [self._barrier(check.instance("touches", touch, of=Touch)) for touch in touches]
        self.barriers = [barrier for barrier in barriers if barrier.end >= 0]
        if touches and len(spot) > 1:
            raise ValueError(
                f"contract {self.name} is for one asset, as it has a continuous barrier, but the "
                f"model has {len(spot)}"
            )

        dates, window = contract.exercise_dates, contract.exercise_window
        self.exercise_window = None if window is None else self._window("exercise_window", window)
        dates = self._dates("exercise_dates", dates, self.maturity) if np.size(dates) else ()
        # The terms get each date as it was written, since they may look it up.
        self._written = {"settle": {self.dates[0]: first}}
        self._written["exercise"] = dict(zip(self._aligned(dates), dates, strict=True))
        self.exercise_dates = tuple(self._written["exercise"])
        self.exercisable = bool(self.exercise_dates or self.exercise_window)
        if self.maturity and not self.exercisable and type(contract).exercise != Contract.exercise:
            raise TypeError(f"{self.name}.exercise needs exercise_dates or exercise_window")

        self.never_negative = contract.never_negative()
        self._levels: dict[float, Array | None] = {}
        self.vanilla = contract.vanilla() if self.single else None

    def _dates(self, name: str, dates: Any, last: float) -> tuple[float, ...]:
        name = f"{self.name}.{name}"
        if np.size(dates) > MOST_DATES:
            raise ValueError(f"{name} has {np.size(dates):,} dates; the limit is {MOST_DATES:,}")
        return _increasing(name, dates, minimum=0, maximum=last * (1 + RESOLUTION))

    def _window(self, name: str, window: Any) -> tuple[float, float]:
        start, end = period(f"{self.name}.{name}", window)
        check.number(f"the end of {self.name}.{name}", end, maximum=self.maturity * (1 + 1e-12))
        start, end = self._aligned((max(start, 0.0), min(end, self.maturity)))
        self._times = sorted({*self._times, start, end})
        return start, end

    def _aligned(self, times: Sequence[float]) -> list[float]:
        """Some times, each replaced by a known one that it equals up to rounding: 3 * 0.1 by 0.3.

        The time steps cannot tell the two apart, so the order of a date's events must not either.
        """
        if not times:
            return []
        slack, known = 4 * RESOLUTION * self.maturity, np.array([*self._times, math.inf])
        nearest = known[known.searchsorted(np.subtract(times, slack))]
        return np.where(nearest - times <= slack, nearest, times).tolist()

    def _barrier(self, touch: Touch) -> ContinuousBarrier:
        outcome = touch.outcome
        window = self._window("window", touch.window) if touch.window else (0.0, self.maturity)
        sets = [(self._row(name), float(value)) for name, value in outcome.state.items()]
        levels = touch.lower or -math.inf, touch.upper or math.inf
        ends = bool(outcome.end)
        return ContinuousBarrier(
            *levels, *window, float(outcome.pay), ends, () if ends else tuple(sets)
        )

    def _row(self, name: str) -> int:
        if name not in self.variables:
            raise ValueError(
                f"an Outcome of {self.name} sets {name!r}, but its state has {self.variables}"
            )
        return self.variables.index(name)

    @property
    def single(self) -> bool:
        """Whether it makes one payment, with no barrier or exercise before."""
        return len(self.dates) == 1 and not (self.barriers or self.exercisable)

    @property
    def open_to_exercise(self) -> bool:
        """Whether the holder may exercise today and at any time just after."""
        return (
            self.exercise_window is not None
            and self.exercise_window[0] == 0 < self.exercise_window[1]
        )

    @property
    def knots(self) -> set[float]:
        """The times at which something happens."""
        windows = [time for barrier in self.barriers for time in (barrier.start, barrier.end)]
        return {*self.dates, *self.exercise_dates, *(self.exercise_window or ()), *windows}

    def chances(self, start: float, end: float) -> list[float]:
        """Times that stand for the holder's chances to exercise after ``start``, up to ``end``."""
        dates = [t for t in self.exercise_dates if start < t <= end]
        opens, closes = self.exercise_window or (0, -1)
        return dates + [min(closes, end)] * (opens <= end and closes > start)

    def _declared_levels(self, t: float) -> Sequence[float] | None:
        written = self._written["settle" if t in self.dates else "exercise"]
        return self.contract.declared_levels(written.get(t, t))

    def levels(self, t: float) -> Array | None:
        """The distinct spots at which the terms break at a time, if the contract declares them."""
        if t not in self._levels:
            given = self._declared_levels(t)
            spots = check.array(f"{self.name}.declared_levels", () if given is None else given)
            self._levels[t] = None if given is None else np.unique(spots[spots > 0])
        return self._levels[t]

    @cached_property
    def declared(self) -> bool:
        """Whether the contract declares its levels for each date and each chance to exercise."""
        times = (*self.dates, *self.chances(0, self.maturity))
        return all(self._declared_levels(t) is not None for t in times)

    def may_exercise(self, t: float) -> bool:
        """Whether the holder may exercise at ``t``."""
        slack, (start, end) = 4 * RESOLUTION * self.maturity, self.exercise_window or (0, -1)
        dated = any(abs(t - date) <= slack for date in self.exercise_dates)
        return dated or start - slack <= t <= end + slack

    def settle(self, t: float, spot: Array, v: Array, state: Array) -> Settlement:
        """What happens on a date of the schedule. ``v`` and ``state`` may have one column."""
        count = spot.shape[-1]
        outcome = self._call("settle", t, spot, v, state)
        if not isinstance(outcome, Outcome):
            raise TypeError(f"{self.name}.settle must return an Outcome, got {check.show(outcome)}")
        after = self._spread(state, count)
        for name, value in outcome.state.items():
            row = self._row(name)
            after[row] = self._values(f"{name} from {self.name}.settle", t, value, count)
            if self.flags[row] and np.any(after[row] != after[row] ** 2):
                raise ValueError(f"{name} starts as a bool, so {self.name}.settle must keep it one")
        end = self._values(f"end from {self.name}.settle", t, outcome.end, count)
        pay = self._values(f"pay from {self.name}.settle", t, outcome.pay, count)
        return Settlement(pay, (end == 0) & (t != self.maturity), after)

    def exercise(self, t: float, spot: Array, v: Array, state: Array) -> Array:
        """What exercise pays."""
        amount = self._call("exercise", t, spot, v, state)
        return self._values(f"the result of {self.name}.exercise", t, amount, spot.shape[-1])

    def settle_or_exercise(self, t: float, spot: Array, v: Array, state: Array) -> Settlement:
        """`settle`, but at maturity the better of that and exercise, which needs no forecast."""
        outcome = self.settle(t, spot, v, state)
        if t != self.maturity or not self.may_exercise(t):
            return outcome
        return outcome._replace(pay=np.maximum(outcome.pay, self.exercise(t, spot, v, state)))

    def require_elementwise(self, t: float, spot: Array, v: Array, state: Array) -> None:
        """Refuse terms whose result for one of these scenarios depends on the others."""
        count = spot.shape[-1]
        scenarios = spot, self._spread(v, count), self._spread(state, count)
        results = {"settle": lambda *s: np.vstack(self.settle(t, *s))} if t in self.dates else {}
        if self.may_exercise(t):
            results["exercise"] = lambda *s: self.exercise(t, *s)
        order = np.argsort(spot.reshape(-1, count)[0])
        for term, result in results.items():
            together = result(*scenarios)
            for part in (order[:1], order[:0:-1]):
                gap = np.abs(result(*(rows[..., part] for rows in scenarios)) - together[..., part])
                if np.any(gap > 1e-6 * (1 + np.abs(together[..., part]))):
                    raise ValueError(
                        f"{self.name}.{term} must be elementwise: it gets many scenarios at once, "
                        f"and at t={t:g} its result for one changed with the others; use "
                        "np.maximum(a, b), not np.max, and keep the past in state variables"
                    )

    @staticmethod
    def _spread(rows: Array, count: int) -> Array:
        """A copy with a column for each scenario. The terms may change it in place."""
        copy = np.empty((len(rows), count))
        copy[:] = rows
        return copy

    def _call(self, term: str, t: float, spot: Array, v: Any, state: Array) -> Any:
        rows = zip(self.variables, self.flags, self._spread(state, spot.shape[-1]), strict=True)
        named = {name: row != 0 if flag else row for name, flag, row in rows}
        v = self._spread(v, spot.shape[-1]) if type(v) is np.ndarray else v  # see `without_v`
        t = self._written[term].get(t, t) if type(t) is float else t  # a stand-in must stay unread
        try:
            return getattr(self.contract, term)(t, spot.copy(), v, **named)
        except ValueError as error:
            if "truth value of an array" not in str(error):
                raise
            raise ValueError(
                f"{self.name}.{term} gets arrays, so it needs np.where, &, | and np.maximum in "
                "place of if, and, or and max"
            ) from error

    @staticmethod
    def _values(name: str, t: float, given: Values, count: int) -> Array:
        values = np.asarray(given)
        if values.dtype.kind not in "biuf" or not math.isfinite(values.sum()):
            check.array(f"{name} at t={t:g}", given)
        if values.ndim and not values.size == values.shape[-1] == count:
            raise ValueError(
                f"{name} must be a number or have one entry for each of {count} scenarios, got the "
                f"shape {values.shape}"
            )
        return values.reshape(-1).astype(float) if values.ndim else np.full(count, float(values))


def without_v(term: Callable[..., T], t: float, spot: Array, state: Array) -> T | None:
    """The result of `Terms.settle` or `Terms.exercise`, or None if it looks at V."""
    results = []
    return results[0] if ignores(lambda v: results.append(term(t, spot, v, state))) else None


class Strip(NamedTuple):
    """The terms behind each of a contract's prices."""

    contract: Contract
    members: list[Terms]
    shape: tuple[int, ...]
    """Of the prices: maturities, then strikes."""

    @classmethod
    def of(cls, contract: Contract, spot: tuple[float, ...]) -> "Strip":
        """Read a contract on assets with these spots."""
        axes = {name: len(at) for name, at in contract.columns().items() if isinstance(at, tuple)}
        if (count := math.prod(axes.values())) > MOST_PRICES:
            raise ValueError(
                f"{' and '.join(axes)} ask for {count:,} prices; the limit is {MOST_PRICES:,}"
            )
        return cls(contract, [Terms(one, spot) for one in contract.split(spot)], (*axes.values(),))

    @property
    def maturities(self) -> list[float]:
        """Those of its members, each once."""
        return sorted({terms.maturity for terms in self.members})
