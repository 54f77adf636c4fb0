"""Functions of the node and the path, kept as sums of products ``f(node) * g(path)``.

Most models have such coefficients, as in ``leverage(x) * sqrt(v)``. In this form they take
``nodes + paths`` numbers in place of ``nodes * paths``, and the kernels form the products in their
registers. A part that does not separate is stored in full, and is called a *field*.
"""

import math
from collections.abc import Sequence
from itertools import zip_longest
from typing import TypeAlias, overload

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from ..common import buffers
from ..common.arrays import Array, Values

#: A float, or an array of shape ``(paths,)``.
PathFactor: TypeAlias = float | Array

#: The product of a factor of shape ``(nodes,)``, a path factor, and a field of shape
#: ``(nodes, paths)``. None stands for 1. In a batch of time steps, the first two factors may have
#: the steps as a leading axis, and there are no fields.
Term: TypeAlias = tuple[Array | None, PathFactor, Array | None]

# A product of two sums is expanded into at most this many terms. Beyond that, one field is cheaper.
_MOST_EXPANDED_TERMS = 9

# A slope that varies over the nodes by less than this fraction is constant but for rounding.
_CONSTANT_SLOPE_TOLERANCE = 1e-9

_NUMBERS = (float, int, np.number)
_SEQUENCES = (list, tuple)


class CoefficientLike:
    """A stand-in for an array that can turn itself into a `Coefficient`."""

    __slots__ = ()

    def coefficient(self) -> "Coefficient":
        """The present values, as a coefficient."""
        raise NotImplementedError


class Coefficient:
    """A sum of terms ``node factor * path factor * field``. The sum and its arrays never change.

    Arithmetic keeps this form, except that the product with a NumPy array is a NumPy array. A
    coefficient without terms is zero.
    """

    __slots__ = ("terms",)
    __array_ufunc__ = None  # so that NumPy leaves ``array * coefficient`` to this class

    def __init__(self, terms: list[Term]) -> None:
        self.terms = terms

    @staticmethod
    def of(value: Values, name: str = "a weight") -> "Coefficient":
        """Convert a number or an array, which is copied. ``name`` is for error messages.

        A row is a function of the path, a column is a function of the node, and a matrix is a
        field.
        """
        if type(value) is Coefficient:
            return value
        if isinstance(value, CoefficientLike):
            return value.coefficient()
        if not isinstance(value, (float, int)):  # a union would be built on every call
            array = np.asarray(value)
            if array.dtype.kind not in "biuf" or math.prod(array.shape[:-2]) != 1:
                raise ValueError(
                    f"{name} must be real and broadcast to (nodes, paths), got {value!r:.80}"
                )
            if array.size != 1:
                return Coefficient([_term_of(buffers.copied(array))])
            value = array.item()
        return Coefficient([(None, float(value), None)] if value else [])

    @staticmethod
    def stacked(steps: Sequence["Coefficient"]) -> "Coefficient":
        """Join the coefficients of several time steps, which must have no fields, into a batch."""
        terms: list[Term] = []
        for by_step in zip_longest(*(step.terms for step in steps), fillvalue=(None, 0.0, None)):
            nodes, paths, _ = zip(*by_step, strict=True)
            node, path = nodes[0], paths[0]
            if not all(_equal(node, other) for other in nodes):
                node = _as_rows([1.0 if other is None else other for other in nodes])
            if not all(type(other) is float and other == path for other in paths):
                path = _as_rows(paths)
            terms.append((node, path, None))
        return Coefficient(terms)

    @property
    def has_field(self) -> bool:
        """Whether some term has a full ``(nodes, paths)`` array."""
        return any(field is not None for _, _, field in self.terms)

    def checked(self, name: str, nodes: int, paths: int) -> "Coefficient":
        """Return this coefficient of one time step, or raise if its shape does not fit."""
        for node, path, field in self.terms:
            if node is not None and len(node) != nodes:
                wrong: tuple[int, ...] = (len(node), 1)
            elif not isinstance(path, float) and len(path) != paths:
                wrong = path.shape
            elif field is not None and field.shape != (nodes, paths):
                wrong = field.shape
            else:
                continue
            raise ValueError(
                f"{name} has shape {wrong}, which does not broadcast to "
                f"(nodes, paths) = {(nodes, paths)}"
            )
        return self

    def finite(self) -> bool:
        """Whether no factor has a NaN or an infinity."""
        return all(
            math.isfinite(factor if isinstance(factor, float) else np.add.reduce(factor, axis=None))
            for term in self.terms
            for factor in term
            if factor is not None
        )

    def dense(self) -> Array:
        """The values of one step, in the smallest shape that broadcasts to ``(nodes, paths)``."""
        total = None
        for node, path, field in self.terms:
            by_node = field if node is None else _product(node[:, None], field)
            value = path if by_node is None else _path_product(by_node, path)
            total = value if total is None else total + value
        return np.asarray(0.0 if total is None else total)

    def differentiated(self, matrix: sparse.csr_array) -> "Coefficient":
        """Apply a difference matrix along the nodes."""
        terms: list[Term] = []
        for node, path, field in self.terms:
            if field is not None:
                values = field if node is None else node[:, None] * field
                terms.append((None, path, matrix @ values))
            elif node is not None:
                slope = (matrix @ node.T).T
                first = slope.item(0)
                # Rounding in a constant slope must not keep this term from merging with others.
                if abs(slope - first).max() < _CONSTANT_SLOPE_TOLERANCE * abs(first):
                    terms.append((None, path * first, None))
                else:
                    terms.append((slope, path, None))
        return Coefficient(terms)

    def __add__(self, other: Values) -> "Coefficient":
        addend = other if type(other) is Coefficient else Coefficient.of(other)
        if not self.terms:
            return addend
        terms = list(self.terms)
        for term in addend.terms:
            _accumulate(terms, term)
        return Coefficient(terms)

    @overload
    def __mul__(self, other: "Coefficient | float") -> "Coefficient": ...
    @overload
    def __mul__(self, other: Array) -> Array: ...
    def __mul__(self, other: Values) -> "Coefficient | Array":
        if type(other) is float:
            if other == 1:
                return self
            if other == 0:
                return Coefficient([])
            return Coefficient(
                [(node, _path_product(path, other), field) for node, path, field in self.terms]
            )
        if type(other) is Coefficient:
            return self._times(other)
        if type(other) is np.ndarray:
            return self.dense() * other
        if isinstance(other, _NUMBERS):
            return self._times(Coefficient.of(other))
        return NotImplemented

    def _times(self, other: "Coefficient") -> "Coefficient":
        left, right = self.terms, other.terms
        too_many = len(left) * len(right) > _MOST_EXPANDED_TERMS and min(len(left), len(right)) > 1
        if too_many and not any(map(_is_batched, left + right)):
            return Coefficient.of(self.dense() * other.dense())
        terms: list[Term] = []
        for node, path, field in left:
            for other_node, other_path, other_field in right:
                term = (
                    _product(node, other_node),
                    _path_product(path, other_path),
                    _product(field, other_field),
                )
                _accumulate(terms, term)
        return Coefficient(terms)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "Coefficient":
        return self * -1.0

    def __sub__(self, other: Values) -> "Coefficient":
        return self + -other

    def __rsub__(self, other: Values) -> "Coefficient":
        return -self + other

    def __truediv__(self, other: Values) -> Values:
        return self * (1.0 / other)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.array(self.dense(), dtype=dtype)


def _term_of(array: Array) -> Term:
    if array.size == array.shape[-1]:
        return None, array.ravel(), None
    if array.shape[-1] == 1:
        return array.ravel(), 1.0, None
    return None, 1.0, array.reshape(array.shape[-2:])


def _is_batched(term: Term) -> bool:
    """Whether a term has the time steps as a leading axis."""
    node, path, _ = term
    return np.ndim(path) > 1 or (node is not None and node.ndim > 1)


def _equal(a: Array | None, b: Array | None) -> bool:
    """Whether two node factors are equal. Most unequal ones differ in their last entry."""
    if a is b or a is None or b is None:
        return a is b
    return a.item(-1) == b.item(-1) and a.tobytes() == b.tobytes()


def _product(a: Array | None, b: Array | None) -> Array | None:
    if a is None:
        return b
    return a if b is None else a * b


def _path_product(a: PathFactor, b: PathFactor) -> PathFactor:
    """``a * b``, without a copy of an array if the other factor is 1."""
    if type(b) is float and b == 1:
        return a
    if type(a) is float and a == 1:
        return b
    if isinstance(a, float) and isinstance(b, float):
        return a * b
    return buffers.computed(np.multiply, a, b)


def _path_sum(a: PathFactor, b: PathFactor) -> PathFactor:
    if isinstance(a, float) and isinstance(b, float):
        return a + b
    return buffers.computed(np.add, a, b)


def _accumulate(terms: list[Term], term: Term) -> None:
    """Add a term to a sum. Terms that differ only in their path factors merge."""
    node, path, field = term
    for k, (old_node, old_path, old_field) in enumerate(terms):
        if old_field is field and _equal(old_node, node):
            terms[k] = (node, _path_sum(old_path, path), field)
            return
    terms.append(term)


def _as_rows(rows: Sequence[PathFactor]) -> Array:
    """Stack numbers and vectors as the rows of one matrix."""
    width = max(1 if isinstance(row, float) else len(row) for row in rows)
    matrix = np.empty((len(rows), width))
    for k, row in enumerate(rows):
        matrix[k] = row
    return matrix


def entries(name: str, value: Values, shape: tuple[int | None, ...], depth: int = 0) -> Values:
    """Split what a user's function returned into nested lists of the given shape.

    None in ``shape`` stands for any length. The user may leave out axes of length one, and may
    give an array in place of a list. ``depth`` counts the axes that are already split off.
    """
    # Here and below, isinstance would be slow on the stand-ins that pose as arrays.
    is_list = issubclass(type(value), _SEQUENCES)
    if depth == len(shape):
        if is_list:
            raise ValueError(f"{name} must be nested as {shape}, but an entry is {value!r:.80}")
        return value

    count = shape[depth]
    is_last_axis = depth == len(shape) - 1
    if is_list:
        axis_left_out = count == 1 and len(value) > 1 and not is_last_axis
    elif issubclass(type(value), np.ndarray) and value.ndim and not set(shape) <= {1, None}:
        axis_left_out = count == 1 and len(value) != 1
    elif count is None and shape[0] != 1:
        raise ValueError(f"{name} must be a list of rows, but one is {value!r:.80}")
    else:
        axis_left_out = True
    items = [value] if axis_left_out else value
    if count is not None and len(items) != count:
        raise ValueError(
            f"{name} must be nested lists of the shape {shape}, but has {len(items)} entries where "
            f"{count} belong"
        )

    parts = []
    for item in items:
        if is_last_axis and not issubclass(type(item), _SEQUENCES):
            parts.append(item)  # the usual case, which needs no further call
        else:
            parts.append(entries(name, item, shape, depth + 1))
    return parts
