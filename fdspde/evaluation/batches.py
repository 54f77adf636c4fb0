"""Evaluate a model for a batch of time steps, as a stepper's formula needs under `stepwise`.

A coefficient is a sum of terms ``f(node) * g(path)``, and here ``f`` and ``g`` may have the steps
as their leading axis. A function that does not read the time is called once, with V at all the
steps as more paths. Any other is called for each step. A coefficient that needs a full
``(nodes, paths)`` array, a *field*, cannot be batched, and raises `Differs`.

Nothing here checks for NaN. If anything is wrong with a batch, the solver takes its steps one at a
time, and the plain `Evaluation` then names the fault and its time.
"""

import numpy as np

from ..common.arrays import Array, Indices, Values
from ..common.cancellation import checkpoint
from ..model import Model
from .coefficients import Coefficient, Term
from .evaluation import Evaluation
from .probing import regardless
from .reading import Reader, Rows
from .stepwise import Differs


class BatchEvaluation(Evaluation):
    """A model's coefficients at one time for each step.

    ``v`` has the shape ``(D, steps, paths)``. The other arguments are those of `Evaluation`.
    """

    def __init__(
        self, model: Model, times: list[float], x: Array, v: Array, nodes: int, reader: Reader
    ) -> None:
        super().__init__(model, times[len(times) // 2], x, v, nodes, reader)
        self.times = times
        self._partner: BatchEvaluation | None = None

    def share_calls_with(self, other: "BatchEvaluation") -> None:
        """Let each call of the model also serve ``other``, which has the same times."""
        self._partner = other

    def _read(self, name: str) -> Rows:
        partner = self._partner
        if partner is None or name in partner._known:
            return self._read_at(name, self.v)
        paths = self.v.shape[2]
        both = self._read_at(name, np.concatenate([self.v, partner.v], axis=2))
        partner._known[name] = _of_paths(both, slice(paths, None))
        return _of_paths(both, slice(paths))

    def _read_at(self, name: str, states: Array) -> Rows:
        reader = self._reader
        as_paths = states.reshape(len(states), -1)
        if not reader.can_batch(name, self.t, self.x, as_paths):
            raise Differs
        # ``found`` is empty if the function reads the time.
        if found := regardless(lambda t: reader.read_traced(name, t, self.x, as_paths)):
            rows = _without_fields(found[0])
            return [[_split_by_step(entry, len(self.times)) for entry in row] for row in rows]

        by_step = []
        for t, v in zip(self.times, states.swapaxes(0, 1), strict=True):
            checkpoint()
            by_step.append(_without_fields(reader.read_traced(name, t, self.x, v)))
        # Steps whose results have different shapes make zip raise, and are then taken singly.
        return [
            [Coefficient.stacked(entry) for entry in zip(*row, strict=True)]
            for row in zip(*by_step, strict=True)
        ]

    def _beta(self) -> list[list[Values]]:
        """The driver's diffusion matrix, whose entries broadcast to ``(steps, paths)``."""
        coefficients = self.model.driver.coefficients  # gives (alpha, beta)
        factors, steps, paths = self.v.shape
        if found := regardless(lambda t: coefficients(t, self.v.reshape(factors, -1))[1]):
            return [
                [entry.reshape(steps, paths) if np.size(entry) > 1 else entry for entry in row]
                for row in found[0]
            ]

        states = self.v.swapaxes(0, 1)
        by_step = [coefficients(t, v)[1] for t, v in zip(self.times, states, strict=True)]
        return [
            [np.reshape(np.broadcast_arrays(*e), (steps, -1)) for e in zip(*row, strict=True)]
            for row in zip(*by_step, strict=True)
        ]

    def _with_states(self, v: Array) -> Evaluation:
        return BatchEvaluation(self.model, self.times, self.x, v, self.nodes, self._reader)


class BatchPart(Evaluation):
    """Some of the times of a `BatchEvaluation`.

    The right end of one step is the left end of the next. So the operators at both ends come from
    one evaluation at all the times, of which each end is a part.
    """

    def __init__(self, whole: Evaluation, steps: slice | Indices) -> None:
        super().__init__(
            whole.model, whole.t, whole.x, whole.v[:, steps], whole.nodes, whole._reader
        )
        self._whole = whole
        self._steps = steps

    def _compute(self, name: str) -> Rows:
        return [[*map(self._part, row)] for row in self._whole._rows(name)]

    def _part(self, coefficient: Coefficient) -> Coefficient:
        terms: list[Term] = []
        for node, path, _ in coefficient.terms:
            if node is not None and node.ndim == 2:
                node = node[self._steps]
            if not isinstance(path, float) and path.ndim == 2:
                path = path[self._steps]
            terms.append((node, path, None))
        return Coefficient(terms)


def _without_fields(rows: Rows) -> Rows:
    for row in rows:
        for coefficient in row:
            if coefficient.has_field:
                raise Differs
    return rows


def _split_by_step(coefficient: Coefficient, steps: int) -> Coefficient:
    """Reshape path factors that run through all the steps to ``(steps, paths)``."""
    return Coefficient(
        [
            (node, path if isinstance(path, float) else path.reshape(steps, -1), None)
            for node, path, _ in coefficient.terms
        ]
    )


def _of_paths(rows: Rows, paths: slice) -> Rows:
    """The coefficients of a batch for some of its paths."""

    def part(term: Term) -> Term:
        node, path, _ = term
        if isinstance(path, float) or path.shape[1] == 1:  # all the paths share it
            return term
        return node, path[:, paths], None

    return [[Coefficient([*map(part, entry.terms)]) for entry in row] for row in rows]
