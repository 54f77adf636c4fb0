"""A contract at its maturity, which needs no method."""

import attrs
import numpy as np

from ...common.arrays import Array
from ..estimation.levels import Cost, Orders, Resolution, Sampler
from .problem import Problem
from .query import Query
from .sampling import SamplingMethod
from .today import paid_today


class _Payment(Sampler):
    motions = 1

    def __init__(self, problem: Problem) -> None:
        self.times = np.array([0.0, problem.horizon])
        self._frame, self._members = problem.frame, problem.strip.members

    def simulate(self, dB: Array) -> int:
        return dB.shape[2]

    def outputs(self, simulated: int, groups: int) -> Array:
        return np.zeros((1, simulated))

    def read(self, outputs: Array, query: Query) -> Array:
        paid = [paid_today(terms, self._frame, query) for terms in self._members]
        return np.transpose(paid)[..., None] + outputs

    def serves(self, query: Query) -> bool:
        return True


@attrs.frozen(kw_only=True)
class Expired(SamplingMethod):
    """Stands in for any method when the maturity is 0."""

    def plan(self, problem: Problem) -> Orders:
        return {}

    def size(self, problem: Problem, resolution: Resolution) -> Cost:
        return Cost(width=1, history=1, work=1, overhead=1)

    def sampler(self, problem: Problem, resolution: Resolution, query: Query) -> Sampler:
        return _Payment(problem)
