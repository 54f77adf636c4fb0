"""The time steps of a `MultiAsset` on a grid in its spots.

Each asset's coefficients depend only on its own spot and its own factors. So they are evaluated
along one axis at a time, and the generator is a sum of Kronecker products; see `kernels.kronecker`.

Given a path of V, a part of each spot's noise is known: that of its own factors, and the share of
its own motion B-hat that the other assets' factors reveal. That part *shifts* the spot. The rest
diffuses it, with the correlations that remain. If V is not random, all of the noise diffuses.
"""

import math
from collections.abc import Collection
from functools import cached_property

import numpy as np
from scipy import sparse

from ....common import buffers
from ....common.arrays import Array, along_axis, padded
from ....common.cancellation import checkpoint
from ....drivers.correlated import mixed
from ....drivers.paths import Paths
from ....evaluation.reading import Reader
from ....grids.differences import central_bands, central_matrix
from ....kernels.kronecker import step, work_size
from ....operators.algebra import EXPONENTIAL_POLE, EXPONENTIAL_SERIES
from ....solver.averaged.march import damped_steps
from ....solver.propagators import Control
from ..frame import Frame
from .boxes import Box

#: By the count of axes, the least weight for which the modified Craig-Sneyd scheme is stable at any
#: correlations (in 't Hout and Mishra). The grid takes no more assets than these.
THETA = {2: 1 / 3, 3: 6 / 13, 4: 0.593}


def _differences(x: Array, on_barrier: list[bool]) -> Array:
    """By node, the three bands of ``d/dx``, of ``d2/dx2``, and of ``d/dx`` in a mixed derivative.

    An open end has only a one-sided slope, so the value is linear there. One on a barrier has none.
    """
    bands = np.stack([central_bands(x, order) for order in (1, 2, 1)], axis=1)
    if not on_barrier[0]:
        bands[0, 0, 1:] = np.array([-1, 1]) / (x[1] - x[0])
    if not on_barrier[1]:
        bands[-1, 0, :2] = np.array([-1, 1]) / (x[-1] - x[-2])
    return bands


class BasketMarch:
    """Steps values of the shape ``(layers, nodes of a box, paths)``.

    Args:
        frame: A `MultiAsset`.
        box: The nodes, and the barrier that they end on.
        paths: Of the model's driver. A single path stands for a V that is not random.
        kinks: The indices of the times at which the values may have kinks.
        random: Whether the paths are draws of a random V.
    """

    def __init__(
        self, frame: Frame, box: Box, paths: Paths, kinks: Collection[int], random: bool
    ) -> None:
        self._frame, self._box, self._paths, self._random = frame, box, paths, random
        self._times, self._kinks = paths.times.tolist(), sorted(kinks)
        self._damped = damped_steps(self._times, kinks)
        self._on_barrier = [
            [side.ends_at(end, x.item(-end)) for end in (0, 1)]
            for side, x in zip(box.sides, box.axes, strict=True)
        ]
        self._differences = [*map(_differences, box.axes, self._on_barrier)]
        self._readers = [Reader(part, trace=False) for part in frame.parts]
        self._work: Array | None = None
        self._integrals = []
        for rows, facts in zip(frame.couplings.rows, frame.facts.parts, strict=True):
            own = paths.factors(rows)
            v, increments = own.integrals(facts.separates)
            self._integrals.append((v if random else (own.v[1:] + own.v[:-1]) / 2, increments))

    def back(self, u: Array, later: int, earlier: int, control: Control | None = None) -> Array:
        """The values at ``times[earlier]``, from those at ``times[later]``. It overwrites those."""
        shape = math.prod(self._box.shape), len(self._paths)
        if u.shape[1:] != shape:
            raise ValueError(f"u must have layers of the shape {shape}")
        u = padded(u) if self._random else padded(u, lanes=1)
        differences = np.concatenate(self._differences)
        for i in range(later - 1, earlier - 1, -1):
            self._pay_on_barrier(u, (self._times[i] + self._times[i + 1]) / 2)
            # The shift does not quite commute with the rest. Alternating their order cancels that.
            since_kink = next((k for k in self._kinks if k > i), later) - 1 - i
            self._step(u, i, differences, *self._coefficients(i), bool(since_kink % 2))
            if control:
                control(u, i)
        self._pay_on_barrier(u, self._times[earlier])
        return u[..., : shape[1]]

    def forward(self, weights: Array, earlier: int, later: int) -> Array:
        """Take weights forward, by the same scheme on the transposed generator. V is not random.

        The kernel multiplies each band by a coefficient. Here the bands hold the coefficients
        already, so that the products can be transposed, and the kernel is given ones.
        """
        assert not self._random
        weights, differences = padded(weights, lanes=1), np.concatenate(self._differences)
        slope, curvature, inner = differences.swapaxes(0, 1)
        for i in range(earlier, later):
            (drift, deviation, shift), correlation = self._coefficients(i)
            generator = drift * slope + deviation**2 / 2 * curvature
            bands = np.stack([generator, 0 * generator, deviation * inner], axis=1)
            lower, main, upper = np.moveaxis(bands, 2, 0)
            transposed = np.stack([np.roll(upper, 1, 0), main, np.roll(lower, -1, 0)], axis=2)
            ones = np.array([np.ones(shift.shape), np.ones(shift.shape), shift])
            self._step(weights, i, transposed, ones, correlation, alternate=False)
            self._set_on_barrier(weights, 0.0)
        return weights

    def volatility_slopes(self, weights: Array, u: Array, i: int) -> list[Array]:
        """The derivative of ``sum(weights * u)`` over step ``i``, in each asset's log volatility.

        The arguments are the means of the step's two ends, and ``u`` is changed. The results are by
        node. In the terms of `kernels.kronecker`, the generator's derivative for the axis ``j`` is
        ``deviation**2 d2/dx2 + sum over the other k of correlation[j, k] D_j D_k``.
        """
        shape, (table, correlation) = self._box.shape, self._coefficients(i)
        self._pay_on_barrier(u, (self._times[i] + self._times[i + 1]) / 2)
        weights, u = (values.reshape(len(values), *shape) for values in (weights, u))
        deviations = np.split(table[1, :, 0], np.cumsum(shape[:-1]))
        axes = list(enumerate(zip(deviations, self._matrices, strict=True), start=1))
        moves = [along_axis(first * own[:, None], u, axis) for axis, (own, (first, _)) in axes]
        slopes = []
        for axis, (own, (first, second)) in axes:
            others = np.zeros(u.shape)
            for k, move in enumerate(moves):
                if k != axis - 1:
                    others += correlation[axis - 1, k, 0] * move
            change = along_axis(second * own[:, None], u, axis) + along_axis(first, others, axis)
            rest = tuple(k for k in range(u.ndim) if k != axis)
            slopes.append(own * (weights * change).sum(axis=rest))
        return slopes

    @cached_property
    def _matrices(self) -> list[tuple[sparse.csr_array, sparse.csr_array]]:
        """The first and the second difference along each axis."""
        return [(central_matrix(x, 1), central_matrix(x, 2)) for x in self._box.axes]

    def _step(
        self, u: Array, i: int, bands: Array, table: Array, correlation: Array, alternate: bool
    ) -> None:
        checkpoint()  # raises if the task was cancelled
        sizes = np.array(self._box.shape)
        if self._work is None:
            self._work = buffers.filled((work_size(sizes, u.shape[2]),), 0.0)
        scheme = THETA[len(sizes)], bool(self._damped[i]), alternate
        exponential = EXPONENTIAL_POLE, np.array(EXPONENTIAL_SERIES)
        total = step(self._work, u, sizes, bands, table, correlation, *scheme, *exponential)
        if not math.isfinite(total):
            raise FloatingPointError("the steps on several assets gave NaN or infinity")

    def _pay_on_barrier(self, u: Array, t: float) -> None:
        if np.any(self._on_barrier):
            self._set_on_barrier(u, self._box.pay * self._frame.present(t))

    def _set_on_barrier(self, u: Array, value: float) -> None:
        by_axes = u.reshape(len(u), *self._box.shape, -1)
        for axis, ends in enumerate(self._on_barrier, start=1):
            for end in np.flatnonzero(ends):
                np.moveaxis(by_axes, axis, 0)[-end] = value

    def _coefficients(self, i: int) -> tuple[Array, Array]:
        """A step's drift, deviation and shift by node and path, and its correlations."""
        t, dt = (self._times[i] + self._times[i + 1]) / 2, self._times[i + 1] - self._times[i]
        couplings, factors = self._frame.couplings, self._paths.v.shape[1]
        correlation = np.array(couplings.correlation)[..., None]
        if self._random:
            revealed, hidden = np.split(couplings(t, self._paths.v[i]).spots, [factors], axis=1)
            known_noise = mixed(revealed, self._paths.dB[i])
            covariance = np.einsum("ikp,jkp->ijp", hidden, hidden)
            hidden_share = covariance.diagonal().T
            roots = np.sqrt(hidden_share)
            correlation = covariance / np.maximum(roots[:, None] * roots, 1e-300)

        table = np.zeros((3, sum(self._box.shape), len(self._paths)))
        by_asset = np.split(table, np.cumsum(self._box.shape[:-1]), axis=1)
        for asset, (drift, deviation, shift) in enumerate(by_asset):
            reader, x = self._readers[asset], self._box.axes[asset]
            v, increments = (array[i] for array in self._integrals[asset])
            drift[:] = dt * reader.dense("mu", t, x[None, :, None], v)[0]
            loadings = reader.dense("diffusion", t, x[None, :, None], v)
            if not self._random:
                deviation[:] = np.sqrt(dt * (loadings**2).sum(axis=0))
                continue
            shared, own = loadings[: len(v)], loadings[len(v) :]
            own = own[0] if couplings.states_rho[asset] else np.sqrt((own**2).sum(axis=0))
            deviation[:] = own * np.sqrt(dt * hidden_share[asset])
            shift[:] = np.einsum("knp,kp->np", shared, increments) + own * known_noise[asset]
            # The shift is a Stratonovich integral, so the drift loses half of b * db/dx.
            known = [*shared, own * np.sqrt(np.maximum(1 - hidden_share[asset], 0))]
            drift -= dt / 2 * sum(b * _slope(self._differences[asset], b) for b in known)
        return table, np.ascontiguousarray(correlation)


def _slope(differences: Array, values: Array) -> Array:
    """The grid's own first difference of values by node and path."""
    lower, main, upper = differences[:, 0].T[..., None]
    slope = main * values
    slope[1:] += lower[1:] * values[:-1]
    slope[:-1] += upper[:-1] * values[1:]
    return slope
