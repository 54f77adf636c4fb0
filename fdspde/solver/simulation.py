"""Euler increments of X along the driver's paths: the Monte-Carlo side of Feynman-Kac."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from ..common.cancellation import checkpoint
from ..drivers.paths import Paths
from ..evaluation.evaluation import Evaluation
from ..evaluation.probing import regardless
from ..evaluation.reading import Reader
from ..model import Model

# Steps that share one call of a model have at most this many paths in all, to stay in the cache.
_MOST_PATHS_PER_CALL = 2**14


class Increments(NamedTuple):
    """What one step adds to X, with the coefficients frozen at its start.

    Attributes:
        drift: ``mu dt``, by axis and path.
        noise: The move that comes from B, the driver's Brownian motion, by axis and path.
        own: Sigma-hat, by axis, Brownian motion and path. The caller supplies those motions.
        shared: The variance of ``noise``, by axis and path.
        discount: The rate of discount times ``dt``, by path.
    """

    drift: Array
    noise: Array
    own: Array
    shared: Array
    discount: Array


def own_motions(model: Model, t: float, x: Array) -> int:
    """How many Brownian motions X has besides the driver's."""
    v = np.reshape(np.array(model.driver.v0, dtype=float), (-1, 1))
    _, hat = Evaluation(model, t, np.reshape(x, (-1, 1)), v).diffusion()
    return len(hat[0])


def increments(model: Model, paths: Paths, x: Array, separates: bool) -> Iterator[Increments]:
    """Yield the `Increments` of each step, at the points ``x`` of shape ``(N, paths)``.

    The caller moves ``x`` in place between the steps. ``x`` may instead be one fixed column for all
    paths, and a model that does not read the time is then called once for many steps.
    """
    reader = Reader(model)
    states, dB = paths.integrals(separates)
    lengths = np.diff(paths.times)
    first = 0

    batch = _MOST_PATHS_PER_CALL // len(paths) if x.shape[1] < len(paths) else 1
    while (count := min(batch, len(dB) - first)) > 1:
        checkpoint()
        steps = slice(first, first + count)
        together = _steps_together(reader, lengths[steps], x, states[steps], dB[steps])
        if not together:
            break
        yield from together
        first += count

    for i in range(first, len(dB)):
        checkpoint()
        middle = (paths.times.item(i) + paths.times.item(i + 1)) / 2
        yield _increments(reader, middle, lengths.item(i), x, states[i], dB[i])


def _increments(
    reader: Reader, t: float, dt: float | Array, x: Array, v: Array, dB: Array
) -> Increments:
    axes = len(x)
    factors, paths = v.shape
    table = reader.table(t, x, v)
    discount, drift, diffusion = table[0], table[1 : 1 + axes], table[1 + axes :]
    tilde = diffusion[: axes * factors].reshape(axes, factors, paths)
    hat = diffusion[axes * factors :].reshape(axes, -1, paths)
    if factors == 1:  # einsum takes longer to start than this takes in all
        noise = tilde[:, 0] * dB
        variance = tilde[:, 0] ** 2
    else:
        noise = np.einsum("ikp,kp->ip", tilde, dB)
        variance = np.einsum("ikp,ikp->ip", tilde, tilde)
    return Increments(drift * dt, noise, hat, variance * dt, discount * dt)


def _steps_together(
    reader: Reader, lengths: Array, x: Array, states: Array, dB: Array
) -> list[Increments]:
    """The increments of several steps, taken as more paths; none if the model reads the time."""
    paths = states.shape[2]
    dt = lengths.repeat(paths)
    all_states, all_dB = np.concatenate(states, axis=1), np.concatenate(dB, axis=1)
    found = regardless(lambda t: _increments(reader, t, dt, x, all_states, all_dB))
    if not found:
        return []
    return [
        Increments(*[part[..., start : start + paths] for part in found[0]])
        for start in range(0, len(dt), paths)
    ]
