"""Draw a model's jumps along paths, for the pilot simulation and the Monte-Carlo methods.

All randomness comes from the end values of a few extra Brownian motions. Those are the same for
every count of steps. So each path has the same jumps at every level of refinement, and the
difference between two levels has little noise.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from ....common.arrays import Array, Indices
from ....jumps.table import JumpTable

#: The extra motions give the waiting time and the size of the first jump, and of the second. Those
#: matter most, and so get the even spread of Sobol's points. Every other draw is a hash of them.
JUMP_MOTIONS = 4

# Before hashing, an end value is rounded to this many parts of a deviation. That removes the
# rounding errors of its sum, which depend on the count of steps.
_KEY_PARTS = 2.0**20

# SplitMix64's state advances by this at each draw.
_SPLITMIX_INCREMENT = np.uint64(0x9E3779B97F4A7C15)

# A jump comes no later than this share of its step, so that some of the step is left after it.
_LATEST_SHARE = 1 - 1e-15


class DrawnJump(NamedTuple):
    """One jump on each of some paths, within one time step."""

    paths: Indices
    share: Array
    """The share of the step that has passed before the jump."""
    size: Array
    """The move of the log spot."""
    normal: Array
    """A standard normal draw, which `bridges` turns into the spot just before the jump."""


class StepJumps(NamedTuple):
    """What jumps do in one time step."""

    move: Array
    """By path, the move of the log spot, with the drift that compensates for the jumps."""
    jumps: list[DrawnJump]
    """In order of time on each path."""


class Bridge(NamedTuple):
    """A part of a time step in which the spot does not jump, on some paths."""

    paths: Indices | slice
    start: Array
    end: Array
    variance: Array
    """The variance of the log spot between the two ends."""


def step_jumps(table: JumpTable, times: Array, dW: Array) -> Iterator[StepJumps]:
    """The jumps of each step in turn, drawn from the last `JUMP_MOTIONS` motions in ``dW``."""
    draws = _Uniforms(dW[:, -JUMP_MOTIONS:].sum(axis=0) / np.sqrt(times[-1] - times[0]))
    for_wait, for_size, for_bridge = draws.for_next_jump(np.arange(dW.shape[2]))
    # The clock counts expected jumps. On it the waiting times are standard exponentials.
    clock = 0.0
    arrivals = -np.log(for_wait)
    compensator = table.mean_return
    for expected in table.counts(times).tolist():
        move = np.full(len(arrivals), -compensator * expected)
        jumps = []
        paths = np.flatnonzero(arrivals < clock + expected)
        while len(paths):
            share = np.minimum((arrivals[paths] - clock) / expected, _LATEST_SHARE)
            size = table.quantile(for_size[paths])
            jumps.append(DrawnJump(paths, share, size, ndtri(for_bridge[paths])))
            move[paths] += size
            for_wait[paths], for_size[paths], for_bridge[paths] = draws.for_next_jump(paths)
            arrivals[paths] -= np.log(for_wait[paths])
            paths = paths[arrivals[paths] < clock + expected]
        clock += expected
        yield StepJumps(move, jumps)


def bridges(
    jumps: Sequence[DrawnJump], start: Array, end: Array, variance: Array
) -> Iterator[Bridge]:
    """Cut a step at its jumps, so that a barrier can be monitored on each continuous part.

    The spot just before a jump is drawn from the Brownian bridge of the step's diffusion.
    """
    if not jumps:
        yield Bridge(slice(None), start, end, variance)
        return
    # By path: the spot so far, the share of the step gone, and the diffusion's move still to come.
    spot = start.copy()
    elapsed = np.zeros(len(start))
    remaining = np.log(end / start)
    for jump in jumps:
        remaining[jump.paths] -= jump.size
    for paths, share, size, normal in jumps:
        length = share - elapsed[paths]
        part = length / (1 - elapsed[paths])
        own_variance = variance[paths] * length
        move = part * remaining[paths] + np.sqrt(own_variance * (1 - part)) * normal
        # The bounds here keep the logarithms finite on a path that is absorbed at 0.
        before = spot[paths] * np.exp(move.clip(-100, 100))
        yield Bridge(paths, spot[paths], before, own_variance)
        spot[paths] = np.maximum(before * np.exp(size), 1e-200)
        elapsed[paths] = share
        remaining[paths] -= move
    yield Bridge(slice(None), spot, end, variance * (1 - elapsed))


class _Uniforms:
    """A stream of uniform draws for each path, seeded by that path's `JUMP_MOTIONS` normals."""

    def __init__(self, normals: Array) -> None:
        count = normals.shape[1]
        # By jump, then waiting time or size, then path.
        self._first_jumps = np.maximum(ndtr(normals), 1e-300).reshape(-1, 2, count)
        self._keys = np.zeros(count, np.uint64)
        for row in np.rint(normals * _KEY_PARTS).astype(np.int64).view(np.uint64):
            self._keys = _splitmix(self._keys + row)
        self._jumps_drawn = np.zeros(count, np.int64)

    def for_next_jump(self, paths: Indices) -> Array:
        """Three rows of uniforms on some paths: for the waiting time, the size and the bridge."""
        nth = self._jumps_drawn[paths]
        self._jumps_drawn[paths] += 1
        counters = (3 * nth + np.arange(3)[:, None]).view(np.uint64)
        bits = _splitmix(self._keys[paths] + counters * _SPLITMIX_INCREMENT)
        uniforms = ((bits >> np.uint64(12)).view(np.int64) + 0.5) * 2.0**-52
        early = np.flatnonzero(nth < len(self._first_jumps))
        uniforms[:2, early] = self._first_jumps[nth[early], :, paths[early]].T
        return uniforms


def _splitmix(z: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """SplitMix64's hash. NumPy's generators cannot give each entry of an array its own stream."""
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))
