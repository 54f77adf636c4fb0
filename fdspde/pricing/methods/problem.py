"""The description of one price: a model and a contract, checked and ready for any method."""

import attrs
import numpy as np

from ...common import validation as check
from ...drivers.base import Driver
from ...grids.times import time_grid
from ..contracts.base import Contract
from ..contracts.terms import MOST_DATES, Strip, Terms
from ..models.base import AssetModel
from ..models.time_dependence import model_dates
from .frame import Frame

# An expired contract still needs a horizon, which sets the range of spots that its result serves.
_EXPIRED_HORIZON = 1e-4


@attrs.frozen(eq=False)
class Problem:
    """What is priced. It says nothing about grids, steps or paths; a `Plan` has those."""

    strip: Strip
    frame: Frame
    knots: tuple[float, ...]
    """The dates after today that every time grid must hit, up to the last maturity."""
    rate_knots: tuple[float, ...]
    """The knots and the dates of the rates, which matter if the grid in the spot stands still."""
    euler: bool
    """Whether V takes Euler's steps in place of its driver's own."""
    seed: int
    start: float = 0.0
    """Today. It is later than 0 only for theta, and a contract's date of 0 moves with it."""
    hedged: bool = True
    """Whether a static hedge in the assets may serve as a control variate."""

    @classmethod
    def of(cls, model: AssetModel, contract: Contract | Strip, euler: bool, seed: int) -> "Problem":
        """Check that a model and a contract fit together, and describe the pair."""
        strip = contract if isinstance(contract, Strip) else strip_of(model, contract)
        horizon = strip.maturities[-1] or _EXPIRED_HORIZON
        dates = list(set().union(*(terms.knots for terms in strip.members)))
        knots, rate_knots = _knots(model, horizon, dates)
        return cls(strip, _frame(model, euler, 0.0, rate_knots), knots, rate_knots, euler, seed)

    def varied(self, model: AssetModel | None = None, start: float = 0.0) -> "Problem":
        """The problem under another model or on a later day, with the same knots."""
        frame = _frame(model or self.model, self.euler, start, self.rate_knots)
        return attrs.evolve(self, frame=frame, start=start)

    def stretched(self, factors: tuple[float, ...]) -> "Problem":
        """The problem with each asset's volatility multiplied by a factor."""
        return attrs.evolve(self, frame=attrs.evolve(self.frame, stretch=factors))

    def hitting(self, other: AssetModel) -> "Problem":
        """The problem with another model's dates among its knots. It is itself if they are."""
        knots, rate_knots = _knots(other, self.horizon, list(self.knots))
        rate_knots = tuple(time_grid(self.horizon, 1, rate_knots + self.rate_knots)[1:].tolist())
        if (len(knots), len(rate_knots)) == (len(self.knots), len(self.rate_knots)):
            return self
        return attrs.evolve(self, knots=knots, rate_knots=rate_knots)

    @property
    def model(self) -> AssetModel:
        """The user's model."""
        return self.frame.model

    @property
    def terms(self) -> Terms:
        """The terms of the first price. The strip's others differ only in strike or maturity."""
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
        return self.strip.shape != () and self.terms.vanilla is not None

    @property
    def jumps_at_barrier(self) -> bool:
        """Whether the spot jumps, and the contract has a continuous barrier."""
        return bool(self.frame.jumps and self.terms.barriers)


def strip_of(model: AssetModel, contract: Contract) -> Strip:
    """A contract's terms on a model's assets."""
    return Strip.of(contract, tuple(np.atleast_1d(model.spot).tolist()))


def _knots(
    model: AssetModel, horizon: float, dates: list[float]
) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Some dates with the model's, up to a horizon: without those of the rates, and with them."""

    def hit(rates: bool) -> tuple[float, ...]:
        changes = model_dates(model, horizon, rates)
        if len(changes) > 2 * MOST_DATES:
            raise ValueError(
                f"model changes on {len(changes):,} dates before maturity; the limit is "
                f"{2 * MOST_DATES:,}"
            )
        return tuple(time_grid(horizon, 1, dates + changes)[1:].tolist())

    every = hit(rates=True)
    return hit(rates=False) if any(map(callable, (model.rate, *model.yields))) else every, every


def _frame(model: AssetModel, euler: bool, start: float, knots: tuple[float, ...]) -> Frame:
    driver = check.instance("the model's driver", getattr(model, "driver", None), of=Driver)
    return Frame.of(model, driver.euler() if euler else driver, start, knots)
