"""Euler's scheme with full truncation, for a driver of one factor with simple coefficients.

For ``dV = (a + b V + c V**2) dt + volatility V**power dB`` above the bound ``lower``, a step is::

    untruncated += (a + b V + c V**2) dt + volatility V**power dB
    V = max(untruncated, lower)

So the untruncated process may go on beneath the bound, while V rests on it.
"""

import math

from .array_types import Array
from .compile import kernel


@kernel
def euler_steps(
    dt: Array, drift: Array, volatility: float, power: float, lower: float, dB: Array, v: Array
) -> None:
    """Fill ``v[1:]``, of shape ``(steps, paths)``, starting from ``v[0]``.

    ``drift`` is ``(a, b, c)``, and ``power`` is 0, 0.5 or 1.
    """
    a, b, c = drift[0], drift[1], drift[2]
    untruncated = v[0].copy()
    for i in range(len(dt)):
        h, start, end, noise = dt[i], v[i], v[i + 1], dB[i]
        for p in range(len(untruncated)):
            x = start[p]
            if power == 0.5:
                beta = volatility * math.sqrt(x)
            else:
                beta = volatility * x if power == 1 else volatility
            untruncated[p] += (a + x * (b + x * c)) * h + beta * noise[p]
            # Unlike max, this keeps a NaN.
            end[p] = lower if untruncated[p] < lower else untruncated[p]
