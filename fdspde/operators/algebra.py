"""The operator algebra: weighted sums of sparse matrices, and their products and inverses."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from .. import validation as check
from ..arrays import Array, Values
from ..cancellation import checkpoint
from ..coefficients import Coefficient
from . import dispatch
from .stencil import Stencil, identity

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
        return _by_path(u, lambda path, column: self.matrix(path) @ column)

    @staticmethod
    def from_matrix(matrix: Any) -> "Operator":
        """The operator that is one square matrix, sparse or dense, on every path."""
        if np.ndim(matrix) != 2 or len(set(np.shape(matrix))) != 1:
            raise ValueError(f"matrix must be square, got shape {np.shape(matrix)}")
        stencil = Stencil(sparse.csr_array(matrix, dtype=float, copy=True))
        check.array("matrix", stencil.matrix.data)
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
        return _InverseSeries(self, tuple(map(float, coefficients)))

    def exp(self) -> "Operator":
        """The exponential, by a rational approximation of order four that damps stiff modes."""
        return (1.0 - 0.25 * self).inverse_series(_EXPONENTIAL)

    def along(self, axis: int) -> "Operator":
        """The terms that differentiate along ``axis`` alone: the part that ADI takes implicitly."""
        return WeightedSum(self.size, {})

    def solve(self, rhs: Array) -> Array:
        """The ``u`` with ``self @ u == rhs``."""
        return self.inverse @ rhs

    def __matmul__(self, other: Any) -> Any:
        if isinstance(other, Operator):
            return _Product([*_factors(self), *_factors(self._operand(other))])
        u = np.asarray(other, dtype=float)
        if u.ndim not in (1, 2) or len(u) != self.size:
            raise ValueError(f"u must have shape ({self.size}, paths), got {u.shape}")
        return self.apply(u) if u.ndim == 2 else self.apply(u[:, None])[:, 0]

    def __add__(self, other: Any) -> "Operator":
        return _Sum(self, self._operand(other))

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
        if any(node is not None and len(node) != self.size for node, _, _ in result.terms):
            raise ValueError(f"a weight of shape {np.shape(weight)} does not fit {self.size} nodes")
        return result


def _by_path(u: Array, action: Callable[[int, Array], Array]) -> Array:
    return np.stack([action(path, u[:, path]) for path in range(u.shape[1])], axis=1)


def _factors(operator: Operator) -> list[Operator]:
    return operator.factors if isinstance(operator, _Product) else [operator]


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
        return dispatch.product(self.terms, u)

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
            return _Sum(self, operand)
        for stencil, weight in operand.terms.weights.items():
            weights[stencil] = weights[stencil] + weight if stencil in weights else weight
        return WeightedSum(self.size, weights, transposed)

    def __mul__(self, weight: Values) -> Operator:
        if type(weight) is not float:
            weight = self._weight(weight)
            if self.terms.transposed and weight.dense().ndim == 2:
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
        return sparse.csr_array(self.operator.matrix(path).T)


class _Sum(_Wrapper):
    __slots__ = ("other",)

    def __init__(self, operator: Operator, other: Operator) -> None:
        self.operator, self.other = operator, other

    def matrix(self, path: int = 0) -> sparse.csr_array:
        return sparse.csr_array(self.operator.matrix(path) + self.other.matrix(path))

    def apply(self, u: Array) -> Array:
        return self.operator.apply(u) + self.other.apply(u)

    @property
    def T(self) -> Operator:
        return _Sum(self.operator.T, self.other.T)

    def along(self, axis: int) -> Operator:
        return self.operator.along(axis) + self.other.along(axis)

    def __mul__(self, weight: Values) -> Operator:
        return _Sum(self.operator * weight, self.other * weight)


class _InverseSeries(_Wrapper):
    __slots__ = ("coefficients",)

    def __init__(self, operator: Operator, coefficients: tuple[float, ...]) -> None:
        self.operator, self.coefficients = operator, coefficients

    def matrix(self, path: int = 0) -> sparse.csr_array:
        return sparse.csr_array(self._with_scipy(path, np.eye(self.size)))

    def apply(self, u: Array) -> Array:
        sweep = self.sweep()
        return dispatch.sweep([sweep], u) if sweep else _by_path(u, self._with_scipy)

    def sweep(self, first: Operator | None = None) -> dispatch.Sweep | None:
        """This operator, after ``first`` if given, as one compiled sweep if it can be."""
        left = self.operator
        if not isinstance(left, WeightedSum):
            return None
        if first is None and self.coefficients == (1.0,):
            first = self._diagonal(1.0)  # that kernel's wider tiles make up for the idle product
        if first is None:
            line, right = dispatch.common_line(left.terms), None
        elif isinstance(first, WeightedSum) and self.coefficients == (1.0,):
            line, right = dispatch.common_line(left.terms, first.terms), first.terms
        else:
            return None
        return dispatch.Sweep(left.terms, self.coefficients, right, line) if line else None

    def _with_scipy(self, path: int, rhs: Array) -> Array:
        from scipy.sparse.linalg import splu  # slow to import, and seldom needed

        solve = splu(sparse.csc_matrix(self.operator.matrix(path))).solve
        return reduce(lambda u, c: solve(c * rhs + u), self.coefficients[::-1], 0 * rhs)

    @property
    def T(self) -> Operator:
        return _InverseSeries(self.operator.T, self.coefficients)


class _Product(Operator):
    __slots__ = ("factors",)

    def __init__(self, factors: list[Operator]) -> None:
        self.factors = factors

    @property
    def size(self) -> int:
        return self.factors[0].size

    def matrix(self, path: int = 0) -> sparse.csr_array:
        return sparse.csr_array(reduce(lambda a, b: a @ b, (f.matrix(path) for f in self.factors)))

    def apply(self, u: Array) -> Array:
        pipeline = Pipeline(u)
        pipeline.push(self)
        return pipeline.values()

    @property
    def T(self) -> Operator:
        # A repeated factor stays one object, which lets the kernel factorise it once.
        transposes = {id(factor): factor for factor in self.factors}
        transposes = {key: factor.T for key, factor in transposes.items()}
        return _Product([transposes[id(factor)] for factor in reversed(self.factors)])


class Pipeline:
    """Values, and operators yet to be applied to them.

    Sweeps wait for one another, so that a tile of paths can go through many while it is in the
    cache. What any other operator does is done at once.
    """

    _MOST_WAITING = 32

    def __init__(self, u: Array) -> None:
        self._u = u
        self._waiting: list[dispatch.Sweep] = []
        self._kind = None

    def push(self, operator: Operator) -> None:
        """Apply ``operator``, now or later."""
        factors = list(_factors(operator))
        while factors:
            first = factors.pop()
            sweep = first.sweep() if isinstance(first, _InverseSeries) else None
            if factors and isinstance(factors[-1], _InverseSeries) and not sweep:
                sweep = factors[-1].sweep(first)
                factors = factors[:-1] if sweep else factors
            if sweep is None:
                self._u = np.require(first.apply(self.values()), float, "W")
                continue
            kind = sweep.kind
            if kind is None or kind != self._kind or len(self._waiting) == self._MOST_WAITING:
                self.values()
            self._waiting.append(sweep)
            self._kind = kind

    def values(self) -> Array:
        """The values with everything applied. Writing to them changes them here too."""
        if self._waiting:
            checkpoint()
            self._u, self._waiting = dispatch.sweep(self._waiting, self._u), []
        return self._u
