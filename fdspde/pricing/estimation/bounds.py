"""An estimator's answer, with bounds on its sampling error and on each of its biases."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from ...common.arrays import Array
from .estimator import Estimator
from .moments import group_count

#: Links in these directions measure a bias but do not correct it. A wider domain's change on a
#: coarse grid is as much the grid's error, and a rule is compared with a poorer one.
CHECKS = ("domain", "rule")

# The error left after extrapolation, as a share of the change that the last refinement made to the
# extrapolated value. In theory it is 1/3 or less in time, and 1/15 in space; kinks and a variance
# that sticks at zero make it more. examples/benchmarks/error_bound.py tests these shares.
_RESIDUE = {"time": 0.5, "space": 0.4}

# The share in time where the solution is singular, as at a barrier that the spot meets while its
# variance sticks at zero. What extrapolation leaves then falls at an order p as low as 0.6, so all
# later changes add up to 1 / (2^p - 1) of the last.
_SINGULAR_RESIDUE = 2.0

# Without an order, the error left as a share of the last link: what a ratio of 1/3 would leave.
# A wider domain is not adopted, so its whole change counts.
_UNEXTRAPOLATED = {"state": 0.5, "rule": 0.5, "domain": 1.0}

# The least error left, as a share of the last step. Three levels can fit the order by chance, as
# two errors of opposite sign do. In time at order 2 that is common, so the share is nearly the
# whole of the extrapolation, 1/3. At a lower order the extrapolation is the whole step or more.
_LEAST_RESIDUE = {"time": 0.3, "space": 0.06}
_LEAST_RESIDUE_AT_LOW_ORDER = 0.15

# A bias is sure where it exceeds its own standard error by this factor. Each round of a run looks
# again, and a false alarm doubles the cost for good, so the factor is high.
_SIGNIFICANCE = 3.0

# The sampling error is taken at this quantile of Student's law in place of 97.5%. A run ends when
# its error is small, so perhaps small by chance.
_QUANTILE = 0.98

# Of 16 normal groups, about 6 carry the variance. Where fewer than this do, it stems from rare
# paths, and still rarer ones may be missing. The sampling error is then doubted in proportion.
_LEAST_CARRIERS = 4.0

# The slowest decay from one refinement to the next that a bound allows for.
_SLOWEST_RATIO = 0.85


class Summary(NamedTuple):
    """An answer with its errors. The last axes of each array are points and answers."""

    value: Array
    variances: Array
    """Of the mean of each term."""
    doubted: Array
    """The same, raised where they rest on few paths."""
    weights: Array
    """Of the terms in the value."""
    biases: dict[str, Array]
    """For each direction: a bound on its error, and the part of that which is not noise."""
    quantile: float
    calming: Array
    """The variance of the first term's last halving of the step, over that of the one before."""

    @property
    def stderr(self) -> Array:
        """The sampling error."""
        return np.sqrt(np.einsum("t,t...->...", self.weights**2, self.variances))

    @property
    def noise(self) -> Array:
        """The part of `error` that is a bound on it."""
        return self.quantile * np.sqrt(np.einsum("t,t...->...", self.weights**2, self.doubted))

    @property
    def error(self) -> Array:
        """A 95% bound on all errors together."""
        return self.noise + sum(bias for bias, _ in self.biases.values())


def summarise(estimator: Estimator, readings: Sequence[Array], main: bool = False) -> Summary:
    """Combine the terms' readings.

    Args:
        estimator: Whose terms they are.
        readings: From `Estimator.readings`, or a linear combination of such.
        main: They are like the main query's answers, whose variance is known path by path.
    """
    terms, orders = estimator.terms, estimator.hierarchy.orders
    misfit = 2.0 ** -(orders.get("time") or 0)

    # By mean and variance, term, and row: the value, two halvings of the step, and their misfit.
    found, carriers = [], []
    for term, reading in zip(terms, readings, strict=True):
        assert term.moments is not None
        rows = np.concatenate([reading, reading[1:2] - misfit * reading[2:]])
        mean, variance = term.moments.statistics(rows)
        if main and len(term.moments.scatter):
            own = term.moments.statistics(term.read(estimator.hierarchy.query)[0, 0])[1]
            sharp = term.moments.independent_variance()
            variance *= np.divide(sharp, own, out=np.ones_like(sharp), where=own > 0)
        found.append((mean, variance))
        carriers.append(term.moments.carriers(reading[0]))
    means, variances = np.array(found).swapaxes(0, 1)
    if main:
        for term, variance in zip(terms, variances, strict=True):
            # A link that is the very same on all paths leaves nothing to chance.
            random = term.summand.direction is None or variance[0] > 0
            variance[0] += (
                random * (estimator.hierarchy.unseen(*term.summand[:2]) / term.paths) ** 2
            )

    def total(multiples: Array, row: int = 0) -> Array:
        """A combination of the terms, with its standard error."""
        mean = np.einsum("t,t...->...", multiples, means[:, row])
        return np.array([mean, np.sqrt(np.einsum("t,t...->...", multiples**2, variances[:, row]))])

    weights, biases = np.ones(len(terms)), {}
    summands = {
        d: np.eye(len(terms))[[term.summand.direction == d for term in terms]] for d in orders
    }
    for direction, order in orders.items():
        if len(own := summands[direction]):
            if order is None:
                weights -= own[-1] * (direction in CHECKS)
                last = own[-estimator.hierarchy.state_axes if direction == "state" else -1 :]
                sizes = np.sum([_sizes(total(summand)) for summand in last], axis=0)
                biases[direction] = _UNEXTRAPOLATED[direction] * sizes
            else:
                weights += own.sum(axis=0) / (2.0**order - 1)
                before = 2.0 ** (-order * np.arange(len(own) - 1))[::-1] @ own[:-1]
                multiples = own[-1] + 2.0**-order * before, before, own[-1]
                biases[direction] = _residue(direction, order, *map(total, multiples))
    if (order := orders.get("time")) and terms[0].summand.resolution.time:
        changes = [total(weights, row) for row in (1, 2, 3)]
        biases["time"] = _residue("time", order, *changes)
        if estimator.hierarchy.singular:
            biases["time"] = np.maximum(biases["time"], _singular_residue(order, *changes[::2]))
    groups = min(group_count(estimator.hierarchy.noise), *(term.paths for term in terms))
    last, before = variances[0, 1:3]
    calming = np.divide(last, before, out=np.ones_like(last), where=before > last)
    quantile = float(stdtrit(groups - 1, _QUANTILE))
    shortfall = min(_LEAST_CARRIERS, groups / 4) / np.array(carriers)
    doubted = variances[:, 0] * np.maximum(shortfall, 1) ** 2
    value = total(weights)[0]
    return Summary(value, variances[:, 0], doubted, weights, biases, quantile, calming)


def with_neighbours(estimator: Estimator, query: Hashable) -> list[Summary]:
    """That of a query like the main one, and then its value with the errors of its neighbours."""
    own, beside = summarise(estimator, estimator.readings(query), main=True), []
    for other in estimator.hierarchy.neighbours(query):
        beside.append(summarise(estimator, estimator.readings(other))._replace(value=own.value))
    return [own, *beside]


def _sizes(measured: Array) -> Array:
    """The size of a value with a standard error, and the part of it that is sure."""
    size = np.abs(measured[0])
    return np.array([size, np.maximum(size - _SIGNIFICANCE * measured[1], 0)])


def _residue(direction: str, order: float, last: Array, before: Array, misfit: Array) -> Array:
    """`residue` in a direction whose levels halve the step."""
    least = _LEAST_RESIDUE[direction] if order > 1.5 else _LEAST_RESIDUE_AT_LOW_ORDER
    return residue(2.0**-order, _RESIDUE[direction], least, last, before, misfit)


def _singular_residue(order: float, last: Array, misfit: Array) -> Array:
    """`residue` in time where the error has a term of low order.

    So large a share magnifies the noise in the misfit beyond the bound on the sampling error, so
    the misfit's own standard error counts too. Terms of opposite sign can also cancel in the
    misfit, so the bound is at least what an error of order 1 would leave of the last step.
    """
    ratio = 2.0**-order
    change = np.array([np.hypot(*misfit), _sizes(misfit)[1]]) / (1 - ratio)
    return np.maximum(_SINGULAR_RESIDUE * change, (1 - ratio / (1 - ratio)) * _sizes(last))


def residue(
    ratio: float, share: float, least: float, last: Array, before: Array, misfit: Array
) -> Array:
    """A bound on the error that extrapolation leaves, and the part of that which is not noise.

    Each array is a value with its standard error: what the last two refinements changed, and how
    far the last is from the ``ratio`` of the one before that the order predicts. The bound is at
    least ``share`` of the change in the extrapolated value, and ``least`` of the last step.
    """
    step, change = _sizes(last), _sizes(misfit) / (1 - ratio)
    # Where the order has clearly not set in, sum the geometric tail at the ratio that is seen.
    clear = np.maximum([step[0] - last[1], step[1]], 0)
    most = np.abs(before[0]) + np.multiply.outer([1, _SIGNIFICANCE], before[1])
    seen = np.minimum(clear / np.where(most > 0, most, np.inf), _SLOWEST_RATIO)
    tail = clear * (seen / (1 - seen) - ratio / (1 - ratio))
    turned = change - misfit[1] / (1 - ratio) - ratio * step[0]
    return np.maximum.reduce([share * change, turned, tail, least * step])
