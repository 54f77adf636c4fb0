"""A date of the schedule, run backward: ``u(x, s) = pay(x, s) + alive(x, s) u(x, next(x, s))``.

Values have the shape ``(layers, nodes, paths)``, and are in today's money. Where the outcome has a
kink or a jump it is averaged over the cells, so the error does not depend on where that falls.
"""

from typing import Any

import attrs
import numpy as np
from scipy import sparse

from ....common.arrays import Array, Indices, sparse_matmul
from ....events import Event, Moment
from ....grids.base import Grid
from ....grids.smoothing import CellAverage, smooth
from ..frame import Frame
from ..survey.schedule import ScheduleDate
from .layers import scenarios_of

# Once one grid's matrices have so many entries, those of later dates are built for each use. Daily
# fixings would otherwise fill the memory, and their fine grids get only a sweep or two.
_MOST_STORED = 2**22

# An averaged share below this is rounding, and is left out of a matrix.
_NEGLIGIBLE = 1e-15


@attrs.frozen(eq=False)
class _Fixed(Event):
    """Terms that do not read V: a payment, and one matrix for all paths."""

    pay: Array
    matrix: Any = None
    discount: float = 1.0

    def apply(self, u: Array, moment: Moment) -> Array:
        pay = self.discount * self.pay
        if self.matrix is None:
            return pay[..., None].repeat(u.shape[2], axis=2)
        values = sparse_matmul(self.matrix, u.reshape(-1, u.shape[2]), pay.ravel())
        return values.reshape(*pay.shape, -1)


@attrs.frozen(eq=False)
class _ByPath(Event):
    """Terms that read V, which are evaluated at every point of every path."""

    date: ScheduleDate
    spots: Array
    discount: float
    cells: CellAverage | None = None
    to_points: Any = None

    def apply(self, u: Array, moment: Moment) -> Array:
        v = moment.v
        points, paths, later = len(self.spots), v.shape[1], self.date.after
        spots, states = self.spots.repeat(paths), np.tile(v, points)
        if later is not None and self.cells:
            u = np.array([self.to_points @ layer for layer in u])
        layers = []
        for state in self.date.layers.states.T:
            pay, alive, after = self.date.settle(spots, states, state[:, None])
            value = self.discount * pay
            if later is not None:
                targets, weights = later.locate(after, alive)
                value += (weights * u.reshape(len(u), -1)[targets, np.arange(len(pay))]).sum(axis=0)
            value = value.reshape(points, paths)
            layers.append(self.cells(value, filtered=later is None) if self.cells else value)
        return np.array(layers)


def settlements(dates: list[ScheduleDate], frame: Frame, grid: Grid, smoothed: bool) -> list[Event]:
    """One for each date. Unless ``smoothed``, the last payment keeps its values."""
    if frame.dimension > 1:
        return [_on_several(date, frame, grid, smoothed) for date in dates]
    line = _OnLine(frame, grid)
    return [
        _BuiltOnUse(frame, date, smoothed)
        if line.stored > _MOST_STORED
        else line.settlement(date, smoothed)
        for date in dates
    ]


@attrs.frozen(eq=False)
class _BuiltOnUse(Event):
    """A date's settlement whose matrix is built for each use, and not stored."""

    frame: Frame
    date: ScheduleDate
    smoothed: bool

    def apply(self, u: Array, moment: Moment) -> Array:
        settlement = _OnLine(self.frame, moment.grid).settlement(self.date, self.smoothed)
        return settlement.apply(u, moment)


def settlement_at_points(date: ScheduleDate, frame: Frame, x: Array) -> Event:
    """A date's transfer for values at any points ``x`` of one asset, with no averaging."""
    spots, discount = frame.spots(date.t, x), frame.present(date.t)
    if date.period.reads_v:
        return _ByPath(date, spots, discount)
    tried, states = scenarios_of(date.layers, spots)
    pay, alive, reached = date.settle(tried, frame.v0, states)
    if date.after is None:
        return _Fixed(pay.reshape(-1, len(x)), None, discount)
    targets, weights = date.after.locate(reached, alive)
    columns = targets * len(x) + np.resize(np.arange(len(x)), len(pay))
    entries = weights.T.ravel(), columns.T.ravel(), np.arange(0, weights.size + 1, len(weights))
    matrix = sparse.csr_array(entries, shape=(len(pay), len(date.after) * len(x)))
    return _Fixed(pay.reshape(-1, len(x)), matrix, discount)


class _OnLine:
    """Transfers for one asset. A daily schedule repeats itself, so the last parts are kept."""

    def __init__(self, frame: Frame, grid: Grid) -> None:
        self._frame, self._grid, (self._x,) = frame, grid, grid.axes
        self._cells: dict[bytes, CellAverage] = {}
        self._last: tuple[tuple[Any, ...], Any] = (), None
        self.stored = 0

    def _averages(self, breaks: list[Array]) -> list[CellAverage]:
        """The rule that averages across each of some sets of breaks."""
        kept, self._cells = self._cells, {}
        for points in breaks:
            if (key := points.tobytes()) not in self._cells:
                self._cells[key] = kept.get(key) or CellAverage(self._x, points)
        return [self._cells[points.tobytes()] for points in breaks]

    def settlement(self, date: ScheduleDate, smoothed: bool) -> Event:
        frame, t, after = self._frame, date.t, date.after
        breaks, discount = [points / frame.units(t)[0] for points in date.breaks], frame.present(t)
        if not (any(map(len, breaks)) if after else smoothed):
            plain = settlement_at_points(date, frame, self._x)
            self.stored += plain.matrix.nnz if isinstance(plain, _Fixed) and after else 0
            return plain
        if date.period.reads_v:
            (cells,) = self._averages([np.unique(np.concatenate(breaks))])
            to_points = self._grid.interpolation(cells.points) if after else None
            return _ByPath(date, frame.spots(t, cells.points), discount, cells, to_points)

        rules = self._averages(breaks)
        points, counts = np.concatenate([c.points for c in rules]), [len(c.points) for c in rules]
        states = date.layers.states.repeat(counts, axis=1)
        pay, alive, reached = date.settle(frame.spots(t, points), frame.v0, states)
        parts = [slice(end - n, end) for n, end in zip(counts, np.cumsum(counts), strict=True)]
        averaged = np.zeros((len(rules), len(self._x)))
        for layer, (cells, part) in enumerate(zip(rules, parts, strict=True) if pay.any() else ()):
            averaged[layer] = cells(pay[part], filtered=not after)
        if after is None:
            return _Fixed(averaged, None, discount)
        targets, weights = after.locate(reached, alive)
        inputs: tuple[Any, ...] = len(after), points, targets, weights
        if not (self._last[0] and all(map(np.array_equal, self._last[0], inputs))):
            shares = (
                cells.of_sparse(targets[:, part], weights[:, part])
                for cells, part in zip(rules, parts, strict=True)
            )
            self._last = inputs, _by_node(list(shares), len(after))
            self.stored += self._last[1].nnz
        return _Fixed(averaged, self._last[1], discount)


def _by_node(shares: list[tuple[Indices, Array]], after: int) -> Any:
    """The matrix that takes the later layers to the earlier ones, node by node.

    For each earlier layer, ``shares`` has some later ones and their weights, by node and layer.
    """
    counts, columns, entries = [np.zeros(1, np.intp)], [], []
    for targets, weights in shares:
        node, k = np.nonzero(np.abs(weights) > _NEGLIGIBLE)
        counts.append(np.bincount(node, minlength=len(weights)))
        columns.append(targets[k] * len(weights) + node)
        entries.append(weights[node, k])
    parts = np.concatenate(entries), np.concatenate(columns), np.concatenate(counts).cumsum()
    return sparse.csr_array(parts, shape=(len(parts[2]) - 1, after * len(counts[1])))


def _on_several(date: ScheduleDate, frame: Frame, grid: Grid, smoothed: bool) -> Event:
    """A date's transfer for several assets, whose breaks are not known."""
    t, layers, after = date.t, date.layers, date.after

    def averaged(layer: int, target: int | None) -> Array:
        def part(x: Array) -> Array:
            spots = frame.spots(t, x.reshape(len(x), -1))
            pay, alive, reached = date.settle(spots, frame.v0, layers.states[:, layer, None])
            if after is not None and target is not None:
                targets, weights = after.locate(reached, alive)
                pay = (weights * (targets == target)).sum(axis=0)
            return pay.reshape(x.shape[1:])

        return smooth(part, grid, filtered=not after) if smoothed or after else part(grid.points)

    pay = np.array([averaged(layer, None) for layer in range(len(layers))])
    if after is None:
        return _Fixed(pay, None, frame.present(t))
    targets = np.arange(len(after))
    shares = [
        (targets, np.transpose([averaged(layer, target) for target in range(len(after))]))
        for layer in range(len(layers))
    ]
    return _Fixed(pay, _by_node(shares, len(after)), frame.present(t))
