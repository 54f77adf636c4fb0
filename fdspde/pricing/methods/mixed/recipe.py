"""Which products of the variables a regression has as its terms, and on how many paths."""

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from ....common.arrays import Array
from ...estimation.levels import FULL_FIT

# Up to so many features besides the level get more terms each. With more, each says less.
_FEW = 2

# With so many, their products in pairs are too many to fit.
_MOST_PAIRED = 6

# Nearly collinear terms would get large, opposite coefficients. The plain ones are not subtracted,
# and must fit closely for exercise, so theirs only keeps the factorisation stable.
_RIDGE = 1e-9, 3e-6

# The paths of the first full fit, for each term. Its noise then adds about 20% to the variance. A
# driver with a memory has fatter tails, and needs the second.
_PATHS_PER_TERM = 6, 16

# The fewest of them, which must still span the states of V; and the same for an exercise rule.
_LEAST_PATHS = 256, 512

# Where the paths keep their own values, the noise of each step's fit stays in them, and a rule that
# decides at every step turns it into a loss. A poorer rule loses as much, so no check shows it. The
# paths grow, at most so many times, until there is one for each control of each step.
_MOST_GROWTH = 8

# Past this power, the weights leave the volatile paths unfitted.
_MOST_EVENING = 6

Function = tuple[int, ...]


class Recipe(NamedTuple):
    """The terms of a regression, as `kernels.regression.monomials` takes them."""

    table: Array
    plain: int
    """How many are plain. They come first."""
    ridge: Array
    paths: int
    """How many paths they are fitted on: four times as many at each level."""
    true: int
    """How many of those, from the first on, have true shocks and keep their own values."""
    evening: int
    """A path's weight is ``(1 - min(level, 1/2)) ** evening``. Volatile paths have the largest
    misfits, which would spoil the fit for the rest; but they need some weight to be fitted too."""


def _terms(features: int, orders: list[int], fit: int) -> tuple[list[Function], list[Function]]:
    """The plain and the martingale terms, each as the rows of its factors."""
    others, few = range(1, 1 + features), int(features <= _FEW)
    paired = fit >= FULL_FIT and features < _MOST_PAIRED
    pairs = list(combinations_with_replacement(others, 2)) * paired

    def functions(degree: int, crossed: int) -> list[Function]:
        """Powers of the level, and the first few of them times each other feature."""
        powers = [(0,) * k for k in range(degree + 1)]
        return powers + [(*power, k) for power in powers[: max(crossed, 0)] for k in others]

    # What multiplies each noise, by its order: the smaller the noise, the fewer functions.
    crossed = fit + few - 1
    by_order = [
        functions(1, 0),
        functions(fit + 2, crossed) + pairs * few,
        functions(fit + 1, crossed - 1),
        functions(fit, crossed - 1),
    ]
    rows = enumerate(orders, start=1 + features)
    martingales = [(*function, row) for row, order in rows for function in by_order[order]]
    return functions(1 + 2 * fit, 1 + fit) + pairs, martingales


def recipe_of(features: int, orders: list[int], memory: bool, fit: int, decisions: int) -> Recipe:
    """That of a level of fit.

    Args:
        features: How many variables besides the level are known at a step's start.
        orders: For each noise among the variables, its power of the shocks; 0 for a minor shock.
        memory: Whether the driver is not Markov.
        fit: The level.
        decisions: How often the sweep may exercise.
    """
    plain, martingales = _terms(features, orders, fit)
    terms = plain + martingales
    place = {term: k for k, term in enumerate(terms)}
    table = np.array([(place[term[:-1]], term[-1]) if term else (0, 0) for term in terms])
    ridge = np.repeat([0, *_RIDGE], [1, len(plain) - 1, len(martingales)])
    full = [len(kind) for kind in _terms(features, orders, FULL_FIT)]
    paths = max(_PATHS_PER_TERM[memory] * sum(full) // 128 * 128, _LEAST_PATHS[decisions > 0])
    paths = min(max(paths, -(-decisions * full[1] // 128) * 128), _MOST_GROWTH * paths)
    paths = int(paths * 4.0 ** (fit - FULL_FIT))
    true, evening = paths * 3 // 4 * (decisions > 0), min(2 * (fit - 1), _MOST_EVENING)
    return Recipe(table, len(plain), ridge, paths, true, evening)
