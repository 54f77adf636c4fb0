"""The words in which a contract states its terms."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import attrs

from ...common import validation as check
from ...common.arrays import Array, Values
from .payoffs import Payoff


@attrs.frozen(init=False)
class Outcome:
    """What happens to a :class:`Contract` on a date, or when a barrier is touched.

    Args:
        pay: The amount that the holder receives then.
        end: Whether the contract ends, after that payment.
        **state: New values of state variables. Those that are left out keep their values.

    Example:
        >>> fd.Outcome(pay=2.5, missed=0)
        Outcome(pay=2.5, end=False, state={'missed': 0})
    """

    pay: Values
    end: Values
    state: Mapping[str, Values] = attrs.field(hash=False)

    def __init__(self, pay: Values = 0.0, end: Values = False, **state: Values) -> None:
        self.__attrs_init__(pay, end, state)


def period(name: str, value: Any) -> tuple[float, ...]:
    """A start and a later end."""
    times = check.sequence(name, value)
    if len(times) != 2 or times[0] >= times[1]:
        raise ValueError(f"{name} must be (start, end), the start first, got {check.show(value)}")
    return times


@attrs.frozen
class Touch:
    """A barrier of a :class:`Contract` that is monitored continuously.

    It takes effect once: it ends the contract, or it gives state variables values, and is not
    monitored while they have them.

    Args:
        outcome: What happens when the spot is on or past a level, in plain numbers.
        lower: The level below, if any.
        upper: The level above, if any.
        window: When it is monitored, as ``(start, end)`` in years. By default always.

    Example:
        >>> knock_out = fd.Touch(fd.Outcome(pay=1, end=True), upper=130)
        >>> knock_in = fd.Touch(fd.Outcome(knocked_in=True), lower=70, window=(0.5, 1))
    """

    outcome: Outcome = check.field(check.instance, of=Outcome)
    lower: float | None = check.field(check.number, None, above=0)
    upper: float | None = check.field(check.number, None, above=0)
    window: Any = check.field(period, None)

    def __attrs_post_init__(self) -> None:
        if self.lower is None and self.upper is None:
            raise ValueError("a barrier needs lower, upper or both")
        check.ordered(self.lower or 0.0, self.upper or float("inf"))
        outcome = self.outcome
        for name, value in {"pay": outcome.pay, **outcome.state}.items():
            check.number(f"{name} in a Touch's outcome", 1 * value)
        if not (check.flag("end in a Touch's outcome", outcome.end) or outcome.state):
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
        touches: Its continuous barriers, each a :class:`Touch`.
        exercise_dates: When the holder may take :meth:`exercise` and end the contract.
        exercise_window: Or ``(start, end)``, to do so at any time between.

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
            spot: One entry a scenario. With several assets, ``spot[i]`` is asset ``i``.
            v: The driver's state; ``v[k]`` is factor ``k``.
            **state: The state variables before this date, by name.
        """

    def exercise(self, t: float, spot: Array, v: Array, **state: Array) -> Values:
        """What the holder receives on exercise. The arguments are those of :meth:`settle`."""
        raise NotImplementedError(f"{type(self).__name__} may be exercised, so it needs exercise")

    def declared_levels(self, t: float) -> Sequence[float] | None:
        """The spots at which :meth:`settle` or :meth:`exercise` may jump or bend at time ``t``.

        By default it is None: a grid method then finds them by trial, and audits its price by
        simulation. A contract that gives them for all of its dates, has only discrete states and
        ignores V is spared both, and is taken at its word. Run
        :func:`~fdspde.testing.check_contract` on it once.
        """
        return None

    def columns(self) -> dict[str, Any]:
        """The terms that label its prices in a table. Each that is a sequence is an axis of them.

        :meta private:
        """
        return {}

    def split(self, spot: tuple[float, ...]) -> list["Contract"]:
        """One contract for each of its prices, written on assets with these spots.

        :meta private:
        """
        return [self]

    def never_negative(self) -> bool:
        """Whether it is sure to pay nothing below 0.

        :meta private:
        """
        return False

    def vanilla(self) -> Payoff | None:
        """The payoff, if all that the contract does is pay that on its one date.

        :meta private:
        """
        return None

    def __init_subclass__(cls) -> None:
        # What a class declares is about its own terms, not about those that replace them.
        for name in ("never_negative", "vanilla", "declared_levels"):
            terms = {name, "settle", "exercise", "touches"}
            nearest = next(vars(base) for base in cls.__mro__ if terms & vars(base).keys())
            if name not in nearest:
                setattr(cls, name, getattr(Contract, name))
