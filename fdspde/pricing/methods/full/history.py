"""What FullPDE's backward sweep passes on its way: where to exercise, and the values over time.

A price keeps only today's values, so each of these sweeps again, with observers.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from ....common.arrays import Array, Indices
from ....drivers.paths import Paths
from ....events import Moment
from ..frame import volatility_at_spot
from ..grid.exercise_boundary import QUANTILES, ExerciseBoundary, crossing
from ..grid.exercise_chance import ExerciseChance
from ..simulation.exercise_rule import Basis, ContinuationTable, ExerciseRule, corners
from ..survey.scales import SHARES, Scales
from .backward import ContractSweep

# Where the reported quantiles of the volatility stand among those of the scales.
_REPORTED = [SHARES.index(share) for share in QUANTILES]

# The times, volatilities and spots of a time at which no boundary has been found yet.
_NONE = np.full((3, 1), np.nan)


def _around(axes: list[Array], state: Array) -> tuple[Indices, Array]:
    """The nodes around one value of V, and their weights in a linear interpolation."""
    nodes, weights = corners(axes, state[:, None])
    return nodes[weights > 0], weights[weights > 0]


def _contact(spots: Array, paid: Array, u: Array) -> float:
    """The spot nearest the money at which ``u`` leaves the payment on exercise; NaN for none.

    By smooth pasting it leaves like a parabola, so the square root of the gap is a straight line
    that vanishes at the edge.
    """
    root = np.sqrt(np.maximum(u - paid, 0))
    rests = (u - paid <= 1e-10 * paid) & (paid > 0)
    edges = np.flatnonzero(rests[4:-3] != rests[3:-4]) + 3
    if not len(edges):
        return np.nan
    j = edges[np.argmin(paid[edges] + paid[edges + 1])]
    # The first free node is too near the edge to be trusted.
    inside, near, far = (j - 1, j + 2, j + 3) if rests[j] else (j + 2, j - 1, j - 2)
    slope = max(root[far] - root[near], 1e-99) / (spots[far] - spots[near])
    edge = spots[near] - root[near] / slope
    return float(np.clip(edge, *sorted(spots[[inside, near]])))


def boundary(sweep: ContractSweep, scales: Scales) -> ExerciseBoundary:
    """Where exercise begins in the contract's first layer, found by sweeping again."""
    mesh = sweep.mesh
    rows: dict[int, Array] = {}  # by index of time: times, volatilities and spots

    def locate(chance: ExerciseChance, u: Array, moment: Moment, floored: bool = False) -> None:
        """``u`` is the value of waiting or, if ``floored``, its maximum with the payment."""
        i, spots = moment.index, chance.spots
        if not i or chance.t >= chance.terms.maturity or not np.isnan(rows.get(i, _NONE)[2]).all():
            return
        states = scales.states(chance.t)[:, _REPORTED]
        paid, edges = np.broadcast_to(chance.paid(mesh.v)[: len(spots)], u.shape[1:]), []
        for state in states.T:
            nodes, weights = _around(mesh.axes, state)
            found = [
                _contact(spots, pay, value) if floored else crossing(spots, pay, pay - value)
                for pay, value in zip(paid.T[nodes], u[0].T[nodes], strict=True)
            ]
            edges.append(weights @ found)
        volatility = volatility_at_spot(mesh.frame, chance.t, states)
        rows[i] = np.array([[chance.t] * len(edges), volatility, edges])[:, np.argsort(volatility)]

    def in_window(u: Array, moment: Moment) -> None:
        if moment.index in sweep.steps.window[:-1]:
            locate(sweep.steps.chance_after(moment.index), u, moment, floored=True)

    sweep.values(locate, in_window)
    table = np.array([rows[i] for i in sorted(rows)]).reshape(-1, 3, len(QUANTILES))
    return ExerciseBoundary(table[:, 0, 0], table[:, 1], table[:, 2])


def rule(sweep: ContractSweep) -> ExerciseRule:
    """The value of waiting at each opportunity to exercise after today, found by sweeping again."""
    found: dict[int, ContinuationTable] = {}
    later = np.empty(0)

    def keep(chance: ExerciseChance, u: Array, moment: Moment) -> None:
        found[moment.index] = chance.continuation(moment.index, u.reshape(-1, u.shape[2]).copy())

    def in_window(u: Array, moment: Moment) -> None:
        nonlocal later
        i, steps = moment.index, sweep.steps
        if i and i in steps.window[:-1] and i not in found:
            # Here u includes exercise, so the last step is taken again without it.
            keep(steps.chance_after(i), steps.without_exercise(later, i + 1, i), moment)
        later = u.copy()

    sweep.values(keep, in_window)
    values = [found[i] for i in sorted(found)]
    return ExerciseRule(sweep.mesh.frame, values, partial(_in_v, sweep.mesh.axes))


def _in_v(axes: list[Array], paths: Paths) -> Callable[[int, int], Basis]:
    """The rule's functions of V along some paths: the hat functions of the nodes in V."""
    return lambda i, _: corners(axes, paths.v[i, : len(axes)])


def field(sweep: ContractSweep, scales: Scales, spots: Array) -> Array:
    """The first layer's value at the median of V, in the money of its time, by time and spot."""
    mesh = sweep.mesh
    rows = np.empty((len(mesh.times), len(spots)))

    def keep(u: Array, moment: Moment) -> None:
        t = moment.t
        nodes, weights = _around(mesh.axes, scales.states(t)[:, SHARES.index(0.5)])
        values = u[0][:, nodes] @ weights / mesh.frame.present(t)
        rows[moment.index] = np.interp(spots, mesh.frame.spots(t, mesh.grid.points), values)

    sweep.values(each_time=keep)
    return rows
