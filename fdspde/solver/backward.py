"""The solver that users call: the SPDE along a batch of paths, from the last time to the first.

The solver checks its arguments and holds what does not depend on the paths. `March` takes the time
steps, and `sweeps` alternates them with the events.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ..boundaries import LinearExtrapolation
from ..common import validation as check
from ..common.arrays import Array, Values
from ..drivers.base import Driver
from ..drivers.paths import Paths
from ..events import Event, Moment
from ..grids.base import Grid
from ..grids.times import indices
from ..model import Model
from ..steppers.base import TimeStepper
from ..steppers.hundsdorfer_verwer import HundsdorferVerwer
from ..steppers.pathwise import Pathwise
from .march import March
from .space import Space
from .split_terms import GridJumps
from .sweeps import Observer, checked_events, schedule_of, sweep_backward, sweep_forward


def default_stepper(dimension: int) -> TimeStepper:
    """The scheme to use unless there is a reason for another."""
    return Pathwise() if dimension == 1 else HundsdorferVerwer()


class _Snapshots:
    """Copies of a sweep's one layer at the times that the user asked for."""

    def __init__(self, times: ArrayLike | None, paths: Paths, default: int) -> None:
        self.wanted = [default] if times is None else indices("times", times, paths.times)
        self.observer = Observer(self._keep)
        self._several = times is not None and np.ndim(times) > 0
        self._found: dict[int, Array] = {}

    def _keep(self, layers: Array, moment: Moment) -> None:
        self._found[moment.index] = layers[0].copy()

    def result(self) -> Array:
        """The copies, stacked if the user gave a sequence of times."""
        found = [self._found[i] for i in self.wanted]
        return np.stack(found) if self._several else found[0]


@attrs.frozen
class BackwardSolver:
    r"""Solves :math:`-du = ((L - C)u + f)\,dt + \sum B_k u\,dB_k` backward along each path.

    Args:
        model: Gives L, B, C and f. If the model has :class:`Jumps`, a jump past a
            :class:`Dirichlet` boundary gets the value there, and beyond any other boundary ``u`` is
            a straight line.
        grid: The nodes in X, with as many axes as the model has dimensions.
        stepper: The scheme in time. By default :class:`Pathwise`, or :class:`HundsdorferVerwer` for
            N > 1.
        boundaries: One condition for all sides, a pair ``(lower, upper)`` for all axes, or one pair
            for each axis. By default :class:`LinearExtrapolation`.
        events: What happens to ``u`` on given dates.

    Example:
        >>> class Heat(fd.Model):
        ...     driver = fd.GeometricBrownian(v0=1, volatility=0)
        ...     def mu(self, t, x, v): return 0
        ...     def sigma(self, t, x, v): return v
        >>> solver = fd.BackwardSolver(Heat(), fd.UniformGrid(-8, 8, 161))
        >>> paths = Heat.driver.sample(fd.time_grid(1, 8), paths=4, seed=0)
        >>> solver.solve(lambda x: x**2, paths)[80].round(4)
        array([1., 1., 1., 1.])
    """

    model: Model = check.field(check.instance, of=Model)
    grid: Grid = check.field(check.instance, of=Grid)
    # The argument may be None, but the attribute never is.
    stepper: TimeStepper | Any = check.field(check.instance, None, of=TimeStepper)
    boundaries: object = LinearExtrapolation()
    events: Sequence[Event] = check.field(checked_events, ())
    #: :meta private:
    space: Space = attrs.field(init=False, repr=False, eq=False)
    #: :meta private:
    grid_jumps: GridJumps | None = attrs.field(init=False, repr=False, eq=False)

    def __attrs_post_init__(self) -> None:
        check.instance("the model's driver", getattr(self.model, "driver", None), of=Driver)
        space = Space(self.grid, self.boundaries)
        if space.dimension != self.model.dimension:
            raise ValueError(
                f"grid has {space.dimension} axes, but model.dimension is {self.model.dimension}"
            )
        object.__setattr__(self, "space", space)
        object.__setattr__(self, "grid_jumps", GridJumps.of(self.model, space))
        if self.stepper is None:
            object.__setattr__(self, "stepper", default_stepper(space.dimension))

    def solve(
        self, terminal: Values, paths: Paths, times: ArrayLike | None = None, *, rough: bool = True
    ) -> Array:
        """Solve for ``u`` along each path.

        Args:
            terminal: The values at the last time: a function of ``x`` (``x[i]`` for N > 1), or an
                array of shape ``grid.shape``, ``(nodes,)`` or ``(nodes, paths)``.
                :func:`smooth` prepares values that have kinks.
            paths: From the model's driver, or from :meth:`Driver.well_posed` for that form.
            times: When ``u`` is wanted, after that time's events. By default at the first time.
            rough: Whether the terminal values may have kinks. Pass False to continue a solve.

        Returns:
            Shape ``(nodes, paths)``, or ``(len(times), nodes, paths)`` if ``times`` is a sequence.
        """
        last = len(check.instance("paths", paths, of=Paths).times) - 1
        snapshots = _Snapshots(times, paths, default=0)
        schedule, kinks = schedule_of(self.events, paths.times, min(snapshots.wanted), last)
        for i in snapshots.wanted:
            schedule[i] = [*schedule.get(i, ()), snapshots.observer]
        if rough:
            kinks.add(last)
        march = March(self, paths, kinks, stops=schedule.keys())
        u = self._on_nodes_and_paths("terminal", terminal, paths)
        sweep_backward(u[None], march, schedule, self.grid, paths)
        return snapshots.result()

    def adjoint(self, initial: ArrayLike, paths: Paths, times: ArrayLike | None = None) -> Array:
        """Carry weights forward with the transposed scheme.

        For each path, ``result @ terminal`` equals ``initial @ solve(terminal)``, whatever the
        terminal values. If ``initial`` interpolates at a point, the result is the conditional
        probability of each node. Each boundary condition must have the value 0 or None, and
        the model must have no source.

        Args:
            initial: Weights at the first time, of shape ``(nodes,)`` or ``(nodes, paths)``.
            paths: From the model's driver.
            times: When the weights are wanted. By default at the last time.

        Returns:
            The weights, in the shape that :meth:`solve` gives.
        """
        last = len(check.instance("paths", paths, of=Paths).times) - 1
        snapshots = _Snapshots(times, paths, default=last)
        schedule, kinks = schedule_of(self.events, paths.times, 0, max(snapshots.wanted))
        for i in snapshots.wanted:
            schedule[i] = [snapshots.observer, *schedule.get(i, ())]
        # The weights at a wanted time are to meet terminal values, which may have kinks.
        march = March(self, paths, kinks | set(snapshots.wanted), stops=schedule.keys())
        weights = self._on_nodes_and_paths("initial", initial, paths)
        sweep_forward(weights[None], march, schedule, self.grid, paths)
        return snapshots.result()

    def _on_nodes_and_paths(self, name: str, given: Values, paths: Paths) -> Array:
        """Convert terminal values or initial weights to a new array of shape ``(nodes, paths)``."""
        points = self.space.points
        shape = self.space.size, len(paths)
        if callable(given):
            given = np.asarray(given(points[0] if len(points) == 1 else points), dtype=float)
        values = check.array(name, given)
        values = values.ravel() if values.shape == self.space.shape else values
        if values.shape not in ((), shape[:1], (shape[0], 1), shape):
            raise ValueError(
                f"{name} must have the shape {shape[:1]} or {shape}, got {values.shape}"
            )
        return np.broadcast_to(values[:, None] if values.ndim == 1 else values, shape).copy()
