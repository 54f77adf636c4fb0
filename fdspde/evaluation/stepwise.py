"""Let a stepper's formula, which is written for one time step, run for many steps at once.

On a small grid, Python would take longer to build a step's operator than the kernel takes to apply
it. So the formula is run once for a batch of steps. Each quantity that differs from step to step
is then a `Stepwise`, which allows only elementwise operations: these give every step the result
that it would get alone. Any other use raises `Differs`, and the solver tries smaller batches.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextvars import ContextVar
from typing import NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import NDArray

from ..common.arrays import Values
from .coefficients import Coefficient, CoefficientLike
from .probing import Interruption

#: Whether a formula is being run for many steps, so that its operators have no single matrix.
batching: ContextVar[bool] = ContextVar("batching", default=False)


class Differs(Interruption):
    """The steps of a batch cannot be taken together.

    Attributes:
        keys: If the formula asked for a number that differs between the steps, as ``if step.rough``
            does, then that number for each step. Steps with equal keys may stay together.
    """

    def __init__(self, keys: NDArray[np.generic] | None = None) -> None:
        self.keys = keys


def stepwise(by_step: NDArray[np.generic]) -> Values:
    """A stand-in for ``by_step[s]`` in step ``s``, or a plain number if all steps share one."""
    if by_step.ndim == 1 and (by_step == by_step[0]).all():
        return by_step.item(0)
    return Stepwise(by_step)


class Stepwise(CoefficientLike, NDArrayOperatorsMixin):
    """A number or an array for each step. The steps are the first axis of ``by_step``."""

    __slots__ = ("by_step",)

    def __init__(self, by_step: NDArray[np.generic]) -> None:
        self.by_step = by_step

    def coefficient(self) -> Coefficient:
        values = self.by_step
        is_number_or_row = not self.shape or values[0].size == self.shape[-1]
        if values.dtype.kind not in "biuf" or not is_number_or_row:
            raise Differs
        by_path = values.reshape(len(values), -1).astype(float, copy=False)
        return Coefficient([(None, by_path, None)])

    @property  # type: ignore[misc]
    def __class__(self) -> type:  # type: ignore[override]
        """Make ``isinstance`` answer as it would for the value of one step."""
        return np.ndarray if self.shape else type(self.by_step.item(0))

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one step's value."""
        return self.by_step.shape[1:]

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: Values, **options: Values
    ) -> Values:
        if inputs[0] is self and not self.shape:
            options.pop("out", None)  # as for any number, ``dt *= 2`` makes a new one
        if method != "__call__" or options or ufunc.nout > 1 or ufunc.signature:
            raise Differs
        return _elementwise(ufunc, inputs)

    def __array_function__(
        self,
        function: Callable[..., Values],
        types: Iterable[type],
        inputs: tuple[Values, ...],
        options: Mapping[str, Values],
    ) -> Values:
        if function not in (np.where, np.clip) or len(inputs) != 3 or options:
            raise Differs
        return _elementwise(function, inputs)

    def __getitem__(self, index: Values) -> Values:
        parts = index if type(index) is tuple else (index,)
        if not all(part is None or type(part) in (int, slice) for part in parts):
            raise Differs
        return stepwise(self.by_step[(slice(None), *parts)])

    def __len__(self) -> int:
        return len(self.by_step[0])

    def __iter__(self) -> Iterator[Values]:
        return (self[k] for k in range(len(self)))

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        """Answer any use that needs the value of a single step."""
        raise Differs(None if self.shape else self.by_step)

    __array__ = __bool__ = __float__ = __int__ = __index__ = __round__ = __getattr__ = _refuse
    __hash__ = __format__ = __repr__ = __setitem__ = __reduce_ex__ = _refuse  # type: ignore[assignment]


def _elementwise(function: Callable[..., Values], inputs: tuple[Values, ...]) -> Values:
    """Apply a function to all steps at once, broadcasting as it would within one step."""
    ranks = [len(item.shape) if type(item) is Stepwise else np.ndim(item) for item in inputs]
    aligned = []
    for item, rank in zip(inputs, ranks, strict=True):
        if type(item) is Stepwise:
            new_axes = [None] * (max(ranks) - rank)
            aligned.append(item.by_step[(slice(None), *new_axes)])
        else:
            aligned.append(item)
    return stepwise(function(*aligned))
