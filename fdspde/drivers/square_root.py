"""The square-root (CIR) driver."""

import math

import attrs
import numpy as np
from scipy import special

from .. import validation as check
from ..arrays import Array, Values
from ..parameters import Parameter, value_at
from .base import Move, SecondOrderDriver, decay, inherits
from .paths import Paths

_TINY = 1e-150

# Andersen's switch between the two laws, in variance over squared mean.
_SWITCH = 1.5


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
        names = ("kappa", "theta", "volatility")
        return [value_at(name, getattr(self, name), t, minimum=0) for name in names]

    def alpha(self, t: float, v: Array) -> Values:
        kappa, theta, _ = self._parameters(t)
        return kappa * (theta - v)

    def beta(self, t: float, v: Array) -> Values:
        return self._parameters(t)[2] * np.sqrt(v)

    def scale(self, v: Array) -> Values:
        return np.sqrt(v)

    def advance(self, t: float, dt: float, v: Array, dB: Array) -> Move:
        kappa, theta, volatility = self._parameters(t + dt / 2)
        kept, span = math.exp(-kappa * dt), decay(kappa, dt)
        mean = v * kept + max(theta * kappa * span, _TINY)
        deviation = np.sqrt(v * (kept * span) + theta * kappa * span**2 / 2)
        deviation *= volatility
        shock = _standardised(deviation / mean, dB / math.sqrt(dt))
        surprise = deviation * shock

        # Q is its conditional mean plus its regression on the end point, which is never negative.
        expected = v * (span / dt) + theta * max(1 - span / dt, 0.0)
        average = np.maximum(expected + surprise * (span / (1 + kept) / dt), _TINY)
        # By Itô's formula I is a multiple of the surprise. The multiple that gives it the variance
        # E[Q] stays right as the volatility goes to 0.
        increment = shock * np.sqrt(dt * expected / average)
        return Move(np.maximum(mean + surprise, 0.0), average, increment)

    def innovations(self, paths: Paths, dB: Array) -> tuple[Array, Array]:
        """The step integrals I and Q, which follow V better than ``dB`` does where V reaches 0.

        :meta private:
        """
        own = inherits(self, SquareRoot, "advance", "evolve")
        if not own or paths.mean is None or paths.increment is None:
            return SecondOrderDriver.innovations(self, paths, dB)
        dt = np.diff(paths.times)[:, None, None]
        return np.sqrt(paths.mean) * paths.increment, paths.mean * dt

    def score(self, t: float, v: Array) -> Values:
        kappa, theta, volatility = (
            check.number(f"{name} (for the density)", getattr(self, name), above=0)
            for name in ("kappa", "theta", "volatility")
        )
        c, order = 2 / (volatility**2 * decay(kappa, t)), 2 * kappa * theta / volatility**2 - 1
        inside = np.maximum(v, _TINY)
        z = 2 * c * np.sqrt(self.v0 * math.exp(-kappa * t) * inside)
        with np.errstate(all="ignore"):
            ratio = special.ive(order + 1, z) / special.ive(order, z)
        # Where the Bessel functions underflow, Amos's bound on their ratio is sharp.
        ratio = np.where(ratio > 0, ratio, z / (order + 1 + np.hypot(order + 1, z)))
        ratio = np.where(np.isfinite(ratio), ratio, 0.0)
        score = volatility * (order + 0.5 - c * inside + z * ratio / 2) / np.sqrt(inside)
        return np.where(v > 0, score, 0.0)


def _standardised(spread: Array, z: Array) -> Array:
    """The next value less its mean, over its deviation. ``spread`` is deviation over mean."""
    half = np.minimum(spread * spread, _SWITCH) / 2
    root = np.sqrt(1 - half)
    # V = a (b + z)², written in 1/b so that nothing is divided by the volatility.
    small = np.sqrt(half / (root * (1 + root)))
    shock = (2 * z + small * (z * z - 1)) / np.sqrt(4 + 2 * small * small)
    wide = np.flatnonzero(spread > math.sqrt(_SWITCH))
    if len(wide):
        # A mass at zero and an exponential tail.
        own = spread.ravel()[wide]
        tail = 2 / (own * own + 1)
        ratio = np.maximum(tail / special.ndtr(-z.ravel()[wide]), 1.0)
        shock.ravel()[wide] = (np.log(ratio) / tail - 1) / own
    return shock
