"""The mixed method's control variates, fitted by least squares at every time step and node.

A step back from ``t[i + 1]`` to ``t[i]`` leaves a value ``u`` at each node that still depends on
that step's shocks to V. Across some *training paths*, which are not priced, it is regressed as::

    u = sum(a[k] * basis[k]) + sum(b[j] * martingale[j]) + residual

A basis function is a monomial in *variables* of V that are known at ``t[i]``. The chief one is
``z``, the volatility mapped into [0, 1). A martingale term is a basis function times a noise of the
step. A `Recipe` lists both kinds of *term*.

The first sum estimates the mean of ``u`` given V up to ``t[i]``, as in least-squares Monte Carlo.
The second has the mean 0 given that past, and is the control variate: on the priced paths it is
subtracted from ``u``. Only earlier steps then act on what was subtracted, so the price is unbiased
for any ``b`` that was fitted on other paths. A poor ``b`` costs variance and nothing else.

Arrays here have *padded* paths: a few are added to fill the kernels' last SIMD vector.
"""

import numpy as np

from ....common import buffers
from ....common.arrays import Array, Indices, matmul, padded
from ....kernels.regression import least_squares, monomials, subtract_product
from .recipe import Recipe

# The fit gives volatile paths less weight, but no less than at this z. A path with next to no
# weight would go on from an extrapolated mean, whose error grows from step to step.
_Z_OF_LEAST_WEIGHT = 0.5


class Regression:
    """The regressions of one sweep. The first paths that it meets are its training paths.

    Training paths have enlarged shocks, so that the fit sees volatile ones. After a step's fit they
    go on from their fitted mean, so that its residual is no noise in the fits of earlier steps.
    An exercise rule would be biased by both. So with exercise most are *true paths*, which have the
    true law of V, and go on from their own values less the control variate.

    Args:
        recipe: The terms.
        scaling: For each time, the range and the mean of the variables on the training paths. The
            known variables are clipped to that range and standardised before they are multiplied.

    Attributes:
        controls: The coefficients ``b``, of the shape ``(layers * nodes, martingale terms)``, for
            each ``(group, index)`` that `control` has fitted.
    """

    def __init__(self, recipe: Recipe, scaling: Array) -> None:
        self._recipe = recipe
        self._scaling = scaling
        self.controls: dict[tuple[int, int], Array] = {}

    @property
    def true_paths(self) -> int:
        """How many of the training paths, from the first on, have the true law of V."""
        return self._recipe.true_paths

    def basis(self, variables: Array, index: int) -> Array:
        """The basis, ``(functions, paths)``, from the ``(variables, paths)`` at a time's index."""
        table = self._recipe.table[: self._recipe.basis_size]
        return self._products(variables, index, table)

    def martingales(self, variables: Array, index: int) -> Array:
        """A step's martingale terms, ``(terms, paths)``. The arguments are as for `control`."""
        return self._terms(variables, index)[self._recipe.basis_size :]

    def control(self, variables: Array, group: int, layers: Array, index: int) -> None:
        """Subtract a step's control variate in place. The first call for a step trains instead.

        Args:
            variables: Of the shape ``(times, variables, paths)``.
            group: Numbers the sets of layers that are stepped apart, between different barriers.
            layers: The values after the step back, of the shape ``(layers, nodes, paths)``.
            index: The index of the step's start among the times.
        """
        u = layers.reshape(-1, layers.shape[2])
        terms = self._terms(variables, index)
        if (group, index) in self.controls:
            subtract_product(u, self.controls[group, index], terms[self._recipe.basis_size :])
        else:
            self.controls[group, index] = self._train(u, terms, z=variables[index, 0])

    def fit_mean(self, u: Array, basis: Array) -> Array:
        """Regress each row of ``u`` on the basis alone, over the true paths, for exercise."""
        true = slice(self.true_paths)
        return least_squares(padded(u[:, true]), padded(basis[:, true]), self._recipe.ridge)

    def _terms(self, variables: Array, index: int) -> Array:
        return self._products(variables[index], index, self._recipe.table)

    def _products(self, variables: Array, index: int, table: Indices) -> Array:
        out = buffers.empty((len(table), variables.shape[1]))
        return monomials(variables, self._scaling[index], table, out)

    def _train(self, u: Array, terms: Array, z: Array) -> Array:
        """Fit one step's coefficients ``b``, and leave in ``u`` what the paths go on from."""
        recipe = self._recipe
        weights = (1 - np.minimum(z, _Z_OF_LEAST_WEIGHT)) ** recipe.weight_exponent
        weighted = (buffers.computed(np.multiply, rows, weights) for rows in (u, terms))
        fitted = least_squares(*weighted, recipe.ridge)
        basis, martingales = np.split(terms, [recipe.basis_size])
        a, b = fitted[:, : len(basis)], fitted[:, len(basis) :].copy()
        if recipe.true_paths:
            subtract_product(u, b, martingales)
        u[:, recipe.true_paths :] = matmul(a, basis[:, recipe.true_paths :])
        return b
