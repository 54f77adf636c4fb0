"""The models whose volatility is not random: Black and Scholes's, and Dupire's local volatility.

Every method needs a driver, so each of these has one that stays at 1.
"""

from __future__ import annotations

from typing import Any, ClassVar

import attrs

from ...common import validation as check
from ...common.arrays import Array, Values
from ...common.parameters import Parameter, value_at
from ...drivers.base import Driver
from ...drivers.splitting import GeometricBrownian
from ...drivers.square_root import SquareRoot
from ..market.surface import VolSurface
from ..market.units import PLAUSIBLE_VOL
from .base import AssetModel
from .cached_driver import cached_driver
from .declaration import ModelDeclaration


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
        >>> result = fd.price(model, fd.European(fd.Put(100), 1), seed=0)
        >>> round(result.implied_vol, 3)
        0.2
    """

    vol: Parameter = check.field(check.function_or_number, minimum=0)
    rho = 0.0

    _plausible: ClassVar[dict[str, float]] = AssetModel._plausible | {"vol": PLAUSIBLE_VOL}

    @cached_driver
    def driver(self) -> Driver:
        return SquareRoot(v0=1, kappa=0, theta=0, volatility=0)  # which has the cheapest steps

    def volatility(self, t: float, spot: Values, v: Array) -> Values:
        return value_at("vol", self.vol, t, minimum=0)

    def declare(self) -> ModelDeclaration:
        return ModelDeclaration(
            varies_with=(self.vol,), lognormal=True, separates=True, may_explode=False
        )


def _surface(given: object) -> VolSurface:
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
        >>> surface = fd.VolSurface(
        ...     spot=100, maturities=1, strikes=[90, 110], vols=[0.22, 0.19]
        ... )
        >>> call = fd.European(fd.Call(110), maturity=1)
        >>> round(fd.price(fd.LocalVol(surface), call, seed=0).implied_vol, 3)
        0.19
    """

    surface: VolSurface = attrs.field(
        converter=_surface,
        repr=lambda surface: f"<{len(surface.expiries)} expiries>",
    )
    spot: Values = _from_surface("spot")
    rate: Parameter = _from_surface("rate")
    dividend_yield: Values = _from_surface("dividend_yield")
    dividends: Values = _from_surface("dividends")
    rho = 0.0

    @cached_driver
    def driver(self) -> Driver:
        return GeometricBrownian(v0=1, volatility=0)

    def volatility(self, t: float, spot: Values, v: Array) -> Values:
        return self.surface._local_vol(t, spot)

    def declare(self) -> ModelDeclaration:
        # A flat surface is lognormal, so that fact is left to the trial.
        return ModelDeclaration(
            varies_with=(self.surface._local_vol,), separates=True, may_explode=False
        )
