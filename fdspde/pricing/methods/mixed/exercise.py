"""Early exercise in the mixed method, by a Longstaff-Schwartz regression at each node.

Taking ``max(u, payment)`` path by path would look into the future of V. So at each exercise time
``u`` is regressed on basis functions of V at that time, which gives the continuation value, and a
path exercises at the nodes where the payment beats that. The rule is fitted on training paths and
priced on fresh ones, so its errors can only lower the price.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import attrs
import numpy as np

from ....common.arrays import Array, Indices, matmul, padded
from ....drivers.paths import Paths
from ....events import Event, Moment
from ....kernels.exercise import exercise_below
from ..frame import Frame, volatility_at_spot
from ..grid.exercise_boundary import QUANTILES, ExerciseBoundary, crossing
from ..grid.exercise_chance import ExerciseChance
from ..simulation.exercise_rule import Basis, ContinuationTable, ExerciseRule
from .regression import Regression
from .regressors import Regressors


class _Decision(NamedTuple):
    """The fitted rule at one exercise time, as the reported boundary and the audit need it."""

    chance: ExerciseChance
    v: Array
    """The values of V on the training paths that lie at the `QUANTILES` of the volatility."""
    continuation: Array
    """The continuation value on those paths, of the shape ``(layers * nodes, paths)``."""
    table: ContinuationTable
    """The continuation value for any value of V."""


@attrs.frozen(eq=False)
class _Decide(Event):
    """Exercises where the payment beats the fitted continuation value, on one batch of paths."""

    exercise: "FittedExercise"
    chance: ExerciseChance
    place: int
    variables: Array

    def apply(self, u: Array, moment: Moment) -> Array:
        rows = padded(u.reshape(-1, u.shape[2]))
        self.exercise.decide(rows, self.chance, self.place, moment, self.variables[moment.index])
        return rows[:, : u.shape[2]].reshape(u.shape)


class FittedExercise:
    """The exercise rule of one sweep. The first paths that it meets are its training paths."""

    def __init__(self, regression: Regression) -> None:
        self._regression = regression
        self._decisions: dict[float, _Decision] = {}
        # By index of time, and place among that time's events. One time can hold several
        # opportunities to exercise, as around a dividend.
        self._coefficients: dict[tuple[int, int], Array] = {}

    def event(self, chance: ExerciseChance, place: int, variables: Array) -> Event:
        """The event that decides one opportunity to exercise, on paths with these variables."""
        return _Decide(self, chance, place, variables)

    def decide(
        self, u: Array, chance: ExerciseChance, place: int, moment: Moment, variables: Array
    ) -> None:
        """Put the payment into ``u``, ``(layers * nodes, paths)``, wherever the rule exercises.

        The first call for an opportunity fits its rule.
        """
        basis = self._regression.basis(variables, moment.index)
        key = moment.index, place
        training = key not in self._coefficients
        if training:
            self._coefficients[key] = self._regression.fit_mean(u, basis)
        continuation = matmul(self._coefficients[key], basis)
        if training:
            # Variable 0 rises with the volatility, and only the true paths have the law of V.
            chosen = _paths_at_quantiles(variables[0, : self._regression.true_paths])
            table = chance.continuation(moment.index, self._coefficients[key])
            decision = _Decision(chance, moment.v[:, chosen], continuation[:, chosen], table)
            self._decisions[chance.t] = decision
        # Far from the money the regression's noise can take the continuation value below 0.
        floor = 0.0 if chance.terms.never_negative else -np.inf
        exercise_below(u, continuation, padded(chance.paid(padded(moment.v)), lanes=1), floor)

    def rule(self, frame: Frame, regressors: Regressors) -> ExerciseRule:
        """The fitted rule after today, for a simulation of the spot."""
        tables = [self._decisions[t].table for t in sorted(self._decisions) if t]
        return ExerciseRule(frame, tables, partial(_basis_along, self._regression, regressors))

    def boundary(self, frame: Frame) -> ExerciseBoundary:
        """The exercise boundary of the fitted rule, in the contract's first layer."""
        times = sorted(t for t, d in self._decisions.items() if 0 < t < d.chance.terms.maturity)
        volatility, spots = np.empty((2, len(times), len(QUANTILES)))
        for i, t in enumerate(times):
            chance, v, continuation, _ = self._decisions[t]
            first_layer = slice(len(chance.spots))
            paid = np.broadcast_to(chance.paid(v), continuation.shape)[first_layer].T
            gains = paid - continuation[first_layer].T
            volatility[i] = volatility_at_spot(frame, t, v)
            spots[i] = [crossing(chance.spots, *pair) for pair in zip(paid, gains, strict=True)]
        return ExerciseBoundary(np.array(times, dtype=float), volatility, spots)


def _paths_at_quantiles(values: Array) -> Indices:
    ranks = (np.array(QUANTILES) * len(values)).astype(int)
    return np.argpartition(values, ranks)[ranks]


def _basis_along(
    regression: Regression, regressors: Regressors, paths: Paths
) -> Callable[[int, int], Basis]:
    """The basis functions along other paths, as `ExerciseRule.basis` gives them."""
    known = regressors.known(paths)

    def basis(index: int, index_on_grid: int) -> Basis:
        functions = regression.basis(known[index], index_on_grid)[:, : len(paths)]
        return np.arange(len(functions))[:, None], functions

    return basis
