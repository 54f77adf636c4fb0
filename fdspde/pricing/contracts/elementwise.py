"""Check that a user's payoff treats each spot on its own."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...common.arrays import Array

# Multiples of the spot. They are out of order, so that sorting or a running maximum shows.
_LEVELS = np.array(
    [1.01, 0.6, 1.3, 0.93, 30, 0.03, 1.07, 0.8, 2.1, 1e-3, 0.98, 1e3, 0.3, 1.16, 5, 0.87, 1.6]
)


def one_by_one(function: Callable[[Any], Any], spots: Array) -> Array:
    """The function at each spot in turn. With several assets, each column is one."""
    return np.array([function(spot) for spot in spots.T.copy()]).reshape(spots.shape[-1])


def _attempt(function: Callable[[Any], Any], spots: Any) -> Array | None:
    try:
        with np.errstate(all="ignore"):
            return np.asarray(function(spots.copy()), dtype=float)
    except Exception:  # a real fault shows again, with its traceback, when the payoff is used
        return None


def takes_arrays(function: Callable[[Any], Any], assets: int, spot: ArrayLike) -> bool:
    """Whether the function takes many spots at once. One that mixes them up is refused."""
    levels = np.array([np.roll(_LEVELS, 5 * i) for i in range(assets)])
    spots = levels * np.reshape(spot, (-1, 1))
    spots = spots if assets > 1 else spots[0]
    together = _attempt(function, spots)
    if together is None:
        # Either it is for one spot at a time, or some of these are outside its domain.
        spots = spots[..., [_attempt(function, one) is not None for one in spots.T]]
        if spots.shape[-1] <= assets:
            return True
        together = _attempt(function, spots)
        if together is None:
            return False
    if together.shape not in ((), spots.shape[-1:]):
        raise ValueError(
            f"payoff must return one value for each spot, but gave the shape {together.shape} "
            f"for spots of the shape {spots.shape}"
        )
    for i, value in enumerate(np.broadcast_to(together, spots.shape[-1]).tolist()):
        alone = _attempt(function, spots[..., i : i + 1])
        # A difference within single precision is rounding.
        if alone is None or alone.size != 1 or abs(alone.item() - value) > 1e-6 * (1 + abs(value)):
            advice = (
                "use np.maximum(a, b), not np.max, and s itself, not s[0]"
                if assets == 1
                else "s[i] is asset i, so reduce with axis=0, and use np.maximum(a, b), not np.max"
            )
            raise ValueError(
                "payoff must be elementwise: it gets many spots at once, and its value at "
                f"{spots[..., i].round(4).tolist()} changed with the others; {advice}"
            )
    return True
