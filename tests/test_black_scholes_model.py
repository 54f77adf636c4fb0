"""The model `BlackScholes`, against closed forms."""

import math
import pickle

import attrs
import numpy as np
import pytest
from oracles import black_put, knock_out
from scipy import stats

import fdspde as fd
from fdspde.testing import check_model

MODEL = fd.BlackScholes(spot=100, vol=0.25, rate=0.03, dividend_yield=0.01)
PUT, FORWARD, DISCOUNT = fd.European(fd.Put(95), 1), 100 * math.exp(0.02), math.exp(-0.03)
CURVE = fd.Curve([0.3, 0.7, 2, 3], [0.35, 0.15, 0.25, 0.3])
CURVE_LENGTHS = np.array([0.3, 0.4, 0.3, 0])  # of each bucket, up to the put's maturity
CURVE_VARIANCE = CURVE_LENGTHS @ np.square(CURVE.values)
METHODS = [fd.MixedPDE(), fd.FullPDE(), fd.MixingSolution(), fd.FullMonteCarlo()]
every_method = pytest.mark.parametrize("method", METHODS, ids=lambda m: type(m).__name__)


def price(method, contract=PUT, **changes):
    tolerance = 0.03 if isinstance(method, fd.FullMonteCarlo | fd.MixingSolution) else 0.005
    model = attrs.evolve(MODEL, **changes)
    return fd.price(model, contract, method, tolerance=tolerance, seed=0, workers=1)


def put(variance, forward=FORWARD):
    return DISCOUNT * black_put(forward, 95, np.sqrt(variance))


def slope_in_variance(variance):
    return (put(variance + 1e-6) - put(variance - 1e-6)) / 2e-6


@every_method
@pytest.mark.parametrize(
    ("vol", "variance"),
    [(0.25, 0.0625), (CURVE, CURVE_VARIANCE), (lambda t: 0.1 + 0.3 * t, 0.07), (0, 1e-30)],
)
def test_a_put_has_the_price_of_its_total_variance(method, vol, variance):
    result = price(method, vol=vol)
    assert abs(result.price - put(variance)) <= result.error + 1e-9


@every_method
def test_normal_jumps_give_mertons_series(method):
    counts, growth = np.arange(30), -0.1 + 0.15**2 / 2
    forwards = FORWARD * np.exp(counts * growth - 0.8 * math.expm1(growth))
    exact = stats.poisson.pmf(counts, 0.8) @ put(0.0625 + counts * 0.15**2, forwards)
    result = price(method, jumps=fd.MertonJumps(intensity=0.8, mean=-0.1, deviation=0.15))
    assert abs(result.price - exact) <= result.error


@pytest.mark.parametrize("method", [fd.MixedPDE(), fd.FullPDE(), fd.FullMonteCarlo()])
def test_a_leverage_and_a_cash_dividend(method):
    z, masses = np.polynomial.hermite_e.hermegauss(40)
    halfway = 100 * np.exp(0.01 - 0.0225 + 0.3 * math.sqrt(0.5) * z) - 3
    exact = masses @ put(0.045, halfway * math.exp(0.01)) / masses.sum()
    result = price(method, leverage=lambda t, spot: 1.2, dividends={0.5: 3})
    assert abs(result.price - exact) <= result.error


@pytest.mark.parametrize("method", METHODS[:2])
def test_a_barrier(method):
    result = price(method, fd.Barrier(fd.Put(95), 1, lower=75))
    exact = knock_out(fd.Put(95), 100, 1, 0.25, 0.03, 0.02, lower=75)
    assert abs(result.price - exact) <= result.error


@every_method
def test_vega_is_the_sensitivity_to_vol(method):
    result, exact = price(method), 0.5 * slope_in_variance(0.0625)
    assert result.vega == pytest.approx(exact, rel=0.005)
    assert result.sensitivity("vol").value == pytest.approx(exact, rel=0.005)


@every_method
def test_a_curve_has_a_sensitivity_for_each_bucket(method):
    table = price(method, vol=CURVE).sensitivities().to_dict()
    found = [v for name, v in zip(table["name"], table["value"], strict=True) if name == "vol"]
    exact = 2 * CURVE_LENGTHS * CURVE.values * slope_in_variance(CURVE_VARIANCE)
    np.testing.assert_allclose(found, exact, rtol=0.02)


def test_a_function_is_shifted_in_parallel():
    found = price(fd.FullPDE(), vol=lambda t: 0.1 + 0.3 * t).sensitivity("vol").value
    assert found == pytest.approx(0.5 * slope_in_variance(0.07), rel=0.005)


@pytest.mark.parametrize("vol", [0.25, CURVE])
def test_calibration_gives_the_quotes(vol):
    market, vols = {"spot": 100, "rate": 0.03, "dividend_yield": 0.01}, [0.23, 0.2, 0.18]
    surface = fd.VolSurface(**market, maturities=0.25, strikes=[90, 100, 110], vols=vols)
    fit = fd.calibrate(attrs.evolve(MODEL, vol=vol), surface, seed=0, workers=1)
    result = fd.price(fit.model, fd.European(fd.Put([90, 100, 110]), 0.25), fd.FullPDE())
    np.testing.assert_allclose(result.implied_vol, vols, atol=4e-4)


@pytest.mark.parametrize("vol", [20, fd.Curve([1, 2], [0.2, 20]), lambda t: 20 + t])
def test_a_percentage_gets_a_warning(vol):
    with pytest.warns(UserWarning, match=r"vol=20.* looks like a percentage"):
        fd.BlackScholes(spot=100, vol=vol)


@pytest.mark.parametrize("vol", [-0.2, [0.2, 0.3], fd.Curve([0.5, 1], [0.2, -0.2]), lambda t: -t])
def test_a_bad_vol_is_named(vol):
    with pytest.raises((TypeError, ValueError), match=r"^vol.* must be"):
        price(fd.FullPDE(), vol=vol)


@pytest.mark.parametrize("vol", [0.25, CURVE])
def test_it_passes_the_model_check_and_pickles(vol):
    model = attrs.evolve(MODEL, vol=vol)
    check_model(model)
    assert pickle.loads(pickle.dumps(model)) == model
