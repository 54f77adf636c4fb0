"""FullPDE's time steps for one contract: between its barriers, and above its value on exercise.

A *corridor* is the range of spots between a layer's barriers. What is stepped there is the layer's
*remainder*: the layer less the one that a touch leads to, which is its *reference*. While the
holder may exercise at any time, the payment on exercise is a *floor* under the values.
"""

from itertools import pairwise

import numpy as np

from ....common.arrays import Array
from ....grids.times import not_after
from ....solver.averaged.march import AveragedMarch, Floor
from ...errors import Unsuitable
from ..basket.march import BasketMarch
from ..grid.contract import ContractOnGrid
from ..grid.corridors import Corridor
from ..grid.exercise_chance import ExerciseChance
from ..survey.schedule import ScheduleDate
from .mesh import Mesh

#: The steps in each corridor, as they are built. The contracts of a strip share them.
Marches = dict[Corridor, AveragedMarch | BasketMarch | None]


def floor_of(chance: ExerciseChance, v: Array) -> Array:
    """What exercise pays, as ``(layers, spots, nodes in V)``. If it ignores V, the last is 1."""
    paid = chance.paid(v)
    paid = paid.reshape(len(chance.layers), -1, paid.shape[1])
    # Far from the money the differences can take the value of waiting a little below 0, which must
    # not look like a reason to exercise.
    return np.where(paid > 0, paid, -np.inf) if chance.terms.never_negative else paid.copy()


class ContractSteps:
    """The steps of one contract on one mesh.

    Attributes:
        timeline: The contract on the mesh's times.
        window: The indices of the times between which the holder may always exercise.
    """

    def __init__(self, mesh: Mesh, contract: ContractOnGrid, marches: Marches) -> None:
        self._mesh, self._contract, self._marches = mesh, contract, marches
        self.timeline = contract.timeline(mesh.times, floored=True)
        self.window = contract.window(mesh.times)
        # A moving exercise boundary leaves kinks all the time, which would show in gamma.
        self._kinks = self.timeline.kinks | ({1} if 0 in self.window else set())

    def back(self, u: Array, later: int, earlier: int) -> Array:
        """The values at an earlier time, from ``u``, which is overwritten."""
        if earlier in self.window[:-1]:
            return self._with_exercise(u, later, earlier)
        return self.without_exercise(u, later, earlier)

    def without_exercise(self, u: Array, later: int, earlier: int) -> Array:
        """The values at an earlier time, if the holder waits until the later one."""
        regions = self.timeline.regions[earlier]

        def step(group: int, remainder: Array) -> Array:
            corridor = regions.groups[group].corridor
            if (march := self._march(corridor)) is None:
                return 0 * remainder
            return march.back(remainder, later, earlier, self._rebates(corridor, later, earlier))

        return regions.stepped(u, step, self._mesh.frame.present(self._mesh.times.item(earlier)))

    def chance_after(self, i: int) -> ExerciseChance:
        """The opportunity to exercise just after a time in the window."""
        return self._contract.chance(self._mesh.times.item(i), self._next_date(i))

    def _next_date(self, i: int) -> ScheduleDate:
        """The first date of the schedule after the time with an index."""
        t = self._mesh.times.item(i)
        return next(date for date in self._contract.dates if not not_after(date.t, t))

    def _march(self, corridor: Corridor) -> AveragedMarch | None:
        if corridor not in self._marches:
            self._marches[corridor] = self._mesh.march(corridor, self._kinks)
        march = self._marches[corridor]
        assert not isinstance(march, BasketMarch)
        return march

    def _rebates(self, corridor: Corridor, later: int, earlier: int) -> Array:
        """What a corridor's barriers pay in today's money, of the shape ``(times, 2, 1)``."""
        if not any(corridor.pays):
            return np.zeros((later + 1 - earlier, 2, 1))
        return np.outer(self._mesh.discounts(earlier, later), corridor.pays)[..., None]

    def _with_exercise(self, u: Array, later: int, earlier: int) -> Array:
        """Steps within the window. A payment that ignores the time is evaluated only once."""
        mesh, chance = self._mesh, self.chance_after(earlier)
        has_references = any(
            group.references is not None for group in self.timeline.regions[earlier].groups
        )
        if has_references and mesh.frame.jumps:
            raise Unsuitable(
                "under jumps, method FullPDE takes no exercise window beside a barrier that "
                f"changes the state, which rules out {chance.terms.name}; use MixedPDE"
            )
        at_once = not has_references and self._next_date(earlier).steady_exercise
        indices = [later, earlier] if at_once else [*range(later, earlier - 1, -1)]
        for end, start in pairwise(indices):
            chance = self.chance_after(start)
            floor = Floor(floor_of(chance, mesh.v), mesh.discounts(start, end) / chance.discount)
            self._above(floor, u, end, start)
        return u

    def _above(self, floor: Floor, u: Array, later: int, earlier: int) -> None:
        """Step values back in place, and hold them above a floor.

        A remainder has no floor, so each layer is solved whole, and at a barrier it meets the layer
        that a touch leads to.
        """
        before, regions = u.copy(), self.timeline.regions[earlier]
        for (corridor, layers, references), nodes in zip(
            regions.groups, regions.nodes, strict=True
        ):
            march, rebates = self._march(corridor), self._rebates(corridor, later, earlier)
            for k, layer in enumerate(layers.tolist()):
                data, inside, beyond = rebates, u[layer, None, nodes].copy(), 0 * u[layer]
                if references is not None:
                    beyond = u[references[k]]
                    ends = np.clip([nodes.start, nodes.stop - 1], 0, len(beyond) - 1)
                    data = rebates + np.array([beyond[ends], before[references[k], ends]])
                u[layer] = beyond
                u[layer, : nodes.start] += rebates[0, 0]
                u[layer, nodes.stop :] += rebates[0, 1]
                if march:
                    own = Floor(floor.values[layer, None, nodes], floor.scales)
                    u[layer, nodes] = march.back(inside, later, earlier, data, own)[0]
