"""Monte Carlo on the driver alone, with the Black-Scholes formula for the rest."""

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
from .simulation.importance import Tilts
from .simulation.jump_paths import JUMP_MOTIONS, step_jumps
from .simulation.point_sampler import MonteCarlo, PointSampler
from .survey.survey import Survey

# Each path's price is smooth in the spot, so a small move will do.
_BUMP = 0.02

# The controls are nearly collinear, and without a ridge would get large, opposite coefficients.
_RIDGE = 1e-6

_TRAINING_BLOCK = 1024


def _training_paths(fit: int) -> int:
    return 64 * 4**fit


@cached_method
def _controls_for(survey: Survey) -> Tilts:
    """The control variates. Their means are known under any model, so a sensitivity keeps them."""
    return Tilts.of(survey.problem.frame, survey.pilot)


@attrs.frozen(kw_only=True)
class MixingSolution(MonteCarlo):
    """Average the Black-Scholes price over the driver's paths.

    It needs a spot that is lognormal given the path: European calls, puts and digitals on one
    asset, without leverage or cash dividends. Anything else is refused. Jumps are drawn with the
    path.

    Args:
        paths: How many. If neither this nor ``steps`` is given, ``tolerance=`` chooses them.
        steps: The count of time steps.
        noise: :class:`Sobol` or :class:`PseudoRandom`.
        euler: Step V by Euler's scheme, as the paper does, and not by its driver's own.

    Example:
        >>> round(fd.price(model, put, fd.MixingSolution(), tolerance=0.002, seed=0).price, 2)
        5.09
    """

    def plan(self, job: Job) -> Orders:
        terms = job.problem.terms
        for applies, reason in (
            (terms.vanilla is None, f"a {terms.name} contract"),
            (job.frame.dimension > 1, "several assets"),
            (
                terms.vanilla and not terms.vanilla.closed_form,
                "a payoff other than a call, put or digital",
            ),
            (
                any(
                    not_after(time, job.problem.horizon) for time, _ in job.problem.model.dividends
                ),
                "cash dividends",
            ),
            (not job.survey.pilot.lognormal, "leverage, or a volatility that depends on the spot"),
        ):
            if applies:
                raise Unsuitable(
                    f"method MixingSolution has no closed form for {reason}; use MixedPDE"
                )
        return MonteCarlo.plan(self, job)

    def controlled(self, job: Job) -> bool:
        """:meta private:"""
        as_in_paper = self.fixed and (self.euler or not isinstance(self.noise, Sobol))
        return not as_in_paper

    def size(self, job: Job, resolution: Resolution) -> Cost:
        """:meta private:"""
        cost = MonteCarlo.size(self, job, resolution)
        return cost._replace(setup=resolution.fit and cost.work_of(_training_paths(resolution.fit)))

    def sampler(self, job: Job, resolution: Resolution, query: Query) -> Sampler:
        return _Mixture(job, resolution, query)


class _Mixture(PointSampler):
    def __init__(self, job: Job, resolution: Resolution, query: Query) -> None:
        super().__init__(job, resolution, query, _BUMP)
        self.motions += JUMP_MOTIONS * bool(self.frame.jumps)
        self._training, self._seed = range(_training_paths(resolution.fit)), job.problem.seed
        self._coefficients: Array | None = None
        if resolution.fit:
            self._tilts = _controls_for(job.survey)

    def fit(self) -> None:
        """Regress the prices on the controls."""
        prices, controls = [], []
        for first in self._training[::_TRAINING_BLOCK]:
            block = self._training[first : first + _TRAINING_BLOCK]
            dB = training_increments(self.times, self.motions, block, self._seed)
            prices.append(super().outputs(simulated := self.simulate(dB), 1))
            controls.append(self._tilts.values(simulated[0]))
        terms = np.vstack([np.ones(len(self._training)), np.hstack(controls)])
        ridge = np.append(0, np.full(len(terms) - 1, _RIDGE))
        self._coefficients = least_squares(np.hstack(prices), terms, ridge)[:, 1:]

    def outputs(self, simulated: tuple[Paths, Array], groups: int) -> Array:
        prices = super().outputs(simulated, groups)
        if self._coefficients is None:
            return prices
        return prices - matmul(self._coefficients, self._tilts.values(simulated[0]))

    def at_spots(self, paths: Paths, dW: Array, spots: Array) -> Array:
        frame, times = self.frame, self.times
        due = indices("maturity", [max(terms.maturity, times[0]) for terms in self.members], times)
        # The logarithm of the conditional mean of x, its variance, and the interest accrued.
        sums, dt = np.zeros((3, len(paths))), np.diff(times)
        kept, jumps = {0: sums.copy()}, frame.jumps and step_jumps(frame.jumps, times, dW)
        for i, step in enumerate(increments(frame, paths, np.ones((1, 1)), self.separates)):
            sums[0] += step.drift[0] + step.noise[0] - step.shared[0] / 2
            if jumps:
                sums[0] += next(jumps).move
            sums[1] += (step.own[0] ** 2).sum(axis=0) * dt[i]
            sums[2] += step.discount
            if i + 1 in due:
                kept[i + 1] = sums.copy()
        prices = []
        for terms, i in zip(self.members, due, strict=True):
            assert terms.vanilla is not None
            (shift, variance, interest), t = kept[i], times[i]
            forward = spots * (frame.growth(t)[0] * np.exp(shift))
            discount = frame.present(t) * np.exp(-interest)
            prices.append(discount * terms.vanilla.black(forward, np.sqrt(variance)))
        return np.stack(prices, axis=1)
