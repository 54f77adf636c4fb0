"""The averaged equation: its kernels against SciPy, and its solver against closed forms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import spsolve

import fdspde as fd
from fdspde.solver.averaged.march import FREE, AveragedMarch, Floor


class Coupled(fd.Model):
    """Every coefficient depends on time, on x and on both factors, which are correlated."""

    driver = fd.Diffusion(
        v0=[0.0, 0.0],
        alpha=lambda t, v: [0.1 * v[1] - (1 + t) * v[0], -v[1] * (1 + v[0] ** 2)],
        beta=lambda t, v: [[0.5 + 0.1 * v[1], 0.0], [0.2, 0.3 + 0.1 * t * v[0]]],
    )
    rho = (-0.5, 0.3)

    def mu(self, t, x, v):
        return np.sin(x + v[0]) * t

    def sigma(self, t, x, v):
        return 1 + 0.3 * np.cos(x * v[1] + t) + 0.2 * v[0]

    def discount(self, t, x, v):
        return 0.1 * x * v[1]


class Heat(fd.Model):
    """dX = V dW with V a Brownian motion, correlated with W."""

    driver = fd.OrnsteinUhlenbeck(v0=1, kappa=0, volatility=0.5)
    rho = 0.6

    def mu(self, t, x, v):
        return 0.0

    def sigma(self, t, x, v):
        return v


def some_axes(seed, sizes):
    rng = np.random.default_rng(seed)
    return [np.linspace(-1, 1, n) + rng.uniform(-0.5, 0.5, n) / n for n in sizes]


def parts_by_scipy(model, axes, t):
    """The mixed part and the part along each axis, from the grid's own differences."""
    grid = fd.ProductGrid([fd.PointGrid(nodes) for nodes in axes])
    x, v = grid.points[0], grid.points[1:]
    inner = [(p > p.min()) & (p < p.max()) for p in grid.points]
    sigma, (alpha, beta) = model.sigma(t, x, v), model.driver.coefficients(t, v)
    loadings = [[sigma * rho for rho in model.rho], *beta]

    def term(weight, *along):
        return sparse.diags_array(weight + 0 * x) @ grid.derivative(*along)

    def covariance(i, j):
        return sum(a * b for a, b in zip(loadings[i], loadings[j], strict=True))

    along = []
    for i, drift in enumerate([model.mu(t, x, v), *alpha]):
        ends = sparse.lil_array((len(axes[i]),) * 2)
        for row, pair in ((0, slice(0, 2)), (-1, slice(-2, None))):
            ends[row, pair] = np.array([-1, 1]) / np.diff(axes[i][pair])
        first = [ends if k == i else sparse.eye_array(len(a)) for k, a in enumerate(axes)]
        one_sided = sparse.diags_array(drift) @ sparse.kron(sparse.kron(*first[:2]), first[2])
        variance = covariance(i, i) if i else sigma**2
        along.append(term(drift * inner[i], i) + term(variance / 2 * inner[i], i, i) + one_sided)
    along[0] -= term(model.discount(t, x, v))
    pairs = (0, 1), (0, 2), (1, 2)
    return sum(term(covariance(i, j) * inner[i] * inner[j], i, j) for i, j in pairs), along


@given(st.integers(0, 99), st.tuples(*[st.integers(4, 11)] * 3), st.booleans())
def test_a_step_is_its_formula(seed, sizes, damped):
    axes, dt, theta = some_axes(seed, sizes), 0.2, 0.5
    mixed, along = parts_by_scipy(Coupled(), axes, dt / 2)
    whole, u = sum(along, mixed), np.random.default_rng(seed).normal(size=np.prod(sizes))

    def solve(values):
        for part in along:
            values = spsolve(sparse.csc_array(sparse.eye_array(len(u)) - theta * dt * part), values)
        return values

    if damped:
        half = u + dt / 2 * solve(whole @ u)
        expected = half + dt / 2 * solve(whole @ half)
    else:
        expected = u + dt * solve(whole @ u + dt * theta * mixed @ solve(whole @ u))
    march = AveragedMarch(Coupled(), axes, np.array([0, dt]), {1} if damped else ())
    assert march.back(u.reshape(1, sizes[0], -1), 1, 0).ravel() == pytest.approx(expected, abs=1e-9)


@given(st.integers(0, 99), st.integers(1, 2), st.tuples(st.booleans(), st.booleans()))
def test_the_forward_steps_are_the_transpose(seed, factors, tied):
    rng = np.random.default_rng(seed)
    axes = some_axes(seed, rng.integers(4, 20, 1 + factors))
    leans = np.where(np.array(tied)[:, None], rng.uniform(-1, 1, (2, 2)), FREE)
    march = AveragedMarch([Heat, Coupled][factors - 1](), axes, np.arange(4) ** 2 / 30, {3}, leans)
    u, weights = rng.normal(size=(2, 2, len(axes[0]), np.prod([len(a) for a in axes[1:]])))
    backward = (weights * march.back(u.copy(), 3, 0)).sum()
    assert (march.forward(weights, 0, 3) * u).sum() == pytest.approx(backward, abs=1e-9)


def test_a_floor_that_never_binds_changes_nothing():
    axes, times = [np.linspace(-1, 1, 13), np.linspace(0.5, 1.5, 9)], fd.time_grid(0.1, 5)
    u = np.cos(np.add.outer(*axes))[None]
    march = AveragedMarch(Heat(), axes, times, {5})
    held = march.back(u.copy(), 5, 0, floor=Floor(np.full((1, 13, 1), -9.0), np.ones(6)))
    assert held == pytest.approx(march.back(u, 5, 0), abs=1e-12)


def test_the_solver_is_of_second_order():
    # The mean of X V grows with the covariance, rho 0.5 V; that of X² with V².
    def miss(scale):
        x, v = fd.UniformGrid(-14, 14, 56 * scale + 1), fd.UniformGrid(-3, 5, 8 * scale + 1)
        u = fd.AveragedSolver(Heat(), x, v).solve(
            lambda x, v: x * v + x**2 + np.cos(v), fd.time_grid(1, 8 * scale)
        )
        return u[28 * scale, 4 * scale] - (0.3 + 1.125 + np.cos(1) * np.exp(-0.125))

    assert miss(2) / miss(4) == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize(
    "boundaries",
    [
        fd.Dirichlet(lambda t, x, v: x**2 + v**2 * (1 - t)),
        (fd.Neumann(-2), fd.Neumann(4)),
    ],
)
def test_boundary_conditions_hold(boundaries):
    class Still(Heat):
        driver = fd.OrnsteinUhlenbeck(v0=1, kappa=0, volatility=0)

    x, v = fd.UniformGrid(-1, 2, 13), fd.UniformGrid(0.5, 2, 4)
    u = fd.AveragedSolver(Still(), x, v, boundaries).solve(x.axes[0] ** 2, fd.time_grid(1, 4))
    assert u == pytest.approx(x.axes[0][:, None] ** 2 + v.axes[0] ** 2)


def test_an_event_sees_the_nodes_in_v_as_paths():
    class Coupon(fd.Event):
        dates = (0.5,)

        def apply(self, u, moment):
            return u + moment.t * moment.v[0]

    x, v = fd.UniformGrid(-1, 1, 5), fd.UniformGrid(-1, 3, 9)
    u = fd.AveragedSolver(Heat(), x, v, events=Coupon()).solve(0, fd.time_grid(1, 4))
    assert u == pytest.approx(np.tile(0.5 * v.axes[0], (5, 1)))


def test_what_does_not_fit_is_refused_by_name():
    class Sourced(Heat):
        def source(self, t, x, v):
            return x

    line = fd.UniformGrid(0, 1, 5)
    with pytest.raises(ValueError, match="v_grid must have 2 axes"):
        fd.AveragedSolver(Coupled(), line, line)
    with pytest.raises(ValueError, match="has a source"):
        fd.AveragedSolver(Sourced(), line, line)
    with pytest.raises(ValueError, match="terminal must have the shape"):
        fd.AveragedSolver(Heat(), line, line).solve(np.ones(3), [0, 1])
