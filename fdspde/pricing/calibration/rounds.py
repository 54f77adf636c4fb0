"""Sweep and fit in turn, until a leverage meets the tolerance on paths that it has not seen.

A new leverage changes the means given the spot, but by less than it corrects, so the turns
converge. The first reuse a few paths. Each later round draws new ones: it measures the leverage of
the round before, and if that is not good enough, it fits the next.
"""

import math
from typing import Literal, NamedTuple

import numpy as np

from ...common.arrays import Array
from ..estimation.runner import Runner
from .estimate import Settings, first_domain
from .leverage import LeverageFit, Measure

# At a tolerance of 2 bp, the coarsest steps and nodes that leave about 0.5 bp after extrapolation.
# That error falls at least like the cube of the two; they never get coarser than the next factor.
_TOLERANCE, _GROWTH, _SPACING, _COARSEST = 2e-4, 0.25, 0.22, 1.4

# Below order 2 in time, the steps are this share as long.
_LOW_ORDER = 0.35

# The first turns use so many paths. They end with an error like their noise, or when it stays.
_FIRST_PATHS, _MOST_TURNS, _NEAR, _STUCK = 256, 12, 25e-4, 0.9

# The rounds start with so many paths, and a leverage counts only if fitted on at least as many.
_LEAST_PATHS = 1024

# Noise falls like this power of the paths: between Monte Carlo's, and the best of Sobol's.
_DECAY = 0.6

# With less noise than the first count of tolerances, the paths are enough; with more than the
# second, twice as many would not be.
_QUIET, _LOUD = 0.65, 2.0

# The error that extrapolation leaves, as a share of its largest correction: in time, and in space.
# The share in time is large because a steep leverage changes much within the move of one step.
_RESIDUES = np.array([0.5, 0.15])

# A grid is refined while it may leave so many tolerances at the worst strike. The tolerance is a
# root-mean-square over strikes, which is about half of the worst.
_MOST_RESIDUE = 2.0

# A refinement multiplies the steps, or the cells, by this factor.
_REFINEMENT = 0.7

# The noise in a correction at its worst strike is at most about this multiple of a round's error.
_CORRECTION_NOISE = 2.0

# The domain is widened if its ends move a volatility by this share of the tolerance. The share is
# small because the ends also bias the means given the spot, by about twice as much again.
_DOMAIN_SHARE = 0.1

# The first and the least weight of the roughness. It falls by the next factor while the misfit that
# it causes is more than the last share of the error.
_STIFFNESS, _LEAST_STIFFNESS, _SOFTENING, _MISFIT_SHARE = 5.0, 0.02, 4.0, 0.35

# The rounds end if the last few together have not cut the error to this share, although they had
# so many times the paths; or anyway if it is this many tolerances, which more paths cannot explain.
_PATIENCE, _PROGRESS, _MORE_PATHS, _HOPELESS = 3, 0.75, 8, 15.0


class Outcome(NamedTuple):
    """The last leverage, how it was fitted, and how it did on fresh paths."""

    parameters: Array
    stiffness: float
    fitted: Settings
    measure: Measure
    end: Literal["met", "stalled", "max_work"]
    bias: float
    """How far grids that were too coarse may have moved the measured volatilities, or else 0."""


class _Round(NamedTuple):
    paths: int
    excess: float
    """The error over the tolerance."""


def _approach(fit: LeverageFit, settings: Settings, runner: Runner) -> Array:
    """A leverage that is as good as a few paths on the coarsest grid allow."""
    parameters, errors = fit.first, [math.inf] * 2
    for _ in range(_MOST_TURNS):
        estimate = fit.projector.estimate(
            fit.model(parameters), settings, runner, extrapolated=False
        )
        error = fit.measure(parameters, estimate).error
        parameters = fit.improved(parameters, _STIFFNESS, steps=2)[0]
        if error < _NEAR or error > _STUCK * errors[-2]:
            break
        errors.append(error)
    return parameters


def run(fit: LeverageFit, tolerance: float, seed: int, max_work: float, runner: Runner) -> Outcome:
    """Meet the tolerance, or come as near as the model and the work allow."""
    projector, rounds = fit.projector, list[_Round]()
    scale = min((tolerance / _TOLERANCE) ** (1 / 3), _COARSEST)
    growth = _GROWTH * scale * (1 if projector.order >= 2 else _LOW_ORDER)
    domain = first_domain(fit.surface._extent)
    fitted = Settings(_FIRST_PATHS, (seed, 0), growth, _SPACING * scale, domain)
    parameters, stiffness = _approach(fit, fitted, runner), _STIFFNESS
    settings = fitted._replace(paths=_LEAST_PATHS)
    suspect = np.zeros(len(_RESIDUES), dtype=bool)
    while True:
        settings = settings._replace(seed=(seed, 1 + len(rounds)))
        estimate = projector.estimate(fit.model(parameters), settings, runner)
        max_work -= projector.work(settings)
        domain = fit.needed_domain(parameters, estimate, _DOMAIN_SHARE * tolerance)
        if domain != settings.domain:  # the sweep is then no measure of this leverage
            settings = settings._replace(domain=domain)
            continue
        measure = fit.measure(parameters, estimate)
        rounds.append(_Round(settings.paths, measure.error / tolerance))

        # A residue counts if it stands out from its noise, or if two rounds on one grid show it.
        residues = _RESIDUES * fit.corrections(parameters, estimate)
        large = residues > _MOST_RESIDUE * tolerance
        noise = _RESIDUES * _CORRECTION_NOISE * measure.error
        coarse = (large & suspect) | (residues > np.hypot(_MOST_RESIDUE * tolerance, noise))
        suspect = large & ~coarse
        outcome = Outcome(parameters, stiffness, fitted, measure, "met", float(residues @ large))
        in_time, in_space = coarse.tolist()
        if measure.error <= tolerance and len(rounds) > 1 and not (in_time or in_space):
            return outcome
        if _stalled(rounds):
            return outcome._replace(end="stalled")
        fitted = settings
        settings = settings._replace(
            paths=_next_paths(rounds),
            growth=settings.growth * _REFINEMENT**in_time,
            spacing=settings.spacing * _REFINEMENT**in_space,
        )
        if projector.work(settings) > max_work:
            return outcome._replace(end="max_work")

        allowed = _MISFIT_SHARE * max(measure.error / 2, tolerance)
        parameters, misfit = fit.improved(parameters, stiffness, steps=2)
        while misfit > allowed and stiffness > _LEAST_STIFFNESS:
            stiffness /= _SOFTENING
            parameters, misfit = fit.improved(parameters, stiffness, steps=2)


def _stalled(rounds: list[_Round]) -> bool:
    if len(rounds) <= _PATIENCE:
        return False
    old, new = rounds[-1 - _PATIENCE], rounds[-1]
    tried = new.paths >= _MORE_PATHS * old.paths or new.excess > _HOPELESS
    return tried and new.excess > max(_PROGRESS * old.excess, 1)


def _next_paths(rounds: list[_Round]) -> int:
    """Enough that the next error may meet the tolerance, but at most four times as many."""
    old, new = [_Round(_FIRST_PATHS, math.inf), *rounds][-2:]
    if new.excess > max(_HOPELESS, _PROGRESS * old.excess):
        return new.paths
    # An error is the noise of the paths that were fitted and of those that measured, together.
    noise = new.excess / math.hypot(1, (new.paths / old.paths) ** _DECAY)
    if noise < _QUIET and new.paths > old.paths:
        return new.paths
    return new.paths * (4 if noise > _LOUD else 2)


def repeat(
    fit: LeverageFit, outcome: Outcome, start: Array, turns: int, runner: Runner
) -> tuple[Array, Array]:
    """Fit again on an outcome's own paths and grids, with no choice that could jump.

    With the parameters come the volatilities at the quotes before the last turn.
    """
    for _ in range(turns):
        estimate = fit.projector.estimate(fit.model(start), outcome.fitted, runner)
        vols = fit.measure(start, estimate).vols
        start = fit.improved(start, outcome.stiffness, steps=1)[0]
    return start, vols
