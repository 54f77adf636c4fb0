"""One contract on one grid: what happens at each time, and how today's values give its price."""

from bisect import bisect_left
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import attrs
import numpy as np

from ....common.arrays import Array, Indices
from ....grids.base import Grid
from ....grids.smoothing import CellAverage
from ....grids.times import indices
from ...contracts.terms import Terms, without_v
from ..frame import Frame
from ..memo import Memo
from ..query import Query
from ..simulation.exercise_rule import Waiting
from ..simulation.spot_paths import dividends_due
from ..survey.trials import exercise_levels
from .barriers import BarrierRegions
from .dividends import Dividend
from .layers import Layers, Period, scenarios_of
from .reading import Reading
from .settlement import Date, Transfer, at_points, dates_of, settles_exercise, transfers


@attrs.frozen(eq=False)
class ExerciseChance:
    """A chance to exercise. A method decides it, from what it knows of the value of waiting."""

    terms: Terms
    t: float
    discount: float
    spots: Array
    layers: Layers
    known: Array | None
    """`paid`, if that does not depend on V."""
    axes: Sequence[Array]
    """The points at which the values are given, for each asset."""
    on_nodes: bool
    """If not, the values are at the points of a quadrature, and are averaged afterwards."""

    def paid(self, v: Array) -> Array:
        """What exercise pays in today's money, by layer and node together, and by path or 1."""
        if self.known is not None:
            return self.known
        paths = v.shape[1]
        spots, states = (a.repeat(paths, axis=-1) for a in scenarios_of(self.layers, self.spots))
        paid = self.terms.exercise(self.t, spots, np.tile(v, spots.shape[-1] // paths), states)
        return self.discount * paid.reshape(-1, paths)

    def waiting(self, place: int, table: Array) -> Waiting:
        """The value of letting it pass, from a `Waiting.table` and the index of its time."""
        return Waiting(self.t, place, self.axes, self.layers, table)


@attrs.frozen(eq=False)
class _Averaged:
    """Takes values from the points of a quadrature back to the nodes."""

    cells: CellAverage
    order: Indices
    """Where each of its points stands among the values, which are in increasing order."""

    def __call__(self, u: Array, v: Array) -> Array:
        return np.array([self.cells(layer[self.order], filtered=False) for layer in u])


class Timeline(NamedTuple):
    """A contract on given times, read backward from its maturity."""

    regions: list[BarrierRegions]
    """For each step up to the maturity."""
    events: dict[int, list[Transfer | ExerciseChance]]
    """By index of time, in the order in which they apply. Today's are left to `Reading`."""
    rough: set[int]
    """The indices at which the events leave kinks."""


class ContractOnGrid:
    """What a contract needs of one grid, whatever the time steps."""

    def __init__(
        self, terms: Terms, periods: list[Period], frame: Frame, grid: Grid, smoothed: bool
    ) -> None:
        self.terms, self.frame, self.grid = terms, frame, grid
        self.dates = dates_of(terms, periods, frame)
        self.periods = [date.period for date in self.dates]
        self.transfers = transfers(self.dates, frame, grid, smoothed)
        self._points = grid.points
        self._memo = Memo()

    def _regions(self, layers: Layers, t: float) -> BarrierRegions:
        """Those of a step that has ``t`` in its middle."""
        barriers = tuple(
            barrier for barrier in self.terms.barriers if barrier.start < t < barrier.end
        )
        key = "walls", barriers, len(layers), layers.states.tobytes() if barriers else None
        return self._memo.once(key, lambda: BarrierRegions(self.terms, layers, barriers, self.grid))

    def right(self, t: float, layers: Layers) -> ExerciseChance:
        """The chance to exercise at a time, on the nodes."""
        return self._memo.once(("right", t, id(layers)), lambda: self._right(t, layers, None))

    def _right(self, t: float, layers: Layers, x: Array | None) -> ExerciseChance:
        spots, discount = (
            self.frame.spots(t, self._points if x is None else x),
            self.frame.present(t),
        )
        paid = without_v(self.terms.exercise, t, *scenarios_of(layers, spots))
        known = None if paid is None else discount * paid[:, None]
        axes = self.grid.axes if x is None else [x]
        return ExerciseChance(self.terms, t, discount, spots, layers, known, axes, x is None)

    def _between_nodes(
        self, t: float, period: Period, breaks: Array, regions: BarrierRegions, date: Date | None
    ) -> list[Transfer | ExerciseChance]:
        """Exercise across some breaks: interpolate, settle any date, decide, and average.

        A decision on the nodes would be off by half a cell at a jump, which is of first order.
        ``regions`` hold the values that come in.
        """
        cells = CellAverage(self.grid.axes[0], breaks / self.frame.units(t)[0])
        x, order = np.unique(cells.points, return_inverse=True)
        spread = Dividend(regions.lookup(self.frame, x[None]), None, self.frame.present(t))
        settled = [at_points(date, self.frame, x)] if date else []
        return [spread, *settled, self._right(t, period.layers, x), _Averaged(cells, order)]

    def window(self, times: Array) -> range:
        """The indices of the times in the window of exercise."""
        if not self.terms.exercise_window:
            return range(0)
        ends = np.maximum(self.terms.exercise_window, times[0])
        start, end = indices("exercise_window", ends, times)
        return range(start, end + 1)

    def timeline(self, times: Array, floored: bool = False) -> Timeline:
        """The contract on times that hit its knots.

        ``floored`` is for a method that holds the values above what exercise pays while it steps
        through the `window`. It gets a `ExerciseChance` there only where it could find them below.
        """
        terms, frame, periods, listed = self.terms, self.frame, self.periods, times.tolist()
        places = indices("schedule", [period.t for period in periods], times)
        last = places[-1]
        ahead: list[Period] = []
        for place, period in zip(places, periods, strict=True):
            ahead += [period] * (place - len(ahead))
        # The walls change only where the layers do, or where a barrier's window opens or closes.
        edges = [t for barrier in terms.barriers for t in (barrier.start, barrier.end)]
        near = {
            bisect_left(listed, t) + k for t in edges if 0 < t < terms.maturity for k in (-1, 0)
        }
        regions: list[BarrierRegions] = []
        for start, end in pairwise(sorted({0, *places, *(i for i in near if 0 < i < last)})):
            middle = (listed[start] + listed[start + 1]) / 2
            regions += [self._regions(ahead[start].layers, middle)] * (end - start)
        rough = {i for i in range(1, last) if regions[i] is not regions[i - 1]} | {last}
        events: dict[int, list[Any]] = {}
        for i, date, transfer in list(zip(places, self.dates, self.transfers, strict=True))[::-1]:
            period = date.period
            events.setdefault(i, []).append(transfer)
            if any(
                barrier.start == period.t for barrier in terms.barriers
            ):  # its window opens first
                opened = self._regions(period.layers, np.nextafter(period.t, np.inf))
                rough.add(i)
                events[i].append(Dividend.of(frame, self.grid, opened, period.t, 0.0))
            if frame.dimension > 1 or any(map(len, date.breaks)):
                rough.add(i)
        for i, drop in dividends_due(frame, times[: last + 1]).items():
            paid = Dividend.of(frame, self.grid, regions[i - 1], listed[i], drop)
            events.setdefault(i, []).append(paid)
        return Timeline(
            regions, events, rough | self._add_rights(events, times, ahead, regions, floored)
        )

    def _add_rights(
        self,
        events: dict[int, list[Any]],
        times: Array,
        ahead: list[Period],
        regions: list[BarrierRegions],
        floored: bool,
    ) -> set[int]:
        """Add the chances to exercise to the events, and return those that leave kinks."""
        terms, last = self.terms, len(ahead)
        later = [t for t in terms.exercise_dates if t]
        dated = dict(zip(indices("exercise_dates", later, times), later, strict=True))
        window = self.window(times)
        chances = {*window[-1:], *(i for i in events if i in window)} if floored else window
        for i in {*dated, *chances}:
            t = dated.get(i, float(times[i]))
            after_too = (i in events or not i) and i in window[:-1] and not floored
            if i and not (i == last and settles_exercise(terms, self.frame)):
                own, near = events.get(i, []), regions[i - 1 : i + 1]
                events[i] = self._exercised(t, own, ahead[i - 1], near, i in window)
            if after_too:
                events.setdefault(i, []).insert(0, self.right(t, ahead[i].layers))
        return {*dated, *chances} if floored else set(dated)

    def _exercised(
        self,
        t: float,
        events: list[Any],
        period: Period,
        regions: list[BarrierRegions],
        in_window: bool,
    ) -> list[Any]:
        """A time's events with the chance to exercise. ``regions`` are those before and after it.

        In a window of exercise the amount's own breaks are nodes, and need no averaging.
        """
        date = None
        if self.frame.dimension == 1 and len(events) == 1 and len(regions) == 2:
            pairs = zip(self.dates, self.transfers, strict=True)
            date = next((date for date, transfer in pairs if transfer is events[0]), None)
        settled = np.unique(np.concatenate(date.breaks)) if date else np.empty(0)
        if not len(settled) and (in_window or not len(exercise_levels(self.terms, period, t))):
            return [*events, self.right(t, period.layers)]

        def build() -> list[Transfer | ExerciseChance]:
            breaks = np.append(settled, exercise_levels(self.terms, period, t))
            return self._between_nodes(t, period, breaks, regions[bool(date)], date)

        return [*events[bool(date) :], *self._memo.once(("between nodes", t), build)]

    def reading(self, query: Query, regions: BarrierRegions) -> Reading:
        """What answers a query from today's values, which ``regions`` hold."""
        layers = self.periods[0].layers
        return self._memo.once(
            query, lambda: Reading(self.terms, self.frame, layers, regions, query)
        )
