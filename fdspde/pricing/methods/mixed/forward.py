"""The mixed method's forward sweep, which gives the density on each path and with it every strike.

A control variate cannot be subtracted on the way forward, since later steps depend on the same
shocks. So a backward sweep fits each step's controls by node, and the forward sweep sums them
against that step's density, which is what a backward sweep would have subtracted from the price.
Only a few principal components (*combinations*) of a maturity's payments are fitted, and each
strike takes its *loadings* on those. Payments are less a static holding of the asset, whose known
price is added back.
"""

import math
from functools import partial

import attrs
import numpy as np

from ....common import buffers
from ....common.arrays import Array, matmul, padded
from ....common.caching import cached_method
from ....events import Event, Moment
from ....grids.base import Grid
from ....grids.times import indices
from ....kernels.regression import pooled_products
from ....kernels.simd import LANES
from ....solver.backward import BackwardSolver
from ....solver.march import March
from ....solver.sweeps import Observer, Schedule, sweep_backward, sweep_forward
from ...estimation.levels import Resolution, Sampler
from ..grid.corridors import Corridor
from ..grid.dividends import vanilla_dividends
from ..grid.payments import vanilla_payments
from ..query import Query
from .backward import completed
from .regression import Regression
from .scheme import (
    Batch,
    MixedJob,
    grid_level,
    holdings_of,
    recipe_for,
    regressors_of,
    solver_of,
    training_of,
)

# The most combinations of one maturity's payments that get controls. Ten leave about 1% of a
# smile's standard deviation.
_MOST_COMBINATIONS = 10

# The most combinations for all maturities together, since the fit sweeps each as a layer.
_MOST_IN_ALL = 96


def combination_count(maturities: int, strikes: int) -> int:
    """How many combinations of one maturity's payments get controls."""
    return min(strikes, _MOST_COMBINATIONS, _MOST_IN_ALL // maturities)


def _principal(paid: Array, grid: Grid, samples: Array, count: int) -> Array:
    """Orthonormal combinations of payments, as columns, that explain most of their variance.

    ``samples`` are of ``x`` by asset. For one asset they give each node's probability.
    """
    mass: Array = np.ones(grid.size)
    if len(samples) == 1:
        (x,) = grid.axes
        mass = np.bincount(np.searchsorted(x[:-1], samples[0]), minlength=len(x)).astype(float)
    centred = (paid - (paid @ mass / mass.sum())[:, None]) * np.sqrt(mass)
    combinations = np.linalg.svd(centred, full_matrices=False)[0][:, :count]
    return np.pad(combinations, ((0, 0), (0, count - combinations.shape[1])))


@cached_method
def _hedged_payments(job: MixedJob, parts: int, widening: float) -> dict[float, Array]:
    """For each maturity after today, the payments less their static hedges, by strike and node."""
    grid, members = job.plan.spots.grid(parts, widening), job.problem.strip.members
    hedges = holdings_of(job) @ job.frame.coordinates(grid.points)
    maturities = np.array([terms.maturity for terms in members])
    paid = vanilla_payments(job, grid, smoothed=not job.plan.scheme.as_in_paper)
    return {t: own - hedges[maturities == t] for t, own in paid.items()}


@attrs.frozen(eq=False)
class _NewLayers(Event):
    """Starts a layer for each of some payments, by layer and node, ahead of the layers so far."""

    paid: Array

    def apply(self, u: Array, moment: Moment) -> Array:
        return np.concatenate([self.paid[..., None].repeat(u.shape[2], axis=2), u])


@attrs.frozen(eq=False)
class _FitControls(Event):
    """Fits and subtracts the control variates of the step that the sweep has just taken."""

    regression: Regression
    variables: Array

    def apply(self, u: Array, moment: Moment) -> Array:
        u = np.ascontiguousarray(u)
        self.regression.control(self.variables, group=0, layers=u, index=moment.index)
        return u


class ForwardSampler(Sampler):
    """A sampler whose outputs are each path's probabilities of the nodes at each maturity.

    After those come the control variates, by point, maturity and combination. They are ``pooled``:
    a column holds the sum for several paths of one group, which saves a product on each path.
    """

    def __init__(self, job: MixedJob, resolution: Resolution, query: Query) -> None:
        frame, level = job.frame, grid_level(job, resolution)
        solver = solver_of(job, level.parts, level.widening, Corridor())
        assert isinstance(solver, BackwardSolver)
        grid = solver.grid
        self.times, self.motions = job.times(1 << resolution.time), frame.motions
        self.nodes = grid.size
        self._solver, self._frame, self._query = solver, frame, query
        self._regressors, self._holdings = regressors_of(job), holdings_of(job)
        self._expired = [terms for terms in job.problem.strip.members if not terms.maturity]
        # The masses today: for each point, the weights that read the query from the nodes.
        self._starts = frame.reading(grid, query.spots, query.derivative).toarray()
        self._dividends = vanilla_dividends(frame, grid, self.times)

        paid = _hedged_payments(job, level.parts, level.widening)
        self._paid = list(paid.values())
        self._maturities = indices("maturity", list(paid), self.times)
        self._regression: Regression | None = None
        self._unfitted: tuple[MixedJob, Resolution] | None = None
        # By maturity, strike and combination.
        self._loadings = np.empty((len(paid), len(self._paid[0]), 0))
        if resolution.fit and (count := combination_count(*self._loadings.shape[:2])):
            pilot, loadings = job.survey.pilot, []
            for t, own in paid.items():
                samples = pilot.x[pilot.place(t)] * frame.growth(t)[0] / frame.units(t)[0]
                loadings.append(_principal(own, grid, samples, count))
            self._loadings, self._unfitted = np.array(loadings), (job, resolution)
            self.pooled = len(self._starts) * len(paid) * count

    def _schedule(self, each_step: Event | None, at_maturities: list[Event]) -> Schedule:
        """The events of either sweep. ``each_step`` stands at the start of every step."""
        schedule: dict[int, list[Event]] = {0: []}
        if each_step:
            schedule = {i: [each_step] for i in range(len(self.times) - 1)}
        # Two maturities may fall on one time, and a backward sweep meets the later one first.
        maturities = reversed([*zip(self._maturities, at_maturities, strict=True)])
        for i, event in (*maturities, *self._dividends.items()):
            schedule.setdefault(i, []).append(event)
        return schedule

    def fit(self) -> None:
        """Sweep the principal combinations of each maturity's payments backward, as layers."""
        if self._unfitted is None:
            return
        (job, resolution), self._unfitted = self._unfitted, None  # workers need not get the job
        batch, scaling = training_of(job, resolution)
        self._regression = Regression(recipe_for(job, resolution), scaling)
        combinations = zip(self._loadings, self._paid, strict=True)
        layers: list[Event] = [_NewLayers(matmul(own.T, paid)) for own, paid in combinations]
        schedule = self._schedule(_FitControls(self._regression, batch.variables), layers)
        u = np.empty((0, self.nodes, len(batch.paths)))
        sweep_backward(u, self._march(batch), schedule, self._solver.grid, batch.paths)

    def _march(self, batch: Batch) -> March:
        maturities = set(self._maturities)
        stops = {*maturities, *self._dividends}
        return March(self._solver, batch.paths, maturities, batch.separates, stops)

    def simulate(self, dB: Array) -> Batch:
        return Batch.of(self._regressors, self.times, dB, fitted=self._regression is not None)

    def outputs(self, simulated: Batch, groups: int) -> Array:
        points, paths, width = len(self._starts), len(simulated.paths), math.lcm(groups, LANES)
        masses = buffers.empty((points, len(self._maturities), self.nodes, paths))
        controls = np.zeros((points, self.pooled // points, max(paths, width)))

        def keep(maturity: int, mass: Array, moment: Moment) -> None:
            masses[:, maturity] = mass

        def weigh_controls(regression: Regression, mass: Array, moment: Moment) -> None:
            terms = regression.martingales(simulated.variables, moment.index)
            terms[:, paths:] = 0  # the columns that only fill a SIMD vector
            coefficients = regression.controls[0, moment.index].reshape(-1, self.nodes * len(terms))
            for own, own_mass in zip(controls, mass, strict=True):
                sums = pooled_products(padded(own_mass), terms, width)
                # Only the maturities still to come have controls, and they are the last rows.
                own[-len(coefficients) :, :width] += matmul(coefficients, sums)

        schedule = self._schedule(
            Observer(partial(weigh_controls, self._regression)) if self._regression else None,
            [Observer(partial(keep, k)) for k in range(len(self._maturities))],
        )
        start = buffers.filled((*self._starts.shape, paths), self._starts[..., None])
        sweep_forward(start, self._march(simulated), schedule, self._solver.grid, simulated.paths)
        return buffers.stacked(
            [masses.reshape(-1, paths), controls[..., :paths].reshape(-1, paths)]
        )

    def read(self, outputs: Array, query: Query) -> Array:
        points, columns, split = len(query.points), outputs.shape[1], len(outputs) - self.pooled
        masses = outputs[:split].reshape(points, len(self._maturities), self.nodes, columns)
        controls = outputs[split:].reshape(points, *self._loadings.shape[::2], columns)
        prices = np.array([np.concatenate([*map(matmul, self._paid, own)]) for own in masses])
        prices -= np.einsum("mkc,smcp->smkp", self._loadings, controls).reshape(prices.shape)
        return completed(prices, self._holdings, self._expired, self._frame, query)

    def serves(self, query: Query) -> bool:
        return query._replace(stride=1) == self._query
