"""A check for a user's contract: its terms are well formed, and grid and paths price it alike."""

from functools import partial

import numpy as np

from ..common.arrays import Array
from ..pricing.contracts.base import Contract, Outcome
from ..pricing.contracts.terms import Terms
from ..pricing.methods.full_monte_carlo import FullMonteCarlo
from ..pricing.methods.mixed_pde import MixedPDE
from ..pricing.methods.problem import Problem
from ..pricing.methods.simulation.cash_flows import CashFlows, run_forward
from ..pricing.methods.survey.survey import Survey
from ..pricing.methods.survey.trials import exercise_amounts, outcomes, search_spot
from ..pricing.models.base import AssetModel
from ..pricing.models.heston import Heston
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
    """Check a contract's dates and outcomes, and that MixedPDE agrees with full Monte Carlo.

    The terms must treat each scenario on its own, and keep the past in their state alone. A right
    to exercise must not lower the price. A contract that declares its levels, the spots at which it
    jumps or bends, must do so at no others.

    Args:
        contract: The contract.
        model: By default Heston's, with a spot of 100 and a volatility of 20%.

    Example:
        >>> from fdspde.testing import check_contract
        >>> check_contract(fd.Asian(fd.Call(100), dates=[0.25, 0.5]))
    """
    model = model or Heston(
        spot=100, rate=0.02, v0=0.04, kappa=2, theta=0.04, vol_of_vol=0.3, rho=-0.7
    )
    with running(contract):
        survey = Survey.of(Problem.of(model, contract, euler=False, seed=0))
        strip = survey.problem.strip
        terms = strip.members[-1]  # a strip's other members differ only in strike or maturity
        _check_elementwise(survey, terms)
        _check_levels(survey, terms)
        tolerance = survey.default_tolerance.reshape(strip.shape)
        grid = price(model, contract, MixedPDE(), tolerance=_GRID_TOLERANCES * tolerance, seed=0)
        held = _NeverExercised(terms.contract) if terms.exercisable else terms.contract
        loose = _SIMULATION_TOLERANCES * tolerance.flat[-1]
        simulated = price(model, held, FullMonteCarlo(), tolerance=loose, seed=0)
    value, error = np.ravel(grid.price)[-1], np.ravel(grid.error)[-1]
    gap = value - simulated.price
    allowed = _ALLOWED_GAP * (error + simulated.error)
    # The simulation does not exercise, so with exercise it is only a lower bound.
    require(
        gap >= -allowed and (terms.exercisable or gap <= allowed),
        contract,
        f"MixedPDE gives {value:.6g} ± {error:.2g}, but full Monte Carlo {simulated.price:.6g} ± "
        f"{simulated.error:.2g}; a condition may be too narrow for the grid to see",
    )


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


class _NeverExercised(Contract):
    """Another contract without its right to exercise, so that full Monte Carlo can price it."""

    def __init__(self, contract: Contract) -> None:
        self._contract = contract
        for term in ("schedule", "state", "touches"):
            setattr(self, term, getattr(contract, term))

    def settle(self, t: float, spot: Array, v: Array, **state: Array) -> Outcome:
        return self._contract.settle(t, spot, v, **state)
