"""The backward sweep, which gives a contract's value at every spot and state of V."""

from collections import deque
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ....arrays import Array
from ....averaged.generator import nodes_of
from ....averaged.march import AveragedMarch, Floor
from ....kernels.averaged import project
from ....kernels.exercise import smooth_maximum
from ....probing import ignores
from ...contracts.terms import Terms
from ..grid.agenda import Chart, Right
from ..grid.layers import Stage, scenarios_of
from ..grid.walls import Corridor, Walls
from ..query import Query
from .factors import weights_at
from .mesh import Mesh

Marches = dict[Corridor, AveragedMarch | None]


class Sweep:
    """One contract on one rung.

    Attributes:
        v: The nodes in V, as the contract sees them.
        window: The indices of the times between which the holder may always exercise.
    """

    def __init__(self, mesh: Mesh, terms: Terms, stages: list[Stage]) -> None:
        self.mesh, self.chart = mesh, Chart(terms, stages, mesh.frame, mesh.grid, True)
        self.agenda, self.window = (
            self.chart.agenda(mesh.times, True),
            self.chart.window(mesh.times),
        )
        self.v = mesh.frame.driver.restrict(nodes_of(mesh.axes))

    def values(self, marches: Marches, stepwise: bool = False) -> Iterator[tuple[int, Any, Array]]:
        """From maturity back to today: the index of a time, a `Right` then, and the values.

        With a right they are those of waiting, and without one they are final for that time. It
        stops only where something happens, unless ``stepwise``. The values are soon overwritten.
        """
        walls, events, _ = self.agenda
        changes = (i for i in range(1, len(walls)) if walls[i] is not walls[i - 1])
        stops = range(len(walls) + 1) if stepwise else {0, *events, *changes, *self.window[:1]}
        u: Any = None
        push, later = None, None
        for i in sorted(stops, reverse=True):
            if later is not None and i in self.window[:-1]:
                push = np.zeros(u.shape) if push is None or later in events else push
                u = self._held(marches, walls[i], u, later, i, push)
            elif later is not None:
                u = self._stepped(marches, walls[i], u, later, i)
            for event in events.get(i, ()):
                if isinstance(event, Right):
                    yield i, event, u
                    smooth_maximum(u := np.ascontiguousarray(u), self._floor(event))
                else:
                    u = event(u, self.v)
            later = i
            yield i, None, u

    def right(self, i: int) -> Right:
        """That to exercise just after a time."""
        t = self.mesh.times.item(i)
        return self.chart.right(
            t, next(s.layers for s in self.chart.stages if s.t > t * (1 + 1e-11))
        )

    def _floor(self, right: Right) -> Array:
        paid = right.paid(self.v).reshape(len(right.layers), len(right.spots), -1)
        # Far from the money the differences can take the value of waiting a little below 0.
        return np.where(paid > 0, paid, -np.inf) if right.terms.never_negative else paid.copy()

    def _stepped(
        self,
        marches: Marches,
        walls: Walls,
        u: Array,
        later: int,
        i: int,
        push: Array | None = None,
        floor: Floor | None = None,
    ) -> Array:
        """The values at an earlier time. The last two are as `AveragedMarch.back` takes them."""
        parts = walls.remainders(u)
        pushes: Sequence[Any] = [None] * len(parts) if push is None else walls.remainders(push)
        for k, (corridor, nodes, layers, _) in enumerate(walls.groups):
            if corridor not in marches:
                marches[corridor] = self.mesh.march(corridor, self.agenda.rough)
            own = floor and floor._replace(values=floor.values[layers, nodes])
            march = marches[corridor]
            parts[k] = march.back(parts[k], later, i, pushes[k], own) if march else 0 * parts[k]
        if push is not None:
            walls.assemble(pushes, 0.0, push)
        if walls.plain:
            return parts[0]
        return walls.assemble(parts, self.mesh.frame.present(self.mesh.times.item(i)), u)

    def _held(
        self, marches: Marches, walls: Walls, u: Array, later: int, earlier: int, push: Array
    ) -> Array:
        """The same within the window. A floor that keeps its shape serves all the steps at once."""
        right, times = self.right(earlier), self.mesh.times
        linked = any(group.references is not None for group in walls.groups)
        spots, states = scenarios_of(right.layers, right.spots)
        v = np.resize(self.v, (len(self.v), len(spots)))
        if not linked and ignores(lambda t: right.terms.exercise(t, spots, v, states)):
            scales = self.mesh.discounts(earlier, later) / right.discount
            return self._stepped(
                marches, walls, u, later, earlier, push, Floor(self._floor(right), scales)
            )
        for i in range(later - 1, earlier - 1, -1):
            floor = self._floor(self.right(i))
            if not linked:
                u = self._stepped(marches, walls, u, i + 1, i, push, Floor(floor, np.ones(2)))
                continue
            # A remainder has no floor of its own, so the layers are put together first.
            u = np.ascontiguousarray(self._stepped(marches, walls, u, i + 1, i, push))
            least = np.broadcast_to(floor, u.shape).flatten()
            project(u.reshape(-1), push.reshape(-1), least, 1.0, times[i + 1] - times[i])
        return u


class Backward:
    """Today's values of each of a book's prices on one rung."""

    def __init__(self, sweeps: list[Sweep]) -> None:
        self.sweeps, marches = sweeps, Marches()
        self._today = [deque(sweep.values(marches), 1)[0][2] for sweep in sweeps]

    def serves(self, query: Query) -> bool:
        """Whether it has the answer."""
        return True

    def read(self, query: Query, state: Sequence[float]) -> Array:
        """The answers by point and price, if V starts from a state."""
        weights = weights_at(self.sweeps[0].mesh.axes, state)[:, None]
        pairs = zip(self.sweeps, self._today, strict=True)
        return np.hstack([s.chart.reading(query, s.agenda.walls[0])(u @ weights) for s, u in pairs])
