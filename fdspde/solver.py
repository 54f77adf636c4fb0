"""March a batch of paths from the last time to the first."""

import copy
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from . import validation as check
from .arrays import Array
from .boundaries import LinearExtrapolation
from .cancellation import checkpoint
from .drivers.base import Driver
from .drivers.paths import Paths
from .equation import Equation, Step
from .events import Event, Moment
from .grids import Grid
from .model import Model
from .operators import Operator
from .operators.algebra import Pipeline
from .space import Space
from .steppers.base import TimeStepper
from .steppers.hundsdorfer_verwer import HundsdorferVerwer
from .steppers.pathwise import Pathwise
from .times import indices


def default_stepper(dimension: int) -> TimeStepper:
    """The scheme to use unless there is a reason for another."""
    return Pathwise() if dimension == 1 else HundsdorferVerwer()


def _events(name: str, value: Any) -> tuple[Event, ...]:
    given = value if isinstance(value, list | tuple) else [value]
    return tuple(check.instance(name, event, of=Event) for event in given)


def _equal(a: Array | None, b: Array | None) -> bool:
    return a is b or (a is not None and b is not None and not (a != b).any())


def _selected(found: dict[int, Array], wanted: list[int], times: Any) -> Array:
    return np.stack([found[i] for i in wanted]) if np.ndim(times) else found[wanted[0]]


@attrs.frozen
class BackwardSolver:
    r"""Solves :math:`-du = (L - C)u\,dt + \sum B_k u\,dB_k` backward along each path.

    Args:
        model: Gives L, B and C.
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
    events: Sequence[Event] = check.field(_events, ())
    _space: Space = attrs.field(init=False, repr=False, eq=False)

    def __attrs_post_init__(self) -> None:
        check.instance("the model's driver", getattr(self.model, "driver", None), of=Driver)
        space = Space(self.grid, self.boundaries)
        if space.dimension != self.model.dimension:
            raise ValueError(
                f"grid has {space.dimension} axes, but model.dimension is {self.model.dimension}"
            )
        object.__setattr__(self, "_space", space)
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
        space, equation = self._space, self._equation(paths)
        last = len(paths.times) - 1
        wanted = [0] if times is None else indices("times", times, paths.times)
        events, found = self._schedule(paths), {}
        u = self._start("terminal", terminal, paths)
        stops = sorted((i for i in {last, *wanted, *events} if i >= min(wanted)), reverse=True)
        for i, following in zip(stops, [*stops[1:], None], strict=True):
            for event in events.get(i, ()):
                u = self._outcome(event, event.apply(u, Moment(self.grid, paths, i)), u.shape)
            if i in wanted:
                found[i] = u if following is None else u.copy()
            if following is not None:
                kinks = (rough and i == last) or any(event.rough for event in events.get(i, ()))
                space.to_state(u)
                u = self._march(equation, u, range(i - 1, following - 1, -1), kinks)
                space.to_values(u)
        return _selected(found, wanted, times)

    def _march(self, equation: Equation, state: Array, steps: range, rough: bool) -> Array:
        """Take a state back through some steps."""
        space, pipeline, held = self._space, Pipeline(state), None
        data = space.data(equation.times[steps.start + 1], equation.v[steps.start + 1])
        for i in steps:
            later, data = data, space.data(equation.times[i], equation.v[i])
            mean = [
                a if a is None or b is None else (a + b) / 2
                for a, b in zip(data, later, strict=True)
            ]
            if held is None or not all(map(_equal, mean, held)):
                space.impose(pipeline.values(), held := mean)
            pipeline.push(self._propagator(Step(equation, i, rough and i == steps.start)))
        space.impose(pipeline.values(), data)
        return self._finite(pipeline.values())

    def adjoint(self, initial: ArrayLike, paths: Paths, times: ArrayLike | None = None) -> Array:
        """Carry weights forward with the transposed scheme.

        For each path, ``result @ terminal`` equals ``initial @ solve(terminal)``, whatever the
        terminal values. If ``initial`` interpolates at a point, the result is the conditional
        probability of each node. The boundary conditions must be homogeneous, or held.

        Args:
            initial: Weights at the first time, of shape ``(nodes,)`` or ``(nodes, paths)``.
            paths: From the model's driver.
            times: When the weights are wanted. By default at the last time.

        Returns:
            As :meth:`solve`.
        """
        space, equation = self._space, self._equation(paths)
        wanted = [len(paths.times) - 1] if times is None else indices("times", times, paths.times)
        events, found = self._schedule(paths), {}
        weights = self._start("initial", initial, paths)
        stops = sorted(i for i in {0, *wanted, *events} if i <= max(wanted))
        for previous, i in zip([None, *stops], stops, strict=False):
            if previous is not None:
                rough = i in wanted or any(event.rough for event in events.get(i, ()))
                pipeline = Pipeline(space.adjoint_to_values(weights))
                for k in range(previous, i):
                    data = self._homogeneous_data(equation, k)
                    pipeline.push(self._propagator(Step(equation, k, rough and k == i - 1)).T)
                space.impose(pipeline.values(), data)
                weights = space.adjoint_to_state(self._finite(pipeline.values()))
            for event in reversed(events.get(i, ())):
                moved = event.adjoint(weights, Moment(self.grid, paths, i))
                weights = self._outcome(event, moved, weights.shape)
            if i in wanted:
                found[i] = weights
        return _selected(found, wanted, times)

    def _homogeneous_data(self, equation: Equation, index: int) -> list[Array | None]:
        data = self._space.data(equation.times[index], equation.v[index])
        if any(datum is not None and datum.any() for datum in data):
            raise ValueError("boundaries must have the value 0 or None for the adjoint sweep")
        return data

    def _equation(self, paths: Paths) -> Equation:
        driver = self.model.driver
        if check.instance("paths", paths, of=Paths).v.shape[1] != driver.factors:
            raise ValueError(f"paths have {paths.v.shape[1]} factors, the driver {driver.factors}")
        if paths.correction is not None:
            # The correction multiplies the same B as the noise does, so the two go in together.
            paths = attrs.evolve(paths, dB=paths.dB - paths.correction, correction=None)
        return Equation(self.model, self._space, paths)

    def _schedule(self, paths: Paths) -> dict[int, list[Event]]:
        schedule = defaultdict(list)
        for event in self.events:
            for i in indices(f"the dates of {type(event).__name__}", event.dates, paths.times):
                schedule[i].append(event)
        return schedule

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

    def _propagator(self, step: Step) -> Operator:
        checkpoint()
        name = f"what {type(self.stepper).__name__}.propagator returns"
        return check.instance(name, self.stepper.propagator(step), of=Operator)

    def _finite(self, u: Array) -> Array:
        if not math.isfinite(u.sum()):
            raise FloatingPointError(
                f"{type(self.stepper).__name__} gave NaN or infinity; it may need more steps"
            )
        return u

    @staticmethod
    def _outcome(event: Event, u: Array, shape: tuple[int, ...]) -> Array:
        name = f"the result of {type(event).__name__}"
        if np.shape(u) != shape:
            raise ValueError(f"{name} must have the shape {shape}, got {np.shape(u)}")
        if not math.isfinite(np.sum(u)):
            raise ValueError(f"{name} must be finite, but has NaN or infinity")
        return np.array(u, dtype=float)


def on_same_grid(solver: BackwardSolver, **changes: Any) -> BackwardSolver:
    """A solver with another model, stepper or events, which shares the matrices of this one."""
    other = copy.copy(solver)
    for name, value in changes.items():
        object.__setattr__(other, name, value)
    return other
