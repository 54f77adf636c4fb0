"""The terms of the equation that no stepper sees. Half of each acts at either end of a step.

That is the trapezoidal rule for the source. It has weak order 2 around any propagator, whereas a
source inside the pathwise exponential would have order 1.
"""

from .arrays import Array, padded
from .equation import Equation
from .model import defines

#: The two ends of a step.
EARLY, LATE = 0, 1


class SplitTerms:
    """Those of one batch of paths. They act in place on padded layers of states; see `space`."""

    def __init__(self, equation: Equation) -> None:
        self._equation = equation

    @classmethod
    def of(cls, equation: Equation) -> "SplitTerms | None":
        """None for a model that has none."""
        return cls(equation) if defines(equation.model, "source") else None

    def back(self, state: Array, step: int, end: int) -> None:
        """Apply what belongs to one end of a step."""
        state += self._source(step, end)

    def forward(self, weights: Array, step: int, end: int) -> None:
        """The transpose of `back`."""
        if self._source(step, end).any():
            raise ValueError(
                "source must be 0 for the adjoint sweep, as no weights on the terminal values give "
                "its part of u; use solve, or the adjoint of the model without its source"
            )

    def _source(self, step: int, end: int) -> Array:
        # The step's middle is on the right side of a date on which the source changes.
        equation = self._equation
        rate = equation.evaluation(equation.middles.item(step), equation.v[step + end]).source()
        added = equation.space.interior * (rate * (equation.lengths.item(step) / 2)).dense()
        return added if added.shape[1] == 1 else padded(added)
