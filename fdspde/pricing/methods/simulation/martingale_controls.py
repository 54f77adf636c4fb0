"""Control variates for `MixingSolution`: exponential martingales of a whole path of the driver.

Write ``B`` for the driver's Brownian motions, and ``g`` for the loading of the log spot on them:
``rho * sqrt(V)`` under Heston. Given the path, a price depends mostly on ``∫ g dB``, and next on
the total variance. The shocks to a *factor* (a component of V) move that variance by a multiple of
about ``∫ h dB``, where ``h`` is the factor's volatility times ``1 - exp(-reversion * (T - t))``: a
shock matters less the later it comes.

For any number ``s`` the exponential martingale ``M = exp(s ∫ g dB - s² ∫ g² dt / 2)`` has the mean
1. By Girsanov's theorem each factor's ``H = ∫ h dB - s ∫ g h dt`` is a martingale under the measure
that ``M`` defines. So all of these have the mean 0, and are the controls:

- ``M - 1``, ``M H`` and ``M (H² - ∫ h² dt)``, for several ``s``;
- ``M H H'``, where ``H`` and ``H'`` are those of the first two factors, with independent motions;
- ``exp(c ∫ h dB - c² ∫ h² dt / 2) - 1``, for two numbers ``c``.

The paths keep their own law, so this is not importance sampling. Any ``g`` and ``h`` that are known
at each step's start keep the means at 0, so a crude choice costs only variance.
"""

from typing import NamedTuple

import attrs
import numpy as np

from ....common.arrays import Array
from ....drivers.paths import Paths
from ....evaluation.evaluation import Evaluation
from ..frame import Frame
from ..survey.pilot import Pilot

# Each s is chosen to give log M one of these standard deviations. For a positive one M falls as the
# volatility rises, which keeps its tail thin. One small negative one covers the other side.
_DEVIATIONS = (-0.3, 0.15, 0.6, 1.2, 1.9)

# Which of the `_DEVIATIONS` get the controls M (H² - ∫ h² dt).
_WITH_SQUARES = slice(1, None, 2)

# Which of the `_DEVIATIONS` get the control M H H'.
_WITH_PRODUCT = slice(1, 4)

# Each c is chosen to give c ∫ h dB one of these standard deviations.
_FACTOR_DEVIATIONS = np.array([0.4, 1.2])

# The negative deviation shrinks if a pilot's ∫ g dB lies beyond this many deviations on its side.
_NORMAL_EXTREME = 4

# The positive deviations shrink while log M is above this on any of the pilot's paths. A control
# whose mean rests on rare paths would skew the estimate, and its standard error would not show it.
_HIGHEST_EXPONENT = 2.3

# Each round of shrinking multiplies the positive deviations by this.
_SHRINKAGE = 0.9

# The shrinking stops after this many rounds, when they are under half of what they were.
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
    """Integrals up to maturity. Those with ``h`` are ``(factors, paths)``, the rest by path."""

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
    """Whether the driver's integrals over each step stand for V and dB, in place of the start's V.

    If not, the spot's volatility stands in for each factor's in ``h``.
    """
    reversion: Array
    """The rate of mean reversion of each factor."""
    sizes: Array
    """The numbers ``s``."""
    h_scales: Array
    """By factor, the multiple of ``h`` that gives ``∫ h dB`` a variance of 1."""

    @classmethod
    def of(cls, frame: Frame, pilot: Pilot) -> "MartingaleControls":
        """Choose ``s`` and ``h`` to suit the pilot's paths."""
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
        s, scales = self.sizes[:, None], self.h_scales[:, None]
        M = np.exp(_exponent(s, g_dB, gg_dt))  # (s, paths)
        H = scales * (h_dB - s[:, None] * gh_dt)  # (s, factors, paths)
        linear = M[:, None] * H
        squares = M[:, None] * (H**2 - scales**2 * hh_dt)
        controls = [M - 1, *linear, *squares[_WITH_SQUARES]]
        if len(scales) > 1:
            controls.append(linear[_WITH_PRODUCT, 0] * H[_WITH_PRODUCT, 1])
        c = _FACTOR_DEVIATIONS[:, None, None] * scales
        controls.extend(np.expm1(_exponent(c, h_dB, hh_dt)))
        return np.concatenate(controls)


def _exponent(s: Array, noise: Array, variance: Array) -> Array:
    """The log of the exponential martingale of ``s * noise``, given the noise's ``∫ g² dt``."""
    return s * (noise - s / 2 * variance)


def _sizes(g_dB: Array, gg_dt: Array) -> Array:
    """The numbers ``s`` for the `_DEVIATIONS`, shrunk to give M thin tails on these paths."""
    scale, deviations = _signed_scale(g_dB, gg_dt), np.array(_DEVIATIONS)
    extreme = -(scale * g_dB).min()
    deviations[0] *= (_NORMAL_EXTREME / max(extreme, _NORMAL_EXTREME)) ** 2
    for _ in range(_MOST_SHRINKINGS):
        if _exponent(deviations[-1] * scale, g_dB, gg_dt).max() > _HIGHEST_EXPONENT:
            deviations[1:] *= _SHRINKAGE
    return deviations * scale


def _signed_scale(noise: Array, variance: Array) -> Array:
    """The multiplier that gives a noise a variance of 1, and makes it low on volatile paths.

    ``noise`` is an integral such as ``∫ g dB``, and ``variance`` is its ``∫ g² dt``, by path.
    """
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
    """The integrals of ``g`` and ``h`` along some paths. Factor ``k`` has the motion ``k``."""
    steps, factors, count = paths.dB.shape
    times = paths.times
    v, dB = paths.integrals(separates)
    v = v.swapaxes(0, 1).reshape(factors, steps * count)
    # Any adapted integrand gives a martingale, so one time and spot serve for all steps.
    model = Evaluation(frame, times.item(-1) / 2, np.reshape(frame.spot, (-1, 1)), v)
    volatilities = frame.driver.scale(v) if separates else np.sqrt(model.covariance()[0, 0])
    volatilities = np.broadcast_to(volatilities, v.shape).reshape(factors, steps, count)
    loadings_by_asset, _ = model.diffusion()
    loadings = loadings_by_asset[0]  # of the spot on each motion of B
    uncorrelated = not any(loading.terms for loading in loadings)  # all are identically 0

    def over_steps(by_step: Array, a: Array, b: Array) -> Array:
        return np.einsum("s,sp,sp->p", by_step, a, b)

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
