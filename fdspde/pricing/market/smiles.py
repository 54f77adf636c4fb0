"""The implied volatility of a local volatility, at any maturity and strike."""

from functools import cached_property

import numpy as np

from ...common.arrays import Array
from .black_scholes import implied_deviation
from .curves import LeverageTable
from .dupire import Chain, Coefficients, graded_times
from .fitting import Fineness, chain_of
from .local_vol_table import Extent

_FINEST = Fineness(spacing=0.01, growth=0.025, soonest=0.01)

# The volatility is held beyond this many years.
_HORIZON = 100.0

# It is also held beyond the strikes that are passed with this probability. No price shows it, and
# the chain no longer resolves it.
_TAIL = 1e-11


class _Stretch:
    """The solution over a chain's times. Between two of them, prices are linear in time."""

    def __init__(self, chain: Chain, local_vol: LeverageTable, start: Array | None = None) -> None:
        vols = np.array([*map(local_vol, chain.middles.tolist(), chain.spots)])
        masses = chain.masses(Coefficients(vols**2), start)
        self.chain, self.last, self._prices = chain, masses[-1], chain.node_prices(masses.T)
        # A dividend is no more than the spot, so these can be a little above the carry's.
        self._forwards = (masses * chain.x).sum(axis=1)
        logs, tails = np.log(chain.x), []
        for side in (slice(None), slice(None, None, -1)):
            passed = np.log(np.maximum(masses[:, side], 1e-300).cumsum(axis=1))
            tails.append([np.interp(np.log(_TAIL), row, logs[side]) for row in passed])
        self._tails = np.exp(np.clip(tails, logs[2], logs[-3]))

    def deviations(self, times: Array, strikes: Array) -> Array:
        """Of the log spot, as options imply them. The strikes are in the carry's unit."""
        known = self.chain.times
        strikes = strikes.clip(*(np.interp(times, known, tail) for tail in self._tails))
        forwards = np.interp(times, known, self._forwards)
        calls = strikes > forwards
        reading = self.chain.reading(strikes, calls)
        nodes, weights = reading.indices.reshape(-1, 4), reading.data.reshape(-1, 4)
        step = np.searchsorted(known[1:-1], times)
        share = (times - known[step]) / np.diff(known)[step]
        early, late = (self._prices[nodes, step[:, None] + i] for i in (0, 1))
        prices = (weights * (early + share[:, None] * (late - early))).sum(axis=1)
        return implied_deviation(2 * calls - 1, forwards, strikes, prices)


class Smiles:
    """The solution of the forward equation, kept. It goes past the last expiry only if asked."""

    def __init__(self, extent: Extent, local_vol: LeverageTable) -> None:
        self._extent, self._local_vol = extent, local_vol
        self._last = float(extent.expiries[-1])
        self._soonest = _FINEST.soonest * extent.period_ends()[0]

    def __reduce__(self) -> tuple[type, tuple[Extent, LeverageTable]]:
        # The solution takes megabytes, which a model would carry to every task.
        return Smiles, (self._extent, self._local_vol)

    @cached_property
    def _quoted(self) -> _Stretch:
        chain = chain_of(self._extent, _FINEST, self._eves(self._last), _HORIZON)
        return _Stretch(chain, self._local_vol)

    def _eves(self, horizon: float) -> list[float]:
        """A moment before each dividend, so that its drop is not spread over a step."""
        return [t - 1e-9 * horizon for t, _ in self._extent.carry.drops(horizon)]

    @cached_property
    def _later(self) -> _Stretch:
        carry, horizon = self._extent.carry, _HORIZON
        dates = [t for t in (*dict(carry.drops(horizon)), *self._eves(horizon)) if t > self._last]
        times = graded_times([*dates, horizon], 0.0, _FINEST.growth, self._last)
        chain = Chain(carry, self._quoted.chain.logs, times)
        return _Stretch(chain, self._local_vol, self._quoted.last)

    def __call__(self, maturities: Array, strikes: Array) -> Array:
        """The volatilities, for flat arrays."""
        carry, times = self._extent.carry, maturities.clip(self._soonest, _HORIZON)
        dates, date = np.unique(times, return_inverse=True)
        options = np.array([times, strikes / carry.units(dates)[date]])
        deviations, late = np.empty(len(times)), times > self._last
        if not late.all():
            deviations[~late] = self._quoted.deviations(*options[:, ~late])
        if late.any():
            deviations[late] = self._later.deviations(*options[:, late])
        return deviations / np.sqrt(times)
