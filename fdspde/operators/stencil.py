"""A sparse matrix that is the same on every path, such as a grid's difference matrix.

A `Stencil` stores its matrix by diagonals, as the kernels read it, and knows whether the matrix is
tridiagonal along one axis of the grid. Only then can the Thomas algorithm solve with it.
"""

from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..common.arrays import Array, Flags, Indices

# With more diagonals than a box of 3 x 3 x 3 nodes has, SciPy's product is the faster.
_MOST_DIAGONALS = 27

# The sizes whose identity matrix is kept: more than the grids of one price have.
_KEPT_IDENTITIES = 256


class Entries(NamedTuple):
    """The entries of a sparse matrix in coordinate form. Entries in the same place add up."""

    rows: NDArray[np.integer]
    columns: NDArray[np.integer]
    values: Array

    @staticmethod
    def of(matrix: sparse.sparray) -> "Entries":
        """The entries of a SciPy matrix."""
        matrix = matrix.tocsr()
        rows = np.arange(matrix.shape[0], dtype=np.int32).repeat(np.diff(matrix.indptr))
        return Entries(rows, matrix.indices.astype(np.int32, copy=False), matrix.data)

    def where(self, kept: Flags) -> "Entries":
        """The entries for which ``kept`` is true."""
        if kept.all():
            return self
        return Entries(self.rows[kept], self.columns[kept], self.values[kept])


class GridLines(NamedTuple):
    """The lines of nodes along one axis of a flattened grid."""

    length: int
    """The nodes in a line."""
    stride: int
    """The rows from one node of a line to the next."""


class Stencil:
    """A square sparse matrix, laid out for the kernels.

    Args:
        size: The count of rows.
        entries: The matrix.
        axis: The grid axis that the matrix acts along, if it acts along just one.
        length: The count of nodes on that axis.

    Attributes:
        stride: ``s`` if the only diagonals are ``-s``, 0 and ``s``; otherwise None.
        length: How many nodes such a tridiagonal matrix couples in one line.
        banded: Whether the diagonals are few enough to be stored in the next two attributes.
        offsets: The diagonals' distances from the main one, in threes: of shape ``(groups, 3)``.
        bands: The diagonals' entries by row, of shape ``(groups, 3, size)``.
    """

    def __init__(
        self, size: int, entries: Entries, axis: int | None = None, length: int | None = None
    ) -> None:
        self.size, self.axis = size, axis
        self._transpose: Stencil | None = None
        self._matrix: sparse.csr_array | None = None

        entries = entries.where(entries.values != 0)
        distances = entries.columns - entries.rows
        diagonals = (np.bincount(distances + size).nonzero()[0] - size).tolist()
        bandwidth = max(map(abs, diagonals), default=0)
        self.length: int = length or size // max(bandwidth, 1)
        whole_lines = size % (max(bandwidth, 1) * self.length or 1) == 0
        tridiagonal = whole_lines and set(diagonals) <= {-bandwidth, 0, bandwidth}
        self.stride: int | None = bandwidth if tridiagonal else None

        self.banded = len(diagonals) <= _MOST_DIAGONALS
        if not self.banded:
            self._scattered = entries
            return
        if tridiagonal:
            offsets = [-bandwidth, 0, bandwidth]
            slots = np.sign(distances) + 1
        else:
            offsets = diagonals + [0] * (-len(diagonals) % 3)  # zeros fill the last group
            slots = np.searchsorted(diagonals, distances)
        bands = np.bincount(slots * size + entries.rows, entries.values, len(offsets) * size)
        self.offsets: Indices = np.array(offsets, dtype=np.intp).reshape(-1, 3)
        self.bands: Array = bands.astype(float, copy=False).reshape(-1, 3, size)

    def _entries(self) -> Entries:
        """The entries, rebuilt from the bands. To keep them would take three times the memory."""
        if not self.banded:
            return self._scattered
        bands = self.bands.reshape(-1, self.size)
        slots, rows = bands.nonzero()
        return Entries(rows, rows + self.offsets.ravel()[slots], bands[slots, rows])

    @property
    def matrix(self) -> sparse.csr_array:
        """The stencil as a SciPy matrix."""
        if self._matrix is None:
            rows, columns, values = self._entries()
            self._matrix = sparse.csr_array((values, (rows, columns)), shape=(self.size, self.size))
        return self._matrix

    @property
    def T(self) -> "Stencil":
        """The transpose."""
        if self._transpose is None:
            rows, columns, values = self._entries()
            entries = Entries(columns, rows, values)
            self._transpose = Stencil(self.size, entries, self.axis, self.length)
        return self._transpose

    def scaled(self, factor: Array | None, columns: bool) -> Array:
        """`bands`, with the matrix's rows, or else its columns, multiplied by a factor by node.

        A tridiagonal matrix has one group of bands. Its factor may have a row for each of several
        steps, and the result then has a group for each step.
        """
        if factor is None:
            return self.bands
        if not columns:
            return self.bands * factor[..., None, :]
        places = self.offsets.reshape(-1, 1) + np.arange(self.size)
        return self.bands * factor.take(places, axis=-1, mode="clip").reshape(-1, 3, self.size)


@lru_cache(maxsize=_KEPT_IDENTITIES)
def identity(size: int) -> Stencil:
    """The identity matrix. It is shared, so that its multiples in a sum merge into one term."""
    nodes = np.arange(size)
    return Stencil(size, Entries(nodes, nodes, np.ones(size)))


def common_lines(stencils: Iterable[Stencil], size: int) -> GridLines | None:
    """The lines along which all the stencils are tridiagonal, if there are such lines."""
    lines = set()
    for stencil in stencils:
        if stencil.stride is None:
            return None
        if stencil.stride:  # a diagonal matrix suits any lines
            lines.add(GridLines(stencil.length, stencil.stride))
    if len({stride for _, stride in lines}) > 1:
        return None
    return max(lines, default=GridLines(size, 1))
