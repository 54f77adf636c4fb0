"""A sparse matrix, with its diagonals laid out as the kernels read them."""

from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import Array

# With more diagonals than a box of 3 x 3 x 3 nodes has, SciPy's product is the better one.
_MOST_DIAGONALS = 27


class Stencil:
    """One ``S_k`` of a weighted sum.

    Attributes:
        axis: The grid axis that it acts along, if it acts along just one.
        stride: ``s`` if its only diagonals are ``-s``, 0 and ``s``; otherwise None.
        length: How many nodes such a tridiagonal matrix couples in one line.
        offsets: Its diagonals in groups of three, or None if they are too many.
        bands: Their entries by row, of shape ``(groups, 3, size)``.
    """

    def __init__(self, matrix: Any, axis: int | None = None, length: int | None = None) -> None:
        self.matrix = matrix = matrix.tocsr()
        self.size: int = matrix.shape[0]
        self.axis = axis
        self._transpose: Stencil | None = None

        rows = np.repeat(np.arange(self.size), np.diff(self.matrix.indptr))
        rows, columns, data = (
            part[matrix.data != 0] for part in (rows, matrix.indices, matrix.data)
        )
        distances = columns - rows
        found = np.unique(distances)
        reach = int(np.abs(found).max(initial=0))
        tridiagonal = set(found) <= {-reach, 0, reach} and self.size % max(reach, 1) == 0
        self.stride = reach if tridiagonal else None
        self.length = length or self.size // max(reach, 1)
        self.offsets: Any = None
        if len(found) > _MOST_DIAGONALS:
            return
        if tridiagonal:
            offsets, slots = np.array([-reach, 0, reach]), np.sign(distances) + 1
        else:
            offsets, slots = np.pad(found, (0, -len(found) % 3)), np.searchsorted(found, distances)
        bands = np.zeros((len(offsets), self.size))
        np.add.at(bands, (slots, rows), data)
        self.offsets = offsets.astype(np.intp).reshape(-1, 3)
        self.bands: Array = bands.reshape(-1, 3, self.size)

    @property
    def T(self) -> "Stencil":
        """The transpose."""
        if self._transpose is None:
            self._transpose = Stencil(self.matrix.T, self.axis, self.length)
        return self._transpose

    def scaled(self, factor: Array | None, columns: bool) -> Array:
        """`bands`, with the rows or the columns multiplied by ``factor``."""
        if factor is None:
            return self.bands
        if columns:
            factor = factor.take(self.offsets[..., None] + np.arange(self.size), mode="clip")
        return self.bands * factor


@lru_cache(maxsize=16)
def identity(size: int) -> Stencil:
    """The identity matrix. Sharing it lets the multiples of it in a sum merge."""
    return Stencil(sparse.eye_array(size, format="csr"))
