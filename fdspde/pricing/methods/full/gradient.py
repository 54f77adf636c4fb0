"""FullPDE's adjoint: the derivatives of its prices in the parameters of the volatility.

The sweep takes a window of exercise as an opportunity at each of its times, and not as a floor.
"""

from collections.abc import Sequence
from functools import cache

import attrs
import numpy as np

from ....common.arrays import Array
from ....solver.averaged.march import AveragedMarch
from ...contracts.terms import Terms
from ...estimation.grid_sequence import extrapolate
from ..basket.boxes import Box
from ..basket.march import BasketMarch
from ..grid.adjoint import AdjointSweep, CorridorSteps, Gradient, LogSlopes, StepEnds, chain_rule
from ..grid.corridors import Corridor
from ..grid.factor_axis import weights_at
from ..method import Answer
from ..query import Query
from .backward import ContractSweep, Exercise
from .mesh import Mesh
from .planning import FullJob


@attrs.frozen(eq=False)
class _OnOneAsset:
    march: AveragedMarch
    mesh: Mesh
    corridor: Corridor
    on_barrier: list[int]
    """The end nodes whose values are given, and so pass no weight on."""

    def back(self, u: Array, i: int) -> Array:
        rebates = np.outer(self.mesh.discounts(i, i + 1), self.corridor.pays)[..., None]
        return self.march.back(u, i + 1, i, rebates)

    def forward(self, weights: Array, i: int) -> Array:
        weights = self.march.forward(weights, i, i + 1)
        weights[:, self.on_barrier] = 0.0
        return weights

    def slopes(self, weights: StepEnds, u: StepEnds, i: int) -> list[Array]:
        u.pin(self.on_barrier)
        return [self.march.volatility_slopes(weights.mean, u.mean, i)[:, None]]


@attrs.frozen(eq=False)
class _OnSeveralAssets:
    march: BasketMarch

    def back(self, u: Array, i: int) -> Array:
        return self.march.back(u, i + 1, i)

    def forward(self, weights: Array, i: int) -> Array:
        return self.march.forward(weights, i, i + 1)

    def slopes(self, weights: StepEnds, u: StepEnds, i: int) -> list[Array]:
        return [own[:, None] for own in self.march.volatility_slopes(weights.mean, u.mean, i)]


def _derivatives(
    job: FullJob, mesh: Mesh, terms: Terms, points: Sequence[tuple[float, ...]]
) -> list[Array]:
    """One price's derivatives on a mesh at each point, as `AdjointSweep` gives them."""
    if not terms.maturity:
        return [np.zeros(((len(mesh.times) - 1) * sum(mesh.grid.shape), 1))] * len(points)
    contract = job.contract_on_grid(terms, mesh.level, smoothed=True)
    timeline = contract.timeline(mesh.times)

    @cache
    def steps_in(corridor: Corridor) -> CorridorSteps | None:
        if not mesh.axes:
            if not (box := Box.of(corridor, terms, mesh.grid)).holds_spots:
                return None
            return _OnSeveralAssets(BasketMarch(mesh.frame, box, mesh.paths, timeline.kinks, False))
        if (march := mesh.march(corridor, timeline.kinks)) is None:
            return None
        x = mesh.grid.axes[0][corridor.nodes(mesh.grid)]
        return _OnOneAsset(march, mesh, corridor, corridor.on_barrier(x))

    sweep = AdjointSweep(contract, timeline, mesh.paths, steps_in)
    schedule = ContractSweep(mesh, contract, {}).schedule(
        timeline, lambda chance, _: [sweep.decision(Exercise(chance))]
    )
    in_v = weights_at(mesh.axes, mesh.frame.driver.v0) if mesh.axes else 1.0
    shape = timeline.regions[0].count, mesh.grid.size
    starts = (contract.reading(Query((point,))).weights(*shape) * in_v for point in points)
    return [sweep.derivatives(schedule, weights) for weights in starts]


def gradient(
    job: FullJob,
    levels: int,
    points: Sequence[tuple[float, ...]],
    slopes: Sequence[LogSlopes | None],
) -> Gradient:
    """The derivatives of a job's prices on its first so many levels."""
    readings = []
    for level in range(levels):
        mesh = Mesh.of(job, level)
        by_price = [_derivatives(job, mesh, terms, points) for terms in job.problem.strip.members]
        columns = np.hstack([own for at_point in zip(*by_price, strict=True) for own in at_point])
        chain = chain_rule(slopes, mesh.frame, mesh.grid.axes, mesh.times)
        readings.append((chain @ columns).T[..., None])

    return Gradient(readings, _summary)


def _summary(readings: Sequence[Array]) -> Answer:
    # The error of one derivative can vanish by chance, so the bound does not count on the order.
    value, error = extrapolate([np.moveaxis(own, -1, 0) for own in readings], regular=False)
    return Answer(value, np.zeros(value.shape), error)
