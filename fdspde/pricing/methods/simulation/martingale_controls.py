"""Control variates for `MixingSolution`: exponential martingales of a whole path of the driver.

Write ``B`` for the driver's Brownian motion, and ``g`` for the loading of the log spot on it. Given
the path, a price depends mostly on the shared noise ``∫ g dB``, and next on the total variance. The
shocks to a factor move that variance by about ``∫ h dB``, where ``h`` is the factor's volatility
times ``1 - exp(-reversion * (T - t))``: a shock matters less the later it comes.

For any size ``s`` the exponential martingale ``M = exp(s ∫ g dB - s² ∫ g² dt / 2)`` has the mean 1.
By Girsanov's theorem ``H = ∫ h dB - s ∫ g h dt`` is a martingale under the measure that ``M``
defines. So all of these have the mean 0, and are the controls:

- ``M - 1``, ``M H`` and ``M (H² - ∫ h² dt)``, at several sizes;
- ``M H H'`` for the first two factors, whose Brownian motions are independent;
- the exponential martingales of ``∫ h dB``, less 1.

The paths keep their own law, so this is not importance sampling.
"""

from typing import NamedTuple

import attrs
import numpy as np

from ....common.arrays import Array
from ....drivers.paths import Paths
from ....evaluation.evaluation import Evaluation
from ..frame import Frame
from ..survey.pilot import Pilot

# The standard deviations of log M. At a positive size M falls as the volatility rises, which keeps
# its tail thin. One small negative size covers the other side.
_SIZES = (-0.3, 0.15, 0.6, 1.2, 1.9)

# Which of those sizes get the controls M (H² - ∫ h² dt).
_SIZES_WITH_SQUARES = slice(1, None, 2)

# Which of them get the control M H H'.
_SIZES_WITH_PRODUCT = slice(1, 4)

# The standard deviations of the logarithms of the exponential martingales of ∫ h dB.
_FACTOR_SIZES = np.array([0.4, 1.2])

# The negative size shrinks if the pilot has a noise beyond this many deviations on its side.
_NORMAL_REACH = 4

# The positive sizes shrink until log M is below this on all of the pilot's paths. A control whose
# mean rests on rare paths would skew the estimate, and its standard error would not show that.
_HIGHEST_EXPONENT = 2.3

# Each round of shrinking multiplies the positive sizes by this.
_SHRINKAGE = 0.9

# The shrinking stops after this many rounds, when the sizes are under half of what they were.
_MOST_SHRINKINGS = 8

# With more factors than this, one sum of their ∫ h dB serves them all.
_MOST_SEPARATE_FACTORS = 3

# The least reversion times maturity. A factor that does not revert gets an h linear in T - t.
_LEAST_REVERSION = 0.01

# A relative difference below this is rounding.
_ROUNDING = 1e-9

# Keeps the divisions finite if a factor or a loading is constant.
_TINY = 1e-200


class _Integrals(NamedTuple):
    """Integrals up to maturity, by path. The last three are by factor and path."""

    g_dB: Array
    gg_dt: Array
    h_dB: Array
    hh_dt: Array
    gh_dt: Array


@attrs.frozen(eq=False)
class MartingaleControls:
    """Computes the control variates of one problem along any paths of its driver."""

    frame: Frame
    separates: bool
    """Whether the model can use the driver's step integrals."""
    reversion: Array
    """The rate of mean reversion of each factor."""
    sizes: Array
    """The multiples ``s`` of ``g``."""
    h_scales: Array
    """By factor, the multiple of ``h`` that gives ``∫ h dB`` a variance of 1."""

    @classmethod
    def of(cls, frame: Frame, pilot: Pilot) -> "MartingaleControls":
        """Choose the sizes that suit the pilot's paths."""
        reversion = np.maximum(_reversion(pilot.paths), _LEAST_REVERSION / pilot.horizon)
        integrals = _integrals(frame, pilot.paths, pilot.separates, reversion)
        sizes = _sizes(integrals.g_dB, integrals.gg_dt)
        h_scales = _signed_scale(integrals.h_dB, integrals.hh_dt)
        return cls(frame, pilot.separates, reversion, sizes, h_scales)

    def values(self, paths: Paths) -> Array:
        """The controls, by control and path. Each has the mean 0."""
        g_dB, gg_dt, h_dB, hh_dt, gh_dt = _integrals(
            self.frame, paths, self.separates, self.reversion
        )
        sizes, scales = self.sizes[:, None], self.h_scales[:, None]
        # M is by size and path, and H by size, factor and path.
        M = np.exp(_exponent(sizes, g_dB, gg_dt))
        H = scales * (h_dB - sizes[:, None] * gh_dt)
        linear = M[:, None] * H
        squares = M[:, None] * (H**2 - scales**2 * hh_dt)
        controls = [M - 1, *linear, *squares[_SIZES_WITH_SQUARES]]
        if len(scales) > 1:
            controls.append(linear[_SIZES_WITH_PRODUCT, 0] * H[_SIZES_WITH_PRODUCT, 1])
        controls.extend(np.expm1(_exponent(_FACTOR_SIZES[:, None, None] * scales, h_dB, hh_dt)))
        return np.concatenate(controls)


def _exponent(size: Array, noise: Array, variance: Array) -> Array:
    """The logarithm of the exponential martingale of ``size * noise``."""
    return size * (noise - size / 2 * variance)


def _sizes(noise: Array, variance: Array) -> Array:
    """The multiples of a noise whose exponential martingales have thin tails on these paths."""
    scale, sizes = _signed_scale(noise, variance), np.array(_SIZES)
    reach = -(scale * noise).min()
    sizes[0] *= (_NORMAL_REACH / max(reach, _NORMAL_REACH)) ** 2
    for _ in range(_MOST_SHRINKINGS):
        if _exponent(sizes[-1] * scale, noise, variance).max() > _HIGHEST_EXPONENT:
            sizes[1:] *= _SHRINKAGE
    return sizes * scale


def _signed_scale(noise: Array, variance: Array) -> Array:
    """The multiple of a noise that has unit variance, and that falls as its variance rises."""
    covariance = ((noise - noise.mean(axis=-1, keepdims=True)) * variance).sum(axis=-1)
    # Under a constant volatility the covariance is 0, and rounding must not choose the sign.
    rises = covariance >= -_ROUNDING * np.abs(noise * variance).sum(axis=-1)
    return np.where(rises, -1.0, 1.0) / np.sqrt(variance.mean(axis=-1) + _TINY)


def _reversion(paths: Paths) -> Array:
    """The least-squares rate at which each factor's distance from its mean shrinks."""
    distance = paths.v - paths.v.mean(axis=2, keepdims=True)
    pull = np.einsum("sfp,sfp->f", distance[:-1] - distance[1:], distance[:-1])
    return pull / (np.einsum("s,sfp->f", np.diff(paths.times), distance[:-1] ** 2) + _TINY)


def _integrals(frame: Frame, paths: Paths, separates: bool, reversion: Array) -> _Integrals:
    steps, factors, count = paths.dB.shape
    times = paths.times
    v, dB = paths.integrals(separates)
    states = v.swapaxes(0, 1).reshape(factors, -1)
    # Any adapted integrand gives a martingale, so one time and spot serve for all steps.
    model = Evaluation(frame, times.item(-1) / 2, np.reshape(frame.spot, (-1, 1)), states)
    volatilities = frame.driver.scale(states) if separates else np.sqrt(model.covariance()[0, 0])
    volatilities = np.broadcast_to(volatilities, states.shape).reshape(factors, steps, count)
    loadings = model.diffusion()[0][0]
    uncorrelated = not any(loading.terms for loading in loadings)

    def over_steps(weights: Array, first: Array, second: Array) -> Array:
        return np.einsum("s,sp,sp->p", weights, first, second)

    dt = np.diff(times)
    remaining = times[-1] - (times[1:] + times[:-1]) / 2
    g_dB, gg_dt, h_dB, hh_dt, gh_dt = np.zeros((5, factors, count))
    for k, volatility in enumerate(volatilities):
        if uncorrelated and k == 0:
            g = volatility  # the spot shares no noise, and a g of 0 would waste the controls
        else:
            g = np.broadcast_to(loadings[k].dense(), steps * count).reshape(steps, count)
        taper = -np.expm1(-reversion[k] * remaining)
        g_dB[k] = over_steps(np.ones(steps), g, dB[:, k])
        gg_dt[k] = over_steps(dt, g, g)
        h_dB[k] = over_steps(taper, volatility, dB[:, k])
        hh_dt[k] = over_steps(taper**2 * dt, volatility, volatility)
        gh_dt[k] = over_steps(taper * dt, g, volatility)
    if factors > _MOST_SEPARATE_FACTORS:
        h_dB, hh_dt, gh_dt = (rows.sum(axis=0, keepdims=True) for rows in (h_dB, hh_dt, gh_dt))
    return _Integrals(g_dB.sum(axis=0), gg_dt.sum(axis=0), h_dB, hh_dt, gh_dt)
