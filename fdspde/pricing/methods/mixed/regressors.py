"""The explanatory variables of the mixed method's regressions, chosen from the pilot simulation.

At each time, and on each path of V, the variables are these rows in order. A `Recipe` multiplies
them into terms. The first two kinds are known at that time:

1. ``z = vol / (vol + knee)``. Here ``vol`` is the best single predictor of the variance to come:
   the instantaneous volatility, or one of the driver's forecasts if V is not Markov. The constant
   ``knee`` is a high volatility. As ``z`` is below 1, a rare path of huge volatility, which the fit
   has not seen, gets no huge control variate.
2. The driver's other *features* ``f[k]``, which are what it knows of its future: by default the
   components of V. Those that are monotone in ``vol`` are left out.

The rest are *noises* of the step that starts then. Each has the mean 0 given the past, exactly
under the driver's discrete scheme. Together they mimic the Itô expansion of a value over the step:

3. The step's *shocks* ``e[a]``: for each motion, ``dB`` or an Itô integral against it. They are
   rotated so that the *leading* two move the spot and ``vol``, and the rest are *minor*.
4. ``e[a] * e[b] - cov(e[a], e[b])`` for the leading shocks.
5. Only if V is not Markov, ``y`` and ``y**2 - 1``, where ``y`` is the standardised draw that moves
   ``vol``. Under a Markov driver the rows above do their work.
6. ``exp(-c y)`` and ``exp(-2 c y)`` less their means, for a constant ``c``. They stand for the
   third and higher powers, which would explode along the long tail of a variance.

Arrays here have *padded* paths: a few are added to fill the kernels' last SIMD vector.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np

from ....common import buffers
from ....common.arrays import Array, Indices, padded, padded_count
from ....common.caching import cached_method
from ....drivers.base import Driver
from ....drivers.innovations import Innovations
from ....drivers.paths import Paths
from ....kernels.martingales import exponential_shocks, mixed_shocks
from ....kernels.regression import least_squares
from ....solver.simulation import increments
from ..frame import Frame, volatility_at_spot
from ..survey.pilot import Pilot, quantiles
from .recipe import Recipe, recipe_of

# The knee is this many times the typical vol, so z is nearly linear in vol on most paths.
_KNEE_IN_TYPICAL_VOLS = 4.0

# Values level off once vol * sqrt(maturity) reaches this, so the knee lies no higher.
_LARGEST_SPREAD_AT_KNEE = 6.0

# The cap on vol is twice this quantile of the pilot's, beyond which a fit has seen no paths.
_CAP_QUANTILE = 0.998

# The cap is at most this many times the knee, since values have levelled off by then.
_LARGEST_CAP_IN_KNEES = 2.0

# Only this many shocks get the full set of terms: one moves the spot, and one its volatility.
_LEADING_SHOCKS = 2

# The draw y also follows the spot with this weight, which takes over where vol stands still.
_SPOT_WEIGHT = 0.1

# A relative change below this is rounding.
_ROUNDING = 1e-9

# Keeps the divisions finite if a volatility or a shock is 0 on all paths.
_TINY = 1e-100


@attrs.frozen(eq=False, slots=False)
class Regressors:
    """Computes the variables of one problem's regressions along any paths of V."""

    frame: Frame
    t: float
    """The time at which the model's volatility is read. Any function of V is a valid regressor, so
    one evaluation serves all steps."""
    separates: bool
    """Whether a step may use the driver's integrals over that step, in place of V and dB."""
    forecast: int | None
    """Which of the driver's features is ``vol``. None stands for the instantaneous volatility."""
    knee: float
    """The ``vol`` at which ``z`` is 1/2."""
    cap: float
    """The ``vol`` beyond which the noises stop growing with it."""
    others: Sequence[int]
    """Which of the driver's features are the ``f[k]``."""
    rotation: Array = np.eye(1)
    """The matrix that takes the driver's shocks to the ``e[a]``."""
    direction: Array = np.ones(1)
    """The weights of the driver's draws in ``y``."""

    @classmethod
    def of(cls, frame: Frame, pilot: Pilot) -> "Regressors":
        """Choose the variables that suit the pilot's paths."""
        t, middle = pilot.horizon / 2, len(pilot.paths.times) // 2
        features = _features(frame.driver, pilot.paths)
        forecast = None if frame.driver.markov else _best_forecast(features, pilot, middle)
        vol = _volatility(frame, t, pilot.paths) if forecast is None else features[:, forecast]

        (cap,) = 2 * quantiles(vol[1:].ravel(), [_CAP_QUANTILE]) + _TINY
        typical = float(np.sqrt(np.mean(np.minimum(vol, cap) ** 2)))
        knee = _KNEE_IN_TYPICAL_VOLS * typical + _TINY
        if forecast is None:
            knee = min(knee, _LARGEST_SPREAD_AT_KNEE / math.sqrt(pilot.horizon))
        cap = min(cap, _LARGEST_CAP_IN_KNEES * knee)

        others = _not_monotone(features[middle], vol[middle])
        regressors = cls(frame, t, pilot.separates, forecast, knee, cap, others)
        return regressors if frame.motions == 1 else regressors._aligned(pilot, vol)

    @property
    def variable_count(self) -> int:
        """How many `variables` there are at each time."""
        return self._known_count + len(self._orders)

    @cached_method
    def recipe(self, fit: int, decisions: int = 0) -> Recipe:
        """The terms at a level of fit, for a sweep that may exercise at so many steps."""
        memory = not self.frame.driver.markov
        return recipe_of(len(self.others), self._orders, memory, fit, decisions)

    def known(self, paths: Paths) -> Array:
        """The variables ``z`` and ``f[k]`` alone, by time, variable and padded path."""
        out = np.zeros((len(paths.times), self._known_count, padded_count(len(paths))))
        self._write_known(paths, out)
        return out

    def variables(self, innovations: Innovations) -> Array:
        """All variables, by time, variable and padded path."""
        paths = innovations.paths
        out = buffers.filled((len(paths.times), self.variable_count, padded_count(len(paths))), 0.0)
        vol = self._write_known(paths, out)
        sizes = self._noise_sizes(vol)

        shocks = padded(innovations.shocks, lanes=1)
        variances = padded(innovations.variances, lanes=1)
        # The kernels write the noises 3 and 4, and then 5 and 6, from the row `first` of `out` on.
        kinds, first = _shock_kinds(innovations), self._known_count
        mixed_shocks(shocks, variances, sizes, kinds, self.rotation, self._leading, out, first)

        draws, laws, kinds = _draws(innovations)
        memory = not self.frame.driver.markov
        first = self.variable_count - len(self._orders_in_y)
        draws = padded(draws, lanes=1)
        exponential_shocks(draws, laws, sizes, kinds, self.direction, memory, out, first)
        return out

    def scaling(self, variables: Array) -> Array:
        """How to standardise ``z`` and the ``f[k]``, from their values on the training paths.

        For each time and variable it has ``(least, most, mean, factor)``. A value is clipped to the
        training range, so that no polynomial is extrapolated, and then centred and scaled.
        """
        known = variables[:, : self._known_count]
        least, most, mean = known.min(axis=2), known.max(axis=2), known.mean(axis=2)
        varies = most - least > _ROUNDING * np.abs(most)
        factor = np.divide(4, most - least, out=np.zeros(mean.shape), where=varies)
        return np.stack([least, most, mean, factor], axis=2)

    @property
    def _known_count(self) -> int:
        return 1 + len(self.others)

    @property
    def _leading(self) -> int:
        joined = len(self.frame.facts.parts)  # then a shock moves each spot
        return min(self.frame.motions, max(_LEADING_SHOCKS, joined))

    @property
    def _orders(self) -> list[int]:
        """For each noise, the power of the shocks that it stands for; 0 for a minor shock."""
        leading = self._leading
        shocks = [1] * leading + [0] * (self.frame.motions - leading)
        products = [2] * (leading * (leading + 1) // 2)
        return shocks + products + self._orders_in_y

    @property
    def _orders_in_y(self) -> list[int]:
        return [3, 3] if self.frame.driver.markov else [1, 2, 3, 3]

    def _write_known(self, paths: Paths, out: Array) -> Array:
        """Write ``z`` and the ``f[k]`` into the first rows of ``out``, and return ``vol``."""
        if self.forecast is None:
            vol = _volatility(self.frame, self.t, paths)
            others = _features(self.frame.driver, paths)[:, self.others] if self.others else None
        else:
            features = _features(self.frame.driver, paths)
            vol, others = features[:, self.forecast], features[:, self.others]
            # Forecasts have fat tails, which the fourth root tames.
            others = np.copysign(np.sqrt(np.sqrt(np.abs(others))), others)
        np.divide(vol, vol + self.knee, out=out[:, 0, : len(paths)])
        if others is not None:
            out[:, 1 : self._known_count, : len(paths)] = others
        return vol

    def _noise_sizes(self, vol: Array) -> tuple[Array, Array]:
        """By step and path, the factor on a noise of each kind: Itô integral, and plain increment.

        An Itô integral is in proportion to ``vol`` already, and is only capped. A plain Brownian
        increment is multiplied by ``vol + knee``. Since ``(vol + knee) * z = vol``, its products
        with the powers of ``z`` then span both ``dB`` and ``vol * dB``.
        """
        start = vol[:-1]
        return self.cap / np.maximum(start, self.cap), np.minimum(start, self.cap) + self.knee

    def _aligned(self, pilot: Pilot, vol: Array) -> "Regressors":
        """A copy whose `rotation` and `direction` follow the pilot's moves in spot and ``vol``."""
        innovations = self.frame.driver.innovations(pilot.paths.times, pilot.dB)
        paths, draws = innovations.paths, _draws(innovations)
        sizes = np.stack(self._noise_sizes(vol), axis=1)
        shocks, shock_units = _standardised(
            innovations.shocks * sizes[:, _shock_kinds(innovations)]
        )
        values, draw_units = _standardised(draws.values * sizes[:, draws.kinds])

        spot = np.array(self.frame.spot)[:, None]
        steps = increments(self.frame, paths, spot, self.separates)
        spot_move = np.array([step.noise[0] for step in steps])
        variance_move = np.diff(np.minimum(vol, self.cap) ** 2, axis=0)
        moves = [m / (m.std() + _ROUNDING * self.cap**2) for m in (spot_move, variance_move)]

        # Gram-Schmidt on the two loadings, completed to an orthonormal basis.
        loadings = [_loadings(shocks, move, paths.v) for move in moves]
        rotation = np.linalg.qr(np.column_stack([*loadings, np.eye(self.frame.motions)]))[0].T
        on_spot, on_variance = (_loadings(values, move, paths.v) for move in moves)
        direction = on_variance + np.copysign(_SPOT_WEIGHT * on_spot, on_variance)
        return attrs.evolve(
            self,
            rotation=np.ascontiguousarray(rotation / shock_units),
            direction=direction / draw_units,
        )


def _features(driver: Driver, paths: Paths) -> Array:
    """The driver's features, by time, feature and path."""
    return np.array([driver.features(paths, i) for i in range(len(paths.times))])


def _volatility(frame: Frame, t: float, paths: Paths) -> Array:
    """The volatility at today's spot and the time ``t``, for the values of V by time and path."""
    states = paths.v.swapaxes(0, 1).reshape(paths.v.shape[1], -1)
    return volatility_at_spot(frame, t, states).reshape(-1, len(paths))


def _best_forecast(features: Array, pilot: Pilot, index: int) -> int | None:
    """The positive feature at an index that best predicts the later variance, by Spearman's rho."""

    def centred_ranks(rows: Array) -> Array:
        return np.argsort(np.argsort(rows)) - (rows.shape[-1] - 1) / 2

    later = np.sum([step.variance[0] for step in pilot.walk[index:]], axis=0)
    positive = features.min(axis=(0, 2)) > 0
    merit = np.where(positive, centred_ranks(features[index]) @ centred_ranks(later), 0.0)
    return int(merit.argmax()) if merit.max() > 0 else None


def _not_monotone(features: Array, vol: Array) -> list[int]:
    """The features that are not monotone in ``vol`` across paths, and so say something new."""
    changes = np.diff(features[:, np.argsort(vol)])
    return np.flatnonzero((changes < 0).any(axis=1) & (changes > 0).any(axis=1)).tolist()


def _shock_kinds(innovations: Innovations) -> Indices:
    """For each motion: 1 if its shock is the plain Brownian increment, 0 if an Itô integral."""
    ends = [0, -1]  # the first and last steps are enough to tell
    return (innovations.shocks[ends] == innovations.dB[ends]).all(axis=(0, 2)).astype(np.intp)


class _Draws(NamedTuple):
    """For each motion, a noise whose law is known, so that its exponential can be centred."""

    values: Array
    """By step, motion and path: the shock if the driver gives its law, and otherwise ``dB``."""
    laws: Array
    """By motion, as in `Innovations.laws`. A normal law has the spread 0."""
    kinds: Indices
    """By motion: 1 for ``dB``, and 0 for the shock."""


def _draws(innovations: Innovations) -> _Draws:
    normal = np.array([law is None for law in innovations.laws])
    kinds = normal.astype(np.intp)
    if not normal.any():
        return _Draws(innovations.shocks, np.array(innovations.laws), kinds)
    steps, motions, paths = innovations.dB.shape
    laws = np.zeros((motions, 2, steps, paths))
    for k, law in enumerate(innovations.laws):
        if law is None:
            laws[k, 0] = np.sqrt(np.diff(innovations.paths.times))[:, None]
        else:
            laws[k] = law
    return _Draws(np.where(normal[:, None], innovations.dB, innovations.shocks), laws, kinds)


def _standardised(noises: Array) -> tuple[Array, Array]:
    """Noises by step, motion and path over each motion's root mean square; and those divisors."""
    units = np.sqrt((noises**2).mean(axis=(0, 2))) + _TINY
    return noises / units[:, None], units


def _loadings(noises: Array, move: Array, v: Array) -> Array:
    """The coefficients on the noises when a move is regressed on them and V, over all steps."""
    terms = np.concatenate([noises, v[:-1], np.ones(move.shape)[:, None]], axis=1)
    terms = np.ascontiguousarray(terms.swapaxes(0, 1)).reshape(terms.shape[1], -1)
    ridge = np.full(len(terms), _ROUNDING)
    return least_squares(move.reshape(1, -1), terms, ridge)[0, : noises.shape[1]]
