"""Heston's model, and its extensions to several variances, a random rate and several assets.

Each class names its driver, and gives either a ``volatility`` or a ``diffusion``. The latter is a
pair of matrices with a row for each asset: the coefficients of the driver's Brownian motions B, and
those of the spots' own, independent ones.

Each class declares the same facts, jumps and leverage aside. The spot is ``lognormal`` given the
path of V. Its noise ``separates``: a variance enters the coefficient of its own dB as ``sqrt(V)``,
which the driver integrates over each step. And ``may_explode`` is false: the volatility never grows
so fast that the discounted spot fails to be a true martingale.
"""

from __future__ import annotations

from functools import lru_cache

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ...common import validation as check
from ...common.arrays import Array, Values
from ...common.parameters import Parameter, accounted_for, value_at
from ...drivers.base import Driver
from ...drivers.independent import Independent
from ...drivers.ornstein_uhlenbeck import OrnsteinUhlenbeck
from ...drivers.second_order import decay
from ...drivers.square_root import SquareRoot
from ...evaluation.overrides import built_in, keeps
from .base import AssetModel, OneFactorModel, named, parameters
from .cached_driver import cached_driver
from .declaration import ModelDeclaration

Matrix = tuple[tuple[float, ...], ...]

#: A correlation matrix that was estimated or printed may be wrong by this much from rounding.
CORRELATION_ROUNDING = 1e-7


@attrs.frozen(kw_only=True)
class Heston(OneFactorModel):
    r"""Heston's model, in which V is the variance. The Feller condition need not hold.

    .. math:: dS/S = (r - q)\,dt + \sqrt V dW, \qquad dV = \kappa(\theta - V)\,dt + \xi \sqrt V dB

    The parameters are those of :class:`OneFactorModel` and :class:`AssetModel`.

    Example:
        >>> model = fd.Heston(
        ...     spot=100, v0=0.04, kappa=2, theta=0.04, vol_of_vol=0.3, rho=-0.7
        ... )
    """

    @cached_driver
    def driver(self) -> Driver:
        return SquareRoot(**self._dynamics())

    def volatility(self, t: float, spot: Values, v: Array) -> Values:
        return np.sqrt(v)

    def declare(self) -> ModelDeclaration:
        return self._declaration(may_explode=False)


@attrs.frozen(kw_only=True)
class MultiFactorHeston(AssetModel):
    r"""Independent Heston variances that add up.

    .. math:: dS/S = (r - q)\,dt + \sum_k \sqrt{V_k}\,dW_k, \qquad
              dV_k = \kappa_k(\theta_k - V_k)\,dt + \xi_k \sqrt{V_k}\,dB_k

    Args:
        v0: The variances today.
        kappa: The speeds of reversion. Like the next three, it has a number or a function of time
            for each factor.
        theta: The levels of reversion.
        vol_of_vol: The volatilities of the variances.
        rho: The correlation of each ``W_k`` with its ``B_k``.

    The other parameters are those of :class:`AssetModel`.

    Example:
        >>> model = fd.MultiFactorHeston(
        ...     spot=100, v0=[0.02, 0.03], kappa=[0.5, 4], theta=[0.03, 0.02],
        ...     vol_of_vol=[0.2, 0.5], rho=[-0.8, -0.3],
        ... )
    """

    v0: Values = check.field(check.sequence, minimum=0)
    kappa: Values = check.field(parameters, minimum=0)
    theta: Values = check.field(parameters, minimum=0)
    vol_of_vol: Values = check.field(parameters, minimum=0)
    rho: Values = check.field(parameters, minimum=-1, maximum=1)

    def __attrs_post_init__(self) -> None:
        AssetModel.__attrs_post_init__(self)
        for name in ("kappa", "theta", "vol_of_vol", "rho"):
            if len(getattr(self, name)) != len(self.v0):
                raise ValueError(
                    f"{name} has {len(getattr(self, name))} entries, but v0 has {len(self.v0)}"
                )

    @cached_driver
    def driver(self) -> Driver:
        factors = zip(self.v0, self.kappa, self.theta, self.vol_of_vol, strict=True)
        return Independent(
            [
                SquareRoot(v0=v0, kappa=kappa, theta=theta, volatility=named("vol_of_vol", xi))
                for v0, kappa, theta, xi in factors
            ]
        )

    @built_in
    def diffusion(self, t: float, x: Values, v: Array) -> tuple[Values, Values]:
        spot = self.levered(t, x)  # times the leverage, if there is one
        rho = np.array(self.correlations(t))[:, None]
        shared = [spot * loading for loading in rho * np.sqrt(v)]
        own = spot * np.sqrt(((1 - rho**2) * v).sum(axis=0))  # one motion serves for all factors
        return [shared], [[own]]

    def declare(self) -> ModelDeclaration:
        return ModelDeclaration(
            varies_with=(*self.kappa, *self.theta, *self.vol_of_vol, *self.rho),
            lognormal=True,
            separates=True,
            may_explode=False,
        )

    def _is_for_one_asset(self) -> bool:
        return keeps(self, MultiFactorHeston, "diffusion")  # unless a subclass changes that method


@attrs.frozen(kw_only=True)
class HestonHullWhite(OneFactorModel):
    r"""Heston's model with a Hull-White rate that fits the curve ``rate``.

    .. math:: dS/S &= (r - q)\,dt + \sqrt V dW, \\
              dV &= \kappa(\theta - V)\,dt + \xi \sqrt V dB_1, \\
              dr &= (\vartheta(t) - a r)\,dt + \eta\,dB_2

    The rate and the variance are independent, and the discount factor follows the path.

    Args:
        rate_reversion: ``a``, per year.
        rate_vol: The rate's absolute volatility; 0.01 is 100 bp a year.
        rate_rho: The correlation of the spot with the rate; a number or a function of time.

    The other parameters are those of :class:`OneFactorModel` and :class:`AssetModel`.

    Example:
        >>> model = fd.HestonHullWhite(
        ...     spot=100, rate=0.02, v0=0.04, kappa=2,
        ...     theta=0.04, vol_of_vol=0.3, rho=-0.7,
        ...     rate_reversion=0.05, rate_vol=0.01, rate_rho=0.4,
        ... )
    """

    rate_reversion: float = check.field(check.number, minimum=0)
    rate_vol: float = check.field(check.number, minimum=0)
    rate_rho: Parameter = check.field(check.function_or_number, 0.0, minimum=-1, maximum=1)

    def __attrs_post_init__(self) -> None:
        OneFactorModel.__attrs_post_init__(self)
        self.correlations(0.0)  # raises if the two correlations are inconsistent

    @cached_driver
    def driver(self) -> Driver:
        return self._own_driver()

    def _own_driver(self) -> Driver:
        """The factors ``v[0]``, the variance, and ``v[1]``, the short rate less its mean."""
        # The spot's noise is not proportional to the rate, hence the power 0 for its integrals.
        rate = OrnsteinUhlenbeck(v0=0, kappa=self.rate_reversion, volatility=self.rate_vol, power=0)
        return Independent([SquareRoot(**self._dynamics()), rate])

    def correlations(self, t: float) -> list[float]:
        rho, rate_rho = (
            value_at(name, getattr(self, name), t, minimum=-1, maximum=1)
            for name in ("rho", "rate_rho")
        )
        if rho**2 + rate_rho**2 > 1 + 1e-12:
            raise ValueError(
                f"rho={rho:g} and rate_rho={rate_rho:g} give a correlation matrix that is not "
                "positive semi-definite: their squares must add up to at most 1"
            )
        return [rho, rate_rho]

    def volatility(self, t: float, spot: Values, v: Array) -> Values:
        return np.sqrt(v[0])

    @built_in
    def short_rate(self, t: float, v: Array) -> Values:
        # The convexity makes up for the rate's variance in a bond's price. It is smooth in time,
        # so `accounted_for` tells the search for the model's dates to overlook this use of t.
        convexity = (self.rate_vol * decay(self.rate_reversion, accounted_for(t))) ** 2 / 2
        return v[1] + (value_at("rate", self.rate, t) + convexity)

    def _short_rate_fits_curve(self) -> bool:
        # The fit is lost if a subclass changes either the formula or the driver.
        return keeps(self, HestonHullWhite, "short_rate") and self.driver == self._own_driver()

    def declare(self) -> ModelDeclaration:
        return self._declaration(self.rate_rho, may_explode=False)


def correlation_matrix(name: str, value: ArrayLike) -> Matrix:
    """Check that a matrix is symmetric, with a unit diagonal and entries from -1 to 1."""
    most = 1 + CORRELATION_ROUNDING
    matrix = check.array(name, value, minimum=-most, maximum=most)
    square = matrix.ndim == 2 and len(matrix) == matrix.shape[1]
    if not (square and np.allclose(matrix, matrix.T) and np.allclose(matrix.diagonal(), 1)):
        raise ValueError(f"{name} must be symmetric with a unit diagonal, got {check.show(matrix)}")
    return tuple(map(tuple, matrix.tolist()))


@lru_cache(maxsize=64)
def _own_loadings(correlation: Matrix, rho: tuple[float, ...]) -> list[list[float]]:
    """A square root of ``correlation - rho rho.T``: the assets' loadings on their own noise."""
    values, vectors = np.linalg.eigh(np.array(correlation) - np.outer(rho, rho))
    if values[0] < -CORRELATION_ROUNDING:
        raise ValueError(
            f"correlation={correlation} together with rho={rho} is not positive semi-definite "
            f"(it leaves the eigenvalue {values[0]:.3g})"
        )
    return ((vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T).tolist()


@attrs.frozen(kw_only=True)
class MultiAssetHeston(OneFactorModel):
    r"""Several assets that share one Heston variance.

    .. math:: dS_i/S_i = (r - q_i)\,dt + c_i \sqrt V dW_i, \qquad
              dV = \kappa(\theta - V)\,dt + \xi \sqrt V dB

    Args:
        spot: One entry for each asset.
        scale: The factors :math:`c_i`.
        rho: The correlation of each asset with the variance.
        correlation: The matrix of the assets' correlations. Together with ``rho`` it must be
            positive semi-definite.

    The other parameters are those of :class:`OneFactorModel` and :class:`AssetModel`.

    Example:
        >>> model = fd.MultiAssetHeston(
        ...     spot=[100, 95], scale=[1, 1.4], correlation=[[1, 0.5], [0.5, 1]],
        ...     v0=0.04, kappa=2, theta=0.04, vol_of_vol=0.3, rho=[-0.6, -0.3],
        ... )
    """

    spot: Values = check.field(check.sequence, above=0)
    scale: Values = check.field(check.sequence, minimum=0)
    rho: Values = check.field(parameters, minimum=-1, maximum=1)  # one for each asset
    correlation: Values = check.field(correlation_matrix)

    def __attrs_post_init__(self) -> None:
        for name in ("scale", "rho", "correlation"):
            if len(getattr(self, name)) != len(self.spot):
                raise ValueError(
                    f"{name} has {len(getattr(self, name))} entries, but spot has {len(self.spot)}"
                )
        OneFactorModel.__attrs_post_init__(self)
        _own_loadings(self.correlation, tuple(self.correlations(0.0)))  # raises if there are none

    @cached_driver
    def driver(self) -> Driver:
        return SquareRoot(**self._dynamics())

    def diffusion(self, t: float, x: Values, v: Array) -> tuple[Values, Values]:
        rho = tuple(self.correlations(t))
        root = np.sqrt(v[0])
        sigma = [self.levered(t, x[i]) * (scale * root) for i, scale in enumerate(self.scale)]
        loadings = _own_loadings(self.correlation, rho)
        shared = [[s * loading] for s, loading in zip(sigma, rho, strict=True)]
        own = [[s * loading for loading in row] for s, row in zip(sigma, loadings, strict=True)]
        return shared, own

    def declare(self) -> ModelDeclaration:
        return ModelDeclaration(
            varies_with=(self.kappa, self.theta, self.vol_of_vol, *self.rho),
            lognormal=True,
            separates=True,
            may_explode=False,
        )
