"""Lagrange interpolation along the axis of a contract's continuous state, such as an average.

A fixing moves the state to a point between the nodes of its axis. The value there is taken from the
polynomial through the nearest nodes. On nodes numbered 0, 1, ..., the weight of node ``k`` at the
place ``s`` is ``product over j != k of (s - j) / (k - j)``.
"""

import numpy as np

from .array_types import Array, Indices
from .compile import kernel

#: The nodes of each interpolating polynomial, where its piece of the axis has so many.
STENCIL = 6


@kernel
def lagrange(places: Array, first: Indices, count: Indices) -> tuple[Indices, Array]:
    """The nodes and the weights that interpolate at some places, each of shape (STENCIL, places).

    Place ``p`` lies among the ``count[p]`` evenly spaced nodes from the index ``first[p]`` on, and
    ``places[p]`` counts in cells from that first node. Beyond those nodes the interpolant is flat.
    """
    nodes = np.empty((STENCIL, len(places)), np.intp)
    weights = np.zeros((STENCIL, len(places)))
    for p in range(len(places)):
        width = min(count[p], STENCIL)
        place = min(max(places[p], 0.0), count[p] - 1.0)
        start = min(max(int(place) - width // 2 + 1, 0), count[p] - width)
        for k in range(STENCIL):
            nodes[k, p] = first[p] + start + min(k, width - 1)
        for k in range(width):
            numerator = denominator = 1.0
            for j in range(width):
                if j != k:
                    numerator *= place - start - j
                    denominator *= k - j
            weights[k, p] = numerator / denominator
    return nodes, weights
