"""The adjoint of a calibration: from derivatives in the leverage to those in the local volatility.

With the model's projection held, a leverage is fitted as a local volatility is. So a price with the
gradient ``g`` in the leverage's parameters has the gradient ``y = W J H^-1 g`` in the fit's targets
(see `LinearFit`). That is a portfolio of vanillas, which hedges ``g``.

But a leverage also moves the projection, and so adds a *feedback* ``F y`` to the portfolio's own
gradient. The true hedge solves ``y = W J H^-1 (g - F y)``. This is the transpose of the iteration
by which `calibrate` converges, and converges as fast. Each round is one backward sweep, along paths
of the driver, of the portfolio's value under the model and under its projection. The feedback is
the derivative of their difference, which is small, and so has little noise.
"""

from collections.abc import Iterator
from functools import partial

import attrs
import numpy as np

from ...common.arrays import Array
from ...events import Event, Moment
from ...grids.lines import PointGrid
from ...grids.smoothing import CellAverage
from ...grids.times import indices
from ...solver.sweeps import sweep_backward, sweep_forward
from ..estimation.runner import Runner
from ..market.black_scholes import vega
from ..market.quote_shifts import FitAdjoint, ThroughCalibration
from ..methods.grid.adjoint import LogSlopes, StepEnds, chain_rule
from ..methods.grid.dividends import vanilla_dividends
from ..methods.mixed.slopes import PathSlopes
from .leverage_fit import LeverageFit
from .projection import DensitySweep
from .rounds import FitRecord

# The sweeps' long steps are at least so many. A short surface would leave too few to extrapolate.
_LEAST_STEPS = 32

# The first rounds only get near, so they take one batch of so many paths, with long steps.
_FIRST_PATHS = 512

# They end once one changes the hedge by less than this share. The next changes a third of that.
_SETTLED = 0.05

# They end after so many in any case. What is then left shows in the errors.
_MOST_FIRST_ROUNDS = 8

# The last round takes so many batches, one after the other to save memory.
_BATCHES = 2

# The paths of each of those batches.
_BATCH_PATHS = 1024

# A batch has so many independent groups of paths, whose spread shows the noise.
_GROUPS = 4

# The projection that is held needs no more paths than this, since only its shape counts.
_MOST_HELD_PATHS = 1024

# Every path weighs at least this in a projection, so that a node that none reaches has a mean.
_LEAST_DENSITY = 1e-30


@attrs.frozen(eq=False)
class _Payment(Event):
    amounts: Array

    def apply(self, u: Array, moment: Moment) -> Array:
        return u + self.amounts[:, None]


class _Batch:
    """The feedback along one batch of paths. The layers are under the model and its projection."""

    def __init__(
        self, sweep: DensitySweep, slopes: LogSlopes, paths: int, seed: tuple[int, ...]
    ) -> None:
        self._grid, self._paths = PointGrid(sweep.x), sweep.paths(range(paths), seed, _GROUPS)
        self._chain = chain_rule([slopes], sweep.frame, [sweep.x], sweep.times)
        self._march = sweep.march(self._grid, self._paths)
        self._by_path = PathSlopes(sweep.frame, sweep.x, self._paths, sweep.separates)
        dividends = vanilla_dividends(sweep.frame, self._grid, sweep.times)
        self._schedule = {
            i: [dividends[i]] if i in dividends else [] for i in range(len(sweep.times))
        }
        self._densities: list[StepEnds] = []
        self._slopes = np.zeros((len(sweep.times) - 1, len(sweep.x), _GROUPS))
        sweep_forward(sweep.start(paths), self, self._schedule, self._grid, self._paths)

    def forward(self, weights: Array, earlier: int, later: int) -> Array:
        self._densities.append(
            StepEnds(weights, self._march.forward(weights.copy(), earlier, later))
        )
        return self._densities[-1].later

    def back(self, u: Array, later: int, earlier: int) -> Array:
        density, gap = self._densities[earlier], u[:1] - u[1:]
        # The driver's noise moves both layers nearly alike, which makes a control variate.
        control = self._by_path.martingale(u[1, :, 0], earlier)
        u = self._march.back(u, later, earlier)
        slopes = self._by_path(density, StepEnds(u[:1] - u[1:], gap), earlier)
        self._slopes[earlier] = slopes.reshape(len(slopes), -1, _GROUPS).mean(axis=1)
        shares = np.abs(density.earlier[0]) + _LEAST_DENSITY
        u -= control
        u[1] = (np.einsum("np,np->n", shares, u[1]) / shares.sum(axis=1))[:, None]
        return u

    def feedback(self, payments: dict[float, Array]) -> Array:
        """By parameter and group, for a portfolio that pays some amounts by time and node."""
        places = indices("maturities", list(payments), self._paths.times)
        schedule = self._schedule | {
            i: [_Payment(amounts), *self._schedule[i]]
            for i, amounts in zip(places, payments.values(), strict=True)
        }
        u = np.zeros((2, self._grid.size, len(self._paths)))
        sweep_backward(u, self, schedule, self._grid, self._paths)
        return self._chain @ self._slopes.reshape(-1, _GROUPS)


class CalibrationAdjoint(FitAdjoint):
    """The adjoint of one calibration, which serves any contract."""

    def __init__(self, fit: LeverageFit, record: FitRecord, runner: Runner) -> None:
        market, targets, settings = fit.market, fit.targets, record.settings
        model, self._seed = fit.model(record.parameters), settings.seed
        few = settings._replace(paths=min(settings.paths, _MOST_HELD_PATHS))
        projection = fit.projector.extrapolated(model, few, runner)
        self._held = fit.linearised(record.parameters, record.stiffness, projection)
        self._of_surface = market.jacobian(targets.maturities, fit.surface_strikes)

        self._sweep = fit.projector.through(targets.maturities, _LEAST_STEPS, model, settings)
        self._slopes = partial(market.spline.log_slopes, record.parameters)
        self._payments = dict(self._payments_per_vol(fit))

    def _payments_per_vol(self, fit: LeverageFit) -> Iterator[tuple[float, tuple[slice, Array]]]:
        """By time: the targets that expire, and their payoffs over their vegas by node."""
        frame, (maturities, all_strikes, vols, _) = self._sweep.frame, fit.targets
        for t in np.unique(maturities).tolist():
            own = slice(maturities.searchsorted(t), maturities.searchsorted(t, side="right"))
            strikes, forward, (unit,) = (
                all_strikes[own],
                fit.carry.forwards(np.array([t])),
                frame.units(t),
            )
            cells = CellAverage(self._sweep.x, strikes / unit)
            gains = np.where(strikes > forward, 1, -1) * (unit * cells.points[:, None] - strikes)
            vegas = vega(forward, strikes, vols[own] * t**0.5) * t**0.5
            yield t, (own, cells(gains.clip(min=0)) / vegas)

    def with_projection_held(self, gradients: Array) -> Array:
        solved = self._held.solve(gradients)
        hedges = self._held.weights[:, None] * (self._held.jacobian @ solved)
        # What a fit keeps smooth is the leverage's ratio to the local volatility.
        return self._of_surface.transposed(hedges) + self._held.penalty @ solved

    def misfit(self, direction: Array) -> float:
        held, wanted = self._held, self._of_surface @ direction
        pull = held.jacobian.transposed(held.weights * wanted) + held.penalty @ direction
        squares = held.weights * (held.jacobian @ held.solve(pull) - wanted) ** 2
        means = (squares[own].sum() / held.weights[own].sum() for own, _ in self._payments.values())
        return 2 * float(np.sqrt(max(means)))

    def _batch(self, number: int, paths: int, stride: int) -> _Batch:
        sweep = attrs.evolve(self._sweep, stride=stride)
        return _Batch(sweep, self._slopes, paths, (*self._seed, number))

    def _feedbacks(self, batch: _Batch, gradients: Array) -> Array:
        """The feedback of the hedges of some gradients, by parameter, gradient and group."""
        portfolios = (
            {t: (paid * hedge[own]).sum(axis=1) for t, (own, paid) in self._payments.items()}
            for hedge in self._held.in_targets(gradients).T
        )
        return np.stack([batch.feedback(portfolio) for portfolio in portfolios], axis=1)

    def _extrapolated_feedbacks(self, number: int, gradients: Array) -> Array:
        # A step does not see its own feedback, so the error is of first order in time.
        coarse, fine = (
            self._feedbacks(self._batch(number, _BATCH_PATHS, stride), gradients)
            for stride in (2, 1)
        )
        return 2 * fine - coarse

    def _nearly_net(self, gradients: Array) -> Array:
        """The gradients less their feedback, after the first rounds."""
        net, batch = gradients, self._batch(_BATCHES, _FIRST_PATHS, stride=2)
        for _ in range(_MOST_FIRST_ROUNDS):
            before, net = net, gradients - self._feedbacks(batch, net).mean(axis=-1)
            if np.all(np.abs(net - before).sum(axis=0) <= _SETTLED * np.abs(net).sum(axis=0)):
                break
        return net

    def __call__(self, gradients: Array) -> ThroughCalibration:
        before = self._nearly_net(gradients)
        by_group = np.dstack([self._extrapolated_feedbacks(k, before) for k in range(_BATCHES)])
        feedback, groups = by_group.mean(axis=-1), by_group.shape[-1]
        noise = (by_group - feedback[..., None]) / np.sqrt(groups * (groups - 1))
        stacked = np.dstack([gradients - feedback, gradients - feedback - before, noise])
        found = self.with_projection_held(stacked.reshape(len(stacked), -1)).reshape(stacked.shape)
        return ThroughCalibration(found[..., 0], found[..., 2:], found[..., 1])
