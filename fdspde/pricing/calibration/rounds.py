"""Sweep and fit in turn, until a leverage meets the tolerance on paths that it has not seen.

A new leverage changes the means given the spot, but by less than it corrects, so the turns
converge. The first reuse a few paths. Each later round draws new ones: it measures the leverage of
the round before, and if that is not good enough, it fits the next.
"""

import math
from typing import Literal, NamedTuple

from ...arrays import Array
from ..estimation.runner import Runner
from .estimate import Settings
from .leverage import LeverageFit, Measure

# At a tolerance of 2 bp, the coarsest steps and nodes that leave about 0.5 bp after extrapolation.
# That error falls at least like the cube of the two; they never get coarser than the next factor.
_TOLERANCE, _GROWTH, _SPACING, _COARSEST = 2e-4, 0.25, 0.22, 1.4

# The first turns use so many paths. They end with an error like their noise, or when it stays.
_FIRST_PATHS, _MOST_TURNS, _NEAR, _STUCK = 256, 12, 25e-4, 0.9

# The rounds start with so many paths, and a leverage counts only if fitted on at least as many.
_LEAST_PATHS = 1024

# Noise falls like this power of the paths: between Monte Carlo's, and the best of Sobol's.
_DECAY = 0.6

# An error this many times the tolerance is met with four times the paths, and not twice as many.
_FAR = 4.0

# A grid is refined by this factor if its correction exceeds so many tolerances. Extrapolation
# leaves about a tenth of it at order 2, and more at a lower order.
_REFINEMENT, _MOST_CORRECTION = 0.7, 5.0

# The first and the least weight of the roughness. It falls by the next factor while the misfit that
# it causes is more than the last share of the error.
_STIFFNESS, _LEAST_STIFFNESS, _SOFTENING, _MISFIT_SHARE = 5.0, 0.02, 4.0, 0.35

# The rounds end if the last few of them together have not cut the error to this share.
_PATIENCE, _PROGRESS = 3, 0.75


class Outcome(NamedTuple):
    """The last leverage, how it was fitted, and how it did on fresh paths."""

    parameters: Array
    stiffness: float
    fitted: Settings
    measure: Measure
    end: Literal["met", "stalled", "max_work"]


def _approach(fit: LeverageFit, settings: Settings, runner: Runner) -> Array:
    """A leverage that is as good as a few paths on the coarsest grid allow."""
    parameters, before = fit.first, math.inf
    for _ in range(_MOST_TURNS):
        estimate = fit.projector.estimate(
            fit.model(parameters), settings, runner, extrapolated=False
        )
        error = fit.measure(parameters, estimate).error
        parameters = fit.improved(parameters, _STIFFNESS, steps=2)[0]
        if error < _NEAR or error > _STUCK * before:
            break
        before = error
    return parameters


def run(fit: LeverageFit, tolerance: float, seed: int, max_work: float, runner: Runner) -> Outcome:
    """Meet the tolerance, or come as near as the model and the work allow."""
    projector, errors = fit.projector, list[float]()
    scale = min((tolerance / _TOLERANCE) ** (1 / 3), _COARSEST)
    growth = _GROWTH * scale * (1 if projector.order >= 2 else 0.5)
    fitted = Settings(_FIRST_PATHS, (seed, 0), growth, _SPACING * scale)
    parameters, stiffness = _approach(fit, fitted, runner), _STIFFNESS
    settings = fitted._replace(paths=_LEAST_PATHS)
    while True:
        settings = settings._replace(seed=(seed, 1 + len(errors)))
        estimate = projector.estimate(fit.model(parameters), settings, runner)
        measure = fit.measure(parameters, estimate)
        errors.append(error := measure.error)
        max_work -= projector.work(settings)
        outcome = Outcome(parameters, stiffness, fitted, measure, "met")

        # A correction has noise of its own, of about the size of the error.
        most = math.hypot(_MOST_CORRECTION * tolerance, 2 * error)
        in_time, in_space = (size > most for size in fit.corrections(parameters, estimate))
        if error <= tolerance and len(errors) > 1 and not (in_time or in_space):
            return outcome
        if len(errors) > _PATIENCE and error > max(_PROGRESS * errors[-1 - _PATIENCE], tolerance):
            return outcome._replace(end="stalled")
        fitted, settings = (
            settings,
            settings._replace(
                paths=settings.paths * _multiple(error / tolerance, settings.paths / fitted.paths),
                growth=settings.growth * _REFINEMENT**in_time,
                spacing=settings.spacing * _REFINEMENT**in_space,
            ),
        )
        if projector.work(settings) > max_work:
            return outcome._replace(end="max_work")

        parameters, misfit = fit.improved(parameters, stiffness, steps=2)
        while misfit > _MISFIT_SHARE * max(error / 2, tolerance) and stiffness > _LEAST_STIFFNESS:
            stiffness /= _SOFTENING
            parameters, misfit = fit.improved(parameters, stiffness, steps=2)


def _multiple(excess: float, grown: float) -> int:
    """How many times the paths the next round gets.

    The error is the noise of the paths that were fitted and of those that measured, together.
    """
    own = excess / math.hypot(1, grown**_DECAY)
    return 1 if math.sqrt(2) * own < 0.9 else 4 if own > _FAR / 2 else 2


def repeat(fit: LeverageFit, outcome: Outcome, start: Array, turns: int, runner: Runner) -> Array:
    """Fit again on an outcome's own paths and grids, with no choice that could jump."""
    for _ in range(turns):
        fit.measure(start, fit.projector.estimate(fit.model(start), outcome.fitted, runner))
        start = fit.improved(start, outcome.stiffness, steps=1)[0]
    return start
