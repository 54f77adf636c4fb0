"""The Stein-Stein model."""

import attrs

from ...common import validation as check
from ...common.arrays import Array, Values
from ...common.parameters import Parameter
from ...drivers.base import Driver
from ...drivers.ornstein_uhlenbeck import OrnsteinUhlenbeck
from .base import OneFactorModel
from .kept_driver import kept_driver


@attrs.frozen(kw_only=True)
class SteinStein(OneFactorModel):
    r"""The model of Stein and Stein, with correlation. V is the volatility, and may turn negative.

    .. math:: dS/S = (r - q)\,dt + V dW, \qquad dV = \kappa(\theta - V)\,dt + \xi\,dB

    The parameters are those of :class:`OneFactorModel` and :class:`AssetModel`.

    Example:
        >>> model = fd.SteinStein(spot=100, v0=0.2, kappa=4, theta=0.2, vol_of_vol=0.1, rho=-0.7)
    """

    v0: float = check.field(check.number)
    theta: Parameter = check.field(check.function_or_number)

    @kept_driver
    def driver(self) -> Driver:
        return OrnsteinUhlenbeck(**self._dynamics())

    def volatility(self, t: float, spot: Values, v: Array) -> Values:
        return v
