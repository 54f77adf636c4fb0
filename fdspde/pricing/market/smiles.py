"""The implied volatility that a local volatility gives, at any maturity and strike.

Dupire's equation is solved once on a very fine grid, and its option prices are kept. They are
interpolated linearly in time and by a B-spline in the strike, neither of which adds arbitrage.
"""

from functools import cached_property

import numpy as np

from ...common.arrays import Array
from .black_scholes import implied_deviation
from .curves import LeverageTable
from .dupire import DupireSolver, LocalCoefficients
from .dupire_grids import Fineness, graded_times, solver_for, wide_domain
from .surface_scales import SurfaceScales

# The smiles serve every maturity, so their grid resolves far earlier times than the fit's do.
_FINEST = Fineness(spacing=0.01, growth=0.025, soonest=0.01)

# The implied volatility is constant beyond so many years, which no contract lasts.
_HORIZON = 100.0

# The implied volatility is constant beyond the strikes that are passed with this probability. No
# price shows it there, and the grid no longer resolves it.
_TAIL_PROBABILITY = 1e-11

# A step ends this share of the horizon before each dividend, so that the interpolation in time
# does not spread the drop over a whole step.
_JUST_BEFORE = 1e-9


class _PriceTable:
    """The option prices at a solver's times and nodes.

    Attributes:
        last: The probabilities at the last time, from which another table can go on.
    """

    def __init__(
        self, solver: DupireSolver, local_vol: LeverageTable, start: Array | None = None
    ) -> None:
        vols = np.array([*map(local_vol, solver.middles.tolist(), solver.spots)])
        probabilities = solver.probabilities(LocalCoefficients(vols**2), start)
        self.solver, self.last = solver, probabilities[-1]
        self._prices = solver.node_prices(probabilities.T)
        # A dividend is no more than the spot, so these can be a little above the carry's forwards.
        self._forwards = (probabilities * solver.x).sum(axis=1)
        logs = np.log(solver.x)
        tails = _tail_logs(probabilities, logs), _tail_logs(probabilities[:, ::-1], logs[::-1])
        self._strike_limits = np.exp(np.clip(tails, logs[2], logs[-3]))

    def deviations(self, times: Array, strikes: Array) -> Array:
        """The implied standard deviations of the log spot. The strikes are in the carry's unit."""
        known = self.solver.times
        strikes = strikes.clip(*(np.interp(times, known, limit) for limit in self._strike_limits))
        forwards = np.interp(times, known, self._forwards)
        calls = strikes > forwards

        interpolation = self.solver.interpolation(strikes, calls)
        nodes, weights = interpolation.indices.reshape(-1, 4), interpolation.data.reshape(-1, 4)
        step = np.searchsorted(known[1:-1], times)
        share = (times - known[step]) / np.diff(known)[step]
        early = self._prices[nodes, step[:, None]]
        late = self._prices[nodes, step[:, None] + 1]
        prices = (weights * (early + share[:, None] * (late - early))).sum(axis=1)
        return implied_deviation(np.where(calls, 1, -1), forwards, strikes, prices)


def _tail_logs(probabilities: Array, logs: Array) -> Array:
    """At each time, the log spot up to which the first nodes hold `_TAIL_PROBABILITY`."""
    passed = np.log(np.maximum(probabilities, 1e-300).cumsum(axis=1))
    return np.array([np.interp(np.log(_TAIL_PROBABILITY), row, logs) for row in passed])


class Smiles:
    """The implied volatility as a function. It solves past the last expiry only if asked."""

    def __init__(self, scales: SurfaceScales, local_vol: LeverageTable) -> None:
        self._scales, self._local_vol = scales, local_vol
        self._last_expiry = float(scales.expiries[-1])

    def __reduce__(self) -> tuple[type, tuple[SurfaceScales, LeverageTable]]:
        # The prices take megabytes, which a model would otherwise carry to every worker.
        return Smiles, (self._scales, self._local_vol)

    def _dividend_dates(self, horizon: float) -> list[float]:
        """The date of each dividend up to a horizon, and a moment before it."""
        dates = [t for t, _ in self._scales.carry.drops(horizon)]
        return [*dates, *(t - _JUST_BEFORE * horizon for t in dates)]

    @cached_property
    def _up_to_last_expiry(self) -> _PriceTable:
        domain = wide_domain(self._scales, _HORIZON)
        dates = self._dividend_dates(self._last_expiry)
        solver = solver_for(self._scales, _FINEST, domain=domain, dates=dates)
        return _PriceTable(solver, self._local_vol)

    @cached_property
    def _after_last_expiry(self) -> _PriceTable:
        earlier, start = self._up_to_last_expiry, self._last_expiry
        dates = [t for t in self._dividend_dates(_HORIZON) if t > start]
        times = graded_times([*dates, _HORIZON], 0.0, _FINEST.growth, start)
        solver = DupireSolver(self._scales.carry, earlier.solver.logs, times)
        return _PriceTable(solver, self._local_vol, earlier.last)

    def __call__(self, maturities: Array, strikes: Array) -> Array:
        """The implied volatilities of some options, given as two flat arrays."""
        soonest = _FINEST.soonest * self._scales.period_ends[0]
        times = maturities.clip(soonest, _HORIZON)
        dates, date = np.unique(times, return_inverse=True)
        strikes = strikes / self._scales.carry.units(dates)[date]

        deviations = np.empty(len(times))
        late = times > self._last_expiry
        if not late.all():
            deviations[~late] = self._up_to_last_expiry.deviations(times[~late], strikes[~late])
        if late.any():
            deviations[late] = self._after_last_expiry.deviations(times[late], strikes[late])
        return deviations / np.sqrt(times)
