"""Euler increments of X along given paths of V, for code that simulates X instead of solving for u.

A step adds ``mu dt + sigma_tilde dB + sigma_hat dB_hat`` to X. B drives V and comes with the paths.
B-hat is X's own noise, which the caller draws or integrates out. X has N axes, and V has D factors.
"""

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

# The most steps times paths in one call of a model, so that its arrays stay in the cache.
_MOST_PATHS_PER_CALL = 2**14


class Increments(NamedTuple):
    """The parts of one step of X, with the coefficients at its starting X and its middle time.

    Attributes:
        drift: ``mu dt``, of shape ``(N, paths)``.
        noise: ``sigma_tilde dB``, of shape ``(N, paths)``.
        own: ``sigma_hat`` alone, of shape ``(N, own motions, paths)``.
        shared: ``sigma_tilde**2 dt``, the variance of ``noise``, of shape ``(N, paths)``.
        discount: The rate of discount times ``dt``, of shape ``(paths,)``.
    """

    drift: Array
    noise: Array
    own: Array
    shared: Array
    discount: Array


def own_motions(model: Model, t: float, x: Array) -> int:
    """The count of Brownian motions in B-hat, from one call of the model at the point ``x``."""
    v = np.reshape(np.array(model.driver.v0, dtype=float), (-1, 1))
    _, hat = Evaluation(model, t, np.reshape(x, (-1, 1)), v).diffusion()
    return len(hat[0])


def increments(model: Model, paths: Paths, x: Array, separates: bool) -> Iterator[Increments]:
    """Yield the `Increments` of each step, at the points ``x`` of shape ``(N, paths)``.

    The caller moves ``x`` in place between the steps. ``x`` may instead be one fixed column for all
    paths, and a model that does not read the time is then called once for many steps.

    ``separates`` says that ``sigma_tilde`` is a multiple of a function f(V) whose integrals the
    paths hold. V and dB are then chosen to reproduce ``∫ f² dt`` and ``∫ f dB`` over each step.
    Otherwise V is taken at the step's start.
    """
    reader = Reader(model)
    v, dB = paths.integrals(separates)
    lengths = np.diff(paths.times)
    first = 0

    batch = _MOST_PATHS_PER_CALL // len(paths) if x.shape[1] < len(paths) else 1
    while (count := min(batch, len(dB) - first)) > 1:
        checkpoint()  # raises if the task is cancelled
        steps = slice(first, first + count)
        together = _steps_together(reader, lengths[steps], x, v[steps], dB[steps])
        if not together:
            break
        yield from together
        first += count

    for i in range(first, len(dB)):
        checkpoint()
        middle = (paths.times.item(i) + paths.times.item(i + 1)) / 2
        yield _increments(reader, middle, lengths.item(i), x, v[i], dB[i])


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
    reader: Reader, lengths: Array, x: Array, v: Array, dB: Array
) -> list[Increments]:
    """The increments of several steps from one call of the model; none if it reads the time."""
    paths = v.shape[2]
    # The steps are laid side by side, as if they were more paths.
    dt = lengths.repeat(paths)
    all_v, all_dB = np.concatenate(v, axis=1), np.concatenate(dB, axis=1)
    found = regardless(lambda t: _increments(reader, t, dt, x, all_v, all_dB))
    if not found:  # the model tried to read the stand-in for t
        return []
    (joined,) = found
    return [
        Increments(*[part[..., start : start + paths] for part in joined])
        for start in range(0, len(dt), paths)
    ]
