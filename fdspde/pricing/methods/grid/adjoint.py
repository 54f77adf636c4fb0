"""The derivative of a price in the volatility at every time and spot, from one adjoint sweep.

The backward sweep gives the contract's values ``u``. Its transpose takes weights ``w`` forward from
today's spot, and the price is ``sum(w * u)`` plus what has been paid, at any time. So a change
``dA`` in one step's operator changes the price by ``sum(w * dA u)``, which each method gives node
by node. An exercise rule is optimal, so to first order it stays as it is.

The volatility is a multiple of a function with parameters, such as a leverage. The chain rule leads
on to those, and the result is a `Gradient`.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, TypeAlias

import attrs
import numpy as np
from scipy import sparse

from ....common.arrays import Array
from ....drivers.paths import Paths
from ....events import Event, Moment
from ....solver.sweeps import Schedule, sweep_adjoint
from ..frame import Frame
from ..method import Answer
from .contract import ContractOnGrid, Timeline
from .corridors import Corridor

#: Takes times, and spots with a row for each. Gives the derivatives of an asset's log volatility
#: there, with a row for each parameter.
LogSlopes: TypeAlias = Callable[[Array, Array], sparse.csr_array]

# To see where a decision passes the values on, they are raised by this share of the largest. That
# is far above rounding, and turns next to no decision.
_NUDGE = 1e-9


class Gradient(NamedTuple):
    """A run's derivatives in some parameters, before its levels are combined."""

    readings: list[Array]
    """For each level, by price (point after point), parameter and independent sample."""
    summary: Callable[[Sequence[Array]], Answer]
    """Combines the readings, or any linear function of their parameters, and bounds the errors."""


class StepEnds(NamedTuple):
    """Values or weights at the two ends of a step."""

    earlier: Array
    later: Array

    @property
    def mean(self) -> Array:
        return (self.earlier + self.later) / 2

    def pin(self, on_barrier: list[int]) -> None:
        """Give the later values what a barrier pays, as the step does. An event may not have."""
        self.later[:, on_barrier] = self.earlier[:, on_barrier]


class CorridorSteps(Protocol):
    """A method's single time steps between two barriers. Step ``i`` starts at the time ``i``."""

    def back(self, u: Array, i: int) -> Array: ...

    def forward(self, weights: Array, i: int) -> Array: ...

    def slopes(self, weights: StepEnds, u: StepEnds, i: int) -> Sequence[Array]:
        """For each asset, the step's derivative in the log volatility, by node and sample."""


def chain_rule(
    slopes: Sequence[LogSlopes | None], frame: Frame, axes: Sequence[Array], times: Array
) -> sparse.csr_array:
    """The matrix from derivatives by asset, step and node to those in all assets' parameters."""
    middles = (times[1:] + times[:-1]) / 2
    units = np.transpose([frame.units(t) for t in middles.tolist()])
    blocks = [
        own(middles, np.outer(unit, x)) if own else sparse.csr_array((0, len(middles) * len(x)))
        for own, unit, x in zip(slopes, units, axes, strict=True)
    ]
    return sparse.csr_array(sparse.block_diag(blocks))


@attrs.frozen(eq=False)
class _Decision(Event):
    """An exercise decision, whose adjoint stops the weights where the holder exercises."""

    decide: Event
    waiting: dict[Event, Array]
    """For each decision, the share of each node's cell in which the holder waits."""

    def apply(self, u: Array, moment: Moment) -> Array:
        nudge = _NUDGE * (np.abs(u).max() or 1.0)
        raised, decided = self.decide.apply(u + nudge, moment), self.decide.apply(u, moment)
        self.waiting[self] = (raised - decided) / nudge
        return decided

    def adjoint(self, weights: Array, moment: Moment) -> Array:
        return weights * self.waiting.pop(self)


class AdjointSweep:
    """One contract's steps, which add up the derivatives as the weights pass them.

    Args:
        contract: The contract on its grid.
        timeline: The contract on the times, with each opportunity to exercise as an entry.
        paths: The columns.
        steps_in: Gives the steps in a corridor, or None if the spot cannot be there.
        samples: The count of columns in the derivatives.
        control: Takes a group's index, its values and a step, and subtracts the control variates.
    """

    def __init__(
        self,
        contract: ContractOnGrid,
        timeline: Timeline,
        paths: Paths,
        steps_in: Callable[[Corridor], CorridorSteps | None],
        samples: int = 1,
        control: Callable[[int, Array, int], Array] | None = None,
    ) -> None:
        self._contract, self._regions, self._paths = contract, timeline.regions, paths
        self._steps_in, self._samples, self._control = steps_in, samples, control
        self._values: dict[tuple[int, int], StepEnds] = {}  # by step and group
        self._waiting: dict[Event, Array] = {}
        self._slopes: list[Array] = []  # by asset, step, node and sample

    def decision(self, decide: Event) -> Event:
        """An event that decides on exercise, as the schedule of `derivatives` must hold it."""
        return _Decision(decide, self._waiting)

    def derivatives(self, schedule: Schedule, weights: Array) -> Array:
        """The derivatives of a weighted sum of today's values, with the rows of `chain_rule`."""
        grid, paths = self._contract.grid, self._paths
        self._slopes = [np.zeros((len(paths.dB), len(x), self._samples)) for x in grid.axes]
        size = 2 * max(regions.count for regions in self._regions) * grid.size * len(paths)
        sweep_adjoint(np.empty((0, *weights.shape[1:])), weights, self, schedule, grid, paths, size)
        return np.concatenate([own.reshape(-1, self._samples) for own in self._slopes])

    def back(self, u: Array, later: int, earlier: int) -> Array:
        regions = self._regions[earlier]

        def step(group: int, remainder: Array) -> Array:
            if (steps := self._steps_in(regions.groups[group].corridor)) is None:
                return 0 * remainder
            ends = StepEnds(steps.back(remainder.copy(), earlier), remainder)
            self._values[earlier, group] = ends
            values = ends.earlier.copy()
            return self._control(group, values, earlier) if self._control else values

        discount = self._contract.frame.present(self._paths.times.item(earlier))
        return regions.stepped(u, step, discount)

    def forward(self, weights: Array, earlier: int, later: int) -> Array:
        regions = self._regions[earlier]

        def step(group: int, on_grid: Array) -> Array:
            own = on_grid if regions.plain else on_grid[:, regions.flat_nodes(group)]
            if (steps := self._steps_in(regions.groups[group].corridor)) is None:
                return 0 * own
            ends = StepEnds(own, steps.forward(own.copy(), earlier))
            found = steps.slopes(ends, self._values.pop((earlier, group)), earlier)
            for total, nodes, slopes in zip(
                self._slopes, regions.ranges(group), found, strict=True
            ):
                total[earlier, nodes] += slopes
            return ends.later

        return regions.transposed(weights, step)

    def forget(self) -> None:
        self._values.clear()
        self._waiting.clear()
