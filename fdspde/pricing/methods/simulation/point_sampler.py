"""The base classes of the two methods without a grid, `FullMonteCarlo` and `MixingSolution`.

Such a method refines only its time steps. It prices at given spots and nowhere else, so it finds
delta and gamma by finite differences on common paths.
"""

from abc import abstractmethod
from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import attrs
import numpy as np

from ....common import validation as check
from ....common.arrays import Array, Indices, matmul
from ....common.parameters import JUST_AFTER_TODAY
from ....drivers.noise import Noise
from ....drivers.paths import Paths
from ....evaluation.reading import Reader
from ...estimation.levels import Cost, Orders, Resolution, Sampler
from ..frame import Frame
from ..grid.spot_axis import SpotAxes
from ..plan import Job, Plan
from ..problem import Problem
from ..query import Query
from ..sampling import BLOCK_WORK, DRIVER_WORK, STEP_WORK, SamplingMethod
from ..survey.pilot import Pilot
from ..survey.survey import Survey
from ..time_steps import even_steps

# A finite difference never moves the spot by more than this share of it.
_LARGEST_BUMP = 0.1

# The fewest steps at the coarsest level. With fewer, the error does not yet fall at its order.
_LEAST_STEPS = 8

# The error in two assets' covariance falls at its order only once a step is short against the
# reversion of their volatilities. So a `MultiAsset` starts with this many times the usual steps.
_JOINED_STEPS = 2

# The numbers in a block of paths. A step reads one row of them, so they need not fit the cache,
# and more paths hide Python's work on each step.
_BLOCK_NUMBERS = 2**20

# Paths with more increments than this get half as many numbers, or two workers would need 3 GB.
_LONG_HISTORY = 1024

# About how many numbers a path holds for each price.
_NUMBERS_PER_PRICE = 8

# The work of one step of a spot's own Brownian motion, which needs no driver, in node-steps.
_OWN_MOTION_WORK = 3

# Python's work on a step of one asset, in units of `STEP_WORK`.
_OVERHEAD_PER_STEP = 1

# V and the variance count as constant if they vary by less than this share, over paths and times.
# One long step then errs by far less than that.
_CONSTANT_WITHIN = 3e-4


class SimulationScheme(NamedTuple):
    """A Monte-Carlo method's part of a `Plan`."""

    exact: bool
    """Whether one step from date to date has no error, so that there is nothing to refine."""


@attrs.frozen(kw_only=True)
class MonteCarlo(SamplingMethod):
    """A method that has steps in time and nothing else to refine."""

    euler: bool = check.field(check.flag, False)

    @property
    def steps_by_euler(self) -> bool:
        return self.euler

    def lay_out(self, problem: Problem, survey: Survey) -> Plan[SimulationScheme]:
        """:meta private:"""
        exact = not self.fixed and _steps_are_exact(problem, survey.pilot)
        least = _LEAST_STEPS
        if problem.frame.facts.parts:
            least = max(least, _JOINED_STEPS * survey.least_steps(gridded=False))
        steps = 1 if exact else self.step_count(survey, least)
        # The Brownian bridge at a barrier needs a drift that is constant within each step.
        times = even_steps(problem, steps, moving=not problem.terms.barriers)
        return Plan(survey, times, SpotAxes(moving=True), SimulationScheme(exact))

    def plan(self, job: Job[SimulationScheme]) -> Orders:
        if job.plan.scheme.exact:
            return {}
        pilot = job.survey.pilot
        # A lognormal spot's step is exact if it can use the driver's integrals over the step
        # (it "separates"). Only then, and without a barrier, can the order reach 2.
        smooth = pilot.lognormal and pilot.separates and not job.problem.terms.barriers
        return {"time": min(job.frame.driver.order, 2 if smooth else 1)}

    def size(self, job: Job, resolution: Resolution) -> Cost:
        members = job.problem.strip.members
        steps = job.plan.times.steps << resolution.time
        frame, own = job.frame, job.survey.pilot.own_motions
        history = steps * (frame.motions + own)
        events = sum(steps if terms.barriers else len(terms.dates) for terms in members)
        return Cost(
            width=_NUMBERS_PER_PRICE * len(members),
            history=history,
            work=(steps * frame.motions + events) * DRIVER_WORK + steps * own * _OWN_MOTION_WORK,
            overhead=BLOCK_WORK
            + (_OVERHEAD_PER_STEP * steps * frame.dimension + events) * STEP_WORK,
            kept=frame.driver.memory(steps),
            block=_BLOCK_NUMBERS // (2 if history > _LONG_HISTORY else 1),
        )


def _steps_are_exact(problem: Problem, pilot: Pilot) -> bool:
    """Whether one step from date to date is exact, as it is under a constant volatility."""
    terms, frame, model = problem.terms, problem.frame, problem.model
    if terms.exercise_window or not (pilot.lognormal and frame.known_rates):
        return False
    if frame.dimension > 1 and (terms.barriers or not _correlation_is_constant(frame)):
        return False
    if terms.barriers:
        # The Brownian bridge gives the probability of one touch under a constant drift. It does not
        # give the time of the touch, which a rebate or a second barrier would need.
        drift_varies = any(map(callable, (model.rate, *model.yields)))
        if drift_varies or len(terms.barriers) > 1 or terms.barriers[0].pay:
            return False
    variances = np.array([step.variance for step in pilot.walk])
    variance_rates = variances / np.diff(pilot.paths.times)[:, None, None]
    return _is_constant(variance_rates) and _is_constant(pilot.paths.v)


def _correlation_is_constant(frame: Frame) -> bool:
    """Whether several assets' correlations are known never to change."""
    return bool(frame.facts.parts) and frame.facts.steady


def _is_constant(values: Array) -> bool:
    """Whether each row of an array by time, row and path is the same at all times on all paths."""
    return bool(np.all(np.ptp(values, axis=(0, 2)) <= _CONSTANT_WITHIN * np.abs(values[0, :, 0])))


class PointSampler(Sampler):
    """A sampler whose outputs are the prices at the spots of a query's finite difference.

    Args:
        job: The problem and its plan.
        resolution: Gives the count of steps.
        query: What it must answer. It serves the queries that are `_asked_together` with this.
        bump: The move of the spot, as a share of the spread of the log spot.
        own_motions: How many Brownian motions ``dW`` it draws besides the driver's.
    """

    def __init__(
        self, job: Job, resolution: Resolution, query: Query, bump: float, own_motions: int
    ) -> None:
        pilot = job.survey.pilot
        self.frame = job.frame
        self.members = job.problem.strip.members
        self.times = job.times(1 << resolution.time)
        self.motions = job.frame.motions + own_motions
        self.separates = pilot.separates
        self._bumps = np.minimum(bump * pilot.core, _LARGEST_BUMP)
        self._queries = _asked_together(query)
        wanted = (point for one in self._queries for point in self._stencil(one)[0])
        # The place of each spot's prices among the outputs.
        self._places = {point: k for k, point in enumerate(dict.fromkeys(wanted))}
        surveyed = job.survey.problem.frame  # a sensitivity must keep its paths
        self._rotation = _principal_motions(surveyed) if surveyed.facts.parts else None

    def _stencil(self, query: Query) -> tuple[list[tuple[float, ...]], Array]:
        """The spots of a query's finite difference, and their weights by move and point."""
        spots, weights = query.stencil(self._bumps)
        return [*map(tuple, spots.swapaxes(1, 2).reshape(-1, spots.shape[1]).tolist())], weights

    def increments(self, noise: Noise, paths: range, seed: Sequence[int]) -> Array:
        dB = super().increments(noise, paths, seed)
        if self._rotation is not None:
            rows, rotation = self._rotation
            dB = np.require(dB, requirements="W")
            for step in dB:
                step[rows] = matmul(rotation, step[rows])
        return dB

    @abstractmethod
    def at_spots(self, paths: Paths, dW: Array, spots: Array) -> Array:
        """The prices, ``(starts, prices, paths)``, from today's ``spots``, ``(starts, assets)``."""

    def simulate(self, dB: Array) -> tuple[Paths, Array]:
        """The driver's paths, and the remaining increments ``dW``."""
        driven = self.frame.motions
        return self.frame.driver.evolve(self.times, dB[:, :driven]), dB[:, driven:]

    def outputs(self, simulated: tuple[Paths, Array], groups: int) -> Array:
        paths, dW = simulated
        return self.at_spots(paths, dW, np.array([*self._places])).reshape(-1, len(paths))

    def read(self, outputs: Array, query: Query) -> Array:
        points, weights = self._stencil(query)
        prices = outputs.reshape(len(self._places), -1, outputs.shape[1])
        chosen = prices[np.reshape([self._places[point] for point in points], weights.shape)]
        return np.einsum("ms,mskp->skp", weights, chosen)

    def rows(self, answers: Indices) -> Indices:
        return np.add.outer(np.arange(len(self._places)) * len(self.members), answers).ravel()

    def serves(self, query: Query) -> bool:
        return query in self._queries


def _asked_together(query: Query) -> list[Query]:
    """A query, or with several assets all derivatives of its order and their bounds' strides."""
    assets, order = len(query.spots), len(query.derivative)
    if assets == 1 or not order:
        return [query]
    derivatives = combinations_with_replacement(range(assets), order)
    return [Query(query.points, along, stride) for along in derivatives for stride in (1, 2)]


def _principal_motions(frame: Frame) -> tuple[Indices, Array]:
    """Some rows of the increments, and a rotation after which the first ones move the spots most.

    Rotated Brownian motions are still independent. Sobol's first coordinates are his best, and they
    then go to the principal components of today's returns, which nearly halves the variance.
    """
    assets, factors, spot = frame.dimension, frame.driver.factors, np.array(frame.spot)[:, None]
    rows = Reader(frame, trace=False).dense("diffusion", JUST_AFTER_TODAY, spot, frame.v0).ravel()
    loadings = np.hstack([part.reshape(assets, -1) for part in np.split(rows, [assets * factors])])
    _, _, components = np.linalg.svd(loadings / spot)
    return np.append(range(factors), frame.motions + np.arange(assets)), components.T
