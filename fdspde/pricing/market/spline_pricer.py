"""The implied volatilities that a `VolSpline` gives to some options, and their derivatives.

The variance in Dupire's equation is the spline's square times a known base. For a local volatility
the base is 1. For a leverage it is the model's own variance given the spot.
"""

from collections.abc import Iterable
from functools import cached_property

import attrs
import numpy as np

from ...common.arrays import Array, Indices
from ...grids.times import indices
from .black_scholes import implied_deviation, vega
from .dupire import DupireSolver, LocalCoefficients, VarianceDerivatives
from .vol_spline import VolSpline

# An option with a smaller vega is given no derivatives, since dividing by it would overflow.
_LEAST_VEGA = 1e-200


class Vanillas:
    """Options out of the money, in order of expiry, to be priced from a solver's states."""

    def __init__(self, solver: DupireSolver, maturities: Array, strikes: Array) -> None:
        self._solver = solver
        self._root_times = np.sqrt(maturities)
        expiries, self._expiry = np.unique(maturities, return_inverse=True)
        self._time_indices = indices("maturities", expiries, solver.times)
        self._strikes = strikes / solver.carry.units(expiries)[self._expiry]
        self._calls = strikes > solver.carry.forwards(expiries)[self._expiry]
        groups = (self._expiry == i for i in range(len(expiries)))
        self._interpolations = [
            solver.interpolation(self._strikes[own], self._calls[own]) for own in groups
        ]

    @cached_property
    def _payoffs(self) -> list[Array]:
        """For each expiry, the matrix from the probabilities to the prices."""
        at_nodes = self._solver.node_prices(np.eye(len(self._solver.x)))
        return [interpolation @ at_nodes for interpolation in self._interpolations]

    def _prices(self, expiry: int, state: Array) -> Array:
        if state.shape[1] > 1:  # one product is then far quicker than sums down each column
            return self._payoffs[expiry] @ state
        return self._interpolations[expiry] @ self._solver.node_prices(state)

    def vols(self, probabilities: Array) -> Array:
        """The implied volatilities, from `DupireSolver.probabilities`."""
        return self.vols_and_slopes(probabilities[..., None])[0]

    def vols_and_slopes(self, states: Iterable[Array]) -> tuple[Array, Array]:
        """The implied volatilities, and their Jacobian, from `DupireSolver.states`."""
        by_expiry: list[Array] = []
        bonds, assets = [], []
        for i, state in enumerate(states):
            for _ in range(self._time_indices.count(i)):
                by_expiry.append(self._prices(len(by_expiry), state))
                bonds.append(state[:, 0].sum())
                assets.append((state[:, 0] * self._solver.x).sum())
        # The solver's own bond and forward cancel the noise that a simulated base leaves in them.
        discounts = np.array(bonds)[self._expiry]
        forwards = np.divide(assets, bonds)[self._expiry]
        columns = np.concatenate(by_expiry)
        prices, slopes = columns[:, 0] / discounts, columns[:, 1:]

        signs = np.where(self._calls, 1, -1)
        deviations = implied_deviation(signs, forwards, self._strikes, prices)
        vegas = vega(forwards, self._strikes, deviations) * self._root_times
        responds = (prices > 0) & (vegas > _LEAST_VEGA)
        vol_per_price = np.divide(1, vegas, out=np.zeros(len(vegas)), where=responds)
        slopes *= (vol_per_price / discounts)[:, None]
        return deviations / self._root_times, slopes


class _SampledSpline:
    """A spline at the steps and nodes of a solver.

    The values are interpolated in the spline's table, just as a model will do with the result.
    """

    def __init__(self, spline: VolSpline, solver: DupireSolver) -> None:
        self._spline, self._spots = spline, solver.spots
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

    @cached_property
    def _basis(self) -> tuple[Indices, list[Array]]:
        """The parameters that count at each step and node, and their weights in the two rows."""
        earlier, later = (self._spline.basis(rows, self._spots) for rows in self._rows)
        return np.concatenate([earlier[0], later[0]], axis=-1), [earlier[1], later[1]]

    def derivatives(self, parameters: Array) -> VarianceDerivatives:
        """The derivatives of the logarithm of the function's square."""
        columns, weights = self._basis
        parts = self._contributions(parameters)
        total = parts[0] + parts[1]
        slopes = [
            (2 * part / total)[..., None] * weight
            for part, weight in zip(parts, weights, strict=True)
        ]
        return VarianceDerivatives(columns, np.concatenate(slopes, axis=-1), len(parameters))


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
        return self.options.vols_and_slopes(self.solver.states(self._coefficients(parameters)))[0]

    def vols_and_slopes(self, parameters: Array) -> tuple[Array, Array]:
        """The options' implied volatilities, and their derivatives by option and parameter."""
        derivatives = self._sampled.derivatives(parameters)
        states = self.solver.states(self._coefficients(parameters), derivatives)
        return self.options.vols_and_slopes(states)
