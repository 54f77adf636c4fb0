"""Let code that was written for one time step run for many at once.

A stepper's formula is run once for a whole batch of steps. It gets each quantity that differs from
step to step as a `Stepwise`, which allows only what is sure to give every step the result that it
would get alone. Anything else raises `Differs`, and the steps are then taken in smaller groups.
"""

from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import NDArray

from .coefficients import Coefficient, Separable
from .probing import Interruption

#: Whether a formula is being run for many steps, so that its operators have no single matrix.
batching: ContextVar[bool] = ContextVar("batching", default=False)


class Differs(Interruption):
    """The steps must be taken apart; those with equal ``keys``, if any, may stay together."""

    def __init__(self, keys: NDArray[Any] | None = None) -> None:
        self.keys = keys


def stepwise(values: NDArray[Any]) -> Any:
    """What stands for ``values[s]`` in step ``s``: a plain number, if they are all one."""
    return values.item(0) if values.ndim == 1 and (values == values[0]).all() else Stepwise(values)


class Stepwise(Separable, NDArrayOperatorsMixin):
    """A number or an array for each step. The steps are the first axis of ``by_step``."""

    __slots__ = ("by_step",)

    def __init__(self, by_step: NDArray[Any]) -> None:
        self.by_step = by_step

    def coefficient(self) -> Coefficient:
        values = self.by_step
        if values.dtype.kind not in "biuf" or values[0].size != (self.shape or (1,))[-1]:
            raise Differs
        return Coefficient(
            [(None, values.reshape(len(values), -1).astype(float, copy=False), None)]
        )

    @property  # type: ignore[misc]
    def __class__(self) -> type:  # type: ignore[override]
        """What ``isinstance`` falls back on."""
        return np.ndarray if self.shape else type(self.by_step.item(0))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.by_step.shape[1:]

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if inputs[0] is self and not self.shape:
            options.pop("out", None)  # as for any number, ``dt *= 2`` makes a new one
        if method != "__call__" or options or ufunc.nout > 1 or ufunc.signature:
            raise Differs
        return _elementwise(ufunc, inputs)

    def __array_function__(self, function: Any, _: Any, inputs: Any, options: Any) -> Any:
        if function not in (np.where, np.clip) or len(inputs) != 3 or options:
            raise Differs
        return _elementwise(function, inputs)

    def __getitem__(self, index: Any) -> Any:
        parts = index if type(index) is tuple else (index,)
        if not all(part is None or type(part) in (int, slice) for part in parts):
            raise Differs
        return stepwise(self.by_step[(slice(None), *parts)])

    def __len__(self) -> int:
        return len(self.by_step[0])

    def __iter__(self) -> Iterator[Any]:
        return (self[k] for k in range(len(self)))

    def _read(self, *_: Any, **__: Any) -> NoReturn:
        raise Differs(None if self.shape else self.by_step)

    __array__ = __bool__ = __float__ = __int__ = __index__ = __round__ = __getattr__ = _read
    __hash__ = __format__ = __repr__ = __setitem__ = __reduce_ex__ = _read  # type: ignore[assignment]


def _elementwise(function: Any, inputs: tuple[Any, ...]) -> Any:
    ranks = [len(item.shape) if type(item) is Stepwise else np.ndim(item) for item in inputs]
    aligned = [
        item.by_step[(slice(None), *[None] * (max(ranks) - rank))]
        if type(item) is Stepwise
        else item
        for item, rank in zip(inputs, ranks, strict=True)
    ]
    return stepwise(function(*aligned))
