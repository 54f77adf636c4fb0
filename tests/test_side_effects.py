"""No call of the package changes the state of the program around it."""

import subprocess
import sys

import pytest

# The program runs in a new interpreter, since an earlier test may have changed that state.
PROGRAM = """
import multiprocessing, os, random, signal, threading
import numpy as np
import fdspde as fd

def state():
    return {
        "start method": multiprocessing.get_start_method(allow_none=True),
        "children": multiprocessing.active_children(),
        "threads": threading.enumerate(),
        "environment": dict(os.environ),
        "Ctrl-C": signal.getsignal(signal.SIGINT),
        "NumPy's settings": (np.geterr(), np.get_printoptions()),
        "generators": (random.getstate(), np.random.get_state()[1].tolist()),
    }

before = state()
model, put = fd.BlackScholes(spot=100, vol=0.2), fd.European(fd.Put(100), 0.25)
for method in (fd.MixedPDE(), fd.FullPDE(), fd.MixingSolution(), fd.FullMonteCarlo()):
    fd.price(model, put, method, tolerance=0.1, workers=2, progress=True).vega
surface = fd.VolSurface(spot=100, maturities=0.25, strikes=100, vols=0.25)
fd.calibrate(model, surface, tolerance=0.002, workers=2, progress=True)
changed = [name for name, value in state().items() if value != before[name]]
assert not changed, changed
multiprocessing.set_start_method("spawn")
"""


@pytest.mark.slow
def test_calls_with_a_progress_bar_leave_global_state_alone():
    run = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, check=False)
    assert run.returncode == 0, run.stderr.decode(errors="replace")
