"""The terms of the mixed method's regressions, and the count of paths on which they are fitted.

`Regressors` gives the variables: the volatility mapped into [0, 1) as ``z``, other features
``f[k]`` of V, and the noises ``e[j]`` of one time step, which are functions of its shocks with the
mean 0. Every term is a product of these, of one of two kinds:

- A *basis function* is known at the step's start, as in least-squares Monte Carlo. The basis has
  the powers ``z**n``, the first few of them times each ``f[k]``, and the pairs ``f[k] * f[l]``.
- A *martingale term* is a basis function times one ``e[j]``, so its mean given the past is 0.

Each level of fit raises the degrees, and takes four times the paths.
"""

import math
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from ....common.arrays import Array, Indices
from ...estimation.levels import FULL_FIT

# Up to this many features besides z get more terms each. With more features, each says less.
_FEW_FEATURES = 2

# With more features than this, their products in pairs are too many to fit.
_MOST_PAIRED_FEATURES = 5

# The basis must fit closely for exercise, so its ridge only keeps the factorisation stable.
_BASIS_RIDGE = 1e-9

# Nearly collinear martingale terms would get large, opposite coefficients without this ridge.
_MARTINGALE_RIDGE = 3e-6

# Training paths for each term at `FULL_FIT`. The fit's noise then adds about 20% to the variance.
_PATHS_PER_TERM = 6

# A driver that is not Markov has fatter tails, and needs this many paths for each term.
_PATHS_PER_TERM_WITH_MEMORY = 16

# Fewer training paths than this would not span the values of V.
_LEAST_PATHS = 256

# An exercise rule needs at least this many, since its errors are a bias and not only noise.
_LEAST_PATHS_WITH_EXERCISE = 512

# The count of paths at `FULL_FIT` is a multiple of this, so every level fills whole SIMD vectors.
_PATH_MULTIPLE = 128

# Exercise at every step multiplies the count of paths by at most this. See `_path_count`.
_MOST_PATH_GROWTH = 8

# With exercise, this share of the training paths have the true law, and the rule is fitted on them.
_TRUE_SHARE = 0.75

# With a larger `Recipe.weight_exponent`, the volatile paths would be left unfitted.
_MOST_WEIGHT_EXPONENT = 6

#: A product of variables, as their rows. Row 0 is z, so ``(0, 0, 1)`` is ``z**2 * f[0]``.
Product = tuple[int, ...]


class Recipe(NamedTuple):
    """The terms of a regression, and how it is fitted."""

    table: Indices
    """Term 0 is 1. Term ``k`` is the term ``table[k, 0]`` times the variable ``table[k, 1]``."""
    basis_size: int
    """The count of basis functions. They come first, and the martingale terms follow."""
    ridge: Array
    """For each term, the share by which its sum of squares is raised."""
    paths: int
    """The count of training paths."""
    true_paths: int
    """How many of the training paths, from the first on, have the true law of V.

    The others have enlarged shocks, to show the fit volatile paths. Without exercise all do.
    """
    weight_exponent: int
    """A path's residual is weighted by ``(1 - min(z, 1/2)) ** weight_exponent``.

    Volatile paths have the largest residuals, which would otherwise spoil the fit for the rest.
    """


def recipe_of(features: int, orders: list[int], memory: bool, fit: int, decisions: int) -> Recipe:
    """The recipe at one level of fit.

    Args:
        features: The count of features besides ``z``.
        orders: For each noise, the power of the shocks that it stands for: 2 for ``dB**2 - dt``,
            say. A shock that moves neither the spot nor the volatility much has 0.
        memory: Whether the driver is not Markov.
        fit: The level of fit.
        decisions: At how many time steps the sweep may exercise.
    """
    basis = _basis(features, fit)
    martingales = _martingale_terms(features, orders, fit)
    terms = basis + martingales
    index = {term: k for k, term in enumerate(terms)}
    table = [(0, 0)] + [(index[term[:-1]], term[-1]) for term in terms[1:]]
    ridge = [0.0] + [_BASIS_RIDGE] * (len(basis) - 1) + [_MARTINGALE_RIDGE] * len(martingales)
    paths = int(_path_count(features, orders, memory, decisions) * 4.0 ** (fit - FULL_FIT))
    return Recipe(
        table=np.array(table),
        basis_size=len(basis),
        ridge=np.array(ridge),
        paths=paths,
        true_paths=int(paths * _TRUE_SHARE) if decisions else 0,
        weight_exponent=min(2 * (fit - 1), _MOST_WEIGHT_EXPONENT),
    )


def _polynomials(features: int, degree: int, crossed: int) -> list[Product]:
    """``z**n`` for ``n <= degree``, and then ``z**n * f[k]`` for ``n < crossed``."""
    powers = [(0,) * n for n in range(degree + 1)]
    rows = range(1, 1 + features)
    return powers + [(*power, row) for power in powers[: max(crossed, 0)] for row in rows]


def _pairs(features: int, fit: int) -> list[Product]:
    """The products ``f[k] * f[l]``, where the fit can afford them."""
    if fit < FULL_FIT or features > _MOST_PAIRED_FEATURES:
        return []
    return list(combinations_with_replacement(range(1, 1 + features), 2))


def _basis(features: int, fit: int) -> list[Product]:
    return _polynomials(features, degree=1 + 2 * fit, crossed=1 + fit) + _pairs(features, fit)


def _martingale_terms(features: int, orders: list[int], fit: int) -> list[Product]:
    """Each noise times some basis functions. A noise of higher order is smaller, and gets fewer."""
    few = features <= _FEW_FEATURES
    crossed = fit if few else fit - 1
    pairs = _pairs(features, fit) if few else []
    multipliers = {
        0: _polynomials(features, degree=1, crossed=0),
        1: _polynomials(features, fit + 2, crossed) + pairs,
        2: _polynomials(features, fit + 1, crossed - 1),
        3: _polynomials(features, fit, crossed - 1),
    }
    noises = enumerate(orders, start=1 + features)
    return [(*function, row) for row, order in noises for function in multipliers[order]]


def _path_count(features: int, orders: list[int], memory: bool, decisions: int) -> int:
    """The count of training paths at `FULL_FIT`."""
    martingales = len(_martingale_terms(features, orders, FULL_FIT))
    terms = len(_basis(features, FULL_FIT)) + martingales
    per_term = _PATHS_PER_TERM_WITH_MEMORY if memory else _PATHS_PER_TERM
    least = _LEAST_PATHS_WITH_EXERCISE if decisions else _LEAST_PATHS
    paths = max(per_term * terms // _PATH_MULTIPLE * _PATH_MULTIPLE, least)
    # The noise of each step's fit stays in the true paths, and a rule that decides at every step
    # turns it into a loss. A poorer rule loses as much, so comparing two rules does not show it.
    # The remedy is one path for each martingale term of each step that decides.
    for_decisions = math.ceil(decisions * martingales / _PATH_MULTIPLE) * _PATH_MULTIPLE
    return min(max(paths, for_decisions), _MOST_PATH_GROWTH * paths)
