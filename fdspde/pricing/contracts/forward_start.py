"""The forward-start option, whose state variable is the spot on its start date."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import attrs

from ...common import validation as check
from ...common.arrays import Array
from ...evaluation.overrides import built_in
from .base import Contract, Outcome, has_terms_of
from .option import Option, replaced


@attrs.frozen
class ForwardStart(Option):
    """An option that pays, at maturity, the payoff of the spot's growth since ``start``.

    Args:
        payoff: A payoff of ``S(maturity) / S(start)``, so ``Call(1.0)`` is at the money.
        start: In years.
        maturity: In years, after ``start``.
        fixing: The spot at ``start``, if that was before today.

    Example:
        >>> option = fd.ForwardStart(fd.Call(1.0), start=0.5, maturity=1.5)
        >>> begun = fd.ForwardStart(
        ...     fd.Call(1.0), start=-0.25, maturity=0.75, fixing=96.4
        ... )
    """

    start: float = check.field(check.years(check.number))
    maturity: float = check.field(check.years(check.number), minimum=0)
    fixing: float | None = check.field(check.number, None, above=0)

    def __attrs_post_init__(self) -> None:
        if self.start >= self.maturity:
            raise ValueError(f"start={self.start:g} must be before maturity={self.maturity:g}")
        if self.start < 0 and self.fixing is None:
            raise ValueError(f"start={self.start:g} has passed, so give its spot as fixing")
        if self.start > 0 and self.fixing is not None:
            raise ValueError(f"fixing is for a start that has passed, but start={self.start:g}")

    @property
    def schedule(self) -> Sequence[float]:
        return (self.maturity,) if self.fixing else (self.start, self.maturity)

    @property
    def state(self) -> Mapping[str, float]:
        return {"fixing": self.fixing or 1.0}

    @built_in
    def settle(self, t: float, spot: Array, v: Array, **state: Array) -> Outcome:
        if t == self.start:
            return Outcome(fixing=spot)
        return Outcome(pay=self.payoff(spot / state["fixing"]))

    def split(self, spot: tuple[float, ...]) -> Sequence[Contract]:
        """:meta private:"""
        if len(spot) > 1:
            raise ValueError(f"contract ForwardStart is for one asset, not {len(spot)}")
        return self._by_strike(spot=(1.0,))  # the payoff takes a growth, which is near 1

    def declared_levels(self, t: float) -> Sequence[float] | None:
        """:meta private:"""
        if not self.fixing:
            # At maturity the payoff bends at a spot that depends on the fixing.
            return () if t == self.start else None
        growths = self._payoff_levels
        return None if growths is None else [growth * self.fixing for growth in growths]

    def _given_past(self, elapsed: float, state: Mapping[str, float]) -> Contract:
        fixed = self.start < elapsed and has_terms_of(self, ForwardStart)
        return replaced(self, fixing=state["fixing"]) if fixed else self

    def never_negative(self) -> bool:
        """:meta private:"""
        return self._payoff_never_negative
