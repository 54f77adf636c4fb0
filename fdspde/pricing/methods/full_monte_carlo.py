"""Monte Carlo on the spot and the driver together."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import zip_longest

import attrs
import numpy as np

from ...common.arrays import Array
from ...drivers.paths import Paths
from ..errors import Unsuitable
from ..estimation.levels import Orders, Resolution, Sampler
from ..models.martingale import may_explode
from .plan import Job
from .query import Query
from .simulation.cash_flows import CashFlows, run_forward
from .simulation.exercise_rule import ExerciseRule
from .simulation.point_sampler import MonteCarlo, PointSampler
from .simulation.spot_paths import SpotStep, spot_steps
from .survey.survey import Survey
from .today import opening

# Payments have kinks and jumps, so a smaller move of the spot would leave the Greeks to few paths.
_BUMP = 0.1

# A sample that holds no far payment shows no spread. So the error counts one more path, which pays
# this share of the largest payment within a factor of e of the spot.
_UNSEEN_SHARE = 0.3

# A step freezes a volatility that depends on the spot. Where V has a fat tail, the error of that
# stays level up to hundreds of steps, unseen by halving them, and then falls like the step's root.
_FROZEN_STEPS = 256
_FROZEN_ORDER = 0.5

# Several spots go through the steps together up to so many paths in all, which hides Python.
_SIDE_BY_SIDE = 2**12


@attrs.frozen(kw_only=True)
class FullMonteCarlo(MonteCarlo):
    """Simulate the spot too: the plain baseline, for any model and any contract without exercise.

    The logarithm of the spot takes Euler's steps. A continuous barrier is monitored between the
    steps through the Brownian bridge. Greeks come from moving the spot on the same paths.

    Args:
        paths: How many. If neither this nor ``steps`` is given, ``tolerance=`` chooses them.
        steps: The count of time steps.
        noise: :class:`Sobol` or :class:`PseudoRandom`.
        euler: Step V by Euler's scheme, as the paper does, and not by its driver's own.

    Example:
        >>> result = fd.price(model, put, fd.FullMonteCarlo(paths=100_000, steps=16), seed=0)
        >>> round(result.price, 1)
        5.1
    """

    @property
    def rules(self) -> Sequence[ExerciseRule]:
        """How it exercises each of a book's contracts. It has no rules of its own.

        :meta private:
        """
        return ()

    def plan(self, job: Job) -> Orders:
        if (terms := job.problem.terms).exercisable and not self.rules:
            raise Unsuitable(
                f"method FullMonteCarlo has no exercise rule, which {terms.name} needs; "
                "use MixedPDE"
            )
        return (
            {"time": _FROZEN_ORDER} if _freezes_too_long(job.survey) else MonteCarlo.plan(self, job)
        )

    def step_count(self, survey: Survey, least: int, gridded: bool = False) -> int:
        """:meta private:"""
        steps = MonteCarlo.step_count(self, survey, least, gridded)
        return self.steps or max(steps, _FROZEN_STEPS * _freezes_too_long(survey))

    def unseen(self, job: Job, resolution: Resolution, direction: str | None) -> Array:
        """:meta private:"""
        spot = np.array(job.frame.spot)[:, None]
        alive = [opening(terms, job.frame, spot).alive[0] for terms in job.problem.strip.members]
        return _UNSEEN_SHARE * job.survey.payments.size * alive

    def sampler(self, job: Job, resolution: Resolution, query: Query) -> Sampler:
        sampler = _Simulation(job, resolution, query, _BUMP)
        sampler.motions += job.survey.pilot.own_motions
        sampler.rules = self.rules

        # Paths too rare to be drawn carry much of a call's mean under a fat tail. Less a holding of
        # the asset it is bounded, and the holding gains nothing on average if it is a martingale.
        found, hedged = job.survey.exposure, job.frame.plain and job.problem.terms.single
        if found.fat and hedged and not may_explode(job.problem.model, job.problem.horizon):
            sampler.holdings = found.holdings[:, 0]
        return sampler


def _freezes_too_long(survey: Survey) -> bool:
    """Whether the volatility depends on the spot, and some steps move the spot a long way."""
    return not survey.pilot.lognormal and survey.outruns_steps


class _Simulation(PointSampler):
    rules: Sequence[ExerciseRule]

    #: How much of a lone asset each price is hedged with up to its maturity, if any is.
    holdings: Array | None = None

    def _hedged(self, walk: Iterable[SpotStep], gains: Array) -> Iterator[SpotStep]:
        """The steps of a walk. It adds what the holdings gain in each to ``gains``."""
        maturities = np.array([terms.maturity for terms in self.members])
        for step in walk:
            if self.holdings is not None:
                middle = self.times[step.place - 1 : step.place + 1].mean()
                move = step.discount * step.end - step.earlier_discount * step.start
                gains += (self.holdings * (middle < maturities))[:, None] * move
            yield step

    def at_spots(self, paths: Paths, dW: Array, spots: Array) -> Array:
        prices, count = [], len(paths)
        for some in np.array_split(spots, -(-len(spots) // max(_SIDE_BY_SIDE // count, 1))):
            copies, starts = _tiled(paths, len(some)), some.T.repeat(count, axis=1)
            ledgers = [
                CashFlows(terms, self.frame, copies, starts, waiting=rule and rule.along(copies))
                for terms, rule in zip_longest(self.members, self.rules)
            ]
            walk = spot_steps(self.frame, copies, np.tile(dW, len(some)), starts, self.separates)
            gains = np.zeros((len(ledgers), len(copies)))
            run_forward(ledgers, self._hedged(walk, gains))
            paid = np.array([cash_flows.paid for cash_flows in ledgers]) - gains
            prices.append(paid.reshape(-1, len(some), count))
        return np.concatenate(prices, axis=1).swapaxes(0, 1)


def _tiled(paths: Paths, count: int) -> Paths:
    if count == 1:
        return paths
    arrays = attrs.asdict(paths, recurse=False, filter=lambda f, a: a is not None and a.ndim > 1)
    return attrs.evolve(paths, **{name: np.tile(array, count) for name, array in arrays.items()})
