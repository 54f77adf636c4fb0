"""Measure a leverage against a surface, and fit a better one.

Given a model's projection, its vanillas solve Dupire's equation with the variance
``leverage ** 2 * (the mean variance given the spot)``. While that mean is held fixed, a leverage is
therefore fitted just as a local volatility is, and with the surface's own spline.
"""

import math
from collections.abc import Callable

import attrs
import numpy as np

from ...common.arrays import Array
from ...common.caching import cached_method
from ...common.fields import copied_with
from ...evaluation.evaluation import Evaluation
from ...jumps.table import JumpTable
from ..contracts.european import European
from ..contracts.payoffs import Put
from ..market.carry import Carry
from ..market.dupire import DupireSolver
from ..market.dupire_grids import COARSE, FINE, MEDIUM, Domain, Fineness, solver_for
from ..market.fitting import MISFIT_UNIT, Bounds, Fitter, LinearFit, Targets
from ..market.quotes import distances, leeway
from ..market.spline_pricer import SplinePricer, Vanillas
from ..market.surface import VolSurface
from ..market.surface_fit import SurfaceFit
from ..methods.problem import Problem
from ..methods.survey.survey import Survey
from ..models.base import AssetModel
from ..models.facts import describe
from ..models.probes import states
from .projection import Projection
from .projector import LARGEST_LOG, ExtrapolatedProjection, Projector

#: The targets cover at least so many standard deviations on each side, however few the quotes are.
FITTED_DEVIATIONS = 2.0

# The moneyness between two targets. It is less than that between the spline's knots, so the
# leverage cannot swing between targets.
_TARGET_SPACING = 0.1

# Where nothing is quoted, the surface is itself a guess, and an error may be so many times larger.
_UNQUOTED_LEEWAY = 3.0

# The leverage stays within this factor of its first guess, since a surface that the model cannot
# reach would push it to 0 or to infinity.
_MOST_LEVERAGE_RATIO = 30.0

# The first guess leaves the diffusion at least this share of the variance, whatever jumps take.
_LEAST_DIFFUSION_SHARE = 0.1

# An end of the domain is tested against one this many times as far, and moves there if it fails.
_WIDENING = 1.6


@attrs.frozen(eq=False)
class Measurement:
    """How a leverage prices the vanillas, on the paths of one projection."""

    vols: Array
    """The model's implied volatilities at the quotes."""
    error: float
    """The root-mean-square distance from the surface, with the wings weighted down."""
    fitter: Fitter
    """Fits a leverage to this projection."""
    solver: DupireSolver
    probabilities: Array
    """The discounted probabilities of the spot, by the solver's time and node."""

    def implied_vol(self, maturities: Array, strikes: Array) -> Array:
        """The model's implied volatilities at any strikes of the expiries, in order of expiry."""
        return Vanillas(self.solver, maturities, strikes).vols(self.probabilities)

    def improved(self, parameters: Array, stiffness: float, steps: int) -> tuple[Array, float]:
        """A leverage that fits better if the projection stays as it is, and the error left."""
        parameters, misfits = self.fitter.improved(parameters, stiffness, steps)
        return parameters, _rms_error(misfits, self.fitter.targets)


class LeverageFit:
    """The problem of fitting one model's leverage to one surface.

    Args:
        model: The model. A leverage that it has is ignored.
        surface: The market.
        shifted: The surface's fit with its quotes shifted, to aim at instead. The grids and paths
            stay those of the surface, so that the result is smooth in the shift.

    Attributes:
        market: The fit of the quotes at which the leverage aims.
        jumps: The model's jumps, if it has any.
        first_guess: The parameters of the local volatility over the model's typical volatility.
            What a fit keeps smooth is the leverage's ratio to this guess.
        projector: Projects the model under any leverage.
        carry: The model's forwards.
        targets: The vanillas to which the leverage is fitted.
    """

    def __init__(
        self, model: AssetModel, surface: VolSurface, shifted: SurfaceFit | None = None
    ) -> None:
        self._model, self.surface, self.market = model, surface, shifted or surface._fit
        self.jumps = JumpTable.of(model)
        scales = self.market.scales
        horizon = scales.expiries[-1]

        typical = _typical_volatility(model, horizon / 2)
        if self.jumps:
            jump_share = self.jumps.variance(np.append(0, scales.expiries)) / scales.variances[-1]
            typical /= math.sqrt(max(1 - jump_share, _LEAST_DIFFUSION_SHARE))
        self.first_guess = self.market.parameters - math.log(typical)

        unshifted = self.model(surface._fit.parameters - math.log(typical))
        vanillas = European(Put(model.spot), scales.expiries)
        # A rough driver's step integrals share noise with its end state, which biases the means.
        problem = Problem.of(unshifted, vanillas, model.driver.rough, seed=0)
        self.projector = Projector(Survey.of(problem), scales, _lognormal_part(model, horizon))
        self._dates = problem.knots

        self.carry = Carry(model.spot, model.rate, model.yields[0], model.dividends, horizon)
        self.targets = _targets(self.market, self.carry)

    def model(self, parameters: Array) -> AssetModel:
        """The model with the leverage that some parameters of the spline give."""
        return with_leverage(self._model, self.market.spline.table(parameters))

    @cached_method
    def _pricer(self, fineness: Fineness, domain: Domain) -> SplinePricer:
        """The pricer of the targets, before it is given a projection."""
        market, targets = self.market, self.targets
        solver = solver_for(
            market.scales,
            fineness,
            domain=domain,
            dates=self._dates,
            carry=self.carry,
            jumps=self.jumps,
        )
        return SplinePricer.of(market.spline, solver, targets.maturities, targets.strikes)

    @cached_method
    def _quoted_options(self, domain: Domain) -> Vanillas:
        quotes = self.market.quotes
        return Vanillas(self._pricer(FINE, domain).solver, quotes.maturities, quotes.strikes)

    def _pricer_under(
        self, projection: Projection | ExtrapolatedProjection, fineness: Fineness, domain: Domain
    ) -> SplinePricer:
        pricer = self._pricer(fineness, domain)
        return attrs.evolve(pricer, base=projection.on(pricer.solver))

    def measure(self, parameters: Array, projection: ExtrapolatedProjection) -> Measurement:
        """Price the vanillas under a leverage, given the projection of the model with it."""
        market, targets, domain = self.market, self.targets, projection.domain
        fine = self._pricer_under(projection, FINE, domain)
        probabilities = fine.probabilities(parameters)
        at_targets = fine.options.vols(probabilities)
        at_quotes = self._quoted_options(domain).vols(probabilities)
        error = max(
            math.sqrt(np.average((at_quotes - market.vols) ** 2, weights=market.leeway**-2)),
            _rms_error((at_targets - targets.vols) / targets.units, targets),
        )

        coarse = self._pricer_under(projection, COARSE, domain)
        fitter = Fitter(market.spline, coarse, targets, self._bounds, prior=self.first_guess)
        fitter = fitter.corrected(parameters, at_targets)
        return Measurement(at_quotes, error, fitter, fine.solver, probabilities)

    @property
    def _bounds(self) -> Bounds:
        room = math.log(_MOST_LEVERAGE_RATIO)
        return Bounds(self.first_guess - room, self.first_guess + room)

    def linearised(
        self, parameters: Array, stiffness: float, projection: ExtrapolatedProjection
    ) -> LinearFit:
        """How a fitted leverage follows the targets, while its projection is held."""
        pricer = self._pricer_under(projection, MEDIUM, projection.domain)
        held = (parameters <= self._bounds.lower) | (parameters >= self._bounds.upper)
        penalty = self.market.spline.penalty(stiffness)
        return LinearFit(
            pricer.vols_and_jacobian(parameters)[1], self.targets.units**-2, penalty, held
        )

    @property
    def surface_strikes(self) -> Array:
        """The strikes at which the surface gives the targets their volatilities."""
        times, strikes, _, _ = self.targets
        return strikes * self.market.scales.carry.forwards(times) / self.carry.forwards(times)

    def _largest_gap(self, vols: Array, others: Array) -> float:
        """The most by which two sets of the targets' volatilities differ, less in the wings."""
        return MISFIT_UNIT * float(np.abs((vols - others) / self.targets.units).max())

    def correction_sizes(self, parameters: Array, projection: ExtrapolatedProjection) -> Array:
        """The most that halving the steps, and then the cells, moves a volatility."""
        sizes = []
        for finer, coarser, _ in projection.corrections:
            pricers = (self._pricer_under(p, COARSE, projection.domain) for p in (finer, coarser))
            sizes.append(self._largest_gap(*(pricer.vols(parameters) for pricer in pricers)))
        return np.array(sizes)

    def needed_domain(
        self, parameters: Array, projection: ExtrapolatedProjection, allowed: float
    ) -> Domain:
        """The sweep's domain, widened until a wider one moves no volatility by over ``allowed``.

        A steep wing takes a leverage of 10 or more. The spot then goes very far and comes back,
        which an end that is too near prevents.
        """

        def vols_within(domain: Domain) -> Array:
            return self._pricer_under(projection.coarse, COARSE, domain).vols(parameters)

        domain = projection.domain
        vols = vols_within(domain)
        for side in Domain._fields:
            while abs(end := _WIDENING * getattr(domain, side)) < LARGEST_LOG:
                wider = domain._replace(**{side: end})
                wider_vols = vols_within(wider)
                if not self._largest_gap(wider_vols, vols) > allowed:
                    break
                domain, vols = wider, wider_vols
        return domain


def with_leverage(
    model: AssetModel, leverage: Callable[[float, Array], object] | None
) -> AssetModel:
    """A copy of a model with another leverage, whatever the arguments of its class."""
    return copied_with(model, "leverage", leverage)


def _variances(model: AssetModel, t: float, leverage: float) -> Array:
    """The variance at the spot under a flat leverage, in a few states of the model's driver."""
    levered = with_leverage(model, lambda t, spot: leverage)
    at = Evaluation(levered, t, np.full((1, 1), model.spot), states(model.driver))
    return at.covariance() / model.spot**2


def _lognormal_part(model: AssetModel, horizon: float) -> AssetModel | None:
    """The model without leverage, if that is lognormal and a leverage scales all its volatility."""
    bare = with_leverage(model, None)
    plain, doubled = (_variances(model, horizon / 2, leverage) for leverage in (1.0, 2.0))
    return (
        bare
        if np.allclose(doubled, 4 * plain, atol=0) and describe(bare, horizon).lognormal
        else None
    )


def _typical_volatility(model: AssetModel, t: float) -> float:
    """The model's volatility at the spot without leverage, over a few states of its driver."""
    plain = _variances(model, t, 1.0).mean()
    if not plain:
        raise ValueError("model must have a volatility above 0 for a leverage to multiply")
    if _variances(model, t, 2.0).mean() <= plain:
        raise ValueError(
            f"the volatility of {type(model).__name__} ignores its leverage; in diffusion or "
            "sigma, write self.levered(t, x) where the spot multiplies it"
        )
    return math.sqrt(plain)


def _targets(market: SurfaceFit, carry: Carry) -> Targets:
    """The surface at many strikes at the end of each period, for a model with some carry."""
    scales, least = market.scales, math.asinh(FITTED_DEVIATIONS)
    parts = []
    for t in scales.period_ends.tolist():
        low, high = scales.quoted_range_at(t)
        first = math.floor(min(float(low), -least) / _TARGET_SPACING)
        last = math.ceil(max(float(high), least) / _TARGET_SPACING)
        moneyness = _TARGET_SPACING * np.arange(first, last + 1, dtype=np.float64)
        near_quotes = np.abs(moneyness - moneyness.clip(low, high)) < _TARGET_SPACING
        leeways = np.where(near_quotes & (t in scales.expiries), 1, _UNQUOTED_LEEWAY)
        parts.append([np.full(len(moneyness), t), scales.spots(t, moneyness), leeways])
    times, strikes, leeways = np.concatenate(parts, axis=1)
    vols = market.implied_vol(times, strikes)
    units = MISFIT_UNIT * leeways * leeway(distances(scales.carry, times, strikes, vols))
    # Between expiries the model and the surface may pay their dividends differently, so a target
    # keeps its moneyness and not its strike.
    strikes *= carry.forwards(times) / scales.carry.forwards(times)
    return Targets(times, strikes, vols, units)


def _rms_error(misfits: Array, targets: Targets) -> float:
    """The root-mean-square error in volatility, with each target weighted as in the fit."""
    return math.sqrt(np.sum(misfits**2) / np.sum(targets.units**-2))
