"""The operator algebra and the kernels beneath it, against SciPy and dense matrices."""

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, sparse
from scipy.sparse.linalg import spsolve

import fdspde as fd
from fdspde.evaluation.coefficients import Coefficient
from fdspde.evaluation.tracing import Traced
from fdspde.kernels import simd
from fdspde.operators.algebra import compiled


def random_operator(rng, grid, paths, axes, kinds):
    """One random banded matrix for each kind of weight: scalar, by path, by node, by both."""
    total = fd.Operator.from_matrix(sparse.eye_array(grid.size))
    for kind in kinds:
        matrix = sparse.csr_array(grid.derivative(*axes)).tocoo()
        stride = int(np.prod(grid.shape[axes[0] + 1 :]))
        near = abs(matrix.row - matrix.col) <= (stride if len(set(axes)) == 1 else grid.size)
        entries = rng.uniform(-0.05, 0.05, near.sum()), (matrix.row[near], matrix.col[near])
        weight = rng.uniform(-1, 1, [(), (paths,), (grid.size, 1), (grid.size, paths)][kind])
        total = total + weight * fd.Operator.from_matrix(sparse.csr_array(entries, matrix.shape))
    return total


@settings(max_examples=60)
@given(
    st.integers(0, 999),
    st.sampled_from([1, 3, 8, 24, 70]),
    st.sampled_from([(0,), (1,), (2,), (0, 2)]),
    st.lists(st.integers(0, 3), min_size=1, max_size=6),
    st.booleans(),
)
def test_kernels_agree_with_scipy(seed, paths, axes, kinds, transposed):
    rng = np.random.default_rng(seed)
    grid = fd.ProductGrid([fd.UniformGrid(0, 1, n) for n in (5, 4, 6)])
    a, b = (random_operator(rng, grid, paths, axes, kinds) for _ in range(2))
    path = seed % paths
    left, right = sparse.csc_matrix(a.matrix(path)), b.matrix(path)
    if transposed:
        a, b, left, right = a.T, b.T, left.T.tocsc(), right.T
    u = rng.standard_normal((grid.size, paths))
    given_u, column = u.copy(), u[:, path]
    once = spsolve(left, right @ column)
    for result, expected in [
        (b @ u, right @ column),
        (a.solve(u), spsolve(left, column)),
        ((a.inverse @ b) @ u, once),
        ((a.inverse @ b @ a.inverse @ b) @ u, spsolve(left, right @ once)),
        (a.inverse_series([2, -1]) @ u, spsolve(left, 2 * column - spsolve(left, column))),
    ]:
        np.testing.assert_allclose(result[:, path], expected, rtol=0, atol=1e-12)
    np.testing.assert_array_equal(u, given_u)


def repeated_by_one_program(step, u, count):
    """``step`` applied ``count`` times in one call of the kernel."""
    out = np.empty((1, *u.shape))
    assert compiled(step, u.shape[1], steps=count).run(u[None], out, 0, count)
    return out[0]


@pytest.mark.parametrize("count", [2, 3, 6])
@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("kinds", [[1], [0, 1, 1, 2], [1, 1, 1], [1, 3]])
def test_steps_in_one_call_agree_with_dense_matrices(kinds, axis, count):
    # With at most two weights by path, the kernel eliminates from either end in turn.
    rng = np.random.default_rng(count)
    grid, paths = fd.UniformGrid(0, 1, 7) * fd.UniformGrid(0, 1, 5), 24
    left, right = (random_operator(rng, grid, paths, (axis,), kinds) for _ in range(2))
    step, u = left.inverse @ right, rng.standard_normal((grid.size, paths))
    result = repeated_by_one_program(step, u, count)
    for path in (0, 15, 23):
        expected = np.linalg.matrix_power(step.matrix(path).toarray(), count) @ u[:, path]
        np.testing.assert_allclose(result[:, path], expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("corner", [0.0, 1e-16, 1e-9])
def test_steps_in_one_call_survive_a_pivot_that_vanishes_at_the_last_node(corner):
    matrix = np.array([[1.0, -0.7, 0.0], [0.9, 1.0, -0.9], [0.0, 1.1, corner]])
    step = fd.Operator.from_matrix(matrix).inverse @ fd.Operator.from_matrix(np.eye(3))
    u = np.random.default_rng(0).standard_normal((3, 8))
    expected = np.linalg.solve(matrix, np.linalg.solve(matrix, u))
    np.testing.assert_allclose(repeated_by_one_program(step, u, 2), expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    "function",
    [
        lambda a: simd.store(np.empty(simd.LANES), 0, simd.load(a, 0)),
        lambda a: simd.store(np.empty(simd.LANES), 0, simd.spread(a, 0)),
        lambda a: simd.store(np.empty(simd.TILE), 0, simd.load_tile(a, 0)),
        lambda a: simd.store(np.empty(simd.TILE), 0, simd.spread_tile(a, 0)),
        lambda a: simd.store(a, 0, simd.constant(1.0)),
        lambda a: simd.transpose(a, 0, simd.LANES, 0, simd.LANES),
        lambda a: simd.address(a),
    ],
)
def test_simd_intrinsics_refuse_an_array_that_they_would_misread(function):
    kernel, square = numba.njit(function), np.zeros((16, 16))
    kernel(square)
    for strided in (square[:, ::2], square[:, :8], square.T):
        with pytest.raises(numba.TypingError, match="need a C-contiguous array"):
            kernel(strided)
    with pytest.raises(numba.TypingError, match="need an array of doubles"):
        kernel(square.astype(np.float32))


class Rolled(fd.Operator):
    size = 12

    def matrix(self, path=0):
        return sparse.csr_array(np.roll(np.eye(12), path + 1, axis=0))


def test_the_algebra_matches_dense_matrices():
    rng = np.random.default_rng(0)
    a = random_operator(rng, fd.UniformGrid(0, 1, 12), 3, (0,), [1, 3])
    dense, w, node = rng.standard_normal((12, 12)), rng.random(3), rng.random((12, 1))
    u = rng.standard_normal((12, 3))
    expression = (2 - w * Rolled() / 4).inverse @ (node * a.T + a - fd.Operator.from_matrix(dense))
    for path in range(3):
        m, r = a.matrix(path).toarray(), Rolled().matrix(path).toarray()
        expected = np.linalg.solve(2 * np.eye(12) - w[path] * r / 4, node * m.T + m - dense)
        np.testing.assert_allclose(expression.matrix(path).toarray(), expected, atol=1e-12)
        np.testing.assert_allclose((expression @ u)[:, path], expected @ u[:, path], atol=1e-12)
        np.testing.assert_allclose((expression.T @ u)[:, path], expected.T @ u[:, path], atol=1e-12)


def test_the_exponential_has_order_four_and_damps():
    matrix = np.array([[-1.0, 2.0], [-3.0, -0.5]])
    errors = [
        np.abs(
            (h * fd.Operator.from_matrix(matrix)).exp().matrix().toarray() - linalg.expm(h * matrix)
        ).max()
        for h in (0.02, 0.01)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(5, abs=0.2)
    assert abs(fd.Operator.from_matrix([[-1e8]]).exp() @ [1.0]) < 1e-6


def test_mismatched_shapes_are_refused():
    a = np.ones(3) * fd.Operator.from_matrix(np.eye(5))
    for call in (
        lambda: a @ np.ones((4, 3)),
        lambda: a @ np.ones((5, 8)),
        lambda: a.solve(np.ones((5, 8))),
        lambda: np.ones((4, 1)) * a,
        lambda: (np.ones((4, 3)) * a) @ np.ones((5, 3)),
        lambda: a + fd.Operator.from_matrix(np.eye(4)),
    ):
        with pytest.raises(ValueError, match=r"shape|paths|size"):
            call()


def assigned(x, v):
    y = x * v
    y[y > 1] = 1
    y += x
    return y


def clipped_in_place(x, v):
    y = x * v
    np.minimum(y, 1, out=y)
    return y


SEPARABLE = [
    lambda x, v: np.sqrt(v) * x**-0.4 * x / 3,
    lambda x, v: (1 + np.tanh(x)) * (v - 2) - x,
    lambda x, v: np.sqrt(x * v) + np.interp(x, [0, 3], [1, 2]) * v,
    lambda x, v: (x - v) ** 2 + 1 / (x * v),
    lambda x, v: np.where(x > 1, x, 2) * np.exp(v),
]
OTHERS = [
    lambda x, v: np.exp(-x * v) * x + v,
    lambda x, v: np.sqrt((-x) * (-v)) + 2**x + x**v,
    lambda x, v: np.maximum(x, v) / (x + v),
    lambda x, v: (x * v).clip(0.5, 1) + abs(x - v) + (x > v),
    assigned,
    clipped_in_place,
]


@pytest.mark.parametrize("function", SEPARABLE + OTHERS)
def test_a_traced_coefficient_equals_plain_numpy(function):
    x, v = np.linspace(0.5, 2, 7)[:, None], np.linspace(0.2, 1.5, 4)[None]
    traced = Coefficient.of(function(x.view(Traced), v.view(Traced)))
    np.testing.assert_allclose(traced.dense(), function(x, v), rtol=1e-13, atol=1e-14)
    assert all(field is None for _, _, field in traced.terms) == (function in SEPARABLE)
