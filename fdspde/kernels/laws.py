"""Quantiles of a one-factor diffusion over time, from its forward equation and without simulation.

The diffusion is replaced by a Markov chain on some of its values, the *states*, which moves only
between neighbours. The chain's probabilities are stepped forward in time.
"""

import numpy as np

from .array_types import Array
from .compile import inlined, kernel

# Where the drift outweighs the diffusion this many times over a cell, it alone moves the state.
_PURE_DRIFT = 40


@inlined
def _rate(drift: float, variance: float, gap: float, cell: float) -> float:
    """The rate of moves to a neighbour, fitted to the exponential as by Scharfetter and Gummel.

    The neighbour is ``gap`` away, ``drift`` points towards it, and ``cell`` is the state's width.
    """
    if 2 * abs(drift) * gap >= _PURE_DRIFT * variance:
        return max(drift, 0.0) / cell
    pull = 2 * drift * gap / variance
    return variance / (2 * gap * cell) * (-pull / np.expm1(-pull) if pull else 1.0)


@kernel
def quantiles_in_time(
    states: Array, start: int, drift: Array, variance: Array, times: Array, shares: Array
) -> Array:
    """The quantiles, of shape ``(times, shares)``.

    The time steps are implicit, so the law is a little too wide.

    Args:
        states: The states, increasing.
        start: The index of the state in which the chain starts.
        drift: Of shape ``(steps or 1, states)``. A state with a NaN is never reached.
        variance: The squared diffusion coefficient, in the drift's shape.
        times: The start, and the end of each step.
        shares: The probabilities whose quantiles are wanted, increasing.
    """
    count = len(states)
    out, mass = np.full((len(times), len(shares)), states[start]), np.zeros(count)
    up, down, ratios = np.zeros(count), np.zeros(count), np.zeros(count)
    mass[start] = 1.0
    for step in range(len(times) - 1):
        if step < len(drift):
            for j in range(count):
                below, above = max(j - 1, 0), min(j + 1, count - 1)
                cell = (states[above] - states[below]) / 2
                up[j] = down[j] = 0.0
                if not np.isfinite(drift[step, j] + variance[step, j]):
                    continue
                if above > j and np.isfinite(drift[step, above] + variance[step, above]):
                    up[j] = _rate(
                        drift[step, j], variance[step, j], states[above] - states[j], cell
                    )
                if below < j and np.isfinite(drift[step, below] + variance[step, below]):
                    gap = states[j] - states[below]
                    down[j] = _rate(-drift[step, j], variance[step, j], gap, cell)
        # Thomas's sweep, arranged to subtract nothing: the rates span many orders of magnitude.
        dt, kept = times[step + 1] - times[step], 0.0
        for j in range(count):
            stays = 1 + dt * down[j] * kept
            pivot = 1 / (stays + dt * up[j])
            mass[j] = (mass[j] + (dt * up[j - 1] * mass[j - 1] if j else 0.0)) * pivot
            ratios[j], kept = pivot * dt * down[min(j + 1, count - 1)], stays * pivot
        for j in range(count - 2, -1, -1):
            mass[j] += ratios[j] * mass[j + 1]

        # Each state's mass is spread out to the middle of the way to its neighbours.
        j, total = 0, 0.0
        for k in range(len(shares)):
            while j < count - 1 and total + mass[j] < shares[k]:
                j, total = j + 1, total + mass[j]
            offset = min((shares[k] - total) / max(mass[j], 1e-300), 1.0) - 0.5
            near = min(j + 1, count - 1) if offset > 0 else max(j - 1, 0)
            out[step + 1, k] = states[j] + abs(offset) * (states[near] - states[j])
    return out
