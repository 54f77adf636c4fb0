"""Build the tridiagonal matrices of the PDE in x and V, by finite differences on uneven nodes.

With ``dx = mu dt + sigma . dW`` and ``dV_k = alpha_k dt + beta_k . dW``, the matrices are::

    L   = mu d/dx + |sigma|**2 / 2 d2/dx2 - rate of discount
    A_k = alpha_k d/dv_k + |beta_k|**2 / 2 d2/dv_k2
    M_k = (sigma . beta_k) d/dx        D_k = d/dv_k        C = (beta_0 . beta_1) d/dv_0

The entries of sigma and beta_k are the *loadings* on the Brownian motions W: those of V, and last
one that moves x alone. The matrices go into the array ``work``, where `averaged_layout` puts them.
"""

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
    """The first difference (the *slope*) and the second (the *bend*) at node ``i`` of an axis.

    The axis is ``x[first : first + count]``. At its ends the slope is one-sided and the bend is 0.
    """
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
    """A difference beside the lower (``side`` 0) or upper end, with its condition substituted."""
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
        axes: The nodes, one axis after another.
        table: Of shape ``(factors + 3, nodes in x, nodes in V)``: the rate of discount, mu, sigma.
        dynamics: Of shape ``(factors, factors + 1, nodes in V)``: alpha_k, and then beta_k.
        conditions: For each end in x, the multiples of the next two values that its value adds to
            its datum, or NaN for no condition. The end's node stores the datum, and its row is 0.
    """
    layout = layout_of(work, sizes)
    plane, nodes, columns, width = layout.plane, layout.nodes, layout.columns, layout.width
    factors = len(sizes) - 1
    work[0] = 0.0  # tells `adi` that its factorisation is out of date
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
                if not k:  # the matrix C
                    work[line_at(layout, factors, b) + p] = inner * covariance * slope[b]
            # A copy of A_k gets enough diffusion that neither neighbour's entry is negative.
            at = line_at(layout, k, A) + p
            lacking = max(-work[at], -work[at + 4 * width], 0.0)
            for b in range(3):
                added = -2 * lacking if b == 1 else lacking
                work[line_at(layout, k, MONOTONE + b) + p] = work[at + 2 * b * width] + added

    sums = np.empty(columns)  # by node in V: first |sigma|**2 / 2, and then each sigma . beta_k
    for i in range(nodes):
        slope, bend = _differences(axes, 0, nodes, i)
        side = int(2 * i >= nodes)
        from_end = nodes - 1 - i if side else i
        has_condition = not np.isnan(conditions[side, 0])
        if has_condition and not from_end:
            continue
        has_mixed_terms = from_end > 0
        if has_condition and from_end == 1:
            slope, plain_bend = _eliminated(slope, conditions, side), bend[1]
            bend = _eliminated(bend, conditions, side)
            # A linear condition cancels the diffusion, and mixed terms alone would be ill posed.
            has_mixed_terms = abs(bend[1]) > 1e-9 * abs(plain_bend)
        for p in range(columns):
            sums[p] = 0.0
        for row in range(2, len(table)):
            for p in range(columns):
                sums[p] += table[row, i, p] ** 2 / 2
        for b in range(3):
            band = np.uintp(plane_at(layout, L + b) + i * width)
            of_slope, of_bend, of_value = slope[b], bend[b], 1.0 * (b == 1)
            for p in range(columns):
                work[band + np.uintp(p)] = (
                    table[1, i, p] * of_slope + sums[p] * of_bend - table[0, i, p] * of_value
                )
        for k in range(factors if has_mixed_terms else 0):
            for p in range(columns):
                sums[p] = 0.0
            for q in range(factors):
                for p in range(columns):
                    sums[p] += table[2 + q, i, p] * dynamics[k, 1 + q, p]
            for b in range(3):
                band = np.uintp(plane_at(layout, M + 3 * k) + b * plane + i * width)
                of_slope = slope[b]
                for p in range(columns):
                    work[band + np.uintp(p)] = sums[p] * of_slope
