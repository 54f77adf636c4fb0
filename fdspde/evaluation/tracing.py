"""Arrays that notice when a function of the node meets a function of the path.

A model's functions get ``x`` and ``v`` as `Traced` arrays. These are NumPy's own in all but one
thing: where ``+``, ``-``, ``*`` or ``/`` would broadcast a column of nodes against a row of paths,
the result is a `TracedProduct`, which records copies of the two. So ``leverage(x) * np.sqrt(v)``
costs ``nodes + paths`` operations, with no help from its author.

A product keeps its form through more arithmetic. At the first thing that does not keep it, it turns
for good into an array, to which it hands everything from then on. So views, aliases and writes in
place are always those of a real array.
"""

import operator
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from ..common.arrays import Array
from .coefficients import Coefficient, Separable

# A product of sums is expanded up to this many terms. A longer one could cancel away its digits.
_MOST_TERMS = 4

_broadcast = lru_cache(maxsize=256)(np.broadcast_shapes)


def _real(value: Any) -> bool:
    """Whether it is an ordinary array that gives doubles in arithmetic with doubles."""
    return type(value) in (Traced, np.ndarray) and value.dtype.char in "?ilqfd"


def _crosses(a: Array, b: Any) -> bool:
    """Whether the two make a product: one is a column and the other a row, or a coefficient."""
    if type(b) is Coefficient:
        return True
    if not (_real(a) and _real(b) and a.size > 1 and b.size > 1):
        return False
    return (a.shape[-1] == 1) != (b.shape[-1] == 1) and "d" in (a.dtype.char, b.dtype.char)


def _noticing(name: str, ufunc: np.ufunc, reflected: bool = False) -> Callable[[Any, Any], Any]:
    plain = getattr(np.ndarray, name)

    def method(self: Any, other: Any) -> Any:
        if type(other) is float or not _crosses(self, other):
            return plain(self, other)
        inputs = (other, self) if reflected else (self, other)
        product = _lazily(ufunc, inputs)
        return ufunc(*_arrays(inputs)) if product is None else product

    return method


class Traced(np.ndarray):
    """An array whose outer sums and products are recorded instead of being multiplied out."""

    __add__, __radd__ = _noticing("__add__", np.add), _noticing("__radd__", np.add, True)
    __sub__, __rsub__ = _noticing("__sub__", np.subtract), _noticing("__rsub__", np.subtract, True)
    __mul__, __rmul__ = _noticing("__mul__", np.multiply), _noticing("__rmul__", np.multiply, True)
    __truediv__ = _noticing("__truediv__", np.divide)
    __rtruediv__ = _noticing("__rtruediv__", np.divide, True)

    def __array_function__(self, function: Any, kinds: Any, inputs: Any, options: Any) -> Any:
        result = super().__array_function__(function, kinds, inputs, options)
        return result.view(Traced) if type(result) is np.ndarray else result

    def __getitem__(self, index: Any) -> Any:
        # For N = 1, x itself serves as x[0], so x[:, 0] lists the nodes.
        if type(index) is tuple and self.ndim == 3 and len(self) == 1 and _first_column(index):
            index = (0, *index)
        return np.ndarray.__getitem__(self, index)


def _first_column(index: tuple[Any, ...]) -> bool:
    return [*map(type, index)] == [slice, int] and index == (slice(None), 0)


def _operand(value: Any) -> tuple[Coefficient, tuple[int, ...]] | None:
    """The present values and the shape of something that can be part of a product."""
    kind = type(value)
    if kind is TracedProduct:
        return None if value._array is not None else (value._form, value._shape)
    if kind is Coefficient:
        return value, _shape(value)
    if kind in (float, int, np.float64):
        return Coefficient.of(value), ()
    if _real(value) and value.size in (1, *value.shape[-2:]):
        return Coefficient.of(value), value.shape
    return None


def _shape(form: Coefficient) -> tuple[int, ...]:
    shape: tuple[int, ...] = ()
    for node, path, field in form.terms:
        if node is not None:
            shape = _broadcast(shape, (node.shape[-1], 1))
        if type(path) is not float:
            shape = _broadcast(shape, path.shape)
        if field is not None:
            shape = _broadcast(shape, field.shape)
    return shape


def _power(base: Coefficient, exponent: float) -> Coefficient | None:
    if len(base.terms) != 1 or base.has_field:
        return _multiply(base, base) if exponent == 2 else None
    node, path, _ = base.terms[0]
    if exponent % 1 and not all(np.min(f) >= 0 for f in (node, path) if f is not None):
        return None
    path = float(np.power(path, exponent)) if type(path) is float else path**exponent
    return Coefficient([(None if node is None else node**exponent, path, None)])


def _multiply(a: Coefficient, b: Coefficient) -> Coefficient | None:
    m, n = len(a.terms), len(b.terms)
    return None if min(m, n) > 1 and m * n > _MOST_TERMS else a * b


def _divide(a: Coefficient, b: Coefficient) -> Coefficient | None:
    inverse = _power(b, -1.0)
    return None if inverse is None else a * inverse


def _raise(a: Coefficient, b: Coefficient) -> Coefficient | None:
    return None if _shape(b) else _power(a, float(b.dense()))


_RULES: dict[np.ufunc, Callable[..., Coefficient | None]] = {
    np.add: operator.add,
    np.subtract: operator.sub,
    np.negative: operator.neg,
    np.multiply: _multiply,
    np.divide: _divide,
    np.power: _raise,
    np.sqrt: lambda a: _power(a, 0.5),
    np.square: lambda a: _power(a, 2.0),
}


def _lazily(ufunc: np.ufunc, inputs: tuple[Any, ...]) -> "TracedProduct | None":
    """The ufunc's result, if it can keep the form of a product."""
    forms, shape = [], ()
    for value in inputs:
        operand = _operand(value)
        if operand is None:
            return None
        forms.append(operand[0])
        shape = _broadcast(shape, operand[1])  # type: ignore[assignment]
    form = _RULES[ufunc](*forms)
    return None if form is None else TracedProduct(form, shape)


def _arrays(value: Any) -> Any:
    if type(value) in (TracedProduct, Coefficient):
        return value.__array__()
    return type(value)(map(_arrays, value)) if type(value) in (list, tuple) else value


def _forwarded(name: str) -> Callable[..., Any]:
    return lambda self, *inputs: getattr(self.__array__(), name)(*_arrays(inputs))


class TracedProduct(Separable, NDArrayOperatorsMixin):
    """An array of doubles that is kept as a `Coefficient` until something needs its entries."""

    __slots__ = ("_array", "_form", "_shape")

    def __init__(self, form: Coefficient, shape: tuple[int, ...]) -> None:
        self._form, self._shape = form, shape
        self._array: Array | None = None

    @staticmethod
    def of(form: Coefficient) -> "TracedProduct":
        """A coefficient, fit to be handed to a model's functions."""
        return TracedProduct(form, _shape(form))

    def coefficient(self) -> Coefficient:
        return self._form if self._array is None else Coefficient.of(self._array)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        if self._array is None:
            values, self._array = self._form.dense(), np.empty(self._shape)
            self._array[...] = values
        return self._array.astype(dtype or float, copy=bool(copy))

    @property  # type: ignore[misc]
    def __class__(self) -> type:  # type: ignore[override]
        """What ``isinstance`` falls back on."""
        return np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return self._shape

    def copy(self, *order: Any) -> Any:
        return (
            TracedProduct(self._form, self._shape)
            if self._array is None
            else self._array.copy(*order)
        )

    __copy__ = copy

    def __mul__(self, other: Any) -> Any:
        if type(other) is float and self._array is None:
            return TracedProduct(self._form * other, self._shape)
        return self.__array_ufunc__(np.multiply, "__call__", self, other)

    __rmul__ = __mul__

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method == "__call__" and ufunc in _RULES:
            in_place = [*options] == ["out"] and options["out"][0] is self and self._array is None
            result = _lazily(ufunc, inputs) if in_place or not options else None
            if result is not None and not in_place:
                return result
            if result is not None and result._shape == self._shape:
                self._form = result._form
                return self
        return self.__array_function__(getattr(ufunc, method), (), inputs, options)

    def __array_function__(self, function: Any, _: Any, inputs: Any, options: Any) -> Any:
        return function(*_arrays(inputs), **{name: _arrays(o) for name, o in options.items()})

    def __getattr__(self, name: str) -> Any:
        return getattr(self.__array__(), name)

    __getitem__, __setitem__ = _forwarded("__getitem__"), _forwarded("__setitem__")
    __len__, __iter__ = _forwarded("__len__"), _forwarded("__iter__")
    __bool__, __repr__ = _forwarded("__bool__"), _forwarded("__repr__")
    __contains__ = _forwarded("__contains__")
