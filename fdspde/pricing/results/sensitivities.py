"""Finite differences in a model parameter or in time, as weighted problems on the same paths."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from ..methods.method import Difference
from ..methods.problem import Problem

# Large enough that the few paths whose exercise or branch flips add little noise.
_RELATIVE_STEP = 0.01


@attrs.frozen
class _Shifted:
    function: Callable[[float], float]
    by: float

    def __call__(self, t: float) -> float:
        return self.function(t) + self.by


def _one_sided(problem: Problem, moved: Callable[[float], Problem], step: float) -> Difference:
    return [(-1.5 / step, problem), (2 / step, moved(step)), (-0.5 / step, moved(2 * step))]


def in_time(problem: Problem) -> Difference:
    """The derivative in today's date, with the spot, V and the contract's dates held."""
    return _one_sided(
        problem, lambda step: problem.varied(start=step), _RELATIVE_STEP * problem.rate_knots[0]
    )


def _replaced(whole: Any, place: tuple[int, ...], new: Any) -> Any:
    if not place:
        return new
    return tuple(_replaced(e, place[1:], new) if k == place[0] else e for k, e in enumerate(whole))


def in_parameter(problem: Problem, name: str, index: Any) -> Difference:
    """The derivative in a parameter. A function of time is shifted in parallel."""
    model = problem.model
    names = [f.name for f in attrs.fields(type(model)) if f.name not in ("leverage", "dividends")]
    if name not in names:
        raise ValueError(f"name must be one of {names}, got {name!r}")
    whole = entry = getattr(model, name)
    place = () if index is None else tuple(np.atleast_1d(index).tolist())
    shape = np.shape(np.array(whole, dtype=object))
    if len(place) != len(shape) or not all(
        k in range(n) for k, n in zip(place, shape, strict=True)
    ):
        raise ValueError(f"index must pick one entry of {name}, of shape {shape}, got {index}")
    for k in place:
        entry = entry[k]
    samples = (
        [entry(t) for t in np.linspace(0, problem.horizon, 33)] if callable(entry) else [entry]
    )
    step = max(_RELATIVE_STEP * float(np.abs(samples).mean()), 1e-5)

    def model_with(new: Any) -> Any:
        # A correlation matrix stays symmetric.
        return attrs.evolve(
            model, **{name: _replaced(_replaced(whole, place, new), place[::-1], new)}
        )

    def moved(by: float) -> Problem:
        for extreme in {min(samples), max(samples)}:  # a function is not checked until it is called
            model_with(extreme + by)
        return problem.varied(model_with(_Shifted(entry, by) if callable(entry) else entry + by))

    try:
        return [(0.5 / step, moved(step)), (-0.5 / step, moved(-step))]
    except ValueError:  # at the edge of the parameter's range
        try:
            return _one_sided(problem, moved, step)
        except ValueError:
            return _one_sided(problem, moved, -step)
