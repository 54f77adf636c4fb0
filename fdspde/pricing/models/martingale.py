"""How far a model's spot is from being a true martingale.

If volatility rises fast enough as the spot does, the mean of the spot is less than its forward, and
a call is worth less than parity with a put says. The share that is missing is the probability that
the spot explodes under the share measure, in which each Brownian motion gains the spot's loading on
it as a drift.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ...common.arrays import Array
from ...drivers.base import Driver
from ...drivers.independent import Independent
from ...drivers.noise import Sobol
from ...evaluation.coefficients import entries
from ...evaluation.probing import ignores
from ...grids.times import time_grid
from .base import AssetModel
from .time_dependence import is_users, model_dates, state_sizes

# Pairs of multiples of the spot, between which a local volatility shows how it ends. The second
# serves a model that cannot be evaluated as far out as the first.
_FAR_SPOTS = ((1e6, 1e12), (5.0, 25.0))

# From the first of a pair to the second, sqrt(log(spot)), the slowest growth that explodes, gains
# 41%. A power of the spot that falls by a tenth is enough to rule explosion out.
_RISES, _FALLS = 1.2, 0.9

# Moves of a factor, in units of its size. The last that the model can take shows how it ends.
_LADDER = 4.0 ** np.arange(1, 9)

# What a function may raise at a spot or a state that it was not written for.
_OUT_OF_REACH = (ValueError, ArithmeticError, IndexError, NotImplementedError)

# The times at which a model that reads the time is screened, as shares of the horizon.
_SCREENED = (0.03, 0.2, 0.4, 0.6, 0.8, 0.97)

# A path has exploded once its log spot has had this variance, which takes the spot up by e^50.
_EXPLODED = 100.0

# Enough for a defect to within about a tenth of itself. A driver that is not Markov is evolved
# whole in each round, so it gets fewer steps.
_PATHS, _STEPS, _WHOLE_STEPS, _MOST_ROUNDS = 4096, 256, 48, 24

# Equal shares of the paths are pushed towards explosion by these many standard deviations, and
# weighted to make up for it, so that a defect as small as 1e-6 is seen.
_PUSHES = np.array([0.0, 1.5, 3.0, 4.5])


class _Suspicion(NamedTuple):
    """A way in which an asset's spot may explode."""

    push: Array
    """The direction that leads there: an entry for each factor, and one for its own noise."""
    farthest: float
    """The highest multiple of the spot at which the model can be evaluated."""
    stepwise: bool
    """Whether the driver can be advanced step by step."""


def martingale_defect(model: AssetModel, horizon: float) -> float:
    """The share of the forward that the mean spot falls short by; the largest, of several assets.

    It is exactly 0, at once, unless the model's growth far from today's state allows a defect.
    """
    defect = 0.0
    with np.errstate(all="ignore"):
        for asset in range(model.dimension if horizon > 0 else 0):
            suspicion = _screened(model, asset, horizon)
            if suspicion is not None:
                defect = max(defect, _explosions(model, asset, horizon, suspicion))
    return defect


def may_explode(model: AssetModel, horizon: float) -> bool:
    """Whether the model's growth far from today's state allows a defect. It is quick to tell."""
    with np.errstate(all="ignore"):
        return any(_screened(model, k, horizon) is not None for k in range(model.dimension))


def _loadings(model: AssetModel, asset: int, t: float, multiples: Array, v: Array) -> Array:
    """The log spot's loading on each factor's motion, and last on its own noise, on each path."""
    x = np.reshape(model.spot, (-1, 1)).repeat(len(multiples), axis=1)
    x[asset] *= multiples
    spot = x[asset].copy()
    tilde, hat = model.diffusion(t, x, v.copy())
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
    driver = model.driver
    start, sizes = state_sizes(driver)
    # Each factor alone goes up the ladder and down it. The last two paths have the far spots.
    factors = len(start)
    moves = np.eye(factors)[:, :, None] * np.concatenate([_LADDER, -_LADDER])
    moves = np.concatenate([moves.reshape(factors, -1), np.ones((factors, 2))], axis=1)
    v = driver.restrict(start + sizes * moves)
    found: list[_Suspicion | None] = []

    def screen(t: float) -> None:
        dynamics = None
        with suppress(*_OUT_OF_REACH):
            dynamics = driver.coefficients(t, v) if _stepwise(driver) else None
        for far in _FAR_SPOTS:
            multiples = np.ones(v.shape[1])
            multiples[-2:] = far
            with suppress(*_OUT_OF_REACH):
                push = _push(v, _loadings(model, asset, t, multiples, v), dynamics)
                return found.append(
                    None if push is None else _Suspicion(push, far[1], bool(dynamics))
                )

    if not ignores(screen):
        for share in _SCREENED:
            screen(share * horizon)
    return next(filter(None, found), None)


def _stepwise(driver: Driver) -> bool:
    """Whether ``advance`` makes the driver's paths."""
    parts = driver.drivers if isinstance(driver, Independent) else ()
    return driver.markov and not is_users(driver, "evolve") and all(map(_stepwise, parts))


def _push(v: Array, loadings: Array, dynamics: Any) -> Array | None:
    """The direction of the noise in which the volatility may explode, if there is one."""
    volatility, rungs = np.sqrt((loadings * loadings).sum(axis=0)), len(_LADDER)
    near, far = volatility[-2:].tolist()
    if far < _FALLS * near:
        return None
    if far > _RISES * near:
        return np.nan_to_num(loadings[:, -2] / near)
    level = np.log(volatility)
    rise = level[1:] - level[:-1]
    for k, state in enumerate(v):
        if dynamics is None:  # taken to move with its own motion, in proportion to itself
            drift = np.abs(state) * loadings[k]
        else:
            drift = dynamics[0][k] + np.zeros(len(state))
            for b, loading in zip(dynamics[1][k], loadings, strict=False):
                if not isinstance(b, float) or b:
                    drift += b * (loading - b / (2 * state))  # with Itô's term for a power of V
        rates = (rise / (state[1:] - state[:-1]) * drift[1:]).tolist()
        for first in (2 * k * rungs, (2 * k + 1) * rungs):
            ends = [rate for rate in rates[first : first + rungs - 1] if math.isfinite(rate)][-2:]
            # To explode, the rate at which the log volatility grows must itself grow with it.
            if len(ends) == 2 and ends[1] > max(_RISES * ends[0], 0) and rise[first + 1] > 0:
                push = np.append(loadings[:-1, first], 0.0)
                return push / (np.linalg.norm(push) or 1)
    return None


def _explosions(model: AssetModel, asset: int, horizon: float, suspicion: _Suspicion) -> float:
    """The probability of explosion under the share measure, by simulation."""
    driver = model.driver
    factors, motions = driver.factors, driver.factors + driver.extra_motions
    times = time_grid(
        horizon,
        _STEPS if suspicion.stepwise else _WHOLE_STEPS,
        model_dates(model, horizon, rates=False),
    )
    lengths = np.diff(times)
    noise = Sobol().increments(times, motions + 1, range(_PATHS), 0)
    seen = [*range(factors), motions]  # the motions that the spot has a loading on
    pushes = _PUSHES.repeat(_PATHS // len(_PUSHES)) / math.sqrt(horizon)
    noise[:, seen] += lengths[:, None, None] * suspicion.push[:, None] * pushes
    reached = suspicion.push @ noise[:, seen].sum(axis=0) / math.sqrt(horizon)
    weights = 1 / np.exp(_PUSHES[:, None] * (reached - _PUSHES[:, None] / 2)).mean(axis=0)
    start = state_sizes(driver)[0].repeat(_PATHS, axis=1)

    def sweep(following: Callable[[int, Array, Array], Array]) -> tuple[float, Array]:
        """The probability and the tilted increments, given a way to the state after each step."""
        tilted, v = noise.copy(), start
        level, variance = np.zeros((2, _PATHS))
        for i, (t, dt) in enumerate(zip(times.tolist(), lengths.tolist(), strict=False)):
            multiples = np.exp(level).clip(1 / suspicion.farthest, suspicion.farthest)
            loadings = _loadings(model, asset, t + dt / 2, multiples, driver.restrict(v))
            added = (loadings * loadings).sum(axis=0) * dt
            variance += added
            alive = variance < _EXPLODED  # and not NaN
            loadings = np.where(alive, loadings, 0.0)
            level += np.where(alive, (loadings * noise[i, seen]).sum(axis=0) + added / 2, 0.0)
            tilted[i, :factors] += loadings[:factors] * dt
            v = np.where(alive, following(i, v, tilted[i, :motions]), start)
        return float(weights[~alive].sum() / _PATHS), tilted[:, :motions]

    if suspicion.stepwise:
        return min(sweep(lambda i, v, dB: _advanced(driver, times[i], lengths[i], v, dB))[0], 1.0)
    # The tilt depends on V and V on the tilt, so go round until both settle.
    defect, dB = 0.0, noise[:, :motions]
    for done in range(_MOST_ROUNDS):
        path, earlier = driver.evolve(times, np.ascontiguousarray(dB)).v, defect
        defect, dB = sweep(lambda i, *_, path=path: path[i + 1])  # type: ignore[misc]
        if done >= _MOST_ROUNDS // 4 and abs(defect - earlier) <= 0.01 * defect:
            break
    return min(defect, 1.0)


def _advanced(driver: Driver, t: float, dt: float, v: Array, dB: Array) -> Array:
    moved = driver.advance(float(t), float(dt), v, dB)
    return np.reshape(moved[0] if isinstance(moved, tuple) else moved, v.shape)
