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
    """
    nodes = len(x)
    values, curvatures = np.zeros((nodes, nodes)), np.zeros((nodes, nodes))
    for row in range(nodes):
        cell = 0
        for k in range(len(factors)):
            landing, mass = x[row] * factors[k], masses[k]
            while cell < nodes - 2 and landing > x[cell + 1]:
                cell += 1
            while cell > 0 and landing < x[cell]:
                cell -= 1
            width = x[cell + 1] - x[cell]
            share = (landing - x[cell]) / width
            if share < 0:
                share *= not stops_below
            elif share > 1:
                share = 1.0 if stops_above else share
            else:
                bend = mass * width * width * share * (1 - share) * (1 / 6)
                curvatures[row, cell] -= bend * (2 - share)
                curvatures[row, cell + 1] -= bend * (1 + share)
            values[row, cell] += mass * (1 - share)
            values[row, cell + 1] += mass * share
    return values, curvatures
