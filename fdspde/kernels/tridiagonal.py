"""Products, Thomas solves and sums of tridiagonal matrices, for many paths and steps at once.

A time step is a short list of instructions, which `operators.program` writes from a scheme's
formula. The instructions act on *registers*. A register holds the values on one line of nodes,
along one axis of the grid, for one *tile* of ``TILE`` paths. So all the steps of a tile are taken
within the cache. Register 0 brings the values in and takes them out.

Each path has its own matrices, which are never stored. A matrix is a sum of *terms*, each three
diagonals (its *bands*) times a weight, and is given as the range ``(first, last, shift)`` of those.
In step ``s``, the three entries in row ``j`` of path ``p`` are::

    bands[s, j, first] + sum over first < k <= last of w[k] * bands[s, j, k]

The weight ``w[k]`` is entry ``[s, p]`` of the block of ``weights`` that starts at the flat index
``terms[k, 0]``. Unless ``terms[k, 1]`` is 0, it is the address of a *field*, an array by node and
path, and the weight is multiplied by ``field[j, p]``. In a transposed matrix a field scales the
columns, so its entries for the outer diagonals are ``shift`` rows away.

A matrix has at least two weighted terms, and the first two have no field. ``bands`` may have one
entry for all steps. The count of paths is padded to a multiple of ``TILE`` in the weights and
fields, and to one of ``LANES`` in the values.

For a row with the entries ``(lower, main, upper)``, the Thomas algorithm is::

    elimination, from the first node:    pivot = 1 / (main - lower * ratio[j - 1])
                                         ratio[j] = upper * pivot
                                         y[j] = (rhs[j] - lower * y[j - 1]) * pivot
    substitution, from the last node:    u[j] = y[j] - ratio[j] * u[j + 1]
"""

from typing import NamedTuple

import numpy as np

from .array_types import Array, Indices
from .compile import inlined, kernel
from .simd import (
    DOUBLE_BYTES,
    LANES,
    TILE,
    Vector,
    address,
    align_stack,
    constant,
    constant_tile,
    larger,
    load,
    load_tile,
    spread_tile,
    store,
)

# An instruction is ``(operation, source, target, *matrix, a, b, c)``. These are the operations.
#: ``target = matrix @ source``
PRODUCT = 0
#: ``target = matrix^-1 @ other @ source``, where ``(a, b, c)`` is the other matrix
SOLVE = 1
#: ``target = sum over k of series[b:c][k] matrix^-(k + 1) @ source``. The matrix is factorised
#: once for all layers, into the three registers from ``a`` on.
SERIES = 2
#: A `SERIES` that reuses the factors of the series before it.
SAME_SERIES = 3
#: ``target += source``
ADD = 4

#: The register that any instruction may overwrite.
SCRATCH = 1
#: The first of three registers for LU factors. With one layer no factors need be kept for the next,
#: so every series uses these registers, which stay in the cache.
FACTORS = 2

#: The weighted terms that every matrix has. Their weights stay in the processor's own registers.
LEADING_WEIGHTS = 2

# Elimination without pivoting loses about as many digits as its largest ratio has. `_solve_steps`
# gives up at this ratio, and so loses at most three.
_LARGEST_RATIO = 1e3

# Registers start on a cache line, so that no vector straddles two.
_CACHE_LINE_BYTES = 64

# A register's entries for one node.
_TILE_BYTES = TILE * DOUBLE_BYTES

# A term's three entries for one node.
_TERM_BYTES = 3 * DOUBLE_BYTES


class _Tile(NamedTuple):
    """One line of nodes for one tile of paths, and where the data of its matrices are."""

    bands: int  # the address of the bands
    step_bytes: int  # the distance from one step's bands to the next one's, or 0 if they are one
    node_bytes: int  # the distance from one node's bands to the next one's
    weights: int  # the address of the weights
    terms: Indices
    nodes: int  # the rows of a field
    padded_paths: int  # the columns of a field, and of a block of weights
    first_path: int
    first_node: int  # the line's nodes are ``first_node + j * stride`` for ``j < length``
    stride: int
    length: int


class _TileMatrix(NamedTuple):
    """A matrix in one step of a `_Tile`, with its leading weights loaded."""

    bands: int  # the address of its first term, at node 0
    weights: int  # the address of its step and tile in the first block of weights
    first_weight: Vector
    second_weight: Vector
    further_start: int  # the range of its terms after the leading ones
    further_stop: int
    shift: int


@inlined
def _matrix(tile: _Tile, step: int, first: int, last: int, shift: int) -> _TileMatrix:
    weights = tile.weights + (step * tile.padded_paths + tile.first_path) * DOUBLE_BYTES
    return _TileMatrix(
        tile.bands + step * tile.step_bytes + first * _TERM_BYTES,
        weights,
        load_tile(weights, tile.terms[first + 1, 0]),
        load_tile(weights, tile.terms[first + 2, 0]),
        first + LEADING_WEIGHTS + 1,
        last + 1,
        shift,
    )


@inlined
def _row(tile: _Tile, matrix: _TileMatrix, j: int) -> tuple[Vector, Vector, Vector]:
    """The lower, main and upper entries of a matrix at node ``j`` of the line."""
    node = tile.first_node + j * tile.stride
    at = matrix.bands + node * tile.node_bytes
    first, second = matrix.first_weight, matrix.second_weight
    lower = spread_tile(at, 0) + first * spread_tile(at, 3) + second * spread_tile(at, 6)
    main = spread_tile(at, 1) + first * spread_tile(at, 4) + second * spread_tile(at, 7)
    upper = spread_tile(at, 2) + first * spread_tile(at, 5) + second * spread_tile(at, 8)

    k = np.uintp(matrix.further_start)  # an unsigned index spares Numba's test for a negative one
    while k < np.uintp(matrix.further_stop):
        below = here = above = load_tile(matrix.weights, tile.terms[k, 0])
        field = tile.terms[k, 1]
        if field:
            field += tile.first_path * DOUBLE_BYTES
            width, last = tile.padded_paths, tile.nodes - 1
            below = below * load_tile(field, max(node - matrix.shift, 0) * width)
            here = here * load_tile(field, node * width)
            above = above * load_tile(field, min(node + matrix.shift, last) * width)
        lower = lower + below * spread_tile(at, 9)
        main = main + here * spread_tile(at, 10)
        upper = upper + above * spread_tile(at, 11)
        k += np.uintp(1)
        at += _TERM_BYTES
    return lower, main, upper


@inlined
def _clear(register: int, length: int) -> None:
    for at in range(0, length * TILE, TILE):
        store(register, at, constant_tile(0.0))


@inlined
def _product(tile: _Tile, matrix: _TileMatrix, source: int, target: int) -> None:
    """``target = matrix @ source``. Here and below, a register is given by its address."""
    before, here = constant_tile(0.0), load_tile(source, 0)
    for j in range(tile.length):
        lower, main, upper = _row(tile, matrix, j)
        after = load_tile(source, (j + 1) * TILE)
        store(target, j * TILE, lower * before + main * here + upper * after)
        before, here = here, after


@inlined
def _eliminate(
    tile: _Tile,
    left: _TileMatrix,
    right: _TileMatrix,
    source: int,
    target: int,
    ratios: int,
    direction: int,
    substitute: bool,
) -> None:
    """The elimination for ``left @ u = right @ source``, with the product formed on the way.

    Args:
        direction: 1 to eliminate from the first node, or -1 from the last.
        substitute: Whether ``source`` and ``ratios`` hold an elimination in the other direction,
            whose substitution is then also done on the way.
    """
    j = 0 if direction > 0 else tile.length - 1
    before = y = ratio = constant_tile(0.0)
    here = load_tile(source, j * TILE)
    for _ in range(tile.length):
        behind, main, ahead = _row(tile, right, j)
        if direction < 0:
            behind, ahead = ahead, behind
        after = load_tile(source, (j + direction) * TILE)
        if substitute:
            after = after - load_tile(ratios, (j + direction) * TILE) * here
        else:
            here = load_tile(source, j * TILE)  # cheaper than to hold it through `_row`'s loop
        rhs = behind * before + main * here + ahead * after

        behind, main, ahead = _row(tile, left, j)
        if direction < 0:
            behind, ahead = ahead, behind
        pivot = constant_tile(1.0) / (main - behind * ratio)
        ratio = ahead * pivot
        y = (rhs - behind * y) * pivot

        store(target, j * TILE, y)
        store(ratios, j * TILE, ratio)
        before, here = here, after
        j += direction


@inlined
def _substitute(length: int, ratios: int, source: int, target: int) -> None:
    """The substitution that completes an elimination from the first node."""
    u = constant_tile(0.0)
    for at in range((length - 1) * TILE, -1, -TILE):
        u = load_tile(source, at) - load_tile(ratios, at) * u
        store(target, at, u)


@inlined
def _factorise(
    tile: _Tile,
    matrix: _TileMatrix,
    factors: tuple[int, int, int],
    coefficient: Vector,
    source: int,
    total: int,
) -> None:
    """Store a matrix's factors, and eliminate ``coefficient * source`` into ``total``.

    The elimination is free, since it runs while each node waits for its division.
    """
    pivots, lowers, ratios = factors
    ratio = y = constant_tile(0.0)
    for j in range(tile.length):
        at = j * TILE
        lower, main, upper = _row(tile, matrix, j)
        pivot = constant_tile(1.0) / (main - lower * ratio)
        lower = lower * pivot
        ratio = upper * pivot
        y = coefficient * load_tile(source, at) * pivot - lower * y
        store(pivots, at, pivot)
        store(lowers, at, lower)
        store(ratios, at, ratio)
        store(total, at, y)


@inlined
def _eliminate_factorised(
    length: int,
    factors: tuple[int, int, int],
    coefficient: Vector,
    source: int,
    total: int,
    add_total: bool,
) -> None:
    """Eliminate ``coefficient * source``, plus ``total`` if ``add_total``, into ``total``."""
    pivots, lowers, _ = factors
    y = constant_tile(0.0)
    for at in range(0, length * TILE, TILE):
        rhs = coefficient * load_tile(source, at)
        if add_total:
            rhs = rhs + load_tile(total, at)
        y = rhs * load_tile(pivots, at) - load_tile(lowers, at) * y
        store(total, at, y)


@inlined
def _execute(
    code: Indices,
    series: Array,
    tile: _Tile,
    step: int,
    registers: int,
    register_bytes: int,
    layer: int,
    layers: int,
) -> None:
    """Run the instructions of one step for one layer. The registers start at ``registers``."""
    length = tile.length
    scratch = registers + SCRATCH * register_bytes
    for i in range(len(code)):
        operation = code[i, 0]
        source = registers + code[i, 1] * register_bytes
        target = registers + code[i, 2] * register_bytes
        matrix = _matrix(tile, step, code[i, 3], code[i, 4], code[i, 5])
        a, b, c = code[i, 6], code[i, 7], code[i, 8]
        if operation == PRODUCT:
            _product(tile, matrix, source, target)
        elif operation == SOLVE:
            other = _matrix(tile, step, a, b, c)
            _eliminate(tile, matrix, other, source, target, scratch, direction=1, substitute=False)
            _substitute(length, scratch, target, target)
        elif operation == ADD:
            for at in range(0, length * TILE, TILE):
                store(target, at, load_tile(target, at) + load_tile(source, at))
        else:
            pivots = registers + (a if layers > 1 else FACTORS) * register_bytes
            factors = pivots, pivots + register_bytes, pivots + 2 * register_bytes
            # Horner's rule from the last coefficient: total = matrix^-1 (total + series[k] source).
            for k in range(c - 1, b - 1, -1):
                coefficient = spread_tile(series, k)
                started = k < c - 1
                if operation == SERIES and layer == 0 and not started:
                    _factorise(tile, matrix, factors, coefficient, source, scratch)
                else:
                    _eliminate_factorised(length, factors, coefficient, source, scratch, started)
                _substitute(length, factors[2], scratch, scratch if k > b else target)


def is_one_short_solve(code: Indices) -> bool:
    """Whether a step is one `SOLVE` whose matrices have only the leading weights."""
    if len(code) != 1 or code[0, 0] != SOLVE:
        return False
    return bool(code[0, 4] - code[0, 3] == code[0, 7] - code[0, 6] == LEADING_WEIGHTS)


@inlined
def _solve_steps(
    code: Indices, tile: _Tile, first: int, last: int, values: int, ratios: int, lanes: Array
) -> bool:
    """Take ``values`` through steps for which `is_one_short_solve` holds, at one pass a step.

    Successive steps eliminate in opposite directions. A step's substitution then runs the same way
    as the next step's elimination, and the two share a pass, which saves about a sixth of the time.
    With further weights that pass would run out of the processor's registers, and be the slower.

    Returns False, and spoils ``values``, if a pivot nearly vanished in an elimination from the last
    node. That can happen where a drift leads out of the grid. ``lanes`` is room for one tile.
    """
    _clear(ratios, tile.length)  # so that the first step's substitution changes nothing
    largest_square = constant_tile(0.0)
    for step in range(first, last + 1):
        # Ranges of a constant length let the compiler drop the loop over further terms in `_row`.
        left = _matrix(tile, step, code[0, 3], code[0, 3] + LEADING_WEIGHTS, shift=0)
        right = _matrix(tile, step, code[0, 6], code[0, 6] + LEADING_WEIGHTS, shift=0)
        if (last - step) % 2:
            _eliminate(tile, left, right, values, values, ratios, direction=-1, substitute=True)
            for at in range(0, tile.length * TILE, TILE):
                ratio = load_tile(ratios, at)
                largest_square = larger(largest_square, ratio * ratio)
        else:
            _eliminate(tile, left, right, values, values, ratios, direction=1, substitute=True)
    _substitute(tile.length, ratios, values, values)

    store(lanes, 0, largest_square)
    stable = True
    for lane in range(TILE):
        stable &= lanes[lane] < _LARGEST_RATIO * _LARGEST_RATIO
    return stable


@inlined
def _copy(
    source: int, source_stride: int, target: int, target_stride: int, rows: int, width: int
) -> Vector:
    """Copy the first ``width`` numbers of some rows, and return their sum by lane."""
    total = constant(0.0)
    for j in range(rows):
        row_total = constant(0.0)
        for p in range(0, width, LANES):
            value = load(source, j * source_stride + p)
            store(target, j * target_stride + p, value)
            row_total = row_total + value
        total = total + row_total
    return total


@inlined
def _fetch(source: int, source_stride: int, register: int, length: int, width: int) -> None:
    """Fill a register with the values of ``width`` paths, and with zeros in any other lanes."""
    if width < TILE:
        _clear(register, length)
    _copy(source, source_stride, register, TILE, length, width)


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
    register_count: int,
    length: int,
    stride: int,
    lanes: Array | None,
) -> float:
    """Take ``u`` of shape ``(layers, nodes, paths)`` through ``count`` steps from ``first`` on.

    The result goes to ``out``, which may be ``u``. The nodes form independent lines of ``length``
    nodes, ``stride`` rows apart. ``code`` has a row for each instruction, and ``series`` the
    coefficients of every `SERIES`. Returns the sum of the result, which shows whether it is finite.

    With ``lanes``, which is room for one tile, the steps share their passes as in `_solve_steps`.
    That needs one layer, and `is_one_short_solve`. With None, that code is not even compiled.
    """
    align_stack()
    layers, nodes, paths = u.shape
    last = first + count - 1

    # A row of zeros on either side of each register spares the ends of a line a special case.
    register_bytes = (length + 1) * _TILE_BYTES
    memory_bytes = _CACHE_LINE_BYTES + _TILE_BYTES + register_count * register_bytes
    memory = np.empty(memory_bytes // DOUBLE_BYTES)
    aligned = (address(memory) // _CACHE_LINE_BYTES + 1) * _CACHE_LINE_BYTES
    for register in range(register_count + 1):
        _clear(aligned + register * register_bytes, length=1)
    values = aligned + _TILE_BYTES  # register 0
    scratch = values + SCRATCH * register_bytes

    total = constant(0.0)
    for line in range(nodes // length):
        first_node = line // stride * stride * length + line % stride
        for first_path in range(0, paths, TILE):
            tile = _Tile(
                address(bands),
                bands.strides[0] if len(bands) > 1 else 0,
                bands.strides[1],
                address(weights),
                terms,
                nodes,
                weights.shape[2],
                first_path,
                first_node,
                stride,
                length,
            )
            start = (first_node * paths + first_path) * DOUBLE_BYTES
            given, result = address(u) + start, address(out) + start
            width = min(TILE, paths - first_path)

            if lanes is not None:
                _fetch(given, stride * paths, values, length, width)
                if _solve_steps(code, tile, first, last, values, scratch, lanes):
                    total = total + _copy(values, TILE, result, stride * paths, length, width)
                    continue

            for step in range(first, last + 1):
                # A single layer stays in register 0 from the first step to the last.
                for layer in range(layers):
                    offset = layer * nodes * paths * DOUBLE_BYTES
                    if layers > 1 or step == first:
                        source = (given if step == first else result) + offset
                        _fetch(source, stride * paths, values, length, width)
                    _execute(code, series, tile, step, values, register_bytes, layer, layers)
                    if layers > 1 or step == last:
                        target = result + offset
                        total = total + _copy(values, TILE, target, stride * paths, length, width)

    # Only its address has been used so far, so this use is also what keeps ``memory`` alive.
    store(memory, 0, total)
    checksum = 0.0
    for lane in range(LANES):
        checksum += memory[lane]
    return checksum
