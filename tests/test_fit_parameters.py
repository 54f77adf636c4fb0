"""`fit_parameters`, on quotes from Fourier's integral or from another method of pricing."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import attrs
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from markets import bp
from oracles import heston_call

import fdspde as fd
from fdspde.pricing.market.samples import sample_arguments

NAMES = ("v0", "kappa", "theta", "vol_of_vol", "rho")
HESTON = fd.Heston(spot=100, rate=0.02, v0=0.03, kappa=1.5, theta=0.06, vol_of_vol=0.6, rho=-0.65)
START = {"v0": 0.04, "kappa": 1, "theta": 0.04, "vol_of_vol": 0.3, "rho": -0.3}
EXPIRIES = (0.25, 1, 3)
ONE_CORE = {"seed": 0, "workers": 1}


def exact_vols(model, t, strikes):
    market = {"spot": model.spot, "rate": model.rate, "dividend_yield": model.dividend_yield}
    prices = heston_call(model, strikes, t)
    return fd.implied_volatility(prices, fd.Call(strikes), maturity=t, **market)


def priced_by(method):
    def vols(model, t, strikes):
        puts = fd.European(fd.Put(strikes), t)
        return fd.price(model, puts, method, seed=1, workers=1).implied_vol

    return vols


@cache
def surface_of(model, expiries=EXPIRIES, vols=exact_vols, count=5):
    strikes = model.spot * np.exp(0.2 * np.outer(np.sqrt(expiries), np.linspace(-1.5, 1, count)))
    return fd.VolSurface(
        spot=model.spot,
        rate=model.rate,
        dividends=model.dividends,
        maturities=expiries,
        strikes=strikes,
        vols=[vols(model, t, row) for t, row in zip(expiries, strikes, strict=True)],
    )


def assert_recovers(truth, start, surface, within=0.03):
    fit = fd.fit_parameters(attrs.evolve(truth, **start), surface, list(start), **ONE_CORE)
    for name in start:
        assert getattr(fit.model, name) == pytest.approx(getattr(truth, name), rel=within)
    return fit


@settings(max_examples=4)
@given(
    v0=st.floats(0.02, 0.1),
    kappa=st.floats(0.7, 4),
    theta=st.floats(0.03, 0.1),
    vol_of_vol=st.floats(0.25, 1.2),
    rho=st.floats(-0.85, -0.2),
)
def test_hestons_parameters_come_back_from_exact_prices(**parameters):
    truth = attrs.evolve(HESTON, **parameters)
    fit = assert_recovers(truth, START, surface_of(truth))
    assert fit.errors.shape == (3, 5)
    assert bp(fit.errors) < 3


@pytest.mark.parametrize(
    "start",
    [{"vol_of_vol": 0, "rho": 0}, {"v0": 0.8, "theta": 0.8, "rho": 1}, {"kappa": 0, "v0": 0}],
)
def test_the_start_may_be_far_off_or_on_a_limit(start):
    assert_recovers(HESTON, start, surface_of(HESTON))


def test_only_the_free_parameters_move_and_the_errors_are_the_models():
    start, surface = attrs.evolve(HESTON, **START), surface_of(HESTON)
    fit = fd.fit_parameters(start, surface, {"rho", "v0"})
    assert list(fit.parameters) == ["v0", "rho"]
    assert fit.model == attrs.evolve(start, **fit.parameters)
    quotes = surface.quotes
    exact = [exact_vols(fit.model, t, k) for t, k in zip(EXPIRIES, quotes["strikes"], strict=True)]
    assert bp(fit.errors) > 100
    assert bp(exact - quotes["vols"] - fit.errors) < 1


def test_a_long_chain_is_thinned_but_has_an_error_for_each_quote():
    surface = surface_of(HESTON, (0.5, 2), count=120)
    fit = assert_recovers(HESTON, START, surface)
    assert np.abs(fit.errors).max() < 3e-4


def test_one_expiry_does_not_determine_the_term_structure():
    with pytest.warns(fd.AccuracyWarning, match="do not determine v0, kappa, theta"):
        fit = fd.fit_parameters(attrs.evolve(HESTON, **START), surface_of(HESTON, (1,)))
    assert "rho" not in fit.undetermined
    assert fit.error < 2e-4


def test_a_curve_is_fitted_by_bucket_and_one_beyond_the_quotes_stays():
    start = attrs.evolve(HESTON, theta=fd.Curve([1, 3, 5], [0.04, 0.09, 0.05]))
    with pytest.warns(fd.AccuracyWarning, match=r"do not determine theta\[2\]:"):
        fit = fd.fit_parameters(start, surface_of(HESTON), "theta")
    assert fit.model.theta.values == pytest.approx([0.06, 0.06, 0.05], rel=0.01)
    assert list(fd.fit_parameters(start, surface_of(HESTON), [("theta", 1)]).parameters) == [
        "theta[1]"
    ]


@attrs.frozen(kw_only=True)
class Scott(fd.AssetModel):
    level: float = 0.2
    kappa: float = attrs.field(default=2.0, validator=attrs.validators.gt(0))
    xi: float = attrs.field(default=0.8, validator=attrs.validators.le(0.9))
    rho: float = -0.5

    @property
    def driver(self):
        return fd.OrnsteinUhlenbeck(v0=0, kappa=self.kappa, volatility=self.xi, power=0)

    def volatility(self, t, spot, v):
        return self.level * np.exp(v)


def test_a_users_model_is_fitted_within_its_validators():
    fit = fd.fit_parameters(Scott(spot=100, rate=0.02), surface_of(HESTON))
    assert 0.89 < fit.model.xi <= 0.9
    assert fit.error < 0.01


@pytest.mark.slow
def test_the_search_slides_along_a_limit_that_joins_parameters():
    class Feller(fd.Heston):
        def __attrs_post_init__(self):
            super().__attrs_post_init__()
            if self.vol_of_vol**2 > 2 * self.kappa * self.theta:
                raise ValueError("Feller's condition fails")

    starts = [{"kappa": 1, "vol_of_vol": 0.27}, {"kappa": 6, "vol_of_vol": 0.3}]
    models = [Feller(spot=100, rate=0.02, **START | start) for start in starts]
    slow, fast = (fd.fit_parameters(model, surface_of(HESTON)) for model in models)
    assert slow.error == pytest.approx(fast.error, rel=0.05)
    assert slow.model.vol_of_vol**2 > 1.9 * slow.model.kappa * slow.model.theta


@pytest.mark.slow
@pytest.mark.parametrize(
    ("truth", "start"),
    [
        (Scott(spot=100, level=0.22, xi=0.7, rho=-0.7), {"level": 0.15, "xi": 0.3, "rho": 0}),
        (
            fd.Sabr(spot=3000, v0=11, beta=0.5, vol_of_vol=0.5, rho=-0.3),
            {"v0": 7, "vol_of_vol": 0.2, "rho": 0},
        ),
        (attrs.evolve(HESTON, dividends=[(0.2, 2)]), {"v0": 0.05, "rho": -0.2}),
        (attrs.evolve(HESTON, leverage=lambda t, s: (s / 100) ** -0.3), {"v0": 0.05, "rho": 0}),
        (
            fd.RoughBergomi(spot=100, forward_variance=0.04, hurst=0.2, vol_of_vol=1.5, rho=-0.7),
            {"forward_variance": 0.06, "hurst": 0.35, "vol_of_vol": 1, "rho": -0.4},
        ),
    ],
    ids=["user's", "SABR", "dividends", "leverage", "rough"],
)
def test_other_models_come_back(truth, start):
    vols = priced_by(fd.MixedPDE(paths=8192, steps=48, nodes=151))
    assert_recovers(truth, start, surface_of(truth, (0.1, 0.3, 1), vols), within=0.05)


def test_sabrs_v0_follows_its_beta():
    truth = fd.Sabr(spot=3000, v0=11, beta=0.5, vol_of_vol=0.5, rho=-0.3)
    surface = surface_of(truth, (0.5, 2), priced_by(fd.FullPDE()))
    fit = assert_recovers(truth, {"beta": 1, "v0": 0.3}, surface)
    assert fit.parameters["v0"] == fit.model.v0


@pytest.mark.slow
def test_jumps_come_back():
    truth = attrs.evolve(HESTON, jumps=fd.MertonJumps(0.3, -0.15, 0.1))
    start = attrs.evolve(HESTON, jumps=fd.MertonJumps(0.1, -0.05, 0.2))
    fit = fd.fit_parameters(start, surface_of(truth, (0.1, 0.5)), "jumps")
    assert list(fit.parameters.values()) == pytest.approx([0.3, -0.15, 0.1], rel=0.03)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the quotes do not determine")
def test_two_factors_fit_real_quotes_better_than_one_and_know_their_errors():
    quotes = sample_arguments("sx5e")
    surface = fd.VolSurface(**quotes)
    halves = {"v0": [0.02] * 2, "theta": [0.02] * 2, "rho": [-0.7] * 2}
    two = fd.MultiFactorHeston(spot=surface.spot, kappa=[0.5, 4], vol_of_vol=[0.2, 0.5], **halves)
    fit = fd.fit_parameters(two, surface, **ONE_CORE)
    assert fit.error < 0.75 * fd.fit_parameters(fd.Heston(spot=two.spot, **START), surface).error
    t, strikes, vols = (np.array(quotes[key]) for key in ("maturities", "strikes", "vols"))
    exact = np.concatenate([exact_vols(fit.model, one, strikes[t == one]) for one in np.unique(t)])
    assert bp(exact - vols - fit.errors) < 15


def test_a_seed_gives_the_same_bits_anywhere():
    halves = {"v0": [0.02, 0.01], "theta": [0.02] * 2, "vol_of_vol": [0.6] * 2, "rho": [-0.6] * 2}
    model = fd.MultiFactorHeston(spot=100, rate=0.02, kappa=[1, 3], **halves)
    arguments = model, surface_of(HESTON, (1,)), [("v0", 0)]
    first = fd.fit_parameters(*arguments, workers=1)
    with ThreadPoolExecutor(2) as pool:
        second = fd.fit_parameters(*arguments, seed=first.seed, executor=pool)
    assert first.model == second.model
    assert np.array_equal(first.errors, second.errors)


@pytest.mark.parametrize(
    ("model", "free", "message"),
    [
        (HESTON, ["sigma"], "free must have names among.*got 'sigma'"),
        (HESTON, "rate", "the surface fixes rate"),
        (HESTON, [], "free must name a parameter"),
        (HESTON, {"v0": 0.04}, "free must be a list of names"),
        (HESTON, [("v0", 1)], "free picks index 1 of v0"),
        (attrs.evolve(HESTON, theta=lambda t: 0.04), "theta", "theta, which is a count or a func"),
        (attrs.evolve(HESTON, spot=101), None, "give the model spot=surface.spot"),
        (attrs.evolve(HESTON, rate=0), None, "give the model the surface's rate"),
        (fd.Heston, None, "model must be something like"),
    ],
)
def test_mistakes_are_named(model, free, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fd.fit_parameters(model, surface_of(HESTON), free)


def test_it_shows_progress_prints_and_pickles(capsys):
    fit = fd.fit_parameters(HESTON, surface_of(HESTON), "rho", progress=True)
    assert "%|" in capsys.readouterr().err
    assert "bp from the quotes" in repr(fit)
    assert "<table" in fit._repr_html_()
    assert pickle.loads(pickle.dumps(fit)).model == fit.model
