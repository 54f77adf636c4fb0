"""Interpolation between the nodes of a contract's continuous state variable."""

import numpy as np
from numpy.typing import NDArray

from .compile import kernel
from .products import Indices

Array = NDArray[np.float64]

#: The nodes of each interpolating polynomial, where its piece of the axis has so many.
STENCIL = 6


@kernel
def lagrange(places: Array, first: Indices, count: Indices) -> tuple[Indices, Array]:
    """The nodes and weights that interpolate at each place, by place in the stencil and value.

    Value ``p`` is interpolated among the ``count[p]`` even nodes from index ``first[p]`` on, and
    ``places[p]`` counts from that one. Beyond them the interpolant is flat.
    """
    nodes, weights = np.empty((STENCIL, len(places)), np.intp), np.zeros((STENCIL, len(places)))
    for p in range(len(places)):
        width, place = min(count[p], STENCIL), min(max(places[p], 0.0), count[p] - 1.0)
        start = min(max(int(place) - width // 2 + 1, 0), count[p] - width)
        for k in range(STENCIL):
            nodes[k, p] = first[p] + start + min(k, width - 1)
        for k in range(width):
            above, below = 1.0, 1.0
            for j in range(width):
                if j != k:
                    above, below = above * (place - start - j), below * (k - j)
            weights[k, p] = above / below
    return nodes, weights
