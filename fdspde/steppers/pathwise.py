"""The pathwise exponential scheme, which is the default in one dimension."""

import attrs

from ..operators import Operator
from ..solver.step import Step
from .base import TimeStepper


@attrs.frozen
class Pathwise(TimeStepper):
    r"""The exponential of the step's advection and diffusion: Stratonovich, weak order 2.

    .. math:: u_i = \exp\Big(\int (L - \tfrac12 \sum B_k^2)\,dt + \sum \int B_k\,dB_k\Big) u_{i+1}

    The order is 2 where the driver supplies the integrals and the two terms commute, and otherwise
    1. The scheme is stable for all ``|rho| <= 1`` and damps kinks. The advection is of size
    ``sqrt(dt)``, so the exponential must be right to order 4: Crank-Nicolson in its place gives
    weak order 1.

    The scheme misses the crossings of an absorbing boundary inside a step; use :class:`ItoTaylor`
    there. For N > 1 it solves with SciPy and does not split the axes, which is slow but serves as a
    reference for the ADI schemes.

    Example:
        >>> method = fd.MixedPDE(
        ...     paths=4096, steps=16, nodes=201, stepper=fd.Pathwise()
        ... )
    """

    order = 2
    damps = True
    misses_crossings = True

    def propagator(self, step: Step) -> Operator:
        return step.generator.exp()
