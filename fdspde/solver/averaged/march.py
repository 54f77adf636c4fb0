"""Take values on a grid in x and V through time steps, between two events.

The values obey the *averaged equation*, the PDE for the mean of ``u`` given V. `generator`
tabulates its coefficients, one kernel assembles its matrices, and another takes the ADI steps.
"""

import math
from collections.abc import Collection, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...common.arrays import Array, along_axis, padded
from ...grids.differences import central_matrix
from ...jumps.table import JumpTable
from ...kernels.adi import march
from ...kernels.assembly import assemble
from ...kernels.averaged_layout import work_size
from ...model import Model
from .generator import Generator
from .jumps import ABSENT, Constraints, SplitJumps

# A step is damped unless this share of its length has passed since the last kink.
_SMOOTHING_SHARE = 0.26

# The most node-steps in one call of the kernel, which Ctrl-C cannot stop.
_MOST_WORK = 2**25

#: The ``conditions`` of an axis that has none at either end.
FREE = np.full((2, 2), np.nan)

_UNCONSTRAINED = Constraints(ABSENT, ABSENT, np.empty(0))


class Floor(NamedTuple):
    """A lower bound on the values, which is ``scales[k] * values`` at the time ``k``."""

    values: Array
    """Of shape ``(layers, nodes in x, nodes in V or 1)``."""
    scales: Array
    """A number for each time of a call of `AveragedMarch.back`, from the earlier to the later."""


def damped_steps(times: list[float], kinks: Collection[int]) -> Array:
    """1 for each step that a backward sweep takes so soon after a kink that it must damp it."""
    damped, kink = [0.0] * (len(times) - 1), math.inf
    for i in range(max(kinks, default=0), 0, -1):
        kink = times[i] if i in kinks else kink
        damped[i - 1] = float(kink - times[i] < _SMOOTHING_SHARE * (times[i] - times[i - 1]))
    return np.array(damped)


class AveragedMarch:
    """The averaged equation's steps. Values have the shape ``(layers, nodes in x, nodes in V)``.

    The matrices are built and factorised again only when a coefficient or the step changes.

    Args:
        model: Of one dimension, with one or two Markov factors.
        axes: The nodes in x, and those in each factor.
        times: The ends of the steps.
        kinks: The indices of the times at which the values may have kinks.
        conditions: For each end in x, two weights: the value there is a datum plus these multiples
            of the next two values, and the end's node stores the datum. With NaN the equation holds
            at that end, without its second derivatives in x.
        carries: Whether the ADI steps take the drift that compensates any jumps; see `SplitJumps`.
    """

    def __init__(
        self,
        model: Model,
        axes: Sequence[Array],
        times: Array,
        kinks: Collection[int],
        conditions: Array = FREE,
        carries: bool = False,
    ) -> None:
        table = JumpTable.of(model)
        self._jumps = SplitJumps(table, axes[0], times, conditions, carries) if table else None
        added_drift = self._jumps.drift if self._jumps else None
        self._generator = Generator(model, axes[0], axes[1:], added_drift)
        self._times, self._lengths = times.tolist(), times[1:] - times[:-1]
        self._damped = damped_steps(self._times, kinks)
        self._axes, self._conditions = np.concatenate(axes), conditions
        self._sizes = np.array([len(axis) for axis in axes], np.intp)
        self._work, self._assembled = np.zeros(work_size(self._sizes)), False

    def back(
        self,
        u: Array,
        later: int,
        earlier: int,
        data: Array | None = None,
        floor: Floor | None = None,
    ) -> Array:
        """The values at ``times[earlier]`` from ``u`` at ``times[later]``, which is overwritten.

        The boundary ``data`` have the shape ``(times, 2 ends, nodes in V or 1)``, earliest first.
        NaN, the default, keeps the datum that ``u`` stores. An end with no condition ignores them.
        """
        u, count = self._checked(u, earlier, later), later + 1 - earlier
        data = np.full((count, 2, 1), np.nan) if data is None else data
        if data.shape not in ((count, 2, 1), (count, 2, u.shape[2])):
            raise ValueError(f"data must fit {count} times and the shape {u.shape}")
        values, scales = floor or (ABSENT, np.empty(count))
        if floor and not (values.shape in (u.shape, (*u.shape[:2], 1)) and len(scales) == count):
            raise ValueError(f"floor must fit {count} times and the shape {u.shape}")
        data, scales = data[::-1].copy(), scales[::-1].copy()
        if self._jumps:
            self._jumps.back(self._one_back, u, later, earlier, Constraints(data, values, scales))
            return u
        for end in range(later, earlier, -(most := self._steps_at_once(u))):
            remaining = Constraints(data[later - end :], values, scales[later - end :])
            self._run(u, max(end - most, earlier), end, remaining, backward=True)
        return u

    def forward(self, weights: Array, earlier: int, later: int) -> Array:
        """The transpose of `back` without ``data`` or ``floor``. It overwrites ``weights``."""
        weights = self._checked(weights, earlier, later)
        if self._jumps:
            self._jumps.forward(self._one_forward, weights, earlier, later)
            return weights
        for start in range(earlier, later, most := self._steps_at_once(weights)):
            self._run(weights, start, min(start + most, later), _UNCONSTRAINED, backward=False)
        return weights

    def volatility_slopes(self, weights: Array, u: Array, i: int) -> Array:
        """The derivative of ``sum(weights * u)`` over step ``i``, in the log volatility at each x.

        The arguments are the means of the step's two ends, and the step is the latest one taken.
        The generator's derivative is ``a d2/dx2 + sum over k of cov(X, V[k]) d2/dx dV[k]``.
        """
        loadings, beta = self._generator.table[2:], self._generator.dynamics[:, 1:]
        in_x, curvature, *in_v = self._differences
        by_node = (loadings**2).sum(axis=0) * (weights * along_axis(curvature, u)).sum(axis=0)
        if beta.any():
            slope = along_axis(in_x, u).reshape(len(u), *self._sizes)
            for k, matrix in enumerate(in_v):
                mixed = along_axis(matrix, slope, 2 + k).reshape(u.shape)
                covariance = np.einsum("jnv,jv->nv", loadings[:-1], beta[k])
                by_node += covariance * (weights * mixed).sum(axis=0)
        return self._lengths[i] * by_node.sum(axis=1)

    @cached_property
    def _differences(self) -> list[sparse.csr_array]:
        """The first and the second difference in x, and then the first in each random factor."""
        x, *factors = np.split(self._axes, self._sizes.cumsum()[:-1])
        in_v = (
            central_matrix(v, 1) if len(v) > 2 else sparse.csr_array((len(v),) * 2) for v in factors
        )
        return [central_matrix(x, 1), central_matrix(x, 2), *in_v]

    def _one_back(self, u: Array, i: int, constraints: Constraints) -> None:
        self._run(u, i, i + 1, constraints, backward=True)

    def _one_forward(self, weights: Array, i: int) -> None:
        self._run(weights, i, i + 1, _UNCONSTRAINED, backward=False)

    def _checked(self, u: Array, earlier: int, later: int) -> Array:
        """Check the arguments of a march, and return ``u`` as contiguous doubles."""
        if u.shape[1:] != (shape := self._generator.table.shape[1:]):
            raise ValueError(f"u must have layers of the shape {shape}, got {u.shape}")
        if not 0 <= earlier <= later < len(self._times):
            raise ValueError(f"no steps lead from time {earlier} to {later}")
        return padded(u, lanes=1)

    def _steps_at_once(self, u: Array) -> int:
        return 1 + _MOST_WORK // u.size if self._generator.steady else 1

    def _run(
        self, u: Array, start: int, end: int, constraints: Constraints, backward: bool
    ) -> None:
        """Take the steps between two indices of time in one call of the kernel."""
        generator, grid = self._generator, (self._work, self._sizes)
        if generator.move_to((self._times[start] + self._times[end]) / 2) or not self._assembled:
            assemble(*grid, self._axes, generator.table, generator.dynamics, self._conditions)
            self._assembled = True
        order = -1 if backward else 1
        lengths, damped = (own[start:end][::order].copy() for own in (self._lengths, self._damped))
        data, floor, scales, lift = constraints
        bounds = data, floor if len(floor) else None, scales, lift
        transposed = not backward
        checksum = march(*grid, self._conditions, u, lengths, damped, transposed, *bounds)
        if not math.isfinite(checksum):
            raise FloatingPointError("the averaged equation's steps gave NaN or infinity")
