"""Local averages of a function around the nodes of an axis, for `grids.smoothing`.

A payoff with a kink, sampled at the nodes, spoils a scheme's order of convergence. Averages under a
smoothing kernel of order four restore it. Node ``i`` gets::

    integral of phi(s - i) f(x(s)) ds

Here ``s`` is the node index as a continuous variable, ``x(s)`` is a monotone cubic through the
nodes, and ``phi`` is the weight of a node in cubic Lagrange interpolation, which spans four cells.
`quadrature` gives a rule for these integrals, `averages` applies it, and `corrected` finishes them.
"""

import numpy as np

from .array_types import Array, Indices
from .compile import inlined, kernel

# The nodes whose kernel covers a given cell.
_CELL_NODES = 4

# The kernels of so many nodes at each end would reach past the axis, so those keep point values.
_END_NODES = 2

# Newton's method starts from the chord of a nearly straight cubic, and then needs no more rounds.
_NEWTON_ROUNDS = 4


@inlined
def _slope(x: Array, i: int) -> float:
    """``dx / ds`` at a node: the harmonic mean of the cells beside it, so that x is monotone."""
    below, above = max(i - 1, 0), min(i, len(x) - 2)
    return 2 / (1 / (x[below + 1] - x[below]) + 1 / (x[above + 1] - x[above]))


@inlined
def _position(x: Array, cell: int, s: float) -> tuple[float, float]:
    """``x`` and ``dx / ds`` at the share ``s`` of a cell, by cubic Hermite interpolation."""
    width = x[cell + 1] - x[cell]
    left, right = _slope(x, cell), _slope(x, cell + 1)
    square = 3 * width - 2 * left - right
    cube = left + right - 2 * width
    return x[cell] + s * (left + s * (square + s * cube)), left + s * (2 * square + 3 * s * cube)


@inlined
def _share(x: Array, cell: int, point: float) -> float:
    """The inverse of `_position`: the share of a cell at which it reaches a point."""
    s = max((point - x[cell]) / (x[cell + 1] - x[cell]), 0.0)
    for _ in range(_NEWTON_ROUNDS):
        reached, slope = _position(x, cell, s)
        s = min(max(s - (reached - point) / slope, 0.0), 1.0)
    return s


@inlined
def _cubic_weights(s: float) -> tuple[float, float, float, float]:
    """The Lagrange polynomials of the nodes -1, 0, 1 and 2, at ``s``."""
    outer, inner = s * (s - 1) / 6, (s + 1) * (s - 2) / 2
    return outer * (2 - s), inner * (s - 1), -inner * s, outer * (s + 1)


@kernel
def quadrature(
    x: Array, breaks: Array, roots: Array, masses: Array
) -> tuple[Array, Indices, Array]:
    """The points of the rule, and for each the four nodes that it counts for and its weights there.

    Each cell is split at the ``breaks``, the increasing x at which f jumps or bends. Each piece
    gets the Gauss rule with the abscissae ``roots`` and the weights ``masses`` on [-1, 1].
    """
    size = len(x)
    most = (size - 1 + len(breaks)) * len(roots) + 2 * _END_NODES
    points = np.empty(most)
    nodes = np.empty((most, _CELL_NODES), np.intp)
    weights = np.zeros((most, _CELL_NODES))
    count = next_break = 0
    for cell in range(size - 1):
        start = 0.0
        while start < 1:
            end = 1.0
            if next_break < len(breaks) and breaks[next_break] < x[cell + 1]:
                end = _share(x, cell, breaks[next_break])
                next_break += 1
            if end <= start:
                continue
            for q in range(len(roots)):
                s = start + (end - start) * (1 + roots[q]) / 2
                mass = (end - start) * masses[q] / 2
                shares = _cubic_weights(s)
                for j in range(_CELL_NODES):
                    node = cell - 1 + j
                    nodes[count, j] = min(max(node, 0), size - 1)
                    if _END_NODES <= node < size - _END_NODES:
                        weights[count, j] = mass * shares[j]
                points[count] = _position(x, cell, s)[0]
                count += 1
            start = end
    for node in (0, 1, size - 2, size - 1):
        for j in range(_CELL_NODES):
            nodes[count, j] = node
        points[count] = x[node]
        weights[count, 0] = 1.0
        count += 1
    return points[:count], nodes[:count], weights[:count]


@kernel
def averages(size: int, nodes: Indices, weights: Array, values: Array) -> Array:
    """The averages at ``size`` nodes, from values at the points of `quadrature`, in each column."""
    out = np.zeros((size, values.shape[1]))
    for n in range(len(nodes)):
        for j in range(_CELL_NODES):
            node, weight = nodes[n, j], weights[n, j]
            if weight:
                for c in range(values.shape[1]):
                    out[node, c] += weight * values[n, c]
    return out


@kernel
def sparse_averages(
    size: int, nodes: Indices, weights: Array, columns: Indices, values: Array
) -> tuple[Indices, Array]:
    """`averages` for values that fill few columns: the columns used, and their averages.

    ``columns`` and ``values`` have the shape ``(entries, points)``. Point ``n`` has the value
    ``values[k, n]`` in the column ``columns[k, n]``, and 0 in any column that is not named.
    """
    width = 0  # found by loops, since an array's max method takes a second to compile
    for k in range(len(columns)):
        for n in range(len(nodes)):
            width = max(width, columns[k, n] + 1)
    table = np.empty((2, width), np.intp)
    slots, used = table[0], table[1]  # each column's place among those used, and the reverse
    for column in range(width):
        slots[column] = -1
    count = 0
    for k in range(len(columns)):
        for n in range(len(nodes)):
            column = columns[k, n]
            if values[k, n] and slots[column] < 0:
                slots[column] = count
                used[count] = column
                count += 1
    out = np.zeros((size, count))
    for k in range(len(columns)):
        for n in range(len(nodes)):
            if values[k, n]:
                for j in range(_CELL_NODES):
                    out[nodes[n, j], slots[columns[k, n]]] += weights[n, j] * values[k, n]
    return used[:count], out


@kernel
def corrected(values: Array, x: Array, centres: Array, filtered: bool) -> Array:
    """Move each average along its slope from ``centres`` to its node, so that lines are exact.

    ``centres`` are the averages of x itself, which differ from the nodes on an uneven axis. If
    ``filtered``, also subtract a sixteenth of the fourth difference. That removes the sawtooth
    ``(-1)**i``, and changes a smooth function only at the fourth order.
    """
    size, columns = values.shape
    out = np.empty((size, columns))
    for i in range(size):
        below, above = max(i - 1, 0), min(i + 1, size - 1)
        share = (x[i] - centres[i]) / (centres[above] - centres[below])
        for c in range(columns):
            out[i, c] = values[i, c] + share * (values[above, c] - values[below, c])
    if not filtered:
        return out

    bends = np.empty((size, columns))  # second differences that vanish on lines, on any axis
    for i in range(1, size - 1):
        left, right = x[i] - x[i - 1], x[i + 1] - x[i]
        for c in range(columns):
            turn = left * (out[i + 1, c] - out[i, c]) - right * (out[i, c] - out[i - 1, c])
            bends[i, c] = 2 * turn / (left + right)
    for i in range(2, size - 2):
        for c in range(columns):
            out[i, c] -= (bends[i + 1, c] - 2 * bends[i, c] + bends[i - 1, c]) / 16
    return out
