"""Take values through the time steps of one batch of paths, between two events.

A step has three parts: half of the source and the jumps (`split_terms`), the stepper's operator
(`propagators`), and the other half. Each part acts on values in *state form*, in which a boundary
node stores its condition's datum: `Space.to_state` puts the data in, and `Space.to_values` restores
the true values. The data may depend on the time and on V, so each part gets its own.
"""

from collections.abc import Collection
from typing import Protocol

import attrs
import numpy as np

from ..common import validation as check
from ..common.arrays import Array, padded
from ..drivers.paths import Paths
from ..evaluation.probing import regardless
from ..model import Model
from ..steppers.base import TimeStepper
from .equation import Equation
from .propagators import Control, Propagators
from .space import Space
from .split_terms import EARLY, LATE, GridJumps, SplitTerms


class SolverParts(Protocol):
    """What a march needs of a `BackwardSolver`: the parts that do not depend on the paths."""

    @property
    def model(self) -> Model: ...
    @property
    def stepper(self) -> TimeStepper: ...
    @property
    def space(self) -> Space: ...
    @property
    def grid_jumps(self) -> GridJumps | None: ...


class March:
    """A solver's time steps along a batch of paths, without its events.

    Values have the shape ``(layers, nodes, paths)``. Layers are independent right-hand sides under
    the same operator and boundary conditions.

    Args:
        solver: Gives the model, the stepper, the grid and the boundary conditions.
        paths: From the model's driver.
        kinks: The indices of the times at which the values may have kinks.
        separates: Whether the model's noise is proportional to `Driver.scale`, so that a stepper
            may use the driver's integrals over a step. With None, a trial finds out when needed.
        stops: The indices of the times at which the caller changes or reads the values; by default
            all. At any other time, the half steps of jumps that meet there are applied as one. The
            values then lack a half, and the caller may only combine them linearly across paths.
    """

    def __init__(
        self,
        solver: SolverParts,
        paths: Paths,
        kinks: Collection[int],
        separates: bool | None = None,
        stops: Collection[int] | None = None,
    ) -> None:
        _check_paths(paths, solver.model.driver.factors)
        if paths.correction is not None:
            # Paths from `Driver.well_posed` have the noise term B u (dB - correction), in which
            # the correction is a drift that reversing time brings. Steppers see the difference.
            paths = attrs.evolve(paths, dB=paths.dB - paths.correction, correction=None)
        space = self._space = solver.space
        self._steps = len(paths.dB)
        self._paths = len(paths)
        kinked = np.array([i in kinks for i in range(self._steps + 1)])
        self._equation = Equation(solver.model, space, paths, kinked, separates)
        self._backward = Propagators(self._equation, solver.stepper, backward=True)
        self._forward = Propagators(self._equation, solver.stepper, backward=False)

        # This list holds the boundary data if they read neither the time nor V, and is else empty.
        self._constant_data = regardless(lambda unread: space.data(unread, unread, len(paths)))
        self._latest_data: dict[int, Array] = {}
        if stops is None or not self._constant_data:
            stops = range(self._steps)
        self._split_terms = SplitTerms(self._equation, solver.grid_jumps, stops)
        # With nothing to do between two steps, one call of the kernel can take many of them.
        self._joins_steps = bool(self._constant_data) and not self._split_terms.present

    def back(self, u: Array, later: int, earlier: int, control: Control | None = None) -> Array:
        """The values at ``times[earlier]``, from ``u`` at ``times[later]``, which is overwritten.

        ``control(u, index)`` is called after each step, to subtract control variates in place. It
        sees ``u`` in state form, and so may only combine each node's entries linearly across paths.
        """
        u = self._padded(u, earlier, later)
        while later > earlier:
            step = later - 1
            late_data = self._boundary_data(later)
            early_data = self._boundary_data(step)
            self._split_back(u, step, LATE, late_data)
            self._space.to_state(u, _mean_data(early_data, late_data))
            most_steps = later - earlier if self._joins_steps else 1
            later -= self._backward.advance(u, step, most_steps, control)
            self._space.to_values(u, early_data)
            self._split_back(u, later, EARLY, early_data)
        return u[..., : self._paths]

    def forward(self, weights: Array, earlier: int, later: int) -> Array:
        """The transpose of `back`. It overwrites ``weights``, such as the nodes' probabilities."""
        weights = self._padded(weights, earlier, later)
        while earlier < later:
            data = self._boundary_data(earlier)
            if (np.abs(data) > 0).any():
                raise ValueError("boundaries must have the value 0 or None for the adjoint sweep")
            self._split_forward(weights, earlier, EARLY, data)
            self._space.to_values(weights, data, transposed=True)
            most_steps = later - earlier if self._joins_steps else 1
            earlier += self._forward.advance(weights, earlier, most_steps)
            self._space.to_state(weights, data, transposed=True)
            self._split_forward(weights, earlier - 1, LATE, data)
        return weights[..., : self._paths]

    def _split_back(self, u: Array, step: int, end: int, data: Array) -> None:
        """Apply the source and the jumps at the `EARLY` or the `LATE` end of a step."""
        if self._split_terms.act_at(step, end):
            self._space.to_state(u, data)
            self._split_terms.back(u, step, end)
            self._space.to_values(u, data)

    def _split_forward(self, weights: Array, step: int, end: int, data: Array) -> None:
        if self._split_terms.act_at(step, end):
            self._space.to_values(weights, data, transposed=True)
            self._split_terms.forward(weights, step, end)
            self._space.to_state(weights, data, transposed=True)

    def _padded(self, u: Array, earlier: int, later: int) -> Array:
        """Check the arguments of a march, and repeat the last path to fill a SIMD vector."""
        shape = self._space.size, self._paths
        if u.shape[1:] != shape:
            raise ValueError(f"u must have layers of the shape {shape}, got {u.shape}")
        if not 0 <= earlier <= later <= self._steps:
            raise ValueError(f"no steps lead from time {earlier} to {later} of {self._steps}")
        return padded(u)

    def _boundary_data(self, index: int) -> Array:
        """The boundary data at one of the times. The latest are kept for the next step."""
        if self._constant_data:
            return self._constant_data[0]
        if index not in self._latest_data:
            t, v = self._equation.times.item(index), self._equation.paths.v[index]
            self._latest_data = {index: self._space.data(t, v, self._paths)}
        return self._latest_data[index]


def _mean_data(early: Array, late: Array) -> Array:
    """The boundary data within a step. NaN marks a datum that stays as ``u`` implies it."""
    if early is late:
        return early
    return np.where(np.isnan(late), early, (early + late) / 2)


def _check_paths(paths: Paths, factors: int) -> None:
    check.instance("paths", paths, of=Paths)
    times, v = paths.times, paths.v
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
