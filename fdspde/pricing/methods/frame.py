"""The coordinates in which the pricer solves.

Values are kept in today's money, so the known part of the interest rate leaves the equation. In the
*moving* frame ``x = spot / growth``, where the growth is the forward over today's spot, so the
known part of the drift leaves too. Both are then exact, whatever the curves. If nodes must stay on
given spots, such as a barrier, the frame is not moving and ``x`` is the spot itself.
"""

import math
from collections.abc import Callable, Sequence

import attrs
import numpy as np
from scipy import sparse

from ...common.arrays import Array, Values
from ...common.parameters import Parameter, value_at
from ...drivers.base import Driver
from ...drivers.facts import parts_of
from ...evaluation.coefficients import Coefficient, entries
from ...evaluation.reading import Reader
from ...grids.base import Grid
from ...jumps.table import JumpTable
from ...model import Model, defines
from ..contracts.wrappers import LONGEST_DELAY
from ..market.carry import Accrual
from ..market.curves import Curve
from ..models.base import AssetModel
from ..models.coupling import Couplings
from ..models.facts import ModelFacts, describe
from ..models.multi_asset import MultiAsset

# The methods of a `Model` that a priced one must not define, each with what to do instead.
_NOT_PRICED = {
    "source": "make the payments part of the Contract",
    "gain": "it changes the measure, so put its drift into the driver",
}


@attrs.frozen(eq=False)
class Frame(Model):
    """An asset model rewritten as a `Model` of ``x``, for values in today's money."""

    model: AssetModel
    facts: ModelFacts
    driver: Driver
    """The model's driver, or its process under Euler's scheme."""
    interest: Accrual
    """The integral of ``rate``."""
    payouts: tuple[Accrual, ...]
    """The integral of each asset's dividend yield."""
    moving: bool = True
    """Whether ``x`` is the spot over its forward growth. Otherwise it is the spot itself."""
    lognormal: bool = False
    """Whether the model may be called with ``x`` in place of the spot, as a lognormal one may."""
    jumps: JumpTable | None = None
    stretch: tuple[float, ...] = ()
    """A factor on each asset's volatility, for vega. It is empty if there is none."""
    delay: Parameter = 0.0
    """The years from the fixing of a payment to the payment, perhaps by the time of the fixing."""
    _parts: tuple["Frame", ...] = ()

    @classmethod
    def of(
        cls,
        model: AssetModel,
        driver: Driver,
        start: float,
        knots: Sequence[float],
        facts: ModelFacts | None = None,
        delay: Parameter = 0.0,
    ) -> "Frame":
        """The moving frame from ``start`` to the last knot. The rates may jump at the knots."""
        for name, remedy in _NOT_PRICED.items():
            if defines(model, name):
                raise ValueError(
                    f"{type(model).__name__}.{name} has no place in a price: {remedy}, or solve "
                    "the equation with BackwardSolver"
                )
        payouts = tuple(Accrual("dividend_yield", q, start, knots) for q in model.yields)
        facts = facts or describe(model, knots[-1])
        if delay and not model._discounts_at_rate():
            raise ValueError(
                f"delay needs rates that are known in advance, and those of {type(model).__name__} "
                "are not; keep the amount in a state variable, and pay it on a later date"
            )
        interest = Accrual("rate", model.rate, start, _until_paid(knots, model.rate, delay))
        parts: tuple[Frame, ...] = ()
        if isinstance(model, MultiAsset):
            joined = zip(model.models, parts_of(driver), facts.parts, strict=True)
            parts = tuple(cls.of(one, own, start, knots, known) for one, own, known in joined)
        return cls(
            *(model, facts, driver, interest, payouts),
            lognormal=facts.lognormal,
            jumps=JumpTable.of(model),
            delay=delay,
            parts=parts,
        )

    @property
    def parts(self) -> list["Frame"]:
        """The frame of each model that a `MultiAsset` joins. Any other model has none."""
        return [
            attrs.evolve(part, moving=self.moving, stretch=self.stretch[i : i + 1])
            for i, part in enumerate(self._parts)
        ]

    @property
    def couplings(self) -> Couplings:
        """How the Brownian motions of the `parts` are correlated."""
        assert isinstance(self.model, MultiAsset)
        return self.model.couplings

    @property
    def dividends(self) -> list[tuple[float, float]]:
        """The times and amounts of the cash dividends of all assets."""
        return [pair for frame in self._parts or [self] for pair in frame.model.dividends]

    @property
    def dimension(self) -> int:
        return len(self.payouts)

    @property
    def spot(self) -> tuple[float, ...]:
        """The model's spot, one entry for each asset."""
        spot = self.model.spot
        return (spot,) if isinstance(spot, float) else tuple(spot)

    @property
    def v0(self) -> Array:
        """V today, as a column."""
        return np.array(self.driver.v0, dtype=float).reshape(-1, 1)

    @property
    def motions(self) -> int:
        """How many Brownian motions the driver draws."""
        return self.driver.factors + self.driver.extra_motions

    @property
    def risk_neutral(self) -> bool:
        """Whether drift and discount are the risk-neutral ones, which make ``x`` a martingale."""
        return self.facts.risk_neutral

    @property
    def known_rates(self) -> bool:
        """Whether drift and discount come from the curves, and so vanish in the moving frame."""
        return self.facts.known_rates

    def paid_at(self, t: float) -> float:
        """The time of a payment that is fixed at ``t``."""
        if self.delay:
            return t + value_at("delay", self.delay, t, minimum=0, maximum=LONGEST_DELAY)
        return t

    def present(self, t: float) -> float:
        """The discount factor of ``rate``, from today to the payment of what is fixed at ``t``."""
        return math.exp(-self.interest(self.paid_at(t)))

    def discounted(self, paid: float) -> float:
        """The discount factor of ``rate`` to the time of a payment. A time of 0 is always today."""
        return math.exp(-self.interest(paid)) if paid else 1.0

    @property
    def present_today(self) -> float:
        """The discount factor of a payment that is fixed today."""
        return self.present(self.interest.start) if self.delay else 1.0

    def growth(self, t: float) -> list[float]:
        """Each forward over its spot, leaving cash dividends aside."""
        interest = self.interest(t)
        return [math.exp(interest - payout(t)) for payout in self.payouts]

    def units(self, t: float) -> list[float]:
        """Each spot over its ``x``."""
        return self.growth(t) if self.moving else [1.0] * self.dimension

    def spots(self, t: float, x: Array) -> Array:
        """The spots at points ``x`` by asset, as a contract takes them: flat for one asset."""
        units = self.units(t)
        return x.reshape(-1) * units[0] if len(units) == 1 else (self.coordinates(x).T * units).T

    def points(self, t: float, spots: Array) -> Array:
        """The inverse of `spots`: the points of the grid, by asset."""
        return (np.atleast_2d(spots).T / self.units(t)).T

    def coordinates(self, points: Array) -> Array:
        """The ``x`` at points of the grid. The two differ only in the subclass `Decorrelated`."""
        return points

    def reading(self, grid: Grid, spots: Array, derivative: Sequence[int]) -> sparse.csr_array:
        """The matrix that takes today's values on the grid to a derivative at some spots."""
        return grid.interpolation(spots, derivative)

    @property
    def _rescales(self) -> bool:
        """Whether ``x`` must be turned into the spot before the model is called.

        If not, the frame leaves ``t`` unread, so a model that ignores the time is seen to do so.
        """
        rate = self.model.rate
        grows = callable(rate) or any(q != rate for q in self.model.yields)
        return self.moving and grows and not self.lognormal

    def _call(self, method: Callable[..., Values], t: float, x: Values, v: Array) -> Values:
        """Call one of the model's methods at the spots that ``x`` stands for."""
        if not self._rescales:
            return method(t, x, v)
        if self.dimension == 1:
            return method(t, self.units(t)[0] * x, v)
        return method(t, np.stack([x[i] * unit for i, unit in enumerate(self.units(t))]), v)

    def _shrinkage(self, t: float, asset: int) -> Values:
        """The factor that turns a move of an asset's spot into one of ``x``."""
        return 1 / self.units(t)[asset] if self._rescales else 1.0

    def _loading_scales(self, t: float) -> list[Values]:
        """For each asset, the factor that turns the spot's diffusion coefficients into x's."""
        stretch = self.stretch or (1.0,) * self.dimension
        return [self._shrinkage(t, i) * factor for i, factor in enumerate(stretch)]

    def mu(self, t: float, x: Values, v: Array) -> Values:
        if self._vanishes("mu"):
            return [0.0] * self.dimension
        if self.moving and self.risk_neutral:
            excess = Coefficient.of(self.discount(t, x, v))  # the short rate less the curve's rate
            return [excess * x[i] for i in range(self.dimension)]
        drift = self._call(self.model.mu, t, x, v)
        if not self.moving:
            return drift
        rate = value_at("rate", self.model.rate, t)
        carry = [rate - value_at("dividend_yield", q, t) for q in self.model.yields]
        drift = entries("mu", drift, (self.dimension,))
        return [self._shrinkage(t, i) * mu - x[i] * carry[i] for i, mu in enumerate(drift)]

    def _vanishes(self, name: str) -> bool:
        return self.known_rates and (self.moving or name == "discount")

    def discount(self, t: float, x: Values, v: Array) -> Values:
        if self.known_rates:
            return 0.0
        if self.risk_neutral:
            own = self.model.short_rate(t, np.asarray(v))  # a function of V alone needs no tracing
        else:
            own = self._call(self.model.discount, t, x, v)
        return own - value_at("rate", self.model.rate, t)

    def diffusion(self, t: float, x: Values, v: Array) -> tuple[Values, Values]:
        if not (self._rescales or self.stretch):
            return self.model.diffusion(t, x, v)
        tilde, hat = self._call(self.model.diffusion, t, x, v)
        scales = self._loading_scales(t)

        def scaled(name: str, rows: Values, columns: int | None) -> Values:
            rows = entries(f"{name} of diffusion", rows, (self.dimension, columns))
            return [[scale * c for c in row] for scale, row in zip(scales, rows, strict=True)]

        return scaled("sigma_tilde", tilde, len(v)), scaled("sigma_hat", hat, None)

    def correction(self, t: float, x: Values, v: Array) -> Values:
        given = self._call(self.model.correction, t, x, v)
        if given is None:
            return None
        rows = entries("correction", given, (self.dimension,))
        return [scale * c for scale, c in zip(self._loading_scales(t), rows, strict=True)]


def _until_paid(knots: Sequence[float], rate: Parameter, delay: Parameter) -> Sequence[float]:
    """The times at which a rate may jump, up to the last payment."""
    last_payment = knots[-1] + value_at("delay", delay, knots[-1], 0, LONGEST_DELAY)
    if last_payment == knots[-1]:
        return knots
    changes = rate.times if isinstance(rate, Curve) else ()
    return [*knots, *(t for t in changes if knots[-1] < t < last_payment), last_payment]


def volatility_at_spot(frame: Frame, t: float, v: Array) -> Array:
    """The first asset's instantaneous volatility at today's spot, for each column of ``v``."""
    rows = Reader(frame).dense("diffusion", t, np.array(frame.spot)[:, None], v)[:, 0]
    # The coefficients of the driver's noise come first, and then those of the spots' own.
    shared, own = np.split(rows, [frame.dimension * len(v)])
    parts = (part[: len(part) // frame.dimension] for part in (shared, own))
    return np.sqrt(sum(np.einsum("kp,kp->p", part, part) for part in parts)) / frame.spot[0]
