"""How the mixed method solves along paths of V: its steppers, solvers and training paths."""

from typing import NamedTuple

import attrs
import numpy as np

from ....boundaries import BoundaryCondition, Dirichlet, HeldSlope, LinearExtrapolation
from ....common.arrays import Array
from ....common.caching import cached_method
from ....drivers.paths import Paths
from ....solver.backward import BackwardSolver, default_stepper
from ....solver.march import March
from ....steppers.base import TimeStepper
from ....steppers.ito_taylor import ItoTaylor
from ...estimation.levels import Resolution
from ..basket.boxes import Box
from ..basket.march import BasketMarch
from ..frame import Frame
from ..grid.corridors import Corridor
from ..plan import GridLevel, Job
from ..sampling import training_increments
from .recipe import Recipe
from .regressors import Regressors

# With rho squared above this, the pathwise step leaves so sharp a kink on each path that the price
# and above all gamma are noisier than under ItoTaylor, which smooths with all of the variance.
# Below it the pathwise step is the better, by far in the thin wing of the smile.
_MOST_DRIVEN = 0.95

# Control variates are fitted on shocks this much larger than the true ones, so that the fit sees
# the rare, volatile paths that carry most of the variance.
_TRAINING_SCALE = 1.25

# An exercise rule needs true shocks on most training paths. The few others are scaled by this.
_TRAINING_SCALE_WITH_EXERCISE = 1.5

# The fits on several grids share their training paths, if those hold no more numbers than this.
_MOST_KEPT_TRAINING = 2**19


class PathScheme(NamedTuple):
    """The mixed method's part of a `Plan`."""

    regressors: Regressors
    stepper: TimeStepper | None
    """The user's choice, if any."""
    boundaries: object
    """The user's conditions on their own grid, if any."""
    as_in_paper: bool
    """Whether to do without smoothing and control variates."""


MixedJob = Job[PathScheme]


class _Basket(NamedTuple):
    """What the steps of a `MultiAsset` need besides the paths."""

    frame: Frame
    box: Box


Solver = BackwardSolver | _Basket


class Batch(NamedTuple):
    """Some paths, with what the samplers that have the same times share of them."""

    paths: Paths
    separates: bool
    """Whether the steps may use the driver's integrals over each step, in place of V and dB."""
    variables: Array
    """The regressions' variables by time, variable and path. Without regressions it is empty."""

    @classmethod
    def of(cls, regressors: Regressors, times: Array, dB: Array, fitted: bool) -> "Batch":
        """The batch of some Brownian increments, with the regressions' variables if ``fitted``."""
        driver = regressors.frame.driver
        if not fitted:
            return cls(driver.evolve(times, dB), regressors.separates, np.empty((0, 0, 0)))
        found = driver.innovations(times, dB)
        return cls(found.paths, regressors.separates, regressors.variables(found))

    def march(self, solver: Solver, kinks: set[int], stops: set[int]) -> March | BasketMarch:
        """A solver's steps along these paths.

        ``kinks`` and ``stops`` are the indices of the times at which values may have kinks, and at
        which events read or change them.
        """
        if isinstance(solver, _Basket):
            return BasketMarch(*solver, self.paths, kinks, random=True)
        return March(solver, self.paths, kinks, self.separates, stops)


@attrs.frozen
class _Rebate:
    """The boundary value at a barrier that pays an amount, in today's money."""

    amount: float
    frame: Frame

    def __call__(self, t: float, x: Array, v: Array) -> float:
        return self.amount * self.frame.present(t)


def grid_level(job: Job, resolution: Resolution) -> GridLevel:
    """The level of the grids at a resolution.

    Each level in ``state`` refines one axis, in turn, so that errors of two cannot cancel unseen.
    """
    count = len(job.survey.continuous_states(job.problem.terms))
    states = tuple((resolution.state + k) // count for k in range(count))
    return GridLevel(1 << resolution.space, resolution.domain, states)


def regressors_of(job: MixedJob) -> Regressors:
    """The plan's regressors, evaluated under the job's own model."""
    return attrs.evolve(job.plan.scheme.regressors, frame=job.problem.frame)


def stepper_of(job: MixedJob, at_barrier: bool) -> TimeStepper:
    """The time stepper for a grid that ends at a continuous barrier, or does not."""
    assets, pilot = job.frame.dimension, job.survey.pilot
    # The default, the pathwise step, is of order 2 only if the SPDE's operators L and B commute.
    taylor = assets == 1 and (at_barrier or not pilot.lognormal or pilot.driven > _MOST_DRIVEN)
    return job.plan.scheme.stepper or (ItoTaylor() if taylor else default_stepper(assets))


def steps_by_asset(job: MixedJob) -> bool:
    """Whether the model is a `MultiAsset`, and the user leaves it its own steps and grid."""
    return bool(job.frame.facts.parts) and not (job.plan.scheme.stepper or job.plan.spots.given)


@cached_method
def solver_of(job: MixedJob, parts: int, widening: float, corridor: Corridor) -> Solver | None:
    """The solver between a corridor's barriers, or None if the spot cannot be there.

    The grid has each coarsest cell cut into ``parts``, and its domain widened by ``widening``.
    """
    whole = job.plan.spots.grid(parts, widening)
    if steps_by_asset(job):
        return _Basket(job.frame, Box.of(corridor, job.problem.terms, whole))
    grid = corridor.part(whole)
    if grid is None:
        return None
    boundaries: list[list[BoundaryCondition]] = [[LinearExtrapolation()] * 2 for _ in grid.axes]
    if job.plan.spots.given is None:
        for pair, shift in zip(boundaries, job.survey.pilot.shift, strict=True):
            if shift:
                pair[0] = Dirichlet()  # the spot stays at zero, and so does the value there
        if job.survey.exposure.fat:
            boundaries[0][1] = HeldSlope()  # volatile paths would magnify a free slope
    at_barrier = False
    for side, end in enumerate(grid.axes[0][[0, -1]].tolist()):
        if corridor.ends_at(side, end):
            pay = corridor.pays[side]
            boundaries[0][side] = Dirichlet(_Rebate(pay, job.frame) if pay else 0.0)
            at_barrier = True
    stepper = stepper_of(job, at_barrier)
    return BackwardSolver(job.frame, grid, stepper, job.plan.scheme.boundaries or boundaries)


def holdings_of(job: MixedJob) -> Array:
    """The assets held as a static hedge, ``(prices, assets)``: a control variate of known price."""
    problem = job.problem
    known = problem.frame.risk_neutral and job.frame.moving and not problem.frame.dividends
    if known and problem.hedged and problem.terms.single and not job.plan.scheme.as_in_paper:
        return job.survey.exposure.holdings
    return np.zeros((len(problem.strip.members), job.frame.dimension))


def recipe_for(job: MixedJob, resolution: Resolution) -> Recipe:
    """The terms of the regressions at a resolution."""
    terms = job.problem.terms
    steps = job.plan.times.steps << resolution.time
    decisions = steps if terms.exercise_window else int(terms.exercisable)
    return job.plan.scheme.regressors.recipe(resolution.fit, decisions)


def training_of(job: MixedJob, resolution: Resolution) -> tuple[Batch, Array]:
    """The paths that a resolution's regressions are fitted on, and their variables' scaling."""
    resolution = Resolution(time=resolution.time, fit=resolution.fit)
    steps, regressors = job.plan.times.steps << resolution.time, job.plan.scheme.regressors
    size = steps * regressors.variable_count * recipe_for(job, resolution).paths
    return (_kept_training if size <= _MOST_KEPT_TRAINING else _training)(job, resolution)


def _training(job: MixedJob, resolution: Resolution) -> tuple[Batch, Array]:
    regressors, recipe = regressors_of(job), recipe_for(job, resolution)
    times = job.times(1 << resolution.time)
    dB = training_increments(times, job.frame.motions, range(recipe.paths), job.problem.seed)
    scale = _TRAINING_SCALE_WITH_EXERCISE if recipe.true_paths else _TRAINING_SCALE
    dB[..., recipe.true_paths :] *= scale
    batch = Batch.of(regressors, times, dB, fitted=True)
    return batch, regressors.scaling(batch.variables)


_kept_training = cached_method(_training)
