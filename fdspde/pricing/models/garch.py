"""The GARCH diffusion model."""

import attrs
import numpy as np

from ...common.arrays import Array, Values
from ...drivers.base import Driver
from ...drivers.splitting import RevertingLognormal
from .base import OneFactorModel
from .kept_driver import kept_driver


@attrs.frozen(kw_only=True)
class Garch(OneFactorModel):
    r"""The GARCH diffusion, in which V is the variance.

    .. math:: dS/S = (r - q)\,dt + \sqrt V dW, \qquad dV = \kappa(\theta - V)\,dt + \xi V dB

    The parameters are those of :class:`OneFactorModel` and :class:`AssetModel`.

    Example:
        >>> model = fd.Garch(spot=100, v0=0.04, kappa=3, theta=0.05, vol_of_vol=1.2, rho=-0.5)
    """

    @kept_driver
    def driver(self) -> Driver:
        return RevertingLognormal(**self._dynamics(), power=0.5)

    def volatility(self, t: float, spot: Values, v: Array) -> Values:
        return np.sqrt(v)
