"""Control variates from the driver alone.

For any adapted ``g``, ``exp(∫ g dB - ∫ g² dt / 2)`` has the mean 1. A price given the path depends
mostly on ``∫ f(V) dB`` and ``∫ f(V)² dt``, and a few such martingales with ``g`` a multiple of the
volatility ``f`` span most of that dependence. Others taper ``g`` towards maturity, as the effect of
a shock on the remaining variance does. Each is signed to fall as volatility rises, which keeps its
tail thin.
"""

import attrs
import numpy as np

from ..arrays import Array, matmul
from ..drivers.paths import Paths
from ..model import Evaluation
from .frame import Frame

# The standard deviations of the martingales' logarithms: level, then tapered.
_SIZES = np.array([0.15, 0.6, 1.4, 0.4, 1.2])
_TAPERED = np.array([0, 0, 0, 1, 1])

# With more factors than this, one set of controls serves them all.
_MOST_SETS = 2


@attrs.frozen(eq=False)
class Controls:
    """The martingales for one job, sized on the pilot's paths."""

    separates: bool
    reversion: float
    horizon: float
    multiples: Array
    """By set, size and factor."""

    @classmethod
    def sized(cls, frame: Frame, paths: Paths, separates: bool, stiffness: float) -> "Controls":
        """Controls whose sizes suit these paths."""
        horizon = float(paths.times[-1])
        unsized = cls(separates, max(stiffness, 1 / horizon), horizon, np.empty(0))
        ito, variance = unsized._integrals(frame, paths)
        rises = ((ito[0] - ito[0].mean(axis=1, keepdims=True)) * variance[0]).sum(axis=1)
        # Ties, as under a constant volatility, must not be left to rounding.
        signs = np.where(rises >= -1e-9 * np.abs(ito[0] * variance[0]).sum(axis=1), -1.0, 1.0)
        factors = len(signs)
        sets = np.eye(factors) if factors <= _MOST_SETS else np.ones((1, factors))
        deviations = np.sqrt(sets @ variance.mean(axis=2).T)[:, _TAPERED] + 1e-100
        return attrs.evolve(
            unsized, multiples=(_SIZES / deviations)[..., None] * (sets * signs)[:, None]
        )

    @property
    def count(self) -> int:
        """How many there are."""
        return len(self.multiples) * len(_SIZES)

    def _integrals(self, frame: Frame, paths: Paths) -> tuple[Array, Array]:
        """``∫ g dB`` and ``∫ g² dt``, by taper, factor and path."""
        steps, factors, count = paths.dB.shape
        if self.separates:
            assert paths.mean is not None
            states, dB = paths.mean.swapaxes(0, 1).reshape(factors, -1), paths.increment
            f = frame.driver.scale(states)
        else:
            states, dB = paths.v[:-1].swapaxes(0, 1).reshape(factors, -1), paths.dB
            spot = np.reshape(frame.model.spot, (-1, 1))
            f = (
                np.sqrt(Evaluation(frame, self.horizon / 2, spot, states).covariance()[0, 0])
                / spot[0]
            )
        f = np.broadcast_to(f, states.shape).reshape(factors, steps, count).swapaxes(0, 1)
        left = self.horizon - (paths.times[1:] + paths.times[:-1]) / 2
        tapers = np.array([np.ones(steps), -np.expm1(-self.reversion * left)])
        ito = matmul(tapers, (f * dB).reshape(steps, -1))
        variance = matmul(tapers**2 * np.diff(paths.times), (f * f).reshape(steps, -1))
        return ito.reshape(2, factors, count), variance.reshape(2, factors, count)

    def values(self, frame: Frame, paths: Paths) -> Array:
        """The controls less their means, by control and path."""
        ito, variance = (part[_TAPERED] for part in self._integrals(frame, paths))
        multiples = self.multiples[..., None]
        exponents = (multiples * (ito - multiples / 2 * variance)).sum(axis=2)
        return np.expm1(exponents).reshape(self.count, -1)
