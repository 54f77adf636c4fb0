"""Move one input of a model by a small amount, and choose that amount for a finite difference.

``inputs.py`` explains the entries and buckets of an input. A `Shift` says nothing of how a price is
found: it only gives the model for each size of the move.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import attrs
import numpy as np

from ...common.arrays import Array, Flags, Values
from ...common.parameters import JUST_AFTER_TODAY
from ..market.curves import Curve
from ..methods.problem import Problem
from ..models.base import AssetModel
from .inputs import Address, Index, ModelInput, model_at, replaced

#: The step of a difference as a share of the input's size. It is large enough that the few paths on
#: which an exercise or a branch flips add little noise.
RELATIVE_STEP = 0.01

# An input near 0 would get too small a step, so it counts as having at least a usual size.
_USUAL_RATE = 0.05  # up to a year; a longer contract is more sensitive, and takes a smaller step
_USUAL_CORRELATION = 0.2  # also of a probability or another share
_USUAL_JUMP_PARAMETER = 0.05  # such as the mean of the log jump
_USUAL_DIVIDEND_SHARE = 0.01  # of the spot
_LEAST_SIZE = 1e-3  # of any other input, about whose unit nothing is known

# A function of time is sampled at this many times up to maturity, for its size and its extremes.
_SAMPLE_TIMES = 33

# Equal neighbours in a curve are moved apart by at most this share of a step, to stay in range.
_SEPARATION = 0.25


class Shift(NamedTuple):
    """A model as a function of how far one input is moved."""

    moved: Callable[[float], AssetModel]
    """Gives the model for a move. It raises ValueError if the move leaves the input's range."""
    step: float
    with_all_dates: AssetModel | None = None
    """A model that changes on every date on which a moved one may, if the move can add dates."""


@attrs.frozen
class _PlusConstant:
    """A function plus a number. Unlike a closure, it can be pickled."""

    function: Callable[..., Values]
    constant: float

    def __call__(self, *arguments: object) -> Values:
        return np.add(self.function(*arguments), self.constant)


def entry_shift(problem: Problem, source: ModelInput, index: Index) -> Shift:
    """The shift of an entry without buckets: a number, or a function moved in parallel."""
    model, entry = problem.model, source.entries[index]
    samples = _samples(problem, source, index)
    step = _step(problem, source, samples)

    def moved(by: float) -> AssetModel:
        if not callable(entry):
            return source.model_with(model, index, entry + by)
        _require_in_range(model, source, index, samples + by)
        return source.model_with(model, index, _PlusConstant(entry, by))

    return Shift(moved, step)


def leverage_shift(problem: Problem, asset: Address) -> Shift:
    """The shift of an asset's leverage, by the same amount at all times and spots."""
    model, own = problem.model, model_at(problem.model, asset)
    leverage, spot = own.leverage, np.array([own.spot])
    assert leverage is not None
    size = np.mean([np.abs(leverage(t, spot.copy())) for t in _sample_times(problem)])

    def moved(by: float) -> AssetModel:
        return replaced(model, (*asset, "leverage"), _PlusConstant(leverage, by))

    return Shift(moved, RELATIVE_STEP * max(float(size), _LEAST_SIZE))


class Buckets(NamedTuple):
    """The values of a curve, or the amounts of the dividends, as things to shift."""

    values: Array
    late: Flags
    """Which of the buckets lie wholly after the last maturity."""
    step: float
    model_with: Callable[[Array], AssetModel]
    """Gives the model with other values."""
    require_in_range: Callable[[Array], None] | None = None
    """Raises ValueError for values out of range, where `model_with` does not."""
    with_all_dates: AssetModel | None = None
    """As in `Shift`."""

    def shift(self, bucket: int | None) -> Shift:
        """The shift of one bucket, or with None of all in parallel."""
        chosen = slice(None) if bucket is None else slice(bucket, bucket + 1)

        def moved(by: float) -> AssetModel:
            values = self.values.copy()
            values[chosen] += by
            if self.require_in_range:
                self.require_in_range(values[chosen])
            return self.model_with(values)

        return Shift(moved, self.step, self.with_all_dates)

    def with_late_buckets_moved(self) -> AssetModel:
        """The model with all late buckets moved, each by its own amount so that none cancel."""
        steps = _inward_steps(self.values, self.step) / np.sqrt(1 + np.arange(len(self.values)))
        return self.model_with(np.where(self.late, self.values + steps, self.values))


def buckets_of(problem: Problem, source: ModelInput, index: Index) -> Buckets | None:
    """The buckets of an entry, if it has any."""
    if source.is_dividends:
        return _dividend_buckets(problem, source)
    entry = source.entries[index]
    return _curve_buckets(problem, source, index, entry) if isinstance(entry, Curve) else None


def _dividend_buckets(problem: Problem, source: ModelInput) -> Buckets:
    model, spot = problem.model, model_at(problem.model, source.asset).spot
    dates, amounts = np.transpose(source.value)

    def model_with(new: Array) -> AssetModel:
        return replaced(model, source.address, np.column_stack([dates, new]))

    step = RELATIVE_STEP * max(amounts.mean(), _USUAL_DIVIDEND_SHARE * spot)
    return Buckets(amounts, dates > problem.horizon, step, model_with)


def _curve_buckets(problem: Problem, source: ModelInput, index: Index, curve: Curve) -> Buckets:
    model, values = problem.model, np.array(curve.values)
    starts = np.array([0.0, *curve.times[:-1]])
    step = _step(problem, source, _samples(problem, source, index))

    def model_with(new: Array) -> AssetModel:
        return source.model_with(model, index, attrs.evolve(curve, values=new))

    def require_in_range(new: Array) -> None:
        _require_in_range(model, source, index, new)

    with_all_dates = model_with(_with_distinct_neighbours(values, step))
    late = starts >= problem.horizon
    return Buckets(values, late, step, model_with, require_in_range, with_all_dates)


def _with_distinct_neighbours(values: Array, step: float) -> Array:
    """A curve's values, moved a little so that no two neighbours are equal.

    A time grid skips the date between two equal values, but a shift of one of them needs that date.
    """
    repeats = np.append(False, values[1:] == values[:-1])
    shares = np.resize([_SEPARATION, _SEPARATION / 2], len(values))
    return np.where(repeats, values + shares * _inward_steps(values, step), values)


def _inward_steps(values: Array, step: float) -> Array:
    """A step down for each positive value and up for the others, away from limits like 0 and 1."""
    return np.where(values > step, -step, step)


def _sample_times(problem: Problem) -> Sequence[float]:
    return [JUST_AFTER_TODAY, *np.linspace(0, problem.horizon, _SAMPLE_TIMES)[1:].tolist()]


def _samples(problem: Problem, source: ModelInput, index: Index) -> Array:
    """Values that an entry takes up to the last maturity."""
    entry = source.entries[index]
    if not callable(entry):
        return np.array([entry], dtype=float)
    with np.errstate(all="ignore"):
        return np.array([entry(t) for t in _sample_times(problem)], dtype=float)


def _step(problem: Problem, source: ModelInput, samples: Array) -> float:
    size = float(np.median(np.abs(samples)))
    return RELATIVE_STEP * max(size, _usual_size(problem, source))


def _usual_size(problem: Problem, source: ModelInput) -> float:
    if source.own_name in ("rate", "dividend_yield"):
        return _USUAL_RATE / math.sqrt(max(problem.horizon, 1))
    if source.limits.get("maximum") == 1 or source.is_correlation:
        return _USUAL_CORRELATION
    if source.own_name.startswith("jumps."):
        return _USUAL_JUMP_PARAMETER
    return _LEAST_SIZE


def _require_in_range(model: AssetModel, source: ModelInput, index: Index, values: Array) -> None:
    """Raise ValueError unless the field takes these values of a function of time.

    A field cannot check a function, so it is given the extremes as numbers. That applies the limits
    that it declares, and the model's own conditions too, as on the sum of squared correlations.
    """
    for extreme in {float(values.min()), float(values.max())}:
        with suppress(TypeError, AttributeError):  # a user's field may take only functions
            source.model_with(model, index, extreme)
