"""The difference scheme of the paper's proofs."""

import attrs

from ..operators import Operator
from ..solver.equation import Step
from .base import TimeStepper

_GAUSS = (0.5 - 3**0.5 / 6, 0.5 + 3**0.5 / 6)


@attrs.frozen
class Pardoux(TimeStepper):
    r"""The scheme of the paper's proofs (Section 4, after Pardoux): Itô, weak order 1.

    .. math:: u_i = u_{i+1} + \bar L u_i\,\Delta t - \bar C u_{i+1}\,\Delta t
              + \bar B u_{i+1}\,(\Delta \mathring B_i - \bar A\,\Delta t)

    A bar is the average over the step's times, here by two Gauss points, with V frozen at the
    left end for L and C and at the right end for B. The last bracket is ``step.dB``.

    Example:
        >>> method = fd.MixedPDE(paths=10_000, steps=126, nodes=250, stepper=fd.Pardoux())
    """

    integrated = False

    def propagator(self, step: Step) -> Operator:
        a, b, c, d = (step.at(step.t + s * step.dt, v) for v in step.v for s in _GAUSS)
        implicit = 1 - step.dt / 2 * (a.L + b.L)
        explicit = 1 - step.dt / 2 * (a.C + b.C) + (c.noise(step.dB) + d.noise(step.dB)) / 2
        return implicit.inverse @ explicit
