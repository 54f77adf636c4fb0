"""What takes a spot to its forwards: the interest rate, a yield and cash dividends."""

from bisect import bisect_right
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...common import validation as check
from ...common.arrays import Array
from ...common.parameters import Parameter, value_at
from ...grids.times import RESOLUTION, not_after
from .curves import Curve

# A rate that is a function is integrated over so many equal pieces of the horizon, which resolves
# seasonal changes over ten years.
_PIECES = 128

# Gauss-Legendre quadrature on [0, 1] with three points, as pairs of a node and a weight.
_GAUSS_RULE = [
    (0.5 + node / 2, weight / 2)
    for node, weight in zip(*np.polynomial.legendre.leggauss(3), strict=True)
]

# The midpoint rule, which is exact for a `Curve` between its knots.
_MIDPOINT_RULE = [(0.5, 1.0)]


class Accrual:
    """The integral of a rate from a start to any time.

    Args:
        name: The rate's name, for messages.
        rate: A number or a function of time.
        start: Where the integral is 0.
        knots: The times at which the rate may jump, in order. The last is the horizon.
    """

    def __init__(self, name: str, rate: Parameter, start: float, knots: Sequence[float]) -> None:
        self._name, self._rate, self.start = name, rate, start
        if callable(rate):
            self._rule = _MIDPOINT_RULE if isinstance(rate, Curve) else _GAUSS_RULE
            self._knots = np.union1d(np.linspace(0, knots[-1], _PIECES + 1), knots).tolist()
            pieces = map(self._over_piece, self._knots, self._knots[1:])
            self._totals = np.cumsum([0.0, *pieces]).tolist()
            self._before_start = self._from_zero(start)

    def _over_piece(self, start: float, end: float) -> float:
        length = end - start
        return length * sum(
            weight * value_at(self._name, self._rate, start + node * length)
            for node, weight in self._rule
        )

    def _from_zero(self, t: float) -> float:
        i = bisect_right(self._knots, t) - 1
        return float(self._totals[i] + self._over_piece(self._knots[i], t))

    def __call__(self, t: float) -> float:
        if callable(self._rate):
            return self._from_zero(t) - self._before_start
        return self._rate * (t - self.start)


def cash_dividends(name: str, value: object) -> tuple[tuple[float, float], ...]:
    """Pairs of a time and an amount, in order, from such pairs or from a mapping."""
    pairs = list(value.items()) if hasattr(value, "items") else value
    table = check.array(name, pairs, minimum=0)
    if table.size and (table.ndim != 2 or table.shape[1] != 2 or not table[:, 0].all()):
        raise ValueError(f"{name} must be (time, amount) pairs, each after 0: {check.show(value)}")
    check.years(check.array)(f"a time in {name}", table.ravel()[::2])
    return tuple(sorted((time, amount) for time, amount in table.tolist()))


class Carry:
    """The forwards of one asset up to a horizon, and on from there.

    The carry's *unit* at a time is the spot grown at the rate less the yield. In that unit the
    asset starts at 1 and has no drift, except for its drops on the dates of the dividends.
    """

    def __init__(
        self,
        spot: float,
        rate: Parameter,
        dividend_yield: Parameter,
        dividends: Sequence[tuple[float, float]],
        horizon: float,
    ) -> None:
        def accrual(name: str, curve: Parameter) -> Accrual:
            jumps = curve.times if isinstance(curve, Curve) else ()
            return Accrual(name, curve, 0.0, sorted({*jumps, horizon}))

        self.spot, self.dividends = spot, dividends
        self._interest = accrual("rate", rate)
        self._payout = accrual("dividend_yield", dividend_yield)

    def units(self, times: ArrayLike) -> Array:
        """The unit at each time."""
        logs = [self._interest(t) - self._payout(t) for t in np.ravel(times).tolist()]
        return self.spot * np.exp(logs).reshape(np.shape(times))

    def discounts(self, times: ArrayLike) -> Array:
        """The discount factor at each time."""
        return np.exp([-self._interest(t) for t in np.ravel(times).tolist()]).reshape(
            np.shape(times)
        )

    def drops(self, horizon: float) -> list[tuple[float, float]]:
        """The dividends up to a time, each in the unit of its date."""
        due = [(t, cash) for t, cash in self.dividends if not_after(t, horizon)]
        return [(t, cash / float(self.units(t))) for t, cash in due]

    def forwards(self, times: ArrayLike) -> Array:
        """The forward at each time."""
        at = np.asarray(times, dtype=float)
        paid = np.zeros(at.shape)
        for t, drop in self.drops(at.max(initial=0)):
            paid[at * (1 + RESOLUTION) >= t] += drop
        return self.units(at) * (1 - paid)


def discount_factors(rate: Parameter, times: Array) -> Array:
    """The discount factors of a rate at increasing times."""
    return Carry(1.0, rate, 0.0, (), times[-1]).discounts(times)


class Market(NamedTuple):
    """What sets an asset's forwards and discount factors."""

    spot: float
    rate: Parameter
    dividend_yield: Parameter
    dividends: Sequence[tuple[float, float]]

    def carry(self, horizon: float) -> Carry:
        """The forwards and discount factors up to a time, at which the forward must be positive."""
        carry = Carry(*self, horizon)
        if carry.forwards(horizon) <= 0:
            raise ValueError("dividends must add up to less than the spot")
        return carry
