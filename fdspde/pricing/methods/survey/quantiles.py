"""The scales of a model of one asset and Markov factors, found without simulating it.

The spot's spread comes from its volatility along the quantiles of V.
"""

import math
from collections.abc import Sequence
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import attrs
import numpy as np
from scipy import special

from ....common.arrays import Array
from ....drivers.noise import Sobol
from ....drivers.paths import Paths
from ....evaluation.reading import Reader
from ....jumps.table import JumpTable
from ..frame import Frame
from ..simulation.spot_paths import FLOOR, SpotStep, dividends_due
from .laws import MEDIAN, SCORES, Law, at_times, laws_of
from .scales import LEAST_SPREAD, RATIOS, SHARES, proportional, shift_of

# The model is evaluated at these of the quantiles, which have these probabilities.
_USUAL = slice(MEDIAN - 6, MEDIAN + 7, 2)
_MASSES = np.exp(-(SCORES[_USUAL] ** 2) / 2) / np.exp(-(SCORES[_USUAL] ** 2) / 2).sum()

_TO_SHARES = np.array([np.interp(special.ndtri(SHARES), SCORES, e) for e in np.eye(len(SCORES))])

# The ends of the steps, as shares of the horizon, and the most knots that are added to them.
_TIMES = ((np.arange(11) / 10) ** 1.5).tolist()
_MOST_KNOTS = 48

# The spot goes about so many of its standard deviations at a high volatility.
_REACH = 2.5

# A wider bulk would leave the nodes no closer together at the spot than far from it.
_WIDEST_CORE = 0.6

# From about so many jumps on, few paths are left without any.
_MANY_JUMPS = 2.0

_STAND_INS = 512

_LOG_RATIOS, _CENTRE = np.log(RATIOS), len(RATIOS) // 2


@attrs.frozen(eq=False, slots=False)
class QuantileScales:
    """`Scales`, and the laws of V. Its paths are stand-ins, made without the driver."""

    frame: Frame
    knots: Sequence[float]
    times: Array
    laws: list[Law]
    passive: list[bool]
    """Whether each factor leaves the spot's loadings alone, as a rate does."""
    variances: Array
    """Of the log spot in each step, along each of the usual quantiles."""
    shift: Array
    core: Array
    spread: Array
    reach: Array
    lognormal: bool
    steady: bool
    """Whether the spot's loadings ignore the time."""
    matrix = None

    @cached_property
    def quantiles(self) -> Array:
        """By time, factor and score."""
        return np.stack([law.quantiles for law in self.laws], axis=1)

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
        totals = np.pad(self.variances.cumsum(axis=0), ((1, 0), (0, 0)))
        totals = np.sqrt(totals * (totals @ _MASSES)[:, None])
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


class _Probe:
    """A model's coefficients over ``x``: at all multiples of the spot, and along the quantiles."""

    def __init__(self, frame: Frame, usual: Array) -> None:
        """``usual`` are states by factor, step and quantile."""
        self._reader, self._shape = Reader(frame, trace=False), usual.shape[1:]
        few = usual[:, -1, 2::3][:, :2].repeat(len(RATIOS), axis=1)
        self._v = frame.driver.restrict(np.concatenate([few, usual.reshape(len(usual), -1)], 1))
        self._x = np.concatenate([RATIOS, RATIOS, np.ones(usual[0].size)])[None] * frame.spot[0]

    def read(self, name: str, t: float) -> Array:
        """The entries of one of the model's functions, over ``x`` but for the discount."""
        entries = self._reader.dense(name, t, self._x, self._v)[:, 0]
        return entries if name == "discount" else entries / self._x

    def by_spot(self, values: Array) -> Array:
        """The scenarios in the last axis, by multiple of the spot and state."""
        return values[..., : 2 * len(RATIOS)].reshape(*values.shape[:-1], 2, -1).swapaxes(-1, -2)

    def by_step(self, values: Array) -> Array:
        """From values by time and scenario: those of each step at its own time, by quantile."""
        own = values[:, 2 * len(RATIOS) :].reshape(len(values), *self._shape)
        return own[0] if len(own) == 1 else own.diagonal().T


def _passive(totals: list[float]) -> list[bool]:
    """Whether the variance ignores each factor, from its totals along the usual quantiles."""
    together, apart = totals[: len(_MASSES)], totals[len(_MASSES) :]
    return [apart == together[::-1], apart == together] if apart else [len(set(together)) == 1]


def _local_reach(reach: Array, variances: Array, spot: Array) -> tuple[Array, Array]:
    """The reach and the shift under variances by multiple of the spot, from a lognormal reach."""
    profile = (np.sqrt(variances) + 1e-100) / (math.sqrt(variances[_CENTRE]) + 1e-100)
    # The spot is about normal in the coordinate in which its volatility is constant.
    even = np.append(0, (np.diff(_LOG_RATIOS) * 2 / (profile[1:] + profile[:-1])).cumsum())
    ends = np.interp(even[_CENTRE] + reach * [-1, 1], even, _LOG_RATIOS)
    return np.abs(ends), shift_of(spot, profile[:1], spot * math.exp(ends[0]))


def _with_jumps(
    jumps: JumpTable, times: Array, first: float, core: float, spread: float, reach: Array
) -> tuple[float, float, Array]:
    """Those three scales, widened. The bulk stays narrow for as long as many paths have no jump."""
    soon, added = times[times <= first], math.sqrt(jumps.variance(times))
    share = -math.expm1(-jumps.counts(soon).sum() / _MANY_JUMPS)
    core, spread = math.hypot(core, share * jumps.variance(soon) ** 0.5), math.hypot(spread, added)
    reach = np.maximum(np.hypot(reach, _REACH * added), jumps.reach(times) + spread)
    return min(max(core, spread / 50), _WIDEST_CORE), spread, reach


def sketch(frame: Frame, first: float, knots: Sequence[float]) -> QuantileScales:
    """That of a model up to the last knot. ``first`` is the first maturity after today."""
    horizon, some = knots[-1], knots[:: 1 + len(knots) // _MOST_KNOTS]
    listed = sorted({first, *some, *(share * horizon for share in _TIMES)})
    times, middles = np.array(listed), [(a + b) / 2 for a, b in pairwise(listed)]
    lengths, laws = times[1:] - times[:-1], laws_of(frame.driver, times)
    usual = np.array([law.quantiles[1:, _USUAL] + law.quantiles[:-1, _USUAL] for law in laws]) / 2
    if len(usual) > 1:  # the factors may raise the volatility together, or when they part
        usual = np.concatenate([usual, [usual[0], usual[1, :, ::-1]]], axis=2)
    probe = _Probe(attrs.evolve(frame, lognormal=True), usual)
    loadings = at_times(partial(probe.read, "diffusion"), middles)
    steady, squares = len(loadings) == 1, (loadings * loadings).sum(axis=1)
    lognormal = steady and frame.model.leverage is None and proportional(probe.by_spot(loadings))

    # By step and quantile. A drift that varies with V spreads the spot as a volatility would.
    rates, moved = probe.by_step(squares), [0.0]
    totals = (lengths[:, None] * rates).sum(axis=0).tolist()
    if not frame.known_rates:
        sampled = [horizon / 2] if frame.plain else middles
        drifts, discounts = (at_times(partial(probe.read, n), sampled) for n in ("mu", "discount"))
        lognormal &= all(
            len(a) == 1 and proportional(probe.by_spot(a)) for a in (drifts, discounts)
        )
        moved = (lengths @ probe.by_step(drifts[:, 0])).tolist()
    if len(laws) > 1:
        rates = (rates[:, : len(_MASSES)] + rates[:, len(_MASSES) :]) / 2
    added = (rates + ((max(moved) - min(moved)) / 6) ** 2 / horizon) * lengths[:, None]
    typical = np.sqrt(((np.sqrt(added) @ _MASSES) ** 2).cumsum()).tolist()
    spread = max(min(math.sqrt((added @ _MASSES).sum()), 2 * typical[-1]), LEAST_SPREAD)
    core = min(max(typical[listed.index(first) - 1], spread / 50), _WIDEST_CORE)

    high = max(total for k, total in enumerate(totals) if 0 < k % len(_MASSES) < len(_MASSES) - 1)
    reach, shift = _REACH * math.sqrt(high) + np.array([spread**2 / 2, 0]), np.zeros(1)
    if not lognormal:
        local = probe.by_spot(squares).sum(axis=(0, 2))
        reach, shift = _local_reach(reach, local, np.array(frame.spot))
    if frame.jumps:
        core, spread, reach = _with_jumps(frame.jumps, times, first, core, spread, reach)
    return QuantileScales(
        frame=frame,
        knots=knots,
        times=times,
        laws=laws,
        passive=_passive(totals),
        variances=added,
        shift=shift,
        core=np.array([core]),
        spread=np.array([spread]),
        reach=reach[:, None] + max(map(abs, moved)),
        lognormal=lognormal,
        steady=steady,
    )
