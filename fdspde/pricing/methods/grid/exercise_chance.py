"""One opportunity to exercise: its time, and what exercise pays at each of a grid's spots.

The holder compares that payment with the value ``u`` of waiting. An `ExerciseChance` is not an
`Event`, because the methods compare differently: `FullPDE` takes the maximum, and `MixedPDE` first
regresses ``u`` on V, so as not to look ahead along a path. Each wraps it in an event of its own.
"""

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
    """What exercise pays at time ``t``, in each layer and at each point where ``u`` is given."""

    terms: Terms
    t: float
    discount: float
    """The discount factor from today to ``t``."""
    spots: Array
    """The spots at the points, as the contract takes them."""
    layers: Layers
    known: Array | None
    """The result of `paid`, if that does not depend on V."""
    axes: Sequence[Array]
    """Each asset's coordinates. The points are all combinations of these."""
    on_nodes: bool
    """Whether the points are the grid's nodes. Where ``u`` or the payment jumps, they are instead
    Gauss points within the cells, and a later event averages the result back onto the nodes."""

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
        """The opportunity at ``t``, for ``points`` in the frame's coordinates."""
        spots, discount = frame.spots(t, points), frame.present(t)
        paid = without_v(terms.exercise, t, *scenarios_of(layers, spots))  # None if it reads V
        known = None if paid is None else discount * paid[:, None]
        return cls(terms, t, discount, spots, layers, known, axes, on_nodes)

    def paid(self, v: Array) -> Array:
        """What exercise pays in today's money, given ``v`` of the shape ``(factors, paths)``.

        The shape is ``(layers * points, paths)``, with one column if the payment ignores V.
        """
        if self.known is not None:
            return self.known
        paths = v.shape[1]
        spots, states = (a.repeat(paths, axis=-1) for a in scenarios_of(self.layers, self.spots))
        paid = self.terms.exercise(self.t, spots, np.tile(v, spots.shape[-1] // paths), states)
        return self.discount * paid.reshape(-1, paths)

    def continuation(self, time_index: int, coefficients: Array) -> ContinuationTable:
        """Record a method's value of waiting, so that a simulation can follow its exercise rule.

        ``time_index`` is that of ``t`` among the sweep's times. ``coefficients`` give the value as
        a sum of the method's functions of V, in the shape ``(layers * points, functions)``.
        """
        return ContinuationTable(self.t, time_index, self.axes, self.layers, coefficients)
