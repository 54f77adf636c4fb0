"""Averages over the cells of an axis, as `smoothing` describes them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .compile import inlined, kernel

Array = NDArray[np.float64]
Indices = NDArray[np.intp]


@inlined
def _slope(x: Array, i: int) -> float:
    before, after = (
        x[max(i, 1)] - x[max(i, 1) - 1],
        x[min(i + 1, len(x) - 1)] - x[min(i, len(x) - 2)],
    )
    return 2 / (1 / before + 1 / after)


@inlined
def _position(x: Array, cell: int, s: float) -> Any:
    """The monotone cubic that takes a node's index to ``x``, and its slope, within a cell."""
    gap, left, right = x[cell + 1] - x[cell], _slope(x, cell), _slope(x, cell + 1)
    square, cube = 3 * gap - 2 * left - right, left + right - 2 * gap
    return x[cell] + s * (left + s * (square + s * cube)), left + s * (2 * square + 3 * s * cube)


@kernel
def quadrature(x: Array, breaks: Array, roots: Array, masses: Array) -> Any:
    """Points, and for each the four nodes that it counts for and its weights for them.

    The kernel is that of cubic interpolation in the node index. Gauss's rule, given on [-1, 1], is
    split at the increasing ``breaks``. The two nodes at each end keep their point values.
    """
    size = len(x)
    most = (size - 1 + len(breaks)) * len(roots) + 4
    points, nodes, weights = np.empty(most), np.empty((most, 4), np.intp), np.zeros((most, 4))
    n = k = 0
    for cell in range(size - 1):
        start = 0.0
        while start < 1:
            end = 1.0
            if k < len(breaks) and breaks[k] < x[cell + 1]:
                end = max((breaks[k] - x[cell]) / (x[cell + 1] - x[cell]), 0.0)
                for _ in range(4):  # Newton's method
                    reached, slope = _position(x, cell, end)
                    end = min(max(end - (reached - breaks[k]) / slope, 0.0), 1.0)
                k += 1
            for q in range(len(roots) if end > start else 0):
                s, mass = start + (end - start) * (1 + roots[q]) / 2, (end - start) * masses[q] / 2
                outer, inner = s * (s - 1) / 6, (s + 1) * (s - 2) / 2
                shares = outer * (2 - s), inner * (s - 1), -inner * s, outer * (s + 1)
                for j in range(4):
                    nodes[n, j] = min(max(cell - 1 + j, 0), size - 1)
                    weights[n, j] = mass * shares[j] * (2 <= cell - 1 + j < size - 2)
                points[n], n = _position(x, cell, s)[0], n + 1
            start = max(start, end)
    for node in (0, 1, size - 2, size - 1):
        for j in range(4):
            nodes[n, j] = node
        points[n], weights[n, 0], n = x[node], 1.0, n + 1
    return points[:n], nodes[:n], weights[:n]


@kernel
def averages(size: int, nodes: Indices, weights: Array, values: Array) -> Array:
    """Each node's average, from values by point and column."""
    out = np.zeros((size, values.shape[1]))
    for n in range(len(nodes)):
        for j in range(4):
            node, weight = nodes[n, j], weights[n, j]
            for c in range(values.shape[1] if weight else 0):
                out[node, c] += weight * values[n, c]
    return out


@kernel
def corrected(values: Array, x: Array, centres: Array, filtered: bool) -> Array:
    """Move each average from its kernel's centre of mass to its node, and filter."""
    size, columns = values.shape
    out, bends = np.empty((size, columns)), np.empty((size * filtered, columns))
    for i in range(size):
        below, above = max(i - 1, 0), min(i + 1, size - 1)
        share = (x[i] - centres[i]) / (centres[above] - centres[below])
        for c in range(columns):
            out[i, c] = values[i, c] + share * (values[above, c] - values[below, c])
    for i in range(1, size - 1 if filtered else 0):
        a, b = x[i] - x[i - 1], x[i + 1] - x[i]
        for c in range(columns):
            turn = a * (out[i + 1, c] - out[i, c]) - b * (out[i, c] - out[i - 1, c])
            bends[i, c] = 2 * turn / (a + b)
    for i in range(2, size - 2 if filtered else 0):
        for c in range(columns):
            out[i, c] -= (bends[i + 1, c] - 2 * bends[i, c] + bends[i - 1, c]) / 16
    return out


@kernel
def sparse_averages(
    size: int, nodes: Indices, weights: Array, columns: Indices, values: Array
) -> tuple[Indices, Array]:
    """`averages` for values that fill few columns: the columns used, and their averages.

    ``columns`` and ``values`` are by entry and point.
    """
    slots, used = np.full(columns.max() + 1, -1), np.empty(columns.max() + 1, np.intp)
    count = 0
    for k in range(len(columns)):
        for n in range(len(nodes)):
            if values[k, n] and slots[columns[k, n]] < 0:
                slots[columns[k, n]], used[count], count = count, columns[k, n], count + 1
    out = np.zeros((size, count))
    for k in range(len(columns)):
        for n in range(len(nodes)):
            for j in range(4 if values[k, n] else 0):
                out[nodes[n, j], slots[columns[k, n]]] += weights[n, j] * values[k, n]
    return used[:count], out
