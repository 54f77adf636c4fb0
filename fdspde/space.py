"""A grid together with its boundary conditions.

Each boundary value is a combination of its inward neighbours plus a datum. While the solver
marches, a boundary node stores that datum in place of the value. The difference matrices read the
true value through the combination and have zero rows on the boundary, so every scheme carries the
datum along unchanged, and no scheme needs to know of boundaries.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from . import validation as check
from .arrays import Array
from .boundaries import BoundaryCondition
from .coefficients import Coefficient, Coordinates
from .grids import Grid, difference_weights, rows_of
from .operators.stencil import Stencil, identity


class _Side(NamedTuple):
    condition: BoundaryCondition
    nodes: Any
    inward: int
    weights: Array
    x: Array

    def extrapolate(self, u: Array) -> Array:
        first, second = u[self.nodes + self.inward], u[self.nodes + 2 * self.inward]
        return -(self.weights[1] * first + self.weights[2] * second) / self.weights[0]

    def spread(self, source: Array, target: Array) -> None:
        """Add the transpose of `extrapolate`."""
        for k in (1, 2):
            target[self.nodes + k * self.inward] -= self.weights[k] / self.weights[0] * source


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
        self.grid = grid
        for x in grid.axes:
            check.increasing("the grid's nodes", x, least=4)
        self.shape, self.points = grid.shape, grid.points
        self.points.flags.writeable = False
        self.dimension, self.size = self.points.shape
        self._stencils: dict[tuple[int, ...], Stencil] = {}
        self._gradients: dict[int, Any] = {}

        # A corner belongs to the first of its axes, and may lean on the sides of later ones.
        self._sides: list[_Side] = []
        index = np.arange(self.size).reshape(self.shape)
        for axis, (x, pair) in enumerate(
            zip(grid.axes, _pairs(boundaries, self.dimension), strict=True)
        ):
            stride = math.prod(self.shape[axis + 1 :])
            for condition, end, sign in zip(pair, (0, -1), (1, -1), strict=True):
                name = f"{type(condition).__name__}.weights"
                weights = check.array(name, condition.weights(x[::sign][:3]))
                if weights.shape != (3,) or not weights[0]:
                    raise ValueError(f"{name} must be three numbers, the first not 0: {weights}")
                nodes = index.take(end, axis).ravel()
                where = self.points[:, nodes, None]
                self._sides.append(_Side(condition, nodes, sign * stride, weights, where))
            index = index.take(range(1, len(x) - 1), axis)
        self.interior = np.zeros(self.size)
        self.interior[index.ravel()] = 1.0
        self._extension = self._extend()

    def _extend(self) -> Any:
        """The matrix of `to_values`."""
        rows = np.concatenate([np.tile(side.nodes, 2) for side in self._sides])
        columns = [side.nodes + k * side.inward for side in self._sides for k in (1, 2)]
        weights = [np.repeat(-s.weights[1:] / s.weights[0], len(s.nodes)) for s in self._sides]
        lean = sparse.csr_array(
            (np.concatenate(weights), (rows, np.concatenate(columns))), shape=(self.size,) * 2
        )
        eye = identity(self.size).matrix
        extension = eye + lean
        for _ in range(self.dimension - 1):
            extension = eye + lean @ extension
        return extension

    def x(self) -> Any:
        """The argument ``x`` of a model's functions."""
        coordinates = [Coefficient([(x, 1.0, None)]) for x in self.points]
        return Coordinates(coordinates) if self.dimension > 1 else coordinates[0]

    def stencil(self, *axes: int) -> Stencil:
        """A derivative that respects the boundary conditions; with no axes, the interior itself."""
        if axes not in self._stencils:
            matrix = (self.grid.derivative(*axes) @ self._extension).tocsr()
            matrix.data *= np.repeat(self.interior, np.diff(matrix.indptr))
            line = (axes[0], self.shape[axes[0]]) if len(set(axes)) == 1 else ()
            # Terms merge by stencil, so threads that race here must all end up with the same one.
            self._stencils.setdefault(axes, Stencil(matrix, *line))
        return self._stencils[axes]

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

    def data(self, t: float, v: Array) -> list[Array | None]:
        """Each side's datum; None where it stays as it is."""
        data: list[Array | None] = []
        for side in self._sides:
            value = side.condition.value(t, side.x, v)
            if isinstance(value, float) and math.isfinite(value):
                value = value / side.weights[0]
            elif value is not None:
                name = f"the value of {type(side.condition).__name__}"
                value = Coefficient.of(value, name).checked(name, len(side.nodes), v.shape[1])
                value = value.dense() / side.weights[0]
            data.append(value)
        return data

    def impose(self, state: Array, data: list[Array | None]) -> None:
        """Write the data into a state."""
        for side, datum in zip(self._sides, data, strict=True):
            if datum is not None:
                state[side.nodes] = datum

    def to_state(self, u: Array) -> None:
        """Turn values into a state, in place."""
        for side in self._sides:
            u[side.nodes] -= side.extrapolate(u)

    def to_values(self, state: Array) -> None:
        """Turn a state into values, in place."""
        for side in reversed(self._sides):
            state[side.nodes] += side.extrapolate(state)

    def adjoint_to_values(self, weights: Array) -> Array:
        """The transpose of `to_values`."""
        result = weights.copy()
        for side in self._sides:
            side.spread(result[side.nodes], result)
        return result

    def adjoint_to_state(self, weights: Array) -> Array:
        """The transpose of `to_state`."""
        result = weights.copy()
        for side in self._sides:
            side.spread(-weights[side.nodes], result)
        return result
