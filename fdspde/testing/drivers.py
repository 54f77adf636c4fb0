"""Check a user's driver: its paths, its step integrals, and its step against its coefficients.

The coefficients are those of ``dV = alpha dt + beta dB``. The step integrals are ``∫ f² dt`` and
``∫ f dB`` over each step, for ``f = driver.scale(V)``. The score is ``d(p beta)/dv / p``, for V's
density ``p``.
"""

from contextlib import suppress

import numpy as np

from ..common.arrays import Array
from ..drivers.base import Driver, Move
from ..drivers.noise import PseudoRandom
from ..drivers.paths import Paths
from ..evaluation.overrides import keeps
from ..grids.times import time_grid
from .report import close, mean_is, require, running

# Enough paths to see an error of a few percent in a mean.
_PATHS = 20_000

_STEPS = 64
_MIDDLE = _STEPS // 2


def check_driver(driver: Driver, horizon: float = 0.5) -> None:
    """Check shapes, that no path sees the future, and the scheme against ``alpha`` and ``beta``.

    Step integrals and a ``score``, if the driver has them, are checked against their identities.

    Args:
        driver: The driver.
        horizon: How far to simulate.

    Example:
        >>> from fdspde.testing import check_driver
        >>> check_driver(
        ...     fd.SquareRoot(v0=0.04, kappa=2, theta=0.04, volatility=0.2)
        ... )
    """
    times = time_grid(horizon, _STEPS)
    motions = driver.factors + driver.extra_motions
    dB = PseudoRandom().increments(times, motions, range(_PATHS), seed=0)
    with running(driver):
        paths = driver.evolve(times, dB)
        shape = len(times), driver.factors, _PATHS
        require(paths.v.shape == shape, driver, f"v has the shape {paths.v.shape}, not {shape}")
        require(np.array(driver.v0) == paths.v[0].T, driver, "the paths do not start at v0")
        require(paths.v >= np.reshape(driver.lower, (-1, 1)), driver, "V falls below `lower`")
        other = dB[..., :8].copy()  # a few of the paths, with other noise in the second half
        other[_MIDDLE:] *= -1
        require(
            close(driver.evolve(times, other).v[: _MIDDLE + 1], paths.v[: _MIDDLE + 1, :, :8]),
            driver,
            "a path depends on later noise, on other paths, or on randomness other than dB",
        )
        _check_integrals(driver, paths)
        for check in (_check_step, _check_score):
            with suppress(NotImplementedError):  # it has no such coefficient
                check(driver, paths)


def _check_integrals(driver: Driver, paths: Paths) -> None:
    """The step integrals agree on average with plain sums, and obey Itô's isometry."""
    if paths.mean is None or paths.increment is None:
        return
    f, ends = (
        np.array([driver.scale(v) + 0 * v for v in states]) for states in (paths.mean, paths.v)
    )
    given = np.isfinite(f[0, :, 0])  # the factors that have step integrals
    dt = paths.times[1] - paths.times[0]
    variance = (f**2).sum(axis=0)[given] * dt
    ito = (f * paths.increment).sum(axis=0)[given]
    plain = (ends[:-1] * paths.dB).sum(axis=0)[given]
    typical = variance.mean(axis=1)
    trapezoid = ((ends[1:] ** 2 + ends[:-1] ** 2).sum(axis=0) * dt / 2)[given]
    require(
        mean_is(variance - trapezoid, 0, slack=0.02 * typical),
        driver,
        "Move.mean does not give ∫ f² dt",
    )
    require(
        mean_is(ito - plain, 0, slack=0.003 * typical**0.5),
        driver,
        "Move.increment is no Itô integral: its mean is not 0",
    )
    require(
        mean_is(ito**2 - variance, 0, slack=0.02 * typical),
        driver,
        "Move.increment has the wrong variance",
    )


def _check_step(driver: Driver, paths: Paths) -> None:
    """A short step has the mean alpha dt, and the covariance beta dt with B."""
    t = float(paths.times[_MIDDLE])
    dt = 1e-4 * float(paths.times[-1])
    state = np.quantile(paths.v[_MIDDLE], 0.75, axis=1, method="lower")[:, None]
    alpha, beta = driver.coefficients(t, state)
    if driver.extra_motions or keeps(driver, Driver, "advance"):
        return  # the default is right by construction, and extra motions are not in alpha or beta
    start = np.repeat(state, _PATHS, axis=1)
    (dB,) = PseudoRandom().increments(np.array([0, dt]), driver.factors, range(_PATHS), seed=1)

    def moved(increments: Array) -> Array:
        result = driver.advance(t, dt, start, increments)
        return (result.v if isinstance(result, Move) else result) - start

    up, down = moved(dB), moved(-dB)
    drift = (up + down) / (2 * dt)
    loadings = (up - down)[:, None] * dB / (2 * dt)
    slack = 0.02 * np.abs(alpha) + 1e-3 * np.abs(beta).sum(axis=1)
    require(
        mean_is(drift, np.array(alpha), slack),
        driver,
        f"advance drifts at {drift.mean(axis=1)}, but alpha is {alpha}",
    )
    require(
        mean_is(loadings, np.array(beta), slack=0.01 * np.abs(beta).max()),
        driver,
        f"advance loads on dB with {loadings.mean(axis=2).tolist()}, but beta is {beta}",
    )


def _check_score(driver: Driver, paths: Paths) -> None:
    """Integration by parts gives E[score] = 0 and Cov(V, score) = -E[beta]."""
    v, t = paths.v[-1], float(paths.times[-1])
    score = np.reshape(driver.score(t, v), v.shape)
    _, rows = driver.coefficients(t, v)
    beta = np.array([[b + 0 * v[0] for b in row] for row in rows])
    centred = v - v.mean(axis=1, keepdims=True)
    typical_beta = np.abs(beta).mean(axis=2).max()
    require(
        mean_is(score, 0, slack=0.03 * score.std(axis=1))
        and mean_is(centred[:, None] * score + beta, 0, slack=0.03 * typical_beta),
        driver,
        "score is not that of the density of V: integration by parts fails",
    )
