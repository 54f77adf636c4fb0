"""Heston's calls, puts and digitals, with delta and gamma, by Lewis's Fourier integral."""

import numpy as np

# The integral stops where the largest integrand, a digital's gamma, has fallen to this.
_NEGLIGIBLE = 1e-13

# Rounding in a sum of up to a million terms, as a share of the sum of their sizes.
_ROUNDING = 1e-11


def _log_transform(model, maturity, u):
    """The logarithm of E[(S_T / forward)^(1/2 + iu)], for increasing u that start near 0."""
    xi = model.vol_of_vol
    b = model.kappa - model.rho * xi * (0.5 + 1j * u)
    d = np.sqrt(b * b + xi**2 * (u * u + 0.25))
    fade = np.exp(-d * maturity)
    ratio = ((b + d) - (b - d) * fade) / (2 * d)
    # Following the angle along u keeps to one branch of the logarithm for any parameters.
    turn = np.log(np.abs(ratio)) + 1j * np.unwrap(np.angle(ratio))
    level = model.kappa * model.theta * ((b - d) * maturity - 2 * turn) / xi**2
    return level - model.v0 * (u * u + 0.25) * (1 - fade) / (2 * d * ratio)


def _panels(model, maturity, moneyness):
    """Edges that grow geometrically, split so that no panel holds more than half a wave."""
    u = np.append(0, np.geomspace(0.1, 1e7, 120))
    exponent = _log_transform(model, maturity, u) + 1j * u * moneyness
    last = np.flatnonzero(exponent.real + np.log1p(u) > np.log(_NEGLIGIBLE))[-1] + 1
    pieces = np.ceil(np.abs(np.diff(exponent[: last + 1])) / np.pi)
    ends = np.append(0, np.cumsum(pieces))
    return np.interp(np.arange(ends[-1] + 1), ends, u[: last + 1])


def _integrate(model, payoff, maturity, order):
    """The price, delta and gamma by Gauss's rule of some order, and their rounding errors."""
    spot, strike, forward = model.spot, payoff.strike, model.forward(maturity)
    moneyness, discount = np.log(forward / strike), np.exp(-model.rate * maturity)
    edges = _panels(model, maturity, moneyness)
    nodes, weights = np.polynomial.legendre.leggauss(order)
    half = np.diff(edges)[:, None] / 2
    u, du = (edges[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()

    # E[min(S_T, strike)] is a sum of terms in spot^a strike^(1 - a), which are easy to derive.
    a = 0.5 + 1j * u
    terms = np.exp(a * moneyness + _log_transform(model, maturity, u))
    terms *= strike * du / (np.pi * (u * u + 0.25))
    if payoff.digital:
        terms *= payoff.sign * (1 - a) / strike
        rest = [payoff.sign < 0, 0, 0]
    else:
        terms *= -1
        rest = [forward, forward / spot, 0] if payoff.sign > 0 else [strike, 0, 0]
    terms = np.real([terms, terms * a / spot, terms * a * (a - 1) / spot**2])
    return discount * (terms.sum(axis=1) + rest), _ROUNDING * np.abs(terms).sum(axis=1)


def solve(model, payoff, maturity):
    """The price, delta and gamma, and the uncertainty of each."""
    (coarse, _), (fine, rounding) = (_integrate(model, payoff, maturity, n) for n in (8, 12))
    return fine, np.abs(fine - coarse) + rounding
