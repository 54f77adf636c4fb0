"""Draw a model's jumps along paths, for the pilot run and the Monte-Carlo methods.

All randomness comes from the totals of a few Brownian motions. Those are the same for every count
of steps, so the jumps are too, and refinement compares like with like.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from ....common.arrays import Array
from ....jumps.table import JumpTable

#: They give the wait for the first jump and its size, and the same for the second, which so get the
#: even spread of Sobol's points. Every other draw is a hash of them.
JUMP_MOTIONS = 4

# The totals are rounded to this many parts of a deviation, which leaves no trace of their summing.
_KEY_PARTS = 2.0**20


class Leap(NamedTuple):
    """One jump on each of some paths, within a step."""

    paths: Any
    share: Array
    """Of the step that has passed."""
    size: Array
    normal: Array
    """A draw for where the spot is just before."""


class StepJumps(NamedTuple):
    """What jumps do in one step."""

    move: Array
    """Of the log spot on each path, with the drift that makes up for them."""
    leaps: list[Leap]
    """In order of time on each path."""


def _mixed(z: Any) -> Any:
    """SplitMix64's hash. NumPy's generators cannot give each entry of an array its own stream."""
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


class _Draws:
    """Three uniforms for each jump of each path: for the wait, the size and the `Leap`'s normal."""

    def __init__(self, normals: Array) -> None:
        self._first = np.maximum(ndtr(normals), 1e-300).reshape(-1, 2, normals.shape[1])
        self._keys = np.zeros(normals.shape[1], np.uint64)
        for row in np.rint(normals * _KEY_PARTS).astype(np.int64).view(np.uint64):
            self._keys = _mixed(self._keys + row)
        self._taken = np.zeros(normals.shape[1], np.int64)

    def following(self, paths: Any) -> Array:
        """Those of the next jump on some paths, as rows."""
        nth = self._taken[paths]
        self._taken[paths] += 1
        places = (3 * nth + np.arange(3)[:, None]).view(np.uint64)
        bits = _mixed(self._keys[paths] + places * np.uint64(0x9E3779B97F4A7C15))
        uniforms = ((bits >> np.uint64(12)).view(np.int64) + 0.5) * 2.0**-52
        early = np.flatnonzero(nth < len(self._first))
        uniforms[:2, early] = self._first[nth[early], :, paths[early]].T
        return uniforms


def step_jumps(table: JumpTable, times: Array, dW: Array) -> Iterator[StepJumps]:
    """Those of each step. They take the last `JUMP_MOTIONS` of the increments ``dW``."""
    draws = _Draws(dW[:, -JUMP_MOTIONS:].sum(axis=0) / np.sqrt(times[-1] - times[0]))
    coming, offset = draws.following(np.arange(dW.shape[2])), table.mean_return
    # On a clock that runs at the intensity, the waits are standard exponentials.
    clock, due = 0.0, -np.log(coming[0])
    for count in table.counts(times).tolist():
        move, leaps = np.full(len(due), -offset * count), []
        paths = np.flatnonzero(due < clock + count)
        while len(paths):
            share = np.minimum((due[paths] - clock) / count, 1 - 1e-15)
            size = table.quantile(coming[1, paths])
            leaps.append(Leap(paths, share, size, ndtri(coming[2, paths])))
            move[paths] += size
            coming[:, paths] = following = draws.following(paths)
            due[paths] -= np.log(following[0])
            paths = paths[due[paths] < clock + count]
        clock += count
        yield StepJumps(move, leaps)


def bridges(
    leaps: Sequence[Leap], start: Array, end: Array, variance: Array
) -> Iterator[tuple[Any, Array, Array, Array]]:
    """The stretches of a step between its jumps: their paths, two ends and log variance.

    The spot just before a jump is drawn from the Brownian bridge of the step's continuous part.
    """
    if not leaps:
        yield slice(None), start, end, variance
        return
    left, here, done = np.log(end / start), start.copy(), np.zeros(len(start))
    for leap in leaps:
        left[leap.paths] -= leap.size
    for paths, share, size, normal in leaps:
        length = share - done[paths]
        part, own = length / (1 - done[paths]), variance[paths] * length
        move = part * left[paths] + np.sqrt(own * (1 - part)) * normal
        before = here[paths] * np.exp(move.clip(-100, 100))
        yield paths, here[paths], before, own
        left[paths] -= move
        here[paths], done[paths] = np.maximum(before * np.exp(size), 1e-200), share
    yield slice(None), here, end, variance * (1 - done)
