"""The derivative in implied volatility: in a market's quotes, or else in the model's own."""

from typing import NamedTuple, Protocol, runtime_checkable

import attrs
import numpy as np

from ...common.arrays import Array
from ..contracts.european import European
from ..contracts.payoffs import Put
from ..errors import warn
from ..market import black_scholes
from ..market.curves import LeverageTable
from ..market.quote_shifts import (
    FitDerivative,
    doubling_rise,
    local_vol_derivative,
    local_vol_times,
    moved_surface,
)
from ..market.surface import VolSurface
from ..methods.full_monte_carlo import FullMonteCarlo
from ..methods.full_pde import FullPDE
from ..methods.method import Answer
from ..methods.mixed_pde import MixedPDE
from ..models.base import AssetModel
from ..models.forwards import discounts_and_forwards
from .differences import in_shift, in_volatility
from .shifts import RELATIVE_STEP, Shift, fields, replaced
from .solution import Solution

# A fit that follows a rise less closely than this share of it gets a warning.
_POOR = 0.05

# An option at the money is priced as finely, for its kind, as the contract was, within these
# multiples of the default tolerance. With fixed settings it gets the last.
_FINEST, _COARSEST = 0.02, 4.0

# With several assets it is simulated, to this multiple.
_SIMULATED = 25.0

# An implied volatility that rises by less than this, when the model's doubles, does not respond.
_NO_RISE = 1e-6


@runtime_checkable
class Fitted(Protocol):
    """A leverage that `calibrate` made."""

    @property
    def surface(self) -> VolSurface | None: ...
    def move(self, expiry: float | None, workers: int) -> FitDerivative: ...
    def moved(self, change: Array) -> LeverageTable: ...


class Market(NamedTuple):
    """The surface that a model follows, and the field through which it does."""

    surface: VolSurface
    field: str


def market_of(model: AssetModel) -> Market | None:
    """The surface that its leverage was fitted to, or else its one field that is a surface."""
    if isinstance(model.leverage, Fitted) and model.leverage.surface:
        return Market(model.leverage.surface, "leverage")
    own = [name for name in fields(model) if isinstance(getattr(model, name), VolSurface)]
    return Market(getattr(model, own[0]), own[0]) if len(own) == model.dimension == 1 else None


def in_quotes(
    solution: Solution, market: Market, expiry: float | None
) -> tuple[Answer, FitDerivative]:
    """The derivative in one expiry's quotes or in all, with the errors of the price alone."""
    model, (surface, field) = solution.problem.model, market
    own = getattr(model, field)
    fitted = field == "leverage"
    move = own.move(expiry, solution.workers) if fitted else local_vol_derivative(surface, expiry)
    direction, misfit, _ = move
    if misfit > _POOR:
        quotes = "the quotes" if expiry is None else f"the quotes at maturity {expiry:.4g}"
        warn(
            f"the fit follows a rise in {quotes} only to within {misfit:.0%} of it, so this vega "
            "is no better; the surface may have arbitrage there, or the model may not fit it"
        )

    def moved(by: float) -> AssetModel:
        new = own.moved(by * direction) if fitted else moved_surface(surface, by * direction)
        return replaced(model, (field,), new)

    # The fit may swing far more than a forward volatility does, where it is hardly constrained.
    step = RELATIVE_STEP * min(doubling_rise(surface, expiry), 5 / np.abs(direction).max())
    return in_shift(solution, Shift(moved, step, _bending(model, surface))), move


def _bending(model: AssetModel, surface: VolSurface) -> AssetModel:
    """The model with a leverage that bends at each of the surface's rows, as a shift may."""
    times = [0.0, *local_vol_times(surface)]
    zigzag = 1 + np.arange(len(times))[:, None] % 2
    return replaced(model, ("leverage",), LeverageTable(times, [model.spot], zigzag))


@attrs.frozen
class _PutOnOne:
    asset: int
    strike: float

    def __call__(self, spot: Array) -> Array:
        return np.maximum(self.strike - spot[self.asset], 0)


def _puts(solution: Solution, asset: int, t: float) -> tuple[Solution, float]:
    """A put struck at an asset's forward, and today's value of that forward."""
    problem = solution.problem
    frame, model = problem.frame, problem.model
    if frame.dimension > 1:
        forward = frame.spot[asset] * frame.growth(t)[asset]
        put = European(_PutOnOne(asset, forward), t)
        return solution.beside(put, FullMonteCarlo(), _SIMULATED), forward * frame.present(t)
    (discount,), (forward,), _ = discounts_and_forwards(model, model.spot, [t])
    share = _COARSEST
    if solution.tolerance is not None:
        share = np.clip(
            np.min(solution.tolerance / solution.survey.default_tolerance), _FINEST, share
        )
    method = FullPDE() if isinstance(solution.run.method, FullPDE) else MixedPDE()
    return solution.beside(European(Put(forward), t), method, share), forward * discount


def _rise(solution: Solution, asset: int, t: float) -> tuple[float, float, float]:
    """That of the implied volatility at the money for a factor on the model's, and its errors."""
    if not t:
        return 1.0, 0.0, 0.0
    put, worth = _puts(solution, asset, t)
    deviation = black_scholes.implied_deviation(-1, 1.0, 1.0, put.value() / worth)
    scale = worth * np.sqrt(t) * black_scholes.vega(1.0, 1.0, deviation)
    value, stderr, error = ((part / scale).item() for part in in_volatility(put, [asset]))
    if not value > max(_NO_RISE, 3 * stderr):
        raise ValueError(
            f"vega needs a volatility that can be raised, but at maturity {t:g} the implied "
            f"volatility of this {type(solution.problem.model).__name__} ignores a factor on it"
        )
    return value, stderr, error


def in_own_volatility(solution: Solution, asset: int, scaled: Answer) -> Answer:
    """The derivative in the implied volatility at the money, from that in a factor on it."""
    maturities = [terms.maturity for terms in solution.problem.strip.members]
    rises = {t: _rise(solution, asset, t) for t in set(maturities)}
    rise, stderr, error = np.transpose([rises[t] for t in maturities])
    value = scaled.value / rise
    # The two solves share their seed, so their noises are added as if they went together.
    return Answer(
        value,
        (scaled.stderr + np.abs(value) * stderr) / rise,
        (scaled.error + np.abs(value) * error) / rise,
    )
