"""The inputs of a model, and how each is shifted."""

import copy
import dataclasses
import inspect
import math
import numbers
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import attrs
import numpy as np

from ...common import validation as check
from ...common.arrays import Array
from ...jumps.base import Jumps
from ..market.curves import Curve
from ..market.units import trusting_units
from ..methods.problem import Problem
from ..models.base import AssetModel

#: Large enough that the few paths whose exercise or branch flips add little noise.
RELATIVE_STEP = 0.01

# A parameter near 0 is shifted as if it had this size: a rate over a year, a correlation or a
# probability, the log of a jump, a dividend as a share of the spot, and anything else.
_RATE, _CORRELATION, _JUMP, _DIVIDEND, _LEAST = 0.05, 0.2, 0.05, 0.01, 1e-3

# Equal values of a curve are told apart by this share of a step, to find the dates between them.
_NUDGE = 0.25

#: The names of fields and the places in sequences that lead from a model to one of its inputs.
Path = tuple[str | int, ...]


class Shift(NamedTuple):
    """A model as a function of how far one input is moved."""

    moved: Callable[[float], AssetModel]
    """It raises ValueError beyond the input's range."""
    step: float
    dated: AssetModel | None = None
    """A model with every date that the shift may add."""
    idle: bool = False
    """Whether it is known to change nothing before maturity."""


class Label(NamedTuple):
    """The arguments of `Result.sensitivity`, and the time at which a bucket ends."""

    name: str
    entry: Any = None
    time: float = math.nan


@attrs.frozen
class Shifted:
    """A function plus a number."""

    function: Callable[..., Any]
    by: float

    def __call__(self, *arguments: Any) -> Any:
        return np.add(self.function(*arguments), self.by)


@attrs.frozen
class _SameLaw(Jumps):
    """Shows the intensity of jumps that have no field for it."""

    intensity: Any
    law: Jumps

    def cdf(self, y: Array) -> Array:
        return self.law.cdf(y)


def fields(owner: Any) -> dict[str, Any]:
    """The fields that are arguments of an attrs class or a dataclass."""
    found: Any = ()
    if attrs.has(type(owner)):
        found = attrs.fields(type(owner))
    elif dataclasses.is_dataclass(type(owner)):
        found = dataclasses.fields(owner)
    return {field.name: field for field in found if field.init}


def _part(whole: Any, key: str | int) -> Any:
    if isinstance(key, int):
        return whole[key]
    part = getattr(whole, key)
    if key == "jumps" and isinstance(part, Jumps) and "intensity" not in fields(part):
        return _SameLaw(part.intensity, part)
    return part


@trusting_units()
def replaced(whole: Any, path: Path, new: Any) -> Any:
    """A copy with something new at the end of a path."""
    if not path:
        return new
    key, new = path[0], replaced(_part(whole, path[0]), path[1:], new)
    if isinstance(key, int):
        parts = [new if k == key else part for k, part in enumerate(whole)]
        if isinstance(whole, np.ndarray):
            return np.array(parts)
        return getattr(whole, "_make", type(whole))(parts)
    if not attrs.has(type(whole)):
        return dataclasses.replace(whole, **{key: new})
    known = fields(whole)
    arguments = inspect.signature(type(whole).__init__).parameters.values()
    named = {a.name for a in arguments if a.kind not in (a.VAR_POSITIONAL, a.VAR_KEYWORD)}
    if len(named - {field.alias for field in known.values()}) <= 1:
        return attrs.evolve(whole, **{known[key].alias: new})
    # An `__init__` with arguments of its own cannot be called again.
    if convert := known[key].metadata.get("check"):
        new = convert(key, new, **known[key].metadata["limits"])
    other = copy.copy(whole)
    getattr(other, "__dict__", {}).update(getattr(whole, "__dict__", {}))
    object.__setattr__(other, key, new)
    return other


def _is_sequence(value: Any) -> bool:
    return isinstance(value, tuple | list) or getattr(value, "ndim", 0) > 0


def _is_parameter(value: Any) -> bool:
    """Whether it is a number, or a function that gives one for a time."""
    if callable(value):
        try:
            with np.errstate(all="ignore"):
                value = value(1e-6)
        except Exception:  # it is a function of something else
            return False
    value = value.item() if isinstance(value, np.ndarray) and not value.ndim else value
    return isinstance(value, numbers.Real) and type(value) is not bool and math.isfinite(value)


def _is_symmetric(value: Any) -> bool:
    square = _is_sequence(value) and all(_is_sequence(r) and len(r) == len(value) for r in value)
    with suppress(TypeError, ValueError):
        matrix = np.array(value, dtype=float)
        return square and matrix.ndim == 2 and np.allclose(matrix, matrix.T)
    return False


def _entries(value: Any, place: tuple[int, ...] = ()) -> Iterator[tuple[tuple[int, ...], Any]]:
    if _is_sequence(value):
        for k, part in enumerate(value):
            yield from _entries(part, (*place, k))
    elif _is_parameter(value):
        yield place, value


class Input(NamedTuple):
    """A field that holds parameters."""

    path: Path
    value: Any
    discrete: bool
    """Whether it is a count or a choice."""
    share: bool
    """Whether it is at most 1, like a correlation."""


def _inputs(owner: Any, path: Path = ()) -> Iterator[Input]:
    for name, field in fields(owner).items():
        value = _part(owner, name)
        if fields(value) and not callable(value):
            yield from _inputs(value, (*path, name))
        elif (*path, name) not in (("spot",), ("leverage",)) and any(_entries(value)):
            discrete = field.metadata.get("check") in (check.choice, check.integer)
            share = field.metadata.get("limits", {}).get("maximum") == 1
            yield Input((*path, name), value, discrete or field.type in (int, "int"), share)


def inputs(model: AssetModel) -> dict[str, Input]:
    """Those of a model besides its spot and leverage, its own first. Parts of parts have dots."""
    found = sorted(_inputs(model), key=lambda one: one.path[0] in attrs.fields_dict(AssetModel))
    return {".".join(map(str, one.path)): one for one in found}


def labels(name: str, one: Input) -> list[Label]:
    """The smallest parts of an input: its entries, and their buckets if they are curves."""
    if name == "dividends":
        return [Label(name, k, time) for k, (time, _) in enumerate(one.value)]
    if one.discrete:
        return []
    found, symmetric = [], _is_symmetric(one.value)
    unit = symmetric and np.allclose(np.diagonal(one.value), 1)
    for place, entry in _entries(one.value):
        if isinstance(entry, Curve):
            found += [((*place, k), time) for k, time in enumerate(entry.times)]
        elif not symmetric or place[0] + unit <= place[1]:
            found.append((place, math.nan))
    return [Label(name, p if len(p) > 1 else p[0] if p else None, time) for p, time in found]


def restored(index: Any) -> Any:
    """An index as it was before pandas made floats of a table's, and NaN of None."""
    if isinstance(index, float) and (math.isnan(index) or index.is_integer()):
        return None if math.isnan(index) else int(index)
    return index


def place_of(index: Any) -> tuple[int, ...]:
    """An index as a tuple."""
    place = () if index is None else tuple(np.ravel(index).tolist())
    if not all(type(k) in (int, bool) for k in place):
        raise ValueError(f"index must be a whole number or a tuple of them, got {index!r}")
    return place


def one_of(count: int, what: str, place: tuple[int, ...]) -> int | None:
    """The number in a place, if it has one."""
    if place and (len(place) > 1 or place[0] not in range(count)):
        raise ValueError(
            f"index must pick one of the {count} {what}, counted from 0, or be left out for all "
            f"of them; got {place if len(place) > 1 else place[0]}"
        )
    return place[0] if place else None


def shift_of(problem: Problem, name: str, one: Input, place: tuple[int, ...]) -> Shift:
    """That of one entry, or of one bucket of an entry."""
    if name == "dividends":
        return _of_dividends(problem, one_of(len(one.value), "dividends", place))
    model, entries = problem.model, dict(_entries(one.value))
    own = place[:-1] if isinstance(entries.get(place[:-1]), Curve) else place
    if own not in entries:
        known = [p[0] if len(p) == 1 else p or None for p in entries]
        raise ValueError(
            f"index must pick one entry of {name}, among {known}, and then perhaps a bucket of a "
            f"Curve; got {place[0] if len(place) == 1 else place or None}"
        )
    entry = entries[own]

    def model_with(new: Any) -> AssetModel:
        whole = replaced(one.value, own, new)
        if _is_symmetric(one.value):
            whole = replaced(whole, own[::-1], new)
        return replaced(model, one.path, whole)

    def require_in_range(values: list[float]) -> None:
        for extreme in {min(values), max(values)}:  # a function is not checked until it is called
            with suppress(TypeError, AttributeError):  # the field may take no number
                model_with(extreme)

    times = np.linspace(0, problem.horizon, 33).tolist()
    with np.errstate(all="ignore"):
        samples = [entry(t or 1e-6) for t in times] if callable(entry) else [entry]
    step = RELATIVE_STEP * max(float(np.median(np.abs(samples))), _least_size(problem, name, one))
    if not callable(entry):
        return Shift(lambda by: model_with(entry + by), step)
    if not isinstance(entry, Curve):

        def moved(by: float) -> AssetModel:
            require_in_range([value + by for value in samples])
            return model_with(Shifted(entry, by))

        return Shift(moved, step)

    bucket = one_of(len(entry.times), f"buckets of {name}", place[len(own) :])
    values, starts = np.array(entry.values), np.array([0, *entry.times[:-1]])
    chosen = np.full(len(values), True) if bucket is None else np.arange(len(values)) == bucket
    # A user's model may look ahead in a curve.
    ours = type(model).__module__.startswith("fdspde.")
    read = (starts < problem.horizon) | (not ours)

    def curve(new: Array) -> AssetModel:
        return model_with(attrs.evolve(entry, values=new))

    def moved_curve(by: float) -> AssetModel:
        require_in_range((values[chosen & read] + by).tolist())
        return curve(values + by * chosen)

    equal = np.append(False, values[1:] == values[:-1])
    nudges = equal * np.where(values > step, -step, step) * _NUDGE / (1 + np.arange(len(equal)) % 2)
    return Shift(moved_curve, step, curve(values + nudges), idle=not np.any(chosen & read))


def _least_size(problem: Problem, name: str, one: Input) -> float:
    if name in ("rate", "dividend_yield"):
        return _RATE / math.sqrt(max(problem.horizon, 1))
    if one.share or name.endswith(("rho", "correlation")):
        return _CORRELATION
    return _JUMP if name.startswith("jumps.") else _LEAST


def _of_dividends(problem: Problem, which: int | None) -> Shift:
    model = problem.model
    times, amounts = np.transpose(model.dividends)
    chosen = np.full(len(times), True) if which is None else np.arange(len(times)) == which
    chosen &= times <= problem.horizon

    def moved(by: float) -> AssetModel:
        return replaced(model, ("dividends",), np.transpose([times, amounts + by * chosen]))

    step = RELATIVE_STEP * max(amounts.mean(), _DIVIDEND * model.spot)
    return Shift(moved, step, idle=not chosen.any())


def leverage_shift(problem: Problem) -> Shift:
    """That of a model's leverage, by the same amount at all times and spots."""
    model, leverage = problem.model, problem.model.leverage
    assert leverage is not None
    times = np.linspace(0, problem.horizon, 9)[1:].tolist()
    size = np.mean([np.abs(leverage(t, np.array([model.spot]))) for t in times])
    with_leverage = partial(replaced, model, ("leverage",))
    step = RELATIVE_STEP * max(float(size), _LEAST)
    return Shift(lambda by: with_leverage(Shifted(leverage, by)), step)
