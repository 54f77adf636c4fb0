"""Sources of Brownian increments. A path's noise depends only on the seed and the path's index."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cache
from importlib import resources

import attrs
import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from ..common import buffers
from ..common import validation as check
from ..common.arrays import Array
from ..kernels.sobol import DEGREE, PIECES, bisections, bridge, sobol_normals
from .paths import checked_times

# Each run of so many paths has its own generator, so that any path can be drawn without the rest.
_PATHS_PER_GENERATOR = 128

# The binary digits of a Sobol point.
_BITS = 32

# Each scramble keeps its own statistics, and far fewer already give a steady standard error.
_MOST_SCRAMBLES = 2**16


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
            motions: The count of Brownian motions.
            paths: Which paths, of the endless sequence that the seed defines.
            seed: A non-negative integer, or several.
        """


def _checked(
    times: Array, motions: int, paths: range, seed: int | Sequence[int]
) -> tuple[Array, int, list[int]]:
    """The times, the count of motions and the seed as a list, if all arguments are valid."""
    if check.instance("paths", paths, of=range).step != 1 or not 0 <= paths.start <= paths.stop:
        raise ValueError(f"paths must be a range that counts up by 1 from 0 or more, got {paths}")
    words = seed if isinstance(seed, list | tuple | range | np.ndarray) else [seed]
    seeds = [check.integer("seed", word) for word in words]
    return checked_times(times, least=2), check.integer("motions", motions), seeds


def _normals(count: int, paths: range, seed: int | Sequence[int]) -> Array:
    """Pseudo-random standard normals, of shape ``(count, len(paths))``."""
    size = _PATHS_PER_GENERATOR
    out = buffers.empty((count, len(paths)))
    for first in range(paths.start - paths.start % size, paths.stop, size):
        entropy = np.random.SeedSequence(seed, spawn_key=(0, first // size))
        drawn = np.random.default_rng(entropy).standard_normal((count, size))
        start, stop = max(paths.start, first), min(paths.stop, first + size)
        out[:, start - paths.start : stop - paths.start] = drawn[:, start - first : stop - first]
    return out


@attrs.frozen
class PseudoRandom(Noise):
    """Independent paths from NumPy's default generator.

    Example:
        >>> fd.PseudoRandom().increments(
        ...     fd.time_grid(1, 8), 2, range(100), seed=0
        ... ).shape
        (8, 2, 100)
    """

    def increments(
        self, times: Array, motions: int, paths: range, seed: int | Sequence[int]
    ) -> Array:
        times, motions, seed = _checked(times, motions, paths, seed)
        steps = len(times) - 1
        normals = _normals(steps * motions, paths, seed).reshape(steps, motions, len(paths))
        normals *= np.sqrt(np.diff(times))[:, None, None]
        return normals


@cache
def direction_numbers() -> NDArray[np.uint32]:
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


@cache
def _quantile_table() -> Array:
    """The normal quantile below 1/2 as piecewise polynomials, for `sobol_normals`.

    Each octave ``[p, 2 p]`` has ``PIECES`` rows of coefficients, fitted at Chebyshev points.
    """
    x = (1 + np.polynomial.chebyshev.chebpts1(DEGREE + 1)) / 2
    octave, piece = np.divmod(np.arange(_BITS * PIECES), PIECES)
    values = ndtri(2.0 ** (octave - _BITS - 1) * (1 + (piece + x[:, None]) / PIECES))
    # Lagrange's form, since a linear solve's bits could depend on LAPACK's threads.
    table = np.zeros((_BITS * PIECES, DEGREE + 1))
    for k, row in enumerate(values):
        others = np.delete(x, k)
        table += np.outer(row, np.poly(others)[::-1] / np.prod(x[k] - others))
    return table


def _scrambles(name: str, value: object) -> int:
    count = check.integer(name, value, minimum=2)
    if count > _MOST_SCRAMBLES:
        raise ValueError(
            f"{name} must be at most {_MOST_SCRAMBLES}, got {count}; it is not the count of paths"
        )
    return count


@attrs.frozen
class Sobol(Noise):
    """Owen-scrambled Sobol points through a Brownian bridge, for any count of steps and paths.

    Path ``p`` belongs to scramble ``p % scrambles``. The scrambles are independent, and the
    standard error comes from their spread. Path counts of ``scrambles`` times a power of two work
    best. The bridge's first 256 normals, over all motions, set the coarse shape of a path. The rest
    are pseudo-random. A scramble has ``2**32`` points.

    Args:
        scrambles: From 2 to 65,536. Fewer give a smaller error, and a noisier estimate of it.

    Example:
        >>> dB = fd.Sobol().increments(fd.time_grid(1, 8), 1, range(4096), seed=0)
        >>> round(float(dB.sum(axis=0).var()), 2)
        1.0
    """

    scrambles: int = check.field(_scrambles, 16)

    def increments(
        self, times: Array, motions: int, paths: range, seed: int | Sequence[int]
    ) -> Array:
        times, motions, seed = _checked(times, motions, paths, seed)
        if paths.stop > self.scrambles << _BITS:
            raise ValueError(f"paths must end by scrambles * 2**{_BITS}, got {paths}")
        steps = len(times) - 1
        (word,) = np.random.SeedSequence(seed, spawn_key=(1,)).generate_state(1, np.uint64)
        intervals = bisections(steps)
        # Each normal goes to the row in which the bridge uses it, and then overwrites it.
        rows = np.append(0, intervals[:, 1])[:, None] * motions + np.arange(motions)
        values = buffers.empty((steps * motions, len(paths)))
        tables = direction_numbers(), _quantile_table()
        sobol_normals(*tables, word, self.scrambles, paths.start, rows.ravel(), values)
        bridge(times, intervals, values.reshape(steps, motions * len(paths)))
        return values.reshape(steps, motions, len(paths))
