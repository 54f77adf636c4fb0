"""The Hundsdorfer-Verwer scheme."""

import attrs

from ..operators import Operator
from ..solver.equation import Step
from .adi import ADI, drift_of, sweeps, transported


@attrs.frozen
class HundsdorferVerwer(ADI):
    r"""Hundsdorfer-Verwer ADI between two halves of the noise's flow: Stratonovich, weak order 2.

    With A the generator without its noise and :math:`P = \prod_j (1 - \theta A_j)^{-1}`, the
    inner step is

    .. math:: 1 + P\,\big(2 + (\tfrac12 A - 1)\,P\big)\,A.

    The noise is split off because it needs order 4; see :class:`Pathwise`. The first step is
    damped. This is the default for N > 1.

    Example:
        >>> method = fd.MixedPDE(paths=1024, steps=8, nodes=61, stepper=fd.HundsdorferVerwer())
    """

    order = 2

    def undamped(self, step: Step) -> Operator:
        # Just above the least theta that is stable with mixed derivatives: 0.293 for N = 2,
        # 0.402 for N = 3 (in 't Hout and Welfert). A larger one only adds error.
        theta = max(0.3, 0.135 * step.dimension)
        drift = drift_of(step)
        solve = sweeps(drift, theta, step.dimension)
        return transported(step, 1 + solve @ (2 + (drift / 2 - 1) @ solve) @ drift)
