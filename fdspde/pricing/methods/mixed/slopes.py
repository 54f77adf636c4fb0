"""The derivative of a time step along paths of V, in the spot's log volatility at each node.

By Itô's formula, with weights ``w`` and values ``u``, its mean over the paths is that of::

    variance * w * d2u/dx2  +  shift * (w at the start) * (du/dx at the end)

Here ``variance`` is the spot's over the step, and the first term takes the mean of the step's two
ends. ``shift`` is the spot's move in the step from the driver's noise. It is correlated with
the later values only because those depend on V. This holds for any stepper, and beside a barrier,
with an error of first order in the step from the second term.
"""

import numpy as np

from ....common.arrays import Array, padded
from ....common.caching import cached_method
from ....drivers.paths import Paths
from ....evaluation.coefficients import Coefficient
from ....evaluation.evaluation import Evaluation
from ....evaluation.reading import Reader
from ....grids.differences import central_bands, central_matrix
from ....kernels.compile import kernel
from ..frame import Frame
from ..grid.adjoint import StepEnds


class PathSlopes:
    """The derivatives of the steps on the nodes ``x``. The arguments are as for `March`."""

    def __init__(self, frame: Frame, x: Array, paths: Paths, separates: bool) -> None:
        self._frame, self._x, self._times, self._reader = frame, x, paths.times, Reader(frame)
        self._v, self._increments = paths.integrals(separates)
        self._slope, self._bands = central_matrix(x, 1), (central_bands(x, 1), central_bands(x, 2))

    @cached_method
    def _coefficients(self, i: int) -> tuple[Coefficient, Coefficient]:
        """Step ``i``'s variance and shift."""
        x, (start, end) = self._x, self._times[i : i + 2].tolist()
        at = Evaluation(self._frame, (start + end) / 2, x, self._v[i], len(x), self._reader)
        (shared,), (own,) = at.diffusion()
        squares = (loading * loading for loading in (*shared, *own))
        moves = (s * Coefficient.of(dB) for s, dB in zip(shared, self._increments[i], strict=True))
        return sum(squares, Coefficient([])) * (end - start), sum(moves, Coefficient([]))

    def martingale(self, values: Array, i: int) -> Array:
        """What a step's shift adds to values by node, to first order. Its mean is 0."""
        _, shift = self._coefficients(i)
        return shift.dense() * (self._slope @ values)[:, None]

    def __call__(self, weights: StepEnds, u: StepEnds, i: int) -> Array:
        """The derivative of step ``i``, by node and path."""
        variance, shift = self._coefficients(i)
        arrays = (padded(array, lanes=1) for array in (*weights, *u))
        slope, curvature = _paired(*arrays, *self._bands)
        curvature *= variance.dense()
        slope *= shift.dense()
        curvature += slope
        return curvature


@kernel
def _paired(
    w: Array, later_w: Array, u: Array, later_u: Array, first: Array, second: Array
) -> Array:
    """The factors of the shift and of the variance, by node and path and summed over the layers.

    The shift has the mean 0 given the past, so the slope may lose its mean over the paths, which is
    a control variate. Even paths take that mean from the odd ones, to be independent of it.
    """
    layers, nodes, paths = u.shape
    out, slopes, means = np.zeros((2, nodes, paths)), np.empty(paths), np.empty(2)
    for layer in range(layers):
        for n in range(1, nodes - 1):
            a, b, c = second[n, 0] / 2, second[n, 1] / 2, second[n, 2] / 2
            total = out[1, n]
            for weights, values in ((w[layer], u[layer]), (later_w[layer], later_u[layer])):
                own, below, here, above = weights[n], values[n - 1], values[n], values[n + 1]
                for p in range(paths):
                    total[p] += own[p] * (a * below[p] + b * here[p] + c * above[p])

            a, b, c = first[n, 0], first[n, 1], first[n, 2]
            below, here, above = later_u[layer, n - 1], later_u[layer, n], later_u[layer, n + 1]
            for p in range(paths):
                slopes[p] = a * below[p] + b * here[p] + c * above[p]
            means[0] = slopes[1::2].sum() / max(paths // 2, 1)
            means[1] = slopes[::2].sum() / (paths - paths // 2)
            total, own = out[0, n], w[layer, n]
            for p in range(paths):
                total[p] += own[p] * (slopes[p] - means[p & 1])
    return out
