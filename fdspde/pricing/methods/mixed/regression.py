"""Regression of ``u`` across paths, at each node: the control variates and the value of waiting.

Just after the step back to a time, ``u`` is regressed on two kinds of terms. *Plain* ones are
functions of what is known of V then, and their part is the mean of ``u`` given that. *Martingale*
ones are such functions times the step's shocks, or times their centred products, and have the mean
zero given the past. Their part is subtracted. Only earlier steps act on what was subtracted, so
the price stays unbiased for any coefficients that were fitted on other paths.
"""

from itertools import combinations_with_replacement
from typing import NamedTuple

import attrs
import numpy as np

from ....arrays import Array, padded
from ....drivers.base import Driver
from ....drivers.paths import Paths
from ....kernels.regression import least_squares, monomials, subtract_product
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

# The paths of the first fit, for each term. Its noise then adds under 10% to the variance.
_PATHS_PER_TERM = 16


class Recipe(NamedTuple):
    """The terms of a regression, as `kernels.regression.monomials` takes them."""

    table: Array
    plain: int
    """How many are plain. They come first."""
    ridge: Array
    paths: int
    """How many paths they are fitted on: four times as many at each level."""


def _volatilities(frame: Frame, t: float, paths: Paths) -> Array:
    """That by time and path. Any function of V would do, so one evaluation serves all times."""
    states = paths.v.swapaxes(0, 1).reshape(paths.v.shape[1], -1)
    return volatility_at_spot(frame, t, states).reshape(-1, len(paths))


def _features(driver: Driver, paths: Paths) -> Array:
    if driver.markov and type(driver).features is Driver.features:
        return paths.v
    return np.array([driver.features(paths, i) for i in range(len(paths.times))])


@attrs.frozen(eq=False)
class Regressors:
    """The variables of one problem's regressions, as its pilot suggests them."""

    frame: Frame
    t: float
    separates: bool
    typical: float
    cap: float
    others: list[int]
    """Which of the driver's features say more than the volatility does."""
    sizes: Array
    """The root mean square of each shock."""
    rotation: Array
    """What turns the shocks, in those units, into the leading ones and the rest."""

    @classmethod
    def of(cls, frame: Frame, pilot: Pilot) -> "Regressors":
        """Those that suit the pilot's paths."""
        paths, t, motions = pilot.paths, float(pilot.paths.times[-1]) / 2, frame.motions
        volatility = _volatilities(frame, t, paths)
        (cap,) = 2 * quantiles(volatility[1:].ravel(), [_CAP]) + 1e-100
        typical = float(np.sqrt(np.mean(np.minimum(volatility, cap) ** 2))) + 1e-100
        middle = len(paths.times) // 2
        features = frame.driver.features(paths, middle)
        changes = np.diff(features[:, np.argsort(volatility[middle])])
        others = np.flatnonzero((changes < 0).any(axis=1) & (changes > 0).any(axis=1))
        found = cls(
            frame,
            t,
            pilot.separates,
            typical,
            cap,
            others.tolist(),
            np.ones(motions),
            np.eye(motions),
        )
        if motions == 1:
            return found
        shocks = found._shocks(paths, pilot.dB, volatility)[0]
        sizes = np.sqrt((shocks**2).mean(axis=(0, 2))) + 1e-100
        moves = (
            np.diff(np.log(pilot.x[:, 0]), axis=0),
            np.diff(np.minimum(volatility, cap) ** 2, axis=0),
        )
        loadings = [np.einsum("sap,sp->a", shocks, move) / sizes for move in moves]
        rotation = np.linalg.qr(np.column_stack([*loadings, np.eye(motions)]))[0]
        return attrs.evolve(found, sizes=sizes, rotation=rotation.T)

    @property
    def _leading(self) -> int:
        return min(self.frame.motions, _LEADING_SHOCKS)

    def _shocks(self, paths: Paths, dB: Array, volatility: Array) -> tuple[Array, Array]:
        """The driver's shocks and their variances, in proportion to what they do to the spot."""
        early = volatility[:-1, None]
        shocks, variances = self.frame.driver.innovations(paths, dB)
        # An Itô integral has the size of its factor already. A Brownian increment gets a weight
        # whose products with the polynomials include both 1 and the volatility.
        plain = (shocks[0] == dB[0]).all(axis=1) & (shocks[-1] == dB[-1]).all(axis=1)
        weights = np.minimum(self.cap / (early + 1e-100), 1)
        if plain.any():
            sized = np.minimum(early, self.cap) + _SATURATION * self.typical
            weights = np.where(plain[:, None], sized, weights)
        return shocks * weights, variances * (weights * weights)

    def variables(self, paths: Paths, dB: Array) -> Array:
        """By time, variable and path: the volatility, other features, shocks and their products."""
        volatility = _volatilities(self.frame, self.t, paths)
        shocks, variances = self._shocks(paths, dB, volatility)
        pairs = list(combinations_with_replacement(range(self._leading), 2))
        known, motions = 1 + len(self.others), dB.shape[1]
        out = np.empty((len(paths.times), known + motions + len(pairs) + 1, len(paths)))
        np.divide(volatility, volatility + _SATURATION * self.typical, out=out[:, 0])
        if self.others:
            out[:, 1:known] = _features(self.frame.driver, paths)[:, self.others]
        out[-1, known:] = 0
        mixed, products = out[:-1, known : known + motions], out[:-1, known + motions :]
        mixing = self.rotation / self.sizes
        np.einsum("ab,sbp->sap", mixing, shocks, out=mixed)
        for k, (a, b) in enumerate(pairs):
            covariance = np.einsum("b,sbp->sp", mixing[a] * mixing[b], variances)
            products[:, k] = mixed[:, a] * mixed[:, b] - covariance
        z = np.einsum("b,sbp->sp", self.rotation[0], dB)
        size = np.minimum(volatility[:-1], self.cap)
        products[:, -1] = z * (z * z - 3 * np.diff(paths.times)[:, None]) * (size * size * size)
        return padded(out.reshape(-1, len(paths))).reshape(*out.shape[:2], -1)

    def recipe(self, level: int) -> Recipe:
        """The terms of a level of fit."""
        others = range(1, 1 + len(self.others))
        first = len(others) + 1
        shocks = range(first, first + self.frame.motions)
        products = range(shocks.stop, shocks.stop + self._leading * (self._leading + 1) // 2)

        def functions(degree: int, crossed: int) -> list[tuple[int, ...]]:
            """Powers of the volatility, and the first few of them times each other feature."""
            powers = [(0,) * k for k in range(degree + 1)]
            return powers + [(*power, k) for power in powers[:crossed] for k in others]

        plain = functions(3 + 2 * level, 2 + level)
        if level and len(others) < _MOST_PAIRED:
            plain += combinations_with_replacement(others, 2)
        rich, middling = functions(2 + level, level), functions(1 + level, max(level - 1, 0))
        terms = plain + [
            (*function, k)
            for rows, own in (
                (shocks[: self._leading], rich),
                (shocks[self._leading :], functions(1, 0)),
                (products, middling),
                ([products.stop], functions(level, 0)),
            )
            for k in rows
            for function in own
        ]
        place = {term: k for k, term in enumerate(terms)}
        table = np.array([(place[term[:-1]], term[-1]) if term else (0, 0) for term in terms])
        ridge = np.repeat([0, *_RIDGE], [1, len(plain) - 1, len(terms) - len(plain)])
        first = len(terms) if level == 1 else len(self.recipe(1).table)
        return Recipe(
            table, len(plain), ridge, 64 * max(_PATHS_PER_TERM * first // 256, 2) * 4**level
        )

    def scaling(self, variables: Array) -> Array:
        """What standardises the features at each time, and holds them to the range seen here."""
        known = variables[:, : 1 + len(self.others)]
        least, most, mean = known.min(axis=2), known.max(axis=2), known.mean(axis=2)
        varies = most - least > 1e-9 * np.abs(most)
        unit = np.divide(4, most - least, out=np.zeros(mean.shape), where=varies)
        return np.stack([least, most, mean, unit], axis=2)


class Regression:
    """The fits of one sweep. Each is made on the first paths that ask for it, and then kept."""

    def __init__(self, recipe: Recipe, scaling: Array) -> None:
        self._recipe, self._scaling = recipe, scaling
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
            self.controls[index] = least_squares(u, terms, recipe.ridge)[:, recipe.plain :].copy()
        subtract_product(u, self.controls[index], terms[recipe.plain :])

    def mean(self, key: object, u: Array, plain_terms: Array) -> Array:
        """The coefficients of the plain terms that give the mean of ``u``, by row."""
        if key not in self._means:
            some = (padded(rows[:, : self._recipe.paths]) for rows in (u, plain_terms))
            self._means[key] = least_squares(*some, self._recipe.ridge)
        return self._means[key]
