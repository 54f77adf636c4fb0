"""One pricing problem: a model and a contract, with the scales that every method shares."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np

from ...common import validation as check
from ...common.arrays import Array
from ...drivers.base import Driver
from ...grids.times import RESOLUTION, time_grid
from ..contracts.base import Contract
from ..contracts.terms import MOST_DATES, Strip
from ..models.base import AssetModel
from ..models.time_dependence import model_dates
from .frame import Frame
from .memo import Memo
from .survey.pilot import Pilot, run_pilot
from .survey.scales import Scales

# The most variance of the log spot that one step on a grid should carry.
_STEP_VARIANCE = 0.15

# In a step with more variance than this, the noise's Itô expansion no longer shrinks term by term.
_WILD_STEP_VARIANCE = 1.0

# The most steps at the coarsest resolution, for that reason and for the driver's sake.
_MOST_BASE_STEPS = 24, 256

# With more jumps than this, each is so small that its moment hardly matters to a barrier.
_MOST_BARRIER_STEPS = 64

# The times alone of more steps would fill the memory before their cost is known.
_MOST_STEPS = 10**7

# An expired contract still needs scales, for the spots that its result serves.
_EXPIRED_HORIZON = 1e-4


@attrs.frozen(eq=False)
class Problem:
    """A model in its moving frame, a contract's terms, and the scales of the two."""

    strip: Strip
    frame: Frame
    scales: Scales
    knots: tuple[float, ...]
    """The dates after today that the time grid must hit, up to the last maturity."""
    rate_knots: tuple[float, ...]
    """Those, and the dates of the rates, which only a frame that stands still must hit."""
    euler: bool
    seed: int
    start: float = 0.0
    """Today. It is later than 0 only for theta, and a contract's date of 0 moves with it."""
    shared: Memo = attrs.field(factory=Memo)
    """What a method laid out, and must keep for the `varied` problems that it compares."""
    hedged: bool = True
    """Whether a static hedge is of use for this book."""
    memo: Memo = attrs.field(init=False, factory=Memo)
    """What a method built for one resolution and can use for another."""

    @classmethod
    def of(
        cls,
        model: AssetModel,
        contract: Contract | Strip,
        euler: bool,
        seed: int,
        survey: Callable[[Frame, float, Sequence[float]], Scales] = run_pilot,
    ) -> "Problem":
        """Check that the two fit together, and find the scales."""
        strip = contract if isinstance(contract, Strip) else strip_of(model, contract)
        maturities = [t for t in strip.maturities if t] or [_EXPIRED_HORIZON]
        dates = list(set().union(*(terms.knots for terms in strip.members)))
        knots, rate_knots = _knots(model, maturities[-1], dates)
        frame = _frame(model, euler, 0.0, rate_knots)
        scales = survey(frame, maturities[0], knots)
        frame = attrs.evolve(frame, lognormal=scales.lognormal)
        return cls(strip, frame, scales, knots, rate_knots, euler, seed)

    def varied(self, model: AssetModel | None = None, start: float = 0.0) -> "Problem":
        """The problem under another model or on a later day, on the same grids."""
        frame = _frame(model or self.model, self.euler, start, self.rate_knots)
        return attrs.evolve(self, frame=frame, start=start)

    def stretched(self, stretch: Sequence[float]) -> "Problem":
        """The problem with each asset's volatility multiplied, on the same grids."""
        return attrs.evolve(self, frame=attrs.evolve(self.frame, stretch=tuple(stretch)))

    def hitting(self, other: AssetModel) -> "Problem":
        """The problem on times that also hit another model's dates. It is itself if they do."""
        knots, rate_knots = _knots(other, self.horizon, list(self.knots))
        rate_knots = tuple(time_grid(self.horizon, 1, rate_knots + self.rate_knots)[1:].tolist())
        if (len(knots), len(rate_knots)) == (len(self.knots), len(self.rate_knots)):
            return self
        return attrs.evolve(self, knots=knots, rate_knots=rate_knots)

    @property
    def surveyed(self) -> bool:
        """Whether a `varied` model has the structure that the pilot found and solves count on."""
        return not isinstance(self.scales, Pilot) or self.scales.describes(self.frame, self.knots)

    @property
    def pilot(self) -> Pilot:
        """A small simulation of the model. It is run now, unless it gave the scales."""
        if isinstance(self.scales, Pilot):
            return self.scales
        first = next((t for t in self.strip.maturities if t), self.horizon)
        return self.shared.once("pilot", lambda: run_pilot(self.frame, first, self.knots))

    @property
    def model(self) -> AssetModel:
        """The user's model."""
        return self.frame.model

    @property
    def horizon(self) -> float:
        """The last maturity."""
        return self.knots[-1]

    @property
    def jumps_at_barrier(self) -> bool:
        """Whether the spot jumps, and the contract has a continuous barrier."""
        return bool(self.frame.jumps and self.strip.members[0].barriers)

    @property
    def barrier_steps(self) -> int:
        """The steps that part one jump from the next, so that a barrier is watched in between."""
        jumps = self.frame.jumps if self.jumps_at_barrier else None
        count = jumps.counts(np.append(0, self.knots)).sum() if jumps else 0
        return min(math.ceil(count), _MOST_BARRIER_STEPS)

    @property
    def outruns_steps(self) -> bool:
        """Whether V has so fat a tail that steps which suit most paths are far too long for some.

        The spot can go anywhere on such a path, though too rarely for the pilot's spots to show it.
        """
        step = self.horizon / self.base_steps(1, gridded=True)
        return self.pilot.peak_variance * step > _WILD_STEP_VARIANCE

    def base_steps(self, least: int, gridded: bool) -> int:
        """The count of steps that the model needs at the coarsest resolution."""
        rates = gridded * self.pilot.high_variance / _STEP_VARIANCE, self.pilot.step_rate
        years = self.horizon * (1 if self.frame.driver.order > 1 else 4)
        counts = (math.ceil(rate * years - 1e-6) for rate in rates)
        return max(least, *map(min, counts, _MOST_BASE_STEPS))

    def coarse_times(self, steps: int, still: bool, leading: int = 1) -> Array:
        """Times that hit the knots, with at least ``leading`` steps before the first date."""
        if steps > _MOST_STEPS:
            raise ValueError(f"steps is {steps:,}; the limit is {_MOST_STEPS:,}")
        knots = self.rate_knots if still else self.knots
        if len(knots) <= 2 * steps:
            # A model's dates that lie close together must not use up the steps that the rest needs.
            close = np.compress(np.diff(knots, prepend=0) < self.horizon / steps / 2, knots)
            steps += len(
                set(close.tolist()) - self.strip.members[0].knots - {*self.strip.maturities}
            )
        times, first = time_grid(self.horizon, steps, knots), knots[0]
        date = min(
            t for t in (*self.strip.members[0].knots, *self.strip.maturities, self.horizon) if t
        )
        if times[min(leading, len(times) - 1)] > date:
            times = np.append(
                time_grid(date, leading, knots), times[times > date * (1 + RESOLUTION)]
            )
        return np.where(times < first, self.start + times * (1 - self.start / first), times)


def strip_of(model: AssetModel, contract: Contract) -> Strip:
    """A contract's terms on a model's assets."""
    return Strip.of(contract, tuple(np.atleast_1d(model.spot).tolist()))


def halved(times: Array, levels: int, graded: int = 0) -> Array:
    """The times with each step halved so often.

    ``graded`` more are added at the start, where times then grow like the cube of their index.
    """
    places = np.arange(((len(times) - 1 + graded) << levels) + 1) / 2**levels
    if graded:
        reach = 1.5 * graded
        places = np.where(places < reach, places**3 / (3 * reach**2), places - graded)
    return np.interp(places, np.arange(len(times)), times)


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
    driver: Any = check.instance("the model's driver", getattr(model, "driver", None), of=Driver)
    return Frame.of(model, driver.euler() if euler else driver, start, knots)
