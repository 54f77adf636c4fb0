"""ADI steps on a grid in x and in the factors of V. The nodes in V take the place of paths.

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
from .simd import LANES, address, constant, load, spread, store, transpose

Array = NDArray[np.float64]
Indices = NDArray[np.intp]

# The sheets. Those of M_k are the three from _M + 3 k on.
_ZERO, _VALUES, _SLOPE, _SOLVED, _SCRATCH, _SOURCE, _FLOOR, _L, _PIVOTS, _M = *range(8), 10, 13
# The strips: for each factor A, D and the factorisation, and after them C.
_A, _D, _FACTORS, _PER_FACTOR = 0, 3, 6, 9


@inlined
def _plan(origin: int, sizes: Indices) -> Any:
    """Where things are, from the counts of nodes in x and in each factor."""
    nodes, factors = sizes[0], len(sizes) - 1
    paths = sizes[1] * (sizes[2] if factors > 1 else 1)
    width = -(-paths // LANES) * LANES
    # An odd count of cache lines keeps the sheets from competing for the same ones.
    sheet = (((nodes + LANES + 1) * width // LANES) | 1) * LANES
    strips = origin + (_M + 3 * factors) * sheet + 2 * width
    tile = strips + 2 * width * (_PER_FACTOR * factors + 3)
    return origin + width, sheet, strips, tile, nodes, paths, width


@inlined
def _planned(work: Array, sizes: Indices) -> Any:
    # The first two entries say for which weight it is factorised, and whether transposed.
    return _plan(2 * LANES - address(work) // 8 % LANES, sizes)


@kernel
def workspace(sizes: Indices) -> Array:
    """The array ``work`` for these counts of nodes in x and in each factor."""
    plan = _plan(2 * LANES, sizes)
    return np.zeros(plan[3] + LANES * plan[6])


@inlined
def _sheet(plan: Any, number: int) -> int:
    return plan[0] + number * plan[1]


@inlined
def _strip(plan: Any, factor: int, number: int) -> int:
    return plan[2] + 2 * plan[6] * (_PER_FACTOR * factor + number)


@inlined
def _stride(sizes: Indices, factor: int) -> int:
    return sizes[2] if factor + 2 < len(sizes) else 1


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
    plan = _planned(work, sizes)
    sheet, (nodes, paths, width), factors = plan[1], plan[4:], len(sizes) - 1
    work[0] = 0.0
    for k in range(factors):
        count, stride, first = sizes[k + 1], _stride(sizes, k), nodes + k * sizes[1]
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
                work[_strip(plan, k, _A + b) + p] = drift * slope[b] + variance / 2 * bend[b]
                work[_strip(plan, k, _D + b) + p] = inner * slope[b]
                if not k:
                    work[_strip(plan, factors, b) + p] = inner * covariance * slope[b]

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
        sums[:] = 0.0
        for row in range(2, len(table)):
            for p in range(paths):
                sums[p] += table[row, i, p] ** 2 / 2
        for b in range(3):
            band = work[_sheet(plan, _L + b) + i * width :]
            one, two, own = slope[b], bend[b], 1.0 * (b == 1)
            for p in range(paths):
                band[p] = table[1, i, p] * one + sums[p] * two - table[0, i, p] * own
        for k in range(factors if mixes else 0):
            sums[:] = 0.0
            for q in range(factors):
                for p in range(paths):
                    sums[p] += table[2 + q, i, p] * dynamics[k, 1 + q, p]
            for b in range(3):
                band, one = work[_sheet(plan, _M + 3 * k) + b * sheet + i * width :], slope[b]
                for p in range(paths):
                    band[p] = sums[p] * one


@inlined
def _eliminated(weights: Any, leans: Array, side: int) -> Any:
    """A difference next to an end that stores its datum, as in `space`."""
    lower, main, upper = weights
    if side:
        return lower + upper * leans[1, 1], main + upper * leans[1, 0], upper
    return lower, main + lower * leans[0, 0], upper + lower * leans[0, 1]


@inlined
def _matrix(first: int, apart: int, shift: int, gap: int, transposed: bool) -> Any:
    """Where the three bands start, how far the neighbours are, and how far the rows of a band."""
    if transposed:
        return first + 2 * apart - shift, first + apart, first + shift, shift, gap
    return first, first + apart, first + 2 * apart, shift, gap


@inlined
def _along_x(plan: Any, number: int, transposed: bool) -> Any:
    return _matrix(_sheet(plan, number), plan[1], plan[6], plan[6], transposed)


@inlined
def _along_v(plan: Any, factor: int, number: int, stride: int, transposed: bool) -> Any:
    return _matrix(_strip(plan, factor, number), 2 * plan[6], stride, 0, transposed)


@inlined
def _product(
    work: int, plan: Any, rows: Any, matrix: Any, weight: float, source: int, base: int, target: int
) -> None:
    """``target = base + weight * matrix @ source``, on a range of the rows of these sheets."""
    lower, main, upper, shift, gap = matrix
    width, scale = plan[6], constant(weight)
    source, base, target = _sheet(plan, source), _sheet(plan, base), _sheet(plan, target)
    for i in range(rows[0], rows[1]):
        band, at = i * gap, i * width
        for _ in range(width // LANES):
            total = load(work, lower + band) * load(work, source + at - shift)
            total = total + load(work, main + band) * load(work, source + at)
            total = total + load(work, upper + band) * load(work, source + at + shift)
            store(work, target + at, load(work, base + at) + scale * total)
            band, at = band + LANES, at + LANES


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
    sheets: Any,
) -> None:
    """Add to a base the two parts of F, each with its weight, times a source.

    ``sheets`` are the source, the base and the target. V moves only on the rows ``moving``.
    """
    source, base, target = sheets
    factors, rows = len(sizes) - 1, (0, plan[4])
    _product(work, plan, rows, _along_x(plan, _L, transposed), implicit, source, base, target)
    for k in range(factors):
        stride = _stride(sizes, k)
        own = _along_v(plan, k, _A, stride, transposed)
        _product(work, plan, moving, own, implicit, source, target, target)
    for k in range(factors + coupled):
        factor = min(k, factors - 1)
        first, reach = _along_v(plan, factor, _D, _stride(sizes, factor), transposed), rows
        if k < factors:
            then = _along_x(plan, _M + 3 * k, transposed)
        else:
            then, reach = _along_v(plan, factors, 0, _stride(sizes, 0), transposed), moving
        if transposed:
            first, then = then, first
        _product(work, plan, reach, first, 1.0, source, _ZERO, _SCRATCH)
        _product(work, plan, reach, then, explicit, _SCRATCH, target, target)


@kernel
def _factorise(work: Array, plan: Any, sizes: Indices, weight: float, transposed: bool) -> None:
    """Factorise ``1 - weight * matrix`` along each axis: pivots, and the two bands over them."""
    work[0], work[1] = weight, transposed
    sheet, nodes, width, one, scale = plan[1], plan[4], plan[6], constant(1.0), constant(weight)
    lower, main, upper, _, _ = _along_x(plan, _L, transposed)
    pivots = _sheet(plan, _PIVOTS)
    for at in range(0, nodes * width, LANES):
        below = scale * load(work, lower + at)
        ratio = load(work, pivots + 2 * sheet + at - width)
        pivot = one / (one - scale * load(work, main + at) - below * ratio)
        store(work, pivots + at, pivot)
        store(work, pivots + sheet + at, below * pivot)
        store(work, pivots + 2 * sheet + at, scale * load(work, upper + at) * pivot)
    for k in range(len(sizes) - 1):
        lower, main, upper, stride, _ = _along_v(plan, k, _A, _stride(sizes, k), transposed)
        pivots = _strip(plan, k, _FACTORS)
        for p in range(plan[5]):
            near = weight * work[lower + p]
            over = 1 / (1 - weight * work[main + p] - near * work[pivots + 4 * width + p - stride])
            work[pivots + p], work[pivots + 2 * width + p] = over, near * over
            work[pivots + 4 * width + p] = weight * work[upper + p] * over


@inlined
def _solve_along_x(work: int, plan: Any, source: int, target: int) -> None:
    sheet, width, pivots = plan[1], plan[6], _sheet(plan, _PIVOTS)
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
    factors, last = len(sizes) - 1, _sheet(plan, _SCRATCH)
    _copy(work, source + (nodes - 1) * width, last, width)
    _copy(work, source, target, width)
    for i in range(moving[0], moving[1], LANES):
        for p in range(0, width, LANES):
            transpose(work, source + i * width + p, width, tile + p * LANES, LANES)
        for turn in range(factors):
            k = factors - 1 - turn if transposed else turn
            pivots, stride = _strip(plan, k, _FACTORS), _stride(sizes, k)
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
        _copy(work, last, target + (nodes - 1) * width, width)


@kernel
def _solve(
    work: int, plan: Any, sizes: Indices, moving: Any, transposed: bool, sheets: Any
) -> None:
    """Solve along each axis in turn, from one sheet into another or the same."""
    source, target = _sheet(plan, sheets[0]), _sheet(plan, sheets[1])
    for turn in range(2):
        if turn == transposed:
            _solve_along_x(work, plan, source, target)
        else:
            _solve_along_v(work, plan, sizes, moving, transposed, source, target)
        source = target


@inlined
def _copy(work: int, source: int, target: int, count: int) -> None:
    for at in range(0, count, LANES):
        store(work, target + at, load(work, source + at))


@inlined
def _add(work: int, plan: Any, weight: float, source: int, target: int) -> None:
    source, target, scale = _sheet(plan, source), _sheet(plan, target), constant(weight)
    for at in range(0, plan[4] * plan[6], LANES):
        store(work, target + at, load(work, target + at) + scale * load(work, source + at))


@inlined
def _read(work: Array, plan: Any, number: int, values: Array) -> None:
    """Fill a sheet from values by node and path, or by node alone."""
    several = values.shape[1] > 1
    for i in range(plan[4]):
        at = np.uintp(_sheet(plan, number) + i * plan[6])
        for p in range(plan[5]):
            work[at + np.uintp(p)] = values[i, p if several else 0]


@inlined
def _write(work: Array, plan: Any, number: int, values: Array) -> None:
    for i in range(plan[4]):
        at = np.uintp(_sheet(plan, number) + i * plan[6])
        for p in range(plan[5]):
            values[i, p] = work[at + np.uintp(p)]


@inlined
def _impose(
    work: Array, plan: Any, data: Array, step: int, share: float, floor: float, dt: float
) -> None:
    """Give each end its datum, a share of the way through a step.

    With a ``dt``, set the slope that takes it there in that time. ``floor`` scales the floor.
    """
    for side in range(2):
        row = side * (plan[4] - 1) * plan[6]
        values, slope = _sheet(plan, _VALUES) + row, _sheet(plan, _SLOPE) + row
        for p in range(0 if np.isnan(data[step, side, 0]) else plan[5]):
            q = min(p, data.shape[2] - 1)
            datum = data[step, side, q] * (1 - share) + data[step + 1, side, q] * share
            if floor:
                datum = max(datum, floor * work[_sheet(plan, _FLOOR) + row + p])
            if dt:
                work[slope + p] = (datum - work[values + p]) / dt
            else:
                work[values + p] = datum


@kernel
def project(u: Array, push: Array, floor: Array, scale: float, dt: float) -> None:
    """Hold flat values above a multiple of a floor, as Ikonen and Toivanen do, in place.

    ``push`` is the source that held them up through the step, and becomes that for the next.
    """
    for n in range(len(u)):
        free, least = u[n] - dt * push[n], scale * floor[n]
        u[n], push[n] = max(free, least), max(least - free, 0.0) * (1 / dt)


@kernel
def march(
    work: Array,
    sizes: Indices,
    leans: Array,
    u: Array,
    lengths: Array,
    damped: Array,
    theta: float,
    transposed: bool,
    data: Array,
    source: Array,
    floor: Array,
    scales: Array,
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
        theta: The implicit weight, which is 1 over a whole number.
        transposed: Whether to take the transposed steps. The next four are then ignored.
        data: By time, end and node in V or 1; NaN for none.
        source: Like ``u``, or empty. It is added to ``F u``.
        floor: By layer, node in x and node in V or 1; or empty. It updates ``source``.
        scales: Of the floor, by time.
    """
    plan = _planned(work, sizes)
    at, size = address(work), plan[4] * plan[6]
    moving = 1 - int(np.isnan(leans[0, 0])), plan[4] - 1 + int(np.isnan(leans[1, 0]))
    base, rest = np.intp(_SOURCE if len(source) else _ZERO), 0.5 - theta
    values, push = work[_sheet(plan, _VALUES) :][:size], work[_sheet(plan, _SOURCE) :][:size]
    least = work[_sheet(plan, _FLOOR) :][:size]
    coupled = len(sizes) > 2 and work[_strip(plan, 2, 0) :][: plan[5]].any()
    state = at, plan, sizes, moving, bool(coupled), transposed
    for layer in range(len(u)):
        _read(work, plan, _VALUES, u[layer])
        if len(source):
            _read(work, plan, _SOURCE, source[layer])
        if len(floor):
            _read(work, plan, _FLOOR, floor[layer])
        if not transposed:
            _impose(work, plan, data, 0, 0.0, scales[0] if len(floor) else 0.0, 0.0)
        for step in range(len(lengths)):
            parts = round(1 / theta) if damped[step] else 1
            weight, dt = theta * lengths[step], lengths[step] / parts
            if abs(weight - work[0]) > 1e-11 * weight or work[1] != transposed:
                _factorise(work, plan, sizes, weight, transposed)
            for part in range(1, parts + 1):
                if transposed:
                    _solve(at, plan, sizes, moving, transposed, (_VALUES, _SOLVED))
                    if parts == 1:
                        _apply(*state, rest * dt, dt / 2, (_SOLVED, _ZERO, _SLOPE))
                        _solve(at, plan, sizes, moving, transposed, (_SLOPE, _SLOPE))
                        _add(at, plan, 1.0, _SLOPE, _SOLVED)
                    _apply(*state, dt, dt, (_SOLVED, _VALUES, _VALUES))
                    continue
                share = part / parts
                scale = scales[step] * (1 - share) + scales[step + 1] * share if len(floor) else 0.0
                _apply(*state, 1.0, 1.0, (_VALUES, base, _SLOPE))
                _impose(work, plan, data, step, share, scale, dt)
                if parts == 1:
                    _solve(at, plan, sizes, moving, transposed, (_SLOPE, _SOLVED))
                    _apply(*state, rest * dt, dt / 2, (_SOLVED, _SLOPE, _SLOPE))
                _solve(at, plan, sizes, moving, transposed, (_SLOPE, _SLOPE))
                _add(at, plan, dt, _SLOPE, _VALUES)
                if len(floor):
                    project(values, push, least, scale, dt)
        _write(work, plan, _VALUES, u[layer])
        if len(floor):
            _write(work, plan, _SOURCE, source[layer])
    return u.sum()
