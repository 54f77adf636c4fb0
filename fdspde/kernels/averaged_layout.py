"""How the ADI kernels store values and matrices on a grid in x and in one or two factors of V.

The generator of the averaged equation is a sum of products of tridiagonal matrices::

    F = L + sum over k of (A_k + M_k D_k) + C D_1

``L`` and ``M_k`` act along x, and have entries for each node. ``A_k``, the first difference ``D_k``
and ``C`` (with the first factor's difference, for two factors) act along a factor, and are the same
at every x. ``L`` and the ``A_k`` are taken implicitly, and the mixed terms explicitly.

Everything lives in one flat array, ``work``. A *plane* of it has a row for each node in x and a
column for each node in V. A *line* is one such row. Both lie between zeros, so that no product
needs a special case at an edge. A tridiagonal matrix is three neighbouring planes or lines, and its
transpose is the same numbers read at other places.
"""

from typing import NamedTuple

import numpy as np

from .array_types import Array, Indices
from .compile import inlined, kernel
from .simd import LANES, address, constant, load, store

# The numbers of planes and lines are NumPy's integers, since Numba compiles a function anew for
# each value of a Python one.

#: The planes of values: zeros, u, F u, a solve's result, scratch, and four for a floor.
ZERO, VALUES, SLOPE, SOLVED, SCRATCH, FLOOR, LEAST, GIVEN, RATIOS, L = np.arange(10)

#: After the three bands of L come three planes for its factorisation.
PIVOTS = L + 3

#: The bands of M_k are the three planes from M + 3 k on.
M = L + 6

#: Each factor's lines: A, A made monotone, D, and a factorisation from each end. C comes last.
A, MONOTONE, D, FACTORS, _LINES_A_FACTOR = np.array([0, 3, 6, 9, 15])

#: The first row and the one after the last.
Rows = tuple[int, int]

#: Where a matrix's three bands start, how far a node's neighbours are, and how far a band's rows.
Bands = tuple[int, int, int, int, int]


class Layout(NamedTuple):
    """The offsets and sizes within ``work``."""

    planes: int
    """Where the first plane starts."""
    plane: int
    """The distance from one plane to the next."""
    lines: int
    """Where the first line starts."""
    tile: int
    """Where the room for transposed rows starts."""
    nodes: int
    """The count of nodes in x."""
    columns: int
    """The count of nodes in V."""
    width: int
    """The count of columns, rounded up to whole vectors."""


@inlined
def _layout(origin: int, sizes: Indices) -> Layout:
    nodes, factors = sizes[0], len(sizes) - 1
    columns = sizes[1] * (sizes[2] if factors > 1 else 1)
    width = -(-columns // LANES) * LANES
    # An odd count of cache lines keeps the planes from competing for the same ones.
    plane = (((nodes + LANES + 1) * width // LANES) | 1) * LANES
    lines = origin + (M + 3 * factors) * plane + 2 * width
    tile = lines + 2 * width * (_LINES_A_FACTOR * factors + 3)
    return Layout(origin + width, plane, lines, tile, nodes, columns, width)


@inlined
def layout_of(work: Array, sizes: Indices) -> Layout:
    """The layout for these counts of nodes in x and in each factor, aligned to whole vectors.

    The first two entries of ``work`` say for which weight and kind of step it is factorised.
    """
    return _layout(2 * LANES - address(work) // 8 % LANES, sizes)


@kernel
def work_size(sizes: Indices) -> int:
    """The length of ``work``, which must start as zeros."""
    layout = _layout(2 * LANES, sizes)
    return layout.tile + 4 * LANES * layout.width


@inlined
def plane_at(layout: Layout, number: int) -> int:
    return layout.planes + number * layout.plane


@inlined
def line_at(layout: Layout, factor: int, number: int) -> int:
    return layout.lines + 2 * layout.width * (_LINES_A_FACTOR * factor + number)


@inlined
def stride_of(sizes: Indices, factor: int) -> int:
    """How many columns apart two neighbours along a factor are."""
    return sizes[2] if factor + 2 < len(sizes) else 1


@inlined
def _matrix(first: int, apart: int, shift: int, gap: int, transposed: bool) -> Bands:
    if transposed:
        return first + 2 * apart - shift, first + apart, first + shift, shift, gap
    return first, first + apart, first + 2 * apart, shift, gap


@inlined
def along_x(layout: Layout, number: int, transposed: bool) -> Bands:
    """The matrix along x whose first plane has a number."""
    return _matrix(plane_at(layout, number), layout.plane, layout.width, layout.width, transposed)


@inlined
def along_v(layout: Layout, factor: int, number: int, stride: int, transposed: bool) -> Bands:
    """The matrix along a factor whose first line has a number."""
    return _matrix(line_at(layout, factor, number), 2 * layout.width, stride, 0, transposed)


@inlined
def product(
    work: int,
    layout: Layout,
    rows: Rows,
    matrix: Bands,
    weight: float,
    source: int,
    base: int,
    target: int,
) -> None:
    """``target = base + weight * matrix @ source``, on a range of the rows of these planes."""
    lower, main, upper, shift, gap = matrix
    width, scale = layout.width, constant(weight)
    source, base, target = (
        plane_at(layout, source),
        plane_at(layout, base),
        plane_at(layout, target),
    )
    for i in range(rows[0], rows[1]):
        band, at = i * gap, i * width
        for _ in range(width // LANES):
            total = load(work, lower + band) * load(work, source + at - shift)
            total = total + load(work, main + band) * load(work, source + at)
            total = total + load(work, upper + band) * load(work, source + at + shift)
            store(work, target + at, load(work, base + at) + scale * total)
            band, at = band + LANES, at + LANES


@inlined
def copy(work: int, source: int, target: int, count: int) -> None:
    for at in range(0, count, LANES):
        store(work, target + at, load(work, source + at))


@inlined
def add(work: int, layout: Layout, weight: float, source: int, target: int) -> None:
    """``target += weight * source``, for two planes."""
    source, target, scale = plane_at(layout, source), plane_at(layout, target), constant(weight)
    for at in range(0, layout.nodes * layout.width, LANES):
        store(work, target + at, load(work, target + at) + scale * load(work, source + at))


@inlined
def read(work: Array, layout: Layout, number: int, values: Array) -> None:
    """Fill a plane from values by node in x and in V, or by node in x alone."""
    several = values.shape[1] > 1
    for i in range(layout.nodes):
        at = np.uintp(plane_at(layout, number) + i * layout.width)
        for p in range(layout.columns):
            work[at + np.uintp(p)] = values[i, p if several else 0]


@inlined
def write(work: Array, layout: Layout, number: int, values: Array) -> None:
    for i in range(layout.nodes):
        at = np.uintp(plane_at(layout, number) + i * layout.width)
        for p in range(layout.columns):
            values[i, p] = work[at + np.uintp(p)]
