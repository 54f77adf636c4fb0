"""Evaluate a model for a batch of time steps."""

from functools import partial
from typing import Any

import numpy as np

from ..common.arrays import Array
from ..common.cancellation import checkpoint
from ..model import Evaluation
from .coefficients import Coefficient
from .instants import Instants
from .probing import regardless
from .reading import leaves, mapped
from .stepwise import Differs, Stepwise


def _share(steps: int, paths: int, first: int, whole: Coefficient) -> Coefficient:
    """The coefficient by step, for some of its paths."""
    terms = []
    for node, path, field in whole.terms:
        if type(path) is not float:
            path = path.reshape(steps, -1)
            path = path[:, first : first + paths] if path.shape[1] > paths else path
        terms.append((node, path, field))
    return Coefficient(terms)


def _refuse_fields(nested: Any) -> Any:
    for coefficient in leaves(nested):
        if coefficient.has_field:
            raise Differs
    return nested


class BatchEvaluation(Evaluation):
    """A model's coefficients, with the steps as their leading axis.

    ``t`` lists the times, and ``v`` has the shape ``(D, steps, paths)``. Where `instants` allows, a
    function is called once, with the steps as more paths. Only separable coefficients will do: for
    any other this raises `Differs`. A wrong one may raise anything, or not be finite.
    """

    #: One for the same times, which shares each call of the model.
    companion: Evaluation | None = None

    @staticmethod
    def arguments(t: Any, v: Any) -> tuple[list[float], Array]:
        """``t`` and ``v`` in this form, from a time and a state of which one may be the same."""
        times = t.by_step.tolist() if type(t) is Stepwise else [t] * len(v.by_step)
        states = v.by_step if type(v) is Stepwise else np.array([v] * len(times))
        return times, np.ascontiguousarray(states.swapaxes(0, 1))

    def _read(self, name: str) -> Any:
        reader, x, middle = self._reader, self.x, self.t[len(self.t) // 2]
        group = [e for e in (self, self.companion) if e and name not in e._known]
        states = np.concatenate([e.v for e in group], axis=2) if len(group) > 1 else self.v
        flat = states.reshape(len(states), -1)
        if not reader.batches(name, middle, x, flat):
            raise Differs
        instants = Instants(self.t, self.nodes, states.shape[2])
        if found := regardless(lambda t: reader.traced(name, t, x, flat, finite=False), instants):
            whole = _refuse_fields(found[0])
        elif reader.traces_at(name, middle, x, flat):
            whole = self._step_by_step(name, states)
        else:
            raise Differs
        _, steps, paths = self.v.shape
        for k, other in enumerate(group):
            other._known[name] = mapped(partial(_share, steps, paths, k * paths), whole)
        return self._known[name]

    def _step_by_step(self, name: str, states: Array) -> Any:
        found = []
        for t, v in zip(self.t, states.swapaxes(0, 1), strict=True):
            checkpoint()
            found.append(_refuse_fields(self._reader.traced(name, t, self.x, v, finite=False)))
        if len({step is None for step in found}) > 1:
            raise Differs
        return mapped(lambda *steps: Coefficient.stacked(steps), *found)

    def _beta(self) -> list[list[Any]]:
        coefficients, (factors, *shape) = self.model.driver.coefficients, self.v.shape
        if found := regardless(lambda t: coefficients(t, self.v.reshape(factors, -1))[1]):
            return mapped(
                lambda entry: entry.reshape(shape) if np.size(entry) > 1 else entry, *found
            )
        found = [coefficients(t, v)[1] for t, v in zip(self.t, self.v.swapaxes(0, 1), strict=True)]
        return mapped(
            lambda *steps: np.reshape(np.broadcast_arrays(*steps), (shape[0], -1)), *found
        )


class SomeSteps(Evaluation):
    """Part of a `BatchEvaluation`, which shares its calls of the model with the other parts."""

    def __init__(self, whole: Evaluation, steps: Any) -> None:
        self.model, self._whole, self._steps, self._known = whole.model, whole, steps, {}

    def _read(self, name: str) -> Any:
        whole = self._whole.correction() if name == "correction" else self._whole._get(name)
        return mapped(self._part, whole)

    def gain_correction(self) -> Coefficient:
        return self._part(self._whole.gain_correction())

    def _part(self, whole: Coefficient) -> Coefficient:
        def part(factor: Any) -> Any:
            return factor[self._steps] if np.ndim(factor) == 2 else factor

        return Coefficient([(part(node), part(path), None) for node, path, _ in whole.terms])
