"""Add up the summands of a multilevel estimate, and bound its error at 95%.

The summands are the base ``P[0]`` and the corrections ``Y[k]``, where ``P[k]`` is the answer at
level ``k`` in some direction (space, say). Each reports three *readouts*: its value, and the
changes that the last two halvings of the time step made to it. The bound is a sum::

    error = quantile * standard error + the bound on the bias in each direction

In a direction with a known order, the value is extrapolated, and the bias that this leaves is
bounded from the changes that the last two levels made (`residue`). In any other direction the bound
is a share of the last level's change. Those changes are themselves estimated from paths, so each
`Bias` also has the part of it that stands out from the noise, and only that calls for refining.

The shares below are empirical. examples/benchmarks/error_bound.py measures how often the bounds
hold, and should be run after any change to them.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from ...common.arrays import Array
from ...common.richardson import richardson_weight
from .estimator import Estimator, SummandSample
from .levels import Hierarchy
from .moments import TINY, group_count

#: A summand in one of these directions measures a bias, but is not added to the value. The change
#: from a wider domain on a coarse grid is as much that grid's error, and a rule is compared with a
#: poorer one.
MEASURED_ONLY = ("domain", "rule")

# The error left after extrapolation, as a share of the change that the last level made to the
# extrapolated value. In theory it is 1/3 or less in time, and 1/15 in space. Kinks, and a
# diffusion that degenerates, make it more.
_RESIDUE_SHARE = {"time": 0.5, "space": 0.4}

# `_RESIDUE_SHARE` in time for a singular solution. What extrapolation leaves then falls at an
# order p as low as 0.6, so all later changes add up to 1 / (2**p - 1) times the last.
_SINGULAR_RESIDUE_SHARE = 2.0

# The least error left, as a share of the last level's change before extrapolation. Three levels can
# fit the order by chance, as two errors of opposite sign do. In time at order 2 that is common, so
# the share is nearly the whole of what extrapolation adds, which is 1/3.
_LEAST_RESIDUE_SHARE = {"time": 0.3, "space": 0.06}

# The least error left at a low order, where extrapolation adds over half of the last change.
_LEAST_RESIDUE_SHARE_AT_LOW_ORDER = 0.15

# An order counts as low up to this.
_LOW_ORDER = 1.5

# In a direction without an order, the error left as a share of the last change. If each level
# leaves 1/3 of the error, that is 1/2. A wider domain's change is not added, so all of it counts.
_UNEXTRAPOLATED_SHARE = {"state": 0.5, "rule": 0.5, "domain": 1.0}

# A change is significant beyond this many of its standard errors. Each round of a run looks again,
# and a false alarm doubles the cost for good, so the number is high.
_SIGNIFICANT_STDERRS = 3.0

# The sampling error is taken at this quantile of Student's law in place of 97.5%, because a run
# ends when its error is small, and so perhaps small by chance.
_QUANTILE = 0.98

# Of 16 normal groups, about 6 carry the variance (see `_effective_groups`). Where fewer than this
# number do, the variance stems from rare paths, and still rarer ones may be missing.
_LEAST_EFFECTIVE_GROUPS = 4.0

# With few groups in all, that number is at most this share of them.
_LEAST_EFFECTIVE_SHARE = 0.25

# The largest ratio between the changes of two successive levels that a bound allows for.
_SLOWEST_RATIO = 0.85

# The rows of a summand's statistics: its three readouts, and the misfit between the two halvings,
# which is ``last - 2**-order * earlier`` and vanishes if the error in time follows its order.
_VALUE, _LAST_HALVING, _EARLIER_HALVING, _HALVING_MISFIT = range(4)


class Bias(NamedTuple):
    """What is known of the bias in one direction, by point and answer."""

    bound: Array
    significant: Array
    """The part of the bound that noise cannot explain, and so more paths would not remove."""


class Summary(NamedTuple):
    """An estimate with its errors. The last two axes of each array are points and answers."""

    value: Array
    variances: Array
    """The variance of each summand's mean."""
    inflated_variances: Array
    """The variances, each raised if it rests on few groups of paths."""
    weights: Array
    """The weight of each summand in the value."""
    biases: dict[str, Bias]
    """The bias in each direction."""
    quantile: float
    """How many standard errors the bound on the noise has."""
    halving_variance_ratio: Array
    """The variance of the base's last halving of the time step over the earlier one's, up to 1."""

    @property
    def stderr(self) -> Array:
        """The standard error of the value."""
        return np.sqrt(_weighted_sum(self.weights**2, self.variances))

    @property
    def noise(self) -> Array:
        """The part of `error` that bounds the sampling error."""
        return self.quantile * np.sqrt(_weighted_sum(self.weights**2, self.inflated_variances))

    @property
    def error(self) -> Array:
        """A 95% bound on all errors together."""
        return self.noise + sum(bias.bound for bias in self.biases.values())


class _Statistics(NamedTuple):
    """The summands' means, and the variances of those, by summand, row, point and answer."""

    means: Array
    variances: Array

    def combined(self, weights: Array, row: int = _VALUE) -> Array:
        """A weighted sum over the summands and its standard error, stacked on a first axis."""
        mean = _weighted_sum(weights, self.means[:, row])
        return np.array([mean, np.sqrt(_weighted_sum(weights**2, self.variances[:, row]))])


def _weighted_sum(weights: Array, by_summand: Array) -> Array:
    return np.einsum("s,s...->...", weights, by_summand)


def summarise(estimator: Estimator, readings: Sequence[Array], main: bool = False) -> Summary:
    """The estimate and its errors, from a reading of each summand.

    Args:
        estimator: The estimator that was read.
        readings: The result of `Estimator.readings`, or a linear combination of such results.
        main: Whether the query is the hierarchy's own, perhaps at other points. The variance then
            takes in what single paths have shown, and the allowance for paths too rare to be drawn.
    """
    samples, hierarchy = estimator.samples, estimator.hierarchy
    pairs = list(zip(samples, readings, strict=True))
    found = [_mean_and_variance(sample, reading, hierarchy, main) for sample, reading in pairs]
    statistics = _Statistics(*np.array(found).swapaxes(0, 1))

    weights = np.ones(len(samples))
    biases = {}
    for direction, order in hierarchy.orders.items():
        own = [i for i, sample in enumerate(samples) if sample.summand.direction == direction]
        if not own:
            continue
        selectors = np.eye(len(samples))[own]  # weights that each pick one of those summands
        if order is None:
            if direction in MEASURED_ONLY:
                weights[own[-1]] = 0.0
            # The levels in state refine the axes in turn, so each axis has its own last change.
            count = hierarchy.state_axes if direction == "state" else 1
            biases[direction] = _unextrapolated_bias(statistics, direction, selectors[-count:])
        else:
            weights[own] = richardson_weight(order)
            biases[direction] = _extrapolated_bias(statistics, direction, order, selectors)
    if (order := hierarchy.orders.get("time")) and samples[0].summand.resolution.time:
        biases["time"] = _time_bias(statistics, weights, order, hierarchy)

    groups = min(group_count(hierarchy.noise), *(sample.paths for sample in samples))
    variances = statistics.variances[:, _VALUE]
    least = min(_LEAST_EFFECTIVE_GROUPS, _LEAST_EFFECTIVE_SHARE * groups)
    effective = np.array([_effective_groups(reading[_VALUE]) for reading in readings])
    last, earlier = statistics.variances[0, [_LAST_HALVING, _EARLIER_HALVING]]
    variance_ratio = np.divide(last, earlier, out=np.ones_like(last), where=earlier > last)
    return Summary(
        value=_weighted_sum(weights, statistics.means[:, _VALUE]),
        variances=variances,
        inflated_variances=variances * np.maximum(least / effective, 1) ** 2,
        weights=weights,
        biases=biases,
        quantile=float(stdtrit(groups - 1, _QUANTILE)),
        halving_variance_ratio=variance_ratio,
    )


def group_deviations(estimator: Estimator, readings: Sequence[Array]) -> Array:
    """The estimate from each group of paths alone less their mean, by point, answer and group."""
    weights = summarise(estimator, readings).weights
    by_group = _weighted_sum(weights, np.array([reading[_VALUE] for reading in readings]))
    return by_group - by_group.mean(axis=-1, keepdims=True)


def with_neighbours(estimator: Estimator, query: Hashable) -> list[Summary]:
    """The summary of a query, and then the same value with the errors of each neighbouring query.

    The query may differ from the main query only in its points.
    """
    own = summarise(estimator, estimator.readings(query), main=True)
    neighbours = [
        summarise(estimator, estimator.readings(neighbour))._replace(value=own.value)
        for neighbour in estimator.hierarchy.neighbours(query)
    ]
    return [own, *neighbours]


def _mean_and_variance(
    sample: SummandSample, reading: Array, hierarchy: Hierarchy, main: bool
) -> tuple[Array, Array]:
    """A summand's mean, and the variance of that mean, by row, point and answer."""
    moments, summand = sample.moments, sample.summand
    assert moments is not None
    ratio = 2.0 ** -(hierarchy.orders.get("time") or 0)
    misfit = reading[_LAST_HALVING] - ratio * reading[_EARLIER_HALVING]
    mean, variance = moments.statistics(np.concatenate([reading, misfit[None]]))
    if not main:
        return mean, variance

    if len(moments.scatter):
        # Single paths give the main answers' variance more sharply than their groups do.
        _, from_groups = moments.statistics(sample.read(hierarchy.query)[_VALUE, 0])
        from_paths = moments.independent_variance()
        unchanged = np.ones_like(from_paths)
        variance *= np.divide(from_paths, from_groups, out=unchanged, where=from_groups > 0)
    # Allow for one more path, too rare to have been drawn.
    unseen = (hierarchy.unseen(summand.resolution, summand.direction) / sample.paths) ** 2
    if summand.direction is not None:
        # A correction that is the very same on all paths leaves nothing to chance.
        unseen = np.where(variance[_VALUE] > 0, unseen, 0.0)
    variance[_VALUE] += unseen
    return mean, variance


def _effective_groups(by_group: Array) -> Array:
    """About how many groups carry the variance: ``sum(d**2)**2 / sum(d**4)`` over deviations ``d``.

    Where there is no variance, the result is the count of all groups.
    """
    squares = (by_group - by_group.mean(axis=-1, keepdims=True)) ** 2
    squares = (squares + TINY) / (squares.max(axis=-1, keepdims=True) + TINY)
    return squares.sum(axis=-1) ** 2 / (squares * squares).sum(axis=-1)


def _unextrapolated_bias(statistics: _Statistics, direction: str, selectors: Array) -> Bias:
    """The bias in a direction without an order, from the summands that some unit vectors select."""
    changes = [_magnitudes(statistics.combined(selector)) for selector in selectors]
    return Bias(*(_UNEXTRAPOLATED_SHARE[direction] * np.sum(changes, axis=0)))


def _extrapolated_bias(
    statistics: _Statistics, direction: str, order: float, selectors: Array
) -> Bias:
    """The bias that extrapolation leaves, given the unit vectors that select ``Y[1]`` to ``Y[L]``.

    The changes ``D[k] = P[k] - P[k-1]`` are not sampled, but follow from
    ``D[k] = Y[k] + r * D[k-1]``. The last summand is how far ``D[L]`` is from fitting the order.
    """
    misfit = selectors[-1]
    decay = 2.0 ** (-order * np.arange(len(selectors) - 1))
    earlier = decay[::-1] @ selectors[:-1]
    last = misfit + 2.0**-order * earlier
    changes = [statistics.combined(weights) for weights in (last, earlier, misfit)]
    return Bias(*_halving_residue(direction, order, *changes))


def _time_bias(statistics: _Statistics, weights: Array, order: float, hierarchy: Hierarchy) -> Bias:
    """The bias that extrapolation in time leaves in the weighted sum of the summands."""
    last = statistics.combined(weights, _LAST_HALVING)
    earlier = statistics.combined(weights, _EARLIER_HALVING)
    misfit = statistics.combined(weights, _HALVING_MISFIT)
    if hierarchy.regular:  # `residue` then sees no sign of changes that fall too slowly
        earlier = np.full(earlier.shape, np.inf)
    magnitudes = _halving_residue("time", order, last, earlier, misfit)
    if hierarchy.singular:
        magnitudes = np.maximum(magnitudes, _singular_residue(order, last, misfit))
    return Bias(*magnitudes)


def _magnitudes(measured: Array) -> Array:
    """From a value and its standard error, ``abs(value)`` and the significant part of that."""
    value, stderr = measured
    size = np.abs(value)
    return np.array([size, np.maximum(size - _SIGNIFICANT_STDERRS * stderr, 0)])


def _halving_residue(
    direction: str, order: float, last: Array, earlier: Array, misfit: Array
) -> Array:
    """`residue` with the shares for a direction whose levels halve the step."""
    low = order <= _LOW_ORDER
    least = _LEAST_RESIDUE_SHARE_AT_LOW_ORDER if low else _LEAST_RESIDUE_SHARE[direction]
    return residue(2.0**-order, _RESIDUE_SHARE[direction], least, last, earlier, misfit)


def _singular_residue(order: float, last: Array, misfit: Array) -> Array:
    """Like `residue`, where the error in time has a part of low order.

    The large share magnifies the misfit's noise beyond the bound on the sampling error, so the
    misfit's own standard error counts too. Parts of opposite sign can also cancel in the misfit, so
    the bound is at least what extrapolation would leave of an error of order 1.
    """
    ratio = 2.0**-order
    extrapolated_change = np.array([np.hypot(*misfit), _magnitudes(misfit)[1]]) / (1 - ratio)
    left_at_order_one = (_tail(0.5) - _tail(ratio)) * _magnitudes(last)
    return np.maximum(_SINGULAR_RESIDUE_SHARE * extrapolated_change, left_at_order_one)


def _tail(ratio: Array | float) -> Array | float:
    """The sum of all later changes over the last one, if each is ``ratio`` times the one before."""
    return ratio / (1 - ratio)


def residue(
    ratio: float, share: float, least: float, last: Array, before: Array, misfit: Array
) -> Array:
    """A bound on the error that Richardson's extrapolation leaves, and its significant part.

    Each array argument stacks a value and its standard error, and the result stacks the two fields
    of a `Bias`. The last level changed the extrapolated value by ``misfit / (1 - ratio)``.

    Args:
        ratio: The ratio of two successive changes that the order predicts.
        share: The bound is at least this share of the change in the extrapolated value.
        least: The bound is at least this share of ``last``.
        last: The change that the last level made to the value before extrapolation.
        before: The change that the level before it made.
        misfit: ``last - ratio * before``.
    """
    last_magnitudes = _magnitudes(last)
    extrapolated_change = _magnitudes(misfit) / (1 - ratio)

    # If the changes clearly fall more slowly than the order predicts, sum their geometric tail at
    # the ratio that is seen, less what extrapolation has added. To be clear of the noise, the ratio
    # has the last change made smaller, and the one before it larger, by some standard errors.
    stderrs = np.array([1, _SIGNIFICANT_STDERRS])
    last_at_least = np.maximum(last_magnitudes[0] - np.multiply.outer(stderrs, last[1]), 0)
    before_at_most = np.abs(before[0]) + np.multiply.outer(stderrs, before[1])
    seen_ratio = last_at_least / np.where(before_at_most > 0, before_at_most, np.inf)
    slow_tail = last_at_least * (_tail(np.minimum(seen_ratio, _SLOWEST_RATIO)) - _tail(ratio))

    # If the changes turn round or stop short, the extrapolated value moves by more than the next
    # change is predicted to be. The whole of that excess counts, beyond one standard error.
    excess = extrapolated_change - misfit[1] / (1 - ratio) - ratio * last_magnitudes[0]

    floor = least * last_magnitudes
    return np.maximum.reduce([share * extrapolated_change, excess, slow_tail, floor])
