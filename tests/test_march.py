"""Batches of steps, layers, and the checks in front of the kernels."""

import math
import shutil
import subprocess
import sys
from pathlib import Path

import attrs
import numpy as np
import pytest
from scipy import sparse

import fdspde as fd
from fdspde.solver.march import March
from fdspde.solver.simulation import increments

GRID = fd.PointGrid(np.sinh(np.linspace(-1, 1, 11)))
TIMES = np.array([0, 0.05, 0.1, 0.15, 0.27, 0.3, 0.35, 0.5])
KINKS = {2, 3, 7}


@attrs.frozen
class Smile(fd.Model):
    clock: object = None
    driver, rho = fd.SquareRoot(v0=0.2, kappa=1, theta=0.3, volatility=0.4), -0.6

    def mu(self, t, x, v):
        return 0.1 - x * v

    def discount(self, t, x, v):
        return self.clock(t) * v if self.clock and t > 0.2 else 0.0

    def sigma(self, t, x, v):
        return np.sqrt(v) * (2 + np.sin(x * (self.clock(t) if self.clock else 1)))


@attrs.frozen
class Formula(fd.TimeStepper):
    """Implicit steps, with a weight that is any function of the step."""

    theta: object

    def propagator(self, step):
        L, theta = step.dt * step.mean.L, self.theta(step)
        return (1 - theta * L).inverse @ (1 + (1 - theta) * L + step.right.noise(step.dB))


@attrs.frozen
class BySciPy(fd.Operator):
    operator: fd.Operator
    size = GRID.size

    def matrix(self, path=0):
        return self.operator.matrix(path)


@attrs.frozen
class Alone(fd.TimeStepper):
    """Runs another stepper one step and one path at a time, with no kernel."""

    stepper: fd.TimeStepper

    def propagator(self, step):
        float(step.t)
        return BySciPy(self.stepper.propagator(step))


STEPPERS = [
    fd.Pathwise(),
    fd.ItoTaylor(),
    fd.CrankNicolson(),
    fd.Pardoux(),
    fd.SemiImplicit(),
    Formula(lambda step: 1 if step.rough else 0.5),
    Formula(lambda step: 0.5 + math.sqrt(step.dt) + (0.1 if step.t > 0.2 else 0)),
    Formula(lambda step: 0.6 + np.where(step.dB[0] > 0, step.v[1][0], step.dt)),
    Formula(lambda step: 0.5 + np.abs(step.dB).max()),
    Formula(lambda step: 0.5 + abs(step.mean.L.matrix(0)[3, 3]) / 100),
]


@pytest.mark.parametrize("model", [Smile(), Smile(math.exp)], ids=["timeless", "timed"])
@pytest.mark.parametrize("stepper", STEPPERS)
def test_a_batch_of_steps_gives_what_each_gives_alone(model, stepper):
    paths, sides = model.driver.sample(TIMES, 2, seed=1), (fd.Dirichlet(), fd.Neumann(0.3))
    u = np.random.default_rng(0).standard_normal((1, GRID.size, 2))
    fast, slow = (
        March(fd.BackwardSolver(model, GRID, s, sides), paths, KINKS).back(u.copy(), 7, 0)
        for s in (stepper, Alone(stepper))
    )
    np.testing.assert_allclose(fast, slow, rtol=0, atol=1e-7 * np.abs(slow).max())


def swallowing(t, v):
    try:
        return 2 * t
    except BaseException:
        return 0.0


@pytest.mark.parametrize(
    "rate", [swallowing, lambda t, v: v[0, 0], lambda t, v: v if v.max() > 0.25 else 0.0]
)
def test_a_model_that_hides_its_time_or_mixes_its_paths_gets_each_step_alone(rate):
    class Discounted(Smile):
        def discount(self, t, x, v):
            return rate(t, v)

    paths = Smile.driver.sample(TIMES, 2, seed=1)
    fast, slow = (
        fd.BackwardSolver(Discounted(), GRID, stepper).solve(np.cos, paths)
        for stepper in (fd.Pathwise(), Alone(fd.Pathwise()))
    )
    np.testing.assert_allclose(fast, slow, rtol=1e-10)


def test_a_coefficient_that_is_not_finite_in_one_step_is_named_with_its_time():
    model = Smile(lambda t: math.nan if 0.3 < t < 0.35 else 1.0)
    with pytest.raises(ValueError, match=r"sigma.* must be finite.*t=0\.325"):
        fd.BackwardSolver(model, GRID).solve(np.cos, model.driver.sample(TIMES, 2, seed=1))


def test_a_failure_that_happens_once_is_not_lost_in_a_trial():
    def solve(fatal):
        calls = []

        class Flaky(Smile):
            def mu(self, t, x, v):
                calls.append(None)
                if len(calls) == fatal:
                    raise OSError("mine")
                return t

        fd.BackwardSolver(Flaky(), GRID).solve(np.cos, Smile.driver.sample(TIMES, 2, seed=1))
        return len(calls)

    for fatal in range(1, solve(None) + 1):
        with pytest.raises(OSError, match="mine"):
            solve(fatal)


@pytest.mark.parametrize("count", [3, 40])
def test_layers_and_single_steps_change_nothing(count):
    model, sides = Smile(math.exp), (fd.Dirichlet(0), fd.LinearExtrapolation())
    solver = fd.BackwardSolver(model, GRID, fd.ItoTaylor(), sides)
    march = March(solver, model.driver.sample(TIMES, count, seed=1), KINKS)
    u, weights = np.random.default_rng(0).standard_normal((2, 3, GRID.size, count))
    whole, stepped, moved = march.back(u.copy(), 6, 1), u.copy(), weights.copy()
    for i in range(1, 6):
        stepped, moved = march.back(stepped, 7 - i, 6 - i), march.forward(moved, i, i + 1)
    np.testing.assert_allclose(stepped, whole, atol=1e-12)
    np.testing.assert_allclose(march.back(u[2:].copy(), 6, 1), whole[2:], atol=1e-12)
    np.testing.assert_allclose((moved * u).sum(axis=1), (weights * whole).sum(axis=1), atol=1e-11)


def test_a_model_that_ignores_its_time_is_called_for_all_steps_at_once():
    def calls(steps):
        counted = []

        class Counted(Smile):
            def sigma(self, t, x, v):
                counted.append(None)
                return np.sqrt(v)

        paths = Smile.driver.sample(np.linspace(0, 1, steps + 1) ** 2, 8, seed=0)
        fd.BackwardSolver(Counted(), GRID, fd.ItoTaylor()).solve(np.cos, paths)
        return len(counted)

    assert calls(4) == calls(40)


@pytest.mark.parametrize("model", [Smile(), Smile(math.exp)], ids=["timeless", "timed"])
def test_increments_at_one_point_are_those_at_its_copies(model):
    paths = model.driver.sample(TIMES, 5, seed=0)
    one, many = (increments(model, paths, np.full((1, k), 0.3), True) for k in (1, 5))
    for ours, expected in zip(one, many, strict=True):
        for a, b in zip(ours, expected, strict=True):
            np.testing.assert_allclose(a, b, rtol=1e-14)


SECOND = fd.Operator.from_matrix(sparse.diags_array([1, -3, 1.0], offsets=[-1, 0, 1], shape=(5, 5)))


@pytest.mark.parametrize(
    "operator", [SECOND, SECOND.inverse, SECOND.inverse @ SECOND, SECOND.exp() + SECOND.T]
)
@pytest.mark.parametrize("shape", [(4, 8), (5000, 8), (5,), (5, 0), (5, 8, 1)])
def test_values_of_a_wrong_shape_are_refused(operator, shape):
    with pytest.raises(ValueError, match="u must have shape"):
        operator.apply(np.ones(shape))


@pytest.mark.parametrize("result", [np.ones((900, 8)), np.ones((5, 3)), np.ones((5, 8), complex)])
def test_a_wrong_result_of_a_subclass_is_refused(result):
    class Wrong(fd.Operator):
        size, matrix = 5, None

        def apply(self, u):
            return result

    with pytest.raises(ValueError, match=r"Wrong\.apply must return"):
        (SECOND.inverse @ Wrong()) @ np.ones((5, 8))


@pytest.mark.parametrize("name", ["times", "v", "dB", "mean", "increment"])
def test_paths_of_inconsistent_shapes_are_refused(name):
    paths = Smile.driver.sample(TIMES, 8, seed=0)
    with pytest.raises(ValueError, match="shape"):
        fd.BackwardSolver(Smile(), GRID).solve(
            np.cos, attrs.evolve(paths, **{name: getattr(paths, name)[:-1]})
        )


@pytest.mark.slow
def test_a_cached_kernel_does_not_outlive_the_code_that_it_inlines(tmp_path):
    folder = tmp_path / "kernels"
    folder.mkdir()
    for name in ("compile.py", "notice.py", "pipeline.py"):
        shutil.copy(Path(fd.__file__).parent / "kernels" / name, folder)
    (folder / "outer.py").write_text(
        "from .compile import kernel\nfrom .inner import LANES\n@kernel\ndef f(): return LANES\n"
    )
    for lanes in ("8", "16"):
        (folder / "inner.py").write_text(f"LANES = {lanes}\n")
        command = [sys.executable, "-c", "from kernels.outer import f; print(f())"]
        assert subprocess.check_output(command, cwd=tmp_path, text=True).strip() == lanes
