"""The terms of the equation that no stepper sees. Half of each acts at either end of a step.

That is the trapezoidal rule for the source, and Strang's splitting for the jumps. Both have weak
order 2 around any propagator, whereas a source inside the pathwise exponential would have order 1.
"""

from collections.abc import Collection

import numpy as np

from ..common.arrays import Array, padded
from ..jumps.flow import Flow
from ..jumps.table import JumpTable
from ..model import defines
from .equation import Equation

#: The two ends of a step.
EARLY, LATE = 0, 1


class SplitTerms:
    """Those of one batch of paths. They act in place on padded layers of states; see `space`.

    Args:
        equation: That of the paths.
        jumps: The model's, with their flow on the equation's space.
        stops: The indices of the times that part two halves. At any other the halves may be joined.
    """

    def __init__(
        self, equation: Equation, jumps: tuple[JumpTable, Flow] | None, stops: Collection[int]
    ) -> None:
        self._equation, self._sourced = equation, defines(equation.model, "source")
        self._counts = np.zeros((len(equation.lengths), 2))
        if jumps:
            table, self._flow = jumps
            stops = range(len(self._counts)) if self._sourced else stops
            self._counts = table.halves(equation.times, stops)
        #: Whether there are any.
        self.present = self._sourced or bool(self._counts.any())

    def act(self, step: int, end: int) -> bool:
        """Whether any belongs to one end of a step."""
        return self.present and (self._sourced or self._counts.item(step, end) > 0)

    def back(self, state: Array, step: int, end: int) -> None:
        """Apply those that do."""
        if self._sourced and end == LATE:
            state += self._source(step, end)
        self._jump(state, step, end, transposed=False)
        if self._sourced and end == EARLY:
            state += self._source(step, end)

    def forward(self, weights: Array, step: int, end: int) -> None:
        """The transpose of `back`."""
        if self._sourced and self._source(step, end).any():
            raise ValueError(
                "source must be 0 for the adjoint sweep, as no weights on the terminal values give "
                "its part of u; use solve, or the adjoint of the model without its source"
            )
        self._jump(weights, step, end, transposed=True)

    def _jump(self, layers: Array, step: int, end: int, transposed: bool) -> None:
        if count := self._counts.item(step, end):
            self._flow.apply(layers, count, transposed)

    def _source(self, step: int, end: int) -> Array:
        # The step's middle is on the right side of a date on which the source changes.
        equation = self._equation
        rate = equation.evaluation(equation.middles.item(step), equation.v[step + end]).source()
        added = equation.space.interior * (rate * (equation.lengths.item(step) / 2)).dense()
        return added if added.shape[1] == 1 else padded(added)
