"""The stochastic-volatility models of one factor other than Heston's.

Each is a built-in driver, and a volatility that is proportional to that driver's `Driver.scale`, V
or its root. So each declares that it ``separates``, and can use the driver's integrals over a step.
``lognormal`` means given the path of V. ``may_explode`` means that the spot's mean may fall short
of its forward. None leaves a fact to be found by trial.
"""

from __future__ import annotations

import attrs
import numpy as np

from ...common import validation as check
from ...common.arrays import Array, Values
from ...common.parameters import Parameter, value_at
from ...drivers.base import Driver
from ...drivers.ornstein_uhlenbeck import OrnsteinUhlenbeck
from ...drivers.splitting import GeometricBrownian, Logistic, RevertingLognormal
from ...drivers.volterra import RoughLognormal
from .base import AssetModel, OneFactorModel, named
from .cached_driver import cached_driver
from .declaration import ModelDeclaration

# With a beta up to this, SABR's volatility falls with the spot fast enough to rule explosion out.
_SAFE_BETA = 0.99


def _may_explode(rho: Parameter) -> bool | None:
    """What can be declared of a volatility with lognormal noise.

    Such a volatility explodes under the share measure only if it rises with the spot. Whether it
    then does so depends on the other parameters, and is left to the trial.
    """
    return None if callable(rho) or rho > 0 else False


@attrs.frozen(kw_only=True)
class InverseGamma(OneFactorModel):
    r"""The inverse gamma model, in which V is the volatility.

    .. math:: dS/S = (r - q)\,dt + V dW, \qquad dV = \kappa(\theta - V)\,dt + \xi V dB

    The parameters are those of :class:`OneFactorModel` and :class:`AssetModel`.

    Example:
        >>> model = fd.InverseGamma(
        ...     spot=100, v0=0.2, kappa=5, theta=0.18, vol_of_vol=0.9, rho=-0.35
        ... )
    """

    @cached_driver
    def driver(self) -> Driver:
        return RevertingLognormal(**self._dynamics())

    def volatility(self, t: float, spot: Values, v: Array) -> Values:
        return v

    def declare(self) -> ModelDeclaration:
        return self._declaration(may_explode=_may_explode(self.rho))


@attrs.frozen(kw_only=True)
class Garch(OneFactorModel):
    r"""The GARCH diffusion, in which V is the variance.

    .. math:: dS/S = (r - q)\,dt + \sqrt V dW, \qquad dV = \kappa(\theta - V)\,dt + \xi V dB

    The parameters are those of :class:`OneFactorModel` and :class:`AssetModel`.

    Example:
        >>> model = fd.Garch(
        ...     spot=100, v0=0.04, kappa=3, theta=0.05, vol_of_vol=1.2, rho=-0.5
        ... )
    """

    @cached_driver
    def driver(self) -> Driver:
        return RevertingLognormal(**self._dynamics(), power=0.5)

    def volatility(self, t: float, spot: Values, v: Array) -> Values:
        return np.sqrt(v)

    def declare(self) -> ModelDeclaration:
        return self._declaration(may_explode=_may_explode(self.rho))


@attrs.frozen(kw_only=True)
class Verhulst(OneFactorModel):
    r"""The Verhulst, or logistic, model, in which V is the volatility.

    .. math:: dS/S = (r - q)\,dt + V dW, \qquad dV = \kappa V(\theta - V)\,dt + \xi V dB

    The parameters are those of :class:`OneFactorModel` and :class:`AssetModel`.

    Example:
        >>> model = fd.Verhulst(
        ...     spot=100, v0=0.2, kappa=8, theta=0.22, vol_of_vol=0.7, rho=-0.4
        ... )
    """

    @cached_driver
    def driver(self) -> Driver:
        return Logistic(**self._dynamics())

    def volatility(self, t: float, spot: Values, v: Array) -> Values:
        return v

    def declare(self) -> ModelDeclaration:
        return self._declaration(may_explode=_may_explode(self.rho))


@attrs.frozen(kw_only=True)
class SteinStein(OneFactorModel):
    r"""The model of Stein and Stein, with correlation. V is the volatility, and may turn negative.

    .. math:: dS/S = (r - q)\,dt + V dW, \qquad dV = \kappa(\theta - V)\,dt + \xi\,dB

    The parameters are those of :class:`OneFactorModel` and :class:`AssetModel`.

    Example:
        >>> model = fd.SteinStein(
        ...     spot=100, v0=0.2, kappa=4, theta=0.2, vol_of_vol=0.1, rho=-0.7
        ... )
    """

    v0: float = check.field(check.number)
    theta: Parameter = check.field(check.function_or_number)

    @cached_driver
    def driver(self) -> Driver:
        return OrnsteinUhlenbeck(**self._dynamics())

    def volatility(self, t: float, spot: Values, v: Array) -> Values:
        return v

    def declare(self) -> ModelDeclaration:
        return self._declaration(may_explode=False)


@attrs.frozen(kw_only=True)
class Sabr(AssetModel):
    r"""The SABR model, absorbed at zero.

    .. math:: dS = (r - q)\,S\,dt + V S^\beta dW, \qquad dV = \xi V dB

    Args:
        v0: V today, which is the volatility times ``spot ** (1 - beta)``.
        beta: From 0 (normal) to 1 (lognormal). Like the next two, a number or a function of time.
        vol_of_vol: The volatility of V.
        rho: The correlation of V with the spot.

    The other parameters are those of :class:`AssetModel`.

    Example:
        >>> model = fd.Sabr(spot=1, v0=0.25, beta=0.6, vol_of_vol=0.4, rho=-0.5)
    """

    v0: float = check.field(check.number, minimum=0)
    beta: Parameter = check.field(check.function_or_number, minimum=0, maximum=1)
    vol_of_vol: Parameter = check.field(check.function_or_number, minimum=0)
    rho: Parameter = check.field(check.function_or_number, minimum=-1, maximum=1)

    @cached_driver
    def driver(self) -> Driver:
        return GeometricBrownian(v0=self.v0, volatility=named("vol_of_vol", self.vol_of_vol))

    def volatility(self, t: float, spot: Values, v: Array) -> Values:
        return spot ** (value_at("beta", self.beta, t, minimum=0, maximum=1) - 1) * v

    def declare(self) -> ModelDeclaration:
        beta = self.beta
        safe = not callable(beta) and beta <= _SAFE_BETA
        return ModelDeclaration(
            varies_with=(beta, self.vol_of_vol, self.rho),
            lognormal=None if callable(beta) else beta == 1,
            separates=True,
            may_explode=False if safe else _may_explode(self.rho),
        )

    def _unit(self, name: str) -> float:
        return self.spot ** (1 - value_at("beta", self.beta, 0.0)) if name == "v0" else 1.0


@attrs.frozen(kw_only=True)
class RoughBergomi(AssetModel):
    r"""The rough Bergomi model, whose variance is not Markov.

    .. math:: dS/S &= (r - q)\,dt + \sqrt V dW, \\
              V_t &= \xi_0(t) \exp(\eta Y_t - \tfrac12 \eta^2 t^{2H}), \\
              Y_t &= \sqrt{2H} \int_0^t (t - s)^{H - 1/2} dB_s

    Args:
        forward_variance: :math:`\xi_0`, a number or a function of time.
        hurst: H, above 0 and below 1.
        vol_of_vol: :math:`\eta`.
        rho: The correlation of W and B; a number or a function of time.

    The other parameters are those of :class:`AssetModel`.

    Example:
        >>> model = fd.RoughBergomi(
        ...     spot=100, forward_variance=0.04, hurst=0.1, vol_of_vol=1.9, rho=-0.9
        ... )
    """

    forward_variance: Parameter = check.field(check.function_or_number, minimum=0)
    hurst: float = check.field(check.number, above=0, maximum=0.99)
    vol_of_vol: float = check.field(check.number, minimum=0)
    rho: Parameter = check.field(check.function_or_number, minimum=-1, maximum=1)

    @cached_driver
    def driver(self) -> Driver:
        mean = named("forward_variance", self.forward_variance)
        return RoughLognormal(mean=mean, hurst=self.hurst, volatility=self.vol_of_vol)

    def volatility(self, t: float, spot: Values, v: Array) -> Values:
        return np.sqrt(v)

    def declare(self) -> ModelDeclaration:
        return ModelDeclaration(
            varies_with=(self.forward_variance, self.rho),
            lognormal=True,
            separates=True,
            may_explode=_may_explode(self.rho),
        )
