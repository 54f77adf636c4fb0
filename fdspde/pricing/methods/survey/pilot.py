"""A small simulation that finds the scales of a problem. It is the same for every seed."""

import math
from collections.abc import Sequence

import attrs
import numpy as np

from ....common.arrays import Array
from ....drivers.base import Driver
from ....drivers.noise import Sobol
from ....drivers.paths import Paths
from ....evaluation.probing import ignores
from ....grids.times import indices, time_grid
from ....model import Evaluation, separates
from ....solver.simulation import own_motions
from ..frame import Frame, volatility_at_spot
from ..simulation.jump_paths import JUMP_MOTIONS
from ..simulation.spot_paths import SpotStep, spot_steps
from .scales import LEAST_SPREAD, RATIOS, SHARES, proportional, shift_of

_PATHS = 512
_STEPS = 8, 2048

# More jumps than this on a path add up to a normal move, which so many larger ones show as well.
_MOST_JUMPS = 50

# With longer steps the error does not yet fall regularly. The second is their count over the
# horizon, for each unit by which the noise moves a factor relative to its height in that time.
_REVERSION_PER_STEP = 1.25
_AGITATION_STEPS = 1.7

# The share of steps that end on the edge of V's domain, beyond those where Euler merely overshoots.
_AT_EDGE = 4e-3

# A spot this far below the median, in the logarithm, has collapsed. Values are linear there, so how
# much further it falls says nothing about the scale on which they vary.
_COLLAPSED = math.log(100)


@attrs.frozen(eq=False)
class Pilot:
    """Facts about ``x`` in the moving frame. Lengths are in ``y = log(x + shift)``, by asset."""

    paths: Paths
    dB: Array
    """What the driver drew for them."""
    walk: list[SpotStep]
    x: Array
    """By time, asset and path."""
    matrix: Array | None
    """What decorrelates several lognormal assets. The lengths are then in those coordinates."""
    shift: Array
    """Positive where the spot can reach zero, which the grid must then include."""
    core: Array
    """The width of the bulk at the first maturity."""
    spread: Array
    """The standard deviation at the last maturity, measured by quantiles."""
    reach: Array
    """The farthest that any path went from the start: down, and up."""
    step_rate: float
    """The fewest steps a year that follow the driver."""
    high_variance: float
    """The 99% quantile of the instantaneous variance."""
    peak_variance: float
    """The largest instantaneous variance that any path of V gives the first asset's spot today."""
    hits_edge: bool
    """Whether V reaches the edge of its domain."""
    lognormal: bool
    """Whether the coefficients are proportional to ``x``."""
    separates: bool
    """Whether the model can use the driver's step integrals."""
    driven: float
    """The share of the spot's variance that comes from the driver's noise: rho squared."""
    own_motions: int

    @property
    def horizon(self) -> float:
        """The last of its times."""
        return float(self.paths.times[-1])

    def states(self, t: float) -> Array:
        """Quantiles of V on a date, by factor and each of the `SHARES`."""
        return quantiles(self.paths.v[self.place(t)], SHARES).T

    def place(self, t: float) -> int:
        """The index of a date among its times."""
        return int(np.abs(self.paths.times - t).argmin())

    def describes(self, frame: Frame, knots: Sequence[float]) -> bool:
        """Whether another model is lognormal, and separates, if this one does."""
        if self.lognormal and not _structure(frame, self.paths, knots)[0]:
            return False
        return not self.separates or _separates(frame, self.paths)


def _reversion(driver: Driver, v: Array, t: float) -> float:
    """The fastest rate at which the drift pulls a factor back from one state."""
    if not driver.markov:
        return 0.0
    step = 1e-4 * np.abs(v[:, 0]) + 1e-9
    try:
        drift = driver.coefficients(t, v + np.diag(step, 1)[:-1])[0]
    except NotImplementedError:
        return 0.0
    rows = np.array([row + np.zeros(len(v) + 1) for row in drift])
    rates = np.abs(rows.diagonal(1) - rows[:, 0]) / step
    # The driver's first step reports a NaN, by name.
    return float(rates[np.isfinite(rates)].max(initial=0))


def _agitation(driver: Driver, paths: Paths) -> float:
    """The fastest rate at which its noise moves a bounded factor by its own mean height."""
    mean = paths.v.mean(axis=(0, 2))
    try:
        beta = driver.coefficients(float(paths.times[-1]) / 2, mean[:, None])[1]
    except NotImplementedError:
        return 0.0
    heights = mean - driver.lower
    rates = np.square(beta).sum(axis=1) / np.maximum(heights, 1e-100) ** 2
    return float(np.max(rates * (heights > 1e-8)))


def _relative(frame: Frame, t: float, v: Array) -> Array:
    """Drift, discount and loadings, each over ``x``, by asset, kind, multiple of the spot and V."""
    x = np.multiply.outer(frame.spot, RATIOS)[..., None]
    at = Evaluation(frame, t, x, v, len(RATIOS))
    tilde, hat = at.diffusion()
    rows = np.zeros((len(x), 2 + len(tilde[0]) + len(hat[0]), len(RATIOS), v.shape[1]))
    rows[:, 0] = at.discount().dense()
    for i, mu in enumerate(at.mu()):
        for k, entry in enumerate((mu, *tilde[i], *hat[i]), start=1):
            rows[i, k] = entry.dense() / x[i]
    return rows


def _dependence_on_spot(frame: Frame, v: Array, times: Array) -> tuple[bool, Array]:
    """Whether the model is lognormal, and by what factor each volatility grows towards 0."""
    still, steady = attrs.evolve(frame, moving=False), list[Array]()
    ignores(lambda t: steady.append(_relative(still, t, v)))
    lognormal, growth = True, np.ones(frame.dimension)
    for rows in steady or (_relative(still, t, v) for t in times.tolist()):
        lognormal &= proportional(rows)
        low, usual = (rows[:, 2:, [0, len(RATIOS) // 2]] ** 2).sum(axis=(1, 3)).T
        growth = np.maximum(growth, np.sqrt(low / np.maximum(usual, 1e-300)))
    return lognormal and frame.model.leverage is None, growth


def _structure(frame: Frame, paths: Paths, knots: Sequence[float]) -> tuple[bool, Array]:
    """`_dependence_on_spot` in each period between two knots, which may be a model of its own."""
    probed = np.union1d((np.diff(knots, prepend=0) * -0.37 + knots)[:: 1 + len(knots) // 64],
                        knots[-1] * np.array([0.14, 0.39, 0.64, 0.89]))  # fmt: skip
    return _dependence_on_spot(frame, paths.v[-1, :, :4].copy(), probed)


def _separates(frame: Frame, paths: Paths) -> bool:
    return separates(frame, paths, np.outer(frame.spot, RATIOS[28:-28]))


def _decorrelating(returns: Array) -> Array:
    """The unit triangular matrix that makes samples of log returns, by asset, uncorrelated."""
    covariance = np.cov(returns)
    ridge = (1e-10 * covariance.trace() + 1e-20) * np.eye(len(returns))
    factor = np.linalg.cholesky(covariance + ridge)
    return np.tril(np.linalg.inv(factor / factor.diagonal()))


def quantiles(samples: Array, shares: Sequence[float]) -> Array:
    """Order statistics along the last axis, as a first axis. NumPy's take five times as long."""
    places = (np.array(shares) * samples.shape[-1]).astype(int)
    return np.moveaxis(np.sort(samples)[..., places], -1, 0)


def run_pilot(frame: Frame, first: float, knots: Sequence[float]) -> Pilot:
    """Simulate a few paths that hit the knots. ``first`` is the first maturity after today."""
    driver, horizon, spot = frame.driver, knots[-1], np.array(frame.spot)
    reversion = _reversion(driver, frame.v0, 0.0)
    steps = math.ceil(max(_STEPS[0], reversion * horizon) * (1 if driver.order > 1 else 8))
    times = time_grid(horizon, min(steps, _STEPS[1]), knots)
    own = own_motions(frame, 0.0, spot) + JUMP_MOTIONS * bool(frame.jumps)
    noise = Sobol(2).increments(times, frame.motions + own, range(_PATHS), seed=0)
    dB, dW = noise[:, : frame.motions], noise[:, frame.motions :]
    paths = driver.evolve(times, dB)

    lognormal, steepness = _structure(frame, paths, knots)
    frame = attrs.evolve(frame, lognormal=lognormal)
    separable = _separates(frame, paths)
    drawn = attrs.evolve(frame, jumps=frame.jumps and frame.jumps.thinned(times, _MOST_JUMPS))
    walk = list(spot_steps(drawn, paths, dW, spot, separable))
    x = np.array([walk[0].start, *(step.settled for step in walk)])

    shift = shift_of(spot, steepness, x.min(axis=(0, 2)))
    y = np.log((x + shift[:, None]) / (spot + shift)[:, None])
    matrix = _decorrelating(y[-1]) if lognormal and len(spot) > 1 else None
    y = y if matrix is None else np.einsum("ij,sjp->sip", matrix, y)
    q = quantiles(y[[*indices("maturity", first, times), -1]], [0.025, 0.25, 0.5, 0.75, 0.975])
    low = np.maximum(q[0, 1], q[2, 1] - _COLLAPSED)
    spread = np.maximum((q[4, 1] - low) / 3.92, LEAST_SPREAD)
    reach, jump_variance = np.array([-y.min(axis=(0, 2)), y.max(axis=(0, 2))]), 0.0
    if jumps := frame.jumps:  # they may be too rare for these paths to show
        jump_variance = jumps.variance(times)
        reach = np.maximum(reach, jumps.reach(times)[:, None] + spread)
        spread = np.maximum(spread, math.sqrt(jump_variance))
    core = np.maximum.reduce([(q[3, 0] - q[1, 0]) / 1.35, np.abs(q[2, 0]) / 2, spread / 50])

    near = np.array([step.variance for step in walk]) * (x[:-1] > 0.5 * spot[:, None])
    late = quantiles(paths.v[-1], [0.5]).T
    reversion = max(reversion, _reversion(driver, late, horizon))
    agitation = _agitation(driver, paths) if driver.markov else 0.0
    loadings = Evaluation(frame, horizon / 2, spot[:, None], paths.v[-1]).diffusion()
    shared, private = (sum(np.mean(c.dense() ** 2) for c in rows[0]) for rows in loadings)
    states = np.hstack(list(paths.v[:: 1 + len(times) // 16]))
    at_edge = paths.v[1:] == np.reshape(driver.lower, (-1, 1))
    return Pilot(
        paths=paths,
        dB=dB,
        walk=walk,
        x=x,
        matrix=matrix,
        shift=shift,
        core=core,
        spread=spread,
        reach=reach,
        step_rate=max(
            reversion / _REVERSION_PER_STEP, _AGITATION_STEPS * math.sqrt(agitation / horizon)
        ),
        high_variance=float(
            quantiles((near.max(axis=1) / np.diff(times)[:, None]).ravel(), [0.99])[0]
            + jump_variance / horizon
        ),
        peak_variance=float(volatility_at_spot(frame, horizon / 2, states).max() ** 2),
        hits_edge=bool(np.any(at_edge.mean(axis=(0, 2)) > _AT_EDGE)),
        lognormal=lognormal,
        separates=separable,
        driven=float(shared / max(shared + private, 1e-300)),
        own_motions=own,
    )
