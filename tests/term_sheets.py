"""Users' contracts that a grid finds hard, each with an independent price and its uncertainty.

Under a flat volatility the prices are closed forms, quadrature, or Sobol paths with exact steps.
Under Heston's model they are from Andersen's QE paths with 64 steps a year.
"""

from typing import NamedTuple

import numpy as np

import fdspde as fd
from fdspde import Outcome

FLAT = fd.BlackScholes(spot=100, vol=0.2, rate=0.03, dividend_yield=0.01)
FX = fd.BlackScholes(spot=1.1, vol=0.08, rate=0.03, dividend_yield=0.01)
HESTON = fd.Heston(
    spot=100, rate=0.03, dividend_yield=0.01, v0=0.04, kappa=2, theta=0.05, vol_of_vol=0.5, rho=-0.7
)
QUARTERS, MONTHS, DAYS = ([(k + 1) / n for k in range(n)] for n in (4, 12, 252))


def contract(settle, schedule=(1.0,), **terms):
    """A contract whose ``settle`` is a plain function."""
    members = {"schedule": schedule, "settle": lambda self, *a, **k: settle(*a, **k), **terms}
    return type("Mine", (fd.Contract,), members)()


def remembering(schedule, start, update, last, coupon=lambda s, old, new: 0, ends=None):
    """One variable ``x``. ``last`` sees the spot and the new value, the others the old too."""

    def settle(t, spot, v, x):
        new = update(t, spot, x)
        pay = coupon(spot, x, new) + (last(spot, new) if t == schedule[-1] else 0)
        return Outcome(pay, ends(spot, x, new) if ends else False, x=new)

    return contract(settle, schedule, state={"x": start})


def exercisable(dates, amount, pay=lambda t, spot: 0 * spot, schedule=(1.0,)):
    return contract(
        lambda t, spot, v: Outcome(pay(t, spot)),
        schedule,
        exercise_dates=dates,
        exercise=lambda self, t, spot, v: amount(spot),
    )


def nothing(spot, x):
    return 0


def tarf(gained, strike, target, coupon, ends=np.greater_equal):
    def update(t, spot, x):
        return x + np.maximum(spot - strike, 0)

    return remembering(MONTHS, gained, update, nothing, coupon, lambda s, _, x: ends(x, target))


def cliquet(t, spot, v, last, total):
    total = total + np.clip(spot / last - 1, -0.05, 0.05)
    return Outcome(100 * total.clip(0, 0.12) if t == 1 else 0, last=spot, total=total)


def mean_variance_call(t, spot, v, x):
    return Outcome((t == 1) * np.maximum(25 * (x + v[0]) - 5, 0), x=x + v[0])


class Case(NamedTuple):
    model: fd.AssetModel
    contract: fd.Contract
    price: float
    uncertainty: float

    @property
    def tolerance(self):
        return max(3 * self.uncertainty, 0.03 if 50 < self.price < 200 else 0.002 * abs(self.price))


LOCAL_CLIQUET = remembering(
    MONTHS, 100, lambda t, s, x: s, nothing, lambda s, x, _: np.clip(100 * s / x - 100, -1, 2)
)
CASES = {
    "daily accrual as a fraction": Case(
        FLAT,
        remembering(
            DAYS, 0, lambda t, s, x: x + (abs(s - 100) < 10) / 252, lambda s, x: 10.0 * (x > 0.501)
        ),
        5.859974,
        0.0089,
    ),
    "ratchet": Case(
        FLAT,
        remembering(
            MONTHS, 1, lambda t, s, x: x * (0.85 + 0.25 * (s > 100)), nothing, lambda s, _, x: x
        ),
        11.96837,
        0.00056,
    ),
    "narrow band": Case(
        FLAT, contract(lambda t, s, v: Outcome(1e3 * (abs(s - 120.05) < 0.05))), 1.062204, 1e-6
    ),
    "collared reset": Case(
        FLAT,
        remembering(
            [0.25, 0.5, 1],
            100,
            lambda t, s, x: x if t == 1 else s.clip(0.98 * x, 1.02 * x),
            lambda s, x: np.maximum(s - x, 0),
        ),
        8.112409,
        0.00033,
    ),
    "local cliquet": Case(FLAT, LOCAL_CLIQUET, 4.706587, 1e-6),
    "local cliquet under Heston": Case(HESTON, LOCAL_CLIQUET, 6.262238, 0.0076),
    "global cliquet": Case(
        FLAT, contract(cliquet, QUARTERS, state={"last": 100, "total": 0}), 3.091588, 0.00075
    ),
    "knock-in by the lowest fixing": Case(
        FLAT,
        remembering(
            MONTHS, 100, lambda t, s, x: np.fmin(s, x), lambda s, x: (x < 80) * (100 - s).clip(0)
        ),
        4.391289,
        0.0037,
    ),
    "an old record stands": Case(
        FLAT,
        remembering(QUARTERS, 110, lambda t, s, x: np.fmax(s, x), lambda s, x: 10.0 * (x <= 110)),
        5.299341,
        0.0015,
    ),
    # It pays if a driftless walk stays below its start for twelve steps: C(24, 12) / 4^12.
    "a bonus for no gain": Case(
        FLAT,
        remembering(MONTHS, 0, lambda t, s, x: x + (s - 100).clip(0), lambda s, x: 50.0 * (x <= 0)),
        50 * np.exp(-0.03) * 2704156 / 4**12,
        0.0,
    ),
    "digital on an earlier fixing": Case(
        FLAT,
        remembering(
            [0.5, 1],
            0,
            lambda t, s, x: x if t == 1 else s,
            lambda s, x: (x > 105) * (s - 100).clip(0),
        ),
        6.595181,
        0.0012,
    ),
    "TARF that pays its target exactly": Case(
        FX,
        tarf(
            0, 1.08, 0.15, lambda s, old, x: 1e6 * (x.clip(0, 0.15) - old - 2 * (1.08 - s).clip(0))
        ),
        -136638.9,
        43,
    ),
    "TARF that pays no last gain": Case(
        FX,
        tarf(
            0.12,
            1.09,
            0.15,
            lambda s, old, x: 1e6 * (x <= 0.15) * (x - old - 2 * (1.06 - s).clip(0)),
            np.greater,
        ),
        -114513.5,
        130,
    ),
    "TARF near its target": Case(
        fd.BlackScholes(spot=1.1, vol=0.08),
        tarf(0.095, 1.08, 0.1, lambda s, old, x: 100 * (x - old - 2 * (1.08 - s).clip(0))),
        -11.685,
        0.035,
    ),
    "window that opens on a date up to rounding": Case(
        FLAT,
        contract(
            lambda t, s, v: Outcome(5),
            [0.3, 0.6],
            touches=[fd.Touch(Outcome(end=True), lower=95, window=(3 * 0.1, 0.6))],
        ),
        5.319481,
        0.0023,
    ),
    "Bermudan digital": Case(
        FLAT, exercisable(QUARTERS, lambda s: 10.0 * (s > 110)), 4.469233, 6e-4
    ),
    "conversion above a trigger": Case(
        FLAT,
        exercisable(QUARTERS[:-1], lambda s: s * (s > 120), lambda t, s: 100 + 0 * s),
        102.1358,
        0.00063,
    ),
    "digital on the variance": Case(
        HESTON, contract(lambda t, s, v: Outcome(10.0 * (v[0] > 0.0625))), 2.654487, 0.0064
    ),
    "call on the mean variance": Case(
        HESTON, contract(mean_variance_call, QUARTERS, state={"x": 0}), 1.210058, 0.00074
    ),
}
