"""Strang splitting of a one-factor diffusion into two flows that are known exactly.

For ``dV = alpha dt + beta dB``, one flow solves ``dV = (alpha - beta beta' / 2) dt``, which is the
Stratonovich drift, and the other ``dV = beta dB`` as an ordinary equation. The splitting is that of
Ninomiya and Victoir, and has weak order 2. Three drivers whose noise is proportional to V are built
on it here, and the Gaussian driver in `ornstein_uhlenbeck`.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from typing import ClassVar

import attrs
import numpy as np

from ..common import validation as check
from ..common.arrays import Array, Values
from ..common.parameters import Parameter, value_at, values_at
from ..evaluation.overrides import built_in
from ..kernels.splitting import drifted, shaken, splitting_steps, step_integrals
from .base import Driver, EulerForm, Move, built_in_driver, checked_noise, one_factor_paths
from .paths import Paths
from .second_order import SecondOrderDriver, decay

# The powers of V whose step integrals the compiled steps can supply.
_POWERS = (0, 0.5, 1)


class SplittingDriver(SecondOrderDriver):
    """Half a step of Stratonovich drift, the flow of the noise, and the other half of the drift.

    The step integrals ``∫ f² dt`` and ``∫ f dB`` of ``f = V**power`` follow the same flows, so
    they too have weak order 2. With a power of 0, `Move.mean` is the plain average of V.
    """

    __slots__ = ()
    power: float

    #: Whether ``beta`` is the volatility times V, or the volatility alone.
    _proportional: ClassVar[bool]

    _step_methods = (*SecondOrderDriver._step_methods, "drift_flow", "noise_flow")

    @abstractmethod
    def _along(self, name: str, times: Array) -> Array:
        """A parameter at each of the times."""

    @abstractmethod
    def _drift_map(self, t: Array, dt: Values) -> tuple[Values, ...]:
        """The ``a, b, c, d`` with which the drift takes ``v`` to ``(a v + b) / (c v + d)``."""

    @built_in
    def drift_flow(self, t: float, dt: float, v: Array) -> Array:
        """Follow the Stratonovich drift, frozen at ``t``, for ``dt``."""
        return _on_arrays(drifted)(*self._drift_map(np.array([t]), dt), v)

    @built_in
    def noise_flow(self, t: float, dB: Array, v: Array) -> Array:
        """Follow ``beta``, frozen at ``t``, for ``dB``."""
        noise = self._along("volatility", np.array([t])) * dB
        return _on_arrays(shaken)(self._proportional, noise, v)

    @built_in
    def scale(self, v: Array) -> Values:
        return v**self.power

    @built_in
    def advance(self, t: float, dt: float, v: Array, dB: Array) -> Array | Move:
        middle = t + dt / 2
        before = self.drift_flow(middle, dt / 2, v)
        halfway = self.noise_flow(middle, dB / 2, before)
        after = self.noise_flow(middle, dB, before)
        end = self.drift_flow(middle, dt / 2, after)
        scales = [self.scale(state) for state in (before, halfway, after)]
        betas = self.beta(middle, before), self.beta(middle, after)
        states = v, before, after, end
        return Move(end, *_on_arrays(step_integrals)(self.power, dt, dB, states, scales, betas))

    @built_in
    def evolve(self, times: Array, dB: Array) -> Paths:
        if not self._compiles("advance", "drift_flow", "noise_flow", "beta", "scale", "restrict"):
            return Driver.evolve(self, times, dB)
        times, dB = checked_noise(self, times, dB)
        dt = np.diff(times)
        middles = times[:-1] + dt / 2
        flows = np.empty((5, len(dt)))  # the drift's a, b, c and d, and the volatility
        flows[0], flows[1], flows[2], flows[3] = self._drift_map(middles, dt / 2)
        flows[4] = self._along("volatility", middles)
        v = np.empty((len(times), dB.shape[2]))
        v[0] = self.v0
        integrals = np.empty((2, len(dt), dB.shape[2]))
        splitting_steps(dt, flows, self._proportional, float(self.power), dB[:, 0], v, integrals)
        return one_factor_paths(self, times, dB, v, *integrals)


def _on_arrays(formula: Callable[..., Values]) -> Callable[..., Values]:
    """The Python function behind a compiled formula, which takes whole arrays."""
    return getattr(formula, "py_func", formula)


@attrs.frozen(kw_only=True)
class _Lognormal(SplittingDriver):
    """A driver with ``beta = volatility * V``, which keeps V positive."""

    v0: float = check.field(check.number, minimum=0)
    volatility: Parameter = check.field(check.function_or_number, minimum=0)
    power: float = check.field(check.choice, 1, among=_POWERS)
    lower = 0.0
    _proportional = True

    def _along(self, name: str, times: Array) -> Array:
        return values_at(name, getattr(self, name), times, minimum=0)

    @built_in
    def beta(self, t: float, v: Array) -> Values:
        return value_at("volatility", self.volatility, t, minimum=0) * v


@built_in_driver
@attrs.frozen(kw_only=True)
class GeometricBrownian(_Lognormal):
    """``dV = drift V dt + volatility V dB``, stepped exactly if the parameters are constant.

    With such parameters, and a positive volatility, the driver has a :meth:`~Driver.score`.

    Args:
        v0: The initial value.
        drift: The rate of growth; a number or a function of time.
        volatility: The volatility of the logarithm of V; a number or a function of time.
        power: 0, 0.5 or 1. The step integrals are those of ``V**power``.

    Example:
        >>> driver = fd.GeometricBrownian(v0=0.2, drift=0, volatility=0.4)
    """

    drift: Parameter = check.field(check.function_or_number, 0.0)
    follows_coefficients = True

    @built_in
    def alpha(self, t: float, v: Array) -> Values:
        return value_at("drift", self.drift, t) * v

    def _constant_form(self) -> EulerForm | None:
        if callable(self.drift) or callable(self.volatility):
            return None
        return EulerForm(drift=(0.0, self.drift, 0.0), volatility=self.volatility, power=1.0)

    def _drift_map(self, t: Array, dt: Values) -> tuple[Values, ...]:
        growth = values_at("drift", self.drift, t) - self._along("volatility", t) ** 2 / 2
        return np.exp(growth * dt), 0.0, 0.0, 1.0

    drift_flow = SplittingDriver.drift_flow  # so that the manual lists it for this class

    def score(self, t: float, v: Array) -> Values:
        drift = check.number("drift (for the density)", self.drift)
        volatility = check.number("volatility (for the density)", self.volatility, above=0)
        return ((drift - volatility**2 / 2) * t - np.log(v / self.v0)) / (volatility * t)


@attrs.frozen(kw_only=True)
class _Reverting(_Lognormal):
    """A lognormal driver that reverts to a level."""

    kappa: Parameter = check.field(check.function_or_number, minimum=0)
    theta: Parameter = check.field(check.function_or_number, minimum=0)

    def _reversion(self, t: float) -> tuple[float, float]:
        kappa = value_at("kappa", self.kappa, t, minimum=0)
        theta = value_at("theta", self.theta, t, minimum=0)
        return kappa, theta


@built_in_driver
@attrs.frozen(kw_only=True)
class RevertingLognormal(_Reverting):
    """``dV = kappa (theta - V) dt + volatility V dB``, by Strang splitting (weak order 2).

    Args:
        v0: The initial value.
        kappa: The speed of reversion. Like the next two, a number or a function of time.
        theta: The level of reversion.
        volatility: The volatility of the logarithm of V.
        power: 0, 0.5 or 1. The step integrals are those of ``V**power``.

    Example:
        >>> driver = fd.RevertingLognormal(
        ...     v0=0.2, kappa=5, theta=0.18, volatility=0.9
        ... )
    """

    follows_coefficients = True

    @built_in
    def alpha(self, t: float, v: Array) -> Values:
        kappa, theta = self._reversion(t)
        return kappa * (theta - v)

    def _constant_form(self) -> EulerForm | None:
        if callable(self.kappa) or callable(self.theta) or callable(self.volatility):
            return None
        drift = self.kappa * self.theta, -self.kappa, 0.0  # the coefficients of 1, V and V**2
        return EulerForm(drift, self.volatility, power=1.0)

    def _drift_map(self, t: Array, dt: Values) -> tuple[Values, ...]:
        kappa, theta = self._along("kappa", t), self._along("theta", t)
        rate = kappa + self._along("volatility", t) ** 2 / 2
        return np.exp(-rate * dt), kappa * theta * decay(rate, dt), 0.0, 1.0

    drift_flow = SplittingDriver.drift_flow  # so that the manual lists it for this class


@built_in_driver
@attrs.frozen(kw_only=True)
class Logistic(_Reverting):
    """``dV = kappa V (theta - V) dt + volatility V dB``, by Strang splitting (weak order 2).

    Args:
        v0: The initial value.
        kappa: The speed of reversion. Like the next two, a number or a function of time.
        theta: The level of reversion.
        volatility: The volatility of the logarithm of V.
        power: 0, 0.5 or 1. The step integrals are those of ``V**power``.

    Example:
        >>> driver = fd.Logistic(v0=0.2, kappa=8, theta=0.22, volatility=0.7)
    """

    follows_coefficients = True

    @built_in
    def alpha(self, t: float, v: Array) -> Values:
        kappa, theta = self._reversion(t)
        return kappa * v * (theta - v)

    def _constant_form(self) -> EulerForm | None:
        if callable(self.kappa) or callable(self.theta) or callable(self.volatility):
            return None
        drift = 0.0, self.kappa * self.theta, -self.kappa  # the coefficients of 1, V and V**2
        return EulerForm(drift, self.volatility, power=1.0)

    def _drift_map(self, t: Array, dt: Values) -> tuple[Values, ...]:
        kappa, theta = self._along("kappa", t), self._along("theta", t)
        growth = kappa * theta - self._along("volatility", t) ** 2 / 2
        return 1.0, 0.0, kappa * decay(growth, dt), np.exp(-growth * dt)

    drift_flow = SplittingDriver.drift_flow  # so that the manual lists it for this class
