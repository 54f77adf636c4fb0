"""Get each time step's operator, its *propagator*, from the stepper, and apply it to values.

On a grid of one axis the stepper's formula is run once for a batch of steps, and its result is
packed as one `Program`. Taking a step is then only a call of the kernel. If the formula cannot
treat the steps alike, as under ``if step.rough``, it raises `Differs`, and the batch is split.

``u`` is ``(layers, nodes, paths)``, padded to whole SIMD vectors, with data on the boundary.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from ..common import validation as check
from ..common.arrays import Array, Indices, padded
from ..common.cancellation import checkpoint
from ..evaluation.probing import attempt
from ..evaluation.stepwise import Differs, batching
from ..operators import Operator
from ..operators.algebra import compiled
from ..operators.program import Program
from ..steppers.base import TimeStepper
from .equation import Equation, StepIndex
from .step import Step

# The most steps times paths in a batch, so that its coefficients stay in the processor's cache.
_MOST_BATCH_WEIGHTS = 2**17

# The most steps times paths times nodes, so that a coefficient still fits in memory if it turns
# out not to be a product f(node) * g(path).
_MOST_BATCH_VALUES = 2**24

# The most steps in a batch, so that a march which stops early has not prepared many in vain.
_MOST_BATCH_STEPS = 64

#: ``control(u, i)`` subtracts control variates in place, just after the step back to ``times[i]``.
Control: TypeAlias = Callable[[Array, int], None]


class _PackedStep(NamedTuple):
    """Where a step is to be found in a program."""

    program: Program
    row: int
    consecutive: int
    """How many steps, from this one on, follow each other both in time and in the program."""


class Propagators:
    """The operators of an equation's time steps, for one direction of time.

    Args:
        equation: The SPDE along a batch of paths.
        stepper: The scheme.
        backward: Whether to take values backward, or else weights forward by the transposes.
    """

    def __init__(self, equation: Equation, stepper: TimeStepper, backward: bool) -> None:
        self._equation = equation
        self._stepper = stepper
        self._backward = backward
        self._paths = len(equation.paths)
        self._batch_size = 1
        if equation.space.dimension == 1:
            most_weights = min(_MOST_BATCH_WEIGHTS, _MOST_BATCH_VALUES // equation.space.size)
            self._batch_size = min(max(most_weights // self._paths, 1), _MOST_BATCH_STEPS)
        # The steps of the present batch, by index. None marks a step that is taken alone.
        self._batch: dict[int, _PackedStep | None] = {}

    def advance(self, u: Array, index: int, most: int, control: Control | None = None) -> int:
        """Take ``u``, in place, through the step ``index`` and up to ``most`` steps in all.

        Returns the count of the steps taken, which is at least 1.
        """
        checkpoint()  # raises if the task is cancelled
        if index not in self._batch:
            self._prepare_batch(index)
        packed = self._batch[index]
        count = min(most, packed.consecutive) if packed else 1
        steps_per_call = 1 if control else count
        for done in range(0, count, steps_per_call):
            if packed:
                finite = packed.program.run(u, u, first=packed.row + done, count=steps_per_call)
            else:
                finite = self._apply(self._propagator(int(index)), u)
            if not finite:
                raise FloatingPointError(
                    f"{type(self._stepper).__name__} gave NaN or infinity; it may need more steps"
                )
            if control:
                control(u, index - done)
        return count

    def _propagator(self, index: StepIndex) -> Operator:
        name = f"what {type(self._stepper).__name__}.propagator returns"
        given = self._stepper.propagator(Step(self._equation, index))
        operator = check.instance(name, given, of=Operator)
        if not self._backward:
            operator = operator.T
        if operator.size != (size := self._equation.space.size):
            raise ValueError(f"{name} must have the size {size}, got {operator.size}")
        return operator

    def _apply(self, operator: Operator, u: Array) -> bool:
        """Apply one step's operator in place, and say whether ``u`` stays finite."""
        if program := compiled(operator, self._paths):
            return program.run(u, u)
        for layer in u:
            layer[...] = padded(operator @ layer[:, : self._paths])
        return math.isfinite(u.sum())

    def _prepare_batch(self, index: int) -> None:
        """Pack the steps that come next from ``index`` on, in as few programs as possible."""
        if self._backward:
            steps = np.arange(max(index + 1 - self._batch_size, 0), index + 1)
        else:
            steps = np.arange(index, min(index + self._batch_size, len(self._equation.lengths)))
        self._batch = dict.fromkeys(steps.tolist())
        groups: list[Indices] = [steps]
        while groups:
            group = groups.pop()
            if len(group) == 1:
                continue
            try:
                self._record(self._pack(group), group)
            except Differs as difference:
                if (keys := difference.keys) is None:
                    self._batch_size = 1  # later batches would fail in the same way
                else:  # the keys are what the formula asked for, such as each step's ``rough``
                    parts = [group[keys == key] for key in np.unique(keys)]
                    groups += [part for part in parts if 0 < len(part) < len(group)]

    def _pack(self, steps: Indices) -> Program:
        """Make one program for several steps, or raise `Differs`.

        Any other failure becomes `Differs` too. If it is a real fault, a step that is taken alone
        will raise it again, with its true time.
        """
        token = batching.set(True)
        try:
            found = attempt(
                lambda: compiled(self._propagator(steps), self._paths, len(steps), self._backward)
            )
        finally:
            batching.reset(token)
        program = found[0] if found else None
        if program is None or not program.finite():
            raise Differs
        return program

    def _record(self, program: Program, steps: Indices) -> None:
        """Note each step's row in the program, whose rows are in the order of the march."""
        in_order = (steps[::-1] if self._backward else steps).tolist()
        consecutive = 0
        for row in reversed(range(len(in_order))):
            joins_next = consecutive > 0 and abs(in_order[row + 1] - in_order[row]) == 1
            consecutive = consecutive + 1 if joins_next else 1
            self._batch[in_order[row]] = _PackedStep(program, row, consecutive)
