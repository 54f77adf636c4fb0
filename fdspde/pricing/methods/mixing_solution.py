"""Monte Carlo on the driver alone, with the Black-Scholes formula for the rest."""

import attrs
import numpy as np

from ...arrays import Array
from ...drivers.paths import Paths
from ...simulation import increments
from ...times import indices
from ..black_scholes import CLOSED_FORMS, black
from ..contracts import European
from ..job import Job, Query, Resolution
from .base import Plan, PointSampler, Sampler
from .full_monte_carlo import MonteCarlo


@attrs.frozen(kw_only=True)
class MixingSolution(MonteCarlo):
    """Average the Black-Scholes price over the driver's paths.

    It needs a spot that is lognormal given the path: European calls, puts and digitals on one
    asset, without leverage or cash dividends. Anything else is refused.

    Args:
        paths: How many. If neither this nor ``steps`` is given, ``tolerance=`` chooses them.
        steps: The count of time steps.
        noise: :class:`Sobol` or :class:`PseudoRandom`.
        euler: Step V by Euler's scheme, as the paper does, and not by its driver's own.

    Example:
        >>> round(fd.price(model, put, fd.MixingSolution(), tolerance=0.002, seed=0).price, 2)
        5.09
    """

    def plan(self, job: Job) -> Plan:
        for applies, reason in (
            (not isinstance(job.contract, European), f"a {type(job.contract).__name__} contract"),
            (len(job.spot) > 1, "several assets"),
            (
                not isinstance(job.payoff, CLOSED_FORMS),
                "a payoff other than a call, put or digital",
            ),
            (any(time <= job.horizon for time, _ in job.model.dividends), "cash dividends"),
            (
                job.model.leverage or not job.pilot.lognormal,
                "leverage, or a volatility that depends on the spot",
            ),
        ):
            if applies:
                raise ValueError(
                    f"method MixingSolution has no closed form for {reason}; use MixedPDE"
                )
        return MonteCarlo.plan(self, job)

    def sampler(self, job: Job, resolution: Resolution, query: Query) -> Sampler:
        times = job.times(self.step_count(job, 8), resolution.time)
        return _Mixture(job, times, query, bump=0.02)


class _Mixture(PointSampler):
    def at_spots(self, paths: Paths, dW: Array, spots: Array) -> Array:
        job, frame = self.job, self.job.frame
        due = indices("maturity", np.maximum(job.contract.maturities, job.start), self.times)
        totals = np.zeros((3, len(paths)))
        kept = {0: totals.copy()}
        for i, step in enumerate(increments(frame, paths, np.ones((1, len(paths)))), start=1):
            own = (step.own[0] ** 2).sum(axis=0) * (self.times[i] - self.times[i - 1])
            totals[0] += step.drift[0] + step.noise[0] - (step.variance[0] - own) / 2
            totals[1] += own
            totals[2] += step.discount
            if i in due:
                kept[i] = totals.copy()
        prices = []
        for i in due:
            (shift, variance, interest), t = kept[i], self.times[i]
            forward = spots * (frame.growth(t)[0] * np.exp(shift))
            discount, deviation = frame.present(t) * np.exp(-interest), np.sqrt(variance)
            prices += [
                discount * black(payoff, forward, deviation) for payoff in job.payoff.split()
            ]
        return np.stack(prices, axis=1)
