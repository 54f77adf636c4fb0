"""The Inverse-Gamma model."""

import attrs

from ...common.arrays import Array, Values
from ...drivers.base import Driver
from ...drivers.splitting import RevertingLognormal
from .base import OneFactorModel
from .kept_driver import kept_driver


@attrs.frozen(kw_only=True)
class InverseGamma(OneFactorModel):
    r"""The paper's model, in which V is the volatility.

    .. math:: dS/S = (r - q)\,dt + V dW, \qquad dV = \kappa(\theta - V)\,dt + \xi V dB

    The parameters are those of :class:`OneFactorModel` and :class:`AssetModel`.

    Example:
        >>> model = fd.InverseGamma(
        ...     spot=100, v0=0.2, kappa=5, theta=0.18, vol_of_vol=0.9, rho=-0.35
        ... )
    """

    @kept_driver
    def driver(self) -> Driver:
        return RevertingLognormal(**self._dynamics())

    def volatility(self, t: float, spot: Values, v: Array) -> Values:
        return v
