"""Several contracts on one grid as a single contract, whose layers are all of theirs.

A time step then treats them as right-hand sides of one system. It evaluates the model, factorises
its matrices and forms its regression's normal equations once for all.
"""

from collections.abc import Sequence
from functools import cache

import attrs

from ....common import buffers
from ....common.arrays import Array
from ....events import Event, Moment
from ..grid.barriers import BarrierRegions
from ..grid.contract import Timeline


@attrs.frozen(eq=False)
class _OnOwnLayers(Event):
    """Applies each contract's events to its own layers."""

    counts: Sequence[int]
    """How many layers each contract has just after this time; 0 from its maturity on."""
    earlier_counts: Sequence[int]
    """How many it has just before this time."""
    events: Sequence[Sequence[Event]]

    def apply(self, u: Array, moment: Moment) -> Array:
        parts, start = [], 0
        for count, events in zip(self.counts, self.events, strict=True):
            own, start = u[start : start + count], start + count
            for event in events:
                own = event.apply(own, moment)
            parts.append(own)
        return buffers.stacked(parts)

    def adjoint(self, weights: Array, moment: Moment) -> Array:
        parts, start = [], 0
        for count, events in zip(self.earlier_counts, self.events, strict=True):
            own, start = weights[start : start + count], start + count
            for event in reversed(events):
                own = event.adjoint(own, moment)
            parts.append(own)
        return buffers.stacked(parts)


def stacked(timelines: Sequence[Timeline]) -> Timeline:
    """The timeline of contracts without exercise, with their layers in the given order."""
    joined = cache(BarrierRegions.stacked)
    steps = max(len(timeline.regions) for timeline in timelines)
    regions = [
        joined(*(one.regions[i] for one in timelines if i < len(one.regions))) for i in range(steps)
    ]
    schedules = [timeline.schedule(lambda chance, place: []) for timeline in timelines]

    def counts(step: int) -> list[int]:
        return [one.regions[step].count if step < len(one.regions) else 0 for one in timelines]

    def event(i: int) -> Event:
        events = [schedule.get(i, ()) for schedule in schedules]
        return _OnOwnLayers(counts(i), counts(max(i - 1, 0)), events)

    dated = set[int]().union(*(timeline.entries for timeline in timelines))
    kinks = set[int]().union(*(timeline.kinks for timeline in timelines))
    return Timeline(regions, {i: [event(i)] for i in dated}, kinks)
