import numpy as np
import pytest
from cases import CASES, build
from oracles import heston_call, heston_put, random_heston

import fdspde as fd


@pytest.mark.parametrize("name", CASES)
def test_a_reference_case_passes_with_nothing_but_a_tolerance(name):
    case = CASES[name]
    result = fd.price(*build(name), tolerance=case["tolerance"], seed=0)
    assert result.error <= case["tolerance"]
    assert abs(result.price - case["price"]) <= 1.5 * case["tolerance"] + case["uncertainty"]


@pytest.mark.parametrize(
    "name", ["heston-lewis", "heston-andersen-10y", "heston-one-day", "double-heston"]
)
def test_the_fourier_oracle_reproduces_the_references(name):
    model, contract = build(name)
    oracle = heston_put if isinstance(contract.payoff, fd.Put) else heston_call
    assert oracle(model, contract.payoff.strike, contract.maturity) == pytest.approx(
        CASES[name]["price"], abs=2e-6
    )


@pytest.mark.slow
def test_the_error_bound_covers_without_being_loose():
    ratios = []
    for seed in range(240):
        parameters, strike, maturity = random_heston(seed)
        model = fd.Heston(**parameters)
        result = fd.price(model, fd.European(fd.Put(strike), maturity), tolerance=0.01, seed=seed)
        ratios.append((result.price - heston_put(model, strike, maturity)) / result.error)
    # At a true 95%, more than 22 misses in 240 have a chance of 0.2%.
    assert np.sum(np.abs(ratios) > 1) <= 22
    assert np.sqrt(np.mean(np.square(ratios))) > 1 / 4


@pytest.mark.parametrize(
    "name",
    [
        "garch",
        "stein-stein",
        "heston-mild",
        "slv",
        "sabr",
        "double-heston",
        "heston-hull-white-correlated",
        "exchange",
        "up-and-out-call",
    ],
)
def test_full_monte_carlo_agrees(name):
    case = CASES[name]
    result = fd.price(*build(name), fd.FullMonteCarlo(), tolerance=10 * case["tolerance"], seed=0)
    assert result.price == pytest.approx(case["price"], abs=15 * case["tolerance"])


@pytest.mark.parametrize(
    "name", ["paper-80", "verhulst", "heston-benchop-feller", "heston-hull-white"]
)
def test_the_mixing_solution_agrees(name):
    case = CASES[name]
    result = fd.price(*build(name), fd.MixingSolution(), tolerance=case["tolerance"], seed=0)
    assert result.price == pytest.approx(case["price"], abs=1.5 * case["tolerance"])


@pytest.mark.slow
def test_the_error_bound_covers_under_fast_reversion():
    # V is then nearly constant, and the martingale controls have their heaviest tails.
    model, put = build("heston-mild", kappa=40)
    results = [fd.price(model, put, tolerance=0.004, seed=seed) for seed in range(8)]
    assert sum(abs(r.price - heston_put(model, 100, 1)) > r.error for r in results) <= 2


class Undamped(fd.TimeStepper):
    def propagator(self, step):
        half = step.dt / 2 * step.mean.L
        return (1 - half).inverse @ (1 + half + step.mean.noise(step.increment))


@pytest.mark.parametrize("stepper", [Undamped(), fd.CrankNicolson()])
def test_the_tolerance_holds_for_a_stepper_that_does_not_damp(stepper):
    result = fd.price(*build("heston-mild"), fd.MixedPDE(stepper=stepper), tolerance=0.03, seed=0)
    assert result.price == pytest.approx(CASES["heston-mild"]["price"], abs=1.5 * result.error)


def test_a_plain_call_is_good_to_about_a_basis_point():
    result = fd.price(*build("paper-50-delta"), seed=0)
    assert result.implied_vol == pytest.approx(0.18866, abs=1.5e-4)
    assert result.error < 1.5e-4 * 28  # the vega


def test_the_papers_configuration_agrees_with_its_table():
    method = fd.MixedPDE(
        paths=20_000, steps=126, nodes=250, stepper=fd.CrankNicolson(), noise=fd.PseudoRandom()
    )
    result = fd.price(*build("paper-50-delta"), method, seed=0)
    # Its table has 18.88% ± 1.2 bp at a million paths, and a standard error of 8.5 bp at these.
    assert result.implied_vol == pytest.approx(0.1888, abs=3 * 8.6e-4)
    assert result.stderr * 20_000**0.5 == pytest.approx(3.38, rel=0.03)
    assert result.error is None


@pytest.mark.slow
@pytest.mark.parametrize(
    ("stepper", "expected"), [(fd.CrankNicolson(), 0.18875), (fd.SemiImplicit(), 0.18858)]
)
def test_the_papers_schemes_have_their_known_bias(stepper, expected):
    method = fd.MixedPDE(paths=2**15, steps=128, nodes=250, stepper=stepper)
    result = fd.price(*build("paper-50-delta"), method, seed=0)
    assert result.implied_vol == pytest.approx(expected, abs=1e-4 + 3 * result.stderr / 28)


ROUGH = {"spot": 100, "forward_variance": 0.04, "hurst": 0.1, "vol_of_vol": 1.5, "rho": -0.7}


@pytest.mark.parametrize(
    ("leverage", "baseline"),
    [(None, fd.MixingSolution), (lambda t, s: (s / 100) ** -0.4, fd.FullMonteCarlo)],
)
def test_rough_bergomi_agrees_with_its_baselines(leverage, baseline):
    model, put = fd.RoughBergomi(**ROUGH, leverage=leverage), fd.European(fd.Put(100), 0.5)
    ours = fd.price(model, put, tolerance=0.03, seed=0)
    theirs = fd.price(model, put, baseline(), tolerance=0.04, seed=1)
    assert ours.price == pytest.approx(theirs.price, abs=ours.error + theirs.error)
