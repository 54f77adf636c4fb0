"""The Thomas sweep for many paths at once, over a chain of stages.

The stages' matrices arrive as ``(bands, weights, fields, shift)``. Row ``j`` of path ``p`` is::

    bands[s, 0, :, j] + sum over k of weights[s, k, p] * field_k[j, p] * bands[s, 1 + k, :, j]

There are at least two weights. The last ``len(fields)`` of them come with a field, given by its
address; the first two never do. In a transpose the fields belong to the columns, ``shift`` rows
away. The unknowns form independent lines of ``length`` nodes, ``stride`` rows apart.

Paths are the innermost axis, a multiple of ``LANES``. A tile of them goes through all the stages
while it is in the cache.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .compile import inlined, kernel
from .simd import LANES, address, constant, load, load_at, spread, store

Array = NDArray[np.float64]
Matrices = tuple[Array, Array, NDArray[np.intp], int]

# Paths to a tile. A series keeps five numbers for each, so its tiles are narrower.
_TILE = 8 * LANES
_SERIES_TILE = 2 * LANES


@inlined
def _band(bands: Array, stage: int, k: int, node: int) -> Any:
    nodes = bands.shape[3]
    at = 3 * (stage * bands.shape[1] + k) * nodes + node
    return spread(bands, at), spread(bands, at + nodes), spread(bands, at + 2 * nodes)


@inlined
def _rest(matrices: Matrices, stage: int, node: int, first: int, width: int, rest: Array) -> None:
    """Add up the terms past the first two, for one row of a tile."""
    bands, weights, fields, shift = matrices
    _, terms, paths = weights.shape
    for k in range(2, terms):
        band, f = _band(bands, stage, k + 1, node), k - terms + fields.shape[0]
        for q in range(0, width, LANES):
            p = first + q
            a = b = c = load(weights, (stage * terms + k) * paths + p)
            if f >= 0:
                a = a * load_at(fields[f], max(node - shift, 0) * paths + p)
                b = b * load_at(fields[f], node * paths + p)
                c = c * load_at(fields[f], min(node + shift, bands.shape[3] - 1) * paths + p)
            a, b, c = a * band[0], b * band[1], c * band[2]
            if k > 2:
                a, b, c = (
                    a + load(rest, q),
                    b + load(rest, _TILE + q),
                    c + load(rest, 2 * _TILE + q),
                )
            store(rest, q, a)
            store(rest, _TILE + q, b)
            store(rest, 2 * _TILE + q, c)


@inlined
def _leading(matrices: Matrices, stage: int, node: int, first: int) -> Any:
    """What stays in registers along one row of a tile: three bands, and where the weights are."""
    bands, weights = matrices[0], matrices[1]
    at = stage * weights.shape[1] * weights.shape[2] + first
    three = _band(bands, stage, 0, node), _band(bands, stage, 1, node), _band(bands, stage, 2, node)
    return three, address(weights), at, weights.shape[2]


@inlined
def _row(leading: Any, q: int, more: bool, rest: Array) -> Any:
    (base, one, two), weights, at, paths = leading
    a, b = load_at(weights, at + q), load_at(weights, at + paths + q)
    lower = base[0] + a * one[0] + b * two[0]
    main = base[1] + a * one[1] + b * two[1]
    upper = base[2] + a * one[2] + b * two[2]
    if more:
        return (
            lower + load(rest, q),
            main + load(rest, _TILE + q),
            upper + load(rest, 2 * _TILE + q),
        )
    return lower, main, upper


@inlined
def _copy(
    source: Array, at: int, gap: int, target: Array, to: int, step: int, rows: int, width: int
) -> None:
    for j in range(rows):
        for q in range(0, width, LANES):
            store(target, to + j * step + q, load(source, at + j * gap + q))


# A row of work space in `solve_products`: the values, then the eliminated upper band.
_ROW = 2 * _TILE


@inlined
def _multiply(
    leading: Any, more: bool, rest: Array, work: Array, at: int, width: int, saved: Array
) -> None:
    """Replace a row of values by the right-hand side. ``saved`` carries the old row to the next."""
    for q in range(0, width, LANES):
        lower, main, upper = _row(leading, q, more, rest)
        value = load(work, at + q)
        rhs = lower * load(saved, q) + main * value + upper * load(work, at + _ROW + q)
        store(saved, q, value)
        store(work, at + q, rhs)


@inlined
def _eliminate(leading: Any, more: bool, rest: Array, work: Array, at: int, width: int) -> None:
    for q in range(0, width, LANES):
        lower, main, upper = _row(leading, q, more, rest)
        pivot = constant(1.0) / (main - lower * load(work, at - _TILE + q))
        store(work, at + q, (load(work, at + q) - lower * load(work, at - _ROW + q)) * pivot)
        store(work, at + _TILE + q, upper * pivot)


@kernel
def solve_products(u: Array, length: int, stride: int, left: Matrices, right: Matrices) -> Array:
    """Apply ``left^-1 right`` of each stage in turn."""
    nodes, paths = u.shape
    out = np.empty((nodes, paths))
    # A row of zeros at each end spares the sweeps their special cases.
    work, rest, saved = np.zeros((length + 2) * _ROW), np.empty(3 * _TILE), np.zeros(_TILE)
    for first in range(0, paths, _TILE):
        width = min(_TILE, paths - first)
        for line in range(nodes // length):
            start = line // stride * stride * length + line % stride
            _copy(u, start * paths + first, stride * paths, work, _ROW, _ROW, length, width)
            for stage in range(left[0].shape[0]):
                _copy(work, 0, 0, saved, 0, 0, 1, width)
                for j in range(length):
                    node, at = start + j * stride, (j + 1) * _ROW
                    # Each call is compiled twice, so that the common case tests nothing inside.
                    if right[1].shape[1] > 2:
                        _rest(right, stage, node, first, width, rest)
                        _multiply(
                            _leading(right, stage, node, first), True, rest, work, at, width, saved
                        )
                    else:
                        _multiply(
                            _leading(right, stage, node, first), False, rest, work, at, width, saved
                        )
                    if left[1].shape[1] > 2:
                        _rest(left, stage, node, first, width, rest)
                        _eliminate(_leading(left, stage, node, first), True, rest, work, at, width)
                    else:
                        _eliminate(_leading(left, stage, node, first), False, rest, work, at, width)
                for row in range(length * _ROW, 0, -_ROW):
                    for at in range(row, row + width, LANES):
                        store(
                            work,
                            at,
                            load(work, at) - load(work, at + _TILE) * load(work, at + _ROW),
                        )
            _copy(work, _ROW, _ROW, out, start * paths + first, stride * paths, length, width)
    return out


# A row of work space in `solve_series`. The values are those at the start of a stage.
_LOWER, _UPPER, _PIVOT, _VALUES, _SUM, _SERIES_ROW = (k * _SERIES_TILE for k in range(6))


@inlined
def _horner(work: Array, length: int, coefficient: Any, carried: Any, target: int) -> None:
    """Solve for ``coefficient * values + carried * sum``. Two vectors hide each other's latency."""
    a = b = constant(0.0)
    for row in range(0, length * _SERIES_ROW, _SERIES_ROW):
        for at in (row, row + LANES):
            rhs = coefficient * load(work, at + _VALUES) + carried * load(work, at + _SUM)
            a, b = b, rhs * load(work, at + _PIVOT) - load(work, at + _LOWER) * a
            store(work, at + _SUM, b)
    a = b = constant(0.0)
    for row in range((length - 1) * _SERIES_ROW, -1, -_SERIES_ROW):
        for at in (row, row + LANES):
            a, b = b, load(work, at + _SUM) - load(work, at + _UPPER) * a
            store(work, at + target, b)


@kernel
def solve_series(
    u: Array, length: int, stride: int, matrices: Matrices, series: Array, repeats: int
) -> Array:
    """Apply ``sum over k of series[k] matrix^-(k + 1)`` of each stage, ``repeats`` times over."""
    nodes, paths = u.shape
    out = np.empty((nodes, paths))
    work, rest = np.zeros(length * _SERIES_ROW), np.empty(3 * _TILE)
    more, last = matrices[1].shape[1] > 2, series.shape[0] - 1
    for line in range(nodes // length):
        start = line // stride * stride * length + line % stride
        for first in range(0, paths, _SERIES_TILE):
            width, here = min(_SERIES_TILE, paths - first), start * paths + first
            _copy(u, here, stride * paths, work, _VALUES, _SERIES_ROW, length, width)
            for stage in range(matrices[0].shape[0]):
                a = b = constant(0.0)
                for j in range(length):
                    _rest(matrices, stage, start + j * stride, first, width, rest)
                    leading, at = (
                        _leading(matrices, stage, start + j * stride, first),
                        j * _SERIES_ROW,
                    )
                    for q in (0, width - LANES):  # a last lone vector is its own partner
                        lower, main, upper = _row(leading, q, more, rest)
                        pivot = constant(1.0) / (main - lower * a)
                        a, b = b, upper * pivot
                        store(work, at + _LOWER, lower * pivot)
                        store(work, at + _UPPER, b)
                        store(work, at + _PIVOT, pivot)
                        at += LANES
                for _ in range(repeats):
                    for k in range(last, -1, -1):
                        carried = constant(1.0 if k < last else 0.0)
                        _horner(work, length, spread(series, k), carried, _SUM if k else _VALUES)
            _copy(work, _VALUES, _SERIES_ROW, out, here, stride * paths, length, width)
    return out
