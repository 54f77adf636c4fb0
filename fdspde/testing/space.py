"""Check grids, operators and boundary conditions."""

import numpy as np

from ..boundaries import BoundaryCondition
from ..common.arrays import Array, Values
from ..drivers.splitting import GeometricBrownian
from ..grids.base import Grid, UniformGrid
from ..grids.times import time_grid
from ..model import Model
from ..operators import Operator
from ..solver.backward import BackwardSolver
from .report import close, require, running


def check_grid(grid: Grid) -> None:
    """Check that the axes are sorted, and that differences are exact on low polynomials.

    Args:
        grid: The grid.

    Example:
        >>> from fdspde.testing import check_grid
        >>> check_grid(fd.ConcentratedGrid(0, 1, 21, around=0.3, width=0.1))
    """
    with running(grid):
        require(
            isinstance(grid.axes, tuple), grid, "axes must be a tuple with an array for each axis"
        )
        for axis, x in enumerate(grid.axes):
            require(
                np.ndim(x) == 1 and len(x) >= 4,
                grid,
                f"axis {axis} needs at least four nodes in a flat array",
            )
            require(np.diff(x) > 0, grid, f"the nodes of axis {axis} are not strictly increasing")
            span = x[-1] - x[0]
            s = (x - x[0]) / span
            first, second = (grid.axis_derivative(axis, order)[1:-1] for order in (1, 2))
            require(
                close(first @ (1 + s) * span, 1, 1e-6),
                grid,
                f"the first difference of axis {axis} is wrong on a line",
            )
            require(
                close(second @ (1 + s + s * s) * span**2, 2, 1e-4),
                grid,
                f"the second difference of axis {axis} is wrong on a parabola",
            )


def check_operator(operator: Operator, paths: int = 3) -> None:
    """Check that ``apply``, ``matrix`` and the adjoint agree, and that ``u`` is left alone.

    Args:
        operator: The operator.
        paths: The count of paths that it is for.

    Example:
        >>> from fdspde.testing import check_operator
        >>> check_operator(fd.Operator.from_matrix(np.triu(np.ones((4, 4)))))
    """
    u, w = np.random.default_rng(0).standard_normal((2, operator.size, paths))
    given = u.copy()
    with running(operator):
        result = operator @ given
        require(given == u, operator, "apply changes its argument")
        require(
            np.shape(result) == u.shape,
            operator,
            f"apply gives the shape {np.shape(result)} for {u.shape}",
        )
        for path in range(paths):
            require(
                close(result[:, path], operator.matrix(path) @ u[:, path]),
                operator,
                f"apply differs from matrix({path})",
            )
        require(
            close((w * result).sum(axis=0), (u * (operator.T @ w)).sum(axis=0)),
            operator,
            "T is not its adjoint",
        )


class _Heat(Model):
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
        condition: It is put on both sides.
        lower: The interval's left end.
        upper: Its right end.
        order: The order in space that it should have.

    Example:
        >>> from fdspde.testing import check_boundary
        >>> check_boundary(fd.Neumann(1.0))
    """
    length = upper - lower
    paths = _Heat.driver.sample(time_grid(0.1 * length**2, 64), 2, seed=0)
    values = []
    with running(condition):
        for cells in (16, 32, 64):
            solver = BackwardSolver(_Heat(), UniformGrid(lower, upper, cells + 1), None, condition)
            values.append(
                solver.solve(lambda x: 1 + np.sin(2 * (x - lower) / length), paths)[
                    :: cells // 8, 0
                ]
            )
    coarse, fine = np.abs(np.diff(values, axis=0)).max(axis=1)
    require(
        fine < coarse / 2 ** (order - 0.4) + 1e-9,
        condition,
        f"halving the spacing twice changes u by {coarse:.2g} and {fine:.2g}, which is less than "
        f"order {order}; its weights should scale with the spacing, as difference_weights do",
    )
