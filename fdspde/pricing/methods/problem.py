"""The description of one price: a model and a contract, checked and ready for any method."""

from collections.abc import Iterable, Sequence

import attrs
import numpy as np

from ...grids.times import time_grid
from ..contracts.base import Contract
from ..contracts.terms import MOST_DATES, Strip, Terms
from ..models.base import AssetModel
from ..models.facts import ModelFacts, describe
from ..models.multi_asset import sole_model
from .frame import Frame

# An expired contract still needs a horizon, which sets the range of spots that its result serves.
_EXPIRED_HORIZON = 1e-4

# Each of a model's dates costs a time step, as each of a contract's does.
_MOST_MODEL_DATES = 2 * MOST_DATES


@attrs.frozen(eq=False)
class Problem:
    """What is priced. Grids, steps and paths are no part of a problem; a `Plan` has those."""

    strip: Strip
    frame: Frame
    knots: tuple[float, ...]
    """The dates after today that every time grid must hit, up to the last maturity."""
    rate_knots: tuple[float, ...]
    """The knots and the dates on which the rates change, for a grid whose ``x`` is the spot."""
    euler: bool
    """Whether V takes Euler's steps in place of its driver's own."""
    seed: int
    start: float = 0.0
    """Today's time. Only theta moves it past 0, and a contract's date of 0 then moves with it."""
    hedged: bool = True
    """Whether a static hedge in the assets may serve as a control variate."""
    shared_dates: tuple[float, ...] = ()
    """If the problem is of trades that are solved together, or of one of them: the dates of all."""

    @classmethod
    def of(cls, model: AssetModel, contract: Contract | Strip, euler: bool, seed: int) -> "Problem":
        """Check that a model and a contract fit together, and describe the pair."""
        model = sole_model(model)
        strip = contract if isinstance(contract, Strip) else strip_of(model, contract)
        horizon = strip.maturities[-1] or _EXPIRED_HORIZON
        dates = set().union(*(terms.knots for terms in strip.members))
        facts = describe(model, horizon)
        knots = rate_knots = _knots(horizon, dates, facts.dates)
        if facts.dates_with_rates != facts.dates:
            rate_knots = _knots(horizon, dates, facts.dates_with_rates)
        frame = _frame(model, facts, euler, 0.0, rate_knots, strip.members[0])
        return cls(strip, frame, knots, rate_knots, euler, seed)

    @classmethod
    def shared(cls, model: AssetModel, members: list[Terms], euler: bool, seed: int) -> "Problem":
        """The problem of several trades at once. Their barriers and delays must be alike."""
        problem = cls.of(model, Strip.joining(members), euler, seed)
        dates = set[float]().union(*(terms.knots for terms in members))
        return attrs.evolve(problem, shared_dates=_knots(problem.horizon, dates, ()))

    def varied(self, model: AssetModel | None = None, start: float = 0.0) -> "Problem":
        """The problem under another model or on a later day, with the same knots."""
        if model is None or model is self.model:
            model, facts = self.model, self.frame.facts
        else:
            facts = describe(model, self.horizon)
        frame = _frame(model, facts, self.euler, start, self.rate_knots, self.terms)
        return attrs.evolve(self, frame=frame, start=start)

    def stretched(self, factors: tuple[float, ...]) -> "Problem":
        """The problem with each asset's volatility multiplied by a factor."""
        return attrs.evolve(self, frame=attrs.evolve(self.frame, stretch=factors))

    def hitting(self, other: AssetModel) -> "Problem":
        """The problem with another model's dates added to its knots; ``self`` if none is new."""
        facts = describe(other, self.horizon)
        knots = _knots(self.horizon, self.knots, facts.dates)
        rate_knots = _knots(self.horizon, self.rate_knots, facts.dates_with_rates)
        if (len(knots), len(rate_knots)) == (len(self.knots), len(self.rate_knots)):
            return self
        return attrs.evolve(self, knots=knots, rate_knots=rate_knots)

    @property
    def model(self) -> AssetModel:
        """The user's model."""
        return self.frame.model

    @property
    def terms(self) -> Terms:
        """The terms of the first price. The others have the same barriers, exercise and delay."""
        return self.strip.members[0]

    @property
    def horizon(self) -> float:
        """The last maturity."""
        return self.knots[-1]

    @property
    def first_maturity(self) -> float:
        """The first maturity after today."""
        return next((t for t in self.strip.maturities if t), self.horizon)

    @property
    def vanilla_strip(self) -> bool:
        """Whether the prices are of several Europeans, which one forward sweep serves together."""
        joined = bool(self.frame.facts.parts)  # their steps have no transpose
        rectangular = self.strip.shape != () and not self.shared_dates
        return rectangular and self.terms.vanilla is not None and not joined

    @property
    def jumps_at_barrier(self) -> bool:
        """Whether the spot jumps, and the contract has a continuous barrier."""
        return bool(self.frame.jumps and self.terms.barriers)


def strip_of(model: AssetModel, contract: Contract) -> Strip:
    """A contract's terms on a model's assets."""
    return Strip.of(contract, tuple(np.atleast_1d(model.spot).tolist()))


def _knots(
    horizon: float, dates: Iterable[float], model_dates: Sequence[float]
) -> tuple[float, ...]:
    """Some dates and a model's, in order and without repeats, from after today to the horizon."""
    if len(model_dates) > _MOST_MODEL_DATES:
        raise ValueError(
            f"model changes on {len(model_dates):,} dates before maturity; the limit is "
            f"{_MOST_MODEL_DATES:,}"
        )
    return tuple(time_grid(horizon, 1, [*dates, *model_dates])[1:].tolist())


def _frame(
    model: AssetModel,
    facts: ModelFacts,
    euler: bool,
    start: float,
    knots: tuple[float, ...],
    terms: Terms,
) -> Frame:
    driver = model.driver.euler() if euler else model.driver
    return Frame.of(model, driver, start, knots, facts, terms.delay)
