"""Arrays that notice when a function of the node meets a function of the path.

A model's functions get ``x`` and ``v`` as `Traced` arrays. These differ from NumPy's own in one
thing: where ``+``, ``-``, ``*`` or ``/`` would broadcast a column of nodes against a row of paths,
the result is a `TracedProduct`, which records copies of the two. So ``leverage(x) * np.sqrt(v)``
costs ``nodes + paths`` operations, with no help from its author.

A product's *form* is a `Coefficient`: a sum of terms ``(node factor, path factor, field)``, where a
field is a full ``(nodes, paths)`` array or None. Further arithmetic keeps the form. At the first
operation that cannot, the product is multiplied out for good, and from then on it hands everything
to that array. So views, aliases and writes in place are always those of a real array.
"""

import operator
from collections.abc import Callable, Iterable, Mapping
from functools import lru_cache
from typing import TypeAlias

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import DTypeLike

from ..common.arrays import Array, Values
from .coefficients import Coefficient, CoefficientLike

Shape: TypeAlias = tuple[int, ...]

# A product of two sums is expanded into at most this many terms. A longer expansion could lose its
# digits to cancellation, and so differ from what plain arrays give.
_MOST_EXPANDED_TERMS = 4

_broadcast_shapes = lru_cache(maxsize=256)(np.broadcast_shapes)


def _is_real_array(value: Values) -> bool:
    """Whether a value is an ordinary array that gives doubles in arithmetic with doubles."""
    return type(value) in (Traced, np.ndarray) and value.dtype.char in "?ilqfd"


def _is_outer(a: Array, b: Values) -> bool:
    """Whether arithmetic would cross nodes with paths: a column with a row or a coefficient."""
    if type(b) is Coefficient:
        return True
    if not (_is_real_array(b) and a.size > 1 and b.size > 1):
        return False
    crossed = (a.shape[-1] == 1) != (b.shape[-1] == 1)
    return crossed and _is_real_array(a) and "d" in (a.dtype.char, b.dtype.char)


def _traced_operator(
    name: str, ufunc: np.ufunc, reflected: bool = False
) -> Callable[[Array, Values], Values]:
    """NumPy's special method ``name``, changed so that it records outer sums and products."""
    numpy_method = getattr(np.ndarray, name)

    def method(self: Array, other: Values) -> Values:
        if type(other) is float or not _is_outer(self, other):
            return numpy_method(self, other)
        inputs = (other, self) if reflected else (self, other)
        product = _recorded(ufunc, inputs)
        return ufunc(*_multiplied_out(inputs)) if product is None else product

    return method


class Traced(np.ndarray):
    """An array whose outer sums and products are recorded instead of being multiplied out."""

    __add__ = _traced_operator("__add__", np.add)
    __sub__ = _traced_operator("__sub__", np.subtract)
    __mul__ = _traced_operator("__mul__", np.multiply)
    __truediv__ = _traced_operator("__truediv__", np.divide)
    __radd__ = _traced_operator("__radd__", np.add, reflected=True)
    __rsub__ = _traced_operator("__rsub__", np.subtract, reflected=True)
    __rmul__ = _traced_operator("__rmul__", np.multiply, reflected=True)
    __rtruediv__ = _traced_operator("__rtruediv__", np.divide, reflected=True)

    def __array_function__(
        self,
        function: Callable[..., Values],
        types: Iterable[type],
        inputs: Iterable[Values],
        options: Mapping[str, Values],
    ) -> Values:
        """Keep tracing through functions such as `numpy.where`, which drop a subclass."""
        result = super().__array_function__(function, types, inputs, options)
        return result.view(Traced) if type(result) is np.ndarray else result

    def __getitem__(self, index: Values) -> Values:
        # For N = 1 the manual lets x itself serve as x[0], so x[:, 0] must list the nodes.
        if type(index) is tuple and self.ndim == 3 and len(self) == 1 and _is_first_column(index):
            index = (0, *index)
        return np.ndarray.__getitem__(self, index)


def _is_first_column(index: tuple[object, ...]) -> bool:
    return [*map(type, index)] == [slice, int] and index == (slice(None), 0)


def as_array(coefficient: Coefficient, like: Values) -> Values:
    """A coefficient as an array for a user's code: traced if ``like`` is, and otherwise plain."""
    if type(like) in (Traced, TracedProduct):
        return TracedProduct(coefficient, _shape_of(coefficient))
    return coefficient.dense()


def _shape_of(coefficient: Coefficient) -> Shape:
    """The shape of ``coefficient.dense()``."""
    rows: Shape = ()
    columns: Shape = ()
    for node, path, field in coefficient.terms:
        if field is not None:
            return field.shape
        if node is not None:
            rows = node.shape
        if not isinstance(path, float):
            columns = path.shape
    return rows + (columns or (1,)) if rows else columns


def _operand(value: Values) -> tuple[Coefficient, Shape] | None:
    """The present values and the shape of an operand; None if it cannot be part of a product."""
    kind = type(value)
    if kind is TracedProduct:
        return (value._form, value._shape) if value._array is None else None
    if kind is Coefficient:
        return value, _shape_of(value)
    if kind in (float, int, np.float64):
        return Coefficient.of(value), ()
    if _is_real_array(value) and value.size in (1, *value.shape[-2:]):
        return Coefficient.of(value), value.shape
    return None


def _power(base: Coefficient, exponent: float) -> Coefficient | None:
    """``base**exponent``, or None if that is not a short sum of products."""
    if len(base.terms) != 1 or base.has_field:
        return _multiply(base, base) if exponent == 2 else None
    node, path, _ = base.terms[0]
    # Two negative factors have a positive product, but no roots of their own.
    if exponent % 1 and not all(np.min(f) >= 0 for f in (node, path) if f is not None):
        return None
    path = float(np.power(path, exponent)) if isinstance(path, float) else path**exponent
    return Coefficient([(None if node is None else node**exponent, path, None)])


def _multiply(a: Coefficient, b: Coefficient) -> Coefficient | None:
    m, n = len(a.terms), len(b.terms)
    return None if m * n > _MOST_EXPANDED_TERMS and min(m, n) > 1 else a * b


def _divide(a: Coefficient, b: Coefficient) -> Coefficient | None:
    inverse = _power(b, -1.0)
    return None if inverse is None else a * inverse


def _constant_power(base: Coefficient, exponent: Coefficient) -> Coefficient | None:
    return None if _shape_of(exponent) else _power(base, float(exponent.dense()))


#: The ufuncs that can keep the form of a product. A rule returns None for operands where it cannot.
_RULES: dict[np.ufunc, Callable[..., Coefficient | None]] = {
    np.add: operator.add,
    np.subtract: operator.sub,
    np.negative: operator.neg,
    np.multiply: _multiply,
    np.divide: _divide,
    np.power: _constant_power,
    np.sqrt: lambda a: _power(a, 0.5),
    np.square: lambda a: _power(a, 2.0),
}


def _recorded(ufunc: np.ufunc, inputs: tuple[Values, ...]) -> "TracedProduct | None":
    """The result of a ufunc as a product; None if it must be multiplied out."""
    forms, shapes = [], []
    for value in inputs:
        operand = _operand(value)
        if operand is None:
            return None
        forms.append(operand[0])
        shapes.append(operand[1])
    shape = _broadcast_shapes(*shapes)
    form = _RULES[ufunc](*forms)
    return None if form is None else TracedProduct(form, shape)


def _multiplied_out(value: Values) -> Values:
    """Replace each product in a value, or in nested lists and tuples, by its array."""
    if type(value) in (TracedProduct, Coefficient):
        return value.__array__()
    if type(value) in (list, tuple):
        return type(value)(map(_multiplied_out, value))
    return value


def _forwarded(name: str) -> Callable[..., Values]:
    """A special method that multiplies a product out, and calls the array's method of that name."""
    return lambda self, *inputs: getattr(self.__array__(), name)(*_multiplied_out(inputs))


class TracedProduct(CoefficientLike, NDArrayOperatorsMixin):
    """An array of doubles that is kept as a `Coefficient` until something needs its entries."""

    __slots__ = ("_array", "_form", "_shape")

    def __init__(self, form: Coefficient, shape: Shape) -> None:
        self._form = form
        self._shape = shape
        # Once the array exists, it may be written to, and so it replaces the form.
        self._array: Array | None = None

    def coefficient(self) -> Coefficient:
        return self._form if self._array is None else Coefficient.of(self._array)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        if self._array is None:
            self._array = np.full(self._shape, self._form.dense())
        return self._array.astype(dtype or float, copy=bool(copy))

    @property  # type: ignore[misc]
    def __class__(self) -> type:  # type: ignore[override]
        """Make ``isinstance(product, np.ndarray)`` true, as it is on plain arguments."""
        return np.ndarray

    @property
    def shape(self) -> Shape:
        return self._shape

    def copy(self, *order: Values) -> "TracedProduct | Array":
        if self._array is None:
            return TracedProduct(self._form, self._shape)
        return self._array.copy(*order)

    __copy__ = copy

    def __mul__(self, other: Values) -> Values:
        if type(other) is float and self._array is None:  # the commonest operation, made short
            return TracedProduct(self._form * other, self._shape)
        return self.__array_ufunc__(np.multiply, "__call__", self, other)

    __rmul__ = __mul__

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: Values, **options: Values
    ) -> Values:
        if method == "__call__" and ufunc in _RULES:
            in_place = [*options] == ["out"] and options["out"][0] is self and self._array is None
            result = _recorded(ufunc, inputs) if in_place or not options else None
            if result is not None and not in_place:
                return result
            if result is not None and result._shape == self._shape:
                self._form = result._form
                return self
        return self.__array_function__(getattr(ufunc, method), (), inputs, options)

    def __array_function__(
        self,
        function: Callable[..., Values],
        types: Iterable[type],
        inputs: Iterable[Values],
        options: Mapping[str, Values],
    ) -> Values:
        plain_options = {name: _multiplied_out(option) for name, option in options.items()}
        return function(*_multiplied_out(inputs), **plain_options)

    def __getattr__(self, name: str) -> Values:
        return getattr(self.__array__(), name)

    __getitem__ = _forwarded("__getitem__")
    __setitem__ = _forwarded("__setitem__")
    __len__ = _forwarded("__len__")
    __iter__ = _forwarded("__iter__")
    __bool__ = _forwarded("__bool__")
    __repr__ = _forwarded("__repr__")
    __contains__ = _forwarded("__contains__")
