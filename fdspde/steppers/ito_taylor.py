"""An Itô-Taylor scheme, for absorbing boundaries and for operators that do not commute."""

import attrs

from ..operators import Operator
from ..solver.step import Step
from .base import TimeStepper


@attrs.frozen
class ItoTaylor(TimeStepper):
    r"""The noise's Itô expansion between solves with the whole of L: Itô, weak order 2.

    With :math:`S = (1 - \tfrac12\int L\,dt)^{-1}` and :math:`N` the single and double Itô
    integrals of B,

    .. math:: u_i = (-S + 3S^2 - S^3)\,u_{i+1} + (\tfrac12 S + S^2 - \tfrac12 S^3)\,N S\,u_{i+1}.

    N has mean zero, so all of the variance diffuses against a Dirichlet boundary and no crossing
    is missed. The first bracket is ``exp(L dt)`` to order 2, and damps kinks. The second keeps the
    scheme stable in mean square for all ``|rho| <= 1``, and gives the mean the right curvature on
    the boundary. The factors before and after N take L from the step's early and late half.

    Example:
        >>> method = fd.MixedPDE(
        ...     paths=4096, steps=32, nodes=201, stepper=fd.ItoTaylor()
        ... )
    """

    order = 2

    def propagator(self, step: Step) -> Operator:
        mean, early = step.mean, step.early
        dB = step.increment
        half = step.dt / 2
        # Each of these is the integral of L over half a step.
        mean_half = half * mean.L
        early_half = half * early.L
        late_half = 2 * mean_half - early_half

        noise = mean.noise(dB) + mean.noise_squared(dB) / 2 - half * mean.noise_squared()
        # ``inverse_series([a, b, c])`` is a S + b S^2 + c S^3, for the inverse S.
        before = (1 - early_half).inverse_series([0.5, 1, -0.5])
        after = (1 - late_half).inverse
        return (1 - mean_half).inverse_series([-1, 3, -1]) + before @ noise @ after
