"""Put a function with kinks or jumps on a grid without losing the order of convergence."""

import math
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from scipy import sparse

from .arrays import Array, Values
from .grids import Grid

_CHUNK = 2**20

_gauss = cache(np.polynomial.legendre.leggauss)


def smooth(
    function: Callable[[Array], Values],
    grid: Grid,
    breaks: Sequence[float] = (),
    filtered: bool = True,
) -> Array:
    """Values on a grid that stand for ``function`` better than its point values do.

    Each is a local average under a fourth-order kernel, so the error of a solve no longer depends
    on where a kink falls between two nodes. Linear functions are kept exactly, and the two nodes
    at each end keep their point values.

    Args:
        function: Takes ``x``, flat for one axis and with a first axis of length N otherwise. On
            one axis it may return several functions as columns.
        grid: Where the values are wanted.
        breaks: On one axis, where the kinks and jumps are. The quadrature is split there.
        filtered: Also remove the sawtooth mode. Central first differences cannot move it, so with
            little diffusion it would stay and make second derivatives oscillate.

    Example:
        >>> step = fd.smooth(lambda x: x > 0.5, fd.UniformGrid(0, 1, 11), breaks=[0.5])
        >>> round(float(step[5]), 6)
        0.5
    """
    axes = grid.axes
    if len(axes) == 1:
        cells = CellAverage(axes[0], breaks)
        return cells(np.asarray(function(cells.points), dtype=float), filtered)

    rules = [_quadrature(x, (), 6 if len(axes) == 2 else 2) for x in axes]
    (leading, across), *rest = rules
    chunks = 1 + math.prod(len(points) for points, _ in rules) // _CHUNK
    slabs = []
    for part in np.array_split(leading, min(chunks, len(leading))):
        x = np.stack(np.meshgrid(part, *(points for points, _ in rest), indexing="ij"))
        slab = np.broadcast_to(np.asarray(function(x), dtype=float), x.shape[1:])
        for axis, (_, average) in enumerate(rest, start=1):
            slab = _along(axis, slab, average.__matmul__)
        slabs.append(slab)
    values = _along(0, np.concatenate(slabs), across.__matmul__)
    for axis, (points, average) in enumerate(rules):
        x, centres = axes[axis], average @ points
        values = _along(axis, values, lambda u, x=x, c=centres: _correct(u, x, c, filtered))
    return values.ravel()


class CellAverage:
    """`smooth` on one axis, for values that the caller takes at `points`."""

    def __init__(self, x: Array, breaks: Sequence[float]) -> None:
        self.points, self._average = _quadrature(x, breaks, 3)
        self._x, self._centres = x, self._average @ self.points

    def __call__(self, values: Array, filtered: bool = True) -> Array:
        return _correct(self._average @ values, self._x, self._centres, filtered)


def _along(axis: int, values: Array, action: Callable[..., Array]) -> Array:
    moved = np.moveaxis(values, axis, 0)
    result = action(moved.reshape(len(moved), -1))
    return np.moveaxis(result.reshape(-1, *moved.shape[1:]), 0, axis)


def _quadrature(x: Array, breaks: Sequence[float], order: int) -> tuple[Array, sparse.csc_array]:
    """Points, and the matrix that averages values there under each node's kernel.

    The kernel is that of cubic interpolation in the node index. A monotone cubic takes the index
    to ``x``.
    """
    size = len(x)
    gaps = np.diff(x)
    slopes = np.concatenate([gaps[:1], 2 / (1 / gaps[1:] + 1 / gaps[:-1]), gaps[-1:]])

    def position(index: Array) -> tuple[Array, Array]:
        cell = np.clip(index.astype(int), 0, size - 2)
        s, gap, left, right = index - cell, gaps[cell], slopes[cell], slopes[cell + 1]
        square, cube = 3 * gap - 2 * left - right, left + right - 2 * gap
        return x[cell] + s * (left + s * (square + s * cube)), left + s * (
            2 * square + 3 * s * cube
        )

    inside = np.array([point for point in breaks if x[0] < point < x[-1]])
    cuts = np.interp(inside, x, np.arange(size))
    for _ in range(4 if len(inside) else 0):  # Newton's method
        reached, slope = position(cuts)
        cuts = np.clip(cuts - (reached - inside) / slope, 0, size - 1)
    edges = np.union1d(np.arange(size), cuts)
    roots, masses = _gauss(order)
    half = np.diff(edges)[:, None] / 2
    index = (edges[:-1, None] + half * (1 + roots)).ravel()
    cell = index.astype(int).clip(max=size - 2)
    s = index - cell
    rows, ends = cell[:, None] + np.arange(-1, 3), np.array([0, 1, size - 2, size - 1])
    outer, inner = s * (s - 1) / 6, (s + 1) * (s - 2) / 2
    weights = np.array([outer * (2 - s), inner * (s - 1), -inner * s, outer * (s + 1)]).T
    weights *= (half * masses).reshape(-1, 1) * ((rows >= 2) & (rows < size - 2))
    starts = np.append(np.arange(0, weights.size, 4), weights.size + np.arange(5))
    entries = np.append(weights, np.ones(4)), np.append(rows.clip(0, size - 1), ends), starts
    return np.append(position(index)[0], x[ends]), sparse.csc_array(entries, (size, len(index) + 4))


def _correct(values: Array, x: Array, centres: Array, filtered: bool) -> Array:
    """Move each average from its kernel's centre of mass to its node, and filter."""
    column = (slice(None),) + (None,) * (values.ndim - 1)
    result = values.copy()
    share = (x - centres)[1:-1] / (centres[2:] - centres[:-2])
    result[1:-1] += share[column] * (values[2:] - values[:-2])
    if not filtered:
        return result
    gaps = np.diff(x)[column]
    scale = 2 * gaps[1:] * gaps[:-1] / (gaps[1:] + gaps[:-1])
    curvature = scale * np.diff(np.diff(result, axis=0) / gaps, axis=0)
    result[2:-2] -= np.diff(curvature, 2, axis=0) / 16
    return result
