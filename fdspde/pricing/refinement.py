"""Add paths and links to an estimator until its error is within a tolerance."""

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from .contracts import European
from .errors import warn
from .estimator import Estimator, Summary, Term, links_needed, memory
from .job import Job, Resolution
from .methods.base import Size
from .moments import group_count
from .runner import Runner

# A direction is refined once the biases that stand out from their noise take this share.
_BIAS_SHARE = 0.4

# The variance falls like this power of the paths: 1 for independent ones, more for Sobol's.
_DECAY = 1.25

# Each round's counts are a guess, so a term grows by at most this factor before the next look.
_MOST_GROWTH = 16

# A term's first paths cost about this much work, within the bounds below.
_FIRST_WORK = 3e5
_FIRST_PER_GROUP = (2, 64)

_DEFAULT_PATHS = 2**14


class Limits(NamedTuple):
    """What one call may use."""

    work: float
    memory: float

    def require(self, size: Size, workers: int) -> None:
        """Refuse, before allocating, what would not fit."""
        needed = memory(size) * workers
        if needed > self.memory:
            raise ValueError(
                f"{size.width:,} nodes and {size.history:,} increments a path would need about "
                f"{needed / 1e9:,.2f} GB of memory on {workers} workers, but memory_limit is "
                f"{self.memory / 1e9:,.2f} GB; use fewer nodes, steps or workers, or pass a higher "
                "memory_limit (in bytes) to price"
            )


def default_tolerance(job: Job) -> Array:
    """About a basis point of volatility, for each price; 2.5 for a contract that is not European.

    The risk that a static hedge leaves, over the spread of the log spot, is close to 0.75 vega per
    root year for a call or put, and has a meaning for any payoff. Far from the money it has a floor.
    """
    spots = np.outer(job.spot, np.exp([-1.0, 0.0, 1.0]))
    scale = np.abs(
        job.payments(job.payoff.split(), 0.0, spots[0] if len(spots) == 1 else spots)
    ).max(axis=0)
    scale = np.where(scale > 0, scale, job.spot[0])
    years = np.maximum(job.contract.maturities, 1e-6)[:, None]
    spread = job.pilot.spread.max() * np.sqrt(years / job.horizon)
    vega = 1.3 * np.sqrt(years) * np.maximum(job.risk / spread, 0.01 * scale)
    return (vega * (1e-4 if isinstance(job.contract, European) else 2.5e-4)).ravel()


def solve_once(estimator: Estimator, runner: Runner, limits: Limits) -> None:
    """Run a method whose settings are fixed."""
    resolution = Resolution(domain=1, rule=1)
    limits.require(estimator.size(resolution, None), runner.workers)
    estimator.run({estimator.add(resolution): estimator.method.paths or _DEFAULT_PATHS}, runner)


def refine(estimator: Estimator, tolerance: Array, runner: Runner, limits: Limits) -> None:
    """Meet the tolerance for every price, or warn."""
    links = _first_links(estimator)
    for link in links:
        limits.require(estimator.size(*link), runner.workers)
    terms = [estimator.add(*link) for link in links]
    estimator.run({term: _first_paths(estimator, term.size) for term in terms}, runner)

    while True:
        summary = estimator.summary(estimator.readings(estimator.query), exact=True)
        excess = summary.error[0] / tolerance
        if excess.max() <= 1:
            return
        worst = int(np.argmax(excess))
        left = limits.work - sum(
            term.size.setup + term.paths * term.size.work for term in estimator.terms
        )
        sure = {
            name: max(bias[0, worst] - 1.5 * noise[0, worst], 0)
            for name, (bias, noise) in summary.biases.items()
        }
        targets, limit = {}, "max_work"
        if sum(sure.values()) > _BIAS_SHARE * tolerance[worst]:
            direction = max(sure, key=sure.__getitem__)
            link = _next_start(estimator, direction), direction
            size = estimator.size(*link)
            paths = _first_paths(estimator, size)
            if memory(size) * runner.workers > limits.memory:
                limit = "memory_limit"
            elif (
                size.setup + paths * size.work <= left
                and getattr(link[0], direction) < _MOST_LEVELS[direction]
            ):
                targets = {estimator.add(*link): paths}
        if not targets:
            # Even a bias that cannot be refined leaves the sampling error worth halving.
            goal = max(tolerance[worst], 1.25 * sum(sure.values()))
            targets = _more_paths(estimator, summary, worst, goal, sum(sure.values()), left)
        if not targets:
            warn(
                f"the error {summary.error[0, worst]:.2g} is above the tolerance {tolerance[worst]:.2g}, "
                f"because {limit} was reached; raise it, or ask for less"
            )
            return
        estimator.run(targets, runner)


# Past these, rounding or the nature of the problem is what limits the error.
_MOST_LEVELS = {"time": 12, "space": 10, "domain": 4, "rule": 4}


def _first_links(estimator: Estimator) -> list[tuple[Resolution, str | None]]:
    """The coarse solve, and enough links to bound every direction."""
    reached = Resolution()
    links: list[tuple[Resolution, str | None]] = [(reached, None)]
    for direction, order in estimator.plan.orders.items():
        start = reached if estimator.plan.coupled else Resolution(time=int(direction == "space"))
        for _ in range(links_needed(order)):
            links.append((start, direction))
            reached = start = start.refined(direction)
    return links


def _next_start(estimator: Estimator, direction: str) -> Resolution:
    """Coupled directions form one chain. Others each go their own way, and their errors add."""
    terms = [t for t in estimator.terms if estimator.plan.coupled or t.direction == direction]
    return terms[-1].resolution


def _first_paths(estimator: Estimator, size: Size) -> int:
    groups = group_count(estimator.method.noise)
    return groups << int(np.log2(np.clip(_FIRST_WORK / size.work / groups, *_FIRST_PER_GROUP)))


def _more_paths(
    estimator: Estimator, summary: Summary, price: int, goal: float, bias: float, work: float
) -> dict[Term, int]:
    """Double, one at a time, the terms that buy the most variance for their work."""
    terms = estimator.terms
    variances = summary.weights**2 * summary.variances[:, 0, price]
    paths = np.array([term.paths for term in terms])
    costs = np.array([term.size.work for term in terms])
    # What the error has beyond the sure biases is noise, and shrinks with the standard error.
    noise = summary.error[0, price] - bias
    if noise <= goal - bias:
        return {}
    wanted = variances.sum() * (0.95 * (goal - bias) / noise) ** 2
    growth = np.ones(len(terms), dtype=int)
    while variances.sum() > wanted:
        extra = paths * growth * costs
        gains = np.where(extra <= work, variances / extra, 0)
        k = int(np.argmax(gains))
        if not gains[k] or growth[k] >= _MOST_GROWTH:
            break
        work -= extra[k]
        growth[k] *= 2
        variances[k] /= 2**_DECAY
    return {
        term: int(count)
        for term, count in zip(terms, paths * growth, strict=True)
        if count > term.paths
    }
