"""Take values on a grid in x and V through time steps."""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from ...common.arrays import Array
from ...jumps.table import JumpTable
from ...kernels.adi import march
from ...kernels.assembly import assemble
from ...kernels.averaged_layout import workspace
from ...model import Model
from .generator import Generator
from .jumps import SplitJumps

# A step is damped unless this share of its length has passed since the last kink.
_SMOOTHED = 0.26

# The most node-steps in one call of the kernel, which Ctrl-C cannot stop.
_MOST_WORK = 2**25

_NONE = np.empty((0, 0, 0))

#: The ``leans`` of two ends without conditions.
FREE = np.full((2, 2), np.nan)


class Floor(NamedTuple):
    """What the values may at no time fall below."""

    values: Array
    """By layer, node in x, and node in V or 1."""
    scales: Array
    """Their multiple at each of the times from the earlier to the later."""


class AveragedMarch:
    """The averaged equation's steps. Values have the shape ``(layers, nodes in x, nodes in V)``.

    The matrices are built and factorised again only when a coefficient or the step changes.

    Args:
        model: Of one dimension, with one or two Markov factors.
        axes: The nodes in x, and those in each factor.
        times: The ends of the steps.
        rough: The indices of the times at which the values may have kinks.
        leans: For each end in x, its condition: the value there is a datum plus these multiples of
            the next two. The end then stores its datum, as in `space`. With NaN the equation holds
            there, without its second derivatives in x.
        carries: For a model with jumps; see `SplitJumps`.
    """

    def __init__(
        self,
        model: Model,
        axes: Sequence[Array],
        times: Array,
        rough: Collection[int],
        leans: Array = FREE,
        carries: bool = False,
    ) -> None:
        table = JumpTable.of(model)
        self._jumps = jumps = table and SplitJumps(table, axes[0], times, leans, carries)
        self.generator = Generator(model, axes[0], axes[1:], jumps.drift if jumps else None)
        self._times = times.tolist()
        self._axes = np.concatenate(axes)
        sizes = np.array([len(axis) for axis in axes], np.intp)
        self._grid, self._leans = (workspace(sizes), sizes), leans
        self._shape, self._assembled = self.generator.table.shape[1:], False
        self._lengths, self._damped = times[1:] - times[:-1], np.zeros(len(times) - 1)
        kink = math.inf
        for i in range(max(rough, default=0), 0, -1):
            t = self._times[i]
            kink = t if i in rough else kink
            self._damped[i - 1] = kink - t < _SMOOTHED * (t - self._times[i - 1])
        if self.generator.steady:
            self._assemble()

    def back(
        self,
        u: Array,
        later: int,
        earlier: int,
        data: Array | None = None,
        floor: Floor | None = None,
    ) -> Array:
        """The values at ``times[earlier]`` from ``u`` at ``times[later]``, which is used up.

        ``data`` are those of the ends: by each of the times from the earlier to the later, end, and
        node in V or 1. With NaN, as by default, a datum is held. A free end ignores them.
        """
        u, most = self._checked(u, earlier, later)
        count = later + 1 - earlier
        data = np.full((count, 2, 1), np.nan) if data is None else data
        if data.shape not in ((count, 2, 1), (count, 2, u.shape[2])):
            raise ValueError(f"data must fit {count} times and the shape {u.shape}")
        values, scales = floor or (_NONE, np.empty(count))
        fits = values.shape in (u.shape, (*u.shape[:2], 1))
        if floor and not (fits and len(scales) == count):
            raise ValueError(f"floor must fit {count} times and the shape {u.shape}")
        if self._jumps:
            self._jumps.back(self._one_back, u, earlier, data, values, scales)
            return u
        for end in range(later, earlier, -most):
            start = max(end - most, earlier)
            own = slice(start - earlier, end + 1 - earlier)
            self._run(u, start, end, -1, data[own][::-1].copy(), values, scales[own][::-1].copy())
        return u

    def forward(self, weights: Array, earlier: int, later: int) -> Array:
        """The transpose of `back` for data that are held. It uses up ``weights``."""
        weights, most = self._checked(weights, earlier, later)
        if self._jumps:
            self._jumps.forward(self._one_forward, weights, earlier, later)
            return weights
        for start in range(earlier, later, most):
            end = min(start + most, later)
            self._run(weights, start, end, 1, _NONE, _NONE, self._lengths)
        return weights

    def _one_back(self, u: Array, i: int, *conditions: Array) -> None:
        self._run(u, i, i + 1, -1, *conditions)

    def _one_forward(self, weights: Array, i: int) -> None:
        self._run(weights, i, i + 1, 1, _NONE, _NONE, self._lengths)

    def _checked(self, u: Array, earlier: int, later: int) -> tuple[Array, int]:
        """``u`` as the kernel takes it, and the most steps that one call may take."""
        if u.shape[1:] != self._shape:
            raise ValueError(f"u must have layers of the shape {self._shape}, got {u.shape}")
        if not 0 <= earlier <= later < len(self._times):
            raise ValueError(f"no steps lead from time {earlier} to {later}")
        return np.ascontiguousarray(u, float), 1 + self.generator.steady * _MOST_WORK // u.size

    def _assemble(self) -> None:
        tables = self.generator.table, self.generator.dynamics
        assemble(*self._grid, self._axes, *tables, self._leans)
        self._assembled = True

    def _run(
        self,
        u: Array,
        start: int,
        end: int,
        direction: int,
        data: Array,
        floor: Array,
        scales: Array,
        lift: Array = _NONE,
    ) -> None:
        if not self.generator.steady:
            changed = self.generator.move_to((self._times[start] + self._times[end]) / 2)
            if changed or not self._assembled:
                self._assemble()
        total = march(
            *self._grid,
            self._leans,
            u,
            self._lengths[start:end][::direction].copy(),
            self._damped[start:end][::direction].copy(),
            direction > 0,
            data,
            floor if len(floor) else None,
            scales,
            lift,
        )
        if not math.isfinite(total):
            raise FloatingPointError("the averaged equation's steps gave NaN or infinity")
