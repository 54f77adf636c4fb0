"""A model's prices of some options: quickly for a search, or else accurately.

The options are priced in *strips* of neighbouring expiries, each by one forward sweep: `FullPDE`'s
for one Markov factor, and otherwise `MixedPDE`'s. The sweeps run at fixed settings, so that a price
is a smooth function of the parameters. They take no control variates, since fitting those for a
whole surface costs more than the paths that they save.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import attrs
import numpy as np

from ...common.arrays import Array, Indices
from ...common.richardson import richardson_weight
from ...grids.times import TimeGrid
from ..contracts.european import European
from ..contracts.payoffs import Call, Put
from ..contracts.terms import Strip, Terms
from ..estimation.grid_sequence import parts_at
from ..estimation.levels import Resolution, Sampler
from ..estimation.runner import Runner
from ..market.dupire_grids import graded_times
from ..methods.full.forward import ForwardLevel
from ..methods.full.mesh import Mesh
from ..methods.full_pde import FullPDE
from ..methods.mixed_pde import MixedPDE
from ..methods.plan import Job
from ..methods.problem import Problem
from ..methods.query import Query
from ..methods.sampling import training_increments
from ..models.base import AssetModel
from .quote_sample import Options

# The last expiry of a strip is at most this multiple of its first, since they share their grids.
# Quick prices take one strip, since their work is mostly Python's on each.
_STRIP_EXPIRY_RATIO = 6.0

# A sweep takes so many paths at a time, whose values then stay in the processor's cache.
_BLOCK_PATHS = 2048

# `FullPDE` is refined until its prices move by less than this root mean square in volatility.
_GRID_TOLERANCE = 2e-4


class _Settings(NamedTuple):
    """How finely each of the two methods prices."""

    level: int
    """`FullPDE` extrapolates from this level of refinement and the next."""
    paths: range
    resolution: Resolution
    """The mixed method's grid in the spot."""
    growth: float
    """The length of its steps, as a share of their time."""


# These leave about 10 bp of error on a grid, and 30 bp on paths.
_QUICK = _Settings(0, range(512), Resolution(space=1), growth=0.4)

# These leave about 1 bp on a grid, and 8 bp on paths.
_FINE = _Settings(2, range(16384), Resolution(space=2), growth=0.15)

# Accurate prices take these in turn, and the last change estimates their error. So no two share
# their paths or their grids. The mixed method ends with the second.
_ACCURATE = (
    _Settings(1, range(32768, 40960), Resolution(space=1), growth=0.2),
    _Settings(2, range(32768), Resolution(space=2, domain=1), growth=0.08),
)

# `FullPDE` goes on up to this level, at which a strip takes about a second.
_FINEST_LEVEL = 5


class Priced(NamedTuple):
    """Prices, and cautious estimates of their errors."""

    prices: Array
    errors: Array
    error: float
    """The root mean square of the errors in volatility, with less weight in the wings."""


class QuotePricer:
    """Prices fixed options under any model that has their forwards and discount factors."""

    def __init__(self, options: Options, seed: int) -> None:
        self.options, self._seed = options, seed

    def _strips(self, model: AssetModel, expiry_ratio: float) -> Iterator["PlannedStrip"]:
        """The options in strips, whose grids suit a model."""
        groups: list[list[Indices]] = []
        for t in np.unique(maturities := self.options.maturities).tolist():
            if not groups or t > expiry_ratio * maturities[groups[-1][0][0]]:
                groups.append([])
            groups[-1].append(np.flatnonzero(maturities == t))
        return (PlannedStrip(self.options, group, model, self._seed) for group in groups)

    def quick(self, model: AssetModel) -> "PlannedStrip":
        """Gives coarse prices under any model, on the grids and paths that suit this one."""
        return next(self._strips(model, math.inf))

    def fine(self, model: AssetModel, runner: Runner) -> Array:
        """Prices with which to correct the quick ones."""
        strips = self._strips(model, _STRIP_EXPIRY_RATIO)
        return np.concatenate([strip.prices(model, _FINE, runner) for strip in strips])

    def accurate(self, model: AssetModel, runner: Runner) -> Priced:
        """The prices under a model, with their errors."""
        units, by_strip = self.options.price_units(), []
        for strip in self._strips(model, _STRIP_EXPIRY_RATIO):
            settings = list(_ACCURATE)
            if not strip.on_paths:
                levels = range(settings[-1].level + 1, _FINEST_LEVEL + 1)
                settings += [settings[-1]._replace(level=level) for level in levels]
            for coarser, finer in pairwise(strip.prices(model, one, runner) for one in settings):
                if _rms((finer - coarser) / units[strip.options]) <= _GRID_TOLERANCE:
                    break
            by_strip.append([finer, np.abs(finer - coarser)])
        strip.job.survey.check()  # warns if the spot is no martingale
        prices, errors = np.concatenate(by_strip, axis=1)
        return Priced(prices, errors, _rms(errors / units))


class PlannedStrip:
    """Options under a plan that stays fixed while the parameters move, as for a sensitivity.

    Attributes:
        options: The indices of the strip's options among all.
        on_paths: Whether the method is `MixedPDE`, and not `FullPDE`.
        job: The problem and the plan for the model that was given.
    """

    def __init__(
        self, options: Options, by_expiry: list[Indices], model: AssetModel, seed: int
    ) -> None:
        # The mixed method needs as many options at each expiry, so some are repeated.
        members = np.concatenate([np.resize(own, max(map(len, by_expiry))) for own in by_expiry])
        self.options, self._places = np.unique(members, return_index=True)
        self._discounts, self._query = options.discounts[self.options], Query(((model.spot,),))
        problem = Problem.of(model, _strip(options, members, model.spot), False, seed)
        job, mixed = _job_on_grids(problem), MixedPDE()
        self.on_paths, self.job = job is None, job or mixed.job(mixed.survey(problem))

    def prices(
        self, model: AssetModel, settings: _Settings = _QUICK, runner: Runner | None = None
    ) -> Array:
        """The undiscounted prices under a model."""
        job = self.job.with_problem(self.job.problem.varied(model))
        if self.on_paths:
            values = _on_paths(job, self._query, settings, runner)
        else:
            values = _on_grids(job, self._query, settings.level)
        if not np.isfinite(values).all():
            raise FloatingPointError("the model's prices are not finite")
        return values[self._places] / self._discounts


def _rms(values: Array) -> float:
    return math.sqrt(np.mean(values**2))


def _strip(options: Options, members: Indices, spot: float) -> Strip:
    """Some options as a strip. Unlike a user's, it has other strikes at each expiry."""
    columns = (column[members].tolist() for column in (options.calls, *options[:2]))
    contracts = [
        European(Call(strike) if call else Put(strike), t)
        for call, t, strike in zip(*columns, strict=True)
    ]
    return Strip(contracts[0], [Terms(one, (spot,)) for one in contracts], (len(contracts),))


def _job_on_grids(problem: Problem) -> Job | None:
    """`FullPDE`'s job, if the model has one factor and the method can price it."""
    method = FullPDE()
    if method.suits(problem.model) and problem.model.driver.factors == 1:
        with suppress(*method.failures):
            return method.job(method.survey(problem))
    return None


def _on_grids(job: Job, query: Query, level: int) -> Array:
    """Richardson's extrapolation from a level and the next."""
    first, second = (
        ForwardLevel(job, Mesh.of(job, one), (1.0,), query).read(query, job.frame)[0, 0]
        for one in (level, level + 1)
    )
    return first + richardson_weight(2, parts_at(level + 1) / parts_at(level)) * (second - first)


def _on_paths(job: Job, query: Query, settings: _Settings, runner: Runner | None) -> Array:
    """The mean over the paths. The steps ignore the parameters, so a new plan keeps its noise."""
    problem, paths = job.problem, settings.paths
    growth = settings.growth / 2 if job.frame.driver.order < 2 else settings.growth
    knots = problem.knots if job.plan.spots.moving else problem.rate_knots
    times = TimeGrid.through(graded_times(knots, problem.first_maturity, growth))
    graded = Job(problem, attrs.evolve(job.plan, times=times))
    sampler = MixedPDE().sampler(graded, settings.resolution, query)
    blocks = [paths[first : first + _BLOCK_PATHS] for first in range(0, len(paths), _BLOCK_PATHS)]
    tasks = [(None, partial(_sums, sampler, block, problem.seed), 1.0) for block in blocks]
    if runner is None:
        total = sum(task() for _, task, _ in tasks)
    else:
        total = sum(sums for _, sums in runner.map(tasks, len(tasks), light=False))
    return sampler.read(np.divide(total, len(paths)), query)[0, :, 0]


def _sums(sampler: Sampler, paths: range, seed: int) -> Array:
    """The sum of a sampler's outputs over some paths, as a column."""
    dB = training_increments(sampler.times, sampler.motions, paths, seed)
    return sampler.outputs(sampler.simulate(dB), groups=1).sum(axis=1, keepdims=True)
