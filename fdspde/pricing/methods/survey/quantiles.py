"""The scales of a model of one asset and Markov factors, found without simulating it.

FullPDE uses these in place of a pilot simulation, which would take longer than the price itself.
The spot's spread comes from its volatility along seven *usual* quantiles of V: those of the
probabilities N(z), for the *scores* z = -3 to 3. Lengths are in the logarithm of ``x``, the spot
over its forward growth.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple

import attrs
import numpy as np
from scipy import special

from ....common.arrays import Array, Indices
from ....drivers.noise import Sobol
from ....drivers.paths import Paths
from ....evaluation.reading import Reader
from ....jumps.table import JumpTable
from ...models.trials import RATIOS
from ..frame import Frame
from ..simulation.spot_paths import FLOOR, SpotStep, dividends_due
from .laws import SCORES, Law, laws_of, place_of
from .scales import LEAST_CORE, LEAST_SPREAD, SHARES, shift_of

# The indices of the usual quantiles among the scores.
_USUAL = slice(place_of(-3), place_of(3) + 1, 2)

# The weights of the usual quantiles in a mean over V, which follow the normal density.
_MASSES = np.exp(-(SCORES[_USUAL] ** 2) / 2) / np.exp(-(SCORES[_USUAL] ** 2) / 2).sum()

# The matrix that interpolates from the quantiles of the scores to those of the `SHARES`.
_TO_SHARES = np.array([np.interp(special.ndtri(SHARES), SCORES, e) for e in np.eye(len(SCORES))])

# The ends of the survey's steps, as shares of the horizon.
_TIMES = ((np.arange(11) / 10) ** 1.5).tolist()

# The most knots that are added to those times.
_MOST_KNOTS = 48

# The spot goes about so many of its standard deviations at a high volatility.
_REACH = 2.5

# A wider bulk would leave the nodes no closer together at the spot than far from it.
_WIDEST_CORE = 0.6

# From about so many jumps on, few paths are left without any.
_MANY_JUMPS = 2.0

# The count of approximate paths on which a contract's terms are tried.
_PATHS = 512


class _SpotWidths(NamedTuple):
    """The width of the bulk, the deviation, the range down and up, and the shift of `Scales`."""

    core: float
    spread: float
    reach: Array
    shift: Array


@attrs.frozen(eq=False, slots=False)
class QuantileScales:
    """`Scales`, with the laws of V. Its paths only follow the quantiles, and need no driver."""

    frame: Frame
    knots: Sequence[float]
    times: Array
    laws: list[Law]
    passive: list[bool]
    """Whether each factor leaves the spot's volatility alone, as a rate does."""
    variances: Array
    """The variance of the log spot, by step and usual quantile."""
    shift: Array
    core: Array
    spread: Array
    reach: Array
    matrix = None

    @property
    def horizon(self) -> float:
        """The last of the times."""
        return self.knots[-1]

    @cached_property
    def _quantiles(self) -> Array:
        """The quantiles of V, by time, factor and score."""
        return np.stack([law.quantiles for law in self.laws], axis=1)

    def _at(self, times: Array, by_time: Array) -> Array:
        """Interpolate values whose first axis is that of the survey's own times."""
        places = np.interp(times, self.times, np.arange(len(self.times)))
        before = places.astype(int).clip(max=len(self.times) - 2)
        change = by_time[before + 1] - by_time[before]
        return by_time[before] + (change.T * (places - before)).T

    def states(self, t: float) -> Array:
        """Quantiles of V on a date, by factor and each of the `SHARES`."""
        return self.frame.driver.restrict(self._at(np.array([t]), self._quantiles)[0] @ _TO_SHARES)

    def place(self, t: float) -> int:
        """The index of a date among the times of the paths."""
        return int(np.abs(self.paths.times - t).argmin())

    @cached_property
    def _followed(self) -> Indices:
        """Which of the usual quantiles each path follows."""
        return np.searchsorted(_MASSES.cumsum(), (np.arange(_PATHS) + 0.5) / _PATHS)

    @cached_property
    def paths(self) -> Paths:
        """Paths of V from knot to knot, each along one quantile."""
        times = np.array([0.0, *self.knots])
        v = self._at(times, self._quantiles[..., _USUAL])[..., self._followed]
        return Paths(times, self.frame.driver.restrict(v), np.zeros(v[1:].shape))

    @cached_property
    def walk(self) -> list[SpotStep]:
        """Lognormal steps of the spot along those paths."""
        times, spot = self.paths.times, self.frame.spot[0]
        # No real path stays on its quantile, so the variance is pulled halfway to the typical one.
        totals = np.pad(self.variances.cumsum(axis=0), ((1, 0), (0, 0)))
        totals = np.sqrt(totals * (totals @ _MASSES)[:, None])
        totals *= self.spread[0] ** 2 / max(totals[-1] @ _MASSES, 1e-300)
        variances = np.diff(self._at(times, totals), axis=0)[:, None, self._followed].clip(0)
        noise = Sobol(2).increments(times, 1, range(_PATHS), seed=0)
        moves = np.exp(noise * np.sqrt(variances / np.diff(times)[:, None, None]) - variances / 2)
        x, ones, steps = np.full((1, _PATHS), spot), np.ones(_PATHS), []
        due = dividends_due(self.frame, times)
        for i, (move, variance) in enumerate(zip(moves, variances, strict=True), start=1):
            start, end = x, np.maximum(x * move, FLOOR * spot)
            x = np.maximum(end - due[i], FLOOR * spot) if i in due else end
            steps.append(SpotStep(i, start, end, x, variance, ones, ones))
        return steps

    @cached_property
    def x(self) -> Array:
        """The values of ``x`` along those paths, by time, asset and path."""
        return np.array([self.walk[0].start, *(step.settled for step in self.walk)])


def quantile_scales(frame: Frame, first: float, knots: Sequence[float]) -> QuantileScales:
    """The scales of a model up to the last knot. ``first`` is the first maturity after today."""
    horizon, some_knots = knots[-1], knots[:: 1 + len(knots) // _MOST_KNOTS]
    ends = sorted({first, *some_knots, *(share * horizon for share in _TIMES)})
    times = np.array(ends)
    lengths, laws = times[1:] - times[:-1], laws_of(frame, times)
    usual = np.array([law.quantiles[1:, _USUAL] + law.quantiles[:-1, _USUAL] for law in laws]) / 2
    if len(laws) > 1:  # two factors may raise the volatility together, or when they part
        usual = np.concatenate([usual, [usual[0], usual[1, :, ::-1]]], axis=2)
    model = _AlongQuantiles(frame, ends, frame.driver.restrict(usual.reshape(len(laws), -1)))

    rates = model.variance_rates()
    totals = (lengths[:, None] * rates).sum(axis=0).tolist()
    if len(laws) > 1:
        rates = (rates[:, : len(_MASSES)] + rates[:, len(_MASSES) :]) / 2
    # A drift that varies with V spreads the spot as a volatility would, over six scores.
    drifts = [0.0] if frame.known_rates else (lengths @ model.drift_rates()).tolist()
    variances = (rates + ((max(drifts) - min(drifts)) / 6) ** 2 / horizon) * lengths[:, None]

    # The deviation at each time for the mean volatility, which a fat tail of V does not inflate.
    typical = [math.sqrt(v) for v in accumulate(((np.sqrt(variances) @ _MASSES) ** 2).tolist())]
    spread = max(min(math.sqrt((variances @ _MASSES).sum()), 2 * typical[-1]), LEAST_SPREAD)
    # The largest total variance at the scores -2 to 2.
    high = max(total for k, total in enumerate(totals) if 0 < k % len(_MASSES) < len(_MASSES) - 1)
    reach = _REACH * math.sqrt(high)
    core = typical[ends.index(first) - 1]
    widths = _SpotWidths(core, spread, np.array([reach + spread**2 / 2, reach]), np.zeros(1))
    if not frame.facts.lognormal:
        widths = _with_local_volatility(widths, model.variance_by_spot(), frame.spot[0])
    if frame.jumps:
        widths = _with_jumps(widths, frame.jumps, times, first)
    core = min(max(widths.core, LEAST_CORE * widths.spread), _WIDEST_CORE)
    return QuantileScales(
        frame=frame,
        knots=knots,
        times=times,
        laws=laws,
        passive=_passive(totals),
        variances=variances,
        shift=widths.shift,
        core=np.array([core]),
        spread=np.array([widths.spread]),
        reach=widths.reach[:, None] + max(map(abs, drifts)),
    )


class _AlongQuantiles:
    """A model's coefficients, per unit of ``x``, at the usual quantiles of V in each step.

    Args:
        frame: The model.
        ends: The ends of the steps.
        v: The values of V as columns, by step and then by quantile.
    """

    def __init__(self, frame: Frame, ends: list[float], v: Array) -> None:
        # The forward's growth is left out, so that a steady model is evaluated only once.
        without_growth = frame if frame.lognormal else attrs.evolve(frame, lognormal=True)
        self._reader = Reader(without_growth, trace=False)
        self._middles = [(start + end) / 2 for start, end in pairwise(ends)]
        self._frame, self._v, self._spot = frame, v, np.array([frame.spot])

    def _by_step(self, name: str, steady: bool) -> Array:
        """The entries of one of the model's functions at today's spot, by step and quantile."""
        steps, read = len(self._middles), self._reader.dense
        if steady:
            entries = read(name, self._middles[0], self._spot, self._v)
        else:
            parts = zip(self._middles, np.split(self._v, steps, axis=1), strict=True)
            entries = np.concatenate([read(name, t, self._spot, v) for t, v in parts], axis=2)
        return entries.reshape(len(entries), steps, -1) / self._frame.spot[0]

    def variance_rates(self) -> Array:
        """The yearly variance of the returns, by step and quantile."""
        return (self._by_step("diffusion", self._frame.facts.steady) ** 2).sum(axis=0)

    def drift_rates(self) -> Array:
        """The yearly drift of the returns in the moving frame, by step and quantile."""
        return self._by_step("mu", steady=False)[0]

    def variance_by_spot(self) -> Array:
        """A multiple of the mean variance of the returns, at each of the `RATIOS` of the spot."""
        last_step = self._v[:, -(self._v.shape[1] // len(self._middles)) :]
        x, v = (self._spot * RATIOS)[..., None], last_step[:, [2, 5]]  # the scores -1 and 2
        times = self._middles[:1] if self._frame.facts.steady else self._middles
        loadings = np.array([self._reader.dense("diffusion", t, x, v) / x for t in times])
        return (loadings**2).sum(axis=(0, 1, 3))


def _passive(totals: list[float]) -> list[bool]:
    """Whether the variance ignores each factor, from its totals along the usual quantiles.

    For two factors, the totals with both rising come first, and then those with the second falling.
    """
    together, apart = totals[: len(_MASSES)], totals[len(_MASSES) :]
    return [apart == together[::-1], apart == together] if apart else [len(set(together)) == 1]


def _with_local_volatility(widths: _SpotWidths, variances: Array, spot: float) -> _SpotWidths:
    """Adapt the reach and the shift of a lognormal spot to variances at the `RATIOS` of it."""
    logs, centre = np.log(RATIOS), len(RATIOS) // 2
    profile = (np.sqrt(variances) + 1e-100) / (math.sqrt(variances[centre]) + 1e-100)
    # The spot is about normal in Lamperti's coordinate, in which its volatility is constant.
    lamperti = np.append(0, (np.diff(logs) * 2 / (profile[1:] + profile[:-1])).cumsum())
    ends = np.interp(lamperti[centre] + widths.reach * [-1, 1], lamperti, logs)
    shift = shift_of(np.array([spot]), profile[:1], spot * np.exp(ends[:1]))
    return widths._replace(reach=np.abs(ends), shift=shift)


def _with_jumps(widths: _SpotWidths, jumps: JumpTable, times: Array, first: float) -> _SpotWidths:
    """Widen the scales for jumps. The bulk stays narrow for as long as many paths have none."""
    soon, added = times[times <= first], math.sqrt(jumps.variance(times))
    share = -math.expm1(-jumps.counts(soon).sum() / _MANY_JUMPS)
    core = math.hypot(widths.core, share * math.sqrt(jumps.variance(soon)))
    spread = math.hypot(widths.spread, added)
    reach = np.maximum(np.hypot(widths.reach, _REACH * added), jumps.reach(times) + spread)
    return _SpotWidths(core, spread, reach, widths.shift)
