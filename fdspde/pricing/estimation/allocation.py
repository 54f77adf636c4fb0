"""Which terms an estimate has, and how the work is shared between them."""

import numpy as np

from ...common.arrays import Array
from .bounds import CHECKS, Summary
from .estimator import Estimator, Summand, Term
from .levels import Cost, Resolution
from .moments import group_count

# The variance falls like this power of the paths: 1 for independent ones, more for Sobol's.
_DECAY = 1.1

# Each round's counts are a guess, so a term grows by at most a factor before the next look. It is
# the smaller one once its paths cost so many times the look itself.
_MOST_GROWTH = 12, 4
_CHEAP_LOOK = 3

# The first paths of each group: the fewest that show the tail of a term's distribution, for the
# base and for a link. Where that would pass the work below, there are fewer, down to two.
_FIRST_PER_GROUP = (16, 4)
_FIRST_WORK = 3e7

# The first link in space is the noisiest. It starts with paths for this share of Python's work on
# them, which mostly spares it a second round.
_FREE_SHARE = 0.6

# A term gets the next fit, and starts afresh, once the paths that it still needs would cost this
# many times the fit's own work. The first fit cuts the variance far more than later ones.
_WORTH_A_FIT = (1.5, 3)

# A better fit only saves time, so it is not taken past this level, or where it needs more bytes.
_BEST_FIT = 5
FIT_MEMORY = 2e8


def links_to(estimator: Estimator, levels: Resolution) -> list[Summand]:
    """The terms that reach these levels. The domain is one level short of the one that checks it.

    Links are small, so they start without a fit unless a rule needs one, and those that say nothing
    of the error in time do with fewer steps.
    """
    hierarchy = estimator.hierarchy
    ruled, coupled = "rule" in hierarchy.orders, hierarchy.coupled
    base = Resolution(time=levels.time, domain=max(levels.domain - 1, 0), fit=levels.fit)
    plain = base if ruled else base._replace(fit=0)
    halved = plain._replace(time=max(base.time - 1, 0))
    summands = [Summand(base, halvings=2)]
    for k in range(1, levels.space + 1):
        if k == 1 or coupled or hierarchy.orders.get("time") != 2:
            # A poorer rule loses nearly the same on each grid, which cancels after the first link.
            fit = plain.fit - (ruled and k > 1)
            summands.append(Summand(plain._replace(space=k, fit=fit), "space", 1 + coupled))
        elif k < levels.space:
            summands.append(Summand(halved._replace(space=k), "space"))
        else:
            summands.append(Summand(halved._replace(space=k), "space", extrapolated=False))
    # A coarse grid or a long step would distort what the second grid fails to resolve.
    finest = plain._replace(space=levels.space)
    for k in range(1, levels.state + 1):
        summands.append(Summand(finest._replace(state=k), "state", extrapolated=False))
    check = plain._replace(time=max(base.time - 2, 0))
    if levels.domain:
        wider = check._replace(space=1, domain=levels.domain, fit=min(check.fit, 1))
        summands.append(Summand(wider, "domain", extrapolated=False))
    if ruled:
        summands.append(Summand(check, "rule"))

    return [_as_earned(estimator, summand) for summand in summands]


def _as_earned(estimator: Estimator, summand: Summand) -> Summand:
    """A link with any better fit that its forerunner has earned, as far as memory allows."""
    for term in estimator.terms:
        if _role(term.summand) == _role(summand):
            for fit in range(term.summand.resolution.fit, summand.resolution.fit, -1):
                better = summand.fitted(fit)
                if estimator.cost(better).kept <= FIT_MEMORY:
                    return better
    return summand


def _role(summand: Summand) -> tuple[str | None, int]:
    """What a link is for, whatever its steps and its fit."""
    counted = summand.direction is not None and summand.direction not in CHECKS
    return summand.direction, getattr(summand.resolution, summand.direction or "") if counted else 0


def first_paths(estimator: Estimator, summand: Summand, cost: Cost) -> int:
    """How many paths a new term starts with."""
    groups = group_count(estimator.hierarchy.noise)
    most = _FIRST_PER_GROUP[summand.direction is not None] * 16 / groups
    if _role(summand) == ("space", 1):
        most = max(most, _FREE_SHARE * cost.overhead / cost.work / groups)
    return groups << max(int(np.log2(min(most, _FIRST_WORK / cost.work / groups))), 1)


def _variances(summary: Summary, answer: int) -> Array:
    """The terms' parts in the noise. A check has no weight in the answer, but adds to its error."""
    return np.maximum(summary.weights, 0.5) ** 2 * summary.doubted[:, 0, answer]


def spent_work(estimator: Estimator) -> Array:
    """What each term's paths have cost, in full blocks."""
    return np.array([term.paths * term.cost.work_in_bulk for term in estimator.terms])


def best_work(estimator: Estimator, summary: Summary, answer: int) -> Array:
    """What each term's paths would cost if the same noise were had as cheaply as possible."""
    variances = _variances(summary, answer)
    roots = np.sqrt(variances / (variances.sum() or 1) * spent_work(estimator))
    return roots * roots.sum()


def worth_fitting(estimator: Estimator, term: Term, needed: float, memory: float) -> Summand:
    """The term's link, with the next fit if that is cheaper than the work that it still needs."""
    resolution = term.summand.resolution
    if not (estimator.hierarchy.fits and needed > 0 and resolution.fit < _BEST_FIT):
        return term.summand
    better = term.summand.fitted(resolution.fit + 1)
    cost = estimator.cost(better)
    worth = needed > _WORTH_A_FIT[resolution.fit > 0] * cost.setup
    return better if worth and cost.kept <= FIT_MEMORY and cost.memory <= memory else term.summand


def more_paths(
    estimator: Estimator, summary: Summary, answer: int, goal: float, bias: float, work: float
) -> dict[Term, int]:
    """Grow, one at a time, the terms that buy the most variance for their work."""
    terms, variances = estimator.terms, _variances(summary, answer)
    paths = np.array([term.paths for term in terms])
    costs = np.array([term.cost.work_of(term.paths) / term.paths for term in terms])
    fitted = np.array([term.summand.resolution.fit > 0 for term in terms])
    cheap = [term.paths * term.cost.work > _CHEAP_LOOK * term.cost.overhead for term in terms]
    most = paths * np.take(_MOST_GROWTH, cheap)
    # What the error has beyond the sure biases is noise, and shrinks with the standard error.
    noise = summary.error[0, answer] - bias
    if noise <= goal - bias:
        return {}
    wanted = variances.sum() * (0.95 * (goal - bias) / noise) ** 2
    targets = paths.copy()
    while variances.sum() > wanted:
        # Sobol points do best in powers of two, but gain little on what controls leave.
        per_group = targets // group_count(estimator.hierarchy.noise)
        steps = np.where(per_group % 3 == 0, 4 / 3, np.where(fitted & (per_group > 2), 1.5, 2))
        extra, gain = targets * (steps - 1) * costs, variances * (1 - steps**-_DECAY)
        k = int(np.argmax(gain / extra))
        if extra[k] > work or not variances[k] or targets[k] >= most[k]:
            break
        work -= extra[k]
        targets[k] = round(targets[k] * steps[k])
        variances[k] -= gain[k]
    return {term: int(n) for term, n in zip(terms, targets, strict=True) if n > term.paths}
