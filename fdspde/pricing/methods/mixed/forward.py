"""The forward sweep, which gives the conditional density and with it every strike.

A control cannot be subtracted on the way forward, since later steps depend on the same shocks. So
a backward sweep fits the controls of a few combinations of the payments, and the forward sweep
weighs them with the density. That gives each price just what the backward sweep would have.
"""

import math
from typing import NamedTuple

import numpy as np

from ....common.arrays import Array, matmul, padded
from ....grids.base import Grid
from ....grids.times import indices
from ....kernels.regression import pooled_products
from ....kernels.simd import LANES
from ...estimation.levels import Resolution, Sampler
from ..grid.barriers import Corridor
from ..grid.dividends import dividend_matrix
from ..grid.payments import payments
from ..query import Query
from ..simulation.spot_paths import dividends_due
from .backward import completed
from .discretisation import Batch, Discretisation
from .regression import Regression

# The most combinations that get controls: for one maturity, and for all together. Ten leave about
# 1% of a smile's standard deviation.
_MOST_COMBINATIONS = 10, 96


def combination_count(maturities: int, strikes: int) -> int:
    """How many combinations of one maturity's payments get controls."""
    return min(strikes, _MOST_COMBINATIONS[0], _MOST_COMBINATIONS[1] // maturities)


class _Maturity(NamedTuple):
    place: int
    """Among the times."""
    paid: Array
    """Less the hedge, by strike and node."""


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


class Forward(Sampler):
    """Its outputs are the conditional probabilities of the nodes at each maturity, and controls."""

    def __init__(self, scheme: Discretisation, resolution: Resolution, query: Query) -> None:
        frame, grid, self._query = scheme.frame, scheme.grid(resolution), query
        self.times, self.motions, self.nodes = scheme.times(resolution), frame.motions, grid.size
        self._regressors, self._holdings = scheme.regressors, scheme.holdings()
        solver = scheme.solver(resolution, Corridor())
        assert solver is not None
        self._solver, self._frame = solver, frame
        self._starts = frame.reading(grid, query.spots, query.derivative).toarray()
        self._dividends = {
            i: dividend_matrix(frame, grid, drop)
            for i, drop in dividends_due(frame, self.times).items()
        }

        self._expired = expired = [terms for terms in scheme.members if not terms.maturity]
        dates = [t for t in scheme.problem.strip.maturities if t]
        strikes = (len(scheme.members) - len(expired)) // len(dates)
        hedges = self._holdings @ frame.coordinates(grid.points)

        problem, smoothed = scheme.problem, not scheme.choices.as_in_paper

        def paid(k: int) -> Array:
            own = slice(first := len(expired) + k * strikes, first + strikes)
            return payments(problem, frame, scheme.members[own], grid, smoothed) - hedges[own]

        key = "paid", resolution.space, resolution.domain
        due = scheme.memo.once(key, lambda: [*map(paid, range(len(dates)))])
        self._maturities = list(map(_Maturity, indices("maturity", dates, self.times), due))
        self._rough = {maturity.place for maturity in self._maturities}
        self._stops = {*self._rough, *self._dividends}
        self._regression: Regression | None = None
        self._unfitted: tuple[Discretisation, Resolution] | None = None
        self._loadings = np.empty((len(dates), strikes, 0))
        if resolution.fit and (count := combination_count(len(dates), strikes)):
            self._unfitted = scheme, resolution
            pilot, loadings = scheme.problem.pilot, []
            for t, maturity in zip(dates, self._maturities, strict=True):
                samples = pilot.x[pilot.place(t)] * frame.growth(t)[0] / frame.units(t)[0]
                loadings.append(_principal(maturity.paid, grid, samples, count))
            self._loadings = np.array(loadings)
            self.pooled = len(self._starts) * len(dates) * count

    def fit(self) -> None:
        """Sweep the principal combinations of each maturity's payments backward, as layers."""
        if self._unfitted is None:
            return
        (scheme, resolution), self._unfitted = self._unfitted, None  # tasks travel light
        (batch, scaling), layers = scheme.training(resolution), dict[int, Array]()
        self._regression = Regression(scheme.recipe(resolution), scaling)
        march = batch.march(self._solver, self._rough, self._stops)
        for (place, paid), loadings in zip(self._maturities, self._loadings, strict=True):
            layers[place] = np.vstack([*layers.get(place, ()), matmul(loadings.T, paid)])
        u = np.empty((0, self.nodes, len(batch.paths)))
        for i in range(len(self.times) - 1, 0, -1):
            if i in layers:
                u = np.concatenate([layers[i][..., None].repeat(u.shape[2], axis=2), u])
            if i in self._dividends:
                u = np.array([self._dividends[i] @ layer for layer in u])
            u = np.ascontiguousarray(march.back(u, i, i - 1))
            self._regression.control(batch.variables, 0, u, i - 1)

    def simulate(self, dB: Array) -> Batch:
        return Batch.of(self._regressors, self.times, dB, self._regression is not None)

    def outputs(self, simulated: Batch, groups: int) -> Array:
        paths, regression = len(simulated.paths), self._regression
        march = simulated.march(self._solver, self._rough, self._stops)
        stops = sorted({*self._stops, *(range(1, len(self.times)) if regression else ())})
        mass, kept = self._starts[..., None].repeat(paths, axis=2), {}
        width = math.lcm(groups, LANES)
        controls = np.zeros((len(mass), self.pooled // len(mass), max(paths, width)))
        for earlier, i in zip([0, *stops], stops, strict=False):
            if regression:
                terms = regression.martingales(simulated.variables, earlier)
                terms[:, paths:] = 0
                coefficients = regression.controls[0, earlier].reshape(-1, self.nodes * len(terms))
                for own, weights in zip(controls, mass, strict=True):
                    sums = pooled_products(padded(weights), terms, width)
                    own[-len(coefficients) :, :width] += matmul(coefficients, sums)
            mass = march.forward(mass, earlier, i)
            if i in self._dividends:
                mass = np.array([self._dividends[i].T @ weights for weights in mass])
            if i in self._rough:
                kept[i] = mass.copy()
        masses = np.stack([kept[maturity.place] for maturity in self._maturities], axis=1)
        return np.concatenate([masses.reshape(-1, paths), controls[..., :paths].reshape(-1, paths)])

    def read(self, outputs: Array, query: Query) -> Array:
        points, columns, split = len(query.points), outputs.shape[1], len(outputs) - self.pooled
        masses = outputs[:split].reshape(points, len(self._maturities), self.nodes, columns)
        controls = outputs[split:].reshape(points, *self._loadings.shape[::2], columns)
        prices = np.array(
            [
                np.concatenate(
                    [matmul(m.paid, mass) for m, mass in zip(self._maturities, point, strict=True)]
                )
                for point in masses
            ]
        )
        prices -= np.einsum("mkc,smcp->smkp", self._loadings, controls).reshape(prices.shape)
        return completed(prices, self._holdings, self._expired, self._frame, query)

    def serves(self, query: Query) -> bool:
        return query._replace(stride=1) == self._query
