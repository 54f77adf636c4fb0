"""Autocallables, Asians, forward starts and barrier windows."""

import attrs
import numpy as np
import pytest
from cases import LISTED, build, listed
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import black_call, heston_call, heston_put, knock_out
from scipy.special import ndtr

import fdspde as fd

MILD = build("heston-mild")[0]
FLAT = attrs.evolve(MILD, vol_of_vol=0, rho=-0.5, rate=0.05, dividend_yield=0.02)
BUSY = attrs.evolve(
    MILD,
    rate=fd.Curve([0.4, 2], [0.01, 0.04]),
    theta=fd.Curve([0.6, 2], [0.06, 0.03]),
    leverage=lambda t, s: (s / 100) ** -0.3,
    dividends={0.3: 2, 0.5: 1.5},
)
QUARTERS = np.arange(1, 5) / 4


def value(model, contract, tolerance=0.01, method=None):
    return fd.price(model, contract, method, tolerance=tolerance, seed=0)


def agrees(result, expected, slack=0.0):
    np.testing.assert_array_less(np.abs(result.price - expected), 1.5 * result.error + slack + 1e-9)


def note(**changes):
    terms = {"dates": QUARTERS, "trigger": 100, "coupon": 2, "knock_in": 75, "strike": 100}
    return fd.Autocallable(**terms | changes)


@pytest.mark.parametrize("name", [n for n, case in LISTED.items() if case["group"] == "contracts"])
def test_a_listed_contract_passes_under_both_methods(name):
    case = LISTED[name]
    for method, loosening in ((None, 1), (fd.FullMonteCarlo(), 8)):
        result = value(*listed(name), loosening * case["tolerance"], method)
        assert result.error <= loosening * case["tolerance"]
        agrees(result, case["price"], case["uncertainty"])


@pytest.mark.slow
@pytest.mark.parametrize(
    "contract",
    [
        note(trigger=[104, 102, 100, 98], coupon=[1, 2, 3, 4], coupon_barrier=90, memory=True),
        note(monitoring=[0.1, 0.3, 0.5, 0.9]),
        note(monitoring="continuous"),
        fd.Asian(fd.Put([95, 105]), QUARTERS),
        fd.ForwardStart(lambda growth: 100 * np.maximum(1.05 - growth, 0), 0.4, 0.9),
        fd.Barrier(fd.Call(95), 1, lower=90, upper=125, knock="in", rebate=1, window=(0.3, 0.7)),
        fd.Barrier(fd.Cash(10), 1, upper=108, rebate=2, window=(0.5, 1)),
    ],
    ids=lambda contract: type(contract).__name__,
)
def test_grid_and_paths_agree_with_leverage_curves_and_dividends(contract):
    ours, theirs = value(BUSY, contract, 0.02), value(BUSY, contract, 0.05, fd.FullMonteCarlo())
    np.testing.assert_array_less(np.abs(ours.price - theirs.price), ours.error + theirs.error)


@pytest.mark.parametrize("average", ["arithmetic", "geometric"])
def test_one_fixing_is_a_european(average):
    agrees(value(MILD, fd.Asian(fd.Put(105), [1], average), 0.005), heston_put(MILD, 105, 1))


def geometric_asian_call(spot, strike, dates, fixings=()):
    """Under FLAT, where the logarithm of the mean is normal."""
    count = len(dates) + len(fixings)
    mean = (np.sum(np.log(spot) + 0.01 * dates) + np.log(fixings).sum()) / count
    deviation = 0.2 * np.minimum.outer(dates, dates).sum() ** 0.5 / count
    return np.exp(-0.05 * dates[-1]) * black_call(
        np.exp(mean + deviation**2 / 2), strike, deviation
    )


@settings(max_examples=5)
@given(
    st.sets(st.integers(0, 24), min_size=2, max_size=5),
    st.floats(85, 115),
    st.lists(st.floats(80, 120), max_size=2),
)
def test_a_geometric_asian_has_its_closed_form(months, strike, fixings):
    dates, spots = np.array(sorted(months)) / 12, np.array([97.0, 100, 104])
    result = value(FLAT, fd.Asian(fd.Call(strike), dates, "geometric", fixings)).at(spots)
    down, middle, up = (
        np.array([geometric_asian_call(spot + h, strike, dates, fixings) for spot in spots])
        for h in (-0.01, 0, 0.01)
    )
    agrees(result, middle)
    np.testing.assert_array_less(np.abs(result.delta - (up - down) / 0.02), 2 * result.delta_error)


def test_past_fixings_move_an_arithmetic_asians_strike():
    begun = fd.Asian(fd.Call(100), [-0.5, -0.25, 0.25, 0.5], fixings=[90, 104])
    fresh = value(MILD, fd.Asian(fd.Call(103), [0.25, 0.5]))
    agrees(value(MILD, begun, 0.005), fresh.price / 2, fresh.error)


def test_a_forward_start_is_a_european_on_one_unit_under_black_scholes():
    strikes = np.array([0.95, 1.1])
    result = value(FLAT, fd.ForwardStart(fd.Call(strikes), 0.75, 1.25), 1e-4)
    agrees(result, np.exp(-0.05 * 1.25) * black_call(np.exp(0.015), strikes, 0.2 * 0.5**0.5))
    np.testing.assert_array_less(np.abs(result.delta), 2 * result.delta_error + 1e-7)


def test_a_forward_start_just_before_maturity_resolves_both_grids():
    # The kink is then narrow in the spot and in the fixing at once.
    result = value(FLAT, fd.ForwardStart(fd.Call(1), 0.95, 1), 1e-4)
    agrees(result, np.exp(-0.05) * black_call(np.exp(0.03 * 0.05), 1, 0.2 * 0.05**0.5))


@pytest.mark.parametrize("method", [None, fd.FullMonteCarlo()])
def test_a_forward_start_that_has_begun_is_a_european(method):
    begun = value(MILD, fd.ForwardStart(fd.Call(1), -0.2, 1, fixing=95), 3e-4, method)
    agrees(begun, heston_call(MILD, 95, 1) / 95)
    today = value(MILD, fd.ForwardStart(fd.Call(1), 0, 1), 3e-4, method)
    agrees(today, heston_call(MILD, 100, 1) / 100)
    assert abs(today.delta) < 2 * today.delta_error + 1e-7


@pytest.mark.parametrize("window", [(0, 1), (-0.5, 1)])
def test_a_window_over_the_whole_life_is_the_plain_barrier(window):
    model, plain = build("down-and-out-call")
    assert value(model, attrs.evolve(plain, window=window)).price == value(model, plain).price


def test_a_window_that_has_closed_leaves_a_european():
    option = fd.Barrier(fd.Put(100), 1, lower=105, window=(-1, -0.5))
    agrees(value(MILD, option), heston_put(MILD, 100, 1))
    assert value(MILD, attrs.evolve(option, knocked=True)).price == 0
    agrees(value(MILD, attrs.evolve(option, knock="in", knocked=True)), heston_put(MILD, 100, 1))


def test_an_early_window_matches_black_scholes():
    def rest(spot):
        return np.exp(-0.05 * 0.6) * black_call(spot * np.exp(0.03 * 0.6), 100, 0.2 * 0.6**0.5)

    result = value(FLAT, fd.Barrier(fd.Call(100), 1, lower=92, window=(0, 0.4)), 0.005)
    agrees(result, knock_out(rest, 100, 0.4, 0.2, 0.05, 0.03, lower=92))


def test_a_touch_and_a_no_touch_add_up_to_a_bond():
    out, into = (
        fd.price(FLAT, fd.Barrier(fd.Cash(1), 1, upper=115, knock=knock), seed=0)
        for knock in ("out", "in")
    )
    expected = knock_out(np.ones_like, 100, 1, 0.2, 0.05, 0.03, upper=115)
    agrees(out, expected)
    agrees(into, np.exp(-0.05) - expected)


def test_an_autocallable_that_cannot_call_is_a_bond_less_a_put():
    coupons = 2 * np.exp(-0.02 * QUARTERS).sum()
    result = value(MILD, note(trigger=1e6, coupon_barrier=0, knock_in=90, strike=90))
    agrees(result, 100 * np.exp(-0.02) + coupons - heston_put(MILD, 90, 1) * 100 / 90)
    knocked = value(MILD, note(trigger=1e6, coupon_barrier=0, knocked_in=True))
    agrees(knocked, 100 * np.exp(-0.02) + coupons - heston_put(MILD, 100, 1))


def test_missed_coupons_are_paid_with_the_next():
    contract = fd.Autocallable([-0.5, -0.25, 0.25], 105, [1, 2, 4], memory=True, missed=2)
    above = ndtr((np.log(100 / 105) + 0.01 * 0.25) / 0.1)
    agrees(value(FLAT, contract, 0.002), np.exp(-0.05 * 0.25) * (100 + 7 * above))


def test_a_date_of_zero_is_settled_today():
    result = value(MILD, note(dates=[0, 0.5], trigger=101)).at([100, 102])
    later = value(MILD, note(dates=[0.5], trigger=101))
    assert abs(result.price[0] - later.price) < result.error[0] + later.error
    assert (result.price[1], result.delta[1], result.error[1]) == pytest.approx((102, 0, 0))


def test_an_autocallables_greeks_are_smooth_a_week_before_a_trigger():
    week, spots = 1 / 52, np.linspace(94, 106, 25)
    contract = fd.Autocallable([week, 1], trigger=100, coupon=[8, 0], coupon_barrier=[100, 0])
    result = value(FLAT, contract, 0.003).at(spots)
    # It is a bond, and a digital on the first date.
    size = 108 * np.exp(-0.05 * week) - 100 * np.exp(-0.05)
    deviation = 0.2 * week**0.5
    d = (np.log(spots / 100) + 0.01 * week) / deviation
    delta = size * np.exp(-d * d / 2) / (2 * np.pi) ** 0.5 / (spots * deviation)
    gamma = -delta / spots * (1 + d / deviation)
    np.testing.assert_allclose(result.delta, delta, atol=0.005 * delta.max())
    np.testing.assert_allclose(result.gamma, gamma, atol=0.02 * gamma.max())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: note(trigger=[100, 99]), "trigger has 2 entries for 4 dates"),
        (lambda: note(strike=None), "knock_in needs strike"),
        (lambda: note(knock_in=None), "need the level knock_in"),
        (lambda: note(monitoring="daily"), "monitoring must be one of"),
        (lambda: note(monitoring=[0.5, 2]), "monitoring must be at most"),
        (lambda: note(missed=1), "memory=True"),
        (lambda: fd.Asian(fd.Call(1), [-0.1, 0.5]), "fixings must have one spot for each"),
        (lambda: fd.Asian(fd.Call(1), [0.5], "harmonic"), "average must be one of"),
        (lambda: fd.ForwardStart(fd.Call(1), 1, 0.5), "start=1 must be before"),
        (lambda: fd.ForwardStart(fd.Call(1), -1, 0.5), "give its spot as fixing"),
        (lambda: fd.Barrier(fd.Call(1), 1, lower=1, window=(0.6, 0.5)), "window must be"),
        (lambda: fd.Barrier(fd.Call(1), 1, lower=1, window=(0, 2)), "window must be at most"),
        (lambda: fd.Barrier(fd.Call(1), 1, lower=1, window=(0, 1), dates=[1]), "not both"),
        (lambda: value(build("exchange")[0], note()), "Autocallable is for one asset"),
        (lambda: value(MILD, note(), 0.1, fd.MixingSolution()), "Autocallable.*use MixedPDE"),
    ],
)
def test_bad_terms_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
