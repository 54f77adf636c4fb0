"""Cases that are hard to get right, and error bounds where they are hard to keep."""

import attrs
import numpy as np
import pytest
from cases import LISTED, build, listed
from oracles import heston_call, heston_put

import fdspde as fd

MILD, PUT = build("heston-mild")


@pytest.mark.slow
@pytest.mark.parametrize("name", [n for n, case in LISTED.items() if case["group"] == "hard"])
def test_a_hard_case_passes(name):
    case = LISTED[name]
    result = fd.price(*listed(name), tolerance=case["tolerance"], seed=0)
    assert result.error <= (case["tolerance"] or np.inf)
    assert abs(result.price - case["price"]) <= 1.5 * result.error + case["uncertainty"]


@pytest.mark.slow
@pytest.mark.parametrize(("spot", "gamma"), [(198, 0.00817), (200, 0.00773)])
def test_gamma_next_to_the_exercise_boundary(spot, gamma):
    # The boundary is near 196. These are QuantLib 1.44's, on 4,000 implicit steps and 2,000 nodes.
    model, put = listed("american-near-boundary")
    result = fd.price(attrs.evolve(model, spot=spot), put, tolerance=0.01, seed=0)
    assert result.gamma == pytest.approx(gamma, abs=min(result.gamma_error, 0.1 * gamma))


def test_the_bound_covers_a_deep_call_whose_value_rests_on_rare_paths():
    model = fd.Heston(
        spot=100, v0=0.1186, kappa=2.32, theta=0.0543, vol_of_vol=0.68, rho=-0.73,
        rate=0.027, dividend_yield=0.027,
    )  # fmt: skip
    call, exact = fd.European(fd.Call(62.2), 0.439), heston_call(model, 62.2, 0.439)
    results = [fd.price(model, call, tolerance=0.01, seed=seed) for seed in range(30)]
    # At a true 95%, more than five misses in thirty have a chance of 0.3%.
    assert sum(abs(result.price - exact) > result.error for result in results) <= 5


@pytest.mark.slow
@pytest.mark.parametrize(("strike", "vol_of_vol", "tolerance"), [(25, 0.3, 1e-4), (20, 0.6, 2e-3)])
def test_the_bound_covers_a_strike_that_one_path_in_a_thousand_nears(strike, vol_of_vol, tolerance):
    model, put = attrs.evolve(MILD, vol_of_vol=vol_of_vol), fd.European(fd.Put(strike), 1)
    results = [fd.price(model, put, tolerance=tolerance, seed=seed) for seed in range(20)]
    exact = heston_put(model, strike, 1)
    # At a true 95%, more than three misses in twenty have a chance of 1.6%.
    assert sum(abs(result.price - exact) > result.error for result in results) <= 3


def test_monte_carlo_claims_no_certainty_about_what_it_has_not_drawn():
    digital = fd.European(lambda s: 100.0 * (s < 56), 0.25)
    exact = 5000 * np.diff(heston_put(MILD, np.array([55.99, 56.01]), 0.25)).item()
    for seed in range(4):
        result = fd.price(MILD, digital, fd.FullMonteCarlo(), tolerance=0.02, seed=seed)
        assert result.price == pytest.approx(exact, abs=result.error)
    assert exact > 0.05 * 0.02  # more than the floor that the tolerance alone would give


def test_an_up_and_out_calls_greeks_are_close_and_bounded():
    result = fd.price(*build("up-and-out-call"), seed=0)
    # The references are from a grid in the spot and the variance, extrapolated.
    for name, exact, doubt, wanted in (
        ("delta", 0.5205, 1e-3, 3e-3),
        ("gamma", -0.0377, 4e-4, 2e-3),
    ):
        miss = abs(getattr(result, name) - exact)
        assert miss < wanted
        assert miss < getattr(result, name + "_error") + doubt


@pytest.mark.parametrize(
    ("method", "tolerance"),
    [(None, 0.004), (fd.MixingSolution(), 0.01), (fd.FullMonteCarlo(), 0.05)],
)
def test_the_greeks_bounds_hold_at_many_spots(method, tolerance):
    spots = np.array([85.0, 100, 120])
    result = fd.price(MILD, PUT, method, tolerance=tolerance, seed=0).at(spots)
    down, middle, up = (
        np.array([heston_put(MILD, 100, 1, spot + h) for spot in spots]) for h in (-0.05, 0, 0.05)
    )
    for name, exact, size in (
        ("delta", (up - down) / 0.1, 0.01),
        ("gamma", (up - 2 * middle + down) / 0.0025, 0.003),
    ):
        error = getattr(result, name + "_error")
        np.testing.assert_array_less(np.abs(getattr(result, name) - exact), 1.5 * error)
        np.testing.assert_array_less(error, size)


def test_many_spots_are_a_first_axis():
    surface = fd.European(fd.Put([90, 100, 110]), [0.5, 1])
    result = fd.price(MILD, surface, tolerance=0.01, seed=0)
    many, one = result.at([95, 105]), result.at(105)
    for name in ("price", "error", "delta", "gamma_error", "implied_vol", "theta"):
        assert getattr(many, name).shape == (2, 2, 3)
        np.testing.assert_allclose(getattr(many, name)[1], getattr(one, name), rtol=1e-6)
    assert many.to_dict()["spot"] == [95] * 6 + [105] * 6
    assert fd.price(MILD, PUT, fd.MixedPDE(paths=64)).delta_error is None


def test_the_controls_leave_the_mean_as_it_is():
    # On one grid and its steps, the paper's configuration is the same scheme without controls.
    class Uncontrolled(fd.Pathwise):
        integrated = False

    settings = {"steps": 4, "grid": fd.UniformGrid(10, 250, 49), "euler": False}
    model, smooth = attrs.evolve(MILD, vol_of_vol=0.4), fd.European(lambda s: 1e-2 * s * s, 1)
    plain = fd.price(
        model, smooth, fd.MixedPDE(paths=2**17, stepper=Uncontrolled(), **settings), seed=0
    )
    ours = fd.price(model, smooth, fd.MixedPDE(paths=2**13, **settings), seed=1)
    assert ours.stderr < plain.stderr * 4
    assert ours.price == pytest.approx(plain.price, abs=4 * np.hypot(ours.stderr, plain.stderr))


@pytest.mark.slow
def test_a_call_on_a_strict_local_martingale_warns_and_a_put_does_not():
    model = fd.Sabr(spot=100, v0=0.4, beta=1, vol_of_vol=1, rho=0.7)
    put = fd.price(model, fd.European(fd.Put(100), 2), tolerance=0.1, seed=0)
    with pytest.warns(fd.AccuracyWarning, match="strict local martingale"):
        call = fd.price(model, fd.European(fd.Call(100), 2), tolerance=0.1, seed=0)
    assert call.price == pytest.approx(put.price, abs=call.error + put.error)


def ladder(count, lowest=0.1, highest=1.0):
    return np.linspace(lowest, highest, count)


@pytest.mark.parametrize(
    ("contract", "message"),
    [
        (lambda: fd.European(fd.Put(ladder(10**6, 50, 150)), 1), "strike.*limit is 10,000"),
        (lambda: fd.European(fd.Put(100), ladder(10**5)), "maturity.*limit is 10,000"),
        (lambda: fd.Barrier(fd.Put(100), 1, 80, dates=ladder(10**5)), "limit is 10,000"),
        (lambda: fd.Bermudan(fd.Put(ladder(2000, 50, 150)), ladder(500)), "max_work|memory_limit"),
    ],
)
@pytest.mark.slow
def test_an_oversized_contract_is_refused(contract, message):
    with pytest.raises(ValueError, match=message):
        fd.price(MILD, contract())


def test_too_many_steps_are_refused():
    with pytest.raises(ValueError, match=r"steps.*limit"):
        fd.price(MILD, PUT, fd.MixedPDE(steps=10**10))
    with pytest.raises(ValueError, match=r"model changes.*limit"):
        fd.price(attrs.evolve(MILD, theta=fd.Curve(ladder(10**5), ladder(10**5) / 10)), PUT)
    rough = fd.RoughBergomi(spot=100, forward_variance=0.04, hurst=0.1, vol_of_vol=1, rho=-0.5)
    with pytest.raises(ValueError, match="steps"):
        fd.price(rough, PUT, fd.MixedPDE(steps=30_000))


@pytest.mark.slow
def test_the_bound_covers_a_spot_that_a_misplaced_boundary_would_exercise():
    model = fd.Heston(
        spot=100,
        rate=0.029,
        dividend_yield=0.035,
        v0=0.045,
        kappa=2.7,
        theta=0.065,
        vol_of_vol=0.43,
        rho=0.05,
    )
    call = fd.American(fd.Call(61.6), 1.68)
    mixed = fd.price(model, call, tolerance=0.005, seed=0)
    full = fd.price(model, call, fd.FullPDE(), tolerance=3e-4)
    assert full.price - full.error > 38.4  # it is worth more than exercising now
    assert abs(mixed.price - full.price) < mixed.error + full.error
