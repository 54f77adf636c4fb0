"""The implicit solves of an ADI step, for values u that may not fall below a floor.

Without a floor, `adi` finds the rate of change r of u by solving ``(1 - weight * matrix) r = rhs``
along each axis in turn. The matrix is L along x, and A_k along factor k of V, and the weight is
``theta dt``. Here each solve is a linear complementarity problem instead::

    (1 - weight * matrix) r = rhs + push,    r >= least rate,    push >= 0

The *least rate* takes u just to the floor in the step. The *push* is 0 wherever r exceeds it.

Brennan and Schwartz's sweep is Thomas's algorithm with a maximum in the substitution. It is exact
if it substitutes away from where the floor binds, and too low otherwise. So it is made from both
ends, and the larger result is kept. The sweep needs a *monotone* matrix, in which no neighbour's
entry is negative, so diffusion is added where a drift outweighs it. The right-hand side still comes
from the true generator, so the error is of the order of a time step times a cell.

Names in capitals number the *planes* of ``work``, which have a row for each node in x and a column
for each node in V, and its *lines*, which are one such row. `averaged_layout` arranges them.
"""

from .array_types import Indices
from .averaged_layout import (
    FLOOR,
    LEAST_RATE,
    MONOTONE,
    RATE,
    RATIOS,
    RHS,
    SCRATCH,
    SOLVED,
    V_PIVOTS,
    VALUES,
    L,
    Layout,
    Rows,
    along_v,
    along_x,
    copy,
    line_at,
    plane_at,
    product,
    stride_of,
)
from .compile import inlined, kernel
from .simd import LANES, Vector, constant, larger, load, spread, store, transpose


@inlined
def _monotone(
    work: int, layout: Layout, lower: int, main: int, upper: int, at: int
) -> tuple[Vector, Vector, Vector]:
    """The three bands of L, made monotone, for the SIMD vector of nodes at the offset ``at``."""
    below, above, lacking = load(work, lower + at), load(work, upper + at), constant(0.0)
    if layout.width <= at < (layout.nodes - 1) * layout.width:
        lacking = larger(larger(lacking - below, lacking - above), lacking)
    return below + lacking, load(work, main + at) - lacking - lacking, above + lacking


@inlined
def _sweep_along_v(work: int, layout: Layout, factor: int, stride: int, target: int) -> None:
    """Sweep along a factor with the right-hand side `RHS`. The rate goes to the offset ``target``.

    ``LANES`` rows at a time are transposed into a block, so that one SIMD vector solves them all.
    """
    block, nodes, columns, width = layout.transposes, layout.nodes, layout.columns, layout.width
    room = LANES * width
    least, swept, best = block + room, block + 2 * room, block + 3 * room
    for row in range(0, nodes * width, LANES * width):
        for p in range(0, width, LANES):
            transpose(work, plane_at(layout, RHS) + row + p, width, block + p * LANES, LANES)
            transpose(work, plane_at(layout, LEAST_RATE) + row + p, width, least + p * LANES, LANES)
        for from_last in range(2):
            pivots = line_at(layout, factor, V_PIVOTS + 3 * from_last)
            move = -stride if from_last else stride
            for line in range(stride):
                first, last = line, columns - stride + line
                first, last = (last, first) if from_last else (first, last)
                value = constant(0.0)
                for p in range(first, last + move, move):
                    own = load(work, block + p * LANES) * spread(work, pivots + p)
                    value = spread(work, pivots + 2 * width + p) * value + own
                    store(work, swept + p * LANES, value)
                for p in range(last, first - move, -move):
                    own = load(work, swept + p * LANES)
                    value = spread(work, pivots + 4 * width + p) * value + own
                    value = kept = larger(value, load(work, least + p * LANES))
                    if from_last:
                        kept = larger(value, load(work, best + p * LANES))
                    store(work, best + p * LANES, kept)
        for p in range(0, width, LANES):
            transpose(work, best + p * LANES, LANES, target + row + p, width)


@inlined
def _sweep_along_x(work: int, layout: Layout, weight: float, target: int) -> None:
    """Sweep along x with the right-hand side `RHS`, and put the rate r at the offset ``target``.

    ``weight * L r`` is then added to `RHS`, which makes it r less the push. With a floor the steps
    differ in length, so the matrix is factorised on the way.
    """
    size, width = layout.nodes * layout.width, layout.width
    one, scale = constant(1.0), constant(weight)
    rhs, least = plane_at(layout, RHS), plane_at(layout, LEAST_RATE)
    ratios, swept = plane_at(layout, RATIOS), plane_at(layout, SCRATCH)
    lower, main, upper, _, _ = along_x(layout, L, transposed=False)
    for from_last in range(2):
        first, last, back = (size - LANES, 0, width) if from_last else (0, size - LANES, -width)
        behind, ahead, move = (upper, lower, -LANES) if from_last else (lower, upper, LANES)
        for at in range(first, last + move, move):
            near, own, far = _monotone(work, layout, behind, main, ahead, at)
            pivot = one / (one - scale * (own + near * load(work, ratios + at + back)))
            carried = scale * near * load(work, swept + at + back)
            store(work, ratios + at, scale * far * pivot)
            store(work, swept + at, (load(work, rhs + at) + carried) * pivot)
        for at in range(last, first - move, -move):
            free = load(work, swept + at) + load(work, ratios + at) * load(work, swept + at - back)
            value = larger(free, load(work, least + at))
            store(work, swept + at, value)
            if from_last:
                value = larger(value, load(work, target + at))
            store(work, target + at, value)
    for at in range(0, size, LANES):
        below, own, above = _monotone(work, layout, lower, main, upper, at)
        change = below * load(work, target + at - width) + above * load(work, target + at + width)
        change = change + own * load(work, target + at)
        store(work, rhs + at, load(work, rhs + at) + scale * change)


@kernel
def solve_above(
    work: int,
    layout: Layout,
    sizes: Indices,
    free_rows: Rows,
    weight: float,
    dt: float,
    scale: float,
) -> None:
    """Solve from `RATE` into `SOLVED`, so that ``VALUES + dt * SOLVED >= scale * FLOOR``.

    The push of one axis is taken off before the solve along the next, which may then need less of
    it. That keeps the scheme's order 2. ``sizes`` has the counts of nodes on the axes, and
    ``free_rows`` the range of rows without a boundary condition.
    """
    width, solved, rhs = layout.width, plane_at(layout, SOLVED), plane_at(layout, RHS)
    for at in range(0, layout.nodes * width, LANES):
        floor = constant(scale) * load(work, plane_at(layout, FLOOR) + at)
        least = (floor - load(work, plane_at(layout, VALUES) + at)) * constant(1 / dt)
        store(work, plane_at(layout, LEAST_RATE) + at, least)
        store(work, rhs + at, load(work, plane_at(layout, RATE) + at))
    _sweep_along_x(work, layout, weight, solved)
    # The solves along V must not change an end with a condition, so it is saved and put back.
    ends = (0, free_rows[0] * width), (free_rows[1] * width, layout.nodes * width)
    for first, last in ends:
        copy(work, solved + first, plane_at(layout, RATIOS) + first, last - first)
    for k in range(len(sizes) - 1):
        for at in range(0, layout.nodes * width, LANES):
            value = load(work, solved + at)
            store(work, rhs + at, value - larger(value - load(work, rhs + at), constant(0.0)))
        _sweep_along_v(work, layout, k, stride_of(sizes, k), solved)
        if k + 2 < len(sizes):  # another factor follows, and needs the rate less this push
            matrix = along_v(layout, k, MONOTONE, stride_of(sizes, k), transposed=False)
            product(work, layout, free_rows, matrix, weight, SOLVED, RHS, RHS)
    for first, last in ends:
        copy(work, plane_at(layout, RATIOS) + first, solved + first, last - first)
