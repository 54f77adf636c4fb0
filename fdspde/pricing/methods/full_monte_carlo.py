"""Monte Carlo on the spot and the driver together."""

import math

import attrs
import numpy as np

from ... import validation as check
from ...arrays import Array
from ...drivers.paths import Paths
from ...times import indices
from ..contracts.base import American, Barrier, Bermudan
from .base import DRIVER_WORK, STEP_WORK, Method, Plan, PointSampler, Sampler, Size
from .job import Job, Query, Resolution
from .spot_paths import SpotStep, spot_steps


@attrs.frozen(kw_only=True)
class MonteCarlo(Method):
    """What the two methods without a grid share."""

    euler: bool = check.field(check.flag, False)

    @property
    def steps_by_euler(self) -> bool:
        return self.euler

    def plan(self, job: Job) -> Plan:
        smooth = (
            job.pilot.lognormal and job.pilot.separates and not isinstance(job.contract, Barrier)
        )
        return {"time": min(job.frame.driver.order, 2 if smooth else 1)}

    def size(self, job: Job, resolution: Resolution) -> Size:
        history = (self.step_count(job, 8) << resolution.time) * (
            job.motions + job.pilot.own_motions
        )
        return Size(
            8 * math.prod(job.shape), history, history * DRIVER_WORK, history * STEP_WORK / 4
        )


@attrs.frozen(kw_only=True)
class FullMonteCarlo(MonteCarlo):
    """Simulate the spot too: the plain baseline, for European and barrier options on any model.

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

    def plan(self, job: Job) -> Plan:
        if isinstance(job.contract, American | Bermudan):
            raise ValueError(
                f"method FullMonteCarlo has no exercise rule, which {type(job.contract).__name__} "
                "needs; use MixedPDE"
            )
        return MonteCarlo.plan(self, job)

    def sampler(self, job: Job, resolution: Resolution, query: Query) -> Sampler:
        times = job.times(self.step_count(job, 8), resolution.time)
        return _Simulation(job, times, query, bump=0.1, own_motions=job.pilot.own_motions)


class _Simulation(PointSampler):
    def at_spots(self, paths: Paths, dW: Array, spots: Array) -> Array:
        price = self._barrier if isinstance(self.job.contract, Barrier) else self._european
        return np.array([price(paths, dW, spot) for spot in spots])

    def _paid(self, t: float, x: Array) -> Array:
        return self.job.payments(self.job.payoff.split(), t, x).T

    def _european(self, paths: Paths, dW: Array, spot: Array) -> Array:
        due = indices("maturity", self.job.due, self.times)
        paid = {0: self._paid(self.times[0], np.repeat(spot[:, None], len(paths), axis=1))}
        for step in spot_steps(self.job.frame, paths, dW, spot, self.job.pilot.separates):
            if step.place in due:
                paid[step.place] = self._paid(self.times[step.place], step.settled) * step.discount
        return np.concatenate([paid[i] for i in due])

    def _barrier(self, paths: Paths, dW: Array, spot: Array) -> Array:
        contract, frame, times = self.job.contract, self.job.frame, self.times
        assert isinstance(contract, Barrier)
        lower, upper = contract.corridor
        checks = (
            indices("dates", self.job.live(contract.dates), times)
            if contract.dates
            else range(len(times))
        )
        alive = np.full(len(paths), float(lower < spot[0] < upper or 0 not in checks))
        rebates, discount = 1 - alive, np.ones(len(paths))
        for step in spot_steps(frame, paths, dW, spot, self.job.pilot.separates):
            t = times[step.place]
            earlier, discount = discount, frame.present(t) * step.discount
            if not contract.dates:
                kept = alive * self._survival(step, contract)
                rebates, alive = rebates + (alive - kept) * (earlier + discount) / 2, kept
            if step.place in checks:
                now = frame.spots(t, step.settled[0])
                kept = alive * ((now > lower) & (now < upper))
                rebates, alive = rebates + (alive - kept) * discount, kept
        paid = self._paid(t, step.settled) * step.discount
        if contract.knock == "out":
            return alive * paid + contract.rebate * rebates
        return (1 - alive) * paid + contract.rebate * alive * discount

    def _survival(self, step: SpotStep, contract: Barrier) -> Array:
        """The chance that the Brownian bridge over a step stays in the corridor, by reflection."""
        before, now = self.times[step.place - 1 : step.place + 1]
        a = np.log(self.job.frame.spots(before, step.start[0]))
        b = np.log(self.job.frame.spots(now, step.end[0]))
        variance = np.maximum(step.variance[0], 1e-300)
        levels = [math.log(level) for level in (contract.lower, contract.upper) if level]
        if len(levels) == 1:
            return -np.expm1(-2 * np.maximum((a - levels[0]) * (b - levels[0]), 0) / variance)
        width = levels[1] - levels[0]
        a, b = np.clip(a - levels[0], 0, width), np.clip(b - levels[0], 0, width)
        most = min(math.ceil(3 * math.sqrt(variance.max()) / width), 50)
        total = sum(
            np.exp(-2 * n * (n + b - a) / variance) - np.exp(-2 * (a + n) * (b + n) / variance)
            for n in width * np.arange(-most, most + 1)
        )
        return np.clip(total, 0, 1)
