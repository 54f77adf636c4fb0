"""The scales of a model of one asset and Markov factors, found without simulating it.

Each factor's quantiles come from its forward equation in one dimension. The spot's spread comes
from its volatility along those quantiles. A quantile is named by its normal *score*.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np
from scipy import special

from ....arrays import Array
from ....averaged.generator import dynamics
from ....drivers.base import Driver
from ....drivers.noise import Sobol
from ....drivers.paths import Paths
from ....kernels.laws import quantiles_in_time
from ....probing import regardless
from ....reading import Reader
from ...models.time_dependence import is_users
from ..frame import Frame
from ..scales import LEAST_SPREAD, RATIOS, SHARES, proportional, shift_of
from ..spot_paths import FLOOR, SpotStep, dividends_due

#: The scores of the quantiles that are kept, and the place of the median among them.
SCORES = np.arange(-7, 7.1, 0.5)
MEDIAN = len(SCORES) // 2

# The model is evaluated at these of them, which have these probabilities.
_USUAL = slice(MEDIAN - 6, MEDIAN + 7, 2)
_MASSES = np.exp(-(SCORES[_USUAL] ** 2) / 2) / np.exp(-(SCORES[_USUAL] ** 2) / 2).sum()

_PROBABILITIES = special.ndtr(SCORES)
_TO_SHARES = np.array([np.interp(special.ndtri(SHARES), SCORES, e) for e in np.eye(len(SCORES))])

# The ends of the steps, as shares of the horizon, and the most knots that are added to them.
_TIMES = ((np.arange(11) / 10) ** 1.5).tolist()
_MOST_KNOTS = 48

# A factor's ladder of states: its distances from today's, in units of its size, which counts as at
# least this much. A driver that cannot be evaluated so far out gets the nearer part.
_DISTANCES, _LEAST_SIZE, _NEARER = 1e-4 * 1.3 ** np.arange(80), 0.01, 45

# The spot goes about so many of its standard deviations at a high volatility.
_REACH = 2.5

# A wider bulk would leave the nodes no closer together at the spot than far from it.
_WIDEST_CORE = 0.6

_STAND_INS = 512

_LOG_RATIOS, _CENTRE = np.log(RATIOS), len(RATIOS) // 2


@attrs.frozen(eq=False, slots=False)
class Sketch:
    """`Scales`, and the quantiles of V. Its paths are stand-ins, made without the driver."""

    frame: Frame
    knots: Sequence[float]
    times: Array
    quantiles: Array
    """By time, factor and score."""
    floors: list[float]
    """The least value of each factor, or minus infinity if it goes on beneath its bound."""
    variances: Array
    """Of the log spot up to each of the times, along each of the usual quantiles."""
    shift: Array
    core: Array
    spread: Array
    reach: Array
    lognormal: bool
    steady: bool
    """Whether the spot's loadings ignore the time."""
    matrix = None

    @property
    def horizon(self) -> float:
        """The last of its times."""
        return self.knots[-1]

    def states(self, t: float) -> Array:
        """Quantiles of V on a date, by factor and each of the `SHARES`."""
        return self.frame.driver.restrict(self._between(self.quantiles, [t])[0] @ _TO_SHARES)

    def _between(self, by_time: Array, times: Any) -> Array:
        places = np.interp(times, self.times, np.arange(len(self.times)))
        before = places.astype(int).clip(max=len(self.times) - 2)
        change = by_time[before + 1] - by_time[before]
        return by_time[before] + (change.T * (places - before)).T

    def place(self, t: float) -> int:
        """The index of a date among the times of the paths."""
        return int(np.abs(self.paths.times - t).argmin())

    @cached_property
    def _kinds(self) -> Any:
        """Which of the usual quantiles each path follows."""
        return np.searchsorted(_MASSES.cumsum(), (np.arange(_STAND_INS) + 0.5) / _STAND_INS)

    @cached_property
    def paths(self) -> Paths:
        """Each follows one quantile of V."""
        times = np.array([0.0, *self.knots])
        v = self._between(self.quantiles[..., _USUAL], times)[..., self._kinds]
        return Paths(times, self.frame.driver.restrict(v), np.zeros(v[1:].shape))

    @cached_property
    def walk(self) -> list[SpotStep]:
        """Lognormal steps along those paths."""
        times, spot = self.paths.times, self.frame.spot[0]
        # No real path stays on its quantile, so the variance is pulled halfway to the typical one.
        totals = np.sqrt(self.variances * (self.variances @ _MASSES)[:, None])
        totals *= self.spread[0] ** 2 / max(totals[-1] @ _MASSES, 1e-300)
        variances = np.diff(self._between(totals, times), axis=0)[:, None, self._kinds].clip(0)
        noise = Sobol(2).increments(times, 1, range(_STAND_INS), seed=0)
        moves = np.exp(noise * np.sqrt(variances / np.diff(times)[:, None, None]) - variances / 2)
        x, ones, steps = np.full((1, _STAND_INS), spot), np.ones(_STAND_INS), []
        due = dividends_due(self.frame, times)
        for i, (move, variance) in enumerate(zip(moves, variances, strict=True), start=1):
            start, end = x, np.maximum(x * move, FLOOR * spot)
            x = np.maximum(end - due[i], FLOOR * spot) if i in due else end
            steps.append(SpotStep(i, start, end, x, variance, ones, ones))
        return steps

    @cached_property
    def x(self) -> Array:
        """By time, asset and path."""
        return np.array([self.walk[0].start, *(step.settled for step in self.walk)])


def _at_times(function: Callable[[float], Array], times: Sequence[float]) -> Array:
    """The results at some times, as a first axis. There is just one if it ignores the time."""
    return np.array(regardless(function) or [function(t) for t in times])


def _marginal(
    driver: Driver, k: int, others: Array, times: Array, floor: float, rungs: int | None = None
) -> tuple[Array, float]:
    """A factor's quantiles by time and score, with the others held at a state; and its floor."""
    start = float(np.ravel(driver.v0)[k])
    bounded = floor > -math.inf
    height = start - floor if bounded else abs(start)
    up = (height if bounded and height else max(height, _LEAST_SIZE)) * _DISTANCES[:rungs]
    if bounded and height < _LEAST_SIZE:  # it may rise far from so near the floor
        up = np.append(
            up, _LEAST_SIZE * _DISTANCES[:rungs][_LEAST_SIZE * _DISTANCES[:rungs] > up[-1]]
        )
    if not bounded:
        down = start - up[::-1]
    else:
        down = np.append(floor, floor + height / (1 + up[:60][::-1] / height)) if height else up[:0]
    ladder = np.concatenate([down, [start], start + up])
    v = others[:, None].repeat(len(ladder), axis=1)
    v[k] = ladder
    middles, inside = ((times[1:] + times[:-1]) / 2).tolist(), driver.restrict(v)
    try:
        table = _at_times(lambda t: dynamics(driver, t, inside)[k], middles)
    except (ValueError, ArithmeticError, IndexError):
        if rungs:
            raise
        return _marginal(driver, k, others, times, floor, _NEARER)
    drift, variance = table[:, 0].copy(), (table[:, 1:] ** 2).sum(axis=1)
    if not math.isfinite((drift + variance)[:, len(down)].sum()):
        name = "beta" if np.isfinite(drift[:, len(down)]).all() else "alpha"
        raise ValueError(f"{type(driver).__name__}.{name} gave NaN or infinity at v0")
    crosses = (drift[:, 0] < 0) | (variance[:, 0] > 1e-8 * variance[:, len(down)])
    if bounded and (crosses & np.isfinite((drift + variance)[:, 0])).any():
        found = _marginal(driver, k, others, times, -math.inf, rungs)
        if found[0][:, MEDIAN - 10].min() < floor and _has_own_step(driver):
            raise ValueError(
                f"FullPDE cannot tell what the step of {type(driver).__name__} does where V "
                "crosses `lower`; use MixedPDE"
            )
        return found
    return quantiles_in_time(ladder, len(down), drift, variance, times, _PROBABILITIES), floor


def _has_own_step(driver: Driver) -> bool:
    own = any(is_users(driver, name) for name in ("advance", "evolve", "restrict"))
    return own or any(map(_has_own_step, getattr(driver, "drivers", ())))


def _quantiles(frame: Frame, times: Array) -> tuple[Array, list[float]]:
    """Those of V by time, factor and score, and the factors' floors."""
    driver, start = frame.driver, frame.v0[:, 0]
    lowers = (np.zeros(len(start)) + driver.lower).tolist()
    found = [_marginal(driver, k, start, times, floor) for k, floor in enumerate(lowers)]
    quantiles, floors = np.stack([q for q, _ in found], axis=1), [floor for _, floor in found]
    if len(start) > 1:
        # A factor that the other drives goes as far as it would with that one held high, or low.
        ends = quantiles[-1, :, MEDIAN - 4], quantiles[-1, :, MEDIAN + 4]
        for k in range(len(start)):
            v = np.transpose(ends)
            v[k] = ends[1][k]
            table = dynamics(driver, times.item(-1) / 2, driver.restrict(v))[k]
            for others in () if np.array_equal(table[:, 0], table[:, 1]) else ends:
                held, own = _marginal(driver, k, others, times, floors[k])[0], quantiles[:, k]
                np.minimum(own, held, out=own, where=SCORES < 0)
                np.maximum(own, held, out=own, where=SCORES > 0)
    return quantiles, floors


class _Probe:
    """A model's coefficients over ``x``: at all multiples of the spot, and along the quantiles."""

    def __init__(self, frame: Frame, usual: Array) -> None:
        """``usual`` are states by factor, step and quantile."""
        self._reader, self._shape = Reader(attrs.evolve(frame, lognormal=True), False), usual.shape
        few = np.tile(usual[:, -1, [2, -2]], len(RATIOS))
        self._v = frame.driver.restrict(np.hstack([few, usual.reshape(len(usual), -1)]))
        self._x = np.full((1, self._v.shape[1]), frame.spot[0])
        self._x[0, : few.shape[1]] *= RATIOS.repeat(2)

    def loadings(self, t: float) -> Array:
        """By Brownian motion and scenario."""
        (tilde,), (hat,) = self._reader.read("diffusion", t, self._x, self._v)
        return np.array([entry.dense() / self._x[0] for entry in (*tilde, *hat)])

    def drifts(self, t: float) -> Array:
        """The drift beyond the forward's, and the rate of discount, by scenario."""
        (mu,), rate = (self._reader.read(name, t, self._x, self._v) for name in ("mu", "discount"))
        return np.array([mu.dense() / self._x[0], rate.dense() + np.zeros(self._x.size)])

    def by_spot(self, values: Array) -> Array:
        """The scenarios in the last axis, by multiple of the spot and state."""
        return values[..., : 2 * len(RATIOS)].reshape(*values.shape[:-1], -1, 2)

    def by_step(self, values: Array) -> Array:
        """From values by time and scenario: those of each step at its own time, by quantile."""
        steps = np.arange(self._shape[1])
        own = values[:, 2 * len(RATIOS) :].reshape(len(values), *self._shape[1:])
        return own[steps * len(values) // len(steps), steps]


def sketch(frame: Frame, first: float, knots: Sequence[float]) -> Sketch:
    """That of a model up to the last knot. ``first`` is the first maturity after today."""
    horizon, spot = knots[-1], np.array(frame.spot)
    some = knots[:: 1 + len(knots) // _MOST_KNOTS]
    times = np.array(sorted({first, *some, *(share * horizon for share in _TIMES)}))
    lengths, middles = times[1:] - times[:-1], ((times[1:] + times[:-1]) / 2).tolist()
    with np.errstate(all="ignore"):
        quantiles, floors = _quantiles(frame, times)
    usual = (quantiles[1:, :, _USUAL] + quantiles[:-1, :, _USUAL]).swapaxes(0, 1) / 2
    if len(usual) > 1:  # the factors may raise the volatility together, or when they part
        usual = np.concatenate([usual, [usual[0], usual[1, :, ::-1]]], axis=2)
    probe = _Probe(frame, usual)
    loadings = _at_times(probe.loadings, middles)
    drifts = _at_times(probe.drifts, [horizon / 2] if frame.plain else middles)
    steady, squares = len(loadings) == 1, (loadings * loadings).sum(axis=1)
    lognormal = steady and len(drifts) == 1 and frame.model.leverage is None
    lognormal = lognormal and proportional(probe.by_spot(np.concatenate([loadings, drifts], 1)))

    # By step and quantile. A drift that varies with V spreads the spot as a volatility would.
    rates, moved = probe.by_step(squares), lengths @ probe.by_step(drifts[:, 0])
    high = float(np.abs(moved).max()), float((lengths @ rates).reshape(-1, 7)[:, 1:-1].max())
    rates = rates.reshape(len(rates), -1, len(_MASSES)).mean(axis=1)
    rates += (np.ptp(moved) / 6) ** 2 / horizon
    variances = np.zeros((len(times), len(_MASSES)))
    variances[1:] = (rates * lengths[:, None]).cumsum(axis=0)
    typical = np.sqrt((lengths * (np.sqrt(rates) @ _MASSES) ** 2).cumsum())
    spread = max(min(math.sqrt(variances[-1] @ _MASSES), 2 * typical[-1]), LEAST_SPREAD)
    core = min(max(typical[np.searchsorted(times, first) - 1], spread / 50), _WIDEST_CORE)

    distance = _REACH * math.sqrt(high[1])
    reach, shift = np.array([distance + spread**2 / 2, distance]), np.zeros(1)
    if not lognormal:
        profile = np.sqrt(probe.by_spot(squares).sum(axis=(0, 2)))
        profile = (profile + 1e-100) / (profile[_CENTRE] + 1e-100)
        # The spot is about normal in the coordinate in which its volatility is constant.
        even = np.append(0, (np.diff(_LOG_RATIOS) * 2 / (profile[1:] + profile[:-1])).cumsum())
        ends = np.interp(even[_CENTRE] + reach * [-1, 1], even, _LOG_RATIOS)
        shift = shift_of(spot, profile[:1], spot * math.exp(ends[0]))
        reach = np.abs(ends)
    return Sketch(
        frame=attrs.evolve(frame, lognormal=lognormal),
        knots=knots,
        times=times,
        quantiles=quantiles,
        floors=floors,
        variances=variances,
        shift=shift,
        core=np.array([core]),
        spread=np.array([spread]),
        reach=reach[:, None] + high[0],
        lognormal=lognormal,
        steady=steady,
    )
