"""Models that read the time, solved in batches of steps and one step at a time."""

import math

import attrs
import numpy as np
import pytest
from markets import ssvi_surface

import fdspde as fd

MARKET = {"spot": 100, "v0": 0.04, "kappa": 2, "theta": 0.04, "vol_of_vol": 0.5, "rho": -0.7}
CURVES = {"rate": fd.Curve([0.2, 1], [0.01, 0.06]), "dividend_yield": lambda t: 0.03 * t}
TABLE = fd.LeverageTable([0, 0.3, 1], [60, 140], [[1.3, 0.8], [1, 1.1], [0.7, 1.2]])
GRID = fd.UniformGrid(50, 160, 12)


@attrs.frozen
class Alone(fd.ItoTaylor):
    """Asking for the time as a float keeps the solver from batching the steps."""

    def propagator(self, step):
        float(step.t)
        return fd.ItoTaylor.propagator(self, step)


def own(volatility=None, **methods):
    if volatility:
        methods["volatility"] = lambda self, t, spot, v: volatility(spot, v)
    return type("Mine", (fd.Heston,), methods)(**MARKET, **CURVES, leverage=TABLE)


def guarded(spot, v):
    try:
        return np.sqrt(v) * np.minimum(100 / spot, 1.2)
    except BaseException:
        return np.sqrt(v)


def in_place(self, t, v):
    v += 0.01
    return v[0] * math.exp(-t)


MODELS = [
    fd.Heston(**MARKET, **CURVES, leverage=TABLE),
    fd.Heston(**MARKET, rate=0.05, leverage=lambda t, s: 1 + t),
    fd.Heston(**MARKET, rate=0.05, leverage=lambda t, s: (s / 100) ** -0.4),
    fd.HestonHullWhite(**MARKET, **CURVES, rate_reversion=0.1, rate_vol=0.02, leverage=TABLE),
    fd.Sabr(spot=100, v0=2, beta=0.5, vol_of_vol=0.5, rho=-0.4, **CURVES),
    fd.MultiFactorHeston(
        **{k: [x, x] for k, x in MARKET.items()} | {"spot": 100}, **CURVES, leverage=TABLE
    ),
    own(lambda spot, v: np.sqrt(v) * (1 + 20 / spot)),
    own(lambda spot, v: np.sqrt(v) * np.log(spot[0]) / 5),
    own(guarded),
    own(short_rate=in_place),
    own(mu=lambda self, t, x, v: x * float(np.mean(self.discount(t, x, v)))),
    own(sigma=lambda self, t, x, v: self.levered(t, x + 10) * np.sqrt(v)),
    own(sigma=lambda self, t, x, v: self.levered(t, np.asarray(x)[0]) * np.sqrt(v)),
    own(sigma=lambda self, t, x, v: self.levered(t, x * (1 + v)) / 5),
    fd.LocalVol(ssvi_surface(), rate=0.04),
]


@pytest.mark.parametrize("model", MODELS)
def test_a_batch_gives_the_solution_that_each_step_gives_alone(model):
    paths = model.driver.sample(np.linspace(0, 1, 8) ** 1.5, 5, seed=0)
    fast, slow = (
        fd.BackwardSolver(model, GRID, stepper).solve(np.sqrt, paths)
        for stepper in (fd.ItoTaylor(), Alone())
    )
    np.testing.assert_allclose(fast, slow, rtol=1e-10)


@pytest.mark.parametrize("model", MODELS)
def test_a_batch_gives_the_price_that_each_step_gives_alone(model):
    def price(stepper):
        method = fd.MixedPDE(paths=64, steps=7, nodes=31, stepper=stepper)
        return fd.price(model, fd.European(fd.Put(100), 1), method, seed=0, workers=1).price

    assert price(fd.ItoTaylor()) == pytest.approx(price(Alone()), rel=1e-10)
