"""A contract at its maturity, which needs no method."""

import attrs
import numpy as np

from ...arrays import Array
from ...drivers.paths import Paths
from ..contracts.base import Barrier
from .base import Method, Plan, PointSampler, Sampler, Size
from .job import Job, Query, Resolution


class _Payment(PointSampler):
    def __init__(self, job: Job, query: Query) -> None:
        super().__init__(job, np.array([0.0, job.horizon]), query, bump=1e-2)

    def at_spots(self, paths: Paths, dW: Array, spots: Array) -> Array:
        contract, x = self.job.contract, spots[:, 0] if spots.shape[1] == 1 else spots.T
        paid = np.stack([payoff.pays(x) for payoff in self.job.payoff.split()], axis=-1)
        if isinstance(contract, Barrier):
            alive = (spots > contract.corridor[0]) & (spots < contract.corridor[1])
            paid = np.where(alive == (contract.knock == "out"), paid, contract.rebate)
        return np.repeat(paid[..., None], len(paths), axis=2)


def expired_values(job: Job, query: Query) -> Array:
    """The answer at maturity, by point and strike."""
    sampler = _Payment(job, query)
    paths = job.frame.driver.sample(sampler.times, 1, seed=0)
    return sampler.read(sampler.values(paths, paths.dB), query)[..., 0]


@attrs.frozen(kw_only=True)
class Expired(Method):
    """Stands in for any method when the maturity is 0."""

    @property
    def steps_by_euler(self) -> bool:
        return False

    def plan(self, job: Job) -> Plan:
        return {}

    def size(self, job: Job, resolution: Resolution) -> Size:
        return Size(width=1, history=1, work=1, overhead=1)

    def sampler(self, job: Job, resolution: Resolution, query: Query) -> Sampler:
        return _Payment(job, query)
