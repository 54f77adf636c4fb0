"""Monte Carlo on the driver alone, with the Black-Scholes formula for the rest."""

import attrs
import numpy as np

from ...arrays import Array
from ...drivers.paths import Paths
from ...simulation import increments
from ...times import indices
from ..estimation.levels import Orders, Resolution, Sampler
from .jump_paths import JUMP_MOTIONS, step_jumps
from .point_sampler import MonteCarlo, PointSampler
from .problem import Problem
from .query import Query

# Each path's price is smooth in the spot, so a small move will do.
_BUMP = 0.02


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

    def plan(self, job: Problem) -> Orders:
        terms = job.book.members[0]
        for applies, reason in (
            (terms.vanilla is None, f"a {terms.name} contract"),
            (job.frame.dimension > 1, "several assets"),
            (
                terms.vanilla and not terms.vanilla.closed_form,
                "a payoff other than a call, put or digital",
            ),
            (any(time <= job.horizon for time, _ in job.model.dividends), "cash dividends"),
            (not job.pilot.lognormal, "leverage, or a volatility that depends on the spot"),
        ):
            if applies:
                raise ValueError(
                    f"method MixingSolution has no closed form for {reason}; use MixedPDE"
                )
        return MonteCarlo.plan(self, job)

    def sampler(self, job: Problem, resolution: Resolution, query: Query) -> Sampler:
        sampler = _Mixture(job, self.times(job, resolution.time), query, _BUMP)
        sampler.motions += JUMP_MOTIONS * bool(job.frame.jumps)
        return sampler


class _Mixture(PointSampler):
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
