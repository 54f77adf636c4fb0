"""FullPDE's nodes in the spot and in V, and its times, at one level of refinement."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from ....common.arrays import Array
from ....drivers.paths import Paths
from ....grids.base import Grid
from ....solver.averaged.generator import constant_paths, nodes_of
from ....solver.averaged.march import FREE, AveragedMarch
from ..frame import Frame
from ..grid.corridors import Corridor
from ..plan import GridLevel
from .planning import FullJob, factor_nodes, grid_level


class Mesh(NamedTuple):
    """The mesh at one level."""

    frame: Frame
    level: GridLevel
    grid: Grid
    """The nodes in the spot."""
    axes: list[Array]
    """The nodes in each factor. Several assets have none, since their V is not random."""
    paths: Paths
    """The times, and a path that stays at each node in V; for several assets, V's only path."""

    @classmethod
    def of(cls, job: FullJob, level: int) -> "Mesh":
        """A job's mesh at a level."""
        refined, axes = grid_level(job, level), factor_nodes(job, level)
        grid = job.plan.spots.grid(refined.parts, refined.widening)
        driver, times = job.frame.driver, job.times(refined.parts)
        if axes:
            paths = constant_paths(times, driver.restrict(nodes_of(axes)))
        else:
            paths = driver.evolve(times, np.zeros((len(times) - 1, job.frame.motions, 1)))
        return cls(job.frame, refined, grid, axes, paths)

    @property
    def times(self) -> Array:
        """The ends of the time steps."""
        return self.paths.times

    @property
    def v(self) -> Array:
        """The nodes in V as columns, moved into the driver's domain."""
        return self.paths.v[0]

    def march(self, corridor: Corridor, kinks: Collection[int]) -> AveragedMarch | None:
        """The time steps on the nodes between two barriers, or None if those are too few.

        ``kinks`` are the indices of the times at which the values have kinks, which get damped.
        """
        if (grid := corridor.part(self.grid)) is None:
            return None
        (x,), conditions = grid.axes, FREE.copy()
        for side in (0, 1):
            if corridor.ends_at(side, x.item(-side)):
                conditions[side] = 0.0  # the value on a barrier is given
        still = not self.frame.moving
        return AveragedMarch(
            self.frame, [x, *self.axes], self.times, kinks, conditions, carries=still
        )

    def discounts(self, earlier: int, later: int) -> Array:
        """The discount factors at the times from one index to another."""
        return np.array([*map(self.frame.present, self.times[earlier : later + 1].tolist())])
