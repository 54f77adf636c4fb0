"""The default scheme of a driver with a lower bound."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import black_put, heston_put
from scipy import linalg

import fdspde as fd
from fdspde import testing


def variance(kappa=2, theta=0.04, xi=0.8, power=0.5, lower=0):
    return fd.Diffusion(
        v0=0.04 + lower,
        alpha=lambda t, v: kappa * (theta + lower - v),
        beta=lambda t, v: xi * (v - lower) ** power,
        lower=lower,
    )


def sampled(driver, steps, paths=2**15):
    return driver.sample(fd.time_grid(1, steps), paths, 0, fd.Sobol(2))


def put(driver, steps, rho, strike, separates=True):
    """The mixing solution, with the spot's first-order noise taken out."""
    mean, increment = sampled(driver, steps).integrals(separates)
    total, ito = mean.sum(axis=(0, 1)) / steps, (np.sqrt(mean) * increment).sum(axis=(0, 1))
    forward = 100 * np.exp(rho * ito - rho**2 * total / 2)
    prices = black_put(forward, strike, np.sqrt((1 - rho**2) * total + 1e-300))
    return prices.mean() - np.polyfit(ito, prices, 1)[0] * ito.mean()


def exact_put(kappa, xi, rho, strike):
    parameters = {"v0": 0.04, "theta": 0.04, "kappa": kappa, "vol_of_vol": xi, "rho": rho}
    return heston_put(SimpleNamespace(spot=100, rate=0, dividend_yield=0, **parameters), strike, 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kappa", "xi", "rho", "steps"), [(2, 0.8, -0.7, 32), (20, 2, -0.9, 64), (1, 2, 0.5, 64)]
)
def test_heston_as_a_diffusion_has_the_fourier_price(kappa, xi, rho, steps):
    found = put(variance(kappa, xi=xi), steps, rho, 100)
    assert found == pytest.approx(exact_put(kappa, xi, rho, 100), abs=0.03)


@pytest.mark.slow
def test_a_model_that_does_not_separate_converges_at_first_order():
    exact = exact_put(2, 0.8, -0.7, 120)
    coarse, fine = (put(variance(), n, -0.7, 120, separates=False) - exact for n in (16, 32))
    assert coarse / fine == pytest.approx(2, abs=0.3)


@given(
    st.floats(0, 20), st.floats(0.001, 0.2), st.floats(0.01, 2), st.sampled_from([0, -0.3, 0.02])
)
def test_a_square_root_written_by_hand_takes_the_built_in_steps(kappa, theta, xi, lower):
    def level(t):
        return theta * (1 + t)

    by_hand = fd.Diffusion(
        v0=0.04 + lower,
        alpha=lambda t, v: kappa * (level(t) + lower - v),
        beta=lambda t, v: xi * np.sqrt(v - lower),
        lower=lower,
    )
    built_in = fd.SquareRoot(v0=0.04, kappa=kappa, theta=level, volatility=xi)
    found, wanted = sampled(by_hand, 3, 64), sampled(built_in, 3, 64)
    np.testing.assert_allclose(found.v - lower, wanted.v, atol=1e-6)
    np.testing.assert_allclose(found.mean - lower, wanted.mean, atol=1e-6)


def test_three_halves_is_of_second_order():
    # 1 / V is a square-root process, whose mean is known.
    kappa, theta, xi, v0 = 30, 0.05, 4, 0.1
    driver = fd.Diffusion(
        v0=v0, alpha=lambda t, v: kappa * v * (theta - v), beta=lambda t, v: xi * v**1.5, lower=0
    )
    level = (kappa + xi**2) / (kappa * theta)
    exact = level + (1 / v0 - level) * np.exp(-kappa * theta)
    coarse, fine = (np.mean(1 / sampled(driver, n).v[-1]) - exact for n in (8, 16))
    assert driver.order == 2
    assert coarse / fine == pytest.approx(4, abs=1)


@given(st.floats(0.3, 1), st.floats(0, 20), st.floats(0, 3), st.integers(1, 20))
def test_v_keeps_its_bound_and_its_mean(power, kappa, xi, steps):
    paths = sampled(variance(kappa, 0.09, xi * 0.04 ** (0.5 - power) / 6, power), steps, 2048)
    assert min(paths.v.min(), paths.mean.min()) >= 0
    # A nearly lognormal V has so long a tail that its sample mean may be off by more than 5%.
    noise = 3 * paths.v[-1].std() / np.sqrt(2048) if power > 0.75 else 0
    exact = 0.09 - 0.05 * np.exp(-kappa)
    assert paths.v[-1].mean() == pytest.approx(exact, rel=0.05, abs=noise)


def test_several_factors_have_the_moments_of_their_linear_equations():
    # V0 is a variance far from Feller's condition, and V1 is unbounded and shares its noise.
    def beta(t, v):
        return np.array([[0.6, 0.8], [-0.5, 0.2]])[..., None] * np.sqrt(v[0])

    driver = fd.Diffusion(
        v0=[0.04, 0], alpha=lambda t, v: [0.12 - 2 * v[0], -v[1]], beta=beta, lower=[0, -np.inf]
    )
    # The equations of 1, E V0, Var V0, Cov(V0, V1) and Var V1.
    system = np.diag([0.0, -2, -4, -3, -2])
    system[1, 0], system[2:, 1] = 0.12, [1, -0.14, 0.29]
    _, mean, *moments = linalg.expm(system) @ [1, 0.04, 0, 0, 0]
    v = sampled(driver, 32).v[-1]
    assert (driver.order, v[0].min()) == (1, 0)
    assert v[0].mean() == pytest.approx(mean, rel=0.02)
    np.testing.assert_allclose(np.cov(v)[np.triu_indices(2)], moments, rtol=0.08)


def test_the_ito_integral_keeps_its_variance_where_the_drift_takes_v_to_the_wall():
    driver = fd.Diffusion(v0=0.04, alpha=lambda t, v: -0.06, beta=lambda t, v: v**0.5 / 4, lower=0)
    paths = sampled(driver, 1)
    _, _, shocks, variances, _ = driver.innovations(paths.times, paths.dB)
    assert np.mean(shocks**2) == pytest.approx(variances.mean(), rel=0.05)
    assert variances.mean() > 0.005


@pytest.mark.parametrize("lower", [0, 0.5])
def test_a_drift_that_points_outward_has_the_limit_of_eulers_scheme(lower):
    # The state falls 0.05 beneath the bound, and is 0.05 above it again at the end.
    driver = fd.Diffusion(
        v0=lower,
        alpha=lambda t, v: -0.1 if t < 0.5 else 0.2,
        beta=lambda t, v: 0.2 * np.sqrt(v - lower),
        lower=lower,
    )
    assert driver.order == 1
    for stepped in (driver, driver.euler()):
        assert sampled(stepped, 16, 4096).v[-1].mean() - lower == pytest.approx(0.05, rel=0.01)


def truncated_euler(driver, paths):
    state, states = np.full(len(paths), driver.v0), []
    for dt, dB in zip(np.diff(paths.times), paths.dB[:, 0], strict=True):
        inside = np.maximum(state, 0)
        state = state + driver.alpha(0, inside) * dt + driver.beta(0, inside) * dB
        states.append(np.maximum(state, 0))
    return states


def test_euler_and_a_bound_that_the_noise_crosses_keep_full_truncation():
    floored = variance(xi=0.3, power=0)
    for driver, stepped in ((variance(), variance().euler()), (floored, floored)):
        paths = sampled(stepped, 8, 64)
        assert stepped.order == 1
        np.testing.assert_allclose(paths.v[1:, 0], truncated_euler(driver, paths), atol=1e-14)


def test_the_order_follows_from_how_the_noise_vanishes():
    powers = [variance(power=power).order for power in (0.3, 0.5, 1, 1.5)]
    assert powers == [0.71, 2, 2, 2]
    assert variance(lower=0.01).order == 1
    root = fd.Diffusion(v0=1, alpha=lambda t, v: 1 - v**0.5, beta=lambda t, v: v**0.5, lower=0)
    assert root.order == 0.67


class Own(fd.Driver):
    v0, lower = 0.04, 0

    def alpha(self, t, v):
        v *= -2
        return 0.08 + v

    def beta(self, t, v):
        return -0.5 * np.sqrt(v)


def test_a_subclass_gets_the_scheme_unless_it_has_its_own():
    class Stepping(Own):
        def __init__(self):
            self.order = 0.5

        def advance(self, t, dt, v, dB):
            return super().advance(t, dt, v, dB) + 0

    assert (Own().order, Stepping().order) == (2, 0.5)
    testing.check_driver(Own())
    np.testing.assert_array_equal(sampled(Stepping(), 8, 64).v, sampled(Own().euler(), 8, 64).v)


@pytest.mark.parametrize("name", ["alpha", "beta"])
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_coefficient_that_is_not_finite_is_named(name, bad):
    functions = {"alpha": lambda t, v: 0.1 - v, "beta": lambda t, v: np.sqrt(v)}
    sound = functions[name]
    functions[name] = lambda t, v: sound(t, v) * (bad if t > 0.5 else 1)
    with pytest.raises(ValueError, match=f"{name} gave NaN or infinity"):
        sampled(fd.Diffusion(v0=0.04, lower=0, **functions), 4, 8)
