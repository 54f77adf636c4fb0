"""The shocks that the pricer takes as control variates must have exactly the stated moments."""

import attrs
import numpy as np
import pytest
from scipy import stats

import fdspde as fd

VARIANCE = fd.SquareRoot(v0=0.01, kappa=1.5, theta=0.04, volatility=1.2)
ROUGH = fd.RoughLognormal(mean=0.04, hurst=0.1, volatility=1.9)


@attrs.frozen(kw_only=True)
class Skewed(fd.SquareRoot):
    def advance(self, t, dt, v, dB):
        move = fd.SquareRoot.advance(self, t, dt, v, dB)
        return move._replace(increment=move.increment + dt)


DRIVERS = [
    VARIANCE,
    fd.SquareRoot(v0=0, kappa=20, theta=lambda t: 0.02 + t, volatility=2),
    fd.SquareRoot(v0=0.09, kappa=0, theta=0, volatility=0.2),
    fd.SquareRoot(v0=0.09, kappa=3, theta=0.04, volatility=0),
    Skewed(v0=0.04, kappa=2, theta=0.04, volatility=0.5),
    fd.GeometricBrownian(v0=0.2, volatility=0.8),
    fd.RevertingLognormal(v0=0.2, kappa=3, theta=0.1, volatility=1),
    fd.Logistic(v0=0.2, kappa=3, theta=0.1, volatility=1, power=0.5),
    fd.OrnsteinUhlenbeck(v0=[0, 1], kappa=2, volatility=[[1, 0], [0.5, 1]]),
    fd.Diffusion(v0=0.04, alpha=lambda t, v: 0.08 - 2 * v, beta=lambda t, v: v**0.5, lower=0),
    ROUGH,
    fd.Independent([VARIANCE, attrs.evolve(VARIANCE, v0=0.2)]),
    fd.Independent([ROUGH, VARIANCE]),
]


@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.parametrize("past", [-1.5, 0.7])
def test_shocks_have_mean_zero_and_their_variance_given_the_past(driver, past):
    motions, times = driver.factors + driver.extra_motions, np.array([0, 0.2, 0.45])
    # The trapezoidal rule on a product grid, since a step may have a kink.
    line = np.linspace(-8, 8, {1: 8001, 2: 301, 3: 51}[motions])
    z = np.array(np.meshgrid(*[line] * motions)).reshape(motions, -1)
    weights = (stats.norm.pdf(z) * (line[1] - line[0])).prod(axis=0)
    dB = np.array([np.full(z.shape, past), z]) * np.diff(times)[:, None, None] ** 0.5
    _, _, shocks, variances, _ = driver.innovations(times, dB)
    assert shocks.shape == variances.shape == dB.shape
    unit = np.sqrt(variances[1] @ weights)[:, None]
    scaled, slack = shocks[1] / unit, 2 * (line[1] - line[0]) ** 2 / 10
    np.testing.assert_allclose(scaled @ weights, 0, atol=slack)
    np.testing.assert_allclose(scaled * weights @ scaled.T, np.eye(motions), atol=slack)


def test_drivers_declare_whether_they_are_markov_and_rough():
    smooth = attrs.evolve(ROUGH, hurst=0.7)
    drivers = VARIANCE, ROUGH, smooth, fd.Independent([VARIANCE]), fd.Independent([VARIANCE, ROUGH])
    assert [d.markov for d in drivers] == [True, False, False, True, False]
    assert [d.rough for d in drivers] == [False, True, False, False, True]
