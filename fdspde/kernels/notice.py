"""The notice that kernels are being compiled, so that a first run is not a silent wait."""

import multiprocessing
import sys
from functools import cache

_NOTICE = "fdspde is compiling the kernels that this call needs. Later runs will reuse them."


def has_audience() -> bool:
    """Whether the output goes to a terminal or to a notebook."""
    ipython = sys.modules.get("IPython")
    in_notebook = hasattr(getattr(ipython, "get_ipython", lambda: None)(), "kernel")
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())


@cache
def announce_compilation() -> None:
    """Print the notice once, where someone is watching. Worker processes would only repeat it."""
    if has_audience() and multiprocessing.parent_process() is None:
        print(_NOTICE, file=sys.stderr, flush=True)
