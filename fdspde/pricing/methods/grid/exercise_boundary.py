"""The exercise boundary that a result reports, and how it is located between a grid's nodes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ....common.arrays import Array

#: The quantiles of the volatility at which the boundary is reported.
QUANTILES = (0.1, 0.5, 0.9)

# A gain from exercise below this share of the payment is rounding.
_ROUNDING = 1e-9


class ExerciseBoundary(NamedTuple):
    """Where exercise begins, for a low, the median and a high volatility (quantiles 10, 50, 90%).

    Example:
        >>> result = fd.price(
        ...     model, fd.Bermudan(fd.Put(100), [0.5, 1]), tolerance=0.05, seed=0
        ... )
        >>> result.exercise_boundary.spot.shape
        (1, 3)
    """

    times: Array
    """The exercise dates between today and maturity."""
    volatility: Array
    """The spot's instantaneous volatility, of shape ``(len(times), 3)``."""
    spot: Array
    """The spot nearest the money at which the rule exercises, or NaN for none; the same shape."""


def crossing(spots: Array, paid: Array, gain: Array) -> float:
    """The edge of the exercise region that is nearest the money, or NaN if there is none.

    Args:
        spots: The nodes.
        paid: What exercise pays at each.
        gain: The payment less the continuation value. Its zero is found by linear interpolation.
    """
    exercised = (gain > _ROUNDING * np.abs(paid)) & (paid != 0)
    edges = np.flatnonzero(exercised[1:] != exercised[:-1])
    if not len(edges):
        return np.nan
    j = edges[np.argmin(paid[edges] + paid[edges + 1])]
    share = np.clip(gain[j] / (gain[j] - gain[j + 1]), 0, 1) if gain[j] != gain[j + 1] else 0.5
    return float(spots[j] + share * (spots[j + 1] - spots[j]))
