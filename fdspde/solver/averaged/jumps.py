"""Jumps of X in the PDE on a grid in x and V: half of a step's jumps act on either side of it.

This is Strang's splitting. As the backward sweep enters a step, the values have had half of its
jumps too soon, and as it leaves they still lack the other half. So a floor under the values and the
boundary data are moved by what half of the jumps does: up by that on entry, and down on leaving. If
they stayed in place, the error would be of order 1 at a floor and of order 1.5 at a boundary.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...common.arrays import Array
from ...jumps.flow import Flow
from ...jumps.table import JumpTable

# The ADI steps take at most this much of the drift of dX / X that compensates the jumps. The rest
# must stay with the jumps that it cancels.
_MOST_CARRIED = 0.5

# A value within this share of its floor rests on it.
_ON_FLOOR_TOLERANCE = 1e-12

#: Stands for an array of values that is not given.
ABSENT = np.empty((0, 0, 0))


class Constraints(NamedTuple):
    """The boundary data and the floor during some steps. Times run from the latest backward."""

    data: Array
    """The boundary data, of shape ``(times, 2 ends, nodes in V or 1)``. NaN keeps a datum."""
    floor: Array
    """Of shape ``(layers, nodes in x, nodes in V or 1)``, or `ABSENT`."""
    scales: Array
    """At the time ``k`` the values stay above ``scales[k] * floor``."""
    lift: Array = ABSENT
    """What is added to ``floor`` on entering a step. It falls to nothing on leaving."""


class SplitJumps:
    """The jumps of one march.

    Args:
        table: The law of the jumps.
        x: The nodes.
        times: The ends of the steps.
        conditions: For each end in x, the weights of the next two values in the value there; zeros
            for a Dirichlet condition, and NaN for none.
        carries: Whether the ADI steps, and not the jumps' own flow, take the drift that compensates
            the jumps. That is cheaper, and better at a floor or an end with data. But a solution
            that is linear in x then has an error in time.
    """

    def __init__(
        self, table: JumpTable, x: Array, times: Array, conditions: Array, carries: bool
    ) -> None:
        drift = abs(table.mean_return) * (table.counts(times) / np.diff(times)).max()
        share = _MOST_CARRIED / max(drift, _MOST_CARRIED) if carries else 0.0
        self._carried = share * table.mean_return
        self._table, self._times, self._conditions = table, times, conditions
        self._flow = Flow.of(table, x, conditions, table.mean_return - self._carried)

    def drift(self, t: float) -> float:
        """What the ADI steps add to the drift of dX / X."""
        return -self._carried * self._table.rate(t) if self._carried else 0.0

    def _halves(self, earlier: int, later: int) -> list[list[float]]:
        """Each step's expected jumps at (earlier end, later end). Halves that meet are joined."""
        return self._table.halves(self._times[earlier : later + 1], stops=()).tolist()

    def back(
        self,
        step: Callable[[Array, int, Constraints], None],
        u: Array,
        later: int,
        earlier: int,
        constraints: Constraints,
    ) -> None:
        """Take values back in place. ``step(u, i, constraints)`` takes the ADI step ``i``."""
        data, floor, scales, _ = constraints
        halves, floored = self._halves(earlier, later)[::-1], len(floor) > 0
        # The ends with data, as 0 and 1. Their negatives index the first and the last node.
        ends = np.flatnonzero(~np.isnan(self._conditions[:, 0] + data[-1, :, 0]))
        dirichlet = ~self._conditions.any(axis=1, keepdims=True)
        lowered, lift, own_count = floor, ABSENT, 0.0
        for k, (_, count) in enumerate(halves):
            own_count = count - own_count  # this step's part of the two halves at its later end
            if len(ends):
                u[:, -ends] = data[k, ends]
            before = u.copy()
            self._flow.apply(u, count)
            change = np.subtract(u, before, out=before)  # what this step's own half does
            change *= own_count / count if count else 0.0
            if floored:
                lowered, lift = floor - change / scales[k + 1], change * (2 / scales[k + 1])
            i, given, multiples = later - 1 - k, data[k : k + 2], scales[k : k + 2]
            if not len(ends):
                step(u, i, Constraints(given, lowered, multiples, lift))
                continue
            # A Dirichlet datum moves as its neighbour does, which differs from layer to layer.
            for layer in range(len(u)):
                moved = given + np.multiply.outer([1, -1], change[layer, [1, -2]] * dirichlet)
                own = slice(layer, layer + 1)
                step(u[own], i, Constraints(moved, lowered[own], multiples, lift[own]))
        # The last half of the jumps remains. Values that rest on the floor are to stay on it.
        resting = u <= scales[-1] * lowered + _ON_FLOOR_TOLERANCE * np.abs(u) if floored else False
        if halves:
            u[:, -ends] = data[-1, ends]
            self._flow.apply(u, halves[-1][0])
        if floored:
            np.copyto(u, scales[-1] * floor, where=resting | (u < scales[-1] * floor))

    def forward(
        self, step: Callable[[Array, int], None], weights: Array, earlier: int, later: int
    ) -> None:
        """The transpose of `back`, with no floor and all data NaN."""
        for i, (early, late) in enumerate(self._halves(earlier, later), start=earlier):
            self._flow.apply(weights, early, transposed=True)
            step(weights, i)
            self._flow.apply(weights, late, transposed=True)
