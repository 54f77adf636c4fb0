"""What a `TimeStepper` sees of one time step: its times, its noise and the SPDE's operators."""

from __future__ import annotations

import numpy as np

from ..common.arrays import Array
from ..common.caching import cached_method
from ..evaluation.batches import BatchEvaluation
from ..evaluation.stepwise import stepwise
from ..operators import Operator
from .equation import Equation, Operators, StepIndex, as_slice, select

# V for a step's first half is its value at the start, clipped to within this fraction of V for the
# whole step. The second half gets the rest, so a larger fraction could leave either no variance.
_MOST_EARLY_DEVIATION = 0.35


class Step:
    """One time step of a batch of paths, from ``t + dt`` back to ``t``.

    The numbers and arrays of a step may stand for many steps at once. They then act as each step's
    own in arithmetic and in NumPy's elementwise functions. For anything else, such as
    ``math.sqrt(dt)``, the solver calls the stepper again for fewer steps. So a stepper must keep no
    state.

    Attributes:
        t: The earlier time.
        dt: The step's length.
        dimension: N, the count of the grid's axes.

    Example:
        >>> class DampedTheta(fd.TimeStepper):
        ...     def propagator(self, step):
        ...         theta, L = 1 if step.rough else 0.5, step.dt * step.mean.L
        ...         explicit = 1 + (1 - theta) * L + step.mean.noise(step.increment)
        ...         return (1 - theta * L).inverse @ explicit
    """

    def __init__(self, equation: Equation, index: StepIndex) -> None:
        self._equation = equation
        self._index = index
        self.t: float = select(equation.times, index)
        self.dt: float = select(equation.lengths, index)
        self.dimension = equation.space.dimension

    @property
    def v(self) -> Array:
        """The driver at ``t`` and at ``t + dt``, of shape ``(2, D, paths)``."""
        both = self._equation.paths.v[np.add.outer(self._index, [0, 1])]
        return both if isinstance(self._index, int) else stepwise(both)

    @property
    def dB(self) -> Array:
        """The increments of B, of shape ``(D, paths)``.

        In the well-posed form, they are the increments of the backward Brownian motion, less the
        drift correction.
        """
        return select(self._equation.paths.dB, self._index)

    @property
    def rough(self) -> bool:
        """Whether ``u`` comes straight from the terminal values or an event.

        Such values may have kinks, which a scheme should damp.
        """
        return bool(select(self._equation.kinked, self._index + 1))

    def at(self, t: float, v: Array) -> Operators:
        """The operators at any time and any value of V."""
        return self._equation.operators(self._equation.evaluation(t, v))

    @property
    def left(self) -> Operators:
        """The operators at ``t``."""
        return self._ends()[0]

    @property
    def right(self) -> Operators:
        """The operators at ``t + dt``."""
        return self._ends()[1]

    @property
    @cached_method
    def mean(self) -> Operators:
        """The operators that stand for the whole step.

        ``dt * mean.L`` is the integral of L, and ``mean.noise(increment)`` the forward Itô integral
        of B, which needs no C. They are taken at the step's middle time. If the model's noise is
        proportional to :meth:`Driver.scale`, V is the value that reproduces the driver's integrals
        over the step (see :class:`Move`). Otherwise V is taken at ``t``.
        """
        v, _ = self._equation.integrals()
        return self.at(self._middle(), select(v, self._index))

    @property
    @cached_method
    def early(self) -> Operators:
        """The operators that stand for the first half of the step; ``2 mean - early`` for the rest.

        A shock moves V, and so changes the diffusion after it but not that before. Where L and B do
        not commute, a scheme of order 2 must keep that order of events.
        """
        index = self._index
        steps = index if isinstance(index, int) else as_slice(index)
        all_means, _ = self._equation.integrals()
        mean = all_means[steps]
        limit = _MOST_EARLY_DEVIATION * np.abs(mean)
        v = mean + np.minimum(np.maximum(self._equation.paths.v[steps] - mean, -limit), limit)
        early = self.at(self._middle(), v if isinstance(index, int) else stepwise(v))
        # The two have the same times, so this halves the calls of a model that reads the time.
        at_mean, at_early = self.mean._evaluation, early._evaluation
        if isinstance(at_mean, BatchEvaluation) and isinstance(at_early, BatchEvaluation):
            at_mean.share_calls_with(at_early)
        return early

    @property
    def increment(self) -> Array:
        """The increments that go with :attr:`mean`, of shape ``(D, paths)``."""
        _, increments = self._equation.integrals()
        return select(increments, self._index)

    @property
    @cached_method
    def generator(self) -> Operator:
        """The step's advection and diffusion, whose exponential solves the SPDE along the path.

        The square of this operator is of the size of ``dt``, so an approximation of the exponential
        must be right to second order. Implicit Euler is not, and converges to a wrong value.
        """
        return self.dt * self.mean.stratonovich + self.mean.noise(self.increment)

    @cached_method
    def _ends(self) -> tuple[Operators, Operators]:
        return self._equation.ends(self._index)

    @cached_method
    def _middle(self) -> float:
        return select(self._equation.middles, self._index)
