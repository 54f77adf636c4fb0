"""The square-root (CIR) driver."""

import math

import attrs
import numpy as np
from scipy import special

from ..common import validation as check
from ..common.arrays import Array, Values
from ..common.parameters import Parameter, value_at
from ..kernels.matching import TINY, square_root_steps
from .base import (
    Move,
    SecondOrderDriver,
    checked_noise,
    decay,
    inherits,
    one_factor_paths,
    values_at,
)
from .innovations import Innovations
from .paths import Paths

_PARAMETERS = ("kappa", "theta", "volatility")


@attrs.frozen(kw_only=True)
class SquareRoot(SecondOrderDriver):
    """``dV = kappa (theta - V) dt + volatility sqrt(V) dB``, by Andersen's QE step (order 2).

    V stays non-negative and keeps its exact conditional mean and variance, also where the Feller
    condition fails. The step integrals are those of ``sqrt(V)``. It knows its density.

    Args:
        v0: The initial value.
        kappa: The speed of reversion. Like the next two, a number or a function of time.
        theta: The level of reversion.
        volatility: May be 0.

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

    def _parameters(self, t: float) -> list[float]:
        return [value_at(name, getattr(self, name), t, minimum=0) for name in _PARAMETERS]

    def alpha(self, t: float, v: Array) -> Values:
        kappa, theta, _ = self._parameters(t)
        return kappa * (theta - v)

    def beta(self, t: float, v: Array) -> Values:
        return self._parameters(t)[2] * np.sqrt(v)

    def scale(self, v: Array) -> Values:
        return np.sqrt(v)

    def _steps(self, starts: Array, dt: Array, v0: Values, dB: Array) -> tuple[Array, ...]:
        """The states and the kernel's integrals, for ``dB`` of the shape ``(steps, paths)``."""
        middles = starts + dt / 2
        parameters = np.array([values_at(n, getattr(self, n), middles, 0) for n in _PARAMETERS])
        v, integrals = np.empty((len(dt) + 1, dB.shape[1])), np.empty((4, *dB.shape))
        v[0] = v0
        square_root_steps(dt, parameters, dB, v, integrals)
        return v, integrals[0], integrals[1], integrals[2:]

    def advance(self, t: float, dt: float, v: Array, dB: Array) -> Move:
        start, noise = np.broadcast_arrays(v, dB[:1])
        starts, lengths = np.array([[t], [dt]], dtype=float)
        found = self._steps(starts, lengths, start.ravel(), noise.astype(float).reshape(1, -1))
        return Move(*(array[-1].reshape(start.shape) for array in found[:3]))

    def evolve(self, times: Array, dB: Array) -> Paths:
        return self._walk(times, dB)[0] if self._own else SecondOrderDriver.evolve(self, times, dB)

    def innovations(self, times: Array, dB: Array) -> Innovations:
        """:meta private:"""
        if not (self._own and inherits(self, SquareRoot, "evolve", "scale")):
            return SecondOrderDriver.innovations(self, times, dB)
        paths, law = self._walk(times, dB)
        return Innovations.integrals(paths, self.scale, law)

    @property
    def _own(self) -> bool:
        """Whether no subclass has changed the step."""
        return self._is_built_in("advance", "restrict", "lower")

    def _walk(self, times: Array, dB: Array) -> tuple[Paths, Array]:
        times, dB = checked_noise(self, times, dB)
        *found, law = self._steps(times[:-1], times[1:] - times[:-1], self.v0, dB[:, 0])
        return one_factor_paths(self, times, dB, *found), law

    def score(self, t: float, v: Array) -> Values:
        kappa, theta, volatility = (
            check.number(f"{name} (for the density)", getattr(self, name), above=0)
            for name in _PARAMETERS
        )
        c, order = 2 / (volatility**2 * decay(kappa, t)), 2 * kappa * theta / volatility**2 - 1
        inside = np.maximum(v, TINY)
        z = 2 * c * np.sqrt(self.v0 * math.exp(-kappa * t) * inside)
        with np.errstate(all="ignore"):
            ratio = special.ive(order + 1, z) / special.ive(order, z)
        # Where the Bessel functions underflow, Amos's bound on their ratio is sharp.
        ratio = np.where(ratio > 0, ratio, z / (order + 1 + np.hypot(order + 1, z)))
        ratio = np.where(np.isfinite(ratio), ratio, 0.0)
        score = volatility * (order + 0.5 - c * inside + z * ratio / 2) / np.sqrt(inside)
        return np.where(v > 0, score, 0.0)
