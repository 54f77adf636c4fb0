"""The implicit half of an ADI step, for values that may not fall below a floor."""

from .array_types import Indices
from .averaged_layout import (
    FACTORS,
    FLOOR,
    GIVEN,
    LEAST,
    MONOTONE,
    RATIOS,
    SCRATCH,
    SLOPE,
    SOLVED,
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
    """The three bands of L at some nodes, with diffusion added until no neighbour's is negative."""
    below, above, lacking = load(work, lower + at), load(work, upper + at), constant(0.0)
    if layout.width <= at < (layout.nodes - 1) * layout.width:
        lacking = larger(larger(lacking - below, lacking - above), lacking)
    return below + lacking, load(work, main + at) - lacking - lacking, above + lacking


@inlined
def _hold_along_v(work: int, layout: Layout, factor: int, stride: int, target: int) -> None:
    """Solve along a factor for the plane `GIVEN`, with a result no lower than `LEAST`."""
    tile, nodes, columns, width = layout.tile, layout.nodes, layout.columns, layout.width
    least, swept, best = tile + LANES * width, tile + 2 * LANES * width, tile + 3 * LANES * width
    for row in range(0, nodes * width, LANES * width):
        for p in range(0, width, LANES):
            transpose(work, plane_at(layout, GIVEN) + row + p, width, tile + p * LANES, LANES)
            transpose(work, plane_at(layout, LEAST) + row + p, width, least + p * LANES, LANES)
        for turn in range(2):
            pivots, move = line_at(layout, factor, FACTORS + 3 * turn), -stride if turn else stride
            for line in range(stride):
                first, last = line, columns - stride + line
                first, last = (last, first) if turn else (first, last)
                value = constant(0.0)
                for p in range(first, last + move, move):
                    own = load(work, tile + p * LANES) * spread(work, pivots + p)
                    value = spread(work, pivots + 2 * width + p) * value + own
                    store(work, swept + p * LANES, value)
                for p in range(last, first - move, -move):
                    own = load(work, swept + p * LANES)
                    value = spread(work, pivots + 4 * width + p) * value + own
                    value = kept = larger(value, load(work, least + p * LANES))
                    if turn:
                        kept = larger(value, load(work, best + p * LANES))
                    store(work, best + p * LANES, kept)
        for p in range(0, width, LANES):
            transpose(work, best + p * LANES, LANES, target + row + p, width)


@inlined
def _hold_along_x(work: int, layout: Layout, weight: float, target: int) -> None:
    """Solve along x likewise, and add the result's implicit term to the plane `GIVEN`.

    The steps near a floor all differ, so it factorises as it goes.
    """
    size, width, one, scale = (
        layout.nodes * layout.width,
        layout.width,
        constant(1.0),
        constant(weight),
    )
    given, least = plane_at(layout, GIVEN), plane_at(layout, LEAST)
    ratios, swept = plane_at(layout, RATIOS), plane_at(layout, SCRATCH)
    lower, main, upper, _, _ = along_x(layout, L, False)
    for turn in range(2):
        first, last, back = (size - LANES, 0, width) if turn else (0, size - LANES, -width)
        behind, ahead, move = (upper, lower, -LANES) if turn else (lower, upper, LANES)
        for at in range(first, last + move, move):
            near, own, far = _monotone(work, layout, behind, main, ahead, at)
            pivot = one / (one - scale * (own + near * load(work, ratios + at + back)))
            carried = scale * near * load(work, swept + at + back)
            store(work, ratios + at, scale * far * pivot)
            store(work, swept + at, (load(work, given + at) + carried) * pivot)
        for at in range(last, first - move, -move):
            free = load(work, swept + at) + load(work, ratios + at) * load(work, swept + at - back)
            value = larger(free, load(work, least + at))
            store(work, swept + at, value)
            if turn:
                value = larger(value, load(work, target + at))
            store(work, target + at, value)
    for at in range(0, size, LANES):
        below, own, above = _monotone(work, layout, lower, main, upper, at)
        change = below * load(work, target + at - width) + above * load(work, target + at + width)
        change = change + own * load(work, target + at)
        store(work, given + at, load(work, given + at) + scale * change)


@kernel
def solve_above(
    work: int, layout: Layout, sizes: Indices, moving: Rows, weight: float, dt: float, scale: float
) -> None:
    """Solve for a rate of change that in ``dt`` leaves the values above ``scale`` times the floor.

    Brennan and Schwartz's sweep is exact if it substitutes away from where the floor binds, and is
    too low otherwise. So it is made from both ends, and the larger result is kept. What held one
    axis up is taken off before the next, which may then need less. That keeps the order 2.

    The sweep needs neighbours that only ever raise a node, so where a drift outweighs the diffusion
    it adds the diffusion that is lacking. F stays as it is, so the error is that of a step times a
    cell.
    """
    width, solved, given = layout.width, plane_at(layout, SOLVED), plane_at(layout, GIVEN)
    for at in range(0, layout.nodes * width, LANES):
        floor = constant(scale) * load(work, plane_at(layout, FLOOR) + at)
        least = (floor - load(work, plane_at(layout, VALUES) + at)) * constant(1 / dt)
        store(work, plane_at(layout, LEAST) + at, least)
        store(work, given + at, load(work, plane_at(layout, SLOPE) + at))
    _hold_along_x(work, layout, weight, solved)
    # An end with a condition is done.
    ends = (0, moving[0] * width), (moving[1] * width, layout.nodes * width)
    for first, last in ends:
        copy(work, solved + first, plane_at(layout, RATIOS) + first, last - first)
    for k in range(len(sizes) - 1):
        for at in range(0, layout.nodes * width, LANES):
            value = load(work, solved + at)
            store(work, given + at, value - larger(value - load(work, given + at), constant(0.0)))
        _hold_along_v(work, layout, k, stride_of(sizes, k), solved)
        if k + 2 < len(sizes):
            own = along_v(layout, k, MONOTONE, stride_of(sizes, k), False)
            product(work, layout, moving, own, weight, SOLVED, GIVEN, GIVEN)
    for first, last in ends:
        copy(work, plane_at(layout, RATIOS) + first, solved + first, last - first)
