"""The Ornstein-Uhlenbeck process: a Gaussian driver with any count of factors."""

from __future__ import annotations

from functools import lru_cache
from typing import Any, TypeAlias

import attrs
import numpy as np
from scipy import linalg

from ..common import validation as check
from ..common.arrays import Array, Values, matmul
from ..common.parameters import Parameter, value_at, values_at
from ..evaluation.overrides import built_in
from .base import EulerForm, Move, built_in_driver
from .second_order import decay
from .splitting import SplittingDriver

#: A number, a diagonal or a matrix. Tuples can be hashed, unlike arrays.
_Constant: TypeAlias = float | tuple[float, ...] | tuple[tuple[float, ...], ...]


def _parameter(name: str, value: Values) -> Parameter | _Constant:
    if callable(value) or np.ndim(value) == 0:
        return check.function_or_number(name, value)
    rows = check.array(name, value).tolist()
    return tuple(tuple(row) if isinstance(row, list) else row for row in rows)


@built_in_driver
@attrs.frozen(kw_only=True)
class OrnsteinUhlenbeck(SplittingDriver):
    """``dV = kappa (theta - V) dt + volatility dB`` for any D, by splitting (weak order 2).

    With constant parameters the driver has a :meth:`~Driver.score`. With one factor it supplies
    step integrals (see :class:`Move`); with more it has none, and its ``order`` is 1.

    Args:
        v0: The initial state: a number, or one for each factor.
        kappa: A number, a diagonal or a D x D matrix. For one factor, each of the three
            parameters may be a function of time.
        theta: A number, or one for each factor.
        volatility: A number, a diagonal or a D x D matrix.
        power: 0 or 1. The step integrals are those of ``V**power``, which suits a model whose
            noise is proportional to that.

    Example:
        >>> driver = fd.OrnsteinUhlenbeck(
        ...     v0=[0, 1], kappa=2, volatility=[[1, 0], [0.5, 1]]
        ... )
    """

    # The form of each field depends on the count of factors, as the docstring says.
    v0: Any = check.field(check.number_or(check.sequence))
    kappa: Any = check.field(_parameter)
    theta: Any = check.field(_parameter, 0.0)
    volatility: Any = check.field(_parameter)
    power: float = check.field(check.choice, 1, among=(0, 1))
    follows_coefficients = True
    _proportional = False

    def __attrs_post_init__(self) -> None:
        count = self.factors
        for name, most_axes in (("kappa", 2), ("theta", 1), ("volatility", 2)):
            value = getattr(self, name)
            shapes = [(count,) * axes for axes in range(most_axes + 1)]
            if np.shape(value) not in shapes or (callable(value) and count > 1):
                raise ValueError(f"{name} must have one of the shapes {shapes}, got {value!r}")

    @property
    def order(self) -> float:  # type: ignore[override]
        return 2 if self.factors == 1 else 1  # without step integrals a solve is first order

    def _at(self, name: str, t: float) -> Values:
        """A parameter as a number for one factor, and otherwise as a column or a matrix."""
        value = value_at(name, getattr(self, name), t)
        if self.factors == 1:
            return value if isinstance(value, float) else np.ravel(value)[0]
        if name == "theta":
            return np.reshape(value, (-1, 1))
        return _matrix(value, self.factors)

    @built_in
    def scale(self, v: Array) -> Values:
        return v**self.power if self.factors == 1 else np.nan

    @built_in
    def alpha(self, t: float, v: Array) -> Values:
        return _apply(self._at("kappa", t), self._at("theta", t) - v)

    @built_in
    def beta(self, t: float, v: Array) -> Values:
        return self._at("volatility", t)

    def _constant_form(self) -> EulerForm | None:
        if callable(self.kappa) or callable(self.theta) or callable(self.volatility):
            return None
        kappa, theta, volatility = (self._at(n, 0.0) for n in ("kappa", "theta", "volatility"))
        return EulerForm(
            drift=(kappa * theta, -kappa, 0.0), volatility=float(volatility), power=0.0
        )

    def _along(self, name: str, times: Array) -> Array:
        parameter = getattr(self, name)
        return values_at(name, parameter if callable(parameter) else self._at(name, 0.0), times)

    def _drift_map(self, t: Array, dt: Values) -> tuple[Values, ...]:
        exponent = -self._along("kappa", t) * dt
        return np.exp(exponent), -self._along("theta", t) * np.expm1(exponent), 0.0, 1.0

    @built_in
    def drift_flow(self, t: float, dt: float, v: Array) -> Array:
        if self.factors == 1:
            return SplittingDriver.drift_flow(self, t, dt, v)
        theta = self._at("theta", t)
        return theta + matmul(_reversion_matrix(self.kappa, self.factors, dt), v - theta)

    @built_in
    def noise_flow(self, t: float, dB: Array, v: Array) -> Array:
        return v + _apply(self._at("volatility", t), dB)

    @built_in
    def advance(self, t: float, dt: float, v: Array, dB: Array) -> Array | Move:
        if self.factors == 1:
            return SplittingDriver.advance(self, t, dt, v, dB)
        before = self.drift_flow(t, dt / 2, v)
        return self.drift_flow(t, dt / 2, self.noise_flow(t, dB, before))

    def score(self, t: float, v: Array) -> Values:
        # V is normal, so the score is beta.T covariance^-1 (mean - v).
        for name in ("kappa", "theta", "volatility"):  # refuse functions of time
            check.array(f"{name} (for the density)", getattr(self, name))
        kappa, beta = (np.atleast_2d(self._at(name, t)) for name in ("kappa", "volatility"))
        if len(kappa) == 1:
            covariance = beta**2 * decay(2 * kappa.item(), t)
        else:
            # The covariance solves a linear equation in its entries, with a constant source.
            eye = np.eye(len(kappa))
            size = kappa.size
            system = np.zeros((size + 1, size + 1))
            system[:size, :size] = -np.kron(kappa, eye) - np.kron(eye, kappa)
            system[:size, size] = (beta @ beta.T).ravel()
            covariance = linalg.expm(system * t)[:size, size].reshape(kappa.shape)
        mean = self.drift_flow(t, t, np.reshape(self.v0, (-1, 1)))
        return beta.T @ np.linalg.solve(covariance, mean - v)


def _matrix(value: _Constant, factors: int) -> Array:
    """The full matrix that a number, a diagonal or a matrix stands for."""
    given = np.array(value)
    return given if given.ndim == 2 else np.eye(factors) * given


@lru_cache(maxsize=256)
def _reversion_matrix(kappa: _Constant, factors: int, dt: float) -> Array:
    """``exp(-kappa dt)``, by which the distance from ``theta`` shrinks."""
    return linalg.expm(-_matrix(kappa, factors) * dt)


def _apply(parameter: Values, v: Array) -> Array:
    """The product of a number or a matrix with the states."""
    return matmul(parameter, v) if np.ndim(parameter) else parameter * v
