"""The source and the jumps, which no stepper sees. Half of each acts at either end of a step.

The source is the term ``f dt`` of the equation, and its halves are the trapezoidal rule. Those of
the jumps are Strang's splitting. Both have weak order 2 around any propagator, whereas a source
inside the pathwise exponential would have order 1.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array, padded
from ..jumps.flow import Flow
from ..jumps.table import JumpTable
from ..model import Model, defines
from .equation import Equation
from .space import Space

#: The end of a step at its earlier time. Adding it to the step's index gives that of the time.
EARLY = 0
#: The end of a step at its later time.
LATE = 1


class GridJumps(NamedTuple):
    """A model's jumps on a grid: their law, and the matrices that apply them to values."""

    table: JumpTable
    flow: Flow

    @staticmethod
    def of(model: Model, space: Space) -> "GridJumps | None":
        """The jumps of a model, or None if it has none."""
        table = JumpTable.of(model)
        if table is None:
            return None
        x = space.points[0].copy()
        return GridJumps(table, Flow.of(table, x, space.neighbour_weights, table.mean_return))


class SplitTerms:
    """Applies the source and the jumps, in place, to values whose boundary nodes hold their data.

    Args:
        equation: The SPDE along a batch of paths.
        jumps: The model's jumps, if any.
        stops: The indices of the times at which the values must be complete. At any other time,
            the two half steps of jumps that meet there may be taken as one.

    Attributes:
        present: Whether there is any source or jump to apply.
    """

    def __init__(self, equation: Equation, jumps: GridJumps | None, stops: Collection[int]) -> None:
        self._equation = equation
        self._jumps = jumps
        self._has_source = defines(equation.model, "source")
        steps = len(equation.lengths)
        # The expected count of jumps to apply at each step's `EARLY` and `LATE` end.
        self._counts = np.zeros((steps, 2))
        if jumps:
            # A source acts between the two half steps of jumps, and so keeps them apart.
            stops = range(steps) if self._has_source else stops
            self._counts = jumps.table.halves(equation.times, stops)
        self.present = self._has_source or bool(self._counts.any())

    def act_at(self, step: int, end: int) -> bool:
        """Whether there is anything to apply at one end of a step."""
        return self._has_source or self._counts.item(step, end) > 0

    def back(self, u: Array, step: int, end: int) -> None:
        """Apply the terms at one end of a step. The jumps lie between source and propagator."""
        if self._has_source and end == LATE:
            u += self._source(step, end)
        self._jump(u, step, end, transposed=False)
        if self._has_source and end == EARLY:
            u += self._source(step, end)

    def forward(self, weights: Array, step: int, end: int) -> None:
        """The transpose of `back`."""
        if self._has_source and self._source(step, end).any():
            raise ValueError(
                "source must be 0 for the adjoint sweep, as no weights on the terminal values give "
                "its part of u; use solve, or the adjoint of the model without its source"
            )
        self._jump(weights, step, end, transposed=True)

    def _jump(self, layers: Array, step: int, end: int, transposed: bool) -> None:
        if self._jumps and (count := self._counts.item(step, end)):
            self._jumps.flow.apply(layers, count, transposed)

    def _source(self, step: int, end: int) -> Array:
        """What the source adds over half a step, with V as it is at one end."""
        equation = self._equation
        # The source may change on a date. The step's middle is sure to be on the right side of it.
        t = equation.middles.item(step)
        rate = equation.evaluation(t, equation.paths.v[step + end]).source()
        added = equation.space.interior * (rate * (equation.lengths.item(step) / 2)).dense()
        return added if added.shape[1] == 1 else padded(added)
