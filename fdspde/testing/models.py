"""Check a model against numerical derivatives and against Monte Carlo."""

from functools import reduce
from operator import mul
from typing import Any

import numpy as np

from ..boundaries import LinearExtrapolation
from ..common.arrays import Array
from ..drivers.noise import PseudoRandom, Sobol
from ..drivers.paths import Paths
from ..evaluation.reading import Reader
from ..grids.base import Grid, UniformGrid
from ..grids.times import time_grid
from ..jumps.table import JumpTable
from ..model import Evaluation, Model, defines
from ..solver.backward import BackwardSolver
from ..solver.simulation import increments, own_motions
from ..solver.space import Space
from .report import close, require, running


def check_model(model: Model, grid: Grid | None = None, horizon: float = 0.25) -> None:
    """Check shapes, a given ``correction``, and that the SPDE agrees with full Monte Carlo.

    Args:
        model: The model.
        grid: One that holds nearly all paths of X from its middle. A model with a ``spot`` has a
            default, for volatilities up to about 40%.
        horizon: How far to solve.

    Example:
        >>> from fdspde.testing import check_model
        >>> check_model(model)
    """
    if grid is None:
        if not hasattr(model, "spot"):
            raise TypeError("grid is needed for a model without a spot")
        nodes = {1: 201, 2: 45}.get(model.dimension, 19)
        grid = reduce(
            mul, [UniformGrid(0.3 * s, 1.7 * s, nodes) for s in np.atleast_1d(model.spot)]
        )
    with running(model):
        paths = model.driver.sample(time_grid(horizon, 16), 512, seed=0, noise=Sobol())
        _check_pointwise(model, grid, paths)
        _check_feynman_kac(model, grid, paths)


def _listed(at: Evaluation) -> dict[str, list[Any]]:
    tilde, hat = at.diffusion()
    return {
        "mu": at.mu(),
        "discount": [at.discount()],
        "sigma": [c for row in tilde + hat for c in row],
        "source": [at.source()] if defines(at.model, "source") else [],
        "gain": at.gain() if defines(at.model, "gain") else [],
    }


def _check_pointwise(model: Model, grid: Grid, paths: Paths) -> None:
    space, t, v = Space(grid, LinearExtrapolation()), float(paths.times[8]), paths.v[8, :, :7]
    whole = Evaluation(model, t, space.points, v, space.size)
    shape, nodes = (space.size, 7), np.linspace(0, space.size - 1, 9).astype(int)[1:-1]
    for path, node in enumerate(nodes):
        alone = _listed(Evaluation(model, t, space.points[:, [node]], v[:, [path]]))
        for name, coefficients in _listed(whole).items():
            for a, b in zip(coefficients, alone[name], strict=True):
                require(
                    close(np.broadcast_to(a.dense(), shape)[node, path], b.dense()),
                    model,
                    f"{name} at one node and path depends on the other nodes or paths",
                )
    if Reader(model).read("correction", t, whole.x, v) is not None:
        for given, numerical in zip(whole.correction(), whole.numerical_correction(), strict=True):
            require(
                close(given.dense(), numerical.dense(), 1e-4),
                model,
                "correction differs from the numerical derivative of sigma-tilde along beta",
            )


def _jump_factors(jumps: JumpTable, mean: float, paths: int, random: np.random.Generator) -> Array:
    """What a Poisson count of jumps and their drift multiply X by, on each path."""
    hit = np.arange(paths).repeat(random.poisson(mean, paths))
    sizes = jumps.quantile(random.random(len(hit)))
    return np.exp(np.bincount(hit, sizes, paths) - jumps.mean_return * mean)


def _check_feynman_kac(model: Model, grid: Grid, paths: Paths) -> None:
    lower, upper = np.array([axis[[0, -1]] for axis in grid.axes]).T
    start, width = (lower + upper) / 2, (upper - lower) / 8

    def payoff(x: Array) -> Array:
        # Off centre, so that both the drift and the spread of X move its mean.
        return np.exp(-0.5 * (((x.T - start) / width - 0.7) ** 2).sum(axis=1))

    u = (grid.interpolation(start) @ BackwardSolver(model, grid).solve(payoff(grid.points), paths))[
        0
    ]
    scrambles = u.reshape(-1, Sobol().scrambles).mean(axis=0)

    # Euler's scheme throughout, so that nothing but the coefficients is shared.
    driver, times, count = model.driver.euler(), time_grid(paths.times[-1], 64), 20_000
    driven = driver.factors + driver.extra_motions
    dB = PseudoRandom().increments(times, driven + own_motions(model, 0.0, start), range(count), 1)
    x, (interest, paid) = np.repeat(start[:, None], count, axis=1), np.zeros((2, count))
    walk, dt = driver.evolve(times, dB[:, :driven]), times[1]
    sourced, gains = defines(model, "source"), defines(model, "gain")
    jumps, random = JumpTable.of(model), np.random.default_rng(2)
    for i, step in enumerate(increments(model, walk, x, separates=False)):
        moved = x + step.drift + step.noise + (step.own * dB[i, driven:]).sum(axis=1)
        at = Evaluation(model, times[i] + dt / 2, x, walk.v[i])
        if sourced:
            paid += dt * at.source().dense() * np.exp(-interest)
        for k, gain in enumerate(at.gain() if gains else ()):
            h = gain.dense()
            interest -= h * (walk.dB[i, k] - h * dt / 2)
            for axis, row in zip(moved, at.diffusion()[0], strict=True):
                axis -= row[k].dense() * h * dt
        if jumps:
            moved *= _jump_factors(jumps, jumps.counts(times[i : i + 2]).item(), count, random)
        x[:] = np.clip(moved, lower[:, None], upper[:, None])
        interest += step.discount
    samples = paid + payoff(x) * np.exp(-interest)
    noise = np.sqrt(scrambles.var() / len(scrambles) + samples.var() / count)
    require(
        abs(u.mean() - samples.mean()) < 4 * noise + 0.01 * np.abs(samples).mean(),
        model,
        f"the SPDE gives {u.mean():.4f}, but full Monte Carlo {samples.mean():.4f} ± {noise:.4f}; "
        "check the driver with check_driver, and that the grid is fine and wide enough",
    )
