"""Products, Thomas sweeps and sums of tridiagonal matrices, for many paths and steps at once.

The kernel runs a short list of instructions for each step. They act on *registers*, each of which
holds one line of nodes for one tile of paths, so that all the work on a tile is done in the cache.
Register 0 brings the values in and takes them out.

A matrix is ``(first, last, shift)``. In step ``s``, row ``j`` of path ``p`` is::

    bands[s, j, first] + sum over first < k <= last of w[k] * bands[s, j, k]

Here ``w[k]`` is entry ``[s, p]`` of the block of ``weights`` that starts at the flat index
``terms[k, 0]``, times ``field[j, p]`` if ``terms[k, 1]`` is the address of a field and not 0. A
matrix has at least two weights, and the first two have no field. In a transpose the fields belong
to the columns, ``shift`` rows away. ``bands`` may have one entry for all steps. Weights and fields
are padded to whole tiles, and the values to whole vectors.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .compile import inlined, kernel
from .simd import LANES, TILE, address, constant, constant_tile, load, load_tile, spread_tile, store

Array = NDArray[np.float64]
Indices = NDArray[np.intp]

# An instruction is ``(operation, source, target, *matrix, a, b, c)``. These are the operations.
#: ``target = matrix @ source``
PRODUCT = 0
#: ``target = matrix^-1 @ other @ source``, where ``(a, b, c)`` is the other matrix
SOLVE = 1
#: ``target = sum over k of series[b:c][k] matrix^-(k + 1) @ source``. The matrix is factorised
#: once for all layers, into the three registers from ``a`` on.
SERIES = 2
#: The same, with the factors of the series before.
SAME_SERIES = 3
#: ``target += source``
ADD = 4

#: Instructions use this register as they like.
SCRATCH = 1
#: A single layer needs no factors kept, so it puts them all here, where they stay in the cache.
FACTORS = 2

_BYTES = 8  # of a double
_CACHE_LINE = 64


@inlined
def _matrix(data: Any, first: int, last: int, shift: int) -> Any:
    """What `_row` needs of a matrix. Most have just two weights, which then stay at hand."""
    weights, terms = data[2], data[3]
    one, two = load_tile(weights, terms[first + 1, 0]), load_tile(weights, terms[first + 2, 0])
    return data[0] + 3 * first * _BYTES, one, two, first + 3, last + 1, shift


@inlined
def _row(data: Any, matrix: Any, node: int) -> Any:
    """The three entries in one row of a matrix."""
    _, gap, weights, terms, nodes, paths, tile = data
    bands, one, two, rest, end, shift = matrix
    at = bands + node * gap
    lower = spread_tile(at, 0) + one * spread_tile(at, 3) + two * spread_tile(at, 6)
    main = spread_tile(at, 1) + one * spread_tile(at, 4) + two * spread_tile(at, 7)
    upper = spread_tile(at, 2) + one * spread_tile(at, 5) + two * spread_tile(at, 8)
    k = np.uintp(rest)
    while k < np.uintp(end):
        a = b = c = load_tile(weights, terms[k, 0])
        field = terms[k, 1]
        if field:
            a = a * load_tile(field, max(node - shift, 0) * paths + tile)
            b = b * load_tile(field, node * paths + tile)
            c = c * load_tile(field, min(node + shift, nodes - 1) * paths + tile)
        lower = lower + a * spread_tile(at, 9)
        main = main + b * spread_tile(at, 10)
        upper = upper + c * spread_tile(at, 11)
        k, at = k + np.uintp(1), at + 3 * _BYTES
    return lower, main, upper


@inlined
def _product(data: Any, line: Any, matrix: Any, source: int, target: int) -> None:
    start, stride, length = line
    before, here = constant_tile(0.0), load_tile(source, 0)
    for j in range(length):
        lower, main, upper = _row(data, matrix, start + j * stride)
        after = load_tile(source, (j + 1) * TILE)
        store(target, j * TILE, lower * before + main * here + upper * after)
        before, here = here, after


@inlined
def _substitute(length: int, uppers: int, source: int, target: int) -> None:
    """The backward half of a sweep."""
    value = constant_tile(0.0)
    for at in range((length - 1) * TILE, -1, -TILE):
        value = load_tile(source, at) - load_tile(uppers, at) * value
        store(target, at, value)


@inlined
def _solve(
    data: Any, line: Any, left: Any, right: Any, source: int, target: int, scratch: int
) -> None:
    start, stride, length = line
    before = value = ratio = constant_tile(0.0)
    for j in range(length):
        node, at = start + j * stride, j * TILE
        lower, main, upper = _row(data, right, node)
        here = load_tile(source, at)
        rhs = lower * before + main * here + upper * load_tile(source, at + TILE)
        lower, main, upper = _row(data, left, node)
        pivot = constant_tile(1.0) / (main - lower * ratio)
        before, value, ratio = here, (rhs - lower * value) * pivot, upper * pivot
        store(target, at, value)
        store(scratch, at, ratio)
    _substitute(length, scratch, target, target)


@inlined
def _factorise(
    data: Any, line: Any, matrix: Any, factors: int, size: int, c: Any, source: int, total: int
) -> None:
    """Factorise, and in the wait for the divisions take the first `_horner`."""
    start, stride, length = line
    ratio = value = constant_tile(0.0)
    for j in range(length):
        lower, main, upper = _row(data, matrix, start + j * stride)
        pivot, at = constant_tile(1.0) / (main - lower * ratio), j * TILE
        lower, ratio = lower * pivot, upper * pivot
        value = c * load_tile(source, at) * pivot - lower * value
        store(factors, at, pivot)
        store(factors + size, at, lower)
        store(factors + 2 * size, at, ratio)
        store(total, at, value)


@inlined
def _horner(
    length: int, factors: int, size: int, c: Any, source: int, carried: Any, total: int
) -> None:
    """The forward half of the sweep that solves for ``c * source``, plus ``total`` if carried."""
    value = constant_tile(0.0)
    for at in range(0, length * TILE, TILE):
        rhs = c * load_tile(source, at)
        if carried:
            rhs = rhs + load_tile(total, at)
        value = rhs * load_tile(factors, at) - load_tile(factors + size, at) * value
        store(total, at, value)


@inlined
def _execute(
    code: Indices,
    series: Array,
    data: Any,
    line: Any,
    work: int,
    size: int,
    layer: int,
    layers: int,
) -> None:
    """Run one step for one layer, on the registers at ``work``."""
    length, scratch = line[2], work + SCRATCH * size
    for i in range(len(code)):
        operation, source, target = code[i, 0], work + code[i, 1] * size, work + code[i, 2] * size
        matrix = _matrix(data, code[i, 3], code[i, 4], code[i, 5])
        a, b, c = code[i, 6], code[i, 7], code[i, 8]
        if operation == PRODUCT:
            _product(data, line, matrix, source, target)
        elif operation == SOLVE:
            _solve(data, line, matrix, _matrix(data, a, b, c), source, target, scratch)
        elif operation == ADD:
            for at in range(0, length * TILE, TILE):
                store(target, at, load_tile(target, at) + load_tile(source, at))
        else:
            factors = work + (a if layers > 1 else FACTORS) * size
            for k in range(c - 1, b - 1, -1):
                weight, carried = spread_tile(series, k), k < c - 1
                if operation == SERIES and not (carried or layer):
                    _factorise(data, line, matrix, factors, size, weight, source, scratch)
                else:
                    _horner(length, factors, size, weight, source, carried, scratch)
                _substitute(length, factors + 2 * size, scratch, scratch if k > b else target)


@inlined
def _copy(source: int, gap: int, target: int, step: int, rows: int, width: int) -> Any:
    """Copy rows that are ``gap`` apart to rows ``step`` apart. Returns their sum."""
    total = constant(0.0)
    for j in range(rows):
        row = constant(0.0)
        for q in range(0, width, LANES):
            value = load(source, j * gap + q)
            store(target, j * step + q, value)
            row = row + value
        total = total + row
    return total


@kernel
def run(
    u: Array,
    out: Array,
    first: int,
    count: int,
    code: Indices,
    series: Array,
    bands: Array,
    weights: Array,
    terms: Indices,
    registers: int,
    length: int,
    stride: int,
) -> float:
    """Take ``u`` of shape ``(layers, nodes, paths)`` through ``count`` steps into ``out``.

    The two may be one array. The unknowns form independent lines of ``length`` nodes, ``stride``
    rows apart. Returns the sum of the results, which shows whether they are finite.
    """
    layers, nodes, paths = u.shape
    padded = weights.shape[2]
    # A row of zeros after each register spares the products a special case.
    size = (length + 1) * TILE * _BYTES
    memory = np.empty((registers * size + _CACHE_LINE) // _BYTES)
    work = (address(memory) // _CACHE_LINE + 1) * _CACHE_LINE
    for register in range(registers):
        store(work + register * size, length * TILE, constant_tile(0.0))
    total = constant(0.0)
    for line in range(nodes // length):
        start = line // stride * stride * length + line % stride
        for tile in range(0, paths, TILE):
            width = min(TILE, paths - tile)
            if width < TILE:
                for at in range(0, length * TILE, TILE):
                    store(work, at, constant_tile(0.0))
            for step in range(first, first + count):
                own_bands = address(bands) + min(step, len(bands) - 1) * bands.strides[0]
                own_weights = address(weights) + (step * padded + tile) * _BYTES
                data = own_bands, bands.strides[1], own_weights, terms, nodes, padded, tile
                for layer in range(layers):
                    at = ((layer * nodes + start) * paths + tile) * _BYTES
                    if layers > 1 or step == first:
                        source = address(u) if step == first else address(out)
                        _copy(source + at, stride * paths, work, TILE, length, width)
                    _execute(code, series, data, (start, stride, length), work, size, layer, layers)
                    if layers > 1 or step == first + count - 1:
                        total = total + _copy(
                            work, TILE, address(out) + at, stride * paths, length, width
                        )
    store(memory, 0, total)  # which also keeps it alive until here
    result = 0.0
    for lane in range(LANES):
        result += memory[lane]
    return result
