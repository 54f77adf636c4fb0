"""A grid together with its boundary conditions.

Each boundary value is a combination of its inward neighbours plus a datum. While the solver
marches, a boundary node stores that datum in place of the value. The difference matrices read the
true value through the combination and have zero rows on the boundary, so every scheme carries the
datum along unchanged, and no scheme needs to know of boundaries.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..boundaries import BoundaryCondition
from ..common import validation as check
from ..common.arrays import Array, padded, padded_count
from ..evaluation.coefficients import Coefficient
from ..grids.base import Grid, difference_weights, rows_of
from ..kernels.boundary import exchange, exchange_transposed
from ..operators.stencil import Entries, Stencil


class _Side(NamedTuple):
    condition: BoundaryCondition
    rows: slice
    """Its place among all boundary nodes."""
    scale: float
    """The weight of the boundary's own value."""
    x: Array


def _pairs(boundaries: Any, dimension: int) -> list[Any]:
    def pair(given: Any) -> Any:
        both = given if isinstance(given, list | tuple) else (given, given)
        if len(both) != 2:
            raise ValueError(f"boundaries needs (lower, upper) for an axis, got {given!r}")
        return [check.instance("boundaries", side, of=BoundaryCondition) for side in both]

    nested = isinstance(boundaries, list | tuple) and any(
        isinstance(entry, list | tuple) for entry in boundaries
    )
    if not nested:
        return [pair(boundaries)] * dimension
    if len(boundaries) != dimension:
        raise ValueError(f"boundaries has {len(boundaries)} pairs for {dimension} axes")
    return [pair(entry) for entry in boundaries]


class Space:
    """The matrices and coordinates that a solver needs, built once."""

    def __init__(self, grid: Grid, boundaries: Any) -> None:
        self.grid, axes = grid, grid.axes
        for x in axes:
            if np.ndim(x) != 1 or len(x) < 4 or not 0 < np.diff(x).min() <= x[-1] - x[0] < math.inf:
                check.increasing("the grid's nodes", x, least=4)
        self.shape, self.points = tuple(map(len, axes)), np.array(grid.points, dtype=float)
        self.dimension, self.size = len(axes), math.prod(self.shape)
        if self.points.shape != (self.dimension, self.size):
            raise ValueError(f"the grid's points must have the shape {(self.dimension, self.size)}")
        self.points.flags.writeable = False
        self._stencils: dict[tuple[int, ...], Stencil] = {}
        self._gradients: dict[int, Any] = {}

        # A corner belongs to the first of its axes, and may lean on the sides of later ones.
        self._sides: list[_Side] = []
        index, links, leans, count = np.arange(self.size).reshape(self.shape), [], [], 0
        for axis, (x, pair) in enumerate(zip(axes, _pairs(boundaries, len(axes)), strict=True)):
            stride = math.prod(self.shape[axis + 1 :])
            for condition, end, sign in zip(pair, (0, -1), (1, -1), strict=True):
                name = f"{type(condition).__name__}.weights"
                weights = check.array(name, condition.weights(x[::sign][:3]))
                if weights.shape != (3,) or not weights[0]:
                    raise ValueError(f"{name} must be three numbers, the first not 0: {weights}")
                nodes = index.take([end], axis).reshape(-1, 1)
                rows = slice(count, count := count + len(nodes))
                self._sides.append(_Side(condition, rows, weights.item(0), self.points[:, nodes]))
                links.append(nodes + np.array([0, sign * stride, 2 * sign * stride]))
                leans.append((weights[None, 1:] / -weights[0]).repeat(len(nodes), axis=0))
            index = index[(slice(None),) * axis + (slice(1, -1),)]
        # As `kernels.boundary` describes them.
        self._links, self.lean = np.concatenate(links), np.concatenate(leans)
        # Each node's place among the boundary nodes, or -1.
        self._places = np.full(self.size, -1)
        self._places[self._links[:, 0]] = np.arange(count)

    def stencil(self, *axes: int) -> Stencil:
        """A derivative that respects the boundary conditions; with no axes, the interior itself."""
        if axes not in self._stencils:
            matrix = self.grid.derivative(*axes)
            if matrix.shape != (self.size, self.size):
                raise ValueError(f"the grid's derivatives must have {self.size} rows and columns")
            entries, inside = Entries.of(matrix), self._places < 0
            parts = [entries.where(inside[entries.rows])]
            del matrix, entries  # on a large grid these copies set the peak of the memory
            # Read each boundary value through its neighbours, which may be on the boundary too.
            for _ in range(self.dimension):
                rows, columns, values = parts[-1].where(~inside[parts[-1].columns])
                place = self._places[columns]
                values = values[:, None] * self.lean[place]
                parts.append(
                    Entries(rows.repeat(2), self._links[place, 1:].ravel(), values.ravel())
                )
            entries = Entries(*map(np.concatenate, zip(*parts, strict=True)))
            del parts
            line = (axes[0], self.shape[axes[0]]) if len(set(axes)) == 1 else ()
            # Terms merge by stencil, so threads that race here must all end up with the same one.
            self._stencils.setdefault(axes, Stencil(self.size, entries, *line))
        return self._stencils[axes]

    @property
    def interior(self) -> Array:
        """A column with 1 at the nodes inside, and 0 on the boundary."""
        return (self._places[:, None] < 0).astype(float)

    def gain_stencil(self) -> Stencil:
        """The interior, counted to the first axis so that a scheme which splits by axis has it."""
        if (key := (-1,)) not in self._stencils:
            entries = Entries.of(self.stencil().matrix)
            self._stencils.setdefault(key, Stencil(self.size, entries, 0, self.shape[0]))
        return self._stencils[key]

    def gradient(self, coefficient: Coefficient, axis: int) -> Coefficient:
        """The derivative of a coefficient. It keeps off the boundary, where one may be singular."""
        if axis not in self._gradients:
            x, stride = self.grid.axes[axis], math.prod(self.shape[axis + 1 :])
            own = np.arange(len(x))
            near = np.clip(own - 1, 1, max(len(x) - 4, 1))[:, None] + np.arange(3)
            nodes = np.arange(self.size)
            place = nodes // stride % len(x)
            columns = nodes[:, None] + stride * (near - own[:, None])[place]
            self._gradients[axis] = rows_of(
                difference_weights(x[near], x, 1)[place], columns, self.size
            )
        return coefficient.differentiated(self._gradients[axis])

    def data(self, t: float, v: Array, paths: int) -> Array:
        """Each boundary node's datum, in one column or by padded path; NaN where it is held."""
        data = np.empty((len(self._links), 1))
        for side in self._sides:
            value = side.condition.value(t, side.x, v)
            if value is None:
                value = math.nan
            elif not (isinstance(value, float) and math.isfinite(value)):
                name = f"the value of {type(side.condition).__name__}"
                given = Coefficient.of(value, name).checked(name, side.x.shape[1], paths)
                if not given.finite():
                    raise ValueError(f"{name} must be finite, but gave NaN or infinity")
                value = np.atleast_2d(given.dense())
                if value.shape[1] > 1:
                    value = padded(value)
                    data = np.array(
                        np.broadcast_to(data, (len(data), padded_count(paths))), order="C"
                    )
            data[side.rows] = value / side.scale
        return data

    def to_state(self, u: Array, data: Array, transposed: bool = False) -> None:
        """Turn padded layers of values into states with these data, in place."""
        (exchange_transposed if transposed else exchange)(u, self._links, self.lean, data, -1.0)

    def to_values(self, u: Array, data: Array, transposed: bool = False) -> None:
        """Give padded layers of states these data and turn them into values, in place."""
        (exchange_transposed if transposed else exchange)(u, self._links, self.lean, data, 1.0)
