"""How the ADI kernels store values and matrices on a grid in x and in one or two factors of V.

The *averaged equation* is the PDE ``-du/dt = F u`` that the mean of u given V obeys. On the grid,
its generator F is a sum of products of tridiagonal matrices, where k counts the factors from 0::

    F = L + sum over k of (A_k + M_k D_k) + C D_1

    L      the drift and diffusion of x, less the rate of discount
    A_k    the drift and diffusion of factor k
    D_k    the first difference along factor k
    M_k    the covariance of x with factor k, times the first difference along x
    C      the covariance of two factors, times the first difference along factor 0

Everything lives in one flat array, ``work``, which is given as that array or as its address.
``sizes`` has the counts of nodes in x and in each factor. A *plane* of ``work`` has a row for each
node in x and a column for each node in V, with the last factor varying fastest. A *line* is as long
as one such row. Both lie between zeros, so that no product needs a special case at an edge.

A matrix is stored as its lower, main and upper *band*. Those of L and M_k are neighbouring planes.
The other matrices are the same at every x, so their bands are lines. A transpose is the same
numbers read at other offsets.
"""

from typing import NamedTuple

import numpy as np

from .array_types import Array, Indices
from .compile import inlined, kernel
from .simd import LANES, address, constant, load, store

# Planes and lines are known by the numbers below. These are NumPy's integers, since Numba compiles
# a function anew for each value of a Python one.

#: ZERO holds zeros, VALUES u, RATE a rate of change such as F u, and SOLVED a solve's result. The
#: planes from FLOOR to RATIOS serve `obstacle`. L is the first of that matrix's three bands.
ZERO, VALUES, RATE, SOLVED, SCRATCH, FLOOR, LEAST_RATE, RHS, RATIOS, L = np.arange(10)

#: The first of three planes for the factorisation of the implicit matrix along x.
X_PIVOTS = L + 3

#: The bands of M_k are the three planes from M + 3 k on.
M = L + 6

#: Each factor has three lines each for A_k, for A_k with enough added diffusion that no neighbour's
#: entry is negative, for D_k, and for a factorisation from either end. C follows the last factor.
A, MONOTONE, D, V_PIVOTS, _LINES_PER_FACTOR = np.array([0, 3, 6, 9, 15])

#: A range of the rows of a plane, as ``(start, stop)``.
Rows = tuple[int, int]

#: A matrix, as ``(lower, main, upper, shift, gap)``: where its bands start, the distance from a
#: value to its neighbour, and the distance from one row of a band to the next (0 for a line).
Bands = tuple[int, int, int, int, int]


class Layout(NamedTuple):
    """The offsets and lengths within ``work``, in doubles."""

    planes: int
    """Where the first plane starts."""
    plane: int
    """The distance from one plane to the next."""
    lines: int
    """Where the first line starts."""
    transposes: int
    """Where the room for four transposed blocks of ``LANES`` rows starts."""
    nodes: int
    """The count of nodes in x."""
    columns: int
    """The count of nodes in V."""
    width: int
    """The count of columns, rounded up to whole SIMD vectors of ``LANES`` doubles."""


@inlined
def _layout(origin: int, sizes: Indices) -> Layout:
    nodes, factors = sizes[0], len(sizes) - 1
    columns = sizes[1] * (sizes[2] if factors > 1 else 1)
    width = -(-columns // LANES) * LANES
    # An odd count of cache lines keeps the planes from competing for the same ones.
    plane = (((nodes + LANES + 1) * width // LANES) | 1) * LANES
    lines = origin + (M + 3 * factors) * plane + 2 * width
    transposes = lines + 2 * width * (_LINES_PER_FACTOR * factors + 3)
    return Layout(origin + width, plane, lines, transposes, nodes, columns, width)


@inlined
def layout_of(work: Array, sizes: Indices) -> Layout:
    """The layout for these counts of nodes in x and in each factor, aligned to whole vectors.

    The first two entries of ``work`` lie outside it. They record what `adi` last factorised.
    """
    return _layout(2 * LANES - address(work) // 8 % LANES, sizes)


@kernel
def work_size(sizes: Indices) -> int:
    """The length of ``work``, which must start as zeros."""
    layout = _layout(2 * LANES, sizes)
    return layout.transposes + 4 * LANES * layout.width


@inlined
def plane_at(layout: Layout, number: int) -> int:
    """The offset of a plane's first row."""
    return layout.planes + number * layout.plane


@inlined
def line_at(layout: Layout, factor: int, number: int) -> int:
    """The offset of one of a factor's lines. Lines are ``2 * width`` apart."""
    return layout.lines + 2 * layout.width * (_LINES_PER_FACTOR * factor + number)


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
    """The matrix along x whose bands are the planes from ``number`` on."""
    return _matrix(plane_at(layout, number), layout.plane, layout.width, layout.width, transposed)


@inlined
def along_v(layout: Layout, factor: int, number: int, stride: int, transposed: bool) -> Bands:
    """The matrix along a factor whose bands are its lines from ``number`` on."""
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
    """``target = base + weight * matrix @ source``, on some rows of the planes so numbered."""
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
    """Copy ``count`` doubles from the offset ``source`` to the offset ``target``."""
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
    """Fill a plane from values of shape ``(nodes, columns)`` or ``(nodes, 1)``."""
    several = values.shape[1] > 1
    for i in range(layout.nodes):
        at = np.uintp(plane_at(layout, number) + i * layout.width)
        for p in range(layout.columns):
            work[at + np.uintp(p)] = values[i, p if several else 0]


@inlined
def write(work: Array, layout: Layout, number: int, values: Array) -> None:
    """Copy a plane into ``values``, of shape ``(nodes, columns)``."""
    for i in range(layout.nodes):
        at = np.uintp(plane_at(layout, number) + i * layout.width)
        for p in range(layout.columns):
            values[i, p] = work[at + np.uintp(p)]
