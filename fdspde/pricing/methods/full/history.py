"""What a backward sweep passes on its way: where to exercise, and the values over time."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ....common.arrays import Array
from ....drivers.paths import Paths
from ..frame import volatility_at_spot
from ..grid.exercise_boundary import QUANTILES, ExerciseBoundary, crossing
from ..simulation.exercise_rule import Basis, ExerciseRule, Waiting, corners
from ..survey.quantiles import QuantileScales
from ..survey.scales import SHARES
from .backward import Marches, Sweep

_REPORTED = [SHARES.index(share) for share in QUANTILES]


def _around(axes: list[Array], state: Array) -> tuple[Any, Array]:
    """The nodes in V around a state, and their weights."""
    nodes, weights = corners(axes, state[:, None])
    return nodes[weights > 0], weights[weights > 0]


def _contact(spots: Array, paid: Array, u: Array) -> float:
    """The edge of a region where the values rest on the payment, and leave it like a parabola."""
    root = np.sqrt(np.maximum(u - paid, 0))
    rests = (u - paid <= 1e-10 * paid) & (paid > 0)
    edges = np.flatnonzero(rests[4:-3] != rests[3:-4]) + 3
    if not len(edges):
        return np.nan
    j = edges[np.argmin(paid[edges] + paid[edges + 1])]
    # The first free node is too near the edge to be trusted.
    inside, near, far = (j - 1, j + 2, j + 3) if rests[j] else (j + 2, j - 1, j - 2)
    edge = spots[near] - root[near] * (spots[far] - spots[near]) / max(
        root[far] - root[near], 1e-99
    )
    return float(np.clip(edge, *sorted(spots[[inside, near]])))


def boundary(sweep: Sweep, sketch: QuantileScales) -> ExerciseBoundary:
    """Where exercise begins in the contract's first layer, by sweeping again."""
    frame, rows = sweep.mesh.frame, dict[int, Any]()
    for i, dated, u in sweep.values({}, stepwise=True):
        right = dated or (sweep.right(i) if i in sweep.window[:-1] else None)
        if right is None or not i or right.t >= right.terms.maturity:
            continue
        spots, states = right.spots, sketch.states(right.t)[:, _REPORTED]
        paid, edges = np.broadcast_to(right.paid(sweep.v)[: len(spots)], u.shape[1:]), []
        for state in states.T:
            nodes, weights = _around(sweep.mesh.axes, state)
            found = [
                crossing(spots, pay, pay - waiting) if dated else _contact(spots, pay, waiting)
                for pay, waiting in zip(paid.T[nodes], u[0].T[nodes], strict=True)
            ]
            edges.append(weights @ found)
        volatility = volatility_at_spot(frame, right.t, states)
        order = np.argsort(volatility)
        if i not in rows or np.isnan(rows[i][2]).all():
            rows[i] = [right.t] * len(edges), volatility[order], np.array(edges)[order]
    table = np.array([rows[i] for i in sorted(rows)]).reshape(-1, 3, len(QUANTILES))
    return ExerciseBoundary(table[:, 0, 0], table[:, 1], table[:, 2])


def rule(sweep: Sweep) -> ExerciseRule:
    """The value of waiting at each chance to exercise after today, by sweeping again."""
    found, marches, later = dict[int, Waiting](), Marches(), np.empty(0)
    for i, right, u in sweep.values(marches, stepwise=True):
        if right is not None:
            found[i] = right.waiting(i, u.reshape(-1, u.shape[2]).copy())
            continue
        if i and i in sweep.window[:-1] and i not in found:
            # The values rest on the amount of exercise, so a step without it gives waiting's.
            free = sweep.stepped(marches, sweep.timeline.regions[i], later, i + 1, i)
            found[i] = sweep.right(i).waiting(i, free.reshape(-1, free.shape[2]))
        later = u.copy()
    values = [found[i] for i in sorted(found)]
    return ExerciseRule(sweep.mesh.frame, values, partial(_in_v, sweep.mesh.axes))


def _in_v(axes: list[Array], paths: Paths) -> Callable[[int, int], Basis]:
    return lambda i, _: corners(axes, paths.v[i])


def field(sweep: Sweep, sketch: QuantileScales, spots: Array) -> Array:
    """The first layer's value at the median of V, in the money of its time, by time and spot."""
    (frame, grid, axes, times), rows = sweep.mesh, []
    for i, right, u in sweep.values({}, stepwise=True):
        if right is None:
            t = times.item(i)
            nodes, weights = _around(axes, sketch.states(t)[:, SHARES.index(0.5)])
            values = u[0][:, nodes] @ weights / frame.present(t)
            rows.append(np.interp(spots, frame.spots(t, grid.points), values))
    return np.array(rows[::-1])
