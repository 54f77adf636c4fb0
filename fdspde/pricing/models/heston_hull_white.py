"""Heston's model with a Hull-White interest rate."""

import attrs
import numpy as np

from ...common import validation as check
from ...common.arrays import Array, Values
from ...common.parameters import Parameter, accounted_for, value_at
from ...drivers.base import Driver, decay
from ...drivers.independent import Independent
from ...drivers.ornstein_uhlenbeck import OrnsteinUhlenbeck
from ...drivers.square_root import SquareRoot
from .base import OneFactorModel
from .kept_driver import kept_driver


@attrs.frozen(kw_only=True)
class HestonHullWhite(OneFactorModel):
    r"""Heston's model with a Hull-White rate that fits the curve ``rate``.

    .. math:: dS/S = (r - q)\,dt + \sqrt V dW, \qquad
              dV = \kappa(\theta - V)\,dt + \xi \sqrt V dB_1, \qquad
              dr = (\vartheta(t) - a r)\,dt + \eta\,dB_2

    The rate and the variance are independent, and the discount factor follows the path.

    Args:
        rate_reversion: ``a``, per year.
        rate_vol: The rate's absolute volatility; 0.01 is 100 bp a year.
        rate_rho: The correlation of the spot with the rate; a number or a function of time.

    The other parameters are those of :class:`OneFactorModel` and :class:`AssetModel`.

    Example:
        >>> model = fd.HestonHullWhite(
        ...     spot=100, rate=0.02, v0=0.04, kappa=2, theta=0.04, vol_of_vol=0.3, rho=-0.7,
        ...     rate_reversion=0.05, rate_vol=0.01, rate_rho=0.4,
        ... )
    """

    rate_reversion: float = check.field(check.number, minimum=0)
    rate_vol: float = check.field(check.number, minimum=0)
    rate_rho: Parameter = check.field(check.function_or_number, 0.0, minimum=-1, maximum=1)

    def __attrs_post_init__(self) -> None:
        OneFactorModel.__attrs_post_init__(self)
        self.correlations(0.0)

    @kept_driver
    def driver(self) -> Driver:
        rate = OrnsteinUhlenbeck(v0=0, kappa=self.rate_reversion, volatility=self.rate_vol, power=0)
        return Independent([SquareRoot(**self._dynamics()), rate])

    @property
    def bonds_match_rate(self) -> bool:
        """True, unless a subclass changes the rate or what drives it.

        :meta private:
        """
        return all(
            getattr(type(self), name) is getattr(HestonHullWhite, name)
            for name in ("short_rate", "driver")
        )

    def correlations(self, t: float) -> list[float]:
        rho, rate_rho = (
            value_at(name, getattr(self, name), t, -1, 1) for name in ("rho", "rate_rho")
        )
        if rho**2 + rate_rho**2 > 1 + 1e-12:
            raise ValueError(
                f"rho={rho:g} and rate_rho={rate_rho:g} give a correlation matrix that is not "
                "positive semi-definite: their squares must add up to at most 1"
            )
        return [rho, rate_rho]

    def volatility(self, t: float, spot: Values, v: Array) -> Values:
        return np.sqrt(v[0])

    def short_rate(self, t: float, v: Array) -> Values:
        convexity = (self.rate_vol * decay(self.rate_reversion, accounted_for(t))) ** 2 / 2
        return v[1] + (value_at("rate", self.rate, t) + convexity)
