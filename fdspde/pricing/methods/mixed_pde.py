"""The mixed Monte-Carlo PDE method."""

import math

import attrs
import numpy as np

from ...common import validation as check
from ...common.arrays import Array
from ...grids.base import Grid
from ...jumps import flow
from ...steppers.base import TimeStepper
from ..errors import Unsuitable, warn
from ..estimation.levels import Cost, Orders, Resolution, Sampler
from .grid.layers import layer_counts, transfer_work
from .mixed.backward import Backward
from .mixed.discretisation import Choices, Discretisation
from .mixed.forward import Forward, combination_count
from .problem import Problem
from .query import Query
from .sampling import BLOCK_WORK, DRIVER_WORK, STEP_WORK, SamplingMethod
from .survey.contracts import (
    continuous_rows,
    exercise_meets_break,
    periods_of,
    surveyed,
    window_order,
)
from .survey.exposure import exposure

# What a method with some fixed settings takes for the nodes of each axis, by the count of assets.
_DEFAULT_NODES = {1: 301, 2: 81}

# With several assets every pair of layers is a pass over a fine mesh.
_MOST_LAYERS_ON_SEVERAL = 8

# An exposure's jump is a true one, and no kink, above this share of the largest payment.
_STEEP_JUMP = 0.03

# The coarsest grid's error on a path that ends at a kink, as a share of the payment's spread there.
# Far from the money such paths are rare, and a link may draw none. A fit, which looks for them,
# leaves this share of that at each level.
_KINK_ERROR, _LEFT_BY_FIT = 1e-3, 0.25

# In node-steps at each node: one term of a regression, fitted and subtracted.
_TERM_WORK = 0.06, 0.025

# Diffusion knocks out what lands beside a barrier like the root of the time, so jumps that wait for
# a step's end err at this order. What its extrapolation leaves is of order 2.
_JUMPS_AT_BARRIER_ORDER = 1.5


@attrs.frozen(kw_only=True)
class MixedPDE(SamplingMethod):
    """Simulate the driver, and solve the SPDE in the spot along each path. This is the default.

    With none of ``paths``, ``steps``, ``nodes`` and ``grid``, ``tolerance=`` chooses them. With
    any, it solves once, and the result has a standard error but no ``error``.

    Args:
        paths: How many.
        steps: The count of time steps. The contract's dates may add more.
        nodes: For each asset. They crowd around the spot.
        stepper: By default :class:`Pathwise`; :class:`ItoTaylor` at a continuous barrier, with
            leverage, or as ``|rho|`` nears 1; :class:`HundsdorferVerwer` for several assets.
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

    @property
    def auditable(self) -> bool:
        """:meta private:"""
        return self.boundaries is None  # a user's own conditions may be a part of the contract

    @property
    def has_density(self) -> bool:
        """:meta private:"""
        return self._integrated

    def served(self, spots: Array, asset: int) -> Array:
        """:meta private:"""
        return spots if self.grid is None else np.clip(spots, *self.grid.axes[asset][[2, -3]])

    def _scheme(self, job: Problem) -> Discretisation:
        return job.memo.once("discretisation", lambda: Discretisation(job, self._choices(job)))

    def _choices(self, job: Problem) -> Choices:
        terms, assets = job.strip.members[0], job.frame.dimension
        # Errors fall regularly only from so many steps on: more where a boundary leaves a thin
        # layer, and more again for a scheme of first order.
        layered = bool(terms.barriers or terms.exercise_window)
        least = 16 if self.stepper and self.stepper.order < 2 else 8 if layered else 4
        least = max(least, job.barrier_steps)
        return Choices(
            steps=self.step_count(job, least, gridded=True),
            # A kink just after today needs a few steps to be damped, or it shows in gamma.
            leading=1 if self.steps else 4 if self.fixed else 2,
            # Near the exercise boundary, the error is regular only if the first steps are tiny.
            # So it is near a barrier with jumps, whose last half step leaves a layer there.
            graded=0 if self.steps or not (terms.open_to_exercise or job.jumps_at_barrier) else 4,
            stepper=self.stepper,
            nodes=self.nodes or (_DEFAULT_NODES.get(assets, 31) if self.fixed else None),
            grid=self.grid,
            boundaries=self.boundaries,
            as_in_paper=bool(self.fixed) and not self._integrated,
        )

    def plan(self, job: Problem) -> Orders:
        terms, driver = job.strip.members[0], job.frame.driver
        stepper = self._scheme(job).stepper(bool(terms.barriers))
        name = type(stepper).__name__
        if not (stepper.integrated or driver.markov):
            raise ValueError(f"stepper {name} needs C, which this V lacks; use Pathwise")
        if job.pilot.hits_edge and not stepper.integrated:
            warn(
                f"V reaches the edge of its domain, where {name} can be off by far more than its "
                "standard error; the default stepper is not"
            )
        self._require_fitting_grid(job)
        order = min(stepper.order, driver.order, 2 if job.pilot.separates else 1)
        if job.jumps_at_barrier:
            order = min(order, _JUMPS_AT_BARRIER_ORDER)
        if terms.barriers and stepper.misses_crossings:
            warn(
                f"stepper {name} misses crossings of a continuous barrier, and converges like the "
                "square root of the step; use ItoTaylor"
            )
            order = 0.5
        periods = [] if terms.vanilla else surveyed(job, terms)
        if terms.exercise_window:
            order = min(order, window_order(job, terms))
        orders: Orders = {"domain": None, "time": order}
        if terms.exercisable:
            orders["rule"] = None
        if continuous_rows(job, terms):
            orders["state"] = None
        if job.frame.dimension > 1 and any(
            period.reads_v or len(period.layers) > _MOST_LAYERS_ON_SEVERAL for period in periods
        ):
            raise Unsuitable(
                f"on several assets, method MixedPDE takes at most {_MOST_LAYERS_ON_SEVERAL} "
                f"states and no terms that read V, which rules out {terms.name}; use FullMonteCarlo"
            )
        return orders | {"space": 2}

    def _require_fitting_grid(self, job: Problem) -> None:
        terms = job.strip.members[0]
        if self.grid is None or not terms.barriers:
            return
        if self.boundaries is not None:
            raise ValueError("boundaries cannot be given for a continuous barrier, which sets them")
        x = self.grid.axes[0]
        for barrier in terms.barriers:
            always = barrier.ends and not barrier.start and barrier.end == terms.maturity
            for level in filter(math.isfinite, (barrier.lower, barrier.upper)):
                if not np.isclose(x if always else x[1:-1], level, rtol=1e-9).any():
                    place = "end at" if always else "go on past, and have a node at,"
                    raise ValueError(f"grid must {place} the barrier {level:g}")

    def coupled(self, job: Problem) -> bool:
        # The errors are coupled at a kink that the stepper may not damp, at a barrier that jumps
        # cross or that cuts a payment off, at a break that moves with a continuous state, and
        # where exercise takes the larger of two values beside a jump, and where paths with no
        # variance leave a kink sharp.
        terms = job.strip.members[0]
        if job.jumps_at_barrier or not (self.stepper is None or self.stepper.damps):
            return True
        if continuous_rows(job, terms) or exercise_meets_break(job, terms):
            return True
        if not terms.barriers and self._scheme(job).keeps_kinks():
            return True
        if not terms.barriers:
            return False
        found = exposure(job)
        return bool(np.any(found.jump > _STEEP_JUMP * found.size))

    def state_axes(self, job: Problem) -> int:
        """:meta private:"""
        return len(continuous_rows(job, job.strip.members[0]))

    def singular(self, job: Problem) -> bool:
        """:meta private:"""
        return self._scheme(job).singular()

    def controlled(self, job: Problem) -> bool:
        """:meta private:"""
        return not self._scheme(job).choices.as_in_paper

    def unseen(self, job: Problem, resolution: Resolution, direction: str | None) -> Array | float:
        """:meta private:"""
        if (direction, resolution.space) != ("space", 1):
            return 0.0
        found = exposure(job)
        scale = np.maximum(found.size * min(job.pilot.spread.max(), 1), found.jump)
        return _KINK_ERROR * scale * _LEFT_BY_FIT**resolution.fit

    def size(self, job: Problem, resolution: Resolution) -> Cost:
        scheme, members, assets = (
            self._scheme(job),
            job.strip.members,
            job.frame.dimension,
        )
        nodes, steps, terms = scheme.node_count(resolution), scheme.steps(resolution), members[0]
        history, maturities = steps * job.frame.motions, len(job.strip.maturities)
        dated = built = 0.0
        # In layers: those that a path holds at most, that it steps, and that get controls.
        if _forward(job):
            sweeps, held, stepped = 1, maturities, 1.0
            widest = combination_count(maturities, len(members) // maturities) * maturities
            fitted = (widest + 1) / 2 if maturities > 1 else widest
        else:
            periods = [] if terms.vanilla else periods_of(job, terms, resolution)
            mean, widest = layer_counts(periods) if periods else (1, 1)
            sweeps, held, stepped = len(members), widest + len(members) - 1, mean * len(members)
            fitted = stepped
            dated, built = (
                (sweeps * work for work in transfer_work(periods, nodes)) if periods else (0, 0)
            )
        step = (1.6 if terms.barriers else 1) * (1 if assets == 1 else 3 * assets)
        step += 0.5 * bool(terms.exercise_window)
        step += nodes * flow.WORK * bool(job.frame.jumps) * (1 + bool(terms.exercise_window))
        cost = Cost(
            width=nodes * held,
            history=history,
            work=steps * stepped * nodes * step + dated + history * DRIVER_WORK,
            setup=built,
            overhead=BLOCK_WORK + STEP_WORK * steps * sweeps,
            kept=8 * nodes * (40 * 3**assets + 4 * len(members)) + job.frame.driver.memory(steps),
        )
        if job.frame.jumps:
            cost = cost._replace(kept=cost.kept + flow.memory(nodes))
        if not resolution.fit:
            return cost
        recipe = scheme.recipe(resolution)
        count, shocks = len(recipe.table), len(recipe.table) - recipe.plain
        fitting = steps * fitted * nodes * (step + count * _TERM_WORK[0])
        fitting += history * (2 * DRIVER_WORK + count * count * _TERM_WORK[0] / 2)
        stored = steps * fitted * nodes * (count if terms.exercise_window else shocks)
        return cost._replace(
            work=cost.work
            + steps * stepped * nodes * shocks * _TERM_WORK[1]
            + history * DRIVER_WORK,
            overhead=1.5 * cost.overhead,
            block=cost.block // 2,  # each step passes over it twice, and has more variables
            setup=built + recipe.paths * (fitting + dated) + 2 * cost.overhead,
            kept=cost.kept + 8 * int(stored + recipe.paths * (4 * nodes * widest + 16 * history)),
        )

    def sampler(self, job: Problem, resolution: Resolution, query: Query) -> Sampler:
        if _forward(job):
            return Forward(self._scheme(job), resolution, query)
        return Backward(self._scheme(job), resolution)


def _forward(job: Problem) -> bool:
    """Whether one forward sweep serves all of the prices."""
    return job.strip.shape != () and job.strip.members[0].vanilla is not None
