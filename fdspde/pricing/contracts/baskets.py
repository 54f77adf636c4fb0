"""The built-in payoffs on several assets. In each, ``spot[i]`` is asset ``i``.

Each declares that it is never negative (``signed = False``), and that it has no narrow feature
which a grid could miss (``known_breaks = ()``).
"""

from __future__ import annotations

import attrs
import numpy as np

from ...common import validation as check
from ...common.arrays import Array
from ...evaluation.overrides import built_in
from .payoffs import Floats, Payoff, StrikePayoff, number_or_sequence

_KINDS = ("call", "put")


def _call_or_put(kind: str, underlying: Array | float, strike: float | Floats) -> Array:
    """What a call or a put pays on some function of the spots."""
    gain = np.subtract(underlying, strike) if kind == "call" else np.subtract(strike, underlying)
    return np.maximum(gain, 0.0)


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

    @built_in
    def pays(self, spot: Array) -> Array:
        return _call_or_put("call", spot[0] - spot[1], 0.0)


@attrs.frozen
class Spread(StrikePayoff):
    """An option on ``S1 - S2``.

    Args:
        strike: A number or a sequence; may be negative.
        kind: ``"call"`` or ``"put"``.

    Example:
        >>> float(fd.Spread(strike=2)([100, 95]))
        3.0
    """

    strike: float | Floats = check.field(number_or_sequence)
    kind: str = check.field(check.choice, "call", among=_KINDS)
    signed = False
    known_breaks = ()

    def accepts(self, assets: int) -> bool:
        return assets == 2

    @built_in
    def pays(self, spot: Array) -> Array:
        return _call_or_put(self.kind, spot[0] - spot[1], self.strike)


@attrs.frozen
class Basket(StrikePayoff):
    """An option on a weighted sum of two assets or more.

    Args:
        strike: A number or a sequence.
        weights: A weight for each asset. By default they are equal and add up to one.
        kind: ``"call"`` or ``"put"``.

    Example:
        >>> float(fd.Basket(strike=100, kind="put")([100, 90]))
        5.0
    """

    strike: float | Floats = check.field(number_or_sequence)
    weights: Floats | None = check.field(check.sequence, None)
    kind: str = check.field(check.choice, "call", among=_KINDS)
    signed = False
    known_breaks = ()

    def accepts(self, assets: int) -> bool:
        return assets > 1 and (self.weights is None or len(self.weights) == assets)

    @built_in
    def pays(self, spot: Array) -> Array:
        weights = self.weights or [1 / len(spot)] * len(spot)
        total = sum(weight * asset for weight, asset in zip(weights, spot, strict=True))
        return _call_or_put(self.kind, total, self.strike)


@attrs.frozen
class BestOf(StrikePayoff):
    """An option on the highest of two assets or more.

    Args:
        strike: A number or a sequence.
        kind: ``"call"`` or ``"put"``.

    Example:
        >>> float(fd.BestOf(strike=100)([95, 110]))
        10.0
    """

    kind: str = check.field(check.choice, "call", among=_KINDS)
    signed = False
    known_breaks = ()

    def accepts(self, assets: int) -> bool:
        return assets > 1

    @built_in
    def pays(self, spot: Array) -> Array:
        return _call_or_put(self.kind, spot.max(axis=0), self.strike)
