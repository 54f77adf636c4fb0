"""The mixed Monte-Carlo PDE method."""

import math

import attrs

from ... import validation as check
from ...grids import Grid
from ...steppers.adi import ADI
from ...steppers.base import TimeStepper
from ...steppers.ito_taylor import ItoTaylor
from ...steppers.pathwise import Pathwise
from ..contracts.base import American, Barrier, Bermudan, European
from ..errors import warn
from .base import DRIVER_WORK, STEP_WORK, Method, Plan, Sampler, Size
from .job import Job, Query, Resolution
from .legs import Design, fitting_paths
from .sweeps import Backward, Forward

# What a method with some fixed settings takes for the nodes of each axis, by the count of assets.
_DEFAULT_NODES = {1: 301, 2: 81}


@attrs.frozen(kw_only=True)
class MixedPDE(Method):
    """Simulate the driver, and solve the SPDE in the spot along each path. This is the default.

    With none of ``paths``, ``steps``, ``nodes`` and ``grid``, ``tolerance=`` chooses them. With
    any, it solves once, and the result has a standard error but no ``error``.

    Args:
        paths: How many.
        steps: The count of time steps. The contract's dates may add more.
        nodes: For each asset. They crowd around the spot.
        stepper: By default :class:`Pathwise`; :class:`ItoTaylor` at a continuous barrier or where
            the spot can reach 0; :class:`HundsdorferVerwer` for several assets.
        noise: :class:`Sobol` or :class:`PseudoRandom`.
        grid: Your own grid in the spot, in place of ``nodes``. It must end at a continuous barrier.
        boundaries: Conditions on it, as :class:`BackwardSolver` takes them, for the value
            discounted to today. By default the value is linear there.
        euler: Step V by Euler's scheme. By default so for the paper's steppers, and for no others.

    Example:
        >>> paper = fd.MixedPDE(
        ...     paths=4000, steps=126, nodes=250,
        ...     stepper=fd.CrankNicolson(), noise=fd.PseudoRandom()
        ... )
        >>> round(fd.price(model, put, paper, seed=0).stderr, 2)
        0.05
    """

    nodes: int | None = check.field(check.integer, None, minimum=8)
    stepper: TimeStepper | None = check.field(check.instance, None, of=TimeStepper)
    grid: Grid | None = check.field(check.instance, None, of=Grid)
    boundaries: object = None
    euler: bool | None = check.field(check.flag, None)

    def __attrs_post_init__(self) -> None:
        if self.grid is not None and self.nodes is not None:
            raise ValueError("give nodes or grid, not both")
        if self.boundaries is not None and self.grid is None:
            raise ValueError("boundaries needs the grid that they apply to")

    @property
    def _integrated(self) -> bool:
        return self.stepper is None or self.stepper.integrated

    @property
    def steps_by_euler(self) -> bool:
        return not self._integrated if self.euler is None else self.euler

    def _design(self, job: Job) -> Design:
        nodes = self.nodes or (_DEFAULT_NODES.get(len(job.spot), 31) if self.fixed else None)
        as_in_paper = bool(self.fixed) and not self._integrated
        return Design(job, self.stepper, nodes, self.grid, self.boundaries, as_in_paper)

    def _steps(self, job: Job) -> int:
        contract = job.contract
        layered = isinstance(contract, American) or (
            isinstance(contract, Barrier) and not contract.dates
        )
        design = self._design(job)
        # A first-order scheme needs more steps before its error falls regularly.
        least = 16 if self.stepper and self.stepper.order < 2 else 8 if layered else 4
        return self.step_count(job, least, not design.summed)

    def plan(self, job: Job) -> Plan:
        contract, design = job.contract, self._design(job)
        stepper = design.stepper_for(isinstance(contract, Barrier) and not contract.dates)
        if not self._integrated and job.frame.driver.extra_motions:
            raise ValueError(
                f"stepper {type(stepper).__name__} needs C, which this V lacks; use Pathwise"
            )
        if job.pilot.touches and not stepper.integrated:
            warn(
                f"V reaches the edge of its domain, where {type(stepper).__name__} can be off by "
                "far more than its standard error; the default stepper is not"
            )
        order = min(stepper.order, job.frame.driver.order, 2 if job.pilot.separates else 1)
        if isinstance(contract, Barrier) and not contract.dates and design.misses_crossings:
            warn(
                f"stepper {type(stepper).__name__} misses crossings of a continuous barrier, and "
                "converges like the square root of the step; use ItoTaylor"
            )
            order = 0.5
        orders: dict[str, float | None] = {
            "time": min(order, 1) if isinstance(contract, American) else order
        }
        if isinstance(contract, American | Bermudan):
            orders["rule"] = None
        return {"domain": None, **orders, "space": 2}

    def coupled(self, job: Job) -> bool:
        # So it is in a boundary layer, and at a kink under a stepper that may not damp it.
        damped = self.stepper is None or type(self.stepper) is Pathwise
        return not damped or not (isinstance(job.contract, European) or job.crowded)

    def size(self, job: Job, resolution: Resolution) -> Size:
        assets, prices = len(job.spot), math.prod(job.shape)
        design = self._design(job)
        nodes, steps = design.node_count(resolution), self._steps(job) << resolution.time
        sweeps = design.parts(resolution) * len(job.due) if design.summed else steps
        solves = 1 if _forward(job) else prices * (1 + (getattr(job.contract, "knock", "") == "in"))
        work = sweeps * solves * nodes * (1 if assets == 1 else 3 * assets)
        work += steps * DRIVER_WORK * job.motions
        overhead = (
            STEP_WORK * steps * (job.motions / 3 if design.summed else solves + job.motions / 3)
        )
        kept = 8 * nodes * (40 * 3**assets + 2 * prices)
        width, setup = nodes * max(solves, len(job.contract.maturities)), 0.0
        if isinstance(job.contract, American | Bermudan):
            fitting = fitting_paths(job, resolution)
            dates = steps if isinstance(job.contract, American) else len(job.contract.dates)
            work += 2 * dates * solves * nodes
            overhead += STEP_WORK * dates * solves
            kept += 8 * (
                fitting * (6 * nodes + 6 * steps * job.motions) + 30 * dates * solves * nodes
            )
            setup = 3 * (fitting * work + overhead)  # in one thread
        size = Size(width, steps * job.motions, work, overhead, setup, kept)
        if assets == 1 and job.pilot.fields:  # each step makes several more arrays of that size
            return size._replace(block=size.block // 4)
        chained = not isinstance(design.stepper_for(walled=False), ItoTaylor | ADI)
        if chained and isinstance(job.contract, European):  # the kernels take it a tile at a time
            return size._replace(block=size.block * 4)
        return size

    def sampler(self, job: Job, resolution: Resolution, query: Query) -> Sampler:
        # A kink just after today needs a few steps to be damped, or it shows in gamma.
        leading = 1 if self.steps else 4
        design, times = self._design(job), job.times(self._steps(job), resolution.time, leading)
        if _forward(job):
            return Forward(design, resolution, times, query)
        return Backward(design, resolution, times)


def _forward(job: Job) -> bool:
    """Whether one forward sweep serves all of the job's prices."""
    return isinstance(job.contract, European) and job.shape != ()
