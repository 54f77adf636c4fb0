"""The mean of a grid function after a jump, ``E u(x exp(Y))``, as weights on the nodes.

Y is the random logarithm of the jump's factor. Between two nodes that are ``h`` apart, ``u`` is
taken as the cubic with their values and second derivatives. At ``d`` from the left node that is::

    (1 - d / h) u[0] + (d / h) u[1]
        - (2 h d - 3 d**2 + d**3 / h) u''[0] / 6 - (h d - d**3 / h) u''[1] / 6

So the mean needs only the probability of landing in each cell, and three moments of ``d`` there.
"""

import numpy as np

from .array_types import Array
from .compile import kernel


@kernel
def landing_weights(
    x: Array, factors: Array, masses: Array, stops_below: bool, stops_above: bool
) -> tuple[Array, Array]:
    """Two square matrices, with which the mean at the nodes is ``values @ u + curvatures @ u''``.

    A jump multiplies ``x`` by one of the increasing ``factors``, with the probabilities ``masses``.
    Below the grid ``u`` keeps its end value if ``stops_below``, and otherwise goes on as a straight
    line. ``stops_above`` says the same of the other end.
    """
    nodes, count = len(x), len(factors)
    values, curvatures = np.zeros((nodes, nodes)), np.zeros((nodes, nodes))
    for row in range(nodes):
        # The landings are taken from the lowest up. Piece -1 is below the grid, and the last above.
        k, direction = (0, 1) if x[row] >= 0 else (count - 1, -1)
        for piece in range(-1, nodes):
            top = x[piece + 1] if piece < nodes - 1 else np.inf
            cell = min(max(piece, 0), nodes - 2)
            left, width = x[cell], x[cell + 1] - x[cell]
            probability = first = second = third = 0.0  # the moments of d, of orders 0 to 3
            # An unsigned index spares Numba's test for a negative one.
            while 0 <= k < count and x[row] * factors[np.uintp(k)] < top:
                distance = x[row] * factors[np.uintp(k)] - left
                mass = masses[np.uintp(k)]
                probability += mass
                first += mass * distance
                second += mass * distance * distance
                third += mass * distance * distance * distance
                k += direction
            if not probability:
                continue
            right_weight = first / width
            if piece == cell:
                curvatures[row, cell] -= (2 * width * first - 3 * second + third / width) / 6
                curvatures[row, cell + 1] -= (width * first - third / width) / 6
            elif piece < cell and stops_below:
                right_weight = 0.0
            elif piece > cell and stops_above:
                right_weight = probability
            values[row, cell] += probability - right_weight
            values[row, cell + 1] += right_weight
    return values, curvatures
