"""Step X forward along the driver's paths: the Monte-Carlo side of the Feynman-Kac formula."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..common.arrays import Array
from ..common.cancellation import checkpoint
from ..drivers.paths import Paths
from ..evaluation.probing import regardless
from ..evaluation.reading import Reader
from ..model import Evaluation, Model

# Steps that share one call of a model have at most this many paths in all, to stay in the cache.
_MOST_PATHS = 2**14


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

    The caller moves ``x`` in place between the steps. It may instead be one fixed column for all
    paths, and a model that does not read its time is then called once for many steps.
    """
    reader, (states, dB), count = Reader(model), paths.integrals(separates), len(paths)
    times = paths.times.tolist()
    batch = _MOST_PATHS // count if x.shape[1] < count else 1
    first = 0
    while first < len(dB):
        checkpoint()
        steps = slice(first, min(first + batch, len(dB)))
        if steps.stop - first > 1 and (found := _together(reader, x, paths, steps, separates)):
            yield from found
            first = steps.stop
        else:
            t, end = times[first : first + 2]
            yield _increments(reader, (t + end) / 2, end - t, x, states[first], dB[first])
            batch, first = 1, first + 1


def _increments(reader: Reader, t: float, dt: Any, x: Array, v: Array, dB: Array) -> Increments:
    table, axes = reader.table(t, x, v), len(x)
    discount, drift, end = table[0], table[1 : 1 + axes], 1 + axes + axes * len(v)
    tilde = table[1 + axes : end].reshape(axes, len(v), -1)
    hat = table[end:].reshape(axes, -1, v.shape[1])
    if len(dB) == 1:  # einsum takes longer to start than this takes in all
        noise, shared = tilde[:, 0] * dB, tilde[:, 0] ** 2
    else:
        noise, shared = np.einsum("ikp,kp->ip", tilde, dB), np.einsum("ikp,ikp->ip", tilde, tilde)
    return Increments(drift * dt, noise, hat, shared * dt, discount * dt)


def _together(
    reader: Reader, x: Array, paths: Paths, steps: slice, separates: bool
) -> list[Increments]:
    """The increments of some steps, taken as more paths; none if the model reads its time."""
    v, dB = (np.concatenate(by_step[steps], axis=1) for by_step in paths.integrals(separates))
    dt = np.diff(paths.times)[steps].repeat(len(paths))
    return [
        Increments(*[part[..., start : start + len(paths)] for part in whole])
        for whole in regardless(lambda t: _increments(reader, t, dt, x, v, dB))
        for start in range(0, len(dt), len(paths))
    ]
