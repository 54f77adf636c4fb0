"""Models whose spot is lognormal once the driver's path is given.

Their steps' generators commute, so a whole period is one step with the sums of its coefficients.
The driver can then take as many steps as it needs, at no cost to the grid.
"""

from collections.abc import Sequence
from functools import reduce

import attrs
import numpy as np

from ...arrays import Array, Values
from ...drivers.base import Diffusion
from ...drivers.paths import Paths
from ...equation import Step
from ...model import Model
from ...operators import Operator
from ...simulation import increments
from ...steppers.base import TimeStepper
from ...times import indices
from .frame import Frame


def totals(frame: Frame, separates: bool, paths: Paths, dates: Sequence[float]) -> Array:
    """The logarithm of the conditional mean of ``x``, its variance, and the interest accrued.

    They are sums from the start to each date, of shape ``(len(dates), 3, paths)``.
    """
    due, dt = indices("maturity", dates, paths.times), np.diff(paths.times)
    sums = np.zeros((3, len(paths)))
    kept = {0: sums.copy()}
    for i, step in enumerate(increments(frame, paths, np.ones((1, 1)), separates)):
        sums[0] += step.drift[0] + step.noise[0] - step.shared[0] / 2
        sums[1] += (step.own[0] ** 2).sum(axis=0) * dt[i]
        sums[2] += step.discount
        if i + 1 in due:
            kept[i + 1] = sums.copy()
    return np.array([kept[i] for i in due])


def periods(frame: Frame, separates: bool, paths: Paths, dates: Sequence[float]) -> Paths:
    """Paths for `Summed`, on which the time ``k + 1`` stands for ``dates[k]``."""
    sums = totals(frame, separates, paths, dates)
    v = np.diff(sums, axis=0, prepend=0, append=sums[-1:])
    return Paths(np.arange(len(v), dtype=float), v, np.zeros(sums.shape))


def _still(t: float, v: Array) -> Array:
    return np.zeros((3, 3))


@attrs.frozen
class Summed(Model):
    """The equation over a period, whose driver is the three `totals`."""

    driver = Diffusion(v0=(0, 0, 0), alpha=_still, beta=_still)

    def mu(self, t: float, x: Values, v: Array) -> Values:
        return x * v[0]

    def diffusion(self, t: float, x: Values, v: Array) -> tuple[Values, Values]:
        return [[0.0] * 3], [[x * np.sqrt(np.maximum(v[1], 0))]]

    def discount(self, t: float, x: Values, v: Array) -> Values:
        return v[2] if v[2].any() else 0.0


@attrs.frozen
class InParts(TimeStepper):
    """The pathwise step, with its exponential taken in equal parts."""

    parts: int

    def propagator(self, step: Step) -> Operator:
        return reduce(Operator.__matmul__, [(step.generator / self.parts).exp()] * self.parts)
