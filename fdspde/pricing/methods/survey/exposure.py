"""How large a contract's payments are, how much they vary, and what holding the assets offsets.

All of it is measured by running the contract along the survey's sample paths. The results give the
default tolerance, and the static hedge that the sampling methods use as a control variate. Here
``x`` is an asset's spot over its forward growth, and a *static* hedge holds it to maturity.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ....common.arrays import Array
from ...contracts.terms import Terms
from ...errors import warn
from ...models.martingale import martingale_defect
from ..problem import Problem
from ..simulation.cash_flows import CashFlows, run_forward
from ..today import as_taken
from .scales import Scales

# Multiples of the spot at which a last payment shows its size and its jumps. They are 1% apart.
_MULTIPLES = np.exp(np.linspace(-1, 1, 201))

# Terms that may hide a narrow payment between those are also tried at this many multiples.
_FINE_MULTIPLE_COUNT = 8193

# Evenly spaced multiples of the spot at which the last payment shows its slope at infinity.
_FAR_MULTIPLES = np.array([[1e4, 2e4, 3e4]])

# The payment is linear out there if its two slopes agree to this share.
_LINEAR_WITHIN = 1e-5

# The right tail is fat if one of the sample paths passes this multiple of the spot.
_FAT_TAIL_MULTIPLE = 20

# If the volatility rises with the spot, the tail is fat already at this multiple.
_FAT_TAIL_MULTIPLE_IF_RISING = 3

# A variance that changes by less than this share over a step is constant.
_ROUNDING = 1e-9

# Keeps the hedge's regression solvable if a spot does not move, or two move as one.
_RIDGE = 1e-12

# The mean spot may fall short of the forward by this share before a price is said to depend on it.
_MATERIAL_DEFECT = 1e-5

# For a call or put, vega is about this times sqrt(maturity) * `Payments.risk` / spread, where the
# spread is the standard deviation of the log spot.
_VEGA_PER_RISK = 1.3

# Far from the money risk / spread vanishes, so it counts as at least this share of the payment.
_LEAST_RISK_IN_SIZE = 0.01

# A jump in the payment is hard to resolve, so vega counts as at least this share of it.
_LEAST_VEGA_IN_JUMP = 0.2

# The default tolerance of a contract with one payment is one basis point of volatility. A contract
# with more dates, a barrier or exercise converges more slowly, and gets this many.
_BASIS_POINTS_IF_PATH_DEPENDENT = 2.5

# Under rough volatility any contract converges more slowly still, and gets this many.
_BASIS_POINTS_IF_ROUGH = 5

# The default tolerance of a contract that expires today is that of one with this maturity.
_LEAST_YEARS = 1e-6


class Payments(NamedTuple):
    """Facts about the payments behind each of a strip's prices, in today's money."""

    best_hedge: Array
    """The holding of each asset's ``x``, kept to maturity, that best tracks the payments."""
    risk: Array
    """The standard deviation that this hedge leaves."""
    size: Array
    """The largest last payment, for spots within a factor of e of today's."""
    jump: Array
    """The largest jump in the last payment, in the spot or at a barrier."""
    slope: Array
    """The slope of the last payment in ``x``, at infinity."""

    @classmethod
    def of(cls, problem: Problem, scales: Scales) -> "Payments":
        """Run a problem's contracts along the sample paths of its scales."""
        require_elementwise(problem, scales)
        frame, members = problem.frame, problem.strip.members
        spot = np.array(frame.spot)
        flows = [CashFlows(terms, frame, scales.paths, spot, remember=True) for terms in members]
        run_forward(flows, scales.walk)
        rows = []
        for terms, cash_flows in zip(members, flows, strict=True):
            last = partial(_last_payments, problem, terms, _typical_state(terms, cash_flows))
            hedge, risk = _hedge_and_risk(scales, terms, cash_flows.paid, last)
            size, jump = _size_and_jump(problem, terms, cash_flows.paid, last)
            rows.append((hedge, risk, size, jump, _far_slope(problem, terms, last)))
        return cls(*(np.array(column) for column in zip(*rows, strict=True)))


class Exposure(NamedTuple):
    """The static hedges that serve as control variates, and the tail that they must allow for."""

    holdings: Array
    """By price and asset, in units of ``x`` that are held to maturity."""
    fat: bool
    """Whether a lone asset has so fat a right tail that it is held at the payment's far slope."""
    beyond_simulation: bool
    """Whether that tail is so fat that paths too rare to be drawn carry part of the spot's mean."""


def require_elementwise(problem: Problem, scales: Scales) -> None:
    """Refuse a user's terms whose result for one scenario depends on the other scenarios."""
    terms = problem.terms
    if terms.vanilla is None and not terms.declared:
        spots = as_taken(np.outer(problem.frame.spot, _MULTIPLES[::25]))
        v = scales.states(terms.maturity)
        v = v[:, np.arange(spots.shape[-1]) % v.shape[1]]
        for date in {terms.dates[0], terms.maturity, *terms.exercise_dates[:1]}:
            terms.require_elementwise(date, spots, v, terms.start)


def exposure_of(
    problem: Problem, scales: Scales, payments: Payments, outruns_steps: Callable[[], bool]
) -> Exposure:
    """Choose the hedges, and warn of a price that the model leaves ambiguous.

    ``outruns_steps`` tells whether V has so fat a tail that the time steps are far too long on rare
    paths. It is called only if needed, as it simulates.
    """
    if problem.frame.dimension > 1 or not problem.strip.maturities[-1]:
        return Exposure(payments.best_hedge, fat=False, beyond_simulation=False)
    suspect = problem.frame.facts.may_explode
    # The share by which the mean spot falls short of the forward.
    defect = martingale_defect(problem.model, problem.horizon) if suspect else 0.0
    if defect > _MATERIAL_DEFECT and payments.slope.any():
        warn(
            "the spot is a strict local martingale under this model: its mean falls short of the "
            f"forward by about {defect:.2%}, so a payment that grows with the spot has no one "
            "price. The PDE methods give a European the price that keeps put-call parity, and the "
            "Monte-Carlo methods give the mean payment, which is lower"
        )
    highest = scales.x.max() / problem.frame.spot[0]
    rising = _variance_rises_with_spot(scales)
    beyond_simulation = bool(defect or outruns_steps() or (rising and highest > _FAT_TAIL_MULTIPLE))
    limit = _FAT_TAIL_MULTIPLE_IF_RISING if rising else _FAT_TAIL_MULTIPLE
    fat = beyond_simulation or bool(highest > limit)
    # Under a fat tail only the slope at infinity keeps the variance finite.
    return Exposure(payments.slope[:, None] if fat else payments.best_hedge, fat, beyond_simulation)


def default_tolerance(problem: Problem, scales: Scales, payments: Payments) -> Array:
    """About a basis point of volatility, for each price; more where that would take too long.

    Vega is estimated from the risk that a static hedge leaves, over the spread of the log spot.
    Unlike vega itself, that does not vanish for a contract whose exposures happen to cancel.
    """
    members = problem.strip.members
    years = np.maximum([terms.maturity for terms in members], _LEAST_YEARS)
    spread = scales.spread.max() * np.sqrt(years / problem.horizon)
    risk = np.maximum(payments.risk / spread, _LEAST_RISK_IN_SIZE * payments.size)
    vega = np.maximum(_VEGA_PER_RISK * np.sqrt(years) * risk, _LEAST_VEGA_IN_JUMP * payments.jump)
    basis_points = 1 if members[0].single else _BASIS_POINTS_IF_PATH_DEPENDENT
    if problem.frame.driver.rough:
        basis_points = _BASIS_POINTS_IF_ROUGH
    # Each asset of a `MultiAsset` has a volatility of its own to be wrong by so much.
    return 1e-4 * basis_points * vega * max(len(problem.frame.facts.parts), 1)


def _variance_rises_with_spot(scales: Scales) -> bool:
    """Whether a lone asset's variance more often follows a move of the spot than opposes it."""
    variances = np.array([step.variance[0] for step in scales.walk])
    moves = np.diff(np.log(scales.x[:, 0]), axis=0) + variances / 2
    rates = variances / np.diff(scales.paths.times)[:, None]
    changes = np.diff(rates, axis=0)
    changes[np.abs(changes) <= _ROUNDING * rates[1:]] = 0.0
    return bool(np.sum(np.sign(moves[:-1]) * np.sign(changes)) > 0)


def _typical_state(terms: Terms, cash_flows: CashFlows) -> Array:
    """The median of each state variable before maturity, as a column."""
    states = cash_flows.states_before(terms.maturity)
    return np.sort(states)[:, states.shape[1] // 2, None]


#: Takes ``x`` and V, and gives `_last_payments` from a contract's typical state.
_LastPayments = Callable[[Array, Array], Array]


def _last_payments(problem: Problem, terms: Terms, state: Array, x: Array, v: Array) -> Array:
    """What may be paid at maturity, in today's money, by scenario.

    There is a row for the given state, one for each state that a barrier leads to from it, and one
    for exercise.
    """
    frame, t = problem.frame, terms.maturity
    states = [state, *(barrier.applied(state) for barrier in terms.barriers if not barrier.ends)]
    spots = frame.spots(t, x)
    paid = [terms.settle(t, spots, v, one).pay for one in states]
    if terms.exercisable:
        last_exercise = max([0.0, *terms.chances(0, t)])
        paid.append(terms.exercise(last_exercise, spots, v, state))
    return frame.present(t) * np.array(paid)


def _hedge_and_risk(
    scales: Scales, terms: Terms, paid: Array, last_payments: _LastPayments
) -> tuple[Array, float]:
    """The regression of the payments on the last spots: its slopes, and the residual deviation."""
    place = scales.place(terms.maturity)
    x, v = scales.x[place], scales.paths.v[place]
    # A barrier or a date may cancel most payments, but not what an error in them would cost. So the
    # risk is also that of the last payment, had the contract lived.
    payments = paid[None] if terms.single else np.vstack([paid, last_payments(x, v)])
    payments = payments - payments.mean(axis=1, keepdims=True)
    returns = x / x.mean(axis=1, keepdims=True) - 1
    ridge = _RIDGE * x.shape[1] * np.eye(len(x))
    slopes = np.linalg.solve(returns @ returns.T + ridge, returns @ payments.T).T
    risk = (payments - slopes @ returns).std(axis=1).max()
    return slopes[0] / x.mean(axis=1), risk


def _size_and_jump(
    problem: Problem, terms: Terms, paid: Array, last_payments: _LastPayments
) -> tuple[float, float]:
    """`Payments.size` and `Payments.jump` for one contract, which paid so much on each path."""
    frame = problem.frame
    spot = np.array(frame.spot)[:, None]
    levels = [x for b in terms.barriers for x in (b.lower, b.upper) if 0 < x < np.inf]
    barrier_multiples = np.divide(levels, terms.observed(frame.spots(terms.maturity, spot)))
    profile = last_payments(spot * np.append(_MULTIPLES, barrier_multiples), frame.v0)
    near_spot, at_barriers = np.hsplit(profile, [len(_MULTIPLES)])

    # A second difference is about as large as a jump, and is small at a kink or a smooth point.
    jumps = np.hstack([np.diff(near_spot, 2), at_barriers])
    jump = np.abs(np.append(jumps, [barrier.pay for barrier in terms.barriers])).max()

    size = np.abs(profile).max()
    if terms.variables or not terms.declared:
        # A band may lie between two of the multiples, and the typical state may be paid nothing.
        fine = np.geomspace(_MULTIPLES[0], _MULTIPLES[-1], _FINE_MULTIPLE_COUNT)
        size = max(size, np.abs(last_payments(spot * fine, frame.v0)).max())
        size = size or np.abs(paid).max()
    return size or spot.max(), jump


def _far_slope(problem: Problem, terms: Terms, last_payments: _LastPayments) -> float:
    """The last payment's slope in a lone asset's ``x`` at infinity; 0 if it is not linear."""
    frame = problem.frame
    knocked_out = any(barrier.ends and barrier.upper < np.inf for barrier in terms.barriers)
    if frame.dimension > 1 or knocked_out:
        return 0.0
    far = frame.spot[0] * _FAR_MULTIPLES
    try:
        with np.errstate(all="ignore"):
            rise, next_rise = np.diff(last_payments(far, frame.v0)).max(axis=0)
    except ValueError:  # the payment overflows so far out, where no grid may reach
        return 0.0
    return rise / far[0, 0] if abs(next_rise - rise) <= _LINEAR_WITHIN * abs(rise) else 0.0
