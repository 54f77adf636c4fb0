"""Check a contract's terms, and that the grid and the paths read them alike."""

from functools import partial
from typing import Any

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

# The two methods are asked for so many times the default tolerance, to be quick.
_LOOSENESS = 4, 12

# Scenarios on which each date is tried, among the pilot's.
_SCENARIOS = 32


def check_contract(contract: Contract, model: AssetModel | None = None) -> None:
    """Check a contract's dates and outcomes, and that MixedPDE agrees with full Monte Carlo.

    Its terms must treat each scenario on its own, and keep the past in their state alone. A right
    to exercise must not lower the price. If it declares its levels, it must break at no others.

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
        members, shape = survey.problem.strip.members, survey.problem.strip.shape
        _check_elementwise(survey, members[-1])
        _check_levels(survey, members[-1])
        tolerance = survey.default_tolerance.reshape(shape)
        ours = price(model, contract, MixedPDE(), tolerance=_LOOSENESS[0] * tolerance, seed=0)
        held = _Held(members[-1].contract) if members[-1].exercisable else members[-1].contract
        loose = _LOOSENESS[1] * tolerance.flat[-1]
        theirs = price(model, held, FullMonteCarlo(), tolerance=loose, seed=0)
    value, error = np.ravel(ours.price)[-1], np.ravel(ours.error)[-1]
    gap, slack = value - theirs.price, 2 * (error + theirs.error)
    require(
        gap >= -slack and (members[-1].exercisable or gap <= slack),
        contract,
        f"MixedPDE gives {value:.6g} ± {error:.2g}, but full Monte Carlo {theirs.price:.6g} ± "
        f"{theirs.error:.2g}; a condition may be too narrow for the grid to see",
    )


def _check_elementwise(survey: Survey, terms: Terms) -> None:
    frame, pilot = survey.problem.frame, survey.pilot
    cash_flows = CashFlows(terms, frame, pilot.paths, np.array(frame.spot), remember=True)
    run_forward([cash_flows], pilot.walk)
    for t in sorted({*terms.dates, *terms.exercise_dates}):
        earlier = [s for date, (paths, s) in cash_flows.states.items() if date < t and len(paths)]
        states = earlier[-1] if earlier else terms.start
        states = states[:, np.arange(_SCENARIOS) % states.shape[1]]
        x, v = (rows[pilot.place(t)][:, :_SCENARIOS] for rows in (pilot.x, pilot.paths.v))
        terms.require_elementwise(t, frame.spots(t, x), v, states)


def _check_levels(survey: Survey, terms: Terms) -> None:
    for period in survey.periods(terms, 1) if survey.problem.frame.dimension == 1 else ():
        parts = [(period.t, partial(outcomes, terms, period.t, None))]
        chances = terms.chances(max((t for t in terms.dates if t < period.t), default=0), period.t)
        for t, term in parts + [(t, partial(exercise_amounts, terms, t)) for t in chances]:
            if (declared := terms.levels(t)) is not None:
                found = search_spot(terms, period, term, declared).grouped()[0]
                others = [x for x in found if not np.isclose(declared, x, rtol=1e-6).any()]
                require(
                    not others,
                    terms.contract,
                    f"at t={t:g} it jumps or bends at {np.round(others, 6)[:4]}, which "
                    "declared_levels omits",
                )


class _Held(Contract):
    """A contract that is never exercised."""

    def __init__(self, contract: Contract) -> None:
        self._contract = contract
        for term in ("schedule", "state", "touches"):
            setattr(self, term, getattr(contract, term))

    def settle(self, t: float, spot: Array, v: Array, **state: Any) -> Outcome:
        return self._contract.settle(t, spot, v, **state)
