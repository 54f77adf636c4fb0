"""Monte Carlo on the driver alone, with the Black-Scholes formula for the rest."""

import attrs
import numpy as np

from ...arrays import Array
from ...drivers.paths import Paths
from ..contracts.base import European
from .base import Plan, PointSampler, Sampler
from .full_monte_carlo import MonteCarlo
from .job import Job, Query, Resolution
from .lognormal import totals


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
                not job.payoff.closed_form,
                "a payoff other than a call, put or digital",
            ),
            (any(time <= job.horizon for time, _ in job.model.dividends), "cash dividends"),
            (
                not job.pilot.lognormal,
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
        sampler = _Mixture(job, times, query, bump=0.02)
        sampler.controls = job.pilot.controls
        return sampler


class _Mixture(PointSampler):
    def at_spots(self, paths: Paths, dW: Array, spots: Array) -> Array:
        job, frame = self.job, self.job.frame
        dates, prices = job.due, []
        sums = totals(frame, job.pilot.separates, paths, dates)
        for t, (shift, variance, interest) in zip(dates, sums, strict=True):
            forward = spots * (frame.growth(t)[0] * np.exp(shift))
            discount, deviation = frame.present(t) * np.exp(-interest), np.sqrt(variance)
            prices += [discount * payoff.black(forward, deviation) for payoff in job.payoff.split()]
        return np.stack(prices, axis=1)
