"""Build the matrices that `averaged_layout` describes, from a model's coefficients."""

import numpy as np

from .array_types import Array, Indices
from .averaged_layout import (
    MONOTONE,
    A,
    D,
    L,
    M,
    layout_of,
    line_at,
    plane_at,
    stride_of,
)
from .compile import inlined, kernel

#: The weights of a node's lower neighbour, of the node, and of its upper neighbour.
Stencil = tuple[float, float, float]


@inlined
def _differences(x: Array, first: int, count: int, i: int) -> tuple[Stencil, Stencil]:
    """The weights of the first and of the second difference at node ``i`` of an axis."""
    i, last = first + i, first + count - 1
    if i == first:
        return (0.0, -1 / (x[i + 1] - x[i]), 1 / (x[i + 1] - x[i])), (0.0, 0.0, 0.0)
    if i == last:
        return (-1 / (x[i] - x[i - 1]), 1 / (x[i] - x[i - 1]), 0.0), (0.0, 0.0, 0.0)
    a, b = x[i] - x[i - 1], x[i + 1] - x[i]
    lower, upper = 1 / (a * (a + b)), 1 / (b * (a + b))
    slope = -b * lower, b * lower - a * upper, a * upper
    return slope, (2 * lower, -2 * (lower + upper), 2 * upper)


@inlined
def _eliminated(weights: Stencil, conditions: Array, side: int) -> Stencil:
    """A difference beside an end whose value is its stored datum plus multiples of the next two."""
    lower, main, upper = weights
    if side:
        return lower + upper * conditions[1, 1], main + upper * conditions[1, 0], upper
    return lower, main + lower * conditions[0, 0], upper + lower * conditions[0, 1]


@kernel
def assemble(
    work: Array, sizes: Indices, axes: Array, table: Array, dynamics: Array, conditions: Array
) -> None:
    """Build the matrices. At an end of any axis there is no diffusion across it.

    Args:
        work: Zeros of the length `work_size`, or the result of an earlier call.
        sizes: The counts of nodes in x and in each factor.
        axes: Those nodes, one axis after another.
        table: The rate of discount, the drift of x and its loadings, by node in x and in V.
        dynamics: For each factor its drift and its loadings, by node in V.
        conditions: For each end in x, the weights of the two next nodes in its condition, or NaN.
    """
    layout = layout_of(work, sizes)
    plane, nodes, columns, width = layout.plane, layout.nodes, layout.columns, layout.width
    factors = len(sizes) - 1
    work[0] = 0.0
    for k in range(factors):
        count, stride, first = sizes[k + 1], stride_of(sizes, k), nodes + k * sizes[1]
        for p in range(columns):
            j = p // stride % count
            slope, bend = _differences(axes, first, count, j)
            drift, variance, covariance = dynamics[k, 0, p], 0.0, 0.0
            for q in range(1, factors + 1):
                variance += dynamics[k, q, p] ** 2
                covariance += dynamics[0, q, p] * dynamics[factors - 1, q, p]
            inner = 0 < j < count - 1
            if not inner and (drift < 0) == (j == 0):  # V stops where it would leave the grid
                drift = 0.0
            for b in range(3):
                work[line_at(layout, k, A + b) + p] = drift * slope[b] + variance / 2 * bend[b]
                work[line_at(layout, k, D + b) + p] = inner * slope[b]
                if not k:
                    work[line_at(layout, factors, b) + p] = inner * covariance * slope[b]
            own = line_at(layout, k, A) + p
            lacking = max(-work[own], -work[own + 4 * width], 0.0)
            for b in range(3):
                added = -2 * lacking if b == 1 else lacking
                work[line_at(layout, k, MONOTONE + b) + p] = work[own + 2 * b * width] + added

    sums = np.empty(columns)
    for i in range(nodes):
        slope, bend = _differences(axes, 0, nodes, i)
        side = int(2 * i >= nodes)
        depth, held = (nodes - 1 - i if side else i), not np.isnan(conditions[side, 0])
        if held and not depth:
            continue
        mixes = depth > 0
        if held and depth == 1:
            slope, whole = _eliminated(slope, conditions, side), bend[1]
            bend = _eliminated(bend, conditions, side)
            mixes = abs(bend[1]) > 1e-9 * abs(whole)  # without diffusion it would be ill posed
        for p in range(columns):
            sums[p] = 0.0
        for row in range(2, len(table)):
            for p in range(columns):
                sums[p] += table[row, i, p] ** 2 / 2
        for b in range(3):
            band = np.uintp(plane_at(layout, L + b) + i * width)
            one, two, own = slope[b], bend[b], 1.0 * (b == 1)
            for p in range(columns):
                work[band + np.uintp(p)] = (
                    table[1, i, p] * one + sums[p] * two - table[0, i, p] * own
                )
        for k in range(factors if mixes else 0):
            for p in range(columns):
                sums[p] = 0.0
            for q in range(factors):
                for p in range(columns):
                    sums[p] += table[2 + q, i, p] * dynamics[k, 1 + q, p]
            for b in range(3):
                band, one = np.uintp(plane_at(layout, M + 3 * k) + b * plane + i * width), slope[b]
                for p in range(columns):
                    work[band + np.uintp(p)] = sums[p] * one
