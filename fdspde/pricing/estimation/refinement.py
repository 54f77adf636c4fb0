"""Add paths and links to an estimator until its error is within a tolerance."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ..errors import warn
from .bounds import CHECKS, Summary, summarise
from .estimator import Estimator, Link, Term
from .levels import Cost, Resolution
from .moments import group_count
from .runner import Runner

# A direction is refined once the biases that stand out from their noise take this share of the
# tolerance. A smaller one does where the paths must yet grow so many times, as little is then lost.
_BIAS_SHARE = 0.45
_EARLY_BIAS_SHARE, _EARLY_GROWTH = 0.25, 16

# Controls leave less of a shorter step, so the steps are halved once if they would need more paths.
_MANY_PATHS = 2**16

# The variance falls like this power of the paths: 1 for independent ones, more for Sobol's.
_DECAY = 1.1

# Each round's counts are a guess, so a term grows by at most this factor before the next look.
_MOST_GROWTH = 12

# The first paths of each group: the fewest that show the tail of a term's distribution, for the
# base and for a link. Where that would pass the work below, there are fewer, down to two.
_FIRST_PER_GROUP = (32, 4)
_FIRST_WORK = 1e8

# A term gets the next fit, and starts afresh, once the paths that it still needs would cost this
# many times the fit's own work. The first fit cuts the variance far more than later ones.
_WORTH_A_FIT = (1.5, 4)

# Past these, rounding or the nature of the problem is what limits the error.
_MOST_LEVELS = Resolution(time=12, space=10, state=6, domain=4, fit=4)

# A first round of this many times `max_work` is refused. A lower `max_work` than the default only
# ends the refinement sooner.
_REFUSED_WORK = 10, 1e10

_DEFAULT_PATHS = 2**14


class Limits(NamedTuple):
    """What one call may use."""

    work: float
    memory: float

    def require(self, cost: Cost) -> None:
        """Refuse, before allocating, a task that would not fit even alone."""
        if cost.memory > self.memory:
            raise ValueError(
                f"{cost.width:,} nodes and {cost.history:,} increments a path would need about "
                f"{cost.memory / 1e9:,.2f} GB of memory, but memory_limit is "
                f"{self.memory / 1e9:,.2f} GB; use fewer nodes, steps or strikes, or pass a higher "
                "memory_limit (in bytes) to price"
            )


def solve_once(estimator: Estimator, paths: int | None, runner: Runner, limits: Limits) -> None:
    """Run the first resolution alone, which gives a standard error but no bound on the bias."""
    link = Link(estimator.hierarchy.first)
    limits.require(estimator.cost(link))
    estimator.terms = [estimator.term(link)]
    estimator.run({estimator.terms[0]: paths or _DEFAULT_PATHS}, runner)


def refine(
    estimator: Estimator,
    tolerance: Array,
    error_of: Callable[[Summary], Array],
    runner: Runner,
    limits: Limits,
) -> None:
    """Meet the tolerance for every answer to the main query, or warn.

    ``error_of`` gives the bounds that must meet it, which are at most the summary's own.
    """
    levels = estimator.hierarchy.first
    _require_feasible(estimator, _links(estimator, levels), limits)
    _replace_terms(estimator, _links(estimator, levels), runner)

    while True:
        summary = summarise(estimator, estimator.readings(estimator.hierarchy.query), main=True)
        errors = error_of(summary)
        worst = int(np.argmax(errors / tolerance))
        if errors[worst] <= tolerance[worst]:
            return
        sure = {name: bias[1, 0, worst] for name, bias in summary.biases.items()}
        bias, left, limit = sum(sure.values()), limits.work - estimator.work, "max_work"
        growth = ((errors[worst] - bias) / max(tolerance[worst] - bias, 1e-3 * bias)) ** 2
        share = _EARLY_BIAS_SHARE if growth > _EARLY_GROWTH else _BIAS_SHARE
        direction = max(sure, key=sure.__getitem__) if bias > share * tolerance[worst] else None
        fresh = "time" in sure and levels.time == estimator.hierarchy.first.time
        base = estimator.terms[0]
        if fresh and base.link.resolution.fit and growth * base.paths > _MANY_PATHS:
            direction = direction or "time"
        if direction:
            direction = "fit" if direction == "rule" else direction
            finer = levels.refined(direction)
            links = _links(estimator, finer)
            costs = {link: estimator.cost(link) for link in _new(estimator, links)}
            work = sum(
                cost.setup + cost.work_of(_first_paths(estimator, link, cost))
                for link, cost in costs.items()
            )
            if links[0] in costs:
                # It starts afresh, and needs the paths that bring the noise below the old bias.
                noise = 2 * summary.quantile * summary.stderr[0, worst]
                work += (
                    2
                    * (noise / max(bias, noise)) ** 2
                    * sum(t.cost.work_of(t.paths) for t in estimator.terms)
                )
            if max(cost.memory for cost in costs.values()) > limits.memory:
                limit = "memory_limit"
            elif getattr(finer, direction) > getattr(_MOST_LEVELS, direction):
                limit = f"the finest {direction} resolution"
            elif work <= left:
                levels = finer
                _replace_terms(estimator, links, runner)
                continue
        # Under a bias that cannot be refined, more paths help only until it dominates.
        goal = max(tolerance[worst], 1.25 * bias)
        targets = _more_paths(estimator, summary, worst, goal, bias, left)
        if not targets:
            warn(
                f"the error {errors[worst]:.2g} is above the tolerance {tolerance[worst]:.2g}, "
                f"because {limit} was reached; raise it, or ask for less"
            )
            return
        links = [_worth_fitting(estimator, t, targets.get(t, 0), limits) for t in estimator.terms]
        if _new(estimator, links):
            _replace_terms(estimator, links, runner)
        else:
            estimator.run(targets, runner)


def _links(estimator: Estimator, levels: Resolution) -> list[Link]:
    """The terms that reach these levels. The domain is one level short of the one that checks it.

    Links are small, so they start without a fit unless a rule needs one, and those that say nothing
    of the error in time do with fewer steps.
    """
    ruled = "rule" in estimator.hierarchy.orders
    base = Resolution(time=levels.time, domain=max(levels.domain - 1, 0), fit=levels.fit)
    plain = base if ruled else base._replace(fit=0)
    halved = plain._replace(time=base.time - (base.time > 1))
    links = [Link(base)]
    links += [Link(plain._replace(space=k + 1), "space") for k in range(levels.space)]
    links += [Link(halved._replace(state=k + 1), "state") for k in range(levels.state)]
    if levels.domain:
        wider = plain._replace(time=max(base.time - 2, 0), space=1, domain=levels.domain)
        links.append(Link(wider, "domain"))
    if ruled:
        links.append(Link(plain._replace(time=max(base.time - 2, 0)), "rule"))

    # A term that has earned a better fit keeps it.
    earned = {_role(term.link): term.link.resolution.fit for term in estimator.terms}
    return [
        Link(at._replace(fit=max(at.fit, earned.get(_role(Link(at, direction)), 0))), direction)
        for at, direction in links
    ]


def _role(link: Link) -> tuple[str | None, int]:
    """What a link is for, whatever its steps and its fit."""
    counted = link.direction is not None and link.direction not in CHECKS
    return link.direction, getattr(link.resolution, link.direction or "") if counted else 0


def _new(estimator: Estimator, links: list[Link]) -> list[Link]:
    return [link for link in links if all(link != term.link for term in estimator.terms)]


def _require_feasible(estimator: Estimator, links: list[Link], limits: Limits) -> None:
    work = 0.0
    for link in links:
        limits.require(cost := estimator.cost(link))
        work += cost.setup + cost.work_of(_first_paths(estimator, link, cost))
    if work > _REFUSED_WORK[0] * max(limits.work, _REFUSED_WORK[1]):
        raise ValueError(
            f"the first estimate alone would take {work:.2g} node-steps, but max_work is "
            f"{limits.work:.2g}; ask for fewer strikes or dates, or raise max_work"
        )


def _replace_terms(estimator: Estimator, links: list[Link], runner: Runner) -> None:
    """Give the estimator the terms of these links. It keeps the old until the new have paths."""
    known = {term.link: term for term in estimator.terms}
    terms = [known.get(link) or estimator.term(link) for link in links]
    estimator.run({term: _first_paths(estimator, term.link, term.cost) for term in terms}, runner)
    estimator.adopt(terms)


def _first_paths(estimator: Estimator, link: Link, cost: Cost) -> int:
    groups = group_count(estimator.hierarchy.noise)
    most = _FIRST_PER_GROUP[link.direction is not None] * 16 / groups
    return groups << max(int(np.log2(min(most, _FIRST_WORK / cost.work / groups))), 1)


def _worth_fitting(estimator: Estimator, term: Term, target: int, limits: Limits) -> Link:
    """The term's link, with the next fit if that is cheaper than its way to ``target`` paths."""
    resolution, direction = term.link
    if not (estimator.hierarchy.fits and target and resolution.fit < _MOST_LEVELS.fit):
        return term.link
    better = Link(resolution.refined("fit"), direction)
    cost, needed = estimator.cost(better), term.cost.work_of(target - term.paths)
    worth = needed > _WORTH_A_FIT[resolution.fit > 0] * cost.setup
    return better if worth and cost.memory <= limits.memory else term.link


def _more_paths(
    estimator: Estimator, summary: Summary, answer: int, goal: float, bias: float, work: float
) -> dict[Term, int]:
    """Grow, one at a time, the terms that buy the most variance for their work."""
    terms = estimator.terms
    # A check has no weight in the answer, but its noise is part of the error.
    variances = np.maximum(summary.weights, 0.5) ** 2 * summary.variances[:, 0, answer]
    paths = np.array([term.paths for term in terms])
    costs = np.array([term.cost.work_of(term.paths) / term.paths for term in terms])
    fitted = np.array([term.link.resolution.fit > 0 for term in terms])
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
        if extra[k] > work or not variances[k] or targets[k] >= _MOST_GROWTH * paths[k]:
            break
        work -= extra[k]
        targets[k] = round(targets[k] * steps[k])
        variances[k] -= gain[k]
    return {term: int(n) for term, n in zip(terms, targets, strict=True) if n > term.paths}
