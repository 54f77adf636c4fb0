"""List the inputs of a model, and copy the model with one of them changed.

The inputs are the model's attrs fields that hold numbers or functions of time, and those of the
objects in its fields, such as ``jumps.mean``. A field's declaration says whether it is a count or a
choice, and what its range is. A user's class is read exactly as a built-in one is. The inputs
of the models in a `MultiAsset` have names such as ``models.0.v0``, but for their common ``rate``.

An input has *entries*: itself if it is one number or function, and otherwise the members of its
sequence or matrix. An entry that is a `Curve` has *buckets*, one for each of its values. The
dividends count as one entry, with a bucket for each amount.
"""

import math
import numbers
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeAlias, TypeGuard

import attrs
import numpy as np

from ...common import validation as check
from ...common.arrays import Array
from ...common.fields import fields_of, with_field
from ...common.parameters import JUST_AFTER_TODAY, Parameter
from ...jumps.base import Jumps
from ..market.curves import Curve
from ..market.units import trusting_units
from ..models.base import AssetModel
from ..models.multi_asset import MultiAsset

#: The names of fields and the positions in sequences that lead from a model to a part of it.
Address: TypeAlias = tuple[str | int, ...]

#: Positions in nested sequences. The empty index means the whole.
Index: TypeAlias = tuple[int, ...]


@attrs.frozen(eq=False)
class ModelInput:
    """A field that holds one parameter or several."""

    address: Address
    value: Any
    discrete: bool
    """Whether the field is declared as a count or a choice, and so has no derivative."""
    limits: Mapping[str, float]
    """The range that the field declares, in the keywords of `validation.number`."""

    @property
    def name(self) -> str:
        """The name by which the user asks for the input."""
        return ".".join(map(str, self.address))

    @property
    def asset(self) -> Address:
        """The address of the one-asset model that has the input, if a `MultiAsset` joins that."""
        return self.address[:2] if any(isinstance(key, int) for key in self.address) else ()

    @property
    def own_name(self) -> str:
        """The input's name within the model of its `asset`."""
        return ".".join(map(str, self.address[len(self.asset) :]))

    @property
    def is_dividends(self) -> bool:
        """Whether the input is the model's pairs of a date and a cash amount."""
        return self.own_name == "dividends"

    @property
    def is_correlation(self) -> bool:
        """A user's plain field declares no range, so its name is all that marks it as one."""
        return self.name.endswith(("rho", "correlation"))

    @property
    def entries(self) -> dict[Index, Parameter]:
        """The numbers and functions of time in the input, by their index."""
        return dict(_entries(self.value))

    def parts(self) -> list[tuple[Index, float]]:
        """The index of each smallest part, with its time if it is a bucket and NaN if not."""
        if self.is_dividends:
            return [((k,), date) for k, (date, _) in enumerate(self.value)]
        if self.discrete:
            return []
        parts: list[tuple[Index, float]] = []
        for index, entry in self.entries.items():
            if isinstance(entry, Curve):
                parts += [((*index, k), end) for k, end in enumerate(entry.times)]
            elif self._is_free(index):
                parts.append((index, math.nan))
        return parts

    def _is_free(self, index: Index) -> bool:
        """False below the diagonal of a symmetric matrix, and on that of a correlation matrix."""
        if not _is_symmetric(self.value):
            return True
        row, column = index
        if row == column:
            return not np.allclose(np.diagonal(self.value), 1)
        return row < column

    def locate(self, index: Index) -> tuple[Index, int | None]:
        """Split a user's index into that of an entry and a bucket, which is None for all."""
        if self.is_dividends:
            return (), one_of(len(self.value), "dividends", index)
        entries = self.entries
        if index in entries:
            return index, None
        curve = entries.get(index[:-1])
        if isinstance(curve, Curve):
            return index[:-1], one_of(len(curve.times), f"buckets of {self.name}", index[-1:])
        raise ValueError(
            f"index must pick one entry of {self.name}, among {[*map(as_written, entries)]}, and "
            f"then perhaps a bucket of a Curve; got {as_written(index)}"
        )

    def with_entry(self, index: Index, entry: Parameter) -> "ModelInput":
        """The input with one entry replaced. A symmetric matrix stays symmetric."""
        value = replaced(self.value, index, entry)
        if _is_symmetric(self.value):
            value = replaced(value, index[::-1], entry)
        return attrs.evolve(self, value=value)

    def model_with(self, model: AssetModel, index: Index, entry: Parameter) -> AssetModel:
        """The model with one entry replaced."""
        return replaced(model, self.address, self.with_entry(index, entry).value)


def inputs_of(model: AssetModel) -> dict[str, ModelInput]:
    """A model's inputs by name, without its spot and leverage. The common ones come last."""
    common = attrs.fields_dict(AssetModel)
    found = sorted(_inputs(model, ()), key=lambda one: one.address[0] in common)
    if isinstance(model, MultiAsset):
        by_asset = [inputs_of(part) for part in model.models]
        for asset, own in enumerate(by_asset):
            where, others = asset_address(model, asset), (own[k] for k in own if k != "rate")
            found += [attrs.evolve(one, address=(*where, *one.address)) for one in others]
        found.append(by_asset[0]["rate"])
    return {one.name: one for one in found}


def asset_address(model: AssetModel, asset: int) -> Address:
    """Where an asset's own model is. Only a `MultiAsset` has one for each."""
    return ("models", asset) if isinstance(model, MultiAsset) else ()


def model_at(model: AssetModel, address: Address) -> AssetModel:
    """The model at an `asset_address`."""
    return model.models[int(address[1])] if isinstance(model, MultiAsset) and address else model


def _inputs(owner: object, address: Address) -> Iterator[ModelInput]:
    for name, field in fields_of(owner).items():
        if not address and name in ("spot", "leverage"):
            continue
        value = _part(owner, name)
        if fields_of(value) and not callable(value):
            yield from _inputs(value, (*address, name))
        elif any(_entries(value)):
            checked_by = field.metadata.get("check")
            discrete = checked_by in (check.choice, check.integer) or field.type in (int, "int")
            yield ModelInput((*address, name), value, discrete, field.metadata.get("limits", {}))


def _entries(value: object, index: Index = ()) -> Iterator[tuple[Index, Parameter]]:
    if _is_sequence(value):
        for k, member in enumerate(value):
            yield from _entries(member, (*index, k))
    elif _is_parameter(value):
        yield index, value


def _is_sequence(value: object) -> TypeGuard[Sequence[object]]:
    return isinstance(value, tuple | list) or getattr(value, "ndim", 0) > 0


def _is_parameter(value: object) -> TypeGuard[Parameter]:
    """Whether a value is a finite number, or a function that gives one for a time."""
    if callable(value):
        try:
            with np.errstate(all="ignore"):
                value = value(JUST_AFTER_TODAY)
        except Exception:  # a function of something other than the time may fail in any way
            return False
    if isinstance(value, np.ndarray) and not value.ndim:
        value = value.item()
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def _is_symmetric(value: object) -> bool:
    """Whether a value is a symmetric matrix of numbers."""
    try:
        matrix = np.array(value, dtype=float)
    except (TypeError, ValueError):
        return False
    return matrix.ndim == 2 and matrix.shape == matrix.T.shape and np.allclose(matrix, matrix.T)


def parse_index(index: object) -> Index:
    """A user's index as a tuple.

    pandas turns a table's column of indices into floats, and None into NaN, so those are taken too.
    """
    if index is None or (isinstance(index, float) and math.isnan(index)):
        return ()
    if isinstance(index, float) and index.is_integer():
        return (int(index),)
    positions = tuple(np.asarray(index).ravel().tolist())
    if not all(isinstance(position, int) for position in positions):
        raise ValueError(f"index must be a whole number or a tuple of them, got {index!r}")
    return positions


def as_written(index: Index) -> Index | int | None:
    """An index as the user writes it: None for the whole, and a lone position without a tuple."""
    if not index:
        return None
    return index[0] if len(index) == 1 else index


def one_of(count: int, things: str, index: Index) -> int | None:
    """The position that an index picks among ``count`` things, or None for all of them."""
    if not index:
        return None
    if len(index) > 1 or index[0] not in range(count):
        raise ValueError(
            f"index must pick one of the {count} {things}, counted from 0, or be left out for all "
            f"of them; got {as_written(index)}"
        )
    return index[0]


@attrs.frozen
class _JumpsWithIntensityField(Jumps):
    """Wraps a user's jumps whose intensity is no field, so that the intensity can be replaced."""

    intensity: Parameter
    law: Jumps

    def cdf(self, y: Array) -> Array:
        return self.law.cdf(y)


def _part(whole: Any, key: str | int) -> object:
    """The member of a sequence at a position, or the field of an object with a name."""
    if isinstance(key, int):
        return whole[key]
    part = getattr(whole, key)
    if key == "jumps" and isinstance(part, Jumps) and "intensity" not in fields_of(part):
        return _JumpsWithIntensityField(part.intensity, part)
    return part


@trusting_units()
def replaced(whole: Any, address: Address, new: object) -> Any:
    """A copy of a model, or of any part of one, with something new at an address.

    Each field on the way checks its new value, so a value out of range raises ValueError.
    """
    if not address:
        return new
    key = address[0]
    if key == "rate" and isinstance(whole, MultiAsset):
        return with_field(
            whole, "models", tuple(replaced(one, address, new) for one in whole.models)
        )
    part = replaced(_part(whole, key), address[1:], new)
    if isinstance(key, int):
        return _with_member(whole, key, part)
    return with_field(whole, key, part)


def _with_member(sequence: Any, position: int, new: object) -> object:
    members = list(sequence)
    members[position] = new
    if isinstance(sequence, np.ndarray):
        return np.array(members)
    if hasattr(sequence, "_make"):  # a named tuple
        return sequence._make(members)
    return type(sequence)(members)
