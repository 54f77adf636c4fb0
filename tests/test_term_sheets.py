"""Hard term sheets on the grids: states that rest, jump or end, returns, exercise and rounding."""

import warnings

import attrs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import black_call, by_convolution, heston_forward_start, knock_out
from scipy.special import ndtr
from term_sheets import CASES, FLAT, MONTHS, QUARTERS, contract, exercisable

import fdspde as fd
from fdspde.grids.breaks import locate_breaks

GRIDS = [fd.MixedPDE(), fd.FullPDE()]
SLOW_ON_A_GRID = ("daily", "cliquet", "variance")
SLOW = pytest.mark.slow


def name_of(method):
    return type(method).__name__


def passes(result, case):
    miss = abs(result.price - case.price) - case.uncertainty
    return result.error <= case.tolerance and miss <= 1.5 * result.error


@pytest.mark.parametrize("method", [None, pytest.param(fd.Auto(), marks=SLOW)], ids=name_of)
@pytest.mark.parametrize("name", [pytest.param(n, marks=[SLOW] * ("daily" in n)) for n in CASES])
def test_a_hard_sheet_passes_when_the_method_is_chosen(name, method):
    case = CASES[name]
    assert passes(fd.price(*case[:2], method, tolerance=case.tolerance, seed=0), case)


@pytest.mark.parametrize("name", [n for n in CASES if not any(s in n for s in SLOW_ON_A_GRID)])
def test_a_hard_sheet_passes_on_the_full_grid(name):
    case = CASES[name]
    assert passes(fd.price(*case[:2], fd.FullPDE(), tolerance=case.tolerance, seed=0), case)


@SLOW
@pytest.mark.parametrize("method", GRIDS, ids=name_of)
@pytest.mark.parametrize("name", [n for n in CASES if any(s in n for s in SLOW_ON_A_GRID)])
def test_a_named_grid_passes_or_names_the_method_that_can(name, method):
    case, result = CASES[name], None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = fd.price(*case[:2], method, tolerance=case.tolerance, seed=0)
        except ValueError as refusal:
            caught.append(refusal)
    if caught:
        assert "use FullMonteCarlo" in str(caught[0])
        assert result is None or abs(result.price - case.price) < result.error + case.uncertainty
    else:
        assert passes(result, case)


@pytest.mark.parametrize("method", GRIDS, ids=name_of)
@pytest.mark.parametrize(("growth", "start", "vol"), [(1.02, 11 / 12, 0.2), (0.99, 51 / 52, 0.35)])
def test_a_digital_on_a_short_periods_return_has_its_closed_form(method, growth, start, vol):
    option = fd.ForwardStart(fd.DigitalCall(growth), start, 1)
    result = fd.price(fd.BlackScholes(spot=100, vol=vol), option, method, tolerance=1e-3, seed=0)
    deviation = vol * np.sqrt(1 - start)
    assert result.price == pytest.approx(
        ndtr(-np.log(growth) / deviation - deviation / 2), abs=result.error
    )


@pytest.mark.parametrize(
    ("vol_of_vol", "rho", "start", "tolerance"),
    [
        (0.8, -0.8, 2, 4e-4),
        pytest.param(0.8, -0.8, 2, None, marks=SLOW),
        pytest.param(1.0, -0.5, 1, 2e-4, marks=SLOW),
        pytest.param(0.6, -0.9, 3, 2e-4, marks=SLOW),
        pytest.param(0.7, 0.0, 1.5, 2e-4, marks=SLOW),
        pytest.param(0.9, -0.7, 0.5, 2e-4, marks=SLOW),
        pytest.param(0.5, -0.7, 5, 2e-4, marks=SLOW),
    ],
)
def test_the_full_grids_bound_covers_a_late_one_month_call(vol_of_vol, rho, start, tolerance):
    model = fd.Heston(
        spot=100,
        rate=0.02,
        dividend_yield=0.01,
        v0=0.09,
        kappa=1,
        theta=0.06,
        vol_of_vol=vol_of_vol,
        rho=rho,
    )
    option = fd.ForwardStart(fd.Call(1.0), start, start + 1 / 12)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fd.AccuracyWarning)  # the bound must hold either way
        result = fd.price(model, option, fd.FullPDE(), tolerance=tolerance, seed=0, max_work=2e9)
    expected = heston_forward_start(model, start, 1 / 12)
    assert result.price == pytest.approx(expected, abs=result.error)


@pytest.mark.parametrize("method", GRIDS, ids=name_of)
@pytest.mark.parametrize(
    ("dates", "amount", "pay", "schedule"),
    [
        (MONTHS, lambda s: 10.0 * (s < 88), lambda t, s: 0 * s, [1]),
        pytest.param(MONTHS, lambda s: s * (s > 120) / 10, lambda t, s: 0 * s, [1], marks=SLOW),
        pytest.param(MONTHS, lambda s: 9.0 * (abs(s - 112) < 2), lambda t, s: 0, [1], marks=SLOW),
        (QUARTERS, lambda s: np.clip(s - 100, 0, 12), lambda t, s: 0 * s, [1]),
        (QUARTERS, lambda s: 30.0 * (abs(s - 111) < 1), lambda t, s: 0 * s, [1]),
        (
            QUARTERS[:-1],
            lambda s: 101 + 0 * s,
            lambda t, s: 4.0 * (s > 95) + (t == 1) * np.fmin(s, 100),
            QUARTERS,
        ),
    ],
    ids=["digital", "asset", "monthly band", "capped", "band", "put on a coupon date"],
)
def test_exercise_across_a_jump_or_a_peak(method, dates, amount, pay, schedule):
    def before(t, spot, later):
        waiting = later + (t in schedule) * pay(t, spot)
        return np.maximum(waiting, amount(spot)) if t in dates else waiting

    terms = exercisable(dates, amount, pay, schedule)
    result = fd.price(FLAT, terms, method, tolerance=0.005, seed=0)
    expected = by_convolution(FLAT, sorted({*dates, *schedule}), before)
    assert result.price == pytest.approx(expected, abs=result.error + 2e-4)
    assert result.nodes < 5000  # on the nodes alone it would take hundreds of times as many


@pytest.mark.parametrize(("payoff", "sign"), [(fd.DigitalCall(115), 1), (fd.DigitalPut(92), -1)])
def test_an_american_digital_is_paid_at_the_first_touch(payoff, sign):
    distance, drift = sign * np.log(payoff.strike / 100), 0.0  # 0.03 - 0.01 - 0.2**2 / 2
    pace = np.sqrt(drift**2 + 2 * 0.03 * 0.2**2)
    expected = sum(
        np.exp(k * pace * distance / 0.2**2) * ndtr((-distance - k * pace) / 0.2) for k in (1, -1)
    )
    result = fd.price(FLAT, fd.American(payoff, 1), tolerance=2e-4, seed=0)
    assert result.price == pytest.approx(expected, abs=result.error)
    assert result.method == "FullPDE"


def test_an_amount_on_exercise_that_reads_the_time_converges_at_second_order():
    def put(self, t, spot, v):
        return np.maximum(105 - spot, 0) + 0 * t

    own = contract(lambda t, s, v: fd.Outcome(), exercise=put, exercise_window=(0, 1))
    ours, theirs = (
        fd.price(FLAT, terms, fd.FullPDE(), tolerance=1e-3, seed=0)
        for terms in (own, fd.American(fd.Put(105), 1))
    )
    assert (ours.price, ours.steps) == pytest.approx((theirs.price, theirs.steps), abs=1e-4)


@pytest.mark.parametrize("method", [*GRIDS, fd.FullMonteCarlo()], ids=name_of)
@pytest.mark.parametrize("off", [np.nextafter(0.3, 0), np.nextafter(0.3, 1)], ids=["early", "late"])
def test_dates_that_agree_up_to_rounding_are_one_date(method, off):
    def price(terms, model=FLAT):
        result = fd.price(model, terms, method, tolerance=0.01, seed=0)
        return pytest.approx(result.price, abs=result.error)

    # A dividend on the maturity is paid before the option is settled.
    call = np.exp(-0.009) * black_call(100 * np.exp(0.006), 105, 0.2 * 0.3**0.5)
    assert price(fd.European(fd.Call(100), 0.3), attrs.evolve(FLAT, dividends={off: 5})) == call

    # A barrier whose window closes on the last date is watched to the end.
    touch = fd.Touch(fd.Outcome(end=True), lower=95, window=(0, off))
    no_touch = contract(lambda t, s, v: fd.Outcome(10), [0.3], touches=[touch])
    assert price(no_touch) == 10 * knock_out(np.ones_like, 100, 0.3, 0.2, 0.03, 0.02, 95)

    # A first date that is today up to rounding fixes today's spot.
    first = abs(off - 0.3)
    fixing = contract(
        lambda t, s, v, x: fd.Outcome(x=s) if t == first else fd.Outcome(np.maximum(s - x - 5, 0)),
        [first, 0.3],
        state={"x": 0},
    )
    assert price(fixing) == call


@pytest.mark.parametrize("method", GRIDS, ids=name_of)
def test_exercise_comes_before_a_payment_on_a_date_that_agrees_up_to_rounding(method):
    def amount(self, t, spot, v):
        return {3 * 0.1: 7}[t]  # the terms get the date as they wrote it

    terms = contract(
        lambda t, s, v: fd.Outcome(5 * (t == 0.3)),
        [0.3, 1],
        exercise=amount,
        exercise_dates=[3 * 0.1],
    )
    result = fd.price(FLAT, terms, method, tolerance=1e-3, seed=0)
    assert result.price == pytest.approx(7 * np.exp(-0.009), abs=1e-3)


@given(
    st.lists(st.floats(60, 160), min_size=1, max_size=4, unique_by=lambda x: round(x / 5)),
    st.floats(0.03, 2),
    st.sampled_from([1e-6, 1, 1e6]),
)
def test_bands_and_kinks_are_found_however_close(levels, width, unit):
    def pays(spot):
        bands = sum((k + 1) * ((x < spot) & (spot < x + width)) for k, x in enumerate(levels))
        return unit * (bands + np.maximum(spot - 50, 0) + np.log(spot) ** 2)

    expected = np.unique([50, *levels, *np.add(levels, width)])
    found = locate_breaks(lambda _, x: pays(x)[None], 1, np.geomspace(20, 500, 2**15)).points
    gaps = np.abs(np.subtract.outer(found, expected))
    assert max(gaps.min(axis=0).max(), gaps.min(axis=1).max()) < 1e-4
