"""Put a function ``g`` of a basket's performance on a grid in the spots, averaged over the cells.

Point values at a jump would err at first order; see `grids.smoothing`. Here ``g`` is replaced by a
fine staircase whose *edges* include its jumps, ``g(p) = g[0] + sum(rise[k] * (p > edge[k]))``, and
each step is averaged. The worst performance is above an edge if every asset is, so the average of
that step is a product of averages along the axes. So is that of the best. The mean has no such
product, and its steps are smoothed along the performance instead.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce

import numpy as np
from scipy.special import ndtr

from ....common.arrays import Array, matmul
from ....common.caching import cached_method
from ....grids.smoothing import CellAverage
from ...contracts.performance import Performance

#: Gives a function's values at the nodes. They are made for each use, since a grid may be large.
OnNodes = Callable[[], Array | float]

# Each gap between the nodes of all axes together has this many steps of the staircase.
_STEPS_A_GAP = 3

# Edges closer than this share are one.
_ROUNDING = 1e-9

# The deviation of the mean's smoothing kernel, in cells. The nodes could not resolve one under 0.7.
_KERNEL_WIDTH = 0.75


class PerformanceAverage:
    """Averages functions of a performance on one grid.

    Args:
        performance: The function of the spots.
        axes: The spots at the nodes of each axis.
    """

    def __init__(self, performance: Performance, axes: Sequence[Array]) -> None:
        self._performance = performance
        self._axes = [x / unit for x, unit in zip(axes, performance.units, strict=True)]
        nodes = np.unique(np.concatenate(self._axes))
        places = np.arange((len(nodes) - 1) * _STEPS_A_GAP + 1) / _STEPS_A_GAP
        self._edges = np.interp(places, range(len(nodes)), nodes)

    def staircase(self, breaks: Array) -> tuple[Array, Array]:
        """The inner edges for a function with some breaks, and the middle of each step."""
        inside = breaks[(self._edges[0] < breaks) & (breaks < self._edges[-1])]
        edges = np.union1d(self._edges, inside)
        edges = edges[np.append(True, np.diff(edges) > _ROUNDING * edges[1:])]
        return edges[1:-1], (edges[1:] + edges[:-1]) / 2

    def __call__(self, edges: Array, values: Array, filtered: bool = False) -> OnNodes:
        """The averages of a function, from its values at the middles of a `staircase`."""
        rises = np.diff(values)
        (steps,) = rises.nonzero()
        if not len(steps):
            return partial(float, values[0])
        if self._performance.on == "mean":
            middles = np.r_[edges[0], (edges[1:] + edges[:-1]) / 2, edges[-1]]
            smoothed = values[0] + self._smoothed_steps(middles, edges[steps]) @ rises[steps]
            return partial(_at_mean, self._performance.weights, self._axes, middles, smoothed)
        above = self._averaged_steps(tuple(edges[steps].tolist()), filtered)
        if self._performance.on == "worst":
            return partial(_sum_of_products, values[0], rises[steps], above)
        return partial(_sum_of_products, values[-1], -rises[steps], [1 - one for one in above])

    @cached_method
    def _averaged_steps(self, edges: tuple[float, ...], filtered: bool) -> list[Array]:
        """For each axis, the cell averages of ``x > edge``, by node and edge."""
        rules = [CellAverage(x, edges) for x in self._axes]
        return [cells(cells.points[:, None] > edges, filtered) for cells in rules]

    def _smoothed_steps(self, points: Array, edges: Array) -> Array:
        """``p > edge`` under a Gaussian kernel of order four, by point and edge."""
        weights = self._performance.weights / self._performance.weights.sum()
        cells = [np.interp(edges, (x[1:] + x[:-1]) / 2, np.diff(x)) for x in self._axes]
        z = (points[:, None] - edges) / (
            _KERNEL_WIDTH * np.linalg.norm(weights[:, None] * cells, axis=0)
        )
        return ndtr(z) + z * np.exp(-z * z / 2) / math.sqrt(8 * math.pi)


def _sum_of_products(constant: float, weights: Array, factors: list[Array]) -> Array:
    """``constant + sum over k of weights[k] * outer product of each factor's column k``."""

    def rows_paired(a: Array, b: Array) -> Array:
        return (a[:, None] * b).reshape(-1, len(weights))

    half = len(factors) // 2
    left, right = reduce(rows_paired, factors[:half]), reduce(rows_paired, factors[half:])
    return (constant + matmul(left * weights, right.T)).ravel()


def _at_mean(weights: Array, axes: list[Array], points: Array, values: Array) -> Array:
    shares = [weight / weights.sum() * x for weight, x in zip(weights, axes, strict=True)]
    return np.interp(reduce(np.add.outer, shares).ravel(), points, values)
