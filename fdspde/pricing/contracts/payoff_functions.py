"""Turn a user's plain function of the spot into a `Payoff`.

The methods evaluate a payoff at many spots at once. A function may be written for that, or for one
spot at a time, and both work. But a function such as ``np.max(s - 100, 0)`` accepts an array and
mixes its entries, which would give a wrong price without an error. So each function is first tried
on some spots, together and one by one, and is refused if the results differ.
"""

from collections.abc import Callable
from contextlib import suppress

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ...common import validation as check
from ...common.arrays import Array, Values
from .payoffs import Payoff

SpotFunction = Callable[[Array], Values]

#: Two results for the same input are equal if they differ by less than this, relative to 1 plus
#: their size. A user's function may round to single precision.
ELEMENTWISE_TOLERANCE = 1e-6

# The multiples of today's spot on which a function is tried. They are out of order, so that sorting
# or a running maximum changes the result.
_TRIAL_MULTIPLES = np.array(
    [1.01, 0.6, 1.3, 0.93, 30, 0.03, 1.07, 0.8, 2.1, 1e-3, 0.98, 1e3, 0.3, 1.16, 5, 0.87, 1.6]
)

# Each asset takes the multiples rotated by this many places more, so that the assets differ.
_ROTATION_PER_ASSET = 5


@attrs.frozen
class FunctionPayoff(Payoff):
    """A user's function of the spot, on a known count of assets."""

    function: SpotFunction
    assets: int
    takes_arrays: bool
    """False if the function was written for one spot at a time, as with ``max()`` or ``if``."""

    def accepts(self, assets: int) -> bool:
        return assets == self.assets

    def pays(self, spot: Array) -> Array:
        shape = spot.shape if self.assets == 1 else spot.shape[1:]
        flat = spot.ravel() if self.assets == 1 else spot.reshape(self.assets, -1)
        values = np.asarray(self._evaluate(flat))
        if values.dtype == bool:
            values = values.astype(float)
        values = check.array("the result of payoff", values)
        if values.shape not in ((), flat.shape[-1:]):
            raise ValueError(f"payoff must return the shape {flat.shape[-1:]}, got {values.shape}")
        return values.reshape(shape) if values.ndim else np.full(shape, values)

    def _evaluate(self, spots: Array) -> Values:
        """The function at spots along the last axis: all at once if it can, or else one by one."""
        if self.takes_arrays:
            with suppress(TypeError, ValueError):
                if (values := self.function(spots.copy())) is not None:
                    return values
        return np.array([self.function(spot) for spot in spots.T.copy()]).reshape(spots.shape[-1])


def as_payoff(payoff: SpotFunction, assets: int, spot: ArrayLike = 100.0) -> Payoff:
    """Check a payoff or a user's function, and give it as a payoff on that many assets.

    A function is tried over a wide range of spots, and more closely around ``spot``.
    """
    if not isinstance(payoff, Payoff):
        function = check.function("payoff", payoff)
        return FunctionPayoff(function, assets, _takes_arrays(function, assets, spot))
    if not payoff.accepts(assets):
        raise ValueError(f"payoff {payoff!r} does not fit a model of {assets} assets")
    return payoff.on(assets)


def _takes_arrays(function: SpotFunction, assets: int, spot: ArrayLike) -> bool:
    """Whether a function takes many spots at once. Refuse a function that mixes them."""
    multiples = [np.roll(_TRIAL_MULTIPLES, _ROTATION_PER_ASSET * i) for i in range(assets)]
    spots = np.array(multiples) * np.reshape(spot, (-1, 1))
    if assets == 1:
        spots = spots[0]
    together = _result_or_none(function, spots)
    if together is None:
        # Either the function is for one spot at a time, or some spots are outside its domain.
        in_domain = [_result_or_none(function, one) is not None for one in spots.T]
        spots = spots[..., in_domain]
        if spots.shape[-1] <= assets:  # too few are left to tell, and `pays` tries both ways
            return True
        together = _result_or_none(function, spots)
        if together is None:
            return False
    _require_elementwise(function, spots, together)
    return True


def _require_elementwise(function: SpotFunction, spots: Array, together: Array) -> None:
    """Refuse a function whose result at each spot alone is not its entry in ``together``."""
    if together.shape not in ((), spots.shape[-1:]):
        raise ValueError(
            f"payoff must return one value for each spot, but gave the shape {together.shape} "
            f"for spots of the shape {spots.shape}"
        )
    if spots.ndim == 1:
        advice = "use np.maximum(a, b), not np.max, and s itself, not s[0]"
    else:
        advice = "s[i] is asset i, so reduce with axis=0, and use np.maximum(a, b), not np.max"
    for i, value in enumerate(np.broadcast_to(together, spots.shape[-1]).tolist()):
        alone = _result_or_none(function, spots[..., i : i + 1])
        allowed = ELEMENTWISE_TOLERANCE * (1 + abs(value))
        if alone is None or alone.size != 1 or abs(alone.item() - value) > allowed:
            raise ValueError(
                "payoff must be elementwise: it gets many spots at once, and its value at "
                f"{spots[..., i].round(4).tolist()} changed with the others; {advice}"
            )


def _result_or_none(function: SpotFunction, spots: Array) -> Array | None:
    """The function's result as floats, or None if it raises."""
    try:
        with np.errstate(all="ignore"):
            return np.asarray(function(spots.copy()), dtype=float)
    except Exception:  # a real fault shows again, with its traceback, when the payoff is used
        return None
