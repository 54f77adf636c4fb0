"""Take values through the time steps of one batch of paths."""

import math
from collections.abc import Callable, Collection
from typing import Any, NamedTuple, Protocol

import attrs
import numpy as np

from ..common import validation as check
from ..common.arrays import Array, padded
from ..common.cancellation import checkpoint
from ..drivers.paths import Paths
from ..evaluation.probing import attempt, regardless
from ..evaluation.stepwise import Differs, batching
from ..jumps.flow import Flow
from ..jumps.table import JumpTable
from ..model import Model
from ..operators import Operator
from ..operators.algebra import compiled
from ..operators.program import Program
from .equation import Equation, Step
from .space import Space
from .split_terms import EARLY, LATE, SplitTerms

# A batch of steps ends at the first of these limits. Its weights by path should stay in the last
# cache, a coefficient that turns out not to separate must fit in memory, and a march that stops
# early should not have prepared much in vain.
_MOST_WEIGHTS = 2**17
_MOST_VALUES = 2**24
_MOST_STEPS = 64

#: Changes padded layers of states in place, just after the step back to the time with an index.
Control = Callable[[Array, int], None]


class Solver(Protocol):
    """What a march needs of a `BackwardSolver`."""

    @property
    def model(self) -> Model: ...
    @property
    def stepper(self) -> Any: ...
    @property
    def _space(self) -> Space: ...
    @property
    def _jumps(self) -> tuple[JumpTable, Flow] | None: ...


class _Place(NamedTuple):
    """Where a step stands in a program."""

    program: Program
    row: int
    following: int
    """How many steps from this one on are neighbours in time as well as in the program."""


def _check_paths(paths: Paths, factors: int) -> None:
    times, v = check.instance("paths", paths, of=Paths).times, paths.v
    if times.ndim != 1 or v.ndim != 3 or len(v) != len(times) or not v.size:
        raise ValueError(f"paths.v must have the shape (times, factors, paths), got {v.shape}")
    if v.shape[1] != factors:
        raise ValueError(f"paths have {v.shape[1]} factors, the driver {factors}")
    if not (times[1:] > times[:-1]).all():
        raise ValueError("paths.times must be increasing")
    shape = (len(v) - 1, *v.shape[1:])
    for name in ("dB", "mean", "increment", "correction"):
        if (given := getattr(paths, name)) is not None and given.shape != shape:
            raise ValueError(f"paths.{name} must have the shape {shape}, got {given.shape}")


class March:
    """A solver's steps along a batch of paths, without its events.

    Values have the shape ``(layers, nodes, paths)``. Layers are independent right-hand sides under
    the same operator and boundary conditions.

    The stepper's formula is run once for a batch of steps and packed as a program, so that a step
    is only calls of kernels. What cannot be batched or packed is done one step at a time.

    Args:
        solver: Gives the model, grid, stepper and boundary conditions.
        paths: From the model's driver.
        rough: The indices of the times at which the values may have kinks.
        separates: What `model.separates` says of the model, if the caller knows.
        stops: The indices at which the caller changes or reads the values; by default all. At any
            other it may only combine them linearly across paths, as they are mid-way through jumps.
    """

    def __init__(
        self,
        solver: Solver,
        paths: Paths,
        rough: Collection[int],
        separates: bool | None = None,
        stops: Collection[int] | None = None,
    ) -> None:
        _check_paths(paths, solver.model.driver.factors)
        if paths.correction is not None:
            # The correction multiplies the same B as the noise does, so the two go in together.
            paths = attrs.evolve(paths, dB=paths.dB - paths.correction, correction=None)
        self._space, self._stepper = space, _ = solver._space, solver.stepper
        self._steps, self._shape = len(paths.dB), (space.size, len(paths))
        kinks = np.array([i in rough for i in range(self._steps + 1)])
        self._equation = Equation(solver.model, space, paths, kinks, separates)
        limit = min(_MOST_WEIGHTS, _MOST_VALUES // space.size) // len(paths)
        self._batch = min(limit, _MOST_STEPS) if space.dimension == 1 else 1
        # By direction and step, for the present batch. None marks a step that goes alone.
        self._places: dict[tuple[bool, int], _Place | None] = {}
        self._latest: dict[int, Array] = {}
        self._steady = regardless(lambda t: space.data(t, t, len(paths)))
        stops = stops if stops is not None and self._steady else range(self._steps)
        self._split = SplitTerms(self._equation, solver._jumps, stops)

    def back(self, u: Array, later: int, earlier: int, control: Control | None = None) -> Array:
        """The values at ``times[earlier]`` from ``u`` at ``times[later]``, which is used up.

        A ``control`` may only combine each row's entries linearly across paths.
        """
        u, space = self._padded(u, earlier, later), self._space
        while later > earlier:
            after = self._data(later)
            data = self._data(later - 1)
            mean = data if data is after else np.where(np.isnan(after), data, (data + after) / 2)
            self._split_back(u, later - 1, LATE, after)
            space.to_state(u, mean)
            later -= self._advance(u, later - 1, later - earlier, True, control)
            space.to_values(u, data)
            self._split_back(u, later, EARLY, data)
        return u[..., : self._shape[1]]

    def forward(self, weights: Array, earlier: int, later: int) -> Array:
        """The transpose of `back`. It uses up ``weights``."""
        weights, space = self._padded(weights, earlier, later), self._space
        while earlier < later:
            data = self._data(earlier)
            if (np.abs(data) > 0).any():
                raise ValueError("boundaries must have the value 0 or None for the adjoint sweep")
            self._split_forward(weights, earlier, EARLY, data)
            space.to_values(weights, data, transposed=True)
            earlier += self._advance(weights, earlier, later - earlier, backward=False)
            space.to_state(weights, data, transposed=True)
            self._split_forward(weights, earlier - 1, LATE, data)
        return weights[..., : self._shape[1]]

    def _split_back(self, u: Array, step: int, end: int, data: Array) -> None:
        if self._split.act(step, end):
            self._space.to_state(u, data)
            self._split.back(u, step, end)
            self._space.to_values(u, data)

    def _split_forward(self, weights: Array, step: int, end: int, data: Array) -> None:
        if self._split.act(step, end):
            self._space.to_values(weights, data, transposed=True)
            self._split.forward(weights, step, end)
            self._space.to_state(weights, data, transposed=True)

    def _padded(self, u: Array, earlier: int, later: int) -> Array:
        if u.shape[1:] != self._shape:
            raise ValueError(f"u must have layers of the shape {self._shape}, got {u.shape}")
        if not 0 <= earlier <= later <= self._steps:
            raise ValueError(f"no steps lead from time {earlier} to {later} of {self._steps}")
        return padded(u)

    def _data(self, index: int) -> Array:
        """The boundary data at one of the times."""
        if self._steady:
            return self._steady[0]
        if index not in self._latest:
            t, v = self._equation.times.item(index), self._equation.v[index]
            self._latest = {index: self._space.data(t, v, self._shape[1])}
        return self._latest[index]

    def _advance(
        self, state: Array, index: int, most: int, backward: bool, control: Control | None = None
    ) -> int:
        """Take a state through step ``index`` and perhaps more, in place. Returns their count."""
        checkpoint()
        if (backward, index) not in self._places:
            self._prepare(index, backward)
        place, joined = self._places[backward, index], self._steady and not self._split.present
        count = min(most, place.following) if place and joined else 1
        stride = 1 if control else count
        for done in range(0, count, stride):
            if place:
                finite = place.program.run(state, state, place.row + done, stride)
            else:
                finite = self._alone(state, self._propagator(int(index), backward))
            if not finite:
                raise FloatingPointError(
                    f"{type(self._stepper).__name__} gave NaN or infinity; it may need more steps"
                )
            if control:
                control(state, index - done)
        return count

    def _alone(self, state: Array, operator: Operator) -> bool:
        """Apply one step's operator in place, and say whether the state stays finite."""
        if program := compiled(operator, self._shape[1]):
            return program.run(state, state)
        for layer in state:
            layer[...] = padded(operator @ layer[:, : self._shape[1]])
        return math.isfinite(state.sum())

    def _prepare(self, index: int, backward: bool) -> None:
        """Pack the batch of steps that starts at ``index``."""
        size = max(self._batch, 1)
        first = max(index + 1 - size, 0) if backward else index
        steps = np.arange(first, index + 1 if backward else min(index + size, self._steps))
        self._places = {(backward, i): None for i in steps.tolist()}
        groups = [steps]
        while groups:
            group = groups.pop()
            if len(group) > 1:
                groups += self._pack(group, backward)

    def _pack(self, steps: Any, backward: bool) -> list[Any]:
        """Make one program for some steps, or else return smaller groups to try."""

        def packed() -> Program | None:
            return compiled(self._propagator(steps, backward), self._shape[1], len(steps), backward)

        token, program = batching.set(True), None
        try:
            # If there is a real fault, a step on its own will raise it, with a true time.
            (program,) = attempt(packed) or [None]
        except Differs as split:
            if split.keys is not None:
                groups = [steps[split.keys == key] for key in np.unique(split.keys)]
                return [group for group in groups if len(group) < len(steps)]
        finally:
            batching.reset(token)
        if program is None or not program.finite():
            self._batch = 1
            return []
        order, following = steps[:: -1 if backward else 1].tolist(), 0
        for row in reversed(range(len(order))):
            following = following + 1 if following and abs(order[row + 1] - order[row]) == 1 else 1
            self._places[backward, order[row]] = _Place(program, row, following)
        return []

    def _propagator(self, index: Any, backward: bool) -> Operator:
        name = f"what {type(self._stepper).__name__}.propagator returns"
        step = Step(self._equation, index)
        operator = check.instance(name, self._stepper.propagator(step), of=Operator)
        operator = operator if backward else operator.T
        if operator.size != self._shape[0]:
            raise ValueError(f"{name} must have the size {self._shape[0]}, got {operator.size}")
        return operator
