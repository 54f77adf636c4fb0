"""Sweep and fit in turn, until a leverage meets the tolerance on paths that it has not seen.

A new leverage changes the model's projection, but by less than it corrects, so this fixed-point
iteration converges. A warm-up reuses a few paths. Each round after it draws new ones, and measures
the leverage of the round before. If that is not good enough, the round fits the next leverage, and
chooses the paths and the grid of the next round.
"""

import math
from typing import Literal, NamedTuple

import numpy as np

from ...common.arrays import Array, Flags
from ..estimation.runner import Runner
from .leverage_fit import LeverageFit, Measurement
from .projector import ExtrapolatedProjection, SweepSettings, first_domain

# The first grid is tuned to this tolerance, at which it leaves about 0.5 bp after extrapolation.
_TUNED_TOLERANCE = 2e-4

# At that tolerance, the length of a step as a share of its time.
_TUNED_GROWTH = 0.25

# At that tolerance, the gap between two nodes as a share of their distance from the spot.
_TUNED_SPACING = 0.22

# The error after extrapolation falls at least like this power of the steps and the gaps.
_EXTRAPOLATED_ORDER = 3

# A loose tolerance coarsens the grid by at most this factor. Extrapolation needs a small error.
_MOST_COARSENING = 1.4

# Where the sweep's order in time is below 2, its steps are this share as long.
_LOW_ORDER_STEP_SHARE = 0.35

# The warm-up uses so many paths, which cost next to nothing.
_WARM_UP_PATHS = 256

# The warm-up ends at this error, which is about the noise of its paths.
_WARM_UP_ERROR = 25e-4

# The warm-up also ends if two iterations have not cut the error to this share.
_WARM_UP_PROGRESS = 0.9

# The warm-up ends after so many iterations in any case, and leaves the rest to the rounds.
_MOST_WARM_UPS = 12

# The rounds start with so many paths, and a leverage counts only if fitted on at least as many.
_LEAST_PATHS = 1024

# The noise falls like this power of the paths: between Monte Carlo's 0.5, and the best of Sobol's.
_NOISE_DECAY = 0.6

# Stop adding paths once the noise over the tolerance is below this.
_ENOUGH_PATHS_NOISE = 0.65

# Twice the paths would not be enough if the noise over the tolerance is above this, so take four
# times as many.
_QUADRUPLE_PATHS_NOISE = 2.0

# The error that extrapolation in time leaves, as a share of its correction. The share is large
# because a steep leverage changes much within the move of one step.
_RESIDUE_SHARE_IN_TIME = 0.5

# The error that extrapolation in space leaves, as a share of its correction.
_RESIDUE_SHARE_IN_SPACE = 0.15

# A grid is refined while it may leave so many tolerances at the worst strike. The tolerance is a
# root-mean-square over strikes, which is about half of the worst.
_MOST_RESIDUE = 2.0

# A refinement multiplies the length of the steps, or of the cells, by this. That halves an error
# of order 2.
_REFINEMENT = 0.7

# The steps are refined from the start for as long as their count grows by at most this factor. On
# a long chain most steps only hit the early expiries, so shortening the late ones costs little.
_CHEAP_STEPS_RATIO = 1.2

# The noise in a correction at its worst strike is at most about this multiple of a round's error.
_CORRECTION_NOISE = 2.0

# The domain is widened if its ends move a volatility by this share of the tolerance. The share is
# small because the ends also bias the means given the spot, by about twice as much again.
_DOMAIN_ERROR_SHARE = 0.1

# The first weight of the spline's penalty, which keeps the noise of a few paths out of a leverage.
_FIRST_STIFFNESS = 5.0

# The weight is lowered while the misfit that it causes is more than this share of the error.
_SMOOTHING_ERROR_SHARE = 0.35

# Each lowering divides the weight by this, as in the fit of a surface.
_SOFTENING = 4.0

# A weight below this is not lowered. The spline then bends as freely as a surface's ever does.
_LEAST_STIFFNESS = 0.02

# Each fit takes so many Gauss-Newton steps. More are wasted, since the projection then changes.
_FIT_STEPS = 2

# The rounds have stalled if the last so many together have made no progress.
_PATIENCE = 3

# Progress means that the error falls to this share.
_PROGRESS = 0.75

# A lack of progress counts only if the paths grew by this factor meanwhile, since it may be noise.
_CONVINCING_PATHS_RATIO = 8

# An error of so many tolerances is not noise, so more paths cannot remove it.
_HOPELESS_ERROR = 15.0

Ending = Literal["met", "stalled", "max_work"]


class FitRecord(NamedTuple):
    """A leverage, how it was fitted, and its error on fresh paths."""

    parameters: Array
    stiffness: float
    settings: SweepSettings
    error: float


class LastRound(NamedTuple):
    """The leverage with which the rounds ended, its measurement, and why they ended."""

    record: FitRecord
    measurement: Measurement
    ending: Ending
    grid_bias: float
    """How far a grid that was too coarse may have moved the measured volatilities, or else 0."""


class _Round(NamedTuple):
    paths: int
    relative_error: float
    """The error over the tolerance."""


class _GridVerdict(NamedTuple):
    """What a round shows of its grid. Each array has an entry for time and one for space."""

    too_coarse: Flags
    suspect: Flags
    """Where the error seems too large, but may be noise."""
    bias: float
    """The sum of the errors that seem too large."""


def fit_in_rounds(
    fit: LeverageFit, tolerance: float, seed: int, max_work: float, runner: Runner
) -> LastRound:
    """Meet the tolerance, or come as near as the model and the work allow."""
    fitted_on = _warm_up_settings(fit, tolerance, seed)
    parameters, stiffness = _warm_up(fit, fitted_on, runner), _FIRST_STIFFNESS
    settings = fitted_on._replace(paths=_LEAST_PATHS, seed=(seed, 1))
    rounds: list[_Round] = []
    suspect = np.zeros(2, dtype=bool)
    while True:
        projection, work = _project_widely_enough(fit, parameters, settings, tolerance, runner)
        settings = settings._replace(domain=projection.domain)
        max_work -= work

        measurement = fit.measure(parameters, projection)
        error = measurement.error
        rounds.append(_Round(settings.paths, error / tolerance))
        grid = _judge_grid(fit.correction_sizes(parameters, projection), error, tolerance, suspect)
        following = _next_settings(settings, rounds, grid)._replace(seed=(seed, 1 + len(rounds)))

        if ending := _ending(rounds, grid, affordable=fit.projector.work(following) <= max_work):
            record = FitRecord(parameters, stiffness, fitted_on, error)
            return LastRound(record, measurement, ending, grid.bias)
        parameters, stiffness = _refit(measurement, parameters, stiffness, tolerance)
        fitted_on, settings, suspect = settings, following, grid.suspect


def _warm_up_settings(fit: LeverageFit, tolerance: float, seed: int) -> SweepSettings:
    """A few paths, on a grid that usually suffices for the tolerance."""
    coarsening = min((tolerance / _TUNED_TOLERANCE) ** (1 / _EXTRAPOLATED_ORDER), _MOST_COARSENING)
    growth, spacing = _TUNED_GROWTH * coarsening, _TUNED_SPACING * coarsening
    if fit.projector.order < 2:
        growth *= _LOW_ORDER_STEP_SHARE
    most_steps = _CHEAP_STEPS_RATIO * fit.projector.time_grid(growth).steps
    while fit.projector.time_grid(_REFINEMENT * growth).steps <= most_steps:
        growth *= _REFINEMENT
    domain = first_domain(fit.market.scales)
    return SweepSettings(_WARM_UP_PATHS, (seed, 0), growth, spacing, domain)


def _warm_up(fit: LeverageFit, settings: SweepSettings, runner: Runner) -> Array:
    """A leverage that is as good as a few paths on the coarse grid allow."""
    parameters, errors = fit.first_guess, [math.inf, math.inf]
    for _ in range(_MOST_WARM_UPS):
        projection = fit.projector.coarse(fit.model(parameters), settings, runner)
        measurement = fit.measure(parameters, projection)
        parameters, _ = measurement.improved(parameters, _FIRST_STIFFNESS, _FIT_STEPS)
        if measurement.error < _WARM_UP_ERROR or measurement.error > _WARM_UP_PROGRESS * errors[-2]:
            break
        errors.append(measurement.error)
    return parameters


def _project_widely_enough(
    fit: LeverageFit, parameters: Array, settings: SweepSettings, tolerance: float, runner: Runner
) -> tuple[ExtrapolatedProjection, float]:
    """The projection under a leverage, on a domain whose ends do not matter; and the work spent."""
    work = 0.0
    while True:
        projection = fit.projector.extrapolated(fit.model(parameters), settings, runner)
        work += fit.projector.work(settings)
        needed = fit.needed_domain(parameters, projection, _DOMAIN_ERROR_SHARE * tolerance)
        if needed == settings.domain:
            return projection, work
        settings = settings._replace(domain=needed)


def _judge_grid(corrections: Array, error: float, tolerance: float, suspect: Flags) -> _GridVerdict:
    """Judge a grid by the sizes of its corrections, given where the round before suspected it.

    The error that extrapolation leaves counts if it stands out from its noise, or if two rounds on
    one grid both show it.
    """
    shares = np.array([_RESIDUE_SHARE_IN_TIME, _RESIDUE_SHARE_IN_SPACE])
    residues, noise = shares * corrections, shares * _CORRECTION_NOISE * error
    allowed = _MOST_RESIDUE * tolerance
    large = residues > allowed
    too_coarse = (residues > np.hypot(allowed, noise)) | (large & suspect)
    return _GridVerdict(too_coarse, large & ~too_coarse, float(residues[large].sum()))


def _ending(rounds: list[_Round], grid: _GridVerdict, affordable: bool) -> Ending | None:
    """Why the rounds end here, or None if they go on."""
    # The first round measures the warm-up's leverage, which was fitted on too few paths to count.
    if rounds[-1].relative_error <= 1 and len(rounds) > 1 and not grid.too_coarse.any():
        return "met"
    if _stalled(rounds):
        return "stalled"
    return None if affordable else "max_work"


def _stalled(rounds: list[_Round]) -> bool:
    """Whether the last rounds made no progress, for a reason other than noise."""
    if len(rounds) <= _PATIENCE:
        return False
    old, new = rounds[-1 - _PATIENCE], rounds[-1]
    more_paths = new.paths >= _CONVINCING_PATHS_RATIO * old.paths
    not_noise = more_paths or new.relative_error > _HOPELESS_ERROR
    return not_noise and new.relative_error > max(_PROGRESS * old.relative_error, 1)


def _next_settings(
    settings: SweepSettings, rounds: list[_Round], grid: _GridVerdict
) -> SweepSettings:
    """The paths and the grid of the next round."""
    in_time, in_space = np.where(grid.too_coarse, _REFINEMENT, 1.0).tolist()
    return settings._replace(
        paths=_next_paths(rounds),
        growth=settings.growth * in_time,
        spacing=settings.spacing * in_space,
    )


def _next_paths(rounds: list[_Round]) -> int:
    """Enough paths that the next error may meet the tolerance, but at most four times as many."""
    new = rounds[-1]
    old = rounds[-2] if len(rounds) > 1 else _Round(_WARM_UP_PATHS, math.inf)
    if new.relative_error > max(_HOPELESS_ERROR, _PROGRESS * old.relative_error):
        return new.paths
    # An error is the noise of the paths that were fitted and of those that measured, together.
    noise = new.relative_error / math.hypot(1, (new.paths / old.paths) ** _NOISE_DECAY)
    if noise < _ENOUGH_PATHS_NOISE and new.paths > old.paths:
        return new.paths
    return new.paths * (4 if noise > _QUADRUPLE_PATHS_NOISE else 2)


def _refit(
    measurement: Measurement, parameters: Array, stiffness: float, tolerance: float
) -> tuple[Array, float]:
    """A leverage fitted to a round's projection, and the stiffness that let it fit closely."""
    expected_error = max(measurement.error / 2, tolerance)
    while True:
        parameters, misfit = measurement.improved(parameters, stiffness, _FIT_STEPS)
        if not (misfit > _SMOOTHING_ERROR_SHARE * expected_error and stiffness > _LEAST_STIFFNESS):
            return parameters, stiffness
        stiffness /= _SOFTENING
