"""Continuous barriers on a grid.

Between its barriers a layer is the layer that a touch leads to, plus a remainder. The equation is
linear, so the remainder solves it too, on the nodes between the barriers, and it equals the touch's
payment on them. A knock-in is thus the plain contract less a knock-out, path by path.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ....common.arrays import Array
from ....common.caching import cached_method
from ....grids.base import Grid, LineInterpolation, PointGrid
from ...contracts.terms import ContinuousBarrier
from ...errors import Unsuitable
from ..frame import Frame
from ..survey.schedule import ScheduleDate
from .layers import Layers

OPEN = (-math.inf, math.inf)

# The spot is never in a corridor with fewer.
_LEAST_NODES = 4


class Corridor(NamedTuple):
    """The part of a grid on which a remainder lives."""

    levels: tuple[float, float] = OPEN
    pays: tuple[float, float] = (0.0, 0.0)
    """The remainder on and past each level."""

    def nodes(self, grid: Grid) -> slice:
        """Those between the levels and on them. A level beyond the grid is never reached."""
        if self.levels == OPEN:
            return slice(0, grid.size)
        (x,), (lower, upper) = grid.axes, self.levels
        first, last = x.searchsorted((lower * (1 - 1e-9), upper * (1 + 1e-9))).tolist()
        return slice(first, max(last, first))

    def part(self, grid: Grid) -> Grid | None:
        """The grid of those nodes, or None if they are too few for the spot ever to be there."""
        nodes = self.nodes(grid)
        if nodes == slice(0, grid.size):
            return grid
        return PointGrid(grid.axes[0][nodes]) if nodes.stop - nodes.start >= _LEAST_NODES else None


class Group(NamedTuple):
    """Layers with one corridor."""

    corridor: Corridor
    nodes: slice
    layers: Any
    references: Any
    """The layer that each leads to, or None if a touch ends the contract."""


class BarrierRegions:
    """The layers of one period, in groups. A group comes after those that it refers to."""

    def __init__(
        self, date: ScheduleDate, barriers: tuple[ContinuousBarrier, ...], grid: Grid
    ) -> None:
        self._layers, self._barriers, self._grid = date.layers, barriers, grid
        self.count = len(date.layers)
        if barriers:
            found = _group(date, barriers)
            self.groups = [
                Group(corridor, corridor.nodes(grid), *rest) for corridor, *rest in found
            ]
        else:
            self.groups = [Group(Corridor(), slice(0, grid.size), np.arange(self.count), None)]
        (first, *others) = self.groups
        #: Whether the layers are their own remainders, on the whole grid.
        self.plain = not others and first.nodes == slice(0, grid.size)

    def fits(self, layers: Layers, barriers: tuple[ContinuousBarrier, ...]) -> bool:
        """Whether these regions also serve a period with some layers and barriers."""
        if barriers != self._barriers or len(layers) != self.count:
            return False
        return not barriers or np.array_equal(layers.states, self._layers.states)

    def stepped(self, u: Array, step: Callable[[int, Array], Array], discount: float) -> Array:
        """The layers at an earlier time, which has that discount factor. It overwrites ``u``.

        ``step`` takes the index of a group and its remainders, and gives those at that time.
        """
        if self.plain:
            return step(0, u)
        remainders = [step(k, remainder) for k, remainder in enumerate(self.remainders(u))]
        return self._assemble(remainders, discount, u)

    def remainders(self, u: Array) -> list[Array]:
        """Each group's."""
        remainders = []
        for _, nodes, layers, references in self.groups:
            remainders.append(u[layers, nodes])
            if references is not None:
                for own, reference in zip(remainders[-1], references, strict=True):
                    own -= u[reference, nodes]
        return remainders

    def _assemble(self, remainders: Sequence[Array], discount: float, out: Array) -> Array:
        """The layers from their remainders, at a time with that discount factor."""
        for (corridor, nodes, layers, references), inside in zip(
            self.groups, remainders, strict=True
        ):
            out[layers, : nodes.start] = discount * corridor.pays[0]
            out[layers, nodes] = inside
            out[layers, nodes.stop :] = discount * corridor.pays[1]
            if references is not None:
                for layer, reference in zip(layers, references, strict=True):
                    out[layer] += out[reference]
        return out

    def lookup(self, frame: Frame, x: Array, derivative: Sequence[int] = ()) -> "Lookup":
        """What gives the layers, or a derivative, at points ``x`` by asset."""
        parts: list[tuple[Any, Any, Array]] = []
        for corridor, nodes, *_ in self.groups:
            below, above = x[0] <= corridor.levels[0], x[0] >= corridor.levels[1]
            inside = ~(below | above)
            read: Any = None
            paid = (below * corridor.pays[0] + above * corridor.pays[1]) * (not derivative)
            if len(x) > 1:
                read = partial(_by_layer, frame.reading(self._grid, x, derivative))
            elif nodes.stop - nodes.start >= _LEAST_NODES and inside.any():
                read = LineInterpolation(self._grid.axes[0][nodes], x[0, inside], len(derivative))
            parts.append((inside, read, paid))
        return Lookup(self, parts)


def _by_layer(matrix: Any, u: Array) -> Array:
    return np.array([matrix @ layer for layer in u])


class Lookup(NamedTuple):
    """Interpolation that keeps to one side of each barrier, where the values are smooth."""

    regions: BarrierRegions
    parts: list[tuple[Any, Any, Array]]
    """For each group: the points inside its corridor, what reads them, and the payments outside."""

    def __call__(self, u: Array, discount: float) -> Array:
        regions = self.regions
        out = np.empty((regions.count, len(self.parts[0][0]), u.shape[2]))
        for group, remainder, (inside, read, paid) in zip(
            regions.groups, [u] if regions.plain else regions.remainders(u), self.parts, strict=True
        ):
            values = np.empty((len(remainder), *out.shape[1:]))
            values[:] = discount * paid[:, None]
            if read is not None:
                values[:, inside] = read(remainder)
            out[group.layers] = values
            if group.references is not None:
                out[group.layers] += out[group.references]
        return out


@cached_method
def _group(date: ScheduleDate, barriers: tuple[ContinuousBarrier, ...]) -> list[Any]:
    """Each group's corridor, layers and references, in the period that ends on a date."""
    terms, layers = date.terms, date.layers
    pending = [barrier.pending(layers.states) for barrier in barriers]
    targets = []
    for barrier, waits in zip(barriers, pending, strict=True):
        found, weights = layers.locate(barrier.applied(layers.states), waits)
        targets.append(np.take_along_axis(found, weights.argmax(axis=0)[None], axis=0)[0])

    def sides(layer: int) -> list[tuple[float, int | None]]:
        """The level that is met first on the way down, and on the way up, each with its watch."""
        live = [(barrier, k) for k, barrier in enumerate(barriers) if pending[k][layer]]
        lowers = [(barrier.lower, k) for barrier, k in live if barrier.lower > 0]
        uppers = [(barrier.upper, k) for barrier, k in live if barrier.upper < math.inf]
        return [max(lowers, default=(-math.inf, None)), min(uppers, default=(math.inf, None))]

    refusal = Unsuitable(
        f"the barriers of {terms.name} lead to different states from one period, which a grid "
        "cannot take apart; use FullMonteCarlo"
    )
    corridors, references = [], []
    for layer in range(len(layers)):
        own = sides(layer)
        leads = {int(targets[k][layer]) for _, k in own if k is not None and not barriers[k].ends}
        reference = leads.pop() if leads else None
        pays = [0.0 if k is None else barriers[k].pay for _, k in own]
        if reference is not None:
            theirs = sides(reference)
            ending = [side for side, (_, k) in enumerate(own) if k is not None and barriers[k].ends]
            narrower = theirs[0][0] > own[0][0] or theirs[1][0] < own[1][0]
            if leads or narrower or any(theirs[side] != own[side] for side in ending):
                raise refusal
            # A barrier that ends both layers pays both alike, and leaves no remainder.
            pays = [0.0 if side in ending else pay for side, pay in enumerate(pays)]
        corridors.append(Corridor((own[0][0], own[1][0]), (pays[0], pays[1])))
        references.append(reference)

    groups: dict[tuple[int, Corridor], list[int]] = {}
    for layer, corridor in enumerate(corridors):
        depth, link = 0, references[layer]
        while link is not None:
            depth, link = depth + 1, references[link]
            if depth > len(layers):
                raise refusal
        groups.setdefault((depth, corridor), []).append(layer)
    return [
        (corridor, np.array(own), np.array([references[k] for k in own]) if depth else None)
        for (depth, corridor), own in sorted(groups.items())
    ]
