"""Full Monte Carlo: simulate the spot with the driver, and run the contract along each path.

This method needs no grid, and uses none of the breaks or ranges of states that were found by trying
a contract's terms. So it prices what the PDE methods cannot, and it audits what they can.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import zip_longest

import attrs
import numpy as np

from ...common.arrays import Array
from ...drivers.paths import Paths
from ..contracts.terms import Terms
from ..errors import Unsuitable
from ..estimation.levels import Orders, Resolution, Sampler
from .plan import Job
from .query import Query
from .simulation.cash_flows import CashFlows, run_forward
from .simulation.exercise_rule import ExerciseRule
from .simulation.point_sampler import MonteCarlo, PointSampler
from .simulation.spot_paths import SpotStep, spot_steps, steps_by_asset
from .survey.survey import Survey
from .today import opening

# Greeks move the log spot by this share of its spread. Payments have kinks and jumps, so a smaller
# move would leave the Greeks to a few paths.
_BUMP = 0.1

# One spot of a `MultiAsset` decides the payment on fewer paths, and moves by this share. On a
# worst-of note that halves the noise in the Greeks, for a bias of about 1% in delta.
_JOINED_BUMP = 0.2

# A sample that holds no rare payment shows no spread. So the error counts one more path, which pays
# this share of the largest payment within a factor of e of the spot.
_UNSEEN_SHARE = 0.3

# A step freezes a local volatility at the spot of its start. Where V has a fat tail, the error of
# that stays flat up to about this many steps, so that halving fewer steps would not show it.
_LEAST_STEPS_WHEN_FROZEN = 256

# With more steps than those, that error falls like the square root of the step.
_ORDER_WHEN_FROZEN = 0.5

# Several starting spots are simulated together up to this many paths in all, to hide Python's work.
_MOST_PATHS_TOGETHER = 2**12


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
        >>> result = fd.price(
        ...     model, put, fd.FullMonteCarlo(paths=100_000, steps=16), seed=0
        ... )
        >>> round(result.price, 1)
        5.1
    """

    @property
    def _rules(self) -> Sequence[ExerciseRule]:
        """The exercise rule of each price. Only the audit's subclass has any."""
        return ()

    def plan(self, job: Job) -> Orders:
        terms = job.problem.terms
        if terms.exercisable and not self._rules:
            raise Unsuitable(
                f"method FullMonteCarlo has no exercise rule, which {terms.name} needs; "
                "use MixedPDE"
            )
        if terms.barriers and any(part.jumps for part in job.frame.parts):
            raise Unsuitable(
                "on several assets, method FullMonteCarlo takes no jumps beside a continuous "
                "barrier; monitor it on dates"
            )
        if _freezes_too_long(job.survey):
            return {"time": _ORDER_WHEN_FROZEN}
        return MonteCarlo.plan(self, job)

    def shares(self, terms: Terms, assets: int) -> bool:
        """:meta private:"""
        return True

    def regular(self, job: Job) -> bool:
        """Euler's scheme has the weak order 1 for payments on dates, even if they jump.

        On several assets the changes between levels are mostly noise, and can mimic a lower order.

        :meta private:
        """
        terms, frame = job.problem.terms, job.frame
        on_dates = not (terms.barriers or terms.exercise_window)
        usual = (
            frame.driver.order >= 1 and frame.driver.markov and not _freezes_too_long(job.survey)
        )
        return bool(frame.facts.parts) and on_dates and usual

    def step_count(self, survey: Survey, least: int, gridded: bool = False) -> int:
        """:meta private:"""
        steps = MonteCarlo.step_count(self, survey, least, gridded)
        if not self.steps and _freezes_too_long(survey):
            return max(steps, _LEAST_STEPS_WHEN_FROZEN)
        return steps

    def unseen(self, job: Job, resolution: Resolution, direction: str | None) -> Array:
        """:meta private:"""
        spot = np.array(job.frame.spot)[:, None]
        alive = [opening(terms, job.frame, spot).alive[0] for terms in job.problem.strip.members]
        return np.where(alive, _UNSEEN_SHARE * job.survey.payments.size, 0.0)

    def sampler(self, job: Job, resolution: Resolution, query: Query) -> Sampler:
        return _SpotSampler(job, resolution, query, self._rules, _static_hedge(job))


def _freezes_too_long(survey: Survey) -> bool:
    """Whether the volatility depends on the spot, and some steps move the spot a long way."""
    return not survey.pilot.lognormal and survey.outruns_steps


def _static_hedge(job: Job) -> Array | None:
    """For each price, the holding of the asset that serves as a control variate under a fat tail.

    Paths too rare to be drawn then carry much of a call's mean. The call less the holding is
    bounded, and the holding gains nothing on average if the discounted spot is a martingale.
    """
    problem, exposure = job.problem, job.survey.exposure
    wanted = exposure.fat and job.frame.risk_neutral and problem.terms.single
    if wanted and not job.frame.facts.may_explode:
        return exposure.holdings[:, 0]
    return None


class _SpotSampler(PointSampler):
    """Each path's discounted cash flows, less the gains of a static hedge if there is one."""

    def __init__(
        self,
        job: Job,
        resolution: Resolution,
        query: Query,
        rules: Sequence[ExerciseRule],
        holdings: Array | None,
    ) -> None:
        bump = _JOINED_BUMP if job.frame.facts.parts else _BUMP
        super().__init__(job, resolution, query, bump, job.survey.pilot.own_motions)
        self._rules = rules
        self._holdings = holdings

    def at_spots(self, paths: Paths, dW: Array, spots: Array) -> Array:
        if self.frame.facts.parts:
            return self._asset_by_asset(paths, dW, spots)
        together = max(_MOST_PATHS_TOGETHER // len(paths), 1)
        batches = np.array_split(spots, math.ceil(len(spots) / together))
        prices = [self._side_by_side(paths, dW, batch) for batch in batches]
        return np.concatenate(prices, axis=1).swapaxes(0, 1)

    def _cash_flows(self, paths: Paths, starts: Array) -> list[CashFlows]:
        """The cash flows of each price, before any step."""
        continuations = [rule.along(paths) for rule in self._rules]  # empty without exercise
        return [
            CashFlows(terms, self.frame, paths, starts, continuation=continuation)
            for terms, continuation in zip_longest(self.members, continuations)
        ]

    def _asset_by_asset(self, paths: Paths, dW: Array, spots: Array) -> Array:
        """`at_spots` under a `MultiAsset`, whose starts share the walks of the single assets."""
        starts = spots.tolist()
        flows = [self._cash_flows(paths, start) for start in spots]
        for steps in steps_by_asset(self.frame, paths, dW, starts):
            for start, own in zip(starts, flows, strict=True):
                if due := [cash_flows for cash_flows in own if steps.place in cash_flows.due]:
                    step = steps.joined(start)
                    for cash_flows in due:
                        cash_flows.advance(step)
        return np.array([[cash_flows.paid for cash_flows in own] for own in flows])

    def _side_by_side(self, paths: Paths, dW: Array, spots: Array) -> Array:
        """The values, ``(prices, spots, paths)``, from one walk with a copy of the paths a spot."""
        copies = _tiled(paths, len(spots))
        starts = spots.T.repeat(len(paths), axis=1)
        flows = self._cash_flows(copies, starts)
        walk = spot_steps(self.frame, copies, np.tile(dW, len(spots)), starts, self.separates)
        gains = np.zeros((len(flows), len(copies)))
        if self._holdings is not None:
            walk = self._hedging(walk, self._holdings, gains)
        run_forward(flows, walk)
        paid = np.array([cash_flows.paid for cash_flows in flows]) - gains
        return paid.reshape(-1, len(spots), len(paths))

    def _hedging(
        self, walk: Iterable[SpotStep], holdings: Array, gains: Array
    ) -> Iterator[SpotStep]:
        """Pass on a walk's steps, and add to ``gains`` what each holding gains until it matures."""
        maturities = np.array([terms.maturity for terms in self.members])
        for step in walk:
            middle = self.times[step.place - 1 : step.place + 1].mean()
            move = step.discount * step.end - step.earlier_discount * step.start
            gains += np.where(middle < maturities, holdings, 0.0)[:, None] * move
            yield step


def _tiled(paths: Paths, count: int) -> Paths:
    """So many copies of some paths, side by side."""
    if count == 1:
        return paths
    arrays = attrs.asdict(paths, recurse=False)
    tiled = {k: np.tile(a, count) for k, a in arrays.items() if k != "times" and a is not None}
    return attrs.evolve(paths, **tiled)
