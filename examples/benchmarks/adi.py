"""Heston with leverage on a grid in spot and variance: barriers, Bermudans and Americans.

Central differences, the modified Craig-Sneyd scheme, and Brennan and Schwartz's solve for
American exercise. Ever finer grids are extrapolated at second order.
"""

import math
from itertools import pairwise

import numba
import numpy as np
from numpy.polynomial import Polynomial
from terms import Vanilla

# Cells in the spot, cells in the variance and time steps at scale 1, and the scales to try.
_CELLS, _VARIANCE_CELLS, _STEPS = 24, 10, 10
_SCALES = (4, 6, 8, 12, 16, 24, 32, 48)

# A moving exercise boundary leaves a time error of order about 1.3, so it gets more steps.
_AMERICAN_STEPS = 30

# The implicit weight. From 0.4 the scheme is stable with a drift and any correlation.
_THETA = 0.4

_compiled = numba.njit(cache=True, fastmath=True, error_model="numpy")


@_compiled
def _derivatives(u, v, operators, out):
    """The equation's mixed, spot and variance terms. Arrays are by spot, and then by variance."""
    drift, diffusion, reversion, spot_slope, variance_slope = operators
    n, m = u.shape
    across = np.zeros(m)
    for i in range(n):
        below, here, above = u[max(i - 1, 0)], u[i], u[min(i + 1, n - 1)]
        mixed, in_spot, in_variance = out[0, i], out[1, i], out[2, i]
        for j in range(m):
            in_spot[j] = _band(drift, i, below[j], here[j], above[j])
            in_spot[j] += v[j] * _band(diffusion, i, below[j], here[j], above[j])
        for j in range(m):
            across[j] = _band(spot_slope, i, below[j], here[j], above[j])
        for j in range(m - 2):
            mixed[j + 1] = _band(variance_slope, j + 1, across[j], across[j + 1], across[j + 2])
        for j in range(m - 2):
            in_variance[j + 1] = _band(reversion, j + 1, here[j], here[j + 1], here[j + 2])
        in_variance[0] = _band(reversion, 0, 0.0, here[0], here[1])
        in_variance[-1] = _band(reversion, m - 1, here[-2], here[-1], 0.0)


@_compiled
def _band(bands, i, below, here, above):
    return bands[0, i] * below + bands[1, i] * here + bands[2, i] * above


@_compiled
def _solve_in_spot(y, weight, v, drift, diffusion, floor, ratios):
    """Overwrite y with (1 - weight A)^-1 y, for the spot's operator A at every variance.

    The result is held above ``floor``, which is exact if that binds only on the last nodes.
    """
    n, m = y.shape
    for j in range(m):
        pivot = 1 / (1 - weight * drift[1, 0])
        ratios[0, j], y[0, j] = weight * drift[2, 0] * pivot, y[0, j] * pivot
    for i in range(1, n):
        a, b, c = weight * drift[0, i], weight * drift[1, i], weight * drift[2, i]
        p, q, r = weight * diffusion[0, i], weight * diffusion[1, i], weight * diffusion[2, i]
        row, last_row, ratio, last_ratio = y[i], y[i - 1], ratios[i], ratios[i - 1]
        for j in range(m):
            below = a + p * v[j]
            pivot = 1 / (1 - b - q * v[j] - below * last_ratio[j])
            ratio[j] = (c + r * v[j]) * pivot
            row[j] = (row[j] + below * last_row[j]) * pivot
    y[-1] = np.maximum(y[-1], floor[-1])
    for i in range(n - 2, -1, -1):
        row, next_row, ratio, least = y[i], y[i + 1], ratios[i], floor[i]
        for j in range(m):
            row[j] = max(row[j] + ratio[j] * next_row[j], least)


@_compiled
def _solve_in_variance(y, weight, bands):
    """The same for the variance's operator, which all spots share."""
    n, m = y.shape
    ratios = np.zeros(m)
    for j in range(m):
        below, last = weight * bands[0, j], max(j - 1, 0)
        pivot = 1 / (1 - weight * bands[1, j] - below * ratios[last])
        ratios[j] = weight * bands[2, j] * pivot
        for i in range(n):
            y[i, j] = (y[i, j] + below * y[i, last]) * pivot
    for j in range(m - 2, -1, -1):
        ratio = ratios[j]
        for i in range(n):
            y[i, j] += ratio * y[i, j + 1]


@_compiled
def _implicit_stages(y, old, weight, v, operators, floor, scratch):
    """Make the spot's term of an explicit step implicit, and then the variance's."""
    for i, j in np.ndindex(y.shape):
        y[i, j] -= weight * old[1, i, j]
    _solve_in_spot(y, weight, v, operators[0], operators[1], floor, scratch)
    for i, j in np.ndindex(y.shape):
        y[i, j] -= weight * old[2, i, j]
    _solve_in_variance(y, weight, operators[2])


@_compiled
def _march(u, steps, leverages, v, plain, floor):
    """Take u back over some steps, in place. ``leverages`` are by step and spot."""
    n, m = u.shape
    old, new = np.zeros((3, n, m)), np.zeros((3, n, m))
    y, z, scratch = np.empty((n, m)), np.empty((n, m)), np.empty((n, m))
    drift, diffusion, reversion, spot_slope, variance_slope = plain
    for count, dt in enumerate(steps):
        level = leverages[count]
        operators = drift, level**2 * diffusion, reversion, level * spot_slope, variance_slope
        _derivatives(u, v, operators, old)
        for i in range(n):
            for j in range(m):
                change = old[0, i, j] + old[1, i, j] + old[2, i, j]
                y[i, j] = z[i, j] = u[i, j] + dt * change
        if count < 2:  # fully implicit steps damp a kink or a jump
            _implicit_stages(z, old, dt, v, operators, floor, scratch)
        else:
            _implicit_stages(y, old, _THETA * dt, v, operators, floor, scratch)
            _derivatives(y, v, operators, new)
            for i in range(n):
                for j in range(m):
                    mixed = new[0, i, j] - old[0, i, j]
                    rest = new[1, i, j] - old[1, i, j] + new[2, i, j] - old[2, i, j]
                    z[i, j] += dt * (0.5 * mixed + (0.5 - _THETA) * rest)
            _implicit_stages(z, old, _THETA * dt, v, operators, floor, scratch)
        for i in range(n):
            for j in range(m):
                u[i, j] = max(z[i, j], floor[i])


def _differences(x):
    """The bands of the first and second derivatives. The ends are one-sided, and straight."""
    h = np.diff(x)
    a, b = h[:-1], h[1:]
    first, second = np.zeros((2, 3, len(x)))
    first[:, 1:-1] = -b / (a * (a + b)), (b - a) / (a * b), a / (b * (a + b))
    second[:, 1:-1] = 2 / (a * (a + b)), -2 / (a * b), 2 / (b * (a + b))
    first[1:, 0], first[:2, -1] = np.array([-1, 1]) / h[0], np.array([-1, 1]) / h[-1]
    return first, second


def _operators(model, contract, s, v):
    """The equation's bands where the leverage is 1."""
    (ds, dss), (dv, dvv) = _differences(s), _differences(v)
    local = np.zeros_like(s)
    local[1:-1] = s[1:-1]
    drift = (model.rate - model.dividend_yield) * s * ds - model.rate * np.c_[[0, 1, 0]]
    for end, barrier in ((0, contract.lower), (-1, contract.upper)):
        if barrier:
            drift[:, end] = 0  # so the rebate stays
    reversion = model.kappa * (model.theta - v) * dv + model.vol_of_vol**2 * v / 2 * dvv
    return drift, local**2 / 2 * dss, reversion, local * ds, model.rho * model.vol_of_vol * v * dv


def _leverages(model, times, s):
    """The leverage in the middle of each step, which keeps the scheme of second order."""
    levels = np.ones((len(times) - 1, len(s)))
    if model.leverage:
        for row, t in zip(levels, (times[1:] + times[:-1]) / 2, strict=True):
            row[1:-1] = model.leverage(t, s[1:-1])
    return levels


def _variance_tail(model, maturity):
    """The scale of the variance's exponential tail, also when paths are weighted by the spot."""
    kappa = max(model.kappa - max(model.rho, 0) * model.vol_of_vol, 1e-6)
    return model.vol_of_vol**2 * -math.expm1(-kappa * maturity) / (2 * kappa)


def _variances(model, maturity, scale):
    """Even in the volatility near 0, so that the one-sided difference there is of second order."""
    usual = math.sqrt(max(model.v0, model.theta))
    top, knee = 1.5 * usual + 4 * math.sqrt(_variance_tail(model, maturity)), usual / 2
    even = np.linspace(0, math.asinh(top / knee), _VARIANCE_CELLS * scale + 1)
    return (knee * np.sinh(even)) ** 2


def _spots(model, contract, scale):
    """Nodes that crowd at the spot, the strike and the barriers. The strike is one of them."""
    maturity, deviation = contract.maturity, model.deviation(contract.maturity)
    strike = getattr(contract.payoff, "strike", model.spot)
    marks = np.log([model.spot, strike])
    reach = 8 * deviation + 4 * math.sqrt(_variance_tail(model, maturity) * maturity)
    reach += abs(math.log(model.forward(maturity) / model.spot))
    if model.leverage:
        reach *= 2
    low = math.log(contract.lower) if contract.lower else marks.min() - reach
    high = math.log(contract.upper) if contract.upper else marks.max() + reach
    crowds = [(mark, deviation / 3) for mark in marks]
    # Where the variance is near 0, the value reaches a barrier in a thin layer.
    crowds += [(math.log(b), deviation / 30) for b in (contract.lower, contract.upper) if b]

    def rank(x):
        return sum(np.arcsinh((x - at) / width) for at, width in crowds)

    even = np.linspace(0, 1, _CELLS * scale + 1)
    share = (rank(marks[1]) - rank(low)) / (rank(high) - rank(low))
    node = round(share * _CELLS) / _CELLS
    if 0 < node < 1:
        even += (share - node) * even * (1 - even) / (node * (1 - node))
    wanted = rank(low) + even * (rank(high) - rank(low))
    x, step = np.full_like(even, (low + high) / 2), (high - low) / 4
    for _ in range(52):  # bisection
        x, step = x + step * np.sign(wanted - rank(x)), step / 2
    s = np.exp(x)
    s[0] = contract.lower or 0  # leverage can take the spot to 0, where it stays
    return s


def _positive_part(gain):
    """max(gain, 0), averaged over the cell where it bends so that the error is smooth."""
    rise = np.abs(np.gradient(gain, axis=0)) + 1e-300
    bends = np.abs(gain) < rise / 2
    bends[[0, -1]] = False
    return np.where(bends, np.clip(gain + rise / 2, 0, rise) ** 2 / (2 * rise), np.maximum(gain, 0))


def _nearest(nodes, x):
    """The six nodes around a point."""
    crossing = np.argmax((nodes > x) != (nodes[0] > x))
    first = np.clip(crossing - 3, 0, len(nodes) - 6)
    return slice(first, first + 6)


def on_grid(model, contract, scale, less=0.0):
    """The price, delta and gamma on one grid. ``less`` is taken off the payoff at maturity."""
    s, v = _spots(model, contract, scale), _variances(model, contract.maturity, scale)
    payoff, floor = contract.payoff, np.full_like(s, -1e300)
    if contract.american:
        s = s[:: payoff.sign]  # so that exercise is on the last nodes
        floor = payoff.sign * (s - payoff.strike)
    if isinstance(payoff, Vanilla):
        gain = payoff.sign * (s - payoff.strike)
        final = _positive_part(gain)
    else:
        final = payoff(s) + np.zeros_like(s)
    operators = _operators(model, contract, s, v)
    u = np.outer(final - less, np.ones_like(v))
    for end, barrier in ((0, contract.lower), (-1, contract.upper)):
        if barrier:
            u[end] = contract.rebate

    whole = _AMERICAN_STEPS if contract.american else _STEPS
    for end, start in pairwise([contract.maturity, *contract.exercise_dates[::-1], 0]):
        count = math.ceil(whole * math.sqrt((end - start) / contract.maturity)) * scale
        # The value moves like the root of the time since a kink, and so do the steps.
        times = end - (end - start) * np.linspace(0, 1, count + 1) ** 2
        _march(u, -np.diff(times), _leverages(model, times, s), v, operators, floor)
        if start:
            u += _positive_part(gain[:, None] - u)

    i, j = _nearest(s, model.spot), _nearest(v, model.v0)
    today = [Polynomial.fit(v[j], row[j], 5)(model.v0) for row in u[i]]
    curve = Polynomial.fit(s[i], today, 5)
    return np.array([curve.deriv(order)(model.spot) for order in range(3)])


def solve(model, contract, aim, less=0.0):
    """The price, delta and gamma, and their uncertainties, refined until the price's meets ``aim``.

    The uncertainty is twice the last extrapolation's larger distance from the two before it. One
    of those is on grids half as fine, so it bounds an error that falls at order 0.6 or faster. Far
    from Feller's condition, the order does come down to about 1. The three can agree by chance, so
    a hundredth of the correction is added.
    """
    limits, values = [], [on_grid(model, contract, _SCALES[0], less)]
    for coarse, fine in pairwise(_SCALES):
        values.append(on_grid(model, contract, fine, less))
        limits.append(values[-1] + (values[-1] - values[-2]) / ((fine / coarse) ** 2 - 1))
        uncertainty = 2 * np.abs(np.array(limits[-3:]) - limits[-1]).max(axis=0)
        uncertainty += np.abs(limits[-1] - values[-1]) / 100
        if len(limits) >= 3 and uncertainty[0] <= aim:
            break
    return limits[-1], uncertainty
