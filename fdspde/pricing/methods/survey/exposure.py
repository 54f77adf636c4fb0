"""How much a contract's payments vary on sample paths, and what holding the assets offsets."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ....common.arrays import Array
from ...contracts.terms import Terms
from ...errors import warn
from ...models.martingale import martingale_defect, may_explode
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


class Exposure(NamedTuple):
    """Facts about each of a book's prices, in today's money."""

    holdings: Array
    """Of each asset's ``x``, held to maturity: the static hedge that best tracks the payments."""
    risk: Array
    """The standard deviation that the hedge leaves."""
    size: Array
    """The largest last payment for spots within a factor of e."""
    jump: Array
    """The largest jump in that payment, in the spot or at a barrier."""
    fat: bool
    """Whether one asset has so fat a right tail that it is held at that payment's far slope."""
    beyond_simulation: bool
    """Whether that tail is so fat that paths too rare to be drawn carry part of the spot's mean."""


def vet(problem: Problem) -> None:
    """Refuse and warn as `exposure` does, for a method that needs no more of it."""
    _require_elementwise(problem)
    # Where a model may explode, its defect takes a simulation, which a bounded payment can spare.
    suspect = problem.strip.maturities[-1] and may_explode(problem.model, problem.horizon)
    if suspect and _measures(problem)[-1].any():
        exposure(problem)


def _require_elementwise(problem: Problem) -> None:
    terms = problem.strip.members[0]
    if terms.vanilla is None and not terms.declared:
        spots = as_taken(np.outer(problem.frame.spot, _LEVELS[::25]))
        v = problem.scales.states(terms.maturity)
        v = v[:, np.arange(spots.shape[-1]) % v.shape[1]]
        for date in {terms.dates[0], terms.maturity, *terms.exercise_dates[:1]}:
            terms.require_elementwise(date, spots, v, terms.start)


def exposure(problem: Problem) -> Exposure:
    """That of a problem's book. It warns of a price that the model leaves ambiguous."""
    if (key := ("exposure", problem.strip.members[0])) in problem.shared:
        return problem.shared[key]
    frame, scales = problem.frame, problem.scales
    spot = np.array(frame.spot)
    holdings, risk, size, jump, slope = _measures(problem)
    live = len(spot) == 1 and problem.strip.maturities[-1] > 0
    defect = martingale_defect(problem.model, problem.horizon) if live else 0.0
    if defect > _MATERIAL_DEFECT and slope.any():
        warn(
            "the spot is a strict local martingale under this model: its mean falls short of the "
            f"forward by about {defect:.2%}, so a payment that grows with the spot has no one "
            "price. The PDE methods give a European the price that keeps put-call parity, and the "
            "Monte-Carlo methods give the mean payment, which is lower"
        )
    # Only the slope at infinity then keeps the variance finite, and the hedge's price known.
    highest, rises = scales.x.max() / spot[0], live and _rises(scales)
    heavy = live and bool(defect or problem.outruns_steps or (rises and highest > _FAT_TAIL[0]))
    fat = heavy or (live and bool(highest > _FAT_TAIL[rises]))
    holdings = slope[:, None] if fat else holdings
    problem.shared[key] = Exposure(holdings, risk, size, jump, fat, heavy)
    return problem.shared[key]


def _measures(problem: Problem) -> list[Array]:
    """What `_of_one` gives, each by price."""
    frame, scales, members = problem.frame, problem.scales, problem.strip.members

    def measure() -> list[Array]:
        _require_elementwise(problem)
        spot = np.array(frame.spot)
        ledgers = [CashFlows(terms, frame, scales.paths, spot, remember=True) for terms in members]
        run_forward(ledgers, scales.walk)
        rows = (_of_one(problem, *pair) for pair in zip(members, ledgers, strict=True))
        return [np.array(column) for column in zip(*rows, strict=True)]

    return problem.shared.once(("measures", members[0]), measure)


def _rises(scales: Scales) -> bool:
    """Whether a lone asset's variance tends to rise after the spot does."""
    variances = np.array([step.variance[0] for step in scales.walk])
    moves = np.diff(np.log(scales.x[:, 0]), axis=0) + variances / 2
    rates = variances / np.diff(scales.paths.times)[:, None]
    changes = np.diff(rates, axis=0)
    changes *= np.abs(changes) > _ROUNDING * rates[1:]
    return bool(np.sum(np.sign(moves[:-1]) * np.sign(changes)) > 0)


def _of_one(problem: Problem, terms: Terms, cash_flows: CashFlows) -> tuple[Array | float, ...]:
    """The entries of an `Exposure`, and the last payment's slope at infinity."""
    frame, scales, t = problem.frame, problem.scales, terms.maturity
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


def default_tolerance(problem: Problem) -> Array:
    """About a basis point of volatility, for each price; more where that would take too long.

    The risk that a static hedge leaves, over the spread of the log spot, is close to 0.75 vega per
    root year for a call or put, and has a meaning for any contract. It vanishes far from the
    money, so there are floors: a small share of the payment, and a larger one of a jump in it.
    """
    (_, risk, size, jump, _), members = _measures(problem), problem.strip.members
    years = np.maximum([terms.maturity for terms in members], 1e-6)
    spread = problem.scales.spread.max() * np.sqrt(years / problem.horizon)
    vega = 1.3 * np.sqrt(years) * np.maximum(risk / spread, 0.01 * size)
    points = 5 if problem.frame.driver.rough else 1 if members[0].single else 2.5
    return 1e-4 * points * np.maximum(vega, 0.2 * jump)
