"""Lagrange interpolation along the axis of a contract's continuous state, such as an average.

The value is known on nodes of that axis, but a settlement moves the state to a point between them.
The value there is taken from the polynomial through the nearest nodes. The axis is cut into evenly
spaced *pieces*, and no polynomial reaches across a cut. On nodes numbered 0, 1, ..., the weight of
node ``k`` at the position ``s`` is ``product over j != k of (s - j) / (k - j)``.
"""

import numpy as np

from .array_types import Array, Indices
from .compile import kernel

#: How many nodes a polynomial goes through. In a shorter piece it goes through all of them.
STENCIL = 6


@kernel
def lagrange(places: Array, first: Indices, count: Indices) -> tuple[Indices, Array]:
    """The indices of the nodes and their weights, each of shape ``(STENCIL, points)``.

    The value at point ``p`` is ``sum over k of weights[k, p] * u[nodes[k, p]]``. Beyond the ends of
    its piece, a point takes the value at the nearer end.

    Args:
        places: Each point's position in its piece: 0 at the first node, 1 at the next, and so on.
        first: The index on the whole axis of that first node, for each point.
        count: How many nodes that piece has, for each point.
    """
    nodes = np.empty((STENCIL, len(places)), np.intp)
    weights = np.zeros((STENCIL, len(places)))
    for p in range(len(places)):
        width = min(count[p], STENCIL)
        position = min(max(places[p], 0.0), count[p] - 1.0)
        start = min(max(int(position) - width // 2 + 1, 0), count[p] - width)
        for k in range(STENCIL):  # spare rows repeat the last node, with the weight 0
            nodes[k, p] = first[p] + start + min(k, width - 1)
        for k in range(width):
            numerator = denominator = 1.0
            for j in range(width):
                if j != k:
                    numerator *= position - start - j
                    denominator *= k - j
            weights[k, p] = numerator / denominator
    return nodes, weights
