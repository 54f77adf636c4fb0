"""The variables of which a regression's terms are products."""

import math
from collections.abc import Sequence

import attrs
import numpy as np

from ....common.arrays import Array, padded, padded_count
from ....common.caching import cached_method
from ....drivers.base import Driver
from ....drivers.innovations import Innovations
from ....drivers.paths import Paths
from ....kernels.martingales import mixed_shocks, tilted_shocks
from ....kernels.products import Indices
from ....kernels.regression import least_squares
from ....solver.simulation import increments
from ..frame import Frame, volatility_at_spot
from ..survey.pilot import Pilot, quantiles
from .recipe import Recipe, recipe_of

# The functions are polynomials in level / (level + knee). That is bounded, so a rare path of huge
# volatility, which the fit has not seen, cannot get a huge control. The knee is so many typical
# levels, or else the volatility that spreads the log spot so far, as values then level off too.
_KNEE = 4.0
_SPENT_SPREAD = 6.0

# For the same reason a shock stops growing at twice this quantile of the pilot's level, and at the
# latest at so many knees.
_CAP = 0.998
_MOST_KNEES = 2.0

# With more shocks than this, only so many combinations get the full set of terms: the one that
# moves the spot, and the one that moves its volatility.
_LEADING_SHOCKS = 2

# The terms of higher order follow the shock that moves the level. The one that moves the spot
# counts for this share of it, and so takes over where the level stands still.
_SPOT_SHARE = 0.1


def _features(driver: Driver, paths: Paths) -> Array:
    if driver.markov and type(driver).features is Driver.features:
        return paths.v
    return np.array([driver.features(paths, i) for i in range(len(paths.times))])


def _ranks(rows: Array) -> Array:
    return np.argsort(np.argsort(rows)) - (rows.shape[-1] - 1) / 2


def _loadings(shocks: Array, move: Array, known: Array) -> Array:
    """The regression of a move on each step's shocks, beside what is known at its start."""
    terms = np.concatenate([shocks, known[:-1], np.ones(move.shape)[:, None]], axis=1)
    terms = np.ascontiguousarray(terms.swapaxes(0, 1)).reshape(terms.shape[1], -1)
    fitted = least_squares(move.reshape(1, -1), terms, np.full(len(terms), 1e-9))
    return fitted[0, : shocks.shape[1]]


def _kinds(found: Innovations) -> Indices:
    """Which shocks are plain Brownian increments."""
    return (found.shocks[[0, -1]] == found.dB[[0, -1]]).all(axis=(0, 2)).astype(np.intp)


def _draws(found: Innovations) -> tuple[Array, Array, Indices]:
    """For each motion, a noise whose law is known; those laws; and which are plain increments."""
    plain = np.array([law is None for law in found.laws], np.intp)
    if not plain.any():
        return found.shocks, np.array(found.laws), plain
    laws = np.zeros((len(plain), 2, *found.dB.shape[::2]))
    for own, law in zip(laws, found.laws, strict=True):
        if law is None:
            own[0] = np.sqrt(np.diff(found.paths.times))[:, None]
        else:
            own[:] = law
    draws = found.dB if plain.all() else np.where(plain[:, None], found.dB, found.shocks)
    return draws, laws, plain


@attrs.frozen(eq=False, slots=False)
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
    knee: float = 1.0
    cap: float = 1.0
    others: Sequence[int] = ()
    """Which of its features say more than the level does."""
    mixing: Array = np.eye(1)
    """What turns the shocks into the leading ones and the rest."""
    direction: Array = np.ones(1)
    """The combination of the draws that the terms of higher order follow."""

    @classmethod
    def of(cls, frame: Frame, pilot: Pilot) -> "Regressors":
        """Those that suit the pilot's paths."""
        paths, middle = pilot.paths, len(pilot.paths.times) // 2
        found = cls(frame, pilot.horizon / 2, pilot.separates)
        features = _features(frame.driver, paths)
        if not frame.driver.markov:
            later = np.sum([step.variance[0] for step in pilot.walk[middle:]], axis=0)
            merit = _ranks(features[middle]) @ _ranks(later) * (features.min(axis=(0, 2)) > 0)
            found = attrs.evolve(found, forecast=int(merit.argmax()) if merit.max() > 0 else None)
        level = found._level(paths, features)
        (cap,) = 2 * quantiles(level[1:].ravel(), [_CAP]) + 1e-100
        knee = _KNEE * float(np.sqrt(np.mean(np.minimum(level, cap) ** 2))) + 1e-100
        if found.forecast is None:
            knee = min(knee, _SPENT_SPREAD / math.sqrt(pilot.horizon))
        cap = min(cap, _MOST_KNEES * knee)
        changes = np.diff(features[middle][:, np.argsort(level[middle])])
        others = np.flatnonzero((changes < 0).any(axis=1) & (changes > 0).any(axis=1))
        found = attrs.evolve(found, knee=knee, cap=cap, others=others.tolist())
        return found if frame.motions == 1 else found._aligned(pilot, level)

    def _aligned(self, pilot: Pilot, level: Array) -> "Regressors":
        """With the combinations of several shocks that move the spot and the level."""
        found = self.frame.driver.innovations(pilot.paths.times, pilot.dB)
        sizes, (draws, _, plain) = np.stack(self._sizes(level), axis=1), _draws(found)
        shocks, draws = found.shocks * sizes[:, _kinds(found)], draws * sizes[:, plain]
        units = [np.sqrt((rows**2).mean(axis=(0, 2))) + 1e-100 for rows in (shocks, draws)]
        shocks, draws = shocks / units[0][:, None], draws / units[1][:, None]
        moves = self._spot_noise(found.paths), np.diff(np.minimum(level, self.cap) ** 2, axis=0)
        moves = tuple(move / (move.std() + 1e-9 * self.cap**2) for move in moves)
        loadings = [_loadings(shocks, move, found.paths.v) for move in moves]
        rotation = np.linalg.qr(np.column_stack([*loadings, np.eye(len(plain))]))[0].T
        of_spot, of_level = (_loadings(draws, move, found.paths.v) for move in moves)
        direction = of_level + np.copysign(_SPOT_SHARE * of_spot, of_level)
        mixing = np.ascontiguousarray(rotation / units[0])
        return attrs.evolve(self, mixing=mixing, direction=direction / units[1])

    def _spot_noise(self, paths: Paths) -> Array:
        """By step and path, what the driver's noise adds to the first asset at today's spot."""
        spot = np.array(self.frame.spot)[:, None]
        return np.array(
            [step.noise[0] for step in increments(self.frame, paths, spot, self.separates)]
        )

    @property
    def _leading(self) -> int:
        return min(self.frame.motions, _LEADING_SHOCKS)

    @property
    def _orders(self) -> list[int]:
        """Those of the noises among the variables, as `recipe_of` takes them.

        The shocks stand for the first two powers of the draws, unless V has a memory, which moves
        in another way than the spot.
        """
        leading, own = self._leading, [1, 2] * (not self.frame.driver.markov)
        shocks = [1] * leading + [0] * (self.frame.motions - leading)
        return [*shocks, *[2] * (leading * (leading + 1) // 2), *own, 3, 3]

    def _level(self, paths: Paths, features: Array) -> Array:
        """By time and path. Any function of V would do, so one evaluation serves all times."""
        if self.forecast is not None:
            return features[:, self.forecast]
        states = paths.v.swapaxes(0, 1).reshape(paths.v.shape[1], -1)
        return volatility_at_spot(self.frame, self.t, states).reshape(-1, len(paths))

    def _sizes(self, level: Array) -> tuple[Array, Array]:
        """What multiplies an Itô integral, and a Brownian increment.

        The first has the size of its factor already. The second gets a weight whose products with
        the polynomials include both 1 and the level.
        """
        start = level[:-1]
        return self.cap / np.maximum(start, self.cap), np.minimum(start, self.cap) + self.knee

    def known(self, paths: Paths) -> Array:
        """The first of the `variables`, which are known at each time: those that are no noise."""
        return self._known(paths, 0)[0]

    def _known(self, paths: Paths, spare: int) -> tuple[Array, Array]:
        """What `known` gives, with so many spare variables; and the level."""
        features, count = _features(self.frame.driver, paths), len(paths)
        level, known = self._level(paths, features), 1 + len(self.others)
        out = np.zeros((len(level), known + spare, padded_count(count)))
        np.divide(level, level + self.knee, out=out[:, 0, :count])
        if self.others:
            others = features[:, self.others]
            if self.forecast is not None:  # such features have fat tails, which roots tame
                others = np.copysign(np.sqrt(np.sqrt(np.abs(others))), others)
            out[:, 1:known, :count] = others
        return out, level

    def variables(self, found: Innovations) -> Array:
        """By time, variable and path: the level, other features, and the noises."""
        driver, known = self.frame.driver, 1 + len(self.others)
        out, level = self._known(found.paths, len(self._orders))
        sizes, shocks = self._sizes(level), (padded(found.shocks, 1), padded(found.variances, 1))
        mixed_shocks(*shocks, sizes, _kinds(found), self.mixing, self._leading, out, known)
        (draws, laws, plain), memory = _draws(found), not driver.markov
        first = out.shape[1] - 2 - 2 * memory
        tilted_shocks(padded(draws, 1), laws, sizes, plain, self.direction, memory, out, first)
        return out

    @property
    def variable_count(self) -> int:
        """How many `variables` there are at each time."""
        return 1 + len(self.others) + len(self._orders)

    @cached_method
    def recipe(self, fit: int, decisions: int = 0) -> Recipe:
        """The terms of a level of fit, for a sweep that may decide at each of so many steps."""
        return recipe_of(
            len(self.others), self._orders, not self.frame.driver.markov, fit, decisions
        )

    def scaling(self, variables: Array) -> Array:
        """What standardises the features at each time, and holds them to the range seen here."""
        known = variables[:, : 1 + len(self.others)]
        least, most, mean = known.min(axis=2), known.max(axis=2), known.mean(axis=2)
        varies = most - least > 1e-9 * np.abs(most)
        unit = np.divide(4, most - least, out=np.zeros(mean.shape), where=varies)
        return np.stack([least, most, mean, unit], axis=2)
