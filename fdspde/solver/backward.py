"""Solve along a batch of paths, from the last time to the first."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ..boundaries import LinearExtrapolation
from ..common import validation as check
from ..common.arrays import Array
from ..drivers.base import Driver
from ..drivers.paths import Paths
from ..events import Event, Moment
from ..grids.base import Grid
from ..grids.times import indices
from ..jumps.flow import Flow
from ..jumps.table import JumpTable
from ..model import Model
from ..steppers.base import TimeStepper
from ..steppers.hundsdorfer_verwer import HundsdorferVerwer
from ..steppers.pathwise import Pathwise
from .march import March
from .space import Space


def default_stepper(dimension: int) -> TimeStepper:
    """The scheme to use unless there is a reason for another."""
    return Pathwise() if dimension == 1 else HundsdorferVerwer()


def checked_events(name: str, value: Any) -> tuple[Event, ...]:
    """One event or several, as a tuple."""
    given = value if isinstance(value, list | tuple) else [value]
    return tuple(check.instance(name, event, of=Event) for event in given)


def schedule_of(events: Sequence[Event], times: Array) -> dict[int, list[Event]]:
    """The events by index of time."""
    schedule = defaultdict(list)
    for event in events:
        for i in indices(f"the dates of {type(event).__name__}", event.dates, times):
            schedule[i].append(event)
    return schedule


def outcome_of(event: Event, u: Array, shape: tuple[int, ...]) -> Array:
    """A copy of what an event returned, if that is sound."""
    name = f"the result of {type(event).__name__}"
    if np.shape(u) != shape:
        raise ValueError(f"{name} must have the shape {shape}, got {np.shape(u)}")
    if not math.isfinite(np.sum(u)):
        raise ValueError(f"{name} must be finite, but has NaN or infinity")
    return np.array(u, dtype=float)


def _rough(schedule: dict[int, list[Event]]) -> set[int]:
    return {i for i, events in schedule.items() if any(event.rough for event in events)}


def _selected(found: dict[int, Array], wanted: list[int], times: Any) -> Array:
    return np.stack([found[i] for i in wanted]) if np.ndim(times) else found[wanted[0]]


@attrs.frozen
class BackwardSolver:
    r"""Solves :math:`-du = ((L - C)u + f)\,dt + \sum B_k u\,dB_k` backward along each path.

    Args:
        model: Gives L, B, C and f. If it has :class:`Jumps`, one that passes a :class:`Dirichlet`
            boundary gets the value there, and beyond any other ``u`` is a straight line.
        grid: With as many axes as the model has dimensions.
        stepper: By default :class:`Pathwise`, or :class:`HundsdorferVerwer` for N > 1.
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
    stepper: Any = check.field(check.instance, None, of=TimeStepper)
    boundaries: Any = LinearExtrapolation()
    events: Sequence[Event] = check.field(checked_events, ())
    _space: Space = attrs.field(init=False, repr=False, eq=False)
    _jumps: tuple[JumpTable, Flow] | None = attrs.field(init=False, repr=False, eq=False)

    def __attrs_post_init__(self) -> None:
        check.instance("the model's driver", getattr(self.model, "driver", None), of=Driver)
        space = Space(self.grid, self.boundaries)
        if space.dimension != self.model.dimension:
            raise ValueError(
                f"grid has {space.dimension} axes, but model.dimension is {self.model.dimension}"
            )
        object.__setattr__(self, "_space", space)
        table = JumpTable.of(self.model)
        jumps = table and (
            table,
            Flow.of(table, space.points[0].copy(), space.lean, table.mean_return),
        )
        object.__setattr__(self, "_jumps", jumps)
        if self.stepper is None:
            object.__setattr__(self, "stepper", default_stepper(space.dimension))

    def solve(
        self, terminal: Any, paths: Paths, times: ArrayLike | None = None, *, rough: bool = True
    ) -> Array:
        """``u`` for each path.

        Args:
            terminal: The values at the last time: a function of ``x`` (``x[i]`` for N > 1), or an
                array of shape ``grid.shape``, ``(nodes,)`` or ``(nodes, paths)``.
                :func:`smooth` prepares one with kinks.
            paths: From the model's driver; :meth:`Driver.well_posed` selects that form.
            times: When ``u`` is wanted, after that time's events. By default at the first time.
            rough: Whether the terminal values may have kinks. Pass False to continue a solve.

        Returns:
            Shape ``(nodes, paths)``, or ``(len(times), nodes, paths)`` if ``times`` is a sequence.
        """
        last = len(check.instance("paths", paths, of=Paths).times) - 1
        wanted = [0] if times is None else indices("times", times, paths.times)
        events, found = schedule_of(self.events, paths.times), {}
        stops = sorted((i for i in {last, *wanted, *events} if i >= min(wanted)), reverse=True)
        march = March(self, paths, _rough(events) | ({last} if rough else set()), stops=stops)
        u = self._start("terminal", terminal, paths)
        for i, following in zip(stops, [*stops[1:], None], strict=True):
            for event in events.get(i, ()):
                u = outcome_of(event, event.apply(u, Moment(self.grid, paths, i)), u.shape)
            if i in wanted:
                found[i] = u if following is None else u.copy()
            if following is not None:
                u = march.back(u[None], i, following)[0]
        return _selected(found, wanted, times)

    def adjoint(self, initial: ArrayLike, paths: Paths, times: ArrayLike | None = None) -> Array:
        """Carry weights forward with the transposed scheme.

        For each path, ``result @ terminal`` equals ``initial @ solve(terminal)``, whatever the
        terminal values. If ``initial`` interpolates at a point, the result is the conditional
        probability of each node. The boundary conditions must be homogeneous, or held, and
        the model must have no source.

        Args:
            initial: Weights at the first time, of shape ``(nodes,)`` or ``(nodes, paths)``.
            paths: From the model's driver.
            times: When the weights are wanted. By default at the last time.

        Returns:
            As :meth:`solve`.
        """
        last = len(check.instance("paths", paths, of=Paths).times) - 1
        wanted = [last] if times is None else indices("times", times, paths.times)
        events, found = schedule_of(self.events, paths.times), {}
        stops = sorted(i for i in {0, *wanted, *events} if i <= max(wanted))
        march = March(self, paths, _rough(events) | set(wanted), stops=stops)
        weights = self._start("initial", initial, paths)
        for previous, i in zip([None, *stops], stops, strict=False):
            if previous is not None:
                weights = march.forward(weights[None].copy(), previous, i)[0]
            for event in reversed(events.get(i, ())):
                moved = event.adjoint(weights, Moment(self.grid, paths, i))
                weights = outcome_of(event, moved, weights.shape)
            if i in wanted:
                found[i] = weights
        return _selected(found, wanted, times)

    def _start(self, name: str, given: Any, paths: Paths) -> Array:
        points, shape = self._space.points, (self._space.size, len(paths))
        if callable(given):
            given = np.asarray(given(points[0] if len(points) == 1 else points), dtype=float)
        values = check.array(name, given)
        values = values.ravel() if values.shape == self._space.shape else values
        if values.shape not in ((), shape[:1], (shape[0], 1), shape):
            raise ValueError(
                f"{name} must have the shape {shape[:1]} or {shape}, got {values.shape}"
            )
        return np.broadcast_to(values[:, None] if values.ndim == 1 else values, shape).copy()
