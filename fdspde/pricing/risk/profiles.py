"""A solution across the spots: its prices there, the spot's density, and where exercise begins.

A solve on a grid gives the value at every node, so other spots near the model's cost little or
nothing more. Far from it the nodes thin out, and a price there would be inaccurate.
"""

from __future__ import annotations

from typing import NamedTuple

import attrs
import numpy as np

from ...common import validation as check
from ...common.arrays import Array
from ...common.caching import cached_method
from ..contracts.european import European
from ..contracts.payoffs import Spike
from ..contracts.terms import Strip
from ..errors import warn
from ..methods.grid.exercise_boundary import ExerciseBoundary
from ..methods.grid.spot_axis import served
from ..methods.query import Query
from ..methods.today import opening
from .implied import forwards_from
from .solution import Solution

# The spots of a curve that is read off the grid. They cost nothing, and draw a smooth line.
_CURVE_SPOTS = 101

# The spots of a curve for which the method must solve again. They all add to its time.
_COSTLY_CURVE_SPOTS = 21

# The spots of the value along a path, enough for smooth contours.
_FIELD_SPOTS = 200

# The width of the payment that samples the density, in standard deviations of the spot. It is far
# narrower than any cell of a grid.
_SPIKE_WIDTH = 1e-4


class SpotCurve(NamedTuple):
    """The price over a range of spots, which is the first axis of each array.

    Example:
        >>> curve = fd.price(model, put, seed=0).curve
        >>> bool(np.all(np.diff(curve.price) < 0))
        True
    """

    spot: Array
    """The spots; with several assets, those of the first, the others being held."""
    price: Array
    """The prices."""
    stderr: Array
    """The sampling errors of the prices."""


def at_spots(solution: Solution, spots: tuple[float, ...]) -> Solution:
    """The solution at one spot for each asset, or at several spots of its only asset."""
    problem = solution.problem
    if solution.assets == 1:
        points: tuple[tuple[float, ...], ...] = tuple((spot,) for spot in spots)
    elif len(spots) == solution.assets:
        points = (spots,)
    else:
        raise ValueError(f"spot must have {solution.assets} entries, got {len(spots)}")
    alive = opening(problem.strip.members[-1], problem.frame, np.transpose(points)).alive
    for point, needs_grid in zip(points, alive, strict=True):
        if needs_grid:  # a contract that ends today has a known value at any spot
            _require_served(solution, point)
    return solution.at(points)


def _require_served(solution: Solution, point: tuple[float, ...]) -> None:
    for asset, spot in enumerate(point):
        lowest, highest = _served_range(solution, point, asset)
        if spot != solution.problem.frame.spot[asset] and not lowest <= spot <= highest:
            raise ValueError(
                f"spot={check.show(np.squeeze(point))} is outside the range that this solve "
                f"serves accurately, {lowest:.6g} to {highest:.6g}; price a model with that spot"
            )


def _served_range(solution: Solution, point: tuple[float, ...], asset: int) -> Array:
    """The lowest and highest spot of an asset that are read accurately, the others at ``point``."""
    resolved = served(solution.problem.frame, solution.survey.scales, point, asset)
    return solution.run.method.served(resolved, asset)


def _served_spots(solution: Solution, count: int) -> Array:
    """Spots of the first asset across its served range, evenly spaced in their logarithm."""
    lowest, highest = _served_range(solution, solution.points[0], 0)
    return np.geomspace(lowest, highest, count)


@cached_method
def spot_curve(solution: Solution) -> SpotCurve:
    """The prices across the served range of the first asset."""
    on_grid = solution.run.serves(Query(points=()))
    spots = _served_spots(solution, _CURVE_SPOTS if on_grid else _COSTLY_CURVE_SPOTS)
    _, *other_assets = solution.points[0]
    along = solution.at(tuple((spot, *other_assets) for spot in spots.tolist()))
    prices, stderr = along.value().reshape(along.shape), along.stderr().reshape(along.shape)
    return SpotCurve(spots, prices, stderr)


def density(solution: Solution, spots: tuple[float, ...]) -> tuple[Array, Array]:
    """The density of the spot at maturity and its standard error, by point, maturity and spot.

    A narrow payment of area 1 around a spot is worth the discounted density there. One such payment
    for each spot is priced under the solution's own plan.
    """
    problem, run, scales = solution.problem, solution.run, solution.survey.scales
    maturities = problem.strip.maturities
    european = solution.assets == 1 and problem.terms.vanilla is not None
    if not (european and maturities[0] > 0 and run.method.has_density):
        raise ValueError(
            "density needs a European contract on one asset, a positive maturity, and "
            "FullPDE, or MixedPDE with a stepper other than the paper's"
        )
    lowest = 2 * scales.shift[0]
    if min(spots) < lowest:
        warn(f"the density below {lowest:g} is not resolved, as 0 absorbs")
    (spot,) = problem.frame.spot
    width = _SPIKE_WIDTH * scales.core[0] * min(*spots, spot)
    spikes = Strip.of(European(Spike(spots, width), maturities), (spot,))
    job = run.job.with_problem(attrs.evolve(problem, strip=spikes, hedged=False))
    prices = run.summary(run.readings(Query(solution.points), job))
    shape = len(solution.points), len(maturities), len(spots)
    discounts = forwards_from(solution, spot).discounts[:, None]
    return prices.value.reshape(shape) / discounts, prices.stderr.reshape(shape) / discounts


def value_along_path(solution: Solution) -> tuple[Array, Array, Array]:
    """Times, spots, and the value u(t, x) by time and spot along one path of V."""
    spots = _served_spots(solution, _FIELD_SPOTS)
    one_price = solution.assets == 1 and not solution.problem.strip.shape
    found = solution.run.field(spots) if one_price else None
    if found is None:
        raise ValueError(
            "kind='field' needs one strike and one asset, priced by MixedPDE or FullPDE"
        )
    times, values = found
    return times, spots, solution.problem.terms.sign * values


def has_exercise_boundary(solution: Solution) -> bool:
    """Whether the contract has early exercise, and on one asset, where a level of spot marks it."""
    return solution.problem.terms.exercisable and solution.assets == 1


def exercise_boundary(solution: Solution) -> ExerciseBoundary:
    """Where the holder exercises. Several strikes add a first axis to all but the times."""
    by_price = solution.run.boundaries() if has_exercise_boundary(solution) else []
    if not by_price:
        raise ValueError("exercise_boundary needs a live Bermudan or American option on one asset")
    shape = (*solution.problem.strip.shape, *by_price[0].spot.shape)
    return ExerciseBoundary(
        times=by_price[0].times,
        volatility=np.reshape([boundary.volatility for boundary in by_price], shape),
        spot=np.reshape([boundary.spot for boundary in by_price], shape),
    )
