"""The Black-Scholes model."""

from typing import ClassVar

import attrs

from ...common import validation as check
from ...common.arrays import Array, Values
from ...common.parameters import Parameter, value_at
from ...drivers.base import Driver
from ...drivers.square_root import SquareRoot
from ..market.units import PLAUSIBLE_VOL
from .base import AssetModel
from .kept_driver import kept_driver


@attrs.frozen(kw_only=True)
class BlackScholes(AssetModel):
    r"""Black and Scholes's model, in which the volatility is known in advance.

    .. math:: dS/S = (r - q)\,dt + \sigma(t)\,dW

    With :class:`MertonJumps` as its ``jumps`` it is Merton's model, and with :class:`KouJumps`
    Kou's.

    Args:
        vol: The volatility :math:`\sigma`: a number, a :class:`Curve` or a function of time. It is
            instantaneous, so the implied volatility is its root mean square up to maturity.

    The other parameters are those of :class:`AssetModel`.

    Example:
        >>> model = fd.BlackScholes(spot=100, vol=0.2, rate=0.01)
        >>> round(fd.price(model, fd.European(fd.Put(100), 1), seed=0).implied_vol, 3)
        0.2
    """

    vol: Parameter = check.field(check.function_or_number, minimum=0)
    rho = 0.0

    _plausible: ClassVar[dict[str, float]] = AssetModel._plausible | {"vol": PLAUSIBLE_VOL}

    @kept_driver
    def driver(self) -> Driver:
        # Every method needs a driver. This one stays at 1, and has the cheapest steps.
        return SquareRoot(v0=1, kappa=0, theta=0, volatility=0)

    def volatility(self, t: float, spot: Values, v: Array) -> Values:
        return value_at("vol", self.vol, t, minimum=0)
