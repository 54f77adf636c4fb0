"""The operator algebra, in which a time-stepping scheme is written as its formula.

A formula such as ``(1 - dt * L).inverse @ (1 + dB * B)`` builds a tree. Its leaves are weighted
sums of sparse matrices, and its branches are sums, compositions and inverses, none of which is
multiplied out. A tree whose matrices are all tridiagonal along one axis is `compiled` into one call
of a kernel. Any other is applied part by part, and at worst by SciPy path by path.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from typing import overload

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ..common import buffers
from ..common import validation as check
from ..common.arrays import Array, Values, padded
from ..common.cancellation import checkpoint
from ..evaluation.coefficients import Coefficient
from ..evaluation.stepwise import Differs, batching
from .program import Listing, Program
from .stencil import Entries, GridLines, Stencil, common_lines, identity
from .weighted_stencils import WeightedStencils

# exp(z) = sum over k of EXPONENTIAL_SERIES[k] (1 - z / EXPONENTIAL_POLE)^-(k + 1) + O(z^5).
# With a single pole it needs one factorisation. It is A-stable, and it vanishes at infinity.
EXPONENTIAL_POLE = 4.0
EXPONENTIAL_SERIES = (7 / 3, -10.0, 14.0, -19 / 3, 1.0)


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

    A model's operators, and those of :meth:`from_matrix`, are weighted sums of sparse matrices.
    Such a sum is solved by a compiled Thomas algorithm if it is tridiagonal along an axis, and by
    SciPy path by path if not.

    A subclass gives :attr:`size` and :meth:`matrix`. For speed it may add :meth:`apply`.

    Example:
        >>> second = fd.Operator.from_matrix(
        ...     fd.UniformGrid(0, 1, 5).derivative(0, 0)
        ... )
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
    def from_matrix(matrix: ArrayLike | sparse.sparray) -> Operator:
        """The operator that is one square matrix, sparse or dense, on every path."""
        if np.ndim(matrix) != 2 or len(set(np.shape(matrix))) != 1:
            raise ValueError(f"matrix must be square, got shape {np.shape(matrix)}")
        given = sparse.csr_array(matrix, dtype=float, copy=True)
        given.check_format()
        check.array("matrix", given.data)
        stencil = Stencil(check.integer("the size of matrix", given.shape[0], 1), Entries.of(given))
        return WeightedSum(stencil.size, {stencil: Coefficient.of(1.0)})

    @property
    def T(self) -> Operator:
        """The adjoint."""
        return _Transpose(self)

    @property
    def inverse(self) -> Operator:
        """The operator that solves with this one."""
        return self.inverse_series([1.0])

    def inverse_series(self, coefficients: Sequence[float]) -> Operator:
        """``c[0] A^-1 + c[1] A^-2 + ...``, for the price of one factorisation."""
        if not len(coefficients):
            raise ValueError("coefficients must have at least one entry")
        return _InverseSeries(self, tuple(map(float, coefficients)))

    def exp(self) -> Operator:
        """The exponential, by a rational approximation of order four that damps stiff modes."""
        return (1.0 - self / EXPONENTIAL_POLE).inverse_series(EXPONENTIAL_SERIES)

    def along(self, axis: int) -> Operator:
        """The terms that differentiate along ``axis`` alone: the part that ADI takes implicitly.

        The terms of a model's ``gain`` that have no derivative belong to axis 0.
        """
        return WeightedSum(self.size, {})

    def solve(self, rhs: Array) -> Array:
        """The ``u`` with ``self @ u == rhs``."""
        return self.inverse @ rhs

    @overload
    def __matmul__(self, other: Operator) -> Operator: ...
    @overload
    def __matmul__(self, other: ArrayLike) -> Array: ...
    def __matmul__(self, other: Operator | ArrayLike) -> Operator | Array:
        if isinstance(other, Operator):
            return _Composition([*_factors(self), *_factors(self._operand(other))])
        u = np.asarray(other, dtype=float)
        return _applied(self, u[:, None])[:, 0] if u.ndim == 1 else _applied(self, u)

    def __add__(self, other: Operator | Values) -> Operator:
        return _OperatorSum([self, self._operand(other)])

    def __mul__(self, weight: Values) -> Operator:
        return self._diagonal(weight) @ self

    def __radd__(self, other: Operator | Values) -> Operator:
        return self + other

    def __rmul__(self, weight: Values) -> Operator:
        return self * weight

    def __neg__(self) -> Operator:
        return self * -1.0

    def __sub__(self, other: Operator | Values) -> Operator:
        return self + -other

    def __rsub__(self, other: Operator | Values) -> Operator:
        return -self + other

    def __truediv__(self, weight: Values) -> Operator:
        return self * (1.0 / weight)

    def _operand(self, other: Operator | Values) -> Operator:
        """``other`` as an operator of this size. A weight stands for its diagonal matrix."""
        if not isinstance(other, Operator):
            return self._diagonal(other)
        if other.size != self.size:
            raise ValueError(f"operators of size {self.size} and {other.size} do not combine")
        return other

    def _diagonal(self, weight: Values) -> WeightedSum:
        return WeightedSum(self.size, {identity(self.size): self._weight(weight)})

    def _weight(self, weight: Values) -> Coefficient:
        if isinstance(weight, Operator):
            raise TypeError("* scales an operator by a weight; use @ for a product of operators")
        result = Coefficient.of(weight)
        if any(node is not None and node.shape[-1] != self.size for node, _, _ in result.terms):
            raise ValueError(f"a weight of shape {np.shape(weight)} does not fit {self.size} nodes")
        return result


def _require_one_step() -> None:
    """Interrupt the formula of a batch of steps, which has no single matrix or product.

    The solver first tries a stepper's formula on many steps at once. On `Differs` it splits them.
    """
    if batching.get():
        raise Differs


def _values(operator: Operator, given: ArrayLike) -> Array:
    """``given`` as values that ``operator`` can act on."""
    _require_one_step()
    u = np.asarray(given, dtype=float)
    if u.ndim != 2 or len(u) != operator.size or not u.size:
        raise ValueError(f"u must have shape ({operator.size}, paths), got {u.shape}")
    return u


def _applied(operator: Operator, given: ArrayLike) -> Array:
    """Call `Operator.apply` and check its result, since it may be a user's."""
    u = _values(operator, given)
    result = np.asarray(operator.apply(u))
    if result.shape != u.shape or result.dtype.kind not in "biuf":
        raise ValueError(
            f"{type(operator).__name__}.apply must return real numbers of the shape {u.shape}, "
            f"got {result.dtype} of the shape {result.shape}"
        )
    return result.astype(float, copy=False)


def _matrix(operator: Operator, path: int) -> sparse.csr_array:
    """Call `Operator.matrix` and check its result, since it may be a user's."""
    matrix, shape = operator.matrix(path), (operator.size, operator.size)
    if np.shape(matrix) != shape or np.iscomplexobj(matrix):
        raise ValueError(f"{type(operator).__name__}.matrix must be real, of the shape {shape}")
    return matrix


def _by_path(u: Array, action: Callable[[int, Array], Array]) -> Array:
    """The columns ``action(path, u[:, path])``."""
    return np.stack([action(path, u[:, path]) for path in range(u.shape[1])], axis=1)


class WeightedSum(Operator):
    """``sum over k of w_k S_k``, the leaf of a formula. Sums and scaling touch only its weights.

    Each ``S_k`` is a `Stencil`, a sparse matrix that all paths share. Its weight ``w_k`` may vary
    by node and by path, and scales its rows or, if ``transposed``, its columns.
    """

    __slots__ = ("_size", "stencils")

    def __init__(
        self, size: int, weights: dict[Stencil, Coefficient], transposed: bool = False
    ) -> None:
        self._size = size
        self.stencils = WeightedStencils(weights, transposed)

    @property
    def size(self) -> int:
        return self._size

    def matrix(self, path: int = 0) -> sparse.csr_array:
        _require_one_step()
        return self.stencils.matrix(self.size, path)

    def apply(self, u: Array) -> Array:
        return self.stencils.apply(_values(self, u))

    @property
    def T(self) -> Operator:
        weights = {stencil.T: weight for stencil, weight in self.stencils.weights.items()}
        return WeightedSum(self.size, weights, transposed=not self.stencils.transposed)

    def along(self, axis: int) -> Operator:
        weights, transposed = self.stencils
        kept = {stencil: weight for stencil, weight in weights.items() if stencil.axis == axis}
        return WeightedSum(self.size, kept, transposed)

    def __add__(self, other: Operator | Values) -> Operator:
        operand, transposed = self._operand(other), self.stencils.transposed
        if not isinstance(operand, WeightedSum):
            return _OperatorSum([self, operand])
        # Weights on rows and weights on columns do not mix, except that on a diagonal they agree.
        if isinstance(other, Operator) and operand.stencils.transposed != transposed:
            return _OperatorSum([self, operand])
        weights = dict(self.stencils.weights)
        for stencil, weight in operand.stencils.weights.items():
            weights[stencil] = weights[stencil] + weight if stencil in weights else weight
        return WeightedSum(self.size, weights, transposed)

    def __mul__(self, weight: Values) -> Operator:
        weights, transposed = self.stencils
        if type(weight) is not float:
            weight = self._weight(weight)
            by_node = any(node is not None or field is not None for node, _, field in weight.terms)
            if transposed and by_node:  # it scales rows, and the present weights scale columns
                return Operator.__mul__(self, weight)
        scaled = {stencil: own * weight for stencil, own in weights.items()}
        return WeightedSum(self.size, scaled, transposed)


class _Branch(Operator):
    """An operator that is made of other operators."""

    __slots__ = ("parts",)

    def __init__(self, parts: list[Operator]) -> None:
        self.parts = parts

    @property
    def size(self) -> int:
        return self.parts[0].size


class _Transpose(Operator):
    """The transpose of a user's operator, which is known only by its matrices."""

    __slots__ = ("operator",)

    def __init__(self, operator: Operator) -> None:
        self.operator = operator

    @property
    def size(self) -> int:
        return self.operator.size

    def matrix(self, path: int = 0) -> sparse.csr_array:
        return sparse.csr_array(_matrix(self.operator, path).T)


class _OperatorSum(_Branch):
    """The sum of two operators that do not merge into one `WeightedSum`."""

    __slots__ = ()

    def matrix(self, path: int = 0) -> sparse.csr_array:
        return sparse.csr_array(_matrix(self.parts[0], path) + _matrix(self.parts[1], path))

    def apply(self, u: Array) -> Array:
        return buffers.computed(np.add, _applied(self.parts[0], u), _applied(self.parts[1], u))

    @property
    def T(self) -> Operator:
        return _OperatorSum([self._operand(part.T) for part in self.parts])

    def along(self, axis: int) -> Operator:
        return self.parts[0].along(axis) + self.parts[1].along(axis)

    def __mul__(self, weight: Values) -> Operator:
        return _OperatorSum([self._operand(part * weight) for part in self.parts])


class _InverseSeries(Operator):
    """``sum over k of coefficients[k] operator^-(k + 1)``."""

    __slots__ = ("coefficients", "operator")

    def __init__(self, operator: Operator, coefficients: tuple[float, ...]) -> None:
        self.operator, self.coefficients = operator, coefficients

    @property
    def size(self) -> int:
        return self.operator.size

    def matrix(self, path: int = 0) -> sparse.csr_array:
        return sparse.csr_array(self._with_scipy(path, np.eye(self.size)))

    def apply(self, u: Array) -> Array:
        u = _values(self, u)
        result = _run(self, u)
        return _by_path(u, self._with_scipy) if result is None else result

    def _with_scipy(self, path: int, rhs: Array) -> Array:
        """The series times ``rhs`` on one path, by a sparse LU factorisation and Horner's rule."""
        from scipy.sparse.linalg import splu  # slow to import, and seldom needed

        factors = splu(sparse.csc_matrix(_matrix(self.operator, path)))
        total = np.zeros(rhs.shape)
        for coefficient in reversed(self.coefficients):
            total = factors.solve(coefficient * rhs + total)
        return total

    @property
    def T(self) -> Operator:
        return _InverseSeries(self._operand(self.operator.T), self.coefficients)


class _Composition(_Branch):
    """``parts[0] @ parts[1] @ ...``, so that the last part acts first."""

    __slots__ = ()

    def matrix(self, path: int = 0) -> sparse.csr_array:
        matrices = (_matrix(part, path) for part in self.parts)
        return sparse.csr_array(reduce(lambda a, b: a @ b, matrices))

    def apply(self, u: Array) -> Array:
        u, factors = _values(self, u), list(self.parts)
        overwrite = False  # the caller's array, or one that a user's operator returned, must stay
        while factors:
            checkpoint()  # raises if the run has been cancelled
            # Neighbours along one axis share a program, and so one pass over the values.
            group = [factors.pop()]
            while factors and _lines(_Composition([factors[-1], *group])):
                group.insert(0, factors.pop())
            result = None
            if len(group) > 1 or isinstance(group[0], _InverseSeries):
                result = _run(_Composition(group), u, overwrite)
            u = _applied(group[0], u) if result is None else result
            overwrite = result is not None or isinstance(group[0], WeightedSum)
        return u

    @property
    def T(self) -> Operator:
        # A repeated factor stays one object, which lets the kernel factorise it once.
        distinct = {id(factor): factor for factor in self.parts}
        transposes = {key: self._operand(factor.T) for key, factor in distinct.items()}
        return _Composition([transposes[id(factor)] for factor in reversed(self.parts)])


def _factors(operator: Operator) -> list[Operator]:
    return operator.parts if isinstance(operator, _Composition) else [operator]


def compiled(
    operator: Operator, paths: int, steps: int = 1, backward: bool = False
) -> Program | None:
    """The operator as a program for the kernel, or None unless it is tridiagonal along one axis.

    Its weights may vary over a batch of ``steps`` time steps, which ``backward`` takes in reverse.
    """
    lines = _lines(operator)
    if lines is None:
        return None
    listing = Listing()
    _write(operator, listing, source=0, target=0)
    return Program(listing, lines, (operator.size, paths), steps, backward)


def _run(operator: Operator, u: Array, overwrite: bool = False) -> Array | None:
    """``operator @ u`` by a program, or None if the operator cannot be compiled."""
    program = compiled(operator, u.shape[1])
    if program is None:
        return None
    values = padded(u)[None]  # one layer, with paths added to fill whole SIMD vectors
    out = values if overwrite else buffers.empty(values.shape)
    program.run(values, out)
    return out[0, :, : u.shape[1]]


def _lines(operator: Operator) -> GridLines | None:
    """The lines of grid nodes along which all of an operator is tridiagonal, or None."""
    stencils: list[Stencil] = []
    for leaf in _leaves(operator):
        if not isinstance(leaf, WeightedSum):
            return None
        stencils += leaf.stencils.weights
    return common_lines(stencils, operator.size)


def _leaves(operator: Operator) -> Iterator[Operator]:
    """The parts that a program would need as matrices: the inverted ones, and the leaves."""
    if isinstance(operator, _Branch):
        for part in operator.parts:
            yield from _leaves(part)
    elif isinstance(operator, _InverseSeries):
        yield operator.operator
    else:
        yield operator


def _write(operator: Operator, listing: Listing, source: int, target: int) -> None:
    """List the instructions for ``target = operator @ source``, on the kernel's registers."""
    match operator:
        case WeightedSum():
            listing.product(operator.stencils, source, target)
        case _InverseSeries(operator=WeightedSum() as inverted):
            listing.inverse_series(inverted.stencils, operator.coefficients, source, target)
        case _OperatorSum(parts=[first, second]):
            aside = listing.reserve()
            _write(first, listing, source, aside)
            _write(second, listing, source, target)
            listing.add(aside, target)
        case _Composition():
            _write_factors(operator.parts, listing, source, target)


def _write_factors(factors: list[Operator], listing: Listing, source: int, target: int) -> None:
    """List the factors from the last to the first. ``A.inverse @ B`` is one instruction."""
    while factors:
        match factors[-2:]:
            case [
                _InverseSeries(operator=WeightedSum() as left, coefficients=(1.0,)),
                WeightedSum() as right,
            ]:
                listing.solve(left.stencils, right.stencils, source, target)
                factors = factors[:-2]
            case _:
                _write(factors[-1], listing, source, target)
                factors = factors[:-1]
        source = target
