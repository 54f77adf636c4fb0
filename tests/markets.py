"""A surface in closed form, for tests and benchmarks."""

from functools import cache

import numpy as np

import fdspde as fd

MATURITIES = np.array([0.1, 0.25, 0.5, 1, 2])
DEVIATIONS = np.array([-1.5, -0.75, 0, 0.5, 1])


def bp(errors):
    return 1e4 * np.sqrt(np.mean(np.square(errors)))


def ssvi(t, strike):
    """Gatheral and Jacquier's surface, for a forward of 100."""
    k, theta, rho = np.log(strike / 100), 0.04 * t, -0.65
    phi = theta**-0.4 * (1 + theta) ** -0.6
    return np.sqrt(0.02 * (1 + rho * phi * k + np.sqrt((phi * k + rho) ** 2 + 1 - rho**2)))


def strikes_at(t, deviations=DEVIATIONS):
    return 100 * np.exp(0.2 * np.sqrt(t) * deviations)


@cache
def ssvi_surface(maturities=tuple(MATURITIES), deviations=None):
    times = np.array(maturities)[:, None]
    strikes = strikes_at(times, np.linspace(-2.5, 1.5, 9) if deviations is None else deviations)
    return fd.VolSurface(spot=100, maturities=times, strikes=strikes, vols=ssvi(times, strikes))
