"""The weights of finite differences and of polynomial interpolation, on uneven nodes.

The polynomial through the values ``u[j]`` at the nodes ``x[j]`` is ``sum of u[j] l_j(x)``, with
Lagrange's ``l_j(x) = product over k != j of (x - x[k]) / (x[j] - x[k])``. So the Taylor
coefficients of order m of the ``l_j`` at a point are the weights of the derivative of order m
there, divided by ``m!``. Those of order 0 interpolate.
"""

import numpy as np

from .array_types import Array, Indices
from .compile import kernel


@kernel
def taylor_weights(offsets: Array, order: int) -> Array:
    """The coefficient of ``x**order`` in each ``l_j``, for each row of nodes in ``offsets``."""
    rows, count = offsets.shape
    out = np.empty((rows, count))
    taylor = np.empty(order + 1)
    for row in range(rows):
        for j in range(count):
            for power in range(order + 1):
                taylor[power] = 0.0 if power else 1.0
            # Build the polynomial up one linear factor at a time.
            for k in range(count):
                if k != j:
                    root, gap = offsets[row, k], offsets[row, j] - offsets[row, k]
                    for power in range(order, -1, -1):
                        lower = taylor[power - 1] if power else 0.0
                        taylor[power] = (lower - root * taylor[power]) / gap
            out[row, j] = taylor[order]
    return out


@kernel
def local_weights(x: Array, points: Array, order: int, width: int) -> tuple[Indices, Array]:
    """For each point: the index of the first of ``width`` nodes around it, and `taylor_weights`.

    Below the axis, interpolation follows the straight line through the first two nodes, and a
    derivative is that at the first node.
    """
    first = np.empty(len(points), np.intp)
    offsets = np.empty((len(points), width))
    for n in range(len(points)):
        above = 0
        while above < len(x) and x[above] < points[n]:
            above += 1
        first[n] = min(max(above - width // 2, 0), len(x) - width)
        for j in range(width):
            offsets[n, j] = x[first[n] + j] - max(points[n], x[0])
    weights = taylor_weights(offsets, order)
    if order == 0:
        for n in range(len(points)):
            beyond = min(points[n] - x[0], 0.0) / (x[1] - x[0])
            weights[n, 0] -= beyond
            weights[n, 1] += beyond
    return first, weights


@kernel
def local_product(first: Indices, weights: Array, u: Array) -> Array:
    """Apply `local_weights` to ``u`` of shape ``(layers, nodes, columns)``, along its nodes."""
    out = np.zeros((len(u), len(first), u.shape[2]))
    for layer in range(len(u)):
        for n in range(len(first)):
            for j in range(weights.shape[1]):
                weight, node = weights[n, j], first[n] + j
                for c in range(u.shape[2]):
                    out[layer, n, c] += weight * u[layer, node, c]
    return out
