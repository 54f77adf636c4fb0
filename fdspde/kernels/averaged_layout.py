"""Values and matrices on a grid in x and in the factors of V, whose nodes stand for paths.

The generator is a sum of products of tridiagonal matrices::

    F = L + sum over k of (A_k + M_k D_k) + C D_1

``L`` and ``M_k`` act along x, and have entries for each node. ``A_k``, the first difference ``D_k``
and ``C`` (with the first factor's difference, for two factors) act along a factor, and are the same
at every x. ``L`` and the ``A_k`` are taken implicitly, and the rest explicitly.

Everything lives in one flat array, ``work``. A *sheet* of it has a row for each x, and a *strip* is
one such row. Both lie between zeros, so that no product needs a special case at an edge. A matrix
is three neighbouring sheets or strips, and its transpose is the same numbers read at other places.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .compile import inlined, kernel
from .simd import LANES, address, constant, load, store

Array = NDArray[np.float64]
Indices = NDArray[np.intp]

# These are NumPy's integers, since Numba compiles a function anew for each value of a Python one.
# The sheets. Those of M_k are the three from M + 3 k on.
ZERO, VALUES, SLOPE, SOLVED, SCRATCH, FLOOR, LEAST, GIVEN, RATIOS, L = np.arange(10)
PIVOTS, M = L + 3, L + 6
# The strips. Each factor has A, A made monotone, D, and factorisations from both ends. C is last.
A, MONOTONE, D, FACTORS, _PER_FACTOR = np.array([0, 3, 6, 9, 15])


@inlined
def _plan(origin: int, sizes: Indices) -> Any:
    """Where things are, from the counts of nodes in x and in each factor."""
    nodes, factors = sizes[0], len(sizes) - 1
    paths = sizes[1] * (sizes[2] if factors > 1 else 1)
    width = -(-paths // LANES) * LANES
    # An odd count of cache lines keeps the sheets from competing for the same ones.
    sheet = (((nodes + LANES + 1) * width // LANES) | 1) * LANES
    strips = origin + (M + 3 * factors) * sheet + 2 * width
    tile = strips + 2 * width * (_PER_FACTOR * factors + 3)
    return origin + width, sheet, strips, tile, nodes, paths, width


@inlined
def plan_of(work: Array, sizes: Indices) -> Any:
    # The first two entries say for which weight it is factorised, and for which kind of step.
    return _plan(2 * LANES - address(work) // 8 % LANES, sizes)


@kernel
def workspace(sizes: Indices) -> Array:
    """The array ``work`` for these counts of nodes in x and in each factor."""
    plan = _plan(2 * LANES, sizes)
    return np.zeros(plan[3] + 4 * LANES * plan[6])


@inlined
def sheet_at(plan: Any, number: int) -> int:
    return plan[0] + number * plan[1]


@inlined
def strip_at(plan: Any, factor: int, number: int) -> int:
    return plan[2] + 2 * plan[6] * (_PER_FACTOR * factor + number)


@inlined
def stride_of(sizes: Indices, factor: int) -> int:
    return sizes[2] if factor + 2 < len(sizes) else 1


@inlined
def _matrix(first: int, apart: int, shift: int, gap: int, transposed: bool) -> Any:
    """Where the three bands start, how far the neighbours are, and how far the rows of a band."""
    if transposed:
        return first + 2 * apart - shift, first + apart, first + shift, shift, gap
    return first, first + apart, first + 2 * apart, shift, gap


@inlined
def along_x(plan: Any, number: int, transposed: bool) -> Any:
    return _matrix(sheet_at(plan, number), plan[1], plan[6], plan[6], transposed)


@inlined
def along_v(plan: Any, factor: int, number: int, stride: int, transposed: bool) -> Any:
    return _matrix(strip_at(plan, factor, number), 2 * plan[6], stride, 0, transposed)


@inlined
def product(
    work: int, plan: Any, rows: Any, matrix: Any, weight: float, source: int, base: int, target: int
) -> None:
    """``target = base + weight * matrix @ source``, on a range of the rows of these sheets."""
    lower, main, upper, shift, gap = matrix
    width, scale = plan[6], constant(weight)
    source, base, target = sheet_at(plan, source), sheet_at(plan, base), sheet_at(plan, target)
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
def add(work: int, plan: Any, weight: float, source: int, target: int) -> None:
    source, target, scale = sheet_at(plan, source), sheet_at(plan, target), constant(weight)
    for at in range(0, plan[4] * plan[6], LANES):
        store(work, target + at, load(work, target + at) + scale * load(work, source + at))


@inlined
def read(work: Array, plan: Any, number: int, values: Array) -> None:
    """Fill a sheet from values by node and path, or by node alone."""
    several = values.shape[1] > 1
    for i in range(plan[4]):
        at = np.uintp(sheet_at(plan, number) + i * plan[6])
        for p in range(plan[5]):
            work[at + np.uintp(p)] = values[i, p if several else 0]


@inlined
def write(work: Array, plan: Any, number: int, values: Array) -> None:
    for i in range(plan[4]):
        at = np.uintp(sheet_at(plan, number) + i * plan[6])
        for p in range(plan[5]):
            values[i, p] = work[at + np.uintp(p)]
