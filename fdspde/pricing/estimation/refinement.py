"""Add paths and links to an estimator until its error is within a tolerance."""

from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ..contracts.base import European
from ..errors import warn
from ..methods.base import STEP_WORK, Size
from ..methods.job import Job, Resolution
from .estimator import Estimator, Summary, Term, memory, work_of
from .moments import group_count
from .runner import Runner

# A direction is refined once the biases that stand out from their noise take this share.
_BIAS_SHARE = 0.4

# The variance falls like this power of the paths: 1 for independent ones, more for Sobol's.
_DECAY = 1.25

# Each round's counts are a guess, so a term grows by at most this factor before the next look.
_MOST_GROWTH = 16

# A term's first paths cost about what Python spends on its steps anyway, and a link's a share of
# that. Each group of paths stays within the bounds.
_LINK_SHARE = 0.4
_FIRST_PER_GROUP = (2, 256)

# A bias counts as seen once it exceeds its own standard error by this factor.
_SIGNIFICANCE = 2.5

_DEFAULT_PATHS = 2**14

# Past these, rounding or the nature of the problem is what limits the error.
_MOST_LEVELS = Resolution(time=12, space=10, domain=4, rule=4)


class Limits(NamedTuple):
    """What one call may use."""

    work: float
    memory: float

    def require(self, size: Size) -> None:
        """Refuse, before allocating, what would not fit."""
        needed = memory(size)
        if needed > self.memory:
            raise ValueError(
                f"{size.width:,} nodes and {size.history:,} increments a path would need about "
                f"{needed / 1e9:,.2f} GB of memory, but memory_limit is "
                f"{self.memory / 1e9:,.2f} GB; use fewer nodes or steps, or pass a higher "
                "memory_limit (in bytes) to price"
            )


def default_tolerance(job: Job) -> Array:
    """About a basis point of volatility, for each price; more where that would take too long.

    The risk that a static hedge leaves, over the spread of the log spot, is close to 0.75 vega per
    root year for a call or put, and has a meaning for any payoff. Far strikes get a floor.
    """
    spots = np.outer(job.spot, np.exp([-1.0, 0.0, 1.0]))
    scale = np.abs(job.payments(job.payoff.split(), 0.0, spots)).max(axis=0)
    scale = np.where(scale > 0, scale, job.spot[0])
    years = np.maximum(job.contract.maturities, 1e-6)[:, None]
    spread = job.pilot.spread.max() * np.sqrt(years / job.horizon)
    vega = 1.3 * np.sqrt(years) * np.maximum(job.risk / spread, 0.01 * scale)
    points = (
        5 if job.frame.driver.extra_motions else 1 if isinstance(job.contract, European) else 2.5
    )
    return 1e-4 * points * vega.ravel()


def solve_once(estimator: Estimator, runner: Runner, limits: Limits) -> None:
    """Run a method whose settings are fixed."""
    resolution = Resolution(domain=1, rule=1)
    limits.require(estimator.size(resolution))
    estimator.terms = [estimator.term(resolution)]
    estimator.run({estimator.terms[0]: estimator.method.paths or _DEFAULT_PATHS}, runner)
    with np.errstate(over="ignore"):
        _require_stable(estimator.job, estimator.summary(estimator.readings(estimator.query)))


def _require_stable(job: Job, summary: Summary) -> None:
    paid = job.payments(job.payoff.split(), job.horizon, job.pilot.finals[-1])
    strike = np.max(np.abs(getattr(job.payoff, "strike", 0)))
    scale = max(np.abs(paid).max(), *job.spot, strike, abs(getattr(job.contract, "rebate", 0)))
    if not np.all(summary.stderr < 1e3 * scale):
        raise FloatingPointError(
            f"the scheme is unstable here (standard error {summary.stderr.max():.2g}); try more "
            "steps or another stepper, or bound a coefficient that is extreme far from the spot"
        )


def refine(estimator: Estimator, tolerance: Array, runner: Runner, limits: Limits) -> None:
    """Meet the tolerance for every price, or warn."""
    # It takes two refinements to see an order. Dates that crowd the steps make one do in time.
    levels = Resolution(**{name: 2 if order else 1 for name, order in estimator.plan.items()})
    if levels.time and estimator.job.crowded:
        levels = levels._replace(time=1)
    for link in _links(estimator, levels):
        limits.require(estimator.size(*link))
    _extend(estimator, levels, runner)

    while True:
        summary = estimator.summary(estimator.readings(estimator.query), exact=True)
        _require_stable(estimator.job, summary)
        excess = summary.error[0] / tolerance
        if excess.max() <= 1:
            return
        worst = int(np.argmax(excess))
        sure = {
            name: max(bias[0, worst] - _SIGNIFICANCE * noise[0, worst], 0)
            for name, (bias, noise) in summary.biases.items()
        }
        bias, left, limit = sum(sure.values()), limits.work - estimator.work, "max_work"
        if bias > _BIAS_SHARE * tolerance[worst]:
            direction = max(sure, key=sure.__getitem__)
            finer = levels.refined(direction)
            sizes = [
                estimator.size(*link)
                for link in _links(estimator, finer)
                if link not in _links(estimator, levels)
            ]
            work = sum(
                size.setup + work_of(size, _first_paths(estimator, size, direction))
                for size in sizes
            )
            if direction in ("time", "domain"):
                # These start afresh, and need the paths that bring the noise below the old bias.
                share = min((2 * summary.quantile * summary.stderr[0, worst] / bias) ** 2, 1)
                work += 2 * share * sum(work_of(t.size, t.paths) for t in estimator.terms)
            if max(map(memory, sizes)) > limits.memory:
                limit = "memory_limit"
            elif getattr(finer, direction) > getattr(_MOST_LEVELS, direction):
                limit = f"the finest {direction} resolution"
            elif work <= left:
                levels = finer
                _extend(estimator, levels, runner)
                continue
        # Under a bias that cannot be refined, more paths help only until it dominates.
        goal = max(tolerance[worst], 1.25 * bias)
        targets = _more_paths(estimator, summary, worst, goal, bias, left)
        if not targets:
            warn(
                f"the error {summary.error[0, worst]:.2g} is above the tolerance "
                f"{tolerance[worst]:.2g}, because {limit} was reached; raise it, or ask for less"
            )
            return
        estimator.run(targets, runner)


def _links(estimator: Estimator, levels: Resolution) -> list[tuple[Resolution, str | None]]:
    """The terms that reach these levels. The domain is one level short of the one that checks it.

    Links in space are small, so unless they are coupled with time they can do with half the steps.
    """
    base = Resolution(time=levels.time, domain=max(levels.domain - 1, 0))
    links: list[tuple[Resolution, str | None]] = [(base, None)]
    links += [(base._replace(rule=k + 1), "rule") for k in range(levels.rule)]
    links += [
        (
            base._replace(time=base.time - (base.time > 1 and not estimator.coupled), space=k + 1),
            "space",
        )
        for k in range(levels.space)
    ]
    if levels.domain:
        links.append((Resolution(max(base.time - 2, 0), 1, levels.domain), "domain"))
    return links


def _extend(estimator: Estimator, levels: Resolution, runner: Runner) -> None:
    """Give the estimator the terms of these levels. It keeps the old until the new have paths."""
    known = {(term.resolution, term.direction): term for term in estimator.terms}
    terms = [known.get(link) or estimator.term(*link) for link in _links(estimator, levels)]
    estimator.run(
        {term: _first_paths(estimator, term.size, term.direction) for term in terms}, runner
    )
    estimator.terms = terms


def _first_paths(estimator: Estimator, size: Size, direction: str | None) -> int:
    groups = group_count(estimator.method.noise)
    paths = STEP_WORK * (_LINK_SHARE if direction else 1) * size.history / size.work
    return groups << int(np.log2(np.clip(paths / groups, *_FIRST_PER_GROUP)))


def _more_paths(
    estimator: Estimator, summary: Summary, price: int, goal: float, bias: float, work: float
) -> dict[Term, int]:
    """Double, one at a time, the terms that buy the most variance for their work."""
    terms = estimator.terms
    # A check has no weight in the price, but its noise is part of the error.
    variances = np.maximum(summary.weights, 0.5) ** 2 * summary.variances[:, 0, price]
    paths = np.array([term.paths for term in terms])
    costs = np.array([work_of(term.size, term.paths) / term.paths for term in terms])
    # What the error has beyond the sure biases is noise, and shrinks with the standard error.
    noise = summary.error[0, price] - bias
    if noise <= goal - bias:
        return {}
    wanted = variances.sum() * (0.95 * (goal - bias) / noise) ** 2
    growth = np.ones(len(terms), dtype=int)
    while variances.sum() > wanted:
        extra = paths * growth * costs
        k = int(np.argmax(variances / extra))
        if extra[k] > work or not variances[k] or growth[k] >= _MOST_GROWTH:
            break
        work -= extra[k]
        growth[k] *= 2
        variances[k] /= 2**_DECAY
    return {
        term: int(count)
        for term, count in zip(terms, paths * growth, strict=True)
        if count > term.paths
    }
