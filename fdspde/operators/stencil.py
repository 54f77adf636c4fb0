"""A sparse matrix, with its diagonals laid out as the kernels read them."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..common.arrays import Array

# With more diagonals than a box of 3 x 3 x 3 nodes has, SciPy's product is the better one.
_MOST_DIAGONALS = 27


class Entries(NamedTuple):
    """The entries of a sparse matrix. Those in one place add up."""

    rows: Any
    columns: Any
    values: Array

    @staticmethod
    def of(matrix: Any) -> "Entries":
        """Those of a SciPy matrix."""
        matrix = matrix.tocsr()
        rows = np.arange(matrix.shape[0], dtype=np.int32).repeat(np.diff(matrix.indptr))
        return Entries(rows, matrix.indices.astype(np.int32, copy=False), matrix.data)

    def where(self, kept: Any) -> "Entries":
        """Some of them."""
        return self if kept.all() else Entries(*(part[kept] for part in self))


class Stencil:
    """One ``S_k`` of a weighted sum.

    Attributes:
        axis: The grid axis that it acts along, if it acts along just one.
        stride: ``s`` if its only diagonals are ``-s``, 0 and ``s``; otherwise None.
        length: How many nodes such a tridiagonal matrix couples in one line.
        offsets: Its diagonals in groups of three, or None if they are too many.
        bands: Their entries by row, of shape ``(groups, 3, size)``.
    """

    def __init__(
        self, size: int, entries: Entries, axis: int | None = None, length: int | None = None
    ) -> None:
        self.size, self.axis = size, axis
        rows, columns, values = kept = entries.where(entries.values != 0)
        self._transpose: Stencil | None = None
        self._matrix = None

        distances = columns - rows
        found = (np.bincount(distances + size).nonzero()[0] - size).tolist()
        reach = max(map(abs, found), default=0)
        self.length = length or size // max(reach, 1)
        tridiagonal = (
            set(found) <= {-reach, 0, reach} and size % (max(reach, 1) * self.length or 1) == 0
        )
        self.stride = reach if tridiagonal else None
        self.offsets: Any = None
        if len(found) > _MOST_DIAGONALS:
            self._scattered = kept
            return
        if tridiagonal:
            offsets, slots = [-reach, 0, reach], np.sign(distances) + 1
        else:
            offsets, slots = found + [0] * (-len(found) % 3), np.searchsorted(found, distances)
        bands = np.bincount(slots * size + rows, values, len(offsets) * size)
        self.offsets = np.array(offsets, dtype=np.intp).reshape(-1, 3)
        self.bands: Array = bands.astype(float, copy=False).reshape(-1, 3, size)

    @property
    def _entries(self) -> Entries:
        """They are not kept beside the bands, which take a third of their memory."""
        if self.offsets is None:
            return self._scattered
        bands = self.bands.reshape(-1, self.size)
        slots, rows = bands.nonzero()
        return Entries(rows, rows + self.offsets.ravel()[slots], bands[slots, rows])

    @property
    def matrix(self) -> sparse.csr_array:
        """As SciPy has it."""
        if self._matrix is None:
            rows, columns, values = self._entries
            self._matrix = sparse.csr_array((values, (rows, columns)), shape=(self.size,) * 2)
        return self._matrix

    @property
    def T(self) -> "Stencil":
        """The transpose."""
        if self._transpose is None:
            rows, columns, values = self._entries
            entries = Entries(columns, rows, values)
            self._transpose = Stencil(self.size, entries, self.axis, self.length)
        return self._transpose

    def scaled(self, factor: Array | None, columns: bool) -> Array:
        """`bands`, with the rows or the columns multiplied by ``factor``.

        A factor with a row for each step gives the one group of a tridiagonal matrix for each step.
        """
        if factor is None:
            return self.bands
        if not columns:
            return self.bands * factor[..., None, :]
        places = self.offsets.reshape(-1, 1) + np.arange(self.size)
        return self.bands * factor.take(places, axis=-1, mode="clip").reshape(-1, 3, self.size)


@lru_cache(maxsize=256)
def identity(size: int) -> Stencil:
    """The identity matrix. Sharing it lets the multiples of it in a sum merge."""
    nodes = np.arange(size)
    return Stencil(size, Entries(nodes, nodes, np.ones(size)))
