"""Step X forward along the driver's paths: the Monte-Carlo side of the Feynman-Kac formula."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .arrays import Array
from .cancellation import checkpoint
from .coefficients import Coefficient
from .drivers.paths import Paths
from .model import Evaluation, Model


class Increments(NamedTuple):
    """What one step adds to X, with the coefficients frozen at its start. Rows are axes."""

    drift: Array
    noise: Array
    """From B, the driver's Brownian motion."""
    own: Array
    """Sigma-hat, by axis, motion and path."""
    shared: Array
    """The variance of ``noise``."""
    discount: Any


def own_motions(model: Model, t: float, x: Array) -> int:
    """How many Brownian motions X has besides the driver's."""
    v = np.reshape(np.array(model.driver.v0, dtype=float), (-1, 1))
    return len(Evaluation(model, t, np.reshape(x, (-1, 1)), v).diffusion()[1][0])


def increments(model: Model, paths: Paths, x: Array, separates: bool) -> Iterator[Increments]:
    """One `Increments` for each step, at the ``x`` of shape ``(N, paths)``.

    The caller moves ``x`` in place between the steps. ``x`` may also be one column for all paths.
    """

    def stacked(rows: Sequence[Sequence[Coefficient]]) -> Array:
        out = np.empty((len(rows), len(rows[0]), len(paths)))
        for i, row in enumerate(rows):
            for k, entry in enumerate(row):
                out[i, k] = entry.dense()
        return out

    times = paths.times.tolist()
    for t, end, v, dB in zip(times, times[1:], *paths.integrals(separates), strict=False):
        checkpoint()
        at, dt = Evaluation(model, (t + end) / 2, x, v), end - t
        tilde, hat = map(stacked, at.diffusion())
        drift, discount = dt * stacked([at.mu()])[0], dt * at.discount().dense()
        noise, shared = np.einsum("ikp,kp->ip", tilde, dB), np.einsum("ikp,ikp->ip", tilde, tilde)
        yield Increments(drift, noise, hat, shared * dt, discount)
