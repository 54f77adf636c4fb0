"""Check a user's model against numerical derivatives, its own declaration, and Monte Carlo.

Besides X's drift and diffusion, a model may give a ``source`` f and a ``gain`` h, which add
``f dt + h u dB`` to ``-du``, and a ``correction``: the coefficients of the SPDE's operator C, which
the solver would otherwise find by finite differences.
"""

from functools import reduce
from operator import mul

import numpy as np

from ..boundaries import LinearExtrapolation
from ..common.arrays import Array
from ..drivers.noise import PseudoRandom, Sobol
from ..drivers.paths import Paths
from ..evaluation.coefficients import Coefficient
from ..evaluation.evaluation import Evaluation
from ..evaluation.reading import Reader
from ..grids.base import Grid
from ..grids.lines import UniformGrid
from ..grids.times import time_grid
from ..jumps.table import JumpTable
from ..model import Model, defines
from ..pricing.market.curves import Curve, LeverageTable
from ..pricing.models.base import AssetModel, declaration_of
from ..pricing.models.declaration import UNDECLARED
from ..pricing.models.facts import describe
from ..pricing.models.time_dependence import SCAN_ERROR
from ..solver.backward import BackwardSolver
from ..solver.simulation import increments, own_motions
from ..solver.space import Space
from .report import close, require, running

# The SPDE is solved with so many steps, on so many paths of the driver.
_STEPS = 16
_PATHS = 512

# The simulation that it is compared with takes Euler's steps, and so needs more of both.
_SIMULATED_STEPS = 64
_SIMULATED_PATHS = 20_000

# A coefficient is evaluated alone at so many pairs of a node and a path.
_POINTS = 7


def check_model(model: Model, grid: Grid | None = None, horizon: float = 0.25) -> None:
    """Check shapes, a given ``correction``, and that the SPDE agrees with full Monte Carlo.

    What an :class:`AssetModel` states in :meth:`~AssetModel.declare` is compared with what the
    pricer would find by trial.

    Args:
        model: The model.
        grid: A grid that holds nearly all paths of X from its middle. A model with a ``spot`` has a
            default, for volatilities up to about 40%.
        horizon: How far to solve, and to check a declaration.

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
        paths = model.driver.sample(time_grid(horizon, _STEPS), _PATHS, seed=0, noise=Sobol())
        _check_pointwise(model, grid, paths)
        if isinstance(model, AssetModel):
            _check_declaration(model, horizon)
        _check_feynman_kac(model, grid, paths)


def _check_declaration(model: AssetModel, horizon: float) -> None:
    """A declaration may be more cautious than the trial, but must claim nothing that it refutes."""
    declaration = declaration_of(model)
    if declaration is UNDECLARED:
        return
    declared, found = describe(model, horizon), describe(model, horizon, UNDECLARED)
    for name, refuted in (
        ("lognormal=True", declared.lognormal and not found.lognormal),
        ("separates=True", declared.separates and not found.separates),
        ("may_explode=False", found.may_explode and not declared.may_explode),
    ):
        require(not refuted, model, f"declare says {name}, but a trial finds the opposite")
    require(
        found.steady or not declared.steady,
        model,
        "the model reads the time, but nothing in varies_with changes with it",
    )
    # A smooth function is cut at other dates than a coefficient that is made from it, so dates can
    # be compared only where all come from curves and tables.
    functions = filter(callable, declaration.varies_with or ())
    if all(isinstance(function, Curve | LeverageTable) for function in functions):
        for date in found.dates_with_rates:
            require(
                any(abs(date - other) <= SCAN_ERROR for other in declared.dates_with_rates),
                model,
                f"the model changes at t={date:g}, but nothing in varies_with does",
            )


def _listed(at: Evaluation) -> dict[str, list[Coefficient]]:
    """The entries of each of a model's coefficients."""
    tilde, hat = at.diffusion()
    return {
        "mu": at.mu(),
        "discount": [at.discount()],
        "sigma": [c for row in tilde + hat for c in row],
        "source": [at.source()] if defines(at.model, "source") else [],
        "gain": at.gain() if defines(at.model, "gain") else [],
    }


def _check_pointwise(model: Model, grid: Grid, paths: Paths) -> None:
    """Each coefficient treats nodes and paths one by one, and a given ``correction`` is right."""
    space = Space(grid, LinearExtrapolation())
    t, v = float(paths.times[_STEPS // 2]), paths.v[_STEPS // 2, :, :_POINTS]
    whole = Evaluation(model, t, space.points, v, space.size)
    shape = space.size, _POINTS
    nodes = np.linspace(0, space.size - 1, _POINTS + 2).astype(int)[1:-1]
    for path, node in enumerate(nodes):
        alone = _listed(Evaluation(model, t, space.points[:, [node]], v[:, [path]]))
        for name, coefficients in _listed(whole).items():
            for a, b in zip(coefficients, alone[name], strict=True):
                require(
                    close(np.broadcast_to(a.dense(), shape)[node, path], b.dense()),
                    model,
                    f"{name} at one node and path depends on the other nodes or paths",
                )
    if Reader(model).read("correction", t, whole.x, v) is not None:  # the model gives its own
        for given, numerical in zip(whole.correction(), whole.numerical_correction(), strict=True):
            require(
                close(given.dense(), numerical.dense(), tolerance=1e-4),
                model,
                "correction differs from the numerical derivative of sigma-tilde along beta",
            )


def _jump_factors(jumps: JumpTable, mean: float, paths: int, random: np.random.Generator) -> Array:
    """What a Poisson count of jumps of this ``mean``, and their drift, multiply X by, by path."""
    hit = np.arange(paths).repeat(random.poisson(mean, paths))
    sizes = jumps.quantile(random.random(len(hit)))
    return np.exp(np.bincount(hit, sizes, paths) - jumps.mean_return * mean)


def _check_feynman_kac(model: Model, grid: Grid, paths: Paths) -> None:
    """The mean of the SPDE's solution is the mean payoff of X, by the Feynman-Kac formula."""
    lower, upper = np.array([axis[[0, -1]] for axis in grid.axes]).T
    start, width = (lower + upper) / 2, (upper - lower) / 8

    def payoff(x: Array) -> Array:
        # Off centre, so that both the drift and the spread of X move its mean.
        return np.exp(-0.5 * (((x.T - start) / width - 0.7) ** 2).sum(axis=1))

    (u,) = grid.interpolation(start) @ BackwardSolver(model, grid).solve(payoff(grid.points), paths)
    scrambles = u.reshape(-1, Sobol().scrambles).mean(axis=0)
    x, discounts, paid = _simulated(model, float(paths.times[-1]), start, lower, upper)
    samples = paid + payoff(x) * discounts
    noise = np.sqrt(scrambles.var() / len(scrambles) + samples.var() / len(samples))
    require(
        abs(u.mean() - samples.mean()) < 4 * noise + 0.01 * np.abs(samples).mean(),
        model,
        f"the SPDE gives {u.mean():.4f}, but full Monte Carlo {samples.mean():.4f} ± {noise:.4f}; "
        "check the driver with check_driver, and that the grid is fine and wide enough",
    )


def _simulated(
    model: Model, horizon: float, start: Array, lower: Array, upper: Array
) -> tuple[Array, Array, Array]:
    """On each path: X at the horizon, the discount factor, and the discounted sum of the source.

    The steps are Euler's throughout, so that nothing but the coefficients is shared with the SPDE.
    """
    driver, count = model.driver.euler(), _SIMULATED_PATHS
    times = time_grid(horizon, _SIMULATED_STEPS)
    dt = times[1]
    driven = driver.factors + driver.extra_motions
    motions = driven + own_motions(model, 0.0, start)  # the driver's, and then those of X alone
    dB = PseudoRandom().increments(times, motions, range(count), seed=1)
    paths = driver.evolve(times, dB[:, :driven])
    x = np.repeat(start[:, None], count, axis=1)
    interest, paid = np.zeros((2, count))
    has_source, has_gain = defines(model, "source"), defines(model, "gain")
    jumps = JumpTable.of(model)
    random = np.random.default_rng(2)
    for i, step in enumerate(increments(model, paths, x, separates=False)):
        moved = x + step.drift + step.noise + (step.own * dB[i, driven:]).sum(axis=1)
        at = Evaluation(model, times[i] + dt / 2, x, paths.v[i])
        if has_source:
            paid += dt * at.source().dense() * np.exp(-interest)
        for k, gain in enumerate(at.gain() if has_gain else ()):
            h = gain.dense()  # Girsanov's weight goes with the discount, and its drift into X
            interest -= h * (paths.dB[i, k] - h * dt / 2)
            shared, _ = at.diffusion()
            for axis, row in zip(moved, shared, strict=True):
                axis -= row[k].dense() * h * dt
        if jumps:
            moved *= _jump_factors(jumps, jumps.counts(times[i : i + 2]).item(), count, random)
        x[:] = np.clip(moved, lower[:, None], upper[:, None])  # in place, for `increments` reads it
        interest += step.discount
    return x, np.exp(-interest), paid
