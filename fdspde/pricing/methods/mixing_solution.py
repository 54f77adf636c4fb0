"""The mixing solution: Monte Carlo on the driver alone, and Black's formula for the rest.

Without leverage, the spot is lognormal given a path of V and of its Brownian motion B. If the log
spot has the loading ``g`` on B and the volatility ``s`` of its own, a European on that path is
worth Black's price with::

    forward = (today's forward) * exp(∫ g dB - ∫ g² dt / 2),    variance = ∫ s² dt

This is the conditional Monte Carlo of Hull and White, as Romano and Touzi extended it to correlated
noise. The paths' prices are averaged, less the control variates in `MartingaleControls`.
"""

from typing import NamedTuple

import attrs
import numpy as np

from ...common.arrays import Array, matmul
from ...common.caching import cached_method
from ...drivers.noise import Sobol
from ...drivers.paths import Paths
from ...grids.times import indices, not_after
from ...kernels.regression import least_squares
from ...solver.simulation import increments
from ..errors import Unsuitable
from ..estimation.levels import Cost, Orders, Resolution, Sampler
from .plan import Job
from .query import Query
from .sampling import training_increments
from .simulation.jump_paths import JUMP_MOTIONS, step_jumps
from .simulation.martingale_controls import MartingaleControls
from .simulation.point_sampler import MonteCarlo, PointSampler
from .survey.survey import Survey

# Greeks move the log spot by this share of its spread, which is small as a path's price is smooth.
_BUMP = 0.02

# The controls are nearly collinear, and without a ridge would get large, opposite coefficients.
_RIDGE = 1e-6

# Training paths are simulated this many at a time, which bounds the memory.
_TRAINING_BLOCK = 1024


@attrs.frozen(kw_only=True)
class MixingSolution(MonteCarlo):
    """Average the Black-Scholes price over the driver's paths.

    The spot must be lognormal given the path. So the method prices European calls, puts and
    digitals on one asset, without leverage or cash dividends, and refuses anything else. Jumps are
    drawn with the path.

    Args:
        paths: How many. If neither this nor ``steps`` is given, ``tolerance=`` chooses them.
        steps: The count of time steps.
        noise: :class:`Sobol` or :class:`PseudoRandom`.
        euler: Step V by Euler's scheme, as the paper does, and not by its driver's own.

    Example:
        >>> result = fd.price(
        ...     model, put, fd.MixingSolution(), tolerance=0.002, seed=0
        ... )
        >>> round(result.price, 2)
        5.09
    """

    def plan(self, job: Job) -> Orders:
        if obstacle := _obstacle(job):
            raise Unsuitable(
                f"method MixingSolution has no closed form for {obstacle}; use MixedPDE"
            )
        return MonteCarlo.plan(self, job)

    def controlled(self, job: Job) -> bool:
        """:meta private:"""
        as_in_paper = self.fixed and (self.euler or not isinstance(self.noise, Sobol))
        return not as_in_paper

    def size(self, job: Job, resolution: Resolution) -> Cost:
        """:meta private:"""
        cost = MonteCarlo.size(self, job, resolution)
        if not resolution.fit:
            return cost
        return cost._replace(setup=cost.work_of(_training_paths(resolution.fit)))

    def sampler(self, job: Job, resolution: Resolution, query: Query) -> Sampler:
        return _MixingSampler(job, resolution, query)


def _obstacle(job: Job) -> str | None:
    """What keeps Black's formula from pricing a job's paths, if anything does."""
    problem, terms = job.problem, job.problem.terms
    if terms.vanilla is None:
        return f"a {terms.name} contract"
    if job.frame.dimension > 1:
        return "several assets"
    if not terms.vanilla.closed_form:
        return "a payoff other than a call, put or digital"
    if any(not_after(time, problem.horizon) for time, _ in problem.model.dividends):
        return "cash dividends"
    if not job.survey.pilot.lognormal:
        return "leverage, or a volatility that depends on the spot"
    return None


def _training_paths(fit: int) -> int:
    """The count of paths on which the controls' coefficients are fitted, at a level of fit."""
    return 64 * 4**fit


@cached_method
def _controls_for(survey: Survey) -> MartingaleControls:
    """The control variates. Their means are 0 under any model, so a sensitivity keeps them."""
    return MartingaleControls.of(survey.problem.frame, survey.pilot)


class _LognormalLaw(NamedTuple):
    """The law of the spot at one time given the driver's path, by path."""

    log_mean: Array
    """The logarithm of the spot's mean over its forward."""
    variance: Array
    """The variance of the log spot."""
    interest: Array
    """The interest accrued beyond that of the known rates."""


class _MixingSampler(PointSampler):
    """Black's price on each path, less the control variates once they are fitted."""

    def __init__(self, job: Job, resolution: Resolution, query: Query) -> None:
        jump_motions = JUMP_MOTIONS if job.frame.jumps else 0
        super().__init__(job, resolution, query, _BUMP, own_motions=jump_motions)
        self._seed = job.problem.seed
        self._training = range(_training_paths(resolution.fit))
        self._controls = _controls_for(job.survey) if resolution.fit else None
        self._coefficients: Array | None = None

    def fit(self) -> None:
        """Regress the prices on the controls, on paths of their own."""
        assert self._controls is not None
        prices, controls = [], []
        for first in self._training[::_TRAINING_BLOCK]:
            block = self._training[first : first + _TRAINING_BLOCK]
            dB = training_increments(self.times, self.motions, block, self._seed)
            paths, dW = self.simulate(dB)
            prices.append(super().outputs((paths, dW), groups=1))
            controls.append(self._controls.values(paths))
        regressors = np.vstack([np.ones(len(self._training)), np.hstack(controls)])
        ridge = np.append(0, np.full(len(regressors) - 1, _RIDGE))
        # The intercept is the price itself, and is not subtracted.
        self._coefficients = least_squares(np.hstack(prices), regressors, ridge)[:, 1:]

    def outputs(self, simulated: tuple[Paths, Array], groups: int) -> Array:
        prices = super().outputs(simulated, groups)
        if self._controls is None or self._coefficients is None:
            return prices
        return prices - matmul(self._coefficients, self._controls.values(simulated[0]))

    def at_spots(self, paths: Paths, dW: Array, spots: Array) -> Array:
        frame, times = self.frame, self.times
        maturities = [max(terms.maturity, times[0]) for terms in self.members]
        due = indices("maturity", maturities, times)
        laws = self._laws(paths, dW, set(due))
        prices = []
        for terms, i in zip(self.members, due, strict=True):
            assert terms.vanilla is not None
            law, t = laws[i], times[i]
            forward = spots * (frame.growth(t)[0] * np.exp(law.log_mean))
            discount = frame.present(t) * np.exp(-law.interest)
            prices.append(discount * terms.vanilla.black(forward, np.sqrt(law.variance)))
        return np.stack(prices, axis=1)

    def _laws(self, paths: Paths, dW: Array, wanted: set[int]) -> dict[int, _LognormalLaw]:
        """The spot's law today, and at the wanted indices of time."""
        frame, dt = self.frame, np.diff(self.times)
        jumps = step_jumps(frame.jumps, self.times, dW) if frame.jumps else None
        log_mean = variance = interest = np.zeros(len(paths))
        laws = {0: _LognormalLaw(log_mean, variance, interest)}
        unit_spot = np.ones((1, 1))  # at which a lognormal spot's moves are its returns
        for i, step in enumerate(increments(frame, paths, unit_spot, self.separates)):
            # A step's noise is g dB, its shared variance is g² dt, and its own volatility is s.
            log_mean = log_mean + (step.drift[0] + step.noise[0] - step.shared[0] / 2)
            if jumps:
                log_mean = log_mean + next(jumps).move
            variance = variance + (step.own[0] ** 2).sum(axis=0) * dt[i]
            interest = interest + step.discount
            if i + 1 in wanted:
                laws[i + 1] = _LognormalLaw(log_mean, variance, interest)
        return laws
