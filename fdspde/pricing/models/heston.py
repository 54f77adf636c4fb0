"""The Heston model."""

import attrs
import numpy as np

from ...common.arrays import Array, Values
from ...drivers.base import Driver
from ...drivers.square_root import SquareRoot
from .base import OneFactorModel
from .kept_driver import kept_driver


@attrs.frozen(kw_only=True)
class Heston(OneFactorModel):
    r"""Heston's model, in which V is the variance. The Feller condition need not hold.

    .. math:: dS/S = (r - q)\,dt + \sqrt V dW, \qquad dV = \kappa(\theta - V)\,dt + \xi \sqrt V dB

    The parameters are those of :class:`OneFactorModel` and :class:`AssetModel`.

    Example:
        >>> model = fd.Heston(spot=100, v0=0.04, kappa=2, theta=0.04, vol_of_vol=0.3, rho=-0.7)
    """

    @kept_driver
    def driver(self) -> Driver:
        return SquareRoot(**self._dynamics())

    def volatility(self, t: float, spot: Values, v: Array) -> Values:
        return np.sqrt(v)
