"""ADI steps with the matrices that `sheets` describes."""

from typing import Any

import numpy as np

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
    Array,
    D,
    Indices,
    L,
    M,
    add,
    along_v,
    along_x,
    copy,
    plan_of,
    product,
    read,
    sheet_at,
    stride_of,
    strip_at,
    write,
)
from .compile import inlined, kernel
from .obstacle import solve_above
from .simd import LANES, address, constant, load, spread, store, transpose

# The implicit weight: 1 over a whole number, so that a damped step shares the factorisation. The
# first is stable at any correlation of x with V. Two correlated factors need the second, which does
# not damp the kinks that a floor keeps making; the third does.
_THETA = 1 / 3, 1 / 2, 1.0


@kernel
def _apply(
    work: int,
    plan: Any,
    sizes: Indices,
    moving: Any,
    coupled: bool,
    transposed: bool,
    implicit: float,
    explicit: float,
    source: int,
    base: int,
    target: int,
) -> None:
    """Add to a base the two parts of F, each with its weight, times a source.

    V moves only on the rows ``moving``.
    """
    factors, rows = len(sizes) - 1, (0, plan[4])
    product(work, plan, rows, along_x(plan, L, transposed), implicit, source, base, target)
    for k in range(factors):
        stride = stride_of(sizes, k)
        own = along_v(plan, k, A, stride, transposed)
        product(work, plan, moving, own, implicit, source, target, target)
    for k in range(factors + coupled):
        factor = min(k, factors - 1)
        first, reach = along_v(plan, factor, D, stride_of(sizes, factor), transposed), rows
        if k < factors:
            then = along_x(plan, M + 3 * k, transposed)
        else:
            then, reach = along_v(plan, factors, 0, stride_of(sizes, 0), transposed), moving
        if transposed:
            first, then = then, first
        product(work, plan, reach, first, 1.0, source, ZERO, SCRATCH)
        product(work, plan, reach, then, explicit, SCRATCH, target, target)


@kernel
def _factorise(
    work: Array, plan: Any, sizes: Indices, weight: float, transposed: bool, floored: bool
) -> None:
    """Factorise ``1 - weight * matrix`` along each axis: pivots, and the two bands over them."""
    work[0], work[1] = weight, transposed + 2 * floored
    sheet, nodes, width, one, scale = plan[1], plan[4], plan[6], constant(1.0), constant(weight)
    lower, main, upper, _, _ = along_x(plan, L, transposed)
    pivots = sheet_at(plan, PIVOTS)
    for at in range(0, 0 if floored else nodes * width, LANES):
        below = scale * load(work, lower + at)
        ratio = load(work, pivots + 2 * sheet + at - width)
        pivot = one / (one - scale * load(work, main + at) - below * ratio)
        store(work, pivots + at, pivot)
        store(work, pivots + sheet + at, below * pivot)
        store(work, pivots + 2 * sheet + at, scale * load(work, upper + at) * pivot)
    for k in range(len(sizes) - 1):
        number = MONOTONE if floored else A
        lower, main, upper, stride, _ = along_v(plan, k, number, stride_of(sizes, k), transposed)
        for turn in range(1 + floored):
            pivots, back = strip_at(plan, k, FACTORS + 3 * turn), stride if turn else -stride
            for n in range(plan[5]):
                p = plan[5] - 1 - n if turn else n
                near = weight * work[lower + p]
                over = 1 / (
                    1 - weight * work[main + p] - near * work[pivots + 4 * width + p + back]
                )
                work[pivots + p], work[pivots + 2 * width + p] = over, near * over
                work[pivots + 4 * width + p] = weight * work[upper + p] * over
            lower, upper = upper, lower


@inlined
def _solve_along_x(work: int, plan: Any, source: int, target: int) -> None:
    sheet, width, pivots = plan[1], plan[6], sheet_at(plan, PIVOTS)
    for at in range(0, plan[4] * width, LANES):
        value = load(work, source + at) * load(work, pivots + at)
        below = load(work, pivots + sheet + at) * load(work, target + at - width)
        store(work, target + at, value + below)
    for at in range((plan[4] - 1) * width - LANES, -1, -LANES):
        above = load(work, pivots + 2 * sheet + at) * load(work, target + at + width)
        store(work, target + at, load(work, target + at) + above)


@inlined
def _solve_along_v(
    work: int, plan: Any, sizes: Indices, moving: Any, transposed: bool, source: int, target: int
) -> None:
    """The rows are transposed a few at a time, so that a sweep has them in its lanes."""
    tile, nodes, paths, width = plan[3:]
    factors, last = len(sizes) - 1, sheet_at(plan, SCRATCH)
    copy(work, source + (nodes - 1) * width, last, width)
    copy(work, source, target, width)
    for i in range(moving[0], moving[1], LANES):
        for p in range(0, width, LANES):
            transpose(work, source + i * width + p, width, tile + p * LANES, LANES)
        for turn in range(factors):
            k = factors - 1 - turn if transposed else turn
            pivots, stride = strip_at(plan, k, FACTORS), stride_of(sizes, k)
            for line in range(stride):
                value = constant(0.0)
                for p in range(line, paths, stride):
                    own = load(work, tile + p * LANES) * spread(work, pivots + p)
                    value = spread(work, pivots + 2 * width + p) * value + own
                    store(work, tile + p * LANES, value)
            for line in range(stride):
                value = constant(0.0)
                for p in range(paths - 1 - line, -1, -stride):
                    own = load(work, tile + p * LANES)
                    value = spread(work, pivots + 4 * width + p) * value + own
                    store(work, tile + p * LANES, value)
        for p in range(0, width, LANES):
            transpose(work, tile + p * LANES, LANES, target + i * width + p, width)
    if moving[1] < nodes:
        copy(work, last, target + (nodes - 1) * width, width)


@kernel
def _solve(
    work: int, plan: Any, sizes: Indices, moving: Any, transposed: bool, source: int, target: int
) -> None:
    """Solve along x and then along V, from one sheet into another or the same.

    The other order is unstable at long steps and a high correlation.
    """
    source, target = sheet_at(plan, source), sheet_at(plan, target)
    for turn in range(2):
        if turn == transposed:
            _solve_along_x(work, plan, source, target)
        else:
            _solve_along_v(work, plan, sizes, moving, transposed, source, target)
        source = target


@inlined
def _impose(
    work: Array, plan: Any, leans: Array, data: Array, step: int, share: float, dt: float
) -> None:
    """Give each end its datum, a share of the way through a step.

    With a ``dt``, set the slope that takes it there in that time.
    """
    for side in range(2):
        row = side * (plan[4] - 1) * plan[6]
        values, slope = sheet_at(plan, VALUES) + row, sheet_at(plan, SLOPE) + row
        for p in range(0 if np.isnan(data[step, side, 0] + leans[side, 0]) else plan[5]):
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
    leans: Array,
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
        work: After `assemble`, which also took the next two.
        sizes: The counts of nodes.
        leans: The conditions at the ends in x.
        u: By layer, node in x and node in V.
        lengths: Of the steps, in the order in which they are taken.
        damped: Whether each is damped.
        transposed: Whether to take the transposed steps. The rest is then ignored.
        data: By time, end and node in V or 1; NaN for none.
        floor: What the values stay above: by layer, node in x and node in V or 1. Or None, which
            spares compiling what it needs.
        scales: Its multiple, by time.
        lift: How much higher the floor is at the start of each step than at its end, in its shape;
            or empty. The parts of a damped step meet the floor in between.
    """
    plan, floored = plan_of(work, sizes), floor is not None
    at = address(work)
    moving = 1 - int(np.isnan(leans[0, 0])), plan[4] - 1 + int(np.isnan(leans[1, 0]))
    coupled = len(sizes) > 2 and work[strip_at(plan, 2, 0) :][: plan[5]].any()
    theta = _THETA[1 + floored if coupled else 0]
    grid, rest = (at, plan, sizes, moving), 0.5 - theta
    terms = at, plan, sizes, moving, coupled, transposed
    for layer in range(len(u)):
        read(work, plan, VALUES, u[layer])
        if floor is not None:
            read(work, plan, FLOOR, floor[layer])
        if not transposed:
            _impose(work, plan, leans, data, 0, 0.0, 0.0)
        for row in range(plan[4] if floored else 0):
            for p in range(0 if moving[0] <= row < moving[1] else plan[5]):
                n = sheet_at(plan, VALUES) + row * plan[6] + p
                work[n] = max(work[n], scales[0] * work[n + (FLOOR - VALUES) * plan[1]])
        for step in range(len(lengths)):
            parts = round(1 / theta) if damped[step] else 1
            weight, dt = theta * lengths[step], lengths[step] / parts
            if abs(weight - work[0]) > 1e-11 * weight or work[1] != transposed + 2 * floored:
                _factorise(work, plan, sizes, weight, transposed, floored)
            for part in range(1, parts + 1):
                if transposed:
                    _solve(*grid, transposed, VALUES, SOLVED)
                    if not damped[step]:
                        _apply(*terms, rest * dt, dt / 2, SOLVED, ZERO, SLOPE)
                        _solve(*grid, transposed, SLOPE, SLOPE)
                        add(at, plan, 1.0, SLOPE, SOLVED)
                    _apply(*terms, dt, dt, SOLVED, VALUES, VALUES)
                    continue
                share = part / parts
                if floor is not None and len(lift) and parts > 1:
                    read(work, plan, FLOOR, floor[layer])
                    read(work, plan, SLOPE, lift[layer])
                    add(at, plan, 1 - share, SLOPE, FLOOR)
                _apply(*terms, 1.0, 1.0, VALUES, ZERO, SLOPE)
                _impose(work, plan, leans, data, step, share, dt)
                for stage in range(1 if damped[step] else 0, 2):
                    if floor is not None:
                        scale = scales[step] * (1 - share) + scales[step + 1] * share
                        solve_above(*grid, weight, dt, scale)
                    else:
                        _solve(*grid, transposed, SLOPE, SOLVED)
                    if not stage:
                        _apply(*terms, rest * dt, dt / 2, SOLVED, SLOPE, SLOPE)
                add(at, plan, dt, SOLVED, VALUES)
        write(work, plan, VALUES, u[layer])
    return u.sum()
