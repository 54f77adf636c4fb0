"""Large arrays whose memory is reused.

A solve makes and drops arrays of a few megabytes at every step. The C allocator may hand such
memory back to the system each time, and always does under the ``MALLOC_TRIM_THRESHOLD_`` that Dask
sets. The page faults of the next array then cost more than the arithmetic on it.

So each thread keeps a few blocks of memory, and `empty` lends them out. A block is lent again only
after the array on it, and every view of that array, has been dropped. The borrower therefore has
nothing to give back, and may keep the array or pass it to another thread like any other.
"""

import math
import threading
import weakref
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..kernels.array_types import Array

# Below this many doubles (128 kB), the C allocator reuses memory by itself.
_LEAST_POOLED = 2**14

# A thread keeps at most this many doubles (64 MB), lent or not, unless `keep` allows more.
_USUALLY_KEPT = 2**23


class _Loan:
    """The base of a lent array. NumPy keeps it alive for as long as any view of that array."""

    def __init__(self, memory: Array) -> None:
        self.memory = memory
        self.__array_interface__ = memory.__array_interface__


class _PooledBlock(NamedTuple):
    memory: Array
    loan: "weakref.ref[_Loan]"  # dead if the block is free


class _ThreadBlocks(threading.local):
    """The blocks of the present thread, most recently lent first."""

    def __init__(self) -> None:
        self._blocks: list[_PooledBlock] = []
        self.most_kept = _USUALLY_KEPT

    def lend(self, shape: tuple[int, ...], size: int) -> Array:
        # Blocks come in powers of two, so that arrays of similar sizes can take turns on one.
        memory = self._take(1 << (size - 1).bit_length())
        loan = _Loan(memory[:size].reshape(shape))
        self._blocks.insert(0, _PooledBlock(memory, weakref.ref(loan)))
        return np.asarray(loan)

    def _take(self, size: int) -> Array:
        """Remove a free block from the list, or make a new one and forget the oldest for it."""
        for k, (memory, loan) in enumerate(self._blocks):
            if memory.size == size and loan() is None:
                return self._blocks.pop(k).memory
        self.make_room(size)
        return np.empty(size)

    def make_room(self, size: int) -> None:
        """Forget the oldest blocks, until one of this size may be kept too."""
        kept = size + sum(block.memory.size for block in self._blocks)
        while self._blocks and kept > self.most_kept:
            # To forget a block that is lent is safe, since its loan holds on to the memory.
            kept -= self._blocks.pop().memory.size


_pool = _ThreadBlocks()


def keep(memory: float = 0.0) -> None:
    """Let this thread keep so many bytes from now on, if that is more than the usual amount."""
    _pool.most_kept = max(int(memory) // 8, _USUALLY_KEPT)
    _pool.make_room(0)


def empty(shape: tuple[int, ...]) -> Array:
    """``np.empty(shape)``, on memory that this thread has used before if any is free."""
    size = math.prod(shape)
    return _pool.lend(shape, size) if _LEAST_POOLED <= size <= _pool.most_kept else np.empty(shape)


def filled(shape: tuple[int, ...], values: float | Array) -> Array:
    """An array from `empty` that holds ``values``, broadcast to its shape."""
    out = empty(shape)
    out[...] = values
    return out


def copied(array: Array) -> Array:
    """``array.copy()``, in an array from `empty`."""
    return filled(array.shape, array)


def stacked(parts: Sequence[Array]) -> Array:
    """``np.concatenate(parts)``, in an array from `empty`."""
    return np.concatenate(parts, out=empty((sum(map(len, parts)), *parts[0].shape[1:])))


def computed(function: np.ufunc, a: float | Array, b: float | Array) -> Array:
    """``function(a, b)`` for a ufunc such as ``np.multiply``, in an array from `empty`."""
    return function(a, b, out=empty(np.broadcast(a, b).shape))
