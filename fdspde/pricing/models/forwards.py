"""A model's own discount factors and forwards, against which a volatility is implied."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ...common.arrays import Array
from ...common.parameters import value_at
from ...drivers.noise import Sobol
from ...grids.times import indices, time_grid
from ...model import Evaluation
from .base import AssetModel
from .time_dependence import model_dates, spots_and_states, states

_NODES, _MASSES = np.polynomial.legendre.leggauss(4)

# Pieces of the quadrature besides those that the model's dates make, on each of which the rates
# are close to a polynomial. Also the coarser count of steps in a simulation, or so many a year.
_PIECES, _STEPS_A_YEAR = 32, 8

# With these a Hull-White bond is right to about 1e-5 at ten years, and 1e-4 at thirty.
_PATHS, _SEED = 2**14, 0

# The most increments that are held at once.
_BLOCK = 2**21

# Two rates that differ by less than this are the same but for rounding.
_SAME = 1e-10


class Forwards(NamedTuple):
    """One entry for each maturity."""

    discounts: Array
    forwards: Array
    """The price of the spot delivered then, over the discount factor."""
    reason: str | None = None
    """Why no Black-Scholes forward exists, if none does. The rates at today's spot stand in."""


def discounts_and_forwards(model: AssetModel, spot: float, maturities: Sequence[float]) -> Forwards:
    """The bonds and forwards of a model of one asset, under its own drift and discounting.

    Rates that depend on V take a simulation, unless the model declares ``bonds_match_rate``.
    """
    horizon = max(maturities)
    if not horizon:
        return Forwards(np.ones(len(maturities)), np.full(len(maturities), float(spot)))
    dates = [*model_dates(model, horizon), *maturities]
    kind, reason, start = type(model), None, states(model.driver)[:, :1]
    if model.bonds_match_rate and kind.mu is AssetModel.mu and kind.discount is AssetModel.discount:
        (payout,) = model.yields
        varying = callable(model.rate) or callable(payout)
        times = time_grid(horizon, _PIECES if varying else 1, dates)
        logs = _integrals(
            lambda t: (value_at("rate", model.rate, t), value_at("dividend_yield", payout, t)),
            times,
        )
    else:
        times = time_grid(horizon, _PIECES, dates)
        reason, random = _dependence(model, times)
        if random.any():
            return Forwards(*_simulated(model, spot, maturities, dates, bool(random[1])), reason)
        logs = _integrals(
            lambda t: _rates(model, t, np.full((1, 1), float(spot)), start)[:, 0], times
        )
    bonds, assets = _prices(model, spot, maturities, times, logs[..., None])
    return Forwards(bonds, assets / bonds, reason)


def _rates(model: AssetModel, t: float, x: Array, v: Array) -> Array:
    """On each path, the rate of discount and the yield: what the drift falls short of it by."""
    at, rates = Evaluation(model, t, x, v), np.empty((2, v.shape[1]))
    rates[0] = at.discount().dense()
    rates[1] = rates[0] - at.mu()[0].dense() / x[0]
    return rates


def _integrals(rates: Callable[[float], Any], times: Array) -> Array:
    """The integrals of the two rates up to each time."""
    halves = np.diff(times)[:, None] / 2
    nodes = times[:-1, None] + halves * (1 + _NODES)
    values = np.array([rates(t) for t in nodes.ravel().tolist()]).reshape(*nodes.shape, 2)
    return np.cumsum([[0, 0], *halves * (values * _MASSES[:, None]).sum(axis=1)], axis=0)


def _dependence(model: AssetModel, times: Array) -> tuple[str | None, Array]:
    """The reason why there is no forward, and whether each of the two rates depends on V."""
    few = states(model.driver)
    # Factors that all move together could cancel, so each also moves alone.
    alone = np.where(np.eye(len(few)), few[:, -1:], few[:, :1])
    few = np.concatenate([few, alone], axis=1)
    x, v = spots_and_states(model, few)
    rates = np.array([_rates(model, (a + b) / 2, x, v) for a, b in pairwise(times.tolist())])
    rates = rates.reshape(len(rates), 2, -1, few.shape[1])
    local, random = (np.ptp(rates, axis=axis).max(axis=(0, 2)) > _SAME for axis in (2, 3))
    reason = None
    if local.any():
        what = "discount depends on the spot" if local[0] else "mu is not proportional to the spot"
        reason = (
            f"the model has no Black-Scholes forward, as its {what}; "
            "the rates at today's spot stand in"
        )
    return reason, random


def _prices(
    model: AssetModel, spot: float, maturities: Sequence[float], times: Array, logs: Array
) -> Array:
    """The mean prices of a bond and the spot, from the rates' integrals by time, rate and path."""
    discount, kept = np.exp(-logs).swapaxes(0, 1)
    held = np.full(discount.shape, float(spot))
    for time, cash in model.dividends:
        if time <= times[-1]:
            (i,) = indices("dividends", time, times)
            held[i:] -= cash * discount[i] / kept[i]
    due = indices("maturity", maturities, times)
    return np.array(
        [discount[due].mean(axis=1), np.maximum((held * kept)[due].mean(axis=1), 1e-300)]
    )


def _simulated(
    model: AssetModel, spot: float, maturities: Sequence[float], dates: list[float], tilted: bool
) -> tuple[Array, Array]:
    """Bonds and forwards from the driver's paths, extrapolated from two counts of steps.

    With ``tilted`` the yield is random, so the spot's share of the driver's noise matters too.
    """
    driver, horizon, x = model.driver, max(maturities), np.full((1, 1), float(spot))
    coarse = time_grid(horizon, max(_PIECES, round(_STEPS_A_YEAR * horizon)), dates)
    fine = np.interp(np.arange(2 * len(coarse) - 1) / 2, np.arange(len(coarse)), coarse)

    def prices(times: Array, dB: Array) -> Array:
        v, logs = driver.evolve(times, dB).v, np.zeros((len(times), 2, dB.shape[2]))
        martingale = np.zeros_like(logs)
        for i, (a, b) in enumerate(pairwise(times.tolist())):
            t, dt = (a + b) / 2, b - a
            logs[i + 1] = logs[i] + dt / 2 * (
                _rates(model, t, x, v[i]) + _rates(model, t, x, v[i + 1])
            )
            if tilted:
                row = Evaluation(model, t, x, v[i]).diffusion()[0][0]
                loadings = [entry.dense() / spot for entry in row]
                moves = (c * (dB[i, k] - c * dt / 2) for k, c in enumerate(loadings))
                martingale[i + 1, 1] = martingale[i, 1] + sum(moves)
        whole = _prices(model, spot, maturities, times, logs - martingale)
        if tilted:  # the martingale's mean is 1, so what it misses that by is noise
            whole[1] /= np.exp(martingale[indices("maturity", maturities, times), 1]).mean(axis=1)
        return whole

    motions = driver.factors + driver.extra_motions
    block = min(_PATHS, 2 ** max(int(np.log2(_BLOCK / (len(fine) * motions))), 6))
    total = np.zeros((2, len(maturities)))
    for first in range(0, _PATHS, block):
        dB = Sobol().increments(fine, motions, range(first, first + block), _SEED)
        good, rough = prices(fine, dB), prices(coarse, dB[::2] + dB[1::2])
        total += good + (good - rough) / (2 ** (1 if tilted else driver.order) - 1)
    return total[0] * (block / _PATHS), total[1] / total[0]
