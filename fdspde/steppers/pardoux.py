"""The difference scheme of the proofs in the paper by Das, Guo and Loeper."""

import attrs

from ..operators import Operator
from ..solver.step import Step
from .base import TimeStepper

# The two points of the Gauss-Legendre rule on [0, 1], whose weights are equal.
_GAUSS_POINTS = (0.5 - 3**0.5 / 6, 0.5 + 3**0.5 / 6)


@attrs.frozen
class Pardoux(TimeStepper):
    r"""The scheme of the paper's proofs (Section 4, after Pardoux): Itô, weak order 1.

    .. math:: u_i = u_{i+1} + \bar L u_i\,\Delta t - \bar C u_{i+1}\,\Delta t
              + \bar B u_{i+1}\,(\Delta \mathring B_i - \bar A\,\Delta t)

    A bar is the average over the step's times, here by two Gauss points, with V frozen at the
    left end for L and C and at the right end for B. The last bracket is ``step.dB``: the
    increment of the backward Brownian motion, less its drift correction A.

    Example:
        >>> method = fd.MixedPDE(
        ...     paths=10_000, steps=126, nodes=250, stepper=fd.Pardoux()
        ... )
    """

    integrated = False

    def propagator(self, step: Step) -> Operator:
        times = [step.t + point * step.dt for point in _GAUSS_POINTS]
        v_left, v_right = step.v
        left = [step.at(t, v_left) for t in times]
        right = [step.at(t, v_right) for t in times]
        L = step.dt / 2 * (left[0].L + left[1].L)
        C = step.dt / 2 * (left[0].C + left[1].C)
        noise = (right[0].noise(step.dB) + right[1].noise(step.dB)) / 2
        return (1 - L).inverse @ (1 - C + noise)
