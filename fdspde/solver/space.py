"""A grid together with its boundary conditions.

A boundary condition gives the value on the boundary as a combination of the next two values inward,
plus a *datum*. While the solver takes a step, each boundary node stores its datum in place of its
value. Such an array is in *state form*, which has nothing to do with a state of V or of a contract.
The difference matrices (`Stencil`) read the true value through the combination, and have zero rows
on the boundary. So every scheme carries the data along unchanged, and need not know of boundaries.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..boundaries import BoundaryCondition
from ..common import validation as check
from ..common.arrays import Array, Values, padded, padded_count
from ..common.caching import cached_method
from ..evaluation.coefficients import Coefficient
from ..grids.base import LEAST_NODES, Grid
from ..grids.differences import difference_weights, rows_of
from ..kernels.boundary import exchange, exchange_transposed
from ..operators.stencil import Entries, Stencil

# Stencils are cached under the axes of their derivative. `Space.gain_stencil` has this key instead.
_GAIN_KEY = (-1,)

# The signs that tell the kernel `exchange` which way to convert.
_TO_DATA = -1.0
_TO_VALUES = 1.0


class _Side(NamedTuple):
    """One end of one axis."""

    condition: BoundaryCondition
    rows: slice
    """The side's rows in arrays that list all boundary nodes."""
    own_weight: float
    """The weight of the boundary's own value in the condition."""
    x: Array
    """The side's points, of shape ``(N, nodes, 1)``."""


class Space:
    """The difference matrices and coordinates that a solver needs, built once.

    Args:
        grid: The grid.
        boundaries: The conditions, in any of the forms that `BackwardSolver` takes.

    Attributes:
        dimension: N, the count of axes.
        shape: The count of nodes on each axis.
        size: The count of all nodes.
        points: The coordinates, of shape ``(N, size)``.
        neighbour_weights: For each boundary node, the weights of the next two nodes in its value.
    """

    def __init__(self, grid: Grid, boundaries: object) -> None:
        axes = grid.axes
        for x in axes:
            _check_axis(x)
        self.grid = grid
        self.dimension = len(axes)
        self.shape = tuple(map(len, axes))
        self.size = math.prod(self.shape)
        self.points = np.array(grid.points, dtype=float)
        if self.points.shape != (self.dimension, self.size):
            raise ValueError(f"the grid's points must have the shape {(self.dimension, self.size)}")
        self.points.flags.writeable = False
        self._stencils: dict[tuple[int, ...], Stencil] = {}

        self._sides: list[_Side] = []
        triples, neighbour_weights = [], []
        count = 0
        # A corner belongs to the first of its axes. Its neighbours may be on a later axis's side.
        unclaimed = np.arange(self.size).reshape(self.shape)
        for axis, pair in enumerate(_pairs_by_axis(boundaries, self.dimension)):
            stride = math.prod(self.shape[axis + 1 :])
            for condition, end, inward in zip(pair, (0, -1), (1, -1), strict=True):
                weights = _checked_weights(condition, axes[axis][::inward][:3])
                nodes = unclaimed.take([end], axis).reshape(-1, 1)
                rows = slice(count, count + len(nodes))
                count = rows.stop
                self._sides.append(_Side(condition, rows, weights.item(0), self.points[:, nodes]))
                triples.append(nodes + np.array([0, inward * stride, 2 * inward * stride]))
                neighbour_weights.append((weights[None, 1:] / -weights[0]).repeat(len(nodes), 0))
            unclaimed = unclaimed[(slice(None),) * axis + (slice(1, -1),)]
        # For each boundary node: its own index, and those of its two inward neighbours.
        self._triples = np.concatenate(triples)
        self.neighbour_weights = np.concatenate(neighbour_weights)
        # For each node: its place among the boundary nodes, or -1 in the interior.
        self._boundary_place = np.full(self.size, -1)
        self._boundary_place[self._triples[:, 0]] = np.arange(count)

    @property
    def interior(self) -> Array:
        """A column with 1 at the nodes inside, and 0 on the boundary."""
        return (self._boundary_place[:, None] < 0).astype(float)

    def stencil(self, *axes: int) -> Stencil:
        """The derivative along some axes, for state form; with none, the identity inside."""
        if axes not in self._stencils:
            line = (axes[0], self.shape[axes[0]]) if len(set(axes)) == 1 else ()
            stencil = Stencil(self.size, self._derivative_of_states(axes), *line)
            # Terms merge by stencil, so threads that race here must all end up with the same one.
            self._stencils.setdefault(axes, stencil)
        return self._stencils[axes]

    def _derivative_of_states(self, axes: tuple[int, ...]) -> Entries:
        matrix = self.grid.derivative(*axes)
        if matrix.shape != (self.size, self.size):
            raise ValueError(f"the grid's derivatives must have {self.size} rows and columns")
        inside = self._boundary_place < 0
        entries = Entries.of(matrix)
        parts = [entries.where(inside[entries.rows])]
        del matrix, entries  # on a large grid these copies set the peak of the memory
        # Read each boundary value through its neighbours, which may be on the boundary too.
        for _ in range(self.dimension):
            rows, columns, values = parts[-1].where(~inside[parts[-1].columns])
            place = self._boundary_place[columns]
            neighbours = self._triples[place, 1:]
            weights = values[:, None] * self.neighbour_weights[place]
            parts.append(Entries(rows.repeat(2), neighbours.ravel(), weights.ravel()))
        return Entries(*map(np.concatenate, zip(*parts, strict=True)))

    def gain_stencil(self) -> Stencil:
        """The identity inside, for a gain's term ``h u dB``. ADI takes it with the first axis."""
        if _GAIN_KEY not in self._stencils:
            entries = Entries.of(self.stencil().matrix)
            stencil = Stencil(self.size, entries, axis=0, length=self.shape[0])
            self._stencils.setdefault(_GAIN_KEY, stencil)
        return self._stencils[_GAIN_KEY]

    def gradient(self, coefficient: Coefficient, axis: int) -> Coefficient:
        """The derivative of a coefficient along an axis."""
        return coefficient.differentiated(self._gradient_matrix(axis))

    @cached_method
    def _gradient_matrix(self, axis: int) -> sparse.csr_array:
        """Three-point differences that keep off the boundary, where a coefficient may blow up."""
        x = self.grid.axes[axis]
        own = np.arange(len(x))
        used = np.clip(own - 1, 1, max(len(x) - 4, 1))[:, None] + np.arange(3)
        weights = difference_weights(x[used], x, order=1)

        stride = math.prod(self.shape[axis + 1 :])
        nodes = np.arange(self.size)
        along_axis = nodes // stride % len(x)
        columns = nodes[:, None] + stride * (used - own[:, None])[along_axis]
        return rows_of(weights[along_axis], columns, self.size)

    def data(self, t: float, v: Array, paths: int) -> Array:
        """The data, of shape ``(boundary nodes, 1 or padded_count(paths))``.

        NaN marks a condition whose value is None: its datum stays as the values imply it.
        """
        data = np.empty((len(self._triples), 1))
        for side in self._sides:
            value = side.condition.value(t, side.x, v)
            if value is None:
                value = math.nan
            elif not (isinstance(value, float) and math.isfinite(value)):
                value = _checked_value(side, value, paths)
                if value.shape[1] > 1:
                    value = padded(value)
                    data = np.broadcast_to(data, (len(data), padded_count(paths))).copy()
            data[side.rows] = value / side.own_weight
        return data

    def to_state(self, u: Array, data: Array, transposed: bool = False) -> None:
        """Put the data in place of the boundary values of ``u``, ``(layers, nodes, paths)``."""
        kernel = exchange_transposed if transposed else exchange
        kernel(u, self._triples, self.neighbour_weights, data, _TO_DATA)

    def to_values(self, u: Array, data: Array, transposed: bool = False) -> None:
        """The reverse of `to_state`: compute the boundary values from these data, in place."""
        kernel = exchange_transposed if transposed else exchange
        kernel(u, self._triples, self.neighbour_weights, data, _TO_VALUES)


def _check_axis(x: Array) -> None:
    """Refuse an axis that is not increasing. The full check is slow, so it only names the fault."""
    long_enough = np.ndim(x) == 1 and len(x) >= LEAST_NODES
    if not (long_enough and 0 < np.diff(x).min() <= x[-1] - x[0] < math.inf):
        check.increasing("the grid's nodes", x, least=LEAST_NODES)


def _pairs_by_axis(boundaries: object, dimension: int) -> list[list[BoundaryCondition]]:
    """The conditions at the lower and the upper end of each axis."""

    def pair(given: object) -> list[BoundaryCondition]:
        both = given if isinstance(given, list | tuple) else (given, given)
        if len(both) != 2:
            raise ValueError(f"boundaries needs (lower, upper) for an axis, got {given!r}")
        return [check.instance("boundaries", side, of=BoundaryCondition) for side in both]

    listed = boundaries if isinstance(boundaries, list | tuple) else ()
    if not any(isinstance(entry, list | tuple) for entry in listed):
        return [pair(boundaries)] * dimension
    if len(listed) != dimension:
        raise ValueError(f"boundaries has {len(listed)} pairs for {dimension} axes")
    return [pair(entry) for entry in listed]


def _checked_weights(condition: BoundaryCondition, x: Array) -> Array:
    name = f"{type(condition).__name__}.weights"
    weights = check.array(name, condition.weights(x))
    if weights.shape != (3,) or not weights[0]:
        raise ValueError(f"{name} must be three numbers, the first not 0: {weights}")
    return weights


def _checked_value(side: _Side, value: Values, paths: int) -> Array:
    """The right-hand side of a condition, as a matrix that broadcasts to its nodes and paths."""
    name = f"the value of {type(side.condition).__name__}"
    coefficient = Coefficient.of(value, name).checked(name, side.x.shape[1], paths)
    if not coefficient.finite():
        raise ValueError(f"{name} must be finite, but gave NaN or infinity")
    return np.atleast_2d(coefficient.dense())
