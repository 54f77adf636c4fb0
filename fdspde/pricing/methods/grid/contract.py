"""One contract on one grid in the spot, as the events of a backward sweep.

Read backward, the events of one time come in the reverse of the contract's own order: first the
date's settlement, then any barrier whose window opens, then a dividend, and last the exercise.
A step's *regions* are the ranges of spots between the barriers that are then monitored.
"""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import attrs
import numpy as np

from ....common.arrays import Array, Indices, along_axis
from ....common.caching import cached_method
from ....events import Event, Moment
from ....grids.base import Grid
from ....grids.smoothing import CellAverage
from ....grids.times import indices
from ...contracts.terms import ContinuousBarrier, Terms
from ..frame import Frame
from ..query import Query
from ..simulation.spot_paths import dividends_due
from ..survey.schedule import ScheduleDate
from .barriers import BarrierRegions
from .dividends import Resampling
from .exercise_chance import ExerciseChance
from .reading import Reading
from .settlement import settlement_at_points, settlements

Entry = Event | ExerciseChance


class Timeline(NamedTuple):
    """A contract on given times."""

    regions: list[BarrierRegions]
    """The regions of each step up to the maturity."""
    entries: dict[int, list[Entry]]
    """Events and opportunities to exercise, by index of time. Today's date is left to `Reading`."""
    kinks: set[int]
    """The indices at which the entries leave kinks."""

    @property
    def stops(self) -> set[int]:
        """The indices of time at which the steps pause: today, an entry, or a change of regions."""
        regions = self.regions
        changes = (i for i in range(1, len(regions)) if regions[i] is not regions[i - 1])
        return {0, *self.entries, *changes}

    def schedule(
        self, exercise: Callable[[ExerciseChance, int], Sequence[Event]]
    ) -> dict[int, list[Event]]:
        """The events of a sweep.

        ``exercise`` takes an opportunity to exercise and its index among the entries of its time,
        and gives the events by which a method decides it.
        """
        schedule: dict[int, list[Event]] = {i: [] for i in self.stops}
        for i, entries in self.entries.items():
            for place, entry in enumerate(entries):
                schedule[i] += [entry] if isinstance(entry, Event) else exercise(entry, place)
        return schedule


@attrs.frozen(eq=False)
class _BackToNodes(Event):
    """Averages values at Gauss points within the cells (a quadrature) back onto the nodes."""

    cells: CellAverage
    order: Indices
    """Where each of the quadrature's points stands among the values, which are sorted."""

    def apply(self, u: Array, moment: Moment) -> Array:
        return np.array([self.cells(layer[self.order], filtered=False) for layer in u])

    def adjoint(self, weights: Array, moment: Moment) -> Array:
        out = np.zeros((len(weights), self.order.max() + 1, weights.shape[2]))
        at_points = along_axis(self.cells.matrix.T, weights)
        np.add.at(out.swapaxes(0, 1), self.order, at_points.swapaxes(0, 1))
        return out


class ContractOnGrid:
    """What a contract needs of one grid, whatever the time steps.

    ``smoothed`` says whether the last payment is averaged over the cells.

    Attributes:
        settlements: The event of each of the ``dates``.
    """

    def __init__(
        self, terms: Terms, dates: list[ScheduleDate], frame: Frame, grid: Grid, smoothed: bool
    ) -> None:
        self.terms, self.dates, self.frame, self.grid = terms, dates, frame, grid
        self.settlements = self._settlements(smoothed)

    def _settlements(self, smoothed: bool) -> list[Event]:
        return settlements(self.dates, self.frame, self.grid, smoothed)

    @cached_method
    def reading(self, query: Query) -> Reading:
        """What answers a query from today's values."""
        first = self.dates[0]
        return Reading(first, self.frame, self._regions(first, self._barriers_after(0.0)), query)

    @cached_method
    def chance(self, t: float, date: ScheduleDate) -> ExerciseChance:
        """The opportunity to exercise on the nodes, at a time in the period up to a date."""
        points, axes = self.grid.points, self.grid.axes
        return ExerciseChance.of(
            self.terms, self.frame, t, date.layers, points, axes, on_nodes=True
        )

    def window(self, times: Array) -> range:
        """The indices of the times between which the holder may exercise at any moment."""
        if not self.terms.exercise_window:
            return range(0)
        ends = np.maximum(self.terms.exercise_window, times[0])
        start, end = indices("exercise_window", ends, times)
        return range(start, end + 1)

    def timeline(self, times: Array, floored: bool = False) -> Timeline:
        """The contract on times that hit its knots.

        ``floored`` is for a method that holds the values above what exercise pays while it steps
        through the `window`. It gets an opportunity there only at the window's end, and where an
        event could take the values below that.
        """
        places = indices("schedule", [date.t for date in self.dates], times)
        ahead: list[ScheduleDate] = []  # the next date, for each step
        for place, date in zip(places, self.dates, strict=True):
            ahead += [date] * (place - len(ahead))
        regions, last = self._regions_by_step(times.tolist(), places, ahead), places[-1]
        kinks = {last, *(i for i in range(1, last) if regions[i] is not regions[i - 1])}

        entries: dict[int, list[Entry]] = {}
        for i, date, settlement in reversed(
            [*zip(places, self.dates, self.settlements, strict=True)]
        ):
            entries.setdefault(i, []).append(settlement)
            if any(barrier.start == date.t for barrier in self.terms.barriers):
                opened = self._regions(date, self._barriers_after(date.t))
                # A dividend of 0 only applies the barriers that open now.
                entries[i].append(self._dropped(opened, date.t, [0.0] * self.frame.dimension))
                kinks.add(i)
            if self._has_kinks(date):
                kinks.add(i)
        for i, drops in self._dividends(times[: last + 1]).items():
            entries.setdefault(i, []).append(self._dropped(regions[i - 1], times.item(i), drops))

        timeline = Timeline(regions, entries, kinks)
        if self.terms.exercisable:
            self._add_exercise(timeline, times, ahead, floored)
        return timeline

    def _has_kinks(self, date: ScheduleDate) -> bool:
        return any(map(len, date.breaks))

    def _dividends(self, times: Array) -> dict[int, list[float]]:
        """The drop in each asset's ``x``, at each index of the times that has a cash dividend."""
        return {i: [drop] for i, drop in dividends_due(self.frame, times).items()}

    def _dropped(self, regions: BarrierRegions, t: float, drops: list[float]) -> Event:
        """The event in which each ``x`` drops by an amount, and then meets some barriers."""
        return Resampling.dividend(self.frame, self.grid, regions, t, *drops)

    def _barriers_after(self, t: float) -> tuple[ContinuousBarrier, ...]:
        """The barriers that are monitored just after a time."""
        return tuple(barrier for barrier in self.terms.barriers if barrier.start <= t < barrier.end)

    @cached_method
    def _regions(
        self, date: ScheduleDate, barriers: tuple[ContinuousBarrier, ...]
    ) -> BarrierRegions:
        return BarrierRegions(date, barriers, self.grid)

    def _regions_by_step(
        self, times: list[float], places: list[int], ahead: list[ScheduleDate]
    ) -> list[BarrierRegions]:
        """The regions change only where the layers do, or a barrier's window opens or closes.

        ``places`` has each date's index among the times, and ``ahead`` each step's next date.
        """
        edges = [t for barrier in self.terms.barriers for t in (barrier.start, barrier.end)]
        inner = (t for t in edges if 0 < t < self.terms.maturity)
        near_edges = {bisect_left(times, t) + k for t in inner for k in (-1, 0)}
        starts = sorted({0, *places, *(i for i in near_edges if 0 < i < places[-1])})
        regions: list[BarrierRegions] = []
        for start, end in pairwise(starts):
            date = ahead[start]
            barriers = self._barriers_after((times[start] + times[start + 1]) / 2)
            same = regions and regions[-1].fits(date.layers, barriers)
            regions += [regions[-1] if same else self._regions(date, barriers)] * (end - start)
        return regions

    def _add_exercise(
        self, timeline: Timeline, times: Array, ahead: list[ScheduleDate], floored: bool
    ) -> None:
        """Add the opportunities to exercise to a timeline, and the kinks that they leave."""
        regions, entries, kinks = timeline
        later = [t for t in self.terms.exercise_dates if t]
        dated = dict(zip(indices("exercise_dates", later, times), later, strict=True))
        window = self.window(times)
        in_window = {*window[-1:], *(i for i in entries if i in window)} if floored else {*window}
        for i in {*dated, *in_window}:
            t = dated.get(i, times.item(i))
            # In a window the holder may also exercise just after a date's events.
            after_too = (i in entries or not i) and i in window[:-1] and not floored
            if i and not (i == len(ahead) and ahead[-1].with_exercise):
                own, around = entries.get(i, []), regions[i - 1 : i + 1]
                entries[i] = self._with_exercise(t, own, ahead[i - 1], around, i in window)
            if after_too:
                entries.setdefault(i, []).insert(0, self.chance(t, ahead[i]))
        kinks.update(dated, in_window if floored else ())

    def _with_exercise(
        self,
        t: float,
        entries: list[Entry],
        date: ScheduleDate,
        regions: list[BarrierRegions],
        in_window: bool,
    ) -> list[Entry]:
        """A time's entries with exercise added. ``regions`` are those before and after that time.

        A decision on the nodes would be off by half a cell at a jump, which is of first order. So
        where there is a jump, the values are interpolated to the points of a quadrature, settled
        and compared there, and then averaged. In a window the payment's own jumps are at nodes.
        """
        alone = len(entries) == 1 and len(regions) == 2
        settles = alone and entries[0] is self.settlements[self.dates.index(date)]
        breaks = np.unique(np.concatenate(date.breaks)) if settles else np.empty(0)
        if not len(breaks) and (in_window or not len(date.exercise_levels(t))):
            return [*entries, self.chance(t, date)]

        breaks = np.append(breaks, date.exercise_levels(t))
        cells = CellAverage(self.grid.axes[0], breaks / self.frame.units(t)[0])
        x, order = np.unique(cells.points, return_inverse=True)
        lookup = regions[1 if settles else 0].lookup(self.frame, x[None], self.frame.present(t))
        to_points = Resampling(lookup, cells=None)
        chance = ExerciseChance.of(self.terms, self.frame, t, date.layers, x, [x], on_nodes=False)
        if settles:
            settlement = settlement_at_points(date, self.frame, x)
            return [to_points, settlement, chance, _BackToNodes(cells, order)]
        return [*entries, to_points, chance, _BackToNodes(cells, order)]
