"""A contract's states as layers of the value ``u``.

A variable that takes few values has a layer for each. Any other is *continuous*: it has layers on
an axis of its own, between which values are interpolated.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ....common.arrays import Array, Flags, Indices
from ...errors import Unsuitable
from .state_axis import StateAxis, StateRange, distinct, matches

# A path holds all of its layers at once, so more would not fit the cache, and would take minutes.
_MOST_LAYERS = 4096


class Layers:
    """A period's layers: each state of the discrete variables with each node of the continuous.

    Args:
        name: The contract's name, for messages.
        states: The reachable states as columns, with a row for each variable. Repeats, and the rows
            of continuous variables, are ignored.
        ranges: The ranges of the continuous variables, by their row.
        levels: How often the spacing of each variable's axis is halved.
        widening: How many of the coarsest cells are added at each end of those axes.

    Attributes:
        states: Each layer's state, of the shape ``(variables, layers)``.
        axes: The axes of the continuous variables, by their row.
    """

    def __init__(
        self,
        name: str,
        states: Array,
        ranges: dict[int, StateRange],
        levels: Sequence[float],
        widening: float,
    ) -> None:
        self.axes = {row: StateAxis(span, levels[row], widening) for row, span in ranges.items()}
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
        """The finest continuous axis's spacing, as a share of the usual one; 1 without any."""
        return min((axis.range.shrinkage for axis in self.axes.values()), default=1.0)

    def remade(
        self, ranges: dict[int, StateRange], levels: Sequence[float], widening: float
    ) -> "Layers":
        """Layers with these discrete states and other axes."""
        return Layers(self._name, self._discrete, ranges, levels, widening) if ranges else self

    def _code(self, states: Array) -> Indices:
        """A number for each state of the discrete variables; -1 if one has an unknown value."""
        code, known = np.zeros(states.shape[1], dtype=np.intp), np.full(states.shape[1], True)
        for row, values in zip(self._rows, self._values, strict=True):
            place = matches(values, states[row])
            code, known = code * len(values) + place, known & (place >= 0)
        return np.where(known, code, -1)

    def locate(self, states: Array, alive: Flags) -> tuple[Indices, Array]:
        """The layers and weights that interpolate at each state, both ``(stencil, states)``.

        The weights are 0 where the contract is not alive. A live state with no layer is refused.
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


#: The one layer of a contract that remembers nothing.
STATELESS = Layers("", np.empty((0, 1)), {}, (), 0)


class Period(NamedTuple):
    """The time up to a date of the schedule, with what trying the terms showed of that date."""

    t: float
    layers: Layers
    """The contract's states in the period."""
    levels: Array
    """For one asset, the spots at which the date's outcome jumps or bends. Those that move with V
    or with a continuous variable are left out."""
    reads_v: bool
    """Whether the outcome depends on V."""
    declared: bool
    """Whether the contract declares its levels, and the outcome does not depend on V."""
    spots: Array
    """The spots at which the terms are tried, as the contract takes them."""
    v: Array
    """The values of V at which the terms are tried, as columns."""


def scenarios_of(layers: Layers, spots: Array) -> tuple[Array, Array]:
    """The spots and the states of each layer at each spot, with the layers outermost."""
    return np.tile(spots, len(layers)), layers.states.repeat(spots.shape[-1], axis=1)
