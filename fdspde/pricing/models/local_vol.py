"""The local-volatility model."""

from typing import Any

import attrs

from ...common import validation as check
from ...common.arrays import Array, Values
from ...drivers.base import Driver
from ...drivers.splitting import GeometricBrownian
from ..market.surface import VolSurface
from .base import AssetModel
from .kept_driver import kept_driver


def _surface(given: Any) -> VolSurface:
    return check.instance("surface", given, of=VolSurface)


def _from_surface(name: str) -> Any:
    """An argument of every model, which here is the surface's unless it is given."""
    field = attrs.fields_dict(AssetModel)[name]
    default = attrs.Factory(lambda model: getattr(model.surface, name), takes_self=True)
    return attrs.field(
        default=default, converter=field.converter, metadata=field.metadata, kw_only=True
    )


@attrs.frozen
class LocalVol(AssetModel):
    r"""Dupire's model, which gives a surface's vanillas with no random volatility.

    .. math:: dS/S = (r - q)\,dt + \sigma(t, S)\,dW

    Args:
        surface: Gives :math:`\sigma` as its :meth:`~VolSurface.local_vol`.

    The other parameters are those of :class:`AssetModel`, and are the surface's by default.

    Example:
        >>> surface = fd.VolSurface(spot=100, maturities=1, strikes=[90, 110], vols=[0.22, 0.19])
        >>> call = fd.European(fd.Call(110), maturity=1)
        >>> round(fd.price(fd.LocalVol(surface), call, seed=0).implied_vol, 3)
        0.19
    """

    surface: VolSurface = attrs.field(
        converter=_surface,
        repr=lambda surface: f"<{len(surface.expiries)} expiries>",
    )
    spot: Any = _from_surface("spot")
    rate: Any = _from_surface("rate")
    dividend_yield: Any = _from_surface("dividend_yield")
    dividends: Any = _from_surface("dividends")
    rho = 0.0

    @kept_driver
    def driver(self) -> Driver:
        return GeometricBrownian(v0=1, volatility=0)

    def volatility(self, t: float, spot: Values, v: Array) -> Values:
        return self.surface._local_vol(t, spot)
