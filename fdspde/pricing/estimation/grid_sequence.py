"""Refine a solve that has no noise on a sequence of grids, and extrapolate it at second order.

Each level refines every direction at once and widens the domain. So all errors fall from one level
to the next, and the changes between levels bound their sum. examples/benchmarks/error_bound.py
tests the constants of that bound. A *reading* is the array of answers that one level gives.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...common.arrays import Array
from ...common.richardson import richardson_weight
from .bounds import residue
from .refinement import Limits, Shortfall

#: Three levels are needed to see an order of convergence.
FIRST_LEVELS = 3

# Past this many levels, rounding or the nature of the problem is what limits the error.
_MOST_LEVELS = 16

# The error left, as a share of the change that the last level made to the extrapolated value. In
# theory it is 0.33 if the next term is of order 4, 0.56 at order 3, and 2.5 at order 1, which a
# barrier far from Feller's condition comes down to.
_RESIDUE = 2.0

# The least error left, as a share of the last difference between levels, in case the first three
# fit the order by chance.
_LEAST_RESIDUE_AT_FIRST = 0.12

# With more levels `_EARLIER_RESIDUE` guards against that too, and this share is enough.
_LEAST_RESIDUE = 0.05

# The least error left, as a share of the level before's change to the extrapolated value.
_EARLIER_RESIDUE = 0.3

# Errors of opposite signs can mimic order 2 for some levels, and then stand still as they turn.
# Where they may, the bound is at least these shares of the last three differences, latest first.
_IRREGULAR_RESIDUES = 1.2, 0.85, 0.6

# A level is expected to cut the bound by this factor, as it does if what is left is of order 3.
_EXPECTED_CUT = 3.0

# Where the last two levels cut it by less, so will the next, down to the factor of order 1.
_LEAST_CUT = 1.4

# A level that takes this share of `max_work` is not begun if even the finest would fall short.
_COSTLY_SHARE = 0.1


class Demand(NamedTuple):
    """What the solve at a level needs."""

    work: float
    """In node-steps."""
    memory: float
    """In bytes."""


def parts_at(level: int) -> int:
    """Into how many parts a level cuts each cell and step: 2, 3, 4, 6, 8, 12 and so on."""
    return (2 + level % 2) << level // 2


def extrapolate(readings: Sequence[Array], regular: bool = True) -> tuple[Array, Array]:
    """A value and a bound on its error, from the readings at the levels so far.

    The first axis of a reading has the value and then those at neighbouring points. An error can
    vanish by chance at one point, but hardly at all of them, so the bound is for the worst. Unless
    the errors are ``regular``, the bound does not count on their order.
    """
    if len(readings) < FIRST_LEVELS:
        return readings[-1][0], np.full(readings[-1].shape[1:], np.inf)
    # For the last two or three levels: the difference from the level before, what extrapolation
    # adds to the level, and the extrapolated value.
    differences, corrections, limits = [], [], []
    for level in range(max(len(readings) - FIRST_LEVELS, 1), len(readings)):
        refinement = parts_at(level) / parts_at(level - 1)
        differences.append(readings[level] - readings[level - 1])
        corrections.append((richardson_weight(2, refinement) - 1) * differences[-1])
        limits.append(readings[level] + corrections[-1])
    ratio = refinement**-2
    first = len(limits) < FIRST_LEVELS

    # `residue` expects equal ratios, so the difference before is scaled to what it would be then.
    # Each quantity goes in with its noise, which is 0 here.
    before = corrections[-2] * (1 / ratio - 1)
    misfit = (limits[-1] - limits[-2]) * (1 - ratio)
    worst = np.abs([differences[-1], before, misfit]).max(axis=1)
    measured = np.stack([worst, np.zeros(worst.shape)], axis=1)
    least = _LEAST_RESIDUE_AT_FIRST if first else _LEAST_RESIDUE
    bound, _ = residue(ratio, _RESIDUE, least, *measured)
    bound = np.maximum(bound, _EARLIER_RESIDUE * np.abs(limits[1] - limits[0]).max(axis=0))
    if not regular:
        for share, difference in zip(_IRREGULAR_RESIDUES, differences[::-1], strict=False):
            bound = np.maximum(bound, share * np.abs(difference).max(axis=0))
    # A value that no level changes is exact, as beyond a barrier, whatever its neighbours do.
    changes = sum(abs(difference[0]) for difference in differences)
    return limits[-1][0], np.where(changes, bound, 0.0)


def refine_grids(
    solve: Callable[[int], Array],
    demand: Callable[[int], Demand | None],
    tolerance: Array,
    error_of: Callable[[Sequence[Array]], Array],
    limits: Limits,
) -> Iterator[Shortfall]:
    """Solve at finer levels until every error meets its tolerance. It pauses before each round.

    Args:
        solve: Gives the reading at a level.
        demand: Gives what a level needs, or None for a later level that does not exist.
        tolerance: For each error.
        error_of: Gives the errors, from the readings so far.
        limits: On the work of all levels, and the memory of each.
    """
    last = demand(FIRST_LEVELS - 1)
    assert last is not None
    limits.require_work(last.work)
    limits.require_memory(last.memory, "the first grids")
    work = last.work + sum(own.work for own in map(demand, range(FIRST_LEVELS - 1)) if own)
    yield Shortfall(work)
    readings = [solve(level) for level in range(FIRST_LEVELS)]
    excesses: list[float] = []  # the worst error over its tolerance, after each round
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
        to_go = _levels_to_go(excesses)
        if needed.work > _COSTLY_SHARE * limits.work and demand(len(readings) + to_go - 1) is None:
            yield shortfall
            return
        forecast = work + sum(needed.work * (needed.work / last.work) ** k for k in range(to_go))
        yield shortfall._replace(work=forecast, limit=None)
        work += needed.work
        if work > limits.work or needed.memory > limits.memory:
            yield shortfall._replace(limit="max_work" if work > limits.work else "memory_limit")
            return
        readings.append(solve(len(readings)))
        last = needed


def _levels_to_go(excesses: list[float]) -> int:
    """How many more levels should bring the error down to the tolerance."""
    seen = math.sqrt(excesses[-3] / excesses[-1]) if len(excesses) > 2 else math.inf
    return math.ceil(math.log(excesses[-1], min(max(seen, _LEAST_CUT), _EXPECTED_CUT)))
