"""Step X forward along the driver's paths: the Monte-Carlo side of the Feynman-Kac formula."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .arrays import Array
from .cancellation import checkpoint
from .coefficients import Coefficient
from .drivers.paths import Paths
from .model import Evaluation, Model, step_integrals


class Increments(NamedTuple):
    """What one step adds to X, with the coefficients frozen at its start. Rows are axes."""

    drift: Array
    noise: Array
    """From B, the driver's Brownian motion."""
    own: Array
    """Sigma-hat, by axis, motion and path."""
    variance: Array
    """Of the whole step, from both kinds of Brownian motion."""
    discount: Any


def own_motions(model: Model, t: float, x: Array) -> int:
    """How many Brownian motions X has besides the driver's."""
    v = np.reshape(np.array(model.driver.v0, dtype=float), (-1, 1))
    return len(Evaluation(model, t, np.reshape(x, (-1, 1)), v).diffusion()[1][0])


def increments(model: Model, paths: Paths, x: Array) -> Iterator[Increments]:
    """One `Increments` for each step, at the ``x`` of shape ``(N, paths)``.

    The caller moves ``x`` in place between the steps.
    """

    def stacked(rows: Sequence[Sequence[Coefficient]]) -> Array:
        out = np.empty((len(rows), len(rows[0]), len(paths)))
        for i, row in enumerate(rows):
            for k, entry in enumerate(row):
                out[i, k] = entry.dense()
        return out

    around = x[:, :1] * np.exp(np.linspace(-1, 1, 9)) + (x[:, :1] == 0) * np.linspace(-1, 1, 9)
    means, noises = step_integrals(model, paths, around)
    times = paths.times.tolist()
    for t, end, v, dB in zip(times, times[1:], means, noises, strict=False):
        checkpoint()
        at, dt = Evaluation(model, (t + end) / 2, x.copy(), v), end - t
        tilde, hat = map(stacked, at.diffusion())
        variance = dt * ((tilde * tilde).sum(axis=1) + (hat * hat).sum(axis=1))
        drift, discount = dt * stacked([at.mu()])[0], dt * at.discount().dense()
        yield Increments(drift, (tilde * dB).sum(axis=1), hat, variance, discount)
