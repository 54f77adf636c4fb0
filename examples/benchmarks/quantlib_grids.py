"""Find QuantLib's cheapest one grid that prices a whole basket within the tolerance.

The search has the answers in hand, and may be helped by errors that cancel.
"""

from functools import partial
from itertools import product

import attrs
import numpy as np
import peers
from listed import build
from peers import Grid
from timing import timed

import fdspde as fd

STEPS = (4, 6, 8, 10, 12, 16, 24, 36, 50, 80)
SPOTS = (16, 22, 30, 40, 55, 75, 100, 140, 200)
VARIANCES = (5, 7, 10, 14, 20, 28, 40, 56)
RATES = (3, 5, 7)

# Each is a scheme and a count of damping steps. The first is QuantLib's default.
VARIANTS = (
    ("Hundsdorfer", 0),
    ("ModifiedCraigSneyd", 0),
    ("Douglas", 0),
    ("Hundsdorfer", 1),
    ("ModifiedCraigSneyd", 1),
)

# Work only roughly gives time, so the search goes on to this multiple of the first success's.
_OVERRUN = 1.5


def measure(cases, grid, rounds=3):
    """The mean time of a case, each at its median, and the worst error."""
    times, errors = [], []
    for case in cases:
        solve = partial(peers.finite_differences, *build(case), grid)
        prices, seconds = zip(*(timed(solve) for _ in range(rounds)), strict=True)
        times.append(np.median(seconds))
        errors.append(np.abs(prices[0] - case.price).max())
    return np.mean(times), np.max(errors)


def _trials(cases):
    """A model, a contract with one strike, its price and its tolerance."""
    for case in cases:
        model, contract = build(case)
        for payoff, price in zip(contract.payoff.split(), np.atleast_1d(case.price), strict=True):
            yield model, attrs.evolve(contract, payoff=payoff), price, case.tolerance


def _passes(trials, grid):
    """Stop at a miss, and move it to the front: the next grid will probably miss it too."""
    for place, (model, contract, price, tolerance) in enumerate(trials):
        if not abs(peers.finite_differences(model, contract, grid)[0] - price) <= tolerance:
            trials.insert(0, trials.pop(place))
            return False
    return True


def cheapest(cases, variants, steady=False):
    """The grid, or None if none of those tried is accurate enough.

    A ``steady`` one stays so when it is 1.5 times as fine, and so does not rest on luck alone.
    """
    trials, found = list(_trials(cases)), []
    rates = RATES if isinstance(trials[0][0], fd.HestonHullWhite) else (1,)
    grids = [Grid(*n, *v) for n in product(STEPS, SPOTS, VARIANCES, rates) for v in variants]
    for grid in sorted(grids, key=lambda grid: grid.work):
        if found and grid.work > _OVERRUN * found[0].work:
            break
        if _passes(trials, grid) and (not steady or _passes(trials, grid.scaled(1.5))):
            found.append(grid)
    return min(found, key=lambda grid: measure(cases, grid, rounds=1)[0], default=None)
