"""The Markovian projection of a model: its coefficients averaged over the driver, given the spot.

The forward sweep gives each path's discounted density ``p`` of the spot. The mean of a coefficient
``a`` given the spot is then ``sum(a p) / sum(p)`` over the paths, with no bins or bandwidth. By
Gyöngy's theorem, a spot with those means as its own coefficients has the model's vanilla prices.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import attrs
import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import solveh_banded

from ...boundaries import Dirichlet
from ...common.arrays import Array, padded_count
from ...drivers.noise import Sobol
from ...drivers.paths import Paths
from ...evaluation.coefficients import Coefficient
from ...evaluation.evaluation import Evaluation
from ...evaluation.probing import regardless
from ...evaluation.reading import Reader
from ...events import Event, Moment
from ...grids.lines import PointGrid
from ...kernels.compile import kernel
from ...kernels.simd import LANES, constant, load, store
from ...solver.backward import BackwardSolver
from ...solver.march import March
from ...solver.sweeps import Observer, sweep_forward
from ...steppers.ito_taylor import ItoTaylor
from ...steppers.pathwise import Pathwise
from ..market.dupire import DupireSolver, LocalCoefficients
from ..methods.frame import Frame
from ..methods.grid.dividends import vanilla_dividends
from ..models.base import AssetModel

# The densities of a block of paths have at most so many values. This bounds the memory. It never
# depends on the workers, so neither do the bits of the result.
_VALUES_PER_BLOCK = 2**18

# The paths of a block have at most so many Brownian increments, for the same reason.
_INCREMENTS_PER_BLOCK = 2**20

# A mean at a node is trusted if about so many paths share the node's probability. With fewer, it
# gives way to its neighbours.
_ENOUGH_PATHS = 4.0

# Every inner node is trusted at least this much, so that the smoothing always has a solution.
_LEAST_TRUST = 1e-12

# The variance given the spot is kept within this factor of its mean over all spots. More than that
# is noise in a far tail.
_MOST_VARIANCE_RATIO = 1e3

# For the same reason, the drift and the rate of discount given the spot are at most this in size.
_LARGEST_RATE = 1.0

# A variance counts as at least this, so that it has a logarithm.
_LEAST_VARIANCE = 1e-12

# A sum of densities counts as at least this, so that a node that no path reaches has a mean of 0.
_LEAST_DENSITY = 1e-140

# A sum of their squares counts as at least this. Being far above the square of the last, it leaves
# such a node no trust.
_LEAST_SQUARED_DENSITY = 1e-250

# The sums over the paths that a sweep keeps: of p, of p squared, and of p times each coefficient.
# The variance is that of the returns without the leverage.
_DENSITY, _SQUARED_DENSITY, _VARIANCE, _DRIFT, _DISCOUNT = _KINDS = range(5)

# The two ends of a step.
_START, _END = range(2)


class Projection(NamedTuple):
    """The means of a model's coefficients given the spot, by step, end of the step and node."""

    times: Array
    logs: Array
    """The logarithms of the nodes over today's spot."""
    log_variance: Array
    """The logarithm of the variance of the returns, without the leverage."""
    drift: Array
    discount: Array

    def on(self, solver: DupireSolver) -> LocalCoefficients:
        """The means at a solver's steps and nodes. Beyond the sweep's nodes they are flat."""
        step = np.searchsorted(self.times, solver.middles) - 1
        share = ((solver.middles - self.times[step]) / np.diff(self.times)[step])[:, None]
        logs = np.log(solver.x).clip(self.logs[0], self.logs[-1])

        def at_nodes(values: Array) -> Array:
            return CubicSpline(self.logs, values, axis=-1)(logs)

        def at_steps(values: Array) -> Array:
            return values[step, _START] * (1 - share) + values[step, _END] * share

        def rate(values: Array) -> Array | float:
            return at_steps(at_nodes(values)) if values.any() else 0.0

        variance = at_steps(np.exp(at_nodes(self.log_variance)))
        return LocalCoefficients(variance, rate(self.drift), rate(self.discount))


@attrs.frozen(eq=False)
class DensitySweep:
    """The forward sweep of the spot's density along paths of the driver, on one grid.

    Attributes:
        frame: The model, with its leverage.
        bare: The model without it, if the variance of its returns ignores the spot and is all that
            the leverage scales. That variance is then evaluated for all steps in one call.
        separates: Whether its volatility is a function of the spot times one of the driver.
        logs: The logarithms of the nodes over today's spot. One is 0.
        noise_times: The times at which the noise is drawn. Sweeps that agree in them share paths.
        stride: How many steps of the noise make one step of the sweep.
    """

    frame: Frame
    bare: AssetModel | None
    separates: bool
    logs: Array
    noise_times: Array
    stride: int = 1

    @property
    def times(self) -> Array:
        """The ends of the sweep's own steps."""
        return self.noise_times[:: self.stride]

    @property
    def x(self) -> Array:
        """The nodes."""
        return self.frame.spot[0] * np.exp(self.logs)

    def tasks(self, paths: range, seed: tuple[int, ...]) -> list[tuple[Callable[[], Array], float]]:
        """Calls whose results add up to the sums over some paths, each with its work."""
        increments = len(self.noise_times) * self.frame.motions
        most_paths = min(_VALUES_PER_BLOCK // len(self.logs), _INCREMENTS_PER_BLOCK // increments)
        count = math.ceil(len(paths) / max(most_paths, 1))
        size = padded_count(math.ceil(len(paths) / count))
        blocks = [paths[first : first + size] for first in range(0, len(paths), size)]
        work = len(self.logs) * len(self.times)
        return [(partial(self._sums, block, seed), work * len(block)) for block in blocks]

    def paths(self, block: range, seed: tuple[int, ...], groups: int = 2) -> Paths:
        """Some paths of the driver, which are dealt in turn into so many independent groups."""
        dB = Sobol(groups).increments(self.noise_times, self.frame.motions, block, seed)
        by_step = dB.reshape(-1, self.stride, *dB.shape[1:]).sum(axis=1)
        return self.frame.driver.evolve(self.times, by_step)

    def march(self, grid: PointGrid, paths: Paths) -> March:
        """The time steps along some paths, on the grid of the nodes."""
        # The Taylor step is of order 2 with leverage, but noisy where a rough variance spikes.
        stepper = Pathwise() if self.frame.driver.rough else ItoTaylor()
        solver = BackwardSolver(self.frame, grid, stepper, Dirichlet())
        return March(solver, paths, (), self.separates)

    def start(self, paths: int) -> Array:
        """Today's densities, by layer, node and path."""
        density = np.zeros((1, len(self.logs), paths))
        density[0, self.logs == 0] = 1
        return density

    def _sums(self, block: range, seed: tuple[int, ...]) -> Array:
        """The sums over a block of paths, by kind, step, end of the step and node."""
        frame, grid, paths = self.frame, PointGrid(self.x), self.paths(block, seed)

        # A schedule lists events backward in time. So at each time the sweep first sees the end of
        # the step before, then pays any dividend, and then sees the start of the next step.
        steps, variances = len(paths.dB), self._bare_variances(paths)
        sums = _PathSums(frame, self.x, steps, variances)
        schedule: dict[int, list[Event]] = {i: [] for i in range(steps + 1)}
        for i in range(steps):
            schedule[i].append(Observer(sums.start_of_step))
        for i, dividend in vanilla_dividends(frame, grid, paths.times).items():
            schedule[i].append(dividend)
        for i in range(steps):
            schedule[i + 1].append(Observer(sums.end_of_step))

        sweep_forward(self.start(len(block)), self.march(grid, paths), schedule, grid, paths)
        return sums.values

    def _bare_variances(self, paths: Paths) -> Array | None:
        """The variance of the returns without leverage, by time and path, if one call gives it."""
        if (bare := self.bare) is None or not self.frame.known_rates:
            return None
        v = np.hstack(list(paths.v))
        found = regardless(lambda t: Evaluation(bare, t, np.ones((1, 1)), v).covariance())
        return found[0].reshape(len(paths.v), -1) if found else None

    def projection(self, sums: Array) -> Projection:
        """The means, from the total of the results of `tasks`."""
        times, x = self.times, self.x
        density = np.maximum(sums[_DENSITY], _LEAST_DENSITY)
        variance = sums[_VARIANCE] / density
        overall = np.maximum(np.average(variance, axis=-1, weights=density), _LEAST_VARIANCE)
        overall = overall[..., None]
        variance = variance.clip(overall / _MOST_VARIANCE_RATIO, overall * _MOST_VARIANCE_RATIO)
        rates = np.array([sums[_DRIFT] / x, sums[_DISCOUNT]]) / density
        rates = rates.clip(-_LARGEST_RATE, _LARGEST_RATE)

        # Kish's effective sample size says how many paths share each node's probability.
        effective_paths = density**2 / np.maximum(sums[_SQUARED_DENSITY], _LEAST_SQUARED_DENSITY)
        trust = (effective_paths / _ENOUGH_PATHS) ** 2 + _LEAST_TRUST
        trust[..., [0, -1]] = 0  # the ends only collect what has left the grid
        means = _smoothed(np.array([np.log(variance), *rates]), trust)
        return Projection(times, self.logs, *means)


class _PathSums:
    """Observes a sweep, and keeps the sums over its paths at both ends of each step.

    Given ``variances`` by time and path, it takes those, and does not evaluate the model.
    """

    def __init__(self, frame: Frame, x: Array, steps: int, variances: Array | None) -> None:
        self._frame, self._x, self._reader, self._variances = frame, x, Reader(frame), variances
        self._coefficients: dict[int, Coefficient] = {}
        self.values = np.zeros((len(_KINDS), steps, 2, len(x)))

    def start_of_step(self, weights: Array, moment: Moment) -> None:
        """Evaluate the model for the step that starts, and take the sums at its start."""
        if self._variances is None:
            self._evaluate(moment.index, moment.paths)
        else:
            both_ends = self._variances[moment.index : moment.index + 2].ravel()
            self._coefficients = {_VARIANCE: Coefficient([(None, both_ends, None)])}
        self._record(moment.index, _START, weights[0])

    def _evaluate(self, step: int, paths: Paths) -> None:
        x = self._x
        # Both ends take the time at the step's middle, since the model may jump at either.
        middle = float(paths.times[step] + paths.times[step + 1]) / 2
        both_ends = np.hstack([paths.v[step], paths.v[step + 1]])
        at = Evaluation(self._frame, middle, x, both_ends, len(x), self._reader)
        (shared,), (private,) = at.diffusion()
        leverage = self._frame.model.leverage
        assert leverage is not None
        levered = x * leverage(middle, self._frame.spots(middle, x))
        per_leverage = Coefficient([(levered**-2, 1.0, None)])
        squares = (loading * loading for loading in (*shared, *private))
        self._coefficients = {_VARIANCE: sum(squares, Coefficient([])) * per_leverage}
        if not self._frame.known_rates:
            self._coefficients |= {_DRIFT: at.mu()[0], _DISCOUNT: at.discount()}

    def end_of_step(self, weights: Array, moment: Moment) -> None:
        """Take the sums at the end of the step that has just been made."""
        self._record(moment.index - 1, _END, weights[0])

    def _record(self, step: int, end: int, density: Array) -> None:
        sums, paths = self.values[:, step, end], density.shape[1]
        # A coefficient has the paths twice over: at the start of a step, and then at its end.
        own = slice(end * paths, (end + 1) * paths)
        density, plain = np.ascontiguousarray(density), None
        for kind, coefficient in self._coefficients.items():
            for by_node, by_path, by_both in coefficient.terms:
                factors = (
                    np.full(paths, by_path) if isinstance(by_path, float) else by_path[own].copy()
                )
                if by_both is None:
                    *plain, term = _row_sums(density, factors)
                else:
                    term = _row_sums(density * by_both[:, own], factors)[2]
                sums[kind] += term if by_node is None else term * by_node
        sums[[_DENSITY, _SQUARED_DENSITY]] = plain or _row_sums(density, np.zeros(paths))[:2]


@kernel
def _row_sums(p: Array, factors: Array) -> Array:
    """For each row, the sums of ``p``, of ``p ** 2`` and of ``p * factors``, in one pass."""
    nodes, paths = p.shape
    sums, lanes, whole = np.zeros((3, nodes)), np.empty((3, LANES)), paths - paths % LANES
    for n in range(nodes):
        plain = squared = weighted = constant(0.0)
        for first in range(0, whole, LANES):
            values = load(p, n * paths + first)
            plain = plain + values
            squared = squared + values * values
            weighted = weighted + values * load(factors, first)
        store(lanes, 0, plain)
        store(lanes, LANES, squared)
        store(lanes, 2 * LANES, weighted)
        for k in range(whole, paths):
            lanes[0, 0] += p[n, k]
            lanes[1, 0] += p[n, k] * p[n, k]
            lanes[2, 0] += p[n, k] * factors[k]
        for kind in range(3):
            for lane in range(LANES):
                sums[kind, n] += lanes[kind, lane]
    return sums


def _smoothed(values: Array, trust: Array) -> Array:
    """Rows that follow the values where the trust is large, and are flat where it is small.

    Each row ``y`` minimises ``sum(trust * (y - values) ** 2) + sum(diff(y) ** 2)``, which is
    Whittaker's smoother. All rows are solved as one tridiagonal system.
    """
    coupled = np.ones(trust.size)  # whether each entry is coupled to the one before
    coupled[:: trust.shape[-1]] = 0
    bands = np.array([-coupled, trust.ravel() + coupled + np.roll(coupled, -1)])
    weighted = (values * trust).reshape(len(values), -1)
    return solveh_banded(bands, weighted.T).T.reshape(values.shape)
