"""Evaluate a model for a batch of time steps."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .arrays import Array
from .cancellation import checkpoint
from .coefficients import Coefficient
from .model import Evaluation
from .probing import ignores
from .reading import leaves, mapped
from .stepwise import Differs, Stepwise


def _timeless(call: Callable[[Any], Any]) -> list[Any]:
    """A list of what ``call`` gives if it does not read its time, and an empty one if it does."""
    found: list[Any] = []
    ignores(lambda t: found.append(call(t)))
    return found


def _by_step(steps: int, whole: Coefficient) -> Coefficient:
    """Split a coefficient for the paths of all steps, one step after another, by step."""
    return Coefficient(
        [(n, p if type(p) is float else p.reshape(steps, -1), f) for n, p, f in whole.terms]
    )


class BatchEvaluation(Evaluation):
    """A model's coefficients, with the steps as their leading axis.

    ``t`` lists the times, and ``v`` has the shape ``(D, steps, paths)``. A function that does not
    read its time is called once, with the steps as more paths. Only separable coefficients will do:
    for any other this raises `Differs`, and a wrong one may raise anything.
    """

    @staticmethod
    def arguments(t: Any, v: Any) -> tuple[list[float], Array]:
        """``t`` and ``v`` in this form, from a time and a state of which one may be the same."""
        times = t.by_step.tolist() if type(t) is Stepwise else [t] * len(v.by_step)
        states = v.by_step if type(v) is Stepwise else np.array([v] * len(times))
        return times, np.ascontiguousarray(states.swapaxes(0, 1))

    def _read(self, name: str) -> Any:
        reader, x, middle = self._reader, self.x, len(self.t) // 2
        separable = partial(reader.separable, name, self.t[middle], x, self.v[:, middle])
        if not separable():
            raise Differs
        flat = self.v.reshape(len(self.v), -1)
        if found := _timeless(lambda t: reader.traced(name, t, x, flat, finite=False)):
            _refuse_fields(found)
            result = mapped(partial(_by_step, len(self.t)), found[0])
        else:
            if not separable(again=True):
                raise Differs
            found = []
            for t, v in zip(self.t, self.v.swapaxes(0, 1), strict=True):
                checkpoint()
                found.append(_refuse_fields(reader.traced(name, t, x, v, finite=False)))
            if len({step is None for step in found}) > 1:
                raise Differs
            result = mapped(lambda *steps: Coefficient.stacked(steps), *found)
        if not all(c.finite() for c in leaves(result)):
            raise Differs
        return result

    def _beta(self) -> list[list[Any]]:
        coefficients, (factors, *shape) = self.model.driver.coefficients, self.v.shape
        if found := _timeless(lambda t: coefficients(t, self.v.reshape(factors, -1))[1]):
            return mapped(
                lambda entry: entry.reshape(shape) if np.size(entry) > 1 else entry, *found
            )
        found = [coefficients(t, v)[1] for t, v in zip(self.t, self.v.swapaxes(0, 1), strict=True)]
        return mapped(
            lambda *steps: np.reshape(np.broadcast_arrays(*steps), (shape[0], -1)), *found
        )


def _refuse_fields(nested: Any) -> Any:
    if any(c.has_field for c in leaves(nested)):
        raise Differs
    return nested
