"""Choose the summands of a multilevel estimate, and share the work between them.

If summand ``k`` has the variance ``V[k]`` and the work ``C[k]`` a path, a given noise is cheapest
with a count of paths in proportion to ``sqrt(V[k] / C[k])`` (Giles, 2008). `optimal_work` uses that
rule for forecasts. The paths themselves are added greedily by `more_paths`, which tends to the same
proportions but keeps to counts that suit Sobol points. A summand can also cut its variance with a
better fit of its control variates, and `with_better_fit` says when that is cheaper.

The summands are the *base*, an answer on the coarsest grid, and *corrections* ``Y[k]``, each from
the change that level ``k`` makes in one direction, such as space. A *sample* is one's paths so far.
"""

import numpy as np

from ...common.arrays import Array
from .bounds import MEASURED_ONLY, Summary
from .estimator import Estimator, Summand, SummandSample
from .levels import Cost, Hierarchy, Resolution
from .moments import group_count

#: The highest level of fit that is taken.
BEST_FIT = 5

# A summand gets a better fit, and starts afresh, once the paths that it still needs would cost
# this many times the work of fitting.
_FIT_PAYBACK = 1.5

# The base starts with the fewest paths that show the tail of its distribution.
_FIRST_BASE_PATHS = 256

# A correction has far less weight in the error, and starts with fewer.
_FIRST_CORRECTION_PATHS = 64

# A summand starts with fewer paths, down to two a group, where those would exceed this work.
_MOST_FIRST_WORK = 3e7

# The first correction in space is the noisiest. It starts with as many paths as cost this share of
# Python's overhead on them, which mostly spares it a second round.
_FIRST_SPACE_OVERHEAD_SHARE = 0.6

# A round aims at this share of the noise that is allowed, so that it seldom just misses.
_NOISE_AIM = 0.95

# The variances are only estimates, so a sample grows by at most this factor before the next look.
_MOST_GROWTH = 12

# A sample is large if it has this many paths.
_MANY_PATHS = 2**17

# From there on it grows by at most this factor, so that a bias shows before the work is spent.
_MOST_GROWTH_IF_LARGE = 2

# A summand that only measures a bias has no weight in the value, but its noise enters that bias's
# bound. It is given paths as if it had this weight.
_LEAST_WEIGHT = 0.5


def summands_for(estimator: Estimator, levels: Resolution) -> list[Summand]:
    """The summands of an estimate that reaches these levels, with the base first.

    Corrections are small, so they start without a fit, unless an exercise rule needs one.
    Those that say nothing of the error in time take fewer steps.
    """
    hierarchy = estimator.hierarchy
    has_rule = "rule" in hierarchy.orders
    # The base's domain is one level narrower than the domain that checks it.
    base = Resolution(time=levels.time, domain=max(levels.domain - 1, 0), fit=levels.fit)
    correction = base if has_rule else base._replace(fit=0)

    summands = [Summand(base, halvings=2), *_space_summands(hierarchy, correction, levels.space)]
    # A coarse grid or a long step would distort what an axis of the contract's state misses.
    finest = correction._replace(space=levels.space)
    for k in range(1, levels.state + 1):
        summands.append(Summand(finest._replace(state=k), "state", extrapolated=False))
    few_steps = correction._replace(time=max(base.time - 2, 0))
    if levels.domain:
        wider = few_steps._replace(space=1, domain=levels.domain, fit=min(few_steps.fit, 1))
        summands.append(Summand(wider, "domain", extrapolated=False))
    if has_rule:
        summands.append(Summand(few_steps, "rule"))
    return [_with_earlier_fit(estimator, summand) for summand in summands]


def _space_summands(hierarchy: Hierarchy, coarsest: Resolution, levels: int) -> list[Summand]:
    """The corrections ``Y[1]`` to ``Y[levels]`` in space."""
    if hierarchy.steep and not hierarchy.coupled:
        coarsest = coarsest._replace(time=max(coarsest.time - 1, 0))
    summands = []
    for k in range(1, levels + 1):
        resolution = coarsest._replace(space=k)
        if k == 1 or hierarchy.coupled or hierarchy.orders.get("time") != 2:
            if k > 1 and "rule" in hierarchy.orders:
                # A poorer rule loses nearly the same on each grid, which cancels after Y[1].
                resolution = resolution.refined("fit", -1)
            summands.append(Summand(resolution, "space", halvings=2 if hierarchy.coupled else 1))
        else:
            # This correction hardly depends on the time step, so it does with half of the steps.
            resolution = resolution._replace(time=max(resolution.time - 1, 0))
            summands.append(Summand(resolution, "space", extrapolated=k < levels))
    return summands


def _with_earlier_fit(estimator: Estimator, summand: Summand) -> Summand:
    """A summand with the better fit of the summand that it replaces, as far as memory allows."""
    for sample in estimator.samples:
        if _role(sample.summand) == _role(summand):
            for fit in range(sample.summand.resolution.fit, summand.resolution.fit, -1):
                better = summand.with_fit(fit)
                if estimator.cost(better).kept <= estimator.hierarchy.fit_memory:
                    return better
    return summand


def _role(summand: Summand) -> tuple[str | None, int]:
    """A summand's direction and its number in that direction, whatever its steps and its fit."""
    direction = summand.direction
    if direction is None or direction in MEASURED_ONLY:
        return direction, 0
    return direction, summand.resolution.level(direction)


def first_paths(estimator: Estimator, summand: Summand, cost: Cost) -> int:
    """How many paths a new sample starts with. Each group gets a power of two of them."""
    groups = group_count(estimator.hierarchy.noise)
    wanted: float = _FIRST_BASE_PATHS if summand.direction is None else _FIRST_CORRECTION_PATHS
    if _role(summand) == ("space", 1):
        wanted = max(wanted, _FIRST_SPACE_OVERHEAD_SHARE * cost.overhead / cost.work)
    per_group = min(wanted, estimator.hierarchy.problems * _MOST_FIRST_WORK / cost.work) / groups
    return groups * 2 ** max(int(np.log2(per_group)), 1)


def _noise_variances(summary: Summary, answer: int) -> Array:
    """What each summand adds to the variance of one answer at the first point."""
    weights = np.maximum(summary.weights, _LEAST_WEIGHT)
    return weights**2 * summary.inflated_variances[:, 0, answer]


def spent_work(estimator: Estimator) -> Array:
    """What each summand's paths have cost, if they had come in full blocks."""
    return np.array([sample.paths * sample.cost.work_in_bulk for sample in estimator.samples])


def optimal_work(estimator: Estimator, summary: Summary, answer: int) -> Array:
    """What each summand's paths would cost if an answer's present noise were had most cheaply.

    For the total variance ``s`` that is ``sqrt(V[k] C[k]) * sum(sqrt(V C)) / s``. The product
    ``V[k] C[k]`` is the variance of the summand's mean times the work spent on it.
    """
    variances = _noise_variances(summary, answer)
    roots = np.sqrt(variances / (variances.sum() or 1) * spent_work(estimator))
    return roots * roots.sum()


def with_better_fit(
    estimator: Estimator, summand: Summand, needed_work: float, memory_limit: float
) -> Summand:
    """A summand with the next fit if that pays, given the work that its paths still need."""
    fit = summand.resolution.fit
    if not (estimator.hierarchy.fits and needed_work > 0 and fit < BEST_FIT):
        return summand
    better = summand.with_fit(fit + 1)
    cost = estimator.cost(better)
    affordable = cost.kept <= estimator.hierarchy.fit_memory and cost.memory <= memory_limit
    return better if affordable and needed_work > _FIT_PAYBACK * cost.setup else summand


def more_paths(
    estimator: Estimator, summary: Summary, answer: int, goal: float, bias: float, work: float
) -> dict[SummandSample, int]:
    """New counts of paths for the samples that should grow, to bring an error down to ``goal``.

    The sample that removes the most variance for its work grows by a step, again and again.

    Args:
        estimator: The estimator whose samples they are.
        summary: Its present estimate.
        answer: The index of the answer whose error is too large.
        goal: The error to reach.
        bias: The part of the error that noise cannot explain. The rest shrinks with more paths.
        work: The most work to spend.
    """
    noise = summary.error[0, answer] - bias
    if noise <= goal - bias:
        return {}
    samples = estimator.samples
    variances = _noise_variances(summary, answer)
    wanted_variance = variances.sum() * (_NOISE_AIM * (goal - bias) / noise) ** 2
    path_work = np.array([sample.cost.work_of(sample.paths) / sample.paths for sample in samples])
    targets = np.array([sample.paths for sample in samples])
    groups = group_count(estimator.hierarchy.noise)
    while variances.sum() > wanted_variance:
        pairs = zip(samples, targets // groups, strict=True)
        factors = np.array([_growth_step(sample, per_group) for sample, per_group in pairs])
        extra_work = targets * (factors - 1) * path_work
        variance_cuts = variances * (1 - 1 / factors)
        best = int(np.argmax(variance_cuts / extra_work))
        drawn = samples[best].paths
        most = min(_MOST_GROWTH * drawn, _MOST_GROWTH_IF_LARGE * max(drawn, _MANY_PATHS))
        at_limit = targets[best] >= most
        if extra_work[best] > work or not variances[best] or at_limit:
            break
        work -= extra_work[best]
        targets[best] = round(targets[best] * factors[best])
        variances[best] -= variance_cuts[best]
    return {sample: int(n) for sample, n in zip(samples, targets, strict=True) if n > sample.paths}


def _growth_step(sample: SummandSample, paths_per_group: int) -> float:
    """The factor from one count of paths to the next.

    Sobol points do best in powers of two, so the count doubles. They gain little on what control
    variates leave, so a fitted sample also stops in between: 4, 6, 8, 12, 16 and so on. So does a
    large one, on which an overshoot would cost seconds.
    """
    if paths_per_group % 3 == 0:
        return 4 / 3
    fitted = sample.summand.resolution.fit > 0 and paths_per_group > 2
    return 1.5 if fitted or sample.paths >= _MANY_PATHS else 2.0
