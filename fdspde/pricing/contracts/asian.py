"""The Asian option, whose state variable is the mean of the spot over the dates so far."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ...common import validation as check
from ...common.arrays import Array
from ...evaluation.overrides import built_in
from .base import Outcome
from .option import Option, require_one_asset
from .payoffs import Floats


def _fixings(name: str, value: ArrayLike) -> tuple[float, ...]:
    """Check a sequence of past spots, which may be empty."""
    return check.sequence(name, value, above=0) if np.size(value) else ()


@attrs.frozen
class Asian(Option):
    """An option that pays, on the last date, the payoff of the mean spot over the dates.

    Args:
        payoff: As for :class:`European`, on one asset.
        dates: Increasing, in years. Past dates may be left out, or be negative.
        average: ``"arithmetic"`` or ``"geometric"``.
        fixings: The spots on the dates before today. They count in the mean.

    Example:
        >>> monthly = fd.Asian(fd.Call(100), dates=np.arange(1, 13) / 12)
        >>> begun = fd.Asian(fd.Call(100), dates=[0.1, 0.35], fixings=[97.2, 103.5])
    """

    dates: Floats = check.field(check.years(check.increasing))
    average: str = check.field(check.choice, "arithmetic", among=("arithmetic", "geometric"))
    fixings: Floats = check.field(_fixings, ())

    def __attrs_post_init__(self) -> None:
        check.number("the last of dates", self.dates[-1], minimum=0)
        past = len(self.dates) - len(self.schedule)
        if past and past != len(self.fixings):
            raise ValueError(
                f"fixings must have one spot for each of the {past} dates before today, "
                f"got {len(self.fixings)}"
            )

    @property
    def maturity(self) -> float:
        """The last date."""
        return self.dates[-1]

    @property
    def schedule(self) -> Sequence[float]:
        return [t for t in self.dates if t >= 0]

    @property
    def state(self) -> Mapping[str, float]:
        """The mean of the fixings so far."""
        if not self.fixings:
            return {"mean": 1.0}  # any value will do, as the first fixing gets all the weight
        if self.average == "geometric":
            return {"mean": np.exp(np.log(self.fixings).mean())}
        return {"mean": float(np.mean(self.fixings))}

    @built_in
    def settle(self, t: float, spot: Array, v: Array, **state: Array) -> Outcome:
        require_one_asset("Asian", spot)
        # The weight of this fixing in the mean is 1 over the count of fixings so far.
        share = 1 / (len(self.fixings) + self.schedule.index(t) + 1)
        if self.average == "geometric":
            mean = state["mean"] ** (1 - share) * spot**share
        else:
            mean = state["mean"] * (1 - share) + spot * share
        return Outcome(pay=self.payoff(mean)) if t == self.maturity else Outcome(mean=mean)

    def declared_levels(self, t: float) -> Sequence[float] | None:
        """:meta private:"""
        # At maturity the payoff bends at a spot that depends on the mean so far.
        return None if t == self.maturity else ()

    def never_negative(self) -> bool:
        """:meta private:"""
        return self._payoff_never_negative
