"""FullPDE against references, closed forms and MixedPDE."""

import attrs
import numpy as np
import pytest
from cases import CASES, LISTED, build, listed
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import black_put, heston_call, heston_put

import fdspde as fd

HESTON = fd.Heston(spot=100, rate=0.03, v0=0.04, kappa=2, theta=0.05, vol_of_vol=0.5, rho=-0.7)
FLAT = attrs.evolve(HESTON, theta=0.04, vol_of_vol=0)
PUT = fd.European(fd.Put(100), 1)


def price(model, contract, tolerance=None, **options):
    return fd.price(model, contract, fd.FullPDE(), tolerance=tolerance, **options)


def covers(result, expected, doubt=0.0):
    return np.all(np.abs(result.price - expected) <= result.error + doubt)


@pytest.mark.parametrize("name", [*CASES, *LISTED])
def test_a_reference_case_passes_or_is_refused(name):
    case, (model, contract) = (
        (CASES[name], build(name)) if name in CASES else (LISTED[name], listed(name))
    )
    if model.dimension > 1 or model.driver.factors > 2:
        with pytest.raises(ValueError, match=r"FullPDE takes .* use MixedPDE"):
            price(model, contract)
    else:
        result = price(model, contract, case["tolerance"])
        assert result.error <= (case["tolerance"] or np.inf)
        assert abs(result.price - case["price"]) <= 1.5 * result.error + case["uncertainty"]


def test_a_rough_driver_is_refused():
    rough = fd.RoughBergomi(spot=100, forward_variance=0.04, hurst=0.1, vol_of_vol=1.9, rho=-0.9)
    with pytest.raises(ValueError, match=r"is rough; use MixedPDE"):
        price(rough, PUT)


def random_model(rng):
    u = rng.uniform
    market = {"spot": 100, "rate": u(-0.01, 0.06), "dividend_yield": u(0, 0.03)}
    skew, slope = u(-0.5, 0), u(-0.2, 0.2)
    market |= [
        {},
        {"leverage": lambda t, s: (1 + slope * t) * (s / 100) ** skew},
        {"dividends": {u(0.05, 0.4): u(1, 4)}},
        {"rate": fd.Curve([0.2, 0.6, 3], u(0, 0.06, 3))},
    ][rng.integers(4)]
    usual = {"kappa": u(1, 4), "rho": u(-0.8, 0)}
    variance = {"v0": u(0.02, 0.08), "theta": u(0.02, 0.08), "vol_of_vol": u(0.2, 0.7)} | usual
    level = {"v0": u(0.15, 0.3), "theta": u(0.15, 0.3)} | usual
    halves = {name: [value, value * u(0.3, 1)] for name, value in variance.items()}
    kind, parameters = [
        (fd.Heston, variance),
        (fd.Garch, variance),
        (fd.InverseGamma, level | {"vol_of_vol": u(0.3, 0.9)}),
        (fd.SteinStein, level | {"vol_of_vol": u(0.05, 0.3)}),
        (fd.Sabr, {"v0": u(0.6, 1), "beta": 0.7, "vol_of_vol": u(0.2, 0.6), "rho": usual["rho"]}),
        (fd.MultiFactorHeston, halves),
        (fd.HestonHullWhite, variance | {"rate_reversion": 0.1, "rate_vol": 0.02, "rate_rho": 0.3}),
    ][rng.integers(7)]
    return kind(**market, **parameters)


def random_contract(rng):
    maturity, strike = rng.uniform(0.5, 1.5), rng.uniform(90, 110)
    payoff, dates = [fd.Put, fd.Call][rng.integers(2)](strike), maturity * np.arange(1, 4) / 3
    knock, lower = ["in", "out"][rng.integers(2)], rng.uniform(70, 90)
    return [
        fd.European(payoff, maturity),
        fd.European(fd.Call([90, strike + 20]), dates[1:]),
        fd.European(lambda s: 10 * (s > strike), maturity),
        fd.Barrier(payoff, maturity, lower=lower, knock=knock, rebate=1),
        fd.Barrier(payoff, maturity, lower=lower, upper=140, knock=knock, dates=dates),
        fd.Barrier(payoff, maturity, lower=lower, knock=knock, window=dates[:2]),
        fd.Bermudan(payoff, dates),
        fd.American(payoff, maturity),
        fd.Asian(payoff, dates),
        fd.Autocallable(dates, trigger=strike, coupon=3, knock_in=lower, strike=100),
    ][rng.integers(10)]


@pytest.mark.slow
@settings(max_examples=40)
@given(st.integers(0, 10**6))
def test_it_agrees_with_the_mixed_method(seed):
    rng = np.random.default_rng(seed)
    model, contract = random_model(rng), random_contract(rng)
    full, mixed = price(model, contract, 0.02), fd.price(model, contract, tolerance=0.05, seed=seed)
    assert covers(full, mixed.price, 1.5 * mixed.error)


@pytest.mark.parametrize(
    "changes",
    [{"rho": 1}, {"rho": -1}, {"vol_of_vol": 1e-3, "v0": 0.12}, {"vol_of_vol": 2}, {"v0": 0}],
)
def test_extreme_parameters(changes):
    model = attrs.evolve(HESTON, **changes)
    assert covers(price(model, PUT, 0.002), heston_put(model, 100, 1), 1e-5)


def test_no_vol_of_vol_is_black_scholes():
    variance = 0.05 + 0.07 * -np.expm1(-2) / 2
    result = price(attrs.evolve(HESTON, vol_of_vol=0, v0=0.12), PUT, 1e-4)
    assert covers(result, np.exp(-0.03) * black_put(100 * np.exp(0.03), 100, variance**0.5))


def test_long_steps_are_stable_at_a_correlation_of_one():
    model = attrs.evolve(HESTON, kappa=5, rho=1)
    european, american = (
        price(model, c(fd.Put(100), 10), 0.02) for c in (fd.European, fd.American)
    )
    assert covers(european, heston_put(model, 100, 10), 1e-4)
    assert european.price < american.price < 2 * european.price


def test_it_runs_no_pilot_and_ignores_the_seed(monkeypatch):
    first, second = (price(HESTON, fd.Asian(fd.Put(100), [0.5, 1]), seed=seed) for seed in (0, 1))
    assert (first.price, first.stderr, first.paths) == (second.price, 0, 0)
    # An Asian is audited by simulation, but a note declares its levels and has discrete states.
    monkeypatch.setattr(fd.SquareRoot, "evolve", lambda *_: pytest.fail("V was simulated"))
    assert price(HESTON, fd.Autocallable([0.5, 1], 100, 2, 85, memory=True)).audit is None


def test_the_default_tolerance_is_about_a_basis_point():
    with pytest.warns(fd.AccuracyWarning, match=r"tolerance 0.00[345]\d*, because max_work"):
        price(attrs.evolve(HESTON, rho=-1, vol_of_vol=1), PUT, max_work=1)


def test_it_warns_of_a_strict_local_martingale():
    model = fd.Sabr(spot=100, v0=0.4, beta=1, vol_of_vol=1, rho=0.8)
    with pytest.warns(fd.AccuracyWarning, match="strict local martingale"):
        price(model, fd.European(fd.Call(100), 2), 0.5)


@pytest.mark.parametrize("strike", [100, [80, 100, 125]])
def test_greeks_and_other_spots_are_within_their_bounds(strike):
    result = price(HESTON, fd.European(fd.Put(strike), 1), 0.002).at(spot=93)

    def exact(spot=93, maturity=1, **changes):
        model = attrs.evolve(HESTON, **changes)
        return np.vectorize(lambda k: heston_put(model, k, maturity, spot))(strike)

    down, here, up = exact(92.98), exact(), exact(93.02)
    assert covers(result, here)
    assert np.all(np.abs(result.delta - (up - down) / 0.04) <= result.delta_error)
    assert np.all(np.abs(result.gamma - (up - 2 * here + down) / 0.02**2) <= result.gamma_error)
    theta = (exact(maturity=0.999) - exact(maturity=1.001)) / 0.002
    assert result.theta == pytest.approx(theta, abs=3e-3)
    for name in ("v0", "vol_of_vol"):
        below, above = (exact(**{name: getattr(HESTON, name) + by}) for by in (-1e-4, 1e-4))
        assert result.sensitivity(name).value == pytest.approx((above - below) / 2e-4, rel=5e-3)


def test_the_sensitivity_to_v0_is_read_from_the_grid_only_where_that_is_right(monkeypatch):
    @attrs.frozen(kw_only=True)
    class Stationary(fd.Heston):
        @property
        def driver(self):
            return fd.SquareRoot(v0=self.v0, kappa=2, theta=self.v0, volatility=0.5)

    model = Stationary(spot=100, rate=0.03, v0=0.05, kappa=2, theta=0, vol_of_vol=0, rho=-0.7)
    below, above = (
        heston_put(attrs.evolve(HESTON, v0=v, theta=v), 100, 1) for v in (0.0499, 0.0501)
    )
    vega = price(model, PUT, 0.002).sensitivity("v0").value
    assert vega == pytest.approx((above - below) / 2e-4, rel=2e-3)

    result = price(HESTON, PUT, 0.002)
    monkeypatch.setattr(
        "fdspde.solver.averaged.march.march", lambda *_: pytest.fail("it solved again")
    )
    assert result.sensitivity("v0").value > 0


def test_a_surface_and_its_density():
    strikes, maturities = np.array([70, 95, 100, 130]), [0, 0.1, 2]
    result = price(HESTON, fd.European(fd.Call(strikes), maturities), 0.002)
    exact = [
        [heston_call(HESTON, k, t) if t else max(100 - k, 0) for k in strikes] for t in maturities
    ]
    assert covers(result, exact)
    calls = [heston_call(HESTON, k, 1) for k in (89.9, 90, 90.1)]
    density = np.exp(0.03) * np.diff(calls, 2)[0] / 0.01
    assert price(HESTON, PUT, 0.002).density(90).value == pytest.approx(density, rel=1e-3)


@pytest.mark.slow
def test_an_american_has_the_perpetual_price_and_boundary():
    model, power = attrs.evolve(FLAT, rate=0.2), 10
    result, edge = price(model, fd.American(fd.Put(100), 12), 0.002), 100 * power / (power + 1)
    assert covers(result, (100 - edge) * (edge / 100) ** power, 1e-4)
    assert result.exercise_boundary.spot[0] == pytest.approx(edge, abs=0.15)


def test_an_american_call_mirrors_a_put():
    # Under the share measure the rates trade places, and V reverts faster by -rho vol_of_vol.
    put = price(attrs.evolve(HESTON, dividend_yield=0.01), fd.American(fd.Put(105), 1), 5e-4)
    changes = {"kappa": 2.35, "theta": 0.1 / 2.35, "rho": 0.7, "rate": 0.01, "dividend_yield": 0.03}
    call = price(attrs.evolve(HESTON, spot=105, **changes), fd.American(fd.Call(100), 1), 5e-4)
    assert covers(call, put.price, put.error)


def test_the_exercise_boundary_falls_with_the_volatility():
    bermudan, american = (
        price(HESTON, contract, 0.005).exercise_boundary
        for contract in (fd.Bermudan(fd.Put(100), [0.5, 1]), fd.American(fd.Put(100), 1))
    )
    midway = american.spot[np.abs(american.times - 0.5).argmin()]
    assert np.all(np.diff(bermudan.volatility) > 0)
    assert np.all(np.diff(bermudan.spot) < 0)
    assert np.all(np.diff(midway) < 0)
    assert np.all(midway < bermudan.spot[0])


class KnockInAmerican(fd.Contract):
    schedule, exercise_window = (1,), (0, 1)
    state = {"live": False}  # noqa: RUF012
    touches = fd.Touch(fd.Outcome(live=True), lower=90)

    def settle(self, t, spot, v, live):
        return fd.Outcome(self.exercise(t, spot, v, live))

    def exercise(self, t, spot, v, live):
        return live * np.maximum(100 - spot, 0)


def test_exercise_behind_a_barrier():
    # With no interest, it never pays to exercise a put early.
    model = attrs.evolve(HESTON, rate=0)
    european = price(model, fd.Barrier(fd.Put(100), 1, lower=90, knock="in"), 0.001)
    assert covers(price(model, KnockInAmerican(), 0.002), european.price, european.error)
    # With much, it is exercised at the barrier at once.
    model = attrs.evolve(FLAT, rate=0.3)
    touch = price(model, fd.Barrier(fd.Cash(0), 1, lower=90, rebate=10), 0.001)
    assert covers(price(model, KnockInAmerican(), 0.002), touch.price, touch.error)


def test_terms_that_read_v():
    class Variance(fd.Contract):
        schedule = (0.5, 1)

        def settle(self, t, spot, v):
            return fd.Outcome(100 * v[0])

    expected = sum(np.exp(-0.03 * t) * (5 - np.exp(-2 * t)) for t in Variance.schedule)
    assert covers(price(HESTON, Variance(), 0.001), expected)


def own_model(driver, volatility, rho):
    body = {"driver": driver, "rho": rho, "volatility": lambda self, t, spot, v: volatility(v)}
    return type("Own", (fd.AssetModel,), body)(spot=100, rate=0.03)


def test_a_factor_that_reverts_to_another():
    # The second is deterministic, so the first is Heston's with a curve for its level.
    driver = fd.Diffusion(
        v0=[0.04, 0.04],
        alpha=lambda t, v: [3 * (v[1] - v[0]), 0.2],
        beta=lambda t, v: [[0.4 * np.sqrt(v[0]), 0], [0, 0]],
        lower=0,
    )
    heston = attrs.evolve(HESTON, kappa=3, vol_of_vol=0.4, theta=lambda t: 0.04 + 0.2 * t)
    one, two = price(heston, PUT, 0.001), own_model(driver, lambda v: np.sqrt(v[0]), [-0.7, 0])
    assert covers(price(two, PUT, 0.005), one.price, one.error)


@pytest.mark.parametrize("lower", [0, -np.inf])
def test_a_variance_need_not_declare_its_bound(lower):
    dynamics = {"alpha": lambda t, v: 2 * (0.05 - v), "beta": lambda t, v: 0.5 * np.sqrt(v)}
    model = own_model(fd.Diffusion(v0=0.04, **dynamics, lower=lower), np.sqrt, -0.7)
    assert covers(price(model, PUT, 0.002), heston_put(HESTON, 100, 1))


def test_a_factor_that_goes_on_beneath_its_bound():
    dynamics = {"v0": 0.1, "alpha": lambda t, v: 0.0, "beta": lambda t, v: 0.3}
    resting = own_model(fd.Diffusion(**dynamics, lower=0), lambda v: 0.1 + v, -0.5)
    free = own_model(fd.Diffusion(**dynamics), lambda v: 0.1 + np.maximum(v, 0), -0.5)
    expected = fd.price(free, PUT, fd.FullMonteCarlo(), tolerance=0.05, seed=0)
    assert covers(price(resting, PUT, 0.01), expected.price, expected.error)


def test_limits_end_in_a_warning_or_a_refusal():
    with pytest.warns(fd.AccuracyWarning, match="max_work was reached"):
        result = price(HESTON, PUT, 1e-9, max_work=1e7)
    assert covers(result, heston_put(HESTON, 100, 1))
    with pytest.raises(ValueError, match="memory_limit"):
        price(HESTON, PUT, memory_limit=1e4)


@pytest.mark.parametrize("kind", ["curve", "boundary", "field"])
def test_plots(kind):
    from matplotlib.figure import Figure

    axes = price(HESTON, fd.American(fd.Put(100), 1), 0.05).plot(kind, Figure().subplots())
    assert axes.has_data()


def test_two_correlated_factors_that_add_up_to_one():
    # Their sum has the loadings (0.6, 0.8), and so the correlation -0.6 with the spot.
    two = fd.OrnsteinUhlenbeck(v0=[0, 0], kappa=2, volatility=[[0.4, 0], [0.2, 0.8]])
    one = fd.OrnsteinUhlenbeck(v0=0, kappa=2, volatility=1)
    american = fd.American(fd.Put(100), 1)
    expected = price(own_model(one, lambda v: 0.2 * np.exp(v), -0.6), american, 0.002)
    result = price(
        own_model(two, lambda v: 0.2 * np.exp(v[0] + v[1]), [-0.6, -0.3]), american, 0.02
    )
    assert covers(result, expected.price, expected.error)
