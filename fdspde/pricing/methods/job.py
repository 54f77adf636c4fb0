"""One pricing problem, and the questions that can be put to its solution."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from ... import validation as check
from ...arrays import Array
from ...drivers.base import Driver
from ...times import time_grid
from ..contracts.base import Contract, European
from ..contracts.payoffs import Payoff, as_payoff
from ..models.base import AssetModel
from ..models.time_dependence import model_dates
from .frame import Frame
from .pilot import Pilot, run_pilot

#: The most variance of the log spot that one step on a grid should carry.
STEP_VARIANCE = 0.15


class Resolution(NamedTuple):
    """How many times each source of bias has been refined."""

    time: int = 0
    """Each level halves the steps."""
    space: int = 0
    """Each level halves the cells."""
    domain: int = 0
    """Each level adds cells at the open ends."""
    rule: int = 0
    """Each level fits the exercise rule with more functions on more paths."""

    def refined(self, direction: str, levels: int = 1) -> "Resolution":
        """Some levels more in a direction."""
        return self._replace(**{direction: getattr(self, direction) + levels})


class Query(NamedTuple):
    """The price, or its derivative along some assets, at points with one spot for each asset."""

    points: tuple[tuple[float, ...], ...]
    derivative: tuple[int, ...] = ()

    @property
    def spots(self) -> Array:
        """The points, with the assets as rows."""
        return np.array(self.points).T


@attrs.frozen(eq=False)
class Job:
    """A model and a contract, with the scales that every resolution shares."""

    contract: Contract
    payoff: Payoff
    frame: Frame
    pilot: Pilot
    knots: tuple[float, ...]
    """The dates after today that the time grid must hit, up to the horizon."""
    euler: bool
    seed: int
    start: float = 0.0
    """Today. It is later than 0 only for theta."""
    holdings: Array = attrs.field(factory=lambda: np.zeros(()))
    """The static hedge in ``x``, by maturity, strike and asset."""
    risk: Array = attrs.field(factory=lambda: np.zeros(()))
    """The standard deviation that the hedge leaves, by maturity and strike."""
    memo: dict[Any, Any] = attrs.field(init=False, factory=dict)
    """What a method built for one resolution and can use for another."""

    @classmethod
    def of(cls, model: AssetModel, contract: Contract, euler: bool, seed: int) -> "Job":
        """Check that the two fit together, and run the pilot."""
        payoff = as_payoff(contract.payoff, model.dimension, model.spot)
        # An expired contract still needs scales, for the spots that its result serves.
        maturities = contract.maturities if contract.maturities[-1] else (1e-4,)
        jumps = model_dates(model, maturities[-1])
        knots = tuple(time_grid(maturities[-1], 1, [*contract.schedule, *jumps])[1:].tolist())
        frame = _frame(model, euler, 0.0, knots)
        pilot = run_pilot(frame, maturities, jumps)
        return cls(contract, payoff, frame, pilot, knots, euler, seed).paying(payoff)

    def varied(self, model: AssetModel | None = None, start: float = 0.0) -> "Job":
        """The job under another model or on a later day, on the same grids."""
        frame = _frame(model or self.model, self.euler, start, self.knots)
        return attrs.evolve(self, frame=frame, start=start)

    @property
    def model(self) -> AssetModel:
        """The user's model."""
        return self.frame.model

    @property
    def spot(self) -> tuple[float, ...]:
        """The model's spot, one entry for each asset."""
        return tuple(np.atleast_1d(self.model.spot).tolist())

    @property
    def horizon(self) -> float:
        """The last maturity."""
        return self.knots[-1]

    @property
    def due(self) -> list[float]:
        """The maturities; one of 0 moves with today."""
        return [max(t, self.start) for t in self.contract.maturities]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the price: maturities, then strikes."""
        return np.shape(self.contract.maturity) + self.payoff.shape  # type: ignore[attr-defined]

    @property
    def commutes(self) -> bool:
        """Whether the steps up to a maturity can be summed: one lognormal asset, and no events."""
        plain = isinstance(self.contract, European) and not self.model.dividends
        return plain and self.pilot.lognormal and len(self.spot) == 1

    @property
    def motions(self) -> int:
        """How many Brownian motions the driver draws."""
        return self.frame.driver.factors + self.frame.driver.extra_motions

    @property
    def crowded(self) -> bool:
        """Whether its dates alone make the steps far shorter than the model needs."""
        return len(self.knots) > 8 * self.base_steps(4, gridded=True)

    def base_steps(self, least: int, gridded: bool) -> int:
        """The count of steps that the model needs at the coarsest resolution."""
        pace = max(self.pilot.pace, gridded * self.pilot.burst / STEP_VARIANCE)
        pace *= 1 if self.frame.driver.order > 1 else 4
        return max(least, min(math.ceil(pace * self.horizon - 1e-6), 256))

    def times(self, steps: int, level: int, leading: int = 1) -> Array:
        """The times of ``steps`` steps, at least ``leading`` before the first knot, each halved
        ``level`` times."""
        coarse = time_grid(self.horizon, steps, self.knots)
        if coarse[min(leading, len(coarse) - 1)] > self.knots[0]:
            early = np.linspace(0, self.knots[0], leading + 1)
            coarse = np.append(early, coarse[coarse > self.knots[0]])
        times = np.interp(
            np.arange((len(coarse) - 1) * 2**level + 1) / 2**level, np.arange(len(coarse)), coarse
        )
        first = self.knots[0]
        return np.where(times < first, self.start + times * (1 - self.start / first), times)

    def live(self, dates: Sequence[float]) -> list[float]:
        """The dates that have not passed."""
        return [date for date in dates if date >= self.start]

    def payment(self, payoff: Payoff, t: float, x: Array) -> Array:
        """What a payoff pays at ``t``, in today's money. For one asset ``x`` may be flat."""
        x = x[0] if len(self.spot) == 1 and x.ndim == 2 else x
        return self.frame.present(t) * payoff.pays(self.frame.spots(t, x))

    def payments(self, payoffs: Sequence[Payoff], t: float, x: Array) -> Array:
        """One `payment` in each column."""
        return np.stack([self.payment(payoff, t, x) for payoff in payoffs], axis=-1)

    def paying(self, payoff: Payoff) -> "Job":
        """The job with a payoff, and the static hedge that best tracks it on the pilot's paths."""
        payoffs, holdings, left = payoff.split(), [], []
        for t, x in zip(self.contract.maturities, self.pilot.finals, strict=True):
            paid = self.payments(payoffs, t, x)
            paid, moves = paid - paid.mean(axis=0), x.T / x.mean(axis=1) - 1
            ridge = 1e-12 * len(moves) * np.eye(len(x))
            best = np.linalg.solve(moves.T @ moves + ridge, moves.T @ paid)
            left.append((paid - moves @ best).std(axis=0))
            best = best / x.mean(axis=1)[:, None]
            if len(x) == 1 and x.max() > 4 * self.spot[0]:
                # Under a fat right tail only the slope at infinity keeps the variance finite.
                far = self.spot[0] * np.array([1e4, 2e4, 3e4])
                with np.errstate(all="ignore"):
                    slopes = np.diff(self.payments(payoffs, t, far), axis=0) / far[0]
                best = np.where(np.isclose(*slopes), slopes[0], best)
            holdings.append(best.T)
        return attrs.evolve(self, payoff=payoff, holdings=np.array(holdings), risk=np.array(left))


def _frame(model: AssetModel, euler: bool, start: float, knots: Sequence[float]) -> Frame:
    driver: Any = check.instance("the model's driver", getattr(model, "driver", None), of=Driver)
    return Frame.of(model, driver.euler() if euler else driver, start, knots)
