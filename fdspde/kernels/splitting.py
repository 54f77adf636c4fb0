"""Strang splitting of a one-factor diffusion ``dV = alpha dt + beta dB``, of weak order 2.

A step follows the Stratonovich drift for half of ``dt``, then ``beta`` for ``dB``, and then the
drift for the other half. Both flows have closed forms here: the drift is at most quadratic in V,
and beta is constant or proportional to V.

`drifted`, `shaken` and `step_integrals` take numbers when compiled. As plain Python (their
``py_func``) they take arrays, which is how a driver with flows of its own uses them.
"""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from .array_types import Array
from .compile import inlined, kernel

_Numbers: TypeAlias = float | Array


@inlined
def drifted(a: float, b: float, c: float, d: float, v: _Numbers) -> _Numbers:
    """V after the flow of a drift that is at most quadratic, which is a Möbius map."""
    return (a * v + b) / (c * v + d)


@inlined
def shaken(proportional: bool, noise: _Numbers, v: _Numbers) -> _Numbers:
    """V after the flow of beta. ``noise`` is the volatility times the Brownian increment."""
    return v * np.exp(noise) if proportional else v + noise


@inlined
def step_integrals(
    power: float,
    dt: float,
    dB: _Numbers,
    states: Sequence[_Numbers],
    f: Sequence[_Numbers],
    betas: Sequence[_Numbers],
) -> tuple[_Numbers, _Numbers]:
    """A ``mean`` of V and an ``increment`` that stand for the step, for ``f = V**power``.

    ``f(mean)**2 dt`` is the step's integral of ``f**2 dt``, and ``f(mean) increment`` is its Itô
    integral of ``f dB``.

    ``states`` are V at the start, before and after the noise, and at the end. ``f`` has its
    values before, halfway through and after the noise, and ``betas`` has beta before and after it.
    """
    start, before, after, end = states
    mean = (start + before + after + end) / 4
    if power == 0:
        return mean, dB
    # Simpson's rule along the noise's flow gives the Stratonovich integral of f.
    ito = dB / 6 * (f[0] + 4 * f[1] + f[2])
    # Less half the integral of f' beta dt, that is the Itô integral. Adding (f == 0) to a divisor
    # makes 0 / 0 come out as 0 without a branch, which arrays could not take.
    if power == 1:
        ito = ito - dt / 4 * (betas[0] + betas[1])
        root = np.sqrt((start * start + before * before + after * after + end * end) / 4)
        mean = f_mean = np.copysign(root, before + after)
    else:
        ito = ito - dt / 8 * (betas[0] / (f[0] + (f[0] == 0)) + betas[1] / (f[2] + (f[2] == 0)))
        f_mean = np.sqrt(mean)
    return mean, ito * (f_mean != 0) / (f_mean + (f_mean == 0))


@kernel
def splitting_steps(
    dt: Array, flows: Array, proportional: bool, power: float, dB: Array, v: Array, integrals: Array
) -> None:
    """Fill ``v[1:]`` and the two `step_integrals`, each of shape ``(steps, paths)``.

    ``flows[:, step]`` are the four numbers of `drifted` for half the step, and the volatility. Beta
    is that volatility, times V if ``proportional``.
    """
    for i in range(len(dt)):
        a, b, c, d, volatility = flows[0, i], flows[1, i], flows[2, i], flows[3, i], flows[4, i]
        means, increments = integrals[0, i], integrals[1, i]
        # The exponentials come first, so that the rest runs on vectors. They wait in ``means``.
        neutral = 1.0 if proportional else 0.0
        for p in range(dB.shape[1]):
            means[p] = shaken(proportional, volatility * dB[i, p] / 2, neutral)
        for p in range(dB.shape[1]):
            half_noise = means[p]
            before = drifted(a, b, c, d, v[i, p])
            halfway = before * half_noise if proportional else before + half_noise
            after = halfway * half_noise if proportional else halfway + half_noise
            v[i + 1, p] = end = drifted(a, b, c, d, after)
            f = before, halfway, after
            if power == 0.5:
                f = np.sqrt(before), np.sqrt(halfway), np.sqrt(after)
            betas = volatility, volatility
            if proportional:
                betas = volatility * before, volatility * after
            states = v[i, p], before, after, end
            means[p], increments[p] = step_integrals(power, dt[i], dB[i, p], states, f, betas)
