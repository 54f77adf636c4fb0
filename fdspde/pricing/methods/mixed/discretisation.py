"""The grids, solvers and regressions of one problem, each built once for all that use it."""

import math
from typing import Any, NamedTuple

import attrs
import numpy as np

from ....boundaries import Dirichlet, HeldSlope, LinearExtrapolation
from ....common.arrays import Array
from ....drivers.paths import Paths
from ....grids.base import Grid
from ....model import Evaluation
from ....solver.backward import BackwardSolver, default_stepper
from ....solver.march import March
from ....steppers.base import TimeStepper
from ....steppers.ito_taylor import ItoTaylor
from ...contracts.terms import Terms
from ...estimation.levels import Resolution
from ..frame import Frame
from ..grid.barriers import Corridor
from ..grid.contract import ContractOnGrid
from ..grid.decorrelation import Decorrelated
from ..memo import Memo
from ..problem import Problem, halved
from ..sampling import training_increments
from ..survey.contracts import layout_of, periods_of
from ..survey.exposure import exposure
from .recipe import Recipe
from .regressors import Regressors

# With rho squared above this, the pathwise step leaves so sharp a kink on each path that the price
# and above all gamma are noisier than under ItoTaylor, which smooths with all of the variance.
# Below it the pathwise step is the better, by far in the thin wing of the smile.
_MOST_DRIVEN = 0.95

# Controls are fitted on shocks this much larger than the true ones, so that the fit sees the rare,
# volatile paths that carry most of the variance. The value of waiting needs true ones, and the few
# paths beside those take the second factor.
_WIDENING = 1.25, 1.5

# The fits on several grids share their paths, if those have no more variables than this.
_KEPT_TRAINING = 2**19

# Where a barrier meets a variance of zero, the solution is singular like the Laplacian's in a wedge
# of angle a = pi / 2 + asin(c), for the correlation c of the variance with the distance from the
# barrier. That adds an error in time of order about pi / a, or lower with a drift. Up to this
# correlation the order is above 1.6, for which the usual bound allows.
_MOST_REGULAR_CORRELATION = 0.3


class Batch(NamedTuple):
    """Some paths, with what the samplers that have the same times share of them."""

    paths: Paths
    separates: bool
    variables: Any = None
    """Those of the regressions, if there are any."""

    @classmethod
    def of(cls, regressors: Regressors, times: Array, dB: Array, fitted: bool) -> "Batch":
        """That of some Brownian increments."""
        driver = regressors.frame.driver
        if not fitted:
            return cls(driver.evolve(times, dB), regressors.separates)
        found = driver.innovations(times, dB)
        return cls(found.paths, regressors.separates, regressors.variables(found))

    def march(self, solver: BackwardSolver, rough: set[int], stops: set[int]) -> March:
        """A solver's steps along these paths."""
        return March(solver, self.paths, rough, self.separates, stops)


@attrs.frozen
class _Payment:
    amount: float
    frame: Frame

    def __call__(self, t: float, x: Array, v: Array) -> float:
        return self.amount * self.frame.present(t)


class Choices(NamedTuple):
    """What the user may have chosen."""

    steps: int
    leading: int
    """The fewest steps before the first date."""
    graded: int
    """How many more steps shrink towards today."""
    stepper: TimeStepper | None
    nodes: int | None
    grid: Grid | None
    boundaries: Any
    as_in_paper: bool
    """Whether to do without smoothing and control variates."""


class Discretisation:
    """A problem under those choices."""

    def __init__(self, problem: Problem, choices: Choices) -> None:
        self.problem, self.choices, self.members = problem, choices, problem.strip.members
        self.memo = Memo()
        frame, pilot, own = problem.frame, problem.pilot, choices.grid is not None
        self.frame = attrs.evolve(frame, moving=not (own or layout_of(problem).still))
        if pilot.matrix is not None and not own:
            self.frame = Decorrelated(
                **attrs.asdict(self.frame, recurse=False), matrix=pilot.matrix
            )
        self._coarse = problem.coarse_times(choices.steps, not self.frame.moving, choices.leading)
        regressors = problem.shared.once("regressors", lambda: Regressors.of(frame, pilot))
        self.regressors = attrs.evolve(regressors, frame=frame)

    def steps(self, resolution: Resolution) -> int:
        """How many time steps."""
        return (len(self._coarse) - 1 + self.choices.graded) << resolution.time

    def times(self, resolution: Resolution) -> Array:
        """Their ends."""
        return self.memo.once(
            resolution.time, lambda: halved(self._coarse, resolution.time, self.choices.graded)
        )

    def node_count(self, resolution: Resolution) -> int:
        """The size of a grid, without building it."""
        if self.choices.grid is not None:
            return self.choices.grid.size
        axes = layout_of(self.problem).axes
        return math.prod(self.choices.nodes or axis.count(resolution) for axis in axes)

    def grid(self, resolution: Resolution) -> Grid:
        """The grid in the spots."""
        return self.choices.grid or self.memo.once(
            ("grid", resolution.space, resolution.domain),
            lambda: layout_of(self.problem).grid(resolution, self.choices.nodes),
        )

    def chart(self, terms: Terms, resolution: Resolution) -> ContractOnGrid:
        """A contract on that grid."""
        periods, grid = periods_of(self.problem, terms, resolution), self.grid(resolution)
        return self.memo.once(
            (terms, resolution.space, resolution.state, resolution.domain),
            lambda: ContractOnGrid(terms, periods, self.frame, grid, not self.choices.as_in_paper),
        )

    def stepper(self, walled: bool) -> TimeStepper:
        """The scheme for a grid that ends at a continuous barrier, or does not."""
        assets, pilot = self.frame.dimension, self.problem.pilot
        # The pathwise step is of order 2 only if L and B commute.
        taylor = assets == 1 and (walled or not pilot.lognormal or pilot.driven > _MOST_DRIVEN)
        return self.choices.stepper or (ItoTaylor() if taylor else default_stepper(assets))

    def _variances(self) -> Array:
        """The spot's instantaneous variance in each state of the pilot, by time and path."""
        frame, pilot = self.problem.frame, self.problem.pilot
        spot, states = np.array(frame.spot)[:, None], np.hstack([*pilot.paths.v])
        covariance = Evaluation(frame, pilot.horizon / 2, spot, states).covariance()
        return covariance[0, 0].reshape(len(pilot.paths.v), -1)

    def _variance_vanishes(self) -> bool:
        """Whether the spot's variance reaches zero. With several factors, all of them must."""
        return self.problem.pilot.hits_edge and not self._variances()[1:].all()

    def keeps_kinks(self) -> bool:
        """Whether ItoTaylor steps along paths that have no variance to smooth a kink.

        Its error in time grows with the sharpness of the values, so only a fine grid shows it.
        """
        return isinstance(self.stepper(False), ItoTaylor) and self._variance_vanishes()

    def singular(self) -> bool:
        """Whether the spot tends to meet a continuous barrier just as its variance reaches zero.

        Far from Feller's condition it does so at an upper barrier if rho is negative, and at a
        lower one if rho is positive. The pilot's paths show the correlation, step by step.
        """
        barriers = self.members[0].barriers
        if not (barriers and self._variance_vanishes()):
            return False
        # A rise of the spot adds to its distance from a lower barrier, and takes from an upper.
        signs = {1 for barrier in barriers if barrier.lower > 0}
        signs |= {-1 for barrier in barriers if barrier.upper < math.inf}
        changes = np.diff(self._variances(), axis=0)
        for step, change in zip(self.problem.pilot.walk, changes, strict=True):
            covariance = np.cov(np.log(step.end[0] / step.start[0]), change)
            most = _MOST_REGULAR_CORRELATION * math.sqrt(covariance.diagonal().prod())
            if any(sign * covariance[0, 1] > most for sign in signs):
                return True
        return False

    def solver(self, resolution: Resolution, corridor: Corridor) -> BackwardSolver | None:
        """The solver between a corridor's levels, if the spot can be there."""
        key = corridor, resolution.space, resolution.domain
        return self.memo.once(key, lambda: self._solver(self.grid(resolution), corridor))

    def _solver(self, whole: Grid, corridor: Corridor) -> BackwardSolver | None:
        grid, pilot = corridor.part(whole), self.problem.pilot
        if grid is None:
            return None
        boundaries: list[list[Any]] = [[LinearExtrapolation()] * 2 for _ in grid.axes]
        for pair, shift in zip(boundaries, pilot.shift, strict=True):
            if shift and self.choices.grid is None:
                pair[0] = Dirichlet()  # the spot stays at zero, and so does the value there
        if self.choices.grid is None and exposure(self.problem).fat:
            boundaries[0][1] = HeldSlope()  # volatile paths would multiply an extrapolated one
        walled = False
        for side, end in enumerate(grid.axes[0][[0, -1]].tolist()):
            if math.isclose(end, corridor.levels[side], rel_tol=1e-9):
                pay = corridor.pays[side]
                boundaries[0][side], walled = (
                    Dirichlet(_Payment(pay, self.frame) if pay else 0.0),
                    True,
                )
        own = self.choices.boundaries
        return BackwardSolver(self.frame, grid, self.stepper(walled), own or boundaries)

    def holdings(self) -> Array:
        """A static hedge for each price, by asset. Its price is known, so it is a free control."""
        problem, choices = self.problem, self.choices
        known = problem.frame.plain and self.frame.moving and not problem.model.dividends
        if known and problem.hedged and self.members[0].single and not choices.as_in_paper:
            return exposure(problem).holdings
        return np.zeros((len(self.members), self.frame.dimension))

    def recipe(self, resolution: Resolution) -> Recipe:
        """The terms of a resolution's fit."""
        terms = self.members[0]
        key = resolution.fit, self.steps(resolution) if terms.exercise_window else terms.exercisable
        return self.memo.once(("recipe", key), lambda: self.regressors.recipe(*key))

    def training(self, resolution: Resolution) -> tuple[Batch, Array]:
        """The paths that a resolution's regressions are fitted on, and their variables' scaling."""
        regressors, times = self.regressors, self.times(resolution)
        if (key := ("training", resolution.time, resolution.fit)) in self.memo:
            return self.memo[key]
        recipe = self.recipe(resolution)
        paths = range(recipe.paths)
        dB = training_increments(times, self.frame.motions, paths, self.problem.seed)
        dB[..., recipe.true :] *= _WIDENING[recipe.true > 0]
        batch = Batch.of(regressors, times, dB, fitted=True)
        found = batch, regressors.scaling(batch.variables)
        if batch.variables.size <= _KEPT_TRAINING:
            self.memo[key] = found
        return found
