import attrs
import numpy as np
import pytest
from cases import build
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import black_call, black_put, cev_call, heston_call, heston_put

import fdspde as fd

MILD, PUT = build("heston-mild")


def agrees(result, expected):
    np.testing.assert_array_less(np.abs(result.price - expected), 1.5 * result.error + 1e-12)


@pytest.mark.parametrize("kind", [fd.Heston, fd.Garch, fd.InverseGamma, fd.SteinStein, fd.Verhulst])
def test_no_vol_of_vol_is_black_scholes(kind):
    level = 0.04 if kind in (fd.Heston, fd.Garch) else 0.2
    model = kind(spot=100, rate=0.03, v0=level, kappa=2, theta=level, vol_of_vol=0, rho=-0.6)
    result = fd.price(model, fd.European(fd.Put(105), 1), tolerance=0.001, seed=0)
    assert result.price == pytest.approx(
        np.exp(-0.03) * black_put(100 * np.exp(0.03), 105, 0.2), abs=0.0015
    )


@pytest.mark.parametrize(
    ("changes", "strike", "maturity", "tolerance"),
    [
        ({"kappa": 0}, 100, 1, 0.004),
        ({"v0": 0}, 100, 1, 0.004),
        ({"rho": -1}, 95, 1, 0.004),
        ({"rho": 1}, 110, 1, 0.004),
        ({"rate": -0.03, "dividend_yield": 0.04}, 90, 2, 0.004),
        ({}, 100, 1e-6, 1e-5),
        ({}, 150, 30, 0.02),
        ({"kappa": 40}, 100, 1, 0.004),
        ({"spot": 0.01}, 0.011, 1, 4e-7),
        ({"spot": 1e6}, 9e5, 1, 40),
        ({}, 30, 1, 1e-4),
        ({}, 400, 1, 1e-4),
        ({"v0": 1, "theta": 1, "rho": 0.3}, 100, 5, 0.02),
    ],
)
def test_an_edge_gives_the_right_limit(changes, strike, maturity, tolerance):
    model = attrs.evolve(MILD, **changes)
    result = fd.price(model, fd.European(fd.Call(strike), maturity), tolerance=tolerance, seed=0)
    assert result.price == pytest.approx(heston_call(model, strike, maturity), abs=1.5 * tolerance)


def test_no_volatility_at_all_gives_the_discounted_intrinsic_value():
    result = fd.price(attrs.evolve(MILD, v0=0, theta=0), fd.European(fd.Call([90, 110]), 1), seed=0)
    np.testing.assert_allclose(result.price, [100 - 90 * np.exp(-0.02), 0], atol=1e-8)


@pytest.mark.parametrize(
    "method", [None, fd.FullMonteCarlo(paths=100, steps=4), fd.MixingSolution()]
)
def test_a_maturity_of_zero_pays_the_payoff(method):
    result = fd.price(MILD, fd.European(fd.Put(110), 0), method)
    assert (result.price, result.stderr, result.at(spot=50).price) == (10, 0, 60)
    assert result.delta == pytest.approx(-1)
    with pytest.warns(fd.AccuracyWarning, match="maturity is 0"):
        assert np.isnan(result.implied_vol)


@settings(max_examples=6)
@given(
    st.floats(60, 160),
    st.floats(0.05, 3),
    st.floats(-0.9, 0.9),
    st.sampled_from(["slv", "sabr", "verhulst"]),
)
def test_put_call_parity(strike, maturity, rho, name):
    model = build(name, rho=rho * (name == "slv") - 0.05, rate=0.03, dividend_yield=0.01)[0]
    strike *= model.spot / 100
    call, put = (
        fd.price(model, fd.European(kind(strike), maturity), tolerance=5e-4 * model.spot, seed=seed)
        for seed, kind in enumerate((fd.Call, fd.Put))
    )
    forward = model.spot * np.exp(-0.01 * maturity) - strike * np.exp(-0.03 * maturity)
    assert call.price - put.price == pytest.approx(forward, abs=call.error + put.error)


@pytest.mark.parametrize(
    "payoff", [fd.DigitalCall(103.7), lambda s: s > 103.7, lambda s: 1 if s > 103.7 else 0]
)
def test_digitals_converge(payoff):
    expected = (heston_call(MILD, 103.69, 1) - heston_call(MILD, 103.71, 1)) / 0.02
    assert fd.price(MILD, fd.European(payoff, 1), tolerance=1e-4, seed=0).price == pytest.approx(
        expected, abs=1.5e-4
    )


def test_a_function_with_several_kinks_is_its_sum_of_calls():
    result = fd.price(MILD, fd.European(lambda s: np.maximum(10 - abs(s - 97), 0), 1), seed=0)
    agrees(result, heston_call(MILD, np.array([87, 97, 107]), 1) @ [1, -2, 1])


@pytest.mark.parametrize(
    ("rho", "leverage"), [(0, None), (-1, None), (0, lambda t, s: 1), (-0.7, lambda t, s: 1)]
)
def test_gamma_does_not_oscillate(rho, leverage):
    model = attrs.evolve(MILD, vol_of_vol=0, rho=rho, rate=0, leverage=leverage)
    result = fd.price(model, PUT, fd.MixedPDE(paths=2**14, steps=8, nodes=121), seed=0)
    spots = np.linspace(90, 110, 41)
    exact = np.exp(-0.5 * (np.log(spots / 100) / 0.2 + 0.1) ** 2) / (
        spots * 0.2 * (2 * np.pi) ** 0.5
    )
    np.testing.assert_allclose([result.at(spot).gamma for spot in spots], exact, rtol=0.02)


def test_at_serves_nearby_spots_and_refuses_far_ones():
    result = fd.price(MILD, PUT, tolerance=0.004, seed=0)
    for spot in (65, 95, 150):
        agrees(result.at(spot=spot), heston_put(MILD, 100, 1, spot))
    np.testing.assert_allclose(
        result.curve.price[::20],
        [heston_put(MILD, 100, 1, s) for s in result.curve.spot[::20]],
        atol=0.01,
    )
    for spot in (1, 1000):
        with pytest.raises(ValueError, match=r"spot=.* outside the range"):
            result.at(spot=spot)


@pytest.mark.slow
def test_curves_and_time_dependent_parameters():
    rates = fd.Curve.from_zero_rates([0.3, 1], [0.05, 0.02])
    model = fd.Heston(
        spot=100,
        rate=rates,
        dividend_yield=lambda t: 0.03 * t * t,
        v0=0.04,
        kappa=3,
        vol_of_vol=0,
        theta=lambda t: 0.04 if t < 0.37 else 0.16,
        rho=lambda t: -t,
    )
    variance = 0.04 + 0.12 * (0.63 - (1 - np.exp(-3 * 0.63)) / 3)
    expected = np.exp(-0.02) * black_call(100 * np.exp(0.01), 100, variance**0.5)
    for method in (fd.MixedPDE(), fd.MixingSolution()):
        result = fd.price(model, fd.European(fd.Call(100), 1), method, tolerance=0.003, seed=0)
        assert result.price == pytest.approx(expected, abs=0.0045)
        assert result.implied_vol == pytest.approx(variance**0.5, abs=1.5e-4)


def test_a_leverage_table_is_its_function():
    spots = np.geomspace(5, 1000, 300)
    table = fd.LeverageTable([0, 1], spots, [(spots / 100) ** -0.4] * 2)
    result = fd.price(*build("slv", leverage=table), tolerance=0.004, seed=0)
    assert result.price == pytest.approx(7.66090249, abs=0.006)


@pytest.mark.parametrize("power", [-0.5, -1, -2])
def test_a_leverage_that_is_singular_at_zero_gives_the_cev_price(power):
    model = attrs.evolve(MILD, vol_of_vol=0, rate=0, leverage=lambda t, s: (s / 100) ** power)
    agrees(
        fd.price(model, fd.European(fd.Call(90), 3), tolerance=0.02, seed=0),
        cev_call(100, 90, 3, 0.2, 1 + power),
    )


@pytest.mark.parametrize("tabled", [True, False])
def test_a_short_spike_in_the_leverage_is_not_stepped_over(tabled):
    times, levels = [0, 0.3, 0.31, 0.32], [1, 1, 5, 1]
    table = fd.LeverageTable(times, [100], np.transpose([levels]))
    model = attrs.evolve(
        MILD,
        vol_of_vol=0,
        rate=0,
        leverage=table if tabled else lambda t, s: np.interp(t, times, levels),
    )
    agrees(fd.price(model, PUT, seed=0), black_put(100, 100, 0.2 * (0.98 + 0.02 * 31 / 3) ** 0.5))


def test_a_model_may_change_its_spot_argument_in_place():
    class InPlace(fd.Heston):
        def volatility(self, t, spot, v):
            spot /= 100
            spot[spot > 1e9] = 1e9
            return np.sqrt(v) * spot**-0.4

    model = InPlace(**attrs.asdict(MILD) | {"rate": 0})
    for method, tolerance in ((None, 0.004), (fd.FullMonteCarlo(), 0.05)):
        agrees(fd.price(model, PUT, method, tolerance=tolerance, seed=0), 7.66090249)


def test_an_unstable_scheme_is_an_error_and_not_a_price():
    class Explicit(fd.TimeStepper):
        def propagator(self, step):
            return 1 + step.generator

    with pytest.raises(FloatingPointError, match="unstable"):
        fd.price(MILD, PUT, fd.MixedPDE(paths=64, steps=16, nodes=200, stepper=Explicit()))


def test_hull_white_fits_the_curve():
    model = build("heston-hull-white", rate=fd.Curve([1, 3], [0.01, 0.04]), rate_vol=0.02)[0]
    agrees(
        fd.price(model, fd.European(lambda s: 100, 5), tolerance=0.003, seed=0), 100 * np.exp(-0.17)
    )


@given(
    st.floats(20, 500), st.floats(0.05, 2), st.floats(0.1, 10), st.sampled_from([fd.Call, fd.Put])
)
def test_implied_volatility_inverts_the_formula(strike, volatility, maturity, kind):
    market = {"spot": 100, "maturity": maturity, "rate": 0.03, "dividend_yield": 0.01}
    value = fd.black_scholes(kind(strike), volatility=volatility, **market)
    oracle = black_call if kind is fd.Call else black_put
    forward = 100 * np.exp(0.02 * maturity)
    assert value == pytest.approx(
        np.exp(-0.03 * maturity) * oracle(forward, strike, volatility * maturity**0.5), abs=1e-10
    )
    implied = fd.implied_volatility(value, kind(strike), **market)
    assert fd.black_scholes(kind(strike), volatility=implied, **market) == pytest.approx(
        value, abs=1e-10
    )


def test_implied_volatility_says_why_there_is_none():
    market = {"spot": 100, "maturity": 1}
    assert fd.implied_volatility(50 - 1e-13, fd.Call(50), **market) == 0
    for value, reason in ((49, "below the intrinsic"), (100, "above its no-arbitrage")):
        with pytest.warns(fd.AccuracyWarning, match=reason):
            assert np.isnan(fd.implied_volatility(value, fd.Call(50), **market))
    with pytest.warns(fd.AccuracyWarning, match="not determined"):
        assert fd.price(MILD, fd.European(fd.Put(1000), 0.1), seed=0).implied_vol >= 0


def test_the_far_wing_claims_no_more_than_it_knows():
    strikes = np.array([50, 100])
    result = fd.price(MILD, fd.European(fd.Put(strikes), 0.25), tolerance=0.01, seed=0)
    agrees(result, heston_put(MILD, strikes, 0.25))
    assert np.isnan(result.to_dict()["implied_vol"]).tolist() == [True, False]


def test_an_unmet_tolerance_warns_and_stays_honest():
    with pytest.warns(fd.AccuracyWarning, match="max_work"):
        result = fd.price(MILD, PUT, tolerance=1e-6, seed=0, max_work=5e7)
    assert result.error > 1e-6
    agrees(result, heston_put(MILD, 100, 1))


def test_the_papers_scheme_warns_where_it_fails():
    with pytest.warns(fd.AccuracyWarning, match="edge of its domain"):
        fd.price(
            *build("heston-benchop-feller"),
            fd.MixedPDE(paths=64, steps=8, stepper=fd.CrankNicolson()),
        )
