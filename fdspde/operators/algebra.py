"""The operator algebra: weighted sums of sparse matrices, and their products and inverses."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from ..common import validation as check
from ..common.arrays import Array, Values, padded
from ..common.cancellation import checkpoint
from ..evaluation.coefficients import Coefficient
from ..evaluation.stepwise import Differs, batching
from . import dispatch
from .program import Listing, Program
from .stencil import Entries, Stencil, identity

# exp(z) = sum over k of _EXPONENTIAL[k] (1 - z/4)^-(k + 1) + O(z^5). With its one pole at 4
# this approximation is A-stable, and it vanishes at infinity.
_EXPONENTIAL = (7 / 3, -10.0, 14.0, -19 / 3, 1.0)


class Operator(ABC):
    """A linear map for each path, acting on values ``u`` of shape ``(nodes, paths)``.

    ==========================  ==============================================================
    ``A @ u``, ``A.solve(u)``   act on all paths at once
    ``A + B``, ``A - B``        sums; a number stands for that multiple of the identity
    ``w * A``, ``A / w``        rows scaled by a number, or by an array of shape ``(paths,)``,
                                ``(nodes, 1)`` or ``(nodes, paths)``
    ``A @ B``, ``A.inverse``    products and inverses, which are never multiplied out
    ``A.T``                     the adjoint
    ==========================  ==============================================================

    What a model builds, or :meth:`from_matrix`, is a weighted sum of sparse matrices. It is solved
    by the compiled sweep if it is tridiagonal along an axis, and by SciPy path by path if not.

    A subclass gives :attr:`size` and :meth:`matrix`. For speed it may add :meth:`apply`.

    Example:
        >>> second = fd.Operator.from_matrix(fd.UniformGrid(0, 1, 5).derivative(0, 0))
        >>> implicit = 1 - np.array([0.01, 0.02]) * second  # two paths
        >>> u = np.arange(10.0).reshape(5, 2) ** 2
        >>> bool(np.allclose(implicit @ implicit.solve(u), u))
        True
    """

    __slots__ = ()
    __array_ufunc__ = None  # so that NumPy leaves ``array * operator`` to this class

    @property
    @abstractmethod
    def size(self) -> int:
        """The count of nodes."""

    @abstractmethod
    def matrix(self, path: int = 0) -> sparse.csr_array:
        """The SciPy sparse matrix of one path."""

    def apply(self, u: Array) -> Array:
        """``self @ u`` for ``u`` of shape ``(nodes, paths)``, which must be left as it is."""
        return _by_path(_values(self, u), lambda path, column: _matrix(self, path) @ column)

    @staticmethod
    def from_matrix(matrix: Any) -> "Operator":
        """The operator that is one square matrix, sparse or dense, on every path."""
        if np.ndim(matrix) != 2 or len(set(np.shape(matrix))) != 1:
            raise ValueError(f"matrix must be square, got shape {np.shape(matrix)}")
        given = sparse.csr_array(matrix, dtype=float, copy=True)
        given.check_format()
        check.array("matrix", given.data)
        stencil = Stencil(check.integer("the size of matrix", given.shape[0], 1), Entries.of(given))
        return WeightedSum(stencil.size, {stencil: Coefficient.of(1.0)})

    @property
    def T(self) -> "Operator":
        """The adjoint."""
        return _Transpose(self)

    @property
    def inverse(self) -> "Operator":
        """The operator that solves with this one."""
        return self.inverse_series([1.0])

    def inverse_series(self, coefficients: Sequence[float]) -> "Operator":
        """``c[0] A^-1 + c[1] A^-2 + ...``, for the price of one factorisation."""
        if not len(coefficients):
            raise ValueError("coefficients must have at least one entry")
        return _InverseSeries(self, tuple(map(float, coefficients)))

    def exp(self) -> "Operator":
        """The exponential, by a rational approximation of order four that damps stiff modes."""
        return (1.0 - 0.25 * self).inverse_series(_EXPONENTIAL)

    def along(self, axis: int) -> "Operator":
        """The terms that differentiate along ``axis`` alone: the part that ADI takes implicitly.

        Those of a model's gain that have no derivative count to axis 0.
        """
        return WeightedSum(self.size, {})

    def solve(self, rhs: Array) -> Array:
        """The ``u`` with ``self @ u == rhs``."""
        return self.inverse @ rhs

    def __matmul__(self, other: Any) -> Any:
        if isinstance(other, Operator):
            return _Product([*_factors(self), *_factors(self._operand(other))])
        u = np.asarray(other, dtype=float)
        return _applied(self, u[:, None])[:, 0] if u.ndim == 1 else _applied(self, u)

    def __add__(self, other: Any) -> "Operator":
        return _Sum([self, self._operand(other)])

    def __mul__(self, weight: Values) -> "Operator":
        return self._diagonal(weight) @ self

    def __radd__(self, other: Any) -> "Operator":
        return self + other

    def __rmul__(self, weight: Values) -> "Operator":
        return self * weight

    def __neg__(self) -> "Operator":
        return self * -1.0

    def __sub__(self, other: Any) -> "Operator":
        return self + -other

    def __rsub__(self, other: Any) -> "Operator":
        return -self + other

    def __truediv__(self, weight: Values) -> "Operator":
        return self * (1.0 / weight)

    def _operand(self, other: Any) -> "Operator":
        if not isinstance(other, Operator):
            return self._diagonal(other)
        if other.size != self.size:
            raise ValueError(f"operators of size {self.size} and {other.size} do not combine")
        return other

    def _diagonal(self, weight: Values) -> "WeightedSum":
        return WeightedSum(self.size, {identity(self.size): self._weight(weight)})

    def _weight(self, weight: Values) -> Coefficient:
        if isinstance(weight, Operator):
            raise TypeError("* scales an operator by a weight; use @ for a product of operators")
        result = Coefficient.of(weight)
        if any(node is not None and node.shape[-1] != self.size for node, _, _ in result.terms):
            raise ValueError(f"a weight of shape {np.shape(weight)} does not fit {self.size} nodes")
        return result


def _values(operator: Operator, given: Any) -> Array:
    """``given`` as values that ``operator`` can act on."""
    if batching.get():
        raise Differs
    u = np.asarray(given, dtype=float)
    if u.ndim != 2 or len(u) != operator.size or not u.size:
        raise ValueError(f"u must have shape ({operator.size}, paths), got {u.shape}")
    return u


def _applied(operator: Operator, given: Any) -> Array:
    """`Operator.apply`, which a subclass may have got wrong."""
    u = _values(operator, given)
    result = np.asarray(operator.apply(u))
    if result.shape != u.shape or result.dtype.kind not in "biuf":
        raise ValueError(
            f"{type(operator).__name__}.apply must return real numbers of the shape {u.shape}, "
            f"got {result.dtype} of the shape {result.shape}"
        )
    return result.astype(float, copy=False)


def _matrix(operator: Operator, path: int) -> sparse.csr_array:
    """`Operator.matrix`, which a subclass may have got wrong."""
    matrix, shape = operator.matrix(path), (operator.size,) * 2
    if np.shape(matrix) != shape or np.iscomplexobj(matrix):
        raise ValueError(f"{type(operator).__name__}.matrix must be real, of the shape {shape}")
    return matrix


def _by_path(u: Array, action: Callable[[int, Array], Array]) -> Array:
    return np.stack([action(path, u[:, path]) for path in range(u.shape[1])], axis=1)


def _stencils(operator: Operator) -> Iterator[Stencil | None]:
    """The stencils in a formula, and None for each part that no program can hold."""
    if isinstance(operator, WeightedSum):
        yield from operator.terms.weights
    elif isinstance(operator, _InverseSeries) and isinstance(operator.operator, WeightedSum):
        yield from operator.operator.terms.weights
    elif isinstance(operator, _Compound):
        for part in operator.parts:
            yield from _stencils(part)
    else:
        yield None


def _line(operator: Operator) -> dispatch.Line | None:
    """The lines along which a program can apply an operator, if there are any."""
    stencils: set[Any] = set(_stencils(operator))
    return None if None in stencils else dispatch.common_line(stencils, operator.size)


def _write(operator: Any, listing: Listing, source: int, target: int) -> None:
    """Write down how to apply an operator that has a `_line`."""
    if isinstance(operator, WeightedSum):
        listing.product(operator.terms, source, target)
    elif isinstance(operator, _InverseSeries):
        terms = operator.operator.terms  # type: ignore[attr-defined]
        listing.inverse_series(terms, operator.coefficients, source, target)
    elif isinstance(operator, _Sum):
        aside = listing.reserve()
        _write(operator.parts[0], listing, source, aside)
        _write(operator.parts[1], listing, source, target)
        listing.add(aside, target)
    else:
        factors = list(operator.parts)
        while factors:
            first, then = factors.pop(), factors[-1] if factors else None
            if isinstance(first, WeightedSum) and getattr(then, "coefficients", ()) == (1.0,):
                listing.solve(factors.pop().operator.terms, first.terms, source, target)
            else:
                _write(first, listing, source, target)
            source = target


def compiled(
    operator: Operator, paths: int, steps: int = 1, backward: bool = False
) -> Program | None:
    """The operator of a batch of steps as a program, if it is tridiagonal along one axis."""
    line = _line(operator)
    if line is None:
        return None
    listing = Listing()
    _write(operator, listing, 0, 0)
    return Program(listing, line, (operator.size, paths), steps, backward)


def _run(operator: Operator, u: Array, spent: bool = False) -> Array | None:
    """``operator @ u`` by a program, if there is one. It overwrites a ``u`` that is ``spent``."""
    program = compiled(operator, u.shape[1])
    if program is None:
        return None
    values = padded(u)[None]
    out = values if spent else np.empty(values.shape)
    program.run(values, out)
    return out[0, :, : u.shape[1]]


def _factors(operator: Operator) -> list[Operator]:
    return operator.parts if isinstance(operator, _Product) else [operator]


class WeightedSum(Operator):
    """``sum over k of w_k S_k``. Sums and scaling touch only the weights."""

    __slots__ = ("_size", "terms")

    def __init__(
        self, size: int, weights: dict[Stencil, Coefficient], transposed: bool = False
    ) -> None:
        self._size = size
        self.terms = dispatch.Terms(weights, transposed)

    @property
    def size(self) -> int:
        return self._size

    def matrix(self, path: int = 0) -> sparse.csr_array:
        if batching.get():
            raise Differs
        total = sparse.csr_array((self.size, self.size))
        for stencil, weight in self.terms.weights.items():
            scale = np.zeros(self.size)
            for node, by_path, field in weight.terms:
                value = by_path if isinstance(by_path, float) else by_path[path]
                value = value if node is None else value * node
                scale += value if field is None else value * field[:, path]
            total += stencil.matrix.multiply(scale if self.terms.transposed else scale[:, None])
        return sparse.csr_array(total)

    def apply(self, u: Array) -> Array:
        return dispatch.product(self.terms, _values(self, u))

    @property
    def T(self) -> Operator:
        weights = {stencil.T: weight for stencil, weight in self.terms.weights.items()}
        return WeightedSum(self.size, weights, not self.terms.transposed)

    def along(self, axis: int) -> Operator:
        weights = {s: weight for s, weight in self.terms.weights.items() if s.axis == axis}
        return WeightedSum(self.size, weights, self.terms.transposed)

    def __add__(self, other: Any) -> Operator:
        operand = self._operand(other)
        weights, transposed = dict(self.terms.weights), self.terms.transposed
        # A diagonal is its own transpose, so it can join either kind of sum.
        if not isinstance(operand, WeightedSum) or (
            operand.terms.transposed != transposed and operand is other
        ):
            return _Sum([self, operand])
        for stencil, weight in operand.terms.weights.items():
            weights[stencil] = weights[stencil] + weight if stencil in weights else weight
        return WeightedSum(self.size, weights, transposed)

    def __mul__(self, weight: Values) -> Operator:
        if type(weight) is not float:
            weight = self._weight(weight)
            if self.terms.transposed and any(
                n is not None or f is not None for n, _, f in weight.terms
            ):
                return Operator.__mul__(self, weight)
        weights = {stencil: own * weight for stencil, own in self.terms.weights.items()}
        return WeightedSum(self.size, weights, self.terms.transposed)


class _Wrapper(Operator):
    __slots__ = ("operator",)

    def __init__(self, operator: Operator) -> None:
        self.operator = operator

    @property
    def size(self) -> int:
        return self.operator.size


class _Transpose(_Wrapper):
    __slots__ = ()

    def matrix(self, path: int = 0) -> sparse.csr_array:
        return sparse.csr_array(_matrix(self.operator, path).T)


class _Compound(Operator):
    __slots__ = ("parts",)

    def __init__(self, parts: list[Operator]) -> None:
        self.parts = parts

    @property
    def size(self) -> int:
        return self.parts[0].size


class _Sum(_Compound):
    """Of two parts."""

    __slots__ = ()

    def matrix(self, path: int = 0) -> sparse.csr_array:
        return sparse.csr_array(_matrix(self.parts[0], path) + _matrix(self.parts[1], path))

    def apply(self, u: Array) -> Array:
        return _applied(self.parts[0], u) + _applied(self.parts[1], u)

    @property
    def T(self) -> Operator:
        return _Sum([self._operand(part.T) for part in self.parts])

    def along(self, axis: int) -> Operator:
        return self.parts[0].along(axis) + self.parts[1].along(axis)

    def __mul__(self, weight: Values) -> Operator:
        return _Sum([self._operand(part * weight) for part in self.parts])


class _InverseSeries(_Wrapper):
    __slots__ = ("coefficients",)

    def __init__(self, operator: Operator, coefficients: tuple[float, ...]) -> None:
        self.operator, self.coefficients = operator, coefficients

    def matrix(self, path: int = 0) -> sparse.csr_array:
        return sparse.csr_array(self._with_scipy(path, np.eye(self.size)))

    def apply(self, u: Array) -> Array:
        u = _values(self, u)
        result = _run(self, u)
        return _by_path(u, self._with_scipy) if result is None else result

    def _with_scipy(self, path: int, rhs: Array) -> Array:
        from scipy.sparse.linalg import splu  # slow to import, and seldom needed

        solve = splu(sparse.csc_matrix(_matrix(self.operator, path))).solve
        return reduce(lambda u, c: solve(c * rhs + u), self.coefficients[::-1], 0 * rhs)

    @property
    def T(self) -> Operator:
        return _InverseSeries(self._operand(self.operator.T), self.coefficients)


class _Product(_Compound):
    __slots__ = ()

    def matrix(self, path: int = 0) -> sparse.csr_array:
        return sparse.csr_array(reduce(lambda a, b: a @ b, (_matrix(f, path) for f in self.parts)))

    def apply(self, u: Array) -> Array:
        u, factors, spent = _values(self, u), list(self.parts), False
        while factors:
            checkpoint()
            # Neighbours along one axis share a program, and so one pass over the values.
            group = [factors.pop()]
            while factors and _line(_Product([factors[-1], *group])):
                group.insert(0, factors.pop())
            solves = len(group) > 1 or type(group[0]) is _InverseSeries
            result = _run(_Product(group), u, spent) if solves else None
            u = _applied(group[0], u) if result is None else result
            spent = result is not None or type(group[0]) is WeightedSum
        return u

    @property
    def T(self) -> Operator:
        # A repeated factor stays one object, which lets the kernel factorise it once.
        transposes = {id(factor): factor for factor in self.parts}
        transposes = {key: self._operand(factor.T) for key, factor in transposes.items()}
        return _Product([transposes[id(factor)] for factor in reversed(self.parts)])
