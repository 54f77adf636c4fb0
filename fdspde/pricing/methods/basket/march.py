"""The time steps of a `MultiAsset` on a grid in its spots.

Each asset's coefficients depend only on its own spot and its own factors. So they are evaluated
along one axis at a time, and the generator is a sum of Kronecker products; see `kernels.kronecker`.

Given a path of V, a part of each spot's noise is known: that of its own factors, and the share of
its own motion B-hat that the other assets' factors reveal. That part *shifts* the spot. The rest
diffuses it, with the correlations that remain. If V is not random, all of the noise diffuses.
"""

import math
from collections.abc import Collection

import numpy as np

from ....common import buffers
from ....common.arrays import Array, padded
from ....common.cancellation import checkpoint
from ....drivers.correlated import mixed
from ....drivers.paths import Paths
from ....evaluation.reading import Reader
from ....grids.differences import difference_weights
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
    around = np.lib.stride_tricks.sliding_window_view(x, 3)
    bands = np.zeros((len(x), 3, 3))
    bands[1:-1, 0] = bands[1:-1, 2] = difference_weights(around, x[1:-1], order=1)
    bands[1:-1, 1] = difference_weights(around, x[1:-1], order=2)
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
        sizes, columns = np.array(self._box.shape), len(self._paths)
        if u.shape[1:] != (sizes.prod(), columns):
            raise ValueError(f"u must have layers of the shape {(sizes.prod(), columns)}")
        u = padded(u) if self._random else padded(u, lanes=1)
        if self._work is None:
            self._work = buffers.filled((work_size(sizes, u.shape[2]),), 0.0)
        grid = sizes, np.concatenate(self._differences)
        for i in range(later - 1, earlier - 1, -1):
            checkpoint()  # raises if the task was cancelled
            self._pay_on_barrier(u, (self._times[i] + self._times[i + 1]) / 2)
            # The shift does not quite commute with the rest. Alternating their order cancels that.
            since_kink = next((k for k in self._kinks if k > i), later) - 1 - i
            scheme = THETA[len(sizes)], bool(self._damped[i]), bool(since_kink % 2)
            exponential = EXPONENTIAL_POLE, np.array(EXPONENTIAL_SERIES)
            total = step(self._work, u, *grid, *self._coefficients(i), *scheme, *exponential)
            if not math.isfinite(total):
                raise FloatingPointError("the steps on several assets gave NaN or infinity")
            if control:
                control(u, i)
        self._pay_on_barrier(u, self._times[earlier])
        return u[..., :columns]

    def _pay_on_barrier(self, u: Array, t: float) -> None:
        by_axes = u.reshape(len(u), *self._box.shape, -1)
        for axis, ends in enumerate(self._on_barrier, start=1):
            for end in np.flatnonzero(ends):
                np.moveaxis(by_axes, axis, 0)[-end] = self._box.pay * self._frame.present(t)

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
