"""Late payments, calls by the issuer and quantos, against closed forms and a binomial tree."""

import attrs
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fdspde as fd

FLAT = fd.BlackScholes(spot=100, vol=0.25, rate=0.04)
HESTON = fd.Heston(spot=100, rate=0.04, v0=0.05, theta=0.05, kappa=2, vol_of_vol=0.4, rho=-0.7)
DATES = [0.5, 1, 1.5, 2]
NOTE = fd.Autocallable(DATES, trigger=900, coupon=4, coupon_barrier=80, knock_in=65, strike=100)


@pytest.mark.parametrize("method", [fd.FullPDE(), fd.MixedPDE(), fd.FullMonteCarlo()])
@pytest.mark.parametrize(
    "contract",
    [NOTE, fd.Barrier(fd.Call(100), 1, lower=85, rebate=3), fd.European(fd.Put([90, 100]), [0, 1])],
    ids=["note", "rebate", "strip"],
)
def test_at_a_flat_rate_a_delay_is_one_more_discount_factor(method, contract):
    prompt, late = (
        fd.price(attrs.evolve(FLAT, spot=98), one, method, tolerance=0.05, seed=0)
        for one in (contract, fd.Delayed(contract, 0.25))
    )
    gap = np.abs(late.price - np.exp(-0.01) * prompt.price)
    assert np.all(gap <= late.error + prompt.error + 1e-12)
    assert np.max(prompt.price - late.price) > 0.05


def test_each_payment_is_discounted_on_the_curve_from_its_own_day():
    rate = fd.Curve([1, 1.05, 3], [0.01, 0.2, 0.05])
    bond = fd.Autocallable([0.5, 1], trigger=1e4, coupon=4, coupon_barrier=1e-3)
    late = fd.Delayed(bond, fd.Curve([0.5, 1], [0.02, 0.1]))
    result = fd.price(attrs.evolve(FLAT, rate=rate), late, fd.FullPDE())
    exact = 4 * np.exp(-0.01 * 0.52) + 104 * np.exp(-0.01 - 0.2 * 0.05 - 0.05 * 0.05)
    assert result.price == pytest.approx(exact, abs=1e-6)
    assert result.theta == pytest.approx(0.01 * exact, rel=1e-3)


def on_a_tree(vol, rate, coupon, amount, steps=4000):
    """The callable note with a smooth coupon, by backward induction on a binomial tree."""
    dt = DATES[-1] / steps
    up = np.exp(vol * np.sqrt(dt))
    chance = (np.exp(rate * dt) - 1 / up) / (up - 1 / up)
    value = np.minimum(100 * up ** np.arange(-steps, steps + 1, 2), 100)
    for i in range(steps, 0, -1):
        if i % (steps // len(DATES)) == 0:
            spots = 100 * up ** np.arange(-i, i + 1, 2)
            value = coupon * np.minimum(spots / 100, 1) + np.minimum(
                value, amount if i < steps else 100
            )
        value = np.exp(-rate * dt) * (chance * value[1:] + (1 - chance) * value[:-1])
    return value.item()


@attrs.frozen
class ReverseConvertible(fd.Contract):
    coupon: float
    schedule = DATES

    def settle(self, t, spot, v):
        return fd.Outcome(pay=np.minimum(spot / 100, 1) * (self.coupon + 100 * (t == DATES[-1])))


@settings(max_examples=6)
@given(st.floats(0.15, 0.4), st.floats(0, 0.05), st.floats(4, 9), st.floats(95, 102))
def test_an_issuers_call_is_that_of_a_tree(vol, rate, coupon, amount):
    contract = fd.IssuerCall(ReverseConvertible(coupon), DATES, amount)
    model = fd.BlackScholes(spot=100, vol=vol, rate=rate)
    result = fd.price(model, contract, fd.FullPDE(), tolerance=0.003, seed=0)
    assert result.price == pytest.approx(on_a_tree(vol, rate, coupon, amount), abs=0.006)
    assert result.audit.agrees
    assert result.audit.price == pytest.approx(result.price, abs=2 * result.audit.error)


def test_both_grid_methods_agree_on_a_callable_note_and_its_risk():
    contract = fd.IssuerCall(NOTE, DATES, 100)
    full, mixed = (
        fd.price(HESTON, contract, method, tolerance=0.03, seed=0)
        for method in (fd.FullPDE(), fd.MixedPDE())
    )
    assert abs(full.price - mixed.price) <= full.error + mixed.error
    assert abs(full.delta - mixed.delta) <= full.delta_error + mixed.delta_error
    assert full.price < fd.price(HESTON, NOTE, fd.FullPDE(), tolerance=0.03).price - 1

    def under(**changes):
        return fd.price(attrs.evolve(HESTON, **changes), contract, fd.FullPDE(), tolerance=0.003)

    assert full.delta == pytest.approx((under(spot=102).price - under(spot=98).price) / 4, rel=0.02)
    to_theta = (under(theta=0.055).price - under(theta=0.045).price) / 0.01
    assert full.sensitivity("theta").value == pytest.approx(to_theta, rel=0.02)


def test_an_issuer_calls_today_if_that_is_cheaper():
    result = fd.price(FLAT, fd.IssuerCall(NOTE, [0, 1], [90, 100]), fd.FullPDE())
    assert (result.price, result.delta, result.error) == (90, 0, 0)


@attrs.frozen(kw_only=True)
class Quanto(fd.BlackScholes):
    foreign_rate: float
    fx_vol: float
    fx_correlation: float

    def mu(self, t, x, v):
        adjustment = self.fx_correlation * self.fx_vol * self.sigma(t, x, v)
        return (self.foreign_rate - self.dividend_yield) * x - adjustment


@pytest.mark.parametrize("method", [fd.FullPDE(), fd.MixedPDE(), fd.FullMonteCarlo()])
def test_a_quanto_is_black_and_scholes_with_another_yield(method):
    market = {"spot": 100, "vol": 0.25, "rate": 0.04, "dividend_yield": 0.01}
    quanto = Quanto(**market, foreign_rate=0.02, fx_vol=0.12, fx_correlation=-0.4)
    plain = fd.BlackScholes(**market | {"dividend_yield": 0.01 + 0.02 - 0.4 * 0.12 * 0.25})
    for contract, join in (
        (fd.European(fd.Call(100), 2), lambda asset: asset),
        (fd.European(fd.BestOf(100), 2), lambda asset: fd.MultiAsset([asset, FLAT], 0.5)),
    ):
        result = fd.price(join(quanto), contract, method, tolerance=0.05, seed=0)
        exact = fd.price(join(plain), contract, fd.FullPDE(), tolerance=0.005)
        assert abs(result.price - exact.price) <= 1.5 * result.error + exact.error


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fd.Delayed(NOTE, 5), "delay must be in years"),
        (lambda: fd.Delayed(NOTE, -0.01), "delay"),
        (lambda: fd.Delayed(fd.Delayed(NOTE, 0.01), 0.01), "already"),
        (lambda: fd.IssuerCall(NOTE, DATES, [100, 101]), "amount has 2 entries"),
        (lambda: fd.IssuerCall(fd.American(fd.Put(100), 1), [0.5], 10), "holder"),
        (lambda: fd.price(FLAT, fd.IssuerCall(NOTE, DATES, 100), fd.FullMonteCarlo()), "exercise"),
    ],
)
def test_a_bad_argument_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_delay_is_refused_under_random_rates():
    model = fd.HestonHullWhite(**attrs.asdict(HESTON), rate_reversion=0.1, rate_vol=0.01)
    with pytest.raises(ValueError, match="delay needs rates that are known"):
        fd.price(model, fd.Delayed(NOTE, 0.01))
