"""The source and the gain, against closed forms along each path."""

import runpy
from pathlib import Path

import attrs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, sparse

import fdspde as fd
from fdspde import testing

BROWNIAN = fd.OrnsteinUhlenbeck(v0=0, kappa=0, volatility=1)
GRID = fd.UniformGrid(-7, 7, 281)
GRID_ERROR = 0.05**2 / 12
HESTON = {"spot": 100, "v0": 0.04, "kappa": 2, "theta": 0.04, "vol_of_vol": 0.3, "rho": -0.7}

# Each stepper, with its order along a path.
STEPPERS = [
    (fd.SemiImplicit(), 0.5),
    (fd.CrankNicolson(), 0.5),
    (fd.Pardoux(), 0.5),
    (fd.ItoTaylor(), 1),
    (fd.Pathwise(), 1),
    (fd.Douglas(), 1),
    (fd.HundsdorferVerwer(), 1),
]


@attrs.frozen
class Wave(fd.Model):
    """Constant coefficients, under which exp(ix) keeps its shape."""

    h: float = 0.0
    f: float = 0.0
    driver, rho = BROWNIAN, 0.6

    def mu(self, t, x, v):
        return 0.2

    def sigma(self, t, x, v):
        return 0.7

    def gain(self, t, x, v):
        return self.h

    def source(self, t, x, v):
        return self.f * np.cos(x) * (1 + t)

    def exact(self, paths):
        """u(0, 0) for the terminal values cos x, along finely resolved paths."""
        t, noise = paths.times[:, None], 0.42j + self.h
        flow = np.exp((0.2j - 0.245 - noise**2 / 2) * t + noise * paths.v[:, 0])
        paid = self.f * (1 + t) * flow
        return (flow[-1] + ((paid[1:] + paid[:-1]) / 2 * np.diff(t, axis=0)).sum(axis=0)).real


FINE = BROWNIAN.sample(fd.time_grid(1, 2048), 64, seed=0)


def coarse(steps):
    return BROWNIAN.replay(fd.time_grid(1, steps), FINE.dB.reshape(steps, -1, 64).sum(axis=1))


def path_error(model, stepper, steps, exact):
    u = fd.BackwardSolver(model, GRID, stepper).solve(np.cos, coarse(steps))
    return np.abs(u[140] - exact).mean()


@pytest.mark.parametrize("model", [Wave(h=0.8), Wave(f=1), Wave(h=-0.5, f=1)])
@pytest.mark.parametrize(("stepper", "order"), STEPPERS)
def test_u_converges_path_by_path(model, stepper, order):
    few, many = (path_error(model, stepper, steps, model.exact(FINE)) for steps in (4, 64))
    # Without a source the pathwise step is exact, and only the grid's error is left.
    assert np.log(few / many) / np.log(16) > order - 0.15 or few < GRID_ERROR
    assert many < 0.5 / 64**order


@pytest.mark.parametrize("stepper", [stepper for stepper, _ in STEPPERS])
def test_the_mean_converges_at_the_weak_order(stepper):
    # With constant coefficients the steps are independent, so each is averaged by quadrature.
    model, (normals, masses) = Wave(h=0.5, f=1), np.polynomial.hermite_e.hermegauss(8)
    solver, means = fd.BackwardSolver(model, GRID, stepper), []
    for steps in (8, 16, 32):
        u = np.cos(GRID.axes[0])
        for i in reversed(range(steps)):
            paths = BROWNIAN.replay([i / steps, (i + 1) / steps], normals[None] / steps**0.5)
            u = solver.solve(u, paths, rough=False) @ masses / masses.sum()
        means.append(u[140])
    rate = 0.2j - 0.245
    exact = (np.exp(rate) * (1 + 2 / rate - 1 / rate**2) - 1 / rate + 1 / rate**2).real
    assert np.log2(abs((means[0] - means[1]) / (means[1] - means[2]))) > stepper.order - 0.2
    assert means[2] + (means[2] - means[1]) / (2**stepper.order - 1) == pytest.approx(exact, 5e-4)


class Sensor(Wave):
    """The gain is V = B, which multiplies u by exp((B² - t) / 2 - int B² dt / 2)."""

    rho = 0

    def gain(self, t, x, v):
        return v


@pytest.mark.parametrize("stepper", [stepper for stepper, _ in STEPPERS])
def test_a_gain_that_depends_on_v_is_a_forward_integral(stepper):
    b = FINE.v[:, 0]
    exact = np.exp((b[-1] ** 2 - 1 - (b[1:] ** 2).mean(axis=0)) / 2 - 0.245) * np.cos(0.2)
    assert path_error(Sensor(), stepper, 256, exact) < 0.06  # without C it is 1.7


class Sloped(fd.Model):
    """Only B moves X, and B = d/dx + x has the flow exp(x b + b² / 2) u(x + b)."""

    driver, rho = BROWNIAN, 1

    def mu(self, t, x, v):
        return x

    def sigma(self, t, x, v):
        return 1

    def gain(self, t, x, v):
        return x

    def discount(self, t, x, v):
        return -(x**2 + 1) / 2  # so that L is half the square of B


@pytest.mark.parametrize("stepper", [fd.Pathwise(), fd.HundsdorferVerwer(), fd.ItoTaylor()])
def test_a_gain_that_depends_on_x(stepper):
    solver = fd.BackwardSolver(Sloped(), GRID, stepper, fd.Dirichlet(0))
    u, b = solver.solve(lambda x: np.exp(-(x**2)), coarse(256)), FINE.v[-1, 0]
    assert np.abs(u[140] - np.exp(-(b**2) / 2)).mean() < 3e-3


class Plane(Wave):
    dimension = 2

    def mu(self, t, x, v):
        return [0.1, 0.2]

    def diffusion(self, t, x, v):
        return [[0.3], [0.42]], [[0.2], [0.56]]

    def source(self, t, x, v):
        return Wave.source(self, t, x[1], v)


@pytest.mark.parametrize("stepper", [fd.Douglas(), fd.HundsdorferVerwer()])
def test_two_dimensions(stepper):
    model, grid = Plane(h=0.5, f=1), fd.UniformGrid(-1, 1, 5) * fd.UniformGrid(-6, 6, 121)
    u = fd.BackwardSolver(model, grid, stepper).solve(lambda x: np.cos(x[1]), coarse(64))
    assert np.abs(u[grid.size // 2] - model.exact(FINE)).mean() < 0.01


class Exponential(fd.Operator):
    def __init__(self, of):
        self.of = of

    @property
    def size(self):
        return self.of.size

    def matrix(self, path=0):
        return sparse.csr_array(linalg.expm(self.of.matrix(path).toarray()))


class BySciPy(fd.TimeStepper):
    def propagator(self, step):
        at = step.mean
        return Exponential(step.dt * at.stratonovich + step.increment[0] * at.B[0])


def test_a_stepper_with_its_own_operator_gets_both():
    model, grid = Wave(h=0.5, f=1), fd.UniformGrid(-5, 5, 31)
    paths = BROWNIAN.sample(fd.time_grid(1, 16), 2, seed=0)
    ours = fd.BackwardSolver(model, grid).solve(np.cos, paths)
    theirs = fd.BackwardSolver(model, grid, BySciPy()).solve(np.cos, paths)
    assert theirs == pytest.approx(ours, abs=1e-3)


def test_a_source_between_absorbing_boundaries_gives_the_mean_time_to_exit():
    class Clock(Wave):
        rho = 0

        def mu(self, t, x, v):
            return 0

        def source(self, t, x, v):
            return 1

    solver = fd.BackwardSolver(Clock(), fd.UniformGrid(-0.7, 0.7, 41), boundaries=fd.Dirichlet(0))
    u = solver.solve(0, BROWNIAN.sample(fd.time_grid(10, 400), 1, seed=0))[:, 0]
    assert u[[0, 10, 20, 40]] == pytest.approx([0, 0.75, 1, 0], abs=1e-4)


def test_a_source_reads_v_and_may_change_on_a_date():
    class Paid(Wave):
        def source(self, t, x, v):
            return v * (t >= 0.5)

    paths = coarse(8)
    u, v = fd.BackwardSolver(Paid(), GRID).solve(0, paths), paths.v[4:, 0]
    assert u[140] == pytest.approx((v[1:] + v[:-1]).sum(axis=0) / 16)


@given(st.sampled_from(STEPPERS), st.floats(-1, 1), st.integers(0, 99))
def test_the_adjoint_and_the_well_posed_form_have_the_gain(pair, h, seed):
    class Mixed(Wave):
        driver = fd.OrnsteinUhlenbeck(v0=0.3, kappa=1, volatility=0.5)

        def gain(self, t, x, v):
            return h * np.sin(x) * v * (1 + t) + np.tanh(x * v) * (seed % 2)

    solver = fd.BackwardSolver(Mixed(), fd.UniformGrid(-3, 3, 21), pair[0])
    paths = Mixed.driver.sample(fd.time_grid(1, 5), 3, seed=seed)
    initial, terminal = np.random.default_rng(seed).normal(size=(2, 21))
    u = solver.solve(terminal, paths)
    assert terminal @ solver.adjoint(initial, paths) == pytest.approx(initial @ u)
    assert solver.solve(terminal, Mixed.driver.well_posed(paths, lead=0.1)) == pytest.approx(u)


def test_the_adjoint_refuses_a_source():
    with pytest.raises(ValueError, match="source must be 0"):
        fd.BackwardSolver(Wave(f=1), GRID).adjoint(np.ones(281), coarse(4))


def test_check_model_knows_both():
    class Both(Wave):
        def gain(self, t, x, v):
            return 1 + np.sin(x)

    testing.check_model(Both(f=1), fd.UniformGrid(-3, 3, 121))

    class Mixing(Wave):
        def source(self, t, x, v):
            return v.mean()

    with pytest.raises(AssertionError, match="source at one node"):
        testing.check_model(Mixing(), GRID)


@pytest.mark.parametrize("name", ["source", "gain"])
@pytest.mark.parametrize("method", [fd.MixedPDE(), fd.FullMonteCarlo(), fd.MixingSolution()])
def test_a_price_refuses_them_by_name(name, method):
    kind = type("Mine", (fd.Heston,), {name: lambda self, t, x, v: 1.0})
    model = kind(**HESTON)
    with pytest.raises(ValueError, match=f"Mine.{name}"):
        fd.price(model, fd.European(fd.Put(100), 1), method)


class Delegating(fd.Heston):
    def source(self, t, x, v):
        return super().source(t, x, v)

    def gain(self, t, x, v):
        return super().gain(t, x, v)


@pytest.mark.parametrize("method", [fd.MixedPDE(paths=64, steps=4, nodes=31), fd.FullPDE()])
def test_an_override_that_only_calls_super_has_neither_term(method):
    ours, expected = (
        fd.price(kind(**HESTON), fd.European(fd.Put(100), 1), method, seed=0).price
        for kind in (Delegating, fd.Heston)
    )
    assert ours == expected


@pytest.mark.parametrize(
    "is_paid", [lambda t, x, v: t > 0.9, lambda t, x, v: x.max() > 1e6, lambda t, x, v: v.min() < 0]
)
def test_a_source_that_is_the_default_only_in_places_counts_as_one(is_paid):
    class Mostly(fd.Heston):
        def source(self, t, x, v):
            return 1.0 if is_paid(t, x, v) else super().source(t, x, v)

    with pytest.raises(ValueError, match=r"Mostly\.source"):
        fd.price(Mostly(**HESTON), fd.European(fd.Put(100), 1))


@pytest.mark.parametrize("name", ["source", "gain"])
def test_a_bad_term_is_named_and_another_use_of_the_name_is_pointed_out(name):
    def solved(value):
        model = type("Mine", (Wave,), {name: value})()
        return fd.BackwardSolver(model, GRID).solve(np.cos, coarse(4))

    with pytest.raises(ValueError, match=name):
        solved(lambda self, t, x, v: np.nan)
    with pytest.raises(ValueError, match=name):
        solved(lambda self, t, x, v: [1, 2])
    with pytest.warns(UserWarning, match=f"Mine.{name} is not a function"):
        assert np.array_equal(solved(2.0), solved(lambda self, t, x, v: 0))


def test_the_gallerys_filter_is_kalmans(monkeypatch):
    plt = pytest.importorskip("matplotlib.pyplot")
    monkeypatch.setattr(plt, "show", plt.close)
    found = runpy.run_path(Path(__file__).parents[1] / "examples" / "plot_12_filter.py")
    assert max(found["misfits"]) < 2e-3
