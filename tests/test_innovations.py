"""The shocks that the pricer takes as control variates must have exactly the stated moments."""

import attrs
import numpy as np
import pytest
from scipy import stats

import fdspde as fd
from fdspde.pricing.methods.mixed.regressors import Regressors
from fdspde.pricing.methods.problem import Problem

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
    fd.Diffusion(v0=0.1, alpha=lambda t, v: 0.2 - 2 * v, beta=lambda t, v: -(v**0.7), lower=0),
    fd.Diffusion(v0=0.04, alpha=lambda t, v: -0.06, beta=lambda t, v: v**0.5 / 4, lower=0),
    fd.Diffusion(v0=0.2, alpha=lambda t, v: -v, beta=lambda t, v: 0.3, lower=-0.5),
    ROUGH,
    fd.Independent([VARIANCE, attrs.evolve(VARIANCE, v0=0.2)]),
    fd.Independent([ROUGH, VARIANCE]),
]


def second_step(driver, past):
    """Innovations whose second step runs over a product grid, its weights, and the rule's error.

    The rule is the trapezoidal one, since a step may have a kink.
    """
    motions, times = driver.factors + driver.extra_motions, np.array([0, 0.2, 0.45])
    line = np.linspace(-8, 8, {1: 8000, 2: 304, 3: 52}[motions])
    z = np.array(np.meshgrid(*[line] * motions)).reshape(motions, -1)
    weights = (stats.norm.pdf(z) * (line[1] - line[0])).prod(axis=0)
    dB = np.array([np.full(z.shape, past), z]) * np.diff(times)[:, None, None] ** 0.5
    return driver.innovations(times, dB), weights, (line[1] - line[0]) ** 2 / 5


@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.parametrize("past", [-1.5, 0.7])
def test_shocks_have_mean_zero_and_their_variance_given_the_past(driver, past):
    (paths, dB, shocks, variances, _), weights, slack = second_step(driver, past)
    assert shocks.shape == variances.shape == dB.shape
    np.testing.assert_array_equal(paths.v, driver.evolve(paths.times, dB).v)
    scaled = shocks[1] / np.sqrt(variances[1] @ weights)[:, None]
    np.testing.assert_allclose(scaled @ weights, 0, atol=slack)
    np.testing.assert_allclose(scaled * weights @ scaled.T, np.eye(len(scaled)), atol=slack)


@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.parametrize("past", [-1.5, 0.7])
def test_every_noise_of_the_controls_has_mean_zero_given_the_past(driver, past):
    class Model(fd.AssetModel):
        rho = [-0.5, 0.3][: driver.factors]

        def volatility(self, t, spot, v):
            return np.sqrt(0.01 + np.abs(v).sum(axis=0))

    Model.driver = driver
    problem = Problem.of(Model(spot=1), fd.European(fd.Put(1), 0.45), euler=False, seed=0)
    regressors = Regressors.of(problem.frame, fd.MixedPDE().survey(problem).pilot)
    found, weights, slack = second_step(driver, past)
    noises = regressors.variables(found)[1, 1 + len(regressors.others) :]
    np.testing.assert_allclose(noises @ weights / np.sqrt(noises**2 @ weights), 0, atol=slack)


def test_drivers_declare_whether_they_are_markov_and_rough():
    smooth = attrs.evolve(ROUGH, hurst=0.7)
    drivers = VARIANCE, ROUGH, smooth, fd.Independent([VARIANCE]), fd.Independent([VARIANCE, ROUGH])
    assert [d.markov for d in drivers] == [True, False, False, True, False]
    assert [d.rough for d in drivers] == [False, True, False, False, True]
