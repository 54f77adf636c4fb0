"""Detect two cases in which the mixed method's error in time is irregular.

The estimator measures that error on a coarse grid, and extrapolates it away at its order. So it
must know if the error is *coupled*, which means that it depends on the grid, or *singular*, which
means that it has a part of lower order.
"""

import math

import numpy as np

from ....common.arrays import Array
from ....evaluation.evaluation import Evaluation
from ....steppers.ito_taylor import ItoTaylor
from ..survey.schedule import exercise_meets_break
from .scheme import MixedJob, stepper_of

# A jump in the last payment is a true one, and no kink, above this share of the largest payment.
_STEEP_JUMP = 0.03

# Where a barrier meets a variance of zero, the solution is singular like the Laplacian's in a wedge
# of angle a = pi / 2 + asin(c), for the correlation c of the variance with the distance from the
# barrier. That adds an error in time of order about pi / a, or lower with a drift. Up to this
# correlation the order is above 1.6, for which the usual bound allows.
_MOST_REGULAR_CORRELATION = 0.3


def _variances(job: MixedJob) -> Array:
    """The spot's instantaneous variance along the pilot's paths of V, by time and path."""
    frame, pilot = job.problem.frame, job.survey.pilot
    spot, states = np.array(frame.spot)[:, None], np.hstack([*pilot.paths.v])
    covariance = Evaluation(frame, pilot.horizon / 2, spot, states).covariance()
    return covariance[0, 0].reshape(len(pilot.paths.v), -1)


def _variance_vanishes(job: MixedJob) -> bool:
    """Whether the spot's variance reaches zero. With several factors, all of them must."""
    return job.survey.pilot.hits_edge and not _variances(job)[1:].all()


def errors_are_coupled(job: MixedJob) -> bool:
    """Whether the error in time depends much on the grid, as it does where values stay sharp."""
    terms, survey, stepper = job.problem.terms, job.survey, job.plan.scheme.stepper
    if job.problem.jumps_at_barrier or not (stepper is None or stepper.damps):
        return True
    if survey.continuous_states(terms):  # a break moves with the state
        return True
    if terms.exercisable and exercise_meets_break(survey.schedule(terms)):
        return True
    if terms.barriers:  # the payment may jump where a barrier cuts it off
        return bool(np.any(survey.payments.jump > _STEEP_JUMP * survey.payments.size))
    # Paths with no variance leave a kink sharp, and ItoTaylor's error grows with that sharpness.
    return isinstance(stepper_of(job, at_barrier=False), ItoTaylor) and _variance_vanishes(job)


def barrier_is_singular(job: MixedJob) -> bool:
    """Whether the spot tends to meet a continuous barrier just as its variance reaches zero.

    Far from Feller's condition it does so at an upper barrier if rho is negative, and at a lower
    one if rho is positive. The pilot's paths show the correlation, step by step.
    """
    barriers = job.problem.terms.barriers
    if not (barriers and _variance_vanishes(job)):
        return False
    # A rise of the spot adds to its distance from a lower barrier, and takes from an upper.
    signs = {1 for barrier in barriers if barrier.lower > 0}
    signs |= {-1 for barrier in barriers if barrier.upper < math.inf}
    changes = np.diff(_variances(job), axis=0)
    for step, change in zip(job.survey.pilot.walk, changes, strict=True):
        covariance = np.cov(np.log(step.end[0] / step.start[0]), change)
        most = _MOST_REGULAR_CORRELATION * math.sqrt(covariance.diagonal().prod())
        if any(sign * covariance[0, 1] > most for sign in signs):
            return True
    return False
