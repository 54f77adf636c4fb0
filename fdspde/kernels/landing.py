"""Where on a grid a node lands when it is multiplied by a random factor."""

import numpy as np
from numpy.typing import NDArray

from .compile import kernel

Array = NDArray[np.float64]


@kernel
def landing_weights(
    x: Array, factors: Array, masses: Array, stops_below: bool, stops_above: bool
) -> tuple[Array, Array]:
    """By row, the mean of a cubic at ``x[row] * factors``, as weights on the nodes.

    The cubic in a cell is given by its values and its second derivatives at the two ends, and there
    is a matrix for each. Beyond the grid it is flat at an end that stops, and otherwise straight.
    The factors increase.
    """
    nodes, count = len(x), len(factors)
    values, curvatures = np.zeros((nodes, nodes)), np.zeros((nodes, nodes))
    for row in range(nodes):
        # The landings are taken from the lowest up. Piece -1 is below the grid, and the last above.
        k, move = (0, 1) if x[row] >= 0 else (count - 1, -1)
        for piece in range(-1, nodes):
            cell, top = min(max(piece, 0), nodes - 2), x[piece + 1] if piece < nodes - 1 else np.inf
            left, width = x[cell], x[cell + 1] - x[cell]
            mass = first = second = third = 0.0
            while 0 <= k < count and x[row] * factors[np.uintp(k)] < top:
                gap, own = x[row] * factors[np.uintp(k)] - left, masses[np.uintp(k)]
                mass, first = mass + own, first + own * gap
                second, third = second + own * gap * gap, third + own * gap * gap * gap
                k += move
            if not mass:
                continue
            share = first / width
            if piece == cell:
                curvatures[row, cell] -= (2 * width * first - 3 * second + third / width) / 6
                curvatures[row, cell + 1] -= (width * first - third / width) / 6
            elif stops_below if piece < 0 else stops_above:
                share = mass * (piece > 0)
            values[row, cell] += mass - share
            values[row, cell + 1] += share
    return values, curvatures
