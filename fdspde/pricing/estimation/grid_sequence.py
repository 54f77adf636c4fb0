"""Refine a solve that has no noise: on ever finer grids, extrapolated at second order.

A level is one grid. Each refines every direction at once and widens the domain, so all errors fall
from one to the next, and the changes between levels bound their sum.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...common.arrays import Array
from .bounds import residue
from .refinement import Limits, Shortfall

#: It takes three levels to see an order.
FIRST_LEVELS = 3

# Past this, rounding or the nature of the problem is what limits the error.
_MOST_LEVELS = 16

# The error left, as a share of the change that the last level made to the extrapolated value. In
# theory it is 0.33 if the next term is of order 4, 0.56 at order 3, and 2.5 at order 1, which a
# barrier far from Feller's condition comes down to. examples/benchmarks/error_bound.py tests it.
_RESIDUE = 2.0

# The least error left, as a share of the last step, in case three levels fit the order by chance.
# With more levels the next guard takes most of that over.
_LEAST_RESIDUE = 0.12, 0.05

# Errors of opposite signs can mimic order 2 for some levels, and then stand still as they turn.
# Where they may, the bound is at least these shares of the last three steps, as at order 1.
_IRREGULAR_RESIDUES = 1.2, 0.85, 0.6

# The least error left, as a share of the level before's change to the extrapolated value.
_EARLIER_RESIDUE = 0.3

# A level is expected to cut the bound by this factor, as it does if what is left is of order 3.
_GAIN = 3.0

# Where the last two levels gained less, so will the next, down to the factor of order 1.
_LEAST_GAIN = 1.4

# A level that takes this share of `max_work` is not begun if even the finest would fall short.
_COSTLY_SHARE = 0.1


class Demand(NamedTuple):
    """What the solve on a level needs."""

    work: float
    """In node-steps."""
    memory: float


def parts_at(level: int) -> int:
    """Into how many parts a level cuts each cell and step: 2, 3, 4, 6, 8, 12 and so on."""
    return (2 + level % 2) << level // 2


def extrapolate(readings: Sequence[Array], regular: bool = True) -> tuple[Array, Array]:
    """A value and a bound on its error, from the readings on the levels so far.

    The first axis of a reading has the value and then those at neighbouring points. An error can
    vanish by chance at one point, but hardly at all of them. One level alone gives no bound.
    Unless the errors are ``regular``, the bound does not count on their order.
    """
    if len(readings) < FIRST_LEVELS:
        return readings[-1][0], np.full(readings[-1].shape[1:], np.inf)
    values = np.array(readings[-FIRST_LEVELS - 1 :])
    levels = range(len(readings) - len(values) + 1, len(readings))
    ratios = np.array([(parts_at(k - 1) / parts_at(k)) ** 2 for k in levels])
    steps = values[1:] - values[:-1]
    corrections = (steps.T * (ratios / (1 - ratios))).T
    limits, ratio = values[1:] + corrections, ratios.item(-1)
    changes = limits[1:] - limits[:-1]

    # `residue` expects equal ratios, so the step before is scaled to what it would be with them.
    measured = np.zeros((3, 2, *values.shape[2:]))
    parts = steps[-1], corrections[-2] * (1 / ratio - 1), changes[-1] * (1 - ratio)
    measured[:, 0] = np.abs(parts).max(axis=1)
    bound = residue(ratio, _RESIDUE, _LEAST_RESIDUE[len(changes) > 1], *measured)[0]
    for share, step in zip(() if regular else _IRREGULAR_RESIDUES, steps[::-1], strict=False):
        bound = np.maximum(bound, share * np.abs(step).max(axis=0))
    bound = np.maximum(bound, _EARLIER_RESIDUE * np.abs(changes[0]).max(axis=0))
    return limits[-1, 0], bound * steps[:, 0].any(axis=0)


def refine_grids(
    solve: Callable[[int], Array],
    demand: Callable[[int], Demand | None],
    tolerance: Array,
    error_of: Callable[[Sequence[Array]], Array],
    limits: Limits,
) -> Iterator[Shortfall]:
    """Solve at finer levels until every error meets its tolerance. It pauses before each round.

    ``demand`` is None for a later level that does not exist. ``error_of`` gives the bounds that
    must meet it, from the readings so far.
    """
    first = demand(FIRST_LEVELS - 1)
    assert first is not None
    limits.require_work(first.work)
    limits.require_memory(first.memory, "the first grids")
    yield Shortfall(work := first.work + sum(own.work for own in map(demand, range(2)) if own))
    readings, last, excesses = [solve(level) for level in range(FIRST_LEVELS)], first, []
    while True:
        errors = error_of(readings).ravel()
        worst = int((errors / tolerance).argmax())
        if errors[worst] <= tolerance[worst]:
            return
        shortfall = Shortfall(math.inf, errors[worst], tolerance[worst], "the finest resolution")
        needed = demand(len(readings)) if len(readings) < _MOST_LEVELS else None
        if needed is None:
            yield shortfall
            return
        excesses.append(min(errors[worst] / tolerance[worst], 1e12))
        seen = math.sqrt(excesses[-3] / excesses[-1]) if len(excesses) > 2 else math.inf
        levels = math.ceil(math.log(excesses[-1], min(max(seen, _LEAST_GAIN), _GAIN)))
        if needed.work > _COSTLY_SHARE * limits.work and demand(len(readings) + levels - 1) is None:
            yield shortfall
            return
        forecast = work + sum(needed.work * (needed.work / last.work) ** k for k in range(levels))
        yield shortfall._replace(work=forecast, limit=None)
        if (work := work + needed.work) > limits.work or needed.memory > limits.memory:
            yield shortfall._replace(limit="max_work" if work > limits.work else "memory_limit")
            return
        readings.append(solve(len(readings)))
        last = needed
