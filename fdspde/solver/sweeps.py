"""The backward loop and the forward loop. Every solver and every PDE method runs these two.

Both alternate between time steps and events. Values have the shape ``(layers, nodes, columns)``.
Layers are independent right-hand sides, such as the states of a contract. The columns are paths of
V, or nodes of a grid in V. The forward loop carries *weights* of that shape, such as probabilities
of the nodes, so that the sum of ``weights * u`` is the same at every time.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Protocol

import attrs
import numpy as np

from ..common import validation as check
from ..common.arrays import Array
from ..drivers.paths import Paths
from ..events import Event, Moment
from ..grids.base import Grid
from ..grids.times import indices

#: The events at each index of time, in the order in which a backward sweep applies them. A sweep
#: stops at every key, even one with no events, and runs from the first key to the last.
Schedule = Mapping[int, Sequence[Event]]

# `sweep_adjoint` keeps about so many numbers of the backward sweep at once, which is 64 MB.
_MOST_TAPED = 2**23


class BackwardSteps(Protocol):
    """Anything that takes values backward in time."""

    def back(self, u: Array, later: int, earlier: int, /) -> Array:
        """The values at the earlier index of time. It may overwrite ``u``."""


class ForwardSteps(Protocol):
    """Anything that takes weights forward in time, by the transpose of the backward steps."""

    def forward(self, weights: Array, earlier: int, later: int, /) -> Array:
        """The weights at the later index of time. It may overwrite ``weights``."""


class TapedSteps(BackwardSteps, ForwardSteps, Protocol):
    """Steps whose way forward needs what their way back has passed, and kept on a *tape*."""

    def forget(self) -> None:
        """Clear the tape."""


def sweep_backward(
    u: Array, steps: BackwardSteps, schedule: Schedule, grid: Grid, paths: Paths
) -> Array:
    """Take values from the schedule's last time, before its events, to its first, after them."""
    later = max(schedule)
    for i in sorted(schedule, reverse=True):
        if i < later:
            u = steps.back(u, later, i)
        for event in schedule[i]:
            u = event.apply(u, Moment(grid, paths, i))
        later = i
    return u


def sweep_forward(
    weights: Array, steps: ForwardSteps, schedule: Schedule, grid: Grid, paths: Paths
) -> Array:
    """The transpose of `sweep_backward`: take weights from the first time to the last."""
    earlier = min(schedule)
    for i in sorted(schedule):
        if i > earlier:
            weights = steps.forward(weights, earlier, i)
        for event in reversed(schedule[i]):
            weights = event.adjoint(weights, Moment(grid, paths, i))
        earlier = i
    return weights


def sweep_adjoint(
    u: Array,
    weights: Array,
    steps: TapedSteps,
    schedule: Schedule,
    grid: Grid,
    paths: Paths,
    size: int,
) -> None:
    """Sweep values back and then weights forward, one step at a time, so that both meet at each.

    A step puts at most ``size`` numbers on the tape. If all of them would take too much memory, the
    time is cut into segments. Only the values at their ends are kept (*checkpoints*), and each
    segment is swept back again just before the weights enter it.
    """
    first, last = min(schedule), max(schedule)
    length = max(_MOST_TAPED // size, math.isqrt(last - first), 1)
    segments = [
        {i: schedule.get(i, ()) if i > start or i == first else () for i in range(start, end + 1)}
        for start, end in pairwise([*range(first, last, length), last])
    ]
    checkpoints = [u]
    for segment in segments[:0:-1]:
        checkpoints.append(sweep_backward(checkpoints[-1].copy(), steps, segment, grid, paths))
        steps.forget()
    for segment in segments:
        sweep_backward(checkpoints.pop(), steps, segment, grid, paths)
        weights = sweep_forward(weights, steps, segment, grid, paths)
        steps.forget()


@attrs.frozen(eq=False)
class Observer(Event):
    """An event that shows the values or the weights to a function, and leaves them as they are.

    Later steps overwrite the array, so the function must copy what it keeps.
    """

    look: Callable[[Array, Moment], object]

    def apply(self, u: Array, moment: Moment) -> Array:
        self.look(u, moment)
        return u

    def adjoint(self, weights: Array, moment: Moment) -> Array:
        return self.apply(weights, moment)


@attrs.frozen(eq=False)
class _OnOneLayer(Event):
    """A user's event, which takes values of the shape ``(nodes, paths)``. Its result is checked."""

    event: Event

    def apply(self, u: Array, moment: Moment) -> Array:
        return self._checked(self.event.apply(u[0], moment), u.shape[1:])

    def adjoint(self, weights: Array, moment: Moment) -> Array:
        return self._checked(self.event.adjoint(weights[0], moment), weights.shape[1:])

    def _checked(self, result: Array, shape: tuple[int, ...]) -> Array:
        name = f"the result of {type(self.event).__name__}"
        if np.shape(result) != shape:
            raise ValueError(f"{name} must have the shape {shape}, got {np.shape(result)}")
        if not math.isfinite(np.sum(result)):
            raise ValueError(f"{name} must be finite, but has NaN or infinity")
        return np.array(result, dtype=float, order="C")[None]


def checked_events(name: str, value: object) -> tuple[Event, ...]:
    """Convert an argument that is one event or several to a tuple."""
    given = value if isinstance(value, list | tuple) else [value]
    return tuple(check.instance(name, event, of=Event) for event in given)


def schedule_of(
    events: Iterable[Event], times: Array, first: int, last: int
) -> tuple[dict[int, list[Event]], set[int]]:
    """Schedule a user's events for a sweep between two indices of time.

    Returns the schedule, and the indices at which an event leaves kinks, even outside the sweep.
    """
    schedule: dict[int, list[Event]] = {first: [], last: []}
    kinks = set()
    for event in events:
        for i in indices(f"the dates of {type(event).__name__}", event.dates, times):
            if first <= i <= last:
                schedule.setdefault(i, []).append(_OnOneLayer(event))
            if event.rough:
                kinks.add(i)
    return schedule, kinks
