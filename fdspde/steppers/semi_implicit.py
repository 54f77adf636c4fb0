"""The semi-implicit scheme of the paper by Das, Guo and Loeper."""

import attrs

from ..operators import Operator
from ..solver.step import Step
from .base import TimeStepper


@attrs.frozen
class SemiImplicit(TimeStepper):
    r"""The paper's semi-implicit scheme (Section 6.1): Itô, weak order 1.

    .. math:: u_i = u_{i+1} + (L_i - C_i)\,u_i\,\Delta t + B_{i+1} u_{i+1}\,\Delta B_i

    Example:
        >>> method = fd.MixedPDE(
        ...     paths=10_000, steps=126, nodes=250, stepper=fd.SemiImplicit()
        ... )
    """

    integrated = False

    def propagator(self, step: Step) -> Operator:
        implicit = 1 - step.dt * (step.left.L - step.left.C)
        return implicit.inverse @ (1 + step.right.noise(step.dB))
