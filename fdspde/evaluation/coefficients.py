"""Functions of node and path, kept as sums of products for as long as they separate."""

import math
from collections.abc import Sequence
from itertools import zip_longest
from typing import Any, TypeAlias

import numpy as np

from ..common.arrays import Array, Values
from .probing import Read

#: Factors of shape (nodes,), (paths,) or a float, and (nodes, paths); the last is called a field.
#: None stands for 1. For a batch of steps the first two may have the steps as a leading axis.
Term: TypeAlias = tuple[Array | None, Any, Array | None]

# Past this many terms, one field is cheaper than the expanded product.
_MOST_TERMS = 9

_NUMBERS = (float, int, np.number)


def _same(a: Array | None, b: Array | None) -> bool:
    if a is b or a is None or b is None:
        return a is b
    return a.item(-1) == b.item(-1) and a.tobytes() == b.tobytes()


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


class Separable:
    """Something other than an array or a number that can serve as a `Coefficient`."""

    __slots__ = ()

    def coefficient(self) -> "Coefficient":
        """Its present values."""
        raise NotImplementedError


class Coefficient:
    """A sum of terms ``node factor * path factor * field``. Neither it nor they ever change.

    Arithmetic keeps this form, except that a product with an array is an array of that kind.
    """

    __slots__ = ("terms",)
    __array_ufunc__ = None  # so that NumPy leaves ``array * coefficient`` to this class

    def __init__(self, terms: list[Term]) -> None:
        self.terms = terms

    @staticmethod
    def of(value: Values, name: str = "a weight") -> "Coefficient":
        """Classify a number or a copy of an array by its shape."""
        if type(value) is Coefficient:
            return value
        if isinstance(value, Separable):
            return value.coefficient()
        if not isinstance(value, (float, int)):  # a union would be built on every call
            array = np.asarray(value)
            if array.dtype.kind not in "biuf" or math.prod(array.shape[:-2]) != 1:
                raise ValueError(
                    f"{name} must be real and broadcast to (nodes, paths), got {value!r:.80}"
                )
            if array.size != 1:
                array = array.astype(float, order="C")
                if array.size == array.shape[-1]:
                    return Coefficient([(None, array.ravel(), None)])
                if array.shape[-1] == 1:
                    return Coefficient([(array.ravel(), 1.0, None)])
                return Coefficient([(None, 1.0, array.reshape(array.shape[-2:]))])
            value = array.item()
        return Coefficient([(None, float(value), None)] if value else [])

    @staticmethod
    def stacked(steps: Sequence["Coefficient"]) -> "Coefficient":
        """One coefficient for a batch of steps, from one without fields for each."""
        terms: list[Term] = []
        for column in zip_longest(*(c.terms for c in steps), fillvalue=(None, 0.0, None)):
            nodes, paths, _ = zip(*column, strict=True)
            node = nodes[0]
            if not all(_same(node, other) for other in nodes):
                node = _rows([1.0 if other is None else other for other in nodes])
            path = paths[0]
            if not all(type(other) is float and other == path for other in paths):
                path = _rows(paths)
            terms.append((node, path, None))
        return Coefficient(terms)

    @property
    def has_field(self) -> bool:
        """Whether some term does not separate."""
        return any(field is not None for _, _, field in self.terms)

    def checked(self, name: str, nodes: int, paths: int) -> "Coefficient":
        """This coefficient of one step, if it fits."""
        for node, path, field in self.terms:
            if node is not None and node.shape[-1] != nodes:
                shape: tuple[int, ...] = (node.shape[-1], 1)
            elif type(path) is not float and len(path) != paths:
                shape = path.shape
            elif field is not None and field.shape != (nodes, paths):
                shape = field.shape
            else:
                continue
            raise ValueError(
                f"{name} has shape {shape}, which does not broadcast to "
                f"(nodes, paths) = {(nodes, paths)}"
            )
        return self

    def finite(self) -> bool:
        """Whether it is free of NaN and infinity."""
        return all(
            math.isfinite(factor if type(factor) is float else np.add.reduce(factor, axis=None))
            for term in self.terms
            for factor in term
            if factor is not None
        )

    def dense(self) -> Array:
        """The values of one step, in the smallest shape that broadcasts to ``(nodes, paths)``."""
        total: Any = None
        for node, path, field in self.terms:
            if node is None and field is None:
                value = path
            elif node is not None and node.ndim > 1:
                raise Read  # it stands for many steps; see `instants`
            else:
                value = _scaled(field if node is None else _times(node[:, None], field), path)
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
                slope = (matrix @ node.T).T
                # A slope that is constant but for rounding must not keep terms from merging.
                constant = abs(slope - slope.item(0)).max() < 1e-9 * abs(slope.item(0))
                terms.append(
                    (None, path * slope.item(0), None) if constant else (slope, path, None)
                )
        return Coefficient(terms)

    def __add__(self, other: Any) -> Any:
        if type(other) is not Coefficient:
            other = Coefficient.of(other)
        if not self.terms:
            return other
        terms = list(self.terms)
        for term in other.terms:
            _accumulate(terms, term)
        return Coefficient(terms)

    def __mul__(self, other: Any) -> Any:
        if type(other) is float:
            if other == 1:
                return self
            return Coefficient([(n, p * other, f) for n, p, f in self.terms] if other else [])
        if type(other) is np.ndarray:
            return self.dense() * other
        if type(other) is not Coefficient:
            return self * Coefficient.of(other) if isinstance(other, _NUMBERS) else NotImplemented
        left, right = self.terms, other.terms
        many = len(left) * len(right) > _MOST_TERMS and min(len(left), len(right)) > 1
        if many and all(getattr(f, "ndim", 0) < 2 for term in left + right for f in term[:2]):
            return Coefficient.of(self.dense() * other.dense())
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

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Any:
        return self * -1.0

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __truediv__(self, other: Any) -> Any:
        return self * (1.0 / other)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.dense(), dtype=dtype)


def _rows(rows: Sequence[Any]) -> Array:
    """Numbers and vectors as the rows of one matrix."""
    out = np.empty((len(rows), max(1 if type(row) is float else len(row) for row in rows)))
    for k, row in enumerate(rows):
        out[k] = row
    return out


def entries(name: str, value: Values, shape: tuple[int | None, ...]) -> Any:
    """Split what a user's function returned into nested lists of ``shape``.

    None in ``shape`` stands for any length. Axes of length one may be left out.
    """
    return _split(name, value, shape, shape)


def _split(
    name: str, item: Any, axes: tuple[int | None, ...], shape: tuple[int | None, ...]
) -> Any:
    nested = issubclass(type(item), (list, tuple))  # isinstance is slow on what poses as an array
    if not axes:
        if nested:
            raise ValueError(f"{name} must be nested as {shape}, but an entry is {item!r:.80}")
        return item
    count, rest = axes[0], axes[1:]
    if nested:
        items = [item] if count == 1 and len(item) > 1 and rest else item
    elif issubclass(type(item), np.ndarray) and item.ndim and not set(shape) <= {1, None}:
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
    if not rest and count == 1 and not issubclass(type(items[0]), (list, tuple)):
        return [items[0]]  # the usual case, without another call
    return [_split(name, entry, rest, shape) for entry in items]
