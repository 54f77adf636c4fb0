"""Control variates of a whole path of the driver, for a method that has no sweep to fit them in.

For any adapted ``g``, the tilt ``M = exp(∫ g dB - ∫ g² dt / 2)`` has the mean 1. By Girsanov's
theorem ``M (∫ h dB - ∫ g h dt)`` has the mean 0, as have the centred products of two such brackets.
A price given the path depends mostly on the noise that the spot shares with the driver, so ``g`` is
that loading, at several sizes. Each ``h`` is a factor's volatility, tapered towards maturity as the
effect of a shock on the rest of its path is.
"""

from typing import Any, NamedTuple

import attrs
import numpy as np

from ....common.arrays import Array
from ....drivers.paths import Paths
from ....model import Evaluation
from ..frame import Frame
from ..survey.pilot import Pilot

# Standard deviations of the logarithms, signed so that M falls as volatility rises. That keeps its
# tail thin; the one of the other sign is made smaller where the pilot shows a fat tail.
_SIZES = (-0.3, 0.15, 0.6, 1.2, 1.9)
_TAPERED_SIZES = np.array([0.4, 1.2])

# On the pilot's paths, of the largest size.
_HIGHEST_EXPONENT = 2.3

# With more factors than this, one sum of their tapered integrals serves them all.
_MOST_TAPERS = 3


class _Integrals(NamedTuple):
    """``∫ g dB`` and ``∫ g² dt``; and for each ``h`` the same, and ``∫ g h dt``."""

    noise: Array
    variance: Array
    tapered: Array
    tapered_variance: Array
    covariance: Array


def _falling(noise: Array, variance: Array) -> Any:
    """The multiple of a noise that has unit variance and falls as its own variance rises."""
    rises = ((noise - noise.mean(axis=-1, keepdims=True)) * variance).sum(axis=-1)
    # Ties, as under a constant volatility, must not be left to rounding.
    sign = np.where(rises >= -1e-9 * np.abs(noise * variance).sum(axis=-1), -1.0, 1.0)
    return sign / np.sqrt(variance.mean(axis=-1) + 1e-200)


def _reversion(paths: Paths) -> Array:
    """The rate at which each factor's distance from its mean shrinks."""
    away = paths.v - paths.v.mean(axis=2, keepdims=True)
    pull = np.einsum("sfp,sfp->f", away[:-1] - away[1:], away[:-1])
    return pull / (np.einsum("s,sfp->f", np.diff(paths.times), away[:-1] ** 2) + 1e-200)


@attrs.frozen(eq=False)
class Tilts:
    """The controls of one problem."""

    frame: Frame
    separates: bool
    reversion: Array
    sizes: Any = None
    tapered_sizes: Any = None

    @classmethod
    def of(cls, frame: Frame, pilot: Pilot) -> "Tilts":
        """Those whose sizes suit the pilot's paths."""
        reversion = np.maximum(_reversion(pilot.paths), 0.01 / pilot.horizon)
        unsized = cls(frame, pilot.separates, reversion)
        found = unsized._integrals(pilot.paths)
        unit, sizes = _falling(found.noise, found.variance), np.array(_SIZES)
        sizes[0] *= (4 / max(-(unit * found.noise).min(), 4)) ** 2
        # A control whose mean rests on rare paths would skew the estimate, unseen by its error.
        for _ in range(8):
            top = sizes[-1] * unit
            if np.max(top * (found.noise - top / 2 * found.variance)) > _HIGHEST_EXPONENT:
                sizes[1:] *= 0.9
        tapered = _falling(found.tapered, found.tapered_variance)
        return attrs.evolve(unsized, sizes=sizes * unit, tapered_sizes=tapered)

    def _integrals(self, paths: Paths) -> _Integrals:
        # Any adapted integrand will do, so one evaluation at one time and spot serves all steps.
        (steps, factors, count), frame, times = paths.dB.shape, self.frame, paths.times
        means, dB = paths.integrals(self.separates)
        states = means.swapaxes(0, 1).reshape(factors, -1)
        at = Evaluation(frame, times.item(-1) / 2, np.reshape(frame.spot, (-1, 1)), states)
        own = frame.driver.scale(states) if self.separates else np.sqrt(at.covariance()[0, 0])
        own = np.broadcast_to(own, states.shape).reshape(factors, steps, count)
        shared = at.diffusion()[0][0]
        uncorrelated = not any(loading.terms for loading in shared)
        dt, left = np.diff(times), times[-1] - (times[1:] + times[:-1]) / 2
        ones, sums = np.ones(steps), np.zeros((5, factors, count))
        for k, (h, rate) in enumerate(zip(own, self.reversion, strict=True)):
            g = np.broadcast_to(shared[k].dense(), states.shape[1]).reshape(steps, count)
            g, taper = h if uncorrelated and not k else g, -np.expm1(-rate * left)
            parts = [(ones, g, dB[:, k]), (dt, g, g), (taper, h, dB[:, k])]
            parts += [(taper**2 * dt, h, h), (taper * dt, g, h)]
            sums[:, k] = [np.einsum("s,sp,sp->p", *part) for part in parts]
        tapered = sums[2:] if factors <= _MOST_TAPERS else sums[2:].sum(axis=1, keepdims=True)
        return _Integrals(*sums[:2].sum(axis=1), *tapered)

    def values(self, paths: Paths) -> Array:
        """The controls less their means, by control and path."""
        found = self._integrals(paths)
        size, unit = self.sizes[:, None], self.tapered_sizes[:, None]
        level = np.exp(size * (found.noise - size / 2 * found.variance))
        centred = unit * (found.tapered - size[:, None] * found.covariance)
        crossed = level[:, None] * centred
        squared = (level[:, None] * (centred**2 - unit**2 * found.tapered_variance))[1::2]
        mixed = [crossed[1:4, 0] * centred[1:4, 1]] if len(unit) > 1 else []
        tapered_size = _TAPERED_SIZES[:, None, None] * unit
        tapered = np.expm1(
            tapered_size * (found.tapered - tapered_size / 2 * found.tapered_variance)
        )
        return np.concatenate([level - 1, *crossed, *squared, *mixed, *tapered])
