"""Switch the boundary nodes of a grid between their values and their boundary data.

A boundary condition gives the value at a boundary node from a datum and two neighbours inward::

    u[node] = datum + weights[0] * u[near] + weights[1] * u[far]

During a time step the node stores the datum in place of the value, so that no stepper need know of
the condition. For boundary node ``b``, ``nodes[b]`` is ``(node, near, far)`` and ``weights[b]`` has
the two multiples. A neighbour may itself be a later boundary node. ``data[b]`` is the datum, for
all paths or for each. NaN there keeps whatever datum ``u`` implies.
"""

import numpy as np

from .array_types import Array, Indices
from .compile import kernel


@kernel
def exchange(u: Array, nodes: Indices, weights: Array, data: Array, sign: float) -> None:
    """Replace boundary values by data if ``sign`` is -1, and data by values if it is 1.

    ``u`` has the shape ``(layers, nodes, paths)``, and is changed in place.
    """
    count = len(nodes)
    by_path = data.shape[1] > 1
    for layer in range(len(u)):
        for k in range(count):
            # In either direction, a node's neighbours must hold values when its turn comes.
            b = k if sign < 0 else count - 1 - k
            own, near, far = u[layer, nodes[b, 0]], u[layer, nodes[b, 1]], u[layer, nodes[b, 2]]
            near_weight, far_weight = sign * weights[b, 0], sign * weights[b, 1]
            given = not np.isnan(data[b, 0])
            if given:
                for p in range(len(own)):
                    own[p] = data[b, p if by_path else 0]
            if sign > 0 or not given:
                for p in range(len(own)):
                    own[p] += near_weight * near[p] + far_weight * far[p]


@kernel
def exchange_transposed(w: Array, nodes: Indices, weights: Array, data: Array, sign: float) -> None:
    """The transpose of `exchange`, on ``w`` in the shape of ``u``, for data that are 0 or NaN."""
    count = len(nodes)
    for layer in range(len(w)):
        for k in range(count):
            b = k if sign > 0 else count - 1 - k
            own, near, far = w[layer, nodes[b, 0]], w[layer, nodes[b, 1]], w[layer, nodes[b, 2]]
            near_weight, far_weight = sign * weights[b, 0], sign * weights[b, 1]
            given = not np.isnan(data[b, 0])
            for p in range(len(own)):
                if sign > 0 or not given:
                    near[p] += near_weight * own[p]
                    far[p] += far_weight * own[p]
                if given:
                    own[p] = 0.0
