"""A time at which the holder may exercise, on a grid."""

from collections.abc import Sequence

import attrs
import numpy as np

from ....common.arrays import Array
from ...contracts.terms import Terms, without_v
from ..frame import Frame
from ..simulation.exercise_rule import ContinuationTable
from .layers import Layers, scenarios_of


@attrs.frozen(eq=False)
class ExerciseChance:
    """What exercise pays at one time. Each method compares that with its own value of waiting."""

    terms: Terms
    t: float
    discount: float
    spots: Array
    layers: Layers
    known: Array | None
    """The result of `paid`, if that does not depend on V."""
    axes: Sequence[Array]
    """The points at which the values are given, for each asset."""
    on_nodes: bool
    """If not, the values are at the points of a quadrature, and are averaged afterwards."""

    @classmethod
    def of(
        cls,
        terms: Terms,
        frame: Frame,
        t: float,
        layers: Layers,
        points: Array,
        axes: Sequence[Array],
        on_nodes: bool,
    ) -> "ExerciseChance":
        """The chance at a time, for values at the points of some axes."""
        spots, discount = frame.spots(t, points), frame.present(t)
        paid = without_v(terms.exercise, t, *scenarios_of(layers, spots))
        known = None if paid is None else discount * paid[:, None]
        return cls(terms, t, discount, spots, layers, known, axes, on_nodes)

    def paid(self, v: Array) -> Array:
        """What exercise pays in today's money, by layer and node together, and by path or 1."""
        if self.known is not None:
            return self.known
        paths = v.shape[1]
        spots, states = (a.repeat(paths, axis=-1) for a in scenarios_of(self.layers, self.spots))
        paid = self.terms.exercise(self.t, spots, np.tile(v, spots.shape[-1] // paths), states)
        return self.discount * paid.reshape(-1, paths)

    def continuation(self, place: int, table: Array) -> ContinuationTable:
        """The value of letting the chance pass, from its index of time and its table."""
        return ContinuationTable(self.t, place, self.axes, self.layers, table)
