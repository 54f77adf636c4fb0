"""The Douglas scheme, which is the cheapest ADI step."""

import attrs

from ..operators import Operator
from ..solver.step import Step
from .adi import ADI, axis_solves


@attrs.frozen
class Douglas(ADI):
    r"""The Douglas ADI scheme on the step's generator G: Stratonovich, weak order 1.

    .. math:: u_i = u_{i+1} + \prod_j (1 - \tfrac12 G_j)^{-1}\,G\,u_{i+1}

    G is :attr:`Step.generator`, and :math:`G_j` its part along axis :math:`j`. This is the cheapest
    step for N > 1 axes. For N > 2 it is stable only if X has some diffusion of its own on each
    axis. A step that follows a kink is damped.

    Example:
        >>> method = fd.MixedPDE(
        ...     paths=1024, steps=32, nodes=61, stepper=fd.Douglas()
        ... )
    """

    def undamped(self, step: Step) -> Operator:
        G = step.generator
        return 1 + axis_solves(G, theta=0.5, dimension=step.dimension) @ G
