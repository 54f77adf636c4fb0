"""Regression of ``u`` across paths, at each node: the control variates and the value of waiting.

Just after the step back to a time, ``u`` is regressed on two kinds of terms. *Plain* ones are
functions of what is known of V then, and their part is the mean of ``u`` given that. *Martingale*
ones are such functions times the step's shocks, or times their centred products, and have the mean
zero given the past. Their part is subtracted. Only earlier steps act on what was subtracted, so
the price stays unbiased for any coefficients that were fitted on other paths.
"""

import math
from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import attrs
import numpy as np

from ....arrays import Array, padded, padded_count
from ....drivers.base import Driver
from ....drivers.paths import Paths
from ....kernels.martingales import hermite_shocks, mixed_shocks
from ....kernels.regression import least_squares, monomials, subtract_product
from ...estimation.levels import FULL_FIT
from ..frame import Frame, volatility_at_spot
from ..pilot import Pilot, quantiles

# The functions are polynomials in vol / (vol + this many typical vols). That is bounded, so a rare
# path of huge volatility, which the fit has not seen, cannot get a huge control.
_SATURATION = 3.0

# For the same reason a shock stops growing at twice this quantile of the pilot's volatility.
_CAP = 0.998

# With more shocks than this, only so many combinations get the full set of terms: the one that
# moves the spot, and the one that moves its volatility.
_LEADING_SHOCKS = 2

# With so many features besides the volatility, their products in pairs are too many to fit.
_MOST_PAIRED = 6

# Nearly collinear terms would get large, opposite coefficients. The plain ones are not subtracted,
# and must fit closely for exercise, so theirs only keeps the factorisation stable.
_RIDGE = 1e-9, 1e-5

# The paths of the first full fit, for each term. Its noise then adds under 10% to the variance.
_PATHS_PER_TERM = 16

# Where the paths keep their own values, the noise of each step's fit stays in them, and a rule that
# decides at every step turns it into a loss. A poorer rule loses as much, so no check shows it. The
# paths are doubled, at most so often, until there is one for each control of each step.
_MOST_DOUBLINGS = 3


class Recipe(NamedTuple):
    """The terms of a regression, as `kernels.regression.monomials` takes them."""

    table: Array
    plain: int
    """How many are plain. They come first."""
    ridge: Array
    paths: int
    """How many paths they are fitted on: four times as many at each level."""


def _features(driver: Driver, paths: Paths) -> Array:
    if driver.markov and type(driver).features is Driver.features:
        return paths.v
    return np.array([driver.features(paths, i) for i in range(len(paths.times))])


def _ranks(rows: Array) -> Array:
    return np.argsort(np.argsort(rows)) - (rows.shape[-1] - 1) / 2


@attrs.frozen(eq=False)
class Regressors:
    """The variables of one problem's regressions, as its pilot suggests them.

    They are a *level*, which says the most about the variance to come, other features of V, and
    the step's shocks. The level is the volatility itself unless V has a memory.
    """

    frame: Frame
    t: float
    separates: bool
    forecast: int | None = None
    """Which of the driver's features is the level, if any is."""
    typical: float = 1.0
    cap: float = 1.0
    others: Sequence[int] = ()
    """Which of its features say more than the level does."""
    sizes: Array = np.ones(1)
    """The root mean square of each shock."""
    rotation: Array = np.eye(1)
    """What turns the shocks, in those units, into the leading ones and the rest."""

    @classmethod
    def of(cls, frame: Frame, pilot: Pilot) -> "Regressors":
        """Those that suit the pilot's paths."""
        paths, middle = pilot.paths, len(pilot.paths.times) // 2
        found = cls(frame, float(paths.times[-1]) / 2, pilot.separates)
        features = _features(frame.driver, paths)
        if not frame.driver.markov:
            later = np.sum([step.variance[0] for step in pilot.walk[middle:]], axis=0)
            merit = _ranks(features[middle]) @ _ranks(later) * (features.min(axis=(0, 2)) > 0)
            found = attrs.evolve(found, forecast=int(merit.argmax()) if merit.max() > 0 else None)
        level = found._level(paths, features)
        (cap,) = 2 * quantiles(level[1:].ravel(), [_CAP]) + 1e-100
        typical = float(np.sqrt(np.mean(np.minimum(level, cap) ** 2))) + 1e-100
        changes = np.diff(features[middle][:, np.argsort(level[middle])])
        others = np.flatnonzero((changes < 0).any(axis=1) & (changes > 0).any(axis=1))
        found = attrs.evolve(found, typical=typical, cap=cap, others=others.tolist())
        if frame.motions == 1:
            return found
        found = attrs.evolve(found, sizes=np.ones(frame.motions), rotation=np.eye(frame.motions))
        shocks = found.variables(paths, pilot.dB)[:-1, 1 + len(others) :][:, : frame.motions]
        sizes = np.sqrt((shocks**2).mean(axis=(0, 2))) + 1e-100
        moves = np.diff(np.log(pilot.x[:, 0]), axis=0), np.diff(np.minimum(level, cap) ** 2, axis=0)
        loadings = [np.einsum("sap,sp->a", shocks, move) / sizes for move in moves]
        rotation = np.linalg.qr(np.column_stack([*loadings, np.eye(frame.motions)]))[0]
        return attrs.evolve(found, sizes=sizes, rotation=rotation.T)

    @property
    def _leading(self) -> int:
        return min(self.frame.motions, _LEADING_SHOCKS)

    @property
    def _degrees(self) -> range:
        """Those of the Hermite polynomials of the driver's plain increment that are terms too.

        The shocks stand for the first two, unless V's memory moves in another way than the spot.
        """
        return range(3 if self.frame.driver.markov else 1, 4)

    def _level(self, paths: Paths, features: Array) -> Array:
        """By time and path. Any function of V would do, so one evaluation serves all times."""
        if self.forecast is not None:
            return features[:, self.forecast]
        states = paths.v.swapaxes(0, 1).reshape(paths.v.shape[1], -1)
        return volatility_at_spot(self.frame, self.t, states).reshape(-1, len(paths))

    def variables(self, paths: Paths, dB: Array) -> Array:
        """By time, variable and path: the level, other features, shocks and their products."""
        driver, count, known = self.frame.driver, len(paths), 1 + len(self.others)
        features = _features(driver, paths)
        level = self._level(paths, features)
        hermite = known + self.frame.motions + self._leading * (self._leading + 1) // 2
        out = np.zeros((len(level), hermite + len(self._degrees), padded_count(count)))
        np.divide(level, level + _SATURATION * self.typical, out=out[:, 0, :count])
        others = features[:, self.others]
        if self.forecast is not None:  # such features have fat tails, which roots tame
            others = np.copysign(np.sqrt(np.sqrt(np.abs(others))), others)
        out[:, 1:known, :count] = others

        # An Itô integral has the size of its factor already. A Brownian increment gets a weight
        # whose products with the polynomials include both 1 and the level.
        shocks, variances = (padded(part, 1) for part in driver.innovations(paths, dB))
        plain = (shocks[0] == dB[0]).all(axis=1) & (shocks[-1] == dB[-1]).all(axis=1)
        capped = np.minimum(level[:-1], self.cap)
        sizes = self.cap / np.maximum(level[:-1], self.cap), capped + _SATURATION * self.typical
        mixing = np.ascontiguousarray(self.rotation / self.sizes)
        mixed_shocks(
            shocks, variances, sizes, plain.astype(np.intp), mixing, self._leading, out, known
        )
        direction, dt = self.rotation[0, : driver.factors].copy(), np.diff(paths.times)
        hermite_shocks(padded(dB, 1), dt, direction, capped, self._degrees[0], out, hermite)
        return out

    def recipe(self, level: int, decisions: int = 0) -> Recipe:
        """The terms of a level of fit, for a sweep that may decide at each of so many steps."""
        others = range(1, 1 + len(self.others))

        def functions(degree: int, crossed: int) -> list[tuple[int, ...]]:
            """Powers of the level, and the first few of them times each other feature."""
            powers = [(0,) * k for k in range(degree + 1)]
            return powers + [(*power, k) for power in powers[:crossed] for k in others]

        plain = functions(1 + 2 * level, 1 + level)
        if level >= FULL_FIT and len(others) < _MOST_PAIRED:
            plain += combinations_with_replacement(others, 2)
        # What multiplies each noise, by its order: the smaller the noise, the fewer functions.
        first, second = functions(1 + level, level - 1), functions(level, max(level - 2, 0))
        by_order, leading = [functions(1, 0), first, second, functions(level - 1, 0)], self._leading
        orders = [1] * leading + [0] * (self.frame.motions - leading)
        orders += [2] * (leading * (leading + 1) // 2) + list(self._degrees)
        terms = plain + [
            (*function, row)
            for row, order in enumerate(orders, start=1 + len(others))
            for function in by_order[order]
        ]
        place = {term: k for k, term in enumerate(terms)}
        table = np.array([(place[term[:-1]], term[-1]) if term else (0, 0) for term in terms])
        ridge = np.repeat([0, *_RIDGE], [1, len(plain) - 1, len(terms) - len(plain)])
        if level != FULL_FIT:
            paths = int(self.recipe(FULL_FIT, decisions).paths * 4.0 ** (level - FULL_FIT))
        else:
            paths = 256 * max(_PATHS_PER_TERM * len(terms) // 256, 2)
            short = max(decisions * (len(terms) - len(plain)) / paths, 1)
            paths <<= min(math.ceil(math.log2(short)), _MOST_DOUBLINGS)
        return Recipe(table, len(plain), ridge, paths)

    def scaling(self, variables: Array) -> Array:
        """What standardises the features at each time, and holds them to the range seen here."""
        known = variables[:, : 1 + len(self.others)]
        least, most, mean = known.min(axis=2), known.max(axis=2), known.mean(axis=2)
        varies = most - least > 1e-9 * np.abs(most)
        unit = np.divide(4, most - least, out=np.zeros(mean.shape), where=varies)
        return np.stack([least, most, mean, unit], axis=2)


class Regression:
    """The fits of one sweep. Each is made on the first paths that ask for it, and then kept.

    Those paths go on from their fitted mean, so that what one step leaves unexplained is no noise
    in the fits of all earlier ones. They keep their own values only if ``pathwise``, as an exercise
    rule needs: the errors of the means would add up in it, and bias the price.
    """

    def __init__(self, recipe: Recipe, scaling: Array, pathwise: bool = False) -> None:
        self._recipe, self._scaling, self._pathwise = recipe, scaling, pathwise
        self.controls: dict[int, Array] = {}
        self._means: dict[object, Array] = {}

    def plain_terms(self, variables: Array, index: int) -> Array:
        """The plain terms at a time, by term and path."""
        table = self._recipe.table[: self._recipe.plain]
        return monomials(variables[index], self._scaling[index], table)

    def martingales(self, variables: Array, index: int) -> Array:
        """The martingale terms of the step that begins at a time."""
        terms = monomials(variables[index], self._scaling[index], self._recipe.table)
        return terms[self._recipe.plain :]

    def control(self, u: Array, variables: Array, index: int) -> None:
        """Subtract from ``u``, by row and padded path, the part that the step's shocks explain."""
        recipe = self._recipe
        terms = monomials(variables[index], self._scaling[index], recipe.table)
        if index not in self.controls:
            fitted = least_squares(u, terms, recipe.ridge)
            self.controls[index] = fitted[:, recipe.plain :].copy()
            if not self._pathwise:
                u[:] = 0
                return subtract_product(u, -fitted[:, : recipe.plain], terms[: recipe.plain])
        subtract_product(u, self.controls[index], terms[recipe.plain :])

    def mean(self, key: object, u: Array, plain_terms: Array) -> Array:
        """The coefficients of the plain terms that give the mean of ``u``, by row."""
        if key not in self._means:
            some = (padded(rows[:, : self._recipe.paths]) for rows in (u, plain_terms))
            self._means[key] = least_squares(*some, self._recipe.ridge)
        return self._means[key]
