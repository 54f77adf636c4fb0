"""The pilot simulation: a few paths that show how far the spot and V move, and how fast.

The axes, the count of steps and the default tolerance are chosen from it. Its noise is fixed, so
those choices never depend on the user's seed.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np

from ....common.arrays import Array
from ....drivers.base import Driver
from ....drivers.noise import Sobol
from ....drivers.paths import Paths
from ....evaluation.evaluation import Evaluation
from ....grids.times import indices, time_grid
from ....solver.simulation import own_motions
from ...models.probes import times_in_periods
from ...models.trials import RATIOS
from ..frame import Frame, volatility_at_spot
from ..simulation.jump_paths import JUMP_MOTIONS
from ..simulation.spot_paths import SpotStep, spot_steps
from .scales import LEAST_CORE, LEAST_SPREAD, SHARES, shift_of

# Enough paths for the 2.5% quantiles, from which the spread is measured.
_PATHS = 512

# The pilot takes a step for each mean-reversion time of V, within these counts.
_LEAST_STEPS = 8
_MOST_STEPS = 2048

# A driver of order 1 or less takes this many times the steps.
_LOW_ORDER_STEPS = 8

# More jumps than this on a path add up to a normal move, which so many larger ones show as well.
_MOST_JUMPS = 50

# A price's steps last at most so many reversion times, or the error does not yet fall regularly.
_REVERSION_PER_STEP = 1.25

# For the same reason a price takes so many steps for each time that the noise moves a bounded
# factor by its own height, over the horizon.
_STEPS_PER_HEIGHT = 1.7

# V reaches the edge of its domain if more than this share of steps end there. Euler's scheme may
# overshoot in fewer.
_AT_EDGE = 4e-3

# A spot this far below the median, in the logarithm, has collapsed. Values are linear there, so how
# much further it falls says nothing about the scale on which they vary.
_COLLAPSED = math.log(100)

# The widths of the middle 50% and 95% of a normal law, in standard deviations.
_MIDDLE_50 = 1.35
_MIDDLE_95 = 3.92


@attrs.frozen(eq=False)
class Pilot:
    """The scales of ``x``, the spot over its forward growth. Lengths are in ``log(x + shift)``."""

    paths: Paths
    dB: Array
    """The increments of all of the driver's Brownian motions."""
    walk: list[SpotStep]
    """The steps of the spot along those paths."""
    x: Array
    """The values of ``x``, by time, asset and path."""
    matrix: Array | None
    """The matrix that decorrelates several lognormal assets, if the lengths are along its axes."""
    shift: Array
    """Positive where the spot can reach zero, which the grid must then include."""
    core: Array
    """By asset, the width of the bulk of the law at the first maturity, from its quartiles."""
    spread: Array
    """The standard deviation at the last maturity, measured by quantiles."""
    reach: Array
    """The farthest that any path went down and up from the start, as ``(2, assets)``."""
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
    """Whether the spot's diffusion can use the driver's integrals over a step, and not freeze V."""
    driven: float
    """The share of the spot's variance that comes from the driver's noise: rho squared."""
    own_motions: int
    """The count of Brownian motions that the spots and their jumps need besides the driver's."""

    @property
    def horizon(self) -> float:
        """The last time of the paths."""
        return float(self.paths.times[-1])

    @property
    def random(self) -> bool:
        """Whether V differs between the paths."""
        return bool(np.ptp(self.paths.v, axis=2).any())

    def states(self, t: float) -> Array:
        """Quantiles of V on a date, by factor and each of the `SHARES`."""
        return quantiles(self.paths.v[self.place(t)], SHARES).T

    def place(self, t: float) -> int:
        """The index of a date among the times of the paths."""
        return int(np.abs(self.paths.times - t).argmin())


def _reversion(driver: Driver, v: Array, t: float) -> float:
    """The fastest rate at which the drift pulls a factor back, at one column ``v``."""
    if not driver.markov:
        return 0.0
    bumps = 1e-4 * np.abs(v[:, 0]) + 1e-9
    # The first column is the state itself, and each later one has one factor bumped.
    states = v + np.column_stack([np.zeros(len(v)), np.diag(bumps)])
    try:
        drift, _ = driver.coefficients(t, states)
    except NotImplementedError:
        return 0.0
    rows = np.array([row + np.zeros(len(v) + 1) for row in drift])
    rates = np.abs(rows.diagonal(1) - rows[:, 0]) / bumps
    # The driver's first step reports a NaN, by name.
    return float(rates[np.isfinite(rates)].max(initial=0))


def _relative_variance(driver: Driver, paths: Paths) -> float:
    """The largest ``(diffusion / height above its bound)**2`` of any factor, at the mean of V."""
    if not driver.markov:
        return 0.0
    mean = paths.v.mean(axis=(0, 2))
    try:
        _, beta = driver.coefficients(float(paths.times[-1]) / 2, mean[:, None])
    except NotImplementedError:
        return 0.0
    heights = mean - driver.lower
    clear = heights > 1e-8  # a factor that rests on its bound asks for no steps
    return float(np.max(np.square(beta).sum(axis=1)[clear] / heights[clear] ** 2, initial=0))


def _step_rate(driver: Driver, paths: Paths, early_reversion: float) -> float:
    """The fewest steps a year that follow the driver's drift and its noise."""
    horizon = float(paths.times[-1])
    median = quantiles(paths.v[-1], [0.5]).T
    reversion = max(early_reversion, _reversion(driver, median, horizon))
    for_noise = _STEPS_PER_HEIGHT * math.sqrt(_relative_variance(driver, paths) / horizon)
    return max(reversion / _REVERSION_PER_STEP, for_noise)


def _steepness(frame: Frame, paths: Paths) -> Array:
    """The factor by which each asset's volatility grows as the spots go towards 0, if it does."""
    growth = np.ones(frame.dimension)
    if frame.facts.lognormal:
        return growth
    few = paths.v[-1, :, :4]
    x = np.outer(frame.spot, [RATIOS[0], 1.0]).repeat(few.shape[1], axis=1)
    times = times_in_periods(float(paths.times[-1]), frame.facts.dates)
    for t in times[:1] if frame.facts.steady else times:
        variances = Evaluation(frame.model, t, x, np.tile(few, 2)).covariance().diagonal().T / x**2
        low, usual = variances.reshape(len(x), 2, -1).sum(axis=2).T
        growth = np.maximum(growth, np.sqrt(low / np.maximum(usual, 1e-300)))
    return growth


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


class _Widths(NamedTuple):
    """The fields of these names in `Pilot`."""

    core: Array
    spread: Array
    reach: Array


def _widths(frame: Frame, y: Array, times: Array, first: float) -> _Widths:
    """The widths of the log returns ``y``, by time, asset and path. The core is at ``first``."""
    (place,) = indices("maturity", first, times)
    lower_quartile, early_median, upper_quartile = quantiles(y[place], [0.25, 0.5, 0.75])
    low, median, high = quantiles(y[-1], [0.025, 0.5, 0.975])
    spread = np.maximum((high - np.maximum(low, median - _COLLAPSED)) / _MIDDLE_95, LEAST_SPREAD)
    reach = np.array([-y.min(axis=(0, 2)), y.max(axis=(0, 2))])
    if jumps := frame.jumps:  # they may be too rare for these paths to show
        reach = np.maximum(reach, jumps.reach(times)[:, None] + spread)
        spread = np.maximum(spread, math.sqrt(jumps.variance(times)))
    bulk = (upper_quartile - lower_quartile) / _MIDDLE_50
    core = np.maximum.reduce([bulk, np.abs(early_median) / 2, LEAST_CORE * spread])
    return _Widths(core, spread, reach)


def _high_variance(frame: Frame, walk: list[SpotStep], x: Array, times: Array) -> float:
    """The 99% quantile of the yearly variance, with that of the jumps.

    A spot that has halved is left out, since a local volatility may grow without limit there.
    """
    halved = x[:-1] <= 0.5 * np.array(frame.spot)[:, None]
    variances = np.where(halved, 0.0, [step.variance for step in walk]).max(axis=1)
    (high,) = quantiles((variances / np.diff(times)[:, None]).ravel(), [0.99])
    return float(high + (frame.jumps.variance(times) / times[-1] if frame.jumps else 0.0))


def _driven_share(frame: Frame, t: float, v: Array) -> float:
    """The share of the first asset's mean variance that comes from the driver's noise."""
    loadings = Evaluation(frame, t, np.array(frame.spot)[:, None], v).diffusion()
    shared, own = (sum(np.mean(c.dense() ** 2) for c in rows[0]) for rows in loadings)
    return float(shared / max(shared + own, 1e-300))


def run_pilot(frame: Frame, first: float, knots: Sequence[float]) -> Pilot:
    """Simulate a few paths that hit the knots. ``first`` is the first maturity after today."""
    driver, facts = frame.driver, frame.facts
    horizon = knots[-1]
    spot = np.array(frame.spot)
    reversion = _reversion(driver, frame.v0, 0.0)
    steps = max(_LEAST_STEPS, reversion * horizon) * (1 if driver.order > 1 else _LOW_ORDER_STEPS)
    times = time_grid(horizon, min(math.ceil(steps), _MOST_STEPS), knots)
    jumping = sum(bool(part.jumps) for part in frame.parts or [frame])
    own = own_motions(frame, 0.0, spot) + JUMP_MOTIONS * jumping
    noise = Sobol(2).increments(times, frame.motions + own, range(_PATHS), seed=0)
    dB, dW = noise[:, : frame.motions], noise[:, frame.motions :]
    paths = driver.evolve(times, dB)

    separates = facts.separates and paths.mean is not None  # Euler's steps have no integrals
    thinned = frame.jumps and frame.jumps.thinned(times, _MOST_JUMPS)
    walk = list(spot_steps(attrs.evolve(frame, jumps=thinned), paths, dW, spot, separates))
    x = np.array([walk[0].start, *(step.settled for step in walk)])

    shift = shift_of(spot, _steepness(frame, paths), x.min(axis=(0, 2)))
    y = np.log((x + shift[:, None]) / (spot + shift)[:, None])
    matrix = None
    if facts.lognormal and len(spot) > 1 and not facts.parts:
        matrix = _decorrelating(y[-1])
        y = np.einsum("ij,sjp->sip", matrix, y)
    core, spread, reach = _widths(frame, y, times, first)

    some_states = np.hstack(list(paths.v[:: 1 + len(times) // 16]))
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
        step_rate=_step_rate(driver, paths, reversion),
        high_variance=_high_variance(frame, walk, x, times),
        peak_variance=float(volatility_at_spot(frame, horizon / 2, some_states).max() ** 2),
        hits_edge=bool(np.any(at_edge.mean(axis=(0, 2)) > _AT_EDGE)),
        lognormal=facts.lognormal,
        separates=separates,
        driven=_driven_share(frame, horizon / 2, paths.v[-1]),
        own_motions=own,
    )
