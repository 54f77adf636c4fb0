"""The mixed method's control variates, fitted by least squares at every time step and node.

A step back from ``t[i + 1]`` to ``t[i]`` leaves a value ``u`` at each node that still depends on
that step's shocks to V. Across the training paths, ``u`` is regressed on the terms of a `Recipe`::

    u = sum(a[k] * basis[k]) + sum(b[j] * martingale[j]) + residual

The first sum is the mean of ``u`` given V up to ``t[i]``, as in least-squares Monte Carlo. The
second sum has the mean 0 given that past, and is the control variate: on the paths that are priced
it is subtracted from ``u``. Only earlier steps then act on what was subtracted, so the price is
unbiased for any ``b`` that was fitted on other paths. A poor fit costs variance and nothing else.
"""

import numpy as np

from ....common import buffers
from ....common.arrays import Array, Indices, matmul, padded
from ....kernels.regression import least_squares, monomials, subtract_product
from .recipe import Recipe

# A path's weight stops falling at this z, where the volatility is at `Regressors.knee`. A path with
# next to no weight would go on from an extrapolated mean, whose error grows from step to step.
_Z_OF_LEAST_WEIGHT = 0.5


class Regression:
    """The regressions of one sweep. The first paths that it meets are its training paths.

    After a step's fit, the training paths go on from their fitted mean, so that this step's
    residual is no noise in the fits of all earlier steps. Only the recipe's true paths keep their
    own values, as an exercise rule needs: the errors of the means would add up and bias the rule.

    Args:
        recipe: The terms.
        scaling: What `Regressors.scaling` gives for the training paths.

    Attributes:
        controls: The coefficients ``b`` by row of ``u`` and martingale term, for each group of
            layers and index of time.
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
        """The basis functions by term and path, from the variables of the time with that index."""
        table = self._recipe.table[: self._recipe.basis_size]
        return self._products(variables, index, table)

    def martingales(self, variables: Array, index: int) -> Array:
        """The martingale terms of the step that starts at an index, from all times' variables."""
        return self._terms(variables, index)[self._recipe.basis_size :]

    def control(self, variables: Array, group: int, layers: Array, index: int) -> None:
        """Subtract the control variate of the step that starts at an index, or first fit it.

        Args:
            variables: By time, variable and padded path.
            group: Tells apart the sets of layers that take this step separately.
            layers: The values after the step, by layer, node and padded path. They are changed.
            index: Of the step's start among the times.
        """
        u = layers.reshape(-1, layers.shape[2])
        terms = self._terms(variables, index)
        if (group, index) in self.controls:
            subtract_product(u, self.controls[group, index], terms[self._recipe.basis_size :])
        else:
            self.controls[group, index] = self._train(u, terms, z=variables[index, 0])

    def fit_mean(self, u: Array, basis: Array) -> Array:
        """The coefficients of the basis that give the conditional mean of each row of ``u``."""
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
        size = recipe.basis_size
        a, b = fitted[:, :size], fitted[:, size:].copy()
        if recipe.true_paths:
            subtract_product(u, b, terms[size:])
        u[:, recipe.true_paths :] = matmul(a, terms[:size, recipe.true_paths :])
        return b
