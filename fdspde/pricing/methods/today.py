"""What a contract does today: a barrier already touched, a date of 0, or immediate exercise.

No grid or path is needed for that. A `Query` names the *points* (a spot for each asset) at which it
is wanted, and any derivative in the spots.
"""

from collections.abc import Callable

import numpy as np

from ...common.arrays import Array
from ..contracts.terms import Settlement, Terms
from .frame import Frame
from .query import Query

# Terms are smooth between their breaks, so a difference moves the spot by only this small share.
_BUMP = 1e-4


def as_taken(spots: Array) -> Array:
    """Spots of the shape ``(assets, points)`` as a contract takes them: flat for one asset."""
    return spots[0] if len(spots) == 1 else spots


def opening(terms: Terms, frame: Frame, spots: Array) -> Settlement:
    """The outcome of today's barriers and of a date of 0, at spots by asset, in today's money."""
    count = spots.shape[1]
    pay, alive, state = np.zeros(count), np.full(count, True), terms.start.repeat(count, axis=1)
    for barrier in terms.barriers:
        if barrier.start <= 0:
            touched = alive & barrier.pending(state) & barrier.reached(terms.observed(spots))
            pay += barrier.pay * touched
            alive &= ~(touched & barrier.ends)
            state = np.where(touched, barrier.applied(state), state)
    if not terms.dates[0]:
        settled = terms.settle(terms.dates[0], as_taken(spots), frame.v0, state)
        pay, alive, state = pay + alive * settled.pay, alive & settled.alive, settled.state
    return Settlement(frame.present_today * pay + owed_value(terms, frame), alive, state)


def owed_value(terms: Terms, frame: Frame) -> float:
    """Today's value of the payments that are fixed already, whatever happens later."""
    return terms.sign * sum(amount * frame.discounted(paid) for _, paid, amount in terms.owed)


def differentiated(
    terms: Terms, frame: Frame, query: Query, function: Callable[[Settlement], Array]
) -> Array:
    """A function of the `opening`, or its derivative. The last axis is the query's points.

    At a barrier that ends the contract, the derivative is that on the point's own side.
    """
    centre = opening(terms, frame, query.spots)
    here = function(centre)
    if not query.derivative:
        return here
    total = np.zeros(here.shape)
    for spots, weight in zip(*query.stencil(np.full(frame.dimension, _BUMP)), strict=True):
        moved = opening(terms, frame, spots)
        total += weight * (function(moved) - here) * (moved.alive == centre.alive)
    return total


def paid_today(terms: Terms, frame: Frame, query: Query) -> Array:
    """What is paid today, or its derivative, by point."""
    return differentiated(terms, frame, query, lambda outcome: outcome.pay)


def exercised_today(terms: Terms, frame: Frame, query: Query) -> Array:
    """What exercise today pays, or its derivative, by point; minus infinity if not allowed."""
    if not terms.may_exercise(0.0):
        return np.full(len(query.points), -np.inf)
    spots, weights = query.stencil(np.full(frame.dimension, _BUMP))
    paid = [terms.exercise(0.0, as_taken(moved), frame.v0, terms.start) for moved in spots]
    owed = 0.0 if query.derivative else owed_value(terms, frame)
    return frame.present_today * (weights * paid).sum(axis=0) + owed
