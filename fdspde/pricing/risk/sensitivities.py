"""The derivatives of a solution's price in its model's inputs, by the names that the user gives.

Most names are fields of the model. Three are not moved as fields: ``"spot"`` is delta,
``"leverage"`` exists even where the model has none, and ``"surface"`` moves the market's quotes.
Answers are by point and price, and their ``error`` is a bound only under a tolerance.
"""

import math
from collections.abc import Sequence

import attrs
import numpy as np

from ...common.caching import cached_method
from ..errors import warn
from ..methods.method import Answer
from .differences import changes_price, scaling_derivative, shift_derivative
from .inputs import (
    Address,
    Index,
    ModelInput,
    as_written,
    asset_address,
    inputs_of,
    model_at,
    one_of,
)
from .market_vega import market_vega, surface_of
from .model_vega import model_vega
from .shifts import buckets_of, entry_shift, leverage_shift
from .solution import Solution

_HINTS = {
    "surface": (
        "; only LocalVol and a model from calibrate have a surface, and a leverage that was read "
        "from JSON or changed has none"
    ),
    "vega": "; for that, use result.vega",
}


@attrs.frozen(eq=False)
class SensitivityRow:
    """The derivative in one smallest part of an input."""

    name: str
    index: Index
    time: float
    """The end of the bucket, the date of the dividend or the expiry of the quotes; or else NaN."""
    answer: Answer


def sensitivity(solution: Solution, name: str, index: Index) -> Answer:
    """The derivative in an input, or in the part of it that an index picks."""
    require_known(solution, name)
    return _sensitivity(solution, name, index)


def sensitivity_rows(solution: Solution, names: Sequence[str]) -> list[SensitivityRow]:
    """A row for each smallest part of the named inputs, or of all inputs if none is named."""
    for name in names:
        require_known(solution, name)
    parts = _parts_by_name(solution)
    return [
        SensitivityRow(name, index, time, _sensitivity_or_nan(solution, name, index))
        for name in names or parts
        for index, time in parts[name]
    ]


def vega(solution: Solution, asset: int) -> Answer:
    """The derivative in an asset's implied volatility: in the quotes, if the model follows any."""
    address = asset_address(solution.problem.model, asset)
    if surface_of(model_at(solution.problem.model, address)) is not None:
        return market_vega(solution, address, None)
    return model_vega(solution, asset)


@cached_method
def _surfaces(solution: Solution) -> dict[str, tuple[Address, list[float]]]:
    """By name, each surface that the model follows: its asset's address, and its expiries."""
    model, found = solution.problem.model, {}
    for asset in range(solution.assets):
        address = asset_address(model, asset)
        if (surface := surface_of(model_at(model, address))) is not None:
            found[".".join(map(str, (*address, "surface")))] = address, surface.expiries.tolist()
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
    for name, (_, expiries) in _surfaces(solution).items():
        parts[name] = [((k,), expiry) for k, expiry in enumerate(expiries)]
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
    if name in _surfaces(solution):
        asset, expiries = _surfaces(solution)[name]
        chosen = one_of(len(expiries), "expiries of the surface", index)
        return market_vega(solution, asset, None if chosen is None else expiries[chosen])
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
