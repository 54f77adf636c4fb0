"""The checks of the arguments of `calibrate`. `fit_parameters` shares those of the market."""

import numpy as np

from ...common import validation as check
from ..errors import warn
from ..market.surface import VolSurface
from ..models.base import AssetModel
from ..models.forwards import discounts_and_forwards

# A tolerance from here on was meant in basis points or in percent.
_LARGEST_TOLERANCE = 0.05

# Dupire's equation, which turns a sweep into prices, is itself good to about a third of this.
_LEAST_TOLERANCE = 4e-5

# The spots of the model and of the surface may differ by this share, from rounding.
_SAME_SPOT = 1e-6

# The forwards of the two may differ by this share, and by so much a year after the first. The
# limit also covers the noise of a forward that has to be simulated.
_SAME_FORWARD = 1e-4


def checked_tolerance(tolerance: float) -> float:
    """A tolerance in volatility, raised with a warning if it is finer than can be measured."""
    tolerance = check.number("tolerance", tolerance, above=0)
    if tolerance >= _LARGEST_TOLERANCE:
        raise ValueError(f"tolerance is a volatility, got {tolerance:g}; 2 bp is written 0.0002")
    if tolerance < _LEAST_TOLERANCE:
        warn(f"tolerance={tolerance:g} is finer than can be measured; {_LEAST_TOLERANCE:g} is used")
        return _LEAST_TOLERANCE
    return tolerance


def require_same_market(model: AssetModel, surface: VolSurface) -> None:
    """Refuse a model whose spot or forwards differ from the surface's. No fit moves them."""
    if not isinstance(model, AssetModel):
        raise TypeError(f"model must be something like Heston(...), got {type(model).__name__}")
    if not isinstance(surface, VolSurface):
        raise TypeError(
            f"surface must be something like VolSurface(...), got {type(surface).__name__}"
        )
    if model.dimension > 1:
        raise ValueError(f"model must be of one asset, got one of {model.dimension}")
    if abs(model.spot / surface.spot - 1) > _SAME_SPOT:
        raise ValueError(
            f"the model's spot is {model.spot:.8g}, but the surface's is {surface.spot:.8g}; "
            "give the model spot=surface.spot"
        )
    expiries = surface.expiries
    own = discounts_and_forwards(model, model.spot, expiries.tolist()).forwards
    gaps = np.abs(own / surface.forward(expiries) - 1) / np.maximum(expiries, 1)
    i = gaps.argmax()
    if gaps[i] > _SAME_FORWARD:
        raise ValueError(
            f"the model's forward at maturity {expiries[i]:g} is {own[i]:.7g}, but the surface's "
            f"is {surface.forward(expiries[i]):.7g}; give the model the surface's rate, "
            "dividend_yield and dividends"
        )
