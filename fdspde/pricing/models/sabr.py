"""The SABR model."""

import attrs

from ...common import validation as check
from ...common.arrays import Array, Values
from ...common.parameters import Parameter, value_at
from ...drivers.base import Driver
from ...drivers.splitting import GeometricBrownian
from .base import AssetModel, named
from .kept_driver import kept_driver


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

    @kept_driver
    def driver(self) -> Driver:
        return GeometricBrownian(v0=self.v0, volatility=named("vol_of_vol", self.vol_of_vol))

    def volatility(self, t: float, spot: Values, v: Array) -> Values:
        return spot ** (value_at("beta", self.beta, t, 0, 1) - 1) * v

    def _unit(self, name: str) -> float:
        return self.spot ** (1 - value_at("beta", self.beta, 0.0)) if name == "v0" else 1.0
