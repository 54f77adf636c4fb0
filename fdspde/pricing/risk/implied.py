"""The Black-Scholes volatilities that a solution's prices imply, at the model's own forwards."""

import numpy as np

from ...common.caching import cached_method
from ..contracts.payoffs import StrikePayoff
from ..market.black_scholes import invert
from ..models.forwards import Forwards, discounts_and_forwards
from .solution import Numbers, Solution


def has_implied_vol(solution: Solution) -> bool:
    """Whether the contract is a European call or put."""
    payoff = solution.problem.terms.vanilla
    return payoff is not None and payoff.quoted


def price_uncertainty(solution: Solution) -> Numbers:
    """The bound on the price, or two standard errors where fixed settings leave it without one."""
    error = solution.error()
    return solution.shaped(2 * solution.stderr() if error is None else error)


@cached_method
def forwards_from(solution: Solution, spot: float) -> Forwards:
    """The model's discount factors and forwards at the contract's maturities, from one spot."""
    problem = solution.problem
    return discounts_and_forwards(problem.model, spot, problem.strip.maturities)


def implied_vols(
    solution: Solution, prices: Numbers, uncertainty: Numbers = 0.0, blank: bool = False
) -> tuple[Numbers, list[str]]:
    """The implied volatilities of some prices, and a message for each thing wrong with them.

    Args:
        solution: Gives the contract, the model and the spots.
        prices: In the solution's shape.
        uncertainty: How far off the prices may be.
        blank: Whether a volatility is NaN where the time value is smaller than the uncertainty.
    """
    if not has_implied_vol(solution):
        reason = "no implied volatility: it is defined for European calls and puts alone"
        return solution.shaped(np.full(solution.shape, np.nan)), [reason]
    strip = solution.problem.strip
    payoff = strip.contract.vanilla()  # with all of the strikes
    assert isinstance(payoff, StrikePayoff)
    by_point = [forwards_from(solution, spot) for (spot,) in solution.points]
    shape = len(by_point), len(strip.maturities), -1  # by point, maturity and strike
    discounts = by_point[0].discounts[:, None]
    vols, reasons = invert(
        np.reshape(prices, shape) / discounts,
        payoff,
        np.array([found.forwards for found in by_point])[..., None],
        np.array(strip.maturities)[:, None],
        np.broadcast_to(uncertainty, solution.shape).reshape(shape) / discounts,
        blank,
    )
    if by_point[0].reason:
        reasons = [by_point[0].reason, *reasons]
    return solution.shaped(vols), reasons


def determined_vols(solution: Solution) -> Numbers:
    """The implied volatilities for a table or a plot: NaN where the price's error hides them."""
    prices = solution.shaped(solution.value())
    vols, _ = implied_vols(solution, prices, price_uncertainty(solution), blank=True)
    return vols
