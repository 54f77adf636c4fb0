"""Functions of node and path, kept as sums of products for as long as they separate.

A model's functions receive ``x`` as a `Coefficient`. It acts as an array of shape ``(nodes, 1)``,
but a product with something that depends on the path is recorded instead of being multiplied out.
So ``leverage(x) * np.sqrt(v)`` costs ``nodes + paths`` operations, with no help from its author.
Any operation that does not keep this form is done by NumPy on the full array.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from .arrays import Array, Values

#: Factors of shape (nodes,), (paths,) or scalar, and (nodes, paths). None stands for 1.
Term: TypeAlias = tuple[Array | None, Any, Array | None]

# Past this many terms, one full array is cheaper than the expanded product.
_MOST_TERMS = 9


def _same(a: Array | None, b: Array | None) -> bool:
    if a is b or a is None or b is None:
        return a is b
    return bool(a[-1] == b[-1]) and a.tobytes() == b.tobytes()


def _times(a: Array | None, b: Array | None) -> Array | None:
    return b if a is None else a if b is None else a * b


def _scaled(a: Any, b: Any) -> Any:
    if type(b) is float and b == 1:
        return a
    return b if type(a) is float and a == 1 else a * b


def _accumulate(terms: list[Term], term: Term) -> None:
    node, path, field = term
    for k, (old_node, old_path, old_field) in enumerate(terms):
        if old_field is field and _same(old_node, node):
            terms[k] = (node, old_path + path, field)
            return
    terms.append(term)


def _terms(value: Any) -> list[Term] | None:
    """``value`` as terms, or None if it is not a real array that broadcasts to (nodes, paths)."""
    if type(value) is Coefficient:
        return value.terms
    if not isinstance(value, (float, int)):  # a union would be built on every call
        value = np.asarray(value)
        if value.dtype.kind not in "biuf" or math.prod(value.shape[:-2]) != 1:
            return None
        if value.size != 1:
            value = value.astype(float, copy=False)
            if value.size == value.shape[-1]:
                return [(None, value.reshape(-1), None)]
            if value.shape[-1] == 1:
                return [(value.reshape(-1), 1.0, None)]
            return [(None, 1.0, value.reshape(value.shape[-2:]))]
        value = value.item()
    return [(None, float(value), None)] if value else []


def _dense(value: Any) -> Any:
    if isinstance(value, Coefficient):
        return value.dense()
    return type(value)(map(_dense, value)) if type(value) in (list, tuple) else value


def _traced(result: Any) -> Any:
    """A result of NumPy's, as a `Coefficient` again if it can depend on the node."""
    if isinstance(result, np.ndarray) and result.dtype == float and result.ndim == 2:
        return Coefficient.of(result) if len(result) > 1 and result.shape[1] else result
    return result


class Coefficient(NDArrayOperatorsMixin):
    """A sum of terms ``node factor * path factor * field``."""

    __slots__ = ("terms",)

    def __init__(self, terms: list[Term]) -> None:
        self.terms = terms

    @staticmethod
    def of(value: Values, name: str = "a weight") -> "Coefficient":
        """Classify a number or an array by its shape."""
        terms = _terms(value)
        if terms is None:
            raise ValueError(
                f"{name} must be real and broadcast to (nodes, paths), got {value!r:.80}"
            )
        return Coefficient(terms)

    def checked(self, name: str, nodes: int, paths: int) -> "Coefficient":
        """This coefficient, if it is finite and fits."""
        for node, path, field in self.terms:
            for factor, wanted in ((node, (nodes,)), (path, (paths,)), (field, (nodes, paths))):
                if factor is None:
                    continue
                if isinstance(factor, np.ndarray):
                    if factor.shape != wanted:
                        shape = (*factor.shape, 1) if factor is node else factor.shape
                        raise ValueError(
                            f"{name} has shape {shape}, which does not broadcast to "
                            f"(nodes, paths) = {(nodes, paths)}"
                        )
                    factor = np.add.reduce(factor, axis=None)
                if not math.isfinite(factor):
                    raise ValueError(f"{name} must be finite, but gave NaN or infinity")
        return self

    def copy(self) -> "Coefficient":
        """One that can be written to without changing this one."""
        return Coefficient(self.terms)

    def dense(self) -> Array:
        """The values, in the smallest shape that broadcasts to ``(nodes, paths)``."""
        total: Any = None
        for node, path, field in self.terms:
            if node is None and field is None:
                value = path
            else:
                value = field if node is None else _times(node[:, None], field)
                if not isinstance(path, float) or path != 1:
                    value = value * path
            total = value if total is None else total + value
        return np.asarray(0.0 if total is None else total)

    def differentiated(self, matrix: Any) -> "Coefficient":
        """A difference matrix applied along the nodes."""
        terms: list[Term] = []
        for node, path, field in self.terms:
            if field is not None:
                terms.append(
                    (None, path, matrix @ (field if node is None else node[:, None] * field))
                )
            elif node is not None:
                slope = matrix @ node
                # A slope that is constant but for rounding must not keep terms from merging.
                constant = np.ptp(slope) < 1e-9 * abs(slope[0])
                terms.append(
                    (None, path * float(slope[0]), None) if constant else (slope, path, None)
                )
        return Coefficient(terms)

    def __add__(self, other: Any) -> Any:
        more = _terms(other)
        if more is None:
            return self.dense() + other
        terms = list(self.terms)
        for term in more:
            _accumulate(terms, term)
        return Coefficient(terms)

    def __mul__(self, other: Any) -> Any:
        if type(other) is float:
            return Coefficient([(n, _scaled(p, other), f) for n, p, f in self.terms])
        left, right = self.terms, _terms(other)
        if right is None:
            return self.dense() * other
        if min(len(left), len(right)) > 1 and len(left) * len(right) > _MOST_TERMS:
            return Coefficient.of(self.dense() * _dense(other))
        terms: list[Term] = []
        for node, path, field in left:
            for other_node, other_path, other_field in right:
                term = (
                    _times(node, other_node),
                    _scaled(path, other_path),
                    _times(field, other_field),
                )
                _accumulate(terms, term)
        return Coefficient(terms)

    def __neg__(self) -> Any:
        return self * -1.0

    def __sub__(self, other: Any) -> Any:
        return self + np.multiply(other, -1.0)

    def __truediv__(self, other: Any) -> Any:
        return self * (1.0 / other if isinstance(other, Coefficient) else np.divide(1.0, other))

    def __rtruediv__(self, other: Any) -> Any:
        return self**-1 * other

    def __pow__(self, exponent: Any) -> Any:
        if isinstance(exponent, int | float) and len(self.terms) == 1:
            node, path, field = self.terms[0]
            factors = [factor for factor in (node, path) if factor is not None]
            if field is None and (exponent % 1 == 0 or all(np.min(f) >= 0 for f in factors)):
                node = None if node is None else node**exponent
                return Coefficient([(node, np.power(path, float(exponent)), None)])
        if isinstance(exponent, int) and exponent == 2:
            return self * self
        return _traced(self.dense() ** _dense(exponent))

    __radd__ = __iadd__ = __add__
    __rmul__ = __imul__ = __mul__
    __isub__, __itruediv__, __ipow__ = __sub__, __truediv__, __pow__

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method == "__call__" and not options:
            first = inputs[0] is self
            other = inputs[-1] if first else inputs[0]
            if ufunc is np.multiply:
                return self * other
            if ufunc is np.add:
                return self + other
            if ufunc is np.subtract:
                return self - other if first else -self + other
            if ufunc is np.true_divide:
                return self / other if first else self.__rtruediv__(other)
            if ufunc is np.sqrt or ufunc is np.square:
                return self ** (0.5 if ufunc is np.sqrt else 2)
        return self._through_numpy(getattr(ufunc, method), inputs, options)

    def __array_function__(self, function: Any, _: Any, inputs: Any, options: Any) -> Any:
        return self._through_numpy(function, inputs, options)

    @staticmethod
    def _through_numpy(function: Callable[..., Any], inputs: Any, options: dict[str, Any]) -> Any:
        targets = options.get("out", ())
        for target in targets if isinstance(targets, tuple) else (targets,):
            if isinstance(target, Coefficient):
                target._own()
        options = {name: _dense(value) for name, value in options.items()}
        return _traced(function(*_dense(tuple(inputs)), **options))

    def _own(self) -> Array:
        """Hold the values in one private array, which may be written to."""
        values = np.array(self.dense())
        self.terms = Coefficient.of(values).terms
        return values

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.dense(), dtype=dtype)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name == "terms":
            raise AttributeError(name)
        return getattr(self.dense(), name)

    def __getitem__(self, index: Any) -> Any:
        # So that x[0] is the first coordinate for N = 1, as it is for every other N.
        if isinstance(index, int):
            return (self,)[index]
        return _traced(np.array(self.dense()[_dense(index)]))

    def __iter__(self) -> Iterator["Coefficient"]:
        yield self

    def __len__(self) -> int:
        return 1

    def __setitem__(self, index: Any, value: Any) -> None:
        self._own()[_dense(index)] = _dense(value)

    def __bool__(self) -> bool:
        return bool(self.dense())

    def __repr__(self) -> str:
        return repr(self.dense())


class Coordinates(NDArrayOperatorsMixin):
    """The argument ``x`` for N > 1: ``x[i]`` keeps its form, and ``x`` as a whole is an array."""

    def __init__(self, items: Sequence[Any]) -> None:
        self._items = items

    def copy(self) -> "Coordinates":
        """Ones that can be written to without changing these."""
        return Coordinates([item.copy() for item in self._items])

    def __len__(self) -> int:
        return len(self._items)

    def __getitem__(self, index: Any) -> Any:
        return self._items[index] if isinstance(index, int) else np.asarray(self)[index]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array([_dense(item) for item in self._items], dtype=dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return getattr(ufunc, method)(*map(np.asarray, inputs), **options)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(np.asarray(self), name)


def entries(name: str, value: Values, shape: tuple[int | None, ...]) -> Any:
    """Split what a user's function returned into nested lists of ``shape``.

    None in ``shape`` stands for any length. Axes of length one may be left out.
    """
    return _split(name, value, shape, shape)


def _split(
    name: str, item: Any, axes: tuple[int | None, ...], shape: tuple[int | None, ...]
) -> Any:
    nested = isinstance(item, _NESTED)
    if not axes:
        if nested:
            raise ValueError(f"{name} must be nested as {shape}, but an entry is {item!r:.80}")
        return item
    count, rest = axes[0], axes[1:]
    if nested:
        items = [item] if count == 1 and len(item) > 1 and rest else item
    elif isinstance(item, np.ndarray) and item.ndim and not set(shape) <= {1, None}:
        items = item if count != 1 or len(item) == 1 else [item]
    elif count is None and shape[0] != 1:
        raise ValueError(f"{name} must be a list of rows, but one is {item!r:.80}")
    else:
        items = [item]
    if count is not None and len(items) != count:
        raise ValueError(
            f"{name} must be nested lists of the shape {shape}, but has {len(items)} entries where "
            f"{count} belong"
        )
    return [_split(name, entry, rest, shape) for entry in items]


_NESTED = (list, tuple, Coordinates)
