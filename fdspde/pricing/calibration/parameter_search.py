"""Search for the parameters that bring a model nearest to some quotes.

The objective is the weighted root-mean-square error in volatility, the *misfit*. The search takes
Levenberg-Marquardt steps on quick prices, within a radius that shrinks until a step gains. Between
finite differences, Broyden's update keeps the derivatives up to date. The search then measures the
error of the quick prices, allows for it, and goes on (defect correction). SciPy's own loops would
not do, since the grids must follow the parameters.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from ...common.arrays import Array
from ..estimation.runner import Runner
from .free_parameters import FreeParameters, Plane
from .quote_pricer import PlannedStrip, QuotePricer

# The step of a finite difference in a coordinate, which is about 4% of the parameter. A smaller one
# would see the kinks that single paths have.
_DIFFERENCE_STEP = 0.04

# No step is longer than this, since the prices are far from linear over more.
_LARGEST_RADIUS = 1.0

# A step that gains nothing is tried again within a radius that is so many times smaller.
_SHRINKAGE = 3.0

# The search ends if the radius has shrunk to this, which is about the precision of its derivatives.
_SMALLEST_RADIUS = 0.01

# A step that gains this share of what was predicted doubles the radius.
_GOOD_GAIN_SHARE = 0.5

# The damping of a step grows by this factor until the step is within the radius.
_DAMPING_GROWTH = 1.5

# A step along a limit that leaves its plane by 1 counts as an error of so many misfits.
_PLANE_WEIGHT = 1e3

# The grids are laid out anew once a coordinate has moved this far from the point that they suit.
_MOST_MOVE_ON_GRIDS = 0.7

# Moving a coordinate by 1 from its start counts as an error of this share of the misfit. That holds
# a parameter of which the quotes say nothing, and does not bias an exact fit.
_PULL_TO_START = 0.05

# The search ends once a step would lower the misfit by less than this share of it.
_LEAST_GAIN = 0.002

# For prices from paths, this share replaces `_LEAST_GAIN`: a smaller gain would only fit noise.
_LEAST_GAIN_ON_PATHS = 0.02

# A misfit this small counts as none: a tenth of a basis point is below the error of any price.
_NEGLIGIBLE_MISFIT = 1e-5

# The most steps that are tried between two corrections.
_MOST_STEPS = 100

# The most corrections. Each leaves about a tenth of the error of the last.
_MOST_CORRECTIONS = 4

# Another correction follows only if the last lowered the misfit by at least this share of it.
_LEAST_CORRECTED_GAIN = 0.1


class Found(NamedTuple):
    """The end of a search."""

    point: Array
    misfit: float
    slopes: Array
    """The derivatives of the weighted errors, by option and coordinate."""
    converged: bool


class _Iterate(NamedTuple):
    point: Array
    prices: Array
    """The quick prices at the point."""


class _Step(NamedTuple):
    move: Array
    pull: float
    """The weight of the departure from the start."""
    before: float
    """The objective before the step."""
    gain: float
    """The fall in the objective that the slopes predict."""


class ParameterSearch:
    """The search for one model's parameters.

    Args:
        free: The parameters.
        pricer: Prices the options at which the search compares the model with the market.
        weights: For each of those options. They add up to 1.
        runner: Runs the prices.
    """

    def __init__(
        self, free: FreeParameters, pricer: QuotePricer, weights: Array, runner: Runner
    ) -> None:
        self._free, self._pricer, self._runner = free, pricer, runner
        self._root_weights, self._market = np.sqrt(weights), pricer.options.cushioned_vols()
        self._correction: Array | None = None  # the fine prices less the quick ones
        self._quick: PlannedStrip
        self._planned_at: Array  # the point that the quick prices' grids suit

    def run(self) -> Found:
        """Search from the start."""
        at, slopes, converged = self._descend(self._on_new_grids(self._free.start), None)
        best = Found(at.point, self._correct(at), slopes, converged)
        for _ in range(_MOST_CORRECTIONS):
            at, slopes, converged = self._descend(at, slopes)
            if at.point is best.point:
                break
            last, found = best, Found(at.point, self._correct(at), slopes, converged)
            best = min(last, found, key=lambda one: one.misfit)
            if found.misfit > (1 - _LEAST_CORRECTED_GAIN) * last.misfit:
                break
        return best

    def _correct(self, at: _Iterate) -> float:
        """Measure the error of the quick prices at an iterate, and return its misfit."""
        self._correction = self._pricer.fine(self._free.model(at.point), self._runner) - at.prices
        return _norm(self._errors(at.prices))

    def _on_new_grids(self, point: Array) -> _Iterate:
        self._quick, self._planned_at = self._pricer.quick(self._free.model(point)), point
        return self._iterate(point)

    def _iterate(self, point: Array) -> _Iterate:
        return _Iterate(point, self._quick.prices(self._free.model(point)))

    def _tried(self, point: Array) -> _Iterate | None:
        """The iterate at a point, or None if the model refuses it or cannot be priced there."""
        try:
            with np.errstate(all="ignore"):
                return self._iterate(point)
        except (ValueError, ArithmeticError):
            return None

    def _errors(self, prices: Array) -> Array:
        """The weighted errors in volatility of some quick prices, whose norm is the misfit."""
        corrected = prices if self._correction is None else prices + self._correction
        return self._root_weights * (self._pricer.options.cushioned_vols(corrected) - self._market)

    def _slopes(self, at: _Iterate, room: Array) -> Array:
        """The derivatives of `_errors`, by differences to the side that has more room."""
        steps = np.where(room.sum(axis=0) < 0, room[0], room[1])
        steps = steps.clip(-_DIFFERENCE_STEP, _DIFFERENCE_STEP)
        models = map(self._free.neighbours(at.point), range(len(steps)), steps.tolist())
        tasks = [(None, partial(self._quick.prices, model), 1.0) for model in models]
        moved = [prices for _, prices in self._runner.map(tasks, len(tasks), light=True)]
        changes = self._errors(np.array(moved)) - self._errors(at.prices)
        return changes.T / np.where(steps, steps, 1)

    def _residuals(self, at: _Iterate, pull: float) -> Array:
        """The errors, and then the departures from the start with the weight ``pull``."""
        return np.append(self._errors(at.prices), pull * (at.point - self._free.start))

    def _step(self, at: _Iterate, slopes: Array, room: Array, radius: float) -> _Step | None:
        """The best step within some room and a radius, or None if it would gain too little."""
        pull = _PULL_TO_START * max(_norm(self._errors(at.prices)), _NEGLIGIBLE_MISFIT)
        matrix = np.vstack([slopes, pull * np.eye(len(at.point))])
        residuals = self._residuals(at, pull)
        move, before = _best_move(matrix, residuals, room, radius), _norm(residuals)
        if plane := self._free.joint_limit(at.point, move, _LARGEST_RADIUS):
            move = _best_move(*_held_to(plane, matrix, residuals), room, radius)
        gain = before - _norm(residuals + matrix @ move)
        least = _LEAST_GAIN_ON_PATHS if self._quick.on_paths else _LEAST_GAIN
        if gain <= least * before + _NEGLIGIBLE_MISFIT or radius < _SMALLEST_RADIUS:
            return None
        return _Step(move, pull, before, gain)

    def _descend(self, at: _Iterate, slopes: Array | None) -> tuple[_Iterate, Array, bool]:
        """Step while that gains. Return the end, its slopes, and whether the steps sufficed.

        The grids follow the point until the prices are corrected. Then they must stay.
        """
        radius, room = _LARGEST_RADIUS, self._free.room(at.point, _LARGEST_RADIUS)
        slopes, measured = self._slopes(at, room) if slopes is None else slopes, True
        for _ in range(_MOST_STEPS):
            step = self._step(at, slopes, room, radius)
            trial = step and self._tried(at.point + step.move)
            if step and trial:
                gain = step.before - _norm(self._residuals(trial, step.pull))
                if gain > 0:
                    change = self._errors(trial.prices) - self._errors(at.prices)
                    slopes, measured = _updated(slopes, step.move, change), False
                    if gain > _GOOD_GAIN_SHARE * step.gain:
                        radius = min(2 * radius, _LARGEST_RADIUS)
                    at, room = self._settled(trial), self._free.room(trial.point, _LARGEST_RADIUS)
                    continue
            if not measured:
                slopes, measured = self._slopes(at, room), True
            elif step:
                radius = _norm(step.move) / _SHRINKAGE
            else:
                return at, slopes, True
        return at, slopes, False

    def _settled(self, at: _Iterate) -> _Iterate:
        """An accepted iterate, on new grids if it has left the old ones behind."""
        far = np.abs(at.point - self._planned_at).max() > _MOST_MOVE_ON_GRIDS
        return self._on_new_grids(at.point) if far and self._correction is None else at


def _norm(values: Array) -> float:
    return math.sqrt(np.sum(values**2))


def _updated(slopes: Array, move: Array, change: Array) -> Array:
    """Broyden's update: the least change of the slopes with which they predict a move's result."""
    return slopes + np.outer(change - slopes @ move, move / (move @ move))


def _held_to(plane: Plane, matrix: Array, residuals: Array) -> tuple[Array, Array]:
    """A least-squares problem with one more row, which keeps its solution on a plane."""
    weight = _PLANE_WEIGHT * _norm(residuals)
    return np.vstack([matrix, weight * plane.normal]), np.append(
        residuals, -weight * plane.distance
    )


def _best_move(matrix: Array, residuals: Array, room: Array, radius: float) -> Array:
    """`_damped_step`, with the least damping that keeps it within a radius."""
    damping, least = 0.0, np.linalg.svd(matrix, compute_uv=False)[-1]
    while _norm(move := _damped_step(matrix, residuals, room, damping)) > radius:
        damping = max(_DAMPING_GROWTH * damping, least)
    return move


def _damped_step(matrix: Array, residuals: Array, room: Array, damping: float) -> Array:
    """The step within two rows of bounds with least ``|residuals + matrix step, damping step|``."""
    movable, step, scale = room[0] < room[1], np.zeros(matrix.shape[1]), _norm(residuals) or 1.0
    if count := movable.sum():
        rows = np.vstack([matrix[:, movable], damping * np.eye(count)]) / scale
        wanted = np.pad(-residuals / scale, (0, count))
        step[movable] = lsq_linear(rows, wanted, tuple(room[:, movable]), "bvls").x
    return step
