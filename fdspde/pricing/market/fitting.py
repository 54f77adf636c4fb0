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
from scipy import linalg

from ...common.arrays import Array, Flags
from .spline_pricer import SplinePricer
from .vol_spline import VolSpline

#: The error in volatility that counts as a misfit of 1, from 10 to 90 delta: a basis point.
MISFIT_UNIT = 1e-4

# A misfit of this size pulls hardest. Larger ones pull less and less, so that a wrong quote does
# not drag its neighbours along.
_OUTLIER_MISFIT = 30.0

# A step changes no parameter by more than this. They are logarithms, so that is a factor of e.
_LONGEST_STEP = 1.0

# A step that does not lower the objective is halved up to so many times.
_MOST_HALVINGS = 4

# The iteration ends once a step gains less than this share of the objective.
_LEAST_GAIN = 0.02

# The normal matrix is summed over blocks of so many options, each with only the columns it needs.
_OPTIONS_PER_BLOCK = 500

# The normal matrix's diagonal is raised by this share, so that rounding leaves it positive.
_RIDGE = 1e-10

# The diagonal is multiplied by this for a parameter at its bound, which holds the parameter still.
_HOLDING_FACTOR = 1e12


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
            vols, slopes = self.pricer.vols_and_slopes(parameters)
            misfits = self._misfits(vols)
            before = objective(parameters, misfits)

            slopes /= self.targets.units[:, None]
            matrix, gradient = _normal_equations(misfits, slopes)
            matrix += penalty.toarray()
            gradient += penalty @ (parameters - self.prior)
            held = np.where(gradient > 0, parameters <= lower, parameters >= upper)
            step = _newton_step(matrix, gradient, held)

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


def _normal_equations(misfits: Array, slopes: Array) -> tuple[Array, Array]:
    """``J' W J`` and ``J' W misfits`` for the Jacobian ``J = slopes``, which is overwritten.

    The weights ``W`` give the sum of squares the gradient of the loss (reweighted least squares).
    """
    root_weights = _OUTLIER_MISFIT / np.hypot(misfits, _OUTLIER_MISFIT)
    slopes *= root_weights[:, None]
    matrix = np.zeros((slopes.shape[1], slopes.shape[1]))
    # Early options depend on the first parameters alone, which saves two thirds of the work.
    for block in np.array_split(slopes, 1 + len(slopes) // _OPTIONS_PER_BLOCK):
        used = np.flatnonzero(block.any(axis=0)).max(initial=0) + 1
        matrix[:used, :used] += block[:, :used].T @ block[:, :used]
    return matrix, slopes.T @ (root_weights * misfits)


def _newton_step(matrix: Array, gradient: Array, held: Flags) -> Array:
    """The step of limited length that leaves the held parameters still. It overwrites `matrix`."""
    matrix[np.diag_indices_from(matrix)] *= np.where(held, _HOLDING_FACTOR, 1 + _RIDGE)
    factor = linalg.cho_factor(matrix.T, overwrite_a=True, check_finite=False)
    step = -linalg.cho_solve(factor, gradient, check_finite=False)
    return step / max(np.abs(step).max() / _LONGEST_STEP, 1)
