"""What a pricing method gives to the machinery that averages and refines."""

from abc import ABC, abstractmethod

import attrs

from ... import validation as check
from ...drivers.noise import Noise, Sobol
from ..estimation.levels import Cost, Hierarchy, Orders, Resolution, Sampler
from .problem import Problem
from .query import Query

#: One step of one Brownian motion, with its driver, costs about this many node-steps.
DRIVER_WORK = 15

#: Python spends about this many on a step of a block of paths, and on the block besides.
STEP_WORK = 1e4
BLOCK_WORK = 2e5

# Controls are fitted at once unless that costs more than so many times the first paths, and some
# work that nobody notices. It does for a large surface, or a handful of paths on a big grid.
_FIT_SHARE = 4
_FREE_WORK = 1e7
_FIRST_PATHS = 512

# With fixed settings, the next fit is taken if it adds no more than this share.
_BETTER_FIT_SHARE = 0.35


@attrs.frozen(kw_only=True)
class Method(ABC):
    """The settings that all methods have. Their argument ``job`` is a `Problem`."""

    paths: int | None = check.field(check.integer, None, minimum=2)
    steps: int | None = check.field(check.integer, None, minimum=1)
    noise: Noise = check.field(check.instance, Sobol(), of=Noise)

    @property
    def fixed(self) -> list[str]:
        """The settings given that ``tolerance=`` would choose."""
        return [
            n for n in ("paths", "steps", "nodes", "grid") if getattr(self, n, None) is not None
        ]

    @property
    @abstractmethod
    def steps_by_euler(self) -> bool:
        """Whether V takes Euler's steps in place of its driver's own."""

    @abstractmethod
    def plan(self, job: Problem) -> Orders:
        """Refuse a problem that it cannot do, and otherwise say how to refine it."""

    @abstractmethod
    def size(self, job: Problem, resolution: Resolution) -> Cost:
        """What `sampler` would need."""

    @abstractmethod
    def sampler(self, job: Problem, resolution: Resolution, query: Query) -> Sampler:
        """A sampler that serves ``query``."""

    def coupled(self, job: Problem) -> bool:
        """Whether the error in time depends much on the grid."""
        return False

    def controlled(self, job: Problem) -> bool:
        """Whether its samplers fit control variates."""
        return False

    def crowded(self, job: Problem) -> bool:
        """Whether the dates alone make the steps far shorter than the model needs."""
        return len(job.knots) > 8 * job.base_steps(4, gridded=True)

    def step_count(self, job: Problem, least: int, gridded: bool = False) -> int:
        """The steps at level 0. A method with fixed settings stays there, so it starts finer."""
        return self.steps or job.base_steps(least, gridded) * (8 if self.fixed else 1)


class Levels(Hierarchy):
    """A method's samplers for one problem."""

    query: Query

    def __init__(self, method: Method, problem: Problem, query: Query, orders: Orders) -> None:
        self.method, self.problem, self.query, self.orders = method, problem, query, orders
        self.noise, self.seed = method.noise, problem.seed
        self.coupled, self.fits = method.coupled(problem), method.controlled(problem)
        # It takes two refinements to see an order. Dates that crowd the steps make one do in time.
        levels = {name: 2 if order else 1 for name, order in orders.items()}
        if "time" in levels and method.crowded(problem):
            levels["time"] = 1
        if method.fixed:
            levels = {name: 1 for name in ("state", "domain") if name in orders}
        self.first = Resolution(**levels | {"fit": 1})
        if "fit" not in orders and not (self.fits and self._affords(1, _FIT_SHARE, _FREE_WORK)):
            self.first = self.first._replace(fit=0)
        elif method.fixed and self._affords(2, _BETTER_FIT_SHARE, 0):
            self.first = self.first._replace(fit=2)

    def _affords(self, fit: int, share: float, free: float) -> bool:
        cost = self.cost(self.first._replace(fit=fit))
        return cost.setup < share * cost.work_of(self.method.paths or _FIRST_PATHS) + free

    def cost(self, resolution: Resolution) -> Cost:
        return self.method.size(self.problem, resolution)

    def sampler(self, resolution: Resolution) -> Sampler:
        return self.method.sampler(self.problem, resolution, self.query)
