"""The work and memory of the mixed method's sweeps, known before anything is built.

Work is counted in node-steps: one node of one path, taken through one time step.
"""

from ....jumps import flow
from ...errors import Unsuitable
from ...estimation.levels import Cost, Resolution
from ..grid.layer_costs import LayerCosts
from ..sampling import BLOCK_WORK, DRIVER_WORK, STEP_WORK
from .forward import combination_count
from .scheme import MixedJob, grid_level, recipe_for, steps_by_asset

# The work at each node of fitting one term of a regression.
_FIT_TERM_WORK = 0.06

# The work at each node of subtracting one fitted term.
_SUBTRACT_TERM_WORK = 0.025

# A step at a continuous barrier costs this many plain ones.
_BARRIER_STEP_WORK = 1.6

# With several assets, a step costs this many plain ones for each asset.
_ASSET_STEP_WORK = 3

# The steps of a `MultiAsset` cost this many for each asset.
_JOINED_STEP_WORK = 1.0

# A `MultiAsset` steps a few paths at a time, so a block need not fit the cache. It holds this many
# numbers, to hide Python's work on each asset.
_JOINED_BLOCK = 2**21

# A block of trades that are solved together may hold this many numbers. With fewer, it would have
# too few paths to hide Python's work on each step.
_STACKED_BLOCK = 2**21

# A `MultiAsset`'s grid is not refined to more nodes than this, which would take gigabytes.
_MOST_JOINED_NODES = 2**19

# The numbers that the operators keep for each node and each of the 3 ** assets stencil entries.
_OPERATOR_NUMBERS = 40


def _step_work(job: MixedJob, nodes: int) -> float:
    """The work of one step, for each node."""
    terms, assets = job.problem.terms, job.frame.dimension
    work = _BARRIER_STEP_WORK if terms.barriers else 1.0
    if steps_by_asset(job):
        work *= _JOINED_STEP_WORK * assets
    elif assets > 1:
        work *= _ASSET_STEP_WORK * assets
    if job.frame.jumps:  # adjacent half steps of jumps join, unless exercise comes between
        work += nodes * flow.WORK * (2 if terms.exercise_window else 1)
    return work


def sweep_cost(job: MixedJob, resolution: Resolution) -> Cost:
    """What the sampler at a resolution would need."""
    problem, frame, level = job.problem, job.frame, grid_level(job, resolution)
    terms, prices = problem.terms, len(problem.strip.members)
    nodes = job.plan.spots.size(level.parts, level.widening)
    if steps_by_asset(job) and resolution.space > 2 and nodes > _MOST_JOINED_NODES:
        raise Unsuitable(f"a grid of {nodes:,} nodes is too large to be solved on every path")
    steps = job.plan.times.steps << resolution.time
    increments = steps * frame.motions

    # Counts of layers: `held` is the most that a path holds, and `widest` the most in one sweep of
    # a fit. `stepped` and `fitted` are the mean counts that a step solves, and fits controls for.
    date_work = building_work = 0.0
    if problem.vanilla_strip:
        maturities = len(problem.strip.maturities)
        sweeps, held, stepped = 1, maturities, 1.0
        widest = combination_count(maturities, prices // maturities) * maturities
        fitted = (widest + 1) / 2 if maturities > 1 else widest
    elif problem.shared_dates:
        sweeps, held, stepped = 1, 0, 0.0
        for member in problem.strip.members:
            layers = LayerCosts.of(job.survey.schedule(member, level.states, level.widening), nodes)
            date_work, building_work = date_work + layers.each_column, building_work + layers.once
            held += layers.most
            stepped += layers.mean * member.maturity / problem.horizon
        widest, fitted = held, stepped
    else:
        layers = LayerCosts()
        if not terms.vanilla:
            last = problem.strip.members[-1]
            layers = LayerCosts.of(job.survey.schedule(last, level.states, level.widening), nodes)
        date_work, building_work = prices * layers.each_column, prices * layers.once
        sweeps, widest, held = prices, layers.most, layers.most + prices - 1
        stepped = fitted = layers.mean * prices

    step = _step_work(job, nodes)
    stencil = 2 if steps_by_asset(job) else 3**frame.dimension
    kept = 8 * nodes * (_OPERATOR_NUMBERS * stencil + 4 * prices)
    kept += frame.driver.memory(steps) + (flow.memory(nodes) if frame.jumps else 0)
    plain = Cost(
        width=nodes * held,
        history=increments,
        work=steps * stepped * nodes * step + date_work + increments * DRIVER_WORK,
        setup=building_work,
        overhead=BLOCK_WORK + STEP_WORK * steps * sweeps,
        kept=kept,
    )
    if steps_by_asset(job):
        plain = plain._replace(overhead=3 * frame.dimension * plain.overhead, block=_JOINED_BLOCK)
    if problem.shared_dates:
        plain = plain._replace(block=min(prices * plain.block, _STACKED_BLOCK))
    if not resolution.fit:
        return plain

    recipe = recipe_for(job, resolution)
    count, martingales = len(recipe.table), len(recipe.table) - recipe.basis_size
    fitting = steps * fitted * nodes * (step + count * _FIT_TERM_WORK)
    fitting += increments * (2 * DRIVER_WORK + count * count * _FIT_TERM_WORK / 2)
    subtracting = steps * stepped * nodes * martingales * _SUBTRACT_TERM_WORK
    coefficients = steps * fitted * nodes * (count if terms.exercise_window else martingales)
    training = recipe.paths * (4 * nodes * widest + 16 * increments)
    return plain._replace(
        work=plain.work + subtracting + increments * DRIVER_WORK,
        block=plain.block // 2,  # each step passes over a block twice, and has more variables
        setup=building_work + recipe.paths * (fitting + date_work) + 2 * plain.overhead,
        kept=plain.kept + 8 * int(coefficients + training),
    )
