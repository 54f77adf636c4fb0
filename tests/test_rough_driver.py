"""The rough driver's step integrals, loadings and limits."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate

import fdspde as fd


@pytest.mark.parametrize("hurst", [0.1, 0.3, 0.7])
def test_a_few_steps_give_the_covariance_that_makes_the_skew(hurst):
    # With a mean and a volatility of 1, Gaussian integration by parts gives Cov(Q, I) as the
    # integral of the kernel times E[sqrt(V_s) V_t].
    def singular(function, end):
        return integrate.quad(function, 0, end, weight="alg", wvar=(0, hurst - 0.5), epsrel=1e-4)[0]

    def product(s, t):
        covariance = 2 * hurst * singular(lambda r: (t + 1e-12 - r) ** (hurst - 0.5), s)
        return np.exp(covariance / 2 - s ** (2 * hurst) / 8)

    x, weights = np.polynomial.legendre.leggauss(6)
    rows = [singular(lambda s, t=t: product(s, t), t) for t in (1 + x) / 2]
    exact = (2 * hurst) ** 0.5 * weights @ rows / 2

    def sampled(driver):
        paths = driver.sample([0, 0.2, 0.3, 0.6, 1], 2**15, 0, fd.Sobol(2))
        mean, increment = (array[:, 0] for array in paths.integrals(True))
        return np.mean((np.diff(paths.times) @ mean) * (np.sqrt(mean) * increment).sum(axis=0))

    driver = fd.RoughLognormal(mean=1, hurst=hurst, volatility=1)
    assert sampled(driver) == pytest.approx(exact, rel=0.03)
    assert sampled(driver.euler()) < 0.8 * exact


@given(st.floats(0.01, 0.99), st.lists(st.floats(-9, 0), min_size=1, max_size=70))
def test_y_has_its_variance_on_any_grid_and_its_average_has_less(hurst, logarithms):
    dt = 10.0 ** np.array(logarithms) / 10
    times, steps = np.append(0, dt.cumsum()), len(dt)
    # Y is linear in the noise, so unit increments give its variance without sampling.
    unit = np.eye(2 * steps, 2 * steps + 1).reshape(steps, 2, -1) * dt[:, None, None] ** 0.5
    paths = fd.RoughLognormal(mean=1, hurst=hurst, volatility=1).replay(times, unit)
    ends, averages = (
        (np.log(v[:, 0] / v[:, 0, -1:]) ** 2).sum(axis=1) for v in (paths.v[1:], paths.mean)
    )
    np.testing.assert_allclose(ends, times[1:] ** (2 * hurst), rtol=1e-4)
    assert np.all(averages <= ends * (1 + 1e-4))


def test_too_many_steps_are_refused():
    driver = fd.RoughLognormal(mean=0.04, hurst=0.1, volatility=1.9)
    with pytest.raises(ValueError, match="steps must be at most 5,000"):
        driver.sample(np.linspace(0, 1, 30_001), 1, seed=0)
    with pytest.raises(ValueError, match="steps must be at most 5,000"):
        fd.Independent([driver]).memory(30_000)
