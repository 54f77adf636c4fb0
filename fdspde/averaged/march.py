"""Take values on a grid in x and V through time steps."""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..kernels import averaged
from ..model import Model
from .generator import Generator

# The implicit weight, by the count of factors. Each is the least that is stable with mixed
# derivatives (in 't Hout and Welfert) among those that let a damped step share the factorisation.
_THETA = {1: 1 / 3, 2: 1 / 2}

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
        data: By time, end, and node in V or 1. With NaN, as by default, a datum is held.
    """

    def __init__(
        self,
        model: Model,
        axes: Sequence[Array],
        times: Array,
        rough: Collection[int],
        leans: Array = FREE,
        data: Array | None = None,
    ) -> None:
        self.generator, self._times = Generator(model, axes[0], axes[1:]), times.tolist()
        self._axes, self._theta = np.concatenate(axes), _THETA[len(axes) - 1]
        sizes = np.array([len(axis) for axis in axes], np.intp)
        self._grid, self._leans = (averaged.workspace(sizes), sizes), leans
        self._shape, self._assembled = self.generator.table.shape[1:], (b"", b"")
        self._data = np.full((len(times), 2, 1), np.nan) if data is None else data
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
        source: Array | None = None,
        floor: Floor | None = None,
    ) -> Array:
        """The values at ``times[earlier]`` from ``u`` at ``times[later]``, which is used up.

        ``source`` is added to ``-du/dt``. With a ``floor`` it is what holds the values up: a
        contiguous array that starts as zeros, and is updated for the next call.
        """
        u, most = self._checked(u, earlier, later)
        if floor and (source is None or floor.values.shape not in (u.shape, (*u.shape[:2], 1))):
            raise ValueError(f"a floor needs a source, and must fit the shape {u.shape}")
        if source is not None and source.shape != u.shape:
            raise ValueError(f"source must have the shape {u.shape}, got {source.shape}")
        for end in range(later, earlier, -most):
            start = max(end - most, earlier)
            scales = floor.scales[start - earlier : end + 1 - earlier] if floor else self._lengths
            self._run(u, start, end, -1, source, floor and floor.values, scales[::-1].copy())
        return u

    def forward(self, weights: Array, earlier: int, later: int) -> Array:
        """The transpose of `back` for data that are held. It uses up ``weights``."""
        weights, most = self._checked(weights, earlier, later)
        for start in range(earlier, later, most):
            self._run(weights, start, min(start + most, later), 1, None, None, self._lengths)
        return weights

    def _checked(self, u: Array, earlier: int, later: int) -> tuple[Array, int]:
        """``u`` as the kernel takes it, and the most steps that one call may take."""
        if u.shape[1:] != self._shape:
            raise ValueError(f"u must have layers of the shape {self._shape}, got {u.shape}")
        if not 0 <= earlier <= later < len(self._times):
            raise ValueError(f"no steps lead from time {earlier} to {later}")
        return np.ascontiguousarray(u, float), 1 + self.generator.steady * _MOST_WORK // u.size

    def _assemble(self) -> None:
        tables = self.generator.table, self.generator.dynamics
        averaged.assemble(*self._grid, self._axes, *tables, self._leans)

    def _run(
        self,
        u: Array,
        start: int,
        end: int,
        direction: int,
        source: Array | None,
        floor: Array | None,
        scales: Array,
    ) -> None:
        generator = self.generator
        if not generator.steady:
            generator.move_to((self._times[start] + self._times[end]) / 2)
            tables = generator.table.tobytes(), generator.dynamics.tobytes()
            if tables != self._assembled:
                self._assemble()
                self._assembled = tables
        total = averaged.march(
            *self._grid,
            self._leans,
            u,
            self._lengths[start:end][::direction].copy(),
            self._damped[start:end][::direction].copy(),
            self._theta,
            direction > 0,
            self._data[start : end + 1][::direction].copy(),
            _NONE if source is None else source,
            _NONE if floor is None else floor,
            scales,
        )
        if not math.isfinite(total):
            raise FloatingPointError("the averaged equation's steps gave NaN or infinity")
