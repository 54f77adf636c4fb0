"""The implicit half of an ADI step, for values that may not fall below a floor."""

from typing import Any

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
    Indices,
    L,
    along_v,
    along_x,
    copy,
    product,
    sheet_at,
    stride_of,
    strip_at,
)
from .compile import inlined, kernel
from .simd import LANES, constant, larger, load, spread, store, transpose


@inlined
def _monotone(work: int, plan: Any, lower: int, main: int, upper: int, at: int) -> Any:
    """The entries of L, with the diffusion that they lack."""
    below, above, lacking = load(work, lower + at), load(work, upper + at), constant(0.0)
    if plan[6] <= at < (plan[4] - 1) * plan[6]:
        lacking = larger(larger(lacking - below, lacking - above), lacking)
    return below + lacking, load(work, main + at) - lacking - lacking, above + lacking


@inlined
def _hold_along_v(work: int, plan: Any, factor: int, stride: int, target: int) -> None:
    """Solve along a factor for the given sheet, no lower than the least."""
    tile, nodes, paths, width = plan[3:]
    least, swept, best = tile + LANES * width, tile + 2 * LANES * width, tile + 3 * LANES * width
    for row in range(0, nodes * width, LANES * width):
        for p in range(0, width, LANES):
            transpose(work, sheet_at(plan, GIVEN) + row + p, width, tile + p * LANES, LANES)
            transpose(work, sheet_at(plan, LEAST) + row + p, width, least + p * LANES, LANES)
        for turn in range(2):
            pivots, move = strip_at(plan, factor, FACTORS + 3 * turn), -stride if turn else stride
            for line in range(stride):
                first, last = line, paths - stride + line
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
def _hold_along_x(work: int, plan: Any, weight: float, target: int) -> None:
    """The same along x, where it also adds the result's implicit term to the given sheet.

    The steps near a floor all differ, so it factorises as it goes.
    """
    size, width, one, scale = plan[4] * plan[6], plan[6], constant(1.0), constant(weight)
    given, least = sheet_at(plan, GIVEN), sheet_at(plan, LEAST)
    ratios, swept = sheet_at(plan, RATIOS), sheet_at(plan, SCRATCH)
    lower, main, upper, _, _ = along_x(plan, L, False)
    for turn in range(2):
        first, last, back = (size - LANES, 0, width) if turn else (0, size - LANES, -width)
        behind, ahead, move = (upper, lower, -LANES) if turn else (lower, upper, LANES)
        for at in range(first, last + move, move):
            near, own, far = _monotone(work, plan, behind, main, ahead, at)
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
        below, own, above = _monotone(work, plan, lower, main, upper, at)
        change = below * load(work, target + at - width) + above * load(work, target + at + width)
        change = change + own * load(work, target + at)
        store(work, given + at, load(work, given + at) + scale * change)


@kernel
def solve_above(
    work: int, plan: Any, sizes: Indices, moving: Any, weight: float, dt: float, scale: float
) -> None:
    """`_solve` for a slope that in ``dt`` takes the values no lower than a multiple of the floor.

    Brennan and Schwartz's sweep is exact if it substitutes away from where the floor binds, and is
    too low otherwise. So it is made from both ends, and the larger result is kept. What held one
    axis up is taken off before the next, which may then need less. That keeps the order 2.

    The sweep needs neighbours that only ever raise a node, so where a drift outweighs the diffusion
    it adds the diffusion that is lacking. F stays as it is, so the error is that of a step times a
    cell.
    """
    width, solved, given = plan[6], sheet_at(plan, SOLVED), sheet_at(plan, GIVEN)
    for at in range(0, plan[4] * width, LANES):
        floor = constant(scale) * load(work, sheet_at(plan, FLOOR) + at)
        least = (floor - load(work, sheet_at(plan, VALUES) + at)) * constant(1 / dt)
        store(work, sheet_at(plan, LEAST) + at, least)
        store(work, given + at, load(work, sheet_at(plan, SLOPE) + at))
    _hold_along_x(work, plan, weight, solved)
    # An end with a condition is done.
    ends = (0, moving[0] * width), (moving[1] * width, plan[4] * width)
    for first, last in ends:
        copy(work, solved + first, sheet_at(plan, RATIOS) + first, last - first)
    for k in range(len(sizes) - 1):
        for at in range(0, plan[4] * width, LANES):
            value = load(work, solved + at)
            store(work, given + at, value - larger(value - load(work, given + at), constant(0.0)))
        _hold_along_v(work, plan, k, stride_of(sizes, k), solved)
        if k + 2 < len(sizes):
            own = along_v(plan, k, MONOTONE, stride_of(sizes, k), False)
            product(work, plan, moving, own, weight, SOLVED, GIVEN, GIVEN)
    for first, last in ends:
        copy(work, sheet_at(plan, RATIOS) + first, solved + first, last - first)
