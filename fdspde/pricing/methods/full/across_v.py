"""Average a date's outcome over the cells in V, where it jumps or bends along a factor."""

from functools import partial, reduce

import attrs
import numpy as np

from ....common.arrays import Array, matmul
from ....drivers.paths import Paths
from ....events import Event, Moment
from ....grids.base import LineInterpolation
from ....grids.smoothing import CellAverage
from ....solver.averaged.generator import constant_paths, nodes_of
from ..survey.schedule import ScheduleDate
from ..survey.trials import outcomes, search_input
from .mesh import Mesh

# A factor's axis is searched for breaks at this many points.
_SAMPLES = 2049


@attrs.frozen(eq=False)
class AcrossV(Event):
    """A settlement on the points of a quadrature in V, with its result averaged onto the nodes.

    On the nodes alone, a jump would be misplaced by up to half a cell, which is of first order.
    """

    settlement: Event
    points: Paths
    """A path that stays at each of the points."""
    to_points: Array
    to_nodes: Array

    @classmethod
    def of(cls, settlement: Event, date: ScheduleDate, mesh: Mesh) -> Event:
        """The transfer of a date that reads V, averaged along each factor in which it breaks."""
        term, parts = partial(outcomes, date.terms, date.t, date.after), []
        for factor, nodes in enumerate(mesh.axes):
            samples = np.interp(np.linspace(0, len(nodes) - 1, _SAMPLES), range(len(nodes)), nodes)
            samples = np.unique(samples.clip(np.broadcast_to(mesh.frame.driver.lower, 2)[factor]))
            size = float(np.median(np.abs(nodes)))
            fixed, breaks = search_input(date.terms, date.period, term, factor, samples, size)
            if breaks:
                cells = CellAverage(nodes, fixed)
                to_points = LineInterpolation(nodes, cells.points).matrix().toarray()
                parts.append((cells.points, to_points, cells(np.eye(len(to_points)), False)))
            else:
                parts.append((nodes, np.eye(len(nodes)), np.eye(len(nodes))))
        points, to_points, to_nodes = zip(*parts, strict=True)
        if all(own is nodes for own, nodes in zip(points, mesh.axes, strict=True)):
            return settlement
        v = mesh.frame.driver.restrict(nodes_of(points))
        return cls(
            settlement,
            constant_paths(mesh.times[:1], v),
            reduce(np.kron, to_points).T,
            reduce(np.kron, to_nodes).T,
        )

    def apply(self, u: Array, moment: Moment) -> Array:
        at_points = Moment(moment.grid, self.points, 0)
        return _along_v(
            self.settlement.apply(_along_v(u, self.to_points), at_points), self.to_nodes
        )


def _along_v(u: Array, matrix: Array) -> Array:
    return matmul(u.reshape(-1, u.shape[2]), matrix).reshape(*u.shape[:2], matrix.shape[1])
