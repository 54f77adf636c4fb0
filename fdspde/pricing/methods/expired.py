"""The price of a contract whose maturity is 0, which is what its terms pay today.

Nothing needs solving. A trivial sampling method stands in for the user's, so that the result, its
Greeks and its errors take the same route as any other's.
"""

import attrs
import numpy as np

from ...common.arrays import Array
from ...grids.times import Span, TimeGrid
from ..estimation.levels import Cost, Orders, Resolution, Sampler
from .grid.spot_axis import SpotAxes
from .plan import Job, Plan
from .problem import Problem
from .query import Query
from .sampling import SamplingMethod
from .survey.survey import Survey
from .today import paid_today


class _PaidToday(Sampler):
    """A sampler whose outputs are 0 on every path. Reading them adds today's payment."""

    motions = 1

    def __init__(self, problem: Problem) -> None:
        self.times = np.array([0.0, problem.horizon])
        self._frame, self._members = problem.frame, problem.strip.members

    def simulate(self, dB: Array) -> int:
        """The count of paths, which is all that the outputs need."""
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

    def lay_out(self, problem: Problem, survey: Survey) -> Plan[None]:
        times = TimeGrid(0.0, [Span(problem.horizon)])
        return Plan(survey, times, SpotAxes(moving=True), scheme=None)

    def plan(self, job: Job) -> Orders:
        return {}

    def size(self, job: Job, resolution: Resolution) -> Cost:
        return Cost(width=1, history=1, work=1, overhead=1)

    def sampler(self, job: Job, resolution: Resolution, query: Query) -> Sampler:
        return _PaidToday(job.problem)
