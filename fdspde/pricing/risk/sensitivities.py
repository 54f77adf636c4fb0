"""The derivatives of a solution's price in its model's inputs, by the names that the user gives.

Most names are fields of the model. Four are not moved as fields: ``"spot"`` is delta,
``"leverage"`` exists even where the model has none, and ``"surface"`` and ``"quotes"`` move
the market's quotes, by expiry and one by one.
Answers are by point and price, and their ``error`` is a bound only under a tolerance.
"""

import math
from collections.abc import Sequence

import attrs
import numpy as np

from ...common.caching import cached_method
from ..errors import warn
from ..market.surface import VolSurface
from ..methods.method import Answer
from .differences import changes_price, scaling_derivative, shift_derivative
from .followed import Followed
from .inputs import (
    Index,
    ModelInput,
    as_written,
    asset_address,
    inputs_of,
    model_at,
    one_of,
)
from .market_vega import market_vega
from .model_vega import model_vega
from .quote_vega import QuoteVega, has_adjoint, own_quote_vega
from .shifts import buckets_of, entry_shift, leverage_shift
from .solution import Solution

_NO_SURFACE = (
    "; only LocalVol and a model from calibrate have a surface, and a leverage that was read from "
    "JSON or changed has none"
)
_HINTS = {"surface": _NO_SURFACE, "quotes": _NO_SURFACE, "vega": "; for that, use result.vega"}

# An adjoint takes a sweep for each price, and a difference serves all at once. So a result with
# more prices than this gets its vega, and its rows by expiry, from differences.
_MOST_ADJOINT_PRICES = 8


@attrs.frozen(eq=False)
class SensitivityRow:
    """The derivative in one smallest part of an input."""

    name: str
    index: Index
    time: float
    """The end of the bucket, the date of the dividend or the expiry of the quotes; or else NaN."""
    answer: Answer
    strike: float = math.nan
    """The strike of a quote."""


def sensitivity(solution: Solution, name: str, index: Index) -> Answer:
    """The derivative in an input, or in the part of it that an index picks."""
    require_known(solution, name)
    return _sensitivity(solution, name, index)


def sensitivity_rows(solution: Solution, names: Sequence[str]) -> list[SensitivityRow]:
    """A row for each smallest part of the named inputs, or by default of all but single quotes."""
    for name in names:
        require_known(solution, name)
    parts, rows = _parts_by_name(solution), []
    for name in names or default_names(solution):
        if _is_by_quote(solution, name):
            rows += quote_rows(
                solution, name, own_quote_vega(solution, _surfaces(solution)[name][0])
            )
            continue
        rows += [
            SensitivityRow(name, index, time, _sensitivity_or_nan(solution, name, index))
            for index, time in parts[name]
        ]
    return rows


def default_names(solution: Solution) -> list[str]:
    """The inputs of a table for which none is named."""
    return [name for name in _parts_by_name(solution) if not _is_by_quote(solution, name)]


def surface_assets(solution: Solution) -> dict[str, int]:
    """For each name that moves a surface's quotes, the asset that follows that surface."""
    return {name: asset for name, (asset, _) in _surfaces(solution).items()}


def quote_rows(solution: Solution, name: str, found: QuoteVega) -> list[SensitivityRow]:
    """The rows of some vegas under a solution's model: by quote or by expiry, as named."""
    _, surface = _surfaces(solution)[name]
    if not _is_by_quote(solution, name):
        expiries = enumerate(surface.expiries.tolist())
        return [SensitivityRow(name, (k,), t, _row(found.expiries, k)) for k, t in expiries]
    quotes = surface._fit.quotes
    return [
        SensitivityRow(
            name,
            (quotes.positions.item(k),),
            quotes.maturities.item(k),
            _row(found.quotes, k),
            quotes.strikes.item(k),
        )
        for k in np.argsort(quotes.positions).tolist()
    ]


def _row(rows: Answer, k: int) -> Answer:
    return Answer(*(part[k] for part in rows))


def vega(solution: Solution, asset: int) -> Answer:
    """The derivative in an asset's implied volatility: in the quotes, if the model follows any."""
    if any(own == asset for own, _ in _surfaces(solution).values()):
        return _to_expiry(solution, asset, None)
    return model_vega(solution, asset)


def _to_expiry(solution: Solution, asset: int, place: int | None) -> Answer:
    """The derivative in the quotes of the expiry at a place, or with None in all quotes."""
    # On the few paths that fixed settings may give, an adjoint is fifty times as noisy as a refit.
    suits = solution.tolerance is not None and math.prod(solution.shape) <= _MOST_ADJOINT_PRICES
    if suits and has_adjoint(solution, asset):
        found = own_quote_vega(solution, asset)
        return found.total if place is None else _row(found.expiries, place)
    return market_vega(solution, asset_address(solution.problem.model, asset), place)


def _to_quote(solution: Solution, name: str, index: Index) -> Answer:
    asset, surface = _surfaces(solution)[name]
    quotes = surface._fit.quotes
    position = one_of(math.prod(quotes.shape), "entries of the surface's flattened vols", index)
    if position is None:
        return _to_expiry(solution, asset, None)
    if position not in quotes.positions:
        raise ValueError(f"index {position} is no quote of the surface; surface.dropped says why")
    return _row(own_quote_vega(solution, asset).quotes, quotes.positions.tolist().index(position))


def _is_by_quote(solution: Solution, name: str) -> bool:
    return name in _surfaces(solution) and name.endswith("quotes")


@cached_method
def _surfaces(solution: Solution) -> dict[str, tuple[int, VolSurface]]:
    """Each surface that the model follows, with its asset, under both of its names."""
    model, found = solution.problem.model, {}
    for asset in range(solution.assets):
        address = asset_address(model, asset)
        if followed := Followed.by(model_at(model, address)):
            for name in ("surface", "quotes"):
                found[".".join(map(str, (*address, name)))] = asset, followed.surface
    return found


@cached_method
def _model_inputs(solution: Solution) -> dict[str, ModelInput]:
    return inputs_of(solution.problem.model)


@cached_method
def _parts_by_name(solution: Solution) -> dict[str, list[tuple[Index, float]]]:
    """Every name, in the order of the table, with the index and time of its smallest parts."""
    by_asset: list[tuple[Index, float]] = [((), math.nan)]
    if solution.assets > 1:
        by_asset = [((asset,), math.nan) for asset in range(solution.assets)]
    parts = {"spot": by_asset}
    parts |= {name: source.parts() for name, source in _model_inputs(solution).items()}
    parts["leverage"] = by_asset
    for name, (_, surface) in _surfaces(solution).items():
        parts[name] = [((k,), expiry) for k, expiry in enumerate(surface.expiries.tolist())]
    return parts


def require_known(solution: Solution, name: str) -> None:
    """Refuse a name that is no input of the model."""
    names = list(_parts_by_name(solution))
    if name not in names:
        raise ValueError(f"name must be one of {names}, got {name!r}{_HINTS.get(str(name), '')}")


def _sensitivity_or_nan(solution: Solution, name: str, index: Index) -> Answer:
    """A row that the method cannot give must not cost the user the rest of the table."""
    try:
        return _sensitivity(solution, name, index)
    except ValueError as error:
        where = f" at index {as_written(index)}" if index else ""
        warn(f"no sensitivity to {name}{where}: {error}")
        return solution.filled(math.nan)


@cached_method
def _sensitivity(solution: Solution, name: str, index: Index) -> Answer:
    if name == "spot":
        return _to_spot(solution, one_of(solution.assets, "assets", index) or 0)
    if name == "leverage":
        return _to_leverage(solution, one_of(solution.assets, "assets", index))
    if _is_by_quote(solution, name):
        return _to_quote(solution, name, index)
    if name in _surfaces(solution):
        asset, surface = _surfaces(solution)[name]
        place = one_of(len(surface.expiries), "expiries of the surface", index)
        return _to_expiry(solution, asset, place)
    return _to_field(solution, _model_inputs(solution)[name], index)


def _to_spot(solution: Solution, asset: int) -> Answer:
    delta, error = solution.value(asset), solution.error(asset)
    if error is None:
        error = np.full(delta.shape, math.nan)
    return Answer(delta, solution.stderr(asset), error)


def _to_leverage(solution: Solution, asset: int | None) -> Answer:
    model = solution.problem.model
    if asset is None and solution.problem.frame.facts.parts:  # only some may have a leverage
        each = [_sensitivity(solution, "leverage", (k,)) for k in range(solution.assets)]
        return Answer(*np.sum(each, axis=0))
    address = asset_address(model, asset or 0)
    if model_at(model, address).leverage is not None:
        return shift_derivative(solution, leverage_shift(solution.problem, address))
    # No leverage counts as 1, and to add to that is to scale the volatility.
    assets = tuple(range(solution.assets)) if asset is None else (asset,)
    return scaling_derivative(solution, assets)


def _to_field(solution: Solution, source: ModelInput, index: Index) -> Answer:
    entry, bucket = source.locate(index)
    buckets = buckets_of(solution.problem, source, entry)
    if buckets is None:
        return shift_derivative(solution, entry_shift(solution.problem, source, entry))
    is_late = bucket is not None and buckets.late[bucket]
    if is_late and _ignores_late_buckets(solution, source.name, entry):
        return solution.filled(0.0)
    return shift_derivative(solution, buckets.shift(bucket))


@cached_method
def _ignores_late_buckets(solution: Solution, name: str, entry: Index) -> bool:
    """Whether the price is the same, to the bit, when all buckets after maturity move at once.

    A curve often runs far beyond maturity, and this one comparison then saves a difference for each
    of those buckets. They cannot just be taken for 0, since a model may look ahead in a curve.
    """
    buckets = buckets_of(solution.problem, _model_inputs(solution)[name], entry)
    assert buckets is not None
    try:
        return not changes_price(solution, buckets.with_late_buckets_moved())
    except ValueError:  # the model refused the moved values, so it reads them
        return False
