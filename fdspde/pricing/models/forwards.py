"""A model's own discount factors and forwards, against which a volatility is implied.

Usually they are those of the curves ``rate`` and ``dividend_yield``. A model with its own drift or
discounting has a *discount rate* and a *yield*, which is what its drift falls short of that rate
by. The two are integrated over time, and along simulated paths if they depend on V.
"""

from collections.abc import Sequence
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...common.arrays import Array
from ...common.parameters import Parameter
from ...common.richardson import richardson_weight
from ...drivers.noise import Sobol
from ...evaluation.evaluation import Evaluation
from ...grids.times import TimeGrid, indices, time_grid
from ..market.carry import Accrual
from .base import AssetModel
from .facts import describe
from .probes import spots_and_states, state_sizes, states

# The rates are tried in at least so many periods, and simulated in at least so many coarse steps.
_LEAST_STEPS = 32

# A long simulation has so many coarse steps a year.
_STEPS_A_YEAR = 8

# With so many paths a Hull-White bond is right to about 1e-5 at ten years, and 1e-4 at thirty.
_PATHS = 2**14

# Paths are simulated in batches that hold at most so many increments, but at least so many paths.
_MOST_INCREMENTS = 2**21
_LEAST_BATCH = 64

# Two rates that differ by less than this are the same but for rounding.
_ROUNDING = 1e-10


class Forwards(NamedTuple):
    """Discount factors and forwards, with one entry for each maturity."""

    discounts: Array
    forwards: Array
    """The price of the spot delivered then, over the discount factor."""
    reason: str | None = None
    """Why no Black-Scholes forward exists, if none does. The rates at today's spot stand in."""


def discounts_and_forwards(model: AssetModel, spot: float, maturities: Sequence[float]) -> Forwards:
    """The bonds and forwards of a model of one asset, under its own drift and discounting."""
    horizon = max(maturities)
    if not horizon:
        return Forwards(np.ones(len(maturities)), np.full(len(maturities), float(spot)))
    facts = describe(model, horizon)
    dates = [*facts.dates_with_rates, *maturities]
    if facts.bonds_match_rate:
        return Forwards(*_accrued(model, spot, maturities, dates, model.rate, *model.yields))

    found = _dependence(model, time_grid(horizon, _LEAST_STEPS, dates))
    if found.random_discount or found.random_yield:
        prices = _simulated(model, spot, maturities, dates, found.random_yield)
        return Forwards(*prices, found.reason)

    @cache
    def rates(t: float) -> list[float]:
        today, _ = state_sizes(model.driver)
        return _rates(model, t, np.full((1, 1), float(spot)), today)[:, 0].tolist()

    prices = _accrued(model, spot, maturities, dates, lambda t: rates(t)[0], lambda t: rates(t)[1])
    return Forwards(*prices, found.reason)


def _rates(model: AssetModel, t: float, x: Array, v: Array) -> Array:
    """The discount rate and the yield, as two rows with an entry for each path."""
    at = Evaluation(model, t, x, v)
    rates = np.empty((2, v.shape[1]))
    rates[0] = at.discount().dense()
    rates[1] = rates[0] - at.mu()[0].dense() / x[0]
    return rates


class _RateDependence(NamedTuple):
    """What the discount rate and the yield depend on, besides the time."""

    random_discount: bool
    random_yield: bool
    reason: str | None
    """Why there is no forward, if one of them depends on the spot."""


def _dependence(model: AssetModel, times: Array) -> _RateDependence:
    """Try the two rates at many spots and values of V, in the middle of each step."""
    few = states(model.driver)
    # Factors that all move together could cancel, so each also moves alone.
    alone = np.where(np.eye(len(few)), few[:, -1:], few[:, :1])
    few = np.concatenate([few, alone], axis=1)
    x, v = spots_and_states(model, few)
    rates = np.array([_rates(model, (a + b) / 2, x, v) for a, b in pairwise(times.tolist())])
    rates = rates.reshape(len(rates), 2, -1, few.shape[1])  # by time, rate, spot and state
    local_discount, local_yield = np.ptp(rates, axis=2).max(axis=(0, 2)) > _ROUNDING
    random_discount, random_yield = np.ptp(rates, axis=3).max(axis=(0, 2)) > _ROUNDING
    reason = None
    if local_discount or local_yield:
        why = "discount depends on" if local_discount else "mu is not proportional to"
        reason = (
            f"the model has no Black-Scholes forward, as its {why} the spot; "
            "the rates at today's spot stand in"
        )
    return _RateDependence(bool(random_discount), bool(random_yield), reason)


def _mean_prices(
    model: AssetModel, spot: float, maturities: Sequence[float], times: Array, integrals: Array
) -> Array:
    """Today's prices of a bond and of the delivered spot, of shape ``(2, maturities)``.

    ``integrals`` are those of the discount rate and the yield, of shape ``(times, 2, paths)``.
    """
    discount, retained = np.exp(-integrals).swapaxes(0, 1)  # what the yield leaves of the spot
    held = np.full(discount.shape, float(spot))  # the spot less the cash dividends so far
    for time, cash in model.dividends:
        if time <= times[-1]:
            (i,) = indices("dividends", time, times)
            held[i:] -= cash * discount[i] / retained[i]
    due = indices("maturity", maturities, times)
    assets = np.maximum((held * retained)[due].mean(axis=1), np.finfo(float).tiny)
    return np.array([discount[due].mean(axis=1), assets])


def _accrued(
    model: AssetModel,
    spot: float,
    maturities: Sequence[float],
    dates: Sequence[float],
    rate: Parameter,
    payout: Parameter = 0.0,
) -> tuple[Array, Array]:
    """Bonds and forwards under a discount rate and a yield that are smooth between the dates."""
    times = time_grid(max(maturities), 1, dates)
    knots = times.tolist()
    interest = Accrual("rate", rate, 0.0, knots)
    paid_out = Accrual("dividend_yield", payout, 0.0, knots)
    integrals = np.array([[[interest(t)], [paid_out(t)]] for t in knots])
    bonds, assets = _mean_prices(model, spot, maturities, times, integrals)
    return bonds, assets / bonds


def _simulated(
    model: AssetModel,
    spot: float,
    maturities: Sequence[float],
    dates: Sequence[float],
    random_yield: bool,
) -> tuple[Array, Array]:
    """Bonds and forwards from the driver's paths, extrapolated from two counts of steps.

    A random yield is correlated with the spot, so its mean is taken under the share measure. Each
    path is weighted by ``exp(∫ c dB - ∫ c² dt / 2)``, where ``c`` is the coefficient of dB in the
    spot's return. Those sums take V at each step's start, and so have order 1.
    """
    driver, horizon = model.driver, max(maturities)
    x = np.full((1, 1), float(spot))

    def prices(times: Array, dB: Array) -> Array:
        v = driver.evolve(times, dB).v
        integrals = np.zeros((len(times), 2, dB.shape[2]))
        log_weights = np.zeros((len(times), dB.shape[2]))
        for i, (start, end) in enumerate(pairwise(times.tolist())):
            t, dt = (start + end) / 2, end - start
            trapezoid = (_rates(model, t, x, v[i]) + _rates(model, t, x, v[i + 1])) * (dt / 2)
            integrals[i + 1] = integrals[i] + trapezoid
            if random_yield:
                shared, _ = Evaluation(model, t, x, v[i]).diffusion()
                loadings = [entry.dense() / spot for entry in shared[0]]
                moves = (c * (dB[i, k] - c * dt / 2) for k, c in enumerate(loadings))
                log_weights[i + 1] = log_weights[i] + sum(moves)
        integrals[:, 1] -= log_weights
        means = _mean_prices(model, spot, maturities, times, integrals)
        # The weights have the mean 1, so what they miss that by is noise.
        means[1] /= np.exp(log_weights[indices("maturity", maturities, times)]).mean(axis=1)
        return means

    steps = max(_LEAST_STEPS, round(_STEPS_A_YEAR * horizon))
    grid = TimeGrid.through(time_grid(horizon, steps, dates))
    coarse_times, fine_times = grid.times(), grid.times(parts=2)
    weight = richardson_weight(1 if random_yield else driver.order)
    motions = driver.factors + driver.extra_motions
    batch = _PATHS
    while batch > _LEAST_BATCH and batch * len(fine_times) * motions > _MOST_INCREMENTS:
        batch //= 2
    extrapolated = []
    for first in range(0, _PATHS, batch):
        dB = Sobol().increments(fine_times, motions, range(first, first + batch), seed=0)
        fine = prices(fine_times, dB)
        coarse = prices(coarse_times, dB[::2] + dB[1::2])
        extrapolated.append(coarse + weight * (fine - coarse))
    bonds, assets = np.mean(extrapolated, axis=0)
    return bonds, assets / bonds
