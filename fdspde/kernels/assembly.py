"""Build the matrices that `sheets` describes, from a model's coefficients."""

from typing import Any

import numpy as np

from .averaged_layout import (
    MONOTONE,
    A,
    Array,
    D,
    Indices,
    L,
    M,
    plan_of,
    sheet_at,
    stride_of,
    strip_at,
)
from .compile import inlined, kernel


@inlined
def _differences(x: Array, first: int, count: int, i: int) -> Any:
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
def _eliminated(weights: Any, leans: Array, side: int) -> Any:
    """A difference next to an end that stores its datum, as in `space`."""
    lower, main, upper = weights
    if side:
        return lower + upper * leans[1, 1], main + upper * leans[1, 0], upper
    return lower, main + lower * leans[0, 0], upper + lower * leans[0, 1]


@kernel
def assemble(
    work: Array, sizes: Indices, axes: Array, table: Array, dynamics: Array, leans: Array
) -> None:
    """Build the matrices. At an end of any axis there is no diffusion across it.

    Args:
        work: From `workspace`.
        sizes: The counts of nodes in x and in each factor.
        axes: Those nodes, one axis after another.
        table: The rate of discount, the drift of x and its loadings, by node in x and in V.
        dynamics: For each factor its drift and its loadings, by node in V.
        leans: For each end in x, the weights of the two next nodes in its condition, or NaN.
    """
    plan = plan_of(work, sizes)
    sheet, (nodes, paths, width), factors = plan[1], plan[4:], len(sizes) - 1
    work[0] = 0.0
    for k in range(factors):
        count, stride, first = sizes[k + 1], stride_of(sizes, k), nodes + k * sizes[1]
        for p in range(paths):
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
                work[strip_at(plan, k, A + b) + p] = drift * slope[b] + variance / 2 * bend[b]
                work[strip_at(plan, k, D + b) + p] = inner * slope[b]
                if not k:
                    work[strip_at(plan, factors, b) + p] = inner * covariance * slope[b]
            own = strip_at(plan, k, A) + p
            lacking = max(-work[own], -work[own + 4 * width], 0.0)
            for b in range(3):
                added = -2 * lacking if b == 1 else lacking
                work[strip_at(plan, k, MONOTONE + b) + p] = work[own + 2 * b * width] + added

    sums = np.empty(paths)
    for i in range(nodes):
        slope, bend = _differences(axes, 0, nodes, i)
        side = int(2 * i >= nodes)
        inward, tied = (nodes - 1 - i if side else i), not np.isnan(leans[side, 0])
        if tied and not inward:
            continue
        mixes = inward > 0
        if tied and inward == 1:
            slope, whole = _eliminated(slope, leans, side), bend[1]
            bend = _eliminated(bend, leans, side)
            mixes = abs(bend[1]) > 1e-9 * abs(whole)  # without diffusion it would be ill posed
        for p in range(paths):
            sums[p] = 0.0
        for row in range(2, len(table)):
            for p in range(paths):
                sums[p] += table[row, i, p] ** 2 / 2
        for b in range(3):
            band = np.uintp(sheet_at(plan, L + b) + i * width)
            one, two, own = slope[b], bend[b], 1.0 * (b == 1)
            for p in range(paths):
                work[band + np.uintp(p)] = (
                    table[1, i, p] * one + sums[p] * two - table[0, i, p] * own
                )
        for k in range(factors if mixes else 0):
            for p in range(paths):
                sums[p] = 0.0
            for q in range(factors):
                for p in range(paths):
                    sums[p] += table[2 + q, i, p] * dynamics[k, 1 + q, p]
            for b in range(3):
                band, one = np.uintp(sheet_at(plan, M + 3 * k) + b * sheet + i * width), slope[b]
                for p in range(paths):
                    work[band + np.uintp(p)] = sums[p] * one
