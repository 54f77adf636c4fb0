"""Plain records of a Heston model and of a contract, which are all that the references read.

A case is written as Python text over fdspde's names. :func:`read` gives those names these records
instead, so that a reference shares no code with the package, not even its constructors.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import leverages
import numpy as np


class Heston(NamedTuple):
    spot: float
    v0: float
    kappa: float
    theta: float
    vol_of_vol: float
    rho: float
    rate: float = 0.0
    dividend_yield: float = 0.0
    leverage: Callable | None = None

    def deviation(self, maturity):
        """The root of the expected variance up to a date, before leverage."""
        memory = -math.expm1(-self.kappa * maturity) / self.kappa
        return math.sqrt(self.theta * maturity + (self.v0 - self.theta) * memory)

    def forward(self, maturity):
        return self.spot * math.exp((self.rate - self.dividend_yield) * maturity)


class Vanilla(NamedTuple):
    """A call if ``sign`` is 1, and a put if it is -1."""

    strike: float
    sign: int
    digital: bool = False


class Contract(NamedTuple):
    """``payoff`` is a :class:`Vanilla`, or a smooth function of the spot."""

    payoff: Vanilla | Callable
    maturity: float
    lower: float | None = None
    upper: float | None = None
    knock: str = "out"
    rebate: float = 0.0
    exercise_dates: Sequence[float] = ()
    american: bool = False

    @property
    def european(self):
        return not (self.lower or self.upper or self.exercise_dates or self.american)


def added_up(v0, theta, kappa, vol_of_vol, rho, **market):
    """Variances that differ only in ``v0`` and ``theta`` add up to one Heston variance."""
    (kappa,), (vol_of_vol,), (rho,) = set(kappa), set(vol_of_vol), set(rho)
    return Heston(
        v0=sum(v0), theta=sum(theta), kappa=kappa, vol_of_vol=vol_of_vol, rho=rho, **market
    )


def interpolated(times, spots, values):
    """The leverage that is linear between the entries of a table, and constant beyond them."""
    rows, shares = np.array(values), np.eye(len(times))

    def leverage(t, s):
        weights = [np.interp(t, times, share) for share in shares]
        return np.interp(s, spots, weights @ rows)

    return leverage


NAMES = {
    "np": np,
    "leverages": leverages,
    "LeverageTable": interpolated,
    "Heston": Heston,
    "MultiFactorHeston": added_up,
    "Call": partial(Vanilla, sign=1),
    "Put": partial(Vanilla, sign=-1),
    "DigitalCall": partial(Vanilla, sign=1, digital=True),
    "DigitalPut": partial(Vanilla, sign=-1, digital=True),
    "European": Contract,
    "Barrier": Contract,
    "Bermudan": lambda payoff, dates: Contract(payoff, dates[-1], exercise_dates=dates[:-1]),
    "American": partial(Contract, american=True),
}


def read(text):
    """The record for text such as ``European(Put(100), 1)``."""
    return eval(text, dict(NAMES))
