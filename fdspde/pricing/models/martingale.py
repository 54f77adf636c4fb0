"""How far a model's spot is from being a true martingale.

If volatility rises fast enough as the spot does, the mean of the spot is less than its forward, and
a call is worth less than parity with a put says. The share that is missing, the *defect*, is the
probability that the spot explodes under the share measure. There each Brownian motion gains a drift
equal to the spot's *loading* on it, which is its coefficient in the spot's return.

A cheap screen looks at the volatility at far spots and far values of V. Only if that finds a way to
explode is the probability simulated.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np

from ...common.arrays import Array, Values
from ...drivers.base import Driver, Move
from ...drivers.facts import evolves_by_steps
from ...drivers.noise import Sobol
from ...evaluation.coefficients import entries
from ...evaluation.probing import regardless
from ...grids.times import time_grid
from .base import AssetModel, declaration_of
from .probes import OUT_OF_REACH, state_sizes
from .time_dependence import time_dependence

# Pairs of multiples of the spot, between which a local volatility shows how it ends. The nearer
# pair serves a model that cannot be evaluated at the farther one.
_FAR_SPOTS = ((1e6, 1e12), (5.0, 25.0))

# A volatility that grows by this factor within a pair may explode. The slowest growth that does
# explode, sqrt(log(spot)), gains 41%.
_RISING = 1.2

# A volatility that falls to this share within a pair is a negative power, and cannot explode.
_FALLING = 0.9

# Moves of a factor of V, in units of its size today. The largest with a finite result decides.
_FAR_MOVES = 4.0 ** np.arange(1, 9)

# The times at which a model that reads the time is screened, as shares of the horizon.
_SCREENED_SHARES = (0.03, 0.2, 0.4, 0.6, 0.8, 0.97)

# A path has exploded once its log spot has had this variance, which takes the spot up by e^50.
_EXPLODED_VARIANCE = 100.0

# So many paths and steps give a defect to within about a tenth of itself.
_PATHS = 4096
_STEPS = 256

# A driver that makes whole paths at once is evolved anew in each round, so it gets fewer steps.
_WHOLE_PATH_STEPS = 48

# The rounds end once the defect moves by less than this share, within these counts of rounds. The
# first few rounds may show no explosion at all.
_SETTLED = 0.01
_LEAST_ROUNDS = 7
_MOST_ROUNDS = 24

# Importance sampling: equal shares of the paths are pushed towards explosion by these many standard
# deviations, and weighted to make up for it, so that a defect as small as 1e-6 is seen.
_PUSHES = np.array([0.0, 1.5, 3.0, 4.5])

#: A driver's alpha and beta, as `Driver.coefficients` gives them.
_Dynamics: TypeAlias = tuple[list[Values], list[list[Values]]]


class _Suspicion(NamedTuple):
    """A way in which an asset's spot may explode."""

    push: Array
    """The direction of noise that leads there: an entry for each factor, then the spot's own."""
    farthest: float
    """The highest multiple of the spot at which the model can be evaluated."""
    stepwise: bool
    """Whether the driver can be advanced step by step."""


def martingale_defect(model: AssetModel, horizon: float) -> float:
    """The share of the forward that the mean spot falls short by; the largest, of several assets.

    The defect is exactly 0, with no simulation, unless the model's growth far from today's state
    allows one.
    """
    defect = 0.0
    with np.errstate(all="ignore"):
        for asset in range(model.dimension if horizon > 0 else 0):
            suspicion = _screened(model, asset, horizon)
            if suspicion is not None:
                defect = max(defect, _explosions(model, asset, horizon, suspicion))
    return defect


def may_explode(model: AssetModel, horizon: float) -> bool:
    """Whether the model's growth far from today's state allows a defect, without simulating."""
    with np.errstate(all="ignore"):
        return any(_screened(model, k, horizon) is not None for k in range(model.dimension))


def _loadings(model: AssetModel, asset: int, t: float, multiples: Array, v: Array) -> Array:
    """The loadings on each factor's motion and last on the spot's own: ``(factors + 1, paths)``.

    On each path the asset is at one of the ``multiples`` of today's spot.
    """
    x = np.reshape(model.spot, (-1, 1)).repeat(len(multiples), axis=1)
    x[asset] *= multiples
    spot = x[asset].copy()
    tilde, hat = model.diffusion(t, x, v.copy())  # the coefficients of dB and of the own noise
    shared = entries("sigma_tilde", tilde, (len(x), len(v)))[asset]
    own = entries("sigma_hat", hat, (len(x), None))[asset]
    rows = np.empty((len(shared) + len(own), len(spot)))
    for k, entry in enumerate((*shared, *own)):
        rows[k] = np.asarray(entry)
    rows /= spot
    if len(own) > 1:
        rows[len(v)] = np.sqrt((rows[len(v) :] ** 2).sum(axis=0))
    return rows[: len(v) + 1]


def _screened(model: AssetModel, asset: int, horizon: float) -> _Suspicion | None:
    """A way in which an asset may explode, judged by its volatility at far spots and states."""
    driver = model.driver
    start, sizes = state_sizes(driver)
    # Each factor alone moves far up and far down. The last two paths have the far spots.
    factors = len(start)
    moves = np.eye(factors)[:, :, None] * np.concatenate([_FAR_MOVES, -_FAR_MOVES])
    moves = np.concatenate([moves.reshape(factors, -1), np.ones((factors, 2))], axis=1)
    v = driver.restrict(start + sizes * moves)
    stepwise = evolves_by_steps(driver)

    def screen(t: float) -> _Suspicion | None:
        dynamics = None
        with suppress(*OUT_OF_REACH, NotImplementedError):
            dynamics = driver.coefficients(t, v) if stepwise else None
        for near, far in _FAR_SPOTS:
            multiples = np.ones(v.shape[1])
            multiples[-2:] = near, far
            with suppress(*OUT_OF_REACH, NotImplementedError):
                push = _push(v, _loadings(model, asset, t, multiples, v), dynamics)
                return None if push is None else _Suspicion(push, far, dynamics is not None)
        return None

    # One screen does for all times if the model never reads t. `regardless` is empty if it does.
    found = regardless(screen) or (screen(share * horizon) for share in _SCREENED_SHARES)
    return next(filter(None, found), None)


def _push(v: Array, loadings: Array, dynamics: _Dynamics | None) -> Array | None:
    """The direction of the noise in which the volatility may explode, if there is one.

    The columns are those of `_screened`: each factor's moves up and down, then the two far spots.
    """
    volatility = np.sqrt((loadings * loadings).sum(axis=0))
    near, far = volatility[-2:].tolist()
    if far < _FALLING * near:
        return None
    if far > _RISING * near:
        return np.nan_to_num(loadings[:, -2] / near)
    rises = np.diff(np.log(volatility))
    moves = len(_FAR_MOVES)
    for k, state in enumerate(v):
        drift = _share_measure_drift(k, state, loadings, dynamics)
        growth_rates = (rises / np.diff(state) * drift[1:]).tolist()  # of the log volatility
        for first in (2 * k * moves, (2 * k + 1) * moves):  # the moves up, and those down
            finite = list(filter(math.isfinite, growth_rates[first : first + moves - 1]))
            # To explode, the rate at which the log volatility grows must itself grow with it.
            speeds_up = len(finite) > 1 and finite[-1] > max(_RISING * finite[-2], 0)
            if speeds_up and rises[first + 1] > 0:
                push = np.append(loadings[:-1, first], 0.0)
                return push / (np.linalg.norm(push) or 1)
    return None


def _share_measure_drift(
    k: int, state: Array, loadings: Array, dynamics: _Dynamics | None
) -> Array:
    """The drift of factor ``k`` under the share measure, with Itô's term for a power of it."""
    if dynamics is None:  # the factor is taken to move with its own motion, in proportion to itself
        return np.abs(state) * loadings[k]
    alpha, beta = dynamics
    drift = alpha[k] + np.zeros(len(state))
    for b, loading in zip(beta[k], loadings, strict=False):
        if not isinstance(b, float) or b:  # a plain 0 must not meet an infinite loading
            drift += b * (loading - b / (2 * state))
    return drift


def _explosions(model: AssetModel, asset: int, horizon: float, suspicion: _Suspicion) -> float:
    """The probability of explosion under the share measure, by simulation."""
    driver = model.driver
    factors, motions = driver.factors, driver.factors + driver.extra_motions
    dates = time_dependence(model, horizon, declaration_of(model)).dates
    times = time_grid(horizon, _STEPS if suspicion.stepwise else _WHOLE_PATH_STEPS, dates)
    loaded = [*range(factors), motions]  # the motions that the spot has a loading on
    noise, weights = _pushed_noise(times, motions + 1, loaded, suspicion.push)
    start = state_sizes(driver)[0].repeat(_PATHS, axis=1)

    def simulate(next_state: Callable[[int, Array, Array], Array]) -> tuple[float, Array]:
        """The probability, and the driver's increments with the share measure's drift."""
        dB, v = noise[:, :motions].copy(), start
        log_spot, variance = np.zeros((2, _PATHS))
        for i, (t, end) in enumerate(pairwise(times.tolist())):
            dt = end - t
            multiples = np.exp(log_spot).clip(1 / suspicion.farthest, suspicion.farthest)
            loadings = _loadings(model, asset, t + dt / 2, multiples, driver.restrict(v))
            added = (loadings * loadings).sum(axis=0) * dt
            variance += added
            alive = variance < _EXPLODED_VARIANCE  # and not NaN
            loadings = np.where(alive, loadings, 0.0)
            log_spot += np.where(alive, (loadings * noise[i, loaded]).sum(axis=0) + added / 2, 0.0)
            dB[i, :factors] += loadings[:factors] * dt
            v = np.where(alive, next_state(i, v, dB[i]), start)
        return min(float(weights[~alive].sum() / _PATHS), 1.0), dB

    if suspicion.stepwise:
        defect, _ = simulate(partial(_advanced, driver, times))
        return defect
    # The drift depends on V and V on the drift, so go round until both settle.
    defect, dB = 0.0, noise[:, :motions]
    for rounds in range(1, _MOST_ROUNDS + 1):
        earlier = defect
        defect, dB = simulate(partial(_looked_up, driver.evolve(times, dB).v))
        if rounds >= _LEAST_ROUNDS and abs(defect - earlier) <= _SETTLED * defect:
            break
    return defect


def _pushed_noise(
    times: Array, motions: int, loaded: list[int], push: Array
) -> tuple[Array, Array]:
    """Increments whose ``loaded`` motions drift along ``push``, and each path's weight."""
    root = math.sqrt(times[-1])
    noise = Sobol().increments(times, motions, range(_PATHS), seed=0)
    drifts = _PUSHES.repeat(_PATHS // len(_PUSHES)) / root
    noise[:, loaded] += np.diff(times)[:, None, None] * push[:, None] * drifts
    # The weight is the normal density over that of the mixture, at the distance along the push.
    distance = push @ noise[:, loaded].sum(axis=0) / root
    return noise, 1 / np.exp(_PUSHES[:, None] * (distance - _PUSHES[:, None] / 2)).mean(axis=0)


def _advanced(driver: Driver, times: Array, i: int, v: Array, dB: Array) -> Array:
    """The state after step ``i``, by the driver's own step."""
    moved = driver.advance(float(times[i]), float(times[i + 1] - times[i]), v, dB)
    return np.reshape(moved.v if isinstance(moved, Move) else moved, v.shape)


def _looked_up(path: Array, i: int, v: Array, dB: Array) -> Array:
    """The state after step ``i``, from the paths of the round before."""
    return path[i + 1]
