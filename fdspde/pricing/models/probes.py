"""The times, spots and states of V at which a model is tried, for a fact that is not declared.

A *state* is here a value of V. All are fixed, so a model's facts never depend on a seed. A trial's
``reach`` scales their distance from today's values: 1 is the usual distance, and 0 is none.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import TypeVar

import numpy as np

from ...common.arrays import Array
from ...drivers.base import Driver
from .base import AssetModel

Result = TypeVar("Result")

#: What a user's function may raise at a spot or a state that it was not written for.
OUT_OF_REACH = (ValueError, ArithmeticError, IndexError)

# Multiples of the spot at which to look: 6% apart near it, and out to a factor of 4.4.
_SPOT_MULTIPLES = np.exp(0.3 * np.sinh(np.linspace(-2.3, 2.3, 25)))

# Each asset's multiples are rotated by so many places, so that their ratios vary too.
_ROTATION = 7

# Moves of each factor from today's state, in units of its size.
_STATE_MOVES = np.array([0.0, -0.75, 0.5, 2.5])

# A factor's size counts as at least that of a usual variance, since it may start at 0.
_LEAST_STATE_SIZE = 0.04

# The share of the usual reach that is left for a model which fails at those spots or states.
_SHORT_REACH = 0.05

# Each period between two dates may be a model of its own. At most about so many are tried.
_MOST_PERIODS = 64

# A period is tried at this share of its length. At a round share a function might happen to vanish.
_SHARE_OF_PERIOD = 0.63

# The model is also tried at these shares of the horizon, for the sake of long periods.
_SHARES_OF_HORIZON = np.array([0.14, 0.39, 0.64, 0.89])


def within_reach(trial: Callable[[float], Result]) -> Result:
    """The result of a trial at the full reach of 1, or close to today if the model fails there."""
    with np.errstate(all="ignore"):
        with suppress(*OUT_OF_REACH):
            return trial(1.0)
        return trial(_SHORT_REACH)


def times_in_periods(horizon: float, dates: Sequence[float]) -> list[float]:
    """A time within each period between two of a model's dates, and a few more."""
    ends = np.array([0.0, *dates, horizon])
    inside = ends[:-1] + _SHARE_OF_PERIOD * np.diff(ends)
    return np.union1d(thinned(inside.tolist()), horizon * _SHARES_OF_HORIZON).tolist()


def thinned(times: Sequence[float]) -> Sequence[float]:
    """All of the times, or an even selection if there are too many to try."""
    return times[:: 1 + len(times) // _MOST_PERIODS]


def state_sizes(driver: Driver) -> tuple[Array, Array]:
    """Today's state, and the size of a large move in each factor, as columns."""
    start = np.array(driver.v0, dtype=float).reshape(-1, 1)
    return start, np.maximum(np.abs(start), _LEAST_STATE_SIZE)


def states(driver: Driver, reach: float = 1.0) -> Array:
    """A few states within the driver's domain, of shape ``(factors, 4)``; today's is first."""
    start, sizes = state_sizes(driver)
    return driver.restrict(start + sizes * (reach * _STATE_MOVES))


def spots_and_states(model: AssetModel, v: Array, reach: float = 1.0) -> tuple[Array, Array]:
    """Each of many spots with each of the states ``v``, as one path each. States change fastest."""
    x = np.reshape(model.spot, (-1, 1)) * _SPOT_MULTIPLES**reach
    for asset in range(1, len(x)):
        x[asset] = np.roll(x[asset], _ROTATION * asset)
    return x.repeat(v.shape[1], axis=1), np.concatenate([v] * len(_SPOT_MULTIPLES), axis=1)
