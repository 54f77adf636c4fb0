"""A date of the schedule, run backward: ``u(x, s) = pay(x, s) + alive(x, s) u(x, next(x, s))``.

Here ``s`` is the contract's state, and values are in today's money. Where the outcome has a kink or
a jump it is averaged over the cells, so the error does not depend on where that falls. The outcome
is then evaluated at Gauss points on each side of the break, which make a *quadrature*.
"""

from itertools import accumulate, pairwise

import attrs
import numpy as np
from scipy import sparse

from ....common import buffers
from ....common.arrays import Array, Indices, along_axis, sparse_matmul
from ....events import Event, Moment
from ....grids.base import Grid
from ....grids.smoothing import CellAverage
from ..frame import Frame
from ..survey.schedule import ScheduleDate
from .layers import scenarios_of

# Once one grid's matrices have so many entries, those of later dates are built for each use. Daily
# fixings would otherwise fill the memory, and their fine grids get only a sweep or two.
_MOST_STORED = 2**22

# An averaged share below this is rounding, and is left out of a matrix.
_NEGLIGIBLE = 1e-15


def settlements(dates: list[ScheduleDate], frame: Frame, grid: Grid, smoothed: bool) -> list[Event]:
    """The event of each date. Unless ``smoothed``, the last payment keeps its point values."""
    builder, events = _Builder(frame, grid), list[Event]()
    for date in dates:
        full = builder.stored > _MOST_STORED
        events.append(_BuiltOnUse(frame, date, smoothed) if full else builder.build(date, smoothed))
    return events


def settlement_at_points(date: ScheduleDate, frame: Frame, x: Array) -> Event:
    """A date's event for values at any points ``x`` of one asset, with no averaging."""
    spots, discount = frame.spots(date.t, x), frame.present(date.t)
    if date.period.reads_v:
        return _ByPath(date, spots, discount)
    tried, states = scenarios_of(date.layers, spots)
    pay, alive, reached = date.settle(tried, frame.v0, states)
    paid = discount * pay.reshape(-1, len(x))
    if date.after is None:
        return _Linear(paid)
    targets, weights = date.after.locate(reached, alive)
    columns = targets * len(x) + np.resize(np.arange(len(x)), len(pay))
    entries = weights.T.ravel(), columns.T.ravel(), np.arange(0, weights.size + 1, len(weights))
    return _Linear(paid, sparse.csr_array(entries, shape=(len(pay), len(date.after) * len(x))))


@attrs.frozen(eq=False)
class _Linear(Event):
    """A settlement that does not read V: a payment, and one matrix for all columns."""

    paid: Array
    """The payment, of the shape ``(layers, nodes)``."""
    matrix: sparse.csr_array | None = None
    """Of the shape ``(layers * nodes, later layers * nodes)``. The last date has none."""

    def apply(self, u: Array, moment: Moment) -> Array:
        if self.matrix is None:
            return buffers.filled((*self.paid.shape, u.shape[2]), self.paid[..., None])
        values = sparse_matmul(self.matrix, u.reshape(-1, u.shape[2]), self.paid.ravel())
        return values.reshape(*self.paid.shape, -1)

    def adjoint(self, weights: Array, moment: Moment) -> Array:
        if self.matrix is None:
            return weights[:0]
        later = self.matrix.T @ weights.reshape(-1, weights.shape[2])
        return later.reshape(-1, *weights.shape[1:])


@attrs.frozen(eq=False)
class _ByPath(Event):
    """A settlement that reads V, and so is evaluated at every point of every path."""

    date: ScheduleDate
    spots: Array
    discount: float
    cells: CellAverage | None = None
    """If given, the spots are those of this quadrature, and the result is averaged."""
    to_points: sparse.csr_array | None = None
    """Interpolates the later values at those spots."""

    def apply(self, u: Array, moment: Moment) -> Array:
        points, paths, later = len(self.spots), u.shape[2], self.date.after
        spots, v = self.spots.repeat(paths), np.tile(moment.v, points)
        if self.to_points is not None:
            u = np.array([self.to_points @ layer for layer in u])
        layers = []
        for state in self.date.layers.states.T:
            pay, alive, after = self.date.settle(spots, v, state[:, None])
            value = self.discount * pay
            if later is not None:
                targets, weights = later.locate(after, alive)
                value += (weights * u.reshape(len(u), -1)[targets, np.arange(len(pay))]).sum(axis=0)
            value = value.reshape(points, paths)
            layers.append(self.cells(value, filtered=later is None) if self.cells else value)
        return np.array(layers)

    def adjoint(self, weights: Array, moment: Moment) -> Array:
        points, paths, later = len(self.spots), weights.shape[2], self.date.after
        if later is None:
            return weights[:0]
        spots, v = self.spots.repeat(paths), np.tile(moment.v, points)
        if self.cells:
            weights = along_axis(self.cells.matrix.T, weights)
        out = np.zeros((len(later), len(spots)))
        for state, layer in zip(self.date.layers.states.T, weights, strict=True):
            _, alive, after = self.date.settle(spots, v, state[:, None])
            for targets, shares in zip(*later.locate(after, alive), strict=True):
                out[targets, np.arange(len(spots))] += shares * layer.ravel()
        at_points = out.reshape(-1, points, paths)
        return at_points if self.to_points is None else along_axis(self.to_points.T, at_points)


@attrs.frozen(eq=False)
class _BuiltOnUse(Event):
    """A settlement whose matrix is built for each use, and not stored."""

    frame: Frame
    date: ScheduleDate
    smoothed: bool

    def apply(self, u: Array, moment: Moment) -> Array:
        return self._built(moment).apply(u, moment)

    def adjoint(self, weights: Array, moment: Moment) -> Array:
        return self._built(moment).adjoint(weights, moment)

    def _built(self, moment: Moment) -> Event:
        return _Builder(self.frame, moment.grid).build(self.date, self.smoothed)


class _Builder:
    """Builds the settlements for one asset, date after date.

    A daily schedule repeats itself, so each date reuses what it can of the one before.

    Attributes:
        stored: The count of entries in the matrices built so far.
    """

    def __init__(self, frame: Frame, grid: Grid) -> None:
        self._frame, self._grid, (self._x,) = frame, grid, grid.axes
        self._quadratures: dict[bytes, CellAverage] = {}  # by their breaks
        self._last_inputs: tuple[Array | Indices, ...] = ()
        self._last_matrix: sparse.csr_array | None = None
        self.stored = 0

    def build(self, date: ScheduleDate, smoothed: bool) -> Event:
        """A date's event: on the nodes if nothing needs averaging, and else by a quadrature."""
        frame, t, last = self._frame, date.t, date.after is None
        if not (smoothed if last else any(map(len, date.breaks))):
            event = settlement_at_points(date, frame, self._x)
            if isinstance(event, _Linear) and event.matrix is not None:
                self.stored += event.matrix.nnz
            return event
        unit = frame.units(t)[0]
        if not date.period.reads_v:
            return self._averaged(date, self._quadratures_for([x / unit for x in date.breaks]))
        (cells,) = self._quadratures_for([np.unique(np.concatenate(date.breaks)) / unit])
        to_points = None if last else self._grid.interpolation(cells.points)
        return _ByPath(date, frame.spots(t, cells.points), frame.present(t), cells, to_points)

    def _quadratures_for(self, breaks: list[Array]) -> list[CellAverage]:
        """The quadrature that averages across each of some sets of breaks."""
        kept, self._quadratures = self._quadratures, {}
        for points in breaks:
            if (key := points.tobytes()) not in self._quadratures:
                self._quadratures[key] = kept.get(key) or CellAverage(self._x, points)
        return [self._quadratures[points.tobytes()] for points in breaks]

    def _averaged(self, date: ScheduleDate, quadratures: list[CellAverage]) -> Event:
        """A settlement that does not read V, with each layer averaged by its own quadrature."""
        frame, after = self._frame, date.after
        points = np.concatenate([cells.points for cells in quadratures])
        counts = [len(cells.points) for cells in quadratures]
        states = date.layers.states.repeat(counts, axis=1)
        pay, alive, reached = date.settle(frame.spots(date.t, points), frame.v0, states)
        parts = [slice(*ends) for ends in pairwise([0, *accumulate(counts)])]
        paid = np.zeros((len(quadratures), len(self._x)))
        if pay.any():
            for row, cells, part in zip(paid, quadratures, parts, strict=True):
                row[:] = frame.present(date.t) * cells(pay[part], filtered=after is None)
        if after is None:
            return _Linear(paid)

        targets, weights = after.locate(reached, alive)
        inputs = np.array([len(after)]), points, targets, weights
        if self._last_matrix is None or not all(map(np.array_equal, self._last_inputs, inputs)):
            shares = [
                cells.of_sparse(targets[:, part], weights[:, part])
                for cells, part in zip(quadratures, parts, strict=True)
            ]
            self._last_inputs, self._last_matrix = inputs, _by_node(shares, len(after))
            self.stored += self._last_matrix.nnz
        return _Linear(paid, self._last_matrix)


def _by_node(shares: list[tuple[Indices, Array]], after: int) -> sparse.csr_array:
    """The matrix that takes ``after`` later layers to the earlier ones, node by node.

    For each earlier layer, ``shares`` has the later ones that it leads to, and their weights in the
    shape ``(nodes, those layers)``.
    """
    counts, columns, entries = [np.zeros(1, np.intp)], [], []
    for targets, weights in shares:
        node, k = np.nonzero(np.abs(weights) > _NEGLIGIBLE)
        counts.append(np.bincount(node, minlength=len(weights)))
        columns.append(targets[k] * len(weights) + node)
        entries.append(weights[node, k])
    parts = np.concatenate(entries), np.concatenate(columns), np.concatenate(counts).cumsum()
    return sparse.csr_array(parts, shape=(len(parts[2]) - 1, after * len(counts[1])))
