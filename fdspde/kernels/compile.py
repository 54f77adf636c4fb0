"""The two decorators that compile kernels, so that all have the same settings and disk cache."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba

from .pipeline import InlinedCompiler, KernelCompiler, share_among_constants

# Workers are threads, so kernels release the GIL. A division by zero gives infinity or NaN as in
# NumPy, since a test for it would keep loops from running on vectors. No C code calls a kernel.
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


@cache
def _source_digest() -> str:
    """A hash of the source of all kernels."""
    sources = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in sources)).hexdigest()[:12]


def kernel(function: Callable[..., object]) -> Callable[..., Any]:
    """Compile ``function`` on first use, and cache it on disk if any folder is writable."""
    # Numba notices a change to a kernel's own file, but not to the files that the kernel inlines.
    # Numba's cache is keyed by the function's name, so a digest in the name covers those files too.
    function.__qualname__ += f"_{_source_digest()}"
    try:
        return numba.njit(cache=True, pipeline_class=KernelCompiler, **_OPTIONS)(function)
    except RuntimeError:  # there is no folder for the cache
        return numba.njit(pipeline_class=KernelCompiler, **_OPTIONS)(function)


def inlined(function: Callable[..., object]) -> Callable[..., Any]:
    """Compile ``function`` as a part of the kernels that call it.

    The function must neither allocate nor return an array. It is compiled without reference
    counting, which would otherwise run inside the callers' hot loops.
    """
    options = _OPTIONS | {"_nrt": False, "forceinline": True, "no_cpython_wrapper": True}
    return share_among_constants(numba.njit(pipeline_class=InlinedCompiler, **options)(function))
