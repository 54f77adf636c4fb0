"""Fit the parameters of a `VolSpline` to implied volatilities, by the Gauss-Newton method.

The objective is ``sum(loss(misfits)) + penalty``, where a misfit is an option's error in volatility
over its own unit, and the penalty is the spline's. Both a surface's local volatility and a model's
leverage are fitted this way.

The iteration runs on a coarse grid. Its error changes little with the parameters, so the caller
measures it now and then on a fine grid, and the fit allows for it (defect correction).
"""

from typing import NamedTuple

import attrs
import numpy as np
from scipy import sparse

from ...common.arrays import Array, Flags
from .jacobian import Jacobian
from .spline_pricer import SplinePricer
from .vol_spline import VolSpline

#: The error in volatility that counts as a misfit of 1, from 10 to 90 delta: a basis point.
MISFIT_UNIT = 1e-4

# A misfit of this size pulls hardest. Larger ones pull less and less, so that a wrong quote does
# not drag its neighbours along.
_OUTLIER_MISFIT = 30.0

# Beyond that misfit the loss is concave. Its curvature counts as this, to keep a shift stable.
_LEAST_CURVATURE = 0.01

# A step changes no parameter by more than this. They are logarithms, so that is a factor of e.
_LONGEST_STEP = 1.0

# A step that does not lower the objective is halved up to so many times.
_MOST_HALVINGS = 4

# The iteration ends once a step gains less than this share of the objective.
_LEAST_GAIN = 0.02


class Targets(NamedTuple):
    """Options in order of expiry, and the volatilities that a fit should give them."""

    maturities: Array
    strikes: Array
    vols: Array
    units: Array
    """For each option, the error in volatility that counts as a misfit of 1."""


class Bounds(NamedTuple):
    """Limits on the parameters."""

    lower: Array | float = -np.inf
    upper: Array | float = np.inf


class LinearFit(NamedTuple):
    """A converged fit, to first order in its targets.

    A small change ``dq`` in the targets moves the parameters by ``H^-1 J' W dq``, where ``W`` has
    the weights and ``H = J' W J + penalty``. So a price with the gradient ``g`` in the parameters
    has the gradient ``W J H^-1 g`` in the targets. Gradients are the columns of a matrix.
    """

    jacobian: Jacobian
    weights: Array
    penalty: sparse.csr_array
    held: Flags
    """The parameters that rest on a bound, and so do not move."""

    def solve(self, right: Array) -> Array:
        """``H^-1 right``."""
        return self.jacobian.solve(self.weights, self.penalty, right, self.held)

    def moves(self, rises: Array | Flags) -> Array:
        """The derivative of the parameters along a rise of each target."""
        return self.solve(self.jacobian.transposed(self.weights * rises))

    def in_targets(self, gradients: Array) -> Array:
        """The gradients in the targets, from those in the parameters."""
        return self.weights[:, None] * (self.jacobian @ self.solve(gradients))


@attrs.frozen(eq=False)
class Fitter:
    """Fits a spline to targets.

    Attributes:
        spline: The functions to choose from.
        pricer: Prices the targets, on a coarse grid.
        targets: The volatilities wanted.
        bounds: The limits on the parameters.
        prior: The parameters that have no penalty. The departure from them is kept smooth.
        grid_error: The pricer's error in each volatility, as `corrected` last measured it.
    """

    spline: VolSpline
    pricer: SplinePricer
    targets: Targets
    bounds: Bounds = Bounds()
    prior: Array | float = 0.0
    grid_error: Array | float = 0.0

    def corrected(self, parameters: Array, exact_vols: Array) -> "Fitter":
        """A copy that allows for its pricer's error, given the true vols at some parameters."""
        return attrs.evolve(self, grid_error=self.pricer.vols(parameters) - exact_vols)

    def _misfits(self, vols: Array) -> Array:
        return (vols - self.grid_error - self.targets.vols) / self.targets.units

    def improved(
        self, parameters: Array, stiffness: Array | float, steps: int
    ) -> tuple[Array, Array]:
        """Parameters with a lower objective, and their misfits.

        Args:
            parameters: Where to start.
            stiffness: The weight of the penalty: one number, or one for each row of the spline.
            steps: The most iterations.
        """
        penalty = self.spline.penalty(stiffness)
        lower, upper = self.bounds

        def objective(at: Array, misfits: Array) -> float:
            departure = at - self.prior
            return loss(misfits).sum() + departure @ (penalty @ departure)

        for _ in range(steps):
            vols, jacobian = self.pricer.vols_and_jacobian(parameters)
            misfits = self._misfits(vols)
            before = objective(parameters, misfits)

            # Under these weights, the squared errors have the gradient of the loss.
            units = self.targets.units
            weights = 1 / (1 + (misfits / _OUTLIER_MISFIT) ** 2) / units**2
            gradient = jacobian.transposed(weights * units * misfits)
            gradient += penalty @ (parameters - self.prior)
            held = np.where(gradient > 0, parameters <= lower, parameters >= upper)
            step = jacobian.solve(weights, penalty, -gradient, held)
            step /= max(np.abs(step).max() / _LONGEST_STEP, 1)

            for halvings in range(_MOST_HALVINGS + 1):
                trial = np.clip(parameters + step / 2**halvings, lower, upper)
                trial_misfits = self._misfits(self.pricer.vols(trial))
                after = objective(trial, trial_misfits)
                if after < before:
                    parameters, misfits = trial, trial_misfits
                    break
            if not after < (1 - _LEAST_GAIN) * before:
                break
        return parameters, misfits


def loss(misfits: Array) -> Array:
    """Cauchy's robust loss: the square of a small misfit, and the logarithm of a large one.

    It is smooth, so a fit is smooth in its targets, as a vega needs.
    """
    return _OUTLIER_MISFIT**2 * np.log1p((misfits / _OUTLIER_MISFIT) ** 2)


def loss_curvature(misfits: Array) -> Array:
    """Half the second derivative of the `loss`, which is a target's weight in a `LinearFit`."""
    squares = (misfits / _OUTLIER_MISFIT) ** 2
    return np.maximum((1 - squares) / (1 + squares) ** 2, _LEAST_CURVATURE)
