"""`calibrate`, against closed forms and against the pricer, which shares none of its estimate."""

import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import attrs
import numpy as np
import pytest
from markets import bp, ssvi, ssvi_surface, strikes_at
from matplotlib.figure import Figure

import fdspde as fd
from fdspde.pricing.calibration.leverage_fit import LeverageFit
from fdspde.pricing.calibration.projector import SweepSettings, first_domain
from fdspde.pricing.estimation.runner import Runner

VARIANCE = {"v0": 0.03, "kappa": 2, "theta": 0.05, "vol_of_vol": 0.3, "rho": -0.6}
HESTON = fd.Heston(spot=100, **VARIANCE)
EXPIRIES = (0.1, 0.25)
ONE_CORE = {"seed": 0, "workers": 1}


@cache
def heston_fit():
    return fd.calibrate(HESTON, ssvi_surface(EXPIRIES), **ONE_CORE)


def priced(model, t, strikes, method=None):
    method = method or fd.MixedPDE(paths=2048, steps=24, nodes=121)
    return fd.price(model, fd.European(fd.Put(strikes), t), method, seed=1, workers=1).implied_vol


class Mine(fd.AssetModel):
    """A model whose volatility does not separate, and which has an attribute that is no field."""

    driver = fd.OrnsteinUhlenbeck(v0=0, kappa=2, volatility=0.5, power=0)
    rho = -0.4

    def __init__(self, level):
        super().__init__(spot=100)
        vars(self)["level"] = level

    def volatility(self, t, spot, v):
        return self.level * (1.2 + np.tanh(v * spot / 100))


def test_the_pricer_confirms_the_fit_and_its_errors():
    fit, strikes = heston_fit(), strikes_at(0.25, np.linspace(-2.5, 1.5, 9))
    errors = priced(fit.model, 0.25, strikes) - ssvi(0.25, strikes)
    assert fit.error <= 2e-4
    assert bp(errors) < 3
    assert bp(errors - fit.errors[1]) < 3
    assert attrs.evolve(fit.model, leverage=None) == HESTON


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        fd.MultiFactorHeston(
            spot=100,
            v0=[0.02, 0.01, 0.01],
            kappa=[0.5, 2, 6],
            theta=[0.02, 0.02, 0.01],
            vol_of_vol=[0.1, 0.2, 0.3],
            rho=[-0.7, -0.5, fd.Curve([0.15, 1], [-0.6, 0.3])],
        ),
        fd.RoughBergomi(spot=100, forward_variance=0.05, hurst=0.15, vol_of_vol=1, rho=-0.6),
        fd.Sabr(spot=100, v0=2.5, beta=0.5, vol_of_vol=0.6, rho=-0.3),
        Mine(0.1),
    ],
    ids=lambda model: type(model).__name__,
)
def test_full_monte_carlo_confirms_other_models(model):
    fit = fd.calibrate(model, ssvi_surface(EXPIRIES), tolerance=4e-4, **ONE_CORE)
    coarse, fine = (
        priced(fit.model, 0.25, strikes_at(0.25), fd.FullMonteCarlo(paths=2**16, steps=steps))
        for steps in (12, 24)
    )
    assert bp(2 * fine - coarse - ssvi(0.25, strikes_at(0.25))) < 7


MONTH = 30 / 365
STEEP_STRIKES = np.arange(5200, 5801, 100)
STEEP_VOLS = np.array([0.22, 0.19, 0.17, 0.16, 0.17, 0.19, 0.22])
STEEP_MARKET = {"spot": 5500, "rate": 0.045}
STEEP_HESTON = fd.Heston(**STEEP_MARKET, v0=0.0256, kappa=2, theta=0.0256, vol_of_vol=0.8, rho=-0.7)
STEEP_FACTORS = fd.MultiFactorHeston(
    **STEEP_MARKET,
    v0=[0.01, 0.008, 0.0076],
    kappa=[1, 2, 5],
    theta=[0.01, 0.008, 0.0076],
    vol_of_vol=[0.6, 0.8, 0.9],
    rho=[-0.7, -0.6, -0.8],
)


@cache
def steep_surface():
    """A smile whose right wing rises where the models' falls, which takes a leverage of 10."""
    return fd.VolSurface(**STEEP_MARKET, maturities=MONTH, strikes=STEEP_STRIKES, vols=STEEP_VOLS)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "method"),
    [
        (STEEP_HESTON, fd.FullPDE()),
        (attrs.evolve(STEEP_HESTON, rho=0.7), fd.FullPDE()),
        (STEEP_FACTORS, fd.MixedPDE()),
    ],
    ids=["right wing", "left wing", "three factors"],
)
def test_the_errors_on_a_steep_wing_are_those_of_pricing_the_model(model, method):
    fit = fd.calibrate(model, steep_surface(), **ONE_CORE)
    calls = fd.European(fd.Call(STEEP_STRIKES), MONTH)
    # The vega is at least 400, so this tolerance is 2 bp or less.
    vols = fd.price(fit.model, calls, method, tolerance=0.08, seed=1, workers=1).implied_vol
    np.testing.assert_allclose(fit.errors, vols - STEEP_VOLS, atol=5e-4)
    assert bp(vols - STEEP_VOLS) < 6


def test_the_domain_widens_on_the_side_where_the_leverage_is_large():
    surface = steep_surface()
    fit, domain = LeverageFit(STEEP_HESTON, surface), first_domain(surface._fit.scales)
    knots = surface._fit.spline.knots

    def needed(parameters):
        with Runner(1) as runner:
            settings = SweepSettings(256, (0,), 0.25, 0.22, domain)
            projection = fit.projector.coarse(fit.model(parameters), settings, runner)
        return np.divide(fit.needed_domain(parameters, projection, 2e-5), domain)

    assert needed(0 * knots).tolist() == [1, 1]
    for side, sign in enumerate((-1, 1)):
        growth = needed(np.log(30) * np.clip(sign * knots, 0, 1))
        assert growth[side] > 2
        assert growth[1 - side] == 1


def test_a_fit_that_ends_on_too_coarse_a_grid_doubts_its_own_errors():
    with pytest.warns(fd.AccuracyWarning, match="fit.errors may itself be off by"):
        fd.calibrate(STEEP_HESTON, steep_surface(), max_work=1, **ONE_CORE)


def test_extrapolation_removes_most_of_the_error_in_space():
    """A grid four times as fine, with equal paths and steps, shows only the error in space."""
    surface = ssvi_surface((0.25,))
    fit, vols = LeverageFit(HESTON, surface), []
    for spacing in (0.3, 0.075):
        settings = SweepSettings(4096, (0,), 0.25, spacing, first_domain(surface._fit.scales))
        with Runner(1) as runner:
            projection = fit.projector.extrapolated(fit.model(fit.first_guess), settings, runner)
        # The last two strikes are in a tail that this leverage leaves too thin for either grid.
        vols.append(fit.measure(fit.first_guess, projection).vols[:-2])
    # The coarse grid alone is off by 3.5 bp, and so one twice as fine by 0.9 bp.
    assert bp(vols[0] - vols[1]) < 0.45


@pytest.mark.slow
def test_random_rates_take_their_share_of_the_variance():
    """With a flat surface and no vol of vol, the leverage that is needed has a closed form."""
    eta, rho, surface = 0.03, 0.5, fd.VolSurface(spot=100, maturities=3, strikes=100, vols=0.2)
    still = {"v0": 0.04, "kappa": 1, "theta": 0.04, "vol_of_vol": 0, "rho": 0}
    model = fd.HestonHullWhite(spot=100, **still, rate_reversion=0, rate_vol=eta, rate_rho=rho)
    leverage = fd.calibrate(model, surface, **ONE_CORE).model.leverage
    # The forward's variance is the integral of s² + 2 rho eta s (T - t) + eta² (T - t)².
    t = np.linspace(0, 3, 601)[1::2]
    vols = 0.2 * np.array([leverage(s, 100) for s in t])
    variance = np.mean(vols**2 + 2 * rho * eta * vols * (3 - t) + (eta * (3 - t)) ** 2)
    assert np.sqrt(variance) == pytest.approx(0.2, abs=5e-4)
    assert vols[-1] < 0.16


def test_cash_dividends_fit_a_surface_that_knows_only_the_forwards():
    model = attrs.evolve(HESTON, rate=0.05, dividends={0.15: 4})
    forwards = np.array([100 * np.exp(0.005), (100 - 4 * np.exp(-0.0075)) * np.exp(0.0125)])
    strikes, vols = [88, 97, 105], [[0.26, 0.215, 0.185], [0.24, 0.205, 0.185]]
    surface = fd.VolSurface(
        spot=100, maturities=EXPIRIES, strikes=strikes, vols=vols, rate=0.05, forwards=forwards
    )
    fit = fd.calibrate(model, surface, **ONE_CORE)
    assert bp(priced(fit.model, 0.25, strikes) - vols[1]) < 3


def test_a_model_that_fits_already_gets_a_leverage_of_one():
    strikes = np.linspace(80, 115, 15)
    vols = priced(HESTON, EXPIRIES, strikes, fd.MixingSolution(paths=2**14, steps=16))
    surface = fd.VolSurface(spot=100, maturities=EXPIRIES, strikes=strikes, vols=vols)
    leverage = fd.calibrate(HESTON, surface, **ONE_CORE).model.leverage
    np.testing.assert_allclose(leverage(0.17, [88, 95, 100, 105]), 1, atol=0.015)


def test_a_variance_that_is_evaluated_in_one_call_gives_the_same_leverage():
    # A correlation that reads the time has the model evaluated step by step.
    by_step = attrs.evolve(HESTON, rho=lambda t: VARIANCE["rho"] + 0 * t)
    fit = fd.calibrate(by_step, ssvi_surface(EXPIRIES), **ONE_CORE)
    assert fit.errors == pytest.approx(heston_fit().errors, abs=1e-8)


def test_a_seed_gives_the_same_bits_anywhere():
    with ThreadPoolExecutor(2) as pool:
        again = fd.calibrate(HESTON, ssvi_surface(EXPIRIES), seed=heston_fit().seed, executor=pool)
    assert again.model == heston_fit().model
    assert np.array_equal(again.errors, heston_fit().errors)


def test_errors_come_from_paths_that_were_not_fitted(monkeypatch):
    seeds, increments = [], fd.Sobol.increments

    def recorded(self, times, motions, paths, seed):
        seeds.append(seed)
        return increments(self, times, motions, paths, seed)

    monkeypatch.setattr(fd.Sobol, "increments", recorded)
    fit = fd.calibrate(HESTON, ssvi_surface(EXPIRIES), tolerance=1e-3, **ONE_CORE)
    assert seeds[-1] != fit._record.settings.seed
    assert set(seeds[seeds.index(seeds[-1]) :]) == {seeds[-1]}


def test_memory_does_not_grow_with_the_paths():
    fit, peaks = heston_fit(), []
    for paths in (8192, 16384):
        projector = LeverageFit(HESTON, fit.surface).projector
        with Runner(1) as runner:
            tracemalloc.start()
            projector.coarse(fit.model, fit._record.settings._replace(paths=paths), runner)
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
    assert peaks[1] < 1.4 * peaks[0]


def test_a_miss_says_where_and_why():
    wild = attrs.evolve(HESTON, vol_of_vol=3, rho=-0.9)
    with pytest.warns(fd.AccuracyWarning, match="at maturity .* strike .* lower the vol of vol"):
        fit = fd.calibrate(wild, ssvi_surface(EXPIRIES), max_work=1e7, **ONE_CORE)
    assert 20 < bp(fit.errors) < 5000
    with pytest.warns(fd.AccuracyWarning, match=r"bp\). It stopped because max_work"):
        fd.calibrate(HESTON, ssvi_surface(EXPIRIES), max_work=1, **ONE_CORE)


class Unlevered(fd.Heston):
    def sigma(self, t, x, v):
        return x * np.sqrt(v)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (attrs.evolve(HESTON, spot=101), {}, "spot is 101"),
        (attrs.evolve(HESTON, rate=0.01), {}, "forward at maturity 0.25"),
        (attrs.evolve(HESTON, dividends={0.2: 1}), {}, "forward at maturity 0.25"),
        (Unlevered(spot=100, **VARIANCE), {}, "ignores its leverage"),
        (fd.Heston, {}, "model must be"),
        (HESTON, {"tolerance": 2}, "2 bp is written"),
    ],
)
def test_mistakes_are_named(model, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fd.calibrate(model, ssvi_surface(EXPIRIES), **options)


def test_it_shows_progress_prints_and_plots(capsys):
    fd.calibrate(HESTON, ssvi_surface(EXPIRIES), tolerance=2e-3, progress=True, **ONE_CORE)
    assert "%|" in capsys.readouterr().err
    fit = heston_fit()
    assert [row.split()[0] for row in repr(fit).splitlines()[1:]] == ["maturity", "0.1", "0.25"]
    line = fit.plot(ax=Figure().add_subplot()).lines[2]
    ends = ssvi(0.25, line.get_xdata()[[0, -1]]) + fit.errors[1, [0, -1]]
    np.testing.assert_allclose(line.get_ydata()[[0, -1]], 100 * ends)
    line = fit.plot("leverage", Figure().add_subplot()).lines[0]
    np.testing.assert_allclose(line.get_ydata(), fit.model.leverage(0.1, line.get_xdata()))
