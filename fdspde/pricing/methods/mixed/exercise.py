"""Early exercise, decided by regression across paths at each node.

Taking ``max(u, payment)`` path by path would look into the future of V. So the value of waiting is
regressed on what is known of V at the date, and the fitted rule is then priced on fresh paths.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import attrs
import numpy as np

from ....common.arrays import Array, padded
from ....drivers.paths import Paths
from ....events import Event, Moment
from ....kernels.exercise import exercise_below
from ....kernels.products import dense_product
from ..frame import Frame, volatility_at_spot
from ..grid.exercise_boundary import QUANTILES, ExerciseBoundary, crossing
from ..grid.exercise_chance import ExerciseChance
from ..simulation.exercise_rule import Basis, ExerciseRule, Waiting
from .regression import Regression
from .regressors import Regressors


class _Decision(NamedTuple):
    """The fitted rule at one chance, as reports need it."""

    chance: ExerciseChance
    v: Array
    """The states of V on the training paths at the `QUANTILES` of the volatility."""
    waiting: Array
    """The value of waiting on those paths."""
    everywhere: Waiting


@attrs.frozen(eq=False)
class _Decide(Event):
    """Exercises where the payment beats the fitted value of waiting, on one batch of paths."""

    exercise: "FittedExercise"
    chance: ExerciseChance
    place: int
    variables: Array

    def apply(self, u: Array, moment: Moment) -> Array:
        rows = padded(u.reshape(-1, u.shape[2]))
        self.exercise.decide(rows, self.chance, self.place, moment, self.variables[moment.index])
        return rows[:, : u.shape[2]].reshape(u.shape)


class FittedExercise:
    """The exercise rule of one sweep. It is fitted on the first paths that it meets."""

    def __init__(self, regression: Regression) -> None:
        self._regression = regression
        self._decisions: dict[float, _Decision] = {}
        # The regression's coefficients, by index of time and the chance's place within that time.
        self._fits: dict[tuple[int, int], Array] = {}

    def event(self, chance: ExerciseChance, place: int, variables: Array) -> Event:
        """The event that decides a chance, on the paths with these regression variables."""
        return _Decide(self, chance, place, variables)

    def decide(
        self, u: Array, chance: ExerciseChance, place: int, moment: Moment, variables: Array
    ) -> None:
        """Exercise in ``u``, by row and padded path."""
        i, v = moment.index, moment.v
        terms = self._regression.plain_terms(variables, i)
        if first := (i, place) not in self._fits:
            self._fits[i, place] = self._regression.fit_mean(u, terms)
        waiting = dense_product(self._fits[i, place], terms)
        if first:
            levels = variables[0, : self._regression.true_paths]
            ranks = (np.array(QUANTILES) * len(levels)).astype(int)
            chosen = np.argpartition(levels, ranks)[ranks]
            everywhere = chance.waiting(i, self._fits[i, place])
            decision = _Decision(chance, v[:, chosen], waiting[:, chosen], everywhere)
            self._decisions[chance.t] = decision
        # Far from the money the regression's noise can take the value of waiting below 0.
        least = 0.0 if chance.terms.never_negative else -np.inf
        exercise_below(u, waiting, padded(chance.paid(padded(v)), 1), least)

    def rule(self, frame: Frame, regressors: Regressors) -> ExerciseRule:
        """The fitted rule, for a simulation of the spot."""
        values = [self._decisions[t].everywhere for t in sorted(self._decisions) if t]
        return ExerciseRule(frame, values, partial(_terms_along, self._regression, regressors))

    def boundary(self, frame: Frame) -> ExerciseBoundary:
        """The exercise boundary of the fitted rule, in the contract's first layer."""
        rows: list[Any] = []
        for t, (chance, v, waiting, _) in sorted(self._decisions.items()):
            if 0 < t < chance.terms.maturity:
                paid = np.broadcast_to(chance.paid(v), waiting.shape)[: len(chance.spots)].T
                gains = paid - waiting[: len(chance.spots)].T
                edges = [crossing(chance.spots, *pair) for pair in zip(paid, gains, strict=True)]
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
