"""The solver that users call for the averaged equation, the PDE for the mean of ``u`` given V."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ...boundaries import LinearExtrapolation
from ...common import validation as check
from ...common.arrays import Array
from ...drivers.base import Driver
from ...events import Event
from ...grids.base import Grid
from ...model import Model
from ..space import Space
from ..sweeps import checked_events, schedule_of, sweep_backward
from .generator import constant_paths, nodes_of, why_unsuitable
from .march import AveragedMarch


@attrs.frozen(eq=False)
class _WithBoundaryData:
    """Joins events, which see true boundary values, to the march, which stores the data there."""

    march: AveragedMarch
    space: Space
    data: Array
    """The boundary data, of shape ``(times, 2 ends, nodes in V)``."""

    def back(self, u: Array, later: int, earlier: int) -> Array:
        u = np.ascontiguousarray(u)
        self.space.to_state(u, self.data[later])
        u = self.march.back(u, later, earlier, self.data[earlier : later + 1])
        self.space.to_values(u, self.data[earlier])
        return u


@attrs.frozen
class AveragedSolver:
    r"""Solves for :math:`U(t, x, v)`, the mean of ``u`` given V, on a grid in ``x`` and in V.

    .. math:: -\partial_t U = L U + A U + \sum_{k,p} \beta_{pk} B_k\,\partial_{v_p} U

    :math:`A` is the generator of :math:`dV = \alpha\,dt + \beta\,dB`. The nodes in V stand where a
    :class:`BackwardSolver` has paths, so boundary conditions and events serve both. The scheme is
    of second order, and takes central differences on the grids' nodes.

    Args:
        model: Of one dimension, with one or two Markov factors.
        grid: In ``x``.
        v_grid: With an axis for each factor. Its ends take no condition: V does not diffuse across
            them, and stops there unless its drift points inward. If V has a lower bound at which
            its noise vanishes, start there, with nodes evenly spaced in ``sqrt(v - lower)``.
        boundaries: In ``x``: one condition, or a pair. By default :class:`LinearExtrapolation`.
        events: What happens to ``U`` on given dates.

    Example:
        >>> class Heat(fd.Model):
        ...     driver = fd.OrnsteinUhlenbeck(v0=1, kappa=0, volatility=1)
        ...     def mu(self, t, x, v): return 0
        ...     def sigma(self, t, x, v): return v
        >>> x, v = fd.UniformGrid(-20, 20, 81), fd.UniformGrid(-5, 7, 13)
        >>> solver = fd.AveragedSolver(Heat(), x, v)
        >>> U = solver.solve(lambda x, v: x**2, fd.time_grid(1, 32))
        >>> round(float(U[40, 6]), 2)  # at x = 0 and v = 1
        1.5
    """

    model: Model = check.field(check.instance, of=Model)
    grid: Grid = check.field(check.instance, of=Grid)
    v_grid: Grid = check.field(check.instance, of=Grid)
    boundaries: Any = LinearExtrapolation()
    events: Sequence[Event] = check.field(checked_events, ())
    _space: Space = attrs.field(init=False, repr=False, eq=False)

    def __attrs_post_init__(self) -> None:
        model = self.model
        driver = check.instance("the model's driver", getattr(model, "driver", None), of=Driver)
        if reason := why_unsuitable(model):
            raise ValueError(
                f"model must have one dimension and one or two Markov factors, but {reason}; use "
                "BackwardSolver"
            )
        for name, count in (("grid", 1), ("v_grid", driver.factors)):
            if len(axes := getattr(self, name).axes) != count:
                raise ValueError(f"{name} must have {count} axes, got {len(axes)}")
        for nodes in self.v_grid.axes:
            check.increasing("the nodes of v_grid", nodes, least=3)
        object.__setattr__(self, "_space", Space(self.grid, self.boundaries))

    def solve(self, terminal: Any, times: ArrayLike, *, rough: bool = True) -> Array:
        """``U`` at the first time, after that time's events, of shape ``(nodes, nodes in V)``.

        Args:
            terminal: The values at the last time: a function of ``(x, v)``, which it gets as a
                model does; or an array of the shape ``(nodes,)`` or ``(nodes, nodes in V)``.
                :func:`smooth` prepares one with kinks.
            times: The ends of the steps. They must hit the events' dates.
            rough: Whether the terminal values may have kinks. Pass False to continue a solve.
        """
        ends = np.array(check.increasing("times", times, least=2))
        space, last = self._space, len(ends) - 1
        axes = [np.array(nodes, dtype=float) for nodes in self.v_grid.axes]
        v = self.model.driver.restrict(nodes_of(axes))  # raised to V's lower bound
        count = v.shape[1]
        schedule, kinks = schedule_of(self.events, ends, first=0, last=last)
        kinks |= {last} if rough else set()
        march = AveragedMarch(
            self.model, [space.points[0].copy(), *axes], ends, kinks, space.neighbour_weights
        )
        data = np.empty((len(ends), 2, count))
        for t, row in zip(ends.tolist(), data, strict=True):
            row[...] = space.data(t, v.copy(), count)[:, :count]
        u, steps = self._start(terminal, v), _WithBoundaryData(march, space, data)
        return sweep_backward(u[None], steps, schedule, self.grid, constant_paths(ends, v))[0]

    def _start(self, terminal: Any, v: Array) -> Array:
        shape = self._space.size, v.shape[1]
        if callable(terminal):
            terminal = terminal(self._space.points.T.copy(), v.copy())
            terminal = np.atleast_2d(np.asarray(terminal, dtype=float))
        values = check.array("terminal", terminal)
        values = values[:, None] if values.ndim == 1 else values
        if values.shape not in ((), (1, 1), (shape[0], 1), (1, shape[1]), shape):
            raise ValueError(
                f"terminal must have the shape {shape[:1]} or {shape}, got {np.shape(terminal)}"
            )
        return np.broadcast_to(values, shape).copy()
