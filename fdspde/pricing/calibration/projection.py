"""A model's coefficients averaged over its driver, given the spot.

The forward sweep gives each path's discounted density ``p`` of the spot. The mean of ``a p`` over
the mean of ``p`` is then the mean of a coefficient ``a`` given the spot, with no bins or bandwidth.
By Gyöngy's theorem, a spot with those means as its own coefficients has the model's vanilla prices.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import attrs
import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import solveh_banded

from ...boundaries import Dirichlet
from ...common.arrays import Array, padded_count
from ...drivers.noise import Sobol
from ...evaluation.coefficients import Coefficient
from ...evaluation.reading import Reader
from ...events import Moment
from ...grids.base import PointGrid
from ...model import Evaluation
from ...solver.backward import BackwardSolver
from ...solver.march import March
from ...steppers.ito_taylor import ItoTaylor
from ...steppers.pathwise import Pathwise
from ..market.dupire import Chain, Coefficients
from ..methods.frame import Frame
from ..methods.grid.dividends import vanilla_dividends

# The values and the increments that a block of paths may hold. This bounds the memory, and never
# depends on the workers, so neither do the bits.
_BLOCK_VALUES, _BLOCK_INCREMENTS = 2**18, 2**20

# A mean at a node is trusted if about so many paths share the node's mass. With fewer, it gives
# way to its neighbours.
_ENOUGH_PATHS = 4.0

# The variance given the spot is kept within this factor of its overall mean.
_MOST_CONTRAST = 1e3

# Each sum that a sweep keeps, by what multiplies the density in it.
_ONE, _ITSELF, _VARIANCE, _DRIFT, _DISCOUNT = range(5)


@attrs.frozen(eq=False)
class Sweep:
    """The forward sweep of a model with leverage, on some nodes and times."""

    frame: Frame
    separates: bool
    logs: Array
    """Of the nodes over the spot. One is 0."""
    times: Array
    stride: int = 1
    """How many steps of the noise make one of its own. Sweeps with one noise share their paths."""

    def tasks(self, paths: range, seed: tuple[int, ...]) -> list[tuple[Callable[[], Array], float]]:
        """Calls whose results add up to the sums over some paths, each with its work."""
        history = len(self.times) * self.frame.motions
        most = max(min(_BLOCK_VALUES // len(self.logs), _BLOCK_INCREMENTS // history), 1)
        size = padded_count(math.ceil(len(paths) / math.ceil(len(paths) / most)))
        blocks = [paths[first : first + size] for first in range(0, len(paths), size)]
        work = len(self.logs) * len(self.times) / self.stride
        return [(partial(self._sums, block, seed), work * len(block)) for block in blocks]

    def _sums(self, block: range, seed: tuple[int, ...]) -> Array:
        """Over a block of paths: by kind, step, end of the step, and node."""
        frame, times = self.frame, self.times[:: self.stride]
        x = frame.spot[0] * np.exp(self.logs)
        grid, reader = PointGrid(x), Reader(frame)
        dB = Sobol(2).increments(self.times, frame.motions, block, seed)
        paths = frame.driver.evolve(times, dB.reshape(-1, self.stride, *dB.shape[1:]).sum(axis=1))
        # The Taylor step is of order 2 with leverage, but noisy where a rough variance spikes.
        stepper = Pathwise() if frame.driver.rough else ItoTaylor()
        solver = BackwardSolver(frame, grid, stepper, Dirichlet())
        march, due = March(solver, paths, (), self.separates), vanilla_dividends(frame, grid, times)
        drifts = not frame.known_rates
        sums = np.zeros((5, len(times) - 1, 2, len(x)))
        density = np.zeros((len(x), len(block)))
        density[self.logs == 0] = 1
        for i, t in enumerate(((times[1:] + times[:-1]) / 2).tolist()):
            before = density.copy()
            density = march.forward(density[None], i, i + 1)[0]
            fresh = not i or i in due
            sums[:_VARIANCE, i, 0] = _powers(before) if fresh else sums[:_VARIANCE, i - 1, 1]
            sums[:_VARIANCE, i, 1] = _powers(density)
            # Both ends take the step's own time, since the model may jump at either.
            at = Evaluation(frame, t, x, np.hstack([*paths.v[i : i + 2]]), len(x), reader)
            (shared,), (private,) = at.diffusion()
            variance = sum((c * c for c in (*shared, *private)), Coefficient([]))
            sums[_VARIANCE, i] = _weighed(variance, before, density) / x**2
            if drifts:
                sums[_DRIFT, i] = _weighed(at.mu()[0], before, density) / x
                sums[_DISCOUNT, i] = _weighed(at.discount(), before, density)
            if i + 1 in due:
                density = due[i + 1].adjoint(density[None], Moment(grid, paths, i + 1))[0]
        return sums

    def means(self, sums: Array) -> "Projection":
        """What the total of some tasks shows."""
        frame, times = self.frame, self.times[:: self.stride]
        middles = (times[1:] + times[:-1]) / 2
        x, leverage = frame.spot[0] * np.exp(self.logs), frame.model.leverage
        assert leverage is not None
        levels = np.array([leverage(t, frame.spots(t, x)) for t in middles.tolist()])

        mass = np.maximum(sums[_ONE], 1e-140)
        trust = (mass**2 / np.maximum(sums[_ITSELF], 1e-250) / _ENOUGH_PATHS) ** 2 + 1e-12
        trust[..., [0, -1]] = 0  # what reaches an end stays there
        means = sums[_VARIANCE:] / mass
        means[0] /= levels[:, None] ** 2
        overall = np.maximum((means[0] * mass).sum(axis=-1) / mass.sum(axis=-1), 1e-12)
        ratios = (means[0] / overall[..., None]).clip(1 / _MOST_CONTRAST, _MOST_CONTRAST)
        means[0] = np.log(ratios * overall[..., None])
        means[1:] = means[1:].clip(-1, 1)
        return Projection(times, self.logs, _filled(means, trust))


def _powers(density: Array) -> list[Array]:
    """The sums over the paths of the density and of its square."""
    return [density.sum(axis=1), np.einsum("np,np->n", density, density)]


def _weighed(coefficient: Coefficient, *ends: Array) -> Array:
    """The sum over the paths of a coefficient times the density, at each end of a step."""
    (nodes, paths), total = ends[0].shape, np.zeros((2, len(ends[0])))
    for node, path, field in coefficient.terms:
        factors = np.broadcast_to(path, 2 * paths).reshape(2, paths)
        for end, density in enumerate(ends):
            values = density if field is None else density * field.reshape(nodes, 2, paths)[:, end]
            total[end] += np.einsum("np,p->n", values, factors[end]) * (1 if node is None else node)
    return total


def _filled(values: Array, trust: Array) -> Array:
    """Rows that follow the values where the trust is large, and are flat where it is small."""
    links = np.ones(trust.size)
    links[:: trust.shape[-1]] = 0  # so that each row is a system of its own
    bands = np.array([-links, trust.ravel() + links + np.roll(links, -1)])
    weighted = (values * trust).reshape(len(values), -1)
    return solveh_banded(bands, weighted.T).T.reshape(values.shape)


class Projection(NamedTuple):
    """The means given the spot, at both ends of each step."""

    times: Array
    logs: Array
    values: Array
    """The logarithm of the variance over the squared leverage, the drift, and the rate of discount;
    by step, end and node."""

    def on(self, chain: Chain) -> Coefficients:
        """The means at a chain's steps and nodes."""
        step = np.searchsorted(self.times, chain.middles) - 1
        share = ((chain.middles - self.times[step]) / np.diff(self.times)[step])[:, None]
        logs = np.log(chain.x).clip(self.logs[0], self.logs[-1])

        def spread(values: Array, finish: Any = np.asarray) -> Any:
            if not values.any():
                return 0.0
            ends = finish(CubicSpline(self.logs, values, axis=-1)(logs))
            return ends[step, 0] * (1 - share) + ends[step, 1] * share

        variance, drift, discount = self.values
        return Coefficients(spread(variance, np.exp), spread(drift), spread(discount))
