"""A check for a user's contract: its terms are well formed, and grid and paths price it alike."""

from functools import partial

import attrs
import numpy as np

from ..pricing.contracts.base import Contract
from ..pricing.contracts.terms import Terms
from ..pricing.contracts.wrappers import Features, Wrapper, features_of
from ..pricing.methods.full_monte_carlo import FullMonteCarlo
from ..pricing.methods.full_pde import FullPDE
from ..pricing.methods.mixed_pde import MixedPDE
from ..pricing.methods.problem import Problem
from ..pricing.methods.simulation.cash_flows import CashFlows, run_forward
from ..pricing.methods.survey.survey import Survey
from ..pricing.methods.survey.trials import exercise_amounts, outcomes, search_spot
from ..pricing.models.base import AssetModel
from ..pricing.models.deterministic_vol import BlackScholes
from ..pricing.models.heston import Heston
from ..pricing.models.multi_asset import MultiAsset
from ..pricing.pricer import price
from .report import require, running

# To be quick, the grid is asked for this many times the default tolerance.
_GRID_TOLERANCES = 4

# The simulation converges more slowly, and is asked for this many.
_SIMULATION_TOLERANCES = 12

# The two prices may differ by this many times their 95% bounds together.
_ALLOWED_GAP = 2

# Each date is tried on this many of the pilot simulation's paths.
_SCENARIOS = 32

# A break that was found is a declared level if they agree to this share.
_SAME_LEVEL = 1e-6


def check_contract(contract: Contract, model: AssetModel | None = None) -> None:
    """Check a contract's dates and outcomes, and that a grid agrees with full Monte Carlo.

    The terms must treat each scenario on its own, and keep the past in their state alone. A right
    to exercise must not lower the price, nor an issuer's raise it. A contract that declares its
    levels, the spots at which it jumps or bends, must do so at no others.

    Args:
        contract: The contract.
        model: By default Heston's, with a spot of 100 and a volatility of 20%. For a
            :class:`Rainbow` it has lognormal assets at their initial spots.

    Example:
        >>> from fdspde.testing import check_contract
        >>> check_contract(fd.Asian(fd.Call(100), dates=[0.25, 0.5]))
    """
    with running(contract):
        model = model or _default_model(contract)
        survey = Survey.of(Problem.of(model, contract, euler=False, seed=0))
        strip = survey.problem.strip
        terms = strip.members[-1]  # a strip's other members differ only in strike or maturity
        _check_elementwise(survey, terms)
        _check_levels(survey, terms)
        tolerance = survey.default_tolerance.reshape(strip.shape)
        spots_only = survey.problem.frame.parts and not survey.pilot.random
        method = FullPDE() if spots_only else MixedPDE()
        grid = price(model, contract, method, tolerance=_GRID_TOLERANCES * tolerance, seed=0)
        held = _NeverExercised(terms.contract) if terms.exercisable else terms.contract
        loose = _SIMULATION_TOLERANCES * tolerance.flat[-1]
        simulated = price(model, held, FullMonteCarlo(), tolerance=loose, seed=0)
    value, error = np.ravel(grid.price)[-1], np.ravel(grid.error)[-1]
    gap = terms.sign * (value - simulated.price)
    allowed = _ALLOWED_GAP * (error + simulated.error)
    # The simulation does not exercise, so with exercise it is only a bound on one side.
    require(
        gap >= -allowed and (terms.exercisable or gap <= allowed),
        contract,
        f"{grid.method} gives {value:.6g} ± {error:.2g}, but full Monte Carlo "
        f"{simulated.price:.6g} ± {simulated.error:.2g}; a condition may be too narrow for the "
        "grid to see",
    )


def _default_model(contract: Contract) -> AssetModel:
    performance = features_of(contract).performance
    if performance is None:
        return Heston(spot=100, rate=0.02, v0=0.04, kappa=2, theta=0.04, vol_of_vol=0.3, rho=-0.7)
    assets = [BlackScholes(spot=spot, rate=0.02, vol=0.2) for spot in performance.initial.tolist()]
    return MultiAsset(assets, correlation=0.5)


def _check_elementwise(survey: Survey, terms: Terms) -> None:
    """On every date, the result for one simulated scenario must not depend on the others."""
    frame, pilot = survey.problem.frame, survey.pilot
    cash_flows = CashFlows(terms, frame, pilot.paths, np.array(frame.spot), remember=True)
    run_forward([cash_flows], pilot.walk)  # records the contract's state on each path and date
    for t in sorted({*terms.dates, *terms.exercise_dates}):
        states = cash_flows.states_before(t)
        states = states[:, np.arange(_SCENARIOS) % states.shape[1]]
        x, v = (rows[pilot.place(t)][:, :_SCENARIOS] for rows in (pilot.x, pilot.paths.v))
        terms.require_elementwise(t, frame.spots(t, x), v, states)


def _check_levels(survey: Survey, terms: Terms) -> None:
    """Where a contract on one asset declares its levels, a search must find no other breaks."""
    if survey.problem.frame.dimension > 1:
        return
    for period in survey.periods(terms, widening=1):
        start = max((t for t in terms.dates if t < period.t), default=0)
        # Search what is settled at the period's end, and each opportunity to exercise within it.
        searches = [(period.t, partial(outcomes, terms, period.t, None))]
        searches += [
            (t, partial(exercise_amounts, terms, t)) for t in terms.chances(start, period.t)
        ]
        for t, term in searches:
            declared = terms.levels(t)
            if declared is None:
                continue
            found, _ = search_spot(terms, period, term, declared).grouped()
            omitted = [x for x in found if not np.isclose(declared, x, rtol=_SAME_LEVEL).any()]
            require(
                not omitted,
                terms.contract,
                f"at t={t:g} it jumps or bends at {np.round(omitted, 6)[:4]}, which "
                "declared_levels omits",
            )


@attrs.frozen
class _NeverExercised(Wrapper):
    """Another contract without any right to exercise, so that full Monte Carlo can price it."""

    exercise_dates = ()
    exercise_window = None
    exercise = Contract.exercise

    def _may_read_spots(self) -> bool:
        return False

    def _with_own_feature(self, features: Features) -> Features:
        return features._replace(issuer_exercises=False)
