"""A date of the schedule, run backward: ``u(x, s) = pay(x, s) + alive(x, s) u(x, next(x, s))``.

Values have the shape ``(layers, nodes, paths)``, and are in today's money. Where the outcome has a
kink or a jump it is averaged over the cells, so the error does not depend on where that falls.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import attrs
import numpy as np
from scipy import sparse

from ....common.arrays import Array, Indices, sparse_matmul
from ....grids.base import Grid
from ....grids.smoothing import CellAverage, smooth
from ...contracts.terms import Settlement, Terms
from ..frame import Frame
from ..survey.trials import layer_breaks
from .layers import Layers, Period, scenarios_of

#: The values just before a date from those just after, None after the last, and from V then.
Transfer = Callable[[Any, Array], Array]

# Once one grid's matrices have so many entries, those of later dates are built for each use. Daily
# fixings would otherwise fill the memory, and their fine grids get only a sweep or two.
_MOST_STORED = 2**22

# An averaged share below this is rounding, and is left out of a matrix.
_NEGLIGIBLE = 1e-15


class Date(NamedTuple):
    """A date of the schedule between its two periods."""

    terms: Terms
    period: Period
    after: Layers | None
    """The states in the period that follows, if any does."""
    with_exercise: bool
    """Whether exercise at maturity is a part of its outcome."""

    def settle(self, spots: Array, v: Array, states: Array) -> Settlement:
        """Its outcome in some scenarios."""
        term = self.terms.settle_or_exercise if self.with_exercise else self.terms.settle
        return term(self.period.t, spots, v, states)

    @property
    def breaks(self) -> list[Array]:
        """For each layer, the spots at which its outcome jumps or bends. One asset only."""
        return layer_breaks(self.terms, self.period, self.after)


def dates_of(terms: Terms, periods: Sequence[Period], frame: Frame) -> list[Date]:
    """A contract's dates after today."""
    after = [period.layers for period in periods[1:]]
    pairs = zip(periods, [*after, None], strict=True)
    return [Date(terms, *pair, settles_exercise(terms, frame)) for pair in pairs if pair[0].t]


def settles_exercise(terms: Terms, frame: Frame) -> bool:
    """Whether exercise at maturity is part of that date: so it is unless a dividend is between."""
    paying = any(np.isclose(t, terms.maturity, rtol=1e-11) for t, _ in frame.model.dividends)
    return terms.may_exercise(terms.maturity) and not paying


@attrs.frozen(eq=False)
class _Fixed:
    """Terms that do not read V: a payment, and one matrix for all paths."""

    pay: Array
    matrix: Any = None
    discount: float = 1.0

    def __call__(self, u: Array | None, v: Array) -> Array:
        pay = self.discount * self.pay
        if u is None:
            return pay[..., None].repeat(v.shape[1], axis=2)
        values = sparse_matmul(self.matrix, u.reshape(-1, u.shape[2]), pay.ravel())
        return values.reshape(*pay.shape, -1)


@attrs.frozen(eq=False)
class _ByPath:
    """Terms that read V, which are evaluated at every point of every path."""

    date: Date
    spots: Array
    discount: float
    cells: CellAverage | None = None
    to_points: Any = None

    def __call__(self, u: Array | None, v: Array) -> Array:
        points, paths, later = len(self.spots), v.shape[1], self.date.after
        spots, states = self.spots.repeat(paths), np.tile(v, points)
        if u is not None and self.cells:
            u = np.array([self.to_points @ layer for layer in u])
        layers = []
        for state in self.date.period.layers.states.T:
            pay, alive, after = self.date.settle(spots, states, state[:, None])
            value = self.discount * pay
            if u is not None and later is not None:
                targets, weights = later.locate(after, alive)
                value += (weights * u.reshape(len(u), -1)[targets, np.arange(len(pay))]).sum(axis=0)
            value = value.reshape(points, paths)
            layers.append(self.cells(value, filtered=u is None) if self.cells else value)
        return np.array(layers)


def transfers(dates: list[Date], frame: Frame, grid: Grid, smoothed: bool) -> list[Transfer]:
    """One for each date. Unless ``smoothed``, the last payment keeps its values."""
    if frame.dimension > 1:
        return [_on_several(date, frame, grid, smoothed) for date in dates]
    line = _OnLine(frame, grid)
    return [
        partial(_afresh, frame, grid, date, smoothed)
        if line.stored > _MOST_STORED
        else line.transfer(date, smoothed)
        for date in dates
    ]


def _afresh(frame: Frame, grid: Grid, date: Date, smoothed: bool, u: Any, v: Array) -> Array:
    """Build a date's transfer for this one use."""
    return _OnLine(frame, grid).transfer(date, smoothed)(u, v)


def at_points(date: Date, frame: Frame, x: Array) -> Transfer:
    """A date's transfer for values at any points ``x`` of one asset, with no averaging."""
    spots, discount = frame.spots(date.period.t, x), frame.present(date.period.t)
    if date.period.reads_v:
        return _ByPath(date, spots, discount)
    tried, states = scenarios_of(date.period.layers, spots)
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

    def transfer(self, date: Date, smoothed: bool) -> Transfer:
        frame, t, after = self._frame, date.period.t, date.after
        breaks, discount = [points / frame.units(t)[0] for points in date.breaks], frame.present(t)
        if not (any(map(len, breaks)) if after else smoothed):
            plain = at_points(date, frame, self._x)
            self.stored += plain.matrix.nnz if isinstance(plain, _Fixed) and after else 0
            return plain
        if date.period.reads_v:
            (cells,) = self._averages([np.unique(np.concatenate(breaks))])
            to_points = self._grid.interpolation(cells.points) if after else None
            return _ByPath(date, frame.spots(t, cells.points), discount, cells, to_points)

        rules = self._averages(breaks)
        points, counts = np.concatenate([c.points for c in rules]), [len(c.points) for c in rules]
        states = date.period.layers.states.repeat(counts, axis=1)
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


def _on_several(date: Date, frame: Frame, grid: Grid, smoothed: bool) -> Transfer:
    """A date's transfer for several assets, whose breaks are not known."""
    t, layers, after = date.period.t, date.period.layers, date.after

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
