"""Strang splitting of a one-factor diffusion into two flows that are known exactly."""

from abc import abstractmethod
from typing import Any

import attrs
import numpy as np

from .. import validation as check
from ..arrays import Array, Values
from ..parameters import Parameter, value_at
from .base import Move, SecondOrderDriver, decay

POWERS = (0, 0.5, 1)


class SplittingDriver(SecondOrderDriver):
    """Half a step of Stratonovich drift, the flow of the noise, and the other half of the drift.

    The step integrals of ``f(v) = v**power`` ride along as two more components, so they have the
    scheme's weak order 2. With a power of 0 the mean is the plain average of V.
    """

    __slots__ = ()
    power: float

    @abstractmethod
    def drift_flow(self, t: float, dt: float, v: Array) -> Array:
        """Follow the Stratonovich drift, frozen at ``t``, for ``dt``."""

    @abstractmethod
    def noise_flow(self, t: float, dB: Array, v: Array) -> Array:
        """Follow ``beta``, frozen at ``t``, for ``dB``."""

    def scale(self, v: Array) -> Values:
        return v**self.power

    def advance(self, t: float, dt: float, v: Array, dB: Array) -> Array | Move:
        t += dt / 2
        before = self.drift_flow(t, dt / 2, v)
        after = self.noise_flow(t, dB, before)
        end = self.drift_flow(t, dt / 2, after)
        if not self.power:
            return Move(end, (v + before + after + end) / 4, dB)

        # Simpson's rule along the noise's flow gives the Stratonovich integral of f.
        halfway = self.noise_flow(t, dB / 2, before)
        f_before, f_after = self.scale(before), self.scale(after)
        ito = dB / 6 * (f_before + 4 * self.scale(halfway) + f_after)
        if self.power == 1:
            ito -= dt / 4 * (self.beta(t, before) + self.beta(t, after))
            root = np.sqrt((v * v + before * before + after * after + end * end) / 4)
            mean = f_mean = np.copysign(root, before + after)
        else:
            ito -= (
                dt
                / 8
                * (_ratio(self.beta(t, before), f_before) + _ratio(self.beta(t, after), f_after))
            )
            mean = (v + before + after + end) / 4
            f_mean = np.sqrt(mean)
        return Move(end, mean, _ratio(ito, f_mean))


def _ratio(a: Array, b: Array) -> Array:
    return np.divide(a, b, out=np.zeros(b.shape), where=b != 0)


@attrs.frozen(kw_only=True)
class _Lognormal(SplittingDriver):
    """``beta = volatility * V``, which keeps V positive."""

    v0: float = check.field(check.number, minimum=0)
    volatility: Parameter = check.field(check.function_or_number, minimum=0)
    power: float = check.field(check.choice, 1, among=POWERS)
    lower = 0.0

    def _volatility(self, t: float) -> float:
        return value_at("volatility", self.volatility, t, minimum=0)

    def beta(self, t: float, v: Array) -> Values:
        return self._volatility(t) * v

    def noise_flow(self, t: float, dB: Array, v: Array) -> Array:
        return v * np.exp(self._volatility(t) * dB)


@attrs.frozen(kw_only=True)
class GeometricBrownian(_Lognormal):
    """``dV = drift V dt + volatility V dB``, stepped exactly. It knows its density.

    Args:
        v0: The initial value.
        drift: Per unit of time; a number or a function of time.
        volatility: The same.
        power: 0, 0.5 or 1. The step integrals are those of ``V**power``.

    Example:
        >>> driver = fd.GeometricBrownian(v0=0.2, drift=0, volatility=0.4)
    """

    drift: Parameter = check.field(check.function_or_number, 0.0)

    def alpha(self, t: float, v: Array) -> Values:
        return value_at("drift", self.drift, t) * v

    def drift_flow(self, t: float, dt: float, v: Array) -> Array:
        return v * np.exp((value_at("drift", self.drift, t) - self._volatility(t) ** 2 / 2) * dt)

    def score(self, t: float, v: Array) -> Values:
        drift = check.number("drift (for the density)", self.drift)
        volatility = check.number("volatility (for the density)", self.volatility, above=0)
        return ((drift - volatility**2 / 2) * t - np.log(v / self.v0)) / (volatility * t)


@attrs.frozen(kw_only=True)
class _Reverting(_Lognormal):
    kappa: Parameter = check.field(check.function_or_number, minimum=0)
    theta: Parameter = check.field(check.function_or_number, minimum=0)

    def _reversion(self, t: float) -> Any:
        return value_at("kappa", self.kappa, t, minimum=0), value_at(
            "theta", self.theta, t, minimum=0
        )


@attrs.frozen(kw_only=True)
class RevertingLognormal(_Reverting):
    """``dV = kappa (theta - V) dt + volatility V dB``, by Strang splitting (weak order 2).

    Args:
        v0: The initial value.
        kappa: The speed of reversion. Like the next two, a number or a function of time.
        theta: The level of reversion.
        volatility: Of the logarithm of V.
        power: 0, 0.5 or 1. The step integrals are those of ``V**power``.

    Example:
        >>> driver = fd.RevertingLognormal(v0=0.2, kappa=5, theta=0.18, volatility=0.9)
    """

    def alpha(self, t: float, v: Array) -> Values:
        kappa, theta = self._reversion(t)
        return kappa * (theta - v)

    def drift_flow(self, t: float, dt: float, v: Array) -> Array:
        kappa, theta = self._reversion(t)
        rate = kappa + self._volatility(t) ** 2 / 2
        return v * np.exp(-rate * dt) + kappa * theta * decay(rate, dt)


@attrs.frozen(kw_only=True)
class Logistic(_Reverting):
    """``dV = kappa V (theta - V) dt + volatility V dB``, by Strang splitting (weak order 2).

    Args:
        v0: The initial value.
        kappa: The speed of reversion. Like the next two, a number or a function of time.
        theta: The level of reversion.
        volatility: Of the logarithm of V.
        power: 0, 0.5 or 1. The step integrals are those of ``V**power``.

    Example:
        >>> driver = fd.Logistic(v0=0.2, kappa=8, theta=0.22, volatility=0.7)
    """

    def alpha(self, t: float, v: Array) -> Values:
        kappa, theta = self._reversion(t)
        return kappa * v * (theta - v)

    def drift_flow(self, t: float, dt: float, v: Array) -> Array:
        kappa, theta = self._reversion(t)
        growth = kappa * theta - self._volatility(t) ** 2 / 2
        return v / (np.exp(-growth * dt) + kappa * decay(growth, dt) * v)
