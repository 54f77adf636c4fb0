"""Euler's scheme, with full truncation, for one factor."""

import math

import numpy as np
from numpy.typing import NDArray

from .compile import kernel

Array = NDArray[np.float64]


@kernel
def euler_steps(
    dt: Array, drift: Array, volatility: float, power: float, lower: float, dB: Array, v: Array
) -> None:
    """Fill ``v[1:]``.

    Alpha has the three coefficients ``drift``, and beta is the volatility times V to the power 0,
    0.5 or 1. The state goes on beneath ``lower``, where V rests.
    """
    state, a, b, c = v[0].copy(), drift[0], drift[1], drift[2]
    for i in range(len(dt)):
        h, start, end, noise = dt[i], v[i], v[i + 1], dB[i]
        for p in range(len(state)):
            x = start[p]
            beta = volatility * (math.sqrt(x) if power == 0.5 else x if power else 1.0)
            state[p] += (a + x * (b + x * c)) * h + beta * noise[p]
            end[p] = lower if state[p] < lower else state[p]
