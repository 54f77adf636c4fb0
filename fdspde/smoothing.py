"""Put a function with kinks or jumps on a grid without losing the order of convergence."""

import math
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from scipy import sparse

from .arrays import Array, Values
from .grids import Grid, difference_weights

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
        points, average = _quadrature(axes[0], breaks, 3)
        values = average @ np.asarray(function(points), dtype=float)
        return _correct(values, axes[0], average @ points, filtered)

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


def _along(axis: int, values: Array, action: Callable[..., Array]) -> Array:
    moved = np.moveaxis(values, axis, 0)
    result = action(moved.reshape(len(moved), -1))
    return np.moveaxis(result.reshape(-1, *moved.shape[1:]), 0, axis)


def _quadrature(x: Array, breaks: Sequence[float], order: int) -> tuple[Array, sparse.csr_array]:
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
    for _ in range(4):  # Newton's method
        reached, slope = position(cuts)
        cuts = np.clip(cuts - (reached - inside) / slope, 0, size - 1)
    edges = np.union1d(np.arange(size), cuts)
    roots, masses = _gauss(order)
    half = np.diff(edges)[:, None] / 2
    index = (edges[:-1, None] + half * (1 + roots)).ravel()
    rows = np.floor(index).astype(int)[:, None] + np.arange(-1, 3)
    weights = difference_weights(rows.astype(float), index, 0) * (half * masses).reshape(-1, 1)
    columns = np.broadcast_to(np.arange(len(index))[:, None], rows.shape)
    kept = (rows >= 2) & (rows < size - 2)
    ends = np.array([0, 1, size - 2, size - 1])
    entries = np.concatenate([weights[kept], np.ones(4)])
    places = np.append(rows[kept], ends), np.append(columns[kept], len(index) + np.arange(4))
    return np.append(position(index)[0], x[ends]), sparse.csr_array((entries, places))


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
