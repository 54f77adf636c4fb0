"""Euler's step for the logarithm of a simulated X, which keeps it positive.

For ``dx = drift dt + sum over k of loading[k] dZ[k]``, where the Z are the driver's Brownian
motions and those of X alone, a step of each component (an *asset*) is::

    variance = sum over k of (loading[k] / x)**2 dt
    change in log x = (drift dt + sum over k of loading[k] dZ[k]) / x - variance / 2
"""

import numpy as np

from .array_types import Array
from .compile import kernel


@kernel
def log_step(table: Array, x: Array, dt: float, dB: Array, dW: Array) -> tuple[Array, Array]:
    """The change in log x over a step, and its variance, each of shape ``(assets, paths)``.

    Args:
        table: Of shape ``(rows, paths)``. Row 0, the rate of discount, is not used. Then come each
            asset's drift, each asset's loadings on ``dB``, and each asset's loadings on ``dW``.
        x: X at the start of the step, of shape ``(assets, paths)``.
        dt: The length of the step.
        dB: The driver's increments, of shape ``(motions, paths)``.
        dW: The increments of the motions of X alone. Rows beyond those are ignored.
    """
    assets, paths = x.shape
    shared = len(dB)
    own = (len(table) - 1) // assets - 1 - shared
    shared_rows = 1 + assets
    own_rows = shared_rows + assets * shared
    move, variance = np.empty(x.shape), np.zeros(x.shape)
    for i in range(assets):
        for p in range(paths):
            move[i, p] = table[1 + i, p] * dt
        for k in range(shared + own):
            if k < shared:
                loading, noise = table[shared_rows + i * shared + k], dB[k]
            else:
                loading, noise = table[own_rows + i * own + k - shared], dW[k - shared]
            for p in range(paths):
                move[i, p] += loading[p] * noise[p]
                variance[i, p] += loading[p] * loading[p]
        for p in range(paths):
            inverse = 1 / x[i, p]
            variance[i, p] *= dt * inverse * inverse
            move[i, p] = move[i, p] * inverse - variance[i, p] / 2
    return move, variance
