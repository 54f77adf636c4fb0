"""The backward sweep, which gives a contract's value at every spot and state of V."""

from collections import deque
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ....common.arrays import Array
from ....evaluation.probing import ignores
from ....kernels.exercise import smooth_maximum
from ....solver.averaged.generator import nodes_of
from ....solver.averaged.march import AveragedMarch, Floor
from ...contracts.terms import Terms
from ...errors import Unsuitable
from ..frame import Frame
from ..grid.barriers import BarrierRegions, Corridor
from ..grid.contract import ContractOnGrid, ExerciseChance
from ..grid.factor_axis import weights_at
from ..grid.layers import Period, scenarios_of
from ..query import Query
from .across_v import AcrossV
from .mesh import Mesh

Marches = dict[Corridor, AveragedMarch | None]


class Sweep:
    """One contract on one rung.

    Attributes:
        v: The nodes in V, as the contract sees them.
        window: The indices of the times between which the holder may always exercise.
    """

    def __init__(self, mesh: Mesh, terms: Terms, periods: list[Period]) -> None:
        self.mesh, self.chart = mesh, ContractOnGrid(terms, periods, mesh.frame, mesh.grid, True)
        self.timeline, self.window = (
            self.chart.timeline(mesh.times, True),
            self.chart.window(mesh.times),
        )
        self.v = mesh.frame.driver.restrict(nodes_of(mesh.axes))
        self._across_v = {
            transfer: AcrossV.of(transfer, date, mesh)
            for date, transfer in zip(self.chart.dates, self.chart.transfers, strict=True)
            if date.period.reads_v
        }

    def values(self, marches: Marches, stepwise: bool = False) -> Iterator[tuple[int, Any, Array]]:
        """From maturity back to today: the index of a time, a chance to exercise, and the values.

        With a right they are those of waiting, and without one they are final for that time. It
        stops only where something happens, unless ``stepwise``. The values are soon overwritten.
        """
        regions, events, _ = self.timeline
        changes = (i for i in range(1, len(regions)) if regions[i] is not regions[i - 1])
        stops = range(len(regions) + 1) if stepwise else {0, *events, *changes, *self.window[:1]}
        u: Any = None
        later = None
        for i in sorted(stops, reverse=True):
            if later is not None and i in self.window[:-1]:
                self._held(marches, regions[i], u, later, i)
            elif later is not None:
                u = self.stepped(marches, regions[i], u, later, i)
            for event in events.get(i, ()):
                if isinstance(event, ExerciseChance):
                    yield i, event, u
                    u = np.ascontiguousarray(u)
                    if event.on_nodes:
                        smooth_maximum(u, self._floor(event))
                    else:
                        np.maximum(u, self._floor(event), out=u)
                else:
                    u = self._across_v.get(event, event)(u, self.v)
            later = i
            yield i, None, u

    def right(self, i: int) -> ExerciseChance:
        """That to exercise just after a time."""
        t = self.mesh.times.item(i)
        return self.chart.right(
            t, next(s.layers for s in self.chart.periods if s.t > t * (1 + 1e-11))
        )

    def _floor(self, right: ExerciseChance) -> Array:
        paid = right.paid(self.v).reshape(len(right.layers), len(right.spots), -1)
        # Far from the money the differences can take the value of waiting a little below 0.
        return np.where(paid > 0, paid, -np.inf) if right.terms.never_negative else paid.copy()

    def _march(self, marches: Marches, corridor: Corridor) -> AveragedMarch | None:
        if corridor not in marches:
            # A moving exercise boundary leaves kinks all the time, which would show in gamma.
            last = {1} if 0 in self.window else set()
            marches[corridor] = self.mesh.march(corridor, self.timeline.rough | last)
        return marches[corridor]

    def _payments(self, corridor: Corridor, later: int, earlier: int) -> Array:
        """What its levels pay, by time and side, with an axis for the nodes in V."""
        if not any(corridor.pays):
            return np.zeros((later + 1 - earlier, 2, 1))
        return np.outer(self.mesh.discounts(earlier, later), corridor.pays)[..., None]

    def stepped(
        self, marches: Marches, regions: BarrierRegions, u: Array, later: int, i: int
    ) -> Array:
        """The values at an earlier time."""
        parts = [u] if regions.plain else regions.remainders(u)
        for k, (corridor, *_) in enumerate(regions.groups):
            march, data = self._march(marches, corridor), self._payments(corridor, later, i)
            parts[k] = march.back(parts[k], later, i, data) if march else 0 * parts[k]
        if regions.plain:
            return parts[0]
        return regions.assemble(parts, self.mesh.frame.present(self.mesh.times.item(i)), u)

    def _held(
        self, marches: Marches, regions: BarrierRegions, u: Array, later: int, earlier: int
    ) -> None:
        """The same within the window, in place. A floor that keeps its shape serves all steps."""
        right = self.right(earlier)
        spots, states = scenarios_of(right.layers, right.spots)
        v = self.v[:, np.arange(len(spots)) % self.v.shape[1]]
        linked = any(group.references is not None for group in regions.groups)
        if linked and self.mesh.frame.jumps:
            raise Unsuitable(
                "under jumps, method FullPDE takes no exercise window beside a barrier that "
                f"changes the state, which rules out {right.terms.name}; use MixedPDE"
            )
        if not linked and ignores(lambda t: right.terms.exercise(t, spots, v, states)):
            scales = self.mesh.discounts(earlier, later) / right.discount
            floor = Floor(self._floor(right), scales)
            return self._above(floor, marches, regions, u, later, earlier)
        for i in range(later - 1, earlier - 1, -1):
            right = self.right(i)
            floor = Floor(self._floor(right), self.mesh.discounts(i, i + 1) / right.discount)
            self._above(floor, marches, regions, u, i + 1, i)

    def _above(
        self, floor: Floor, marches: Marches, regions: BarrierRegions, u: Array, later: int, i: int
    ) -> None:
        """A remainder has no floor, so a layer is solved whole and meets its reference."""
        before = u.copy()
        for corridor, nodes, layers, references in regions.groups:
            march, paid = self._march(marches, corridor), self._payments(corridor, later, i)
            for k, layer in enumerate(layers.tolist()):
                data, inside, beyond = paid, u[layer, None, nodes].copy(), 0 * u[layer]
                if references is not None:
                    beyond = u[references[k]]
                    ends = np.clip([nodes.start, nodes.stop - 1], 0, len(beyond) - 1)
                    data = paid + np.array([beyond[ends], before[references[k], ends]])
                u[layer] = beyond
                u[layer, : nodes.start] += paid[0, 0]
                u[layer, nodes.stop :] += paid[0, 1]
                if march:
                    own = Floor(floor.values[layer, None, nodes], floor.scales)
                    u[layer, nodes] = march.back(inside, later, i, data, own)[0]


class Backward:
    """Today's values of each of a book's prices on one rung.

    It also answers at neighbouring spots, which are those asked for times some ``factors``.
    """

    def __init__(self, sweeps: list[Sweep], factors: Sequence[float]) -> None:
        self.sweeps, self.mesh, self._factors, marches = sweeps, sweeps[0].mesh, factors, Marches()
        self._today = [deque(sweep.values(marches), 1)[0][2] for sweep in sweeps]

    def serves(self, query: Query) -> bool:
        """Whether it has the answer."""
        return True

    def read(self, query: Query, frame: Frame) -> Array:
        """The answers by neighbour, point and price, if V starts where a frame says."""
        points = tuple((spot * factor,) for factor in self._factors for (spot,) in query.points)
        wide, weights = Query(points, query.derivative), weights_at(self.mesh.axes, frame.driver.v0)
        answers = np.empty((len(points), len(self.sweeps)))
        for k, (sweep, u) in enumerate(zip(self.sweeps, self._today, strict=True)):
            reading = sweep.chart.reading(wide, sweep.timeline.regions[0])
            answers[:, k, None] = reading((u @ weights)[..., None])
        return answers.reshape(len(self._factors), len(query.points), -1)
