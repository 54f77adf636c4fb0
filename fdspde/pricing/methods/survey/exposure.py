"""How much a contract's payments vary on sample paths, and what holding the assets offsets."""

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

# Multiples of the spot at which a last payment shows its size and its jumps.
_LEVELS = np.exp(np.linspace(-1, 1, 201))

# Terms that may hide a payment from those are also tried at this many levels.
_FINE_LEVELS = 8193

# A right tail is fat if one of the sample paths passes this multiple of the spot: where the
# volatility falls as the spot rises, and where it rises too.
_FAT_TAIL = 20, 3

# A variance that changes by less than this share over a step is constant.
_ROUNDING = 1e-9

# The mean spot may fall short of the forward by this share before a price is said to depend on it.
_MATERIAL_DEFECT = 1e-5


class Payments(NamedTuple):
    """Facts about each of a strip's prices, from sample paths, in today's money."""

    best_hedge: Array
    """The holding of each asset's ``x``, kept to maturity, that best tracks the payments."""
    risk: Array
    """The standard deviation that this hedge leaves."""
    size: Array
    """The largest last payment for spots within a factor of e."""
    jump: Array
    """The largest jump in that payment, in the spot or at a barrier."""
    slope: Array
    """The slope of that payment in ``x``, at infinity."""

    @classmethod
    def of(cls, problem: Problem, scales: Scales) -> "Payments":
        """Run a problem's contracts along the paths of its scales."""
        require_elementwise(problem, scales)
        frame, members, spot = problem.frame, problem.strip.members, np.array(problem.frame.spot)
        flows = [CashFlows(terms, frame, scales.paths, spot, remember=True) for terms in members]
        run_forward(flows, scales.walk)
        rows = (_of_one(problem, scales, *pair) for pair in zip(members, flows, strict=True))
        return cls(*(np.array(column) for column in zip(*rows, strict=True)))


class Exposure(NamedTuple):
    """The static hedges that serve as control variates, and the tail that they must allow for."""

    holdings: Array
    """By price and asset, in units of ``x`` that are held to maturity."""
    fat: bool
    """Whether one asset has so fat a right tail that it is held at the payment's far slope."""
    beyond_simulation: bool
    """Whether that tail is so fat that paths too rare to be drawn carry part of the spot's mean."""


def require_elementwise(problem: Problem, scales: Scales) -> None:
    """Refuse a user's terms whose result for one scenario depends on the others."""
    terms = problem.terms
    if terms.vanilla is None and not terms.declared:
        spots = as_taken(np.outer(problem.frame.spot, _LEVELS[::25]))
        v = scales.states(terms.maturity)
        v = v[:, np.arange(spots.shape[-1]) % v.shape[1]]
        for date in {terms.dates[0], terms.maturity, *terms.exercise_dates[:1]}:
            terms.require_elementwise(date, spots, v, terms.start)


def exposure_of(
    problem: Problem, scales: Scales, payments: Payments, outruns_steps: Callable[[], bool]
) -> Exposure:
    """Choose the hedges, and warn of a price that the model leaves ambiguous."""
    if problem.frame.dimension > 1 or not problem.strip.maturities[-1]:
        return Exposure(payments.best_hedge, fat=False, beyond_simulation=False)
    defect = martingale_defect(problem.model, problem.horizon)
    if defect > _MATERIAL_DEFECT and payments.slope.any():
        warn(
            "the spot is a strict local martingale under this model: its mean falls short of the "
            f"forward by about {defect:.2%}, so a payment that grows with the spot has no one "
            "price. The PDE methods give a European the price that keeps put-call parity, and the "
            "Monte-Carlo methods give the mean payment, which is lower"
        )
    highest, rises = scales.x.max() / problem.frame.spot[0], _rises(scales)
    heavy = bool(defect or outruns_steps() or (rises and highest > _FAT_TAIL[0]))
    fat = heavy or bool(highest > _FAT_TAIL[rises])
    # Under a fat tail only the slope at infinity keeps the variance finite.
    return Exposure(payments.slope[:, None] if fat else payments.best_hedge, fat, heavy)


def _rises(scales: Scales) -> bool:
    """Whether a lone asset's variance tends to rise after the spot does."""
    variances = np.array([step.variance[0] for step in scales.walk])
    moves = np.diff(np.log(scales.x[:, 0]), axis=0) + variances / 2
    rates = variances / np.diff(scales.paths.times)[:, None]
    changes = np.diff(rates, axis=0)
    changes *= np.abs(changes) > _ROUNDING * rates[1:]
    return bool(np.sum(np.sign(moves[:-1]) * np.sign(changes)) > 0)


def _of_one(
    problem: Problem, scales: Scales, terms: Terms, cash_flows: CashFlows
) -> tuple[Array | float, ...]:
    """One contract's entries of `Payments`."""
    frame, t = problem.frame, terms.maturity
    place, spot = scales.place(t), np.array(frame.spot)[:, None]
    x, v = scales.x[place], scales.paths.v[place]
    live = [
        states for date, (_, states) in cash_flows.states.items() if date < t and states.shape[1]
    ]
    before = live[-1] if live else terms.start
    typical = np.sort(before)[:, before.shape[1] // 2, None]
    last_payments = partial(_last_payments, problem, terms, typical)

    # A barrier or a date may cancel most payments, but not what an error in them would cost.
    paid = (
        cash_flows.paid[None] if terms.single else np.vstack([cash_flows.paid, last_payments(x, v)])
    )
    paid, moves = paid - paid.mean(axis=1, keepdims=True), x / x.mean(axis=1, keepdims=True) - 1
    ridge = 1e-12 * x.shape[1] * np.eye(len(x))
    best = np.linalg.solve(moves @ moves.T + ridge, moves @ paid.T).T
    risk = (paid - best @ moves).std(axis=1).max()

    levels = [level for w in terms.barriers for level in (w.lower, w.upper) if 0 < level < np.inf]
    near = np.append(_LEVELS, np.divide(levels, frame.spots(t, spot)[0]))
    profile = last_payments(spot * near, frame.v0)
    jumps = np.diff(profile[:, : len(_LEVELS)], 2), profile[:, len(_LEVELS) :]
    jump = np.abs(np.append(np.hstack(jumps), [barrier.pay for barrier in terms.barriers])).max()

    size = np.abs(profile).max()
    if terms.variables or not terms.declared:
        # A band may lie between two of those levels, and the typical state may be paid nothing.
        levels = spot * np.geomspace(_LEVELS[0], _LEVELS[-1], _FINE_LEVELS)
        size = (
            max(size, np.abs(last_payments(levels, frame.v0)).max())
            or np.abs(cash_flows.paid).max()
        )
    slope = _slope(problem, terms, typical)
    return best[0] / x.mean(axis=1), risk, size or spot.max(), jump, slope


def _last_payments(problem: Problem, terms: Terms, state: Array, x: Array, v: Array) -> Array:
    """At maturity: from a state, from those that its barriers lead to, and on exercise."""
    frame, t = problem.frame, terms.maturity
    states = [state, *(barrier.applied(state) for barrier in terms.barriers if not barrier.ends)]
    spots = frame.spots(t, x)
    paid = [terms.settle(t, spots, v, one).pay for one in states]
    if terms.exercisable:
        paid.append(terms.exercise(max([0.0, *terms.chances(0, t)]), spots, v, state))
    return frame.present(t) * np.array(paid)


def _slope(problem: Problem, terms: Terms, state: Array) -> float:
    """That of the last payment in ``x``, at infinity."""
    frame = problem.frame
    if frame.dimension > 1 or any(
        barrier.ends and barrier.upper < np.inf for barrier in terms.barriers
    ):
        return 0.0
    far = frame.spot[0] * np.array([[1e4, 2e4, 3e4]])
    try:
        with np.errstate(all="ignore"):
            slopes = np.diff(_last_payments(problem, terms, state, far, frame.v0)).max(axis=0)
    except ValueError:  # it overflows so far out, where no grid may reach
        return 0.0
    return slopes[0] / far[0, 0] * (abs(slopes[1] - slopes[0]) <= 1e-5 * abs(slopes[0]))


def default_tolerance(problem: Problem, scales: Scales, payments: Payments) -> Array:
    """About a basis point of volatility, for each price; more where that would take too long.

    The risk that a static hedge leaves, over the spread of the log spot, is close to 0.75 vega per
    root year for a call or put, and has a meaning for any contract. It vanishes far from the
    money, so there are floors: a small share of the payment, and a larger one of a jump in it.
    """
    (_, risk, size, jump, _), members = payments, problem.strip.members
    years = np.maximum([terms.maturity for terms in members], 1e-6)
    spread = scales.spread.max() * np.sqrt(years / problem.horizon)
    vega = 1.3 * np.sqrt(years) * np.maximum(risk / spread, 0.01 * size)
    points = 5 if problem.frame.driver.rough else 1 if members[0].single else 2.5
    return 1e-4 * points * np.maximum(vega, 0.2 * jump)
