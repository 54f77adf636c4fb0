"""What varies in time is seen by the time grid, and by the implied volatility."""

import math

import attrs
import cloudpickle
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import interp1d
from scipy.special import erf

import fdspde as fd
from fdspde.evaluation.probing import ignores
from fdspde.pricing.models.facts import describe
from fdspde.pricing.models.forwards import discounts_and_forwards
from fdspde.pricing.models.time_scan import scanned_dates

DAY = 1 / 365
FIVE = {"v0": 0.04, "kappa": 2, "theta": 0.04, "vol_of_vol": 0.3, "rho": -0.7}
HESTON = fd.Heston(spot=100, **FIVE)
HYBRID = {"spot": 100, "rate": 0.02, "rate_reversion": 0.05, "rate_vol": 0.02, **FIVE}
STILL = fd.GeometricBrownian(v0=1, volatility=0)


def model_dates(model, horizon, rates=True):
    facts = describe(model, horizon)
    return list(facts.dates_with_rates if rates else facts.dates)


def flat(fields=(), **members):
    """Black-Scholes at 20%, with some members replaced."""
    members = {"driver": STILL, "rho": 0, "volatility": lambda _, t, s, v: 0.2 * v} | members
    return type("Flat", (fd.AssetModel,), members)(spot=100, **dict(fields))


def driver(**members):
    still = {"v0": 1.0, "alpha": lambda _, t, v: 0.0, "beta": lambda _, t, v: 0.0}
    return type("Mine", (fd.Driver,), still | members)()


def evolving(f):
    def evolve(_, times, dB):
        v = np.array([f(t) for t in times.tolist()])[:, None, None] * np.ones(dB.shape[1:])
        return fd.Paths(times, v, dB)

    return flat(driver=driver(evolve=evolve, markov=False))


PLACES = {
    "parameter": lambda f: attrs.evolve(HESTON, vol_of_vol=f),
    "rate": lambda f: attrs.evolve(HESTON, rate=f),
    "yield": lambda f: attrs.evolve(HESTON, dividend_yield=lambda t: f(t) / 10),
    "rho": lambda f: attrs.evolve(HESTON, rho=f),
    "hybrid": lambda f: fd.HestonHullWhite(**HYBRID, rate_rho=f),
    "sabr": lambda f: fd.Sabr(spot=1, v0=0.2, beta=f, vol_of_vol=0.3, rho=0),
    "rough": lambda f: fd.RoughBergomi(spot=1, forward_variance=f, hurst=0.1, vol_of_vol=1, rho=0),
    "far leverage": lambda f: flat({"leverage": lambda t, s: np.where(s < 60, f(t), 1)}),
    "volatility": lambda f: flat(volatility=lambda _, t, s, v: np.sqrt(f(t)) * v),
    "and a trend": lambda f: flat(volatility=lambda _, t, s, v: f(t) * math.exp(-t / 9) * v),
    "diffusion": lambda f: flat(diffusion=lambda _, t, x, v: ([[0]], [[f(t) * x, 0.1 * x]])),
    "mu": lambda f: flat(mu=lambda _, t, x, v: f(t) * x),
    "discount": lambda f: flat(discount=lambda _, t, x, v: f(t)),
    "short_rate": lambda f: flat(short_rate=lambda _, t, v: f(t) * v),
    "driver": lambda f: flat(driver=fd.SquareRoot(v0=1, kappa=f, theta=1, volatility=1)),
    "alpha": lambda f: flat(driver=driver(alpha=lambda _, t, v: f(t) * (1 - v))),
    "beta": lambda f: flat(
        rho=[0, 0], driver=fd.Independent([STILL, driver(beta=lambda _, t, v: f(t))])
    ),
    "advance": lambda f: flat(driver=driver(advance=lambda _, t, h, v, dB: v + f(t + h / 2) * dB)),
    "evolve": evolving,
}


@pytest.mark.parametrize("place", PLACES)
def test_a_curve_is_hit_exactly_wherever_it_is_used(place):
    # The second piece lasts an hour, and nothing changes at 0.5.
    curve = fd.Curve([0.26, 0.2601, 0.5, 0.7, 2], [0.09, 0.2, 0.04, 0.04, 0.05])
    assert model_dates(PLACES[place](curve), 1) == [0.26, 0.2601, 0.7]


@pytest.mark.parametrize("place", PLACES)
def test_one_day_of_a_plain_function_is_found(place):
    model = PLACES[place](lambda t: 0.3 if 0.613 < t <= 0.613 + DAY else 0.04)
    assert model_dates(model, 1) == pytest.approx([0.613, 0.613 + DAY], abs=1e-6)


@pytest.mark.parametrize(
    ("clock", "dates"),
    [
        (lambda t: t + 0.125, [0.175, 0.1751]),
        (lambda t: 1 - 2 * float(t), [0.34995, 0.35]),
        (lambda t: t - 0.1 if t > 0.35 else 0.0, [0.4, 0.4001]),
    ],
)
def test_a_curve_is_hit_on_another_clock(clock, dates):
    curve = fd.Curve([0.3, 0.3001, 1], [0.04, 0.3, 0.05])
    assert model_dates(PLACES["volatility"](lambda t: curve(clock(t))), 1) == pytest.approx(dates)


def test_a_branch_that_a_curve_chooses_is_examined():
    switch = fd.Curve([0.2, 1], [1, 0])
    model = PLACES["volatility"](lambda t: 0.04 + (t > 0.1) if switch(t) else 0.04)
    assert model_dates(model, 1) == pytest.approx([0.1, 0.2])


FEATURES = {
    "box": (lambda z: float(0 < z <= 1), 1),
    "tent": (lambda z: max(1 - abs(2 * z), 0), 0.5),
    "bell": (lambda z: math.exp(-8 * z * z), math.sqrt(math.pi / 8)),
}


@given(
    st.sampled_from(list(FEATURES)), st.floats(0.05, 30), st.floats(0.1, 0.9), st.floats(0.05, 30)
)
def test_two_steps_between_dates_integrate_a_days_feature(name, horizon, place, height):
    shape, area = FEATURES[name]

    def f(t):
        return 1 + 0.02 * t + height * shape((t - place * horizon) / DAY)

    ends = np.array([0, *scanned_dates(f, horizon), horizon])
    nodes = ends[:-1, None] + np.diff(ends)[:, None] * np.array([1, 2, 3]) / 4
    # Midpoint steps, one and two, extrapolated.
    total = np.diff(ends) @ (np.vectorize(f)(nodes) @ [2 / 3, -1 / 3, 2 / 3])
    feature = total - horizon - 0.01 * horizon**2
    # The scan's tolerance is a share of the whole function, which is near 1, and not of a low bump.
    assert feature == pytest.approx(height * area * DAY, rel=0.02, abs=0.003 * DAY)
    assert len(ends) < 24


def test_kinks_are_located_and_gentle_functions_left_alone():
    assert scanned_dates(lambda t: np.interp(t, [0.3, 0.5], [1, 2]), 1) == pytest.approx([0.3, 0.5])
    assert scanned_dates(lambda t: 0.04 + 0.02 * math.exp(-t), 1) == []
    assert len(scanned_dates(lambda t: 1 + 0.3 * math.sin(2 * math.pi * t), 1)) < 8


def test_a_table_keeps_the_rows_that_matter():
    times, spots = np.arange(366) * DAY, np.linspace(50, 150, 21)
    values = (spots / 100) ** (-0.5 * np.exp(-times))[:, None]
    assert model_dates(flat({"leverage": fd.LeverageTable(times, spots, values)}), 0.9) == []
    values[100, :3] *= 1.01
    table = fd.LeverageTable(times, spots, values)
    assert model_dates(flat({"leverage": table}), 0.9) == times[99:102].tolist()
    shifted = flat({"leverage": lambda t, s: table(t + 0.1, s)})
    assert model_dates(shifted, 0.9) == pytest.approx(times[99:102] - 0.1)


def test_a_function_need_not_reach_far():
    skew = interp1d([80, 120], [1.1, 0.9])
    assert model_dates(
        flat({"leverage": lambda t, s: skew(s) + (t > 0.01)}), 0.02
    ) == pytest.approx([0.01])


def test_the_rates_dates_can_be_left_out():
    rate, payout = fd.Curve([0.1, 1], [0.01, 0.02]), lambda t: 0.01 * (t > 0.2)
    market = {"rate": rate, "dividend_yield": payout, "dividends": {0.3: 1, 1.5: 1}}
    assert model_dates(flat(market), 1) == pytest.approx([0.1, 0.2, 0.3])
    assert model_dates(flat(market), 1, rates=False) == [0.3]
    assert model_dates(flat(market, rho=rate), 1, rates=False) == [0.1, 0.3]
    own = flat(market, discount=lambda _, t, x, v: 0.0)
    assert model_dates(own, 1, rates=False) == model_dates(flat(market), 1)


def test_a_steady_model_does_not_read_the_time():
    model = attrs.evolve(HESTON, leverage=lambda t, s: 1, rate=lambda t: 0)
    x, v = np.array([[90.0, 110.0]]), np.array([[0.04, 0.09]])
    assert ignores(lambda t: (model.mu(t, x, v), model.diffusion(t, x, v)))


@pytest.mark.parametrize(
    ("variance", "total"),
    [
        (fd.Curve([0.26, 1], [0.09, 0.04]), 0.053),
        (lambda t: 0.04 + 2.0 * (0.37 < t < 0.37 + DAY), 0.04 + 2 * DAY),
        (lambda t: 0.04 + 4 * math.exp(-(((t - 0.37) * 1e3) ** 2)), 0.04 + 4e-3 * math.pi**0.5),
    ],
)
def test_the_price_has_all_of_the_variance(variance, total):
    put = fd.European(fd.Put(100), 1)
    result = fd.price(PLACES["volatility"](variance), put, tolerance=0.002, seed=0, workers=1)
    assert result.price == pytest.approx(100 * erf(math.sqrt(total / 8)), abs=0.002)


class ThreeHalves(fd.OneFactorModel):
    @property
    def driver(self):
        return fd.Diffusion(
            v0=self.v0,
            alpha=lambda t, v: self.kappa * v * (self.theta - v),
            beta=lambda t, v: self.vol_of_vol * v**1.5,
            lower=0,
        )

    def volatility(self, t, spot, v):
        return np.sqrt(v)


def test_a_driver_written_for_numbers_takes_curves():
    @attrs.frozen(kw_only=True)
    class Child(ThreeHalves):
        @property
        def driver(self):
            return super().driver

    theta = fd.Curve([0.25, 1], [0.05, 0.08])
    for kind in (ThreeHalves, Child):
        model = kind(spot=100, v0=0.04, kappa=30, theta=theta, vol_of_vol=lambda t: 4 * t, rho=0)
        model = cloudpickle.loads(cloudpickle.dumps(model))
        assert model_dates(model, 1) == [0.25]
        v = np.array([[0.04]])
        assert model.driver.alpha(0.5, v) == pytest.approx(30 * 0.04 * 0.04)
        assert model.driver.beta(0.5, v) == pytest.approx(2 * 0.04**1.5)
    with pytest.raises(ValueError, match=r"kappa\(t=0.5\) must be at least 0"):
        attrs.evolve(model, kappa=lambda t: 0.1 - t).driver.alpha(0.5, v)


@pytest.mark.parametrize(
    "members",
    [
        {"short_rate": lambda _, t, v: 0.03},
        {"short_rate": lambda _, t, v: 0.03 * v + 0.02 * (t > 0.3)},
        {"discount": lambda _, t, x, v: 0.05 + 0.01 * t},
        {"mu": lambda _, t, x, v: -0.02 * x},
    ],
)
def test_implied_volatility_uses_the_models_own_rates(members):
    model = flat({"rate": 0.01, "dividend_yield": 0.02}, **members)
    contract = fd.European(fd.Call([90, 110]), [0.5, 1])
    result = fd.price(model, contract, tolerance=0.002, seed=0, workers=1)
    np.testing.assert_allclose(result.implied_vol, 0.2, atol=1e-4)


def test_a_drift_that_is_not_proportional_has_no_forward():
    model = flat(mu=lambda _, t, x, v: 0.1 * (100 - x))
    result = fd.price(model, fd.European(fd.Put(100), 1), tolerance=0.02, seed=0, workers=1)
    with pytest.warns(fd.AccuracyWarning, match="mu is not proportional"):
        result.implied_vol  # noqa: B018


def test_simulated_bonds_match_hull_white():
    class Spread(fd.HestonHullWhite):
        def short_rate(self, t, v):
            return super().short_rate(t, v) + 0.01

    market, times = HYBRID | {"dividend_yield": 0.01, "dividends": {1: 5}}, np.array([0.5, 4])
    for kind, rate in ((fd.HestonHullWhite, 0.02), (Spread, 0.03)):
        bonds, forwards, reason = discounts_and_forwards(kind(**market), 100, times.tolist())
        held = 100 - 5 * math.exp(0.01 - rate) * (times > 1)
        np.testing.assert_allclose(bonds, np.exp(-rate * times), rtol=2e-5)
        np.testing.assert_allclose(forwards, held * np.exp((rate - 0.01) * times), rtol=2e-5)
        assert reason is None


def test_a_random_yield_feels_its_correlation_with_the_spot():
    walk = fd.OrnsteinUhlenbeck(v0=0, kappa=0, volatility=0.05)
    model = flat(driver=walk, rho=0.6, volatility=lambda *_: 0.2, mu=lambda _, t, x, v: x * v)
    forward = discounts_and_forwards(model, 100, [1]).forwards[0]
    assert forward == pytest.approx(100 * math.exp(0.05**2 / 6 + 0.05 * 0.6 * 0.2 / 2), rel=2e-5)
