"""Early exercise, decided by regression across paths at each node.

Taking ``max(u, payment)`` path by path would look into the future of V. So the value of waiting is
regressed on what is known of V at the date, and the fitted rule is then priced on fresh paths.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ....common.arrays import Array, padded
from ....drivers.paths import Paths
from ....kernels.exercise import exercise_below
from ....kernels.products import dense_product
from ..frame import Frame, volatility_at_spot
from ..grid.contract import ExerciseChance
from ..grid.exercise_boundary import QUANTILES, ExerciseBoundary, crossing
from ..simulation.exercise_rule import Basis, ExerciseRule, Waiting
from .regression import Regression
from .regressors import Regressors


class _Decision(NamedTuple):
    """A fitted rule at the paths of the `QUANTILES`."""

    right: ExerciseChance
    v: Array
    waiting: Array
    everywhere: Waiting


class Exercise:
    """The exercise rule of one sweep."""

    def __init__(self, regression: Regression) -> None:
        self._regression = regression
        self._decisions: dict[float, _Decision] = {}
        self._seen: set[object] = set()

    def apply(
        self, u: Array, right: ExerciseChance, key: tuple[int, int], variables: Array, v: Array
    ) -> None:
        """Exercise in ``u``, by row and padded path. The key is the index of the time and event."""
        i = key[0]
        terms = self._regression.plain_terms(variables[i], i)
        waiting = dense_product(fitted := self._regression.mean(key, u, terms), terms)
        paid = right.paid(padded(v))
        if key not in self._seen:
            self._seen.add(key)
            levels = variables[i, 0, : self._regression.true_paths]
            places = (np.array(QUANTILES) * len(levels)).astype(int)
            chosen = np.argpartition(levels, places)[places]
            self._decisions[right.t] = _Decision(
                right, v[:, chosen], waiting[:, chosen], right.waiting(i, fitted)
            )
        # Far from the money the regression's noise can take the value of waiting below 0.
        exercise_below(u, waiting, padded(paid, 1), 0.0 if right.terms.never_negative else -np.inf)

    def rule(self, frame: Frame, regressors: Regressors) -> ExerciseRule:
        """The fitted rule, for a simulation of the spot."""
        values = [self._decisions[t].everywhere for t in sorted(self._decisions) if t]
        return ExerciseRule(frame, values, partial(_terms_along, self._regression, regressors))

    def boundary(self, frame: Frame) -> ExerciseBoundary:
        """That of the fitted rule, in the contract's first layer."""
        rows: list[Any] = []
        for t, (right, v, waiting, _) in sorted(self._decisions.items()):
            if 0 < t < right.terms.maturity:
                paid = np.broadcast_to(right.paid(v), waiting.shape)[: len(right.spots)].T
                gains = paid - waiting[: len(right.spots)].T
                edges = [crossing(right.spots, *pair) for pair in zip(paid, gains, strict=True)]
                rows.append([[t] * len(edges), volatility_at_spot(frame, t, v), edges])
        times, volatility, spots = np.array(rows).reshape(-1, 3, len(QUANTILES)).swapaxes(0, 1)
        return ExerciseBoundary(times[:, 0], volatility, spots)


def _terms_along(
    regression: Regression, regressors: Regressors, paths: Paths
) -> Callable[[int, int], Basis]:
    known = regressors.known(paths)

    def basis(i: int, place: int) -> Basis:
        terms = regression.plain_terms(known[i], place)[:, : len(paths)]
        return np.arange(len(terms))[:, None], terms

    return basis
