"""ADI time steps of the averaged equation, with the matrices that `averaged_layout` describes.

The scheme is the modified Craig-Sneyd scheme of in 't Hout and Welfert, written as a change in u.
"""

import numpy as np

from .array_types import Array, Indices
from .averaged_layout import (
    FACTORS,
    FLOOR,
    MONOTONE,
    PIVOTS,
    SCRATCH,
    SLOPE,
    SOLVED,
    VALUES,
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

# The implicit weight, which is stable at any correlation of x with V. Each such weight is 1 over a
# whole number, so that a damped step shares the factorisation.
_THETA = 1 / 3

# Two correlated factors need this weight to be stable.
_THETA_COUPLED = 1 / 2

# With a floor too, only this weight damps the kinks that the floor keeps making.
_THETA_COUPLED_FLOORED = 1.0


@kernel
def _apply(
    work: int,
    layout: Layout,
    sizes: Indices,
    moving: Rows,
    coupled: bool,
    transposed: bool,
    implicit: float,
    explicit: float,
    source: int,
    base: int,
    target: int,
) -> None:
    """``target = base + (implicit * (F - E) + explicit * E) @ source``, for the mixed terms E.

    V moves only on the rows ``moving``, which leave out the ends that have a condition.
    """
    factors, rows = len(sizes) - 1, (0, layout.nodes)
    product(work, layout, rows, along_x(layout, L, transposed), implicit, source, base, target)
    for k in range(factors):
        stride = stride_of(sizes, k)
        own = along_v(layout, k, A, stride, transposed)
        product(work, layout, moving, own, implicit, source, target, target)
    for k in range(factors + coupled):
        factor = min(k, factors - 1)
        first, reach = along_v(layout, factor, D, stride_of(sizes, factor), transposed), rows
        if k < factors:
            then = along_x(layout, M + 3 * k, transposed)
        else:
            then, reach = along_v(layout, factors, 0, stride_of(sizes, 0), transposed), moving
        if transposed:
            first, then = then, first
        product(work, layout, reach, first, 1.0, source, ZERO, SCRATCH)
        product(work, layout, reach, then, explicit, SCRATCH, target, target)


@kernel
def _factorise(
    work: Array, layout: Layout, sizes: Indices, weight: float, transposed: bool, floored: bool
) -> None:
    """Factorise ``1 - weight * matrix`` along each axis: pivots, and the two bands over them."""
    work[0], work[1] = weight, transposed + 2 * floored
    plane, nodes, width, one, scale = (
        layout.plane,
        layout.nodes,
        layout.width,
        constant(1.0),
        constant(weight),
    )
    lower, main, upper, _, _ = along_x(layout, L, transposed)
    pivots = plane_at(layout, PIVOTS)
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
        for turn in range(1 + floored):
            pivots, back = line_at(layout, k, FACTORS + 3 * turn), stride if turn else -stride
            for n in range(layout.columns):
                p = layout.columns - 1 - n if turn else n
                near = weight * work[lower + p]
                over = 1 / (
                    1 - weight * work[main + p] - near * work[pivots + 4 * width + p + back]
                )
                work[pivots + p], work[pivots + 2 * width + p] = over, near * over
                work[pivots + 4 * width + p] = weight * work[upper + p] * over
            lower, upper = upper, lower


@inlined
def _solve_along_x(work: int, layout: Layout, source: int, target: int) -> None:
    """Thomas's algorithm along x, for all columns at once."""
    plane, width, pivots = layout.plane, layout.width, plane_at(layout, PIVOTS)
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
    moving: Rows,
    transposed: bool,
    source: int,
    target: int,
) -> None:
    """Thomas's algorithm along each factor, on rows that are transposed to fill the lanes."""
    tile, nodes, columns, width = layout.tile, layout.nodes, layout.columns, layout.width
    factors, last = len(sizes) - 1, plane_at(layout, SCRATCH)
    copy(work, source + (nodes - 1) * width, last, width)
    copy(work, source, target, width)
    for i in range(moving[0], moving[1], LANES):
        for p in range(0, width, LANES):
            transpose(work, source + i * width + p, width, tile + p * LANES, LANES)
        for turn in range(factors):
            k = factors - 1 - turn if transposed else turn
            pivots, stride = line_at(layout, k, FACTORS), stride_of(sizes, k)
            for line in range(stride):
                value = constant(0.0)
                for p in range(line, columns, stride):
                    own = load(work, tile + p * LANES) * spread(work, pivots + p)
                    value = spread(work, pivots + 2 * width + p) * value + own
                    store(work, tile + p * LANES, value)
            for line in range(stride):
                value = constant(0.0)
                for p in range(columns - 1 - line, -1, -stride):
                    own = load(work, tile + p * LANES)
                    value = spread(work, pivots + 4 * width + p) * value + own
                    store(work, tile + p * LANES, value)
        for p in range(0, width, LANES):
            transpose(work, tile + p * LANES, LANES, target + i * width + p, width)
    if moving[1] < nodes:
        copy(work, last, target + (nodes - 1) * width, width)


@kernel
def _solve(
    work: int,
    layout: Layout,
    sizes: Indices,
    moving: Rows,
    transposed: bool,
    source: int,
    target: int,
) -> None:
    """Solve along x and then along V, from one plane into another or the same.

    The other order is unstable at long steps and a high correlation.
    """
    source, target = plane_at(layout, source), plane_at(layout, target)
    for turn in range(2):
        if turn == transposed:
            _solve_along_x(work, layout, source, target)
        else:
            _solve_along_v(work, layout, sizes, moving, transposed, source, target)
        source = target


@inlined
def _impose(
    work: Array, layout: Layout, conditions: Array, data: Array, step: int, share: float, dt: float
) -> None:
    """Give each end its datum, a share of the way through a step.

    With a ``dt``, set the slope that takes it there in that time.
    """
    for side in range(2):
        row = side * (layout.nodes - 1) * layout.width
        values, slope = plane_at(layout, VALUES) + row, plane_at(layout, SLOPE) + row
        for p in range(
            0 if np.isnan(data[step, side, 0] + conditions[side, 0]) else layout.columns
        ):
            q = min(p, data.shape[2] - 1)
            datum = data[step, side, q] * (1 - share) + data[step + 1, side, q] * share
            if dt:
                work[slope + p] = (datum - work[values + p]) / dt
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
    """Take layers of values through some steps, in place. Returns their sum.

    With ``P`` the product of the solves with ``1 - theta dt`` times each implicit part, and ``E``
    the explicit part, a step of the modified Craig-Sneyd scheme is::

        1 + dt P (1 + dt (theta E + (1/2 - theta) F) P) F

    A damped step is ``1 + h P F``, taken ``dt / h`` times with ``h`` in place of ``theta dt``.

    Args:
        work: The matrices, as `assemble` left them.
        sizes: The counts of nodes, as given to `assemble`.
        conditions: The conditions at the ends in x, as given to `assemble`.
        u: The values, by layer, node in x and node in V.
        lengths: The lengths of the steps, in the order in which they are taken.
        damped: Whether each step is damped.
        transposed: Whether to take the transposed steps. The later arguments are then ignored.
        data: The boundary data by time, end and node in V or 1; NaN for none.
        floor: What the values stay above: by layer, node in x and node in V or 1. Or None, which
            spares compiling what it needs.
        scales: The floor's multiple, by time.
        lift: How much higher the floor is at the start of each step than at its end, in its shape;
            or empty. The parts of a damped step meet the floor in between.
    """
    layout, floored = layout_of(work, sizes), floor is not None
    at = address(work)
    moving = 1 - int(np.isnan(conditions[0, 0])), layout.nodes - 1 + int(np.isnan(conditions[1, 0]))
    coupled = len(sizes) > 2 and work[line_at(layout, 2, 0) :][: layout.columns].any()
    theta = _THETA
    if coupled:
        theta = _THETA_COUPLED_FLOORED if floored else _THETA_COUPLED
    grid, rest = (at, layout, sizes, moving), 0.5 - theta
    terms = at, layout, sizes, moving, coupled, transposed
    for layer in range(len(u)):
        read(work, layout, VALUES, u[layer])
        if floor is not None:
            read(work, layout, FLOOR, floor[layer])
        if not transposed:
            _impose(work, layout, conditions, data, 0, 0.0, 0.0)
        for row in range(layout.nodes if floored else 0):
            for p in range(0 if moving[0] <= row < moving[1] else layout.columns):
                n = plane_at(layout, VALUES) + row * layout.width + p
                work[n] = max(work[n], scales[0] * work[n + (FLOOR - VALUES) * layout.plane])
        for step in range(len(lengths)):
            parts = round(1 / theta) if damped[step] else 1
            weight, dt = theta * lengths[step], lengths[step] / parts
            if abs(weight - work[0]) > 1e-11 * weight or work[1] != transposed + 2 * floored:
                _factorise(work, layout, sizes, weight, transposed, floored)
            for part in range(1, parts + 1):
                if transposed:
                    _solve(*grid, transposed, VALUES, SOLVED)
                    if not damped[step]:
                        _apply(*terms, rest * dt, dt / 2, SOLVED, ZERO, SLOPE)
                        _solve(*grid, transposed, SLOPE, SLOPE)
                        add(at, layout, 1.0, SLOPE, SOLVED)
                    _apply(*terms, dt, dt, SOLVED, VALUES, VALUES)
                    continue
                share = part / parts
                if floor is not None and len(lift) and parts > 1:
                    read(work, layout, FLOOR, floor[layer])
                    read(work, layout, SLOPE, lift[layer])
                    add(at, layout, 1 - share, SLOPE, FLOOR)
                _apply(*terms, 1.0, 1.0, VALUES, ZERO, SLOPE)
                _impose(work, layout, conditions, data, step, share, dt)
                for stage in range(1 if damped[step] else 0, 2):
                    if floor is not None:
                        scale = scales[step] * (1 - share) + scales[step + 1] * share
                        solve_above(*grid, weight, dt, scale)
                    else:
                        _solve(*grid, transposed, SLOPE, SOLVED)
                    if not stage:
                        _apply(*terms, rest * dt, dt / 2, SOLVED, SLOPE, SLOPE)
                add(at, layout, dt, SOLVED, VALUES)
        write(work, layout, VALUES, u[layer])
    return u.sum()
