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
from typing import NamedTuple

import numpy as np

from ..kernels.array_types import Array

# Below this many doubles (128 kB), the C allocator reuses memory by itself.
_LEAST_POOLED = 2**14

# A thread keeps at most this many doubles (64 MB), lent or not.
_MOST_KEPT = 2**23

# A block is lent for an array of at least this share of its size, since the array may live long.
_LEAST_FILL = 0.5


class _Loan:
    """The base of a lent array. NumPy keeps it alive for as long as any view of that array."""

    def __init__(self, memory: Array) -> None:
        self.memory = memory
        self.__array_interface__ = memory.__array_interface__


class _PooledBlock(NamedTuple):
    memory: Array
    loan: "weakref.ref[_Loan]"  # dead if the block is free


class _ThreadBlocks(threading.local):
    def __init__(self) -> None:
        self.blocks: list[_PooledBlock] = []  # the one that was lent last comes first


_pool = _ThreadBlocks()


def empty(shape: tuple[int, ...]) -> Array:
    """``np.empty(shape)``, on memory that this thread has used before if any is free."""
    size = math.prod(shape)
    if not _LEAST_POOLED <= size <= _MOST_KEPT:
        return np.empty(shape)
    memory = _take(_pool.blocks, size)
    loan = _Loan(memory[:size].reshape(shape))
    _pool.blocks.insert(0, _PooledBlock(memory, weakref.ref(loan)))
    return np.asarray(loan)


def computed(function: np.ufunc, a: Array, b: Array) -> Array:
    """``function(a, b)`` for a ufunc such as ``np.multiply``, in an array from `empty`."""
    return function(a, b, out=empty(np.broadcast(a, b).shape))


def _take(blocks: list[_PooledBlock], size: int) -> Array:
    """Remove a free block for ``size`` doubles from the list, or make room for a new one."""
    for k, (memory, loan) in enumerate(blocks):
        if _LEAST_FILL * len(memory) <= size <= len(memory) and loan() is None:
            return blocks.pop(k).memory
    # To forget a block that is lent is safe, since its loan holds on to the memory.
    while size + sum(len(block.memory) for block in blocks) > _MOST_KEPT:
        blocks.pop()
    return np.empty(size)
