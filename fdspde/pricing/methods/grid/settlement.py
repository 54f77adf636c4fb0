"""A date of the schedule, run backward: ``u(x, s) = pay(x, s) + alive(x, s) u(x, next(x, s))``.

Values have the shape ``(layers, nodes, paths)``, and are in today's money. Where the outcome has a
kink or a jump it is averaged over the cells, so the error does not depend on where that falls.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import attrs
import numpy as np
from scipy import sparse

from ....arrays import Array, sparse_matmul
from ....grids import Grid
from ....smoothing import CellAverage, smooth
from ...contracts.terms import Settlement, Terms
from ..frame import Frame
from .layers import Layers, Stage, scenarios_of

#: The values just before a date from those just after, None after the last, and from V then.
Transfer = Callable[[Any, Array], Array]

# Once one grid's matrices have so many entries, those of later dates are built for each use. Daily
# fixings would otherwise fill the memory, and their fine grids get only a sweep or two.
_MOST_STORED = 2**20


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
    """Terms that read V, which are evaluated at every node of every path."""

    settle: Callable[[Array, Array, Array], Settlement]
    layers: Layers
    after: Layers | None
    spots: Array
    discount: float
    cells: CellAverage | None
    to_points: Any

    def __call__(self, u: Array | None, v: Array) -> Array:
        points, paths = len(self.spots), v.shape[1]
        spots, states = self.spots.repeat(paths), np.tile(v, points)
        if u is not None and self.cells:
            u = np.array([self.to_points @ layer for layer in u])
        layers = []
        for state in self.layers.states.T:
            pay, alive, after = self.settle(spots, states, state[:, None])
            value = self.discount * pay
            if u is not None and self.after is not None:
                targets, weights = self.after.locate(after, alive)
                value += (weights * u.reshape(len(u), -1)[targets, np.arange(len(pay))]).sum(axis=0)
            value = value.reshape(points, paths)
            layers.append(self.cells(value, filtered=u is None) if self.cells else value)
        return np.array(layers)


def settles_exercise(terms: Terms, frame: Frame) -> bool:
    """Whether exercise at maturity is part of that date: so it is unless a dividend is between."""
    paying = any(np.isclose(t, terms.maturity, rtol=1e-11) for t, _ in frame.model.dividends)
    return terms.may_exercise(terms.maturity) and not paying


def transfers(
    terms: Terms, stages: list[Stage], frame: Frame, grid: Grid, smoothed: bool
) -> dict[float, Transfer]:
    """One for each date after today. Unless ``smoothed``, the last payment keeps its values."""
    found: dict[float, Transfer] = {}
    terms_on = terms.settle_or_exercise if settles_exercise(terms, frame) else terms.settle
    line = _OnLine(frame, grid) if frame.dimension == 1 else None
    for stage, later in zip(stages, [*stages[1:], None], strict=True):
        if t := stage.t:
            settle, after = partial(terms_on, t), later.layers if later else None
            if line and line.stored > _MOST_STORED:
                found[t] = partial(_afresh, frame, grid, (settle, stage, after, smoothed))
            elif line:
                found[t] = line.transfer(settle, stage, after, smoothed)
            else:
                parts = _on_several(settle, t, frame, grid, stage.layers, after, smoothed)
                found[t] = _Fixed(*parts, frame.present(t))
    return found


def _afresh(frame: Frame, grid: Grid, date: tuple[Any, ...], u: Any, v: Array) -> Array:
    """Build the transfer of `_OnLine.transfer`'s arguments, for this one use."""
    return _OnLine(frame, grid).transfer(*date)(u, v)


class _OnLine:
    """Transfers for one asset. A daily schedule repeats itself, so the last parts are kept."""

    def __init__(self, frame: Frame, grid: Grid) -> None:
        self._frame, self._grid, (self._x,) = frame, grid, grid.axes
        self._last: dict[str, tuple[tuple[Any, ...], Any]] = {}
        self.stored = 0

    def _reused(self, name: str, inputs: tuple[Any, ...], build: Callable[[], Any]) -> Any:
        known = self._last.get(name)
        if not (
            known and len(known[0]) == len(inputs) and all(map(np.array_equal, known[0], inputs))
        ):
            self._last[name] = inputs, (built := build())
            self.stored += getattr(built, "nnz", 0)
        return self._last[name][1]

    def transfer(
        self, settle: Callable[..., Settlement], stage: Stage, after: Layers | None, smoothed: bool
    ) -> Transfer:
        frame, (t, layers, breaks, reads_v) = self._frame, stage
        cells, breaks = None, breaks / frame.units(t)[0]
        if len(breaks) if after else smoothed:
            cells = self._reused("cells", (breaks,), lambda: CellAverage(self._x, breaks.tolist()))
        points = cells.points if cells else self._x
        spots, discount = frame.spots(t, points), frame.present(t)
        if reads_v:
            to_points = self._grid.interpolation(points) if cells and after else None
            return _ByPath(settle, layers, after, spots, discount, cells, to_points)
        tried, states = scenarios_of(layers, spots)
        pay, alive, reached = settle(tried, frame.v0, states)
        pay = pay.reshape(len(layers), -1)
        if cells:
            pay = cells(pay.T, filtered=not after).T if pay.any() else pay[:, : len(self._x)]
        if after is None:
            return _Fixed(pay, None, discount)
        targets, weights = after.locate(reached, alive)
        matrix = self._reused(
            "matrix",
            (len(after), points, targets, weights),
            lambda: _matrix(targets, weights, len(layers), len(after), cells),
        )
        return _Fixed(pay, matrix, discount)


def _matrix(targets: Any, weights: Array, before: int, after: int, cells: Any) -> Any:
    """What takes the later layers to the earlier ones, node by node."""
    points = targets.shape[1] // before
    if cells is None:
        nodes, starts = (
            np.tile(np.arange(points), before),
            np.arange(0, weights.size + 1, len(weights)),
        )
        entries = weights.T.ravel(), (targets * points + nodes).T.ravel(), starts
        return sparse.csr_array(entries, shape=(before * points, after * points))
    pairs, column = np.unique(
        np.arange(before).repeat(points) * after + targets, return_inverse=True
    )
    place = np.tile(np.arange(points), before) * len(pairs) + column.reshape(targets.shape)
    shares = np.bincount(place.ravel(), weights.ravel(), points * len(pairs))
    return _by_node(cells(shares.reshape(points, -1), filtered=False), pairs, before, after)


def _by_node(shares: Array, pairs: Any, before: int, after: int) -> Any:
    """The matrix with ``shares[node, k]`` for the layers ``divmod(pairs[k], after)``."""
    nodes, (node, k) = len(shares), np.nonzero(np.abs(shares) > 1e-15)
    source, target = np.divmod(pairs[k], after)
    entries = shares[node, k], (source * nodes + node, target * nodes + node)
    return sparse.csr_array(entries, shape=(before * nodes, after * nodes))


def _on_several(
    settle: Callable[..., Settlement],
    t: float,
    frame: Frame,
    grid: Grid,
    layers: Layers,
    after: Layers | None,
    smoothed: bool,
) -> tuple[Array, Any]:
    """The payment and the matrix for several assets, whose breaks are not known."""

    def averaged(layer: int, target: int | None) -> Array:
        def part(x: Array) -> Array:
            spots = frame.spots(t, x.reshape(len(x), -1))
            pay, alive, reached = settle(spots, frame.v0, layers.states[:, layer, None])
            if after is not None and target is not None:
                targets, weights = after.locate(reached, alive)
                pay = (weights * (targets == target)).sum(axis=0)
            return pay.reshape(x.shape[1:])

        return smooth(part, grid, filtered=not after) if smoothed or after else part(grid.points)

    pay = np.array([averaged(layer, None) for layer in range(len(layers))])
    if after is None:
        return pay, None
    pairs = np.arange(len(layers) * len(after))
    shares = np.transpose([averaged(*divmod(pair, len(after))) for pair in pairs.tolist()])
    return pay, _by_node(shares, pairs, len(layers), len(after))
