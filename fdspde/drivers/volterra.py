"""The driver of the rough Bergomi model, whose paths are rough and not Markov.

V is the exponential of a Gaussian process Y (see `RoughLognormal`), which is sampled exactly by
Cholesky's method: Y at all times is a lower triangular matrix times the increments of B, plus
another times those of an *extra motion*, which stands for what B does within the steps. These
matrices, the *loadings*, depend only on the Hurst exponent and the times, and are cached.
"""

from __future__ import annotations

from functools import lru_cache
from threading import Lock
from typing import NamedTuple, NoReturn

import attrs
import numpy as np
from scipy import special

from ..common import validation as check
from ..common.arrays import Array, Values, matmul
from ..common.cancellation import checkpoint
from ..common.parameters import Parameter, value_at, values_at
from ..evaluation.overrides import built_in
from ..kernels.triangular import add_lower_product, factorise_rest
from .base import Driver, built_in_driver, checked_noise, one_factor_paths
from .innovations import Innovations
from .paths import Paths

# The loadings cost the cube of the steps in time and their square in memory: here seconds, and
# 600 MB.
_MOST_STEPS = 5000

# Loadings on up to so many steps take at most 25 MB, so more of them are kept.
_FEW_STEPS = 1024

# Rows of the loadings that are built together, so that they stay in the cache.
_ROWS = 32

# Gauss's rule on [0, 1] after x -> x**3, which tames the power of time at a first step's start.
_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(8)
_NODES = (1 + _GAUSS_NODES) ** 3 / 8
_WEIGHTS = 3 / 8 * (1 + _GAUSS_NODES) ** 2 * _GAUSS_WEIGHTS

# The features forecast Y at these shares of the time that is left: soon, later, and at the end.
_FORECAST_SHARES = np.array([0.03, 0.2, 1.0])


class _Loadings(NamedTuple):
    """Lower triangular matrices, with a row for each step and a column for each increment."""

    explained: Array
    """The mean of Y at the step's end, given the increments of B."""
    rest: Array
    """The rest of Y at the step's end, on the increments of the extra motion."""
    averaged: Array
    """The mean of Y's average over the step, given the increments of B."""
    variances: Array
    """No matrix, but the variance of that mean, of shape ``(steps,)``."""


def _rise(start: Array, length: Array, power: float) -> Array:
    """``(start + length)**power - start**power``, without cancellation. A start below 0 gives 0."""
    end = np.maximum(start, 0) + length
    with np.errstate(divide="ignore"):
        return np.where(start < 0, 0.0, -(end**power) * np.expm1(power * np.log1p(-length / end)))


def _kernel_means(hurst: float, at: Array, times: Array) -> Array:
    """The mean of the kernel ``sqrt(2H) (t - s)^(H - 1/2)`` over each step, for t in ``at``."""
    primitive = np.maximum(at[:, None] - times, 0) ** (hurst + 0.5)
    return -np.diff(primitive) / np.diff(times) * (np.sqrt(2 * hurst) / (hurst + 0.5))


def _covariances(hurst: float, early: Array, late: Array) -> Array:
    """The covariance of Y at pairs of times."""
    scale = early ** (hurst + 0.5) * late ** (hurst - 0.5) * (2 * hurst / (hurst + 0.5))
    return scale * special.hyp2f1(0.5 - hurst, 1, hurst + 1.5, early / late)


def _build_loadings(hurst: float, times: bytes) -> _Loadings:
    """The loadings on a time grid, which comes as bytes so that a cache can hash it."""
    grid = np.frombuffer(times)
    dt = np.diff(grid)
    steps = len(dt)
    explained, rest, averaged = np.zeros((3, steps, steps))
    variances = np.empty(steps)
    # The kernel, integrated twice, is this factor times (t - s)**(H + 3/2).
    factor = np.sqrt(2 * hurst) / (hurst + 0.5) / (hurst + 1.5)
    for first in range(0, steps, _ROWS):
        checkpoint()  # raises if the task was cancelled
        last = min(first + _ROWS, steps)
        rows = slice(first, last)
        past, lengths = grid[: last + 1], dt[:last]
        rises = _rise(past[rows, None] - past, dt[rows, None], hurst + 1.5) / dt[rows, None]
        averaged[rows, :last] = -factor * np.diff(rises) / lengths
        variances[rows] = (averaged[rows, :last] ** 2 * lengths).sum(axis=1)
        explained[rows, :last] = _kernel_means(hurst, past[1:][rows], past) * np.sqrt(lengths)
        late, early = np.nonzero(np.tri(last - first, last, first, dtype=bool))
        rest[first + late, early] = _covariances(hurst, grid[early + 1], grid[first + late + 1])
        # These rows of Y's covariance become Cholesky's factor of what B leaves unexplained.
        factorise_rest(rest, explained, first, last)
    explained /= np.sqrt(dt)
    rest /= np.sqrt(dt)
    return _Loadings(explained, rest, averaged, variances)


_small_loadings = lru_cache(maxsize=8)(_build_loadings)
_large_loadings = lru_cache(maxsize=3)(_build_loadings)
_building = Lock()


def _loadings(hurst: float, times: Array) -> _Loadings:
    steps = len(times) - 1
    _check_steps(steps)
    cached = _small_loadings if steps <= _FEW_STEPS else _large_loadings
    with _building:  # so that threads on one grid share one copy
        return cached(hurst, times.tobytes())


def _check_steps(steps: int) -> None:
    if steps > _MOST_STEPS:
        raise ValueError(
            f"steps must be at most {_MOST_STEPS:,} for a rough driver, got {steps:,}; each date "
            "that the times must hit counts as one"
        )


@built_in_driver
@attrs.frozen(kw_only=True)
class RoughLognormal(Driver):
    r"""The exponential of a Riemann-Liouville process, sampled exactly on any time grid.

    .. math:: V_t = m(t) \exp(\eta Y_t - \tfrac12 \eta^2 t^{2H}), \qquad
              Y_t = \sqrt{2H} \int_0^t (t - s)^{H - 1/2} dB_s

    V is no diffusion, so the SPDE has no operator C, and the stepper must do without, as the
    default does. The driver supplies the step integrals ``∫ V dt`` and ``∫ sqrt(V) dB``. A path
    costs the square of its count of steps, which may be at most 5,000.

    Args:
        mean: :math:`m`, a number or a function of time.
        hurst: H, above 0 and below 1.
        volatility: :math:`\eta`.

    Example:
        >>> driver = fd.RoughLognormal(mean=0.04, hurst=0.1, volatility=1.9)
    """

    mean: Parameter = check.field(check.function_or_number, minimum=0)
    hurst: float = check.field(check.number, above=0, maximum=0.99)
    volatility: float = check.field(check.number, minimum=0)
    lower = 0.0
    extra_motions = 1
    markov = False

    @property
    def v0(self) -> float:
        return value_at("mean", self.mean, 0.0, minimum=0)

    @property
    def order(self) -> float:
        # Gassiat's weak rate for left-point sums is 3H + 1/2. The step integrals show it at the
        # money, and about 0.2 less in the wings.
        if self._has_integrals():
            return min(3 * self.hurst + 0.4, 2.0)
        return min(3 * self.hurst + 0.5, 1.0)

    @property
    def rough(self) -> bool:
        return self.hurst < 0.5

    def alpha(self, t: float, v: Array) -> NoReturn:
        raise NotImplementedError(
            "a rough driver has no alpha and beta, and so no C; use a stepper that needs none, "
            "such as Pathwise()"
        )

    beta = alpha

    @built_in
    def scale(self, v: Array) -> Values:
        return np.sqrt(v)

    def euler(self) -> Driver:
        if not self._has_integrals():
            return self
        return _WithoutIntegrals(mean=self.mean, hurst=self.hurst, volatility=self.volatility)

    def memory(self, steps: int) -> int:
        """The bytes of the three loadings. Too many steps are refused.

        :meta private:
        """
        _check_steps(steps)
        return 3 * 8 * steps**2

    def _has_integrals(self) -> bool:
        """False for a subclass that changes the paths, which the step integrals would ignore."""
        return self._keeps("evolve", "scale")

    def _exponential(self, y: Array, variances: Array, times: Array) -> Array:
        """V from Y, in place."""
        y *= self.volatility
        y -= self.volatility**2 / 2 * variances[:, None]
        np.exp(y, out=y)
        y *= values_at("mean", self.mean, times, minimum=0)[:, None]
        return y

    def _increment_weights(self, times: Array) -> tuple[Array, Array, Array]:
        """The ``shift``, ``on_b`` and ``on_extra`` of each step, as columns.

        `Move.increment` is ``on_b * (dB - shift) + on_extra * dB_extra``. The shift is Itô's
        correction, since V's average over a step moves with that step's ``dB``. ``on_b`` is below 1
        because, given the increments of B, sqrt(V) has a mean below the root of V's mean. The extra
        motion makes up the Itô integral's variance.
        """
        dt = np.diff(times)
        loadings = _loadings(self.hurst, times - times[0])
        within = (times[:-1] - times[0])[:, None] + dt[:, None] * _NODES
        unexplained = within ** (2 * self.hurst) - loadings.variances[:, None]  # of Y's variance
        shift = self.volatility / 2 * loadings.averaged.diagonal() * dt
        most = 1 / np.sqrt(1 + shift**2 / dt)  # with this weight, dB alone gives all the variance
        shortfall = np.exp(-(self.volatility**2) / 8 * unexplained)
        on_b = np.minimum((shortfall * _WEIGHTS).sum(axis=1), most)
        on_extra = np.sqrt(1 - (on_b / most) ** 2)
        return shift[:, None], on_b[:, None], on_extra[:, None]

    @built_in
    def evolve(self, times: Array, dB: Array) -> Paths:
        times, dB = checked_noise(self, times, dB)
        elapsed = times - times[0]
        loadings = _loadings(self.hurst, elapsed)
        seen = dB[:, :1].copy()  # the increments of B, which the model shares
        y = np.zeros((len(times), dB.shape[2]))
        add_lower_product(loadings.explained, dB, motion=0, out=y[1:])
        add_lower_product(loadings.rest, dB, motion=1, out=y[1:])
        v = self._exponential(y, elapsed ** (2 * self.hurst), times)
        if not self._has_integrals():
            return Paths(times, v[:, None], seen)
        # The step integrals stand on the average of Y. V at a point is far noisier than they are.
        y = np.zeros((len(dB), dB.shape[2]))
        add_lower_product(loadings.averaged, dB, motion=0, out=y)
        mean = self._exponential(y, loadings.variances, (times[1:] + times[:-1]) / 2)
        shift, on_b, on_extra = self._increment_weights(times)
        increment = on_b * (dB[:, 0] - shift) + on_extra * dB[:, 1]
        return one_factor_paths(self, times, seen, v, mean, increment)

    def innovations(self, times: Array, dB: Array) -> Innovations:
        """The shocks ``∫ sqrt(V) dB``, and a mix of the two motions that is uncorrelated with it.

        :meta private:
        """
        plain = Driver.innovations(self, times, dB)
        paths = plain.paths
        if paths.mean is None or paths.increment is None or not self._has_integrals():
            return plain
        shift, on_b, on_extra = self._increment_weights(paths.times)
        dt = np.diff(paths.times)[:, None]
        stretch = np.sqrt(1 + shift**2 / dt)
        across = on_extra / stretch * (dB[:, 0] - shift) - on_b * stretch * dB[:, 1]
        shocks = np.stack([paths.increment[:, 0], across], axis=1) * np.sqrt(paths.mean)
        variances = np.broadcast_to(paths.mean * dt[:, None], dB.shape)
        return plain._replace(shocks=shocks, variances=variances)

    def features(self, paths: Paths, index: int) -> Array:
        """V, and forecasts of ``sqrt(V)`` up to a factor, at three horizons, from the past of B."""
        now, end = paths.times[index], paths.times[-1]
        ahead = now + (end - now) * _FORECAST_SHARES
        weights = _kernel_means(self.hurst, ahead, paths.times[: index + 1])
        forecasts = matmul(weights, paths.dB[:index, 0])
        return np.concatenate([paths.v[index], np.exp(self.volatility * forecasts / 2)])


class _WithoutIntegrals(RoughLognormal):
    """The rough driver with no step integrals, for sums at the left end points."""

    __slots__ = ()

    def scale(self, v: Array) -> Values:
        return np.nan
