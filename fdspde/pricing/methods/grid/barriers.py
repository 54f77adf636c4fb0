"""Step and interpolate a contract's layers between their continuous barriers.

A layer's *corridor* is the range of spots between its barriers. The layer is the sum of its
*reference*, which is the layer that a touch leads to (or 0 if a touch ends the contract), and a
*remainder*. Only the remainders are smooth up to their barriers, so they are what is stepped and
interpolated.
"""

import copy
from collections.abc import Callable, Sequence
from typing import Protocol

import attrs
import numpy as np

from ....common.arrays import Array, Flags, Indices
from ....grids.base import LEAST_NODES, Grid
from ....grids.interpolation import LineInterpolation
from ...contracts.terms import ContinuousBarrier
from ..frame import Frame
from ..survey.schedule import ScheduleDate
from .corridors import Corridor, LayerGroup, layer_groups
from .layers import Layers


class Interpolation(Protocol):
    """Takes values by layer, node and column, and gives them by layer, point and column."""

    def __call__(self, u: Array, /) -> Array: ...

    def transposed(self, weights: Array, /) -> Array:
        """The transpose of the linear part: from weights of the points to those of the nodes."""


class BarrierRegions:
    """The layers of one period on one grid, in groups by their corridor.

    Attributes:
        count: The number of layers.
        groups: The layers that share a corridor. Each group comes after those of its references.
        nodes: For each group, the slice of the nodes in its corridor.
        plain: Whether the layers are their own remainders, on the whole grid.
    """

    def __init__(
        self, date: ScheduleDate, barriers: tuple[ContinuousBarrier, ...], grid: Grid
    ) -> None:
        self._layers, self._barriers, self._grid = date.layers, barriers, grid
        self.count, self.groups = len(date.layers), layer_groups(date, barriers)
        self.nodes = [group.corridor.nodes(grid) for group in self.groups]
        self.plain = self.nodes == [slice(0, grid.size)]

    def stacked(self, *others: "BarrierRegions") -> "BarrierRegions":
        """The regions of several contracts on one grid, whose layers follow each other."""
        # A group's place among its contract's keeps it after the groups of its references.
        alike: dict[tuple[int, Corridor, bool], list[LayerGroup]] = {}
        whole = copy.copy(self)
        whole.count = 0
        for regions in (self, *others):
            for place, (corridor, layers, references) in enumerate(regions.groups):
                moved = None if references is None else references + whole.count
                group = LayerGroup(corridor, layers + whole.count, moved)
                alike.setdefault((place, corridor, moved is None), []).append(group)
            whole.count += regions.count
        whole.groups = [LayerGroup.joined(groups) for _, groups in sorted(alike.items())]
        whole.nodes = [group.corridor.nodes(self._grid) for group in whole.groups]
        whole.plain = whole.nodes == [slice(0, self._grid.size)]
        return whole

    def fits(self, layers: Layers, barriers: tuple[ContinuousBarrier, ...]) -> bool:
        """Whether these regions also serve a period with some layers and barriers."""
        if barriers != self._barriers or len(layers) != self.count:
            return False
        return not barriers or np.array_equal(layers.states, self._layers.states)

    def remainders(self, u: Array) -> list[Array]:
        """Each group's remainders, on the nodes of its corridor."""
        if self.plain:
            return [u]
        remainders = []
        for (_, layers, references), nodes in zip(self.groups, self.nodes, strict=True):
            remainders.append(u[layers, nodes])
            if references is not None:
                for own, reference in zip(remainders[-1], references, strict=True):
                    own -= u[reference, nodes]
        return remainders

    def stepped(self, u: Array, step: Callable[[int, Array], Array], discount: float) -> Array:
        """The layers at an earlier time, whose discount factor is given. It overwrites ``u``.

        ``step`` takes the index of a group and its remainders, and gives those at that time.
        """
        if self.plain:
            return step(0, u)
        for k, remainder in enumerate(self.remainders(u)):
            (corridor, layers, references), nodes = self.groups[k], self.nodes[k]
            u[layers, : nodes.start] = discount * corridor.pays[0]
            u[layers, nodes] = step(k, remainder)
            u[layers, nodes.stop :] = discount * corridor.pays[1]
            if references is not None:
                for layer, reference in zip(layers, references, strict=True):
                    u[layer] += u[reference]
        return u

    def ranges(self, group: int) -> Sequence[slice]:
        """For each asset, the nodes of its axis that a group's remainders cover."""
        return [self.nodes[group]]

    def flat_nodes(self, group: int) -> slice | Indices:
        """The nodes of the grid that a group's remainders cover."""
        return self.nodes[group]

    def transposed(self, weights: Array, of_group: Callable[[int, Array], Array]) -> Array:
        """The transpose of any map that acts on each group's remainders, and adds the references.

        ``of_group`` takes a group's index and its layers' weights, and gives its remainders'.
        """
        if self.plain:
            return of_group(0, weights)
        weights, out = weights.copy(), np.zeros((self.count, self._grid.size, weights.shape[2]))
        for k, (_, layers, references) in reversed(list(enumerate(self.groups))):
            nodes, of_remainders = self.flat_nodes(k), of_group(k, weights[layers])
            for place, (layer, own) in enumerate(zip(layers, of_remainders, strict=True)):
                out[layer, nodes] += own
                if references is not None:
                    out[references[place], nodes] -= own
                    weights[references[place]] += weights[layer]
        return out

    def lookup(
        self, frame: Frame, x: Array, discount: float, derivative: Sequence[int] = ()
    ) -> Interpolation:
        """An interpolation of the layers, or a derivative, at ``x`` of shape ``(assets, points)``.

        ``discount`` is the discount factor at the time, which applies to the barriers' payments.
        """
        (axis,), points, order = self._grid.axes, x[0], len(derivative)
        lower, upper = self.groups[0].corridor.levels
        if self.plain and (not self._barriers or lower < points.min() <= points.max() < upper):
            return LineInterpolation(axis, points, order)
        parts = []
        for (corridor, *_), nodes in zip(self.groups, self.nodes, strict=True):
            below, above = points <= corridor.levels[0], points >= corridor.levels[1]
            inside = ~(below | above)
            paid = discount * (below * corridor.pays[0] + above * corridor.pays[1])
            read = None
            if nodes.stop - nodes.start >= LEAST_NODES and inside.any():
                read = LineInterpolation(axis[nodes], points[inside], order)
            parts.append(AtPoints(read, inside, 0 * paid if order else paid, len(axis[nodes])))
        return ByGroup(self, parts)


@attrs.frozen(eq=False)
class ByGroup:
    """The `Interpolation` of all layers, from one of each group's remainders."""

    regions: BarrierRegions
    reads: Sequence[Interpolation]

    def __call__(self, u: Array) -> Array:
        regions = self.regions
        parts = [read(own) for read, own in zip(self.reads, regions.remainders(u), strict=True)]
        out = np.empty((regions.count, *parts[0].shape[1:]))
        for (_, layers, references), values in zip(regions.groups, parts, strict=True):
            out[layers] = values if references is None else values + out[references]
        return out

    def transposed(self, weights: Array) -> Array:
        return self.regions.transposed(weights, lambda k, own: self.reads[k].transposed(own))


@attrs.frozen(eq=False)
class AtPoints:
    """The `Interpolation` of one group's remainders, which have so many ``nodes``."""

    read: Interpolation | None
    """Reads them at the points in the corridor, if there are any."""
    inside: Flags
    """Which points lie in the corridor."""
    outside: Array | float
    """The remainder at the other points: what the barrier pays."""
    nodes: int

    def __call__(self, u: Array) -> Array:
        values = np.empty((len(u), len(self.inside), u.shape[2]))
        values[:] = np.reshape(self.outside, (-1, 1))
        if self.read is not None:
            values[:, self.inside] = self.read(u)
        return values

    def transposed(self, weights: Array) -> Array:
        if self.read is None:
            return np.zeros((len(weights), self.nodes, weights.shape[2]))
        return self.read.transposed(weights[:, self.inside])
