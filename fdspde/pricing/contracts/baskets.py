"""Payoffs on several assets."""

from typing import Any

import attrs
import numpy as np

from ...common import validation as check
from ...common.arrays import Array
from .payoffs import Payoff, Struck, strike_field

_KINDS = ("call", "put")


def _option(kind: str, underlying: Array, strike: float) -> Array:
    return np.maximum(underlying - strike if kind == "call" else strike - underlying, 0.0)


@attrs.frozen
class Exchange(Payoff):
    """``max(S1 - S2, 0)``, on two assets.

    Example:
        >>> float(fd.Exchange()([100, 95]))
        5.0
    """

    signed = False
    known_breaks = ()

    def accepts(self, assets: int) -> bool:
        return assets == 2

    def pays(self, spot: Array) -> Array:
        return _option("call", spot[0] - spot[1], 0.0)


@attrs.frozen
class Spread(Struck):
    """An option on ``S1 - S2``.

    Args:
        strike: A number or a sequence; may be negative.
        kind: ``"call"`` or ``"put"``.

    Example:
        >>> float(fd.Spread(strike=2)([100, 95]))
        3.0
    """

    strike: Any = strike_field()
    kind: str = check.field(check.choice, "call", among=_KINDS)
    signed = False
    known_breaks = ()

    def accepts(self, assets: int) -> bool:
        return assets == 2

    def pays(self, spot: Array) -> Array:
        return _option(self.kind, spot[0] - spot[1], self.strike)


@attrs.frozen
class Basket(Struck):
    """An option on a weighted sum of two assets or more.

    Args:
        strike: A number or a sequence.
        weights: One for each asset. By default they are equal and add up to one.
        kind: ``"call"`` or ``"put"``.

    Example:
        >>> float(fd.Basket(strike=100, kind="put")([100, 90]))
        5.0
    """

    strike: Any = strike_field()
    weights: Any = check.field(check.sequence, None)
    kind: str = check.field(check.choice, "call", among=_KINDS)
    signed = False
    known_breaks = ()

    def accepts(self, assets: int) -> bool:
        return assets > 1 and (self.weights is None or len(self.weights) == assets)

    def pays(self, spot: Array) -> Array:
        weights = self.weights or [1 / len(spot)] * len(spot)
        total: Any = sum(weight * asset for weight, asset in zip(weights, spot, strict=True))
        return _option(self.kind, total, self.strike)


@attrs.frozen
class BestOf(Struck):
    """An option on the highest of two assets or more.

    Args:
        strike: A number or a sequence.
        kind: ``"call"`` or ``"put"``.

    Example:
        >>> float(fd.BestOf(strike=100)([95, 110]))
        10.0
    """

    strike: Any = strike_field(minimum=0)
    kind: str = check.field(check.choice, "call", among=_KINDS)
    signed = False
    known_breaks = ()

    def accepts(self, assets: int) -> bool:
        return assets > 1

    def pays(self, spot: Array) -> Array:
        return _option(self.kind, spot.max(axis=0), self.strike)
