"""Sort a contract's layers by the continuous barriers that they lie between.

Between its barriers, a layer is the layer that a touch leads to (its *reference*) plus a
*remainder*. The equation is linear, so the remainder solves it too, on the nodes between the
barriers (its *corridor*), and on the barriers it equals the touch's payment. A knock-in is thus the
plain contract less a knock-out, path by path. If a touch ends the contract, there is no reference.
"""

import math
from typing import NamedTuple

import numpy as np

from ....common.arrays import Array, Indices
from ....common.caching import cached_method
from ....grids.base import LEAST_NODES, Grid
from ....grids.lines import PointGrid
from ...contracts.terms import ContinuousBarrier
from ...errors import Unsuitable
from ..survey.schedule import ScheduleDate

# A node is on a barrier if it is within this share of it.
_ROUNDING = 1e-9


class Corridor(NamedTuple):
    """The range of spots on which a remainder lives. By default it has no barriers."""

    levels: tuple[float, float] = (-math.inf, math.inf)
    """The spots of the lower and the upper barrier."""
    pays: tuple[float, float] = (0.0, 0.0)
    """The remainder on and past each level."""

    def nodes(self, grid: Grid) -> slice:
        """The nodes between the levels and on them. A level beyond the grid is never reached."""
        lower, upper = self.levels
        if (lower, upper) == (-math.inf, math.inf):
            return slice(0, grid.size)
        limits = lower * (1 - _ROUNDING), upper * (1 + _ROUNDING)
        first, last = grid.axes[0].searchsorted(limits).tolist()
        return slice(first, max(last, first))

    def part(self, grid: Grid) -> Grid | None:
        """The grid of the corridor's nodes, or None if they are too few to hold the spot."""
        nodes = self.nodes(grid)
        if nodes == slice(0, grid.size):
            return grid
        return PointGrid(grid.axes[0][nodes]) if nodes.stop - nodes.start >= LEAST_NODES else None

    def on_barrier(self, x: Array) -> list[int]:
        """The places of those ends of an axis that lie on a barrier: 0, -1, both or neither."""
        return [-side for side in (0, 1) if self.ends_at(side, x.item(-side))]

    def ends_at(self, side: int, x: float) -> bool:
        """Whether a node lies on the lower (0) or the upper (1) barrier."""
        return math.isclose(x, self.levels[side], rel_tol=_ROUNDING)


class LayerGroup(NamedTuple):
    """The layers that share a corridor."""

    corridor: Corridor
    layers: Indices
    references: Indices | None
    """The layer that a touch takes each to, or None if a touch ends the contract."""

    @classmethod
    def joined(cls, groups: "list[LayerGroup]") -> "LayerGroup":
        """One group from several with the same corridor, of which all or none have references."""
        references = [group.references for group in groups if group.references is not None]
        layers = np.concatenate([group.layers for group in groups])
        return cls(groups[0].corridor, layers, np.concatenate(references) if references else None)


class _FirstBarrier(NamedTuple):
    """The barrier that the spot meets first on its way down, or up."""

    level: float
    barrier: int | None = None
    """The barrier's index among the contract's, if there is one."""


@cached_method
def layer_groups(date: ScheduleDate, barriers: tuple[ContinuousBarrier, ...]) -> list[LayerGroup]:
    """The groups in the period that ends on a date. Each comes after those that it refers to."""
    count = len(date.layers)
    if not barriers:
        return [LayerGroup(Corridor(), np.arange(count), None)]
    corridors, references = _corridors(date, barriers)
    groups: dict[tuple[int, Corridor], list[int]] = {}
    for layer, corridor in enumerate(corridors):
        depth, reference = 0, references[layer]  # the depth counts the references in a row
        while reference is not None:
            depth, reference = depth + 1, references[reference]
            if depth > count:
                raise _entangled(date)
        groups.setdefault((depth, corridor), []).append(layer)
    return [
        LayerGroup(
            corridor, np.array(own), np.array([references[k] for k in own]) if depth else None
        )
        for (depth, corridor), own in sorted(groups.items())
    ]


def _entangled(date: ScheduleDate) -> Unsuitable:
    """The refusal of barriers under which a layer has no single reference."""
    return Unsuitable(
        f"the barriers of {date.terms.name} lead to different states from one period, which a "
        "grid cannot take apart; use FullMonteCarlo"
    )


def _corridors(
    date: ScheduleDate, barriers: tuple[ContinuousBarrier, ...]
) -> tuple[list[Corridor], list[int | None]]:
    """Each layer's corridor and reference."""
    layers = date.layers
    pending = [barrier.pending(layers.states) for barrier in barriers]
    targets: dict[int, Indices] = {}  # by barrier: the layer that a touch takes each layer to
    for k, barrier in enumerate(barriers):
        if not barrier.ends:
            found, weights = layers.locate(barrier.applied(layers.states), pending[k])
            targets[k] = np.take_along_axis(found, weights.argmax(axis=0)[None], axis=0)[0]

    def sides(layer: int) -> tuple[_FirstBarrier, _FirstBarrier]:
        live = [(k, barrier) for k, barrier in enumerate(barriers) if pending[k][layer]]
        lowers = [_FirstBarrier(barrier.lower, k) for k, barrier in live if barrier.lower > 0]
        uppers = [
            _FirstBarrier(barrier.upper, k) for k, barrier in live if barrier.upper < math.inf
        ]
        return max(lowers, default=_FirstBarrier(-math.inf)), min(
            uppers, default=_FirstBarrier(math.inf)
        )

    corridors, references = [], []
    for layer in range(len(layers)):
        lower, upper = own = sides(layer)
        leads = {int(targets[side.barrier][layer]) for side in own if side.barrier in targets}
        pays = [0.0 if side.barrier is None else barriers[side.barrier].pay for side in own]
        reference = leads.pop() if leads else None
        if reference is not None:
            theirs = sides(reference)
            if leads or theirs[0].level > lower.level or theirs[1].level < upper.level:
                raise _entangled(date)
            for k, side in enumerate(own):
                if side.barrier is not None and barriers[side.barrier].ends:
                    if theirs[k] != side:
                        raise _entangled(date)
                    pays[k] = 0.0  # it ends both layers and pays both alike, so leaves no remainder
        corridors.append(Corridor((lower.level, upper.level), (pays[0], pays[1])))
        references.append(reference)
    return corridors, references
