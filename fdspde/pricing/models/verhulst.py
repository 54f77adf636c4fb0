"""The Verhulst model."""

import attrs

from ...common.arrays import Array, Values
from ...drivers.base import Driver
from ...drivers.splitting import Logistic
from .base import OneFactorModel
from .kept_driver import kept_driver


@attrs.frozen(kw_only=True)
class Verhulst(OneFactorModel):
    r"""The Verhulst, or logistic, model, in which V is the volatility.

    .. math:: dS/S = (r - q)\,dt + V dW, \qquad dV = \kappa V(\theta - V)\,dt + \xi V dB

    The parameters are those of :class:`OneFactorModel` and :class:`AssetModel`.

    Example:
        >>> model = fd.Verhulst(spot=100, v0=0.2, kappa=8, theta=0.22, vol_of_vol=0.7, rho=-0.4)
    """

    @kept_driver
    def driver(self) -> Driver:
        return Logistic(**self._dynamics())

    def volatility(self, t: float, spot: Values, v: Array) -> Values:
        return v
