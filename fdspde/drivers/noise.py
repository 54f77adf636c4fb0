"""Sources of Brownian increments. A path's noise depends only on the seed and the path's index."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cache
from importlib import resources
from typing import Any

import attrs
import numpy as np
from scipy.special import ndtri

from .. import validation as check
from ..arrays import Array
from ..kernels.sobol import bridge_increments, scrambled_points

_PATHS_PER_GENERATOR = 128
_SOBOL_DIMENSIONS = 256
_BITS = 32


class Noise(ABC):
    """A source of Brownian increments."""

    __slots__ = ()

    @abstractmethod
    def increments(
        self, times: Array, motions: int, paths: range, seed: int | Sequence[int]
    ) -> Array:
        """Increments of independent Brownian motions, of shape ``(steps, motions, len(paths))``.

        Args:
            times: The ends of the steps.
            motions: How many Brownian motions.
            paths: Which paths, of the endless sequence that the seed defines.
            seed: A non-negative integer, or several.
        """


def _normals(count: int, paths: range, seed: int | Sequence[int]) -> Array:
    chunk = _PATHS_PER_GENERATOR
    out = np.empty((count, len(paths)))
    for k in range(paths.start // chunk, -(-paths.stop // chunk)):
        generator = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(0, k)))
        start, stop = max(paths.start, k * chunk), min(paths.stop, (k + 1) * chunk)
        drawn = generator.standard_normal((count, chunk))
        out[:, start - paths.start : stop - paths.start] = drawn[
            :, start - k * chunk : stop - k * chunk
        ]
    return out


@attrs.frozen
class PseudoRandom(Noise):
    """Independent paths from NumPy's default generator.

    Example:
        >>> fd.PseudoRandom().increments(fd.time_grid(1, 8), 2, range(100), seed=0).shape
        (8, 2, 100)
    """

    def increments(
        self, times: Array, motions: int, paths: range, seed: int | Sequence[int]
    ) -> Array:
        steps = len(times) - 1
        normals = _normals(steps * motions, paths, seed).reshape(steps, motions, -1)
        normals *= np.sqrt(np.diff(times))[:, None, None]
        return normals


@cache
def direction_numbers() -> Any:
    """Sobol's direction numbers, by dimension and bit.

    SciPy's engine has the same ones, but it cannot jump to an index, has no nested scrambling,
    and takes longer to import than a price takes to compute.
    """
    text = resources.files(__package__).joinpath("joe_kuo.txt").read_text()
    rows = [[1] * _BITS]
    for line in text.splitlines():
        if not line.startswith("#"):
            polynomial, *m = map(int, line.split())
            degree = len(m)
            taps = [k for k in range(1, degree + 1) if polynomial >> (degree - k) & 1]
            while len(m) < _BITS:
                new = m[-degree]
                for k in taps:
                    new ^= m[-k] << k
                m.append(new)
            rows.append(m)
    return np.array(rows, dtype=np.uint32) << np.arange(_BITS, dtype=np.uint32)[::-1]


@attrs.frozen
class Sobol(Noise):
    """Owen-scrambled Sobol points through a Brownian bridge, for any count of steps and paths.

    Path ``p`` belongs to scramble ``p % scrambles``. The scrambles are independent, and the
    standard error comes from their spread. Path counts of ``scrambles`` times a power of two work
    best. Past the 256 coarsest levels of the bridge the noise is pseudo-random.

    Args:
        scrambles: At least 2. Fewer give a smaller error, and a rougher estimate of it.

    Example:
        >>> dB = fd.Sobol().increments(fd.time_grid(1, 8), 1, range(4096), seed=0)
        >>> round(float(dB.sum(axis=0).var()), 2)
        1.0
    """

    scrambles: int = check.field(check.integer, 16, minimum=2)

    def increments(
        self, times: Array, motions: int, paths: range, seed: int | Sequence[int]
    ) -> Array:
        steps = len(times) - 1
        dimensions = min(steps * motions, _SOBOL_DIMENSIONS)
        words = np.random.SeedSequence(seed, spawn_key=(1,)).generate_state(4)
        keys = np.random.default_rng(words).integers(
            2**_BITS, size=(dimensions, 2, self.scrambles), dtype=np.uint32
        )
        first, skipped = divmod(paths.start, self.scrambles)
        count = -(-paths.stop // self.scrambles) - first
        points = scrambled_points(direction_numbers(), keys, first, count).reshape(dimensions, -1)
        normals = np.empty((steps * motions, len(paths)))
        ndtri(points[:, skipped : skipped + len(paths)], out=normals[:dimensions])
        if dimensions < len(normals):
            normals[dimensions:] = _normals(len(normals) - dimensions, paths, seed)
        increments = bridge_increments(np.array(times, dtype=float), normals.reshape(steps, -1))
        return increments.reshape(steps, motions, -1)
