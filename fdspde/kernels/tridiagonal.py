"""The Thomas sweep for many paths at once.

A matrix arrives as ``(bands, weights, fields, shift)``. Row ``j`` of path ``p`` is::

    bands[0, :, j] + sum over k of weights[k, p] * field_k[j, p] * bands[1 + k, :, j]

There are at least two weights. The last ``len(fields)`` of them come with a field, given by its
address; the first two never do. In a transpose the fields belong to the columns, ``shift`` rows
away. The unknowns form independent lines of ``length`` nodes, ``stride`` rows apart.

Paths are the innermost axis, a multiple of ``LANES``, and go through in tiles that fit the cache.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .compile import inlined, kernel
from .simd import LANES, constant, load, load_at, spread, store

Array = NDArray[np.float64]
Matrix = tuple[Array, Array, NDArray[np.intp], int]

TILE = 64


@inlined
def _band(bands: Array, k: int, node: int) -> Any:
    nodes = bands.shape[2]
    at = 3 * k * nodes + node
    return spread(bands, at), spread(bands, at + nodes), spread(bands, at + 2 * nodes)


@inlined
def _leading(matrix: Matrix, node: int) -> Any:
    """The three bands that every row has, to be held in registers across a tile."""
    return _band(matrix[0], 0, node), _band(matrix[0], 1, node), _band(matrix[0], 2, node)


@inlined
def _row(matrix: Matrix, leading: Any, node: int, p: int) -> Any:
    bands, weights, fields, shift = matrix
    terms, paths = weights.shape
    base, one, two = leading
    a, b = load(weights, p), load(weights, paths + p)
    lower = base[0] + a * one[0] + b * two[0]
    main = base[1] + a * one[1] + b * two[1]
    upper = base[2] + a * one[2] + b * two[2]
    for k in range(2, terms):
        a = b = c = load(weights, k * paths + p)
        f = k - terms + fields.shape[0]
        if f >= 0:
            a = a * load_at(fields[f], max(node - shift, 0) * paths + p)
            b = b * load_at(fields[f], node * paths + p)
            c = c * load_at(fields[f], min(node + shift, bands.shape[2] - 1) * paths + p)
        band = _band(bands, k + 1, node)
        lower, main, upper = lower + a * band[0], main + b * band[1], upper + c * band[2]
    return lower, main, upper


@inlined
def _line_start(line: int, length: int, stride: int) -> int:
    return line // stride * stride * length + line % stride


@kernel
def solve_product(u: Array, length: int, stride: int, left: Matrix, right: Matrix) -> Array:
    """``left^-1 right u``, in one pass over ``u``."""
    nodes, paths = u.shape
    out = np.empty((nodes, paths))
    # A row of work space holds the eliminated upper band, then the right-hand side.
    # One row of zeros at each end spares the sweeps their special cases.
    row = 2 * TILE
    work = np.zeros((length + 2) * row)
    for first in range(0, paths, TILE):
        width = min(TILE, paths - first)
        for line in range(nodes // length):
            start = _line_start(line, length, stride)
            for j in range(length):
                node = start + j * stride
                here = node * paths + first
                below = here - stride * paths if j > 0 else here
                above = here + stride * paths if j < length - 1 else here
                at = (j + 1) * row
                leading = _leading(right, node)
                for q in range(0, width, LANES):
                    lower, main, upper = _row(right, leading, node, first + q)
                    rhs = lower * load(u, below + q) + main * load(u, here + q)
                    store(work, at + TILE + q, rhs + upper * load(u, above + q))
                leading = _leading(left, node)
                for q in range(0, width, LANES):
                    lower, main, upper = _row(left, leading, node, first + q)
                    pivot = constant(1.0) / (main - lower * load(work, at - row + q))
                    rhs = load(work, at + TILE + q) - lower * load(work, at - TILE + q)
                    store(work, at + q, upper * pivot)
                    store(work, at + TILE + q, rhs * pivot)
            for j in range(length - 1, -1, -1):
                here = (start + j * stride) * paths + first
                for q in range(0, width, LANES):
                    at = (j + 1) * row + q
                    x = load(work, at + TILE) - load(work, at) * load(work, at + row + TILE)
                    store(work, at + TILE, x)
                    store(out, here + q, x)
    return out


_SERIES_TILE = 2 * LANES


@kernel
def solve_series(u: Array, length: int, stride: int, matrix: Matrix, series: Array) -> Array:
    """``sum over k of series[k] matrix^-(k + 1) u`` by Horner's rule, factorising once."""
    nodes, paths = u.shape
    out = np.empty((nodes, paths))
    tile = _SERIES_TILE
    lowers, uppers, scaled, unknown, pivots, row = 0, tile, 2 * tile, 3 * tile, 4 * tile, 5 * tile
    work = np.zeros(length * row)
    zero = constant(0.0)
    for line in range(nodes // length):
        start = _line_start(line, length, stride)
        for first in range(0, paths, tile):
            # Two vectors advance side by side, to hide each other's latency. A last lone one is
            # its own partner.
            second = min(first + LANES, paths - LANES)
            a = b = zero
            for j in range(length):
                node = start + j * stride
                leading = _leading(matrix, node)
                at = j * row
                for p in (first, second):
                    lower, main, upper = _row(matrix, leading, node, p)
                    pivot = constant(1.0) / (main - lower * a)
                    a, b = b, upper * pivot
                    store(work, at + lowers, lower * pivot)
                    store(work, at + uppers, b)
                    store(work, at + scaled, load(u, node * paths + p) * pivot)
                    store(work, at + unknown, zero)
                    store(work, at + pivots, pivot)
                    at += LANES
            for k in range(series.shape[0] - 1, -1, -1):
                c = spread(series, k)
                a = b = zero
                for j in range(length):
                    for at in (j * row, j * row + LANES):
                        x = c * load(work, at + scaled)
                        x = x + load(work, at + pivots) * load(work, at + unknown)
                        a, b = b, x - load(work, at + lowers) * a
                        store(work, at + unknown, b)
                a = b = zero
                for j in range(length - 1, -1, -1):
                    for at in (j * row, j * row + LANES):
                        a, b = b, load(work, at + unknown) - load(work, at + uppers) * a
                        store(work, at + unknown, b)
            for j in range(length):
                here = (start + j * stride) * paths
                store(out, here + first, load(work, j * row + unknown))
                store(out, here + second, load(work, j * row + unknown + LANES))
    return out
