"""The performance of a basket: the worst, the best or the mean of ``spot[i] / initial[i]``."""

from typing import NamedTuple

import numpy as np

from ...common.arrays import Array


class Performance(NamedTuple):
    """One number that stands for several spots, which are the rows of every ``spots`` here."""

    on: str
    """``"worst"``, ``"best"`` or ``"mean"``."""
    initial: Array
    weights: Array
    """Each asset's weight in the mean. The worst and the best have equal ones that add up to 1."""

    def __call__(self, spots: Array) -> Array:
        """The performance in each scenario."""
        ratios = spots / self.initial[:, None]
        if self.on == "mean":
            return (self.weights[:, None] * ratios).sum(axis=0)
        return ratios.min(axis=0) if self.on == "worst" else ratios.max(axis=0)

    @property
    def units(self) -> Array:
        """The spots at which all assets perform alike, and the performance is 1."""
        return self.initial / self.weights.sum() if self.on == "mean" else self.initial

    def shares(self, spots: Array) -> Array:
        """The derivative of the performance's logarithm in that of each spot."""
        ratios = spots / self.initial[:, None]
        if self.on == "mean":
            parts = self.weights[:, None] * ratios
        else:
            parts = (ratios == self(spots)).astype(float)
        return parts / parts.sum(axis=0)

    def touched_by_any(self, lower: float, upper: float) -> bool:
        """Whether a barrier with these levels is touched just when any one asset touches it.

        The spots that have not touched it then form a box. An absent level is infinite.
        """
        if self.on == "worst":
            return upper == np.inf
        return self.on == "best" and lower == -np.inf
