"""Early exercise on a grid: replace the value of waiting by the payoff where that is larger.

On a grid in x and V, ``u`` is itself the value of waiting, and `smooth_maximum` applies. Along a
path of V, ``u`` knows that path's future, so `exercise_below` decides by a regression's estimate.
"""

import numpy as np

from .array_types import Array
from .compile import kernel


@kernel
def smooth_maximum(u: Array, floor: Array) -> None:
    """Raise ``u``, of shape ``(layers, nodes, paths)``, to a floor in that shape or of one path.

    The maximum has a kink where ``gain = floor - u`` changes sign, at a share ``s`` of some cell. A
    sum over the nodes then misses the integral by ``|change in gain| (s**2 - s + 1/6) / 2``, by the
    Euler-Maclaurin formula. That amount is added to the cell's two nodes, so that the error of a
    later solve does not depend on where in its cell the kink lies.
    """
    layers, nodes, paths = u.shape
    by_path = floor.shape[2] > 1
    gains = np.zeros(paths)  # at the node before
    for layer in range(layers):
        for i in range(nodes):
            for p in range(paths):
                before = gains[p]
                gain = floor[layer, i, p if by_path else 0] - u[layer, i, p]
                gains[p] = gain
                u[layer, i, p] += max(gain, 0.0)
                if 1 < i < nodes - 1 and before * gain < 0 and np.isfinite(before + gain):
                    s = before / (before - gain)
                    missed = abs(gain - before) * (s * (s - 1) + 1 / 6) / 2
                    u[layer, i - 1, p] += (1 - s) * missed
                    u[layer, i, p] += s * missed


@kernel
def exercise_below(u: Array, waiting: Array, paid: Array, least: float) -> None:
    """Set ``u`` to the payoff ``paid`` where that exceeds both ``waiting`` and ``least``.

    ``waiting`` is the estimated value of waiting, and ``least`` a number that the true one is known
    to reach. The arrays have the shape ``(rows, paths)``, and ``paid`` may have a single column.
    """
    by_path = paid.shape[1] > 1
    for row in range(len(u)):
        shared = paid[row, 0]
        if by_path or shared > least:
            for p in range(u.shape[1]):
                payoff = paid[row, p] if by_path else shared
                u[row, p] = payoff if payoff > max(waiting[row, p], least) else u[row, p]
