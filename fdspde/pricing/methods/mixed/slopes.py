"""The derivative of a time step along paths of V, in the spot's log volatility at each node.

Write ``w`` for the weights, ``u`` for the values, and ``shift`` for the move that the driver's
noise gives the spot. ``shared`` is the variance of that move, and ``own`` the rest of the spot's.
With bars for the mean of the step's two ends, Stratonovich's form of the derivative is::

    own * bar(w u'') + shift * bar(w u') + shared * bar(w u')' / 2

It is of second order in the step for a smooth change of the volatility. But it takes the shift for
a flow, which fails beside a barrier. There Itô's form serves, which is of first order::

    (own + shared) * bar(w u'') + shift * (w at the start) * (u' at the end)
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
    """The derivatives of the steps on the nodes ``x``. See `March` for the other arguments."""

    def __init__(
        self, frame: Frame, x: Array, paths: Paths, separates: bool, at_barrier: bool = False
    ) -> None:
        self._at_barrier = at_barrier
        self._frame, self._x, self._times, self._reader = frame, x, paths.times, Reader(frame)
        self._v, self._increments = paths.integrals(separates)
        self._slope, self._bands = central_matrix(x, 1), (central_bands(x, 1), central_bands(x, 2))

    @cached_method
    def _coefficients(self, i: int) -> tuple[Coefficient, ...]:
        """Step ``i``'s ``own``, ``shared`` and ``shift``."""
        x, (start, end) = self._x, self._times[i : i + 2].tolist()
        at = Evaluation(self._frame, (start + end) / 2, x, self._v[i], len(x), self._reader)
        (shared,), (own,) = at.diffusion()
        rates = (sum((s * s for s in row), Coefficient([])) for row in (own, shared))
        moves = (s * Coefficient.of(dB) for s, dB in zip(shared, self._increments[i], strict=True))
        return *(rate * (end - start) for rate in rates), sum(moves, Coefficient([]))

    def martingale(self, values: Array, i: int) -> Array:
        """What a step's shift adds to values by node, to first order. Its mean is 0."""
        *_, shift = self._coefficients(i)
        return shift.dense() * (self._slope @ values)[:, None]

    def __call__(self, weights: StepEnds, u: StepEnds, i: int) -> Array:
        """The derivative of step ``i``, by node and path."""
        own, shared, shift = self._coefficients(i)
        arrays = (padded(array, lanes=1) for array in (*weights, *u))
        slope, total, control = _paired(*arrays, *self._bands, self._at_barrier)
        total *= (own + shared if self._at_barrier else own).dense()
        if not self._at_barrier:
            total -= (shared * 0.5).dense() * (self._slope.T @ slope)
        slope -= control
        slope *= shift.dense()
        total += slope
        return total


@kernel
def _paired(
    w: Array, later_w: Array, u: Array, later_u: Array, first: Array, second: Array, ito: bool
) -> Array:
    """The products with ``u'`` and with ``u''``, and a control variate, summed over the layers.

    The shift has the mean 0 given the past, so its factor may lose ``w`` times the mean of ``u'``
    over the paths. Even paths take that mean from the odd ones, to be independent of it.
    """
    layers, nodes, paths = u.shape
    out, slopes, means = np.zeros((3, nodes, paths)), np.empty(paths), np.empty(2)
    for layer in range(layers):
        for n in range(1, nodes - 1):
            a, b, c = first[n, 0], first[n, 1], first[n, 2]
            d, e, f = second[n, 0] / 2, second[n, 1] / 2, second[n, 2] / 2
            with_slope, with_curvature, control, start = (
                out[0, n],
                out[1, n],
                out[2, n],
                w[layer, n],
            )
            for end, (weights, values) in enumerate(((w, u), (later_w, later_u))):
                own, below = weights[layer, n], values[layer, n - 1]
                here, above = values[layer, n], values[layer, n + 1]
                factor, share = (start, float(end)) if ito else (own, 0.5)
                for p in range(paths):
                    slopes[p] = a * below[p] + b * here[p] + c * above[p]
                for p in range(paths):
                    with_slope[p] += share * factor[p] * slopes[p]
                for p in range(paths):
                    with_curvature[p] += own[p] * (d * below[p] + e * here[p] + f * above[p])
            means[0] = slopes[1::2].sum() / max(paths // 2, 1)
            means[1] = slopes[::2].sum() / (paths - paths // 2)
            for p in range(paths):
                control[p] += start[p] * means[p & 1]
    return out
