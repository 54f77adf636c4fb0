"""One contract on a grid in several spots, as the events of a backward sweep.

A date's settlement is ``u[k] = pay[k] + sum over l of share[k, l] * u[l]``, where ``share[k, l]``
is 1 at the spots that take the contract from its layer k to the later layer l. Both are averaged
over the cells. Terms that read only a performance are averaged exactly, across their known levels.
Any others are averaged by Gauss points in every cell, since their breaks are not known.
"""

from collections.abc import Callable
from functools import cached_property, partial

import attrs
import numpy as np

from ....common import buffers
from ....common.arrays import Array
from ....common.caching import cached_method
from ....events import Event, Moment
from ....grids.smoothing import smooth
from ...contracts.terms import ContinuousBarrier, Terms
from ...errors import Unsuitable
from ..frame import Frame
from ..grid.barriers import BarrierRegions
from ..grid.contract import ContractOnGrid, Entry
from ..grid.exercise_chance import ExerciseChance
from ..simulation.spot_paths import dividends_due
from ..survey.schedule import ScheduleDate
from ..survey.survey import Survey
from .averages import OnNodes, PerformanceAverage
from .boxes import BoxRegions

#: Takes spots as a contract does, and gives some quantities as rows.
_Quantities = Callable[[Array], Array]

# Where the breaks are not known, every pair of layers is a pass over all Gauss points.
_MOST_LAYERS_AT_GAUSS_POINTS = 8


def require_grid_fits(method: str, survey: Survey) -> None:
    """Refuse a problem on several assets that no grid in their spots can take."""
    if obstacle := _obstacle(survey):
        raise Unsuitable(
            f"on several assets, method {method} cannot take {obstacle}; use FullMonteCarlo"
        )


def _obstacle(survey: Survey) -> str | None:
    terms, parts = survey.problem.terms, survey.problem.frame.parts
    if any(part.jumps for part in parts):
        return "jumps"
    if terms.vanilla:
        return None
    performance = terms.performance if parts else None
    for barrier in terms.barriers:
        if not (performance and performance.touched_by_any(barrier.lower, barrier.upper)):
            return (
                "a continuous barrier, except below the worst or above the best of a MultiAsset, "
                f"which rules out {terms.name}"
            )
    periods = [date.period for date in survey.schedule(terms)]
    if any(period.reads_v for period in periods):
        return f"terms that read V, which rules out {terms.name}"
    if performance and survey.continuous_states(terms):
        return f"a continuous state variable, which rules out {terms.name}"
    if not performance and max(len(p.layers) for p in periods) > _MOST_LAYERS_AT_GAUSS_POINTS:
        return f"more than {_MOST_LAYERS_AT_GAUSS_POINTS} states, which rules out {terms.name}"
    return None


def averaged_exactly(terms: Terms, frame: Frame) -> bool:
    """Whether the terms read only a performance, and the axes are along the spots."""
    return terms.performance is not None and bool(frame.facts.parts) and not frame.moving


@attrs.frozen(eq=False)
class _Settlement(Event):
    """A date's settlement, by the formula in the module's docstring."""

    nodes: int
    paid: list[OnNodes]
    """For each layer, in today's money."""
    shares: list[dict[int, OnNodes]]
    """For each layer, by the later layers that it leads to."""
    later_layers: int

    def apply(self, u: Array, moment: Moment) -> Array:
        out = buffers.empty((len(self.paid), self.nodes, u.shape[2]))
        for layer, paid, shares in zip(out, self.paid, self.shares, strict=True):
            layer[:] = np.reshape(paid(), (-1, 1))
            for later, share in shares.items():
                layer += buffers.computed(np.multiply, np.reshape(share(), (-1, 1)), u[later])
        return out

    def adjoint(self, weights: Array, moment: Moment) -> Array:
        out = np.zeros((self.later_layers, *weights.shape[1:]))
        for layer, shares in zip(weights, self.shares, strict=True):
            for later, share in shares.items():
                out[later] += np.reshape(share(), (-1, 1)) * layer
        return out


class BasketOnGrid(ContractOnGrid):
    """`ContractOnGrid` for several assets."""

    def _settlements(self, smoothed: bool) -> list[Event]:
        return [self._settlement(date, smoothed) for date in self.dates]

    def _settlement(self, date: ScheduleDate, smoothed: bool) -> Event:
        paid, shares, last = [], [], date.after is None
        for state, breaks in zip(date.layers.states.T, self._breaks(date), strict=True):
            outcome = partial(self._outcome, date, state[:, None])
            if last and not smoothed:
                rows = [row.copy for row in outcome(self.frame.spots(date.t, self.grid.points))]
                averages = dict(enumerate(rows))
            else:
                averages = self._averaged(outcome, date.t, breaks, 1 + len(date.after or ()), last)
            paid.append(averages.pop(0, float))
            shares.append({row - 1: share for row, share in averages.items()})
        return _Settlement(self.grid.size, paid, shares, len(date.after or ()))

    def _breaks(self, date: ScheduleDate) -> list[Array]:
        if averaged_exactly(self.terms, self.frame):
            return date.breaks
        return [np.empty(0)] * len(date.layers)

    def _outcome(self, date: ScheduleDate, state: Array, spots: Array) -> Array:
        """A layer's payment in today's money, and then its share of each later layer."""
        pay, alive, reached = date.settle(spots, self.frame.v0, state)
        rows = np.zeros((1 + len(date.after or ()), len(pay)))
        rows[0] = self.frame.present(date.t) * pay
        if date.after is not None:
            for targets, weights in zip(*date.after.locate(reached, alive), strict=True):
                rows[1 + targets, np.arange(len(pay))] += weights
        return rows

    @cached_property
    def _average(self) -> PerformanceAverage:
        assert self.terms.performance is not None
        return PerformanceAverage(self.terms.performance, self.grid.axes)

    def _averaged(
        self, quantities: _Quantities, t: float, breaks: Array, count: int, filtered: bool
    ) -> dict[int, OnNodes]:
        """The cell averages of so many quantities, by row. Rows that vanish are left out."""
        if averaged_exactly(self.terms, self.frame):
            edges, middles = self._average.staircase(breaks)
            rows = enumerate(quantities(middles))
            return {k: self._average(edges, row, filtered) for k, row in rows if row.any()}

        def row_at(k: int, x: Array) -> Array:
            return quantities(self.frame.spots(t, x.reshape(len(x), -1)))[k].reshape(x.shape[1:])

        averages = (smooth(partial(row_at, k), self.grid, filtered=filtered) for k in range(count))
        return {k: values.view for k, values in enumerate(averages) if values.any()}

    @cached_method
    def _regions(
        self, date: ScheduleDate, barriers: tuple[ContinuousBarrier, ...]
    ) -> BarrierRegions:
        return BoxRegions(date, barriers, self.grid)

    def _has_kinks(self, date: ScheduleDate) -> bool:
        return not averaged_exactly(self.terms, self.frame) or any(map(len, date.breaks))

    def _dividends(self, times: Array) -> dict[int, list[float]]:
        due = [dividends_due(part, times) for part in self.frame.parts]
        return {i: [own.get(i, 0.0) for own in due] for i in set().union(*due)}

    def _dropped(self, regions: BarrierRegions, t: float, drops: list[float]) -> Event:
        assert isinstance(regions, BoxRegions)
        return regions.dropped(drops, self.frame.present(t))

    @cached_method
    def chance(self, t: float, date: ScheduleDate) -> ExerciseChance:
        return self.chance_at_nodes(t, date)

    def chance_at_nodes(self, t: float, date: ScheduleDate) -> ExerciseChance:
        """`chance`, which is not kept: one for each time step would fill the memory."""
        points, axes = self.grid.points, self.grid.axes
        chance = ExerciseChance.of(self.terms, self.frame, t, date.layers, points, axes, False)
        # The spots serve only a payment that reads V.
        return chance if chance.known is None else attrs.evolve(chance, spots=np.empty(0))

    def _with_exercise(
        self,
        t: float,
        entries: list[Entry],
        date: ScheduleDate,
        regions: list[BarrierRegions],
        in_window: bool,
    ) -> list[Entry]:
        """A time's entries with exercise added.

        A payment that jumps is averaged over the cells as the settlement is. If both jump alike, as
        where a call pays the date's coupon, the decision between them is then smooth.
        """
        chance, settles = self.chance(t, date), t == date.t and self._has_kinks(date)
        if chance.known is None or not (settles or len(date.exercise_levels(t))):
            return [*entries, chance]
        paid = np.zeros((len(date.layers), self.grid.size))
        for layer, state, breaks in zip(
            paid, date.layers.states.T, self._breaks(date), strict=True
        ):

            def amount(spots: Array, state: Array = state) -> Array:
                return self.terms.exercise(t, spots, self.frame.v0, state[:, None])[None]

            jumps = np.append(breaks, date.exercise_levels(t))
            layer[:] = self._averaged(amount, t, jumps, 1, filtered=False).get(0, float)()
        return [*entries, attrs.evolve(chance, known=chance.discount * paid.reshape(-1, 1))]
