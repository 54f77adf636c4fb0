"""Regression of ``u`` across paths, at each node: the control variates and the value of waiting.

Just after the step back to a time, ``u`` is regressed on two kinds of terms. *Plain* ones are
functions of what is known of V then, and their part is the mean of ``u`` given that. *Martingale*
ones are such functions times the step's shocks, or times their centred products, and have the mean
zero given the past. Their part is subtracted. Only earlier steps act on what was subtracted, so
the price stays unbiased for any coefficients that were fitted on other paths.
"""

import numpy as np

from ....common.arrays import Array, matmul, padded
from ....kernels.regression import least_squares, monomials, subtract_product
from .recipe import Recipe

# A path's weight stops falling at this level, which is that of the knee in `Regressors`. Paths with
# next to no weight would go on from an extrapolated mean, whose error grows from step to step.
_KNEE_LEVEL = 0.5


class Regression:
    """The fits of one sweep. Each is made on the first paths that ask for it, and then kept.

    Those paths go on from their fitted mean, so that what one step leaves unexplained is no noise
    in the fits of all earlier ones. Only the recipe's ``true`` paths keep their own values, as an
    exercise rule needs: the errors of the means would add up in it, and bias the price.
    """

    def __init__(self, recipe: Recipe, scaling: Array) -> None:
        self._recipe, self._scaling = recipe, scaling
        self.controls: dict[tuple[int, int], Array] = {}

    def plain_terms(self, variables: Array, index: int) -> Array:
        """The plain terms, by term and path, of one time's variables as that index scales them."""
        table = self._recipe.table[: self._recipe.plain]
        return monomials(variables, self._scaling[index], table)

    def martingales(self, variables: Array, index: int) -> Array:
        """The martingale terms of the step that begins at a time."""
        terms = monomials(variables[index], self._scaling[index], self._recipe.table)
        return terms[self._recipe.plain :]

    def control(self, variables: Array, part: int, layers: Array, index: int) -> None:
        """Subtract from padded layers what the shocks of the step that begins at a time explain.

        ``part`` tells apart the sets of layers that take that step.
        """
        recipe, u = self._recipe, layers.reshape(-1, layers.shape[2])
        terms = monomials(variables[index], self._scaling[index], recipe.table)
        if (part, index) in self.controls:
            return subtract_product(u, self.controls[part, index], terms[recipe.plain :])
        weights = (1 - np.minimum(variables[index, 0], _KNEE_LEVEL)) ** recipe.evening
        fitted = least_squares(u * weights, terms * weights, recipe.ridge)
        self.controls[part, index] = fitted[:, recipe.plain :].copy()
        if recipe.true:
            subtract_product(u, self.controls[part, index], terms[recipe.plain :])
        plain = terms[: recipe.plain, recipe.true :]
        u[:, recipe.true :] = matmul(fitted[:, : recipe.plain], plain)

    @property
    def true_paths(self) -> int:
        """How many of the first paths that it is fitted on have the true law."""
        return self._recipe.true

    def fit_mean(self, u: Array, plain_terms: Array) -> Array:
        """The coefficients of the plain terms that give the mean of ``u``, by row."""
        true = (padded(rows[:, : self._recipe.true]) for rows in (u, plain_terms))
        return least_squares(*true, self._recipe.ridge)
