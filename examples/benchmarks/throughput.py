"""What a node-step costs, how that scales, and the memory and start-up time of a price.

A node-step is one node of one path advanced by one time step. Speeds are reported as ratios of
times within this run, since those carry over to other machines better than seconds do.
"""

import os
import pickle
import subprocess
import sys
import tempfile
import time
from functools import partial

import attrs
import numpy as np
from scipy.linalg.lapack import dgtsv
from timing import fastest, report, seconds, timed

import fdspde as fd

PAPER = {
    "spot": 100,
    "rate": 0.01,
    "v0": 0.2,
    "kappa": 5,
    "theta": 0.18,
    "vol_of_vol": 0.9,
    "rho": -0.35,
}
MODEL, PUT = fd.InverseGamma(**PAPER), fd.European(fd.Put(101.511306), 0.5)
METHOD = fd.MixedPDE(
    paths=100_000, steps=126, nodes=250, stepper=fd.CrankNicolson(), noise=fd.PseudoRandom()
)
HESTON = {"spot": 100, "v0": 0.04, "kappa": 2, "theta": 0.04, "vol_of_vol": 0.3}
TWO_ASSETS = fd.MultiAssetHeston(
    **HESTON | {"spot": [100, 95]},
    rho=[-0.6, -0.3],
    scale=[1, 1.4],
    correlation=[[1, 0.5], [0.5, 1]],
)
THREE_ASSETS = fd.MultiAssetHeston(
    **HESTON | {"spot": [100, 95, 105]},
    rho=[-0.6, -0.3, -0.4],
    scale=[1, 1.4, 0.8],
    correlation=[[1, 0.5, 0.3], [0.5, 1, 0.2], [0.3, 0.2, 1]],
)


# The nodes of 256 paths in one tridiagonal system: enough to hide the cost of calling LAPACK.
LAPACK_ROWS = 250 * 256


def leverage(t, spot):
    return (spot / 100) ** -0.4


def job(model=MODEL, contract=PUT, method=METHOD, workers=2, **changes):
    """A price that can be timed, with some fields of the method changed."""
    return partial(
        fd.price, model, contract, attrs.evolve(method, **changes), seed=0, workers=workers
    )


class UsersModel(fd.AssetModel):
    """The paper's model, as a user would write it."""

    driver = fd.Diffusion(v0=0.2, alpha=lambda t, v: 5 * (0.18 - v), beta=lambda t, v: 0.9 * v)
    rho = -0.35

    def volatility(self, t, spot, v):
        return v


class UsersStepper(fd.TimeStepper):
    """The paper's Crank-Nicolson scheme, as a user would write it."""

    integrated = False

    def propagator(self, step):
        left, right = step.left, step.right
        explicit = 1 + step.dt / 2 * (right.L - right.C) + right.noise(step.dB)
        return (1 - step.dt / 2 * (left.L - left.C)).inverse @ explicit


def lapack_seconds_per_row():
    """The time of LAPACK's tridiagonal solve, which may overwrite its four arrays."""
    off_diagonal = np.full(LAPACK_ROWS - 1, -1.0)
    system = off_diagonal, np.full(LAPACK_ROWS, 3.0), off_diagonal, np.ones(LAPACK_ROWS)
    overwrite = [True] * len(system)
    times = [seconds(partial(dgtsv, *map(np.copy, system), *overwrite)) for _ in range(200)]
    return min(times) / LAPACK_ROWS


def papers_configuration():
    lapack = lapack_seconds_per_row()
    users = job(UsersModel(spot=100, rate=0.01), stepper=UsersStepper())
    two, one, theirs = fastest(job(), job(workers=1), users, rounds=4)
    ours = two / (METHOD.paths * METHOD.steps * METHOD.nodes)
    report(
        "dgtsv alone / the whole job on 2 workers, per node-step",
        lapack / ours,
        f"{1e9 * lapack:.1f} ns, {1e9 * ours:.2f} ns",
    )
    report("1 worker / 2 workers", one / two, f"{one:.1f} s, {two:.1f} s")
    report("a user's Model and TimeStepper / the built-in ones", theirs / two)
    to_tolerance = partial(fd.price, MODEL, PUT, tolerance=0.003, seed=0)
    fixed, adaptive = fastest(job(paths=40_000), to_tolerance)
    report(
        "40,000 paths as in the paper / tolerance=0.003",
        fixed / adaptive,
        f"{fixed:.2f} s, {adaptive:.3f} s",
    )


def scaling():
    base = {"paths": 16_000, "steps": 32, "nodes": 200}
    calls = [job(**base), *(job(**base | {name: 10 * count}) for name, count in base.items())]
    unit, *larger = fastest(*calls, rounds=2)
    for name, taken in zip(base, larger, strict=True):
        report(f"ten times the {name} / once", taken / unit)


def many_factors_and_strikes():
    def factors(count):
        parts = {
            "v0": 0.04 / count,
            "kappa": 2,
            "theta": 0.04 / count,
            "vol_of_vol": 0.2,
            "rho": -0.7,
        }
        return fd.MultiFactorHeston(
            spot=100, leverage=leverage, **{k: [v] * count for k, v in parts.items()}
        )

    method = fd.MixedPDE(paths=2**15, steps=32, nodes=200)
    smile = fd.European(fd.Put(np.linspace(70, 130, 50)), 0.5)
    one, eight, fifty = fastest(
        job(factors(1), PUT, method), job(factors(8), PUT, method), job(factors(1), smile, method)
    )
    report("D = 8 / D = 1, with leverage", eight / one)
    report("50 strikes / 1 strike, with leverage", fifty / one)


def small_batches():
    """The sizes at which a price to a tolerance works, where Python could outweigh the kernels."""
    grid = fd.UniformGrid(30, 135, 57)
    plain = fd.Heston(**HESTON, rho=-0.7)
    table = fd.LeverageTable([0, 1], [50, 100, 200], [[1.3, 1, 0.8], [1.2, 1, 0.9]])
    paths = plain.driver.sample(np.linspace(0, 1, 33) ** 1.3, 512, seed=0)

    def solve(model, stepper):
        solver = fd.BackwardSolver(model, grid, stepper, fd.Dirichlet(0))
        return partial(solver.solve, grid.points[0], paths)

    pathwise, taylor, levered, built_in, users = fastest(
        solve(plain, fd.Pathwise()),
        solve(plain, fd.ItoTaylor()),
        solve(attrs.evolve(plain, leverage=table), fd.ItoTaylor()),
        solve(plain, fd.CrankNicolson()),
        solve(plain, UsersStepper()),
        rounds=20,
    )
    each = 1e9 / (57 * 512 * 32)  # from seconds to nanoseconds a node-step
    report(
        "ItoTaylor / Pathwise on 57 nodes, 512 paths and 32 uneven steps",
        taylor / pathwise,
        f"{taylor * each:.1f} ns, {pathwise * each:.1f} ns",
    )
    report("ItoTaylor there with a LeverageTable / without", levered / taylor)
    report("a user's TimeStepper there / the built-in one", users / built_in)


def two_assets():
    def step(model, grid, stepper, paths):
        solver = fd.BackwardSolver(model, grid, stepper)
        sample = model.driver.sample(fd.time_grid(1, 32), paths, 0)
        return partial(solver.solve, grid.points[0], sample, rough=False)

    line = fd.UniformGrid(20, 300, 100)
    one = fd.Heston(**HESTON, rho=-0.6)
    douglas, *flat = fastest(
        step(TWO_ASSETS, line * line, fd.Douglas(), 64),
        step(one, line, fd.Pathwise(), 6400),
        step(one, line, fd.CrankNicolson(), 6400),
    )
    for name, taken in zip(("Pathwise", "CrankNicolson"), flat, strict=True):
        report(f"N = 2 Douglas step / N = 1 {name} step, per node", douglas / taken)


def coefficient_that_does_not_separate():
    class Tangled(fd.Model):
        driver, rho = MODEL.driver, -0.35

        def mu(self, t, x, v):
            return 0

        def sigma(self, t, x, v):
            return v * np.exp(-0.3 * np.sin(x * v))

    model, grid = Tangled(), fd.UniformGrid(-1, 1, 250)
    paths = model.driver.sample(fd.time_grid(0.5, 32), 512, seed=0)
    x = grid.axes[0][:, None]
    solves = [
        partial(fd.BackwardSolver(model, grid, s).solve, np.cos, paths)
        for s in (fd.Pathwise(), fd.CrankNicolson())
    ]
    numpy, pathwise, paper = fastest(
        lambda: [model.sigma(0, x, v).sum() for v in paths.v[1:]], *solves
    )
    report(
        "Pathwise / NumPy's evaluation of a sigma that does not separate",
        pathwise / numpy,
        f"{1e9 * numpy / (250 * 512 * 32):.0f} ns a value",
    )
    report("CrankNicolson / the same (C takes a second evaluation)", paper / numpy)


def fresh_process(model, contract, method, tolerance=None, **environment):
    """The peak memory in MB of a new Python process that prices."""
    code = (
        "import pickle, resource, sys, fdspde\n"
        "*job, tolerance = pickle.load(sys.stdin.buffer)\n"
        "fdspde.price(*job, tolerance=tolerance, seed=0, workers=2)\n"
        "print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024)"
    )
    given = pickle.dumps((model, contract, method, tolerance))
    environment = os.environ | environment
    return int(subprocess.check_output([sys.executable, "-c", code], input=given, env=environment))


def start_and_memory():
    with tempfile.TemporaryDirectory() as cache:
        first = partial(fresh_process, MODEL, PUT, None, NUMBA_CACHE_DIR=cache)
        report("seconds from starting Python to a price, the very first time", seconds(first))
        report("the same with the kernels cached", *fastest(first))
    for paths in (100_000, 1_000_000):
        peak = fresh_process(MODEL, PUT, attrs.evolve(METHOD, paths=paths))
        report(f"peak MB in the paper's configuration, {paths:,} paths", peak)
    for paths in (128, 1280):
        method = fd.MixedPDE(paths=paths, steps=4, nodes=200)
        peak = fresh_process(TWO_ASSETS, fd.European(fd.Exchange(), 1), method)
        report(f"peak MB on 200 x 200 nodes, {paths:,} paths", peak)
    daily = fd.Asian(fd.Call(100), np.arange(1, 253) / 252)
    basket = fd.European(fd.Basket(100), 0.5)
    for name, model, contract, tolerance in (
        ("a basket of three assets, to 0.1", THREE_ASSETS, basket, 0.1),
        ("an Asian with daily fixings", fd.Heston(**HESTON, rho=-0.7), daily, None),
    ):
        price = partial(fresh_process, model, contract, None, tolerance)
        peak, taken = timed(price, time.perf_counter)
        report(f"peak MB for {name}", peak, f"{taken:.1f} s with the start")


def main():
    # A child starts from its parent's peak memory, so that goes first.
    start_and_memory()
    papers_configuration()
    scaling()
    many_factors_and_strikes()
    small_batches()
    two_assets()
    coefficient_that_does_not_separate()


if __name__ == "__main__":
    main()
