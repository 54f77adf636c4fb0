"""The share of the forward that a strict local martingale loses."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import gammaincc
from test_time_dependence import ThreeHalves, flat

import fdspde as fd
from fdspde.pricing.models.martingale import martingale_defect


@pytest.mark.parametrize(("power", "level", "years"), [(1, 1, 1), (1, 0.25, 1), (0.5, 0.6, 4)])
def test_a_volatility_that_is_a_power_of_the_spot(power, level, years):
    """A power of 1 gives the inverse Bessel process."""
    model = flat({"leverage": lambda t, s: level / 0.2 * (s / 100) ** power})
    exact = gammaincc(1 / (2 * power), 1 / (2 * (power * level) ** 2 * years))
    assert martingale_defect(model, years) == pytest.approx(exact, rel=0.2)


@pytest.mark.parametrize(
    ("model", "drift"),
    [
        (fd.Sabr(spot=100, v0=0.3, beta=1, vol_of_vol=1, rho=0.7), -0.5),
        (fd.RoughBergomi(spot=100, forward_variance=0.09, hurst=0.5, vol_of_vol=2, rho=0.7), -1),
        (
            flat(
                driver=fd.OrnsteinUhlenbeck(v0=0, kappa=0, volatility=1),
                rho=-0.7,
                volatility=lambda _, t, s, v: 0.3 * np.exp(-v),
            ),
            0,
        ),
    ],
)
def test_a_lognormal_volatility_that_rises_with_the_spot(model, drift):
    # Under the share measure the volatility's reciprocal is linear, and reaches 0 when rho times
    # the integral of the volatility without that measure's drift reaches 1.
    steps = np.random.default_rng(0).normal(drift * 0.04, 0.2, (20_000, 100))
    integral = 0.3 * 0.04 * np.exp(steps.cumsum(axis=1) - steps / 2).sum(axis=1)
    assert martingale_defect(model, 4) == pytest.approx(np.mean(0.7 * integral > 1), rel=0.2)


@given(st.floats(-1, 1), st.floats(0, 3), st.floats(0, 20), st.floats(0, 1), st.floats(0.01, 30))
def test_true_martingales_have_no_defect(rho, vol_of_vol, kappa, theta, years):
    five = {"v0": 0.04, "kappa": kappa, "theta": theta, "vol_of_vol": vol_of_vol, "rho": rho}
    capped = fd.LeverageTable([0], [50, 300], [[0.5, 3]])
    for model in (
        fd.Heston(spot=100, **five),
        fd.Heston(spot=100, leverage=capped, **five),
        fd.SteinStein(spot=100, **five),
        fd.InverseGamma(spot=100, **five | {"rho": -abs(rho)}),
        ThreeHalves(spot=100, **five | {"vol_of_vol": 2 + vol_of_vol}),
        fd.Sabr(spot=1, v0=0.3, beta=0.7, vol_of_vol=vol_of_vol, rho=rho),
    ):
        assert martingale_defect(model, years) == 0
