"""The rough Bergomi model."""

import attrs
import numpy as np

from ...common import validation as check
from ...common.arrays import Array, Values
from ...common.parameters import Parameter
from ...drivers.base import Driver
from ...drivers.volterra import RoughLognormal
from .base import AssetModel, named
from .kept_driver import kept_driver


@attrs.frozen(kw_only=True)
class RoughBergomi(AssetModel):
    r"""The rough Bergomi model, whose variance is not Markov.

    .. math:: dS/S = (r - q)\,dt + \sqrt V dW, \qquad
              V_t = \xi_0(t) \exp(\eta Y_t - \tfrac12 \eta^2 t^{2H}), \qquad
              Y_t = \sqrt{2H} \int_0^t (t - s)^{H - 1/2} dB_s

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

    @kept_driver
    def driver(self) -> Driver:
        mean = named("forward_variance", self.forward_variance)
        return RoughLognormal(mean=mean, hurst=self.hurst, volatility=self.vol_of_vol)

    def volatility(self, t: float, spot: Values, v: Array) -> Values:
        return np.sqrt(v)
