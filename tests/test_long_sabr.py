"""SABR with a large vol of vol over decades, where a few paths get an enormous volatility."""

import numpy as np
import pytest
from oracles import black_put, uncorrelated_sabr_call

import fdspde as fd

# Spot, volatility there, beta, vol of vol, strike over spot, and maturity.
UNCORRELATED = [
    (5000, 0.15, 0.0, 0.5, 1.05, 30),
    (0.05, 0.35, 0.5, 0.9, 2.0, 10),
    (100, 0.35, 0.35, 1.17, 1.1, 21),
    (1, 0.21, 0.96, 1.11, 0.8, 27),
    (0.03, 0.25, 0.7, 1.0, 0.6, 5),
]


def sabr(spot, volatility, beta, vol_of_vol, rho=0.0, **others):
    v0 = volatility * spot ** (1 - beta)
    return fd.Sabr(spot=spot, v0=v0, beta=beta, vol_of_vol=vol_of_vol, rho=rho, **others)


def lognormal_put(model, strike, maturity, steps=1000, paths=2**13):
    """For a beta of 1: the mean of Black's price given the path of V, and its standard error."""
    rng, dt, xi = np.random.default_rng(0), maturity / steps, model.vol_of_vol
    v, variance = np.full(paths, model.v0), np.zeros(paths)
    for _ in range(steps):
        later = v * np.exp(xi * dt**0.5 * rng.standard_normal(paths) - xi * xi * dt / 2)
        v, variance = later, variance + dt * (v * v + later * later) / 2
    move = model.rho * (v - model.v0) / xi - model.rho**2 * variance / 2
    forward = model.spot * np.exp(move.clip(-200))
    prices = black_put(forward, strike, np.sqrt((1 - model.rho**2) * variance))
    return prices.mean(), prices.std() / paths**0.5


@pytest.mark.parametrize("case", UNCORRELATED)
@pytest.mark.parametrize(
    ("method", "share"),
    [
        (fd.FullPDE(), 1e-4),
        (fd.MixedPDE(), 1e-3),
        pytest.param(fd.FullMonteCarlo(), 2e-2, marks=pytest.mark.slow),
    ],
)
def test_a_call_has_its_exact_price_without_correlation(method, share, case):
    model, strike, maturity = sabr(*case[:4]), case[0] * case[4], case[5]
    call = fd.European(fd.Call(strike), maturity)
    result = fd.price(model, call, method, tolerance=share * model.spot, seed=0)
    assert abs(result.price - uncorrelated_sabr_call(model, strike, maturity)) <= result.error


@pytest.mark.parametrize(
    "case", [(0.2, 0.7, -0.6, 15), pytest.param((0.3, 1.0, -0.9, 30), marks=pytest.mark.slow)]
)
def test_a_put_has_the_mixing_price_at_a_beta_of_one(case):
    model, put = sabr(100, case[0], 1, *case[1:3]), fd.European(fd.Put(100), case[3])
    full = fd.price(model, put, fd.FullPDE())
    mixed = fd.price(model, put, fd.MixedPDE(), tolerance=0.15, seed=0)
    expected, stderr = lognormal_put(model, 100, put.maturity)
    assert abs(full.price - expected) <= full.error + 3 * stderr
    assert abs(mixed.price - full.price) <= mixed.error + full.error


@pytest.mark.parametrize(
    ("model", "contract"),
    [
        (sabr(100, 0.2, 0.5, 0.8, -0.7), fd.European(fd.Call(100), 10)),
        (sabr(100, 0.2, 0.9, 0.6, -0.9), fd.European(fd.Call(120), 30)),
        (sabr(100, 0.3, 0.95, 1.0, -0.7), fd.European(fd.Call(100), 20)),
        (sabr(100, 0.3, 0.6, 1.2, -0.4), fd.European(fd.Put(50), 10)),
        (sabr(100, 0.2, 0.5, 0.8, -0.7, rate=0.03), fd.Bermudan(fd.Put(100), [4, 7, 10])),
        (sabr(100, 0.2, 1.0, 0.7, -0.6, rate=0.02), fd.Barrier(fd.Call(100), 10, lower=60)),
    ],
)
def test_the_two_pde_methods_agree_with_correlation(model, contract):
    mixed = fd.price(model, contract, fd.MixedPDE(), tolerance=0.15, seed=0)
    full = fd.price(model, contract, fd.FullPDE())
    assert abs(mixed.price - full.price) <= mixed.error + full.error
