"""A contract's states as layers of the value ``u``.

A variable that takes few values has a layer for each. Any other is *continuous*: it has layers on
an axis of its own, between which values are interpolated.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ....common.arrays import Array, Flags, Indices
from ....kernels.states import STENCIL
from ...errors import Unsuitable
from .state_axis import StateAxis, StateRange, distinct, matches

# A path holds all of its layers at once, so more would not fit the cache, and would take minutes.
_MOST_LAYERS = 4096

# In node-steps: the terms in one scenario, and finding and applying one weight of a later layer.
_TERMS_WORK = 20.0
_BUILDING_WORK = 5.0
_ENTRY_WORK = 0.3

# Python spends this many on searching one layer for its breaks, and on its averages.
_LAYER_WORK = 1e5

# A cell has this many points of a quadrature.
_POINTS = 3

# The transfers between so few layers are lost in Python's work on a date.
_FEW_LAYERS = 16


class Layers:
    """Each state of the discrete variables, with each node of the continuous ones.

    Args:
        name: The contract's, for messages.
        states: By variable and case. Repeats, and the rows of continuous variables, are ignored.
        ranges: Of the continuous variables, by their row.
        levels: Of refinement, by variable.
        domain: The level of widening of their axes.

    Attributes:
        states: By variable and layer.
        axes: Of the continuous variables, by their row.
    """

    def __init__(
        self,
        name: str,
        states: Array,
        ranges: dict[int, StateRange],
        levels: Sequence[float],
        domain: float,
    ) -> None:
        self.axes = {row: StateAxis(span, levels[row], domain) for row, span in ranges.items()}
        self._name = name
        self._rows = [row for row in range(len(states)) if row not in ranges]
        self._values = [distinct(states[row]) for row in self._rows]
        self._codes, first = np.unique(self._code(states), return_index=True)
        count = len(first) * math.prod(len(axis.nodes) for axis in self.axes.values())
        if count > _MOST_LAYERS:
            raise Unsuitable(
                f"the state of {name} needs {count:,} layers on a grid, and the limit is "
                f"{_MOST_LAYERS:,}; use FullMonteCarlo"
            )
        self.states = self._discrete = states[:, first]
        for row, axis in self.axes.items():
            self.states = self.states.repeat(len(axis.nodes), axis=1)
            self.states[row] = np.resize(axis.nodes, self.states.shape[1])

    def __len__(self) -> int:
        return self.states.shape[1]

    @property
    def ranges(self) -> dict[int, StateRange]:
        """The ranges of the continuous variables, by their row."""
        return {row: axis.range for row, axis in self.axes.items()}

    @property
    def shrinkage(self) -> float:
        """The least `StateRange.shrinkage` among the continuous variables; 1 without any."""
        return min((axis.range.shrinkage for axis in self.axes.values()), default=1.0)

    def remade(
        self, ranges: dict[int, StateRange], levels: Sequence[float], domain: float
    ) -> "Layers":
        """The same discrete states with other axes."""
        return Layers(self._name, self._discrete, ranges, levels, domain) if ranges else self

    def _code(self, states: Array) -> Indices:
        """A number for each state of the discrete variables; -1 if one has an unknown value."""
        code, known = np.zeros(states.shape[1], dtype=np.intp), np.full(states.shape[1], True)
        for row, values in zip(self._rows, self._values, strict=True):
            place = matches(values, states[row])
            code, known = code * len(values) + place, known & (place >= 0)
        return np.where(known, code, -1)

    def locate(self, states: Array, alive: Flags) -> tuple[Indices, Array]:
        """The layers and the weights that give each state, by place in the stencil and scenario.

        A live state that no layer holds is refused.
        """
        layers, weights, known = self.nearest(states)
        if np.any(missed := ~known & alive):
            raise Unsuitable(
                f"{self._name} reaches the state {states[:, missed][:, 0]} only on so narrow a "
                "range that it has no layer on the grid; use FullMonteCarlo"
            )
        return layers, weights * alive

    def nearest(self, states: Array) -> tuple[Indices, Array, Flags]:
        """What `locate` gives, and whether the layers hold each state's discrete variables."""
        code = self._code(states)
        layers = np.searchsorted(self._codes, code).clip(max=len(self._codes) - 1)
        known, layers, weights = self._codes[layers] == code, layers[None], np.ones((1, len(code)))
        for row, axis in self.axes.items():
            nodes, shares = axis.locate(states[row])
            layers = (layers[:, None] * len(axis.nodes) + nodes).reshape(-1, len(code))
            weights = (weights[:, None] * shares).reshape(-1, len(code))
        return layers, weights, known


class Period(NamedTuple):
    """A date of the schedule, with the period that leads up to it."""

    t: float
    layers: Layers
    """The states in the period."""
    levels: Array
    """The spots at which the date's outcome breaks in many of the layers, for one asset."""
    reads_v: bool
    """Whether the outcome depends on V."""
    declared: bool
    """Whether it does not, and the contract declares its levels."""
    spots: Array
    """Where the terms are tried, as the contract takes them."""
    v: Array
    """The states of the driver at which they are tried, as columns."""


def scenarios_of(layers: Layers, spots: Array) -> tuple[Array, Array]:
    """The spots and the states of each layer at each spot, with the layers outermost."""
    return np.tile(spots, len(layers)), layers.states.repeat(spots.shape[-1], axis=1)


def transfer_work(periods: Sequence[Period], nodes: float) -> tuple[float, float]:
    """The node-steps that the dates add on a grid of so many nodes: for each path, and once.

    A date with few layers and no axis adds nothing to speak of.
    """
    each = once = 0.0
    for period, later in zip(periods, [*periods[1:], None], strict=True):
        entries, count = STENCIL ** len(later.layers.axes) if later else 0, len(period.layers)
        points = nodes * (1 if period.declared else _POINTS)
        building = count * points * (_TERMS_WORK + _BUILDING_WORK * entries)
        if period.reads_v:
            each += building
        elif period.layers.axes or entries > 1 or count > _FEW_LAYERS:
            each += count * nodes * _ENTRY_WORK * entries
            once += building + count * _LAYER_WORK * (not period.declared)
    return each, once


def layer_counts(periods: Sequence[Period]) -> tuple[float, int]:
    """The mean count of layers over time, and the largest."""
    counts, times = [len(period.layers) for period in periods], [period.t for period in periods]
    return float(np.diff(times, prepend=0) @ counts / (times[-1] or 1)), max(counts)
