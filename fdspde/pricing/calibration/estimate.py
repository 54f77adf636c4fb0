"""The projection of a model, extrapolated from sweeps on several grids."""

import math
from typing import NamedTuple

import attrs
import numpy as np

from ...common.arrays import Array
from ...grids.times import TimeGrid
from ..estimation.runner import Runner
from ..market.dupire import Chain, Coefficients, graded_times, stretched
from ..market.local_vol_table import Extent
from ..methods.survey.survey import Survey
from ..models.base import AssetModel
from .projection import Projection, Sweep

# The first domain reaches so many deviations down and up. The volatility is often higher below.
_FIRST_REACH = -10.5, 7.0

# It also reaches this many times as far as the farthest quote.
_BEYOND_QUOTES = 1.5

#: No domain reaches further than this in ``log(x / spot)``, where rounding would spoil the prices.
FARTHEST = 20.0

# Its steps are even before this share of the first period, and its nodes within the deviation then.
_SOON = 0.4

# The error in space is so smooth in the paths that this share of them shows it, or a handful.
_SPACE_SHARE, _LEAST_PATHS = 4, 64

# No correction changes a variance by more than this factor. A larger one is noise in a far tail.
_MOST_CORRECTION = 2.0


#: The lowest and the highest ``log(x / spot)`` of a grid. Whatever reaches an end stays there.
Domain = tuple[float, float]


def first_domain(extent: Extent) -> Domain:
    """A domain that suffices unless the volatility in a wing is far above that at the money."""
    quoted = _BEYOND_QUOTES * np.sinh(extent.reach) * np.sqrt(extent.variances)
    usual = np.multiply(_FIRST_REACH, math.sqrt(extent.variances[-1])).clip(-FARTHEST, FARTHEST)
    return float(min(usual[0], quoted.min())), float(max(usual[1], quoted.max()))


class Settings(NamedTuple):
    """The paths, and the coarsest grid."""

    paths: int
    seed: tuple[int, ...]
    growth: float
    """The steps, as a share of their time."""
    spacing: float
    """Of the nodes, as a share of their distance from the spot."""
    domain: Domain


class Estimate(NamedTuple):
    """A projection, and pairs of a finer and a coarser one that correct it, with their weights."""

    base: Projection
    links: list[tuple[Projection, Projection, float]]
    domain: Domain

    def on(self, chain: Chain) -> Coefficients:
        """The extrapolated means at a chain's steps and nodes."""
        variance, drift, discount = base = self.base.on(chain)
        for finer, coarser, weight in self.links:
            new, old = finer.on(chain), base if coarser is self.base else coarser.on(chain)
            ratio = (new.variance / old.variance) ** weight
            variance = variance * ratio.clip(1 / _MOST_CORRECTION, _MOST_CORRECTION)
            drift = drift + weight * (new.drift - old.drift)
            discount = discount + weight * (new.discount - old.discount)
        return Coefficients(variance, drift, discount)


class Projector:
    """Sweeps a model under any leverage, on grids that do not depend on which."""

    def __init__(self, survey: Survey, extent: Extent) -> None:
        problem = survey.problem
        self._problem, self._pilot, self._extent = problem, survey.pilot, extent
        self._soon = _SOON * extent.period_ends()[0]
        self._dates = [*problem.knots, *extent.row_times()]
        self.order = min(problem.frame.driver.order, 2 if survey.pilot.separates else 1)
        """That of the error in time."""

    def _times(self, growth: float) -> Array:
        times, rate = graded_times(self._dates, self._soon, growth), self._pilot.step_rate
        # A driver that moves fast needs short steps at late times too.
        counts = np.append(0, np.ceil(np.diff(times) * rate / (4 * growth)).clip(1).cumsum())
        return np.interp(np.arange(counts[-1] + 1), counts, times)

    def _logs(self, settings: Settings) -> Array:
        width = float(self._extent.deviations(self._soon))
        return stretched(width, *settings.domain, settings.spacing)

    def size(self, settings: Settings) -> tuple[int, int]:
        """The most steps and the most nodes of a sweep."""
        return 2 * len(self._times(settings.growth)) - 2, 2 * len(self._logs(settings)) - 1

    def work(self, settings: Settings) -> float:
        """That of an extrapolated estimate, in node-steps."""
        return math.prod(self.size(settings)) * settings.paths * 0.75 * (1 + 1 / _SPACE_SHARE)

    def estimate(
        self, model: AssetModel, settings: Settings, runner: Runner, extrapolated: bool = True
    ) -> Estimate:
        """The means under a model's leverage. Its links are in time, and then in space."""
        frame, logs = attrs.evolve(self._problem.frame, model=model), self._logs(settings)
        times = TimeGrid.through(self._times(settings.growth)).times(2)
        coarse = Sweep(frame, self._pilot.separates, logs, times, stride=2)
        paths, few = settings.paths, max(settings.paths // _SPACE_SHARE, _LEAST_PATHS)
        if not extrapolated:
            (sums,) = _summed([(coarse, range(paths))], settings.seed, runner)
            return Estimate(coarse.means(sums), [], settings.domain)

        first = np.flatnonzero(logs == 0)[0]
        width = logs[first + 1] / math.sinh(settings.spacing)
        dense = width * np.sinh(
            settings.spacing / 2 * np.arange(-2 * first, 2 * (len(logs) - first) - 1)
        )
        in_time, in_space = attrs.evolve(coarse, stride=1), attrs.evolve(coarse, logs=dense)
        jobs = [(in_time, range(paths)), (coarse, range(few, paths)), (coarse, range(few))]
        timed, rest, some, spaced = _summed([*jobs, (in_space, range(few))], settings.seed, runner)
        base = coarse.means(some + rest)
        links = [
            (in_time.means(timed), base, 1 / (1 - 2**-self.order)),
            (in_space.means(spaced), coarse.means(some), 4 / 3),
        ]
        return Estimate(base, links, settings.domain)


def _summed(jobs: list[tuple[Sweep, range]], seed: tuple[int, ...], runner: Runner) -> list[Array]:
    """The sums of each sweep over its paths, added in an order that no worker affects."""
    tasks = [
        (k, *task) for k, (sweep, paths) in enumerate(jobs) for task in sweep.tasks(paths, seed)
    ]
    totals: dict[int, Array] = {}
    work = sum(task[2] for task in tasks)
    for k, sums in runner.map(tasks, work, light=len(jobs) == 1):
        totals[k] = totals.get(k, 0) + sums
    return list(totals.values())
