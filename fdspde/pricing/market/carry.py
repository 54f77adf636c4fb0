"""What takes a spot to its forwards: the interest rate, a yield and cash dividends."""

import math
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...common import validation as check
from ...common.arrays import Array
from ...common.parameters import Parameter, value_at
from ...grids.times import RESOLUTION, not_after
from .curves import Curve

_GAUSS = [
    (0.5 + node / 2, mass / 2)
    for node, mass in zip(*np.polynomial.legendre.leggauss(3), strict=True)
]


class Accrual:
    """The integral of a rate from a start to any time up to a horizon."""

    def __init__(self, name: str, rate: Parameter, start: float, knots: Sequence[float]) -> None:
        self._name, self._rate, self._start = name, rate, start
        # A curve is constant between the knots.
        self._rule = [(0.5, 1.0)] if isinstance(rate, Curve) else _GAUSS
        if callable(rate):
            self._knots = np.union1d(np.linspace(0, knots[-1], 129), knots).tolist()
            pieces = map(self._over, self._knots, self._knots[1:])
            self._totals = np.cumsum([0.0, *pieces]).tolist()
            self._offset = 0.0
            self._offset = self(start)

    def _over(self, start: float, end: float) -> float:
        length = end - start
        return length * sum(
            m * value_at(self._name, self._rate, start + s * length) for s, m in self._rule
        )

    def __call__(self, t: float) -> float:
        if not callable(self._rate):
            return self._rate * (t - self._start)
        i = bisect_right(self._knots, t) - 1
        return float(self._totals[i] + self._over(self._knots[i], t)) - self._offset


def cash_dividends(name: str, value: Any) -> tuple[tuple[float, float], ...]:
    """Pairs of a time and an amount, in order, from such pairs or from a mapping."""
    pairs = list(value.items()) if isinstance(value, Mapping) or hasattr(value, "items") else value
    table = check.array(name, pairs, minimum=0)
    if table.size and (table.ndim != 2 or table.shape[1] != 2 or not table[:, 0].all()):
        raise ValueError(f"{name} must be (time, amount) pairs, each after 0: {check.show(value)}")
    check.years(check.array)(f"a time in {name}", table.ravel()[::2])
    return tuple(sorted((time, amount) for time, amount in table.tolist()))


class Carry:
    """The forwards of one asset up to a horizon, and on from there.

    Its unit at a time is the spot grown at the rate less the yield. In that unit the asset starts
    at 1 and has no drift, except for its drops on the dates of the dividends.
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

    def units(self, times: Any) -> Array:
        """The unit at each time."""
        logs = [self._interest(t) - self._payout(t) for t in np.ravel(times).tolist()]
        return self.spot * np.exp(logs).reshape(np.shape(times))

    def discounts(self, times: Any) -> Array:
        """The discount factor at each time."""
        factors = [math.exp(-self._interest(t)) for t in np.ravel(times).tolist()]
        return np.reshape(factors, np.shape(times))

    def drops(self, horizon: float) -> list[tuple[float, float]]:
        """The dividends up to a time, each in the unit of its date."""
        due = [(t, cash) for t, cash in self.dividends if not_after(t, horizon)]
        return [(t, cash / float(self.units(t))) for t, cash in due]

    def forwards(self, times: Any) -> Array:
        """The forward at each time."""
        paid = sum(
            drop * (np.asarray(times) * (1 + RESOLUTION) >= t)
            for t, drop in self.drops(np.max(times))
        )
        return self.units(times) * (1 - paid)
