"""Strang splitting of a one-factor diffusion.

The formulas take numbers when compiled, and arrays as plain Python (their ``py_func``), which is
how a driver with flows of its own uses them.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .compile import inlined, kernel

Array = NDArray[np.float64]


@inlined
def drifted(a: float, b: float, c: float, d: float, v: Any) -> Any:
    """The flow of a drift that is at most quadratic."""
    return (a * v + b) / (c * v + d)


@inlined
def shaken(proportional: bool, noise: Any, v: Any) -> Any:
    """The flow of a noise that is proportional to V, or constant."""
    return v * np.exp(noise) if proportional else v + noise


@inlined
def step_integrals(power: float, dt: float, dB: Any, states: Any, f: Any, betas: Any) -> Any:
    """The mean and the increment of a `Move`, for ``f = V**power``.

    ``states`` are at the start, before and after the noise, and at the end. ``f`` is before, in the
    middle of and after the noise, and ``betas`` are before and after it.
    """
    start, before, after, end = states
    mean = (start + before + after + end) / 4
    if power == 0:
        return mean, dB
    # Simpson's rule along the noise's flow gives the Stratonovich integral of f.
    ito = dB / 6 * (f[0] + 4 * f[1] + f[2])
    # Adding (f == 0) to a divisor makes 0 / 0 come out as 0, for arrays too.
    if power == 1:
        ito = ito - dt / 4 * (betas[0] + betas[1])
        root = np.sqrt((start * start + before * before + after * after + end * end) / 4)
        mean = size = np.copysign(root, before + after)
    else:
        ito = ito - dt / 8 * (betas[0] / (f[0] + (f[0] == 0)) + betas[1] / (f[2] + (f[2] == 0)))
        size = np.sqrt(mean)
    return mean, ito * (size != 0) / (size + (size == 0))


@kernel
def splitting_steps(
    dt: Array, flows: Array, proportional: bool, power: float, dB: Array, v: Array, integrals: Array
) -> None:
    """Fill ``v[1:]`` and the two ``integrals``.

    ``flows[:, step]`` are the four numbers of `drifted` for half the step, and the volatility.
    """
    for i in range(len(dt)):
        a, b, c, d, volatility = flows[0, i], flows[1, i], flows[2, i], flows[3, i], flows[4, i]
        # The exponentials come first, so that the rest runs on vectors.
        halves = integrals[0, i]
        for p in range(dB.shape[1]):
            halves[p] = shaken(proportional, volatility * dB[i, p] / 2, 1.0 * proportional)
        for p in range(dB.shape[1]):
            before, half = drifted(a, b, c, d, v[i, p]), halves[p]
            halfway = before * half if proportional else before + half
            after = halfway * half if proportional else halfway + half
            v[i + 1, p] = end = drifted(a, b, c, d, after)
            f = before, halfway, after
            if power == 0.5:
                f = np.sqrt(before), np.sqrt(halfway), np.sqrt(after)
            betas = volatility * before, volatility * after
            halves[p], integrals[1, i, p] = step_integrals(
                power,
                dt[i],
                dB[i, p],
                (v[i, p], before, after, end),
                f,
                betas if proportional else (volatility, volatility),
            )
