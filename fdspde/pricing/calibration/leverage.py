"""Measure a leverage against a surface, and improve it."""

import copy
import math
from typing import NamedTuple

import numpy as np

from ...common.arrays import Array
from ...jumps.table import JumpTable
from ...model import Evaluation
from ..contracts.european import European
from ..contracts.payoffs import Put
from ..market.carry import Carry
from ..market.dupire import Chain, ChainJumps
from ..market.fitting import COARSE, Equation, Fitter, Options, Targets, chain_of
from ..market.quotes import distances, leeway
from ..market.surface import VolSurface
from ..methods.problem import Problem
from ..methods.survey.survey import Survey
from ..models.base import AssetModel
from ..models.time_dependence import states
from .estimate import FARTHEST, Domain, Estimate, Projector

# The targets are this far apart in the spline's coordinate, which is closer than its knots, and
# cover at least so many deviations on each side.
_TARGET_SPACING, _LEAST_REACH = 0.1, 2.0

# The misfit that counts as 1 from 10 to 90 delta, and how many times more where nothing is quoted.
_UNIT, _UNQUOTED = 1e-4, 3.0

# The leverage stays within this factor of the local volatility over the model's usual one.
_MOST_LEVERAGE = 30.0

# The first guess leaves the leverage at least this share of the variance, whatever jumps take.
_LEAST_SHARE = 0.1

# An end of the domain is tested against one this many times as far, and moves there if it fails.
_WIDENING = 1.6


def with_leverage(model: AssetModel, leverage: object) -> AssetModel:
    """A copy of a model, whatever the arguments of its class."""
    other = copy.copy(model)
    getattr(other, "__dict__", {}).update(getattr(model, "__dict__", {}))
    object.__setattr__(other, "leverage", leverage)
    return other


def _usual_volatility(model: AssetModel, t: float) -> float:
    """The model's own at the spot, over a few states of its driver."""

    def variance(level: float) -> float:
        levered = with_leverage(model, lambda t, spot: level)
        at = Evaluation(levered, t, np.full((1, 1), model.spot), states(model.driver))
        return float(at.covariance().mean()) / model.spot**2

    plain = variance(1.0)
    if not plain:
        raise ValueError("model must have a volatility above 0 for a leverage to multiply")
    if variance(2.0) <= plain:
        raise ValueError(
            f"the volatility of {type(model).__name__} ignores its leverage; in diffusion or "
            "sigma, write self.levered(t, x) where the spot multiplies it"
        )
    return math.sqrt(plain)


def _targets(surface: VolSurface, carry: Carry) -> Targets:
    """The surface at many strikes, at the end of each period."""
    extent, least, parts = surface._extent, math.asinh(_LEAST_REACH), []
    for t in extent.period_ends().tolist():
        low, high = (np.interp(t, extent.expiries, side) for side in extent.reach)
        ends = np.array([min(low, -least), max(high, least)]) / _TARGET_SPACING
        places = _TARGET_SPACING * np.arange(np.floor(ends[0]), np.ceil(ends[1]) + 1)
        quoted = (t in extent.expiries) & (
            np.abs(places - places.clip(low, high)) < _TARGET_SPACING
        )
        strikes = extent.spots(t, places)
        parts.append([np.full(len(places), t), strikes, np.where(quoted, 1, _UNQUOTED)])
    times, strikes, units = np.concatenate(parts, axis=1)
    vols = surface._smiles(times, strikes)
    units *= _UNIT * leeway(distances(extent.carry, times, strikes, vols))
    # Between expiries the two may pay their dividends differently, so the moneyness is kept.
    strikes *= carry.forwards(times) / extent.carry.forwards(times)
    return Targets(times, strikes, vols, units)


class Measure(NamedTuple):
    """What a leverage gives on some paths."""

    vols: Array
    """The model's, at the quotes."""
    error: float
    """The root-mean-square distance from the surface, with the wings weighted down."""


class LeverageFit:
    """A model, a surface, and the functions among which the leverage is chosen.

    They are the surface's own local volatilities, and what is kept smooth is the ratio of the two.

    Attributes:
        first: The parameters of the local volatility over the model's usual one, less what
            its jumps supply.
        jumps: The model's.
    """

    def __init__(
        self, model: AssetModel, surface: VolSurface, shifted: VolSurface | None = None
    ) -> None:
        """With ``shifted``, a copy of the surface, the grids are the surface's and the rest its."""
        original_variance = surface._extent.variances[-1]
        original, surface = surface._fit.parameters, shifted or surface
        self.surface, self._model, self._local = surface, model, surface._fit
        extent = surface._extent
        usual = _usual_volatility(model, extent.expiries[-1] / 2)
        self.jumps = JumpTable.of(model)
        if self.jumps:
            taken = self.jumps.variance(np.append(0, extent.expiries))
            usual /= math.sqrt(max(1 - taken / original_variance, _LEAST_SHARE))
        self.first = self._local.parameters - math.log(usual)
        vanillas = European(Put(model.spot), extent.expiries)
        # A rough driver's step integrals share noise with its end state, which biases the means.
        problem = Problem.of(
            self.model(original - math.log(usual)), vanillas, model.driver.rough, seed=0
        )
        self.projector = Projector(Survey.of(problem), extent)

        carry = Carry(model.spot, model.rate, model.yields[0], model.dividends, extent.expiries[-1])
        self._carry, self._dates, self._targets = carry, problem.knots, _targets(surface, carry)
        self._weights = leeway(surface._distances) ** -2
        self._domain: Domain | None = None
        self._trials: dict[Domain, tuple[Equation, Options]] = {}

    def _add_jumps(self, chain: Chain) -> None:
        if self.jumps:
            chain.add_jumps(ChainJumps(self.jumps, chain.x), self.surface._extent.period_ends())

    def _span(self, domain: Domain) -> None:
        """Lay the chains that price and fit over a sweep's domain."""
        if domain != self._domain:
            self._domain, quotes = domain, self.surface._quotes
            self._fitter = Fitter(
                self._local.sheet, self._targets, self._carry, self._dates, domain
            )
            for equation in (self._fitter.coarse, self._fitter.fine):
                self._add_jumps(equation.chain)
            self._quoted = Options(self._fitter.fine.chain, quotes.maturities, quotes.strikes)

    def _vols_within(self, domain: Domain, parameters: Array, estimate: Estimate) -> Array:
        """The targets' volatilities on a coarse chain. Beyond the sweep, the means stay flat."""
        if domain not in self._trials:
            sheet = self._local.sheet
            chain = chain_of(sheet.extent, COARSE, self._dates, carry=self._carry, domain=domain)
            self._add_jumps(chain)
            self._trials[domain] = Equation(sheet, chain), Options(chain, *self._targets[:2])
        equation, options = self._trials[domain]
        equation.base = estimate.base.on(equation.chain)
        return options.vols(equation.march(parameters))[0]

    def needed_domain(self, parameters: Array, estimate: Estimate, allowed: float) -> Domain:
        """The sweep's domain, widened until a wider one moves no volatility by over ``allowed``.

        A steep wing takes a leverage of 10 or more. The spot then goes very far and comes back,
        which an end that is too near prevents. More is allowed in the wings, as for any misfit.
        """
        domain, limits = estimate.domain, allowed * self._targets.units / _UNIT
        vols = self._vols_within(domain, parameters, estimate)
        for side in (0, 1):
            while abs(end := _WIDENING * domain[side]) < FARTHEST:
                wider = (domain[0], end) if side else (end, domain[1])
                moved = self._vols_within(wider, parameters, estimate)
                if not np.any(np.abs(moved - vols) > limits):
                    break
                domain, vols = wider, moved
        return domain

    def model(self, parameters: Array) -> AssetModel:
        """The model with a leverage."""
        return with_leverage(self._model, self._local.sheet.table(parameters))

    def _size(self, misfits: Array) -> float:
        """The root-mean-square volatility of some misfits of the targets."""
        return math.sqrt(np.sum(misfits**2) / np.sum(self._targets.units**-2))

    def measure(self, parameters: Array, estimate: Estimate) -> Measure:
        """Price the vanillas from the sweep of a leverage. `improved` then uses that sweep."""
        self._span(estimate.domain)
        fitter = self._fitter
        for equation in (fitter.coarse, fitter.fine):
            equation.base = estimate.on(equation.chain)
        self._masses = masses = fitter.fine.masses(parameters)
        _, _, wanted, units = fitter.targets
        between = self._size((fitter.vols(parameters, masses) - wanted) / units)
        vols = self._quoted.vols(masses)[0]
        at = math.sqrt(np.average((vols - self.surface._fitted) ** 2, weights=self._weights))
        return Measure(vols, max(at, between))

    def corrections(self, parameters: Array, estimate: Estimate) -> list[float]:
        """The most that each link's finer projection moves a volatility, less in the wings."""
        fitter, kept, sizes = self._fitter, self._fitter.coarse.base, []
        for *pair, _ in estimate.links:
            misfits = []
            for projection in pair:
                fitter.coarse.base = projection.on(fitter.coarse.chain)
                misfits.append(fitter.misfits(parameters)[0])
            sizes.append(_UNIT * float(np.abs(misfits[0] - misfits[1]).max()))
        fitter.coarse.base = kept
        return sizes

    def improved(self, parameters: Array, stiffness: float, steps: int) -> tuple[Array, float]:
        """A leverage that fits if the means stay as last measured, and the misfit that is left."""
        room = math.log(_MOST_LEVERAGE)
        bounds = self.first - room, self.first + room
        parameters, misfits = self._fitter.improved(
            parameters, stiffness, steps, self.first, bounds
        )
        return parameters, self._size(misfits)

    def smiles(self, times: Array, strikes: Array) -> Array:
        """The volatilities of the leverage last measured, at any strikes of the expiries."""
        return Options(self._fitter.fine.chain, times, strikes).vols(self._masses)[0]

    @property
    def has_random_rates(self) -> bool:
        """Whether the last sweep found the rate of discount to depend on the path."""
        return bool(np.any(self._fitter.fine.base.discount))

    def contrast(self, parameters: Array) -> float:
        """The most by which the leverage over the local volatility varies where it is fitted."""
        sheet = self._local.sheet
        ratios = (parameters - self.first).reshape(sheet.shape)
        return math.exp(
            np.ptp(ratios[:, np.abs(np.sinh(sheet.knots)) < _LEAST_REACH], axis=1).max()
        )
