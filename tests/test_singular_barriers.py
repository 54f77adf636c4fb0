"""Barriers that the spot meets as its variance reaches zero, where time converges slowly."""

import attrs
import numpy as np
import pytest

import fdspde as fd
from fdspde.pricing.methods.problem import Problem

MARKET = {"spot": 100, "rate": 0.02, "dividend_yield": 0.01}
WILD = fd.Heston(**MARKET, v0=0.09, kappa=1, theta=0.06, vol_of_vol=0.8, rho=-0.8)


@pytest.mark.parametrize(
    ("changes", "levels", "singular"),
    [
        ({}, {"upper": 115}, True),
        ({}, {"lower": 85, "upper": 115}, True),
        ({}, {"lower": 85}, False),
        ({"rho": 0.8}, {"lower": 85}, True),
        ({"rho": fd.Curve([0.5, 1], [0.8, -0.8])}, {"lower": 85}, True),
        ({"rho": 0}, {"lower": 85, "upper": 115}, False),
        ({"vol_of_vol": 0.25}, {"upper": 115}, False),
        ({}, {"upper": 115, "dates": [0.5, 1]}, False),
    ],
)
def test_only_a_barrier_towards_which_the_variance_vanishes_is_singular(changes, levels, singular):
    no_touch = fd.Barrier(fd.Cash(1), 1, **levels)
    problem = Problem.of(attrs.evolve(WILD, **changes), no_touch, euler=False, seed=0)
    method = fd.MixedPDE()
    assert method.singular(method.job(method.survey(problem))) == singular


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the error .* is above the tolerance")
def test_the_bound_covers_a_double_no_touch_under_a_calibrated_leverage():
    """The tolerance puts the noise below the bias. The bound must hold even if it is not met."""
    expiries = np.array([0.1, 0.25, 0.5, 1])
    strikes = 100 * np.exp(np.outer(0.27 * np.sqrt(expiries), np.linspace(-2, 1.2, 9)))
    vols = [
        fd.price(WILD, fd.European(fd.Put(row), t), fd.FullPDE()).implied_vol
        for t, row in zip(expiries, strikes, strict=True)
    ]
    surface = fd.VolSurface(**MARKET, maturities=expiries, strikes=strikes, vols=vols)
    fit = fd.calibrate(attrs.evolve(WILD, vol_of_vol=0.72), surface, seed=0, workers=1)
    no_touch = fd.Barrier(fd.Cash(1), 1, lower=85, upper=115)
    exact = fd.price(fit.model, no_touch, fd.FullPDE(), tolerance=3e-5, workers=1)
    result = fd.price(fit.model, no_touch, tolerance=1e-4, max_work=2e9, seed=0, workers=1)
    assert abs(result.price - exact.price) <= result.error + exact.error
