"""Estimate a model's projection by Richardson's extrapolation from sweeps on three grids.

One sweep runs on a coarse grid, one with its steps halved, and one with its cells halved. All three
share their paths, so their differences show the error of the grid with little noise.
"""

import math
from typing import NamedTuple

import attrs
import numpy as np

from ...common.arrays import Array
from ...common.richardson import richardson_weight
from ...grids.stretching import Stretch
from ...grids.times import Span, TimeGrid, time_grid
from ..estimation.runner import Runner
from ..market.dupire import DupireSolver, LocalCoefficients
from ..market.dupire_grids import Domain, graded_times, log_nodes
from ..market.surface_scales import SurfaceScales
from ..methods.survey.survey import Survey
from ..models.base import AssetModel
from .projection import DensitySweep, Projection

#: No domain reaches further than this in ``log(x / spot)``, where rounding would spoil the prices.
LARGEST_LOG = 20.0

# The first domain reaches up so many standard deviations, which holds a smile of usual steepness.
_DEVIATIONS_UP = 7.0

# The first domain reaches further down, because the volatility is often higher below.
_DEVIATIONS_DOWN = 10.5

# The first domain also reaches this many times as far as the farthest quote, to leave it room.
_REACH_OVER_QUOTES = 1.5

# The earliest time that a sweep resolves, as a share of the surface's first period. The steps are
# about even before it, and so are the nodes within its standard deviation.
_SOONEST = 0.4

# A driver that moves fast needs short steps at late times too. At this growth of the steps, none is
# longer than the pilot simulation asks for. The limit shrinks in proportion to the growth.
_GROWTH_OF_PILOT_STEPS = 0.25

# The error in space is so smooth in the paths that this share of them shows it.
_SPACE_PATHS_SHARE = 0.25

# The error in space is measured on at least so many paths, however few the sweep has.
_LEAST_SPACE_PATHS = 64

# Central differences are of this order.
_ORDER_IN_SPACE = 2

# No correction changes a variance by more than this factor. A larger one is noise in a far tail.
_MOST_CORRECTION = 2.0


def first_domain(scales: SurfaceScales) -> Domain:
    """A domain that suffices unless the volatility in a wing is far above that at the money."""
    deviation = math.sqrt(scales.variances[-1])
    down = min(_DEVIATIONS_DOWN * deviation, LARGEST_LOG)
    up = min(_DEVIATIONS_UP * deviation, LARGEST_LOG)
    quoted = _REACH_OVER_QUOTES * scales.quoted_logs()
    return Domain(min(-down, float(quoted.min())), max(up, float(quoted.max())))


class SweepSettings(NamedTuple):
    """The paths of the sweeps, and their coarse grid."""

    paths: int
    seed: tuple[int, ...]
    growth: float
    """The length of a step, as a share of its time."""
    spacing: float
    """The gap between two nodes, as a share of their distance from the spot."""
    domain: Domain


class GridCorrection(NamedTuple):
    """Two projections on the same paths, whose difference shows an error of the coarser's grid."""

    finer: Projection
    coarser: Projection
    weight: float
    """The multiple of the difference that removes the error."""


class ExtrapolatedProjection(NamedTuple):
    """The projection on the coarse grid, and any corrections: first in time, then in space."""

    coarse: Projection
    corrections: tuple[GridCorrection, ...]
    domain: Domain

    def on(self, solver: DupireSolver) -> LocalCoefficients:
        """The extrapolated means at a solver's steps and nodes."""
        variance, drift, discount = coarse = self.coarse.on(solver)
        for finer, coarser, weight in self.corrections:
            new = finer.on(solver)
            old = coarse if coarser is self.coarse else coarser.on(solver)
            # The variance is extrapolated in its logarithm, so that it stays positive.
            ratio = np.divide(new.variance, old.variance) ** weight
            variance = variance * ratio.clip(1 / _MOST_CORRECTION, _MOST_CORRECTION)
            drift = drift + weight * (new.drift - old.drift)
            discount = discount + weight * (new.discount - old.discount)
        return LocalCoefficients(variance, drift, discount)


class Projector:
    """Projects a model under any leverage, on grids that do not depend on which.

    Args:
        survey: Of the model with any leverage.
        scales: Of the surface.
        bare: As in `DensitySweep`.

    Attributes:
        order: The order of a sweep's error in time.
    """

    def __init__(self, survey: Survey, scales: SurfaceScales, bare: AssetModel | None) -> None:
        self._frame, self._pilot, self._bare = survey.problem.frame, survey.pilot, bare
        self._soonest = _SOONEST * scales.period_ends[0]
        self._stretch = Stretch.around(0.0, float(scales.deviations(self._soonest)))
        self._dates = [*survey.problem.knots, *scales.row_times]
        self.order = min(self._frame.driver.order, 2 if self._pilot.separates else 1)

    def time_grid(self, growth: float) -> TimeGrid:
        """The steps of the coarse sweep."""
        times = graded_times(self._dates, self._soonest, growth)
        steps_per_year = self._pilot.step_rate * _GROWTH_OF_PILOT_STEPS / growth
        counts = np.ceil(np.diff(times) * steps_per_year).clip(min=1).astype(int)
        return TimeGrid(0.0, list(map(Span, times[1:].tolist(), counts.tolist())))

    def _logs(self, settings: SweepSettings, parts: int = 1) -> Array:
        return log_nodes(self._stretch, settings.domain, settings.spacing, parts)

    def size(self, settings: SweepSettings) -> tuple[int, int]:
        """The most steps and the most nodes that any of the sweeps has."""
        return 2 * self.time_grid(settings.growth).steps, len(self._logs(settings, parts=2))

    def work(self, settings: SweepSettings) -> float:
        """The work of `extrapolated`, in node-steps."""
        steps, nodes = self.size(settings)
        coarse = steps / 2 * nodes / 2 * settings.paths
        # Each correction takes a coarse sweep and one of twice its work. The count is a little
        # high, since the two corrections share their coarse sweep.
        return 3 * coarse * (1 + _SPACE_PATHS_SHARE)

    def _coarse_sweep(self, model: AssetModel, settings: SweepSettings) -> DensitySweep:
        frame = attrs.evolve(self._frame, model=model)
        halved = self.time_grid(settings.growth).times(parts=2)
        logs = self._logs(settings)
        return DensitySweep(frame, self._bare, self._pilot.separates, logs, halved, stride=2)

    def through(
        self, dates: Array, least_steps: int, model: AssetModel, settings: SweepSettings
    ) -> DensitySweep:
        """The coarse sweep with some more dates among its times, and at least so many steps."""
        sweep = self._coarse_sweep(model, settings)
        times = time_grid(sweep.times[-1], 1, [*sweep.times, *np.unique(dates)])
        parts = sweep.stride * math.ceil(least_steps / (len(times) - 1))
        return attrs.evolve(sweep, noise_times=TimeGrid.through(times).times(parts))

    def coarse(
        self, model: AssetModel, settings: SweepSettings, runner: Runner
    ) -> ExtrapolatedProjection:
        """The projection of a model on the coarse grid alone, with no corrections."""
        sweep = self._coarse_sweep(model, settings)
        (sums,) = _summed([(sweep, range(settings.paths))], settings.seed, runner)
        return ExtrapolatedProjection(sweep.projection(sums), (), settings.domain)

    def extrapolated(
        self, model: AssetModel, settings: SweepSettings, runner: Runner
    ) -> ExtrapolatedProjection:
        """The projection of a model, with its corrections in time and in space."""
        coarse = self._coarse_sweep(model, settings)
        more_steps = attrs.evolve(coarse, stride=1)
        more_nodes = attrs.evolve(coarse, logs=self._logs(settings, parts=2))
        few = max(int(_SPACE_PATHS_SHARE * settings.paths), _LEAST_SPACE_PATHS)
        jobs = [
            (more_steps, range(settings.paths)),
            (coarse, range(few, settings.paths)),
            (coarse, range(few)),
            (more_nodes, range(few)),
        ]
        with_more_steps, on_rest, on_few, with_more_nodes = _summed(jobs, settings.seed, runner)

        base = coarse.projection(on_few + on_rest)
        in_time = GridCorrection(
            more_steps.projection(with_more_steps), base, richardson_weight(self.order)
        )
        in_space = GridCorrection(
            more_nodes.projection(with_more_nodes),
            coarse.projection(on_few),
            richardson_weight(_ORDER_IN_SPACE),
        )
        return ExtrapolatedProjection(base, (in_time, in_space), settings.domain)


def _summed(
    jobs: list[tuple[DensitySweep, range]], seed: tuple[int, ...], runner: Runner
) -> list[Array]:
    """The sums of each sweep over its paths, added in an order that no worker affects."""
    tasks = [
        (job, call, work)
        for job, (sweep, paths) in enumerate(jobs)
        for call, work in sweep.tasks(paths, seed)
    ]
    totals: dict[int, Array] = {}
    total_work = sum(work for _, _, work in tasks)
    for job, sums in runner.map(tasks, total_work, light=len(jobs) == 1):
        totals[job] = totals.get(job, 0) + sums
    return list(totals.values())
