"""Average a date's outcome over the cells in V, where it jumps or bends along a factor.

Terms may read V, as a digital on the variance does. The values are then interpolated to Gauss
points within the cells (a *quadrature*), settled there, and averaged back onto the nodes.
"""

from functools import partial, reduce
from typing import NamedTuple

import attrs
import numpy as np

from ....common.arrays import Array, matmul
from ....drivers.paths import Paths
from ....events import Event, Moment
from ....grids.interpolation import LineInterpolation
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
    """The interpolation, of the shape ``(nodes in V, points)``."""
    to_nodes: Array
    """The averaging, of the shape ``(points, nodes in V)``."""

    @classmethod
    def of(cls, settlement: Event, date: ScheduleDate, mesh: Mesh) -> Event:
        """The settlement of a date that reads V, averaged along each factor in which it breaks."""
        rules = [_quadrature(date, mesh, factor) for factor in range(len(mesh.axes))]
        if all(rule.points is nodes for rule, nodes in zip(rules, mesh.axes, strict=True)):
            return settlement
        points, to_points, to_nodes = zip(*rules, strict=True)
        paths = constant_paths(mesh.times[:1], mesh.frame.driver.restrict(nodes_of(points)))
        return cls(settlement, paths, reduce(np.kron, to_points).T, reduce(np.kron, to_nodes).T)

    def apply(self, u: Array, moment: Moment) -> Array:
        at_points = Moment(moment.grid, self.points, index=0)
        return _along_v(
            self.settlement.apply(_along_v(u, self.to_points), at_points), self.to_nodes
        )

    def adjoint(self, weights: Array, moment: Moment) -> Array:
        at_points = Moment(moment.grid, self.points, index=0)
        later = self.settlement.adjoint(_along_v(weights, self.to_nodes.T), at_points)
        return _along_v(later, self.to_points.T) if len(later) else weights[:0]


class _Quadrature(NamedTuple):
    """Points along one factor, and the matrices that take values to them and back to the nodes."""

    points: Array
    to_points: Array
    to_nodes: Array


def _quadrature(date: ScheduleDate, mesh: Mesh, factor: int) -> _Quadrature:
    """The quadrature along a factor. If the outcome is smooth there, its points are the nodes."""
    nodes, lower = mesh.axes[factor], np.broadcast_to(mesh.frame.driver.lower, 2)[factor]
    samples = np.interp(np.linspace(0, len(nodes) - 1, _SAMPLES), range(len(nodes)), nodes)
    term, size = partial(outcomes, date.terms, date.t, date.after), float(np.median(np.abs(nodes)))
    samples = np.unique(samples.clip(lower))
    fixed_breaks, has_breaks = search_input(date.terms, date.period, term, factor, samples, size)
    if not has_breaks:
        return _Quadrature(nodes, np.eye(len(nodes)), np.eye(len(nodes)))
    cells = CellAverage(nodes, fixed_breaks)
    to_points = LineInterpolation(nodes, cells.points).matrix().toarray()
    return _Quadrature(cells.points, to_points, cells(np.eye(len(to_points)), filtered=False))


def _along_v(u: Array, matrix: Array) -> Array:
    return matmul(u.reshape(-1, u.shape[2]), matrix).reshape(*u.shape[:2], matrix.shape[1])
