"""FullPDE's time steps for one contract on several assets, whose V is not random."""

import numpy as np

from ....common.arrays import Array
from ....solver.averaged.march import AveragedMarch
from ..basket.boxes import Box
from ..basket.contract import BasketOnGrid
from ..basket.march import BasketMarch
from ..grid.corridors import Corridor
from .steps import ContractSteps, floor_of


class BasketSteps(ContractSteps):
    """`ContractSteps` on a grid in several spots."""

    _contract: BasketOnGrid

    def without_exercise(self, u: Array, later: int, earlier: int) -> Array:
        regions = self.timeline.regions[earlier]

        def step(group: int, remainder: Array) -> Array:
            march = self._march_in(regions.groups[group].corridor)
            return march.back(remainder, later, earlier) if march else 0 * remainder

        return regions.stepped(u, step, self._mesh.frame.present(self._mesh.times.item(earlier)))

    def _march_in(self, corridor: Corridor) -> BasketMarch | None:
        if corridor not in self._marches:
            mesh, box = self._mesh, Box.of(corridor, self._contract.terms, self._mesh.grid)
            arguments = mesh.frame, box, mesh.paths, self._kinks, False
            self._marches[corridor] = BasketMarch(*arguments) if box.holds_spots else None
        march = self._marches[corridor]
        assert not isinstance(march, AveragedMarch)
        return march

    def _with_exercise(self, u: Array, later: int, earlier: int) -> Array:
        """Steps within the window, by the splitting of Ikonen and Toivanen.

        The rate at which exercise raised the values in one step is a source term in the next. So
        the values beside the exercise region feel the floor during a step, and not only after it.
        """
        mesh, date = self._mesh, self._next_date(earlier)
        rate, floor = np.zeros(u.shape), None
        for i in range(later - 1, earlier - 1, -1):
            t, dt = mesh.times.item(i), mesh.times.item(i + 1) - mesh.times.item(i)
            if floor is None or not date.steady_exercise:
                chance = self._contract.chance_at_nodes(t, date)
                floor = floor_of(chance, mesh.paths.v[i]) / chance.discount
            waiting = self.without_exercise(u + dt / 2 * rate, i + 1, i) - dt / 2 * rate
            u = np.maximum(waiting, mesh.frame.present(t) * floor)
            rate = (u - waiting) / dt
        return u
