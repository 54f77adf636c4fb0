"""Euler's step for the logarithm of simulated spots."""

import numpy as np
from numpy.typing import NDArray

from .compile import kernel

Array = NDArray[np.float64]


@kernel
def log_step(table: Array, x: Array, dt: float, dB: Array, dW: Array) -> tuple[Array, Array]:
    """The change in each log spot over a step, and its variance, by asset and path.

    Args:
        table: By path, a row for the rate of discount, then for each asset's drift, then for each
            asset's loadings on ``dB``, and then for each asset's loadings on its own motions.
        x: The spots at the start, by asset and path.
        dt: The length of the step.
        dB: The driver's increments, by motion and path.
        dW: The increments of the assets' own motions. Rows beyond those are ignored.
    """
    (assets, paths), shared = x.shape, len(dB)
    own = (len(table) - 1) // assets - 1 - shared
    move, variance = np.empty(x.shape), np.zeros(x.shape)
    for i in range(assets):
        for p in range(paths):
            move[i, p] = table[1 + i, p] * dt
        for k in range(shared + own):
            first = 1 + assets + (i * shared if k < shared else (assets - 1) * shared + i * own)
            loading, noise = table[first + k], dB[k] if k < shared else dW[k - shared]
            for p in range(paths):
                move[i, p] += loading[p] * noise[p]
                variance[i, p] += loading[p] * loading[p]
        for p in range(paths):
            inverse = 1 / x[i, p]
            variance[i, p] *= dt * inverse * inverse
            move[i, p] = move[i, p] * inverse - variance[i, p] / 2
    return move, variance
