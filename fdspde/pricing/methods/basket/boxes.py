"""Step and interpolate a contract's layers between the continuous barriers of a basket.

The worst performance is above a level while every asset is, so the spots that have not touched a
lower barrier form a *box*. So do those below an upper barrier on the best. As on one asset
(`grid.barriers`), a layer is its *reference*, the layer that a touch leads to, plus a *remainder*,
which is smooth in the box and constant outside.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import attrs
import numpy as np
from scipy import sparse

from ....common.arrays import Array, Flags, Indices, along_axis
from ....events import Event
from ....grids.base import LEAST_NODES, Grid, ProductGrid
from ....grids.interpolation import LineInterpolation
from ....grids.lines import PointGrid
from ...contracts.terms import ContinuousBarrier, Terms
from ..frame import Frame
from ..grid.barriers import AtPoints, BarrierRegions, ByGroup, Interpolation
from ..grid.corridors import Corridor, layer_groups
from ..grid.dividends import Resampling, lower_spots
from ..survey.schedule import ScheduleDate


class Box(NamedTuple):
    """The nodes that have not passed a corridor's barrier."""

    sides: list[Corridor]
    """The corridor in each asset's own spot."""
    nodes: tuple[slice, ...]
    axes: list[Array]
    pay: float
    """The remainder on and past the barrier."""

    @classmethod
    def of(cls, corridor: Corridor, terms: Terms, grid: Grid) -> "Box":
        """The box of a corridor in a contract's performance."""
        units = np.ones(len(grid.axes)) if terms.performance is None else terms.performance.units
        lower, upper = corridor.levels
        sides = [Corridor((lower * unit, upper * unit)) for unit in units.tolist()]
        nodes = tuple(side.nodes(PointGrid(x)) for side, x in zip(sides, grid.axes, strict=True))
        axes = [x[own] for x, own in zip(grid.axes, nodes, strict=True)]
        return cls(sides, nodes, axes, corridor.pays[math.isfinite(upper)])

    @property
    def shape(self) -> tuple[int, ...]:
        """The count of nodes on each axis."""
        return tuple(map(len, self.axes))

    @property
    def holds_spots(self) -> bool:
        """Whether the box has enough nodes for the spots to be in it."""
        return min(self.shape) >= LEAST_NODES

    def cut(self, by_axes: Array) -> Array:
        """The view of the box in values by layer, each axis and column."""
        return by_axes[(slice(None), *self.nodes)]

    def inside(self, asset: int, spots: Array) -> Flags:
        """Whether an asset's spots are short of the barrier."""
        lower, upper = self.sides[asset].levels
        return (lower < spots) & (spots < upper) & self.holds_spots


class BoxRegions(BarrierRegions):
    """`BarrierRegions` on a grid in several spots. Each group has one of the ``boxes``."""

    def __init__(
        self, date: ScheduleDate, barriers: tuple[ContinuousBarrier, ...], grid: Grid
    ) -> None:
        self._layers, self._barriers, self._grid = date.layers, barriers, grid
        self.count, self.groups = len(date.layers), layer_groups(date, barriers)
        self.boxes = [Box.of(group.corridor, date.terms, grid) for group in self.groups]
        self.plain = [box.shape for box in self.boxes] == [grid.shape]

    def remainders(self, u: Array) -> list[Array]:
        """Each group's remainders, on the nodes of its box."""
        if self.plain:
            return [u]
        by_axes, remainders = u.reshape(len(u), *self._grid.shape, -1), []
        for (_, layers, references), box in zip(self.groups, self.boxes, strict=True):
            own = box.cut(by_axes)[layers]
            if references is not None:
                own -= box.cut(by_axes)[references]
            remainders.append(own.reshape(len(layers), -1, u.shape[2]))
        return remainders

    def stepped(self, u: Array, step: Callable[[int, Array], Array], discount: float) -> Array:
        if self.plain:
            return step(0, u)
        out = np.empty((len(u), *self._grid.shape, u.shape[2]))
        for k, remainder in enumerate(self.remainders(u)):
            (_, layers, references), box = self.groups[k], self.boxes[k]
            out[layers] = discount * box.pay
            box.cut(out)[layers] = step(k, remainder).reshape(len(layers), *box.shape, u.shape[2])
            if references is not None:
                out[layers] += out[references]
        return out.reshape(u.shape)

    def ranges(self, group: int) -> Sequence[slice]:
        return self.boxes[group].nodes

    def flat_nodes(self, group: int) -> Indices:
        return np.arange(self._grid.size).reshape(self._grid.shape)[self.boxes[group].nodes].ravel()

    def lookup(
        self, frame: Frame, x: Array, discount: float, derivative: Sequence[int] = ()
    ) -> Interpolation:
        reads = []
        for box in self.boxes:
            inside = np.all([box.inside(asset, spots) for asset, spots in enumerate(x)], axis=0)
            read = None
            if inside.any():
                whole = box.shape == self._grid.shape
                part = self._grid if whole else ProductGrid([*map(PointGrid, box.axes)])
                matrix = frame.reading(part, x[:, inside], derivative)
                read = _AlongAxes([matrix], matrix.shape[1:])
            outside = 0.0 if derivative else discount * box.pay
            reads.append(AtPoints(read, inside, outside, math.prod(box.shape)))
        return ByGroup(self, reads)

    def dropped(self, drops: Sequence[float], discount: float) -> Event:
        """The event in which each ``x`` drops by an amount, and then meets the barriers."""
        reads = []
        for box in self.boxes:
            matrices = [self._drop(box, asset, drop) for asset, drop in enumerate(drops)]
            reads.append(_AlongAxes(matrices, box.shape, discount * box.pay))
        return Resampling(ByGroup(self, reads), cells=None)

    def _drop(self, box: Box, asset: int, drop: float) -> sparse.csr_array | None:
        """The matrix from a box's axis to the whole axis, for values that are 0 outside it."""
        x = self._grid.axes[asset]
        if not drop and box.shape[asset] == len(x):
            return None
        (spots,), cells = lower_spots(PointGrid(x), drop, list(box.sides[asset].levels))
        inside, matrix = box.inside(asset, spots), np.zeros((len(spots), box.shape[asset]))
        if inside.any():
            matrix[inside] = LineInterpolation(box.axes[asset], spots[inside]).matrix().toarray()
        return sparse.csr_array(cells(matrix, filtered=False) if cells else matrix)


@attrs.frozen(eq=False)
class _AlongAxes:
    """An `Interpolation` by a matrix for each axis, of values that are constant outside a box."""

    matrices: Sequence[sparse.sparray | None]
    """None leaves an axis as it is."""
    shape: tuple[int, ...]
    outside: float = 0.0

    def __call__(self, u: Array) -> Array:
        values = u.reshape(len(u), *self.shape, u.shape[2]) - self.outside
        for axis, matrix in enumerate(self.matrices, start=1):
            if matrix is not None:
                values = along_axis(matrix, values, axis)
        return values.reshape(len(u), -1, u.shape[2]) + self.outside

    def transposed(self, weights: Array) -> Array:
        pairs = zip(self.matrices, self.shape, strict=True)
        shape = tuple(count if matrix is None else matrix.shape[0] for matrix, count in pairs)
        transposes = [None if matrix is None else matrix.T for matrix in self.matrices]
        return _AlongAxes(transposes, shape)(weights)
