"""The built-in European, barrier, Bermudan and American options against independent prices."""

import attrs
import numpy as np
import pytest
from cases import build
from oracles import binomial_put, black_call, heston_call, heston_put, knock_out
from scipy.special import ndtr

import fdspde as fd

MILD = build("heston-mild")[0]
FLAT = attrs.evolve(MILD, vol_of_vol=0, rho=-0.5, rate=0.05, dividend_yield=0.02)
CORRIDORS = [{"lower": 90}, {"upper": 125}, {"lower": 80, "upper": 130}]


def value(model, contract, tolerance=0.01, method=None):
    return fd.price(model, contract, method, tolerance=tolerance, seed=0)


def flat_knock_out(payoff, spot=100, **corridor):
    return knock_out(payoff, spot, 1, 0.2, 0.05, 0.03, **corridor)


@pytest.mark.parametrize("corridor", CORRIDORS)
@pytest.mark.parametrize(("payoff", "knock"), [(fd.Call(100), "out"), (fd.Put(105), "in")])
def test_barriers_match_black_scholes(payoff, corridor, knock):
    out = flat_knock_out(payoff, **corridor)
    expected = out if knock == "out" else flat_knock_out(payoff) - out
    result = value(FLAT, fd.Barrier(payoff, 1, knock=knock, **corridor))
    assert result.price == pytest.approx(expected, abs=0.015)


@pytest.mark.slow
@pytest.mark.parametrize("method", [fd.MixedPDE(), fd.FullMonteCarlo()])
def test_rebates_match_black_scholes(method):
    # The Laplace transform of the hitting time, cut off at maturity.
    drift, level = 0.03 / 0.04 - 0.5, np.log(0.9)
    root = np.sqrt(drift**2 + 2 * 0.05 / 0.04)
    touch = sum(
        np.exp(level * (drift + s * root)) * ndtr(level / 0.2 + s * root * 0.2) for s in (1, -1)
    )
    nothing = fd.Put(0)
    out = value(FLAT, fd.Barrier(nothing, 1, lower=90, rebate=3), 0.004, method)
    assert out.price == pytest.approx(3 * touch, abs=0.006)
    never_in = value(FLAT, fd.Barrier(nothing, 1, lower=90, knock="in", rebate=3), 0.004, method)
    assert never_in.price == pytest.approx(3 * flat_knock_out(np.ones_like, lower=90), abs=0.006)


def test_in_and_out_add_up_to_the_plain_option():
    legs = [
        value(MILD, fd.Barrier(fd.Put([95, 105]), 1, lower=85, knock=k), 0.02)
        for k in ("in", "out")
    ]
    gap = legs[0].price + legs[1].price - heston_put(MILD, np.array([95, 105]), 1)
    np.testing.assert_array_less(np.abs(gap), legs[0].error + legs[1].error)


@pytest.mark.parametrize("spot", [90, 70])
def test_a_spot_past_the_barrier_gives_the_knocked_value(spot):
    model = attrs.evolve(MILD, spot=spot)
    out = value(model, fd.Barrier(fd.Call(80), 1, lower=90, rebate=2))
    assert (out.price, out.delta, out.error) == pytest.approx((2, 0, 0), abs=1e-12)
    knocked_in = value(model, fd.Barrier(fd.Call(80), 1, lower=90, knock="in", rebate=2))
    assert knocked_in.price == pytest.approx(heston_call(model, 80, 1), abs=0.015)


def test_greeks_stay_right_next_to_the_barrier():
    result = value(FLAT, fd.Barrier(fd.Call(100), 1, lower=90), 0.003)
    for spot in (90.2, 91, 93):
        down, middle, up = (
            flat_knock_out(fd.Call(100), spot + h, lower=90) for h in (-0.1, 0, 0.1)
        )
        near = result.at(spot)
        assert near.delta == pytest.approx((up - down) / 0.2, abs=0.002 + 3 * near.delta_stderr)
        assert near.gamma == pytest.approx(
            (up - 2 * middle + down) / 0.01, abs=0.001 + 3 * near.gamma_stderr
        )
        assert near.gamma_stderr < 0.01


@pytest.mark.parametrize("knock", ["out", "in"])
def test_a_barrier_on_dates_agrees_with_monte_carlo(knock):
    contract = fd.Barrier(
        fd.Call(95), 1, lower=92, upper=140, knock=knock, rebate=1, dates=[0.1, 0.33, 0.7, 1]
    )
    model = attrs.evolve(MILD, dividends={0.33: 2})
    ours, theirs = value(model, contract, 0.02), value(model, contract, 0.03, fd.FullMonteCarlo())
    assert ours.price == pytest.approx(theirs.price, abs=ours.error + theirs.error)


def test_more_rights_are_worth_more():
    model, put = build("bermudan-put")[0], fd.Put(100)
    contracts = fd.European(put, 1), fd.Bermudan(put, [0.5, 1]), fd.American(put, 1)
    european, bermudan, american = (value(model, contract, 0.02) for contract in contracts)
    assert european.price + 0.1 < bermudan.price < american.price - 0.1
    boundary = american.exercise_boundary
    later = boundary.spot[len(boundary.times) // 4 :]
    assert np.all(later < 100)
    assert np.all(later[:, 0] > later[:, 2])  # low volatility makes waiting worth less
    assert later[-1, 1] > later[0, 1]
    assert american.at(70).price == pytest.approx(30, abs=american.at(70).error)


def test_an_american_next_to_its_exercise_boundary_is_worth_more_than_exercise():
    model = attrs.evolve(FLAT, dividend_yield=0, rho=0)
    assert value(model, fd.American(fd.Put(122), 1)).price == pytest.approx(
        binomial_put(122, 0.05), abs=0.015
    )


def test_a_bermudan_may_be_exercised_today():
    result = value(MILD, fd.Bermudan(fd.Put([100, 160]), [0, 1]))
    np.testing.assert_allclose(result.price, [heston_put(MILD, 100, 1), 60], atol=0.015)
    assert (result.delta[1], result.theta[1]) == pytest.approx((-1, 0))


def test_an_american_call_without_dividends_is_european():
    assert value(MILD, fd.American(fd.Call(100), 1)).price == pytest.approx(
        heston_call(MILD, 100, 1), abs=0.015
    )


def test_an_american_put_matches_a_binomial_tree():
    result = value(FLAT, fd.American(fd.Put(105), 1), 0.005)
    assert result.price == pytest.approx(binomial_put(105, carry=0.03), abs=0.0075)


def test_a_bermudan_on_identical_factors_is_one_on_their_sum():
    one, contract = build("bermudan-put")
    thirds = {name: [getattr(one, name) / 3] * 3 for name in ("v0", "theta")}
    same = {name: [getattr(one, name)] * 3 for name in ("kappa", "vol_of_vol", "rho")}
    three = fd.MultiFactorHeston(spot=100, rate=0.05, **thirds, **same)
    assert value(three, contract, 0.02).price == pytest.approx(5.56424305, abs=0.033)


# QuantLib 1.44's finite-difference Heston engines on a 360-day year. examples/benchmarks/records.py
# prints them, with the change from a grid half as fine.
QUANTLIB = {
    "delta": -0.363497,  # +1.1e-05
    "gamma": 0.019478,  # -1.5e-06
    "theta": -2.802924,  # -1.7e-04
    "barrier delta": 0.664617,  # +2.6e-05
    "barrier gamma": 0.004670,  # +3.1e-05
    "double barrier": 5.0105,  # -1.6e-02, added once more, as the engine is of first order here
    "American call with dividend": 8.672677,  # +3.0e-04
    "European call with dividend": 4.188184,  # -1.5e-04
}


def test_greeks_agree_with_quantlib():
    result = value(MILD, fd.European(fd.Put(100), 1), 0.002)
    for name, bias in (("delta", 2e-4), ("gamma", 3e-5), ("theta", 0.003)):
        noise = getattr(result, name + "_stderr")
        assert noise < 5 * bias
        assert getattr(result, name) == pytest.approx(QUANTLIB[name], abs=bias + 3 * noise)


def test_a_double_barrier_agrees_with_quantlib():
    result = value(MILD, fd.Barrier(fd.Call(100), 1, lower=80, upper=130))
    assert result.price == pytest.approx(QUANTLIB["double barrier"], abs=0.015)


def test_greeks_next_to_a_barrier_agree_with_quantlib():
    near = value(*build("down-and-out-call")).at(91)
    assert near.delta == pytest.approx(QUANTLIB["barrier delta"], abs=0.002 + 3 * near.delta_stderr)
    assert near.gamma == pytest.approx(QUANTLIB["barrier gamma"], abs=0.001 + 3 * near.gamma_stderr)


def test_a_large_dividend_a_day_before_expiry_agrees_with_quantlib():
    model = attrs.evolve(MILD, dividends={359 / 360: 10})
    for kind in (fd.American, fd.European):
        result = value(model, kind(fd.Call(100), 1))
        assert result.price == pytest.approx(
            QUANTLIB[f"{kind.__name__} call with dividend"], abs=0.015
        )


def test_a_dividend_at_maturity_raises_the_strike_unless_exercise_comes_first():
    model, call = attrs.evolve(MILD, dividends=[(1, 5)]), fd.Call(100)
    assert value(model, fd.European(call, 1)).price == pytest.approx(
        heston_call(MILD, 105, 1), abs=0.015
    )
    assert value(model, fd.Bermudan(call, [1])).price == pytest.approx(
        heston_call(MILD, 100, 1), abs=0.015
    )


def test_a_dividend_cannot_take_the_spot_below_zero():
    result = value(attrs.evolve(MILD, dividends={0.5: 90}), fd.European(lambda s: s, 1))
    assert result.price == pytest.approx(heston_call(MILD, 90, 0.5), abs=0.015)


@pytest.mark.parametrize("name", ["heston-mild", "slv", "sabr", "heston-hull-white"])
@pytest.mark.parametrize("dividends", [(), [(0.3, 0.02)]])
def test_forward_and_backward_sweeps_give_the_same_numbers(name, dividends):
    model, method = build(name, dividends=dividends)[0], fd.MixedPDE(paths=1024, steps=6, nodes=61)
    strikes = model.spot * np.array([1.2, 0.9])
    smile = fd.price(model, fd.European(fd.Call(strikes), 1), method, seed=0)
    for k, strike in enumerate(strikes):
        one = fd.price(model, fd.European(fd.Call(strike), 1), method, seed=0)
        for number in ("price", "stderr", "delta", "gamma"):
            assert getattr(smile, number)[k] == pytest.approx(getattr(one, number), rel=1e-6)


@pytest.mark.parametrize("leverage", [None, lambda t, s: 1])
def test_several_maturities_come_from_one_sweep(leverage):
    strikes, maturities = np.array([85, 100, 115]), [0, 0.1, 0.45, 1]
    result = value(
        attrs.evolve(MILD, leverage=leverage), fd.European(fd.Put(strikes), maturities), 0.005
    )
    expected = [[0, 0, 15]] + [heston_put(MILD, strikes, t) for t in maturities[1:]]
    np.testing.assert_allclose(result.price, expected, atol=0.0075)


def test_the_density_is_the_second_derivative_in_the_strike():
    spots = np.array([60.0, 90, 105, 130])
    density = value(MILD, fd.European(fd.Put(100), 1), 0.002).density(spots)
    calls = np.array([heston_call(MILD, spots + h, 1) for h in (-0.1, 0, 0.1)])
    np.testing.assert_allclose(
        density.value, np.exp(0.02) * np.array([100, -200, 100]) @ calls, atol=1e-4
    )


@pytest.mark.parametrize("name", ["v0", "kappa", "theta", "vol_of_vol", "rho", "rate"])
@pytest.mark.slow
def test_sensitivities_match_the_fourier_price(name):
    up, down = (
        heston_put(attrs.evolve(MILD, **{name: getattr(MILD, name) + h}), 100, 1)
        for h in (1e-5, -1e-5)
    )
    estimate, exact = (
        value(MILD, fd.European(fd.Put(100), 1), 0.0007).sensitivity(name),
        (up - down) / 2e-5,
    )
    assert estimate.value == pytest.approx(exact, abs=3 * estimate.stderr + 0.002 * abs(exact))
    assert estimate.stderr < 0.05 * abs(exact)


def test_a_sensitivity_at_the_edge_of_its_range_or_in_a_sequence():
    model, put = build("double-heston", v0=[0.02, 0])
    estimate = value(model, put, 0.004).sensitivity("v0", index=1)
    exact = (
        heston_put(attrs.evolve(model, v0=[0.02, 1e-6]), 100, 1) - heston_put(model, 100, 1)
    ) / 1e-6
    assert estimate.value == pytest.approx(exact, abs=3 * estimate.stderr + 0.01 * exact)


@pytest.mark.parametrize(
    "method", [fd.FullMonteCarlo(paths=2**16, steps=16), fd.MixingSolution(paths=2**13, steps=16)]
)
def test_the_baselines_have_greeks_and_other_spots(method):
    result = fd.price(MILD, fd.European(fd.Put(100), 1), method, seed=0)
    assert result.delta == pytest.approx(QUANTLIB["delta"], abs=0.002)
    assert result.gamma == pytest.approx(QUANTLIB["gamma"], abs=5e-4)
    assert result.at(90).price == pytest.approx(heston_put(MILD, 100, 1, 90), abs=0.03)


def test_two_assets_have_margrabes_deltas():
    model = build("exchange", vol_of_vol=0, dividend_yield=[0.03, 0])[0]
    result, deviation = value(model, fd.European(fd.Exchange(), 1)), 0.2 * (1 + 1.4**2 - 1.4) ** 0.5
    d = np.log(100 * np.exp(-0.03) / 95) / deviation + deviation / 2
    assert result.price == pytest.approx(black_call(100 * np.exp(-0.03), 95, deviation), abs=0.015)
    np.testing.assert_allclose(
        result.delta, [np.exp(-0.03) * ndtr(d), -ndtr(d - deviation)], atol=0.002
    )
    np.testing.assert_allclose(result.gamma @ [100, 95], 0, atol=0.01)  # homogeneity


@pytest.mark.slow
@pytest.mark.parametrize("correlation", [-0.99, 0.9, 0.999])
def test_closely_correlated_assets_reduce_to_one(correlation):
    matrix = [[1, correlation], [correlation, 1]]
    model = build("exchange", scale=[1, 1], rho=[0, 0], spot=[100, 99], correlation=matrix)[0]
    share = 2 - 2 * correlation
    ratio = attrs.evolve(
        MILD, rate=0, rho=0, v0=0.04 * share, theta=0.04 * share, vol_of_vol=0.3 * share**0.5
    )
    result = value(model, fd.European(fd.Exchange(), 1))
    assert result.price == pytest.approx(heston_call(ratio, 99, 1), abs=0.015)
    assert result.at([101, 99.5]).price == pytest.approx(
        heston_call(ratio, 99.5, 1, 101), abs=0.015
    )
    with pytest.raises(ValueError, match="outside the range"):
        result.at([100, 20])


@pytest.mark.slow
@pytest.mark.parametrize("payoff", [fd.Spread([0, 8]), fd.Basket(100, kind="put"), fd.BestOf(105)])
def test_two_asset_payoffs_agree_with_monte_carlo(payoff):
    model, contract = build("exchange")[0], fd.European(payoff, 1)
    ours, theirs = value(model, contract, 0.02), value(model, contract, 0.02, fd.FullMonteCarlo())
    np.testing.assert_array_less(np.abs(ours.price - theirs.price), ours.error + theirs.error)


@pytest.mark.slow
def test_three_assets_agree_with_monte_carlo():
    model = attrs.evolve(
        build("exchange")[0],
        spot=[100, 95, 105],
        scale=[1, 1.4, 0.8],
        rho=[-0.6, -0.3, -0.4],
        correlation=[[1, 0.5, 0.3], [0.5, 1, 0.2], [0.3, 0.2, 1]],
    )
    contract = fd.European(fd.Basket(100), 0.5)
    coarse, ours = (
        fd.price(model, contract, fd.MixedPDE(paths=64, steps=4, nodes=n), seed=0) for n in (15, 21)
    )
    theirs = fd.price(model, contract, fd.FullMonteCarlo(paths=2**17, steps=16), seed=0)
    extrapolated = 2 * ours.price - coarse.price  # the square of the cell is halved
    assert extrapolated == pytest.approx(theirs.price, abs=0.04)
    np.testing.assert_allclose(ours.delta, theirs.delta, atol=0.005)
