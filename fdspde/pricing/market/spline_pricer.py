"""The implied volatilities that a `VolSpline` gives to some options, and their derivatives.

The variance in Dupire's equation is the spline's square times a known base. For a local volatility
the base is 1. For a leverage it is the model's own variance given the spot.
"""

from functools import cached_property

import attrs
import numpy as np
from scipy import linalg

from ...common.arrays import Array, Indices, matmul
from ...grids.times import indices
from .black_scholes import implied_deviation, vanilla, vega
from .dupire import DupireSolver, LocalCoefficients, VarianceDerivatives
from .jacobian import Jacobian, Stage
from .vol_spline import VolSpline

# An option with a smaller vega is given no derivatives, since dividing by it would overflow.
_LEAST_VEGA = 1e-200

# A `Jacobian` summarises the earlier rows by what they do to the prices at strikes this far apart
# in moneyness. That is closer than the knots, and a price is smoother than the spline behind it.
_SUMMARY_SPACING = 0.12

# Halley's method takes so many steps to an implied deviation, which reach rounding up to about 3.
_HALLEY_STEPS = 4

# It has converged if its last step is below this share, since that leaves about the cube of it.
_LAST_HALLEY_STEP = 1e-5


def _implied_deviations(signs: Array, forwards: Array, strikes: Array, prices: Array) -> Array:
    """`implied_deviation` of options out of the money, at a tenth of its cost.

    Halley's method on the log price starts from a lower bound. Where it fails, bisection runs.
    """
    with np.errstate(all="ignore"):
        distances, scaled = np.abs(np.log(forwards / strikes)), prices / np.sqrt(forwards * strikes)
        found = np.maximum(distances / np.sqrt(-2 * np.log(scaled)), np.sqrt(2 * np.pi) * scaled)
        for _ in range(_HALLEY_STEPS):
            values = vanilla(signs, forwards, strikes, found)
            slopes = vega(forwards, strikes, found) / values
            newton = np.log(prices / values) / slopes
            bend_over_slope = distances**2 / found**3 - found / 4 - slopes
            step = newton / np.maximum(1 + newton * bend_over_slope / 2, 0.5)
            found = found + step
    if (left := ~(np.abs(step) < _LAST_HALLEY_STEP * found)).any():
        found[left] = implied_deviation(signs[left], forwards[left], strikes[left], prices[left])
    return found


class Vanillas:
    """Options out of the money, in order of expiry, to be priced from a solver's states."""

    def __init__(self, solver: DupireSolver, maturities: Array, strikes: Array) -> None:
        self._solver = solver
        self._root_times = np.sqrt(maturities)
        expiries, self._expiry = np.unique(maturities, return_inverse=True)
        self._strikes = strikes / solver.carry.units(expiries)[self._expiry]
        self._calls = strikes > solver.carry.forwards(expiries)[self._expiry]
        self._time_indices = np.array(indices("maturities", expiries, solver.times))[self._expiry]
        self._interpolations = {}
        for i in np.unique(self._time_indices).tolist():
            own = self._time_indices == i
            self._interpolations[i] = solver.interpolation(self._strikes[own], self._calls[own])

    def prices(self, index: int, state: Array) -> Array:
        """The prices of the options that expire at the solver's time of an index, by column."""
        if index not in self._interpolations:
            return np.zeros((0, *state.shape[1:]))
        return self._interpolations[index] @ self._solver.node_prices(state)

    def vols(self, probabilities: Array) -> Array:
        """The implied volatilities, from `DupireSolver.probabilities`."""
        return self.vols_and_slopes(probabilities)[0]

    def vols_and_slopes(self, probabilities: Array) -> tuple[Array, Array]:
        """The implied volatilities, and the derivative of each in its own price."""
        # The solver's own bond and forward cancel the noise that a simulated base leaves in them.
        discounts = probabilities.sum(axis=1)[self._time_indices]
        forwards = (probabilities * self._solver.x).sum(axis=1)[self._time_indices] / discounts
        prices = np.concatenate([self.prices(i, probabilities[i]) for i in self._interpolations])
        prices /= discounts

        signs = np.where(self._calls, 1, -1)
        deviations = _implied_deviations(signs, forwards, self._strikes, prices)
        vegas = vega(forwards, self._strikes, deviations) * self._root_times
        responds = (prices > 0) & (vegas > _LEAST_VEGA)
        vol_per_price = np.divide(1, vegas, out=np.zeros(len(vegas)), where=responds)
        return deviations / self._root_times, vol_per_price / discounts


class _SampledSpline:
    """A spline at the steps and nodes of a solver.

    The values are interpolated in the spline's table, just as a model will do with the result.
    """

    def __init__(self, spline: VolSpline, solver: DupireSolver) -> None:
        self._spline, self._solver = spline, solver
        row = np.interp(solver.middles, spline.times, np.arange(len(spline.times)))
        later_share = (row % 1)[:, None]
        # Each of these pairs has an entry for the row before each step, and one for the row after.
        self._rows = np.floor(row).astype(int), np.ceil(row).astype(int)
        self._shares = 1 - later_share, later_share

        count = len(spline.table_spots)
        column = np.interp(solver.spots, spline.table_spots, np.arange(count))
        cell, self._within_cell = np.divmod(column, 1)
        self._entries = [cell.astype(int) + count * rows[:, None] for rows in self._rows]

    def _contributions(self, parameters: Array) -> list[Array]:
        """What the row before each step and the row after it add to the function."""
        table = self._spline.table_values(parameters)
        values, rises = table.ravel(), np.diff(table, append=table[:, -1:]).ravel()
        return [
            share * (values[entries] + self._within_cell * rises[entries])
            for entries, share in zip(self._entries, self._shares, strict=True)
        ]

    def values(self, parameters: Array) -> Array:
        """The function, by step and node."""
        earlier, later = self._contributions(parameters)
        return earlier + later

    @property
    def knots(self) -> int:
        """The count of parameters in a row."""
        return len(self._spline.knots)

    @cached_property
    def stage_ends(self) -> Indices:
        """The index of the time at which each stage of a `Jacobian` ends."""
        return np.searchsorted(self._rows[1], np.arange(len(self._spline.times)), side="right")

    @cached_property
    def summary_options(self) -> list[Indices]:
        """For each stage, the rows of `DupireSolver.node_prices` that the next summary keeps."""
        spline, solver = self._spline, self._solver
        times, nodes = solver.times[self.stage_ends[:-1], None], len(solver.x)
        if not len(times):
            return [np.zeros(0, dtype=int)]
        moneyness = np.arange(spline.knots[0], spline.knots[-1], _SUMMARY_SPACING)
        strikes = spline.scales.spots(times, moneyness) / solver.carry.units(times)
        rows = np.searchsorted(solver.x, strikes).clip(1, nodes - 2) + nodes * (moneyness > 0)
        return [*map(np.unique, rows), np.zeros(0, dtype=int)]

    @cached_property
    def _basis(self) -> tuple[Indices, list[Array]]:
        """The parameters that count at each step and node, and their weights in the two rows.

        The parameters are numbered within the step's stage, from the start of its earlier row.
        """
        earlier, later = (self._spline.basis(rows, self._solver.spots) for rows in self._rows)
        first = self.knots * (self._rows[1][:, None, None] - 1)
        return np.concatenate([earlier[0], later[0]], axis=-1) - first, [earlier[1], later[1]]

    def derivatives(self, parameters: Array) -> VarianceDerivatives:
        """The derivatives of the log of the function's square, in a stage's summary and two rows.

        The summary comes first, and is padded at its front to the same length in all stages.
        """
        columns, weights = self._basis
        parts = self._contributions(parameters)
        total = parts[0] + parts[1]
        slopes = [
            (2 * part / total)[..., None] * weight
            for part, weight in zip(parts, weights, strict=True)
        ]
        room = max(map(len, self.summary_options))
        return VarianceDerivatives(
            room + columns, np.concatenate(slopes, -1), room + 2 * self.knots
        )


@attrs.frozen(eq=False)
class SplinePricer:
    """Prices fixed options on one solver, for any parameters of a spline."""

    solver: DupireSolver
    options: Vanillas
    _sampled: _SampledSpline
    base: LocalCoefficients = LocalCoefficients(variance=1.0)
    """The coefficients of the equation where the spline is 1."""

    @classmethod
    def of(
        cls, spline: VolSpline, solver: DupireSolver, maturities: Array, strikes: Array
    ) -> "SplinePricer":
        """The pricer of some options, in order of expiry, with the spline as local volatility."""
        return cls(solver, Vanillas(solver, maturities, strikes), _SampledSpline(spline, solver))

    def _coefficients(self, parameters: Array) -> LocalCoefficients:
        squares = self._sampled.values(parameters) ** 2
        return self.base._replace(variance=self.base.variance * squares)

    def probabilities(self, parameters: Array) -> Array:
        """The discounted probabilities of the spot, by time and node."""
        return self.solver.probabilities(self._coefficients(parameters))

    def vols(self, parameters: Array) -> Array:
        """The options' implied volatilities."""
        return self.options.vols(self.probabilities(parameters))

    def vols_and_jacobian(self, parameters: Array) -> tuple[Array, Jacobian]:
        """The options' implied volatilities, and their derivatives in the parameters."""
        sampled, knots = self._sampled, self._sampled.knots
        states = self.solver.states(self._coefficients(parameters), sampled.derivatives(parameters))
        state = next(states)
        probabilities, stages, done, width = [state[:, 0].copy()], [], 0, 2 * knots
        for end, kept in zip(sampled.stage_ends, sampled.summary_options, strict=True):
            by_expiry = [np.zeros((0, width))]
            for index in range(len(probabilities), end + 1):
                state = next(states)
                probabilities.append(state[:, 0].copy())
                by_expiry.append(self.options.prices(index, state)[:, -width:])
            slopes = np.concatenate(by_expiry)
            transition = _summarise(state, self.solver.node_prices(state)[kept], width, knots)
            stages.append(Stage(slice(done, done + len(slopes)), slopes, transition))
            done, width = done + len(slopes), len(transition) + 2 * knots

        vols, vol_per_price = self.options.vols_and_slopes(np.array(probabilities))
        for stage in stages:
            stage.slopes[:] *= vol_per_price[stage.options, None]
        return vols, Jacobian(stages, knots)


def _summarise(state: Array, prices: Array, width: int, knots: int) -> Array:
    """Turn the derivatives in a state from those of one stage into those of the next, in place.

    Of the old summary and the earlier row, only the combinations that move some prices are kept.

    Args:
        state: Its last ``width`` columns are the derivatives in the summary and the two rows.
        prices: Those prices, for each column of the state.
        width: See ``state``.
        knots: The count of parameters in a row.

    Returns:
        The stage's transition, whose rows are orthonormal.
    """
    past = slice(-width, -knots)
    if not len(prices):
        return np.zeros((0, width - knots))
    basis = linalg.qr(prices[:, past].T, mode="economic", check_finite=False)[0]
    columns = np.hstack([matmul(state[:, past], basis), state[:, -knots:]])
    state[:, 1:] = 0
    state[:, -knots - columns.shape[1] : -knots] = columns
    return basis.T
