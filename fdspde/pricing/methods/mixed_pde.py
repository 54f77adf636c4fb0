"""The mixed Monte-Carlo PDE method: its settings, its plan and its orders of convergence.

The sweeps along paths of V are in `mixed`. `SamplingMethod` hands them to the multilevel estimator,
which refines a `Resolution` in each *direction*: time, space, domain, state axes and exercise rule.
"""

from __future__ import annotations

import math

import attrs
import numpy as np

from ...common import validation as check
from ...common.arrays import Array
from ...grids.base import Grid
from ...steppers.base import TimeStepper
from ..contracts.terms import Terms
from ..errors import Unsuitable, warn
from ..estimation.levels import Cost, Orders, Resolution, Sampler
from .basket.contract import require_grid_fits
from .grid.spot_axis import SpotAxes
from .grid.spot_layout import lay_out_spots
from .mixed.backward import BackwardSampler
from .mixed.cost import sweep_cost
from .mixed.forward import ForwardSampler
from .mixed.regressors import Regressors
from .mixed.regularity import barrier_is_singular, errors_are_coupled
from .mixed.scheme import MixedJob, PathScheme, stepper_of
from .plan import Plan
from .problem import Problem
from .query import Query
from .sampling import SamplingMethod
from .survey.schedule import window_order
from .survey.survey import Survey
from .time_steps import barrier_steps, even_steps

# The coarsest spacing in the coordinate in which the spot's nodes are even, by the count of assets.
_SPACING = {1: 0.25, 2: 0.36}
_SPACING_ON_MANY = 0.48

# On each path a kink is smoothed by sqrt(1 - rho²) of the volatility alone. Below this share the
# spacing shrinks with it, to half at most, or the grid would add much noise.
_OWN_VOLATILITY_SHARE = 0.65

# Each widening of the domain adds this many whole cells, so the grids of all levels stay nested.
_WIDENING_CELLS = 2

# With fixed settings and no ``nodes``, each axis has this many, by the count of assets.
_DEFAULT_NODES = {1: 301, 2: 81}
_DEFAULT_NODES_ON_MANY = 31

# The error in time falls at its order only from this many steps on.
_LEAST_STEPS = 4

# More steps are needed where a barrier or an exercise boundary leaves a steep gradient.
_LEAST_STEPS_AT_BOUNDARY = 8

# A scheme of first order needs more again.
_LEAST_STEPS_AT_FIRST_ORDER = 16

# The coarsest spacing for a `MultiAsset`, by its count of assets. One more would take hours. Three
# start finer than two, since they cannot afford a further level.
_JOINED_SPACING = {2: 0.45, 3: 0.35}

# The coarsest grid's error on a path that ends at a kink, as a share of the payment's spread there.
# Far from the money such paths are rare, and the sample that compares two grids may have none.
_KINK_ERROR = 1e-3

# The control variates are fitted on wider paths. Each level of fit leaves this share of that error.
_LEFT_BY_FIT = 0.25

# A contract with more dates than this needs nodes that crowd at its own levels, and shares no grid.
_MOST_SHARED_DATES = 64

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
        """Whether the stepper uses the driver's integrals over a step, as the paper's do not."""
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

    def lay_out(self, problem: Problem, survey: Survey) -> Plan[PathScheme]:
        """:meta private:"""
        if problem.frame.dimension > 1:
            _require_fit_for_several(survey)
        terms, spots = problem.terms, self._spot_axes(problem, survey)
        least = (
            _LEAST_STEPS_AT_BOUNDARY if terms.barriers or terms.exercise_window else _LEAST_STEPS
        )
        if self.stepper and self.stepper.order < 2:
            least = _LEAST_STEPS_AT_FIRST_ORDER
        steps = self.step_count(survey, max(least, barrier_steps(problem)), gridded=True)
        # A kink just after today needs a few steps to be damped, or it shows in gamma.
        leading = 1 if self.steps else 4 if self.fixed else 2
        if problem.shared_dates and not self.fixed:  # the shortest trade needs its least steps too
            leading = max(leading, round(least * problem.shared_dates[0] / problem.first_maturity))
        # Near the exercise boundary, the error is regular only if the first steps are tiny. The
        # same holds near a barrier with jumps, whose last half step leaves a steep gradient.
        graded = not self.steps and (terms.open_to_exercise or problem.jumps_at_barrier)
        times = even_steps(problem, steps, moving=spots.moving, leading=leading, graded=graded)
        regressors = Regressors.of(survey.problem.frame, survey.pilot)
        as_in_paper = bool(self.fixed) and not self._integrated
        scheme = PathScheme(regressors, self.stepper, self.boundaries, as_in_paper)
        return Plan(survey, times, spots, scheme)

    def _spot_axes(self, problem: Problem, survey: Survey) -> SpotAxes:
        if self.grid is not None:
            return SpotAxes(moving=False, given=self.grid)
        assets, pilot = problem.frame.dimension, survey.pilot
        spacing = _SPACING.get(assets, _SPACING_ON_MANY)
        if assets == 1:
            spacing *= min(max(math.sqrt(1 - pilot.driven) / _OWN_VOLATILITY_SHARE, 0.5), 1)
        joined = bool(problem.frame.facts.parts)
        spacing = _JOINED_SPACING[assets] if joined else spacing
        moving, axes = lay_out_spots(problem, pilot, survey.dates_to_resolve, spacing, still=joined)
        default = _DEFAULT_NODES.get(assets, _DEFAULT_NODES_ON_MANY) if self.fixed else None
        return SpotAxes(
            moving, axes, 1 if joined else _WIDENING_CELLS, pilot.matrix, self.nodes or default
        )

    def plan(self, job: MixedJob) -> Orders:
        """Refuse a job that the method cannot do, and otherwise give its orders of convergence."""
        terms, survey = job.problem.terms, job.survey
        orders: Orders = {"domain": None, "time": self._order_in_time(job)}
        self._require_fitting_grid(job.problem)
        if terms.exercisable:
            orders["rule"] = None
        if survey.continuous_states(terms):
            orders["state"] = None
        return orders | {"space": 2}

    def _order_in_time(self, job: MixedJob) -> float:
        """The lowest order among the stepper, the driver and the contract's features."""
        terms, driver, pilot = job.problem.terms, job.frame.driver, job.survey.pilot
        stepper = stepper_of(job, at_barrier=bool(terms.barriers))
        name = type(stepper).__name__
        if not (stepper.integrated or driver.markov):
            raise ValueError(f"stepper {name} needs C, which this V lacks; use Pathwise")
        if pilot.hits_edge and not stepper.integrated:
            warn(
                f"V reaches the edge of its domain, where {name} can be off by far more than its "
                "standard error; the default stepper is not"
            )
        # Order 2 needs a model whose diffusion can use the driver's integrals over a step.
        # A `MultiAsset` is of order 1, since no driver integrates two assets' covariance.
        order = min(stepper.order, driver.order, 2 if pilot.separates else 1)
        if job.problem.jumps_at_barrier:
            order = min(order, _JUMPS_AT_BARRIER_ORDER)
        if terms.barriers and stepper.misses_crossings:
            warn(
                f"stepper {name} misses crossings of a continuous barrier, and converges like the "
                "square root of the step; use ItoTaylor"
            )
            order = 0.5
        if terms.exercise_window:
            order = min(order, window_order(job.survey.schedule(terms)))
        return order

    def _require_fitting_grid(self, problem: Problem) -> None:
        """Refuse a user's grid or boundaries that do not respect a continuous barrier."""
        terms = problem.terms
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

    def shares(self, terms: Terms, assets: int) -> bool:
        """:meta private:"""
        return assets == 1 and len(terms.dates) <= _MOST_SHARED_DATES

    def shares_surveyed(self, survey: Survey, terms: Terms) -> bool:
        """:meta private:"""
        # The axes of a continuous state are refined for one contract, and V may move its breaks.
        reads_v = any(date.period.reads_v for date in survey.schedule(terms))
        return not (reads_v or survey.continuous_states(terms))

    def coupled(self, job: MixedJob) -> bool:
        """Whether the error in time depends much on the grid."""
        return errors_are_coupled(job)

    def state_axes(self, job: MixedJob) -> int:
        """:meta private:"""
        return len(job.survey.continuous_states(job.problem.terms))

    def singular(self, job: MixedJob) -> bool:
        """:meta private:"""
        return barrier_is_singular(job)

    def controlled(self, job: MixedJob) -> bool:
        """:meta private:"""
        return not job.plan.scheme.as_in_paper

    def unseen(self, job: MixedJob, resolution: Resolution, direction: str | None) -> Array | float:
        """:meta private:"""
        # Paths too rare to be drawn could add this much to the first correction in space.
        if (direction, resolution.space) != ("space", 1):
            return 0.0
        payments, spread = job.survey.payments, min(job.survey.pilot.spread.max(), 1)
        scale = np.maximum(payments.size * spread, payments.jump)
        return _KINK_ERROR * scale * _LEFT_BY_FIT**resolution.fit

    def size(self, job: MixedJob, resolution: Resolution) -> Cost:
        """The work and the memory that the sampler at a resolution would need."""
        return sweep_cost(job, resolution)

    def sampler(self, job: MixedJob, resolution: Resolution, query: Query) -> Sampler:
        """The sweep at a resolution: forward for a strip of Europeans, and otherwise backward."""
        if job.problem.vanilla_strip:
            return ForwardSampler(job, resolution, query)
        return BackwardSampler(job, resolution)


def _require_fit_for_several(survey: Survey) -> None:
    """Refuse what the method cannot do on several assets."""
    problem = survey.problem
    if len(problem.frame.facts.parts) > max(_JOINED_SPACING):
        raise Unsuitable(
            f"method MixedPDE takes a MultiAsset of at most {max(_JOINED_SPACING)} assets, and a "
            f"grid in {problem.frame.dimension} on every path would be too large; use "
            "FullPDE or FullMonteCarlo"
        )
    if problem.terms.barriers:  # a step that shifts the spots misses their crossings
        raise Unsuitable(
            "on several assets, method MixedPDE cannot take a continuous barrier; use "
            "FullPDE or FullMonteCarlo"
        )
    require_grid_fits("MixedPDE", survey)
