"""The Crank-Nicolson scheme of the paper by Das, Guo and Loeper."""

import attrs

from ..operators import Operator
from ..solver.step import Step
from .base import TimeStepper


@attrs.frozen
class CrankNicolson(TimeStepper):
    r"""The paper's Crank-Nicolson scheme (Section 6.1): Itô, weak order 1.

    .. math:: u_i = u_{i+1} + \tfrac12\big((L_i - C_i)\,u_i + (L_{i+1} - C_{i+1})\,u_{i+1}\big)
              \Delta t + B_{i+1} u_{i+1}\,\Delta B_i

    Example:
        >>> method = fd.MixedPDE(
        ...     paths=10_000, steps=126, nodes=250, stepper=fd.CrankNicolson()
        ... )
    """

    integrated = False

    def propagator(self, step: Step) -> Operator:
        left, right = step.left, step.right
        half = step.dt / 2
        implicit = 1 - half * (left.L - left.C)
        explicit = 1 + half * (right.L - right.C) + right.noise(step.dB)
        return implicit.inverse @ explicit
