"""The parameters that a fit may move, their ranges, and the coordinates in which it moves them.

A parameter between two limits, such as a correlation, has the coordinate ``value / scale``. Any
other has ``asinh(value / scale)``, which is like the logarithm but passes through 0. Either way a
move of 1 is a large one: about half of the way to a limit, or a factor of e.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import NamedTuple, TypeAlias

import numpy as np

from ...common import validation as check
from ...common.arrays import Array
from ...common.fields import NotRebuildable
from ..market.curves import Curve
from ..models.base import AssetModel
from ..risk.inputs import Index, ModelInput, as_written, inputs_of, parse_index, replaced

#: What a user may give as ``free``: a name, or several names or pairs of a name and an index.
Free: TypeAlias = str | Iterable[str | tuple[str, int | tuple[int, ...]]] | None

# These inputs give the forwards, which the surface fixes.
_MARKET = ("rate", "dividend_yield", "dividends")

# A parameter between two limits has this share of their distance as its scale.
_SCALE_OF_RANGE = 0.25

# Any other has this share of its first value, so that it stays logarithmic as it falls.
_SCALE_OF_VALUE = 0.25

# A parameter that starts at 0 has this scale, since nothing is known of its unit.
_SCALE_FROM_ZERO = 0.05

# A coordinate stays this far inside its limits, on which a model may degenerate.
_MARGIN = 0.01

# So many bisections find a limit that only the model's constructor knows, to 1% of the margin.
_LIMIT_BISECTIONS = 14


class Plane(NamedTuple):
    """The moves of the coordinates for which ``normal @ move = distance``."""

    normal: Array
    distance: float


class FreeParameter(NamedTuple):
    """One number in a model: an entry of an input, or a bucket of a `Curve` there."""

    source: ModelInput
    entry: Index
    bucket: int | None

    @property
    def name(self) -> str:
        """Such as ``"rho"``, ``"jumps.mean"`` or ``"kappa[1]"``."""
        index = self.entry if self.bucket is None else (*self.entry, self.bucket)
        return self.source.name + (str(list(index)) if index else "")

    @property
    def value(self) -> float:
        """The number itself."""
        entry = self.source.entries[self.entry]
        if isinstance(entry, Curve):
            return entry.values[self.bucket]
        assert not callable(entry)
        return float(entry)

    def set_in(self, source: ModelInput, value: float) -> ModelInput:
        """The parameter's input, in which others may have changed, with a new value of this one."""
        if self.bucket is None:
            return source.with_entry(self.entry, value)
        curve = replaced(source.entries[self.entry], ("values", self.bucket), value)
        return source.with_entry(self.entry, curve)

    @property
    def limits(self) -> tuple[float, float]:
        """The range that the field declares."""
        limits = self.source.limits
        if not limits and self.source.is_correlation:
            return -1.0, 1.0
        lower = limits.get("minimum", limits.get("above", -math.inf))
        return lower, limits.get("maximum", math.inf)


class FreeParameters:
    """A model as a function of the coordinates of its free parameters.

    Attributes:
        names: Of the parameters.
        given: Their values in the model that was given.
        start: The coordinates of those values, moved inside the limits.
        dates: The times at which a free curve steps.
    """

    def __init__(self, model: AssetModel, free: Free) -> None:
        self._model, self._parameters = model, _chosen(model, free)
        self.names = [one.name for one in self._parameters]
        self.given = values = np.array([one.value for one in self._parameters])
        lower, upper = np.transpose([one.limits for one in self._parameters])
        self._linear = np.isfinite(upper - lower)
        by_value = np.where(values, _SCALE_OF_VALUE * np.abs(values), _SCALE_FROM_ZERO)
        self._scales = np.where(self._linear, _SCALE_OF_RANGE * (upper - lower), by_value)
        self._lower = self._coordinates(lower) + _MARGIN
        self._upper = self._coordinates(upper) - _MARGIN
        # Where a vol of vol is 0 the prices have no slope in it, so such a start moves inward.
        inward = (values == lower) & ~self._linear
        self.start = (self._coordinates(values) + inward).clip(self._lower, self._upper)
        entries = (one.source.entries[one.entry] for one in self._parameters)
        self.dates = sorted({t for one in entries if isinstance(one, Curve) for t in one.times})

    def _coordinates(self, values: Array) -> Array:
        return np.where(self._linear, values / self._scales, np.arcsinh(values / self._scales))

    def values_in(self, model: AssetModel) -> dict[str, float]:
        """The parameters of one of the models, by name."""
        inputs = inputs_of(model)
        return {p.name: p._replace(source=inputs[p.source.name]).value for p in self._parameters}

    def _values(self, point: Array) -> Array:
        return self._scales * np.where(self._linear, point, np.sinh(point))

    def _inputs(self, point: Array) -> dict[str, ModelInput]:
        """The inputs that hold the parameters, by name, with their values at some coordinates."""
        inputs: dict[str, ModelInput] = {}
        for one, value in zip(self._parameters, self._values(point).tolist(), strict=True):
            inputs[one.source.name] = one.set_in(inputs.get(one.source.name, one.source), value)
        return inputs

    def model(self, point: Array) -> AssetModel:
        """The model at some coordinates. It raises ValueError if its class refuses them."""
        return self._in_own_units(self._built(point))

    def _in_own_units(self, model: AssetModel) -> AssetModel:
        """A model whose free parameters follow their units, as SABR's ``v0`` follows ``beta``."""
        for source in (one.source for one in self._parameters):
            if (ratio := model._unit(source.name) / self._model._unit(source.name)) != 1:
                model = replaced(model, source.address, ratio * getattr(model, source.name))
        return model

    def _built(self, point: Array) -> AssetModel:
        # Fields may limit each other, as two correlations do. One that is refused beside the old
        # values of the others may pass beside their new ones.
        model, waiting = self._model, list(self._inputs(point).values())
        while waiting:
            refused = []
            for source in waiting:
                try:
                    model = replaced(model, source.address, source.value)
                except ValueError:
                    refused.append(source)
                    if len(refused) == len(waiting):
                        raise
            waiting = refused
        return model

    def neighbours(self, point: Array) -> Callable[[int, float], AssetModel]:
        """The model as a function of which one coordinate moves from a point, and how far."""
        model, inputs = self._built(point), self._inputs(point)

        def moved(k: int, move: float) -> AssetModel:
            one, value = self._parameters[k], self._values(point + move).item(k)
            source = one.set_in(inputs[one.source.name], value)
            return self._in_own_units(replaced(model, source.address, source.value))

        return moved

    def room(self, point: Array, most: float) -> Array:
        """How far down and up each coordinate alone may move, up to ``most``, as two signed rows.

        A validator or a constructor may set limits that no field declares. They are found by trial.
        """
        moved = self.neighbours(point)

        def accepted(k: int, move: float) -> bool:
            try:
                moved(k, move)
            except ValueError:
                return False
            return True

        moves = self._declared_room(point, most)
        for (side, k), move in np.ndenumerate(moves):
            if not accepted(k, move):
                share = 0.0
                for halvings in range(1, 1 + _LIMIT_BISECTIONS):
                    if accepted(k, (share + 0.5**halvings) * move):
                        share += 0.5**halvings
                moves[side, k] = share * move
        return moves

    def _declared_room(self, point: Array, most: float) -> Array:
        return np.array([self._lower - point, self._upper - point]).clip(-most, most)

    def joint_limit(self, point: Array, move: Array, most: float) -> Plane | None:
        """A limit that refuses a move, although it accepts each coordinate's part of it alone.

        Feller's condition is one. The plane passes through the points at which the axes meet the
        limit within ``most``, and is then drawn back by the margin.
        """
        with suppress(ValueError):
            self.model(point + move)
            return None
        room, declared = self.room(point, most), self._declared_room(point, most)
        met = room != declared
        if not met.any():
            return None
        intercepts = room + declared * 0.5**_LIMIT_BISECTIONS  # so that none is 0
        normal = np.divide(1, intercepts, out=np.zeros(room.shape), where=met).sum(axis=0)
        length = math.hypot(*normal)
        return Plane(normal / length, 1 / length - _MARGIN) if length else None


def _chosen(model: AssetModel, free: Free) -> list[FreeParameter]:
    """The parameters that a user's ``free`` names, or by default all that are the model's own."""
    own = {name: one for name, one in inputs_of(model).items() if name not in _MARKET}
    if free is None:
        chosen = [one for source in own.values() for one in _numbers_in(source)]
        chosen = _changeable(model, chosen)
    elif isinstance(free, str) or (isinstance(free, Iterable) and not hasattr(free, "keys")):
        items = [free] if isinstance(free, str) else free
        chosen = [*{one.name: one for item in items for one in _named(own, item)}.values()]
        chosen.sort(key=lambda one: list(own).index(one.source.name))  # a set has no order
        for one in chosen:
            _changeable(model, [one])
    else:
        raise TypeError(
            f'free must be a list of names, such as ["v0", "rho"], got {check.show(free)}'
        )
    if not chosen:
        raise ValueError(
            "free must name a parameter"
            if free is not None
            else f"{type(model).__name__} has no parameter to fit; declare them as attrs fields"
        )
    return chosen


def _numbers_in(source: ModelInput) -> list[FreeParameter]:
    """The numbers in an input. Counts, choices and functions other than curves have none."""
    located = (FreeParameter(source, *source.locate(index)) for index, _ in source.parts())
    return [
        one for one in located if one.bucket is not None or not callable(source.entries[one.entry])
    ]


def _named(own: dict[str, ModelInput], item: object) -> list[FreeParameter]:
    """The numbers that one item of ``free`` picks."""
    name, written = item if isinstance(item, tuple | list) and len(item) == 2 else (item, None)
    sources = [one for key, one in own.items() if name in (key, key.partition(".")[0])]
    if not sources:
        fixed = f"; the surface fixes {name}" if name in ("spot", *_MARKET) else ""
        raise ValueError(f"free must have names among {list(own)}, got {name!r}{fixed}")
    numbers = [one for source in sources for one in _numbers_in(source)]
    if not numbers:
        raise ValueError(
            f"free names {name}, which is a count or a function; only a number or the values of a "
            "Curve can be fitted"
        )
    index = parse_index(written)
    picked = [one for one in numbers if (*one.entry, one.bucket)[: len(index)] == index]
    if not picked:
        names = [one.name for one in numbers]
        raise ValueError(f"free picks index {as_written(index)} of {name}, which has only {names}")
    return picked


def _changeable(model: AssetModel, parameters: Sequence[FreeParameter]) -> list[FreeParameter]:
    """The parameters that the model's own constructor lets change. If none, it raises why."""
    kept, refusal = [], None
    for one in parameters:
        try:
            replaced(model, one.source.address, one.source.value)
            kept.append(one)
        except NotRebuildable as error:
            refusal = error
    if refusal and not kept:
        raise ValueError(str(refusal))
    return kept
