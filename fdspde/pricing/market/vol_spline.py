"""A smooth positive function of time and spot with few parameters: a local volatility or leverage.

The function is linear in time between a few rows. Each row is the exponential of a cubic B-spline
in the moneyness that `SurfaceScales` defines, and is flat beyond the spline's ends. The parameters
are the B-splines' coefficients, row after row.

Quotes do not determine all of them, so a fit adds a penalty on bending (Tikhonov regularisation).
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...common.arrays import Array, Indices
from ...grids.stretching import Stretch
from .curves import LeverageTable
from .dupire_grids import Domain, log_nodes
from .surface_scales import SurfaceScales

# The moneyness between two knots. Listed strikes are about this far apart at long expiries.
_KNOT_SPACING = 0.15

# The knots cover at least so many standard deviations on each side, however few the quotes are.
_LEAST_DEVIATIONS = 2.5

# The knots go this far past the last quote, whose price depends on the volatility beyond it too.
_MARGIN = 3 * _KNOT_SPACING

# The spacing of the table's spots, which is so fine that no grid of the pricer sees its kinks.
_TABLE_SPACING = 0.02

# The table's spots stay within this distance of today's in the logarithm, so that none overflows.
_LARGEST_LOG = 30.0


class _Weight(NamedTuple):
    """The weight of a term of the penalty, relative to the squared curvature of a row.

    It is larger where no quote has a say: beyond the last strike, or between two rows that no
    expiry separates.
    """

    quoted: float
    unquoted: float

    def at(self, unquoted_share: Array) -> Array:
        return np.interp(unquoted_share, (0, 1), self)


# The squared slope of a row is penalised, so that the wings level off.
_SLOPE = _Weight(quoted=0.05, unquoted=10.0)

# A change in shape between two rows is penalised, so that a sparse expiry borrows its neighbours'.
_CHANGE_OF_SHAPE = _Weight(quoted=20.0, unquoted=300.0)

# A change in level is penalised only lightly, since each expiry's quotes fix its level well.
_CHANGE_OF_LEVEL = _Weight(quoted=1.0, unquoted=1000.0)


class _PenaltyTerm(NamedTuple):
    differences: sparse.csr_array
    """Takes the parameters to the differences whose squares are penalised."""
    weights: Array
    """A weight for each difference, with a row for each row of the spline or each pair of rows."""
    between_rows: bool


class VolSpline:
    """The family of functions that suits a surface's scales.

    Attributes:
        times: The time of each row.
        knots: The moneyness of the knots, which all rows share.
        shape: The counts of rows and of knots.
        next_expiry: For each row, the index of the first expiry that is not before it.
        scale_times: For each row, the time whose forward and deviation define its moneyness.
        table_spots: The spots at which `table` samples each row.
    """

    def __init__(self, scales: SurfaceScales) -> None:
        self.scales, self.times = scales, scales.row_times
        least = np.arcsinh(_LEAST_DEVIATIONS)
        low = min(scales.quoted_range.min(), -least) - _MARGIN
        high = max(scales.quoted_range.max(), least) + _MARGIN
        self.knots = _KNOT_SPACING * np.arange(low // _KNOT_SPACING, high // _KNOT_SPACING + 1)
        self.shape = len(self.times), len(self.knots)
        self.next_expiry = np.searchsorted(scales.expiries, self.times)
        # The first row serves from today on, so it is as wide as the end of its period.
        self.scale_times = np.maximum(self.times, 2 * self.times[0])

        # The table reaches to where every row has become flat.
        flat_from = self.knots[[0, -1]] + _KNOT_SPACING * np.array([-1, 1])
        spot = scales.carry.spot
        logs = np.log(scales.spots(self.scale_times[:, None], flat_from) / spot)
        logs = logs.clip(-_LARGEST_LOG, _LARGEST_LOG)
        domain = Domain(min(logs.min(), 0), max(logs.max(), 0))
        stretch = Stretch.around(0.0, float(scales.deviations(self.scale_times[0])))
        self.table_spots = spot * np.exp(log_nodes(stretch, domain, _TABLE_SPACING))
        self._table_basis = self.basis(np.arange(len(self.times)), self.table_spots[None])

    def basis(self, rows: Indices, spots: Array) -> tuple[Indices, Array]:
        """The four parameters that count at each spot, and their weights, along a new last axis.

        ``spots`` has a row for each of ``rows``.
        """
        moneyness = self.scales.moneyness(self.scale_times[rows, None], spots)
        position = (moneyness - self.knots[0]) / _KNOT_SPACING
        cell, s = np.divmod(position.clip(-2, len(self.knots) + 1), 1)
        r = 1 - s
        weights = np.stack([r**3, 4 - 3 * s * s * (1 + r), 4 - 3 * r * r * (1 + s), s**3], -1) / 6
        knots = (cell.astype(int)[..., None] + np.arange(-1, 3)).clip(0, len(self.knots) - 1)
        return knots + len(self.knots) * rows[:, None, None], weights

    def table_values(self, parameters: Array) -> Array:
        """The function by row, at `table_spots`."""
        columns, weights = self._table_basis
        return np.exp((parameters[columns] * weights).sum(axis=-1))

    def table(self, parameters: Array) -> LeverageTable:
        """The function, as the table that a model uses."""
        return LeverageTable(self.times, self.table_spots, self.table_values(parameters))

    def log_slopes(self, parameters: Array, times: Array, spots: Array) -> sparse.csr_array:
        """The derivatives of the function's logarithm, by parameter and flattened ``spots``.

        ``spots`` has a row for each of the ``times``.
        """
        row = np.interp(times, self.times, np.arange(len(self.times)))
        pairs = [self.basis(rows.astype(int), spots) for rows in (np.floor(row), np.ceil(row))]
        columns, weights = (np.array(part) for part in zip(*pairs, strict=True))
        shares = np.array([1 - row % 1, row % 1])[..., None]
        parts = shares * np.exp((parameters[columns] * weights).sum(axis=-1))
        slopes = (parts / parts.sum(axis=0))[..., None] * weights
        points = np.broadcast_to(np.arange(spots.size).reshape(*spots.shape, 1), columns.shape)
        entries = slopes.ravel(), (columns.ravel(), points.ravel())
        return sparse.csr_array(entries, shape=(len(parameters), spots.size))

    def penalty(self, stiffness: Array | float) -> sparse.csr_array:
        """The matrix ``P`` of the penalty ``parameters @ P @ parameters``, 0 for a constant.

        ``stiffness`` multiplies the penalty. It is one number, or one for each row.
        """
        of_rows = np.broadcast_to(stiffness, len(self.times))[:, None]
        of_pairs = np.minimum(of_rows[1:], of_rows[:-1])
        parts = []
        for differences, weights, between_rows in self._penalty_terms:
            scaled = weights * (of_pairs if between_rows else of_rows)
            parts.append(differences.T @ differences.multiply(scaled.reshape(-1, 1)))
        return sum(parts)

    @cached_property
    def _penalty_terms(self) -> list[_PenaltyTerm]:
        """The terms, scaled by the knots' spacing so that each approximates an integral."""
        rows, knots = self.shape
        low, high = self.scales.quoted_range_at(self.scale_times[:, None])
        outside = np.clip(np.maximum(low - self.knots, self.knots - high) / _MARGIN, 0, 1)
        each_knot = np.eye(knots)

        def term(in_row: Array, weights: Array, between_rows: bool = False) -> _PenaltyTerm:
            in_time = np.diff(np.eye(rows), axis=0) if between_rows else np.eye(rows)
            differences = sparse.kron(in_time, sparse.csr_array(in_row), "csr")
            return _PenaltyTerm(differences, weights, between_rows)

        curvature = np.full((rows, knots - 2), _KNOT_SPACING**-3)
        slope = _SLOPE.at((outside[:, 1:] + outside[:, :-1]) / 2) / _KNOT_SPACING
        terms = [
            term(np.diff(each_knot, 2, axis=0), curvature),
            term(np.diff(each_knot, axis=0), slope),
        ]
        if rows > 1:
            same_expiry = (np.diff(self.next_expiry)[:, None] == 0).astype(float)
            at_the_money = each_knot[[np.abs(self.knots).argmin()]]
            shape = _CHANGE_OF_SHAPE.at((outside[1:] + outside[:-1]) / 2 + same_expiry)
            terms += [
                term(each_knot - at_the_money, shape * _KNOT_SPACING, between_rows=True),
                term(at_the_money, _CHANGE_OF_LEVEL.at(same_expiry), between_rows=True),
            ]
        return terms
