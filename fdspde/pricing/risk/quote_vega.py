"""The vega to every quote of a surface, with the model fitted again, by the chain rule in reverse.

1. A method's adjoint gives a price's gradient in the parameters of the leverage, or of the local
   volatility (`methods.grid.adjoint`).
2. The calibration's adjoint takes that from the leverage to the local volatility.
3. The transpose of the surface's fit takes it to the quotes.

The last two steps are linear and ignore the contract, so a sum of positions takes them only once.
"""

from collections.abc import Callable, Iterable, Sequence
from itertools import chain
from typing import NamedTuple, TypeAlias

import numpy as np

from ...common.arrays import Array
from ...common.caching import cached_method
from ..estimation.runner import Runner
from ..market.quote_shifts import FitAdjoint, local_vol_derivative
from ..market.surface import VolSurface
from ..market.surface_fit import linear_fit
from ..methods.full import gradient as on_grid
from ..methods.full.run import GridRun
from ..methods.full_pde import FullPDE
from ..methods.grid.adjoint import Gradient
from ..methods.method import Answer
from ..methods.mixed import gradient as along_paths
from ..methods.mixed_pde import MixedPDE
from ..methods.query import Query
from ..methods.sampling import SampledRun
from .differences import job_with_dates_of
from .followed import Followed, warn_of_misfit
from .inputs import asset_address, model_at, replaced
from .solution import Solution

#: A quantity and a solution. Trades that were solved together have a quantity each, and are summed.
Position: TypeAlias = tuple[float | Array, Solution]

# A contract's errors go through a calibration with its projection held. The feedback that this
# leaves out is at most about a third of a change, and so can raise an error by this factor.
_FEEDBACK_ALLOWANCE = 1.5

# The bound on the feedback's noise, in standard errors: Student's 98% quantile for its batches.
_NOISE_QUANTILE = 2.5

# What further rounds of the calibration's adjoint would add, as a share of the last one's change.
_UNSETTLED_SHARE = 0.5

# A new fit of moved quotes chooses its smoothing anew, in steps that divide the penalty by this.
_SOFTENING = 4.0

# The bound has this multiple of what one such step changes. That is the sum of all further steps
# too, if each changes a quarter as much.
_SMOOTHING_ALLOWANCE = 4 / 3

# The grids of the two fits' adjoints are not refined. They leave this share of the largest row.
_FIT_GRID_SHARE = 0.002


class QuoteVega(NamedTuple):
    """Derivatives in a surface's quotes. The last two axes of each are points and prices."""

    quotes: Answer
    """In each quote, in order of expiry and then of strike."""
    expiries: Answer
    total: Answer


@cached_method
def _followed(solution: Solution, asset: int) -> Followed | None:
    model = solution.problem.model
    return Followed.by(model_at(model, asset_address(model, asset)))


@cached_method
def _obstacle(solution: Solution, asset: int) -> str | None:
    """What keeps a price from having an adjoint in an asset's quotes, if anything does."""
    method, followed = solution.run.method, _followed(solution, asset)
    if followed is None:
        return "a model that follows a surface"
    if not solution.problem.strip.maturities[-1]:
        return None
    if solution.assets > 1 and not isinstance(method, FullPDE):
        return f"method FullPDE on several assets, and this price is by {type(method).__name__}"
    if not isinstance(method, FullPDE | MixedPDE):
        return f"method MixedPDE or FullPDE, and this price is by {type(method).__name__}"
    if isinstance(method, MixedPDE) and method.boundaries is not None:
        return "the default boundaries of MixedPDE"
    if not followed.scales_volatility():
        function = "local volatility" if followed.leverage is None else "leverage"
        return (
            f"a model whose {function} multiplies all of the spot's volatility and does nothing "
            f"else, unlike {type(followed.model).__name__}"
        )
    return None


def has_adjoint(solution: Solution, asset: int = 0) -> bool:
    """Whether `quote_vega` takes a solution."""
    return _obstacle(solution, asset) is None


def require_adjoint(solution: Solution, asset: int = 0) -> None:
    """Refuse a solution that `quote_vega` does not take, and say why."""
    if obstacle := _obstacle(solution, asset):
        raise ValueError(f'the vega to single quotes needs {obstacle}; "surface" has it by expiry')


@cached_method
def _gradients(solution: Solution, quantities: tuple[float, ...]) -> dict[int, Gradient]:
    """By asset, the gradient of the continuation values, or of their weighted sum.

    One sweep serves all assets.
    """
    model, run = solution.problem.model, solution.run.origin
    assets = range(solution.assets)
    followed = {
        k: own for k in assets if has_adjoint(solution, k) and (own := _followed(solution, k))
    }
    sizes = [len(own.surface._fit.parameters) for own in followed.values()]
    if not solution.problem.strip.maturities[-1]:  # all is paid today
        zeros = (np.zeros((solution.value().size, size, 1)) for size in sizes)
        return {k: Gradient([own], _exact) for k, own in zip(followed, zeros, strict=True)}
    for asset, own in followed.items():
        model = replaced(model, asset_address(model, asset), own.with_all_dates())
    job, query = job_with_dates_of(solution, model), Query(solution.points)
    slopes = [followed[k].log_slopes if k in followed else None for k in assets]
    if isinstance(run, GridRun):
        whole = on_grid.gradient(job, run.level_count, query.points, slopes)
    else:
        assert isinstance(run, SampledRun)
        with Runner(solution.workers, progress=None, memory_limit=solution.limits.memory) as runner:
            whole = along_paths.gradient(run, job, query, slopes, quantities, runner)
    ends = np.cumsum(sizes)
    parts = zip(*(np.split(reading, ends[:-1], axis=1) for reading in whole.readings), strict=True)
    return {k: whole._replace(readings=list(own)) for k, own in zip(followed, parts, strict=True)}


def _exact(readings: Sequence[Array]) -> Answer:
    value = readings[0][..., 0]
    return Answer(value, 0 * value, 0 * value)


def _errors(gradient: Gradient, points: int, to_rows: Callable[[Array], Array]) -> Answer:
    """A gradient's rows by point and price, for the errors that its sweep leaves in them.

    Each level's reading is taken to the rows, since errors in the parameters largely cancel there.
    """
    readings, summary = gradient
    stacked = np.moveaxis(np.array(readings), 2, 0)
    rows = to_rows(stacked.reshape(len(stacked), -1)).reshape(-1, *stacked.shape[1:])
    mapped = list(np.moveaxis(rows, 0, 2))
    return Answer(*(part.T.reshape(len(rows), points, -1) for part in summary(mapped)))


def _weighted(
    position: Position, asset: int, to_rows: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """A position's gradient by parameter and price, and the two errors of its rows."""
    quantity, solution = position
    require_adjoint(solution, asset)
    is_sum = np.size(quantity) > 1
    gradient = _gradients(solution, tuple(np.ravel(quantity).tolist()) if is_sum else ())[asset]
    value, rows = (
        gradient.summary(gradient.readings).value.T,
        _errors(gradient, len(solution.points), to_rows),
    )
    if is_sum:  # such trades have no exercise, and have passed their audits
        return value, np.array(rows[1:])
    errors = np.array(solution.volatility_errors(rows)[1:])
    return quantity * solution.continuation_weights.ravel() * value, abs(quantity) * errors


def _rows(surface: VolSurface, in_local_vol: Array, factors: Array | None = None) -> Array:
    """From gradients in the local volatility: a row for each quote, each expiry and the total.

    ``factors`` multiply each expiry's weight of the fit's penalty.
    """
    quotes, linear = surface._fit.quotes, linear_fit(surface._fit)
    if factors is not None:
        linear = linear._replace(penalty=surface._fit.shift_penalty(factors))
    by_quote = linear.in_targets(in_local_vol)
    by_expiry = np.add.reduceat(by_quote, quotes.maturities.searchsorted(quotes.expiries))
    return np.vstack([by_quote, by_expiry, by_quote.sum(axis=0)])


def _through_fits(surface: VolSurface, adjoint: FitAdjoint | None, gradient: Array) -> Array:
    """The rows of some gradients, their standard errors and their bounds, from the fits alone."""
    found = adjoint(gradient) if adjoint else None
    in_local_vol = found.value if found else gradient
    value = _rows(surface, in_local_vol)
    # A fit softens one expiry and not its neighbours, so every other one is tried at a time.
    even = np.arange(len(surface.expiries)) % 2 == 0
    softer = [
        _rows(surface, in_local_vol, np.where(own, 1 / _SOFTENING, 1)) for own in (even, ~even)
    ]
    error = _SMOOTHING_ALLOWANCE * np.abs(softer - value).sum(axis=0)
    if found is None:
        return np.array([value, 0 * value, error])
    noise = _rows(surface, found.noise.reshape(len(gradient), -1)).reshape(*value.shape, -1)
    stderr = np.linalg.norm(noise, axis=-1)
    unsettled = _UNSETTLED_SHARE * np.abs(_rows(surface, found.last_change))
    return np.array([value, stderr, error + _NOISE_QUANTILE * stderr + unsettled])


def _misfit(surface: VolSurface, adjoint: FitAdjoint | None) -> float:
    """How far the model may be from following a rise in all quotes, as a share of the rise."""
    direction, misfit, _ = local_vol_derivative(surface, None)
    misfit += adjoint.misfit(direction) if adjoint else 0.0
    warn_of_misfit(misfit, None)
    return misfit


def quote_vega(positions: Iterable[Position], asset: int = 0) -> QuoteVega:
    """The vegas of a sum of positions under one model. Their errors are added.

    The positions are taken one at a time, so a large book need not hold all of its solves at once.
    """
    others = iter(positions)
    quantity, first = next(others)
    require_adjoint(first, asset)
    followed = _followed(first, asset)
    assert followed is not None
    surface, leverage = followed.surface, followed.leverage
    adjoint = leverage.adjoint(first.workers) if leverage else None

    def rough_rows(gradients: Array) -> Array:
        if adjoint is None:
            return _rows(surface, gradients)
        return _FEEDBACK_ALLOWANCE * _rows(surface, adjoint.with_projection_held(gradients))

    held = chain([(quantity, first)], (position for position in others if np.any(position[0])))
    parts = [_weighted(position, asset, rough_rows) for position in held]
    gradient, (stderr, error) = (np.sum(own, axis=0) for own in zip(*parts, strict=True))
    rows = _through_fits(surface, adjoint, gradient).reshape(3, *error.shape)
    rows[1:] = np.hypot(rows[1], stderr), rows[2] + error

    by_quote, by_expiry, total = np.split(rows, [len(surface._fit.quotes.vols), -1], axis=1)
    share = _FIT_GRID_SHARE + _misfit(surface, adjoint)
    if leverage:  # the model is only so near the surface, at twice the root-mean-square
        share += 2 * leverage.relative_error()
    by_quote[2] += share * np.abs(by_quote[0]).max(axis=0)
    for sums in by_expiry, total:
        sums[2] += share * np.abs(by_expiry[0]).sum(axis=0)
    return QuoteVega(Answer(*by_quote), Answer(*by_expiry), Answer(*total[:, 0]))


@cached_method
def own_quote_vega(solution: Solution, asset: int) -> QuoteVega:
    """`quote_vega` of one solution, which keeps it."""
    return quote_vega([(1.0, solution)], asset)
