"""The vega of a model that follows a volatility surface, by a finite difference.

This serves the prices that `quote_vega` does not: those without an adjoint, and long strips. The
fit gives the direction in which its parameters move as the quotes rise (a `FitDerivative`), and the
price is differentiated along that direction. So no model is fitted inside the finite difference.
"""

import numpy as np

from ...common.caching import cached_method
from ..market.quote_shifts import FitDerivative, doubling_rise, local_vol_derivative
from ..methods.method import Answer
from ..models.base import AssetModel
from .differences import shift_derivative
from .followed import Followed, warn_of_misfit
from .inputs import Address, model_at, replaced
from .shifts import RELATIVE_STEP, Shift
from .solution import Solution

# Where the quotes hardly constrain a fit, its parameters swing far more than a forward volatility
# does. One step of the difference moves none of them by more than this.
_LARGEST_PARAMETER_STEP = 0.05


@cached_method
def market_vega(solution: Solution, asset: Address, place: int | None) -> Answer:
    """The derivative in an asset's quotes of the expiry at a place, or with None in all of them."""
    followed = Followed.by(model_at(solution.problem.model, asset))
    assert followed is not None
    expiry = None if place is None else followed.surface.expiries.item(place)
    shift, fit = _quote_shift(solution, asset, followed, expiry)
    warn_of_misfit(fit.misfit, expiry)
    vega = shift_derivative(solution, shift)
    exposure = np.abs(vega.value)
    if expiry is not None:  # the fit may err at any expiry, so the whole vega is exposed to it
        exposure = exposure + np.abs(market_vega(solution, asset, None).value)
    return Answer(
        value=vega.value,
        stderr=np.hypot(vega.stderr, fit.noise * exposure),
        error=vega.error + fit.misfit * exposure,
    )


def _quote_shift(
    solution: Solution, asset: Address, followed: Followed, expiry: float | None
) -> tuple[Shift, FitDerivative]:
    """The model as a function of the rise in the quotes, to first order in the fit."""
    whole = solution.problem.model
    if followed.leverage is None:
        fit = local_vol_derivative(followed.surface, expiry)
    else:
        fit = followed.leverage.derivative(expiry, solution.workers)

    def moved(by: float) -> AssetModel:
        return replaced(whole, asset, followed.moved(by * fit.direction))

    step = min(
        RELATIVE_STEP * doubling_rise(followed.surface, expiry),
        _LARGEST_PARAMETER_STEP / np.abs(fit.direction).max(),
    )
    return Shift(moved, step, replaced(whole, asset, followed.with_all_dates())), fit
