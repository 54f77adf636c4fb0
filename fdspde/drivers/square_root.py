"""The square-root (Cox-Ingersoll-Ross) process, such as the variance in Heston's model.

Each step draws V from Andersen's quadratic-exponential (QE) law, which has the right mean and
variance: a shifted square of a normal or, near 0, an atom at 0 with an exponential tail.

A step also gives its *step integrals*, through a ``mean`` and an ``increment``::

    ∫ V dt = mean * dt          ∫ sqrt(V) dB = sqrt(mean) * increment

A model whose noise is proportional to ``scale(V) = sqrt(V)`` needs them for weak order 2.
"""

from __future__ import annotations

import math

import attrs
import numpy as np
from scipy import special

from ..common import buffers
from ..common import validation as check
from ..common.arrays import Array, Values
from ..common.parameters import Parameter, value_at, values_at
from ..evaluation.overrides import built_in
from ..kernels.matching import TINY, square_root_steps
from .base import Driver, EulerForm, Move, built_in_driver, checked_noise, one_factor_paths
from .innovations import Innovations
from .paths import Paths
from .second_order import SecondOrderDriver, decay

_PARAMETERS = ("kappa", "theta", "volatility")


@built_in_driver
@attrs.frozen(kw_only=True)
class SquareRoot(SecondOrderDriver):
    """``dV = kappa (theta - V) dt + volatility sqrt(V) dB``, by Andersen's QE step (order 2).

    V stays non-negative, also where the Feller condition fails. Each step has the exact mean and
    variance for the parameters at its middle. The step integrals are those of ``sqrt(V)``. With
    constant, positive parameters the driver has a :meth:`~Driver.score`.

    Args:
        v0: The initial value.
        kappa: The speed of reversion. Like the next two, a number or a function of time.
        theta: The level of reversion.
        volatility: The factor of ``sqrt(V) dB``, which may be 0.

    Example:
        >>> driver = fd.SquareRoot(v0=0.04, kappa=0.5, theta=0.04, volatility=1)
        >>> float(driver.sample(fd.time_grid(1, 8), paths=1000, seed=0).v.min())
        0.0
    """

    v0: float = check.field(check.number, minimum=0)
    kappa: Parameter = check.field(check.function_or_number, minimum=0)
    theta: Parameter = check.field(check.function_or_number, minimum=0)
    volatility: Parameter = check.field(check.function_or_number, minimum=0)
    lower = 0.0
    follows_coefficients = True

    def _parameters(self, t: float) -> list[float]:
        return [value_at(name, getattr(self, name), t, minimum=0) for name in _PARAMETERS]

    @built_in
    def alpha(self, t: float, v: Array) -> Values:
        kappa, theta, _ = self._parameters(t)
        return kappa * (theta - v)

    @built_in
    def beta(self, t: float, v: Array) -> Values:
        _, _, volatility = self._parameters(t)
        return volatility * np.sqrt(v)

    @built_in
    def scale(self, v: Array) -> Values:
        return np.sqrt(v)

    def _constant_form(self) -> EulerForm | None:
        if callable(self.kappa) or callable(self.theta) or callable(self.volatility):
            return None
        drift = self.kappa * self.theta, -self.kappa, 0.0  # the coefficients of 1, V and V**2
        return EulerForm(drift, self.volatility, power=0.5)

    def _steps(self, starts: Array, dt: Array, v0: Values, dB: Array) -> tuple[Array, ...]:
        """V, the mean, the increment and the law, for ``dB`` of shape ``(steps, paths)``.

        The law is that of ``∫ sqrt(V) dB`` given the past: its deviation, and the root of
        Andersen's psi. Its shape is ``(2, steps, paths)``.
        """
        middles = starts + dt / 2
        parameters = [
            values_at(name, getattr(self, name), middles, minimum=0) for name in _PARAMETERS
        ]
        v = buffers.empty((len(dt) + 1, dB.shape[1]))
        v[0] = v0
        integrals = buffers.empty((4, *dB.shape))
        square_root_steps(dt, np.array(parameters), dB, v, integrals)
        return v, integrals[0], integrals[1], integrals[2:]

    @built_in
    def advance(self, t: float, dt: float, v: Array, dB: Array) -> Move:
        start, noise = np.broadcast_arrays(v, dB[:1])
        starts, lengths = np.array([[t], [dt]], dtype=float)
        one_step = noise.astype(float).reshape(1, -1)
        path, mean, increment, _ = self._steps(starts, lengths, start.ravel(), one_step)
        return Move(*(array[-1].reshape(start.shape) for array in (path, mean, increment)))

    @built_in
    def evolve(self, times: Array, dB: Array) -> Paths:
        if not self._compiles("advance", "restrict"):  # a subclass has changed the step
            return Driver.evolve(self, times, dB)
        paths, _ = self._paths_and_law(times, dB)
        return paths

    def innovations(self, times: Array, dB: Array) -> Innovations:
        """The paths, with each step's ``∫ sqrt(V) dB`` and its law, for control variates.

        :meta private:
        """
        if not self._compiles("advance", "restrict", "evolve", "scale"):
            return Driver.innovations(self, times, dB)
        paths, law = self._paths_and_law(times, dB)
        return Innovations.integrals(paths, self.scale, law)

    def _paths_and_law(self, times: Array, dB: Array) -> tuple[Paths, Array]:
        times, dB = checked_noise(self, times, dB)
        v, mean, increment, law = self._steps(times[:-1], np.diff(times), self.v0, dB[:, 0])
        return one_factor_paths(self, times, dB, v, mean, increment), law

    def score(self, t: float, v: Array) -> Values:
        # The score is d(p beta)/dv / p, for beta = volatility sqrt(v) and V's density p. That is
        # non-central chi-squared: p ~ exp(-c v) v**(order / 2) I_order(z), with Bessel's I.
        kappa, theta, volatility = (
            check.number(f"{name} (for the density)", getattr(self, name), above=0)
            for name in _PARAMETERS
        )
        c = 2 / (volatility**2 * decay(kappa, t))
        order = 2 * kappa * theta / volatility**2 - 1
        inside = np.maximum(v, TINY)
        z = 2 * c * np.sqrt(self.v0 * math.exp(-kappa * t) * inside)
        with np.errstate(all="ignore"):
            ratio = special.ive(order + 1, z) / special.ive(order, z)
        # Where the Bessel functions underflow, Amos's bound on their ratio is sharp.
        ratio = np.where(ratio > 0, ratio, z / (order + 1 + np.hypot(order + 1, z)))
        ratio = np.where(np.isfinite(ratio), ratio, 0.0)
        score = volatility * (order + 0.5 - c * inside + z * ratio / 2) / np.sqrt(inside)
        return np.where(v > 0, score, 0.0)
