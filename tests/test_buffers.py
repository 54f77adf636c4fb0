"""Large arrays reuse their memory, and never share it while in use."""

import os
import pickle
import platform
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from fdspde.common import buffers

SHAPE = (200, 512)


def test_the_memory_of_a_dropped_array_is_used_again():
    address = buffers.empty(SHAPE).ctypes.data
    bystander = np.empty(SHAPE)  # which would take that memory if it had been freed
    assert buffers.empty(SHAPE).ctypes.data == address != bystander.ctypes.data


@pytest.mark.parametrize(
    "keep",
    [
        lambda a: a,
        lambda a: a[3:, ::2].T[None],
        lambda a: a.view(np.ma.MaskedArray),
        lambda a: np.broadcast_to(a[0], SHAPE),
        lambda a: memoryview(a.ravel()),
    ],
)
def test_memory_is_not_lent_again_while_any_view_of_it_lives(keep):
    kept = keep(buffers.computed(np.add, np.ones(SHAPE), 1.0))
    # These are more than the pool keeps, so it also forgets the block that is in use.
    for other in [buffers.empty(SHAPE) for _ in range(100)]:
        other[...] = 0
    assert (np.asarray(kept) == 2).all()


def test_arrays_may_pass_between_threads_and_outlive_them():
    def filled(value):
        return buffers.computed(np.multiply, np.ones(SHAPE), value)[1:]

    with ThreadPoolExecutor(4) as threads:
        kept = [a for k, a in enumerate(threads.map(filled, range(90))) if k % 3 == 0]
        list(threads.map(filled, range(-30, 0)))
    for k, array in enumerate(kept):
        assert (array == 3 * k).all()
    assert (pickle.loads(pickle.dumps(kept[1])) == 3).all()


def test_a_thread_keeps_a_bounded_amount_of_memory():
    tracemalloc.start()
    try:
        arrays = [buffers.empty((2**20,)) for _ in range(40)]
        del arrays
        kept, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert kept < 65 * 2**20


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the variable is glibc's")
def test_repeated_products_cause_no_page_faults_under_dasks_setting():
    program = """
import resource
import numpy as np
from fdspde.common.arrays import matmul

matrix, u = np.eye(64), np.ones((64, 4099))
for count in (3, 50):
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(count):
        u = matmul(matrix, u)
print(resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before)
"""
    environment = os.environ | {"MALLOC_TRIM_THRESHOLD_": "65536"}
    faults = int(subprocess.check_output([sys.executable, "-c", program], env=environment))
    assert faults < 500  # the pages of one array
