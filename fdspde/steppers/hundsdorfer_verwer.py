"""The Hundsdorfer-Verwer ADI scheme, which is the default in several dimensions."""

import attrs

from ..operators import Operator
from ..solver.step import Step
from .adi import ADI, axis_solves, between_noise_halves, noiseless_generator

# With mixed derivatives, the least stable implicit weight theta is 0.293 on two axes and 0.402 on
# three (in 't Hout and Welfert). A larger one only adds error, so these stay just above the bounds.
_LEAST_THETA = 0.3
_THETA_PER_AXIS = 0.135


@attrs.frozen
class HundsdorferVerwer(ADI):
    r"""Hundsdorfer-Verwer ADI between two halves of the noise's flow: Stratonovich, weak order 2.

    With :math:`A = (L - \tfrac12 \sum B_k^2)\,dt`, its part :math:`A_j` along axis :math:`j`, and
    :math:`P = \prod_j (1 - \theta A_j)^{-1}`, the inner step is

    .. math:: 1 + P\,\big(2 + (\tfrac12 A - 1)\,P\big)\,A.

    The noise is split off because it is of size ``sqrt(dt)``, so that its exponential must be right
    to order 4. A step that follows a kink is damped. This is the default for N > 1 axes.

    Example:
        >>> method = fd.MixedPDE(
        ...     paths=1024, steps=8, nodes=61, stepper=fd.HundsdorferVerwer()
        ... )
    """

    order = 2

    def undamped(self, step: Step) -> Operator:
        theta = max(_LEAST_THETA, _THETA_PER_AXIS * step.dimension)
        A = noiseless_generator(step)
        P = axis_solves(A, theta, step.dimension)
        return between_noise_halves(step, 1 + P @ (2 + (A / 2 - 1) @ P) @ A)
