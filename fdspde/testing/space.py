"""Checks of the classes that make up a discretisation in space: grids, operators, boundaries."""

import numpy as np

from ..boundaries import BoundaryCondition
from ..common.arrays import Array, Values
from ..drivers.splitting import GeometricBrownian
from ..grids.base import Grid
from ..grids.lines import UniformGrid
from ..grids.times import time_grid
from ..model import Model
from ..operators import Operator
from ..solver.backward import BackwardSolver
from .report import close, require, running

# The relative error allowed in a first difference of a line. Only rounding should cause any.
_FIRST_DIFFERENCE_TOLERANCE = 1e-6

# A second difference divides the rounding by the spacing once more.
_SECOND_DIFFERENCE_TOLERANCE = 1e-4

# A boundary condition is tried on grids with these counts of cells. Three grids show an order.
_CELLS = (16, 32, 64)

# The grids' solutions are compared at the ends of this many equal parts, which all grids share.
_COMPARED_PARTS = 8

# The heat equation runs for this multiple of the interval's squared length, which is long enough
# for the boundary to matter everywhere.
_HEAT_TIME = 0.1

# All grids take this count of time steps, so the error in time cancels between them.
_HEAT_STEPS = 64

# On such coarse grids the observed order may fall short of the true one by this much.
_ORDER_SLACK = 0.4

# A change between two grids that is below this is rounding, and shows no order.
_ROUNDING = 1e-9


def check_grid(grid: Grid) -> None:
    """Check that the axes are sorted, and that differences are exact on low polynomials.

    Args:
        grid: The grid to check.

    Example:
        >>> from fdspde.testing import check_grid
        >>> check_grid(fd.ConcentratedGrid(0, 1, 21, around=0.3, width=0.1))
    """
    with running(grid):
        is_tuple = isinstance(grid.axes, tuple)
        require(is_tuple, grid, "axes must be a tuple with an array for each axis")
        for axis, x in enumerate(grid.axes):
            _check_axis(grid, axis, x)


def _check_axis(grid: Grid, axis: int, x: Array) -> None:
    enough = np.ndim(x) == 1 and len(x) >= 4
    require(enough, grid, f"axis {axis} needs at least four nodes in a flat array")
    require(np.diff(x) > 0, grid, f"the nodes of axis {axis} are not strictly increasing")

    # The derivatives are taken at the inner nodes, in a coordinate s that runs from 0 to 1.
    length = x[-1] - x[0]
    s = (x - x[0]) / length
    slope = grid.axis_derivative(axis, 1)[1:-1] @ (1 + s) * length
    require(
        close(slope, 1, _FIRST_DIFFERENCE_TOLERANCE),
        grid,
        f"the first difference of axis {axis} is wrong on a line",
    )
    curvature = grid.axis_derivative(axis, 2)[1:-1] @ (1 + s + s * s) * length**2
    require(
        close(curvature, 2, _SECOND_DIFFERENCE_TOLERANCE),
        grid,
        f"the second difference of axis {axis} is wrong on a parabola",
    )


def check_operator(operator: Operator, paths: int = 3) -> None:
    """Check that ``apply``, ``matrix`` and the adjoint agree, and that ``u`` is left alone.

    Args:
        operator: The operator to check.
        paths: The count of paths that the operator is for.

    Example:
        >>> from fdspde.testing import check_operator
        >>> check_operator(fd.Operator.from_matrix(np.triu(np.ones((4, 4)))))
    """
    u, w = np.random.default_rng(0).standard_normal((2, operator.size, paths))
    given = u.copy()
    with running(operator):
        result = operator @ given
        require(given == u, operator, "apply changes its argument")
        shape = np.shape(result)
        require(shape == u.shape, operator, f"apply gives the shape {shape} for {u.shape}")
        for path in range(paths):
            by_matrix = operator.matrix(path) @ u[:, path]
            require(
                close(result[:, path], by_matrix), operator, f"apply differs from matrix({path})"
            )
        # The adjoint is defined by <w, A u> = <A.T w, u> on each path.
        direct = (w * result).sum(axis=0)
        by_adjoint = (u * (operator.T @ w)).sum(axis=0)
        require(close(direct, by_adjoint), operator, "T is not its adjoint")


class _Heat(Model):
    """The heat equation: X is a standard Brownian motion, and V stays at 1."""

    driver = GeometricBrownian(v0=1, volatility=0)

    def mu(self, t: float, x: Values, v: Array) -> Values:
        return 0.0

    def sigma(self, t: float, x: Values, v: Array) -> Values:
        return v


def check_boundary(
    condition: BoundaryCondition, lower: float = 0.0, upper: float = 1.0, order: float = 2
) -> None:
    """Check that the heat equation under a condition settles as the grid is refined.

    Args:
        condition: The condition to check, which is put on both ends of an interval.
        lower: The interval's left end.
        upper: The interval's right end.
        order: The order in space that the condition should have.

    Example:
        >>> from fdspde.testing import check_boundary
        >>> check_boundary(fd.Neumann(1.0))
    """
    length = upper - lower

    def terminal(x: Array) -> Array:
        return 1 + np.sin(2 * (x - lower) / length)

    paths = _Heat.driver.sample(time_grid(_HEAT_TIME * length**2, _HEAT_STEPS), paths=2, seed=0)
    values = []
    with running(condition):
        for cells in _CELLS:
            grid = UniformGrid(lower, upper, cells + 1)
            u = BackwardSolver(_Heat(), grid, boundaries=condition).solve(terminal, paths)
            values.append(u[:: cells // _COMPARED_PARTS, 0])
    coarse, fine = np.abs(np.diff(values, axis=0)).max(axis=1)
    require(
        fine < coarse / 2 ** (order - _ORDER_SLACK) + _ROUNDING,
        condition,
        f"halving the spacing twice changes u by {coarse:.2g} and {fine:.2g}, which is less than "
        f"order {order}; its weights should scale with the spacing, as difference_weights do",
    )
