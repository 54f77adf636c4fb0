"""Take values through the time steps of one batch of paths."""

import math
from collections.abc import Collection
from typing import Any, Protocol

import attrs
import numpy as np

from . import validation as check
from .arrays import Array
from .cancellation import checkpoint
from .drivers.paths import Paths
from .equation import Equation, Step
from .model import Model
from .operators import Operator
from .operators.algebra import Pipeline
from .space import Space


class Solver(Protocol):
    """What a march needs of a `BackwardSolver`."""

    @property
    def model(self) -> Model: ...
    @property
    def stepper(self) -> Any: ...
    @property
    def _space(self) -> Space: ...


def _equal(a: Array | None, b: Array | None) -> bool:
    return a is b or (a is not None and b is not None and not (a != b).any())


class March:
    """A solver's steps along a batch of paths, without its events.

    Values have the shape ``(layers, nodes, paths)``. Layers are independent right-hand sides under
    the same operator and boundary conditions.

    Args:
        solver: Gives the model, grid, stepper and boundary conditions.
        paths: From the model's driver.
        rough: The indices of the times at which the values may have kinks.
        separates: What `model.separates` says of the model, if the caller knows.
    """

    def __init__(
        self,
        solver: Solver,
        paths: Paths,
        rough: Collection[int],
        separates: bool | None = None,
    ) -> None:
        driver = solver.model.driver
        if check.instance("paths", paths, of=Paths).v.shape[1] != driver.factors:
            raise ValueError(f"paths have {paths.v.shape[1]} factors, the driver {driver.factors}")
        if paths.correction is not None:
            # The correction multiplies the same B as the noise does, so the two go in together.
            paths = attrs.evolve(paths, dB=paths.dB - paths.correction, correction=None)
        self._space, self._stepper, self._rough = solver._space, solver.stepper, rough
        self._equation = Equation(solver.model, self._space, paths, separates)

    def back(self, u: Array, later: int, earlier: int) -> Array:
        """The values at ``times[earlier]`` from ``u`` at ``times[later]``, which is used up."""
        return np.stack([self._back(layer, later, earlier) for layer in u])

    def forward(self, weights: Array, earlier: int, later: int) -> Array:
        """The transpose of `back`."""
        return np.stack([self._forward(layer, earlier, later) for layer in weights])

    def _back(self, u: Array, later: int, earlier: int) -> Array:
        space, equation = self._space, self._equation
        space.to_state(u)
        pipeline, held = Pipeline(u), None
        data = space.data(equation.times[later], equation.v[later])
        for i in range(later - 1, earlier - 1, -1):
            after, data = data, space.data(equation.times[i], equation.v[i])
            mean = [
                a if a is None or b is None else (a + b) / 2
                for a, b in zip(data, after, strict=True)
            ]
            if held is None or not all(map(_equal, mean, held)):
                space.impose(pipeline.values(), held := mean)
            pipeline.push(self._propagator(i))
        space.impose(pipeline.values(), data)
        space.to_values(self._finite(pipeline.values()))
        return pipeline.values()

    def _forward(self, weights: Array, earlier: int, later: int) -> Array:
        space, equation = self._space, self._equation
        pipeline = Pipeline(space.adjoint_to_values(weights))
        for i in range(earlier, later):
            data = space.data(equation.times[i], equation.v[i])
            if any(datum is not None and datum.any() for datum in data):
                raise ValueError("boundaries must have the value 0 or None for the adjoint sweep")
            pipeline.push(self._propagator(i).T)
        space.impose(pipeline.values(), data)
        return space.adjoint_to_state(self._finite(pipeline.values()))

    def _propagator(self, index: int) -> Operator:
        checkpoint()
        step = Step(self._equation, index, index + 1 in self._rough)
        name = f"what {type(self._stepper).__name__}.propagator returns"
        return check.instance(name, self._stepper.propagator(step), of=Operator)

    def _finite(self, u: Array) -> Array:
        if not math.isfinite(u.sum()):
            raise FloatingPointError(
                f"{type(self._stepper).__name__} gave NaN or infinity; it may need more steps"
            )
        return u
