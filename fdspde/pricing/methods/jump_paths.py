"""Draw a model's jumps along paths, for the pilot run and the Monte-Carlo methods.

All randomness comes from the totals of a few Brownian motions. Those are the same for every count
of steps, so the jumps are too, and refinement compares like with like.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from ...arrays import Array
from ...jumps.table import JumpTable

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
    """Each path's own sequence of uniforms."""

    def __init__(self, normals: Array) -> None:
        self._first = ndtr(normals).clip(1e-300)
        self._keys = np.zeros(normals.shape[1], np.uint64)
        for row in np.rint(normals * _KEY_PARTS).astype(np.int64).view(np.uint64):
            self._keys = _mixed(self._keys + row)

    def uniform(self, paths: Any, places: Any) -> Array:
        """Entries of some paths' sequences. A negative place is in a second sequence."""
        bits = _mixed(self._keys[paths] + places.view(np.uint64) * np.uint64(0x9E3779B97F4A7C15))
        hashed = ((bits >> np.uint64(12)) + 0.5) * 2.0**-52
        first = places.clip(0, JUMP_MOTIONS - 1)
        return np.where(first == places, self._first[first, paths], hashed)


def step_jumps(table: JumpTable, times: Array, dW: Array) -> Iterator[StepJumps]:
    """Those of each step. They take the last `JUMP_MOTIONS` of the increments ``dW``."""
    draws = _Draws(dW[:, -JUMP_MOTIONS:].sum(axis=0) / np.sqrt(times[-1] - times[0]))
    gain, seen = table.gain, np.zeros(dW.shape[2], np.int64)
    # On a clock that runs at the intensity, the waits are standard exponentials.
    clock, due = 0.0, -np.log(draws.uniform(np.arange(len(seen)), seen))
    for count in table.counts(times).tolist():
        move, leaps = np.full(len(seen), -gain * count), []
        paths = np.flatnonzero(due < clock + count)
        while len(paths):
            seen[paths] += 1
            nth = seen[paths]
            size = table.quantile(draws.uniform(paths, 2 * nth - 1))
            share = np.minimum((due[paths] - clock) / count, 1 - 1e-15)
            leaps.append(Leap(paths, share, size, ndtri(draws.uniform(paths, -nth))))
            move[paths] += size
            due[paths] -= np.log(draws.uniform(paths, 2 * nth))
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
        here[paths], done[paths] = (before * np.exp(size)).clip(1e-200, 1e200), share
    yield slice(None), here, end, variance * (1 - done)
