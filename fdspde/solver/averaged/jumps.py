"""Jumps on either side of each step of the averaged equation, as in `splitting`.

Between two half steps of jumps the values are a little ahead of the true ones, or behind. So a
floor and the data of the ends move by as much: ahead at the start of a step, and behind at its end.
If they stayed, the error would be of order 1 at a floor and 1.5 at an end.
"""

from collections.abc import Callable

import numpy as np

from ...common.arrays import Array
from ...jumps.flow import Flow
from ...jumps.table import JumpTable

# The steps carry at most this yearly drift. A larger one must stay with the jumps that it cancels.
_MOST_CARRIED = 0.5

# A value within this share of its floor rests on it.
_RESTING = 1e-12

#: Takes values through the step with an index, given the ends' data, a floor, its multiples,
#: and how much higher the floor is at the start of the step.
Back = Callable[[Array, int, Array, Array, Array, Array], None]


class SplitJumps:
    """Those of one march.

    Args:
        table: The law.
        x: The nodes.
        times: The ends of the steps.
        leans: The conditions at the two ends.
        carries: Whether the steps take the drift that makes up for the jumps. That is cheaper and
            better at a floor or an end with data, but leaves straight lines an error in time.
    """

    def __init__(
        self, table: JumpTable, x: Array, times: Array, leans: Array, carries: bool
    ) -> None:
        drift = abs(table.mean_return) * (table.counts(times) / np.diff(times)).max()
        self._carried = carries * table.mean_return * _MOST_CARRIED / max(drift, _MOST_CARRIED)
        self._table, self._times, self._leans = table, times, leans
        self._flow = Flow.of(table, x, leans, table.mean_return - self._carried)

    def drift(self, t: float) -> float:
        """What the steps add to the drift of the returns."""
        return self._carried and -self._carried * self._table.rate(t)

    def _halves(self, earlier: int, later: int) -> list[list[float]]:
        return self._table.halves(self._times[earlier : later + 1], ()).tolist()

    def back(
        self, step: Back, u: Array, earlier: int, data: Array, floor: Array, scales: Array
    ) -> None:
        """Take values back to a time, in place. The last three are by time from that one on."""
        halves, floored = self._halves(earlier, earlier + len(data) - 1), len(floor) > 0
        ends = np.flatnonzero(~np.isnan(self._leans[:, 0] + data[0, :, 0]))
        stops = ~self._leans.any(axis=1, keepdims=True)
        lowered, lift, owed = floor, floor, 0.0
        for k in reversed(range(len(halves))):
            count, given = halves[k][1], data[k : k + 2][::-1].copy()
            owed = count - owed  # the step's own half, of the two that are joined at its later end
            if len(ends):
                u[:, -ends] = given[0, ends]
            before = u.copy()
            self._flow.apply(u, count)
            half = np.subtract(u, before, out=before)
            half *= owed / count if count else 0.0
            if floored:
                lowered, lift = floor - half / scales[k], half * (2 / scales[k])
            multiples = scales[k : k + 2][::-1].copy()
            if not len(ends):
                step(u, earlier + k, given, lowered, multiples, lift)
                continue
            for j in range(len(u)):
                moved = given + np.multiply.outer([1, -1], half[j, [1, -2]] * stops)
                own = slice(j, j + 1)
                step(u[own], earlier + k, moved, lowered[own], multiples, lift[own])
        rests = u <= scales[0] * lowered + _RESTING * np.abs(u) if floored else False
        if halves:
            u[:, -ends] = data[0, ends]
            self._flow.apply(u, halves[0][0])
        if floored:
            np.copyto(u, scales[0] * floor, where=rests | (u < scales[0] * floor))

    def forward(
        self, step: Callable[[Array, int], None], weights: Array, earlier: int, later: int
    ) -> None:
        """The transpose of `back` for data that are held."""
        for i, (early, late) in enumerate(self._halves(earlier, later), start=earlier):
            self._flow.apply(weights, early, transposed=True)
            step(weights, i)
            self._flow.apply(weights, late, transposed=True)
