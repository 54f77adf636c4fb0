"""One time step on a product of axes, where each axis has coefficients of its own.

Over the step, the generator is a sum of Kronecker products of tridiagonal matrices::

    F = sum over i of A_i + E          E = sum over i < j of correlation[i, j] D_i D_j

``A_i = drift d/dx + (deviation**2 / 2) d2/dx2`` and ``D_i = deviation d/dx`` act along axis i. With
``P = product over i of (1 - theta A_i)^-1``, the modified Craig-Sneyd step is::

    y = P F u          u += y + P (theta E + (1/2 - theta) F) y

A *damped* step, for values with kinks, is two of ``u = P (u + E u / 2)`` with theta = 1/2. Along a
path of V the step also has a *flow*, ``exp(shift d/dx)`` along each axis.

The lanes of a SIMD vector hold several paths. For a single column of values they hold neighbouring
nodes of the last axis instead, whose lines are then transposed in blocks.
"""

from typing import NamedTuple

from .array_types import Array, Indices
from .compile import inlined, kernel
from .simd import DOUBLE_BYTES, LANES, Vector, address, constant, load, store, transpose

# A node's record in the table has three vectors for each of these: the bands of A and of D, and the
# factorisations of ``1 - theta A`` and of the flow's pole. These are the offsets in the record.
_A, _D, _IMPLICIT, _FLOW, _RECORD = range(0, 15 * LANES, 3 * LANES)

# The planes of values in the work array. One for each D_i u follows, except for the first axis.
_U, _Y, _T, _FIRST_SLOPE = range(4)

# So many vectors of lines are taken together, as a *bundle*. Then memory is read in runs, no row of
# a solve waits for the one before, and the lines still fit the cache.
_BUNDLE = 32

# Lines that are passed over many times in scratch space take this many, to stay in the first cache.
_SCRATCH_BUNDLE = 8


class _Lines(NamedTuple):
    """A bundle of lines along an axis. Node i of vector k is at ``start + i step + k gap``."""

    start: int
    step: int
    gap: int
    nodes: int
    vectors: int


class _Layout(NamedTuple):
    """Where things are in the work array. A plane of values has ``rows`` of ``width`` numbers."""

    rows: int
    width: int
    across: bool
    """Whether the last axis runs across a row. If not, a row is one vector of paths."""
    scratch: int
    table: int
    correlation: int
    size: int


@kernel
def _layout(sizes: Indices, across: bool) -> _Layout:
    def rounded(count: int) -> int:
        return -(-count // LANES) * LANES

    rows = rounded(sizes[:-1].prod()) if across else sizes.prod()
    width = rounded(sizes[-1]) if across else LANES
    scratch = (_FIRST_SLOPE + len(sizes) - 1) * rows * width
    table = scratch + rounded(sizes.max()) * _BUNDLE * LANES
    correlation = table + sizes.sum() * _RECORD
    size = correlation + len(sizes) ** 2 * LANES
    return _Layout(rows, width, across, scratch, table, correlation, size)


def work_size(sizes: Indices, columns: int) -> int:
    """How many numbers `step` needs as its ``work``."""
    return _layout(sizes, columns == 1).size + LANES


@inlined
def _factorise(work: Array, at: int, before: int, lower: float, main: float, upper: float) -> None:
    """One row of Thomas's factorisation of ``1 - matrix``. The row ``before`` is done already."""
    pivot = 1 / (1 - main - lower * work[before + 2 * LANES])
    work[at], work[at + LANES], work[at + 2 * LANES] = pivot, lower * pivot, upper * pivot


@kernel
def _tabulate(
    work: Array,
    layout: _Layout,
    differences: Array,
    coefficients: Array,
    correlation: Array,
    first: int,
    theta: float,
    pole: float,
) -> None:
    """Fill the table for the paths from ``first`` on. An axis's first node has no lower band."""
    for lane in range(LANES):
        for i in range(len(correlation)):
            for j in range(len(correlation)):
                entry = correlation[i, j, min(first + lane, correlation.shape[2] - 1)]
                work[layout.correlation + (i * len(correlation) + j) * LANES + lane] = entry
    work[layout.table + _IMPLICIT : layout.table + _RECORD] = 0.0
    for node in range(len(differences)):
        slope, curvature, inner = differences[node, 0], differences[node, 1], differences[node, 2]
        for lane in range(LANES):
            path = min(first + lane, coefficients.shape[2] - 1)
            drift, deviation = coefficients[0, node, path], coefficients[1, node, path]
            at = layout.table + node * _RECORD + lane
            before = at - _RECORD if node else at
            for k in range(3):
                work[at + _A + k * LANES] = drift * slope[k] + deviation**2 / 2 * curvature[k]
                work[at + _D + k * LANES] = deviation * inner[k]
            a = at + _A
            bands = theta * work[a], theta * work[a + LANES], theta * work[a + 2 * LANES]
            _factorise(work, at + _IMPLICIT, before + _IMPLICIT, *bands)
            shift = coefficients[2, node, path] / pole
            bands = shift * slope[0], shift * slope[1], shift * slope[2]
            _factorise(work, at + _FLOW, before + _FLOW, *bands)


@inlined
def _product(work: int, bands: int, weight: float, source: _Lines, out: _Lines, add: bool) -> None:
    """``out = weight * matrix @ source``, plus the old ``out`` if ``add``."""
    scale = constant(weight)
    for i in range(source.nodes):
        at = bands + i * _RECORD
        lower, main = scale * load(work, at), scale * load(work, at + LANES)
        upper = scale * load(work, at + 2 * LANES)
        below, above = source.step * (i > 0), source.step * (i < source.nodes - 1)
        for k in range(source.vectors):
            here, target = _at(source, i, k), _at(out, i, k)
            total = lower * load(work, here - below) + main * load(work, here)
            total = total + upper * load(work, here + above)
            store(work, target, total + load(work, target) if add else total)


@inlined
def _solve(work: int, factors: int, lines: _Lines, weight: float, added: _Lines) -> None:
    """Thomas's algorithm in place, for the right-hand side ``lines + weight * added``."""
    scale = constant(weight)
    for i in range(lines.nodes):
        pivot, lower = load(work, factors + i * _RECORD), load(work, factors + i * _RECORD + LANES)
        below = lines.step * (i > 0)
        for k in range(lines.vectors):
            here = _at(lines, i, k)
            value = load(work, here)
            if weight:
                value = value + scale * load(work, _at(added, i, k))
            store(work, here, lower * load(work, here - below) + pivot * value)
    for i in range(lines.nodes - 2, -1, -1):
        upper = load(work, factors + i * _RECORD + 2 * LANES)
        for k in range(lines.vectors):
            here = _at(lines, i, k)
            store(work, here, upper * load(work, here + lines.step) + load(work, here))


@inlined
def _add(work: int, weight: Vector, source: _Lines, out: _Lines, add: bool) -> None:
    """``out = weight * source``, plus the old ``out`` if ``add``."""
    for i in range(source.nodes):
        for k in range(source.vectors):
            term, target = weight * load(work, _at(source, i, k)), _at(out, i, k)
            store(work, target, term + load(work, target) if add else term)


@inlined
def _at(lines: _Lines, node: int, vector: int) -> int:
    return lines.start + node * lines.step + vector * lines.gap


@inlined
def _in_plane(layout: _Layout, plane: int, lines: _Lines) -> _Lines:
    """The lines of the first plane, in another."""
    start = plane * layout.rows * layout.width + lines.start
    return _Lines(start, lines.step, lines.gap, lines.nodes, lines.vectors)


@inlined
def _in_scratch(start: int, nodes: int, vectors: int) -> _Lines:
    return _Lines(start, vectors * LANES, LANES, nodes, vectors)


@kernel
def _table_of(layout: _Layout, sizes: Indices, axis: int) -> int:
    """Where an axis's records begin."""
    return layout.table + sizes[:axis].sum() * _RECORD


@kernel
def _bundles(layout: _Layout, sizes: Indices, axis: int, most: int) -> list[_Lines]:
    """All lines of the first plane along an axis that does not run across the rows."""
    nodes, outer = sizes[axis], sizes[:axis].prod()
    step = layout.width * sizes[axis + 1 : len(sizes) - layout.across].prod()
    if step == LANES:  # the lines have no neighbours in memory, so a bundle takes successive ones
        gap = nodes * step
        return [
            _Lines(k * gap, step, gap, nodes, min(outer - k, most)) for k in range(0, outer, most)
        ]
    return [
        _Lines(
            k * nodes * step + inner * LANES, step, LANES, nodes, min(step // LANES - inner, most)
        )
        for k in range(outer)
        for inner in range(0, step // LANES, most)
    ]


@inlined
def _transpose(work: int, layout: _Layout, plane: int, row: int, lines: _Lines, back: bool) -> None:
    """Turn some rows of a plane, from ``row`` on, into lines; or those lines ``back`` into rows."""
    for k in range(lines.vectors):
        for p in range(0, layout.width, LANES):
            in_rows = (plane * layout.rows + row + k * LANES) * layout.width + p
            if back:
                transpose(work, _at(lines, p, k), lines.step, in_rows, layout.width)
            else:
                transpose(work, in_rows, layout.width, _at(lines, p, k), lines.step)


@kernel
def _apply(
    work: int,
    layout: _Layout,
    sizes: Indices,
    source: int,
    implicit: float,
    explicit: float,
    target: int,
) -> None:
    """``target = (implicit * (F - E) + explicit * E) @ source``, for two planes."""
    last, slopes = len(sizes) - 1, _FIRST_SLOPE - 1
    table = _table_of(layout, sizes, last)
    for row in range(0, layout.rows * layout.across, _SCRATCH_BUNDLE * LANES):
        vectors = min((layout.rows - row) // LANES, _SCRATCH_BUNDLE)
        u = _in_scratch(layout.scratch, sizes[last], vectors)
        out = _in_scratch(u.start + layout.width * u.step, sizes[last], vectors)
        _transpose(work, layout, source, row, u, False)
        _transpose(work, layout, source, row, out, False)  # for the zeros that pad each row
        _product(work, table + _A, implicit, u, out, False)
        _transpose(work, layout, target, row, out, True)
        _product(work, table + _D, 1.0, u, out, False)
        _transpose(work, layout, slopes + last, row, out, True)
    for axis in range(last - layout.across, -1, -1):
        table = _table_of(layout, sizes, axis)
        correlation = layout.correlation + axis * len(sizes) * LANES
        for lines in _bundles(layout, sizes, axis, _BUNDLE):
            u, out = _in_plane(layout, source, lines), _in_plane(layout, target, lines)
            _product(work, table + _A, implicit, u, out, axis < last)
            if axis:
                _product(work, table + _D, 1.0, u, _in_plane(layout, slopes + axis, lines), False)
            total = _in_scratch(layout.scratch, lines.nodes, lines.vectors)
            for j in range(axis + 1, last + 1):
                weight = load(work, correlation + j * LANES)
                _add(work, weight, _in_plane(layout, slopes + j, lines), total, j > axis + 1)
            if axis < last:
                _product(work, table + _D, explicit, total, out, True)


@kernel
def _solve_all(work: int, layout: _Layout, sizes: Indices, plane: int) -> None:
    """Apply P to a plane, in place."""
    for axis in range(len(sizes) - layout.across):
        factors = _table_of(layout, sizes, axis) + _IMPLICIT
        for bundle in _bundles(layout, sizes, axis, _BUNDLE):
            lines = _in_plane(layout, plane, bundle)
            _solve(work, factors, lines, 0.0, lines)
    factors = _table_of(layout, sizes, len(sizes) - 1) + _IMPLICIT
    for row in range(0, layout.rows * layout.across, _SCRATCH_BUNDLE * LANES):
        vectors = min((layout.rows - row) // LANES, _SCRATCH_BUNDLE)
        lines = _in_scratch(layout.scratch, sizes[-1], vectors)
        _transpose(work, layout, plane, row, lines, False)
        _solve(work, factors, lines, 0.0, lines)
        _transpose(work, layout, plane, row, lines, True)


@kernel
def _flow(work: int, layout: _Layout, sizes: Indices, series: Array) -> None:
    """``u = sum over k of series[k] (1 - shift d/dx / pole)^-(k + 1) u``, by Horner's rule."""
    for axis in range(len(sizes)):
        factors = _table_of(layout, sizes, axis) + _FLOW
        for u in _bundles(layout, sizes, axis, _SCRATCH_BUNDLE):
            total = _in_scratch(layout.scratch, u.nodes, u.vectors)
            _add(work, constant(0.0), u, total, False)
            for k in range(len(series) - 1, -1, -1):
                _solve(work, factors, total, series[k], u)
            _add(work, constant(1.0), total, u, False)


@inlined
def _add_to_u(work: int, layout: _Layout, plane: int) -> None:
    u = _Lines(0, 0, LANES, 1, layout.rows * layout.width // LANES)
    _add(work, constant(1.0), _in_plane(layout, plane, u), u, True)


@kernel
def _copy(
    source: Array, source_step: int, target: Array, target_step: int, rows: int, count: int
) -> None:
    """Copy the first ``count`` numbers of each row, between two flat arrays."""
    whole = count - count % LANES
    for row in range(rows):
        for p in range(0, whole, LANES):
            store(target, row * target_step + p, load(source, row * source_step + p))
        for p in range(whole, count):
            target[row * target_step + p] = source[row * source_step + p]


@kernel
def step(
    work: Array,
    u: Array,
    sizes: Indices,
    differences: Array,
    coefficients: Array,
    correlation: Array,
    theta: float,
    damped: bool,
    flow_first: bool,
    pole: float,
    series: Array,
) -> float:
    """Take ``u`` through one step in place. The result is finite if the values are.

    Args:
        work: Of `work_size`. It must hold finite numbers, such as zeros or the last call's.
        u: Of the shape ``(layers, nodes, columns)``, with one column or whole vectors of paths.
        sizes: The count of nodes on each axis, of which there are two or more.
        differences: For the nodes of all axes in turn, three bands each of ``d/dx``, of ``d2/dx2``
            and of the ``d/dx`` in D. The shape is ``(nodes, 3, 3)``.
        coefficients: The drift, deviation and shift over the step, by node and path.
        correlation: Of the shape ``(axes, axes, paths or 1)``.
        theta: The implicit weight of an undamped step.
        damped: Whether the step is damped.
        flow_first: Whether the flow comes before the rest of the step. One column has no flow.
        pole: With ``series``, the rational approximation of the exponential.
        series: See `_flow`.
    """
    work = work[-address(work) // DOUBLE_BYTES % LANES :]  # aligned to a vector
    layout, at, total = _layout(sizes, u.shape[2] == 1), address(work), 0.0
    theta = 0.5 if damped else theta
    count, stride = (sizes[-1], sizes[-1]) if layout.across else (LANES, u.shape[2])
    rows = u[0].size // stride
    for first in range(0, u.shape[2], LANES):
        _tabulate(work, layout, differences, coefficients, correlation, first, theta, pole)
        for layer in range(len(u)):
            values = u[layer].reshape(-1)[first:]
            _copy(values, stride, work, layout.width, rows, count)
            if flow_first and not layout.across:
                _flow(at, layout, sizes, series)
            for part in range(2):
                if damped:
                    _apply(at, layout, sizes, _U, 0.0, 0.5, _T)
                    _add_to_u(at, layout, _T)
                    _solve_all(at, layout, sizes, _U)
                    continue
                source, target = (_Y, _T) if part else (_U, _Y)
                implicit, explicit = (0.5 - theta, 0.5) if part else (1.0, 1.0)
                _apply(at, layout, sizes, source, implicit, explicit, target)
                _solve_all(at, layout, sizes, target)
                _add_to_u(at, layout, target)
            if not (flow_first or layout.across):
                _flow(at, layout, sizes, series)
            _copy(work, layout.width, values, stride, rows, count)
            total += work[: rows * layout.width : layout.width].sum()
    return total
