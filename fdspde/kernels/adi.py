"""ADI time steps of the averaged equation ``-du/dt = F u``, the PDE of the mean of u given V.

The generator on a grid in x and in one or two factors of V is ``F = L + sum of A_k + E``. L acts
along x and A_k along factor k. Both are tridiagonal, and are taken implicitly. E holds the mixed
derivatives, and is taken explicitly. A step of the modified Craig-Sneyd scheme of in 't Hout and
Welfert is then::

    P = product over k of (1 - theta dt A_k)^-1, times (1 - theta dt L)^-1
    u += dt P (1 + dt (theta E + (1/2 - theta) F) P) F u

A *damped* step smooths kinks. It is ``u += theta dt P F u``, taken ``1 / theta`` times.

All data lie in the array ``work``, as `averaged_layout` arranges them. Names in capitals number its
*planes* (a row for each node in x, a column for each node in V) and its *lines* (one such row).
``free_rows`` is the range of rows on which the equation holds: all but the ends in x that have a
boundary condition. ``coupled`` says whether there are two factors with correlated noises.
"""

import numpy as np

from .array_types import Array, Indices
from .averaged_layout import (
    FLOOR,
    MONOTONE,
    RATE,
    SCRATCH,
    SOLVED,
    V_PIVOTS,
    VALUES,
    X_PIVOTS,
    ZERO,
    A,
    D,
    L,
    Layout,
    M,
    Rows,
    add,
    along_v,
    along_x,
    copy,
    layout_of,
    line_at,
    plane_at,
    product,
    read,
    stride_of,
    write,
)
from .compile import inlined, kernel
from .obstacle import solve_above
from .simd import LANES, address, constant, load, spread, store, transpose

# The scheme's theta, which is stable at any correlation of x with V. Each theta here is 1 over a
# whole number, so that a damped step uses the same factorisation as any other.
_THETA = 1 / 3

# Two correlated factors need this theta to be stable.
_THETA_COUPLED = 1 / 2

# With correlated factors and a floor, only this theta damps the kinks that the floor keeps making.
_THETA_COUPLED_FLOORED = 1.0


@kernel
def _apply(
    work: int,
    layout: Layout,
    sizes: Indices,
    free_rows: Rows,
    coupled: bool,
    transposed: bool,
    implicit: float,
    explicit: float,
    source: int,
    base: int,
    target: int,
) -> None:
    """``target = base + (implicit * (F - E) + explicit * E) @ source``, for three planes."""
    factors, rows = len(sizes) - 1, (0, layout.nodes)
    product(work, layout, rows, along_x(layout, L, transposed), implicit, source, base, target)
    for k in range(factors):
        stride = stride_of(sizes, k)
        matrix = along_v(layout, k, A, stride, transposed)
        product(work, layout, free_rows, matrix, implicit, source, target, target)
    # A term of E is a difference along a factor, and then a matrix along x or the other factor.
    for k in range(factors + coupled):
        factor = min(k, factors - 1)
        first, term_rows = along_v(layout, factor, D, stride_of(sizes, factor), transposed), rows
        if k < factors:
            then = along_x(layout, M + 3 * k, transposed)
        else:
            then = along_v(layout, factors, 0, stride_of(sizes, 0), transposed)
            term_rows = free_rows
        if transposed:
            first, then = then, first
        product(work, layout, term_rows, first, 1.0, source, ZERO, SCRATCH)
        product(work, layout, term_rows, then, explicit, SCRATCH, target, target)


@kernel
def _factorise(
    work: Array, layout: Layout, sizes: Indices, weight: float, transposed: bool, floored: bool
) -> None:
    """Factorise ``1 - weight * matrix`` along each axis, for Thomas's algorithm.

    A factorisation is three planes or lines: one over the pivots, and the lower and upper bands of
    ``weight * matrix`` over the pivots. If ``floored``, `obstacle` factorises along x by itself,
    and needs the monotone A_k factorised from both ends.
    """
    work[0], work[1] = weight, transposed + 2 * floored  # so that `march` can tell what is stored
    plane, nodes, width = layout.plane, layout.nodes, layout.width
    one, scale = constant(1.0), constant(weight)
    lower, main, upper, _, _ = along_x(layout, L, transposed)
    pivots = plane_at(layout, X_PIVOTS)
    for at in range(0, 0 if floored else nodes * width, LANES):
        below = scale * load(work, lower + at)
        ratio = load(work, pivots + 2 * plane + at - width)
        pivot = one / (one - scale * load(work, main + at) - below * ratio)
        store(work, pivots + at, pivot)
        store(work, pivots + plane + at, below * pivot)
        store(work, pivots + 2 * plane + at, scale * load(work, upper + at) * pivot)
    for k in range(len(sizes) - 1):
        number = MONOTONE if floored else A
        lower, main, upper, stride, _ = along_v(layout, k, number, stride_of(sizes, k), transposed)
        for from_last in range(1 + floored):
            pivots = line_at(layout, k, V_PIVOTS + 3 * from_last)
            back = stride if from_last else -stride
            for n in range(layout.columns):
                p = layout.columns - 1 - n if from_last else n
                near = weight * work[lower + p]
                ratio_behind = work[pivots + 4 * width + p + back]
                inverse = 1 / (1 - weight * work[main + p] - near * ratio_behind)
                work[pivots + p], work[pivots + 2 * width + p] = inverse, near * inverse
                work[pivots + 4 * width + p] = weight * work[upper + p] * inverse
            lower, upper = upper, lower


@inlined
def _solve_along_x(work: int, layout: Layout, source: int, target: int) -> None:
    """Thomas's algorithm along x, for all columns at once, between two offsets in ``work``."""
    plane, width, pivots = layout.plane, layout.width, plane_at(layout, X_PIVOTS)
    for at in range(0, layout.nodes * width, LANES):
        value = load(work, source + at) * load(work, pivots + at)
        below = load(work, pivots + plane + at) * load(work, target + at - width)
        store(work, target + at, value + below)
    for at in range((layout.nodes - 1) * width - LANES, -1, -LANES):
        above = load(work, pivots + 2 * plane + at) * load(work, target + at + width)
        store(work, target + at, load(work, target + at) + above)


@inlined
def _solve_along_v(
    work: int,
    layout: Layout,
    sizes: Indices,
    free_rows: Rows,
    transposed: bool,
    source: int,
    target: int,
) -> None:
    """Thomas's algorithm along each factor, between two offsets in ``work``.

    ``LANES`` rows at a time are transposed into a block, so that one SIMD vector solves them all.
    """
    block, nodes, columns, width = layout.transposes, layout.nodes, layout.columns, layout.width
    factors, last = len(sizes) - 1, plane_at(layout, SCRATCH)
    # An end with a condition passes through unchanged. A block may overwrite the last, so save it.
    copy(work, source + (nodes - 1) * width, last, width)
    copy(work, source, target, width)
    for i in range(free_rows[0], free_rows[1], LANES):
        for p in range(0, width, LANES):
            transpose(work, source + i * width + p, width, block + p * LANES, LANES)
        for turn in range(factors):
            k = factors - 1 - turn if transposed else turn
            pivots, stride = line_at(layout, k, V_PIVOTS), stride_of(sizes, k)
            for line in range(stride):
                value = constant(0.0)
                for p in range(line, columns, stride):
                    own = load(work, block + p * LANES) * spread(work, pivots + p)
                    value = spread(work, pivots + 2 * width + p) * value + own
                    store(work, block + p * LANES, value)
            for line in range(stride):
                value = constant(0.0)
                for p in range(columns - 1 - line, -1, -stride):
                    own = load(work, block + p * LANES)
                    value = spread(work, pivots + 4 * width + p) * value + own
                    store(work, block + p * LANES, value)
        for p in range(0, width, LANES):
            transpose(work, block + p * LANES, LANES, target + i * width + p, width)
    if free_rows[1] < nodes:
        copy(work, last, target + (nodes - 1) * width, width)


@kernel
def _solve(
    work: int,
    layout: Layout,
    sizes: Indices,
    free_rows: Rows,
    transposed: bool,
    source: int,
    target: int,
) -> None:
    """``target = P @ source``, or the transpose of P, for two planes that may be the same.

    P solves along x first, since the other order is unstable at long steps and a high correlation.
    """
    source, target = plane_at(layout, source), plane_at(layout, target)
    for turn in range(2):
        if turn == transposed:
            _solve_along_x(work, layout, source, target)
        else:
            _solve_along_v(work, layout, sizes, free_rows, transposed, source, target)
        source = target


@inlined
def _impose(
    work: Array, layout: Layout, conditions: Array, data: Array, step: int, share: float, dt: float
) -> None:
    """Give each end with a condition its datum, interpolated a ``share`` of the way into a step.

    If ``dt`` is 0, set the end's value. Otherwise set the rate that takes it there in that time.
    """
    for side in range(2):
        row = side * (layout.nodes - 1) * layout.width
        values, rate = plane_at(layout, VALUES) + row, plane_at(layout, RATE) + row
        absent = np.isnan(data[step, side, 0] + conditions[side, 0])
        for p in range(0 if absent else layout.columns):
            q = min(p, data.shape[2] - 1)
            datum = data[step, side, q] * (1 - share) + data[step + 1, side, q] * share
            if dt:
                work[rate + p] = (datum - work[values + p]) / dt
            else:
                work[values + p] = datum


@kernel
def march(
    work: Array,
    sizes: Indices,
    conditions: Array,
    u: Array,
    lengths: Array,
    damped: Array,
    transposed: bool,
    data: Array,
    floor: Array | None,
    scales: Array,
    lift: Array,
) -> float:
    """Take ``u`` through some steps in place. Returns its sum, which shows whether it is finite.

    Args:
        work: The matrices, as `assembly.assemble` left them.
        sizes: The counts of nodes in x and in each factor.
        conditions: The boundary conditions that `assemble` was given; NaN at an end without one.
        u: The values, of shape ``(layers, nodes in x, nodes in V)``.
        lengths: The lengths of the steps, in the order in which they are taken.
        damped: Whether each step is damped.
        transposed: Whether to take the transposed steps, which move a density forward in time. They
            take no boundary data and no floor.
        data: The boundary data, of shape ``(steps + 1, 2 ends, nodes in V or 1)``. With NaN an end
            keeps the datum that it has.
        floor: A lower bound on the values, such as a payment on exercise, in the shape of ``u`` or
            with one column. None spares compiling `obstacle`.
        scales: What the floor is multiplied by, at each of the ``steps + 1`` times.
        lift: How much higher the floor is when a step begins than when it ends, in the floor's
            shape; or empty. The parts of a damped step interpolate between the two.
    """
    layout, floored = layout_of(work, sizes), floor is not None
    at = address(work)
    free_rows = (
        1 - int(np.isnan(conditions[0, 0])),
        layout.nodes - 1 + int(np.isnan(conditions[1, 0])),
    )
    coupled = len(sizes) > 2 and work[line_at(layout, 2, 0) :][: layout.columns].any()
    theta = _THETA
    if coupled:
        theta = _THETA_COUPLED_FLOORED if floored else _THETA_COUPLED
    grid, rest = (at, layout, sizes, free_rows), 0.5 - theta
    generator = at, layout, sizes, free_rows, coupled, transposed
    for layer in range(len(u)):
        read(work, layout, VALUES, u[layer])
        if floor is not None:
            read(work, layout, FLOOR, floor[layer])
        if not transposed:
            _impose(work, layout, conditions, data, step=0, share=0.0, dt=0.0)
        # An end with a condition starts no lower than the floor.
        for row in range(layout.nodes if floored else 0):
            for p in range(0 if free_rows[0] <= row < free_rows[1] else layout.columns):
                n = plane_at(layout, VALUES) + row * layout.width + p
                work[n] = max(work[n], scales[0] * work[n + (FLOOR - VALUES) * layout.plane])
        for step in range(len(lengths)):
            parts = round(1 / theta) if damped[step] else 1
            weight, dt = theta * lengths[step], lengths[step] / parts
            if abs(weight - work[0]) > 1e-11 * weight or work[1] != transposed + 2 * floored:
                _factorise(work, layout, sizes, weight, transposed, floored)
            for part in range(1, parts + 1):
                if transposed:  # the same products, in the opposite order
                    _solve(*grid, transposed, VALUES, SOLVED)
                    if not damped[step]:
                        _apply(*generator, rest * dt, dt / 2, SOLVED, ZERO, RATE)
                        _solve(*grid, transposed, RATE, RATE)
                        add(at, layout, 1.0, RATE, SOLVED)
                    _apply(*generator, dt, dt, SOLVED, VALUES, VALUES)
                    continue
                share = part / parts
                if floor is not None and len(lift) and parts > 1:
                    read(work, layout, FLOOR, floor[layer])
                    read(work, layout, RATE, lift[layer])
                    add(at, layout, 1 - share, RATE, FLOOR)
                _apply(*generator, 1.0, 1.0, VALUES, ZERO, RATE)  # F u
                _impose(work, layout, conditions, data, step, share, dt)
                # Apply P, add the correction to the rate, and apply P again; if damped, only P.
                for corrected in range(1 if damped[step] else 0, 2):
                    if floor is not None:
                        scale = scales[step] * (1 - share) + scales[step + 1] * share
                        solve_above(*grid, weight, dt, scale)
                    else:
                        _solve(*grid, transposed, RATE, SOLVED)
                    if not corrected:
                        _apply(*generator, rest * dt, dt / 2, SOLVED, RATE, RATE)
                add(at, layout, dt, SOLVED, VALUES)
        write(work, layout, VALUES, u[layer])
    return u.sum()
