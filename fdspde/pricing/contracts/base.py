"""`Contract`, the class that a user derives from to state a term sheet, and its two helpers.

A contract says what is paid and remembered on each date, as an `Outcome`, and which barriers are
monitored in between, each as a `Touch`. It knows nothing of how it is priced.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import TYPE_CHECKING

import attrs
import numpy as np

from ...common import validation as check
from ...common.arrays import Array, Values
from ...evaluation.overrides import built_in, keeps
from .declarations import as_defined_by, guard_facts
from .payoffs import Floats, Payoff

#: The values that label a contract's prices, by name. Each tuple is an axis of the prices.
Labels = dict[str, float | Floats]


@attrs.frozen(init=False)
class Outcome:
    """What happens to a :class:`Contract` on a date, or when a barrier is touched.

    Args:
        pay: The amount that the holder receives then.
        end: Whether the contract ends, after that payment.
        **state: New values of state variables. A variable that is left out keeps its value.

    Example:
        >>> fd.Outcome(pay=2.5, missed=0)
        Outcome(pay=2.5, end=False, state={'missed': 0})
    """

    pay: Values
    end: Values
    state: Mapping[str, Values] = attrs.field(hash=False)

    def __init__(self, pay: Values = 0.0, end: Values = False, **state: Values) -> None:
        self.__attrs_init__(pay, end, state)


def time_window(name: str, value: object) -> tuple[float, ...]:
    """Check that a value is a pair of times, ``(start, end)``, in that order."""
    times = check.sequence(name, value)
    if len(times) != 2 or times[0] >= times[1]:
        raise ValueError(f"{name} must be (start, end), the start first, got {check.show(value)}")
    return times


def number_or_flag(name: str, value: object) -> float:
    """Check that a value is a number or a bool, and give it as a float."""
    if isinstance(value, bool) or np.asarray(value).dtype == bool:
        value = np.asarray(value, dtype=float).tolist()
    return check.number(name, value)


@attrs.frozen
class Touch:
    """A barrier of a :class:`Contract` that is monitored continuously.

    A touch takes effect once. Either it ends the contract, or it sets some state variables, and
    then the barrier is not monitored for as long as they keep those values. If the spot is
    already past two barriers when they start to be monitored, the one listed first acts first.

    Args:
        outcome: What happens when the spot is on or past a level, in plain numbers.
        lower: The level below, if any.
        upper: The level above, if any.
        window: When the barrier is monitored, as ``(start, end)`` in years. By default always.

    Example:
        >>> knock_out = fd.Touch(fd.Outcome(pay=1, end=True), upper=130)
        >>> knock_in = fd.Touch(
        ...     fd.Outcome(knocked_in=True), lower=70, window=(0.5, 1)
        ... )
    """

    outcome: Outcome = check.field(check.instance, of=Outcome)
    lower: float | None = check.field(check.number, None, above=0)
    upper: float | None = check.field(check.number, None, above=0)
    window: Floats | None = check.field(time_window, None)

    def __attrs_post_init__(self) -> None:
        if self.lower is None and self.upper is None:
            raise ValueError("a barrier needs lower, upper or both")
        check.ordered(self.lower or 0.0, self.upper or math.inf)
        outcome = self.outcome
        for name, value in {"pay": outcome.pay, **outcome.state}.items():
            number_or_flag(f"{name} in a Touch's outcome", value)
        ends = check.flag("end in a Touch's outcome", outcome.end)
        if not (ends or outcome.state):
            raise ValueError("outcome must end the contract or set a state variable")


class Contract(ABC):
    """A term sheet, written forward in time in plain NumPy.

    A subclass gives ``schedule`` and :meth:`settle`, and the other terms if it has them. Each may
    be a class attribute, a field or a property. On one date, exercise comes first, then a
    dividend, then the barriers, then :meth:`settle`. A date of 0 is today.

    Attributes:
        schedule: The dates on which something is paid or observed, increasing, in years. The
            contract ends on the last.
        state: What the contract remembers of the past: each variable's name and its value today,
            a number or a bool.
        touches: The continuous barriers, each a :class:`Touch`.
        exercise_dates: When the holder may take :meth:`exercise` and end the contract.
        exercise_window: A pair ``(start, end)``, if the holder may exercise at any time between.

    Example:
        >>> class CouponAbove90(fd.Contract):
        ...     schedule = [0.25, 0.5]
        ...     def settle(self, t, spot, v):
        ...         return fd.Outcome(pay=np.where(spot > 90, 5, 0))
        >>> round(fd.price(model, CouponAbove90(), seed=0).price)
        8
    """

    __slots__ = ()

    if TYPE_CHECKING:  # read-only, so that a subclass may use a field or a property

        @property
        def schedule(self) -> Sequence[float]: ...
        @property
        def state(self) -> Mapping[str, float]: ...
        @property
        def touches(self) -> Sequence[Touch]: ...
        @property
        def exercise_dates(self) -> Sequence[float]: ...
        @property
        def exercise_window(self) -> tuple[float, float] | None: ...
    else:
        state = MappingProxyType({})
        touches = exercise_dates = ()
        exercise_window = None

    @abstractmethod
    def settle(self, t: float, spot: Array, v: Array, **state: Array) -> Outcome:
        """What happens on a date, for many scenarios at once, element by element.

        Args:
            t: An entry of ``schedule``.
            spot: The spot in each scenario. With several assets, ``spot[i]`` is asset ``i``.
            v: The driver's state; ``v[k]`` is factor ``k``.
            **state: The state variables before this date, by name.
        """

    @built_in
    def exercise(self, t: float, spot: Array, v: Array, **state: Array) -> Values:
        """What the holder receives on exercise. The arguments are those of :meth:`settle`."""
        raise NotImplementedError(f"{type(self).__name__} may be exercised, so it needs exercise")

    def declared_levels(self, t: float) -> Sequence[float] | None:
        """The spots at which :meth:`settle` or :meth:`exercise` may jump or bend at time ``t``.

        The default is None: a grid method then finds these levels by trial, and audits its price
        by simulation. A contract that gives them for all of its dates, has only discrete states and
        ignores V is spared both, and is taken at its word. Run
        :func:`~fdspde.testing.check_contract` on it once.
        """
        return None

    def columns(self) -> Labels:
        """The values, such as the strike and the maturity, that label the prices in a table.

        :meta private:
        """
        return {}

    def split(self, spot: tuple[float, ...]) -> Sequence[Contract]:
        """A contract for each combination of `columns`, on assets with these spots.

        :meta private:
        """
        return [self]

    def never_negative(self) -> bool:
        """Whether no payment can be below 0.

        :meta private:
        """
        return False

    def vanilla(self) -> Payoff | None:
        """The payoff, if the contract does nothing but pay it on a single date.

        :meta private:
        """
        return None

    def _given_past(self, elapsed: float, state: Mapping[str, float]) -> Contract:
        """The contract with the barriers and levels that hold once it has reached a state."""
        return self

    def __init_subclass__(cls) -> None:
        # A subclass that changes any of these terms no longer inherits these facts about them.
        facts = ("declared_levels", "never_negative", "vanilla")
        terms = ("settle", "exercise", "touches", "state")
        guard_facts(cls, Contract, facts, terms, has_terms_of)


def has_terms_of(contract: Contract, parent: type) -> bool:
    """Whether a contract's terms are sure to be those that a base class gives it."""
    return (
        contract.state == as_defined_by(parent, "state", contract)
        and contract.touches == as_defined_by(parent, "touches", contract)
        # Any override of the two methods must do nothing but call ``super()``.
        and keeps(contract, parent, "settle", "exercise", keywords=contract.state)
    )
